"""Derivatives of VaR and TVaR in the parameters, against closed forms, identities and quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj
from mgljax import margins as laws

LEVEL = 0.995
SCORE = stats.norm.ppf(LEVEL)
# These are the VaR and the TVaR of a standard normal variable.
FACTORS = np.array([SCORE, stats.norm.pdf(SCORE) / (1 - LEVEL)])
MATRIX = np.array([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]])
SCALES = np.array([1e6, 2e6, 3e6])
NORMAL = mj.Joint(
    mj.Gaussian(corr=MATRIX), {name: laws.Normal(1e7, scale) for name, scale in zip("abc", SCALES, strict=True)}
)


def assert_close(rows, exact, largest_share=0.05):
    """Check that estimates lie within four of their errors of the truth, and that those errors are small."""
    exact = np.ravel(exact)
    assert np.all(np.abs(rows["estimate"] - exact) <= 4 * rows["se"] + 1e-6 * np.abs(exact))
    assert np.all(rows["se"] <= largest_share * np.abs(exact))


def of(table, parameter):
    return table[table["parameter"] == parameter]


@pytest.fixture(scope="module")
def normal_report():
    return NORMAL.risk(LEVEL, sensitivities=True)


def normal_slopes():
    deviation = np.sqrt(SCALES @ MATRIX @ SCALES)
    in_rho = np.outer(SCALES, SCALES)[np.triu_indices(3, 1)] / deviation
    in_sigma = MATRIX @ SCALES / deviation
    return [[*factor * in_rho, *np.column_stack([np.ones(3), factor * in_sigma]).ravel()] for factor in FACTORS]


def test_normal_lines_by_autodiff(normal_report):
    table = normal_report.sensitivities
    assert list(table["parameter"][:5]) == ["rho[1,2]", "rho[1,3]", "rho[2,3]", "a.mu", "a.sigma"]
    assert set(table["method"]) == {"autodiff"}
    assert_close(table, normal_slopes())


def test_plain_draws_and_a_function_give_the_same_slopes():
    assert_close(NORMAL.risk(LEVEL, sensitivities=True, sampling="plain").sensitivities, normal_slopes(), 0.3)
    report = NORMAL.risk(LEVEL, draws=8192, lines=lambda draws: draws.a + draws.b + draws.c, sensitivities=True)
    assert set(report.sensitivities["method"]) == {"differences"}
    assert_close(report.sensitivities, normal_slopes())
    assert "differences between nearby models" in report.notes[-1]


def test_errors_match_the_spread_over_seeds():
    tables = [NORMAL.risk(LEVEL, draws=4096, key=key, sensitivities=True).sensitivities for key in range(24)]
    varies = ~tables[0]["parameter"].str.endswith(".mu")
    spread = np.std([table["estimate"][varies] for table in tables], axis=0, ddof=1)
    reported = np.sqrt(np.mean([table["se"][varies] ** 2 for table in tables], axis=0))
    assert np.exp(np.log(reported / spread).mean()) == pytest.approx(1.0, abs=0.25)


def test_one_law_is_exact_and_has_no_slope_without_a_mean():
    table = mj.Joint(None, [laws.Lognormal(0.0, 1.0)]).risk(LEVEL, sensitivities=True).sensitivities
    assert set(table["method"]) == {"exact"}
    assert_allclose(table["estimate"][:2], np.exp(SCORE) * np.array([1.0, SCORE]), rtol=1e-5)
    heavy = mj.Joint(None, [laws.Pareto(0.8, 1.0)]).risk(LEVEL, sensitivities=True).sensitivities
    assert_allclose(heavy["estimate"], [np.log(0.005) / 0.64 * 0.005**-1.25, np.nan], rtol=1e-4)


def test_a_count_and_a_line_that_jumps_are_differenced():
    counts = np.arange(60)[:, None]
    model = mj.Joint(None, {"n": laws.Poisson(3.0), "x": laws.Normal(0.0, 2.0)})
    report = model.risk(LEVEL, lines="n + x", sensitivities=True)
    table = report.sensitivities
    assert list(table["method"][:3]) == ["differences", "autodiff", "autodiff"]
    # Raising lam adds a claim: the slope of E f(N) is E f(N + 1) - E f(N).
    scores = (report.value_at_risk.estimate - counts) / 2.0
    chances = stats.poisson.pmf(counts, 3.0)
    rise = chances[:-1] * np.diff(stats.norm.sf(scores), axis=0)
    excess = 2.0 * (stats.norm.pdf(scores) - scores * stats.norm.sf(scores))
    in_var = rise.sum() / np.sum(chances * stats.norm.pdf(scores) / 2.0)
    assert_close(of(table, "n.lam"), [in_var, np.sum(chances[:-1] * np.diff(excess, axis=0)) / (1 - LEVEL)])
    # A franchise pays all of a loss above 6. The draws' own slopes would miss those that cross that point.
    franchise = model.risk(LEVEL, lines="where(x > 6, x, 0)", sensitivities=True).sensitivities
    assert_close(of(franchise, "x.mu")[1:], (stats.norm.sf(3.0) + 3.0 * stats.norm.pdf(3.0)) / (1 - LEVEL))


def test_a_vine_with_a_limit_obeys_eulers_identity():
    vine = mj.Vine([[(0, 1), (1, 2)]], [[mj.Clayton(1.0).rotate(180), mj.Frank(3.0)]])
    model = mj.Joint(vine, [laws.Weibull(0.8, scale) for scale in (1.0, 2.0, 3.0)])
    report = model.risk(LEVEL, draws=8192, sensitivities=True)
    table = report.sensitivities
    assert set(table["method"]) == {"autodiff"}
    in_scales = table[table["parameter"].str.endswith("scale")].groupby("measure")["elasticity"].sum()
    assert_allclose(in_scales, 1.0, rtol=3e-3)
    lines = {"gross": "y1 + y2 + y3", "net": "minimum(y1 + y2 + y3, 20)"}
    capped = model.risk(LEVEL, draws=8192, lines=lines, sensitivities=True).sensitivities
    assert not capped[capped["line"] == "net"]["estimate"].any()
    assert_close(capped[capped["line"] == "gross"], table["estimate"], 0.3)


def test_zeros_are_differenced_only_in_what_moves_a_gap():
    wide = laws.Hurdle(laws.Weibull(0.8, 1.0), 0.3)
    table = mj.Joint(mj.Clayton(1.0), [wide, wide]).risk(LEVEL, draws=2048, sensitivities=True).sensitivities
    assert set(table["method"]) == {"autodiff"}
    narrow = laws.Hurdle(laws.Weibull(9.0, 1.0), 0.3)
    table = mj.Joint(mj.Clayton(1.0), [wide, narrow]).risk(LEVEL, draws=2048, sensitivities=True).sensitivities
    assert set(table["parameter"][table["method"] == "differences"]) == {"theta", "y2.zero"}
    in_scales = table[table["parameter"].str.endswith("scale")].groupby("measure")["elasticity"].sum()
    assert_allclose(in_scales, 1.0, rtol=0.01)


def test_a_fit_at_the_limit_of_its_range_has_slopes():
    data = np.exp(stats.norm.ppf(mj.Frank(-3.0).sample(0, 200)))
    with pytest.warns(mj.FitWarning):
        fit = mj.fit_joint("gumbel", data, "lognormal")
    assert np.isfinite(fit.risk(0.9, draws=2048, sensitivities=True).sensitivities["estimate"]).all()


def test_a_fit_has_slopes_in_its_coefficients():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"size": generator.uniform(0, 1e6, 200)})
    data["loss"] = 5.0 + 1e-5 * data["size"] + generator.normal(size=200)
    fit = mj.fit_margin("normal", "loss", "size", data=data)
    book = data[:4]
    table = fit.risk(LEVEL, book, draws=4096, sensitivities=True).sensitivities
    assert list(table["parameter"][:3]) == list(fit.names)
    assert_close(table, [[4.0, book["size"].sum(), 2.0 * factor] for factor in FACTORS])


def test_drawn_years_match_the_transform():
    year = mj.Compound(laws.Poisson(20.0), laws.Lognormal(0.0, 1.5))
    exact = year.risk(LEVEL, sensitivities=True)
    # A change of mu scales every loss.
    figures = [exact.value_at_risk.estimate, exact.tail_value_at_risk.estimate]
    assert_allclose(of(exact.sensitivities, "severity.mu")["estimate"], np.ravel(figures), rtol=1e-5)
    drawn = year.risk(LEVEL, draws=8192, lines="minimum(loss, 1e9)", sensitivities=True).sensitivities
    assert_close(drawn, exact.sensitivities["estimate"], 0.1)


def test_they_show_in_tables_and_plots(normal_report):
    assert "derivatives of total at 99.5%" in normal_report.summary()
    assert (normal_report.to_frame()["measure"] == "TVaR derivative").sum() == 9
    axes = mj.plots.sensitivities(normal_report, most=4)
    assert axes.get_yticklabels()[3].get_text() == "c.sigma"


def test_what_cannot_be_done_is_refused():
    with pytest.raises(AttributeError, match="sensitivities=True"):
        _ = NORMAL.risk(draws=1024).sensitivities
    with pytest.raises(NotImplementedError, match=r"jax\.grad"):
        jax.jit(lambda model: model.risk(sensitivities=True))(NORMAL)
    with pytest.raises(ValueError, match="Predictive"):
        mj.fit_margin("gamma", [1.0, 2.0, 4.0, 9.0]).risk(predictive=True, sensitivities=True)
