"""Rectangles under the Gaussian, Student and MGL copulas, against SciPy's quadrature of a conditional probability."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mgljax as mj
from mgljax.runtime._rows import one_off

BOXES = np.array(
    [
        [[0, 0], [0.3, 0.6]],
        [[0, 0], [0.5, 0.5]],
        [[0.2, 0.45], [0.7, 0.55]],
        [[0, 0.9], [0.93, 0.99]],
        [[0.999, 0.9995], [1, 1]],
        [[0, 0], [1e-30, 1e-25]],
        [[0, 0.5], [1e-6, 1]],
        [[0.3, 0.8], [0.301, 0.8005]],
    ]
)


def probability(box, conditional):
    def integrand(z):
        return stats.logistic.pdf(z) * conditional(z, *box[:, 1])

    low, high = special.logit(box[:, 0])
    return integrate.quad(integrand, max(low, min(high, 0) - 45), min(high, 50), epsabs=0, epsrel=1e-12)[0]


def at_logit(law, z):
    return law.ppf(special.expit(z)) if z < 0 else law.isf(special.expit(-z))


def between(law, low, high):
    return law.sf(low) - law.sf(high) if low > 0 else law.cdf(high) - law.cdf(low)


def quantiles(law, *levels):
    return np.array([-np.inf if own == 0 else law.ppf(own) for own in levels])


@pytest.mark.parametrize(("rho", "df"), [(0.5, None), (-0.9, None), (0.98, None), (0.0, 1.0), (0.7, 4.5), (-0.6, 40.0)])
def test_elliptical(rho, df):
    law, later = (stats.norm, stats.norm) if df is None else (stats.t(df), stats.t(df + 1))

    def conditional(z, low, high):
        x = at_logit(law, z)
        spread = np.sqrt((1 - rho**2) * (1 if df is None else (df + x * x) / (df + 1)))
        return between(later, *(quantiles(law, low, high) - rho * x) / spread)

    with one_off():
        found = (mj.Gaussian(rho) if df is None else mj.StudentT(rho, df)).log_likelihood(BOXES[:, 1], BOXES[:, 0])
    assert_allclose(np.exp(found), [probability(box, conditional) for box in BOXES], rtol=2e-10, atol=1e-300)


@pytest.mark.parametrize("delta", [0.05, 1.0, 4.0])
def test_survival_mgl(delta):
    ratio, later = stats.betaprime(0.5, 1 / delta), stats.betaprime(0.5, 1 / delta + 0.5)

    def conditional(z, low, high):
        given = ratio.ppf(special.expit(z)) if z < 0 else 1 / special.betaincinv(1 / delta, 0.5, special.expit(-z)) - 1
        return between(later, *ratio.ppf([low, high]) / (1 + given))

    with one_off():
        found = mj.SurvivalMGL(delta).log_likelihood(BOXES[:, 1], BOXES[:, 0])
    assert_allclose(np.exp(found), [probability(box, conditional) for box in BOXES], rtol=2e-10)
