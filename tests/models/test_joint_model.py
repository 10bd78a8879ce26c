"""A ``Joint`` agrees with SciPy, closed forms and the fits' likelihoods, outside a trace and under one."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mgljax as mj
from mgljax import margins as laws

CORR = np.array([[1.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 1.0]])
THREE = ["Building", "Contents", "Profits"]


def normal_pair(rho=0.6, mean=0.0):
    return mj.Joint(mj.Gaussian(rho), {"b": laws.Normal(mean, 2.0), "a": laws.Normal(1.0, 1.0)})


def normal_reference(rho=0.6, mean=0.0):
    return stats.multivariate_normal([mean, 1.0], [[4.0, 2 * rho], [2 * rho, 1.0]])


def mixed(theta=2.0, mu=0.0, zero=0.3, p=0.4):
    margins = {"loss": laws.Hurdle(laws.Lognormal(mu, 1.0), zero), "claims": laws.Bernoulli(p)}
    return mj.Joint(mj.Clayton(theta).rotate(90), margins)


def named_vine():
    path = mj.VineStructure.d_vine(["a", "b", "c"])
    return mj.Vine(path, {("a", "b"): mj.Clayton(2.0).rotate(90), ("b", "c"): mj.Clayton(1.0)})


def differences(function, point, step=1e-6):
    shifts = step * np.eye(len(point))
    return np.stack([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts], axis=-1)


def test_a_normal_pair_has_scipys_density_and_cdf_in_every_form_of_input():
    y, model, reference = np.array([[0.5, 2.0], [-30.0, 25.0]]), normal_pair(), normal_reference()
    frame = pd.DataFrame({"other": ["x", "y"], "a": y[:, 1], "b": y[:, 0]})
    for points in (y, frame, {"a": y[:, 1], "b": y[:, 0]}):
        assert_allclose(model.logpdf(points), reference.logpdf(y), rtol=1e-12)
    assert_allclose(model.pdf(frame[["a", "b"]].iloc[0]), reference.pdf(y[0]), rtol=1e-12)
    assert_allclose(model.cdf(y[0]), reference.cdf(y[0]), rtol=1e-9)
    traced = jax.jit(lambda model, columns: model.logpdf(columns))(model, {"a": y[:, 1], "b": y[:, 0]})
    assert_allclose(traced, reference.logpdf(y), rtol=1e-12)


def test_parameters_broadcast_against_rows_and_single_precision_is_kept():
    rho, mean, y = np.array([[-0.5], [0.6]]), np.array([0.0, 1.0, 2.0]), np.array([0.5, 2.0])
    expected = [[normal_reference(one_rho, one_mean).logpdf(y) for one_mean in mean] for one_rho in rho[:, 0]]
    assert_allclose(normal_pair(rho, mean).logpdf(y), expected, rtol=1e-12)
    single = normal_pair(np.float32(0.6))
    results = single.logpdf(np.float32(y)), single.cdf(np.float32(y)), single.sample(0, 2)
    assert [result.dtype for result in results] == [np.float32] * 3
    assert_allclose(results[0], expected[1][0], rtol=1e-5)


def test_the_far_tail_keeps_its_value_and_its_slope():
    scores = np.array([9.0, 8.5])

    def exact(mu):
        x = -stats.norm.logcdf(scores - mu)
        norm = np.hypot(*x)
        log_copula = x.sum() - norm + np.log(x).sum() + np.log1p(norm) - 3 * np.log(norm)
        return log_copula + (stats.norm.logpdf(scores - mu) - scores).sum()

    def log_density(mu):
        return mj.Joint(mj.Gumbel(2.0), [laws.Lognormal(mu, 1.0)] * 2).logpdf(np.exp(scores))

    assert_allclose(jax.jit(jax.value_and_grad(log_density))(0.0), [exact(0.0), *differences(exact, np.zeros(1))])


def test_zeros_and_counts_sum_to_the_margin_and_have_the_slopes_of_differences():
    y = np.array([[loss, claims] for loss in (0.0, 1.5) for claims in range(2)])
    assert_allclose(mixed().pdf(y).reshape(2, -1).sum(axis=1), [0.3, 0.7 * stats.lognorm(1.0).pdf(1.5)], rtol=1e-9)
    assert_allclose(mixed().cdf([0.0, 0.5]), mixed().pdf(y[0]), rtol=1e-9)
    rows, point = np.vstack([y[:3], [[-1.0, 0.0], [1.0, 0.5]]]), np.array([2.0, 0.0, 0.3, 0.4])

    def total(parameters):
        values = mixed(*parameters).logpdf(rows)
        return values[:3].sum(), values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(point)
    assert_allclose(values, mixed().logpdf(rows), rtol=1e-9)
    assert_array_equal(values[3:], -np.inf)
    assert_allclose(slopes, differences(lambda parameters: total(parameters)[0], point), rtol=1e-6)


def test_counts_under_a_full_matrix_have_the_probabilities_of_normal_boxes():
    model = mj.Joint(
        mj.Gaussian(corr=CORR), [laws.Hurdle(laws.Lognormal(0.0, 1.0), 0.3), *[laws.Empirical(range(5))] * 2]
    )
    limits = stats.norm.ppf([[0.2, 0.6], [0.4, 0.8]])
    zero, score = stats.norm.ppf([0.3, 0.3 + 0.7 * stats.lognorm(1.0).cdf(2.0)])
    whole = stats.multivariate_normal(cov=CORR, seed=0, abseps=1e-9, releps=1e-9)
    given = stats.multivariate_normal(CORR[0, 1:] * score, CORR[1:, 1:] - np.outer(CORR[0, 1:], CORR[0, 1:]))
    expected = [
        whole.cdf([zero, *limits[1]], lower_limit=[-np.inf, *limits[0]]),
        given.cdf(limits[1], lower_limit=limits[0]) * 0.7 * stats.lognorm(1.0).pdf(2.0),
    ]
    y = np.array([[0.0, 1.0, 3.0], [2.0, 1.0, 3.0]])
    assert_allclose(model.pdf(y), expected, rtol=1e-5)
    assert_allclose(jax.jit(mj.Joint.pdf)(model, y), expected, rtol=1e-5)


def test_one_count_among_three_columns_sums_to_the_law_of_the_other_two():
    amounts = [laws.Lognormal(0.0, 1.0)] * 2
    model = mj.Joint(mj.Gumbel(1.5, 3).rotate(), [laws.Binomial(3, 0.4), *amounts])
    y = np.array([[count, 0.5, 3.0] for count in range(4)])
    assert_allclose(model.pdf(y).sum(), mj.Joint(mj.Gumbel(1.5).rotate(), amounts).pdf([0.5, 3.0]), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::mgljax.FitWarning")
def test_a_fits_model_has_its_likelihood_and_its_draws():
    fires = mj.datasets.danish()[::5]
    both = fires.query("Building > 0 and Contents > 0")
    vine = mj.fit_joint("vine", THREE, "hurdle(lognormal)", data=fires, families=["gaussian"])
    trend = mj.fit_joint("gaussian", THREE[:2], "lognormal", data=both, formula="year")
    for fit, rows in (vine, fires), (trend, both):
        assert_allclose(fit.model().logpdf(rows).sum(), fit.loglik, rtol=1e-10)
        assert_allclose(fit.model().sample(1, len(rows)), fit.simulate(1), rtol=1e-12)
    new = pd.DataFrame({"year": [1981, 1990]})
    assert_allclose(trend.model(new).copula.rho, trend.predict(new))
    given = {"Contents": 3.0}
    assert_allclose(trend.model(new).sample(1, given=given), trend.simulate(1, X_new=new, given=given), rtol=1e-12)
    assert_allclose(trend.model(new).total_risk(0.9, draws=1000), trend.total_risk(0.9, new, 1000), rtol=1e-12)


def test_the_mgl_distributions_model_is_that_distribution():
    fit, y = mj.load(Path(__file__).parents[1] / "fixtures/mgl_distribution-v2.json"), [[1.0, 2.0], [30.0, 0.1]]
    assert_allclose(fit.model().logpdf(y), fit.distribution().logpdf(y), rtol=1e-10)


def test_a_vine_is_matched_to_the_margins_by_name():
    margins = {"c": laws.Normal(3.0, 1.0), "a": laws.Normal(1.0, 1.0), "b": laws.Normal(2.0, 1.0)}
    model, y = mj.Joint(named_vine(), margins), np.array([[0.5, 2.5, 2.0]])
    expected = named_vine().logpdf(stats.norm.cdf(y - [1, 2, 3])) + stats.norm.logpdf(y - [1, 2, 3]).sum()
    assert_allclose(model.logpdf(y[:, [2, 0, 1]]), expected, rtol=1e-12)
    assert list(jax.tree.map(lambda leaf: leaf, model).margins) == ["c", "a", "b"]
    assert mj.Joint(named_vine(), list(margins.values())).columns == ("a", "b", "c")
    with pytest.warns(UserWarning, match="paired by position"):
        mj.Joint(named_vine(), dict(zip("xyz", margins.values(), strict=True)))

    def traced(model):
        return model.logpdf(y[:, [2, 0, 1]]), model.sample(3, 4, {"b": 2.5})

    for value, on_host in zip(jax.jit(traced)(model), traced(model), strict=True):
        assert_allclose(value, on_host, rtol=1e-9)


def test_conditional_draws_have_the_normal_law_and_its_slopes():
    def moments(parameters):
        rho, known = parameters
        draws = normal_pair(rho).sample(0, 20_000, {"b": known})[:, 1]
        return jnp.stack([draws.mean(), draws.std()])

    point = np.array([0.6, 3.0])
    assert_allclose(moments(point), [1.9, 0.8], atol=0.02)
    assert_allclose(jax.jit(jax.jacrev(moments))(point), [[1.5, 0.3], [-0.75, 0.0]], atol=0.02)


@pytest.mark.parametrize("given", [None, {"claims": 1.0}])
def test_traced_draws_of_zeros_and_counts_are_the_same_and_have_finite_slopes(given):
    def total(parameters):
        return mixed(*parameters).sample(0, 50, given).sum()

    point = np.array([2.0, 0.0, 0.3, 0.4])
    value, slopes = jax.jit(jax.value_and_grad(total))(point)
    assert_allclose(value, total(point), rtol=1e-10)
    assert_allclose(slopes[1:], differences(total, point)[1:], rtol=1e-5, atol=1e-6)
    assert np.isfinite(slopes[0])


def test_a_bad_lane_is_nan_alone():
    def results(rho):
        model = normal_pair(rho)
        return jnp.stack([model.logpdf([0.5, 2.0]), model.sample(0, 1)[0, 1]])

    good, bad = jax.jit(jax.vmap(results))(np.array([0.6, 1.5]))
    assert_allclose(good, results(0.6), rtol=1e-12)
    assert np.isnan(bad).all()
    overshot = jax.tree.map(lambda leaf: -leaf, normal_pair())
    assert np.isnan(overshot.sample(0, 1)).all()


def test_traced_tail_value_at_risk_has_the_normal_slopes():
    def tail_mean(parameters):
        return normal_pair(*parameters).risk(0.95, draws=20_000).tail_value_at_risk["total"].estimate

    rho = np.array([0.0, 0.6])
    spread, factor = np.sqrt(5 + 4 * rho), stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(tail_mean)))(np.column_stack([rho, [0.0, 0.0]]))
    assert_allclose(values, 1 + spread * factor, rtol=0.02)
    assert_allclose(slopes, np.column_stack([2 * factor / spread, [1.0, 1.0]]), rtol=0.05)


def test_traced_risk_has_the_slopes_of_counts_and_reads_lines_and_covariates():
    policies = pd.DataFrame({"zone": ["north", "south"], "copies": [1, 2]})
    line = "where(zone == 'north', 2, 1) * minimum(n, 5) * (0 < paid <= 1)"

    def model(parameters):
        theta, first, second = parameters
        return mj.Joint(
            mj.Clayton(theta), {"n": laws.Bernoulli(jnp.stack([first, second])), "paid": laws.Bernoulli(0.4)}
        )

    def exact(parameters):
        theta, *chances = parameters
        without_claim = 1 - np.array(chances)
        neither = (without_claim**-theta + 0.6**-theta - 1) ** (-1 / theta)
        return 2 * (0.4 - without_claim + neither).sum()

    def simulated(parameters):
        return model(parameters).layer_loss(0.0, None, policies, 40_000, lines=line, copies="copies").estimate

    point = np.array([1.0, 0.3, 0.6])
    value, slopes = jax.jit(jax.value_and_grad(simulated))(point)
    assert_allclose(value, exact(point), rtol=0.01)
    assert_allclose(slopes, differences(exact, point), rtol=0.08)


def test_traced_risk_has_the_slopes_of_draws_that_cross_a_gap():
    def model(theta, zero, low):
        return mj.Joint(mj.Clayton(theta), [laws.Hurdle(laws.Pareto(5.0, low), zero), laws.Normal(0.0, 1.0)])

    def simulated(parameters):
        return model(*parameters).risk(0.5, draws=60_000, lines={"amount": "y1", "both": "minimum(y1, 1) * y2"}).mean

    def exact(parameters):
        theta, zero, low = parameters
        scores, weights = np.polynomial.hermite_e.hermegauss(80)
        v = stats.norm.cdf(scores)
        zero_given_v = (1 + (zero**-theta - 1) * v**theta) ** (-1 - 1 / theta)
        return (1 - zero) * 1.25 * low, weights @ (scores * (1 - zero_given_v)) / weights.sum()

    point = np.array([1.0, 0.4, 2.0])
    slopes = jax.jit(jax.jacrev(lambda parameters: simulated(parameters).estimate[:2]))(point)
    expected = [differences(lambda parameters, line=line: exact(parameters)[line], point) for line in (0, 1)]
    assert_allclose(slopes, expected, rtol=0.04, atol=0.02)


def test_traced_risk_has_the_copula_slope_of_empirical_laws():
    def mean_product(rho):
        model = mj.Joint(mj.Gaussian(rho), [laws.Empirical(np.array([-1.0, 1.0]))] * 2)
        return model.risk(0.5, draws=40_000, lines="y1 * y2").mean.estimate.sum()

    assert_allclose(jax.jit(jax.grad(mean_product))(0.5), 2 / np.pi / np.sqrt(0.75), rtol=0.04)


def test_a_line_that_only_the_matrix_has_is_named():
    copula = mj.Gaussian(corr=pd.DataFrame(CORR, THREE, THREE))
    with pytest.raises(ValueError, match="Add or remove Profits,"):
        mj.Joint(copula, dict.fromkeys(THREE[:2], laws.Normal(0.0, 1.0)))


def test_traced_risk_without_a_mean_is_infinite():
    def figures(shape):
        return mj.Joint(None, laws.GeneralisedPareto(shape, 1.0)).total_risk(0.5, draws=100)

    risk = jax.jit(jax.vmap(figures))(np.array([0.2, 0.7, 1.2]))
    assert np.isinf(risk.tail_value_at_risk).tolist() == [False, False, True]
    assert np.isinf(risk.tail_value_at_risk_se).tolist() == [False, True, True]


def every_kind_of_part():
    spliced = laws.Spliced(laws.Empirical([1.0, 2.0, 2.0]), laws.GeneralisedPareto(0.2, 1.0, 3.0), 3.0, 0.8)
    bounded = laws.LeftTruncated(laws.Gamma(np.float32([2.0, 3.0]), 1.0), np.array([-np.inf, 0.5]))
    return mj.Joint(named_vine(), {"c": laws.ZeroInflated(laws.Binomial(4, 0.3), 0.2), "a": spliced, "b": bounded})


@pytest.mark.parametrize(
    "model",
    [
        every_kind_of_part(),
        mj.Joint(mj.StudentT(corr=CORR, df=4.0), [laws.Lomax(2.0, 1.0)] * 3),
        mj.Joint(mj.MGB2([1.0, 2.0], 3.0).rotate(270), [laws.Bernoulli(0.5), laws.Truncated(laws.Pareto(2, 1), 9)]),
        mj.Joint(mj.SurvivalMGL(np.array([1.0, 2.0])), [laws.ZeroTruncated(laws.Poisson(1.0))] * 2),
        mj.Joint(None, laws.Lognormal(0.0, 1.0)),
    ],
)
def test_files_and_pickles_hold_the_whole_model(model, tmp_path):
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 6
    for copy in mj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        jax.tree.map(lambda leaf, original: assert_array_equal(leaf, original, strict=True), copy, model)
        assert (repr(copy), copy.summary()) == (repr(model), model.summary())


def test_a_given_value_of_an_empirical_law_stands_for_its_own_step_alone():
    model = mj.Joint(mj.Gaussian(0.8), {"share": [0.1, 0.2, 0.3, 0.4], "score": mj.margins.Normal(0.0, 1.0)})
    # The largest value says that the first normal score is in its top quarter.
    expected = 0.8 * stats.truncnorm(stats.norm.ppf(0.75), np.inf).mean()
    assert_allclose(np.mean(model.sample(0, 4000, given={"share": 0.4})[:, 1]), expected, atol=0.04)


def test_a_fit_with_empirical_margins_is_drawn_given_a_value_within_their_range():
    returns = 0.01 * stats.norm.ppf(mj.Gaussian(0.8).sample(0, 400))
    fit = mj.fit_joint("gaussian", returns, "empirical")
    draws = fit.simulate(0, 2000, given={"y1": 0.01})
    assert_allclose(np.mean(draws[:, 1]), 0.8 * 0.01, atol=0.001)
    with pytest.raises(ValueError, match="at row 0, but its margin has values only from"):
        fit.simulate(0, 10, given={"y1": 0.5})


def test_one_traced_given_value_compiles_without_a_message_from_xla(capfd):
    model = mj.Joint(mj.Independence(2), [mj.margins.Lognormal(0.0, 1.0)] * 2)
    jax.jit(lambda model, value: model.sample(0, 8, given={"y1": value})).lower(model, 3.0).compile()
    assert "simplifier" not in capfd.readouterr().err


def test_a_released_file_of_a_given_model_opens():
    model = mj.load(Path(__file__).parents[1] / "fixtures/given-v6.json")
    jax.tree.map(assert_array_equal, model, every_kind_of_part())


def test_draws_of_empirical_and_truncated_margins_are_possible():
    model = every_kind_of_part()
    draws = model.sample(0)
    assert np.isfinite(model.logpdf(draws)).all()
    assert model.logpdf([0.0, 1.5, 1.0]).tolist() == [-np.inf] * 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mj.Joint(mj.Gumbel(2.0), [laws.Poisson(1.0)] * 3), ValueError, "dim=3"),
        (lambda: mj.Joint("gumbel", [laws.Poisson(1.0)] * 2), TypeError, "copula must be"),
        (lambda: mj.Joint(mj.Gumbel(2.0), {"a": "gamma", "b": "gamma"}), TypeError, r"margins\['a'\]"),
        (lambda: mj.Joint(named_vine(), dict.fromkeys("abd", laws.Poisson(1.0))), ValueError, "same names"),
        (lambda: normal_pair(np.zeros(2), np.zeros(3)), ValueError, r"copula \(2,\), margin b \(3,\)"),
        (lambda: normal_pair().logpdf(pd.DataFrame({"a": [1.0], "c": [1.0]})), ValueError, "'b'"),
        (lambda: normal_pair().logpdf([1.0, 2.0, 3.0]), ValueError, "last axis"),
        (lambda: normal_pair().logpdf([[1.0, np.nan]]), ValueError, "row 0, column 1"),
        (lambda: normal_pair().sample(0), ValueError, "Give n"),
        (lambda: mixed().sample(0, 2, {"claims": 0.5}), ValueError, "possible under Bernoulli"),
        (lambda: mixed().sample(0, 2, {"claims": 1.0, 1: 2.0}), ValueError, "twice"),
        (lambda: normal_pair(np.zeros(2)).risk(0.9, {"x": [1, 2, 3]}), ValueError, "X_new has 3"),
        (lambda: mj.Joint(mj.ExtremeValue(jnp.sum), mixed().margins).save("none.json"), ValueError, "ExtremeValue"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
