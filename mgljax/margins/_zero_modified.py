"""This module holds the laws that give another law more zeros, fewer or none.

Each is an ``AboveEdge`` whose edge is 0. They differ only in the probability that they give to 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import OPEN_UNIT, is_traced
from ..base._links import LOGIT, Link
from ..base._parametric import Parameter
from ..base._types import Numbers
from ..special._elementary import log_add, log_probability_between, log_sigmoid, logit
from ..special._singularities import Singularity
from ._empirical import Empirical
from ._left_truncated import AboveEdge
from ._margin import Margin, require_margin, require_room_to_nest, start_probability
from ._singularities import BELOW, SeamQuantiles, any_rows, is_gap, seam_quantiles
from ._types import BoolOrArray, FloatOrArray, ParameterValue, StartValues, Support


def _require_modifiable(wrapper_name: str, law: Margin) -> None:
    """Refuse a law that has negative values, is empirical, or has had its lower end changed already."""
    require_margin("law", law)
    require_room_to_nest(law._nesting())
    lowest = law.support()[0]
    has_negatives = not is_traced(lowest) and np.any(np.asarray(lowest) < 0)
    if isinstance(law, AboveEdge | Empirical) or has_negatives:
        raise ValueError(f"{wrapper_name} needs a plain law of counts or of positive values, but it is {law!r}.")


class ZeroTruncated(AboveEdge):
    """This is a law of counts, given that Y > 0.

    If ``law`` gives the count k the probability f(k), this law gives it f(k) / (1 - f(0)), for k = 1, 2, ...

    Args:
        law: A law of counts, without a rule for zeros or a lower bound.

    Raises:
        TypeError: If ``law`` is not a margin.
        ValueError: If ``law`` has no zeros to remove, or is not a plain law.

    References:
        The R package actuar, manual page "The Zero-Truncated Poisson Distribution". That law is
        ``ZeroTruncated(Poisson(lam))``, with its lambda as ``lam``.
    """

    def __init__(self, law: Margin) -> None:
        _require_modifiable("ZeroTruncated", law)
        if not law.is_atom(0.0):
            raise ValueError(f"ZeroTruncated needs a law of counts, but {type(law).__name__} has no zeros to remove.")
        self._store(law=law)

    def _parameters(self) -> dict[str, Parameter]:
        return {}

    def support(self) -> Support:
        return 1.0, self.law.support()[1]


class _WithZeros(AboveEdge):
    """This is the base of the laws that have an atom at 0, whose probability depends on the parameter ``zero``."""

    zero: ParameterValue

    def __init__(self, law: Margin, zero: Numbers) -> None:
        _require_modifiable(type(self).__name__, law)
        self._store(law=law, zero=zero)

    def _parameters(self) -> dict[str, Parameter]:
        return {"zero": Parameter(OPEN_UNIT)}

    def _free_links(self) -> dict[str, Link]:
        return {"zero": LOGIT}

    def support(self) -> Support:
        return 0.0, self.law.support()[1]

    def is_atom(self, y: FloatOrArray) -> BoolOrArray:
        return (y == 0) | self.law.is_atom(y)

    def _just_below(self, y: Array) -> Array:
        return jnp.where(y == 0, -1.0, self.law._just_below(y))

    def _kinks(self, y: Array) -> list[Singularity]:
        return [*super()._kinks(y), Singularity(y, y == 0)]

    def _corners(self, quantile: Array) -> list[Singularity]:
        return [*super()._corners(quantile), Singularity(0.0, True)]

    def _jump_movers(self, above: Array) -> list[Singularity]:
        """Add the probability of 0. It moves every level, and draws jump at that one unless ``law`` starts near 0."""
        law_movers = super()._jump_movers(above)
        zeros = SeamQuantiles(median=0.0, furthest=0.0)
        has_gap = is_gap(zeros, seam_quantiles(self.law, self._logit_cut(above), BELOW))
        moves_a_jump = (above < 0) & (has_gap | any_rows(law_movers))
        return [*law_movers, Singularity(self._logit_edge_mass(above), moves_a_jump)]

    def _logit_given_above(self, z: Array, is_at_edge: Array) -> Array:
        logit_zero = self._logit_edge_mass(z)
        safe_z = jnp.where(is_at_edge, logit_zero + 1.0, z)
        return log_probability_between(logit_zero, safe_z) - log_sigmoid(-safe_z)

    def log_density(self, y: Array) -> Array:
        return jnp.where(y == 0, log_sigmoid(self._logit_edge_mass(y)), super().log_density(y))


class Hurdle(_WithZeros):
    """This law is 0 with probability ``zero``, and otherwise ``law`` given that Y > 0.

    If ``law`` has the density f and the cdf F, this law has the density (1 - zero) f(y) / (1 - F(0)) for y > 0.
    At 0, ``pdf`` is the probability ``zero``. For counts, that may be more or less than ``law`` gives to 0. If ``law``
    has no zeros, this is the same as ``ZeroInflated``.

    Args:
        law: A law of counts or of positive values, which is not empirical and has no rule for zeros or lower bound.
        zero: The probability of 0, strictly between 0 and 1.

    Raises:
        TypeError: If ``law`` is not a margin.
        ValueError: If ``law`` is not such a law, or ``zero`` is out of range.

    References:
        T. W. Yee, the R package VGAM, manual page "Zero-Altered Poisson Distribution". That law is
        ``Hurdle(Poisson(lam), zero)``, with its lambda as ``lam`` and its pobs0 as ``zero``.
    """

    def _logit_edge_mass(self, like: Array) -> Array:
        return logit(self.zero)

    def _log_density_ratio(self, like: Array) -> Array:
        return log_sigmoid(-self._logit_edge_mass(like)) + super()._log_density_ratio(like)

    def start(self, means: Array) -> StartValues:
        return [*super().start(means), start_probability(1.0 - means[0])]


class ZeroInflated(_WithZeros):
    """This law is 0 with probability ``zero``, and otherwise a draw from ``law``, which may be 0 too.

    If ``law`` has the density f and the cdf F, then P(Y = 0) = zero + (1 - zero) F(0), and the density is
    (1 - zero) f(y) for y > 0. If ``law`` has no zeros, this is the same as ``Hurdle``.

    Args:
        law: A law of counts or of positive values, which is not empirical and has no rule for zeros or lower bound.
        zero: The probability of an extra zero, strictly between 0 and 1.

    Raises:
        TypeError: If ``law`` is not a margin.
        ValueError: If ``law`` is not such a law, or ``zero`` is out of range.

    References:
        T. W. Yee, the R package VGAM, manual page "Zero-Inflated Poisson Distribution". That law is
        ``ZeroInflated(Poisson(lam), zero)``, with its lambda as ``lam`` and its pstr0 as ``zero``.
    """

    def _logit_edge_mass(self, like: Array) -> Array:
        # The odds of 0 are (zero / (1 - zero) + F(0)) / (1 - F(0)).
        return log_add(logit(self.zero), log_sigmoid(self._logit_cut(like))) - log_sigmoid(-self._logit_cut(like))

    def _log_density_ratio(self, like: Array) -> Array:
        return log_sigmoid(-logit(self.zero))

    def start(self, means: Array) -> StartValues:
        share_of_zeros = start_probability(1.0 - means[0])
        if not self.law.is_atom(0.0):
            return [*super().start(means), share_of_zeros]
        # A law of counts is taken to make half of the zeros.
        statistics_at_zero = self.law.start_statistics(jnp.zeros(1, means.dtype))
        law_totals = means[1:] + 0.5 * share_of_zeros[None] * statistics_at_zero
        law_means = law_totals / (1.0 - 0.5 * share_of_zeros[None])
        return [*self.law.start(law_means), 0.5 * share_of_zeros]
