import os
import subprocess
import sys
from pathlib import Path

import pytest

import mgljax as mj


def run(script, checks, devices):
    ended = subprocess.run(
        [sys.executable, "-W", "error", Path(__file__).with_name(script), *checks],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr


@pytest.mark.parametrize("checks", [(*mj.families(), "vine"), ("values",)], ids=["every family", "values"])
def test_on_a_mesh_of_two_devices(checks):
    run("on_two_devices.py", checks, 2)


def test_work_is_divided_between_the_cpu_and_an_accelerator():
    checks = ["small_work", "long_methods", "long_vine", "long_fit", "many_draws", "batches", "study", "users_devices"]
    run("with_an_accelerator.py", checks, 3)
    run("with_an_accelerator.py", ["nothing_is_compiled_again"], 3)


def test_an_accelerator_does_everything_where_jax_has_no_cpu():
    run("with_an_accelerator.py", ["without_a_cpu"], 3)
