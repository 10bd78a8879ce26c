"""The choice of a law: its tail and mean, thresholds and lower ends that the data choose, and notes on the records."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mgljax as mj
from mgljax.inference._inputs import read_sample
from mgljax.inference.selection._amounts import Amounts
from mgljax.inference.selection._law_candidates import eligible_laws
from mgljax.inference.selection._law_fits import Column
from mgljax.inference.selection._threshold import _shape_and_scale
from mgljax.likelihoods._margin import MarginLikelihood
from mgljax.margins._registry import resolve_law
from mgljax.runtime._rows import one_off

ROWS = 1500


def settlements(n=ROWS, seed=0):
    generator = np.random.default_rng(seed)
    fixed = generator.choice([1128.12, 1172.0, 1204.0], n)
    return np.where(generator.random(n) < 0.45, fixed, generator.lognormal(6.8, 1.4, n))


def lognormal(n=ROWS, mu=3.0, seed=0):
    return np.random.default_rng(seed).lognormal(mu, 1.5, n)


def large_losses(n=ROWS):
    y = lognormal(40 * n, mu=5.0)
    return y[y > 1000][:n]


def pareto(shape, n=ROWS):
    return stats.pareto(shape, scale=250.0).rvs(n, random_state=1)


def candidates(y, **responses):
    responses = {"y": y, "censored": None, "truncated": None} | responses
    return eligible_laws(Column("y", read_sample(responses, {}, None, None, "raise")))


def test_pareto_agrees_with_scipy():
    law = mj.margins.Pareto(2.5, 3.0)
    reference = stats.pareto(2.5, scale=3.0)
    y = np.array([1.0, 3.0, 3.5, 1e9])
    with one_off():
        assert_allclose(law.logpdf(y), reference.logpdf(y), rtol=1e-13)
        assert_allclose(law.sf(y), reference.sf(y), rtol=1e-13)
        assert_allclose(law.isf(np.array([1e-12, 0.3])), reference.isf([1e-12, 0.3]), rtol=1e-13)
        assert_allclose([law.mean(), law.variance(), law.moment(3)], [*reference.stats(), np.inf], rtol=1e-13)
        assert_allclose(law.tail_value_at_risk(0.99), reference.ppf(0.99) * 2.5 / 1.5, rtol=1e-12)


def test_pareto_starts_at_the_bound_or_at_a_round_number_that_costs_a_parameter():
    y = pareto(1.5)
    from_data = mj.fit_margin("pareto", y)
    from_bound = mj.fit_margin("pareto", y, truncated=250)
    assert from_data.law == from_bound.law == "pareto(loc=250)"
    assert_allclose(from_data.params, 1 / np.log(y / 250).mean(), rtol=1e-8)
    assert from_data.aic == pytest.approx(from_bound.aic + 2)
    assert_allclose(from_bound.predict(truncated=True), from_bound.predict())


@pytest.mark.parametrize("text", ["hurdle(spliced(lognormal, gpd, threshold=2))", "gpd(loc=0.05, upper=9)"])
def test_a_law_from_its_parts_has_the_derivatives_of_the_whole(text):
    likelihood = MarginLikelihood(resolve_law(text))
    y = np.array([0.0 if "hurdle" in text else 0.1, 0.3, 2.0, 2.5, 8.0])
    data = likelihood.table(y, np.zeros(len(y), bool)).T
    size = len(likelihood.links())
    predictors = [np.linspace(0.1, 0.4, 5) if index % 3 == 0 else np.array([0.2]) for index in range(size)]
    whole = likelihood._whole_density(likelihood.law)(predictors, data, np.ones(5))
    for ours, expected in zip(likelihood.derivatives(predictors, data, np.ones(5)), whole, strict=True):
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-12)


def test_the_searchs_tail_is_the_maximum_under_weights_limits_and_bounds():
    generator = np.random.default_rng(0)
    x = np.sort(stats.genpareto(0.4, scale=3.0).rvs(300, random_state=0))
    bounds = np.where(x > 1, generator.choice([0.0, 1.0], 300), 0.0)
    excesses = Amounts(np.minimum(x, 20.0), generator.uniform(0.5, 2, 300), x > 20, bounds, 1.0)

    def loss(parameters):
        law = stats.genpareto(parameters[0], scale=parameters[1])
        terms = np.where(excesses.is_censored, law.logsf(excesses.values), law.logpdf(excesses.values))
        return -excesses.weights @ (terms - law.logsf(bounds))

    assert_allclose(_shape_and_scale(excesses), optimize.minimize(loss, [0.4, 3], method="Nelder-Mead").x, rtol=2e-3)


def test_a_chosen_threshold_costs_a_parameter_and_survives_a_file(tmp_path):
    y = settlements()
    fit = mj.fit_margin("spliced(lognormal, gpd)", y)
    threshold = fit.margin().threshold
    assert threshold > 1204  # No generalised Pareto law holds the heaps.
    shape, _, scale = stats.genpareto.fit(y[y > threshold] - threshold, floc=0)
    assert_allclose(fit.params[2:], [shape, scale, np.mean(y <= threshold)], rtol=2e-3)
    named = mj.fit_margin(fit.law, y)
    assert (fit.loglik, fit.aic) == pytest.approx((named.loglik, named.aic + 2))
    fit.save(tmp_path / "splice.json")
    loaded = mj.load(tmp_path / "splice.json")
    assert (loaded.law, loaded.aic, loaded.predict()) == (fit.law, fit.aic, fit.predict())
    assert json.loads((tmp_path / "splice.json").read_text())["version"] == 5


def test_a_joint_fit_chooses_and_keeps_its_ends(tmp_path):
    y = pd.DataFrame({"a": lognormal(400) * (np.arange(400) % 3 > 0), "b": pareto(2.0, 400)})
    fit = mj.fit_joint("gaussian", y, ["hurdle(spliced(lognormal, gpd))", "pareto"], cov="hessian")
    assert fit.edf == len(fit.params) + 2
    fit.save(tmp_path / "joint.json")
    loaded = mj.load(tmp_path / "joint.json")
    assert [margin.edf for margin in loaded.margin_fits] == [7, 2]
    assert loaded.aic == fit.aic == pytest.approx(fit.copula_fit.aic)


@pytest.mark.parametrize(
    ("text", "y", "message"),
    [
        ("spliced(lognormal, gpd)", lognormal(30), "too few distinct positive values to choose the threshold"),
        ("spliced(lognormal, lomax)", lognormal(), "only between a body without upper= and the plain tail gpd"),
        ("spliced(gamma, spliced(lognormal, gpd), 3)", lognormal(), "tail of another needs its threshold"),
        ("pareto(loc=0)", lognormal(), "needs a positive loc"),
        ("pareto(loc=300)", pareto(2.0), "must exceed 300.*Leave out loc"),
        ("pareto", -lognormal(), "no positive value"),
    ],
)
def test_ends_that_cannot_be_chosen_are_refused(text, y, message):
    with pytest.raises(ValueError, match=message):
        mj.fit_margin(text, y)


@pytest.mark.parametrize("y", [settlements(), np.ceil(lognormal()), large_losses()], ids=["heaps", "rounded", "large"])
def test_the_automatic_law_has_the_datas_tail_and_mean(y):
    table = mj.compare_margins(y)
    fit = mj.fit_margin("auto", y)
    assert fit.law == table.best.law == table.index[0]
    assert fit.aic == pytest.approx(table["aic"].iloc[0])
    with one_off():
        law = fit.margin()
        assert law.cdf(0.0) == 0
        assert float(law.mean()) == pytest.approx(y.mean(), rel=0.1)
        for level in (0.99, 0.995):
            assert stats.binomtest(int(np.sum(y > law.quantile(level))), len(y), 1 - level).pvalue > 0.05


def test_a_law_with_a_lower_aic_gives_way_and_the_summary_says_why():
    y = settlements()
    table = mj.compare_margins(y)
    assert table["aic"].iloc[0] > table["aic"].min()
    assert table["tail"].iloc[0] == "agrees"
    assert f"{table['aic'].idxmin()} has a lower AIC, but" in str(mj.fit_margin("auto", y).summary())
    named = mj.compare_margins(y, ["spliced(lognormal, gpd)", "burr", "lognormal"])
    assert named["aic"].is_monotonic_increasing


def test_a_true_simple_law_wins_even_with_an_infinite_mean():
    assert mj.compare_margins(lognormal()).index[0] == "lognormal"
    table = mj.compare_margins(pareto(0.7))
    assert table.index[0] == "pareto(loc=250)"
    assert table["mean"].iloc[0] == np.inf


def test_the_table_sets_each_law_beside_the_data():
    y = lognormal() * (np.arange(ROWS) % 4 > 0)
    table = mj.compare_margins(y, ["hurdle(lognormal)", "hurdle(weibull)"])
    zero = 0.25
    mu, sigma, _ = table.best.params
    positive = stats.lognorm(sigma, scale=np.exp(mu))
    quantiles = positive.isf(np.array([0.01, 0.005]) / (1 - zero))
    row = table.iloc[0]
    expected = [(1 - zero) * positive.mean(), *quantiles, *(y[:, None] > quantiles).sum(axis=0)]
    assert_allclose(row[["mean", "var99", "var99.5", "above99", "above99.5"]].astype(float), expected, rtol=1e-7)
    of_data = [y.mean(), np.quantile(y, 0.995, method="inverted_cdf"), 7.5]
    assert_allclose(row[["data_mean", "data_var99.5", "expected99.5"]].astype(float), of_data)
    assert table["tail"].tolist() == ["agrees", "rejected"]
    assert f"The data have mean {y.mean():.4f}" in str(table)


def test_the_table_of_a_truncated_column_is_that_of_the_values_as_seen():
    y = large_losses()
    row = mj.compare_margins(np.minimum(y, 2e4), ["lognormal"], truncated=1000, censored=y > 2e4).iloc[0]
    law = stats.lognorm(row["estimates"]["sigma"], scale=np.exp(row["estimates"]["mu"]))
    assert row["var99"] == pytest.approx(law.isf(0.01 * law.sf(1000)), rel=1e-8)
    assert row["mean"] == pytest.approx(law.expect(lb=1000, conditional=True), rel=1e-6)
    assert np.isnan(row["data_mean"])


@pytest.mark.parametrize(
    ("y", "remedy"),
    [
        (settlements(), "at 1,128.12; 1,172; 1,204, as fixed settlements do.*--margins 'spliced(empirical, gpd)'"),
        (large_losses(), "give truncated=1000 (--truncated 1000)"),
        (np.minimum(lognormal(), 500.0), "largest value, 500.*censored= (--censored"),
        (np.ceil(lognormal()), "rounded amounts.*--margins negative_binomial"),
        (1000 * np.ceil(lognormal()), "rounded to multiples of 1,000"),
    ],
    ids=["heaps", "threshold", "limit", "whole", "thousands"],
)
def test_each_flaw_of_the_records_has_one_note_with_its_remedy(y, remedy):
    (note,) = candidates(y).notes
    assert all(words in note for words in remedy.split(".*"))


def test_sound_and_declared_data_have_no_note():
    laws = [stats.lognorm(1.5), stats.gamma(0.5), stats.gamma(50), stats.invweibull(1.5), stats.lomax(2.0)]
    for law in laws:
        for n in (30, 200, 3000):
            assert candidates(np.round(1000 * law.rvs(n, random_state=n), 2) + 0.01).notes == ()
    assert candidates(large_losses(), truncated=1000).notes == ()
    assert candidates(np.minimum(lognormal(), 500.0), censored=lognormal() > 500).notes == ()


def test_positive_values_get_no_law_of_negative_ones():
    assert candidates(lognormal()).skipped["student_t"] == "no value is negative"


def test_simulated_counts_stay_counts():
    generator = np.random.default_rng(0)
    for y in (generator.poisson(200, ROWS), generator.negative_binomial(2, 0.04, ROWS), generator.zipf(2.0, ROWS)):
        assert all(law.has_counts for law in candidates(y).laws)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("lgpif_policy_years.csv", ["Freq"]),
        ("earth-model.csv", ["death", "inj", "y2"]),
        ("eu_health.csv", ["num_visits"]),
    ],
)
def test_real_counts_stay_counts(shared_file, name, columns):
    frame = pd.read_csv(shared_file(name))
    for column in columns:
        assert all(law.has_counts for law in candidates(frame[column]).laws)


def test_heavy_counts_are_told_of_a_splice_that_fits():
    y = np.floor(stats.lomax(1.2).rvs(ROWS, random_state=0))
    remedy = "spliced(negative_binomial, gpd)"
    assert remedy in str(mj.compare_margins(y))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.FitWarning)  # A body of so few counts may end on a boundary.
        assert mj.compare_margins(y, [remedy])["tail"].iloc[0] == "agrees"
