"""What every registered family must satisfy. Arrays have 64 rows where they can, so that kernels are compiled once."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mgljax as mj
from mgljax.copulas._registry import resolve_family

CASES = [(name, 2) for name in (*mj.families(), "mgb2_90")] + [
    (name, 3) for name in ("mgl", "survival_mgl_ev", "mgb2", "gumbel", "student_t_full", "clayton", "frank", "joe")
]
every_case = pytest.mark.parametrize(("name", "dim"), CASES)
every_pair = pytest.mark.parametrize("name", [name for name, dim in CASES if dim == 2])


@cache
def member(name, dim):
    """A member with Kendall's tau near 0.35, and unequal parameters where it has several."""
    family = resolve_family(name)
    values = np.array(family.kind.start(np.float64(0.35), dim), float)
    if family.full:
        values = np.concatenate([[0.5, 0.2, -0.3], values[1:]])
    else:
        values *= np.linspace(0.7, 1.1, 3) if "psi1" in family.links(2) else np.linspace(1, 1.3, len(values))
    return family.copula(list(values), dim)


def interior(dim, rows=64):
    return np.random.default_rng(dim).uniform(0.05, 0.95, (rows, dim))


def moved(u, column, step):
    return u + step * np.eye(u.shape[1])[column]


@every_case
def test_density_integrates_to_one(name, dim):
    nodes = np.linspace(-16, 16, 257) if dim == 2 else np.linspace(-11, 11, 45)
    u = special.expit(np.stack(np.meshgrid(*[nodes] * dim), axis=-1))
    total = np.sum(member(name, dim).pdf(u) * np.prod(u * (1 - u), axis=-1)) * (nodes[1] - nodes[0]) ** dim
    assert total == pytest.approx(1, abs=1e-5 if dim == 2 else 1e-3)


@every_pair
def test_h_is_the_derivative_of_the_cdf_and_hinv_inverts_it(name):
    copula, u = member(name, 2), interior(2)
    given = int(not copula.exchangeable)
    h = copula.hfunc(u, given)
    assert_allclose(h, (copula.cdf(moved(u, given, 1e-5)) - copula.cdf(moved(u, given, -1e-5))) / 2e-5, atol=2e-8)
    levels = u.copy()
    levels[:, 1 - given] = h
    assert_allclose(copula.hinv(levels, given), u[:, 1 - given], atol=1e-10)


@every_case
def test_rosenblatt_differentiates_to_the_density_and_round_trips(name, dim):
    copula, u = member(name, dim), interior(dim)
    slopes = [
        (copula.rosenblatt(moved(u, j, 1e-5)) - copula.rosenblatt(moved(u, j, -1e-5)))[:, j] / 2e-5 for j in range(dim)
    ]
    assert_allclose(np.prod(slopes, axis=0), copula.pdf(u), rtol=1e-6)
    assert_allclose(copula.inverse_rosenblatt(copula.rosenblatt(u)), u, atol=1e-9)


@every_case
def test_samples_match_the_cdf_and_the_measures_of_association(name, dim):
    copula, u = member(name, dim), interior(dim, 64 if dim == 2 else 4)
    draws = np.asarray(copula.sample(jax.random.key(1), 20_000))
    assert ((draws > 0) & (draws < 1)).all()
    assert_allclose(np.all(draws[None] <= u[:, None], axis=2).mean(axis=1), copula.cdf(u), atol=0.012)
    if dim == 2:
        assert stats.kendalltau(*draws.T).statistic == pytest.approx(float(copula.kendall_tau()), abs=0.012)
        assert stats.spearmanr(*draws.T).statistic == pytest.approx(float(copula.spearman_rho()), abs=0.018)


@every_pair
def test_transformations_change_nothing_and_gradients_match_differences(name):
    copula, u = member(name, 2), interior(2)
    values, (by_parameter, by_u) = jax.jit(jax.vmap(jax.value_and_grad(lambda c, x: c.logpdf(x), (0, 1)), (None, 0)))(
        copula, u
    )
    assert_allclose(values, copula.logpdf(u), atol=1e-12)
    assert_allclose(
        by_u[:, 1], (copula.logpdf(moved(u, 1, 1e-6)) - copula.logpdf(moved(u, 1, -1e-6))) / 2e-6, rtol=1e-6, atol=1e-7
    )
    up, down = (jax.tree.map(lambda leaf, step=step: leaf + step, copula) for step in (1e-6, -1e-6))
    total = sum(np.reshape(leaf, (len(u), -1)).sum(axis=1) for leaf in jax.tree.leaves(by_parameter))
    assert_allclose(total, (up.logpdf(u) - down.logpdf(u)) / 2e-6, rtol=1e-6, atol=1e-7)


@every_pair
def test_per_row_parameters_match_a_loop(name):
    copula, u, factors = member(name, 2), interior(2), np.repeat([0.94, 1.0, 1.03, 1.06], 16)
    together = jax.tree.map(lambda leaf: np.multiply.outer(factors, leaf), copula).logpdf(u)
    for factor in np.unique(factors):
        alone = jax.tree.map(lambda leaf, factor=factor: factor * leaf, copula).logpdf(u)
        assert_allclose(together[factors == factor], alone[factors == factor], atol=1e-12)


@every_pair
def test_edges_of_the_cube_and_tail_indices(name):
    copula, levels = member(name, 2), [0, 1e-300, 1e-100, 1e-9, 0.3, 1 - 1e-6, 1 - 1e-13, 1]
    u = np.stack(np.meshgrid(levels, levels, indexing="ij"), axis=-1)
    cdf, logpdf, h = (
        np.asarray(copula.cdf(u)),
        np.asarray(copula.logpdf(u)),
        np.asarray(copula.hfunc(u, int(not copula.exchangeable))),
    )
    assert_array_equal(cdf[[0, -1]], [np.zeros(8), levels])
    assert ((cdf <= u.min(axis=-1)) & (cdf >= u.sum(axis=-1) - 1 - 1e-12)).all()
    assert np.isfinite(logpdf[1:-1, 1:-1]).all()
    assert not np.isnan(logpdf).any()
    assert ((h >= 0) & (h <= 1)).all()
    lower, upper = map(float, copula.tail_dependence())
    assert lower == pytest.approx(cdf[2, 2] / 1e-100, abs=1e-6)
    assert upper == pytest.approx(2 - (1 - cdf[5, 5]) / 1e-6, abs=0.03)
