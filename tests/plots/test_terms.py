import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgljax as mj


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(size=(400, 4)), columns=list("xzwv"))
    frame["group"], frame["region"] = rng.choice(["a", "b"], 400), rng.integers(8, size=400)
    return frame.assign(y=frame.eval("sin(6 * x) + 4 * z * w + v + cos(region)") + rng.normal(0, 0.3, 400))


@pytest.fixture(scope="module")
def fit(frame):
    return mj.fit_margin("normal", "y", "group + v + s(x) + te(z, w) + s(region, bs='re')", data=frame)


def test_a_curve_with_its_band_and_rug(frame):
    alone = mj.fit_margin("normal", "y", "s(x) - 1", data=frame)
    ax = mj.plots.term(alone, level=0.8)
    (x, curve), outline = ax.lines[0].get_data(), ax.collections[0].get_paths()[0].vertices
    band = alone.predict({"x": x}, level=0.8, parameter="mu")
    assert_allclose(curve, band.estimate, atol=1e-12)
    assert_allclose([outline[outline[:, 0] == own, 1].max() for own in x], band.upper, atol=1e-12)
    assert_allclose([mark[0, 0] for mark in ax.collections[1].get_segments()], np.sort(frame["x"]))


def test_plain_terms_and_random_effects(fit, frame):
    params = pd.Series(fit.params, fit.names)
    v, line = mj.plots.term(fit, "mu:v").lines[0].get_data()
    assert_allclose(line, params["mu:v"] * (v - frame["v"].mean()), atol=1e-12)
    assert_allclose(mj.plots.term(fit, "mu:group").lines[0].get_ydata(), [0, params["mu:group[T.b]"]])
    ax = mj.plots.term(fit, "mu:s(region)")
    names = [f"mu:s(region)[{label.get_text()}]" for label in ax.get_xticklabels()]
    assert_allclose(ax.lines[0].get_ydata(), params[names])


def test_a_surface_spans_the_terms_values(fit, frame):
    corners = frame.iloc[[0, 0]].assign(z=[0.0, 1.0], w=[0.5, 1.0])
    levels = mj.plots.term(fit, "mu:te(z, w)").collections[0].levels
    assert np.ptp(levels) == pytest.approx(np.ptp(fit.predict(corners)), rel=0.2)


def test_a_page_has_every_term_even_of_a_saved_model(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    for model in (fit, mj.load(tmp_path / "model.json")):
        titles = [ax.get_title().split(", edf")[0] for ax in mj.plots.terms(model).axes if ax.get_title()]
        assert titles == list(fit.term_tests().index)


def test_mistakes_are_explained(fit, frame):
    with pytest.raises(ValueError, match=r"mu:s\(x\)"):
        mj.plots.term(fit, "s(q)")
    with pytest.raises(ValueError, match="no terms to plot"):
        mj.plots.terms(mj.fit_margin("normal", frame["y"]))
