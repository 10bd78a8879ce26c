"""This module holds the law that joins a body and a tail at a threshold."""

import jax.numpy as jnp
from jax import Array

from ..base._checks import OPEN_UNIT
from ..base._links import LOGIT, Link
from ..base._parametric import Parameter
from ..base._types import Numbers
from ..runtime._settings import without_checks
from ..special._elementary import far_logit, log, log1p, log_add, log_probability_between, log_sigmoid, logit, sigmoid
from ..special._singularities import Singularity, only_in
from ._guards import guarded_log_density, guarded_logit_cdf, reaches
from ._margin import Margin, require_margin, require_room_to_nest, start_probability
from ._right_truncated import Truncated, fixed_number
from ._singularities import ABOVE, BELOW, any_rows, is_gap, seam_quantiles
from ._types import BoolOrArray, FloatOrArray, ParameterValue, StartValues, Support


def _logit_in_body(body_logit: Array, logit_weight: Array) -> Array:
    """Return the logit of a spliced law's cdf up to its threshold, from those of the body's cdf and of the weight."""
    return log_sigmoid(body_logit) - log_add(-logit_weight, log_sigmoid(-body_logit))


class Spliced(Margin):
    """This law is ``body`` up to a threshold with probability ``weight``, and otherwise ``tail`` above the threshold.

    With H the cdf of ``body``, G that of ``tail`` and t the threshold, its cdf is::

        weight H(y) / H(t)                                   for y <= t,
        weight + (1 - weight) (G(y) - G(t)) / (1 - G(t))     for y > t.

    The density may jump at the threshold. Either part may be a law of counts. For the usual tail of excesses, give
    ``GeneralisedPareto`` the threshold as its ``loc``, so that G(t) is 0.

    Args:
        body: A margin that ``Truncated`` accepts. The attribute of this name holds it truncated at the threshold.
        tail: A margin that has probability above the threshold. It may be spliced itself.
        threshold: One fixed and finite number, which belongs to the body.
        weight: The probability of the body, strictly between 0 and 1.

    Raises:
        TypeError: If a part is not such a margin, or the threshold is an array or is traced by JAX.
        ValueError: If the body starts above the threshold, a truncated tail does not pass it, the weight is out of
            range, or the tail is nested too deeply.

    References:
        Y. Hu and C. Scarrott, the R package evmix, manual page "Log-Normal Bulk and GPD Tail Extreme Value Mixture
        Model". Its u is ``threshold``, and its tail fraction phiu is 1 - ``weight``. Its formula above the threshold
        is printed with phiu and 1 - phiu exchanged.
    """

    body: Truncated
    tail: Margin
    weight: ParameterValue
    threshold: float
    _parts = ("body", "tail")

    def __init__(self, body: Margin, tail: Margin, threshold: float, weight: Numbers) -> None:
        require_margin("body", body)
        require_margin("tail", tail)
        require_room_to_nest(tail._nesting())
        threshold = fixed_number("threshold", threshold)
        if isinstance(tail, Truncated) and tail.upper <= threshold:
            raise ValueError(f"The tail ends at {tail.upper:g}, so it has nothing above the threshold {threshold:g}.")
        self._store(body=Truncated(body, threshold), tail=tail, threshold=threshold, weight=weight)

    def __repr__(self) -> str:
        return self._describe("threshold")

    def _parameters(self) -> dict[str, Parameter]:
        return {"weight": Parameter(OPEN_UNIT)}

    def _free_links(self) -> dict[str, Link]:
        return {"weight": LOGIT}

    def _logit_tail_cut(self, like: Array) -> Array:
        """Return the logit of the probability that ``tail`` has up to the threshold, which is cut off."""
        return self.tail._logit_cdf_at_number(self.threshold, like)

    def _split(self, y: Array) -> tuple[Array, Array, Array]:
        """Return which rows lie in the body, and then y for the body and for the tail, each held at the threshold."""
        in_body = y <= self.threshold
        return in_body, jnp.where(in_body, y, self.threshold), jnp.where(in_body, self.threshold, y)

    def _logit_cdf_at_number(self, y: float, like: Array) -> Array:
        """Leave out the tail where it is not needed, which keeps the work of nested splices from doubling."""
        if y > self.threshold:
            return super()._logit_cdf_at_number(y, like)
        return _logit_in_body(self.body._logit_cdf_at_number(y, like), logit(self.weight))

    def _nesting(self) -> int:
        return 1 + self.tail._nesting()

    def _kinks(self, y: Array) -> list[Singularity]:
        in_body = y <= self.threshold
        part_kinks = only_in(in_body, self.body._kinks(y)) + only_in(~in_body, self.tail._kinks(y))
        return [Singularity(y, y == self.threshold), *part_kinks]

    def _cut_kinks(self, y: Array) -> list[Singularity]:
        tail_kinks = self.tail._kinks(jnp.full(1, self.threshold, y.dtype)) + self.tail._cut_kinks(y)
        return self.body._cut_kinks(y) + only_in(y > self.threshold, tail_kinks)

    def _corners(self, quantile: Array) -> list[Singularity]:
        in_body = quantile <= self.threshold
        body_corners = only_in(in_body, self.body._corners(quantile))
        tail_corners = only_in(~in_body, self.tail._corners(quantile))
        return [Singularity(self.threshold, True), *body_corners, *tail_corners]

    def _jump_movers(self, above: Array) -> list[Singularity]:
        """Add the weight, which moves every level, and the share of the tail that is cut off, which moves its own."""
        draws_from_body = above < self.threshold
        logit_tail_cut = self._logit_tail_cut(above)
        body_movers = only_in(draws_from_body, self.body._jump_movers(above))
        tail_movers = self.tail._jump_movers(jnp.maximum(above, self.threshold))
        no_cut = jnp.full(1, -far_logit(above), above.dtype)
        has_gap = is_gap(seam_quantiles(self.body, no_cut, ABOVE), seam_quantiles(self.tail, logit_tail_cut, BELOW))
        weight_mover = Singularity(self.weight, draws_from_body & (has_gap | any_rows(body_movers + tail_movers)))
        return [*body_movers, *tail_movers, weight_mover, Singularity(logit_tail_cut, any_rows(tail_movers))]

    def support(self) -> Support:
        return self.body.support()[0], self.tail.support()[1]

    @without_checks
    def is_atom(self, y: FloatOrArray) -> BoolOrArray:
        return (self.body.is_atom(y) & (y <= self.threshold)) | (self.tail.is_atom(y) & (y > self.threshold))

    def _just_below(self, y: Array) -> Array:
        in_body, body_y, tail_y = self._split(y)
        below_in_body = self.body._just_below(body_y)
        below_in_tail = jnp.maximum(self.tail._just_below(tail_y), self.threshold)
        return jnp.where(in_body, below_in_body, below_in_tail)

    def log_density(self, y: Array) -> Array:
        in_body, body_y, tail_y = self._split(y)
        log_tail_kept = log_sigmoid(-self._logit_tail_cut(y))
        tail_log_density = log1p(-self.weight) + guarded_log_density(self.tail, tail_y) - log_tail_kept
        body_log_density = log(self.weight) + self.body.log_density(body_y)
        return jnp.where(in_body, body_log_density, tail_log_density)

    def logit_cdf(self, y: Array) -> Array:
        in_body, body_y, tail_y = self._split(y)
        logit_weight = logit(self.weight)
        logit_tail_cut = self._logit_tail_cut(y)
        z_in_body = _logit_in_body(self.body.logit_cdf(body_y), logit_weight)
        tail_logit = guarded_logit_cdf(self.tail, tail_y)
        log_tail_kept = log_sigmoid(-logit_tail_cut)
        # With C the tail's cdf given that it exceeds the threshold, the odds are (the weight's odds + C) / (1 - C).
        log_conditional_cdf = log_probability_between(logit_tail_cut, tail_logit) - log_tail_kept
        z_in_tail = log_add(logit_weight, log_conditional_cdf) - log_sigmoid(-tail_logit) + log_tail_kept
        return jnp.where(in_body, z_in_body, z_in_tail)

    def quantile_at_logit(self, z: Array) -> Array:
        logit_weight = logit(self.weight)
        in_body = reaches(logit_weight, z) if self.body.is_atom(self.threshold) else z <= logit_weight
        # Each part gets a harmless level in the rows that belong to the other.
        body_z = jnp.where(in_body, z, logit_weight - 1.0)
        tail_z = jnp.where(in_body, logit_weight + 1.0, z)
        body_logit = log_sigmoid(body_z) - log_probability_between(body_z, logit_weight)
        body_quantile = self.body.quantile_at_logit(body_logit)
        # With C the level among the tail's values, its odds under ``tail`` are (the cut's odds + C) / (1 - C).
        log_conditional_cdf = log_probability_between(logit_weight, tail_z) - log1p(-self.weight)
        tail_logit = log_add(self._logit_tail_cut(z), log_conditional_cdf) - log_sigmoid(-tail_z) + log1p(-self.weight)
        return jnp.where(in_body, body_quantile, self.tail.quantile_at_logit(tail_logit))

    def upper_moment(self, order: int, y: Array) -> Array:
        in_body, body_y, tail_y = self._split(y)
        tail_moment = self.tail.upper_moment(order, tail_y)
        exists = jnp.isfinite(tail_moment)
        from_tail = (1.0 - self.weight) * jnp.where(exists, tail_moment, 0.0) / sigmoid(-self._logit_tail_cut(y))
        from_body = jnp.where(in_body, self.weight * self.body.upper_moment(order, body_y), 0.0)
        return jnp.where(exists, from_tail + from_body, jnp.inf)

    def start_statistics(self, y: Array) -> Array:
        # The first mean is the share of rows in the body. Each part's statistics are 0 in the other's rows.
        in_body, body_y, tail_y = self._split(y)
        body_statistics = jnp.where(in_body[None], self.body.start_statistics(body_y), 0.0)
        tail_statistics = jnp.where(in_body[None], 0.0, self.tail.start_statistics(tail_y))
        return jnp.concatenate([in_body[None].astype(y.dtype), body_statistics, tail_statistics])

    def start(self, means: Array) -> StartValues:
        weight = start_probability(means[0])
        first_of_tail = 1 + len(self.body.start_statistics(jnp.ones(1, means.dtype)))
        body_start = self.body.start(means[1:first_of_tail] / weight)
        tail_start = self.tail.start(means[first_of_tail:] / (1.0 - weight))
        return [*body_start, *tail_start, weight]
