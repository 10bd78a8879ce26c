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
