"""What is compiled, by counting. Each script runs in a new process, so that nothing is left from other tests."""

import os
import subprocess
import sys
import textwrap

import pytest

PREAMBLE = """
import warnings
import jax, numpy as np
import mgljax as mj

warnings.simplefilter("ignore", mj.FitWarning)
events = []
def record(name, *_, fun_name="", **__):
    if "joint_reduction" not in fun_name:  # That is the check of XLA, which test_later_jax.py counts.
        events.append(name)
jax.monitoring.register_event_duration_secs_listener(record)
def compiled():
    return sum("backend_compile" in name for name in events)
fires = mj.datasets.danish(positive=True)
losses = fires[["Building", "Contents"]]
u = mj.pseudo_obs(losses)
"""


def run(script, **environment):
    ended = subprocess.run(
        [sys.executable, "-c", PREAMBLE + textwrap.dedent(script)],
        env=os.environ | {"MGLJAX_COMPILE": "always"} | environment,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    return ended


def test_a_family_is_compiled_once():
    script = """
        for family in ("survival_mgl", "gumbel", "student_t", "survival_mgl_ev", "mgb2"):
            first = mj.fit(family, u)
            before = compiled()
            trend = mj.fit(family, u, formula="ns(year, df=4) + log(Total)", data=fires)
            mj.fit(family, u[:50].astype(np.float32))
            mj.fit(family, np.tile(u, (8, 1)), weights=np.arange(8 * len(u)) % 3)
            for rotation in (90, 180, 270):
                mj.fit(f"{family}_{rotation}", u[:300])
            for cov in ("sandwich", "rank", "bootstrap"):
                mj.fit(family, u[:300], cov=cov, replicates=3)
            trend.conf_int(), trend.predict(fires[:3], 0.95, "tau"), trend.simulate(0), first.simulate(1, 10)
            trend.row_logliks(), trend.plot(), first.plot(), mj.compare(u, families=[family])
            assert compiled() == before, (family, compiled() - before)
        print(compiled())
    """
    assert int(run(script, MGLJAX_CACHE="").stdout) == 5  # the last two share the beta cdf, and MGB2 adds its inverse


def test_a_joint_model_reuses_its_parts():
    script = """
        mj.fit("gumbel", u), mj.fit_margin("glmga", losses["Building"]), mj.fit_margin("weibull", losses["Contents"])
        before = compiled()
        mj.fit_margin("weibull", "Total", {"scale": "year", "shape": "Profits"}, data=fires, cov="sandwich")
        for margins in (["glmga", "weibull"], ["weibull", "glmga"], "weibull"):
            model = mj.fit_joint("gumbel_180", losses, margins, formula="year", data=fires)
        mj.fit_joint("gumbel", losses, "weibull", cov="bootstrap", replicates=3)
        model.simulate(0), model.simulate(0, given={"Building": 5.0}), model.plot(), model.row_logliks()
        model.total_risk(0.9, {"year": 1990}, 1000)
        print(before, compiled())
    """
    assert run(script, MGLJAX_CACHE="").stdout.split() == ["3", "3"]


FIT = 'print(mj.fit("gaussian", u).params[0], compiled(), sum("jaxpr_trace" in name for name in events))'


def test_a_second_process_neither_traces_nor_compiles_and_damage_heals(tmp_path):
    estimate, compilations, _ = run(FIT, MGLJAX_CACHE=str(tmp_path)).stdout.split()
    assert compilations == "1"
    assert run(FIT, MGLJAX_CACHE=str(tmp_path)).stdout.split() == [estimate, "0", "0"]
    for path in (tmp_path / "programs").iterdir():
        assert path.stat().st_mode & 0o077 == 0
        os.truncate(path, path.stat().st_size // 2)
    healing = run(FIT, MGLJAX_CACHE=str(tmp_path))
    assert (healing.stdout.split()[:2], healing.stderr) == ([estimate, "1"], "")
    assert run(FIT, MGLJAX_CACHE=str(tmp_path)).stdout.split() == [estimate, "0", "0"]


def test_a_stored_program_that_calls_lapack_runs_in_a_new_process(tmp_path):
    script = 'print(mj.fit_batch("gaussian", np.stack([u, u])).params[0, 0], compiled())'
    (first, _), second = (run(script, MGLJAX_CACHE=str(tmp_path)).stdout.split() for _ in range(2))
    assert second == [first, "0"]


def test_two_processes_fill_one_cache_at_once(tmp_path):
    environment = os.environ | {"MGLJAX_CACHE": str(tmp_path), "MGLJAX_COMPILE": "always"}
    processes = [
        subprocess.Popen([sys.executable, "-c", PREAMBLE + FIT], env=environment, stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    first, second = (process.communicate()[0].split()[0].decode() for process in processes)
    assert run(FIT, MGLJAX_CACHE=str(tmp_path)).stdout.split() == [first, "0", "0"] == [second, "0", "0"]


def test_a_changed_outside_family_is_compiled_anew(tmp_path):
    script = """
        import os
        class Shifted(mj.Gumbel):
            def log_density(self, z):
                return super().log_density(z) + jax.numpy.mean(np.linspace(0, 2 * float(os.environ["SHIFT"]), 5000))
        mj.register_family("shifted", Shifted)
        print(mj.fit("shifted", u).loglik, compiled())
    """
    runs = [run(script, MGLJAX_CACHE=str(tmp_path), SHIFT=shift).stdout.split() for shift in ("1", "2", "1")]
    assert [count for _, count in runs] == ["1", "1", "0"]
    assert float(runs[1][0]) - float(runs[0][0]) == pytest.approx(1502)


def test_the_users_own_jax_settings_win(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    run(FIT, MGLJAX_CACHE=str(ours), JAX_ENABLE_COMPILATION_CACHE="false")
    assert not ours.exists()
    own = {"JAX_COMPILATION_CACHE_DIR": str(theirs), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    run(FIT, MGLJAX_CACHE=str(ours), **own)
    assert any(theirs.iterdir())
    assert (
        run(FIT + "; assert jax.config.jax_compilation_cache_dir is None", MGLJAX_CACHE=str(ours)).stdout.split()[1]
        == "1"
    )
