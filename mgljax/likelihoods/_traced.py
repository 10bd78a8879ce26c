"""This module writes the log-likelihood of a copula, a margin, a vine or a joint model as one function in JAX.

A fit joins its kernels by NumPy, which JAX cannot differentiate. Here the same row functions are joined in JAX. The
data are concrete, so the rows are first sorted into *summands*, and each pays only for its own kind of row: an exact
row never meets the quadrature of a rectangle. The chance of being seen, under truncation, is a summand whose weights
are negative.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import working_dtype
from ..base._types import AnyArray
from ..copulas._pairs import PairForm, as_lines
from ..solver._problem import Rows, consecutive_slices, distinct_rows
from ..solver._summand import Summand, row_values
from ..vines._intervals import log_mass
from ..vines._operations import VineRows
from ..vines._passes import PairGroup, PairPlace
from . import _margin_kernels as margin_functions
from ._columns import SEVERAL_INTERVALS
from ._copula import CopulaLikelihood
from ._distribution import DistributionLikelihood
from ._joint import JointLikelihood, interval_flags, tables_of
from ._margin import MarginLikelihood, has_bound
from ._margin_kernels import EXACT, KIND, LOG_DENSITY, LOWER, UPPER, MarginRoute
from ._truncation import bounded_columns
from ._vine import VineLikelihood

_MARGIN_COST = 4  # The relative work for one row of any law.
_EDGE_COST_WITH_INTERVALS = 16  # A vine's edge costs about so many densities in a row that has intervals.


def _merged(rows: Rows, is_chosen: np.ndarray) -> Rows:
    """Return the chosen rows that have weight, in the working precision, with each repeated row once."""
    rows = rows.take(is_chosen & (rows.weights != 0))
    covariates = [array for array in (*rows.designs, *rows.offsets) if array is not None]
    first_rows, copy_of = distinct_rows(np.column_stack([rows.data, *covariates]).T)
    merged = rows.take(first_rows)._replace(weights=np.bincount(copy_of, rows.weights, len(first_rows)))
    return merged.map(lambda array: np.asarray(array, working_dtype()))


def _subtracted(summands: Sequence[Summand]) -> list[Summand]:
    """Return the summands with the opposite sign."""
    return [summand._replace(rows=summand.rows._replace(weights=-summand.rows.weights)) for summand in summands]


def total_of(summands: Sequence[Summand], coefficients: AnyArray) -> AnyArray:
    """Return the log-likelihood that these summands make up."""
    totals = [summand.total(coefficients) for summand in summands if len(summand.rows.weights)]
    total: AnyArray = sum(totals, np.zeros((), working_dtype()))
    return total


# The row functions.


def _vine_at(model: VineLikelihood, predictors: Sequence[Array]) -> VineRows:
    """Return the vine that has these predictors, with the pairs of one form and length stacked into a group."""
    members: dict[tuple[PairForm, int], list[Array]] = {}
    places = []
    for pair, part in zip(model.pairs, model.predictor_slices, strict=True):
        ordered = pair.likelihood().in_family_order(predictors[part])
        form, lines = as_lines(pair.family.build(jnp.broadcast_arrays(*ordered), 2))
        key = form, lines.shape[1]
        group = members.setdefault(key, [])
        first_sign, second_sign = pair.family.signs(2).tolist()
        places.append(PairPlace(list(members).index(key), len(group), (first_sign, second_sign)))
        group.append(lines)
    groups = [PairGroup(form, jnp.stack(lines, axis=1)) for (form, _), lines in members.items()]
    return VineRows(model.structure, groups, tuple(places), tuple(not pair.is_independent for pair in model.pairs))


def _vine_values(model: VineLikelihood, predictors: list[Array], data: Array) -> Array:
    """Return the log-likelihood of each row under a vine, whose columns are a copula's."""
    dim = model.structure.dim
    vine = _vine_at(model, predictors)
    if len(data) == dim:
        return jnp.asarray(vine.log_density(data))
    lower = data[:dim]
    upper = data[dim:-1]
    # A vine's density is averaged over the intervals, so their probabilities are left to add.
    log_widths = jnp.where(lower < upper, log_mass((lower, upper)), 0.0)
    return jnp.asarray(vine.log_density(jnp.stack([lower, upper], axis=1)) + log_widths.sum(axis=0) + data[-1])


def _joint_values(
    copula: CopulaLikelihood | VineLikelihood,
    margins: tuple[MarginLikelihood, ...],
    has_intervals: bool,
    predictors: list[Array],
    data: Array,
) -> Array:
    """Return the log-likelihood of each row of raw values, by Sklar's theorem."""
    copula_part, *margin_parts = consecutive_slices([len(part.links()) for part in (copula, *margins)])
    tables = consecutive_slices([margin.columns for margin in margins])
    limits = jnp.stack(
        [
            margin_functions.limits(MarginRoute(margin.law, margin.censored), predictors[part], data[table])
            for margin, part, table in zip(margins, margin_parts, tables, strict=True)
        ]
    )
    logits = limits[:, UPPER]
    if has_intervals:
        logits = jnp.concatenate([limits[:, LOWER], logits, jnp.zeros_like(logits[:1])])
    if isinstance(copula, VineLikelihood):
        values = _vine_values(copula, predictors[copula_part], logits)
    else:
        values = row_values(copula, predictors[copula_part], logits)
    return values + limits[:, LOG_DENSITY].sum(axis=0)


# Each model's summands.


def _interval_counts(data: np.ndarray, dim: int) -> np.ndarray:
    """Return 0, 1, or 2 for several, for the intervals in each row of a copula's data of shape (rows, columns)."""
    if data.shape[1] == dim:
        return np.zeros(len(data), int)
    return np.asarray(np.minimum(np.sum(data[:, :dim] != data[:, dim:-1], axis=1), SEVERAL_INTERVALS))


def _vine_cost(model: VineLikelihood, has_intervals: bool) -> int:
    """Return the relative work for one row of a vine."""
    return model.structure.dim * (_EDGE_COST_WITH_INTERVALS if has_intervals else 1)


def _added_terms(_predictors: list[Array], data: Array) -> Array:
    """Return the last of a copula's columns, which holds the log-widths of intervals that were taken as points."""
    return data[-1]


def _exact_rows(rows: Rows, dim: int) -> tuple[Rows, list[Summand]]:
    """Return the rows of a copula's data that have no interval, as plain logits, and any summand that they leave."""
    is_exact = _interval_counts(rows.data, dim) == 0
    exact_rows = _merged(rows._replace(data=rows.data[:, :dim]), is_exact)
    if rows.data.shape[1] == dim:
        return exact_rows, []
    return exact_rows, [Summand(_added_terms, (), 1, _merged(rows, is_exact & (rows.data[:, -1] != 0)), slice(0))]


def copula_summands(likelihood: CopulaLikelihood, rows: Rows) -> list[Summand]:
    """Return the summands of a copula family."""
    exact_rows, summands = _exact_rows(rows, likelihood.dim)
    counts = _interval_counts(rows.data, likelihood.dim)
    for count in range(likelihood.intervals + 1):
        of_kind = replace(likelihood, intervals=count)
        rows_of_kind = _merged(rows, counts == count) if count else exact_rows
        summands.append(Summand.of(of_kind, rows_of_kind))
    return summands


def vine_summands(model: VineLikelihood, rows: Rows) -> list[Summand]:
    """Return the summands of a vine."""
    dim = model.structure.dim
    exact_rows, summands = _exact_rows(rows, dim)
    interval_rows = _merged(rows, _interval_counts(rows.data, dim) > 0)
    summands.append(Summand(_vine_values, (model,), _vine_cost(model, False), exact_rows))
    summands.append(Summand(_vine_values, (model,), _vine_cost(model, True), interval_rows))
    return summands


def _without_sample(margin: MarginLikelihood) -> MarginLikelihood:
    """Return a margin's likelihood without an empirical law's values, whose ranks are among the data's columns."""
    return replace(margin, law=replace(margin.law, observed=None, chosen_ends=0), truncated=False)


def _margin_summand(margin: MarginLikelihood, rows: Rows, is_exact: bool, predictors: slice = slice(None)) -> Summand:
    """Return the log-density of rows that are all exact, or the log-survival of rows of which none is."""
    route = MarginRoute(_without_sample(margin).law, censored=not is_exact)
    return Summand(margin_functions.log_likelihood, (route,), _MARGIN_COST, rows, predictors)


def margin_summands(margin: MarginLikelihood, rows: Rows) -> list[Summand]:
    """Return the summands of a univariate law. An empirical law has no density, and so has none."""
    if not margin.links():
        return []
    is_exact = rows.data[:, KIND] == EXACT
    bound_rows = _merged(rows._replace(data=margin.at_bounds(rows.data.T).T), has_bound(rows.data.T))
    return [
        _margin_summand(margin, _merged(rows, is_exact), is_exact=True),
        _margin_summand(margin, _merged(rows, ~is_exact), is_exact=False),
        *_subtracted([_margin_summand(margin, bound_rows, is_exact=False)]),
    ]


def _joint_summand(
    copula: CopulaLikelihood | VineLikelihood, margins: Sequence[MarginLikelihood], rows: Rows, intervals: int
) -> Summand:
    """Return the summand of a joint model's rows that have at most so many intervals."""
    if isinstance(copula, VineLikelihood):
        cost = _vine_cost(copula, intervals > 0)
    else:
        copula = replace(copula, intervals=intervals)
        cost = copula.cost
    options = (copula, tuple(map(_without_sample, margins)), intervals > 0)
    return Summand(_joint_values, options, cost + _MARGIN_COST * len(margins), rows)


def _chances_of_being_seen(likelihood: JointLikelihood, rows: Rows) -> list[Summand]:
    """Return the log-probability that each row exceeds its bounds: a margin's for one bound, and else a box's."""
    margins = likelihood.margins
    is_bounded = bounded_columns(margins, rows.data.T)
    is_box = is_bounded.sum(axis=0) > 1
    tables = [margin.at_bounds(table) for margin, table in zip(margins, tables_of(margins, rows.data.T), strict=True)]
    summands = []
    for column, margin in enumerate(margins):
        bound_rows = _merged(rows._replace(data=tables[column].T), is_bounded[column] & ~is_box)
        summands.append(_margin_summand(margin, bound_rows, False, likelihood.predictor_slices[1 + column]))
    if is_box.any():
        box_rows = _merged(rows._replace(data=np.vstack(tables).T), is_box)
        censored_margins = [replace(margin, censored=True) for margin in margins]
        summands.append(_joint_summand(likelihood.copula, censored_margins, box_rows, SEVERAL_INTERVALS))
    return summands


def joint_summands(likelihood: JointLikelihood, rows: Rows) -> list[Summand]:
    """Return the summands of margins and one copula family."""
    margins = likelihood.margins
    counts = np.minimum(interval_flags(margins, rows.data.T).sum(axis=1), SEVERAL_INTERVALS)
    summands = [
        _joint_summand(likelihood.copula, margins, _merged(rows, counts == count), count)
        for count in np.unique(counts).tolist()
    ]
    return summands + _subtracted(_chances_of_being_seen(likelihood, rows))


def joint_vine_summands(model: VineLikelihood, margins: Sequence[MarginLikelihood], rows: Rows) -> list[Summand]:
    """Return the summands of margins and a vine."""
    has_intervals = interval_flags(margins, rows.data.T).any(axis=1)
    return [
        _joint_summand(model, margins, _merged(rows, ~has_intervals), 0),
        _joint_summand(model, margins, _merged(rows, has_intervals), SEVERAL_INTERVALS),
    ]


def distribution_summands(likelihood: DistributionLikelihood, rows: Rows) -> list[Summand]:
    """Return the one summand of the MGL distribution."""
    used_rows = _merged(rows, rows.weights > 0)
    return [Summand(DistributionLikelihood.log_likelihood, (likelihood,), likelihood.dim, used_rows)]
