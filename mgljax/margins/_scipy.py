"""This module holds the margin that wraps one of SciPy's laws.

Its kernels are single steps that only the interpreter can run, so it works wherever any law does on concrete values,
also inside another law. JAX can neither compile nor differentiate them, and says so.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import ClassVar

import numpy as np
from jax import Array

from ..base._links import Link
from ..runtime._primitives import host_primitive
from ..special._elementary import far_logit
from ._guards import rounding_slack
from ._margin import Margin
from ._scipy_functions import Distribution, SciPyFunctions, frozen, frozen_by_name, is_distribution
from ._scipy_moments import SciPyMoments
from ._types import BoolOrArray, FloatOrArray, StartValues, Support

_NOT_TRACEABLE = (
    "A SciPy law is computed outside JAX, so it serves for risk and draws, but not for gradients or sensitivities, "
    "nor under jit or vmap. Use a law of mgljax.margins in its place, such as Lognormal.from_moments(mean, cv)."
)
# The tail indices and the tables of so many laws' moments are kept.
_REMEMBERED_LAWS = 64

_moments_of = lru_cache(_REMEMBERED_LAWS)(SciPyMoments)


def _by_scipy(x: np.ndarray, *, functions: SciPyFunctions, name: str, order: int = 0) -> np.ndarray:
    """Return one of the law's functions at an array of any shape, in that array's precision."""
    values = np.asarray(x, np.float64).ravel()
    with np.errstate(all="ignore"):
        results = _moments_of(functions).upper_moment(order, values) if order else getattr(functions, name)(values)
        failures = values[np.isnan(results) & np.isfinite(values)]
        if len(failures):
            raise ValueError(f"SciPy gives NaN for the {name} of {functions} at {failures[0]:g}. Use another law.")
        if name == "logit_cdf":
            results = np.clip(results, -far_logit(x), far_logit(x))
        return np.asarray(results, x.dtype).reshape(np.shape(x))


_SCIPY = host_primitive("scipy_law", _by_scipy, _NOT_TRACEABLE)


class SciPyLaw(Margin):
    """This is one of SciPy's univariate laws, continuous or discrete, as a margin for risk and draws.

    ``Joint`` and ``Compound`` wrap a SciPy law in this themselves. Upper tails come from its ``sf`` and ``isf``.
    Moments and TVaR are integrated, and are infinite where the density falls too slowly. It has no parameters that JAX
    could see, and raises a ``TypeError`` under ``grad``, ``jit`` and ``vmap``.

    Args:
        law: A frozen law such as ``scipy.stats.fisk(3, scale=10)``, an object such as ``scipy.stats.Normal()``, or the
            name of a law in ``scipy.stats``.
        arguments: With a name, the law's arguments by their names.

    Raises:
        TypeError: If the law is not SciPy's, or is not frozen.
        ValueError: If the name is unknown, or a parameter is missing, out of range or an array.

    Examples:
        >>> import mgljax as mj
        >>> law = mj.margins.SciPyLaw("expon", {"scale": 10})
        >>> print(f"{law.tail_value_at_risk(0.99):.4f}")
        56.0517
    """

    _functions: SciPyFunctions
    links: ClassVar[dict[str, Link]] = {}
    _is_host_only = True

    def __init__(self, law: Distribution | str, arguments: Mapping[str, float] | None = None) -> None:
        if isinstance(law, str):
            law = frozen_by_name(law, arguments or {})
        elif not is_distribution(law) or arguments is not None:
            raise TypeError(f"SciPyLaw takes a univariate law of SciPy's, or a name and arguments, but not {law!r}.")
        law = frozen(law)
        if hasattr(getattr(law, "dist", None), "xk"):
            raise TypeError("For a table of values and probabilities, use mgljax.margins.Empirical(values, weights).")
        functions = SciPyFunctions(law)
        is_count = functions.is_lattice and functions.lower >= 0 and functions.lower.is_integer()
        self._store(_functions=functions, discrete=is_count)

    def __repr__(self) -> str:
        return f"SciPyLaw({self._functions})"

    def _constructor_arguments(self) -> dict[str, object]:
        """Return the name and the arguments by which a file holds the law."""
        named = self._functions.named
        if named is None:
            raise ValueError(
                f"{self} cannot be saved, as no name and arguments in scipy.stats make it, and a file holds no code. "
                "Use a law that has a name, or a column of its draws."
            )
        return {"law": named.name, "arguments": dict(named.arguments)}

    def support(self) -> Support:
        return self._functions.lower, self._functions.upper

    def is_atom(self, y: FloatOrArray) -> BoolOrArray:
        return (y == y) & self._functions.is_lattice

    def log_density(self, y: Array) -> Array:
        return _SCIPY.bind(y, functions=self._functions, name="log_density")

    def logit_cdf(self, y: Array) -> Array:
        return _SCIPY.bind(y, functions=self._functions, name="logit_cdf")

    def quantile_at_logit(self, z: Array) -> Array:
        reached = z - rounding_slack(z) if self._functions.is_lattice else z
        return _SCIPY.bind(reached, functions=self._functions, name="quantile")

    def upper_moment(self, order: int, y: Array) -> Array:
        return _SCIPY.bind(y, functions=self._functions, name="moment", order=order)

    def start(self, means: Array) -> StartValues:
        return ()
