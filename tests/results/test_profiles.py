"""Profile-likelihood intervals agree with closed forms, and with SciPy's roots of profiles that SciPy maximises."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import mgljax as mj

ROWS = 60
CUTOFF = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def frame():
    generator = np.random.default_rng(3)
    scores = generator.multivariate_normal(np.zeros(3), [[1, 0.6, 0.4], [0.6, 1, 0.3], [0.4, 0.3, 1]], ROWS)
    x = generator.normal(size=ROWS)
    columns = np.hstack([stats.norm.cdf(scores), 1e6 * np.exp(scores)]).T
    return pd.DataFrame(dict(zip("uvwabc", columns, strict=True)) | {"x": x, "y": 5e4 * (x + scores[:, 0])})


def roots(profile, estimate, lowest, highest, cutoff=CUTOFF):
    peak = profile(estimate)
    return [
        optimize.brentq(lambda value: 2 * (peak - profile(value)) - cutoff, estimate, end) for end in (lowest, highest)
    ]


def highest(function, start):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    return -optimize.minimize(lambda point: -function(*point), start, method="Nelder-Mead", options=options).fun


def gaussian_loglik(scores, *correlations):
    matrix = np.eye(scores.shape[1])
    upper = np.triu_indices(len(matrix), 1)
    matrix[upper] = matrix.T[upper] = correlations
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        return -np.inf
    return -0.5 * (len(scores) * np.linalg.slogdet(matrix)[1] + np.sum(scores @ np.linalg.inv(matrix) * scores))


def test_a_normal_regression_has_its_closed_forms(frame):
    fit = mj.fit_margin("normal", "y", "x", data=frame)
    limits = fit.conf_int(0.9, method="profile")
    cutoff = stats.chi2.ppf(0.9, 1)
    design = np.column_stack([np.ones(ROWS), frame["x"]])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, frame["y"])
    reach = np.sqrt(np.expm1(cutoff / ROWS) * squares * np.diag(np.linalg.inv(design.T @ design)))
    assert_allclose(limits[:2], np.column_stack([coefficients - reach, coefficients + reach]), rtol=1e-5)
    sigma = np.sqrt(squares / ROWS)
    ends = roots(lambda value: -ROWS * np.log(value) - 0.5 * squares / value**2, sigma, 0.5 * sigma, 2 * sigma, cutoff)
    assert_allclose(limits[2], ends, rtol=1e-6)


def test_the_curve_is_the_profile_and_has_a_plot(frame):
    y = frame["a"].to_numpy()

    def profile(shape):
        return stats.gamma.logpdf(y, shape, scale=y.mean() / shape).sum()

    fit = mj.fit_margin("gamma", y, cov="hessian")
    curve = fit.profile("shape")
    assert_allclose(curve.loglik, list(map(profile, curve.values)), rtol=1e-10)
    assert_allclose([curve.lower, curve.upper], roots(profile, curve.estimate, 0.1, 10), rtol=1e-6)
    assert curve.values[0] < curve.lower < curve.upper < curve.values[-1]
    table = fit.profile("shape", values=[2.0, 1.0]).to_frame()
    assert_allclose(table["statistic"], 2 * (fit.loglik - np.array([profile(2.0), profile(1.0)])), rtol=1e-7)
    ax = curve.plot()
    assert_array_equal(ax.lines[0].get_ydata(), curve.statistic)
    plt.close(ax.figure)


def test_a_robust_covariance_scales_the_ratio(frame):
    u = mj.pseudo_obs(frame[["u", "v"]])
    plain = mj.fit("gaussian", u, cov="hessian")
    ranked = mj.fit("gaussian", u, cov="rank")
    curve = ranked.profile("rho")
    scores = stats.norm.ppf(u)
    assert_allclose(curve.scale, (plain.se[0] / ranked.se[0]) ** 2, rtol=1e-3)
    ends = roots(lambda rho: gaussian_loglik(scores, rho), plain.params[0], -0.5, 0.99, CUTOFF / curve.scale)
    assert_allclose([curve.lower, curve.upper], ends, rtol=1e-6)


def test_an_entry_of_a_correlation_matrix_is_profiled_as_a_plain_correlation(frame):
    u = frame[["u", "v", "w"]]
    scores = stats.norm.ppf(u)
    fit = mj.fit("gaussian_full", u, cov="hessian")

    def profile(third):
        return highest(lambda first, second: gaussian_loglik(scores, first, second, third), [0.3, 0.3])

    assert_allclose(fit.conf_int(method="profile")[2], roots(profile, fit.params[2], -0.5, 0.9), atol=1e-5)


def test_the_full_likelihood_of_a_joint_model(frame):
    fit = mj.fit_joint("gaussian", ["a", "b"], "lognormal", data=frame, method="ml", cov="hessian")
    r = np.corrcoef(np.log(frame[["a", "b"]]).T)[0, 1]
    ends = roots(lambda rho: ROWS * (0.5 * np.log1p(-(rho**2)) - np.log1p(-rho * r)), r, -0.5, 0.99)
    assert_allclose(fit.to_frame(method="profile").loc["rho", ["lower", "upper"]], ends, rtol=1e-5)
    with pytest.raises(ValueError, match="part of a model that was fitted whole"):
        mj.fit_joint(
            "gaussian", ["a", "b"], "lognormal", data=frame, method="ml", cov="hessian", fixed={"rho": 0.9}
        ).margin_fits[0].profile("sigma")


def test_two_steps_are_profiled_in_the_step_and_with_students_law(frame):
    fit = mj.fit_joint("gaussian", ["a", "b"], "lognormal", data=frame)
    curve = fit.profile("b.mu")
    logs = np.log(frame["b"])
    assert_allclose(curve.cutoff, stats.t.ppf(0.975, ROWS - 1) ** 2, rtol=1e-6)
    assert_allclose(curve.scale, logs.var(ddof=0) / ROWS / fit.se[3] ** 2, rtol=1e-4)
    reach = logs.std(ddof=0) * np.sqrt(np.expm1(curve.cutoff / curve.scale / ROWS))
    assert_allclose([curve.lower, curve.upper], [logs.mean() - reach, logs.mean() + reach], rtol=1e-6)


@pytest.mark.parametrize("options", [{"family": "gaussian"}, {"family": "vine", "families": ["gaussian"]}])
def test_a_copula_step_keeps_values_whose_probabilities_round_to_one(frame, options):
    logs = np.log(frame[["a", "b"]].to_numpy() / 1e6)
    logs[0] = [12.0, 9.0]
    fixed = {"y1.mu": 0, "y1.sigma": 1, "y2.mu": 0, "y2.sigma": 1}
    fit = mj.fit_joint(y=np.exp(logs), margins="lognormal", cov="hessian", fixed=fixed, **options)
    ends = roots(lambda rho: gaussian_loglik(logs, rho), fit.params[0], 0.0, 0.99)
    assert_allclose(fit.conf_int(method="profile")[0], ends, rtol=1e-6)


def test_a_vines_edge_is_profiled_as_a_pair(frame):
    structure = [[("u", "v"), ("u", "w")], [("v", "w")]]
    vine = mj.fit_vine(frame[["u", "v", "w"]], "gaussian", structure, cov="hessian")
    pair = mj.fit("gaussian", frame[["u", "w"]], cov="hessian")
    assert_allclose(vine.conf_int(method="profile")[1], pair.conf_int(method="profile")[0], rtol=1e-5)
    with pytest.raises(ValueError, match="joint maximum likelihood has no profiles"):
        mj.fit_vine(frame[["u", "v", "w"]], "gaussian", structure, method="ml").profile("u,v.rho")


def test_an_end_at_a_limit_of_the_range_is_said_to_be_so():
    counts = np.repeat([0, 1, 2, 3], [10, 20, 20, 10])
    with pytest.warns(mj.FitWarning, match="boundary"):
        fit = mj.fit_margin("negative_binomial", counts)
    position = int(np.argmax(fit.se))
    curve = fit.profile(fit.names[position])
    size = optimize.brentq(
        lambda size: fit.loglik - stats.nbinom.logpmf(counts, size, size / (size + 1.5)).sum() - 0.5 * CUTOFF, 1, 1e3
    )
    assert_allclose([curve.lower, curve.upper], [0, 1 / size], rtol=1e-5)
    assert f"The lower end for {curve.name} is the limit of its range, 0" in fit.summary(method="profile")


def test_a_level_without_claims_has_one_finite_end():
    data = pd.DataFrame({"count": [1, 2, 3, 2, 0, 0], "level": list("aaaabb")})
    with pytest.warns(mj.FitWarning, match="boundary"):
        fit = mj.fit_margin("poisson", "count", "level", data=data, cov="hessian")
    # With the ratio r of the two rates held, the profile has lost 8 log(1 + r / 2).
    assert_allclose(fit.conf_int(method="profile")[1], [-np.inf, np.log(2 * np.expm1(CUTOFF / 16))], rtol=1e-5)
    assert f"The lower end for {fit.names[1]} is infinite" in fit.profile(fit.names[1]).summary()


def test_a_ridge_to_infinity_does_not_end_where_a_link_does(danish):
    fit = mj.fit_margin("gb2", danish["Contents"], cov="hessian")
    # As a grows with a p and a q held, the law tends to the log-Laplace, which these data do not reject.
    logs = np.log(danish["Contents"])
    limit = stats.laplace_asymmetric.logpdf(logs, *stats.laplace_asymmetric.fit(logs)).sum() - logs.sum()
    assert 2 * (fit.loglik - limit) < CUTOFF
    assert fit.profile("a", values=[3.0]).upper == np.inf


def test_a_ridge_that_cannot_be_followed_to_its_end_is_open_once_it_has_levelled_off():
    total = mj.datasets.danish()["Total"]
    y = total[total > 2].to_numpy()
    fit = mj.fit_margin("lognormal", y, truncated=2.0, cov="hessian")
    # As sigma grows and mu falls like its square, the law above the bound tends to Pareto's, which is not rejected.
    limit = stats.pareto.logpdf(y, 1 / np.log(y / 2).mean(), scale=2).sum()
    assert 2 * (fit.loglik - limit) < CUTOFF
    assert fit.profile("sigma", values=[3.0]).upper == np.inf


def test_an_end_beyond_which_the_likelihood_is_unbounded_says_how_far_the_interval_reaches():
    fit = mj.fit_margin("gpd", stats.genpareto(-0.4).rvs(40, random_state=0), cov="hessian")
    with pytest.warns(mj.FitWarning, match="lower end for shape is NaN.* at least as far as -1\\."):
        assert np.isnan(fit.profile("shape", values=[-0.5]).lower)


def test_a_penalised_fit_is_profiled_with_its_smoothing_held(frame):
    fit = mj.fit_margin("normal", "y", "x + s(w, k=5)", data=frame, fixed={"sigma": 5e4}, cov="hessian")
    # With a known sigma the penalised log-likelihood is a parabola.
    assert_allclose(fit.conf_int(method="profile"), fit.conf_int(), rtol=1e-5)
    with pytest.raises(ValueError, match="is fixed"):
        fit.profile("sigma")
    with pytest.raises(ValueError, match="penalised coefficient"):
        fit.profile(fit.names[3])


def test_bad_requests_are_refused(frame, tmp_path):
    fit = mj.fit_margin("lognormal", "a", data=frame)
    fit.save(tmp_path / "model.json")
    with pytest.raises(ValueError, match="needs the data of the fit"):
        mj.load(tmp_path / "model.json").conf_int(method="profile")
    with pytest.raises(ValueError, match="name must be one of 'mu', 'sigma'"):
        fit.profile("shape")
    with pytest.raises(ValueError, match="values of sigma must"):
        fit.profile("sigma", values=[-1.0])
    with pytest.raises(ValueError, match="method must be one of"):
        fit.conf_int(method="score")
