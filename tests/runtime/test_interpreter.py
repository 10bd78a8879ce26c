"""NumPy gives what the compiled programs give, for every operation of every family and law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgljax as mj
from mgljax.runtime import _draws, _rows
from mgljax.runtime._programs import Signature, interpreted
from mgljax.runtime._tiers import compiling


def check_routes(call, monkeypatch):
    with monkeypatch.context() as patch, compiling("never"):
        patch.setattr(_rows, "compiled", lambda signature, *_: pytest.fail(f"{signature} was compiled"))
        on_host = call()
    with compiling("always"):
        assert_allclose(on_host, call(), rtol=1e-10)


COPULAS = [
    mj.MGL(np.linspace(0.2, 9, 64)),
    mj.SurvivalMGLEV(0.8),
    mj.MGB2([0.3, 2.0], 0.7).rotate(90),
    mj.Gumbel(2.5, 3),
    mj.StudentT(0.6, 3.3, 3),
    mj.Gaussian(corr=0.6 ** np.abs(np.subtract.outer(range(3), range(3)))),
]


@pytest.mark.parametrize("copula", COPULAS, ids=lambda copula: type(copula).__name__)
def test_copulas(copula, monkeypatch):
    u = np.random.default_rng(0).uniform(0.05, 0.95, (64, copula.dim))
    u[0], u[1, 0], u[2, 1] = 1e-100, 1 - 1e-13, 0.0
    for call in (
        lambda: copula.logpdf(u),
        lambda: copula.rosenblatt(u),
        lambda: copula.sample(3, 64),
        copula.kendall_tau,
    ):
        check_routes(call, monkeypatch)


def test_margins(monkeypatch):
    body, tail = mj.margins.NegativeBinomial(4.0, 0.7), mj.margins.GeneralisedPareto(0.4, 3.0, 10.0)
    for law in (mj.margins.GB2(2.0, 3.0, 0.2, 1.5), mj.margins.Spliced(body, tail, 10, 0.8), mj.margins.Poisson(30.0)):
        for call in (lambda own=law: own.logsf(np.arange(-1.0, 63)), lambda own=law: own.sample(1, 2000)):
            check_routes(call, monkeypatch)


FUNCTIONS = [
    lambda x, c: jnp.sort(x, axis=0) + jnp.cumsum(c * jnp.ones_like(x), axis=0),
    lambda x, c: jnp.take_along_axis(x, jnp.argsort(x * c, axis=0), 0)[::-1][np.array([2, 0])],
    lambda x, c: jnp.sum(jnp.broadcast_to(c, x.shape), axis=0) * jnp.prod(x, axis=0) ** -3,
    lambda x, c: (x[:, None] * c[None]).reshape(9, -1)[1:8:2].T @ np.arange(4.0),
    lambda x, c: jax.lax.scan(lambda total, own: (total + own, total), c[0] + 0 * x[0], x, reverse=True)[1],
    lambda x, c: jax.vmap(lambda own: jax.lax.while_loop(lambda v: v < 5, lambda v: 2 * v + 1, abs(own)))(x[0]),
    lambda x, c: ((10 * x).astype(int) // 3 + (10 * x).astype(int) % 4).astype(float),
]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("rows", [1, 3, 7])
def test_one_trace_serves_any_rows_and_shared_parameters(function, rows):
    x, shared = np.random.default_rng(rows).standard_normal((3, rows)), np.array([[2.0], [-1.0], [0.5]])
    program = interpreted(Signature.of(function, (), (x, shared)))
    assert_allclose(program(rows, x, shared), jax.jit(function)(x, np.broadcast_to(shared, x.shape)), rtol=1e-13)


def test_what_numpy_cannot_run_is_compiled():
    x = np.linspace(1, 2, 5)
    assert interpreted(Signature.of(jax.lax.lgamma, (), (x,))) is None
    assert_allclose(_rows.run_on_host(jax.lax.lgamma, (), x), jax.lax.lgamma(x))


def test_keys_are_jax_own():
    for seed in (0, 7, -3, 2**40 + 5):
        key = jax.random.key(seed)
        assert _draws.as_key(seed) == key
        assert _draws.fold_in(key, 1 << 20) == jax.random.fold_in(key, 1 << 20)
        assert_array_equal(_draws._block_keys(key, 5), _draws._traced_block_keys(key, 5))
