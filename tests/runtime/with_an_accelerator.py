"""Where work runs. ``test_devices.py`` runs this in a process with three virtual devices.

The first two stand for accelerators, and the first is JAX's real default, so that a stray operation shows there. The
third stands for the CPU. Nothing in the package is patched, so its cache works as it does for a user.
"""

import os
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mgljax as mj
from mgljax.runtime._fusion import _CHECKED_ROWS

ACCELERATOR, OTHER_ACCELERATOR, CPU = jax.devices()
LONG = 300_000
# The interpreter would hide where the programs for small work are compiled and run.
os.environ["MGLJAX_COMPILE"] = "always"


def pretend(has_cpu):
    def devices(backend=None):
        if backend != "cpu":
            return [ACCELERATOR]
        if not has_cpu:
            raise RuntimeError("Unknown backend cpu")
        return [CPU]

    jax.default_backend = lambda: "gpu"
    jax.devices = jax.local_devices = devices


calls = []
compilations = []
waits = []
run_program, device_get = jax.stages.Compiled.__call__, jax.device_get


def recorded_call(program, *arguments):
    results = run_program(program, *arguments)
    (device,) = jax.tree.leaves(results)[0].devices()
    shapes = [np.shape(argument) for argument in arguments]
    if shapes[0] != (_CHECKED_ROWS,):  # That is the check of XLA, which is made once for an installation.
        calls.append(SimpleNamespace(device=device, shapes=shapes))
    return results


def recorded_wait(arrays):
    if np.shape(jax.tree.leaves([arrays, 0])[0]) != (_CHECKED_ROWS,):
        waits.append(1)
    return device_get(arrays)


def record_compilation(event, *_, fun_name="", **__):
    # The joint reduction is the check of XLA, which is made once for an installation.
    if "backend_compile" in event and "joint_reduction" not in fun_name:
        compilations.append(jax.config.jax_default_device or ACCELERATOR)


jax.stages.Compiled.__call__ = recorded_call
jax.device_get = recorded_wait
jax.monitoring.register_event_duration_secs_listener(record_compilation)


@contextmanager
def counted():
    for records in (calls, compilations, waits):
        records.clear()
    yield


def calls_on(device):
    return [call for call in calls if call.device == device]


def rows_sent(device=ACCELERATOR):
    return sum(call.shapes[-1][-1] for call in calls_on(device))


def points(rows, dim=2):
    normal = np.random.default_rng(0).multivariate_normal(np.zeros(dim), 0.5 + 0.5 * np.eye(dim), rows)
    return stats.norm.cdf(normal)


def clayton_logpdf(theta, u):
    return np.log1p(theta) - (1 + theta) * np.log(u).sum(-1) - (2 + 1 / theta) * np.log((u.T**-theta).sum(0) - 1)


def clayton_vine():
    return mj.Vine(mj.VineStructure.d_vine(3), [[mj.Clayton(2.0), mj.Clayton(1.0)], [mj.Independence(2)]])


def check_small_work():
    u = points(500, 3)
    with counted():
        vine = mj.fit_vine(u, families=["clayton", "gaussian"]).copula()
        results = [vine.logpdf(u), vine.logpdf(u[:499]), vine.sample(0, 100)]
        results += [mj.Clayton(2.0).sample_conditional(0, 50, 0, 0.3), mj.margins.Lognormal(0.0, 1.0).variance()]
        mj.fit("clayton", u[:, :2]).summary()
    assert calls == calls_on(CPU) != []
    assert ACCELERATOR not in compilations
    assert all(result.devices() == {CPU} and not result.committed for result in results)
    mj.Clayton(2.0).logpdf(u[:100, :2])
    with counted():
        for rows in range(101, 105):
            assert_allclose(mj.Clayton(2.0).logpdf(u[:rows, :2]), clayton_logpdf(2.0, u[:rows, :2]), atol=1e-12)
            mj.Clayton(2.0).sample_conditional(0, rows - 50, 0, 0.3)
    assert not compilations


def check_long_methods():
    u = points(LONG)
    for number, rows in enumerate((LONG, LONG - 1, 140_001)):
        theta = np.linspace(1.0, 2.0, rows)
        with counted():
            assert_allclose(mj.Clayton(theta).logpdf(u[:rows]), clayton_logpdf(theta, u[:rows]), atol=1e-11)
        assert rows <= rows_sent() < 1.25 * rows
        assert len(waits) == 1
        assert len(compilations) <= (number == 0)


def check_long_vine():
    u = points(100_000, 3)
    with counted():
        assert_allclose(
            clayton_vine().logpdf(u), clayton_logpdf(2.0, u[:, :2]) + clayton_logpdf(1.0, u[:, 1:]), atol=1e-11
        )
    assert len(u) <= rows_sent() < 1.25 * len(u)
    assert len(waits) == 1


def check_long_fit():
    u = points(LONG)
    with counted():
        fit = mj.fit("clayton", u, cov="hessian")
    evaluations, remainder = divmod(len(waits), 2)  # The rows make two pieces.
    assert not remainder
    assert 1 <= evaluations <= 8
    assert evaluations * LONG <= sum(call.shapes[0][-1] for call in calls_on(ACCELERATOR)) < 1.25 * evaluations * LONG
    assert compilations.count(ACCELERATOR) <= 1
    logliks = [clayton_logpdf(fit.params[0] + change, u).sum() for change in (-1e-5, 0.0, 1e-5)]
    assert_allclose(fit.loglik, logliks[1], rtol=1e-10)
    assert np.argmax(logliks) == 1


def check_many_draws():
    for model in (mj.Clayton(2.0), clayton_vine()):
        with counted():
            draws = np.asarray(model.sample(1, 100_000))
        assert calls == calls_on(ACCELERATOR) != []
        assert len(waits) <= 2
        with counted():
            assert_allclose(draws[:2000], model.sample(1, 2000), rtol=1e-10)
            model.sample(1, 110_000)
        assert ACCELERATOR not in compilations


def check_batches():
    batch = points(20 * 700).reshape(20, 700, 2)
    with counted():
        fits = mj.fit_batch("clayton", batch)
        mj.fit_batch("clayton", batch[:13, :600])
    assert [call.shapes[0][::2] for call in calls_on(ACCELERATOR)] == [(16, 768)] * 3
    assert len(waits) == 3
    assert compilations.count(ACCELERATOR) <= 1
    assert_allclose(fits.params[[0, 19]], [mj.fit("clayton", batch[index]).params for index in (0, 19)], rtol=1e-6)


def check_study():
    with counted():
        study = mj.study("clayton", params={"theta": 2.0}, n=200, reps=16, cov="sandwich")
    assert len(calls_on(ACCELERATOR)) == 1
    assert abs(study.estimates.mean() - 2.0) < 4 * study.se.mean() / np.sqrt(16)
    with counted():
        result = mj.monte_carlo(lambda key: {"x": jax.random.normal(key)}, 16)
    # One call is compared with plain calls, and the other runs all the replicates.
    assert len(calls_on(ACCELERATOR)) == 2
    assert_allclose(result.values["x"][15], jax.random.normal(jax.random.fold_in(jax.random.key(0), 15)))


def check_users_devices():
    u = points(LONG)
    expected = clayton_logpdf(2.0, u)
    for device in (OTHER_ACCELERATOR, CPU):
        with counted():
            long = mj.Clayton(2.0).logpdf(jax.device_put(u, device))
            with jax.default_device(device):
                by_default = mj.Clayton(2.0).logpdf(u)
        assert {call.device for call in calls} == {device}
        short = mj.Clayton(jax.device_put(2.0, device)).logpdf(u[:100])
        draws = mj.Clayton(2.0).sample(jax.device_put(jax.random.key(0), device), 100)
        assert all(result.devices() == {device} and result.committed for result in (long, short, draws))
        assert by_default.devices() == {device}
        assert_allclose(long, expected, atol=1e-11)
        assert_array_equal(by_default, long)

    mesh = jax.make_mesh((2,), ("rows",), devices=[ACCELERATOR, OTHER_ACCELERATOR])
    split = mj.Clayton(2.0).logpdf(jax.device_put(u[:100], NamedSharding(mesh, P("rows"))))
    assert split.sharding.spec == P("rows")
    assert_allclose(split, expected[:100], atol=1e-11)
    theta = np.linspace(1.0, 2.0, 100)
    split_draws = mj.Clayton(jax.device_put(theta, NamedSharding(mesh, P("rows")))).sample(0, 100)
    assert_array_equal(split_draws, mj.Clayton(theta).sample(0, 100))
    automatic = NamedSharding(jax.sharding.Mesh(mesh.devices, ("rows",)), P("rows"))
    assert_allclose(mj.Clayton(2.0).logpdf(jax.device_put(u[:100], automatic)), expected[:100], atol=1e-11)
    with jax.set_mesh(mesh):
        assert_allclose(mj.Clayton(2.0).logpdf(u), expected, atol=1e-11)
        assert_allclose(mj.Clayton(2.0).logpdf(u[:100]), expected[:100], atol=1e-11)


def check_nothing_is_compiled_again():
    u = points(LONG)
    with counted():
        for device in (ACCELERATOR, OTHER_ACCELERATOR, CPU):
            assert_allclose(mj.Clayton(2.0).logpdf(jax.device_put(u, device)), clayton_logpdf(2.0, u), atol=1e-11)
        clayton_vine().logpdf(points(120_000, 3))
        mj.fit_batch("clayton", u[: 10 * 650].reshape(10, 650, 2))
    assert {call.device for call in calls} == {ACCELERATOR, OTHER_ACCELERATOR, CPU}
    assert not compilations


def check_without_a_cpu():
    u = points(60_000)
    with counted():
        fit = mj.fit("clayton", u)
        assert_allclose(fit.loglik, clayton_logpdf(fit.params[0], u).sum(), rtol=1e-10)
        assert_allclose(mj.Clayton(2.0).logpdf(u), clayton_logpdf(2.0, u), atol=1e-11)
        assert mj.Clayton(2.0).sample(0, 10).devices() == {ACCELERATOR}
    assert calls == calls_on(ACCELERATOR) != []


if __name__ == "__main__":
    pretend(has_cpu="without_a_cpu" not in sys.argv)
    for name in sys.argv[1:]:
        globals()[f"check_{name}"]()
