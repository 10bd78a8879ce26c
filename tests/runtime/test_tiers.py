"""When a row function leaves the interpreter, by counting. What a new process does is tested in one."""

import gc
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest

import mgljax as mj
from mgljax.runtime._collector import collector_paused
from mgljax.runtime._host_programs import Effort, HostProgram, Steps
from mgljax.runtime._threads import in_threads, share_among_threads
from mgljax.runtime._tiers import Tier, afresh, compiling, price_of_compiling, repeated

PREAMBLE = """
import sys, warnings
import jax, numpy as np
import mgljax as mj

warnings.simplefilter("ignore", mj.FitWarning)
events = []
def record(name, *_, fun_name="", **__):
    if "joint_reduction" not in fun_name:  # That is the check of XLA, which test_later_jax.py counts.
        events.append(name)
jax.monitoring.register_event_duration_secs_listener(record)
def count(kind):
    return sum(kind in name for name in events)
fires = mj.datasets.danish(positive=True)
u = mj.pseudo_obs(fires[["Building", "Contents"]])
"""


BY_ROW, SHARED = np.empty(2), np.empty(1)


def printed(script, cache=""):
    environment = os.environ | {"MGLJAX_CACHE": str(cache), "MGLJAX_COMPILE": ""}
    command = [sys.executable, "-c", PREAMBLE + textwrap.dedent(script)]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.split()


def test_first_answers_with_the_defaults_compile_nothing_and_import_little():
    script = """
        mj.fit("survival_mgl", u, formula="ns(year, df=2)", data=fires, cov="rank").summary()
        mj.fit("auto", u).summary()
        str(mj.compare_margins(fires["Contents"]))
        mj.Gumbel(2.0).pdf(u), mj.margins.Lognormal(0.0, 1.0).quantile(0.5), mj.special.betaincinv(2.0, 3.0, 0.1)
        print(count("backend_compile"), *(name for name in ("matplotlib", "scipy.stats") if name in sys.modules))
    """
    assert printed(script) == ["0"]


def test_repeated_fits_earn_a_program_at_the_same_fit_each_time_and_a_later_process_loads_it(tmp_path):
    script = """
        fits = [mj.fit("gumbel", u)]
        while not count("backend_compile") and len(fits) < 1000:
            fits.append(mj.fit("gumbel", u))
        print(len(fits), fits[0].params[0], mj.fit("gumbel", u).params[0], count("backend_compile"))
    """
    fits, interpreted, compiled, compilations = first_time = printed(script, tmp_path)
    assert 10 < int(fits) < 1000
    assert compilations == "1"
    assert float(interpreted) == pytest.approx(float(compiled), rel=1e-10)
    assert printed(script) == first_time
    later = """
        from mgljax.runtime import _programs
        estimate = mj.fit("gumbel", u).params[0]
        loaded = [key for key in _programs._made if getattr(key[0], "function", count).__name__ == "_over_blocks"]
        print(estimate, len(loaded), count("backend_compile"), count("jaxpr_trace"))
    """
    assert printed(later, tmp_path) == [compiled, "1", "0", "0"]


def tier_and_program():
    """A program that reaches its price in ten calls on 1,000 rows, and its tier."""
    elements = price_of_compiling(Effort(0, 0, size=1)) // 10_000
    program = HostProgram(Steps([], [], (), Effort(0, elements, size=1), {0b01: elements}), [], None, ())
    tier = Tier(lambda: program, lambda: False)
    return lambda rows=1000, inputs=(BY_ROW, SHARED): tier.route(rows, 1, inputs), program


@pytest.fixture(autouse=True)
def default_policy(monkeypatch):
    monkeypatch.delenv("MGLJAX_COMPILE", raising=False)


def test_work_that_is_done_pays():
    route, program = tier_and_program()
    assert [route() for _ in range(12)] == [program] * 9 + [None] * 3
    assert route(1) is None
    with afresh():
        assert route() is program


def test_work_that_is_about_to_be_done_pays():
    assert tier_and_program()[0](10_000) is None
    with repeated(5), repeated(2):
        assert tier_and_program()[0]() is None
    with repeated(9):
        assert tier_and_program()[0]() is not None


def test_work_on_shared_parameters_is_not_charged_for_each_row():
    route, program = tier_and_program()
    assert route(10**9, (SHARED, BY_ROW)) is program


@pytest.mark.parametrize("cores", [2, 5])
def test_threads_all_take_the_route_that_held_when_their_job_began(cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    route, program = tier_and_program()
    assert list(in_threads(lambda _: route(), range(20))) == [program] * 20
    assert list(in_threads(lambda _: route(), range(3))) == [None] * 3

    route, program = tier_and_program()
    routes = []
    share_among_threads(lambda _: routes.extend(route() for _ in range(12)), 2)
    assert set(map(id, routes)) == {id(program)}


def test_a_long_shared_job_does_not_stay_in_the_interpreter():
    route, _ = tier_and_program()
    assert list(in_threads(lambda _: route(), range(100)))[-1] is None


def test_the_route_can_be_fixed(monkeypatch):
    route, program = tier_and_program()
    monkeypatch.setenv("MGLJAX_COMPILE", "never")
    assert route(10**9) is program
    with compiling("always"):
        assert route(1) is None
    monkeypatch.setenv("MGLJAX_COMPILE", "sometimes")
    with pytest.raises(ValueError, match="MGLJAX_COMPILE must be auto, always or never, but it is 'sometimes'"):
        mj.Gumbel(2.0).pdf([0.3, 0.4])


@pytest.mark.filterwarnings("ignore:.*The data reject the joint upper tail")
def test_a_seed_gives_the_same_bits_whatever_has_run_before(danish):
    vine = mj.fit_vine(mj.pseudo_obs(danish[["Building", "Contents", "Total"]]), families=["gumbel"])
    joint = mj.fit_joint("gumbel", danish[["Building", "Contents"]], "lognormal")

    def draws():
        return [mj.Gumbel(2.0).sample(0, 500), vine.copula().sample(0, 500), vine.simulate(0), joint.simulate(0)]

    first = draws()
    with compiling("always"):
        draws()
    for before, after in zip(first, draws(), strict=True):
        np.testing.assert_array_equal(before, after)


def test_the_collector_is_left_as_it_was():
    with pytest.raises(KeyError), collector_paused():
        assert not gc.isenabled()
        raise KeyError
    assert gc.isenabled()
    gc.disable()
    try:
        with collector_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
