"""These tests check the count of exceedances against SciPy's binomial law, and its size and power by simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from mgljax.margins._exceedances import compare_count, exceedance_test


def limits_of(law, y, step=0):
    with np.errstate(divide="ignore"):
        return np.stack([law.logcdf(y - step) - law.logsf(y - step), law.logcdf(y) - law.logsf(y)])


@pytest.mark.parametrize(
    ("observed", "n", "probability"),
    [(20, 1000, 0.01), (2, 1000, 0.01), (0, 500, 0.05), (1, 100, 1e-6), (50, 50, 0.1), (50_900, 10**6, 0.05)],
)
def test_a_level_has_the_binomial_p_value(observed, n, probability):
    law = stats.binom(n, probability)
    expected = law.logsf(observed - 1) if observed > n * probability else law.logcdf(observed)
    assert_allclose(compare_count(probability, observed, n * probability, n, 1.0).log_p_value, expected, rtol=1e-8)


@pytest.mark.parametrize(("truth", "fitted", "too_many"), [(4, 100, True), (100, 3, False)])
def test_tails_that_are_too_light_or_too_heavy_are_rejected(truth, fitted, too_many):
    y = stats.t(truth).rvs(3000, random_state=0)
    count = exceedance_test(limits_of(stats.t(fitted), y), np.ones(3000)).rejections()[0]
    assert count.probability == 0.005
    assert count.observed == np.sum(y > stats.t(fitted).isf(0.005))
    assert (count.observed > count.expected) == too_many


@pytest.mark.parametrize("kind", ["plain", "whole weights", "relative weights", "censored", "clusters", "atoms"])
def test_the_true_law_is_seldom_rejected(kind):
    generator = np.random.default_rng(1)
    n = 1000
    rejected = 0
    for _ in range(200):
        u = generator.random(n)
        clusters = np.arange(n) // 5 if kind == "clusters" else None
        limits = np.tile(special.logit(u if clusters is None else u[clusters]), (2, 1))
        weights = {"whole weights": generator.integers(1, 9, n), "relative weights": generator.lognormal(size=n)}
        if kind == "censored":
            limit = generator.logistic(2, size=n)
            limits = np.where(limits < limit, limits, [limit, np.full(n, np.inf)])
        if kind == "atoms":
            limits = special.logit(np.stack([np.floor(30 * u), np.floor(30 * u) + 1]) / 30)
        rejected += exceedance_test(limits, weights.get(kind, np.ones(n)), clusters).is_rejected
    assert rejected <= 5


def test_a_table_of_counts_is_tested_as_its_rows_are():
    y = stats.nbinom(2, 0.8).rvs(5000, random_state=2)
    values, frequencies = np.unique(y, return_counts=True)
    law = stats.poisson(y.mean())
    by_row = exceedance_test(limits_of(law, y, step=1), np.ones(len(y)))
    assert by_row.is_rejected
    assert_allclose(exceedance_test(limits_of(law, values, step=1), frequencies).counts, by_row.counts)
