"""This module holds ``fit``, which fits a copula or a copula regression to one data set."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, TypedDict, Unpack, overload

import numpy as np

from ..base._checks import one_of, warn
from ..base._types import (
    ColumnsLike,
    CopulaCovariance,
    Criterion,
    FixedValues,
    FormulaLike,
    KeyLike,
    LabelsLike,
    MissingRule,
    TableLike,
    TieRule,
)
from ..copulas._registry import Family, resolve_family
from ..results._copula import Fit, copula_result, copula_rows
from ..results._estimates import FitWarning, notes_of, title_of, with_tail_warning
from ..results._sample import Sample
from ..results._vine import VineFit
from ..runtime._placement import follows_arrays
from ..solver._bootstrap import Replicates, Resampling, warm_start
from ..solver._covariance import influences, row_scores
from ..solver._leverage import Step
from ..solver._maximum_likelihood import solve
from ..solver._problem import Estimate
from ._covariance import CovarianceRequest, with_covariance
from ._covariates import by_parameter, copula_predictors
from ._explicit import (
    DEFAULT_COV,
    DEFAULT_CRITERION,
    DEFAULT_REPLICATES,
    is_explicit,
    warn_of_unused_cov_options,
    warn_of_unused_criterion,
)
from ._fixed import read_fixed
from ._information_matrix import warn_of_wrong_errors
from ._perfect_dependence import perfect_dependence_notes, with_one_warning
from ._probabilities import column_names, copula_sample, looks_like_ranks, ranking_notes
from ._rank_effects import rank_scores, require_rank_intervals, resampled_ranks
from ._select_copula import require_copula_takers, select_copula
from ._ties import with_ties_alike
from ._weight_scale import warn_of_weight_scale_in_fit
from .selection._candidates import Candidates, is_auto, is_vine
from .selection._copula_data import CopulaData, CopulaProblem
from .selection._criteria import check_criterion
from .selection._multistart import solve_multistart
from .selection._spikes import SPIKE_NOTE, sharpness_notes, singular_notes_of
from .vine._fit import finished_vine, fit_vine, with_vine_warnings
from .vine._selected import SelectedVine


class _FitKeywords(TypedDict, total=False):
    """These are the keyword-only arguments of ``fit``, which its overloads share."""

    formula: FormulaLike | None
    data: TableLike | None
    missing: MissingRule
    ties: TieRule
    cluster: LabelsLike | None
    fixed: FixedValues | None
    families: Sequence[str] | None
    criterion: Criterion
    replicates: int
    seed: KeyLike
    progress: bool | None


@overload
def fit(  # type: ignore[overload-overlap]
    family: Literal["vine"],
    u: ColumnsLike,
    X: ColumnsLike | None = ...,
    u_lower: ColumnsLike | None = ...,
    weights: ColumnsLike | None = ...,
    cov: CopulaCovariance = ...,
    **keywords: Unpack[_FitKeywords],
) -> VineFit: ...


@overload
def fit(  # type: ignore[overload-overlap]
    family: Literal["auto"],
    u: ColumnsLike,
    X: ColumnsLike | None = ...,
    u_lower: ColumnsLike | None = ...,
    weights: ColumnsLike | None = ...,
    cov: CopulaCovariance = ...,
    **keywords: Unpack[_FitKeywords],
) -> Fit | VineFit: ...


@overload
def fit(
    family: str,
    u: ColumnsLike,
    X: ColumnsLike | None = ...,
    u_lower: ColumnsLike | None = ...,
    weights: ColumnsLike | None = ...,
    cov: CopulaCovariance = ...,
    **keywords: Unpack[_FitKeywords],
) -> Fit: ...


@follows_arrays
def fit(
    family: str,
    u: ColumnsLike,
    X: ColumnsLike | None = None,
    u_lower: ColumnsLike | None = None,
    weights: ColumnsLike | None = None,
    cov: CopulaCovariance = DEFAULT_COV,
    *,
    formula: FormulaLike | None = None,
    data: TableLike | None = None,
    missing: MissingRule = "raise",
    ties: TieRule = "auto",
    cluster: LabelsLike | None = None,
    fixed: FixedValues | None = None,
    families: Sequence[str] | None = None,
    criterion: Criterion = DEFAULT_CRITERION,
    replicates: int = DEFAULT_REPLICATES,
    seed: KeyLike = 0,
    progress: bool | None = None,
) -> Fit | VineFit:
    """Fit a copula family to probabilities, by maximum likelihood.

    Args:
        family: A name from ``families()``, perhaps with a rotation ("gumbel_180") or a full matrix ("gaussian_full").
            "auto" takes the one that ``compare`` ranks first, and "vine" calls ``fit_vine``.
        u: An array or a data frame of shape (n, dim), such as the result of ``pseudo_obs``.
        X: Covariates of the dependence parameter, of shape (n, k). No intercept is added.
        u_lower: Where it is below ``u``, the coordinate is only known to lie in (u_lower, u].
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        cov: "hessian", "sandwich", "rank" (for rank pseudo-observations) or "bootstrap". If it is left out, a vine
            takes a default that allows for its earlier trees.
        formula: The covariates as a formula over the columns of ``data``, in place of ``X``; or a dict with a
            formula for each of several parameters, such as ``{"rho": "s(x)", "df": "sector"}``.
        data: A pandas or Polars frame. ``u``, ``X``, ``u_lower`` and ``weights`` may name its columns.
        missing: "raise", or "drop" to leave out incomplete rows and count them in ``n_dropped``.
        ties: "intervals" reads tied ranks as the intervals that they cover, and "points" as exact values. "auto"
            takes intervals in each column that one value fills more than a tenth of.
        cluster: A label for each row, or a column's name, such as the policyholder. The covariance then allows for
            dependence within clusters, and "hessian" becomes "sandwich".
        fixed: Values at which to hold parameters or coefficients, by their ``names`` in the fit, such as
            ``{"df": 4}``. With "auto" or "vine", each candidate or edge holds those that it has.
        families: The candidates of "auto" or "vine", each with its rotations. By default they are all families.
        criterion: "aic" or "bic", by which "auto" or "vine" chooses. If it is left out, a weak prior is added to AIC,
            which keeps the choice away from singular fits and charges more for flexible families.
        replicates: The number of the bootstrap's resamples.
        seed: The seed of the bootstrap's resamples, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        A ``Fit``, or a ``VineFit`` if a vine was named or chosen. One that ends on a boundary or fails gives a
        ``FitWarning``, and says so in its ``status``.

    Raises:
        ValueError: If a name or an option is unknown, ``u`` does not hold probabilities, values are missing, the
            covariates are collinear, a fixed value is out of range, or there are too few rows.
        TypeError: If an argument has the wrong type, or ``families`` goes with a named family.
        NotImplementedError: If the family has no likelihood for intervals in this dimension.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> u = mj.pseudo_obs(claims[["Building", "Contents"]])
        >>> fit = mj.fit("survival_mgl", u)
        >>> print(fit.names, fit.params.round(2), fit.se.round(2))
        ['delta'] [0.9] [0.07]
    """
    named_family = None if is_auto(family) or is_vine(family) else resolve_family(family)
    one_of("cov", cov, ("hessian", "sandwich", "rank", "bootstrap"))
    check_criterion(criterion)
    if named_family is not None and families is not None:
        raise TypeError(f"families are the candidates of family='auto', but family is {family!r}.")
    if is_vine(family):
        return fit_vine(
            u,
            families,
            criterion=criterion,
            formula=formula,
            data=data,
            X=X,
            u_lower=u_lower,
            weights=weights,
            cov=cov if is_explicit(cov) else None,
            missing=missing,
            ties=ties,
            cluster=cluster,
            fixed=fixed,
            replicates=replicates,
            seed=seed,
            progress=progress,
        )

    sample = copula_sample(u, copula_predictors(X, formula), u_lower, weights, data, missing, cluster)
    sample = sample._replace(fixed=read_fixed(fixed))
    warn_of_unused_criterion(criterion, named_family is None)
    warn_of_unused_cov_options(cov, replicates, cluster is not None)
    if named_family is None:
        warn_of_weight_scale_in_fit(sample, "the choice of family")
    else:
        warn_of_weight_scale_in_fit(sample, has_parameters=bool(named_family.links(2)))
    covariance = CovarianceRequest.of(cov, "ml", sample, Resampling(replicates, seed, progress))
    vine_covariance = CovarianceRequest.of(cov, "vine", sample, covariance.resampling)
    duplicate_notes = perfect_dependence_notes(sample, column_names(sample))
    rank_notes = () if covariance.ranks_again else ranking_notes(sample)
    if named_family is None:
        candidates = Candidates.of(families, sample)
    else:
        candidates = Candidates([named_family], has_vine=False, is_named=True)
    require_copula_takers(sample, sample.designs, candidates)
    sample, tie_notes = with_ties_alike(sample, ties, candidates)
    if covariance.ranks_again and u_lower is not None:
        require_rank_intervals(sample, covariance.kind)
    notes = (*tie_notes, *duplicate_notes, *rank_notes)
    if named_family is not None:
        return _with_warnings(fit_sample(named_family, sample, covariance, notes), duplicate_notes)

    covariance.check(sample)
    copula_data = CopulaData.of(sample)
    best, choice_note = select_copula(copula_data, candidates, column_names(sample), criterion, progress)
    if isinstance(best, SelectedVine):
        vine_notes = (*tie_notes, *duplicate_notes) if vine_covariance.ranks_again else notes
        vine_fit = finished_vine(best, vine_covariance, (*vine_notes, choice_note))
        return with_vine_warnings(vine_fit, best, duplicate_notes)
    result = finished_fit(
        best.family,
        copula_data.problem(best.family),
        best.estimate,
        copula_data.sample_for(best.family),
        covariance,
        (*notes, choice_note),
    )
    result = _with_warnings(result, duplicate_notes)
    return result if duplicate_notes else with_tail_warning(result)


def _with_warnings(result: Fit, duplicate_notes: tuple[str, ...]) -> Fit:
    """Return the fit, after warning of a sharp density, of perfectly dependent columns or of a failure to converge."""
    if result.converged and SPIKE_NOTE in notes_of(result):
        warn(f"{title_of(result)}. {SPIKE_NOTE}", FitWarning)
    return with_one_warning(result, duplicate_notes or singular_notes_of(result))


def fit_sample(
    family: Family, sample: Sample, covariance: CovarianceRequest | None = None, notes: tuple[str, ...] = ()
) -> Fit:
    """Fit one family to a checked sample, by default with the Hessian's covariance and without a warning."""
    covariance = covariance or CovarianceRequest.of("hessian", "ml", sample)
    sample, regressed = by_parameter(sample, family, sample.designs)
    problem = CopulaProblem(*copula_rows(family, sample, regressed))
    covariance.check(sample, sample.terms(problem.likelihood.links()))
    return finished_fit(family, problem, solve_multistart(*problem), sample, covariance, notes)


def finished_fit(
    family: Family,
    problem: CopulaProblem,
    estimate: Estimate,
    sample: Sample,
    covariance: CovarianceRequest,
    notes: tuple[str, ...] = (),
) -> Fit:
    """Turn a family's maximum into its result, with the covariance that was asked for."""
    likelihood, rows = problem

    def row_influences(further_scores: np.ndarray) -> np.ndarray:
        if covariance.ranks_again:
            scores = rank_scores(likelihood, estimate.coefficients, rows, sample)
        else:
            scores = row_scores(likelihood, estimate.coefficients, rows)
        return influences(estimate.cov_root, scores, further_scores)

    def steps() -> list[Step]:
        return [Step.at(likelihood, rows, estimate, is_copula=True)]

    def bootstrap(resampling: Resampling) -> Replicates:
        refit = partial(solve, likelihood, start=warm_start(estimate))
        return resampled_ranks(refit, rows.smoothed_as(estimate), sample, resampling)

    notes = (*notes, *sharpness_notes(problem, estimate))
    terms = sample.terms(likelihood.links())
    if not looks_like_ranks(sample):  # For ranks neither covariance holds, and a note already names the one that does.
        notes += warn_of_wrong_errors(likelihood, rows, terms, estimate, covariance)
    outcome = with_covariance(
        terms, estimate, sample, covariance, steps=steps, influences=row_influences, bootstrap=bootstrap
    )
    return copula_result(outcome.with_notes(*notes), family, column_names(sample))
