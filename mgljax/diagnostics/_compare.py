"""Every family on one data set, ranked."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..copulas._copula import QUADRATURE_COST
from ..copulas._operations import association
from ..copulas._registry import Family
from ..inference._copula import arena_of, copula_sample, finished_fit, ranking_notes, with_ties_alike
from ..inference._rivals import fit_rivals, line_up
from ..inference._selection import check_criterion, named_families
from ..results._copula import Fit, mean_over_pairs, regressed_names
from ..results._estimates import fitted
from ..runtime._progress import progress_bar
from ..runtime._rows import one_off, run_on_host
from ._arguments import typical_copula

if TYPE_CHECKING:
    from ._ranking import Ranking

_MEASURES = ("tau", "lower_tail", "upper_tail")
_COLUMNS = ["loglik", "aic", "bic", "estimates", *_MEASURES, "status", "message"]


def _upright_measures(family: Family, dim: int, predictors: Array) -> Array:
    pair, like = family.build(list(predictors), dim).select_coordinates((0, 1)), predictors[0]
    return jnp.stack([association("kendall_tau", pair, like), *association("tail_dependence", pair, like)])


def _of_any_fit(fit: Fit) -> list[float]:
    copula = typical_copula(fit)
    with one_off():
        return [float(mean_over_pairs(copula, own)) for own in (copula.kendall_tau(), *copula.tail_dependence())]


def _measures(fits: Mapping[Family, Fit], dim: int) -> dict[Family, Sequence[float]]:
    """Kendall's tau and the tail indices. A family's rotations are worked out in one call."""
    found: dict[Family, Sequence[float]] = {}
    kin: dict[Family, list[Family]] = {}
    for family, fit in fits.items():
        is_plain = fit.params.size and not family.full and (dim == 2 or family.kind.exchangeable)
        if not is_plain or regressed_names(fitted(fit).terms):
            found[family] = _of_any_fit(fit)
        else:
            kin.setdefault(family.upright(), []).append(family)
    for upright, members in kin.items():
        predictors = np.column_stack([fitted(fits[family]).coefficients for family in members])
        values = run_on_host(_upright_measures, (upright, dim), predictors, cost=QUADRATURE_COST)
        for family, (tau, lower, upper) in zip(members, values.T.tolist(), strict=True):
            first, second = family.signs(dim)[:2]
            found[family] = (
                (-tau, 0.0, 0.0) if first != second else (tau, lower, upper) if first > 0 else (tau, upper, lower)
            )
    return found


def compare(
    u: Any,
    X: Any = None,
    u_lower: Any = None,
    weights: Any = None,
    *,
    families: Sequence[str] | None = None,
    formula: str | Mapping[str, str] | None = None,
    data: Any = None,
    missing: str = "raise",
    ties: str = "auto",
    rotations: bool = False,
    criterion: str = "aic",
    progress: bool | None = None,
) -> "Ranking":
    """Fit every family that suits the data, or the named ones, and rank them.

    Args:
        families: By default all that suit the dimension, in each rotation that the sign of the dependence allows,
            and above two dimensions with the full matrices.
        rotations: Whether named families are tried in those rotations too.
        criterion: "aic" or "bic".

    The other arguments are those of ``fit``. The result is a data frame, best first, whose ``best`` and ``fits`` are
    the fitted models, and whose ``skipped`` says what was left out and why. Kendall's tau and the tail indices are
    means over pairs, and for a regression those of the row with the median dependence. A family that fails has its
    ``status`` and ``message``, and comes last.
    """
    from ._ranking import failure_columns, fit_columns, ranking

    check_criterion(criterion)
    sample = copula_sample(u, X, u_lower, weights, formula, data, missing)
    sample.require_rows(1)
    dim = sample.values.shape[1]
    chosen, skipped = named_families(families, dim), dict[str, str]()
    caution = ranking_notes(sample)
    sample, notes = with_ties_alike(sample, ties, chosen)
    arena = arena_of(sample)
    if families is None or rotations:
        chosen, skipped = line_up(arena, chosen, always=chosen)
    with progress_bar(len(chosen), "Comparing", progress, "families") as bar:
        found = fit_rivals(arena, chosen, done=bar.update)
    fits = {
        family: finished_fit(family, arena.entry(family), own, arena.sample_for(family), notes=notes + caution)
        for family, own in found.items()
        if own is not None and not isinstance(own, str)
    }
    measures = _measures({family: fit for family, fit in fits.items() if np.isfinite(fit.loglik)}, dim)
    rows = {
        family.name: fit_columns(fits[family]) | dict(zip(_MEASURES, measures.get(family, ()), strict=False))
        if family in fits
        else failure_columns(str(own))
        for family, own in found.items()
    }
    by_name = {family.name: fit for family, fit in fits.items()}
    return ranking("family", rows, _COLUMNS, by_name, criterion, skipped=skipped, notes=notes, n_dropped=sample.dropped)
