"""This module holds ``fit_joint``, which leads from raw values to a fitted joint model."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ...base._checks import one_of
from ...base._types import (
    ColumnsLike,
    Criterion,
    FixedValues,
    JointCovariance,
    JointMethod,
    KeyLike,
    LabelsLike,
    MissingRule,
    TableLike,
    VineFormulaLike,
)
from ...copulas._registry import Family, resolve_family
from ...margins._registry import resolve_law
from ...results._copula import regressed_names
from ...results._estimates import fitted, with_tail_warning
from ...results._findings import Finding
from ...results._joint import JointFit, joint_result
from ...results._joint_vine import joint_vine_result
from ...results._outcome import Outcome
from ...runtime._cache_keys import checks_names_once
from ...runtime._placement import follows_arrays
from ...runtime._programs import compile_in_parallel
from ...solver._bootstrap import Resampling
from ...solver._problem import Estimate
from .._covariance import CovarianceRequest
from .._covariates import copula_predictors
from .._explicit import (
    DEFAULT_CRITERION,
    DEFAULT_METHOD,
    DEFAULT_REPLICATES,
    is_explicit,
    warn_of_unused,
    warn_of_unused_cov_options,
    warn_of_unused_criterion,
)
from .._fixed import read_fixed
from .._maximum_likelihood import in_data_units
from .._perfect_dependence import perfect_dependence_notes, with_one_warning
from .._select_copula import require_copula_takers, select_copula
from .._weight_scale import warn_of_weight_scale_in_fit
from ..selection._candidates import Candidates, is_auto, is_vine
from ..selection._criteria import check_criterion
from ..selection._spikes import SINGULAR_NOTE, is_singular, singular_notes_of
from ..vine._fixed import VineFixed
from ..vine._options import MaxTrees, StructureLike, VineFamilies, VineOptions, VineRules, vine_predictors
from ..vine._selected import SelectedVine
from ._ifm import TwoSteps, ifm_outcome, vine_outcome
from ._inputs import JointMarginCovariates, JointMargins, read_columns, with_laws
from ._ml import ml_outcome, select_under_truncation
from ._problem import FullLikelihood, JointProblem

_MARGIN_HINT = "A margin's parameter starts with its column's name, as in 'loss.sigma'."


@follows_arrays
@checks_names_once
def fit_joint(
    family: str,
    y: ColumnsLike,
    margins: JointMargins,
    X: ColumnsLike | None = None,
    method: JointMethod = DEFAULT_METHOD,
    *,
    formula: VineFormulaLike | None = None,
    margin_covariates: JointMarginCovariates | None = None,
    censored: ColumnsLike | None = None,
    truncated: ColumnsLike | None = None,
    weights: ColumnsLike | None = None,
    cov: JointCovariance | None = None,
    data: TableLike | None = None,
    missing: MissingRule = "raise",
    cluster: LabelsLike | None = None,
    fixed: FixedValues | None = None,
    families: VineFamilies | None = None,
    criterion: Criterion = DEFAULT_CRITERION,
    structure: StructureLike | None = None,
    max_trees: MaxTrees = None,
    threshold: float = 0.0,
    conditioning: Sequence[str | int] = (),
    replicates: int = DEFAULT_REPLICATES,
    seed: KeyLike = 0,
    progress: bool | None = None,
) -> JointFit:
    """Fit a law to each column of raw values, and a copula that joins them.

    Args:
        family: A copula family as for ``fit``, or "auto" for the best one, or "vine".
        y: Raw values of shape (n, dim), or the names of their columns in ``data``.
        margins: One margin per column, as for ``fit_margin``: a list, a dict by column name, or one for all.
        X: Covariates of the copula's dependence parameter, of shape (n, k). No intercept is added.
        method: "ifm" fits each margin and then the copula; "ml" goes on to maximise the whole likelihood.
        formula: The copula's covariates as a formula over ``data``, in place of ``X``; or a dict of formulas by
            parameter, or for a vine by edge.
        margin_covariates: Per column, the ``covariates`` of ``fit_margin``: a list, or a dict by column name.
        censored: True where the value is only known to be at least y, as at a policy limit: of y's shape, or
            a frame with some of y's columns.
        truncated: A row is seen only if every value exceeds its bound, such as a deductible: of y's shape, one bound
            per column, or a dict or frame with some of y's columns; -inf is no bound. Two steps would be biased, so
            the method is then always "ml". The fitted model is the ground-up one.
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        cov: For "ifm": "godambe" (the default), which allows for both steps, for leverage and for few degrees of
            freedom; "sandwich", which allows for both steps alone; "bootstrap"; or "hessian", which ignores the first
            step. For "ml": "hessian" (the default), "sandwich", "adjusted" or "bootstrap", as for ``fit_margin``.
        data: A pandas or Polars frame, whose columns the formulas read and the other arguments may name.
        missing: "raise", or "drop" to leave out incomplete rows and count them in ``n_dropped``.
        cluster: A label for each row, or a column's name. The covariance then allows for dependence within clusters.
        fixed: Values at which to hold parameters or coefficients, by their ``names`` in the fit, such as
            ``{"df": 4, "loss.sigma": 1}``. Each candidate of "auto", and each edge of a vine, holds those that it has.
        families: The candidates of "auto" or "vine", each with its rotations. By default they are all families.
        criterion: "aic" or "bic", by which "auto" and "vine" choose, for the margins too. If it is left out, the
            copula is chosen by AIC with a weak prior, as in ``fit``.
        structure: A vine's trees, as for ``fit_vine``. By default the data choose them.
        max_trees: The number of a vine's trees, or "auto"; later ones are independent.
        threshold: A vine's edge whose Kendall's tau is smaller than this in size is taken as independent.
        conditioning: Columns that a vine's ``simulate`` must be able to take as given, together.
        replicates: The number of the bootstrap's resamples.
        seed: The seed of the bootstrap's resamples, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        The fitted model, with its parts as ``copula_fit`` and ``margin_fits``. One that ends on a boundary or fails
        gives a ``FitWarning``, and says so in its ``status``.

    Raises:
        ValueError: If a name or an option is unknown, a value is missing or outside its law's range, the covariates
            are collinear, or there are too few rows.
        TypeError: If an argument has the wrong type, or is for another kind of copula.
        NotImplementedError: If the family has no likelihood for intervals in this dimension, or a vine would need
            the full likelihood.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> fit = mj.fit_joint("survival_mgl", claims[["Building", "Contents"]], "lognormal")
        >>> print(fit.names)
        ['delta', 'Building.mu', 'Building.sigma', 'Contents.mu', 'Contents.sigma']
    """
    one_of("method", method, ("ifm", "ml"))
    robust_kinds = ("godambe", "sandwich", "adjusted") if method == "ifm" else ("sandwich", "adjusted")
    one_of(f"For method={method!r}, cov", cov or "hessian", (*robust_kinds, "hessian", "bootstrap"))
    check_criterion(criterion)
    named_family = None if is_auto(family) or is_vine(family) else resolve_family(family)
    options = VineOptions(families, criterion, formula, structure, max_trees, threshold, conditioning)
    if named_family is not None and families is not None:
        raise TypeError(f"families are the candidates of family='auto', but family is {family!r}.")
    if options.shapes_trees and not is_vine(family):
        raise TypeError(f"structure, max_trees, threshold and conditioning are for a vine, but family is {family!r}.")

    responses = {"y": y, "censored": censored, "truncated": truncated}
    # Only a vine takes formulas and families by edge, which the other routes refuse as they read them.
    covariates = vine_predictors(X, formula) if is_vine(family) else copula_predictors(X, cast(Any, formula))
    columns = read_columns(
        responses, margins, margin_covariates, covariates, weights, data, missing, cluster, criterion, read_fixed(fixed)
    )
    used_method: JointMethod = "ml" if columns.is_truncated or method == "ml" else "ifm"
    covariance = CovarianceRequest.of(cov, used_method, columns.sample, Resampling(replicates, seed, progress))
    problem = JointProblem(columns, used_method, covariance)
    if is_explicit(method) and method != used_method:
        warn_of_unused("method='ifm'", "two steps are biased under truncation, so 'ml' takes its place. Leave it out.")
    warn_of_unused_cov_options(cov, replicates, cluster is not None)
    choice_of_laws = "the choice of laws" if columns.has_chosen_law else None
    duplicate_notes = perfect_dependence_notes(columns.sample, columns.names)

    copula_sample = columns.sample._replace(fixed=columns.copula_fixed)
    copula: Family | SelectedVine
    if named_family is not None:
        require_copula_takers(copula_sample, columns.copula_keys, Candidates([named_family], False), _MARGIN_HINT)
        warn_of_unused_criterion(criterion, columns.has_chosen_law)
        warn_of_weight_scale_in_fit(columns.sample, choice_of_laws, bool(named_family.links(2) or columns.terms))
        copula = named_family
        outcome = _fit_family(problem, named_family)
    elif is_vine(family):
        problem.require_two_steps()
        rules = options.rules(columns.names)
        VineFixed.of(copula_sample.fixed, columns.names).require_takers(copula_sample, rules.every_family())
        has_covariates = "X" in columns.copula_keys
        warn_of_unused_criterion(criterion, columns.has_chosen_law or rules.uses_criterion(has_covariates))
        warn_of_weight_scale_in_fit(columns.sample, rules.choice(has_covariates) or choice_of_laws)
        copula = _select_vine(problem, rules)
        outcome = vine_outcome(problem, copula)
    else:
        warn_of_weight_scale_in_fit(columns.sample, "the choice of family")
        candidates = Candidates.of(cast(Any, families), columns.sample)
        require_copula_takers(copula_sample, columns.copula_keys, candidates, _MARGIN_HINT)
        copula, outcome = _fit_best(problem, candidates, criterion)
    result = _result(problem, copula, outcome.with_notes(*duplicate_notes))
    result = _with_warnings(result, copula, duplicate_notes)
    if duplicate_notes:  # That warning has named the cause of any misfit in the tail.
        return result
    is_copula_named = copula.is_named if isinstance(copula, SelectedVine) else named_family is not None
    return _with_tail_warning(result, columns.chosen_columns, has_chosen_copula=not is_copula_named)


def _outcome(problem: JointProblem, model: FullLikelihood, copula_estimate: Estimate | None = None) -> Outcome:
    """Fit one family by the problem's method. If the two steps fail, the full likelihood has no start."""
    steps = TwoSteps.of(problem, model, problem.margins, copula_estimate)
    if problem.method == "ifm" or not np.isfinite(steps.estimate().loglik):
        outcome = ifm_outcome(problem, model.terms, model.sample, steps)
    else:
        outcome = ml_outcome(problem, model, steps)
    copula_coefficients = outcome.estimate.coefficients[: len(steps.copula.coefficients)]
    if is_singular(steps.copula_problem, steps.copula._replace(coefficients=copula_coefficients)):
        return outcome.with_notes(SINGULAR_NOTE)
    return outcome


def _fit_family(problem: JointProblem, family: Family) -> Outcome:
    """Fit the margins and a named family, after compiling all that they need side by side."""
    model = problem.full_likelihood(family)
    programs = model.likelihood.stepwise_programs(problem.table.T)
    if problem.method == "ml":
        programs = programs + model.likelihood.programs(problem.table.T)
    compile_in_parallel(programs)
    return _outcome(problem, model)


def _select_vine(problem: JointProblem, rules: VineRules) -> SelectedVine:
    """Fit the margins, and select a vine on their probabilities."""
    problem.require_margins()
    data = problem.copula_data(problem.margins)
    return SelectedVine.of(data.sample, data.logits, rules, problem.covariance.resampling.progress)


def _fit_best(
    problem: JointProblem, candidates: Candidates, criterion: Criterion
) -> tuple[Family | SelectedVine, Outcome]:
    """Fit the margins, and return the best of the candidate copulas with its outcome."""
    if not candidates.families:
        problem.require_two_steps()
    elif candidates.is_named and candidates.has_vine and problem.method == "ml":
        warn_of_unused("The candidate 'vine'", "a vine is fitted in steps, not by the full likelihood. Leave it out.")
    problem.require_margins()
    if problem.columns.is_truncated:
        return select_under_truncation(problem, candidates.families, criterion)
    if problem.method == "ml":
        candidates = candidates._replace(has_vine=False)
    data = problem.copula_data(problem.margins)
    progress = problem.covariance.resampling.progress
    best, note = select_copula(data, candidates, problem.columns.names, criterion, progress)
    if isinstance(best, SelectedVine):
        return best, vine_outcome(problem, best).with_notes(note)
    outcome = _outcome(problem, problem.full_likelihood(best.family), best.estimate)
    return best.family, outcome.with_notes(note)


def _result(problem: JointProblem, copula: Family | SelectedVine, outcome: Outcome) -> JointFit:
    """Turn an outcome into its result, in the data's units."""
    columns = problem.columns
    unit_change = columns.unit_change(len(outcome.estimate.coefficients))
    outcome = in_data_units(outcome.with_notes(*columns.notes), unit_change)
    if isinstance(copula, SelectedVine):
        return joint_vine_result(outcome, copula.estimate.model, copula.records(), columns.likelihoods)
    return joint_result(outcome, copula, columns.likelihoods, columns.names, problem.method)


def _with_warnings(result: JointFit, copula: Family | SelectedVine, duplicate_notes: tuple[str, ...]) -> JointFit:
    """Return the fit, after its warnings. As in ``fit_vine``, only the summary names selected pairs on a boundary."""
    if not isinstance(copula, SelectedVine):
        return with_one_warning(result, duplicate_notes or singular_notes_of(result))
    copula.warn_of_failures()
    causes = duplicate_notes or copula.perfect_edge_notes() or copula.singular_edge_notes()
    if not (copula.is_named or causes) and all(margin.converged for margin in result.margin_fits):
        return result
    return with_one_warning(result, causes)


def _with_tail_warning(result: JointFit, chosen_columns: tuple[str, ...], has_chosen_copula: bool) -> JointFit:
    """Return the fit, after a warning if the data reject the tail of a chosen law or copula, or of their total."""
    if not (chosen_columns or has_chosen_copula):
        return result

    def was_chosen(finding: Finding) -> bool:
        if finding.subject == "margin":
            return finding.column in chosen_columns
        return finding.subject == "total" or has_chosen_copula

    return with_tail_warning(result, was_chosen)


def fitted_again(fit: JointFit, values: np.ndarray, censored: np.ndarray) -> JointFit:
    """Fit the same model of a single family to other values in the same rows, as a parametric bootstrap does."""
    sample = fitted(fit).training("This")._replace(values=values, censored=censored, clusters=None, fixed=fit.fixed)
    laws = [resolve_law(margin.law) for margin in fit.margin_fits]
    copula_keys = regressed_names(fitted(fit.copula_fit).terms)
    columns = with_laws(sample, fit.columns, laws, [law.links() for law in laws], copula_keys)
    problem = JointProblem(columns, fit.method, CovarianceRequest("hessian", is_default=False))
    family = resolve_family(fit.family)
    return _result(problem, family, _fit_family(problem, family))
