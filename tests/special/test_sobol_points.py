"""Scrambled Sobol points against SciPy's, and the ``sample`` methods that offer them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mgljax as mj
from mgljax.margins import Lognormal, Normal
from mgljax.runtime._draws import as_key
from mgljax.runtime._rows import one_off
from mgljax.special import _sobol as sobol

VINE = mj.Vine(mj.VineStructure.d_vine(3), [[mj.Clayton(2.0), mj.Gaussian(0.3)], [mj.Gaussian(0.2)]])


def test_the_sequence_is_that_of_scipy():
    assert sobol._stored_table() is not None
    assert_array_equal(sobol._directions(70, 12), sobol._directions_from_points(70, 12))
    points = sobol._reversed_bits(sobol.sobol_digits(9, 0, 256)) / 2.0**32
    assert_array_equal(np.unique(points.T, axis=0), np.unique(stats.qmc.Sobol(9, scramble=False).random(256), axis=0))
    assert_array_equal(sobol.sobol_digits(9, 37, 201), sobol.sobol_digits(9, 0, 256)[:, 37:201])


def test_a_scrambling_keeps_the_net_and_makes_each_point_uniform():
    u = stats.logistic.cdf(sobol.sobol_logits(as_key(3), 2, 256, np.float64))
    for rows in (1, 4, 16, 256):
        assert np.all(np.histogram2d(*u, (rows, 256 // rows), [(0, 1)] * 2)[0] == 1)
    words = sobol.scrambled(sobol.sobol_digits(1, 5, 6), *sobol.scrambling_seeds(as_key(0), (1, 20_000)))
    assert stats.kstest(words[0] / 2.0**32, "uniform").pvalue > 0.001


@pytest.mark.parametrize("copula", [mj.Clayton(2.0).rotate(90), VINE], ids=["pair", "vine"])
def test_a_copula_inverts_even_points(copula):
    levels = np.asarray(copula.rosenblatt(copula.sample(0, 1024, sampling="sobol")))
    assert_array_equal(np.sort(np.floor(1024 * levels), axis=0).T, np.tile(np.arange(1024), (copula.dim, 1)))
    joint = mj.Joint(copula, [Normal(0.0, 1.0)] * copula.dim)
    assert_allclose(stats.norm.cdf(joint.sample(0, 1024, sampling="sobol")), copula.sample(0, 1024, sampling="sobol"))
    assert copula.sample(0, 0, sampling="sobol").shape == (0, copula.dim)


def test_a_law_has_the_same_points_under_jit_and_their_derivative():
    def mean(sigma, key):
        return Lognormal(0.0, sigma).sample(key, 4096, sampling="sobol").mean()

    value, slope = jax.jit(jax.value_and_grad(mean))(0.5, jax.random.key(1))
    assert value == pytest.approx(float(mean(0.5, 1)), rel=1e-12)
    assert_allclose([value, slope], np.exp(0.125) * np.array([1.0, 0.5]), rtol=5e-3)


def test_a_joint_law_given_a_column_has_its_derivative():
    def mean(rho, key):
        return (
            mj.Joint(mj.Gaussian(rho), [Normal(0.0, 1.0)] * 2)
            .sample(key, 1024, {1: 2.0}, sampling="sobol")[:, 0]
            .mean()
        )

    assert_allclose(jax.jit(jax.value_and_grad(mean))(0.3, jax.random.key(0)), [0.6, 2.0], atol=2e-3)


def test_the_mgl_distribution_has_its_margins():
    law = mj.margins.MGLDistribution([0.3, 0.2], 2.0, [1.0, 2.0])
    with one_off():
        sobol_draws = law.sample(0, 4096, sampling="sobol")
        plain_draws = law.sample(0, 100_000)
    assert_allclose(np.median(sobol_draws, axis=0), np.median(plain_draws, axis=0), rtol=0.015)


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match=r"sampling.*plain.*sobol"):
        mj.Gumbel(2.0).sample(0, 4, sampling="halton")
    model = mj.Joint(mj.Gumbel(2.0), [Lognormal(0.0, 1.0)] * 2)
    with pytest.raises(NotImplementedError, match="rejection"):
        model.sample(0, 4, truncated=[1.0, 1.0], sampling="sobol")
    with pytest.raises(ValueError, match="possible"):
        model.sample(0, 4, {0: -1.0}, sampling="sobol")
