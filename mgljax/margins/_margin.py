"""This module holds ``Margin``, the interface of every univariate law, which is built around a few elementwise kernels.

Kernels take any finite y of shape (rows,), and parameters of shape (rows,) or (1,). They carry a probability as its
logit z, with ``far_logit`` for 0 and 1, so that neither tail is ever a difference. An argument named ``like`` gives
only its precision. The methods that users call check their input here, and do their work in ``_operations``.
"""

from abc import abstractmethod
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import CLOSED_UNIT, FINITE, NOT_NAN, Domain, Real, checked, common_dtype
from ..base._links import Link, domain_of
from ..base._parametric import Parameter, Parametric
from ..base._sizes import LAW_NESTING, MOMENT_ORDER, SizeLimit, checked_size
from ..base._types import KeyLike, Numbers, Sampling
from ..runtime._draws import as_key, sample_rows
from ..runtime._placement import follows_arrays, on_host
from ..runtime._rows import RowArray, as_rows, from_rows, map_rows, to_rows
from ..runtime._settings import calls_jax
from ..special._elementary import log_sigmoid, sigmoid
from ..special._singularities import Singularity
from ..special._sobol import sobol_logits, wants_sobol
from ._guards import guarded_log_density as guarded_log_density
from ._guards import guarded_logit_cdf as guarded_logit_cdf
from ._guards import parameter_rows
from ._kernels import LOWER_TAIL, UPPER_TAIL
from ._moment_matching import MomentLimits, matching_parameters
from ._operations import (
    DENSITY,
    MOMENT,
    PROBABILITY,
    QUANTILE,
    TAIL_MEAN,
    Operation,
    draw_rows,
    draws_from_noise,
    evaluate_rows,
)
from ._singularities import is_flat_at_zero
from ._types import BoolOrArray, FloatOrArray, StartValues, Support

_TVAR_LEVEL = Domain(lambda p: (p >= 0) & (p < 1), "lie in [0, 1)", 0.5)
# The runtime sizes its chunks of rows as if each row held this many numbers.
_ELEMENTS_PER_ROW = 4
# A probability from which a fit starts stays this far from 0 and 1, where its logit would be infinite.
_LEAST_START_PROBABILITY = 1e-6


class Margin(Parametric):
    """This is a univariate law: a frozen pytree whose parameters broadcast against the values that it is given.

    For counts, ``logpdf`` and ``pdf`` give the probability of each value. Bad input raises an error, except under a
    JAX transformation, where it gives NaN in its own row.

    A law of your own is a subclass that gives ``links``, ``log_density``, ``logit_cdf``, ``quantile_at_logit`` and
    ``start``. It may also give ``discrete``, ``support``, ``start_statistics`` and ``upper_moment``. In those methods
    the values have shape (rows,), and each parameter is an attribute of shape (rows,) or (1,).

    Attributes:
        links: The ``Link`` of each fitted parameter by its name, in the constructor's order.
        discrete: Whether this is a law on 0, 1, 2, ...
    """

    links: ClassVar[dict[str, Link]]
    discrete: ClassVar[bool] = False
    # This names a parameter that a change of unit multiplies by unit^(-1/s), and then that s.
    _power_of_unit: ClassVar[tuple[str, str] | None] = None
    # This names a parameter that has the data's unit, and no link.
    _location: ClassVar[str | None] = None
    # These are the parameters that a mean and a cv leave open, with the values at which the law has a variance.
    _beside_moments: ClassVar[dict[str, Domain]] = {}
    _defaults_beside_moments: ClassVar[dict[str, float]] = {}

    def __init__(self, *values: Numbers, **named: Numbers) -> None:
        """Check and keep one value for each of the ``links``, given by position or by name."""
        self._store(**self._named_values(tuple(self.links), values, named))

    def _parameters(self) -> dict[str, Parameter]:
        return {name: Parameter(domain_of(link)) for name, link in self.links.items()}

    @classmethod
    def from_moments(cls, mean: Numbers, cv: Numbers, **further: Numbers) -> Self:
        """Find the law of this family that has a given mean and coefficient of variation. It is differentiable.

        Args:
            mean: The mean. All arguments broadcast against each other.
            cv: The standard deviation over the absolute value of the mean.
            **further: The parameters that two moments leave open: ``shape`` for ``Burr`` (1 is the log-logistic law),
                ``p`` and ``q`` for ``GB2``, ``a`` for ``GLMGA``, ``df`` for ``StudentT``, ``alpha`` and ``beta`` for
                ``DoubleParetoLognormal``, and if it is not 0, ``loc`` for ``GeneralisedPareto``.

        Returns:
            The law. Under a JAX transformation, a row that no law matches has NaN for its parameters.

        Raises:
            ValueError: If no law of the family has these moments. The message gives the range that it has.
            TypeError: If a further parameter is missing or unknown, or two moments do not determine such a law.

        Examples:
            >>> import mgljax as mj
            >>> print(mj.margins.Gamma.from_moments(100, 0.5))
            Gamma(shape=4.0, scale=25.0)
        """
        return cls(**matching_parameters(cls, mean, cv, further))

    @classmethod
    def _moment_limits(cls, mean: Real, **further: Real) -> MomentLimits:
        """Return the means that the family has, and the cvs that it has at this mean, in NumPy or in JAX."""
        return MomentLimits()

    @classmethod
    def _match_moments(cls, mean: Array, cv: Array, **further: Array) -> dict[str, Array]:
        """Compute, inside a kernel, the parameters that a mean and a cv within those limits determine."""
        remedy = "For counts, use NegativeBinomial." if cls.discrete else "Or use a law such as Lognormal or Gamma."
        raise TypeError(f"{cls.__name__} cannot be made from a mean and a cv. Give its parameters. {remedy}")

    def _free_links(self) -> dict[str, Link]:
        # A law that is made of others has no ``links``.
        return getattr(self, "links", {})

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """Compute the log-density inside a kernel. Every law gives this; users call ``logpdf``.

        Args:
            y: One value in the support for each row.

        Returns:
            The log-density, or for counts the log-probability.
        """

    @abstractmethod
    def logit_cdf(self, y: Array) -> Array:
        """Compute the logit of the cdf inside a kernel. Every law gives this; users call ``cdf`` or ``sf``.

        Args:
            y: One value in the support for each row.

        Returns:
            log(P(Y <= y) / P(Y > y)).
        """

    @abstractmethod
    def quantile_at_logit(self, z: Array) -> Array:
        """Compute the quantile inside a kernel. Every law gives this; users call ``quantile`` or ``isf``.

        Args:
            z: The logit of one probability for each row.

        Returns:
            The least y whose cdf reaches that probability.
        """

    @abstractmethod
    def start(self, means: Array) -> StartValues:
        """Estimate the parameters roughly, for a fit to start from. Every law gives this.

        Args:
            means: The mean over the rows of each of the ``start_statistics``.

        Returns:
            One value for each parameter, in the order of ``links``.
        """

    def start_statistics(self, y: Array) -> Array:
        """Compute what ``start`` needs of each row. A law may replace this.

        Args:
            y: One observed value for each row.

        Returns:
            The statistics, stacked on the first axis. By default they are y and its square.
        """
        return jnp.stack([y, y * y])

    def upper_moment(self, order: int, y: Array) -> Array:
        """Compute a partial moment inside a kernel. A law must give this to have moments and TVaR.

        Args:
            order: A whole number of at least 1.
            y: One value for each row, which may lie below the support.

        Returns:
            E[Y^order; Y > y], which is infinite where it does not exist.

        Raises:
            NotImplementedError: If the law does not give it.
        """
        raise NotImplementedError(f"Moments and TVaR need upper_moment, which {type(self).__name__} does not give.")

    def support(self) -> Support:
        """Return the range of the law's values. A law that does not replace this lies between 0 and infinity.

        Returns:
            The lower and the upper end. Each is an array if it depends on parameters that are arrays.
        """
        return 0.0, np.inf

    def is_atom(self, y: FloatOrArray) -> BoolOrArray:
        """Say whether the law gives y a probability rather than a density, as for a count or a hurdle's zero.

        Args:
            y: A number, or a NumPy or JAX array.

        Returns:
            A flag for each value. Under a law of counts it is true of every number, even one of probability 0.
        """
        # The comparison gives the flags the shape and the array library of y.
        return (y == y) & self.discrete

    def _just_below(self, y: Array) -> Array:
        """Return a value at which the cdf is P(Y < y)."""
        return y - self.is_atom(y)

    def _log_zero(self, like: Array) -> Array:
        """Return log P(Y = 0), for a law that has an atom there."""
        return guarded_log_density(self, jnp.zeros_like(like))

    def _logit_cdf_at_number(self, y: float, like: Array) -> Array:
        """Return the logit of the cdf at one fixed value, for each row of parameters."""
        return guarded_logit_cdf(self, jnp.full(parameter_rows(self), y, like.dtype))

    def _nesting(self) -> int:
        """Return how many splices, rules for zeros and lower bounds lie one inside the other."""
        return 0

    # The next four members tell ``_singularities`` where derivatives do not exist. A law that is made of others
    # combines those of its parts.

    def _kinks(self, y: Array) -> list[Singularity]:
        """Return where the cdf at y is not smooth because y lies on an atom or on an end of the support."""
        lower, upper = self.support()
        if self.discrete:
            return [Singularity(y, (y == jnp.floor(y)) & (y >= lower) & (y <= upper))]
        is_flat_start = (y == 0) & is_flat_at_zero(self, y, 0)
        return [
            Singularity(y, self.is_atom(y)),
            Singularity(y - lower, (y == lower) & ~is_flat_start),
            Singularity(y - upper, y == upper),
        ]

    def _cut_kinks(self, y: Array) -> list[Singularity]:
        """Return where the law up to y is not smooth in its parameters, because a part is cut off at a kink."""
        return []

    def _corners(self, quantile: Array) -> list[Singularity]:
        """Return the values at whose cdf the quantile function may jump or bend, next to this quantile."""
        return [Singularity(quantile, True)] if self.discrete else []

    def _jump_movers(self, above: Array) -> list[Singularity]:
        """Return the quantities that move a level at which draws jump, among the draws that exceed ``above``.

        The slope of a draw misses such a jump, so it does not estimate the slope of an expectation.
        """
        return [Singularity(leaf, True) for leaf in jax.tree.leaves(self)] if self.discrete else []

    @follows_arrays
    def _evaluate(self, operation: Operation, name: str, value: Numbers, domain: Domain, *options: object) -> Array:
        """Check the argument of this name, broadcast it against the parameters, and run the operation on each row."""
        values = checked(name, value, domain)
        batch = self._batch_shape(**{name: np.shape(values)})
        dtype = common_dtype(values, *jax.tree.leaves(self))
        law = as_rows(self, batch, dtype)
        return from_rows(law._evaluate_rows(operation, domain, options, to_rows(values, batch, dtype)), batch)

    def _evaluate_rows(
        self, operation: Operation, domain: Domain, options: tuple[object, ...], values: RowArray
    ) -> RowArray:
        """Run an operation on a law and checked values in row form."""
        return map_rows(evaluate_rows, (operation, domain, options), (self, values), _ELEMENTS_PER_ROW)

    def logpdf(self, y: Numbers) -> Array:
        """Return the log-density, or the log-probability where y is an atom.

        Args:
            y: The values, in a shape that broadcasts against the parameters.

        Returns:
            The log-density at each value, which is -inf outside the support.

        Raises:
            ValueError: If a value is NaN, or the shapes do not broadcast.
        """
        exponentiate = False
        return self._evaluate(DENSITY, "y", y, NOT_NAN, exponentiate)

    def pdf(self, y: Numbers) -> Array:
        """Return the density, or the probability where y is an atom.

        Args:
            y: The values, in a shape that broadcasts against the parameters.

        Returns:
            The density at each value, which is 0 outside the support.

        Raises:
            ValueError: If a value is NaN, or the shapes do not broadcast.
        """
        exponentiate = True
        return self._evaluate(DENSITY, "y", y, NOT_NAN, exponentiate)

    def cdf(self, y: Numbers) -> Array:
        """Return the distribution function.

        Args:
            y: The values, in a shape that broadcasts against the parameters.

        Returns:
            P(Y <= y) at each value.

        Raises:
            ValueError: If a value is NaN, or the shapes do not broadcast.
        """
        return self._evaluate(PROBABILITY, "y", y, NOT_NAN, sigmoid, LOWER_TAIL)

    def sf(self, y: Numbers) -> Array:
        """Return the survival function, with full relative accuracy in the tail.

        Args:
            y: The values, in a shape that broadcasts against the parameters.

        Returns:
            P(Y > y) at each value.

        Raises:
            ValueError: If a value is NaN, or the shapes do not broadcast.
        """
        return self._evaluate(PROBABILITY, "y", y, NOT_NAN, sigmoid, UPPER_TAIL)

    def logcdf(self, y: Numbers) -> Array:
        """Return the log of the distribution function, which stays finite where the probability underflows.

        Args:
            y: The values, in a shape that broadcasts against the parameters.

        Returns:
            log P(Y <= y) at each value.

        Raises:
            ValueError: If a value is NaN, or the shapes do not broadcast.
        """
        return self._evaluate(PROBABILITY, "y", y, NOT_NAN, log_sigmoid, LOWER_TAIL)

    def logsf(self, y: Numbers) -> Array:
        """Return the log of the survival function, which stays finite where the probability underflows.

        Args:
            y: The values, in a shape that broadcasts against the parameters.

        Returns:
            log P(Y > y) at each value.

        Raises:
            ValueError: If a value is NaN, or the shapes do not broadcast.
        """
        return self._evaluate(PROBABILITY, "y", y, NOT_NAN, log_sigmoid, UPPER_TAIL)

    def quantile(self, p: Numbers) -> Array:
        """Return the inverse of the distribution function.

        Args:
            p: Probabilities in [0, 1], in a shape that broadcasts against the parameters.

        Returns:
            The least y with P(Y <= y) >= p. At 0 and 1 these are the ends of the support.

        Raises:
            ValueError: If a probability lies outside [0, 1], or the shapes do not broadcast.
        """
        return self._evaluate(QUANTILE, "p", p, CLOSED_UNIT, LOWER_TAIL)

    def isf(self, p: Numbers) -> Array:
        """Return the inverse of the survival function, which stays accurate where 1 - p would round to 1.

        Args:
            p: Probabilities in [0, 1], in a shape that broadcasts against the parameters.

        Returns:
            The least y with P(Y > y) <= p. At 1 and 0 these are the ends of the support.

        Raises:
            ValueError: If a probability lies outside [0, 1], or the shapes do not broadcast.
        """
        return self._evaluate(QUANTILE, "p", p, CLOSED_UNIT, UPPER_TAIL)

    @follows_arrays
    def sample(self, key: KeyLike, n: int, *, sampling: Sampling = "plain") -> Array:
        """Draw values by inversion. Their derivatives estimate those of expectations, or else are NaN.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of draws. Each parameter must be single, or have one value for each draw.
            sampling: "plain" for independent draws, or "sobol" for scrambled Sobol points, which are spread
                more evenly, most of all if n is a power of 2.

        Returns:
            The draws, of shape (n,).

        Raises:
            ValueError: If n is negative or too large, or does not match the shape of the parameters.
            TypeError: If n is not a whole number.
        """
        batch = self._draw_shape(n)
        dtype = common_dtype(*jax.tree.leaves(self))
        law = as_rows(self, batch, dtype)
        if wants_sobol(sampling):
            return from_rows(law._draws_from_noise(sobol_logits(as_key(key), 1, n, dtype)[0]), batch)
        return from_rows(law._sample_rows(as_key(key), n, dtype), batch)

    def _sample_rows(self, key: Array, n: int, dtype: np.dtype[np.floating]) -> RowArray:
        """Draw from a law in row form."""
        return sample_rows(draw_rows, self, key, n, dtype)

    def _draws_from_noise(self, noise: RowArray) -> RowArray:
        """Turn logistic noise into draws from a law in row form."""
        return map_rows(draws_from_noise, (), (self, noise), _ELEMENTS_PER_ROW)

    def moment(self, order: int) -> Array:
        """Return a moment about 0.

        Args:
            order: A whole number from 1 to 100.

        Returns:
            E[Y^order] in the shape of the parameters. It is infinite where it does not exist.

        Raises:
            ValueError: If the order is out of range.
            TypeError: If the order is not a whole number.
        """
        return self._evaluate(MOMENT, "y", 0.0, FINITE, checked_size("order", order, 1, MOMENT_ORDER))

    def mean(self) -> Array:
        """Return the mean.

        Returns:
            E[Y] in the shape of the parameters. It is infinite where it does not exist.
        """
        return self.moment(1)

    @calls_jax
    @follows_arrays
    def variance(self) -> Array:
        """Return the variance.

        Returns:
            Var(Y) in the shape of the parameters. It is infinite where it does not exist.
        """
        second_moment = self.moment(2)
        mean = self.mean()
        # If the mean is infinite too, the difference would be NaN.
        with on_host():
            return second_moment - jnp.where(jnp.isinf(second_moment), 0.0, mean) ** 2

    def value_at_risk(self, level: Numbers) -> Array:
        """Return the value at risk, VaR.

        Args:
            level: Probabilities in [0, 1], such as 0.995, in a shape that broadcasts against the parameters.

        Returns:
            The quantile at each level.

        Raises:
            ValueError: If a level lies outside [0, 1], or the shapes do not broadcast.
        """
        return self._evaluate(QUANTILE, "level", level, CLOSED_UNIT, LOWER_TAIL)

    def tail_value_at_risk(self, level: Numbers) -> Array:
        """Return the tail value at risk, TVaR.

        Args:
            level: Probabilities in [0, 1), such as 0.99, in a shape that broadcasts against the parameters.

        Returns:
            The mean of the VaR over all higher levels. It is infinite where the law's mean is.

        Raises:
            ValueError: If a level lies outside [0, 1), or the shapes do not broadcast.
        """
        return self._evaluate(TAIL_MEAN, "level", level, _TVAR_LEVEL)


def just_below(margin: Margin, y: Array) -> Array:
    """Return a value at which the cdf of a law in row form is P(Y < y)."""
    return margin._just_below(y)


def has_atoms(margin: Margin) -> bool:
    """Tell whether a law may give a single value a probability, whatever its parameters, which may be traced."""
    if margin._is_host_only:  # Such a law has atoms everywhere or nowhere.
        return bool(margin.is_atom(0.0))
    if not margin._parts:
        return margin.discrete or type(margin).is_atom is not Margin.is_atom
    return any(has_atoms(getattr(margin, part)) for part in margin._parts) or bool(np.any(margin.is_atom(0.0)))


def start_probability(share: Array) -> Array:
    """Return an observed share as a probability from which a fit can start, which is clear of 0 and 1."""
    return jnp.clip(share, _LEAST_START_PROBABILITY, 1.0 - _LEAST_START_PROBABILITY)


def require_margin(name: str, law: object) -> None:
    """Refuse the argument of this name unless it is a margin."""
    if not isinstance(law, Margin):
        raise TypeError(f"{name} must be a margin such as mgljax.margins.Lognormal(0, 1), but it is {law!r}.")


def require_room_to_nest(inner_nesting: int, limit: SizeLimit = LAW_NESTING) -> None:
    """Refuse to wrap a law that is already nested to the limit. Each level can double the work of its cdf."""
    checked_size("The depth of a margin's nested splices, bounds and rules for zeros", inner_nesting + 1, 1, limit)
