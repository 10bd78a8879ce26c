import itertools
import json
import os
import pickle
import random
import shutil
import socket
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgljax as mj
from mgljax.studies._checkpoint import Checkpoint
from mgljax.studies._fingerprint import Fingerprint
from mgljax.studies._monte_carlo_result import monte_carlo_result
from mgljax.studies._table import ReplicateTable
from mgljax.studies._traced_function import TracedFunction, step


def words(key):
    return jax.random.key_data(key).tolist()


def traced(key):
    x = jax.random.normal(key, (2, 3))
    return {"x": x, "is_positive": x[0, 0] > 0, "first": x[0, 0]}


def on_host(key):
    return {name: np.asarray(value) for name, value in traced(key).items()}


def uniform(key):
    return np.random.default_rng(words(key)).random()


@pytest.fixture(scope="module")
def plain():
    return mj.monte_carlo(traced, 200, seed=7)


def test_a_replicate_is_the_function_at_its_key_and_the_means_have_their_errors(plain):
    keys = [jax.random.fold_in(jax.random.key(7), index) for index in range(200)]
    expected = np.stack([jax.random.normal(key, (2, 3)) for key in keys])
    assert_allclose(plain.values["x"], expected, rtol=1e-12)
    assert_allclose(plain.mean["x"], expected.mean(axis=0))
    assert_allclose(plain.mcse["first"], expected[:, 0, 0].std(ddof=1) / np.sqrt(200))
    frame = plain.to_frame()
    assert list(frame) == [*(f"x[{i},{j}]" for i in range(2) for j in range(3)), "is_positive", "first"]
    assert_allclose(plain.means_frame()[["mean", "mcse"]].T, frame.astype(float).agg(["mean", "sem"]))
    assert "was compiled" in plain.summary()
    assert pickle.loads(pickle.dumps(plain)).summary() == plain.summary()


def test_neither_the_route_nor_the_chunks_change_a_replicate(plain):
    hosted = mj.monte_carlo(on_host, 11, seed=7)
    assert "cannot trace it" in hosted.summary()
    assert_allclose(hosted.values["x"], plain.values["x"][:11], rtol=1e-12)
    assert_array_equal(mj.monte_carlo(traced, 11, seed=7, chunk_size=3).values["x"], plain.values["x"][:11])


def test_failures_keep_their_causes_and_leave_the_means():
    def replicate(key):
        u = uniform(key)
        if u < 0.2:
            raise ArithmeticError(f"{u} is too low")
        return {"u": u, "ratio": np.inf if u > 0.9 else 1, "label": "high" if u > 0.5 else "low"}

    u = mj.monte_carlo(lambda key: {"u": uniform(key)}, 100).values["u"]
    result = mj.monte_carlo(replicate, 100)
    assert_array_equal(result.failed, (u < 0.2) | (u > 0.9))
    assert result.failures[np.argmin(u)] == f"ArithmeticError: {u.min()} is too low"
    assert result.to_frame()["failure"][np.argmax(u)] == "ratio is not finite: it holds inf"
    assert result.mean["u"] == pytest.approx(u[~result.failed].mean())
    assert result.means_frame()["mean"]["label = high"] == pytest.approx(np.mean(u[~result.failed] > 0.5))
    assert f"{np.sum(u < 0.2)} failed like this. ArithmeticError" in result.summary()
    assert [ax.get_title() for ax in result.plot().axes] == ["u", "ratio", "label"]


def test_a_compiled_replicate_that_is_not_finite_fails_alone(plain):
    result = mj.monte_carlo(lambda key: {"log": jnp.log(traced(key)["first"])}, 200, seed=7)
    assert_array_equal(result.failed, ~plain.values["is_positive"])
    assert "was compiled" in result.summary()


def test_a_value_that_only_some_replicates_give_is_averaged_over_those():
    result = mj.monte_carlo(lambda key: {"u": (u := uniform(key)), "high": u if u > 0.5 else None}, 50)
    u = result.values["u"]
    assert not result.failed.any()
    assert_array_equal(result.values["high"], np.where(u > 0.5, u, np.nan))
    assert result.mean["high"] == pytest.approx(u[u > 0.5].mean())


@pytest.mark.parametrize(
    ("replicate", "error", "message"),
    [
        (lambda key: {"x": key.no_such_member}, AttributeError, "Each of the 10 replicates that were tried failed"),
        (lambda key: {"x": mj.fit("gumble", [[0.5, 0.5]])}, ValueError, "Did you mean 'gumbel'"),
        (lambda key: {"x": uniform(key) * np.nan}, ValueError, "Each of the 30 replicates failed.*x is not finite"),
        (lambda key: uniform(key), TypeError, "must return a dict"),
        (lambda key: {"x": mj.Gumbel(2.0), "u": uniform(key)}, TypeError, "'x' is of the type Gumbel"),
        (lambda key: {"x": np.ones(1 + (uniform(key) > 0.5))}, ValueError, "value x holds numbers of shape"),
        (lambda key: {"x": uniform(key) and None}, ValueError, "gave no values"),
        (3, TypeError, "must be a function"),
    ],
)
def test_a_mistake_raises(replicate, error, message):
    with pytest.raises(error, match=message):
        mj.monte_carlo(replicate, 30)


def test_a_function_that_always_raises_does_not_claim_its_folder(tmp_path):
    with pytest.raises(ZeroDivisionError):
        mj.monte_carlo(lambda key: {"x": 1 / 0}, 5, checkpoint=tmp_path)
    assert mj.monte_carlo(on_host, 5, checkpoint=tmp_path).reps == 5


def test_warnings_are_counted_and_given_once(tmp_path):
    def replicate(key):
        u = uniform(key)
        for _ in range(2 * (u > 0.5)):
            warnings.warn(f"{u} is high", mj.FitWarning, stacklevel=1)
        return {"u": u}

    for _ in range(2):
        with pytest.warns(mj.FitWarning, match="of 40 replicates gave warnings") as given:
            result = mj.monte_carlo(replicate, 40, checkpoint=tmp_path)
        assert len(given) == 1
        assert list(result.warnings.values()) == [np.sum(result.values["u"] > 0.5)]


GENERATOR = np.random.default_rng()


@pytest.mark.parametrize(
    "draw",
    [lambda: np.random.rand(), lambda: random.random(), lambda: GENERATOR.random()],
)
def test_generators_with_a_state_follow_the_seed_and_are_left_as_they_were(draw):
    def states():
        return pickle.dumps([np.random.get_state(), random.getstate(), GENERATOR.bit_generator.state])

    def replicate(key):
        return {"x": draw() + 0.0 * jax.random.normal(key)}

    before = states()
    x = mj.monte_carlo(replicate, 20).values["x"]
    assert states() == before
    draw()
    assert len(set(x)) == 20
    assert_array_equal(mj.monte_carlo(replicate, 7).values["x"], x[:7])
    assert not set(x) & set(mj.monte_carlo(replicate, 7, seed=1).values["x"])


@pytest.mark.parametrize("draw", [lambda: np.random.default_rng().random(), partial(next, itertools.count())])
def test_other_impure_functions_are_called_each_time_with_a_warning(draw):
    with pytest.warns(UserWarning, match="other values of x when it was called again"):
        result = mj.monte_carlo(lambda key: {"x": draw()}, 20)
    assert len(set(result.values["x"])) == 20


def test_a_function_that_sets_its_own_seed_is_warned_of():
    with pytest.warns(UserWarning, match="All 3 replicates gave the same values"):
        mj.monte_carlo(lambda key: {"x": np.random.default_rng(0).normal(), "key": words(key) is None}, reps=3)


def test_a_key_that_is_given_to_numpy_as_a_seed_gets_its_remedy():
    with pytest.raises(TypeError, match="make a generator of it"):
        mj.monte_carlo(lambda key: {"x": np.random.default_rng(key).normal()}, reps=3)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_key_serves_as_the_seed_that_it_is_made_of(make_key):
    y = np.random.default_rng(0).lognormal(size=30)

    def results(seed):
        fit = mj.fit_margin("lognormal", y, cov="bootstrap", replicates=4, seed=seed)
        return [*fit.se, *mj.monte_carlo(lambda key: {"x": uniform(key)}, reps=2, seed=seed).values["x"]]

    assert results(make_key(2**40 + 5)) == results(2**40 + 5) != results(5)


def test_a_function_that_catches_the_error_of_a_trace_runs_on_the_host(plain):
    def replicate(key):
        try:
            return {"first": float(traced(key)["first"])}
        except TypeError:
            return {"first": np.nan}

    assert_allclose(mj.monte_carlo(replicate, 5, seed=7).values["first"], plain.values["first"][:5], rtol=1e-12)


SCRIPT = """
import dataclasses, functools, jax, numpy as np, pandas as pd, scipy.stats, mgljax as mj
SHIFT = 1.0
OPTIONS = {"names": {"a", "b", "c"}, "table": pd.DataFrame({"x": [1.5, 2.5], "group": ["p", "q"]})}
LAW = scipy.stats.norm(0.25)
COPULA = mj.Gumbel(2.5)
CALLS = []

@dataclasses.dataclass
class Scale:
    factor: float = 3.0
    def of(self, x):
        return self.factor * x

@functools.cache
def helper(depth):
    return 4.0 if depth == 0 else helper(depth - 1)

def make(offset, scale=Scale()):
    def replicate(key, power, extra=np.arange(3)):
        class Local:
            size = 5.0
        CALLS.append(1)
        u = np.random.default_rng(jax.random.key_data(key).tolist()).random()
        total = sum(helper(1) for name in OPTIONS["names"] if name in {"a", "b"}) + OPTIONS["table"]["x"].sum()
        return {"x": scale.of(u) ** power + SHIFT + offset + total + Local.size + LAW.rvs() + COPULA.theta + 6.0}
    return replicate

function = functools.partial(make(7.0), power=2)
"""


def defined(script):
    namespace = {"__name__": "__main__"}
    exec(script, namespace)
    return namespace


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    mj.monte_carlo(defined(SCRIPT)["function"], 4, checkpoint=folder)
    return folder


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SHIFT = 1.0", "SHIFT = 1.5", r"replicate\(\).SHIFT is 1.0 there and 1.5 here"),
        ("2.5]", "2.6]", "OPTIONS.table"),
        ('"c"}', '"d"}', "OPTIONS.names"),
        ("0.25", "0.26", "LAW"),
        ("Gumbel", "Joe", "COPULA"),
        ("Gumbel(2.5)", "Gumbel(2.6)", "COPULA"),
        ("Scale()", "Scale(3.5)", "scale.factor"),
        ("factor * x", "factor + x", r"of\(\)"),
        ("4.0", "4.5", r"helper\(\)"),
        ("5.0", "5.5", r"replicate\(\) is"),
        ("6.0", "6.5", r"replicate\(\) is"),
        ("7.0", "7.5", "offset"),
        ("power=2", "power=3", "power"),
        ("arange(3)", "arange(4)", "extra"),
    ],
)
def test_a_checkpoint_of_another_function_is_refused(old, new, message, folder):
    with pytest.raises(ValueError, match=f"different design: .*{message}"):
        mj.monte_carlo(defined(SCRIPT.replace(old, new))["function"], 8, checkpoint=folder)


@pytest.mark.parametrize(
    "definition",
    [
        "V = types.MappingProxyType({'a': @})",
        "V = collections.defaultdict(list, {1: @})",
        "class V:\n    def __mul__(self, x): return @",
        "V = jax.vmap(lambda x: x, in_axes=@)",
        "V = (threading.Lock(), jax.random.key(@))",
        "V = [np.sin, np.cos][@ - 1]",
        "V = [np.random.rand, np.random.randn][@ - 1]",
        "V = np.ma.masked_equal([1, 2], @)",
        "V = mj.Vine([[(0, 1)]], [[mj.Clayton(2.0).rotate(90 * @)]]).sample",
    ],
)
def test_a_fingerprint_follows_a_value_and_not_its_address(definition):
    script = f"import collections, threading, types, jax, numpy as np, mgljax as mj\n{definition}\nf = lambda key: V"
    first, again, other = (Fingerprint("f", defined(script.replace("@", digit))["f"]).entries for digit in "112")
    assert first == again != other


def test_a_checkpoint_of_another_seed_or_of_a_study_is_refused(folder):
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        mj.monte_carlo(defined(SCRIPT)["function"], 8, seed=1, checkpoint=folder)
    with pytest.raises(ValueError, match="different design"):
        mj.study("gaussian", [0.5], checkpoint=folder)


def test_a_function_resumes_in_a_new_process_and_at_another_line(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "run")
    moved = SCRIPT.replace("        CALLS", "        # This is a comment.\n        CALLS")
    run = "np.save('x.npy', mj.monte_carlo(function, 7, checkpoint='run').values['x'])\nassert len(CALLS) == 4"
    (tmp_path / "script.py").write_text(f"\n\n\n{moved}\n{run}")
    subprocess.run([sys.executable, "script.py"], check=True, cwd=tmp_path, timeout=300)
    assert_array_equal(np.load(tmp_path / "x.npy"), mj.monte_carlo(defined(SCRIPT)["function"], 7).values["x"])


def test_helpers_in_modules_and_under_transformations_are_followed(tmp_path, monkeypatch):
    (tmp_path / "monte_carlo_helpers.py").write_text(
        "import jax\nSIZE = 2.0\nf = jax.jit(jax.grad(lambda x: SIZE * x))"
    )
    monkeypatch.syspath_prepend(tmp_path)

    def replicate(key):
        import monte_carlo_helpers

        return {"x": monte_carlo_helpers.f(uniform(key))}

    for reps in (2, 3):
        assert mj.monte_carlo(replicate, reps, checkpoint=tmp_path / "run").mean["x"] == 2.0
    sys.modules["monte_carlo_helpers"].SIZE = 3.0
    with pytest.raises(ValueError, match=r"SIZE is 2\.0 there and 3\.0 here"):
        mj.monte_carlo(replicate, 4, checkpoint=tmp_path / "run")


def test_a_changed_global_is_compiled_anew():
    namespace = defined("import jax\nSHIFT = 0.0\nf = lambda key: {'x': SHIFT + jax.random.uniform(key)}")
    first = mj.monte_carlo(namespace["f"], 5)
    namespace["SHIFT"] = 1.0
    second = mj.monte_carlo(namespace["f"], 5)
    assert_allclose(second.values["x"], first.values["x"] + 1.0)
    assert "was compiled" in second.summary()


def test_an_interrupted_run_keeps_what_was_done(tmp_path):
    calls = []

    def replicate(key):
        u = uniform(key)
        calls.append(u)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return {"u": u, "label": "high" if u > 0.5 else "low"}

    with pytest.raises(KeyboardInterrupt):
        mj.monte_carlo(replicate, 10, checkpoint=tmp_path)
    resumed = mj.monte_carlo(replicate, 10, checkpoint=tmp_path)
    assert len(calls) == 8 + 4
    assert resumed.to_frame().equals(mj.monte_carlo(replicate, 10).to_frame())
    os.truncate(next(tmp_path.glob("*.npz")), 300)
    with pytest.raises(ValueError, match=r"\.npz is damaged"):
        mj.monte_carlo(replicate, 10, checkpoint=tmp_path)


def test_a_version_two_checkpoint_of_a_function_is_read_whole():
    fixture = Path(__file__).parents[1] / "fixtures" / "monte-carlo-v2"
    design = json.loads((fixture / "study.json").read_text())["design"]
    table = ReplicateTable(8)
    for part in Checkpoint(fixture, design, 2).read():
        table.record(*part)
    result = monte_carlo_result(table.columns, 0, "")
    u = np.array([uniform(jax.random.fold_in(jax.random.key(0), index)) for index in range(8)])
    assert_array_equal(result.values["u"], np.where(u < 0.3, np.nan, u))
    assert_array_equal(result.values["label"], np.select([u < 0.3, u > 0.6], ["", "high"], "low"))
    assert set(result.failures.values()) == {"ValueError: too low"}
    assert result.warnings == {"UserWarning: high": np.sum(u > 0.6)}


def test_two_processes_of_two_devices_share_both_routes(tmp_path, plain):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = f"""
import sys, jax, numpy as np, mgljax as mj
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    {address!r}, 2, int(sys.argv[1]), coordinator_bind_address={address!r}, cluster_detection_method="deactivate"
)
compiled = mj.monte_carlo(lambda key: {{"x": jax.random.normal(key, (2, 3))}}, 21, seed=7)
assert "was compiled" in compiled.summary()
for reps in (4, 21):
    hosted = mj.monte_carlo(lambda key: {{"x": np.array(jax.random.normal(key, (2, 3)))}}, reps, 7, "run")
np.save(sys.argv[1], [compiled.values["x"], hosted.values["x"]])
"""
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [subprocess.Popen([sys.executable, "-c", script, k], env=environment, cwd=tmp_path) for k in "01"]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for k in "01":
        assert_allclose(np.load(tmp_path / f"{k}.npy"), [plain.values["x"][:21]] * 2, rtol=1e-12)


def test_the_accelerators_step_gives_the_same_values_and_exports_for_cuda(plain):
    side_by_side = jax.jit(partial(step, TracedFunction(traced, 7), True, None))
    arguments = (np.uint32([0, 7]), np.int32([0, 1, 2, -1]))
    assert_allclose(side_by_side(*arguments)[0][:3], plain.values["x"][:3], rtol=1e-12)
    module = jax.export.export(side_by_side, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo" in module
    assert "callback" not in module
