"""A likelihood's derivatives on the host, against differences of the public log-densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj
from mgljax.copulas._registry import resolve_family
from mgljax.likelihoods._columns import copula_columns
from mgljax.likelihoods._copula import CopulaLikelihood
from mgljax.likelihoods._joint import JointLikelihood, joint_table
from mgljax.likelihoods._margin import MarginLikelihood
from mgljax.margins._registry import resolve_law

ROWS = 40


def assert_derivatives_match_differences(likelihood, point, data, varying):
    weights = np.linspace(0.5, 2, ROWS)

    def at(point):
        predictors = [np.full(ROWS if k in varying else 1, eta) for k, eta in enumerate(point)]
        return likelihood.derivatives(predictors, likelihood.prepared(data.T), weights)

    found = at(point)
    for k, step in enumerate(1e-5 * np.eye(len(point))):
        up, down = at(point + step), at(point - step)
        assert_allclose(found.slopes[k], (up.values - down.values) / 2e-5, rtol=1e-6, atol=1e-7)
        bend, own = (up.slopes - down.slopes) / 2e-5, np.broadcast_to(found.curvatures[k], found.slopes.shape)
        assert_allclose(own @ weights, bend @ weights, rtol=1e-6, atol=1e-6)
        assert_allclose(own[varying], bend[varying], rtol=1e-6, atol=1e-6)
    return found.values


@pytest.mark.parametrize("family", ["gumbel_90", "mgl"])
def test_a_joint_model_with_counts_and_censoring(family):
    rng = np.random.default_rng(0)
    y = np.column_stack([rng.lognormal(size=ROWS), rng.poisson(2, ROWS)])
    y[::3, 1] += 3.5
    censored = np.column_stack([np.arange(ROWS) % 4 == 0, np.zeros(ROWS, bool)])
    y[:, 1] = np.where(y[:, 1] <= 3, y[:, 1], np.floor(y[:, 1]) + 0.5)
    margins = [
        MarginLikelihood(resolve_law("lognormal"), True),
        MarginLikelihood(resolve_law("spliced(poisson, gpd, 3)")),
    ]
    table = joint_table(margins, y, censored)
    likelihood = JointLikelihood.for_data(resolve_family(family), False, margins, table)
    point = np.array([0.1, 0.2, -0.1, 0.6, 0.3, 0.4, 0.5])
    values = assert_derivatives_match_differences(likelihood, point, table, list(range(7)))

    first = stats.lognorm(np.exp(-0.1), scale=np.exp(0.2))
    tail = mj.margins.GeneralisedPareto(0.3, np.exp(0.4), 3.0)
    second = mj.margins.Spliced(mj.margins.Poisson(np.exp(0.6)), tail, 3, 1 / (1 + np.exp(-0.5)))
    upper = np.column_stack([np.where(censored[:, 0], 1, first.cdf(y[:, 0])), second.cdf(y[:, 1])])
    lower = np.column_stack([first.cdf(y[:, 0]), second.cdf(y[:, 1] - (y[:, 1] <= 3))])
    densities = np.where(lower == upper, np.column_stack([first.logpdf(y[:, 0]), second.logpdf(y[:, 1])]), 0)
    copula = mj.MGL(np.exp(0.1)) if family == "mgl" else mj.Gumbel(1 + np.exp(0.1)).rotate(90)
    assert_allclose(values, copula.log_likelihood(upper, lower) + densities.sum(axis=1), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "dim", "varying"), [("mgb2_180", 2, [0]), ("mgb2", 12, [0]), ("gaussian_full", 6, [])]
)
def test_reordered_and_many_predictors(family, dim, varying):
    likelihood = CopulaLikelihood(resolve_family(family), dim, bool(varying))
    u, point = np.random.default_rng(0).random((ROWS, dim)), np.linspace(-0.3, 0.4, len(likelihood.links()))
    assert_derivatives_match_differences(likelihood, point, copula_columns(u, None, u.dtype), varying)
