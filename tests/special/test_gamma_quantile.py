"""The gamma law's quantiles and their shape derivatives, against mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mgljax import special

SHAPES, LEVELS = (axis.ravel() for axis in np.meshgrid([0.02, 0.5, 3.0, 250.0, 1e5], [1e-100, 1e-9, 0.3, 0.99]))


def exact_log_quantile_and_slope(a, p, start, is_upper):
    def log_tail(a, log_x):
        x = mp.exp(log_x)
        if is_upper:
            return mp.log(mp.gammainc(a, x, mp.inf, regularized=True))
        return a * log_x - x - mp.loggamma(a + 1) + mp.log(mp.hyp1f1(1, a + 1, x, maxterms=10**6))

    with mp.workdps(40):
        a, start = mp.mpf(a), mp.mpf(start)
        slope = mp.diff(lambda log_x: log_tail(a, log_x), start, h=1e-14)
        slope_in_a = mp.diff(lambda a: log_tail(a, start), a, h=1e-14)
        return float(start - (log_tail(a, start) - mp.log(p)) / slope), float(-slope_in_a / slope)


@pytest.mark.parametrize("name", ["gammaincinv", "gammainccinv"])
def test_quantiles_and_shape_derivatives_match_mpmath(name):
    log_quantile = getattr(special, f"log_{name}")
    log_x, pull_back = jax.vjp(lambda a: log_quantile(a, LEVELS), SHAPES)
    points = zip(SHAPES, LEVELS, np.asarray(log_x), strict=True)
    exact, slopes = np.transpose([exact_log_quantile_and_slope(*point, name == "gammainccinv") for point in points])
    assert_allclose(log_x, exact, rtol=1e-14, atol=1e-12)
    assert_allclose(getattr(special, name)(SHAPES, LEVELS), np.exp(exact), rtol=1e-12)
    assert_allclose(pull_back(np.ones(len(SHAPES)))[0], slopes, rtol=1e-9)


def test_ends_precision_and_bad_input():
    assert_array_equal(special.gammaincinv(2.0, [0.0, 1.0]), [0.0, np.inf])
    assert_array_equal(special.log_gammainccinv(2.0, [0.0, 1.0]), [np.inf, -np.inf])
    single = special.gammainccinv(np.float32(1.0), np.float32([1e-20, 0.5]))
    assert single.dtype == np.float32
    assert_allclose(single, -np.log([1e-20, 0.5]), rtol=2e-5)
    with pytest.raises(ValueError, match="a must be positive"):
        special.gammaincinv(0.0, 0.5)
