"""Fits with ``fixed=`` agree with SciPy's optimisers, and with the same models written by offsets or other laws."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import mgljax as mj
from mgljax.solver._derivatives import derivative_kernel

ROWS = 200
LOSSES = ["a", "b"]


@pytest.fixture(scope="module")
def frame():
    generator = np.random.default_rng(1)
    matrix = [[1, 0.6, 0.4], [0.6, 1, 0.3], [0.4, 0.3, 1]]
    u = stats.t.cdf(stats.multivariate_t(shape=matrix, df=4).rvs(ROWS, generator), 4)
    x = generator.normal(size=ROWS)
    losses = 1e4 * np.exp(0.3 * x[:, None] + 0.8 * stats.norm.ppf(u))
    columns = dict(zip(["u", "v", "w", "a", "b", "c"], np.hstack([u, losses]).T, strict=True))
    return pd.DataFrame(columns | {"x": x, "z": generator.normal(size=ROWS), "group": np.arange(ROWS) % 40})


@pytest.fixture(scope="module")
def u(frame):
    return frame[["u", "v"]].to_numpy()


@pytest.fixture(scope="module")
def held(u):
    return mj.fit("student_t", u, fixed={"df": 4})


def t_loglik(u, rho, df):
    t = stats.t.ppf(u, df)
    return np.sum(stats.multivariate_t([0, 0], [[1, rho], [rho, 1]], df).logpdf(t) - stats.t.logpdf(t, df).sum(axis=1))


def maximum(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-11}
    result = optimize.minimize(lambda point: -function(*point), start, method="Nelder-Mead", options=options)
    return result.x, -result.fun


def test_a_t_copula_with_four_degrees_of_freedom_is_scipys_maximum(u, held):
    (rho,), loglik = maximum(lambda rho: t_loglik(u, rho, 4), [0.5])
    curvature = (t_loglik(u, rho + 1e-4, 4) - 2 * loglik + t_loglik(u, rho - 1e-4, 4)) / 1e-8
    assert held.fixed == {"df": 4.0}
    assert_allclose([*held.params, held.loglik], [rho, 4, loglik], rtol=1e-7)
    assert_allclose(held.se, [(-curvature) ** -0.5, 0], rtol=1e-4)
    assert_allclose([held.aic, held.bic], np.array([2, np.log(ROWS)]) - 2 * loglik)
    assert_array_equal(held.conf_int()[1], [4, 4])
    assert_allclose(held.predict(level=0.95, parameter="df"), [4, 4, 4])
    assert "Fixed, and so taken as known and not counted in AIC and BIC: df = 4." in held.summary()


def test_a_fit_with_fixed_values_needs_no_kernel_of_its_own(u, held):
    kernels = derivative_kernel.cache_info().currsize
    mj.fit("student_t", u)
    mj.fit("student_t", u, fixed={"rho": 0.55}, cov="sandwich")
    assert derivative_kernel.cache_info().currsize == kernels


@pytest.mark.parametrize("cov", ["hessian", "rank", "bootstrap"])
def test_holding_every_parameter_evaluates_the_model(u, cov):
    fit = mj.fit("student_t", u, fixed={"rho": 0.3, "df": 7}, cov=cov)
    assert_allclose(fit.loglik, t_loglik(u, 0.3, 7), rtol=1e-10)
    assert (fit.edf, fit.converged, fit.cov.any(), fit.influence().to_numpy().any()) == (0, True, False, False)
    assert "only evaluated" in fit.summary()


def test_the_fixed_fit_is_nested_in_the_free_one(u, held):
    free = mj.fit("student_t", u)
    verdict = mj.diagnostics.likelihood_ratio_test(held, free)
    assert verdict.df == 1
    assert_allclose(verdict.p_value, stats.chi2.sf(2 * (free.loglik - held.loglik), 1))
    with pytest.raises(ValueError, match="only the larger holds df"):
        mj.diagnostics.likelihood_ratio_test(held, mj.fit("student_t", u, fixed={"rho": 0.3, "df": 7}))
    with pytest.raises(ValueError, match="fixed parameters alone"):
        mj.diagnostics.wald_test(held, "df", 5)


@pytest.mark.parametrize("cov", ["hessian", "sandwich", "rank", "bootstrap"])
def test_a_fixed_coefficient_is_an_offset(frame, u, cov):
    options = {"data": frame, "cov": cov, "replicates": 4}
    fit = mj.fit("student_t", u, formula="x + z", fixed={"x": 0.1, "df": 4}, **options)
    by_offset = mj.fit("student_t", u, formula="z + offset(0.1 * x)", fixed={"df": 4}, **options)
    assert_allclose(fit.to_frame().drop("x"), by_offset.to_frame(), rtol=1e-6)
    assert_allclose(fit.predict(level=0.9, scale="tau"), by_offset.predict(level=0.9, scale="tau"), rtol=1e-6)
    assert_allclose(fit.term_tests(), by_offset.term_tests(), rtol=1e-6)
    assert fit.edf_by_term == {"Intercept": 1, "x": 0, "z": 1, "df": 0}


def test_constant_dependence_is_tested_in_the_free_slopes(frame, u):
    fit = mj.fit("student_t", u, formula="x + z", data=frame, fixed={"x": 0, "df": 4})
    smaller = mj.fit("student_t", u, formula="z", data=frame, fixed={"df": 4})
    moved = mj.fit("student_t", u, formula="x + z", data=frame, fixed={"x": 0.1})
    for test in (mj.diagnostics.likelihood_ratio_test, mj.diagnostics.wald_test):
        assert test(fit).df == 1
        assert_allclose(test(fit).statistic, test(smaller).statistic, rtol=1e-6)
        with pytest.raises(ValueError, match="not a special case"):
            test(moved)


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "group"}, {"cov": "bootstrap", "replicates": 3}, {"method": "ml", "cov": "adjusted"}]
)
def test_a_joint_models_fixed_coefficient_is_an_offset(frame, options):
    def fitted(formula, fixed):
        covariates = {"a": formula, "b": "x"}
        fixed = {"b.sigma": 0.8, **fixed}
        return mj.fit_joint(
            "gaussian", LOSSES, "lognormal", data=frame, margin_covariates=covariates, fixed=fixed, **options
        )

    fit = fitted("x + z", {"a.mu:x": 0.3})
    by_offset = fitted("z + offset(0.3 * x)", {})
    assert_allclose(fit.to_frame().drop("a.mu:x"), by_offset.to_frame(), rtol=1e-5)
    assert_allclose(fit.aic, by_offset.aic)
    assert [margin.fixed for margin in fit.margin_fits] == [{"mu:x": 0.3}, {"sigma": 0.8}]


def test_the_full_likelihood_with_fixed_values_is_scipys_maximum(frame):
    logs = np.log(frame[LOSSES].to_numpy())

    def loglik(rho, first_mu, first_sigma):
        covariance = [[first_sigma**2, rho * first_sigma], [rho * first_sigma, 1]]
        return stats.multivariate_normal([first_mu, 9.0], covariance).logpdf(logs).sum() - logs.sum()

    fixed = {"b.mu": 9, "b.sigma": 1}
    fit = mj.fit_joint("gaussian", LOSSES, "lognormal", data=frame, method="ml", cov="hessian", fixed=fixed)
    point, highest = maximum(loglik, [0.5, 9, 1])
    assert_allclose([*fit.params, fit.loglik], [*point, 9, 1, highest], rtol=1e-6)


def test_a_fixed_shape_gives_the_same_law_under_two_names(frame):
    gamma, weibull = (
        mj.fit_margin(law, "a", "x", data=frame, cov="adjusted", fixed={"shape": 1}) for law in ("gamma", "weibull")
    )
    assert_allclose(gamma.to_frame().sort_index(), weibull.to_frame().sort_index(), rtol=1e-5)


@pytest.mark.parametrize(
    ("law", "fixed", "free", "logpdf"),
    [
        ("normal", {"mu": 12345.6}, "sigma", lambda y, sigma: stats.norm.logpdf(y, 12345.6, sigma)),
        ("gamma", {"shape": 400}, "scale", lambda y, scale: stats.gamma.logpdf(y, 400, scale=scale)),
        ("weibull", {"shape": 9}, "scale", lambda y, scale: stats.weibull_min.logpdf(y, 9, scale=scale)),
        ("gpd", {"shape": -0.4}, "scale", lambda y, scale: stats.genpareto.logpdf(y, -0.4, scale=scale)),
    ],
)
def test_a_margin_is_scipys_maximum_even_far_from_its_free_one(frame, law, fixed, free, logpdf):
    fit = mj.fit_margin(law, "a", data=frame, fixed=fixed, cov="hessian")
    estimate = fit.params[fit.names.index(free)]
    (log_estimate,), loglik = maximum(lambda eta: logpdf(frame["a"], np.exp(eta)).sum(), [np.log(1.3 * estimate)])
    assert fit.fixed == fixed
    assert_allclose([estimate, fit.loglik], [np.exp(log_estimate), loglik], rtol=1e-6)


@pytest.mark.parametrize("name", ["sigma", "b"])
def test_holding_a_power_of_the_unit_at_its_estimate_changes_nothing(frame, name):
    free = mj.fit_margin("glmga", "a", data=frame, cov="hessian")
    fit = mj.fit_margin("glmga", "a", data=frame, cov="hessian", fixed={name: free.params[free.names.index(name)]})
    assert_allclose([*fit.params, fit.loglik], [*free.params, free.loglik], rtol=1e-5)


def test_the_mgl_distribution_holds_a_power_of_the_unit(frame):
    free = mj.fit_mgl_distribution(frame[LOSSES], cov="hessian")
    fit = mj.fit_mgl_distribution(frame[LOSSES], cov="hessian", fixed={"a": free.params[2], "b2": free.params[4]})
    assert_allclose([*fit.params, fit.loglik, fit.edf], [*free.params, free.loglik, 3], rtol=1e-5)


def test_a_fixed_slope_beside_smooths_is_an_offset(frame):
    smooths = "s(z, k=5) + s(group, bs='re')"
    fit = mj.fit_margin("lognormal", "a", f"x + {smooths}", data=frame, fixed={"mu:x": 0.3}, cov="sandwich")
    by_offset = mj.fit_margin("lognormal", "a", f"offset(0.3 * x) + {smooths}", data=frame, cov="sandwich")
    assert_allclose(fit.predict(level=0.9), by_offset.predict(level=0.9), rtol=1e-6)
    assert_allclose(fit.edf, by_offset.edf, rtol=1e-6)
    with pytest.raises(ValueError, match="penalised coefficient"):
        mj.fit_margin("lognormal", "a", f"x + {smooths}", data=frame, fixed={fit.names[-2]: 0})


def test_a_predictor_whose_coefficients_are_all_fixed_is_known_in_each_row(frame):
    fit = mj.fit_margin("lognormal", "a", "x", data=frame, fixed={"mu:Intercept": 9, "mu:x": 0.3}, cov="adjusted")
    residuals = np.log(frame["a"]) - 9 - 0.3 * frame["x"]
    assert_allclose(fit.params[-1], np.sqrt(np.mean(residuals**2)), rtol=1e-8)


def test_a_parameter_may_be_held_at_a_limit_at_which_the_model_exists(u):
    fit = mj.fit("tawn", u, fixed={"psi1": 1, "psi2": 1}, cov="hessian")
    gumbel = mj.fit("gumbel", u, cov="hessian")
    assert_allclose(fit.to_frame().loc["theta"], gumbel.to_frame().loc["theta"], rtol=1e-4)
    assert_array_equal(fit.to_frame().loc["psi1"], [1, 0, 1, 1])


def test_entries_of_a_correlation_matrix(frame):
    u = frame[["u", "v", "w"]].to_numpy()
    scores = stats.norm.ppf(u)

    def loglik(first, second, third):
        law = stats.multivariate_normal(cov=[[1, first, second], [first, 1, third], [second, third, 1]])
        return law.logpdf(scores).sum() - stats.norm.logpdf(scores).sum()

    fit = mj.fit("gaussian_full", u, fixed={"rho[1,3]": 0.2}, cov="hessian")
    (first, third), highest = maximum(lambda first, third: loglik(first, 0.2, third), [0.5, 0.2])
    assert_allclose([*fit.params, fit.loglik, fit.se[1]], [first, 0.2, third, highest, 0], rtol=1e-6, atol=1e-15)
    given = mj.fit("gaussian_full", u, fixed=dict(zip(fit.names, [0.5, 0.2, -0.1], strict=True)))
    assert_allclose([*given.params, given.loglik], [0.5, 0.2, -0.1, loglik(0.5, 0.2, -0.1)])
    with pytest.raises(ValueError, match=r"only together with rho\[1,2\], rho\[1,3\]"):
        mj.fit("gaussian_full", u, fixed={"rho[2,3]": 0.2})
    with pytest.raises(ValueError, match="not positive definite"):
        mj.fit("gaussian_full", u, fixed=dict(zip(fit.names, [0.9, 0.9, -0.9], strict=True)))


def test_each_candidate_holds_what_it_has(frame, u, held):
    families = ["gaussian", "student_t"]
    ranking = mj.compare(u, families=families, fixed={"df": 4})
    assert_allclose(ranking.loc["student_t", "aic"], held.aic)
    assert not ranking.fits["gaussian"].fixed
    assert_allclose(mj.fit("auto", u, families=families, fixed={"df": 4}).params, held.params)
    laws = mj.compare_margins("a", ["gamma", "lognormal"], data=frame, fixed={"shape": 2})
    assert {name: fit.edf for name, fit in laws.fits.items()} == {"gamma": 1, "lognormal": 2}


def test_cross_validation_holds_the_values_in_every_fold(u):
    table = mj.cross_validate(u, ["gaussian", "student_t"], margins="uniform", folds=2, fixed={"rho": 0.3, "df": 7})
    assert_allclose(table.loc[("student_t", "1"), "loglik"], t_loglik(u, 0.3, 7))


def test_a_parametric_bootstrap_holds_the_values(frame):
    fit = mj.fit_margin("lognormal", "c", "x", data=frame, fixed={"sigma": 0.4}, cov="hessian")
    assert_allclose(mj.diagnostics.margin_gof(fit, replicates=9)["p_value"], 0.1)


@pytest.mark.parametrize("method", ["stepwise", "ml"])
def test_a_vine_holds_a_value_on_every_edge_or_on_one(frame, method):
    structure = [[("u", "v"), ("u", "w")], [("v", "w")]]
    fixed = {"df": 4, "u,w.rho": 0.35, "w,v|u.df": 5}
    fit = mj.fit_vine(frame[["u", "v", "w"]], "student_t", structure, fixed=fixed, method=method)
    assert fit.fixed == {"u,v.df": 4, "u,w.rho": 0.35, "u,w.df": 4, "v,w|u.df": 5}
    assert fit.edges["edf"].tolist() == [1, 0, 1]
    assert_array_equal(fit.se == 0, [name in fit.fixed for name in fit.names])
    assert fit.edge_fits["u,w"].fixed == {"rho": 0.35, "df": 4}

    def loglik(first, last):
        t = stats.t.ppf(frame[["u", "v", "w"]].to_numpy(), 4)
        rhos = np.array([first, 0.35])
        given_u = stats.t.cdf((t[:, 1:] - rhos * t[:, :1]) / np.sqrt((4 + t[:, :1] ** 2) * (1 - rhos**2) / 5), 5)
        return t_loglik(frame[["u", "v"]], first, 4) + t_loglik(frame[["u", "w"]], 0.35, 4) + t_loglik(given_u, last, 5)

    assert_allclose(fit.loglik, loglik(fit.params[0], fit.params[4]), rtol=1e-9)
    if method == "ml":
        assert_allclose(fit.params[[0, 4]], maximum(loglik, [0.5, 0.1])[0], atol=1e-6)


def test_a_joint_vine_holds_values_on_its_edges_and_margins(frame):
    fixed = {"df": 4, "c.sigma": 0.9}
    fit = mj.fit_joint("vine", frame[["a", "b", "c"]], "lognormal", families=["student_t"], max_trees=1, fixed=fixed)
    assert sorted(fit.fixed.values()) == [0.9, 4, 4]
    assert_array_equal(fit.se == 0, [name in fit.fixed for name in fit.names])


def test_a_batch_agrees_with_single_fits(frame, u):
    X = pd.DataFrame({"one": 1.0, "year": 2000 + frame["x"], "z": frame["z"]})
    for fixed in ({"year": 0.05}, {"one": 0.2, "z": 0.0}):
        batch = mj.fit_batch("gaussian", np.stack([u, u[::-1]]), X, fixed=fixed)
        single = mj.fit("gaussian", u[::-1], X, fixed=fixed, cov="hessian")
        assert batch.fixed == fixed
        assert_allclose(batch.conf_int()[1], single.conf_int(), rtol=1e-5)
        assert_allclose([batch.aic[1], batch.bic[1]], [single.aic, single.bic])


def test_the_likelihood_function_and_influences_move_only_free_coefficients(frame):
    fit = mj.fit_margin("lognormal", "a", data=frame, fixed={"mu": 9}, cov="hessian")
    loglik = fit.loglik_function()
    assert fit.coefficient_names == ["log(sigma)"]
    value, gradient = jax.value_and_grad(loglik)(fit.coefficients)
    assert_allclose([value, *gradient], [fit.loglik, 0], atol=1e-5)
    assert_allclose(fit.params_at([[0.0], [1.0]]), [[9, 1], [9, np.e]])
    sigma = fit.params[1]
    moves = ((np.log(frame["a"]) - 9) ** 2 - sigma**2) / (2 * sigma * ROWS)
    assert_allclose(fit.influence()[fit.names], np.column_stack([0 * moves, moves]), rtol=1e-4)


def test_files_and_pickles_keep_what_is_fixed(held, tmp_path):
    held.save(tmp_path / "model.json")
    stored = mj.load(Path(__file__).parent.parent / "fixtures" / "copula-v6.json")
    assert mj.load(tmp_path / "model.json").summary() == pickle.loads(pickle.dumps(held)).summary() == held.summary()
    assert (stored.fixed, stored.edf) == ({"df": 4}, 1)
    assert_allclose(stored.conf_int(), held.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "options", "error", "message"),
    [
        ("student_t", {"fixed": {"nu": 4}}, ValueError, "'nu', which is no parameter.*Choose among 'rho', 'df'"),
        ("student_t", {"fixed": {"df": -1}}, ValueError, "df must be above 0, but it is -1"),
        ("student_t", {"fixed": {"rho": 1}}, ValueError, "rho must lie strictly between -1 and 1"),
        ("student_t", {"fixed": {"df": 1e20}}, ValueError, "reaches only as far as"),
        ("student_t", {"fixed": {"df": np.inf}}, ValueError, "must be finite"),
        ("student_t", {"fixed": {"df": "4"}}, TypeError, "one concrete number"),
        ("student_t", {"fixed": [4]}, TypeError, "must be a dict"),
        ("student_t", {"fixed": {"rho": 0.5}, "formula": "x"}, ValueError, "has covariates.*rho:Intercept, rho:x"),
        ("independence", {"fixed": {"df": 4}}, ValueError, "none to fix"),
        ("auto", {"fixed": {"nu": 4}}, ValueError, "no parameter of any candidate"),
        ("auto", {"fixed": {"df": 0}}, ValueError, "df must be above 0"),
        ("vine", {"fixed": {"df": 4}, "families": ["gaussian"]}, ValueError, "no parameter of the vine's families"),
        ("vine", {"fixed": {"u,v.df": 4}, "families": ["gaussian"]}, ValueError, "families of the edge u,v"),
        ("vine", {"fixed": {"u,u.rho": 0}, "families": ["gaussian"]}, ValueError, "the vine's edges are: u,v"),
    ],
)
def test_bad_names_and_values_are_refused(frame, family, options, error, message):
    with pytest.raises(error, match=message):
        mj.fit(family, ["u", "v"], data=frame, **options)


def test_a_joint_model_says_how_a_margins_parameter_is_named(frame):
    with pytest.raises(ValueError, match="starts with its column's name"):
        mj.fit_joint("gaussian", LOSSES, "lognormal", data=frame, fixed={"sigma": 1})
    with pytest.raises(ValueError, match="'shape', which is no parameter of lognormal for column 'a'"):
        mj.fit_joint("gaussian", LOSSES, "lognormal", data=frame, fixed={"a.shape": 1})
