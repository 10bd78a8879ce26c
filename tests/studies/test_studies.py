import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgljax as mj
from mgljax.copulas._registry import resolve_family
from mgljax.solver._fused import solve_tables
from mgljax.studies._cell import make_cell
from mgljax.studies._fused_step import step

DESIGN = {"family": "gaussian", "beta": [0.5, 0.2], "n": 100, "seed": 3}
BETA = [-0.6, 0.5, 0.2]


def script(reps, output, before="", **more):
    call = f"mj.study(**{DESIGN | more!r}, reps={reps})"
    return [
        sys.executable,
        "-c",
        f"import mgljax as mj, jax, numpy; {before}numpy.save({str(output)!r}, {call}.estimates)",
    ]


@pytest.fixture(scope="module")
def plain():
    return mj.study(**DESIGN, reps=203)


@pytest.fixture(scope="module")
def grid():
    return mj.paper_study("d2", n=[300, 1000], reps=150)


def test_the_estimator_is_consistent_and_its_intervals_cover(grid):
    table = grid.to_frame().loc[2, 1000]
    assert (np.abs(table["bias"]) < 4 * table["bias_mcse"]).all()
    assert (np.abs(table["variance"] - table["asymptotic_variance"]) < 4 * table["variance_mcse"]).all()
    assert (table["coverage"] > 0.89).all()
    assert (table["mse"] < grid[2, 300].to_frame()["mse"]).all()
    study = grid[2, 1000]
    assert_allclose(table["mse"], np.mean((study.estimates[study.converged] - BETA) ** 2, axis=0))
    assert "coverage" in grid.summary()


def test_replicates_depend_on_the_seed_and_their_number_alone(plain):
    assert_allclose(mj.study(**DESIGN, reps=11, chunk_size=3).estimates, plain.estimates[:11], rtol=1e-10)
    assert not np.allclose(mj.study(**DESIGN | {"seed": 4}, reps=11).estimates, plain.estimates[:11], rtol=1e-3)


def test_boundary_replicates_are_counted():
    study = mj.study("gumbel", params={"theta": 1.02}, n=60, reps=50, margins="ranks")
    row = study.to_frame().iloc[0]
    assert row["boundary"] > 5
    assert row["converged"] + row["boundary"] == 50
    assert f"{row['boundary']:.0f} boundary" in study.summary()


def test_a_wrong_family_is_judged_against_its_own_limit():
    def draw(key, n):
        return jax.numpy.vander(jax.random.uniform(key, (n,)), 2, increasing=True)

    table = mj.study("gumbel", [0.0, 0.0], 1000, reps=60, X=draw, fit_family="gaussian").to_frame()
    assert_allclose(table["truth"], [np.arctanh(np.sin(np.pi / 4)), 0], atol=0.03)
    assert (np.abs(table["bias"]) < 0.03).all()


def test_single_precision_follows_double(grid):
    single, double = mj.paper_study("d2", n=1000, reps=40, dtype="float32"), grid[2, 1000]
    assert single.estimates.dtype == np.float32
    assert single.converged.all()
    assert np.max(np.abs(single.estimates - double.estimates[:40]) / double.se[:40]) < 0.02


def test_a_killed_study_resumes(tmp_path, plain):
    folder = tmp_path / "run"
    process = subprocess.Popen(script(10**6, tmp_path / "unused.npy", checkpoint=str(folder)))
    deadline = time.monotonic() + 300
    while len(list(folder.glob("*.npz"))) < 2 and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    saved = sum(len(dict(np.load(path))["replicates"]) for path in folder.glob("*.npz"))
    resumed = mj.study(**DESIGN, reps=saved + 203, checkpoint=folder)
    assert_allclose(resumed.estimates, mj.study(**DESIGN, reps=saved + 203).estimates, rtol=1e-10)


def test_a_version_one_checkpoint_opens_whole(tmp_path, plain):
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "fixtures" / "study-v1", tmp_path / "run"))
    before = sorted(folder.iterdir())
    assert_allclose(mj.study(**DESIGN, reps=8, checkpoint=folder).estimates, plain.estimates[:8], rtol=1e-6)
    assert sorted(folder.iterdir()) == before


@pytest.mark.parametrize(
    ("damage", "changes", "message"),
    [
        (lambda folder: None, {"n": 101}, "different design: n is 100 there and 101 here"),
        (lambda folder: os.truncate(next(folder.glob("*.npz")), 300), {}, r"replicates-.*\.npz is damaged"),
        (lambda folder: (folder / "study.json").write_text("{"), {}, "study.json is damaged"),
        (lambda folder: (folder / "study.json").unlink(), {}, "study.json is damaged"),
        (
            lambda folder: (folder / "study.json").write_text(json.dumps({"format": "mgljax study", "version": 3})),
            {},
            "newer",
        ),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_refused_and_kept(damage, changes, message, tmp_path):
    mj.study(**DESIGN, reps=4, checkpoint=tmp_path)
    damage(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=message):
        mj.study(**DESIGN | changes, reps=8, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_virtual_devices_give_the_single_device_result(tmp_path, plain):
    subprocess.run(
        script(203, tmp_path / "out.npy", "jax.config.update('jax_num_cpu_devices', 3); "), check=True, timeout=300
    )
    assert_allclose(np.load(tmp_path / "out.npy"), plain.estimates, rtol=1e-9)


def test_two_processes_give_the_single_device_result(tmp_path, plain):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    mj.study(**DESIGN, reps=20, checkpoint=tmp_path / "run")
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    joins = [
        f"jax.distributed.initialize({address!r}, 2, {k}, coordinator_bind_address={address!r}, "
        "cluster_detection_method='deactivate'); "
        for k in range(2)
    ]
    processes = [
        subprocess.Popen(script(203, tmp_path / f"{k}.npy", join, checkpoint=str(tmp_path / "run")), env=environment)
        for k, join in enumerate(joins)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert_allclose(np.load(tmp_path / "0.npy"), plain.estimates, rtol=1e-9)
    assert_array_equal(np.load(tmp_path / "0.npy"), np.load(tmp_path / "1.npy"))


def accelerator(gigabytes):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes << 30})


def paper_cell():
    return make_cell(*[resolve_family("mgl")] * 2, BETA, {}, None, 1000, 10, True, 0, np.float64)


def test_chunks_follow_the_memory_of_the_device():
    small, large = (paper_cell().layout(10**5, accelerator(size)) for size in (4, 64))
    assert small.side_by_side
    assert large.replicates == 16 * small.replicates


def test_the_accelerator_layout_gives_the_same_fits(plain):
    cell = make_cell(*[resolve_family("gaussian")] * 2, DESIGN["beta"], {}, None, 100, 2, False, 3, np.float64)
    layout = cell.layout(8, accelerator(8))
    solution = jax.jit(step, static_argnums=(0, 1, 2))(
        cell.experiment, layout, None, cell.step_inputs(layout), np.arange(8, dtype=np.int32)
    )
    assert_allclose(solution.coefficients, plain.estimates[:8], rtol=1e-9)


def test_a_study_of_ranks_has_the_errors_of_a_single_fit(tmp_path):
    options = {"params": {"theta": 3.0}, "n": 200, "reps": 300, "margins": "ranks"}
    plain, corrected = mj.study("clayton", **options), mj.study("clayton", cov="rank", checkpoint=tmp_path, **options)
    assert_allclose(corrected.estimates, plain.estimates)
    spread = corrected.estimates.std()
    assert plain.se.mean() < 0.85 * spread < corrected.se.mean() < 1.15 * spread
    assert "corrected for margins" in corrected.summary()
    with pytest.raises(ValueError, match="cov is rank there and the default here"):
        mj.study("clayton", checkpoint=tmp_path, **options)
    with pytest.raises(ValueError, match="With margins='known', cov"):
        mj.study("clayton", params={"theta": 3.0}, cov="rank")


def test_a_failed_replicate_is_fitted_again(monkeypatch):
    from mgljax.studies import _fused_job

    options = {"params": {"theta": 3.0}, "n": 200, "reps": 4, "margins": "ranks"}
    expected, run = mj.study("clayton", **options), _fused_job.run_compiled

    def failing(*arguments, **options):
        found = run(*arguments, **options)
        return found._replace(coefficients=np.nan * found.coefficients, status=found.status + mj.Status.FAILED.code)

    monkeypatch.setattr(_fused_job, "run_compiled", failing)
    assert_allclose(mj.study("clayton", **options).estimates, expected.estimates, rtol=1e-6)


def assert_runs_on_cuda_alone(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo" in module
    assert "callback" not in module
    assert "lapack" not in module


def test_kernels_export_for_cuda():
    assert_runs_on_cuda_alone(jax.grad(mj.special.betaincinv), 2.0, 3.0, 0.3)
    for copula in (
        mj.MGL(1.0, 3),
        mj.SurvivalMGLEV(1.0, 3),
        mj.MGB2([1.0, 2.0, 3.0], 1.0),
        mj.Gumbel(2.0, 3),
        mj.StudentT(0.3, 4.0, 3),
        *(kind(2.0, 3) for kind in (mj.Clayton, mj.Frank, mj.Joe)),
        *(kind(1.5, 1.0) for kind in (mj.BB1, mj.BB6, mj.BB7, mj.BB8)),
        *(kind(0.5, 0.8, 2.0) for kind in (mj.Tawn, mj.AsymmetricMGLEV)),
        mj.Vine([[(0, 1), (1, 2)]], [[mj.Clayton(1.0), mj.Gaussian(0.5)]]),
    ):
        assert_runs_on_cuda_alone(lambda c, key: c.logpdf(c.sample(key, 8)), copula, jax.random.PRNGKey(0))


def test_a_joint_exports_for_cuda():
    def figures(model, key):
        draws = model.sample(key, 8) + model.sample(key, 8, sampling="sobol")
        tail_mean = model.total_risk(0.5, draws=32, key=key).tail_value_at_risk
        return model.logpdf(draws).sum() + model.cdf(draws).sum() + tail_mean

    laws = mj.margins
    model = mj.Joint(mj.Clayton(1.0), [laws.Hurdle(laws.Weibull(1.0, 1.0), 0.3), laws.Bernoulli(0.5)])
    assert_runs_on_cuda_alone(jax.value_and_grad(figures), model, jax.random.PRNGKey(0))
    boxes = mj.Joint(mj.Gaussian(corr=np.eye(3)), [laws.Bernoulli(0.5)] * 3)
    assert_runs_on_cuda_alone(mj.Joint.logpdf, boxes, np.ones(3))


def test_risk_measures_export_for_cuda():
    def figures(draws, weights):
        report = mj.risk.report(draws, [0.5, 0.8], layers=[(1, 2)], stress={"y1": 0.5}, weights=weights)
        return sum(measure.estimate.sum() for measure in report.measures.values())

    assert_runs_on_cuda_alone(jax.value_and_grad(figures, (0, 1)), np.ones((64, 2)), np.ones(64))


def test_derivatives_of_fits_export_for_cuda():
    u = np.asarray(mj.Frank(3.0, 3).sample(0, 64))
    data = {"a": -np.log(u[:, 0]), "b": -np.log(u[:, 1]), "x": u[:, 2]}
    joint = mj.fit_joint("frank", ["a", "b"], "weibull", formula="ns(x, df=2)", data=data, cov="hessian")
    for fit in (joint, mj.fit_vine(u, ["frank"])):
        assert_runs_on_cuda_alone(jax.grad(fit.loglik_function()), fit.coefficients)
    assert_runs_on_cuda_alone(jax.grad(lambda x: joint.predict({"x": x}, 0.9).upper.sum()), u[:, 2])
    assert_runs_on_cuda_alone(jax.grad(lambda u: mj.fit_batch("frank", u).se.sum()), u[None])


def test_batched_fit_and_study_step_export_for_cuda():
    cell = paper_cell()
    layout, problem = cell.layout(8, accelerator(16)), cell.experiment.problem
    tables = np.zeros((8, problem.table_columns, layout.capacity))
    assert_runs_on_cuda_alone(
        lambda *values: tuple(solve_tables(problem, layout.block, True, *values)),
        tables,
        np.int32([8, 1000]),
        np.array([np.nan, 0.5, np.nan]),  # This holds a slope, and the step below holds nothing.
    )
    assert_runs_on_cuda_alone(
        lambda numbers: tuple(step(cell.experiment, layout, None, cell.step_inputs(layout), numbers)),
        np.arange(8, dtype=np.int32),
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"family": "student_t"}, "params must give exactly df"),
        ({"X": np.ones((100, 3))}, r"shape \(100, 2\)"),
        ({"n": 2}, "too few rows"),
        ({"reps": 0}, "reps"),
    ],
)
def test_bad_designs_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        mj.study(**DESIGN | changes)


def test_study_plots(grid):
    assert mj.plots.study_curves(grid, "mse").get_ylabel() == "MSE"
    assert [label.get_text() for label in mj.plots.study_boxes(grid[2, 300]).get_xticklabels()] == grid[2, 300].names
    assert len(mj.plots.study_qq(grid[2, 1000], "beta1").collections[0].get_offsets()) == grid[2, 1000].converged.sum()
