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
