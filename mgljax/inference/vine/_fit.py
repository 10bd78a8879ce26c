"""This module holds ``fit_vine``, which leads from probabilities to a fitted vine copula."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from ...base._checks import one_of
from ...base._types import (
    ColumnsLike,
    CopulaCovariance,
    Criterion,
    FixedValues,
    KeyLike,
    LabelsLike,
    MissingRule,
    TableLike,
    TieRule,
    VineFormulaLike,
)
from ...results._copula import sample_columns
from ...results._estimates import with_tail_warning
from ...results._vine import METHODS, VineFit, vine_result
from ...runtime._cache_keys import checks_names_once
from ...runtime._placement import follows_arrays
from ...solver._bootstrap import Replicates, Resampling
from ...solver._newton import Status
from .._covariance import CovarianceRequest, with_covariance
from .._explicit import DEFAULT_CRITERION, DEFAULT_REPLICATES, warn_of_unused_cov_options, warn_of_unused_criterion
from .._fixed import read_fixed
from .._perfect_dependence import perfect_dependence_notes, with_one_warning
from .._probabilities import column_names, copula_sample, ranking_notes
from .._rank_effects import effect_of_ranks, require_rank_intervals, resampled_ranks
from .._ties import Ties
from .._weight_scale import warn_of_weight_scale_in_fit
from ._fixed import VineFixed
from ._options import MaxTrees, StructureLike, VineFamilies, VineOptions, vine_predictors
from ._selected import SelectedVine


@follows_arrays
@checks_names_once
def fit_vine(
    u: ColumnsLike,
    families: VineFamilies | None = None,
    structure: StructureLike | None = None,
    criterion: Criterion = DEFAULT_CRITERION,
    formula: VineFormulaLike | None = None,
    data: TableLike | None = None,
    *,
    X: ColumnsLike | None = None,
    u_lower: ColumnsLike | None = None,
    weights: ColumnsLike | None = None,
    method: Literal["stepwise", "ml"] = "stepwise",
    max_trees: MaxTrees = None,
    threshold: float = 0.0,
    conditioning: Sequence[str | int] = (),
    cov: CopulaCovariance | None = None,
    missing: MissingRule = "raise",
    ties: TieRule = "auto",
    cluster: LabelsLike | None = None,
    fixed: FixedValues | None = None,
    replicates: int = DEFAULT_REPLICATES,
    seed: KeyLike = 0,
    progress: bool | None = None,
) -> VineFit:
    """Select and fit a regular vine to probabilities, for at most 100 columns.

    Args:
        u: An array or a data frame of shape (n, dim), such as the result of ``pseudo_obs``.
        families: The candidates for every edge, each with its rotations; by default all. With a ``structure``, also a
            dict by edge or a list for each tree, whose entries are one exact name or a list of candidates.
        structure: A ``VineStructure``, its trees or its matrix. By default each tree is the maximum spanning tree on
            the size of Kendall's tau.
        criterion: "aic" or "bic", by which each edge's model is chosen. If it is left out, a weak prior is added to
            AIC, which keeps the choice away from singular fits and charges more for flexible families.
        formula: Covariates for the edges that the criterion finds to need them; or a dict that gives edges such as
            "a,b" their own formula, or their own dict of formulas by parameter.
        data: A pandas or Polars frame, whose columns the formulas read and the other arguments may name.
        X: Covariates of shape (n, k), which are offered to every edge as a single ``formula`` is.
        u_lower: Where it is below ``u``, the coordinate is only known to lie in (u_lower, u].
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        method: "stepwise" fits tree by tree; "ml" goes on to maximise the whole likelihood.
        max_trees: Later trees are independent. "auto" stops at the first tree that does not lower the BIC.
        threshold: An edge whose Kendall's tau is smaller than this in size is taken as independent, unless it has
            one named family or its own formula.
        conditioning: Columns that ``sample_conditional`` must be able to take as given, together.
        cov: "rank" allows for earlier trees and for ranks, and is the default if ``u`` holds ranks. Otherwise the
            default is "sandwich", which allows for earlier trees alone. "hessian" and "bootstrap" are as for ``fit``.
        missing: "raise", or "drop" to leave out incomplete rows and count them in ``n_dropped``.
        ties: "intervals" reads tied ranks as the intervals that they cover, and "points" as exact values. "auto"
            takes intervals in each column that one value fills more than a tenth of.
        cluster: A label for each row, or a column's name. The covariance then allows for dependence within clusters.
        fixed: Values at which to hold parameters. ``{"df": 4}`` holds it on every edge whose family has it.
            ``{"a,b|c.df": 4}`` is for one edge, whose candidates are then the families that have it.
        replicates: The number of the bootstrap's resamples.
        seed: The seed of the bootstrap's resamples, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        The fitted vine, whose ``edges`` is a table of its pairs. An edge that cannot be fitted is taken as
        independent, with a ``FitWarning``.

    Raises:
        ValueError: If a name or an option is unknown, an edge is named that the vine lacks, ``u`` does not hold
            probabilities, values are missing, or there are too few rows or too many columns.
        TypeError: If an argument has the wrong type.

    Examples:
        >>> import mgljax as mj
        >>> u = mj.Clayton(2.0, dim=3).sample(0, 500)
        >>> fit = mj.fit_vine(u, ["gaussian", "clayton"])
        >>> print(fit.edges["family"].tolist())
        ['clayton', 'clayton', 'clayton']
    """
    one_of("method", method, tuple(METHODS))
    one_of("cov", cov or "rank", ("hessian", "sandwich", "rank", "bootstrap"))
    sample = copula_sample(u, vine_predictors(X, formula), u_lower, weights, data, missing, cluster)
    names = column_names(sample)
    rules = VineOptions(families, criterion, formula, structure, max_trees, threshold, conditioning).rules(names)
    sample = sample._replace(fixed=read_fixed(fixed))
    VineFixed.of(sample.fixed, names).require_takers(sample, rules.every_family())
    covariance = CovarianceRequest.of(cov, "vine", sample, Resampling(replicates, seed, progress))
    if covariance.ranks_again:
        require_rank_intervals(sample, covariance.kind)
    has_covariates = "X" in sample.designs
    warn_of_unused_criterion(criterion, rules.uses_criterion(has_covariates))
    warn_of_unused_cov_options(cov, replicates, cluster is not None)
    warn_of_weight_scale_in_fit(sample, rules.choice(has_covariates))
    duplicate_notes = perfect_dependence_notes(sample, names)
    rank_notes = () if covariance.ranks_again else ranking_notes(sample)
    sample, tie_notes = Ties.find(sample, ties, names).as_intervals(sample)
    covariance.check(sample)

    logits, _ = sample_columns(sample)
    vine = SelectedVine.of(sample, logits, rules, progress)
    if method == "ml":
        vine = vine._replace(estimate=vine.estimate.jointly())
    result = finished_vine(vine, covariance, (*tie_notes, *rank_notes, *duplicate_notes))
    return with_vine_warnings(result, vine, duplicate_notes)


def finished_vine(vine: SelectedVine, covariance: CovarianceRequest, notes: tuple[str, ...] = ()) -> VineFit:
    """Turn a selected vine into its result, with the covariance that was asked for."""
    estimate = vine.estimate

    def row_influences(further_scores: np.ndarray) -> np.ndarray:
        effect_of_margins = partial(effect_of_ranks, vine.sample) if covariance.ranks_again else None
        return estimate.influences(effect_of_margins, further_scores)

    def bootstrap(resampling: Resampling) -> Replicates:
        return resampled_ranks(lambda rows: estimate.refit(rows).whole, estimate.rows, vine.sample, resampling)

    # A large vine's influences take longer than its selection, and many users never read its standard errors.
    outcome = with_covariance(
        vine.terms,
        estimate.whole,
        vine.sample,
        covariance,
        steps=estimate.steps,
        influences=row_influences,
        bootstrap=bootstrap,
        is_costly=True,
    )
    outcome = outcome.with_notes(*vine.notes(covariance.kind), *notes)
    return vine_result(outcome, estimate.model, vine.records(), "ml" if estimate.is_joint else "stepwise")


def with_vine_warnings(result: VineFit, vine: SelectedVine, duplicate_notes: tuple[str, ...]) -> VineFit:
    """Return the fit, after its warnings. ``duplicate_notes`` has the note on perfectly dependent columns, if any.

    Among many selected families some always sit on a boundary, which only the summary then reports. A limit of
    perfect dependence is no such chance event.
    """
    vine.warn_of_failures()
    causes = duplicate_notes or vine.perfect_edge_notes() or vine.singular_edge_notes()
    if result.status is not Status.BOUNDARY or vine.is_named or causes:
        with_one_warning(result, causes)
    return result if vine.is_named or duplicate_notes else with_tail_warning(result)
