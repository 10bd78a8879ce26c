import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mgljax.studies._checkpoint import Checkpoint

FIXTURE = Path(__file__).parents[1] / "fixtures" / "study-v1"
DESIGN = json.loads((FIXTURE / "study.json").read_text())["design"]
STORED = dict(np.load(next(FIXTURE.glob("*.npz"))))
ROWS = 3000  # more than a zip reader looks ahead, which would reach a short member's checksum by chance


@pytest.fixture
def long_part(tmp_path):
    ((_, solution),) = Checkpoint(FIXTURE, DESIGN).read()
    checkpoint = Checkpoint(tmp_path, DESIGN)
    checkpoint.begin()
    checkpoint.add(np.arange(ROWS), {name: part[np.arange(ROWS) % 8] for name, part in solution.items()})
    return next(tmp_path.glob("*.npz"))


def test_a_released_folder_opens_whole_and_is_resumed(tmp_path):
    checkpoint = Checkpoint(Path(shutil.copytree(FIXTURE, tmp_path / "run")), DESIGN)
    ((numbers, solution),) = checkpoint.read()
    checkpoint.begin()
    checkpoint.add(numbers + 8, {name: np.asfortranarray(part) for name, part in solution.items()})
    parts = list(checkpoint.read())
    assert_array_equal(np.concatenate([own for own, _ in parts]), np.arange(16))
    for _, own in parts:
        for name, values in own.items():
            assert_array_equal(values, STORED[name], strict=True)


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"(3000, 2)", b"(3000, 1)"), (b"(3000,)", b"(1000,)"), (b"<f8", b"<f4"), (b"<f8", b">f8"), (b"False", b"True ")],
)
def test_a_changed_header_is_refused(old, new, long_part):
    long_part.write_bytes(long_part.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=r"\.npz is damaged"):
        list(Checkpoint(long_part.parent, DESIGN).read())


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("coefficients", lambda values: values[:, :1]),
        ("coefficients", lambda values: values.reshape(2, 8)),
        ("coefficients", lambda values: values.view(np.int64)),
        ("coefficients", lambda values: values.view(">f8")),
        ("coefficients", np.asfortranarray),
        ("loglik", lambda values: values.astype(np.float32)),
        ("status", lambda values: values[:1]),
        ("replicates", lambda values: values.view(np.float64)),
    ],
)
def test_an_array_of_the_wrong_shape_or_type_is_refused_despite_its_checksum(name, change, tmp_path):
    shutil.copy(FIXTURE / "study.json", tmp_path)
    np.savez(tmp_path / "replicates-0.npz", **STORED | {name: change(STORED[name])})
    with pytest.raises(ValueError, match=r"\.npz is damaged"):
        list(Checkpoint(tmp_path, DESIGN).read())


def test_no_flipped_bit_changes_a_result(long_part):
    content, random = long_part.read_bytes(), np.random.default_rng(0)
    ((numbers, solution),) = Checkpoint(long_part.parent, DESIGN).read()
    start = content.index(b"coefficients.npy")
    for position in [*range(start - 30, start + 170), *range(len(content) - 500, len(content))]:
        damaged = bytearray(content)
        damaged[position] ^= 1 << random.integers(8)
        long_part.write_bytes(damaged)
        try:
            ((own_numbers, own),) = Checkpoint(long_part.parent, DESIGN).read()
        except ValueError as error:
            assert "is damaged" in str(error)
        else:
            assert all(map(np.array_equal, (own_numbers, *own.values()), (numbers, *solution.values())))
