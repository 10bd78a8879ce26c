import os
import stat

import pytest

from mgljax.runtime._atomic import write_atomically

pytestmark = pytest.mark.skipif(os.name != "posix", reason="file modes are POSIX")


@pytest.fixture
def path(tmp_path):
    before = os.umask(0o022)
    yield tmp_path / "model.json"
    os.umask(before)


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_a_new_file_follows_the_umask(path):
    write_atomically(path, b"new")
    assert mode_of(path) == 0o644


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o444, 0o755])
@pytest.mark.parametrize("linked", [False, True])
def test_overwriting_keeps_the_mode(mode, linked, path):
    path.write_bytes(b"old")
    path.chmod(mode)
    (link := path.with_name("link")).symlink_to(path)
    write_atomically(link if linked else path, b"new")
    assert (path.read_bytes(), mode_of(path)) == (b"new", mode)
    assert sorted(path.parent.iterdir()) == [link, path]


def test_a_private_file_is_private_from_its_creation(path, monkeypatch):
    path.touch(0o600)
    modes, real_open = [], os.open

    def watched(*arguments):
        modes.append(mode_of(descriptor := real_open(*arguments)))
        return descriptor

    monkeypatch.setattr(os, "open", watched)
    write_atomically(path, b"new")
    assert modes == [0o600]


def test_the_owner_is_kept_or_else_the_group_loses_its_access(path, monkeypatch):
    if os.geteuid() != 0:
        pytest.skip("only root can make a file of another owner")
    path.touch(0o640)
    os.chown(path, 1234, 5678)
    write_atomically(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (1234, 5678, 0o640)
    monkeypatch.setattr(os, "fchown", lambda *_: None)
    write_atomically(path, b"newer")
    assert mode_of(path) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(path):
    os.mkfifo(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(path, b"new")
        assert reader.read() == b"new"
    assert path.is_fifo()
