import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj

FORMULAS = {"rho": "x", "df": "sector"}


@pytest.fixture(scope="module")
def frame():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"x": generator.uniform(-1, 1, 2000), "sector": generator.choice(["a", "b"], 2000)})
    rho, df = np.tanh(0.5 + 0.5 * frame.x), np.where(frame.sector == "a", 3.0, 7.0)
    first, noise = generator.standard_normal((2, 2000)) / np.sqrt(generator.chisquare(df) / df)
    return frame.assign(u=stats.t.cdf(first, df), v=stats.t.cdf(rho * first + np.sqrt(1 - rho**2) * noise, df))


@pytest.fixture(scope="module")
def fit(frame):
    return mj.fit("student_t", ["u", "v"], formula=FORMULAS, data=frame)


def test_the_loglik_is_scipys_at_the_predictions(fit, frame):
    rho, df = (fit.predict(frame, parameter=name) for name in FORMULAS)
    first, second = stats.t.ppf(frame[["u", "v"]].T, df)
    scale = np.sqrt((df + first**2) * (1 - rho**2) / (df + 1))
    density = stats.t.logpdf(second, df + 1, rho * first, scale) - stats.t.logpdf(second, df)
    assert fit.loglik == pytest.approx(density.sum(), rel=1e-9)
    band = fit.predict({"sector": ["a", "b"]}, 0.99, parameter="df")
    assert np.all((band.lower < [3, 7]) & (band.upper > [3, 7]))


def test_a_factor_on_every_parameter_is_a_fit_for_each_level(frame):
    both = mj.fit("student_t", ["u", "v"], formula=dict.fromkeys(FORMULAS, "sector"), data=frame)
    alone = mj.fit("student_t", ["u", "v"], data=frame[frame.sector == "b"])
    found = [both.predict({"sector": ["b"]}, parameter=name)[0] for name in FORMULAS]
    assert_allclose(found, alone.params, rtol=1e-5)


def test_it_saves_simulates_and_plots(fit, frame, tmp_path):
    fit.save(tmp_path / "model.json")
    loaded, new = mj.load(tmp_path / "model.json"), frame.head(5)
    assert loaded.summary() == fit.summary()
    assert_allclose(loaded.predict(new, 0.9, parameter="df"), fit.predict(new, 0.9, parameter="df"))
    assert_allclose(loaded.simulate(0, X_new=new), fit.simulate(0, X_new=new))
    ax = mj.plots.dependence(fit, parameter="df")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sector", "df")
    assert mj.plots.dependence(fit, scale="tau").get_xlabel() == "x"


def test_an_unknown_parameter_is_named(frame):
    with pytest.raises(ValueError, match="must be one of 'rho', 'df'"):
        mj.fit("student_t", ["u", "v"], formula={"nu": "x"}, data=frame)
