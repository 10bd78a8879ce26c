"""Figures that need no draws, against SciPy's laws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mgljax as mj
from mgljax import margins

LEVELS = np.array([0.3, 0.995])
LAYERS = [(-1.0, 2.5), (4.0, 30.0), (3.0, 1e-9)]


def above(law, y):
    """E[(Y - y)+] of a continuous law."""
    return integrate.quad(law.sf, y, np.inf, epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize(
    ("margin", "law", "share", "bound"),
    [
        (margins.Lognormal(0.5, 1.2), stats.lognorm(1.2, scale=np.exp(0.5)), 1.0, None),
        (margins.Lognormal(0.5, 1.2), stats.lognorm(1.2, scale=np.exp(0.5)), 1.0, 3.5),
        (margins.Hurdle(margins.Lomax(2.5, 3.0), 0.6), stats.lomax(2.5, scale=3.0), 0.4, None),
        (margins.Hurdle(margins.Lomax(0.8, 3.0), 0.6), stats.lomax(0.8, scale=3.0), 0.4, None),
        (margins.Hurdle(margins.Lomax(0.8, 3.0), 0.6), stats.lomax(0.8, scale=3.0), 0.4, 5.0),
    ],
)
def test_amounts_with_zeros_bounds_and_no_mean(margin, law, share, bound):
    model = mj.Joint(mj.Gaussian(0.5), {"a": margin, "b": margins.Lognormal(0.0, 1.0)})
    truncated = None if bound is None else {"a": bound}
    report = model.risk(LEVELS, lines="a", layers=LAYERS, thresholds=[-1, 0, 7], truncated=truncated)
    start = bound or 0.0
    scale = share if bound is None else 1 / law.sf(bound)

    def sf(y):
        return 1.0 if y < start else scale * law.sf(y)

    var = law.isf(np.minimum((1 - LEVELS) / scale, 1))
    assert report.mean.draws == 0
    assert_allclose(report.value_at_risk.estimate, var, rtol=1e-10)
    assert_allclose(report.exceedance.estimate, [sf(-1), sf(0), sf(7)], rtol=1e-10)
    layers = [integrate.quad(sf, low, low + limit, points=[start], epsabs=0)[0] for low, limit in LAYERS]
    assert_allclose(report.layer_loss.estimate, layers, rtol=1e-6)
    assert not report.layer_loss.se.any()
    if np.isinf(law.mean()):
        assert np.isinf([report.mean.estimate, report.standard_deviation.estimate]).all()
        assert "No finite mean in a" in report.summary()
        return
    mean = start + scale * above(law, start)
    square = start**2 + integrate.quad(lambda y: 2 * y * sf(y), start, np.inf)[0]
    assert_allclose([report.mean.estimate, report.standard_deviation.estimate**2], [mean, square - mean**2], rtol=1e-7)
    tvar = var + scale * np.array([above(law, y) for y in var]) / (1 - LEVELS)
    assert_allclose(report.tail_value_at_risk.estimate, tvar, rtol=1e-9)


@pytest.mark.parametrize("bound", [None, 2])
def test_counts_match_their_table(bound):
    model = mj.Joint(mj.Gaussian(0.5), {"n": margins.Poisson(3.0), "m": margins.Poisson(1.0)})
    options = {"layers": [(1.5, 3), (2, None)], "thresholds": [2, 4.5], "stress": {"total": 0.5}}
    report = model.risk(LEVELS, lines="n", truncated=None if bound is None else {"n": bound}, **options)
    counts = np.arange(0 if bound is None else bound + 1, 50)
    table = mj.risk.report(counts, LEVELS, weights=stats.poisson(3).pmf(counts), weighting="probabilities", **options)
    assert list(report.measures) == list(table.measures)
    for name, measure in report.measures.items():
        assert_allclose(measure.estimate, table[name].estimate, rtol=1e-9, err_msg=name)


def test_a_variance_keeps_its_digits_beside_a_large_mean():
    model = mj.Joint(mj.Gaussian(0.5), [margins.Normal(1e9, 2.0), margins.Normal(0.0, 1.0)])
    assert model.risk(lines="y1").standard_deviation.estimate == pytest.approx(2.0, rel=1e-6)


@pytest.fixture(scope="module")
def pair():
    return mj.Joint(mj.Gaussian(0.5), {"a": margins.Lognormal(0.0, 0.5), "b": margins.Lognormal(1.0, 0.4)})


def test_a_report_is_consistent_with_its_exact_parts(pair):
    report = pair.risk(0.99, draws=20_000, stress={"a": 0.5})
    a, b = stats.lognorm(0.5), stats.lognorm(0.4, scale=np.e)
    assert report.mean.exact == ("a", "b", "total")
    assert report.value_at_risk.exact == ("a", "b")
    assert_allclose(report.mean.estimate, [a.mean(), b.mean(), a.mean() + b.mean()], rtol=1e-12)
    assert_allclose(report.value_at_risk.estimate[:2], [a.ppf(0.99), b.ppf(0.99)], rtol=1e-12)
    for risks, benefit, parts in (
        (report.tail_value_at_risk, report.diversification, report.allocation),
        (report.value_at_risk, report["VaR diversification"], report.value_at_risk_allocation),
    ):
        assert_allclose([benefit.estimate, benefit.se], [risks.estimate @ [1, 1, -1], risks.se[2]], rtol=1e-10)
        assert parts.estimate[:2].sum() == pytest.approx(risks.estimate[2], rel=1e-12)
    stressed = report.stressed("a").mean
    assert stressed.estimate @ [1, 1, -1] == pytest.approx(0, abs=1e-12)
    assert stressed.se.tolist() == [0, stressed.se[1], stressed.se[1]]
    variance = a.var() + b.var() + 2 * a.mean() * b.mean() * np.expm1(0.5 * 0.5 * 0.4)
    deviation = report.standard_deviation["total"]
    assert abs(deviation.estimate - np.sqrt(variance)) < 4 * deviation.se < 0.05
    assert "the mean of a, b and total; the VaR, TVaR" in report.summary()


def test_linear_lines_and_portfolios_have_exact_means(pair):
    a, b = stats.lognorm(0.5), stats.lognorm(0.4, scale=np.e)
    book = pd.DataFrame({"share": [1.0, 0.5], "count": [2, 4]})
    lines = {"kept": "share * a + 1e9", "gap": "-(b - a) / 4", "capped": "minimum(a, 1)", "product": "a * b"}
    report = pair.risk(0.9, book, 2000, lines=lines, copies="count", total="sum")
    assert report.mean.exact == ("kept", "gap")
    assert_allclose(report.mean.estimate[:2], [4 * a.mean() + 6e9, 1.5 * (a.mean() - b.mean())], rtol=1e-14)
    assert report.mean.estimate[:4].sum() == pytest.approx(report.mean.estimate[4], rel=1e-15)
    assert report.standard_deviation["kept"].estimate == pytest.approx(np.sqrt(3) * a.std(), rel=1e-12)
    assert report.value_at_risk.exact == ()
    assert float(pair.risk(lines="2 * a - 1").value_at_risk) == pytest.approx(2 * a.ppf(0.99) - 1, rel=1e-12)


def test_plain_sampling_takes_no_closed_form(pair):
    report = pair.risk(draws=2000, lines="a", sampling="plain")
    assert report.mean.draws == 2000
    assert all(not measure.exact for measure in report.measures.values())
    assert report.mean.se > 0


def test_a_bound_on_one_column_leaves_the_others_to_the_draws(pair):
    assert pair.risk(draws=2000, truncated={"a": 1.0}).mean.exact == ("a",)
    assert pair.risk(draws=2000, truncated={"a": 1.0, "b": 1.0}).mean.exact == ()
    assert pair.risk(draws=2000, truncated={"a": 0.0}).mean.exact == ("a", "b", "total")


def test_limits_of_an_exact_line_follow_its_covariates_and_bound():
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"x": generator.normal(size=400)})
    frame["y"] = generator.lognormal(1 + 0.5 * frame["x"])
    fit = mj.fit_margin("lognormal", "y", "x", data=frame)
    row = pd.DataFrame({"x": [2.0]})
    mean = fit.risk(X_new=row, truncated=3.0, interval=0.9).mean
    assert mean.draws == 0
    assert_allclose([mean.estimate, mean.lower, mean.upper], np.ravel(fit.predict(row, 0.9, truncated=3.0)), rtol=0.02)


def test_a_law_without_parameters_has_limits_without_width():
    figure = mj.fit_margin("empirical", np.arange(1.0, 101.0)).risk(0.95, interval=0.9).tail_value_at_risk
    assert_allclose([figure.lower, figure.estimate, figure.upper], 98.0)


def test_limits_of_one_margin_match_the_delta_method():
    fit = mj.fit_margin("lognormal", np.random.default_rng(0).lognormal(9.4, 1.67, 1500))
    slopes = np.array([1, stats.norm.ppf(0.995)])
    width = 2 * stats.norm.ppf(0.975) * np.sqrt(slopes @ fit.cov @ slopes)
    for key in range(6):
        figure = fit.risk(0.995, key=key, interval=0.95).value_at_risk
        assert np.log(figure.upper / figure.lower) == pytest.approx(width, rel=0.02)
