"""This module holds ``fit_mgl_distribution``, which fits the multivariate MGL distribution to raw values."""

import numpy as np

from ..base._checks import one_of
from ..base._types import ColumnsLike, FixedValues, KeyLike, MarginCovariance, MissingRule, TableLike
from ..likelihoods._distribution import GLMGA_LAW, DistributionLikelihood
from ..results._distribution import DistributionFit, distribution_result
from ..solver._bootstrap import Resampling
from ._covariance import CovarianceRequest
from ._explicit import DEFAULT_COV, DEFAULT_REPLICATES, warn_of_unused_cov_options
from ._fixed import Taker, check_fixed_values, read_fixed, require_taker
from ._inputs import read_sample
from ._maximum_likelihood import in_data_units, maximum_likelihood
from ._perfect_dependence import perfect_dependence_notes, with_one_warning
from ._weight_scale import warn_of_weight_scale_in_fit


def fit_mgl_distribution(
    y: ColumnsLike,
    *,
    weights: ColumnsLike | None = None,
    cov: MarginCovariance = DEFAULT_COV,
    data: TableLike | None = None,
    missing: MissingRule = "raise",
    fixed: FixedValues | None = None,
    replicates: int = DEFAULT_REPLICATES,
    seed: KeyLike = 0,
    progress: bool | None = None,
) -> DistributionFit:
    """Fit ``MGLDistribution``, whose GLMGA margins share their shape with the copula, by maximum likelihood.

    Args:
        y: Positive values of shape (n, dim), or the names of their columns in ``data``.
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        cov: "hessian", "sandwich", "adjusted" or "bootstrap", as for ``fit_margin``.
        data: A pandas or Polars frame, whose columns ``y`` and ``weights`` may name.
        missing: "raise", or "drop" to leave out incomplete rows and count them in ``n_dropped``.
        fixed: Values at which to hold parameters, by their ``names`` in the fit, such as ``{"a": 1}``.
        replicates: The number of the bootstrap's resamples.
        seed: The seed of the bootstrap's resamples, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        The fit, whose ``distribution()`` is the fitted law. One that ends on a boundary or fails gives a
        ``FitWarning``, and says so in its ``status``.

    Raises:
        ValueError: If an option is unknown, a value is missing or not positive, or there are too few rows.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> fit = mj.fit_mgl_distribution(claims[["Building", "Contents"]])
        >>> print(fit.status.value, len(fit.params))
        converged 5
    """
    one_of("cov", cov, ("hessian", "sandwich", "adjusted", "bootstrap"))
    sample = read_sample({"y": y}, {}, weights, data, missing)._replace(fixed=read_fixed(fixed))
    names = sample.columns or tuple(f"y{column + 1}" for column in range(sample.values.shape[1]))
    for name, values in zip(names, sample.values.T, strict=True):
        GLMGA_LAW.check_values(f"column {name!r}", values)
        GLMGA_LAW.check_sample(f"Column {name!r}", values)
    warn_of_unused_cov_options(cov, replicates)
    warn_of_weight_scale_in_fit(sample)
    duplicate_notes = perfect_dependence_notes(sample, names)

    likelihood = DistributionLikelihood(len(names))
    terms = sample.terms(likelihood.links())
    require_taker(sample.fixed, [Taker(tuple(likelihood.links()), None)], "the MGL distribution")
    check_fixed_values(terms, sample.fixed)
    logs = np.log(sample.values, dtype=np.float64)
    rows, change, log_jacobian = likelihood.in_typical_units(sample.rows(logs, terms))
    covariance = CovarianceRequest.of(cov, "ml", sample, Resampling(replicates, seed, progress))
    outcome = maximum_likelihood(likelihood, terms, rows, sample, covariance)

    estimate = outcome.estimate._replace(loglik=outcome.estimate.loglik - log_jacobian)
    outcome = outcome._replace(estimate=estimate).with_notes(*duplicate_notes)
    return with_one_warning(distribution_result(in_data_units(outcome, change), names), duplicate_notes)
