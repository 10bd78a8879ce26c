"""The everyday laws, and those with a changed lower end, against SciPy and mpmath."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from mgljax import margins as laws
from mgljax.runtime._rows import one_off

LEVELS = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
CONTINUOUS = [
    (laws.Gamma(0.6, 3.0), stats.gamma(0.6, scale=3)),
    (laws.Lomax(3.5, 2.0), stats.lomax(3.5, scale=2)),
    (laws.Burr(1.5, 2.5, 3.0), stats.burr12(2.5, 1.5, scale=3)),
    (laws.InverseGaussian(2.0, 0.7), stats.invgauss(2 / 0.7, scale=0.7)),
    (laws.Normal(-1.0, 2.0), stats.norm(-1, 2)),
    (laws.StudentT(-1.0, 2.0, 4.5), stats.t(4.5, -1, 2)),
    (laws.LeftTruncated(laws.Normal(1.0, 2.0), 4.0), stats.truncnorm(1.5, np.inf, 1, 2)),
]


@pytest.fixture(autouse=True)
def without_compiling():
    with one_off():
        yield


@pytest.mark.parametrize(("law", "peer"), CONTINUOUS, ids=lambda value: type(value).__name__)
def test_continuous_laws_match_scipy(law, peer):
    y = np.asarray(law.quantile(LEVELS))
    assert_allclose(peer.cdf(y), LEVELS, rtol=1e-9, atol=1e-15)
    assert_allclose(law.cdf(y), LEVELS, rtol=1e-9, atol=1e-15)
    assert_allclose(law.logpdf(y), peer.logpdf(y), rtol=1e-11)
    assert_allclose(law.sf(3 * y[-1]), peer.sf(3 * y[-1]), rtol=1e-9)
    assert_allclose([law.mean(), law.variance(), law.moment(3)], [peer.mean(), peer.var(), peer.moment(3)], rtol=1e-7)
    excess = integrate.quad(peer.sf, y[4], np.inf)[0]
    assert law.tail_value_at_risk(0.9) == pytest.approx(y[4] + excess / 0.1, rel=1e-7)


def inverse_gaussian_tails(mu, shape, y):
    root = mp.sqrt(mp.mpf(shape) / y)
    reflected = mp.exp(2 * mp.mpf(shape) / mu) * mp.ncdf(-root * (y / mu + 1))
    return mp.ncdf(root * (y / mu - 1)) + reflected, mp.ncdf(-root * (y / mu - 1)) - reflected


@pytest.mark.parametrize("shape", [1e-6, 0.05, 3.0, 1e4])
def test_inverse_gaussian_keeps_both_tails(shape):
    law, levels = laws.InverseGaussian(2.0, shape), np.array([1e-200, 1e-30, 1e-8, 1e-3, 0.1, 0.5])
    with mp.workdps(80):
        for side, y in enumerate(map(np.asarray, (law.quantile(levels), law.isf(levels)))):
            exact = [float(mp.log(inverse_gaussian_tails(2, shape, mp.mpf(own))[side])) for own in y]
            assert_allclose(exact, np.log(levels), rtol=1e-11)
            assert_allclose((law.logcdf, law.logsf)[side](y), exact, rtol=1e-11)


def test_far_tails_and_moments_that_do_not_exist():
    assert laws.Lomax(0.5, 2.0).logsf(1e300) == pytest.approx(-0.5 * np.log(5e299), rel=1e-14)
    assert laws.Burr(2.0, 3.0, 1.0).cdf(1e-90) == pytest.approx(2e-270, rel=1e-12)
    assert laws.Normal(0.0, 1.0).logsf(1e4) == pytest.approx(stats.norm.logsf(1e4), rel=1e-14)
    assert laws.StudentT(0.0, 1.0, 3.0).quantile(1e-238) == pytest.approx(-2.225769823822e79, rel=1e-11)
    assert laws.Gamma(2.0, 1.0).logsf(2000.0) == pytest.approx(np.log(2001) - 2000, rel=1e-14)
    assert laws.Normal(1e9, 0.5).variance() == pytest.approx(0.25, rel=1e-14)
    for heavy in (laws.Lomax(1.0, 1.0), laws.Burr(0.4, 2.0, 1.0), laws.StudentT(0.0, 1.0, 1.0)):
        assert heavy.mean() == heavy.tail_value_at_risk(0.9) == np.inf
    for heavy in (laws.StudentT(1.0, 1.0, 2.0), laws.Hurdle(laws.Lomax(1.5, 1.0), 0.5)):
        assert heavy.mean() == pytest.approx(1.0)
        assert heavy.variance() == np.inf


K = np.arange(400.0)
POISSON, NEGATIVE = stats.poisson.pmf(K, 2.5), stats.nbinom.pmf(K, 2, 0.25)


def above(masses, bound):
    return (bound < K) * masses / masses[bound < K].sum()


@pytest.mark.parametrize(
    ("law", "masses"),
    [
        (laws.Bernoulli(0.35), stats.bernoulli.pmf(K, 0.35)),
        (laws.Binomial(12, 0.2), stats.binom.pmf(K, 12, 0.2)),
        (laws.ZeroTruncated(laws.Poisson(2.5)), above(POISSON, 0)),
        (laws.ZeroTruncated(laws.Poisson(1e-9)), above(stats.poisson.pmf(K, 1e-9), 0)),
        (laws.Hurdle(laws.NegativeBinomial(6.0, 0.5), 0.02), 0.02 * (K == 0) + 0.98 * above(NEGATIVE, 0)),
        (laws.ZeroInflated(laws.Poisson(2.5), 0.4), 0.4 * (K == 0) + 0.6 * POISSON),
        (laws.LeftTruncated(laws.ZeroInflated(laws.Poisson(2.5), 0.4), 2.5), above(POISSON, 2.5)),
        (laws.Empirical([4, 0, 1, 4, 7], [1, 2, 1, 2, 1]), np.bincount([0, 0, 1, 4, 4, 4, 7], minlength=400) / 7),
    ],
    ids=lambda value: type(value).__name__,
)
def test_laws_of_counts_match_their_tables(law, masses):
    k, beyond = K[:14], np.cumsum(masses[::-1])[::-1][1:]
    assert_allclose(law.pdf(k), masses[:14], rtol=1e-11)
    assert_allclose(law.cdf(k + 0.5), np.cumsum(masses)[:14], rtol=1e-11)
    assert_allclose(law.sf(k), beyond[:14], rtol=1e-11)
    assert_array_equal(law.quantile(LEVELS), np.searchsorted(np.cumsum(masses), LEVELS))
    assert_allclose([law.mean(), law.moment(2)], [masses @ K, masses @ K**2], rtol=1e-11)
    risk = np.searchsorted(np.cumsum(masses), 0.6)
    assert law.tail_value_at_risk(0.6) == pytest.approx(risk + masses @ np.maximum(K - risk, 0) / 0.4, rel=1e-10)


def test_a_hurdle_before_a_loss():
    law, peer, y = laws.Hurdle(laws.Gamma(2.0, 3.0), 0.7), stats.gamma(2, scale=3), np.array([1e-3, 2.0, 900.0])
    assert_allclose(law.cdf([-1, 0]), [0, 0.7])
    assert_allclose(law.pdf([0, *y]), [0.7, *0.3 * peer.pdf(y)], rtol=1e-12)
    assert_allclose(law.sf(y), 0.3 * peer.sf(y), rtol=1e-12)
    assert_allclose(law.quantile([0.1, 0.7, 0.85]), [0, 0, peer.median()], rtol=1e-12)
    assert law.tail_value_at_risk(0.5) == pytest.approx(0.3 * 6 / 0.5)
    assert np.mean(np.asarray(law.sample(0, 4000)) == 0) == pytest.approx(0.7, abs=0.025)
    by_row = laws.LeftTruncated(law, np.array([-np.inf, 0.0, 500.0]))
    assert_allclose(by_row.sf(510.0), peer.sf(510) / np.array([1 / 0.3, 1, peer.sf(500)]), rtol=1e-11)
    assert_allclose(by_row.mean(), [1.8, 6, 6 * stats.gamma.sf(500, 3, scale=3) / peer.sf(500)], rtol=1e-11)


def test_an_empirical_body_with_a_pareto_tail():
    law = laws.Spliced(laws.Empirical([0, 0, 1.5, 4, 30]), laws.GeneralisedPareto(0.25, 3.0, 10.0), 10, 0.8)
    assert_allclose(law.cdf([0, 2, 10, 13]), [0.4, 0.6, 0.8, 1 - 0.2 * 1.25**-4], rtol=1e-12)
    assert_allclose(law.quantile([0.3, 0.5, 0.8, 0.9]), [0, 1.5, 4, 10 + 12 * (2**0.25 - 1)], rtol=1e-12)
    assert law.mean() == pytest.approx(0.2 * 5.5 + 0.2 * 14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: laws.Hurdle(laws.Normal(0, 1), 0.5), "positive values"),
        (lambda: laws.Hurdle(laws.Empirical([1, 2]), 0.5), "plain law"),
        (lambda: laws.ZeroTruncated(laws.Gamma(1, 1)), "no zeros to remove"),
        (lambda: laws.LeftTruncated(laws.Binomial(3, 0.5), 3), "no probability above"),
    ],
)
def test_laws_that_make_no_sense_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
