"""Tests of coefficients and terms, intervals, and how a summary is shown."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, group = rng.uniform(size=300), rng.choice(["a", "b", "<c>"], 300)
    return pd.DataFrame({"x": x, "group": group, "y": np.sin(9 * x) + 0.3 * (group == "a") + rng.normal(0, 0.3, 300)})


def test_z_values_and_term_tests_are_those_of_least_squares(frame):
    fit = mj.fit_margin("normal", "y", "group + x", data=frame)
    X = np.column_stack([np.ones(300), frame["group"] == "a", frame["group"] == "b", frame["x"]])
    beta, (squares,), *_ = np.linalg.lstsq(X, frame["y"])
    z = beta / np.sqrt(np.diagonal(np.linalg.inv(X.T @ X)) * squares / 300)
    assert_allclose(fit.z_values, [*z, np.nan], rtol=1e-6)
    assert_allclose(fit.p_values, [*2 * stats.norm.sf(abs(z)), np.nan], rtol=1e-5)
    gain = 300 * (np.linalg.lstsq(X[:, [0, 3]], frame["y"])[1][0] / squares - 1)
    assert_allclose(fit.term_tests().loc["mu:group"], [2, 2, gain, stats.chi2.sf(gain, 2)], rtol=1e-5)
    assert fit.edf_by_term == {"mu:Intercept": 1, "mu:group": 2, "mu:x": 1, "sigma": 1}
    assert f"{z[1]:.2f}" in fit.summary()
    shown = next(line.split() for line in fit.summary().splitlines() if line.startswith("mu:group "))
    assert float(shown[3]) == pytest.approx(gain, abs=1e-4)


def test_intervals_of_bounded_parameters_come_from_the_link_scale():
    fit = mj.fit("gaussian", np.asarray(mj.Gaussian(0.99).sample(0, 4)))
    (rho,), (se,), z = fit.params, fit.se, stats.norm.ppf([0.0005, 0.9995])
    assert rho + z[1] * se > 1
    assert_allclose(fit.conf_int(0.999)[0], np.tanh(np.arctanh(rho) + z * se / (1 - rho**2)), rtol=1e-10)
    normal = mj.fit_margin("normal", [1.0, 2.0, 6.0])
    sigma = np.std([1, 2, 6])
    assert_allclose(normal.conf_int(0.999), [3 + z * sigma / 3**0.5, sigma * np.exp(z / 6**0.5)], rtol=1e-6)


def test_a_batch_has_the_same_intervals():
    u = np.asarray(mj.Gaussian(0.99).sample(0, 12)).reshape(3, 4, 2)
    expected = [mj.fit("gaussian", own).conf_int(0.999) for own in u]
    assert_allclose(mj.fit_batch("gaussian", u).conf_int(0.999), expected, rtol=1e-5)


def test_a_smooth_is_shown_as_one_term_with_advice_on_k(frame):
    text = mj.fit_margin("normal", "y", "s(x, k=5) + s(group, bs='re')", data=frame).summary()
    assert "s(x)[1]" not in text
    assert "mu:s(x) uses nearly all of its 4 degrees of freedom" in text
    assert "mu:s(group): 3 levels" in text
    assert "larger k" not in mj.fit_margin("normal", "y", "s(x, k=20)", data=frame).summary()


def test_many_small_groups_bring_a_caution_on_the_spread(frame):
    rng, pairs = np.random.default_rng(0), np.arange(100) // 2
    fit = mj.fit_margin(
        "normal", rng.normal(0, 2, 50)[pairs] + rng.normal(size=100), "s(id, bs='re')", data={"id": pairs}
    )
    assert f"use {(fit.edf - 1) / 100:.0%} of the rows' degrees of freedom" in fit.summary()
    assert "of the rows' degrees" not in mj.fit_margin("normal", "y", "s(x)", data=frame).summary()


def test_a_notebook_gets_the_same_cells_as_html(frame):
    fit = mj.fit_margin("normal", "y", "C(group, levels=['a', 'b', '<c>']) + s(x)", data=frame)
    coefficients, terms = ElementTree.fromstring(fit._repr_html_().replace("<br>", "<br/>")).findall("table")
    assert [row[0].text for row in coefficients.find("tbody")] == [name for name in fit.names if "s(x)" not in name]
    assert [row[1].text for row in terms.find("tbody")] == [f"{edf:.2f}" for edf in fit.term_tests()["edf"]]
