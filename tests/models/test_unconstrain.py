"""The map from models to real vectors and back."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgljax as mj
from mgljax import margins as laws
from mgljax.base._parametric import batch_shape, valid_rows
from mgljax.copulas._registry import REGISTRY as FAMILIES
from mgljax.margins._registry import REGISTRY as LAWS
from mgljax.margins._registry import resolve_law
from mgljax.models._free_parameters import FreeParameters
from mgljax.runtime._rows import as_rows

MATRIX = np.array([[1, 0.5, -0.2, 0.1], [0.5, 1, 0.3, 0], [-0.2, 0.3, 1, 0.6], [0.1, 0, 0.6, 1]])
PAIR = mj.Gaussian(corr=MATRIX[:2, :2])
VINE = mj.Vine(
    mj.VineStructure.d_vine(["a", "b", "c", "d"]),
    {("a", "b"): mj.Gumbel(2.0), ("b", "c"): PAIR, ("c", "d"): mj.Gumbel(3.0).rotate(90), ("a", "c"): PAIR},
)
SPLICE = laws.Spliced(laws.Lognormal(0.0, 1.0), laws.GeneralisedPareto(0.3, 2.0, 5.0), 5.0, 0.9)


def family_example(kind):
    values = [link.natural(0.3) for link in kind.links(2).values()]
    return kind._assemble(dim=2, _turn=kind._home, **kind._attributes(np.array(values)[:, None], 2))


def law_example(name):
    law = resolve_law({"binomial": "binomial(trials=5)", "pareto": "pareto(loc=2)"}.get(name, name))
    return law.build([link.natural(0.3) for link in law.links().values()])


MODELS = {
    **{name: family_example(kind) for name, kind in FAMILIES.items() if name not in ("mgb2", "independence")},
    **{f"{name} law": law_example(name) for name in LAWS if name != "empirical"},
    "independence": mj.Independence(3),
    "mgb2": mj.MGB2([1.0, 2.0, 3.0], 0.5),
    "exchangeable": mj.Gaussian(-0.2, 5),
    "matrix": mj.StudentT(corr=MATRIX, df=4.0),
    "large matrix": mj.Gaussian(corr=0.3 + 0.7 * np.eye(25)),
    "matrices by row": mj.Gaussian(corr=np.stack([MATRIX, np.eye(4)])),
    "beyond the reach": mj.Frank(2000.0),
    "vine": VINE,
    "wrapped": laws.Hurdle(SPLICE, [0.2, 0.7]),
    "bounded": laws.LeftTruncated(laws.Gamma(2.0, 1.0), 3.0),
    "empirical": laws.Empirical([1.0, 4.0, 2.0]),
    "joint": mj.Joint(VINE, dict(zip("dcba", [SPLICE, laws.Poisson([1.0, 2.0]), SPLICE, SPLICE], strict=True))),
    "mgl law": mj.MGLDistribution([0.2, 0.3], 2.0, [1.0, 4.0]),
}


def assert_same(model, other, **tolerances):
    assert jax.tree.structure(model) == jax.tree.structure(other)
    for leaf, other_leaf in zip(jax.tree.leaves(model), jax.tree.leaves(other), strict=True):
        assert_allclose(leaf, other_leaf, **tolerances)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_and_every_vector_is_valid(name):
    model = MODELS[name]
    vector, rebuild = mj.unconstrain(model)
    assert len(set(rebuild.names)) == len(vector)
    assert_same(rebuild(vector), model, rtol=1e-13, atol=1e-14)
    parameters = FreeParameters.of(model)
    assert_same(parameters.with_values(parameters.values()), model, rtol=0)
    generator = np.random.default_rng(0)
    for dtype in (np.float64, np.float32):
        sizes = np.repeat([1.0, 10.0, 1e3, 1e30], 5)[:, None]
        wild = rebuild((sizes * generator.normal(size=(len(sizes), len(vector)))).astype(dtype))
        assert np.all(valid_rows(as_rows(wild, batch_shape(wild), np.dtype(dtype))))


def test_names_and_settings():
    assert mj.unconstrain(VINE)[1].names == ("a,b.theta", "c,d.theta", "b,c.rho[1,2]", "a,c|b.rho[1,2]")
    model = mj.Joint(mj.Frank(2.0), {"wind": laws.Poisson(1.0), "hail": laws.Pareto(2.0, 1.0)})
    assert mj.unconstrain(model)[1].names == ("theta", "wind.lam", "hail.shape")
    vector, rebuild = mj.unconstrain({"fire": laws.Hurdle(SPLICE, 0.5)})
    names = ("body.mu", "body.sigma", "tail.shape", "tail.scale", "weight", "zero")
    assert rebuild.names == tuple(f"fire.{name}" for name in names)
    assert pickle.loads(pickle.dumps(rebuild))(vector + 1.0)["fire"].law.tail.loc == 5.0


def test_a_matrix_goes_through_its_partial_correlations():
    vector, _ = mj.unconstrain(mj.Gaussian(corr=MATRIX))
    precision = np.linalg.inv(MATRIX)
    assert_allclose(np.tanh(vector[:3]), MATRIX[0, 1:])
    assert np.tanh(vector[-1]) == pytest.approx(-precision[2, 3] / np.sqrt(precision[2, 2] * precision[3, 3]))


def test_a_limit_comes_back_within_rounding():
    vector, rebuild = mj.unconstrain(mj.Tawn(0.0, 1.0, 1.0))
    assert np.isfinite(vector).all()
    assert_same(rebuild(vector), mj.Tawn(0.0, 1.0, 1.0), atol=1e-12)


def test_leading_axes_become_rows():
    vector, rebuild = mj.unconstrain(VINE)
    outputs = np.asarray(vector) + np.random.default_rng(0).normal(size=(3, len(vector)))
    assert_same(rebuild(outputs), jax.vmap(rebuild)(outputs), rtol=1e-13)
    assert_same(rebuild(outputs[1]), jax.tree.map(lambda leaf: leaf[1], rebuild(outputs)), rtol=1e-13)


def test_derivatives_of_the_round_trip():
    vector, rebuild = mj.unconstrain(mj.StudentT(corr=MATRIX, df=4.0))
    jacobian = jax.jit(jax.jacrev(lambda vector: mj.unconstrain(rebuild(vector))[0]))(vector)
    assert_allclose(jacobian, np.eye(7), atol=1e-12)


def test_a_wild_matrix_has_a_density():
    _, rebuild = mj.unconstrain(mj.Gaussian(corr=np.eye(8)))
    wild = 50.0 * np.random.default_rng(0).normal(size=(20, 28))
    assert jnp.isfinite(rebuild(wild).logpdf(np.full(8, 0.4))).all()


@pytest.mark.parametrize(("copula", "rate"), [(mj.SurvivalMGL(1.0), 0.75), (mj.MGB2([1.0, 2.0], 1.5), 5 / 6)])
def test_a_vanishing_sigma_does_not_give_an_infinite_density(copula, rate):
    # A sampler would stay at such a point. The copula adds p / 2a to the 1/2 of the normal law's own rate.
    model = mj.Joint(copula, [laws.Normal(0.0, 1.0), laws.Normal(0.0, np.array([1e-6, 1e-10, 1e-20]))])
    assert_allclose(model.logpdf([0.0, 1.0]), -rate * np.array([1e12, 1e20, 1e40]), rtol=1e-9)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match=r"fit\.model\(\)"):
        mj.unconstrain("gumbel")
    _, rebuild = mj.unconstrain(mj.StudentT(0.5, 4.0))
    with pytest.raises(ValueError, match="2 free parameters"):
        rebuild([0.0])
    with pytest.raises(ValueError, match="vector must be a number"):
        rebuild([0.0, np.nan])
