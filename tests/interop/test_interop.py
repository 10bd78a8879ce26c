import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj


@pytest.mark.parametrize("library", ["numpyro", "tfp"])
def test_adapters_keep_shapes_densities_and_dependence(library):
    copula, key = mj.Gaussian(np.array([-0.5, 0.2, 0.9])), jax.random.key(0)
    distribution = getattr(mj.interop, f"to_{library}")(copula)
    draws = distribution.sample(key, (2000,)) if library == "numpyro" else distribution.sample(2000, seed=key)
    assert (tuple(distribution.batch_shape), tuple(distribution.event_shape), draws.shape) == ((3,), (2,), (2000, 3, 2))
    assert_allclose([np.corrcoef(stats.norm.ppf(draws[:, k]).T)[0, 1] for k in range(3)], copula.rho, atol=0.06)
    assert_allclose(jax.jit(lambda d: d.log_prob(draws))(distribution), copula.logpdf(draws), atol=1e-12)


@pytest.mark.parametrize("index", [1, slice(1, None), (Ellipsis, None), (slice(None), 0)])
def test_a_batched_tfp_adapter_is_sliced(index):
    rho, u = np.array([[-0.5], [0.2], [0.9]]), np.array([0.3, 0.6])
    whole = mj.interop.to_tfp(mj.StudentT(rho, np.array([3.0, 8.0])))
    assert_allclose(whole[index].log_prob(u), whole.log_prob(u)[index], atol=1e-12)


def joint_with_every_range(rho=0.5):
    laws = mj.margins
    margins = [laws.Lognormal(0.0, 0.5), laws.Normal(1.0, 2.0), laws.GeneralisedPareto(-0.5, 1.0, 1.0)]
    return mj.Joint(mj.Gaussian(rho, 3), margins)


@pytest.mark.parametrize("library", ["numpyro", "tfp"])
def test_a_joint_keeps_its_shapes_density_and_range(library):
    model, key = joint_with_every_range(np.array([0.0, 0.8])), jax.random.key(0)
    distribution = getattr(mj.interop, f"to_{library}")(model)
    draws = distribution.sample(key, (1000,)) if library == "numpyro" else distribution.sample(1000, seed=key)
    assert (tuple(distribution.batch_shape), tuple(distribution.event_shape), draws.shape) == ((2,), (3,), (1000, 2, 3))
    assert_allclose([np.corrcoef(np.log(draws[:, k, 0]), draws[:, k, 1])[0, 1] for k in range(2)], [0, 0.8], atol=0.08)
    assert_allclose(jax.jit(lambda d: d.log_prob(draws[0]))(distribution), model.logpdf(draws[0]), atol=1e-12)

    x = np.array([0.3, -1.0, 0.0])
    if library == "numpyro":
        from numpyro.distributions.transforms import biject_to

        transform = biject_to(distribution.support)
        y, back, log_jacobian = transform(x), transform.inv(transform(x)), transform.log_abs_det_jacobian(x, None)
        assert distribution.support(np.array([y, [1.0, 1.0, 3.5]])).tolist() == [True, False]
    else:
        bijector = distribution.experimental_default_event_space_bijector()
        y, log_jacobian = bijector.forward(x), bijector.forward_log_det_jacobian(x)
        back = bijector.inverse(np.array(y))
        assert_allclose(distribution[1].log_prob(y), distribution.log_prob(y)[1])
    assert_allclose([*y, *back, log_jacobian], [np.exp(0.3), -1.0, 2.0, *x, 0.3 + np.log(0.5)], atol=1e-12)


def test_nuts_draws_from_a_joint_and_observes_another():
    import numpyro
    from numpyro.infer import MCMC, NUTS

    laws = mj.margins

    def program():
        prior = mj.Joint(None, laws.Truncated(laws.Weibull(1.0, 1.0), 1.0))
        (chance,) = numpyro.sample("chance", mj.interop.to_numpyro(prior))
        model = mj.Joint(None, [laws.Bernoulli(chance), laws.Weibull(1.0, chance)])
        numpyro.sample("y", mj.interop.to_numpyro(model), obs=np.array([[1.0, 0.1], [0.0, 0.2]]))

    sampler = MCMC(NUTS(program), num_warmup=200, num_samples=1000, progress_bar=False)
    sampler.run(jax.random.key(0))
    grid = np.linspace(0.001, 0.999, 999)
    posterior = np.exp(-grid - 0.3 / grid) * (1 - grid) / grid
    assert_allclose(sampler.get_samples()["chance"].mean(), np.average(grid, weights=posterior), atol=0.04)


def test_a_sampler_is_refused_a_joint_with_counts():
    model = mj.Joint(None, {"claims": mj.margins.Poisson(1.0)})
    with pytest.raises(NotImplementedError, match="atoms of claims"):
        mj.interop.to_tfp(model).experimental_default_event_space_bijector()
