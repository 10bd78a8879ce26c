"""What a later JAX may change, simulated in a new process, costs time at most and never a wrong number."""

import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
from numpy.testing import assert_array_equal

from mgljax.runtime import _fusion, _programs

# The interpreter uses neither the joint reduction nor a lowered program, so it is the reference.
CHECK_OF_A_FIT = """
import numpy as np
import mgljax as mj
from mgljax.runtime._tiers import compiling

u = np.random.default_rng(0).uniform(size=(200, 2)) ** [[1, 0.3]]
u[:, 1] = (u[:, 0] + u[:, 1]) / 2
with compiling("never"):
    reference = mj.fit("gumbel", u)
with compiling("always"):
    fit = mj.fit("gumbel", u)
np.testing.assert_allclose([fit.loglik, fit.cov[0, 0]], [reference.loglik, reference.cov[0, 0]], rtol=1e-10)
assert fit.loglik > 10
"""


def run(folder, *parts):
    script = "".join(map(textwrap.dedent, parts))
    environment = os.environ | {"MGLJAX_CACHE": str(folder)}
    ended = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.split()


def test_this_xla_keeps_the_elements_of_a_joint_reduction():
    arrays = np.array([[1.0, np.nan, -0.0], [np.inf, 2.0, 3.0]])
    traced = jax.jit(lambda *lines: _fusion.in_one_loop(lines)).trace(*arrays)
    assert "reduce" in [equation.primitive.name for equation in traced.jaxpr.eqns]
    assert_array_equal(traced.lower().compile()(*arrays), arrays)


def test_a_reduction_that_gives_its_initial_values_is_noticed_once_and_avoided(tmp_path):
    swapped_reduction = """
        import jax
        original = jax.lax.reduce
        calls = []
        def reduce(operands, initial_values, function, axes):
            calls.append(axes)
            return original(operands, initial_values, lambda first, second: function(second, first), axes)
        jax.lax.reduce = reduce
    """
    interpreted_fit = """
        import mgljax as mj
        mj.fit("frank", [[0.1, 0.2], [0.5, 0.9], [0.7, 0.4], [0.8, 0.7]])
        print(len(calls))
    """
    shared_loop = """
        import numpy as np
        from mgljax.runtime._fusion import in_one_loop
        assert np.array_equal(jax.jit(in_one_loop)([np.ones(3), np.ones(3)]), np.ones((2, 3)))
        print(len(calls))
    """
    before_compiling, in_all = run(tmp_path, swapped_reduction, interpreted_fit, CHECK_OF_A_FIT, shared_loop)
    assert before_compiling == "0"
    assert in_all in ("1", "2")  # The check has two programs, and stops at the first that fails.
    # The next process finds the answer, and has no need of the check's program.
    no_check = """
        import jax.experimental.serialize_executable as serialisation
        serialisation.deserialize_and_load = lambda *arguments: calls.append("loaded")
    """
    assert run(tmp_path, swapped_reduction, no_check, shared_loop) == ["0"]


def test_without_the_older_table_of_batching_rules_and_without_a_primitive(tmp_path):
    script = """
        import jax
        from jax.interpreters import batching
        del batching.primitive_batchers

        import numpy as np
        import mgljax as mj
        from scipy.special import betainc, gammaln
        from mgljax.special._elementary import log

        a = np.array([0.5, 2.0, 7.0])
        batched = jax.jit(jax.vmap(lambda a: mj.special.betainc(a, 3.0, 0.4) + log(a) + log(np.float64(2))))
        np.testing.assert_allclose(batched(a), betainc(a, 3.0, 0.4) + np.log(2 * a), rtol=1e-13)

        # If the interpreter comes to refuse a step within a special function, that function is compiled.
        from mgljax.runtime._numpy_primitives import BUILDERS
        from mgljax.runtime._rows import run_on_host
        from mgljax.special._gamma import log_gamma
        del BUILDERS["lt"]
        np.testing.assert_allclose(run_on_host(log_gamma, (), a), gammaln(a), atol=1e-13)
    """
    run(tmp_path, script)


class WithoutPrivateMembers:
    """A lowered program that has only its public members."""

    def __init__(self, lowered):
        self.lowered = lowered

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.lowered, name)


def test_a_users_program_is_not_kept_if_its_constants_cannot_be_listed(monkeypatch, tmp_path):
    lower = jax.stages.Traced.lower
    monkeypatch.setattr(jax.stages.Traced, "lower", lambda traced: WithoutPrivateMembers(lower(traced)))
    monkeypatch.setenv("MGLJAX_CACHE", str(tmp_path))
    for factor in (2.0, 3.0):
        table = factor * np.arange(5000.0)
        assert_array_equal(_programs.run_compiled(lambda x, table=table: x + table, (), np.zeros(5000)), table)
    assert not list(tmp_path.rglob("*.program"))
