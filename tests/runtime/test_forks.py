"""A forked worker either works or says why it cannot. It never hangs."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="only Linux forks by default")

PREAMBLE = """
import json, multiprocessing
import numpy as np

def attempt(expression):
    try:
        return np.asarray(eval(expression)).tolist()
    except RuntimeError as error:
        return str(error)

def in_child(*expressions):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(attempt, expressions).get(timeout=120)  # only a hang gets this far
"""

AROUND_A_FIT = """
import jax
import mgljax as mj
from mgljax.runtime._tiers import compiling

y = np.random.default_rng(0).lognormal(size=(60, 2))
u = mj.pseudo_obs(y)
law = mj.margins.Lognormal(0.0, 1.0)
estimate = "mj.fit_margin('lognormal', y[:, 0]).params"
results = {"early": in_child(estimate), "parent": attempt(estimate)}
fit = mj.fit_margin("lognormal", y[:, 0])
with compiling("always"):
    law.pdf(y), mj.fit("clayton", u)

def compiled(method, *arguments):
    with compiling("always"):
        return method(*arguments)

results["refused"] = in_child(
    "compiled(law.pdf, y)",
    "compiled(mj.fit, 'clayton', u)",
    "jax.grad(law.logpdf)(1.0)",
    "mj.fit_batch('clayton', u[None])",
    "mj.study('clayton', [0.3, 0.2], 50, reps=2)",
    "mj.Gumbel(2.0).pickands(jax.device_put(u[:, 0]))",
)
interpreted = (
    "law.pdf(y[:, 0])",
    "mj.fit('clayton', u).params",
    "mj.fit('frank', u).params",
    "mj.fit_vine(np.c_[u, u.prod(1)], families=['clayton']).loglik",
    "mj.special.betainc(1.0, 2.0, 0.5)",
)
results["interpreted"] = in_child(*interpreted), [attempt(expression) for expression in interpreted]
light = ("fit.summary()", "fit.conf_int()", "fit.simulate(0, 5)", "mj.pseudo_obs(y)", "str(mj.risk.report(y, 0.5))")
results["light"] = in_child(*light), [attempt(expression) for expression in light]
print(json.dumps(results))
"""

IMPORTED_IN_THE_CHILD = """
import jax
jax.numpy.sin(1.0)
print(json.dumps(in_child("__import__('mgljax').fit_batch('clayton', [[[0.3, 0.4], [0.6, 0.5], [0.2, 0.1]]])")))
"""


def run(script):
    ended = subprocess.run([sys.executable, "-c", PREAMBLE + script], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout)


@pytest.fixture(scope="module")
def results():
    return run(AROUND_A_FIT)


def test_a_worker_that_is_forked_before_the_first_computation_fits(results):
    assert len(results["parent"]) == 2
    assert results["early"] == [results["parent"]]


def test_a_worker_that_would_hang_names_spawn(results):
    assert ['get_context("spawn")' in message for message in results["refused"]] == [True] * 6


def test_a_late_worker_still_does_what_needs_no_compiled_program(results):
    in_child, in_parent = results["light"]
    assert in_child == in_parent


def test_a_late_worker_fits_and_evaluates_in_the_interpreter(results):
    for in_child, in_parent in zip(*results["interpreted"], strict=True):
        assert in_child == pytest.approx(in_parent, rel=1e-10)


def test_a_fork_is_noticed_even_if_the_package_is_imported_after_it():
    (message,) = run(IMPORTED_IN_THE_CHILD)
    assert 'get_context("spawn")' in message
