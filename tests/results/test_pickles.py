"""What a release pickled still opens, and gives the answers that it gave then."""

import pickle
from pathlib import Path

import pickled_objects
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

RELEASES = sorted((Path(__file__).parent.parent / "fixtures").glob("pickles-*.pickle"))
CASES = [
    pytest.param(name, *stored, id=f"{path.stem}-{name}")
    for path in RELEASES
    for name, stored in pickle.loads(path.read_bytes()).items()
]


@pytest.mark.parametrize(("name", "content", "released_answers"), CASES)
def test_a_released_pickle_opens_and_answers_alike(name, content, released_answers):
    answers = pickled_objects.answers(name, pickle.loads(content))
    for answer, released in zip(answers, released_answers, strict=True):
        assert_allclose(answer, released, rtol=1e-9)


def test_a_truncated_joint_fit_is_pickled_after_its_margins_were_checked():
    y = mj.Joint(mj.Clayton(1.0), [mj.margins.Lognormal(0.0, 1.0)] * 2).sample(0, 200, truncated=0.5)
    fit = mj.fit_joint("clayton", y, "lognormal", truncated=0.5)
    residuals = mj.diagnostics.quantile_residuals(fit.margin_fits[0])
    restored = pickle.loads(pickle.dumps(fit))
    assert_allclose(mj.diagnostics.quantile_residuals(restored.margin_fits[0]), residuals)
