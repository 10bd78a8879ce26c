"""A year's risk under treaties, its tables, and totals that are not the sum of the lines."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mgljax as mj
from mgljax.margins import Gamma, GeneralisedPareto, Lognormal, Lomax, NegativeBinomial, Poisson
from mgljax.risk import Treaty

YEAR = mj.Compound(Poisson(20.0), Lognormal(0.0, 1.5))
TREATY = Treaty(10, 20, reinstatements=2)
EVENT = mj.Joint(mj.Gumbel(2.0), {"a": Lognormal(0.0, 1.0), "b": Lognormal(0.0, 1.5)})
# Independent gamma columns of one scale add up to a gamma law, which the simulation does not know.
SPLIT = mj.Joint(None, {"a": Gamma(0.2, 20.0), "b": Gamma(0.3, 20.0)})
DRAWS = 1 << 13


def assert_agrees(figure, value, errors=4.0):
    assert np.all(np.abs(figure.estimate - value) <= errors * figure.se + 1e-9), (figure, value)


def test_the_figures_of_the_package_aggregate():
    report = YEAR.risk(0.995, draws=DRAWS, treaties=[TREATY])
    assert report.mean.lines == ("gross", "ceded", "net")
    assert report.mean["ceded"].estimate == pytest.approx(10.8063, abs=1e-4)
    assert report.mean["net"].estimate == pytest.approx(20 * np.exp(1.125) - 10.8063, abs=1e-4)
    assert report.tail_value_at_risk["gross"].estimate == pytest.approx(364.14, abs=0.005)
    assert "total" not in report.to_frame()["line"].tolist()
    assert "total" not in " ".join(report.notes)
    with pytest.raises(ValueError, match="'gross', 'ceded', 'net'"):
        report.mean["total"]


def test_the_figures_of_gemact():
    """The value is the pure premium of GEMAct 1.3.0, by FFT with a step of 0.005."""
    year = mj.Compound(NegativeBinomial(10.0, 0.2), GeneralisedPareto(shape=0.3, scale=4.0))
    treaty = Treaty(10, 20, reinstatements=1, aggregate_deductible=5, share=0.6)
    report = year.risk([0.8, 0.9], draws=1024, treaties=treaty)
    assert report.mean["ceded"].estimate == pytest.approx(4.977763, abs=2e-6)


def test_atoms_of_a_layer_stay_whole():
    count = stats.poisson(0.5)
    year = mj.Compound(Poisson(0.5), mj.margins.Pareto(2.0, 100.0))  # Every event uses up the layer.
    report = year.risk([0.7, 0.95], treaties=Treaty(10, 7.3), thresholds=[0.0, 7.3, 14.0])
    assert report.mean.draws == 0
    np.testing.assert_array_equal(report.value_at_risk["ceded"].estimate, 7.3 * count.ppf([0.7, 0.95]))
    np.testing.assert_allclose(report.exceedance["ceded"].estimate, count.sf([0, 1, 1]), rtol=1e-8)


@pytest.mark.parametrize("count", [Poisson(0.3), NegativeBinomial(8.0, 0.5), 6], ids=["rare", "dispersed", "fixed"])
def test_aimed_joint_events_agree_with_the_transform(count):
    tower = [Treaty(10, 20), Treaty(30, 50, share=0.5)]
    exact = mj.Compound(count, Gamma(0.5, 20.0)).risk(0.995, treaties=tower)
    aimed, plain = (
        mj.Compound(count, SPLIT).risk(0.995, draws=DRAWS, treaties=tower, sampling=sampling)
        for sampling in ("aimed", "plain")
    )
    for name in ("mean", "VaR", "TVaR"):
        for line in ("gross", "50% of 50 xs 30", "ceded", "net"):
            assert_agrees(aimed[name][line], exact[name][line].estimate, 5.0)
            assert_agrees(plain[name][line], exact[name][line].estimate, 5.0)
    assert aimed.tail_value_at_risk["gross"].se < 0.3 * plain.tail_value_at_risk["gross"].se


def test_a_year_of_very_many_events_is_drawn_in_pieces():
    year = mj.Compound(Poisson(1e5), Gamma(0.5, 20.0), "minimum(loss, 1e9)")
    totals = np.asarray(year.sample(0, 12))
    assert np.abs(totals - 1e6).max() < 4 * np.sqrt(1e5 * 300)
    assert totals.std() > 0.4 * np.sqrt(1e5 * 300)


def test_rare_events_without_a_variance_have_a_small_and_honest_error():
    year = mj.Compound(Poisson(0.01), Lomax(1.5, 1e8))
    exact = year.risk(0.995, treaties=Treaty(1e8, 5e8)).tail_value_at_risk["net"].estimate
    report = year.risk(0.995, draws=DRAWS, treaties=Treaty(1e8, 5e8, reinstatements=50))
    assert report.tail_value_at_risk["net"].se < 0.005 * exact
    assert_agrees(report.tail_value_at_risk["net"], exact)
    assert "too low" not in " ".join(report.notes)


def test_years_in_several_batches_are_right_and_repeat(monkeypatch):
    monkeypatch.setattr("mgljax.models._aimed_years._SCORES_AT_ONCE", DRAWS)
    first, second = (YEAR.risk(0.995, draws=DRAWS, treaties=TREATY).tail_value_at_risk["net"] for _ in range(2))
    assert first.estimate == second.estimate
    assert_agrees(first, 328.85)


@pytest.mark.parametrize("unit", [1e7, 0.1])
def test_the_atoms_of_a_table_of_scenarios_stay_whole(unit):
    year = mj.Compound(Poisson(0.5), mj.margins.Empirical(unit * np.array([1, 3, 20]), [0.7, 0.25, 0.05]))
    without_largest = np.exp(-0.025)
    small = stats.poisson(0.35)
    beyond = 1 - without_largest * np.exp(-0.125) * (small.cdf(3) + 0.125 * small.pmf(0))
    report = year.risk(0.995, thresholds=[round(3 * unit, 9)], treaties=Treaty(2 * unit, 10 * unit))
    assert report.exceedance["gross"].estimate == pytest.approx(beyond, rel=1e-6)
    assert report.value_at_risk["gross"].estimate == pytest.approx(21 * unit, rel=1e-12)
    once = year.exceedance(unit, treaties=Treaty(2 * unit, 10 * unit))["ceded"].estimate
    assert once == pytest.approx(1 - without_largest * stats.poisson(0.125).cdf(1), rel=1e-6)
    if unit > 1:
        assert year.sf(3 * unit) == pytest.approx(beyond, rel=1e-6)


def test_a_row_of_a_data_frame_gives_a_treaty():
    tower = pd.DataFrame({"attachment": [10, 30], "limit": [20, 70], "reinstatements": [2, np.inf]})
    assert [Treaty(**row) for _, row in tower.iterrows()] == [TREATY, Treaty(30, 70)]
    assert str(Treaty(10, 20, 2.0)) == "20 xs 10, 2 reinstatements"
    with pytest.raises(ValueError, match="missing"):
        Treaty(10, 20, np.nan)


def test_the_event_table_settles_a_year_by_hand():
    year = mj.Compound(Poisson(4.0), EVENT)
    treaty = Treaty(2, 3, reinstatements=1, aggregate_deductible=1, share=0.5)
    years, events = year.simulate(3, 300, treaties=treaty), year.events(3, 300, treaties=treaty)
    by_year = events.assign(layer=np.clip(events["a"] + events["b"] - 2, 0, 3)).groupby("year")
    sums = by_year.sum().reindex(years.index, fill_value=0)
    recovered = np.clip(sums["layer"] - 1, 0, 6)
    np.testing.assert_allclose(years["ceded"], 0.5 * recovered, atol=1e-12)
    np.testing.assert_allclose(years["reinstatements"], np.minimum(recovered / 3, 1), atol=1e-12)
    np.testing.assert_allclose(years[["gross", "ceded", "net"]], sums[["gross", "ceded", "net"]], atol=1e-9)
    np.testing.assert_allclose(years["gross"], years["ceded"] + years["net"])
    np.testing.assert_array_equal(years["largest"], by_year["gross"].max().reindex(years.index, fill_value=0))
    np.testing.assert_array_equal(years["events"], by_year.size().reindex(years.index, fill_value=0))
    np.testing.assert_array_equal(year.sample(3, 300), years[["a", "b"]])


def test_return_periods_of_the_sum_and_the_largest_event():
    periods = np.array([1.001, 10, 200])
    year = mj.Compound(Poisson(4.0), Gamma(0.5, 20.0))
    largest = np.append(0, stats.gamma(0.5, scale=20).isf(-np.log1p(-1 / periods[1:]) / 4))
    report = year.return_periods(periods, treaties=Treaty(10, 60))
    np.testing.assert_allclose(report["occurrence"]["gross"].estimate, largest, rtol=1e-8)
    np.testing.assert_allclose(report["occurrence"]["ceded"].estimate, np.clip(largest - 10, 0, 60), rtol=1e-8)
    np.testing.assert_allclose(report["aggregate"]["gross"].estimate, year.isf(1 / periods), rtol=1e-9)
    np.testing.assert_allclose(year.occurrence_exceedance(largest[1:]).estimate, 1 / periods[1:], rtol=1e-8)
    assert_agrees(mj.Compound(Poisson(4.0), SPLIT).return_periods(periods, DRAWS)["occurrence"]["total"], largest)
    assert len(mj.plots.return_periods(report).get_lines()) == 6


def test_a_layer_that_no_event_reaches_or_that_takes_everything():
    year = mj.Compound(Poisson(2.0), mj.margins.Truncated(Lognormal(0.0, 1.5), 5.0))
    mean = float(year.mean())
    np.testing.assert_allclose(year.risk(0.9, draws=1024, treaties=TREATY).mean.estimate, [mean, 0, mean])
    report = year.risk(0.9, draws=1024, treaties=Treaty(0, None))
    np.testing.assert_allclose(report.mean.estimate, [mean, mean, 0], atol=1e-5)
    assert len(mj.plots.capital(report).get_yticks()) == 3


def test_only_what_is_unlimited_lacks_a_mean():
    report = mj.Compound(Poisson(2.0), Lomax(0.8, 1.0)).risk(0.99, treaties=Treaty(10, None))
    np.testing.assert_array_equal(report.mean.estimate[:2], np.inf)
    assert report.mean["net"].estimate == pytest.approx(2 * (11**0.2 - 1) / 0.2, rel=1e-6)


def test_a_fit_gives_its_law_at_one_row_and_says_what_truncation_means():
    generator = np.random.default_rng(0)
    x = generator.normal(size=300)
    data = {"x": x, "n": generator.poisson(np.exp(1 + 0.3 * x)), "y": np.exp(generator.normal(size=300))}
    count = mj.fit_margin("poisson", "n", "x", data=data)
    severity = mj.fit_margin("lognormal", data["y"][data["y"] > 0.5], truncated=0.5)
    with pytest.raises(ValueError, match="one row of them as X_new"):
        mj.Compound(count, severity, truncated=True)
    row = {"x": [1.0]}
    seen = mj.Compound(count, severity, X_new=row, truncated=True)
    np.testing.assert_allclose(seen.mean(), count.predict(row)[0] * severity.predict(truncated=0.5))
    with pytest.warns(UserWarning, match="count must be of all events"):
        ground_up = mj.Compound(count, severity, X_new=row)
    np.testing.assert_allclose(ground_up.mean(), count.predict(row)[0] * severity.predict())


def test_each_risk_of_a_plain_model_is_one_event():
    treaty = Treaty(10, 20, reinstatements=0, aggregate_deductible=2)
    portfolio = SPLIT.risk(0.9, draws=DRAWS, copies=3, treaties=treaty)
    year = mj.Compound(3, Gamma(0.5, 20.0)).risk(0.9, draws=1024, treaties=treaty)
    assert portfolio.mean.lines == ("a", "b", "gross", "ceded", "net")
    assert_agrees(portfolio.mean["ceded"], year.mean["ceded"].estimate)
    assert_agrees(portfolio.tail_value_at_risk["gross"], year.tail_value_at_risk["gross"].estimate)
    assert portfolio.mean.estimate[3:].sum() == pytest.approx(30.0)


@pytest.mark.parametrize(
    ("lines", "has_total"),
    [
        ({"gross": "a + b", "net": "0.7 * (a + b)"}, False),
        ({"all": "a + b", "kept": lambda draws: np.minimum(draws["a"] + draws["b"], 10)}, False),
        ({"kept": "minimum(a, 3)", "passed": "maximum(a - 3, 0)"}, True),
        ({"auto": "a", "expenses": "0.1 * a", "b": "b"}, True),
    ],
)
def test_lines_that_count_a_loss_twice_have_no_total(lines, has_total):
    report = EVENT.risk(0.9, draws=1024, lines=lines)
    summed = EVENT.risk(0.9, draws=1024, lines=lines, total="sum")
    assert ("total" in report.to_frame()["line"].tolist()) == has_total
    assert any("There is no total" in note for note in report.notes) != has_total
    if not has_total:
        with pytest.warns(UserWarning, match="count a loss twice"):
            assert report.value_at_risk["total"] == summed.value_at_risk["total"]


def test_the_total_can_be_named_or_left_out():
    lines = {"gross": "a + b", "net": "minimum(a + b, 10)"}
    named = EVENT.risk(0.9, draws=1024, lines=lines, total="net", stress={"total": 0.5})
    assert named.value_at_risk["total"] == named.value_at_risk["net"]
    assert named.stressed("total").mean.lines == ("gross", "net", "total")
    assert EVENT.total_risk(0.9, draws=1024, total="a").value_at_risk == pytest.approx(stats.lognorm(1).ppf(0.9))
    assert EVENT.risk(0.9, draws=1024, total=None).mean.lines == ("a", "b")
    with pytest.raises(ValueError, match="do not add up"):
        EVENT.risk(lines={"x": "a", "y": "a + b"}, treaties=TREATY)


def test_only_layers_that_would_cede_too_much_overlap():
    with pytest.raises(ValueError, match="20 xs 10 and 20 xs 20 overlap"):
        YEAR.risk(treaties=[TREATY, Treaty(20, 20)])
    following = [Treaty(1, 2, reinstatements=0), Treaty(1, 2, aggregate_deductible=2)]
    shared = [Treaty(1, 2, share=0.3), Treaty(1, 2, share=0.7)]
    whole = YEAR.simulate(0, 20, treaties=Treaty(1, 2))
    for tower in following, shared:
        np.testing.assert_allclose(YEAR.simulate(0, 20, treaties=tower)[["ceded", "net"]], whole[["ceded", "net"]])


@pytest.mark.parametrize(
    ("terms", "message"),
    [((-1, 5), "not negative"), ((1, 0), "width"), ((1, None, 2), "no limit"), ((1, 5, None, 0, 50), "give 0.5")],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        Treaty(*terms)
