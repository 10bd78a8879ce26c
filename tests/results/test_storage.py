import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

FIXTURES = Path(__file__).parents[1] / "fixtures"
NEW = {"year": [1981, 1995], "region": ["north", "south"]}


@pytest.fixture(scope="module")
def frame(danish, danish_u):
    return danish.assign(a=danish_u[:, 0], b=danish_u[:, 1], region=np.where(danish.index % 3, "north", "south"))


def regress(frame, formula="ns(year, df=2) + region", **options):
    return mj.fit("gaussian", ["a", "b"], formula=formula, data=frame, **options)


@pytest.fixture(scope="module")
def fit(frame):
    return regress(frame)


@pytest.mark.parametrize("kind", ["copula", "joint", "margin", "mgl_distribution"])
def test_version_one_files_open_whole(kind):
    path = FIXTURES / f"{kind}-v1.json"
    stored, model = json.loads(path.read_text())["model"], mj.load(path)
    assert (model.names, model.params.tolist(), model.loglik) == (stored["names"], stored["params"], stored["loglik"])
    assert_allclose(model.se, np.sqrt(np.diagonal(stored["cov"])))
    assert stored["names"][-1] in model.summary()


def test_version_one_models_predict_and_simulate(fit):
    assert_allclose(mj.load(FIXTURES / "copula-v1.json").predict(NEW), fit.predict(NEW), rtol=1e-6)
    joint = mj.load(FIXTURES / "joint-v1.json")
    draws = joint.simulate(0, 4000, pd.DataFrame({"year": [1985]}))
    assert np.log(draws[:, 1]).mean() == pytest.approx(joint.to_frame().loc["Contents.mu", "estimate"], abs=0.08)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "newer"),
        (lambda text: text.replace('"n": 1502', '"n": 1500'), "checksum"),
        (lambda text: "[1]", "not a saved mgljax model"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(edit, message, tmp_path):
    (tmp_path / "model.json").write_text(edit((FIXTURES / "copula-v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        mj.load(tmp_path / "model.json")
