"""The timed cases. ``speed.py`` runs each in a new process, as ``python cases.py NAME [ARGUMENTS]``."""

import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import baseline
import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import special
from steady_state import warming_up

import mgljax as mj

BETA, ROUNDS = np.array([-0.6, 0.5, 0.2]), 7


def seconds(task: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - start


def race(
    ours: Callable[[], Any],
    peer: Callable[[], Any] | None = None,
    units: int = 1,
    peer_units: int | None = None,
    rounds: int = ROUNDS,
) -> dict[str, float]:
    """Median warm times per unit. The two take turns, so that a busy machine slows both alike."""
    with warming_up():
        first = seconds(ours)
    own, other, busy = [], [], []
    if peer is not None:
        seconds(peer)
    for _ in range(rounds):
        before = time.process_time()
        own.append(seconds(ours))
        busy.append((time.process_time() - before) / own[-1])
        other.append(np.nan if peer is None else seconds(peer))
    warm = np.median(own)
    return {
        "ours": warm / units,
        "peer": np.median(other) / (peer_units or units),
        "compile": max(first - warm, 0.0),
        "cores": np.median(busy),
    }


def regression_data(replicates: int, rows: int, dim: int, beta: np.ndarray = BETA) -> tuple[np.ndarray, np.ndarray]:
    """By NumPy and SciPy alone, so that nothing is compiled before a case starts."""
    rng = np.random.default_rng(0)
    X, u = rng.standard_normal((replicates, rows, 3)), np.empty((replicates, rows, dim))
    X[..., 0] = 1
    a = np.exp(-X @ beta)
    log_theta = np.log(rng.gamma(a + 1)) + np.log(rng.random(a.shape)) / a
    for j in range(dim):
        log_odds = np.log(rng.gamma(0.5, size=a.shape)) - log_theta
        # Where x would underflow, the incomplete beta function is its leading term.
        leading = np.exp(-a * np.maximum(log_odds, 50) - np.log(a) - special.betaln(a, 0.5))
        u[..., j] = np.where(log_odds > 50, leading, special.betainc(a, 0.5, special.expit(-log_odds)))
    return np.minimum(u, 1 - 1e-15), X


def batch(dim: int) -> dict[str, float]:
    u, X = regression_data(512, 1000, dim)
    result = race(lambda: mj.fit_batch("mgl", u, X), lambda: [baseline.fit(u[k], X[k]) for k in range(4)], len(u), 4)
    assert_allclose(mj.fit_batch("mgl", u, X).params[:4], [baseline.fit(u[k], X[k]) for k in range(4)], atol=1e-3)
    return result


def study() -> dict[str, float]:
    u, X = regression_data(4, 1000, 10)
    result = race(
        lambda: mj.study("mgl", BETA, 1000, 10, 512, progress=False).estimates,
        lambda: list(map(baseline.fit, u, X)),
        512,
        4,
    )
    assert_allclose(mj.study("mgl", BETA, 1000, 10, 512, progress=False).estimates.mean(axis=0), BETA, atol=0.01)
    return result


def _quantile_points() -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    return *np.exp(rng.uniform(np.log(0.1), np.log(30), (2, 200_000))), rng.random(200_000)


def inverse() -> dict[str, float]:
    points = _quantile_points()
    result = race(lambda: mj.special.betaincinv(*points), lambda: special.betaincinv(*points), len(points[0]))
    assert_allclose(mj.special.betaincinv(*points), special.betaincinv(*points), rtol=1e-10)
    return result


def inverse_gradients() -> dict[str, float]:
    from tensorflow_probability.substrates import jax as tfp

    def with_gradients(function: Callable[..., Any]) -> Callable[..., Any]:
        def both(a: Any, b: Any, p: Any) -> Any:
            value, pull_back = jax.vjp(lambda a, b: function(a, b, p), a, b)
            return value, *pull_back(jax.numpy.ones_like(value))

        return jax.jit(both)

    points, (ours, peer) = _quantile_points(), map(with_gradients, (mj.special.betaincinv, tfp.math.betaincinv))
    result = race(lambda: ours(*points), lambda: peer(*points), len(points[0]), rounds=5)
    assert np.quantile(np.abs(np.array(ours(*points)) - np.array(peer(*points))), 0.999) < 1e-8
    return result


def danish(family: str) -> dict[str, float]:
    import pyvinecopulib as pv

    u = mj.pseudo_obs(mj.datasets.danish(positive=True)[["Building", "Contents"]].to_numpy(), "kernel")
    peer, columns = pv.Bicop(family=getattr(pv.BicopFamily, family.removesuffix("_t"))), np.asfortranarray(u)
    result = race(lambda: mj.fit(family, u).params, lambda: peer.fit(columns), rounds=41)
    assert_allclose(mj.fit(family, u).loglik, peer.loglik(columns), atol=0.01)
    return result


def vine_gradient() -> dict[str, float]:
    pairs = cycle([mj.Gaussian(0.5), mj.StudentT(0.4, 5.0), mj.Clayton(1.5), mj.Gumbel(1.6), mj.SurvivalMGL(1.2)])
    vine = mj.Vine(mj.VineStructure.d_vine(5), [list(islice(pairs, edges)) for edges in (4, 3, 2, 1)])
    u = np.random.default_rng(0).uniform(size=(1000, 5))
    gradient = jax.jit(jax.grad(lambda vine, u: vine.logpdf(u).sum()))
    result = race(lambda: gradient(vine, u))
    up, down = (jax.tree.map(lambda leaf, step=step: leaf + step, vine).logpdf(u).sum() for step in (1e-6, -1e-6))
    assert_allclose(sum(leaf.sum() for leaf in jax.tree.leaves(gradient(vine, u))), (up - down) / 2e-6, rtol=1e-6)
    return result


def law_gradient() -> dict[str, float]:
    y = jax.numpy.asarray(np.random.default_rng(0).lognormal(size=100_000))
    law, gradient = mj.margins.Lognormal(0.0, 1.0), jax.jit(jax.grad(lambda law, y: law.logpdf(y).sum()))
    result = race(lambda: gradient(law, y), units=len(y), rounds=41)
    assert_allclose(gradient(law, y).mu, np.log(y).sum())
    return result


def extreme_value_density() -> dict[str, float]:
    sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
    from oracles import mgl_ev_stdf

    u = np.random.default_rng(0).uniform(0.05, 0.95, (512, 6))
    tuned, generic = mj.SurvivalMGLEV(0.8, 6), mj.ExtremeValue(mgl_ev_stdf, 6, [0.8])
    result = race(lambda: tuned.logpdf(u), lambda: generic.logpdf(u), len(u), rounds=3)
    assert_allclose(tuned.logpdf(u), generic.logpdf(u), atol=1e-6)
    return result


def extreme_value_fit() -> dict[str, float]:
    X = regression_data(1, 1000, 0)[1][0]
    u = np.asarray(mj.SurvivalMGLEV(np.exp(X @ BETA), 10).sample(0, 1000))
    result, fit = race(lambda: mj.fit("survival_mgl_ev", u, X).params, rounds=3), mj.fit("survival_mgl_ev", u, X)
    assert (np.abs(fit.params - BETA) < 4 * fit.se).all()
    return result


def full_matrix() -> dict[str, float]:
    stocks = np.loadtxt(Path(os.environ["MGLJAX_DATA"]) / "dax15.csv", delimiter=",", skiprows=1)
    return {"ours": seconds(lambda: mj.fit("student_t_full", stocks).params)}


def reading() -> dict[str, float]:
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "losses.csv")
        losses = pd.DataFrame(np.random.default_rng(0).lognormal(size=(10**6, 3)), columns=list("abc"))
        losses.to_csv(path, index=False)
        assert mj.read_table(path).equals(losses)
        return race(lambda: len(mj.read_table(path)), lambda: len(pd.read_csv(path)), rounds=3)


def refused_options() -> list[str]:
    from mgljax.runtime._programs import QUICK_TO_COMPILE, SHARED_LOOPS, accepted_options

    options = (*SHARED_LOOPS, *QUICK_TO_COMPILE)
    return [jax.__version__, *(name for name, _ in options if name not in accepted_options(options))]


def first_fit() -> dict[str, float]:
    u, X = (part[0] for part in regression_data(1, 1000, 10))
    return {"ours": seconds(lambda: mj.fit("mgl", u, X).params)}


def cliffs() -> dict[str, float]:
    usual = regression_data(128, 1000, 10)
    extreme = usual[0].copy()
    extreme[:, 0] = [1e-100] * 5 + [1 - 1e-13] * 5
    sets = {
        f"delta {delta}": regression_data(128, 1000, 10, np.array([np.log(delta), 0.5, 0.2])) for delta in (20, 0.01)
    }
    sets["One row at 1e-100 and 1 - 1e-13"] = (extreme, usual[1])
    races = {
        name: race(lambda data=data: mj.fit_batch("mgl", *data), lambda: mj.fit_batch("mgl", *usual))
        for name, data in sets.items()
    }
    return {name: times["ours"] / times["peer"] for name, times in races.items()}


def scaling(rows: int, dim: int, replicates: int) -> dict[str, float]:
    if replicates > 1:
        mj.study("mgl", BETA, rows, dim, 32, progress=False)
        return {"ours": seconds(lambda: mj.study("mgl", BETA, rows, dim, replicates, progress=False).estimates)}
    u, X = (part[0] for part in regression_data(1, rows, dim))
    return race(lambda: mj.fit("mgl", u, X).params, rounds=1 if rows > 10**6 else 3)


def whole_paper() -> dict[str, float]:
    return {
        "ours": seconds(
            lambda: [len(mj.paper_study(name, progress=False).summary()) for name in ("d2", "d10", "dynamic")]
        )
    }


def bootstrap() -> dict[str, float]:
    fit = mj.fit("survival_mgl", mj.pseudo_obs(mj.datasets.danish(positive=True)[["Building", "Contents"]]))
    return race(lambda: mj.diagnostics.copula_gof(fit, 1000, progress=False).p_value, rounds=1)


def limits() -> dict[str, Any]:
    """The machine's rate of fused multiply-adds, from a matrix product, and each kernel's operations and rate."""
    from mgljax.copulas._registry import resolve_family
    from mgljax.likelihoods._columns import logits
    from mgljax.likelihoods._copula import CopulaLikelihood
    from mgljax.runtime._programs import SHARED_LOOPS, accepted_options
    from mgljax.runtime._threads import core_count, in_threads

    matrix, product = jax.numpy.ones((2048, 2048)), jax.jit(lambda m: m @ m)
    found: dict[str, Any] = {"peak": 2 * 2048**3 / race(lambda: product(matrix))["ours"]}
    for family, dim, rows in (
        ("mgl", 10, 128),
        ("mgl", 2, 128),
        ("student_t", 2, 128),
        ("gumbel", 2, 128),
        ("survival_mgl_ev", 10, 16),
    ):
        u, X = (part[0] for part in regression_data(1, rows, dim))
        problem = CopulaLikelihood(resolve_family(family), dim, True).table_problem(3)
        data, start = (
            (jax.jit(problem.likelihood.prepare)(logits(u).T), [X.T, *[None] * (problem.size - 3)], np.ones(rows)),
            np.full(problem.size, 0.1),
        )

        def evaluate(point: Any, *data: Any, problem: Any = problem) -> Any:
            return problem.evaluation(problem.block_sums(point, *data))

        def repeated(start: Any, data: Any, evaluate: Any = evaluate) -> Any:
            def again(_: Any, point: Any) -> Any:
                return point + 1e-30 * sum(part.sum() for part in evaluate(point, *data))

            return jax.lax.fori_loop(0, 100, again, start)

        operations = jax.jit(evaluate).lower(start, *data).compile().cost_analysis()["flops"]
        compiled = jax.jit(repeated).lower(start, data).compile(accepted_options(SHARED_LOOPS))
        taken = race(
            lambda c=compiled, a=(start, data): list(in_threads(lambda _: np.asarray(c(*a)), range(core_count()))),
            units=100 * core_count(),
        )["ours"]
        found[f"{family}, d = {dim}"] = [operations / (rows * dim), taken / (rows * dim)]
    return found


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*(int(word) if word.isdigit() else word for word in sys.argv[2:]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"result": measured, "memory": peak, "device": jax.devices()[0].device_kind}))
