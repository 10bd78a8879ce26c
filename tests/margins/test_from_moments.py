"""A law made from a mean and a cv has them, by SciPy's formulas, and its derivatives are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mgljax import margins as laws

MEANS = np.array([[3.0], [2.5e6]])
CVS = np.array([0.02, 0.3, 1.0, 4.0, 30.0])


@pytest.mark.parametrize(
    ("kind", "further", "cvs", "in_scipy"),
    [
        (laws.Lognormal, {}, CVS, lambda law: stats.lognorm(law.sigma, scale=np.exp(law.mu))),
        (laws.Gamma, {}, CVS, lambda law: stats.gamma(law.shape, scale=law.scale)),
        (laws.Weibull, {}, CVS, lambda law: stats.weibull_min(law.shape, scale=law.scale)),
        (laws.Frechet, {}, CVS, lambda law: stats.invweibull(law.shape, scale=law.scale)),
        (laws.Lomax, {}, CVS + 1, lambda law: stats.lomax(law.shape, scale=law.scale)),
        (laws.Pareto, {}, CVS, lambda law: stats.pareto(law.shape, scale=law.loc)),
        (laws.GeneralisedPareto, {}, CVS, lambda law: stats.genpareto(law.shape, law.loc, law.scale)),
        (laws.GeneralisedPareto, {"loc": 2}, CVS, lambda law: stats.genpareto(law.shape, 2, law.scale)),
        (laws.InverseGaussian, {}, CVS, lambda law: stats.invgauss(law.mu / law.shape, scale=law.shape)),
        (laws.Normal, {}, CVS, lambda law: stats.norm(law.mu, law.sigma)),
        (laws.StudentT, {"df": 3}, CVS, lambda law: stats.t(3, law.mu, law.sigma)),
        (laws.Burr, {"shape": 1}, CVS, lambda law: stats.fisk(law.power, scale=law.scale)),
        (laws.Burr, {"shape": 2.5}, CVS, lambda law: stats.burr12(law.power, 2.5, scale=law.scale)),
        (laws.GB2, {"p": 3, "q": 1}, CVS, lambda law: stats.burr(law.a, 3, scale=law.b)),
        (laws.NegativeBinomial, {}, CVS + 1, lambda law: stats.nbinom(1 / law.phi, 1 / (1 + law.phi * law.lam))),
    ],
)
def test_scipy_finds_the_moments(kind, further, cvs, in_scipy):
    mean, variance = in_scipy(kind.from_moments(MEANS, cvs, **further)).stats("mv")
    np.testing.assert_allclose(mean, np.broadcast_to(MEANS, mean.shape), rtol=1e-9)
    np.testing.assert_allclose(np.sqrt(variance), MEANS * cvs, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "further"),
    [
        (laws.GlogM, {}),
        (laws.GLMGA, {"a": 2.0}),
        (laws.LogGamma, {}),
        (laws.DoubleParetoLognormal, {"alpha": 6.0, "beta": 9.0}),
    ],
)
def test_the_laws_own_moments_agree(kind, further):
    law = kind.from_moments(40.0, CVS[1:], **further)
    np.testing.assert_allclose(law.mean(), 40.0, rtol=1e-9)
    np.testing.assert_allclose(np.sqrt(law.variance()), 40.0 * CVS[1:], rtol=1e-9)


def test_a_share_has_its_moments():
    law = laws.Beta.from_moments(0.2, 1.5)
    np.testing.assert_allclose(stats.beta(law.a, law.b).stats("mv"), [0.2, 0.09], rtol=1e-12)


def test_a_negative_mean_has_a_positive_deviation():
    law = laws.Normal.from_moments(-10, 0.2)
    assert (law.mu, law.sigma) == (-10.0, 2.0)


def test_precision_follows_the_arguments():
    assert type(laws.Weibull.from_moments(5, 2).shape) is float
    single = laws.Weibull.from_moments(np.float32([5.0]), 2.0)
    assert single.shape.dtype == np.float32
    np.testing.assert_allclose(single.shape, laws.Weibull.from_moments(5, 2).shape, rtol=1e-5)


def test_both_modes_agree_with_differences_and_a_bad_row_is_alone():
    def parameters(moments):
        law = laws.Frechet.from_moments(*moments)
        return jnp.stack([law.shape, law.scale])

    moments = np.array([7.0, 1.5])
    differences = [(parameters(moments + step) - parameters(moments - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(parameters))(moments).T, differences, rtol=1e-6, atol=1e-9)

    def scales(mean):
        return laws.Lomax.from_moments(mean, jnp.array([2.0, 0.5])).scale

    np.testing.assert_allclose(jax.jit(scales)(3.0), [5.0, np.nan])
    np.testing.assert_allclose(jax.jit(jax.jacrev(scales))(3.0), [5.0 / 3.0, np.nan])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: laws.Lomax.from_moments(1, [2, 0.8]), ValueError, "cv must exceed 1, but it is 0.8 at row 1.*Gamma"),
        (lambda: laws.NegativeBinomial.from_moments(4, 0.4), ValueError, "exceed 0.5, .*Poisson"),
        (lambda: laws.Beta.from_moments(0.2, 2.5), ValueError, "cv must lie strictly between 0 and 2,"),
        (lambda: laws.Beta.from_moments(20, 0.5), ValueError, "mean must lie strictly between 0 and 1,"),
        (lambda: laws.Gamma.from_moments(-1, 1), ValueError, "Gamma's mean must exceed 0"),
        (lambda: laws.Gamma.from_moments(1, 0), ValueError, "cv must be positive"),
        (lambda: laws.Normal.from_moments(0, 1), ValueError, "not 0"),
        (lambda: laws.GeneralisedPareto.from_moments(5, 1, loc=6), ValueError, "mean must exceed 6"),
        (lambda: laws.StudentT.from_moments(1, 1, df=2), ValueError, "df must be finite and exceed 2"),
        (lambda: laws.DoubleParetoLognormal.from_moments(1, 0.1, alpha=3, beta=3), ValueError, "larger alpha"),
        (lambda: laws.Burr.from_moments(1, 1), TypeError, "Burr takes shape, but it was given none"),
        (lambda: laws.Gamma.from_moments(1, 1, shape=2), TypeError, "takes nothing else"),
        (lambda: laws.Poisson.from_moments(4, 0.5), TypeError, "use NegativeBinomial"),
        (lambda: laws.Gamma.from_moments([1, 2], [1, 2, 3]), ValueError, "do not broadcast"),
    ],
)
def test_a_law_that_does_not_exist_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
