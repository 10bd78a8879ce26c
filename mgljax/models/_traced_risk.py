"""This module measures a portfolio under ``jit``, ``grad`` and ``vmap``, from plain draws that are all held at once.

A figure's derivative comes from those of the draws. But a draw may jump as a parameter moves, which its derivative does
not show: a count does, as does a draw of an empirical law, or one that crosses a gap above 0. A model that has such
jumps therefore keeps its counts, its zeros and its copula's levels as they were drawn. Each draw gets a weight of 1
whose derivative is the score of those (the likelihood-ratio method).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base._checks import is_traced
from ..base._parametric import Model, sanitised, take_batch
from ..copulas._copula import Copula
from ..margins._empirical import Empirical
from ..margins._margin import Margin, guarded_log_density, guarded_logit_cdf, just_below
from ..margins._singularities import in_draws, rows_with_jumps
from ..margins._zero_modified import _WithZeros
from ..risk._moments import BOTH_MOMENTS, Moments
from ..risk._request import with_total
from ..risk._results import Measure
from ..risk._traced import traced_measures
from ..runtime._draws import fold_in
from ..runtime._rows import as_rows, map_rows
from ..runtime._settings import calls_jax, custom_jvp
from ..special._elementary import log_probability_between, log_sigmoid, logit_from_log
from ..special._singularities import with_singularities
from ._count_table import MARGIN_COST
from ._directions import Directions
from ._joint_density import copula_log_density
from ._joint_law import given_logit
from ._measurement import Measurement
from ._pathwise import copula_logits, quantiles
from ._risk_methods import Holding, RiskArguments

# A copula, or None for a single column, and the margins, all in row form.
_Parts = tuple[Copula | None, Sequence[Margin]]

_PLAIN_NOTE = "Under jit, grad or vmap, the figures come from plain draws."
_UNKNOWN_MOMENTS_NOTE = "The lines are taken to have a mean and a variance, which cannot be checked there."


def _held_count(margin: Margin, count_and_logit: Array) -> Array:
    """Return a count's log-probability, and the logit that keeps a draw's place within the count's step."""
    margin, _ = sanitised(margin)
    count, z = count_and_logit
    fixed_margin = lax.stop_gradient(margin)
    lower, upper = (guarded_logit_cdf(fixed_margin, value) for value in (just_below(fixed_margin, count), count))
    place = log_probability_between(lower, z) - log_probability_between(z, upper)
    return jnp.stack([guarded_log_density(margin, count), given_logit(margin, jnp.stack([count, place]))])


def _held_zero(margin: Margin, z: Array) -> Array:
    """Return the log-probability of a draw's side of 0, and the logit that keeps its place within that side."""
    margin, _ = sanitised(margin)
    logit_zero = guarded_logit_cdf(margin, jnp.zeros_like(z))
    side = jnp.where(z <= logit_zero, 1.0, -1.0).astype(z.dtype)
    log_probability = log_sigmoid(side * logit_zero)
    moved = side * logit_from_log(log_sigmoid(side * z) + (log_probability - lax.stop_gradient(log_probability)))
    return jnp.stack([log_probability, z + (moved - lax.stop_gradient(moved))])


def _has_zeros(margin: Margin) -> TypeGuard[_WithZeros]:
    """Tell whether a law of amounts has a probability of 0 among its parameters."""
    return isinstance(margin, _WithZeros) and not margin.discrete


def _has_jumps(margins: Sequence[Margin], like: Array) -> bool | Array:
    """Tell whether any column's draws jump. It is a traced flag if that depends on the parameters' values."""
    if any(margin.discrete or isinstance(margin, Empirical) for margin in margins):
        return True
    laws_of_parts = [lax.stop_gradient(margin) for margin in margins if margin._parts]
    flags = [jnp.any(map_rows(rows_with_jumps, (), (margin, like), MARGIN_COST)) for margin in laws_of_parts]
    return jnp.stack(flags).any() if flags else False


def _with_zeros_held(margins: Sequence[Margin], logits: Array) -> tuple[Array, Array]:
    """Return the log-probability of which amounts are 0, and logits that keep them so while the margins move."""
    log_probability = jnp.zeros_like(logits[0])
    for column, margin in enumerate(margins):
        if _has_zeros(margin):
            of_side, z = map_rows(_held_zero, (), (margin, logits[column]), MARGIN_COST)
            log_probability += of_side
            logits = logits.at[column].set(z)
    return log_probability, logits


def _log_likelihood_of_draws(parts: _Parts, logits: Array, values: Array) -> Array:
    """Return the log-density of the counts and zeros, their places within their steps, and the other levels."""
    copula, margins = parts
    log_density, logits = _with_zeros_held(margins, logits)
    for column, margin in enumerate(margins):
        if margin.discrete:
            count_and_logit = jnp.stack([values[column], logits[column]])
            log_probability, z = map_rows(_held_count, (), (margin, count_and_logit), MARGIN_COST)
            log_density += log_probability
            logits = logits.at[column].set(z)
    return log_density if copula is None else log_density + copula_log_density(copula, logits)


@custom_jvp
def _likelihood_ratios(parts: _Parts, logits: Array, values: Array) -> Array:
    """Return a 1 for each draw. Its derivative in the parameters is the draw's score, which is only then computed."""
    return jnp.ones_like(logits[0])


@_likelihood_ratios.defjvp
def _likelihood_ratios_jvp(
    primals: tuple[_Parts, Array, Array], tangents: tuple[_Parts, Array, Array]
) -> tuple[Array, Array]:
    """Return the ratios, and how they change with the parameters."""
    parts, logits, values = primals
    _, scores = jax.jvp(lambda moved: _log_likelihood_of_draws(moved, logits, values), (parts,), (tangents[0],))
    ratios = _likelihood_ratios(*primals)
    return ratios, ratios * scores


def _without_missed_slopes(margins: Sequence[Margin], values: Array) -> Array:
    """Return the draws with NaN slopes in what moves a jump that no ratio allows for, such as a splice's weight."""
    columns = []
    for margin, draws in zip(margins, values, strict=True):
        positive_law = margin.law if _has_zeros(margin) else margin
        columns.append(draws if margin.discrete else with_singularities(draws, in_draws, positive_law))
    return jnp.stack(columns)


def _draws_and_ratios(parts: _Parts, key: Array, rows: int, dtype: np.dtype[np.floating]) -> tuple[Array, Array | None]:
    """Return draws of shape (dim, rows), and their likelihood ratios if any draws may jump."""
    copula, margins = parts
    has_jumps = _has_jumps(margins, jnp.zeros(rows, dtype))
    drawn_copula = lax.stop_gradient(copula) if has_jumps is True else copula
    logits = jnp.asarray(copula_logits(drawn_copula, key, rows, dtype, {}))
    if has_jumps is False:
        return quantiles(margins, logits, {}), None
    fixed_logits = lax.stop_gradient(logits)
    _, held_logits = _with_zeros_held(margins, fixed_logits)
    values = quantiles(margins, jnp.where(has_jumps, held_logits, logits), {})
    ratios = _likelihood_ratios(parts, fixed_logits, lax.stop_gradient(values))
    return _without_missed_slopes(margins, values), jnp.where(has_jumps, ratios, 1.0)


def _finite_moments(margin: Margin) -> Array:
    """Return how many of the first two moments a law has, in every row."""
    held = lax.stop_gradient(margin)
    return sum(jnp.isfinite(held.moment(order)).all().astype(int) for order in (1, 2))  # type: ignore[return-value]


def _without_missing_moments(measures: dict[str, Measure], margins: Sequence[Margin]) -> dict[str, Measure]:
    """Return the measures of lines that have these laws, with infinity for what needs a moment that does not exist."""
    counts = jnp.stack([_finite_moments(margin) for margin in margins])
    lower_ends = [margin.support()[0] for margin in margins]
    has_two_tails = np.array([not is_traced(end) and np.isinf(end).any() for end in lower_ends])
    if len(margins) > 1:
        counts = jnp.append(counts, counts.min())
        has_two_tails = np.append(has_two_tails, has_two_tails.any())
    # Which case holds is not known while tracing, so the figures are made for each.
    for count in range(BOTH_MOMENTS):
        upper = np.full(len(counts), count)
        moments = Moments(upper, np.where(has_two_tails, count, BOTH_MOMENTS), upper)
        measures = {name: moments.applied_where(counts == count, measure) for name, measure in measures.items()}
    return measures


@dataclass(frozen=True, eq=False)
class TracedHolding(Holding):
    """This is a portfolio under a model whose parameters, key or request may be traced."""

    def directions(self) -> Directions:
        """Refuse sensitivities, whose data frame cannot hold traced values."""
        raise NotImplementedError(
            "sensitivities=True does not work under jit, grad or vmap. There, take jax.grad of the figure itself."
        )

    def _parts(self, draws: int) -> _Parts:
        """Return the copula and the margins with a row for every risk of each draw in turn."""
        law = self.law
        batch = (draws, self.layout.risks)

        def in_rows(part: Model) -> Model:
            return as_rows(take_batch(part, self.layout.row_of_risk), batch, law.dtype)

        return None if law.copula is None else in_rows(law.copula), [in_rows(margin) for margin in law.margins]

    @calls_jax
    def simulate(
        self, measurement: Measurement, key: Array, arguments: RiskArguments
    ) -> tuple[dict[str, Measure], list[str]]:
        """Return the measures by name, and notes on how they differ from those outside a trace."""
        lines = self.layout.lines
        draws = measurement.plain().draws
        shape = (draws, self.layout.risks)
        # The first batch of plain draws on the host has this key too.
        values, ratios = _draws_and_ratios(self._parts(draws), fold_in(key, 0), shape[0] * shape[1], self.law.dtype)
        weights = None if ratios is None else ratios.reshape(shape).prod(axis=1)
        sums = lines.traced(values.reshape(-1, *shape)).sum(axis=2)
        all_finite = Moments.of_lines([BOTH_MOMENTS] * len(lines.names))
        measures = traced_measures(sums, with_total(lines.names), measurement.request, all_finite, weights)
        if not lines.are_columns:
            return measures, [_PLAIN_NOTE, _UNKNOWN_MOMENTS_NOTE]
        return _without_missing_moments(measures, [self.law.margins[column] for column in lines.positions]), [
            _PLAIN_NOTE
        ]
