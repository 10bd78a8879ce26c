"""The paper's fits, against the same models maximised with SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

SIX = ["gaussian", "student_t", "gumbel", "survival_mgl", "survival_mgl_ev", "mgb2"]
THREE = ["survival_mgl", "survival_mgl_ev", "gumbel"]


def assert_matches(fit, expected, offset=0.0):
    assert fit.converged
    assert fit.loglik + offset == pytest.approx(expected["loglik"], abs=1e-4)
    assert np.all(np.abs(fit.params - expected["params"]) < 1e-3 * np.array(expected["se"]))
    assert_allclose(fit.se, expected["se"], rtol=2e-3)


@pytest.fixture(scope="module")
def mixed(earthquake):
    """The authors' margins, and the log-density that they add to the copula's."""
    counted = earthquake["y2"] <= 20
    u = earthquake[["u1", "u2"]].to_numpy()
    u_lower = np.column_stack([u[:, 0], np.where(counted, earthquake["u2_"], u[:, 1])])
    return u, u_lower, np.log(earthquake["f1"]).sum() + np.log(earthquake["f2"][~counted]).sum()


def test_ten_dimensional_regression(regression_d10, fits):
    assert_matches(mj.fit("mgl", *regression_d10), fits["regression_d10"]["mgl"])


@pytest.mark.parametrize("family", SIX)
def test_danish(family, danish_u, fits):
    assert_matches(mj.fit(family, danish_u), fits["danish"][family])


@pytest.mark.parametrize("family", THREE)
def test_danish_regression(family, danish, danish_u, fits):
    fit = mj.fit(family, danish_u, formula="ns(year, knots=[1986], intercept=True) - 1", data=danish)
    assert_matches(fit, fits["danish_regression"][family])


@pytest.mark.parametrize("family", SIX)
def test_earthquake(family, mixed, fits):
    u, u_lower, offset = mixed
    assert_matches(mj.fit(family, u, u_lower=u_lower), fits["earthquake"][family], offset)


@pytest.mark.parametrize("family", THREE)
def test_earthquake_regression(family, mixed, earthquake, fits):
    u, u_lower, offset = mixed
    X = mj.ns(earthquake["year"], knots=[1998, 2006.43], intercept=True)
    assert_matches(mj.fit(family, u, X, u_lower=u_lower), fits["earthquake_regression"][family], offset)


@pytest.mark.parametrize("margin", ["glmga", "glogm", "loggamma", "frechet", "weibull", "dpln", "gpd"])
def test_earthquake_margins(margin, earthquake, fits):
    (expected,) = (value for name, value in fits["earthquake_margins"].items() if name.startswith(margin))
    y = earthquake["y2"][earthquake["y2"] > 20] - 20 if margin == "gpd" else earthquake["y1"]
    assert_matches(mj.fit_margin(margin, y, cov="hessian"), expected)


def test_earthquakes_from_raw_columns_report_the_boundary_and_stay_usable(earthquake, fits):
    margins = ["glmga", "spliced(negative_binomial, gpd, threshold=20)"]
    with pytest.warns(mj.FitWarning, match="y2.body.lam tends to inf"):
        joint = mj.fit_joint("survival_mgl", earthquake[["y1", "y2"]], margins)
    assert joint.status == "boundary"
    estimates = joint.to_frame()
    assert estimates.loc["y2.body.phi", "estimate"] == pytest.approx(5.60, abs=0.01)
    assert estimates.loc["y2.weight", "estimate"] == pytest.approx(194 / 291)
    assert estimates.loc["delta", "estimate"] == pytest.approx(2.76, abs=0.03)
    assert 0.2 < estimates.loc["delta", "se"] < 0.5
    assert joint.loglik == pytest.approx(fits["earthquake"]["survival_mgl"]["loglik"], abs=0.5)
    casualties = joint.margin_fits[1].margin()
    assert np.sum(casualties.body.logpdf(earthquake["y2"][earthquake["y2"] <= 20])) == pytest.approx(-377.672, abs=1e-3)
    draws = joint.simulate(0, 4000)
    assert np.mean(draws[:, 1] <= 20) == pytest.approx(194 / 291, abs=0.03)
    with pytest.warns(UserWarning, match="adds counts"):
        assert joint.total_risk(0.99, draws=4000).tail_value_at_risk == np.inf
