import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgljax as mj


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(800)
    u = np.asarray(mj.Gaussian(np.tanh(0.4 + 0.3 * x)).sample(0, 800))
    losses = np.exp(x[:, None] * [0.5, 0] + np.log(u / (1 - u)) / 1.7)
    columns = {"a": u[:, 0], "b": u[:, 1], "x": x, "w": rng.integers(1, 4, 800), "y1": losses[:, 0], "y2": losses[:, 1]}
    return pd.DataFrame(columns, [f"P{k:03}" for k in range(800)])


def shuffled(own, seed=1):
    return own.sample(frac=1, random_state=seed)


def test_every_argument_is_matched_by_its_index(frame):
    u, expected = frame[["a", "b"]], mj.fit("gaussian", ["a", "b"], formula="x", weights="w", data=frame)
    design = frame[["x"]].assign(one=1.0)[["one", "x"]]
    for fit in (
        mj.fit("gaussian", u, formula="x", weights="w", data=frame.sort_values("x")),
        mj.fit("gaussian", u, shuffled(design), weights=shuffled(frame["w"], 2)),
        mj.fit("gaussian", {"a": frame["a"], "b": shuffled(frame["b"])}, design, weights=frame["w"]),
        mj.fit("gaussian", ["a", "b"], formula="x", weights=shuffled(frame["w"]), data=frame),
        mj.fit("gaussian", u, formula="x", weights=frame["w"], data={"x": shuffled(frame["x"])}),
    ):
        assert_allclose(fit.params, expected.params, rtol=1e-9)
    assert abs(expected.params[1] - 0.3) < 0.1
    table = mj.compare(u, formula="x", weights="w", data=frame.sort_values("x"), families=["gaussian"])
    assert table["loglik"].iloc[0] == pytest.approx(expected.loglik)


def test_pseudo_obs_keeps_the_index_and_a_subset_finds_its_rows(frame):
    some = frame[frame["w"] > 1]
    expected = mj.fit("gaussian", np.array(mj.pseudo_obs(some[["y1", "y2"]])), formula="x", data=some)
    fit = mj.fit("gaussian", mj.pseudo_obs(some[["y1", "y2"]]), formula="x", data=shuffled(frame))
    assert_allclose(fit.params, expected.params)


def test_ambiguous_labels_pair_by_position_with_a_warning(frame):
    plain = frame.reset_index(drop=True)
    for u, data, message in (
        (plain, plain.sort_values("x"), "default index.*sort_index"),
        (frame, plain.set_axis(plain.index + 1000), "no label in common"),
        (frame.set_axis([0, 1] * 400), frame.set_axis([1, 0] * 400), "repeat labels"),
    ):
        with pytest.warns(UserWarning, match=message):
            fit = mj.fit("gaussian", u[["a", "b"]], formula="x", data=data)
        assert_allclose(fit.params, mj.fit("gaussian", u[["a", "b"]].to_numpy(), formula="x", data=data).params)
    with pytest.warns(UserWarning, match="weights has no labels"):
        mj.fit("gaussian", frame[["a", "b"]], formula="x", weights=np.ones(800), data=shuffled(frame))
    with pytest.raises(ValueError, match="data has no row 'P000'"):
        mj.fit("gaussian", frame[["a", "b"]], formula="x", data=frame.rename({"P000": "other"}))
    filtered = plain[plain["w"] > 1]
    assert mj.fit("gaussian", filtered[["a", "b"]], formula="x", data=filtered.reset_index(drop=True)).converged


def test_columns_are_matched_by_name(frame):
    flags = pd.DataFrame({"y1": frame["y1"] > 3, "y2": False})
    y = frame[["y1", "y2"]].assign(y1=frame["y1"].clip(upper=3))
    expected = mj.fit_joint("gaussian", y, "lognormal", censored=flags.to_numpy())
    for censored in (shuffled(flags[["y2", "y1"]]), flags[["y1"]], {"y1": flags["y1"]}, flags.add_suffix("_capped")):
        assert_allclose(mj.fit_joint("gaussian", y, "lognormal", censored=censored).params, expected.params)
        assert_allclose(expected.logpdf(y[["y2", "y1"]], censored=censored), expected.row_logliks())
    with pytest.raises(ValueError, match="matched by name"):
        mj.fit_joint("gaussian", y, "lognormal", censored=flags.set_axis(["y2", "other"], axis=1))
    u = frame[["a", "b"]]
    lower = u.assign(a=0.9 * u["a"])
    fits = [mj.fit("gaussian", u, u_lower=own) for own in (lower.to_numpy(), shuffled(lower[["b", "a"]]))]
    assert fits[0].loglik == fits[1].loglik


def test_a_fitted_model_matches_its_arguments_too(frame):
    model = mj.fit_joint(
        "gaussian", ["y1", "y2"], "lognormal", formula="x", margin_covariates={"y1": {"mu": "x"}}, data=frame
    )
    assert_allclose(model.logpdf(frame, shuffled(frame)), model.row_logliks())
    assert_allclose(model.logpdf(frame, {"rho": frame, "y1.mu": shuffled(frame)}), model.row_logliks())
    drawn = model.simulate(0, X_new=shuffled(frame), given={"y2": frame["y2"]})
    assert_allclose(drawn, model.simulate(0, X_new=frame, given={"y2": frame["y2"].to_numpy()}))
    margin = mj.fit_margin("lognormal", frame["y1"], {"mu": "x"}, data=shuffled(frame))
    assert_allclose(margin.params, model.margin_fits[0].params)
    restriction = pd.Series({"rho:x": 1.0, "rho:Intercept": 0.0})
    tests = [mj.diagnostics.wald_test(model, own) for own in (restriction, "rho:x")]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_a_column_may_have_the_name_of_its_parameter(frame):
    fit = mj.fit("gaussian", ["a", "b"], formula="rho", data=frame.rename(columns={"x": "rho"}))
    assert_allclose(fit.predict({"rho": [0.0, 1.0]}), np.tanh(np.cumsum(fit.params)))


def test_a_series_in_a_formula_or_a_plot_is_matched_too(frame):
    data = shuffled(frame.reset_index(drop=True))
    outside = data["w"].sort_index()  # noqa: F841
    fits = [mj.fit("gaussian", ["a", "b"], formula=f"I(x * {name})", data=data) for name in ("w", "outside")]
    assert_allclose(fits[1].params, fits[0].params)
    fit = mj.fit("gaussian", frame[["a", "b"]], frame[["x"]])
    assert_allclose(
        *(mj.plots.dependence(fit, own).lines[0].get_xydata() for own in (frame["x"], shuffled(frame["x"])))
    )
