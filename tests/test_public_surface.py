"""Every call that a release accepted is still accepted, with the same meaning."""

import json
from pathlib import Path

import public_surface
import pytest

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("surface-*.json"))
every_release = pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)


@every_release
def test_released_names_keep_their_arguments(path):
    released, present = json.loads(path.read_text())["names"], public_surface.names()
    assert released.keys() <= present.keys()
    for name, old in released.items():
        if old is None:
            continue
        new = present[name]
        positional = [own for own in old if own[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert all(own in new for own in old), name
        assert all(default is not None for *_, default in (own for own in new if own not in old)), name


@every_release
def test_released_flags_keep_their_defaults(path):
    released, present = json.loads(path.read_text())["flags"], public_surface.flags()
    assert {name: present.get(name) for name in released} == released
    commands = {name.split()[0] for name in released}
    added = [name for name, (required, _) in present.items() if required and name not in released]
    assert not [name for name in added if name.split()[0] in commands]
