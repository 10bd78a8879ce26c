"""This module holds ``compare``, which fits many copula families to one data set and ranks them.

The candidates and their fits come from ``inference.selection``, as they do for ``fit("auto")``. Here every one of them
is finished as a result, and given a row in a ``Ranking``.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..base._checks import warn
from ..base._types import ColumnsLike, Criterion, FixedValues, FormulaLike, MissingRule, TableLike, TieRule
from ..copulas._registry import Family
from ..inference._covariance import CovarianceRequest
from ..inference._covariates import copula_predictors
from ..inference._explicit import DEFAULT_CRITERION
from ..inference._fit_copula import finished_fit
from ..inference._fixed import candidates_notes, read_fixed
from ..inference._perfect_dependence import perfect_dependence_notes
from ..inference._probabilities import column_names, copula_sample, ranking_notes
from ..inference._select_copula import candidate_vine, require_copula_takers
from ..inference._ties import with_ties_alike
from ..inference._weight_scale import warn_of_weight_scale_in_fit
from ..inference.selection._candidates import LARGEST_UNASKED_VINE, Candidates, eligible_families
from ..inference.selection._copula_data import CopulaData
from ..inference.selection._criteria import check_criterion, price_of_parameter
from ..inference.selection._families import fit_families, surcharges
from ..inference.selection._prior import has_prior
from ..inference.selection._spikes import SPIKE_REASON
from ..inference.vine._fit import finished_vine
from ..results._copula import Fit, mean_over_pairs, regressed_names
from ..results._estimates import FitWarning, fitted
from ..results._measures import MEASURES, pair_measures
from ..results._vine import VineFit
from ..runtime._cache_keys import checks_names_once
from ..runtime._progress import progress_bar
from ..runtime._rows import one_off
from ..solver._problem import Estimate
from ._arguments import typical_copula

if TYPE_CHECKING:
    from ._ranking import Cells, Ranking

_COLUMNS = ["loglik", "aic", "bic", "adjusted_aic", "estimates", *MEASURES, "status", "message"]
_PRIOR_NOTE = (
    "The order is that of adjusted_aic. It adds a weak prior to AIC, which charges for rotations, for ridges and for a "
    "density that leaves new rows little room. Name the criterion aic for the plain order."
)
_VINE_NOTE = "The vine's tau and tail indices are means over its first tree."


def _finish_each_family(
    copula_data: CopulaData,
    estimates: Mapping[Family, Estimate | str | None],
    covariance: CovarianceRequest,
    notes: tuple[str, ...],
) -> dict[Family, Fit | str]:
    """Return each family's fit, or the reason why it has none. A family that ends in a spike is left out."""
    attempts: dict[Family, Fit | str] = {}
    for family, estimate in estimates.items():
        if isinstance(estimate, str):
            attempts[family] = estimate
        elif estimate is not None:
            problem = copula_data.problem(family)
            sample = copula_data.sample_for(family)
            attempts[family] = finished_fit(family, problem, estimate, sample, covariance, notes)
    return attempts


def _measures_of_typical_copula(fit: Fit) -> list[float]:
    """Return Kendall's tau and the two tail indices of any fit, as means over its pairs of variables."""
    copula = typical_copula(fit)
    with one_off():
        measures = (copula.kendall_tau(), *copula.tail_dependence())
        return [float(mean_over_pairs(copula, measure)) for measure in measures]


def _dependence_cells(attempts: Mapping[Family, Fit | str], dim: int) -> dict[str, "Cells"]:
    """Return Kendall's tau and the tail indices of each fit that has a finite likelihood, by the family's name."""
    fits = {family: fit for family, fit in attempts.items() if not isinstance(fit, str) and np.isfinite(fit.loglik)}
    # Where one pair stands for all pairs and all rows, the families can be measured together, which is quicker.
    coefficients = {
        family: fitted(fit).coefficients
        for family, fit in fits.items()
        if not family.full and (dim == 2 or family.kind.exchangeable) and not regressed_names(fitted(fit).terms)
    }
    pair_values = pair_measures(list(coefficients), list(coefficients.values()), dim)
    measured_together = dict(zip(coefficients, pair_values, strict=True))
    cells: dict[str, Cells] = {}
    for family, fit in fits.items():
        measures = measured_together[family] if family in measured_together else _measures_of_typical_copula(fit)
        cells[family.name] = dict(zip(MEASURES, measures, strict=False))
    return cells


def _vine_cells(fit: VineFit) -> "Cells":
    """Return the size of a vine, in place of its many estimates, and the mean measures of its first tree."""
    edges = fit.edges
    means = edges.loc[edges["tree"] == 1, list(MEASURES)].mean()
    return {"estimates": {"edges": len(edges), "edf": round(fit.edf, 2)}, **means}


def _with_adjusted_aic(
    cells: Mapping[str, "Cells"], attempts: Mapping[str, Fit | VineFit | str], surcharge_of: Mapping[str, float]
) -> dict[str, "Cells"]:
    """Return the cells with, for each fit that has a surcharge, its AIC plus that surcharge on the same scale."""
    adjusted = {
        name: cells.get(name, {}) | {"adjusted_aic": fit.aic + 2.0 * surcharge_of[name]}
        for name, fit in attempts.items()
        if name in surcharge_of and not isinstance(fit, str)
    }
    return {**cells, **adjusted}


@checks_names_once
def compare(
    u: ColumnsLike,
    X: ColumnsLike | None = None,
    u_lower: ColumnsLike | None = None,
    weights: ColumnsLike | None = None,
    *,
    families: Sequence[str] | None = None,
    formula: FormulaLike | None = None,
    data: TableLike | None = None,
    missing: MissingRule = "raise",
    ties: TieRule = "auto",
    fixed: FixedValues | None = None,
    rotations: bool = False,
    criterion: Criterion = DEFAULT_CRITERION,
    progress: bool | None = None,
) -> "Ranking[Fit | VineFit]":
    """Fit every family that suits the data, or the named ones, and rank them.

    Args:
        u: An array or a data frame of shape (n, dim), such as the result of ``pseudo_obs``.
        X: Covariates of the dependence parameter, of shape (n, k). No intercept is added.
        u_lower: Where it is below ``u``, the coordinate is only known to lie in (u_lower, u].
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        families: By default all that suit the dimension, in each rotation that the sign of the dependence allows,
            and above two dimensions with the full matrices and, up to 20, the "vine" that ``fit_vine`` selects.
        formula: The covariates as a formula over the columns of ``data``, in place of ``X``; or a dict with a
            formula for each of several parameters.
        data: A pandas or Polars frame. ``u``, ``X``, ``u_lower`` and ``weights`` may name its columns.
        missing: "raise", or "drop" to leave out incomplete rows.
        ties: "intervals" reads tied ranks as the intervals that they cover, and "points" as exact values. "auto"
            takes intervals in each column that one value fills more than a tenth of.
        fixed: Values at which to hold parameters or coefficients, such as ``{"df": 4}``. Each family holds those that
            it has, and is not charged for them.
        rotations: Whether named families are tried in those rotations too.
        criterion: "aic" or "bic", by which the families are ranked. If it is left out, they are ranked as "auto"
            chooses, by AIC with a weak prior, which the column ``adjusted_aic`` shows.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        A data frame, best first, whose ``best`` and ``fits`` are the fitted models, and whose ``skipped`` says what
        was left out and why. Kendall's tau and the tail indices are means over pairs, and for a regression those of
        the row with the median dependence. A family that fails has its ``status`` and ``message``, and comes last.

    Raises:
        ValueError: If a family or an option is unknown, or a value is missing or is not a probability.
        TypeError: If an argument has the wrong type.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> u = mj.pseudo_obs(claims[["Building", "Contents"]])
        >>> ranking = mj.compare(u, families=["gaussian", "gumbel", "survival_mgl"])
        >>> print(list(ranking.index))
        ['survival_mgl', 'gumbel', 'gaussian']
        >>> print(ranking.best.params.round(2))
        [0.9]
    """
    from ._ranking import ranking  # This loads pandas, which importing the package must not.

    check_criterion(criterion)
    sample = copula_sample(u, copula_predictors(X, formula), u_lower, weights, data, missing)
    sample = sample._replace(fixed=read_fixed(fixed))
    sample.require_rows(1)
    warn_of_weight_scale_in_fit(sample, "the ranking by AIC or BIC")
    perfect_notes = perfect_dependence_notes(sample, column_names(sample))
    dim = sample.values.shape[1]
    candidates = Candidates.of(families, sample)
    require_copula_takers(sample, sample.designs, candidates)

    # These describe the data as they were given, so they come before ties are turned into intervals.
    rank_notes = ranking_notes(sample)
    covariance = CovarianceRequest.of("hessian", "ml", sample)  # Named, it gives no warning for each wrong family.
    vine_covariance = CovarianceRequest.of(None, "vine", sample)
    sample, notes = with_ties_alike(sample, ties, candidates)
    copula_data = CopulaData.of(sample)

    eligible = candidates.families
    skipped: dict[str, str] = {}
    if eligible and (families is None or rotations):
        eligible, skipped = eligible_families(copula_data, eligible, whatever_the_sign=eligible)
    if families is None and dim > LARGEST_UNASKED_VINE:
        skipped["vine"] = f"above {LARGEST_UNASKED_VINE} dimensions they are fitted only if named"

    with progress_bar(len(eligible), "Comparing", progress, "families") as bar:
        estimates = fit_families(copula_data, eligible, bar.update)
    surcharge_of = {family.name: charge for family, charge in surcharges(copula_data, estimates, criterion).items()}
    by_family = _finish_each_family(copula_data, estimates, covariance, notes + rank_notes)
    skipped |= {family.name: SPIKE_REASON for family in eligible if family not in by_family}
    attempts: dict[str, Fit | VineFit | str] = {family.name: attempt for family, attempt in by_family.items()}
    extra_cells = _dependence_cells(by_family, dim)

    if candidates.has_vine:
        obstacle = copula_data.vine_obstacle()
        if obstacle:
            skipped["vine"] = obstacle
        else:
            vine = candidate_vine(copula_data, column_names(sample), criterion, progress)
            vine_fit = finished_vine(vine, vine_covariance, notes)
            attempts["vine"] = vine_fit
            surcharge_of["vine"] = vine.surcharge
            extra_cells["vine"] = _vine_cells(vine_fit)
            notes = (*notes, _VINE_NOTE)
            perfect_notes = perfect_notes or vine.perfect_edge_notes()

    if has_prior(criterion):
        extra_cells = _with_adjusted_aic(extra_cells, attempts, surcharge_of)
        notes = (*notes, _PRIOR_NOTE)
    for note in perfect_notes:
        warn(note, FitWarning)
    return ranking(
        attempts,
        price_of_parameter(criterion, sample.weights),
        index_name="family",
        columns=[column for column in _COLUMNS if column != "adjusted_aic" or has_prior(criterion)],
        extra_cells=extra_cells,
        skipped=skipped,
        notes=notes + candidates_notes(sample.fixed) + perfect_notes,
        n_dropped=sample.dropped,
        surcharges=surcharge_of,
    )
