import os
import subprocess
import sys
from pathlib import Path

import pytest

import mgljax as mj


@pytest.mark.parametrize("checks", [(*mj.families(), "vine"), ("values",)], ids=["every family", "values"])
def test_on_a_mesh_of_two_devices(checks):
    ended = subprocess.run(
        [sys.executable, "-W", "error", Path(__file__).with_name("on_two_devices.py"), *checks],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
