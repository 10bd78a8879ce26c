"""This module holds the public quantiles of the gamma law, whose kernel is in ``_public_kernels``.

Throughout, P(a, x) is the regularised lower incomplete gamma function, which is the cdf of the Gamma(a) law of scale 1.
"""

from jax import Array

from ..base._checks import CLOSED_UNIT, POSITIVE
from ..base._types import Numbers
from ._public_kernels import LOWER_TAIL, UPPER_TAIL, evaluate, gamma_quantile_kernel


def _gamma_quantile(a: Numbers, p: Numbers, *, is_log: bool, sign: int) -> Array:
    """Check the arguments, and return the x, or its log, at which one tail of the gamma law has the probability p."""
    return evaluate(gamma_quantile_kernel(is_log, sign), a=(a, POSITIVE), p=(p, CLOSED_UNIT))


def gammaincinv(a: Numbers, p: Numbers) -> Array:
    """Return the quantile of the gamma law with shape a and scale 1.

    It is the x with P(a, x) = p, where P is the regularised lower incomplete gamma function. It is differentiated by
    the implicit function theorem, so ``gammaincinv(a, uniform)`` is a gamma draw that is smooth in its shape.

    It has derivatives of any order in a and p, in forward and reverse mode. At p = 0 the first derivative in p is
    one-sided, and NaN if it is infinite. At p = 1 the value is infinite, and its derivatives are NaN.

    Args:
        a: The shape, positive and finite.
        p: The probability below x, in [0, 1].

    Returns:
        The quantile x, with the shape to which the arguments broadcast.

    Raises:
        TypeError: An argument does not hold real numbers.
        ValueError: The arguments do not broadcast, or one is outside its domain. A traced value that is outside its
            domain gives NaN in its own element instead.

    Examples:
        >>> import jax
        >>> import mgljax as mj
        >>> x, slope_in_a = jax.value_and_grad(mj.special.gammaincinv)(1.0, 0.5)
        >>> print(f"{x:.4f} {slope_in_a:.4f}")
        0.6931 0.9680
    """
    return _gamma_quantile(a, p, is_log=False, sign=LOWER_TAIL)


def gammainccinv(a: Numbers, p: Numbers) -> Array:
    """Return the upper quantile of the gamma law with shape a and scale 1.

    This is ``gammaincinv`` at 1 - p, without the subtraction that would lose a small p.

    It has derivatives of any order in a and p, in forward and reverse mode. At p = 1 the first derivative in p is
    one-sided, and NaN if it is infinite. At p = 0 the value is infinite, and its derivatives are NaN.

    Args:
        a: The shape, positive and finite.
        p: The probability above x, in [0, 1].

    Returns:
        The quantile x, with the shape to which the arguments broadcast.

    Raises:
        TypeError: An argument does not hold real numbers.
        ValueError: The arguments do not broadcast, or one is outside its domain. A traced value that is outside its
            domain gives NaN in its own element instead.
    """
    return _gamma_quantile(a, p, is_log=False, sign=UPPER_TAIL)


def log_gammaincinv(a: Numbers, p: Numbers) -> Array:
    """Return the log of the quantile of the gamma law with shape a and scale 1.

    This is the log of ``gammaincinv``, and stays finite where that underflows, as it does at small shapes.

    It has derivatives of any order in a and p, in forward and reverse mode. At p = 0 and 1 the value is infinite, and
    its derivatives are NaN.

    Args:
        a: The shape, positive and finite.
        p: The probability below x, in [0, 1].

    Returns:
        The log of the quantile x, with the shape to which the arguments broadcast.

    Raises:
        TypeError: An argument does not hold real numbers.
        ValueError: The arguments do not broadcast, or one is outside its domain. A traced value that is outside its
            domain gives NaN in its own element instead.
    """
    return _gamma_quantile(a, p, is_log=True, sign=LOWER_TAIL)


def log_gammainccinv(a: Numbers, p: Numbers) -> Array:
    """Return the log of the upper quantile of the gamma law with shape a and scale 1.

    This is the log of ``gammainccinv``, and stays finite where that underflows, as it does at small shapes.

    It has derivatives of any order in a and p, in forward and reverse mode. At p = 0 and 1 the value is infinite, and
    its derivatives are NaN.

    Args:
        a: The shape, positive and finite.
        p: The probability above x, in [0, 1].

    Returns:
        The log of the quantile x, with the shape to which the arguments broadcast.

    Raises:
        TypeError: An argument does not hold real numbers.
        ValueError: The arguments do not broadcast, or one is outside its domain. A traced value that is outside its
            domain gives NaN in its own element instead.
    """
    return _gamma_quantile(a, p, is_log=True, sign=UPPER_TAIL)
