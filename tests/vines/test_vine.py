"""The vine as a copula, against pyvinecopulib, the normal law and its own identities."""

import itertools

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mgljax as mj
from mgljax.runtime._rows import one_off
from mgljax.vines._concordance import kendall_taus

PAIRS = [
    *(mj.Gaussian(0.4), mj.StudentT(-0.3, 4.5), mj.Clayton(0.9), mj.Gumbel(1.4), mj.Frank(-2.5), mj.Joe(1.5)),
    *(mj.BB1(0.4, 1.2), mj.BB6(1.2, 1.2), mj.BB7(1.3, 0.5), mj.BB8(2.5, 0.7), mj.Tawn(0.4, 0.9, 1.8)),
    mj.Independence(2),
]


def random_vine(dim, seed, pairs=PAIRS):
    generator, structure = np.random.default_rng(seed), mj.VineStructure.random(dim, seed)
    cycle = itertools.cycle(generator.permutation(len(pairs)))
    return mj.Vine(
        structure,
        [[pairs[next(cycle)].rotate(90 * int(generator.integers(4))) for _ in tree] for tree in structure.trees],
    )


def points(dim, rows=30, seed=0):
    return np.asfortranarray(np.random.default_rng(seed).uniform(0.1, 0.9, (rows, dim)))


@pytest.fixture(autouse=True)
def without_compiling():
    with one_off():
        yield


@pytest.mark.parametrize(("dim", "seed", "trees"), [(3, 0, 2), (6, 1, 5), (6, 2, 5), (7, 3, 2)])
def test_densities_and_transforms_match_pyvinecopulib(dim, seed, trees):
    whole, u = random_vine(dim, seed), points(dim)
    vine = mj.Vine(whole.structure, whole.pairs[:trees])
    peer = mj.interop.to_pyvinecopulib(vine)
    for own in (vine, mj.interop.from_pyvinecopulib(peer)):
        assert_allclose(own.logpdf(u), np.log(peer.pdf(u)), atol=1e-8)
        assert_allclose(own.rosenblatt(u), peer.rosenblatt(u), atol=1e-8)
        assert_allclose(own.rosenblatt(own.inverse_rosenblatt(u)), u, atol=1e-10)


@pytest.mark.parametrize("types", ["dccc", "cdcd", "dddd"])
def test_discrete_columns_match_pyvinecopulib(types):
    vine, u = random_vine(4, len(set(types)) + types.count("d"), [PAIRS[k] for k in (0, 2, 4, 10)]), points(4, 12)
    is_discrete = np.array(list(types)) == "d"
    lower, peer = u - 0.08 * is_discrete, mj.interop.to_pyvinecopulib(vine, list(types))
    both = np.asfortranarray(np.hstack([u, lower]))
    assert_allclose(vine.log_likelihood(u, lower), np.log(peer.pdf(both)) + is_discrete.sum() * np.log(0.08), atol=1e-8)
    assert_allclose(vine.rosenblatt(u, lower), peer.rosenblatt(both, randomize_discrete=False), atol=1e-8)


def test_the_cells_of_a_grid_have_all_the_mass():
    vine, cuts = random_vine(3, 5, [mj.SurvivalMGL(2.0), mj.Clayton(3.0), mj.Gaussian(0.6)]), np.array([0, 0.6, 0.9, 1])
    cells = np.array(list(itertools.product(range(3), repeat=3)))
    assert np.exp(vine.log_likelihood(cuts[cells + 1], cuts[cells])).sum() == pytest.approx(1, abs=1e-9)


def test_gaussian_pairs_give_the_normal_law_far_into_the_tails():
    vine = mj.Vine(mj.VineStructure.d_vine(3), [[mj.Gaussian(0.6), mj.Gaussian(-0.5)], [mj.Gaussian(0.3)]])
    outer = 0.3 * np.sqrt(0.64 * 0.75) - 0.3
    normal = mj.Gaussian(corr=np.array([[1, 0.6, outer], [0.6, 1, -0.5], [outer, -0.5, 1]]))
    u = np.vstack([points(3, 4), [[1e-100, 0.5, 1e-30], [1 - 1e-15, 1e-200, 0.2]]])
    assert_allclose(vine.logpdf(u), normal.logpdf(u), rtol=1e-11)
    assert_allclose(vine.cdf(u[:2]), normal.cdf(u[:2]), atol=1e-3)
    assert_allclose(vine.kendall_tau(), normal.kendall_tau(), atol=3e-3)
    drawn = stats.norm.ppf(vine.sample_conditional(0, 20_000, 2, 0.9))
    assert_allclose(drawn.mean(axis=0), np.array([outer, -0.5, 1]) * stats.norm.ppf(0.9), atol=0.02)


def test_it_works_under_jit_grad_and_vmap_and_compiles_by_family():
    vine, u = random_vine(5, 4, [mj.Clayton(0.9), mj.Frank(2.0)]), points(5, 8)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda own, x: own.logpdf(x)), (None, 0)))(vine, u)
    assert_allclose(values, vine.logpdf(u), atol=1e-11)
    up, down = (jax.tree.map(lambda leaf, step=step: leaf + step, vine).logpdf(u) for step in (1e-6, -1e-6))
    assert_allclose(sum(leaf.sum(axis=1) for leaf in jax.tree.leaves(slopes)), (up - down) / 2e-6, atol=1e-6)
    assert_allclose(jax.jit(lambda own: own.sample(3, 8))(vine), vine.sample(3, 8), atol=1e-11)
    sizes = [
        len(str(jax.make_jaxpr(lambda own, x: own.logpdf(x))(random_vine(dim, 4, [mj.Clayton(0.9)]), points(dim))))
        for dim in (4, 12)
    ]
    assert sizes[1] < 1.2 * sizes[0]


def test_derivatives_in_shared_and_row_parameters_and_in_points_match_differences():
    def logpdf(point):
        first = [mj.Frank(point[:4]), mj.BB1(point[4], point[5]).rotate(90)]
        return mj.Vine(mj.VineStructure.d_vine(3), [first, [mj.Frank(point[6])]]).logpdf(point[7:].reshape(4, 3)).sum()

    point = np.concatenate([[-2.0, 0.5, 1.0, 3.0, 0.7, 1.4, 2.0], np.linspace(0.1, 0.9, 12) ** 2])
    direction = np.random.default_rng(0).normal(size=len(point))
    slopes, curvatures = jax.jit(lambda at: jax.jvp(jax.grad(logpdf), (at,), (direction,)))(point)
    differences = [(logpdf(point + step) - logpdf(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    assert_allclose(slopes, differences, rtol=1e-6, atol=1e-7)
    up, middle, down = (logpdf(point + step * direction) for step in (1e-5, 0.0, -1e-5))
    assert_allclose(curvatures @ direction, (up - 2 * middle + down) / 1e-10, rtol=1e-5)


def test_parameters_may_differ_by_row():
    theta, u = np.linspace(1.2, 3.0, 30), points(3)
    build = lambda own: mj.Vine([[(0, 1), (1, 2)]], [[mj.Gumbel(own).rotate(90), mj.Frank(2.0)]])  # noqa: E731
    assert_allclose(build(theta).logpdf(u), [build(own).logpdf(x) for own, x in zip(theta, u, strict=True)], atol=1e-12)


@pytest.mark.parametrize(
    ("trees", "message"),
    [
        ([[(0, 1), (1, 2), (0, 2)]], "at most|cycle|has 2 edges"),
        ([[(0, 1), (1, 2), (2, 3)], [(0, 3), (0, 2)]], "edge 0,3 of tree 2.*proximity"),
        ([[(0, 1), (1, 2), (2, 3)], [(0, 2, [3]), (1, 3)]], r"edge 0,2\|3 of tree 2"),
        ([[(0, 1), (1, 1)]], "edge 1,1 of tree 1 has a variable twice"),
    ],
)
def test_an_invalid_structure_names_its_edge(trees, message):
    with pytest.raises(ValueError, match=message):
        mj.VineStructure(trees)


def test_limits_and_foreign_families_are_refused():
    with pytest.raises(ValueError, match="at most 100"):
        mj.fit_vine(np.random.default_rng(0).random((5, 101)))
    with pytest.raises(ValueError, match=r"edge 0,1 .*SurvivalMGL, which pyvinecopulib lacks"):
        mj.interop.to_pyvinecopulib(mj.Vine([[(0, 1)]], [[mj.SurvivalMGL(1.0)]]))
    with pytest.raises(ValueError, match="tll"):
        mj.interop.from_pyvinecopulib(pv.Bicop.from_family(pv.BicopFamily.tll))
    with pytest.raises(NotImplementedError, match="conditioning="):
        mj.Vine(mj.VineStructure.d_vine(4), {(0, 1): mj.Frank(1.0)}).sample_conditional(0, 2, [0, 3], [0.5, 0.5])


def test_kendalls_tau_matches_scipy_with_ties_and_weights():
    generator = np.random.default_rng(0)
    columns, weights = generator.poisson(3.0, (3, 200)) + generator.poisson(1.0, 200), generator.integers(1, 4, 200)
    pairs, repeated = np.array([[0, 1], [2, 0]]), columns.repeat(weights, axis=1)
    expected = [stats.kendalltau(*repeated[pair]).statistic for pair in pairs]
    assert_allclose(kendall_taus(columns.astype(float), pairs, weights.astype(float)), expected, rtol=1e-12)


def test_the_matrix_round_trips():
    structure = mj.VineStructure.random(7, 1)
    assert_array_equal(mj.VineStructure.from_matrix(structure.matrix).matrix, structure.matrix)


def test_a_c_vine_is_a_star_about_each_centre_in_turn():
    centres = [2, 0, 3, 1]
    for level, tree in enumerate(mj.VineStructure.c_vine(centres).trees):
        assert [{edge.first, edge.second} for edge in tree] == [{centres[level], own} for own in centres[level + 1 :]]
        assert all(set(edge.given) == set(centres[:level]) for edge in tree)
