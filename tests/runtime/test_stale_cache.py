"""A program is never found under the name of other code. Each script runs in a new process, on a copy."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from scipy import stats

import mgljax as mj

PREAMBLE = """
import importlib, pathlib, sys
import mgljax as mj
assert pathlib.Path(mj.__file__).parents[1] == pathlib.Path.cwd()
"""
SHOW_DENSITY = "print(float(mj.margins.Lognormal(0.0, 1.0).logpdf(2.0)))\n"
TRUE_DENSITY = stats.lognorm(1.0).logpdf(2.0)
CHANGE = "\nLognormal.log_density = lambda self, y: 3.5 * y\n"
CHANGED_DENSITY = 7.0
LAW_FILE = mj.margins.Lognormal.__module__.replace(".", "/") + ".py"
UPGRADE = f"with open({LAW_FILE!r}, 'a') as file: file.write({CHANGE!r})\n"


@pytest.fixture
def run(tmp_path):
    """Run a script with one cache and one copy of the package, and return the numbers that it prints."""
    shutil.copytree(Path(mj.__file__).parent, tmp_path / "mgljax")
    environment = os.environ | {"MGLJAX_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    environment["MGLJAX_COMPILE"] = "always"  # Compiled programs are kept for a user's code too.

    def numbers(script):
        command = [sys.executable, "-c", PREAMBLE + textwrap.dedent(script)]
        ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stderr
        assert any((tmp_path / "cache" / "programs").iterdir())
        return [float(word) for word in ended.stdout.split()]

    return numbers


def test_code_that_was_loaded_before_an_upgrade_is_not_stored_as_the_new_code(run):
    assert run("mj.margins\n" + UPGRADE + SHOW_DENSITY) == pytest.approx([TRUE_DENSITY])
    assert run(SHOW_DENSITY) == [CHANGED_DENSITY]


def test_code_that_is_loaded_after_an_upgrade_is_not_stored_as_the_old_code(run, tmp_path):
    old_source = (tmp_path / LAW_FILE).read_bytes()
    first_use = "mj.Independence().logpdf([0.3, 0.4]); assert 'mgljax.margins' not in sys.modules\n"
    assert run(first_use + UPGRADE + SHOW_DENSITY) == [CHANGED_DENSITY]
    (tmp_path / LAW_FILE).write_bytes(old_source)
    assert run(SHOW_DENSITY) == pytest.approx([TRUE_DENSITY])


def test_a_patch_neither_writes_nor_reads_the_programs_of_the_package(run):
    patched = "from mgljax.margins import Lognormal" + CHANGE + SHOW_DENSITY
    assert run(patched) == [CHANGED_DENSITY]
    assert run(SHOW_DENSITY) == pytest.approx([TRUE_DENSITY])
    assert run(patched) == [CHANGED_DENSITY]


def test_outside_code_does_not_pass_as_the_packages_whatever_its_names(run):
    script = """
        import functools
        for scope in ({}, {"__name__": "numpy"}, {"__name__": mj.margins.Lognormal.__module__}):
            for slope in (2.0, 3.0):
                scope |= {"mj": mj, "slope": slope}
                exec("class Lognormal(mj.margins.Lognormal): log_density = lambda self, y: slope * y", scope)
                print(float(scope["Lognormal"](0.0, 1.0).logpdf(1.0)))
        for slope in (2.0, 3.0):
            total = functools.wraps(mj.families)(eval(f"lambda w: (w ** {slope}).sum() ** (1 / {slope})"))
            del total.__wrapped__
            print(float(mj.ExtremeValue(total).stable_tail_dependence([1.0, 1.0])))
    """
    assert run(script) == pytest.approx([2, 3, 2, 3, 2, 3, 2 ** (1 / 2), 2 ** (1 / 3)])


def test_the_whole_package_is_found_by_name_until_a_module_is_reloaded(run):
    """Otherwise every process would trace every program again."""
    script = """
        import gc, pkgutil
        from mgljax.runtime._cache_keys import program_name
        for module in pkgutil.walk_packages(mj.__path__, "mgljax."):
            if not module.name.startswith(("mgljax.__main__", "mgljax.interop.")):
                importlib.import_module(module.name)
        mj.Independence().logpdf([0.3, 0.4])
        gc.collect()
        classes = [item for item in gc.get_objects() if issubclass(type(item), type)]
        classes = [kind for kind in classes if str(kind.__module__).startswith(("mgljax.copulas", "mgljax.margins"))]
        assert len(classes) > 40 and all(map(program_name, classes)), [c for c in classes if not program_name(c)]
        importlib.reload(sys.modules[mj.margins.Lognormal.__module__])
        print(sum(program_name(kind) is not None for kind in classes))
    """
    assert run(script) == [0]
