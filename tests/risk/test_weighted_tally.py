"""The tally of weighted draws in groups, against repeated draws and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj
from mgljax.risk._groups import WeightedDraws
from mgljax.risk._moments import Moments
from mgljax.risk._request import full_request
from mgljax.risk._tally import tally
from mgljax.risk._weighted_tail import WeightedWindow

NAMES = ("y1", "y2", "total")
GROUPS = 16


def measured(draws, request, pieces=1):
    runs = np.array_split(np.arange(len(draws.weights)), pieces)
    batches = [WeightedDraws(draws.values[:, run], draws.weights[run], draws.groups[run], GROUPS) for run in runs]
    return tally(batches, len(draws.weights), NAMES, request, Moments.of_lines([2, 2])).measures


def shifted_normals(count, seed):
    values = np.random.default_rng(seed).normal(0.8, 1.3, (2, count))
    weights = np.prod(stats.norm.pdf(values) / stats.norm.pdf(values, 0.8, 1.3), axis=0)
    return WeightedDraws(values, weights, np.arange(count) % GROUPS, GROUPS)


@pytest.mark.parametrize("has_atoms", [False, True])
@pytest.mark.parametrize("pieces", [1, 7])
def test_whole_weights_repeat_their_draws(has_atoms, pieces):
    generator = np.random.default_rng(0)
    values = generator.poisson(2.0, (2, 40_000)) * 1.0 if has_atoms else generator.lognormal(size=(2, 40_000))
    repeats = generator.integers(0, 4, 40_000)
    options = {"level": [0.1, 0.9, 0.995], "layers": [(1, 3), (4, None)], "thresholds": [5, 2, 1e9, -1]}
    draws = WeightedDraws(values, repeats / 7, np.arange(40_000) % GROUPS, GROUPS)
    expected = mj.risk.report(np.repeat(values, repeats, axis=1).T, **options)
    for name, measure in measured(draws, full_request(**options), pieces).items():
        if name == "VaR allocation":  # Its band follows the draws' precision, which repeats overstate.
            assert np.all(np.abs(measure.estimate - expected[name].estimate) <= 2 * measure.se + 1e-9)
            continue
        assert_allclose(measure.estimate, expected[name].estimate, rtol=1e-9, atol=1e-12, err_msg=name)


def test_errors_match_the_spread_over_seeds():
    request = full_request(0.99, [(1, 2)], [2.0])
    runs = [measured(shifted_normals(4000, seed), request) for seed in range(150)]
    for name in runs[0]:
        spread = np.std([run[name].estimate for run in runs], axis=0)
        reported = np.sqrt(np.mean([run[name].se ** 2 for run in runs], axis=0))
        assert_allclose(reported, spread, rtol=0.2, err_msg=name)
    tail_mean = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    assert_allclose(np.mean([run["TVaR"].estimate for run in runs], axis=0), tail_mean * np.sqrt([1, 1, 2]), rtol=2e-3)


def test_a_curve_follows_the_weights():
    curve = measured(shifted_normals(20_000, 0), full_request(0.99, None, None))["exceedance"].to_frame()
    exact = stats.norm.sf(curve.threshold / np.where(curve.line == "total", np.sqrt(2), 1))
    assert np.all(np.abs(curve.estimate - exact) < 5 * curve.se)
    assert curve.estimate.min() < 2e-5
    assert curve.estimate.max() > 0.9


@pytest.mark.parametrize("step", [1e-12, 1.0])
def test_a_window_holds_few_of_the_draws(step):
    window = WeightedWindow(0.99, 1, GROUPS)
    for seed in range(40):
        draws = shifted_normals(10_000, seed)
        window.add(draws._replace(values=np.round(draws.values[:1] / step) * step))
    assert len(window._values) < 10_000
    assert window.quantile().estimate == pytest.approx(np.round(stats.norm.ppf(0.99) / step) * step, abs=0.01)
