"""No prediction or band depends on the baseline, also where the data do not determine some level."""

import json
import pickle
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mgljax as mj

FIXTURES = Path(__file__).parents[1] / "fixtures"
LEVELS = ["Alps", "North", "South"]  # the data do not determine the first
NEW = pd.DataFrame({"region": LEVELS, "use": "private", "age": 0.3, "exposure": 1.0})
SOUND = NEW[1:]
Z = stats.norm.ppf(0.975)


@contextmanager
def on_a_boundary():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.FitWarning)
        yield


def with_baseline(frame, baseline):
    order = sorted(set(frame["region"]), key=lambda level: (level != baseline, level))
    return frame.assign(region=pd.Categorical(frame["region"], order))


def fits_by_baseline(fitter, frame):
    with on_a_boundary():
        fits = [fitter(with_baseline(frame, baseline)) for baseline in LEVELS]
    assert [fit.status for fit in fits] == ["boundary"] * len(LEVELS)
    return fits


def common_band(fits, new=NEW, rtol=1e-5, **options):
    """Return the estimates and limits, of shape (3, rows), after checking that every fit gives the same."""
    with on_a_boundary():
        bands = [np.array(fit.predict(new, 0.95, **options)) for fit in fits]
    for band in bands[1:]:
        assert_allclose(band, bands[0], rtol=rtol)
    return bands[0]


@pytest.fixture(scope="module")
def policies():
    generator = np.random.default_rng(0)
    region = np.repeat(LEVELS, [12, 150, 140])
    size, is_alpine = len(region), region == "Alps"
    age = generator.uniform(-1, 1, size)
    counts = generator.poisson(generator.gamma(2.0, 0.6, size) * np.exp(0.6 * np.sin(3 * age)))
    amounts = generator.gamma(2.0, np.where(region == "North", 500.0, 900.0))
    return pd.DataFrame(
        {
            "region": region,
            "is_alpine": is_alpine,
            "use": generator.choice(["private", "trade"], size),
            "age": age,
            "exposure": generator.uniform(0.5, 1.0, size),
            "holder": generator.integers(60, size=size),
            "claims": np.where(is_alpine, 0, counts),
            "amount": amounts,
            "paid": np.where(is_alpine | (counts == 0), 0.0, amounts),
            "always_paid": np.where(~is_alpine & (counts == 0), 0.0, amounts),
        }
    )


@pytest.fixture(scope="module")
def poisson_fits(policies):
    return fits_by_baseline(lambda frame: mj.fit_margin("poisson", "claims", "region", data=frame), policies)


def test_poisson_bands_have_their_closed_form(policies, poisson_fits):
    band = common_band(poisson_fits)
    claims = policies.groupby("region")["claims"].agg(["mean", "sum"])[1:]
    expected = claims["mean"].to_numpy() * np.exp(np.outer([0, -Z, Z], claims["sum"] ** -0.5))
    assert_allclose(band[:, 1:], expected, rtol=1e-6)
    assert_allclose(band[:, 0], [0, 0, np.inf], atol=1e-9)
    assert_allclose(common_band(poisson_fits, parameter="lam"), band, rtol=1e-6)


def test_only_a_lost_row_gives_a_warning(poisson_fits):
    for fit in poisson_fits:
        fit.predict(SOUND, 0.95)
        fit.simulate(0, X_new=SOUND)
        with pytest.warns(mj.FitWarning, match="do not determine lam in row 2 "):
            fit.predict(NEW[::-1])
        with pytest.warns(mj.FitWarning, match="do not determine lam in row 0 "):
            assert fit.simulate(0, X_new=NEW)[0] == 0
        assert "lam in rows 0, 1, 2, 3, 4 and 7 more" in str(fit.summary())


def test_a_determined_contrast_has_its_wald_test(policies, poisson_fits):
    claims = policies.groupby("region")["claims"].agg(["mean", "sum"])[1:]
    expected = np.diff(np.log(claims["mean"]))[0] ** 2 / np.sum(1 / claims["sum"])
    for fit, contrast in zip(poisson_fits, ([0, 1, -1], [0, 0, 1], [0, 0, 1]), strict=True):
        assert_allclose(mj.diagnostics.wald_test(fit, contrast).statistic, expected, rtol=1e-5)
        with pytest.raises(ValueError, match="finite standard errors"):
            mj.diagnostics.wald_test(fit, [0, 1, 0])
    assert np.isinf(poisson_fits[0].se).all()
    assert_allclose(
        poisson_fits[1].se, [claims["sum"]["North"] ** -0.5, np.inf, np.sum(1 / claims["sum"]) ** 0.5], 1e-5
    )


def test_a_term_plot_leaves_a_lost_baseline(poisson_fits):
    ax = mj.plots.term(poisson_fits[0], "lam:region")
    assert ax.get_ylabel().endswith("against North")
    assert_allclose(ax.lines[0].get_ydata(), [np.nan, 0, poisson_fits[1].params[2]], atol=1e-6)
    assert_allclose(ax.collections[0].get_segments()[2][:, 1], poisson_fits[1].conf_int()[2], atol=1e-6)
    plt.close(ax.figure)


def test_risk_limits_are_right_or_undefined(poisson_fits):
    options = {"draws": 2000, "interval": 0.95, "replicates": 200, "replicate_draws": 2000}
    for fit in poisson_fits[:1]:
        mean = fit.risk(0.9, NEW, copies=[0, 3, 0], **options).mean
        assert_allclose([mean.lower, mean.upper], 3 * np.ravel(fit.predict(NEW[1:2], 0.95)[1:]), rtol=0.05)
        with pytest.warns(mj.FitWarning, match="lam in row 0 .* limits are undefined"):
            mean = fit.risk(0.9, NEW, **options).mean
        assert np.isnan([mean.lower, mean.upper]).all()


def test_a_saved_model_gives_the_same_bands(poisson_fits, tmp_path):
    fit = poisson_fits[0]
    fit.save(tmp_path / "model.json")
    common_band([fit, mj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))], rtol=1e-12)


def test_a_file_without_directions_gives_open_bands(poisson_fits, tmp_path):
    fit = poisson_fits[0]
    replace(fit, _fitted=replace(fit._fitted, lost=None)).save(tmp_path / "model.json")
    with pytest.warns(mj.FitWarning, match="do not determine"):
        assert np.isinf(mj.load(tmp_path / "model.json").predict(SOUND, 0.95).upper).all()


@pytest.mark.parametrize(
    ("law", "column", "covariates", "options"),
    [
        ("poisson", "claims", "region + use + offset(log(exposure))", {"cov": "sandwich"}),
        ("poisson", "claims", "region * use + region * age", {}),
        ("poisson", "claims", "C(region, contr.sum) + I(age + 2000)", {}),
        ("poisson", "claims", "0 + region + age", {}),
        ("negative_binomial", "claims", "region + age", {}),
        ("zero_inflated(poisson)", "claims", {"lam": "region", "zero": "region"}, {}),
        ("hurdle(poisson)", "claims", {"lam": "region + age", "zero": "region"}, {}),
        ("hurdle(gamma)", "paid", {"size": "region + age", "zero": "region"}, {}),
        ("hurdle(gamma)", "paid", "region", {}),
        ("hurdle(gamma)", "always_paid", {"zero": "region"}, {}),
        ("lognormal", "amount", "region", {"censored": "is_alpine"}),
    ],
)
def test_margins_agree_under_every_baseline(policies, law, column, covariates, options):
    fits = fits_by_baseline(lambda frame: mj.fit_margin(law, column, covariates, data=frame, **options), policies)
    band = common_band(fits, rtol=1e-4)
    assert list(band[1:, 0]) == [0, np.inf]
    assert np.all((band[2, 1:] / band[1, 1:] > 1.1) & (band[2, 1:] / band[1, 1:] < 3))
    if column != "always_paid" and (law, covariates) != ("hurdle(gamma)", "region"):  # the lost rows inform nothing
        # The counts are overdispersed, which a fit with its default errors would warn of.
        without = mj.fit_margin(
            law, column, covariates, data=policies[~policies["is_alpine"]], **{"cov": "hessian"} | options
        )
        assert_allclose(band[:, 1:], without.predict(SOUND, 0.95), rtol=1e-4)


@pytest.fixture(scope="module")
def hurdle_fits(policies):
    return fits_by_baseline(lambda frame: mj.fit_margin("hurdle(gamma)", "paid", "region", data=frame), policies)


def test_a_level_without_amounts_has_no_estimate(policies, hurdle_fits):
    sizes = policies[policies["paid"] > 0].groupby("region")["paid"].mean()
    band = common_band(hurdle_fits)
    assert_allclose(band[0, 1:], sizes * np.mean(policies["paid"] > 0), rtol=1e-6)
    assert_allclose(band[:, 0], [np.nan, 0, np.inf])
    assert_allclose(common_band(hurdle_fits, parameter="scale")[:, 0], [np.nan, 0, np.inf])
    for fit in hurdle_fits:
        with pytest.warns(mj.FitWarning, match="scale in rows 0, 1, .* is NaN"):
            assert list(np.isnan(fit.predict())) == list(policies["is_alpine"])


def test_a_law_for_a_level_without_amounts_has_the_average_predictor(hurdle_fits):
    for fit in hurdle_fits:
        with pytest.warns(mj.FitWarning, match="scale in row 0 "):
            log_means = np.log(fit.margin(NEW).mean())
        assert_allclose(log_means[0], np.average(log_means[1:], weights=[150, 140]), rtol=1e-7)


def test_a_limit_decides_a_mean_beside_a_size_without_an_estimate(policies):
    covariates = {"size": "region", "zero": "region"}
    fits = fits_by_baseline(lambda frame: mj.fit_margin("hurdle(gamma)", "paid", covariates, data=frame), policies)
    assert_allclose(common_band(fits, rtol=1e-4)[:, 0], [0, 0, np.inf], atol=1e-6)
    assert_allclose(common_band(fits, parameter="zero")[:, 0], [1, 0, 1], atol=1e-9)
    assert_allclose(common_band(fits, parameter="scale")[:, 0], [np.nan, 0, np.inf])


def test_a_level_with_only_censored_values_has_no_estimate(policies):
    fits = fits_by_baseline(
        lambda frame: mj.fit_margin("lognormal", "amount", "region", censored="is_alpine", data=frame), policies
    )
    assert_allclose(common_band(fits)[:, 0], [np.nan, 0, np.inf])
    assert_allclose(common_band(fits, parameter="mu")[:, 0], [np.nan, -np.inf, np.inf])


def test_only_a_model_with_lost_directions_is_saved_in_format_four(policies, hurdle_fits, tmp_path):
    sound = mj.fit_margin("hurdle(gamma)", "paid", "region", data=policies[~policies["is_alpine"]])
    for fit, version in ((sound, 3), (hurdle_fits[0], 4)):
        fit.save(tmp_path / "model.json")
        assert json.loads((tmp_path / "model.json").read_text())["version"] == version
    common_band([hurdle_fits[0], mj.load(tmp_path / "model.json")], rtol=1e-12)


def test_a_file_of_format_four_gives_the_bands_of_its_data():
    """It holds a Poisson hurdle. The Alps have no claims in 10 rows, and the North has claims in 30 of 100."""
    model = mj.load(FIXTURES / "margin-v4.json")
    reach = Z / np.sqrt(100 * 0.3 * 0.7)
    expected = special.expit(special.logit(0.7) + np.array([0, -reach, reach]))
    assert_allclose(common_band([model], NEW[:2], parameter="zero").T, [[1, 0, 1], expected], atol=1e-7)
    assert_allclose(common_band([model], NEW[:1], parameter="lam")[:, 0], [np.nan, 0, np.inf])


def test_many_levels_without_claims():
    generator = np.random.default_rng(2)
    region = np.repeat([*LEVELS, *(f"Zone {k}" for k in range(57))], generator.integers(2, 30, 60))
    frame = pd.DataFrame({"region": region, "claims": generator.poisson(0.08, len(region)) * (region != "Alps")})
    fits = fits_by_baseline(lambda frame: mj.fit_margin("poisson", "claims", "region", data=frame), frame)
    claims = frame.groupby("region")["claims"].agg(["mean", "sum"])
    band, has_claims = common_band(fits, claims.reset_index(), rtol=1e-4), claims["sum"] > 0
    assert list(np.isfinite(band[2])) == list(has_claims)
    assert_allclose(band[0], claims["mean"], rtol=1e-6, atol=1e-9)
    assert_allclose(band[2, has_claims], (claims["mean"] * np.exp(Z / np.sqrt(claims["sum"])))[has_claims], rtol=1e-4)


def test_a_mean_that_ignores_the_lost_parameter_keeps_its_band(policies):
    even = policies.assign(claims=policies["claims"].mask(policies["is_alpine"], 1))
    fits = fits_by_baseline(
        lambda frame: mj.fit_margin("negative_binomial", "claims", {"lam": "region", "phi": "region"}, data=frame),
        even,
    )
    assert_allclose(common_band(fits, rtol=1e-4)[:, 0], np.exp(np.array([0, -Z, Z]) / 12**0.5), rtol=1e-4)


def test_a_mean_along_a_ridge_keeps_its_band(policies):
    """Light tails send a Pareto law's shape and scale to infinity together, towards the exponential law."""
    fits = fits_by_baseline(lambda frame: mj.fit_margin("lomax", "amount", "region", data=frame), policies)
    amounts = policies.groupby("region")["amount"].agg(["mean", "size"])
    expected = amounts["mean"].to_numpy() * np.exp(np.outer([0, -Z, Z], amounts["size"] ** -0.5))
    assert_allclose(common_band(fits, rtol=1e-3), expected, rtol=1e-3)


def test_constants_on_a_ridge_never_give_a_band_of_one_point(policies):
    amounts = policies["amount"]
    with on_a_boundary():
        fit, resampled = (mj.fit_margin("lomax", amounts, cov=cov, replicates=3) for cov in ("hessian", "bootstrap"))
    expected = amounts.mean() * np.exp(np.array([0, -Z, Z]) / np.sqrt(len(amounts)))
    assert_allclose(fit.predict(level=0.95), expected, rtol=1e-3)
    assert resampled.predict(level=0.95)[1:] == (0, np.inf)
    options = {"draws": 2000, "interval": 0.95, "replicates": 100, "replicate_draws": 2000}
    with pytest.warns(UserWarning, match="held fixed"):
        mean = fit.risk(0.9, **options).mean
    assert_allclose([mean.lower, mean.upper], expected[1:], rtol=0.04)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("region", {"cov": "bootstrap", "replicates": 20}),
        ("region", {"cluster": "holder"}),
        ("region + s(age)", {}),
        ("region + s(age)", {"cov": "sandwich"}),
    ],
)
def test_covariances_and_smooths_agree_under_every_baseline(policies, formula, options):
    fits = fits_by_baseline(lambda frame: mj.fit_margin("poisson", "claims", formula, data=frame, **options), policies)
    band = common_band(fits, rtol=1e-3)
    assert list(band[1:, 0]) == [0, np.inf]
    assert np.all((band[2, 1:] / band[1, 1:] > 1.2) & (band[2, 1:] / band[1, 1:] < 2))


def test_lost_levels_of_two_factors(policies):
    """Two regions and one use have no claims, and one of the new rows combines levels that never met."""
    extra = policies[:12].assign(region="Isles")
    frame = pd.concat([policies, extra, policies[100:200:10].assign(use="vintage", claims=0)], ignore_index=True)
    fits = fits_by_baseline(lambda frame: mj.fit_margin("poisson", "claims", "region + use", data=frame), frame)
    new = pd.DataFrame(
        {
            "region": ["Alps", "Isles", "North", "Isles", "South"],
            "use": ["trade", "private"] + ["vintage"] * 2 + ["trade"],
        }
    )
    band = common_band(fits, new, parameter="lam", scale="link")
    assert list(np.isinf(band[2])) == [True, True, True, True, False]


@pytest.fixture(scope="module")
def dependent(policies):
    """Three columns that are positively dependent, but for the first in the Alps."""
    generator = np.random.default_rng(1)
    common = generator.normal(size=(len(policies), 1))
    scores = 0.8 * common + 0.6 * generator.normal(size=(len(policies), 3))
    scores[:12, 0] = -scores[:12, 1]
    frame = policies.copy()
    frame[["a", "b", "c"]] = stats.norm.cdf(scores)
    frame[["x", "y"]] = np.exp(scores[:, :2])
    return frame


@pytest.mark.parametrize("cov", ["hessian", "rank", "bootstrap"])
def test_a_copula_with_a_level_at_independence(dependent, cov):
    def fitter(frame):
        return mj.fit("clayton", mj.pseudo_obs(frame[["a", "b"]]), formula="region", data=frame, cov=cov, replicates=10)

    band = common_band(fits_by_baseline(fitter, dependent), scale="tau", rtol=1e-4)
    assert_allclose(band[:, 0], [0, 0, 1], atol=1e-5)
    assert np.all((band[2, 1:] - band[1, 1:] > 0.05) & (band[2, 1:] - band[1, 1:] < 0.3))


def test_a_copula_with_a_level_at_perfect_dependence(dependent):
    frame = dependent.assign(a=dependent["a"].mask(dependent["is_alpine"], dependent["b"]))
    fits = fits_by_baseline(lambda frame: mj.fit("clayton", frame[["a", "b"]], formula="region", data=frame), frame)
    band = common_band(fits, scale="tau", rtol=1e-4)
    assert_allclose(band[:, 0], [1, 0, 1], atol=1e-5)
    sound = frame[~frame["is_alpine"]]
    without = mj.fit("clayton", sound[["a", "b"]], formula="region", data=sound)
    assert_allclose(band[:, 1:], without.predict(SOUND, 0.95, "tau"), rtol=1e-4)


@pytest.mark.parametrize("method", ["stepwise", "ml"])
def test_a_vine_with_a_level_at_independence(dependent, method):
    def fitter(frame):
        structure = mj.VineStructure.d_vine(["a", "b", "c"])
        return mj.fit_vine(
            frame[["a", "b", "c"]], ["clayton"], structure, formula={"a,b": "region"}, data=frame, method=method
        )

    band = common_band(fits_by_baseline(fitter, dependent), rtol=1e-4)[..., 0]
    assert_allclose(band[:, 0], [0, 0, 1], atol=1e-5)
    assert np.all((band[2, 1:] - band[1, 1:] > 0.05) & (band[2, 1:] - band[1, 1:] < 0.3))


@pytest.mark.parametrize("method", ["ifm", "ml"])
def test_a_joint_model_with_a_level_without_amounts(dependent, method, tmp_path):
    def fitter(frame):
        covariates = {"x": {"mu": "region", "zero": "region"}, "y": "region"}
        laws = ["hurdle(lognormal)", "lognormal"]
        return mj.fit_joint("clayton", frame[["x", "y"]], laws, method=method, margin_covariates=covariates, data=frame)

    fits = fits_by_baseline(
        fitter, dependent.assign(x=dependent["x"].mask(dependent["is_alpine"] | (dependent["x"] < 0.5), 0))
    )
    fits[0].save(tmp_path / "model.json")
    fits.append(mj.load(tmp_path / "model.json"))
    assert np.isfinite(common_band(fits, parameter="y", rtol=1e-4)).all()
    assert_allclose(common_band(fits, parameter="x.mu", rtol=1e-4)[:, 0], [np.nan, -np.inf, np.inf])
    band = common_band(fits, parameter="x", rtol=1e-3)
    assert list(band[1:, 0]) == [0, np.inf]
    assert np.all((band[2, 1:] / band[1, 1:] > 1.2) & (band[2, 1:] / band[1, 1:] < 2))
