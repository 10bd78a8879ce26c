import hashlib
import json
from pathlib import Path

import numpy as np
import polars
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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


def test_a_formula_is_its_matrix_and_prediction_keeps_its_knots(frame, fit):
    X = np.column_stack([np.ones(len(frame)), mj.ns(frame["year"], df=2), frame["region"] == "south"])
    assert_allclose(fit.params, mj.fit("gaussian", frame[["a", "b"]], X).params)
    assert_allclose(fit.predict(frame.iloc[[3]]), np.tanh(X[[3]] @ fit.params))
    assert fit.names[-1] == "region[T.south]"
    assert_array_equal(regress(polars.from_pandas(frame)).params, fit.params)


def test_an_unseen_level_or_column_is_named(frame, fit):
    with pytest.raises(ValueError, match="'east'"):
        fit.predict({"year": 1985, "region": "east"})
    with pytest.raises(ValueError, match=r"no column 'yaer'\. Did you mean 'year'"):
        regress(frame, "yaer")


def test_missing_rows_raise_unless_dropped(frame):
    gappy = frame.assign(year=frame["year"].where(frame.index > 2), Profits=np.nan)
    with pytest.raises(ValueError, match="3 in column 'year'"):
        regress(gappy)
    dropped = regress(gappy, missing="drop")
    assert (dropped.n, dropped.n_dropped) == (1499, 3)
    assert_allclose(dropped.params, regress(frame[3:]).params)


@pytest.mark.parametrize(
    "formula",
    [
        "ns(year, df=2) + region",
        "center(np.log(year)) * C(region, contr.sum)",
        "poly(year, 2) + I(year > 1984)",
        "bs(year, df=3)",
    ],
)
@pytest.mark.filterwarnings("ignore:The standard errors take the model as right")
def test_a_saved_fit_predicts_and_summarises_as_before(formula, frame, tmp_path):
    fit, new = regress(frame, formula), NEW | {"year": [1981, 1989]}
    fit.save(tmp_path / "model.json")
    loaded = mj.load(tmp_path / "model.json")
    assert loaded.summary() == fit.summary()
    assert_array_equal(loaded.predict(new, 0.9), fit.predict(new, 0.9))
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]


def test_a_formula_outside_the_closed_list_is_neither_saved_nor_run(frame, tmp_path):
    with pytest.raises(ValueError, match=r"cannot be saved.*np.cbrt"):
        regress(frame, "ns(year, df=2) + np.cbrt(Total)").save(tmp_path / "model.json")
    document = json.loads((FIXTURES / "copula-v1.json").read_text())
    document["model"]["designs"]["rho"]["formula"]["text"] = f"I(open({str(tmp_path / 'ran')!r}, 'w'))"
    document["sha256"] = hashlib.sha256(json.dumps(document["model"], sort_keys=True).encode()).hexdigest()
    (tmp_path / "edited.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="'open'"):
        mj.load(tmp_path / "edited.json")
    assert [path.name for path in tmp_path.iterdir()] == ["edited.json"]
