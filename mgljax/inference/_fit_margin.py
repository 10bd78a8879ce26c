"""This module holds ``fit_margin``, which fits a univariate law whose parameters may depend on covariates."""

from ..base._checks import one_of
from ..base._types import (
    ColumnsLike,
    Criterion,
    FixedValues,
    KeyLike,
    LabelsLike,
    MarginCovariance,
    MarginCovariates,
    MissingRule,
    TableLike,
)
from ..margins._margin import Margin
from ..results._estimates import with_tail_warning, with_warning
from ..results._margin import MarginFit, margin_result
from ..results._outcome import Outcome
from ..results._sample import Sample
from ..runtime._placement import follows_arrays
from ..solver._bootstrap import Resampling
from ._covariance import CovarianceRequest
from ._explicit import (
    DEFAULT_COV,
    DEFAULT_CRITERION,
    DEFAULT_REPLICATES,
    warn_of_unused_cov_options,
    warn_of_unused_criterion,
)
from ._fixed import read_fixed
from ._inputs import read_sample
from ._margin_problem import MarginProblem, margin_notes, margin_predictors
from ._maximum_likelihood import in_data_units, maximum_likelihood
from ._weight_scale import warn_of_weight_scale_in_fit
from .selection._criteria import check_criterion
from .selection._margins import law_or_auto, margin_problem


def column_name(sample: Sample) -> str:
    """Return the name of the sample's column, and refuse a sample that has several."""
    if sample.values.shape[1] != 1:
        raise ValueError(f"y must be one column, but its shape is {sample.values.shape}. For several, use fit_joint.")
    return sample.columns[0] if sample.columns else "y"


def finished_margin(problem: MarginProblem, outcome: Outcome, notes: tuple[str, ...] = ()) -> MarginFit:
    """Turn a law's maximum into its result, in the data's units."""
    outcome = outcome.with_notes(*notes, *margin_notes([problem.likelihood]))
    return margin_result(in_data_units(outcome, problem.change), problem.likelihood, column_name(problem.sample))


@follows_arrays
def fit_margin(
    margin: str | type[Margin],
    y: ColumnsLike,
    covariates: MarginCovariates | None = None,
    *,
    censored: ColumnsLike | None = None,
    truncated: ColumnsLike | None = None,
    weights: ColumnsLike | None = None,
    cov: MarginCovariance = DEFAULT_COV,
    data: TableLike | None = None,
    missing: MissingRule = "raise",
    cluster: LabelsLike | None = None,
    fixed: FixedValues | None = None,
    criterion: Criterion = DEFAULT_CRITERION,
    replicates: int = DEFAULT_REPLICATES,
    seed: KeyLike = 0,
    progress: bool | None = None,
) -> MarginFit:
    """Fit a univariate law to one column of raw values, by maximum likelihood.

    Args:
        margin: Text such as "gamma", "hurdle(lognormal)" or "spliced(negative_binomial, gpd, threshold=20)", or a
            law's class. "auto" takes the one that ``compare_margins`` ranks first. The data choose the threshold of
            "spliced(lognormal, gpd)", and the lower end of "pareto".
        y: The values, or the name of their column in ``data``.
        covariates: From a parameter's name to its covariates: a matrix, or a formula over ``data``. A single
            formula, or the name "size", is for the parameter that sets the size of the values.
        censored: True where the value is only known to be at least y, as at a policy limit.
        truncated: The bound that a value had to exceed to be seen, such as a deductible: a number, or one for each
            row, with -inf for none. The fitted law is the ground-up one.
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        cov: "hessian"; "sandwich", which is robust to a wrong law; "adjusted", which is that with an allowance for
            thin levels and few degrees of freedom; or "bootstrap".
        data: A pandas or Polars frame, whose columns the other arguments may name.
        missing: "raise", or "drop" to leave out incomplete rows and count them in ``n_dropped``.
        cluster: A label for each row, or a column's name. The covariance then allows for dependence within clusters.
        fixed: Values at which to hold parameters or coefficients, by their ``names`` in the fit, such as
            ``{"sigma": 1, "mu:year": 0.03}``. With "auto", each candidate holds those that it has.
        criterion: "aic" or "bic", by which "auto" chooses.
        replicates: The number of the bootstrap's resamples.
        seed: The seed of the bootstrap's resamples, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        The fitted law. One that ends on a boundary or fails gives a ``FitWarning``, and says so in its ``status``.

    Raises:
        ValueError: If the law or an option is unknown, a value is missing or outside the law's range, the covariates
            are collinear, or there are too few rows.
        TypeError: If an argument has the wrong type.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> fit = mj.fit_margin("lognormal", "Contents", data=claims)
        >>> print(fit.names, fit.params.round(2))
        ['mu', 'sigma'] [-0.55  1.27]
    """
    law = law_or_auto(margin)
    one_of("cov", cov, ("hessian", "sandwich", "adjusted", "bootstrap"))
    check_criterion(criterion)
    responses = {"y": y, "censored": censored, "truncated": truncated}
    sample = read_sample(responses, margin_predictors(law, covariates), weights, data, missing, cluster)
    sample = sample._replace(fixed=read_fixed(fixed))
    problem, notes = margin_problem(law, column_name(sample), sample, criterion)
    warn_of_unused_criterion(criterion, law is None)
    warn_of_unused_cov_options(cov, replicates, cluster is not None)
    warn_of_weight_scale_in_fit(sample, "the choice of law" if law is None else None, bool(problem.terms))
    # An empirical law has no parameter, so there is nothing to resample.
    covariance = CovarianceRequest.of(
        cov if problem.terms else None, "ml", sample, Resampling(replicates, seed, progress)
    )
    outcome = maximum_likelihood(problem.likelihood, problem.terms, problem.rows(), problem.sample, covariance)
    result = with_warning(finished_margin(problem, outcome, notes))
    return with_tail_warning(result) if law is None else result
