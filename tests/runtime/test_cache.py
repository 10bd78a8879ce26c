import os
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from mgljax.runtime import _cache, _cache_keys, _progress
from mgljax.runtime._programs import run_compiled


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MGLJAX_CACHE", str(tmp_path))
    return _cache.usable_folder()


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setenv("MGLJAX_CACHE_MB", "1")
    for age, key in enumerate("abc"):
        _cache.write_entry(folder, key, bytes(300_000))
        os.utime(folder / f"{key}.program", (age, age))
    assert _cache.read_entry(folder, "a") == bytes(300_000)
    _cache.write_entry(folder, "d", bytes(300_000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d"]


def test_small_entries_pass_the_limit_by_a_hundredth_at_most(folder, monkeypatch):
    monkeypatch.setenv("MGLJAX_CACHE_MB", "1")
    _cache.write_entry(folder, "large", bytes(990_000))
    os.utime(folder / "large.program", (0, 0))
    for number in range(30):
        _cache.write_entry(folder, str(number), bytes(1000))
        assert sum(path.stat().st_size for path in folder.iterdir()) <= 1_011_000
    assert len(_cache.entries(folder)) == 30


def test_what_others_could_have_written_is_not_read(folder):
    assert folder.stat().st_mode & 0o777 == 0o700
    for key in "ab":
        _cache.write_entry(folder, key, b"code")
    (folder / "a.program").chmod(0o666)
    (folder / "b.program").rename(folder / "c.program")
    assert [_cache.read_entry(folder, key) for key in "ac"] == [None, None]
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="written by other users"):
        assert _cache.usable_folder() is None


def test_the_key_covers_jaxlib_the_processor_and_the_precision(monkeypatch):
    monkeypatch.setattr(_cache_keys, "_installation", _cache_keys._installation.__wrapped__)
    keys = [_cache_keys.entry_key("program")]
    with jax.enable_x64(False):
        keys.append(_cache_keys.entry_key("program"))
    monkeypatch.setattr(_cache_keys.jaxlib.version, "__version__", "0.0.1")
    keys.append(_cache_keys.entry_key("program"))
    monkeypatch.setattr(_cache_keys, "_processor", lambda: "another")
    assert len({*keys, _cache_keys.entry_key("program")}) == 4


def test_programs_that_differ_only_in_the_argument_that_they_read_do_not_share_an_entry(folder):
    def doubled(position, *arguments):
        return 2.0 * arguments[position]

    arguments = (np.array([1.0]), np.array([10.0]))
    assert [run_compiled(doubled, (position,), *arguments).item() for position in (0, 1)] == [2.0, 20.0]
    assert run_compiled(doubled, (0,), *arguments[:1]).item() == 2.0


def test_only_a_long_wait_is_announced(monkeypatch, capsys):
    monkeypatch.delenv("MGLJAX_QUIET")
    with _progress.announced("the quick copula"):
        pass
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 0.01)
    with _progress.announced("the slow copula"):
        deadline = time.monotonic() + 30
        while not _progress._wait.told and time.monotonic() < deadline:
            time.sleep(0.01)
    assert capsys.readouterr() == ("", "mgljax: compiling the slow copula for first use...\n")


def test_no_module_has_a_name_that_pytest_takes_for_a_test():
    """pytest would load it past the record of the package's code, and no cached program could be found by name."""
    package = Path(_cache.__file__).parents[1]
    assert not [*package.rglob("*_test.py"), *package.rglob("test_*.py")]
