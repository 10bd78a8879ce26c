"""JAX's settings for debugging and for keys change no result."""

import re
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mgljax as mj
from mgljax.runtime._draws import as_key
from mgljax.runtime._rows import one_off

SETTINGS = {
    "disable_jit": jax.disable_jit,
    "strict dtypes": partial(jax.numpy_dtype_promotion, "strict"),
    "strict ranks": partial(jax.numpy_rank_promotion, "raise"),
    "rbg": partial(jax.default_prng_impl, "rbg"),
    "debug_nans": partial(jax.debug_nans, True),
}

_random = np.random.default_rng(0)
LOSSES = np.exp(_random.normal(size=(120, 3)) + _random.normal(size=(120, 1)))
U = mj.pseudo_obs(LOSSES)
PAIRS = U[:, :2]
LOGNORMAL = mj.margins.Lognormal(0.0, 1.0)
SPLICED = mj.margins.Spliced(LOGNORMAL, mj.margins.GeneralisedPareto(0.2, 1.0, 3.0), 3.0, 0.8)
MGL_LAW = mj.MGLDistribution([0.1, 0.2], 3.0, [1.0, 2.0])
VINE = mj.Vine(mj.VineStructure.d_vine([0, 1, 2]), [[mj.Clayton(2.0), mj.Clayton(1.0)], [mj.Clayton(0.5).rotate(90)]])


@contextmanager
def under(*names):
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(SETTINGS[name]())
        yield


def joint_risk():
    fit = mj.fit_joint("clayton", LOSSES[:, :2], "lognormal")
    report = fit.risk(0.9, draws=1000, key=3, interval=0.8, replicates=10, replicate_draws=1000)
    return fit.params, fit.simulate(1, 3, given={0: 2.0}), report.to_frame().select_dtypes("number").fillna(0).values


def diagnostics():
    fit = mj.fit("clayton", PAIRS)
    return mj.diagnostics.copula_gof(fit, 3).statistic, mj.diagnostics.rosenblatt_residuals(fit)


CALLS = {
    "density": lambda: mj.Gumbel(2.0).pdf([0.3, 0.4]),
    "no rows": lambda: mj.Gumbel(2.0).pdf(np.empty((0, 2))),
    "whole-number parameters": lambda: mj.Gumbel(jnp.int32(2)).pdf([0.3, 0.4]),
    "mixed precision": one_off()(lambda: mj.Clayton(np.float32([1, 2])).hinv(PAIRS[:2])),
    "draws": lambda: mj.Clayton(2.0).sample(5, 2),
    "conditional draws": lambda: mj.Clayton(2.0).sample_conditional(5, 2, 0, 0.3),
    "gradient": lambda: jax.grad(lambda theta: mj.Clayton(theta).logpdf(PAIRS[0]))(2.0),
    "laws": one_off()(lambda: (SPLICED.quantile([0.5, 0.9]), SPLICED.is_atom(jnp.arange(2)), LOGNORMAL.variance())),
    "MGL distribution": one_off()(lambda: (MGL_LAW.correlation(), MGL_LAW.conditional_mean(0, np.float32([1, 2])))),
    "special": one_off()(lambda: mj.special.betainc(2, np.float32([1, 2]), PAIRS[:3])),
    "vine": lambda: (VINE.logpdf(U), VINE.sample(5, 3)),
    "fit": lambda: mj.fit("clayton", PAIRS, np.c_[np.ones(120), U[:, 2]], cov="bootstrap", replicates=3).cov,
    "vine fit": lambda: mj.fit_vine(U, families=["clayton"]).params,
    "risk": joint_risk,
    "diagnostics": diagnostics,
    "batch": lambda: mj.fit_batch("clayton", np.stack([PAIRS, U[:, 1:]])).params,
    "study": lambda: mj.study("clayton", [0.3, 0.2], 50, reps=3, seed=5).estimates,
}


@pytest.mark.parametrize("name", CALLS)
def test_each_entry_point_gives_the_same_under_each_setting(name):
    with under(*SETTINGS):  # first, so that its programs are made under them
        results = [CALLS[name]()]
    for setting in SETTINGS:
        with under(setting):
            results.append(CALLS[name]())
    expected = jax.tree.leaves(CALLS[name]())
    for result in results:
        for value, expected_value in zip(jax.tree.leaves(result), expected, strict=True):
            assert_allclose(value, expected_value, rtol=1e-12, equal_nan=False)


@pytest.mark.parametrize(
    "model", [mj.MGL(1.0), mj.Joe(2.0), mj.Tawn(0.5, 0.5, 2.0), mj.margins.Hurdle(mj.margins.Gamma(2.0, 1.0), 0.2)]
)
def test_rules_that_jax_calls_after_the_method_has_returned_are_shielded(model):
    """JAX differentiates, batches and lowers the user's jitted function under the user's settings."""
    total = jax.jit(lambda model, points: model.logpdf(points).sum() + model.sample(0, 2).sum())
    with under("strict dtypes", "strict ranks"):
        lowered = jax.jit(jax.vmap(jax.grad(total, 1), (None, 0))).lower(model, PAIRS[None, :4])
    assert lowered.out_info.shape == (1, 4, 2)


def test_every_derivative_rule_is_shielded():
    sources = [path for path in Path(mj.__file__).parent.rglob("*.py") if path.name != "_settings.py"]
    unshielded = [path.name for path in sources if re.search(r"[@( ]jax\.custom_jvp\b", path.read_text("utf-8"))]
    assert not unshielded, "Use custom_jvp from runtime/_settings.py."


def test_the_checks_still_hold_for_the_users_code():
    with under("strict ranks"):
        density = mj.Gumbel(2.0).pdf(PAIRS[:2])
        with pytest.raises(ValueError, match="rank_promotion"):
            density + jnp.ones((2, 2))


@pytest.mark.filterwarnings("ignore:The standard errors take the model as right")
def test_without_jit_a_users_law_sees_its_numbers():
    scales = []

    class Exponential(mj.margins.Margin):
        links = {"scale": mj.Link(0.0)}  # noqa: RUF012

        def log_density(self, y):
            if not isinstance(self.scale, jax.core.Tracer):
                scales.append(float(self.scale[0]))
            return -y / self.scale - jnp.log(self.scale)

        def logit_cdf(self, y):
            return y / self.scale + jnp.log(-jnp.expm1(-y / self.scale))

        def quantile_at_logit(self, z):
            return self.scale * jax.nn.softplus(z)

        def start(self, means):
            return [2.0 * means[0]]

    mj.register_margin("watched", Exponential)
    y = LOSSES[:, 0]
    with jax.disable_jit():
        assert_allclose(Exponential(3.0).logpdf(y), stats.expon(scale=3.0).logpdf(y), rtol=1e-13)
        assert scales == [3.0]
        assert jax.grad(lambda scale: Exponential(scale).logpdf(1.0))(2.0) == pytest.approx(-0.25)
        fit = mj.fit_margin("watched", y)
        draws = Exponential(3.0).sample(5, 1100)
        joint = mj.fit_joint("clayton", LOSSES[:, :2], "watched", method="ml")
    assert_allclose(joint.params, mj.fit_joint("clayton", LOSSES[:, :2], "watched", method="ml").params, rtol=1e-7)
    assert fit.params[0] == pytest.approx(y.mean())
    assert any(scale == pytest.approx(y.mean()) for scale in scales)
    assert_allclose(draws, Exponential(3.0).sample(5, 1100), rtol=1e-12)


def test_without_jit_a_users_family_keeps_its_generic_routes():
    is_traced = []

    class Independent(mj.Copula):
        links = classmethod(lambda cls, dim: {"theta": mj.Link()})
        start = classmethod(lambda cls, tau, dim: [tau])

        def log_density(self, z):
            return 0.0 * z[0]

        def conditional_logit(self, z, index):
            is_traced.append(isinstance(self.theta, jax.core.Tracer))
            return z[1]

        def tail_indices(self):
            return 0.0, 0.0

    with jax.disable_jit():
        assert Independent(0.0).cdf([0.3, 0.4]) == pytest.approx(0.12)
        assert Independent(0.0).hinv([0.3, 0.4]) == pytest.approx(0.4)
        assert set(is_traced) == {False}
        is_traced.clear()
        assert Independent(0.0).kendall_tau() == pytest.approx(0.0, abs=1e-9)
        assert set(is_traced) == {True}


def test_without_jit_an_integral_that_cannot_be_traced_runs_step_by_step():
    class Printing(mj.Clayton):
        def _kendall_tau(self, like):
            return like + float(self.theta[0]) / (float(self.theta[0]) + 2.0)

    with jax.disable_jit():
        assert Printing(2.0).kendall_tau() == 0.5


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_one_seed_gives_one_stream_under_every_generator(generator):
    def draw(key):
        return LOGNORMAL.sample(key, 3)

    def stream_words(key):
        return jax.random.key_data(as_key(key))

    with jax.default_prng_impl(generator):
        assert_allclose(jax.jit(draw)(5), draw(5), rtol=1e-13)
        for seed in (5, -5, 2**40):
            expected = jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
            for key in (seed, jax.random.key(seed), jax.random.PRNGKey(seed)):
                assert_array_equal(stream_words(key), expected)
                assert_array_equal(jax.jit(stream_words)(key), expected)
        keys = jax.random.split(jax.random.key(5), 4)
        streams = np.array([stream_words(key) for key in keys])
        assert_array_equal(jax.vmap(stream_words)(keys), streams)
        assert len(np.unique(streams)) == streams.size
