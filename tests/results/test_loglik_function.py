"""A fit's log-likelihood as a JAX function of its coefficients."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj

ROWS = 120
U = np.asarray(mj.Frank(4.0, 3).sample(0, ROWS))
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, ROWS)
EXPOSURE = RNG.uniform(0.5, 2, ROWS)
DATA = pd.DataFrame(
    {
        "x": X,
        "exposure": EXPOSURE,
        "weight": RNG.integers(0, 4, ROWS),
        "a": np.exp(stats.norm.ppf(U[:, 0]) + np.sin(3 * X)),
        "b": 50 * stats.weibull_min.ppf(U[:, 1], 1.5),
        "count": stats.poisson.ppf(U[:, 2], 2 * EXPOSURE),
        "amount": np.where(U[:, 2] < 0.3, 0.0, -np.log1p(-U[:, 2])),
    }
).assign(capped=lambda frame: frame["a"].clip(upper=3), is_capped=lambda frame: frame["a"] > 3)
SEEN = DATA.query("a > 0.3 and b > 10")
# There are rows with one interval and with two, with a limit of 0, and with one so narrow that it is a point.
LOWER = U[:, :2].copy()
LOWER[:30, 0] *= 0.5
LOWER[20:40, 1] = 0.0
LOWER[50, 0] -= 1e-9

FITS = {
    "smooth": lambda: mj.fit("frank", U, formula="s(x, k=5)", data=DATA, weights="weight"),
    "intervals": lambda: mj.fit("frank", U[:, :2], u_lower=LOWER),
    "rotated": lambda: mj.fit("clayton_90", U[:, :2] * [1, -1] + [0, 1]),
    "fixed": lambda: mj.fit_margin("weibull", "b", "x", data=DATA, fixed={"shape": 1.4}),
    "independence": lambda: mj.fit("independence", U[:, :2], u_lower=LOWER),
    "full matrix": lambda: mj.fit("gaussian_full", U),
    "limits": lambda: mj.fit_margin("weibull", "capped", "s(x, k=5)", data=SEEN, censored="is_capped", truncated=0.3),
    "offset": lambda: mj.fit_margin("poisson", "count", "x + offset(log(exposure))", data=DATA, weights="weight"),
    "location": lambda: mj.fit_margin("normal", "b", "s(x, k=5)", data=DATA),
    "splice": lambda: mj.fit_margin("spliced(empirical, gpd, threshold=1.5)", "a", data=DATA),
    "ml": lambda: mj.fit_joint("frank", ["a", "b"], "weibull", method="ml", data=DATA, weights="weight"),
    "zeros": lambda: mj.fit_joint("frank", ["a", "amount"], ["empirical", "hurdle(weibull)"], data=DATA),
    "counts": lambda: mj.fit_joint("frank", ["b", "count"], ["weibull", "poisson"], data=DATA),
    "one bound": lambda: mj.fit_joint("frank", ["a", "b"], "weibull", data=SEEN, truncated={"b": 10}),
    "box": lambda: mj.fit_joint("frank", ["a", "b"], "weibull", data=SEEN, truncated=[0.3, 10]),
    "copula part": lambda: mj.fit_joint("frank", ["a", "b"], "weibull", data=DATA).copula_fit,
    "margin part": lambda: mj.fit_joint("frank", ["a", "b"], "weibull", data=DATA).margin_fits[1],
    "vine": lambda: mj.fit_vine(U, ["frank"], method="ml", cov="hessian"),
    "joint vine": lambda: mj.fit_joint(
        "vine", ["a", "b", "amount"], ["weibull", "weibull", "hurdle(weibull)"], data=DATA, families=["frank"]
    ),
    "distribution": lambda: mj.fit_mgl_distribution(DATA[["a", "b"]]),
}
pytestmark = pytest.mark.filterwarnings("ignore::mgljax.FitWarning")


@pytest.mark.parametrize("name", FITS)
def test_it_equals_the_loglik_at_the_estimates(name):
    fit = FITS[name]()
    assert_allclose(fit.loglik_function()(fit.coefficients), fit.loglik, rtol=1e-10)
    assert_allclose(fit.params_at(fit.coefficients), fit.params, rtol=1e-12)
    assert len(fit.coefficient_names) == len(fit.coefficients)


@pytest.mark.parametrize("name", ["fixed", "limits", "location", "ml", "vine"])
def test_the_gradient_vanishes_and_the_hessian_inverts_to_the_covariance(name):
    fit = FITS[name]()
    loglik = fit.loglik_function(penalised=True)

    @jax.jit
    def derivatives(point):
        hessian, gradient = jax.jacfwd(lambda at: (jax.grad(loglik)(at),) * 2, has_aux=True)(point)
        return gradient, hessian, jax.jacfwd(fit.params_at)(point)

    gradient, hessian, jacobian = map(np.asarray, derivatives(fit.coefficients))
    inverse = np.linalg.inv(-hessian)
    assert gradient @ inverse @ gradient < 1e-10
    errors = np.where(fit.se > 0, fit.se, 1.0)
    units = np.outer(errors, errors)
    assert_allclose(jacobian @ inverse @ jacobian.T / units, fit.cov / units, atol=1e-4)


def test_away_from_the_estimates_it_is_scipys_likelihood():
    fit = mj.fit_margin("lognormal", "capped", "x", data=SEEN, censored="is_capped", truncated=0.3, weights="weight")
    assert fit.coefficient_names == ["mu:Intercept", "mu:x", "log(sigma)"]
    points = np.array([[0.5, -1.0, 0.3], [-30.0, 2.0, -1.0], [40.0, 0.0, -1.0]])

    def expected(point):
        law = stats.lognorm(np.exp(point[2]), scale=np.exp(point[0] + point[1] * SEEN["x"]))
        values = np.where(SEEN["is_capped"], law.logsf(SEEN["capped"]), law.logpdf(SEEN["capped"])) - law.logsf(0.3)
        return values @ SEEN["weight"]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(fit.loglik_function())))(points)
    assert_allclose(values, list(map(expected, points)), rtol=1e-10)
    steps = 1e-5 * np.eye(3)
    differences = [[(expected(point + step) - expected(point - step)) / 2e-5 for step in steps] for point in points]
    assert_allclose(gradients, differences, rtol=1e-6)


def test_reverse_mode_is_right_where_probabilities_round_to_0_and_1():
    fit = mj.fit_joint("frank", ["capped", "b"], "weibull", data=DATA, censored={"capped": DATA["is_capped"]})
    loglik = fit.loglik_function()
    gradient = jax.jit(jax.grad(loglik))
    for shift in (-4.0, 40.0):
        point = fit.coefficients + shift * np.char.endswith(fit.names, "scale")
        differences = [(loglik(point + step) - loglik(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
        assert_allclose(gradient(point), differences, rtol=1e-5, atol=1e-4)


def test_bounds_that_the_model_all_but_never_exceeds_do_not_make_it_infinitely_likely():
    y = mj.Joint(mj.Clayton(1.0), [mj.margins.Lognormal(0.0, 1.0)] * 2).sample(0, 100, truncated=0.5)
    loglik = mj.fit_joint("clayton", y, "lognormal", truncated=0.5).loglik_function()
    assert loglik([0.0, -2.0, -12.0, 0.0, 0.0]) < -1e9


def test_on_a_boundary_it_is_flat():
    fit = mj.fit("gumbel", U[:, :2] * [1, -1] + [0, 1])
    loglik = fit.loglik_function()
    assert fit.status is mj.Status.BOUNDARY
    assert_allclose([loglik(fit.coefficients), loglik(fit.coefficients - 50)], fit.loglik, atol=1e-6)


def test_bad_input_is_named(tmp_path):
    fit = mj.fit("frank", U)
    with pytest.raises(ValueError, match=r"the 1 entries of fit.coefficients, but their shape is \(2, 1\).*jax.vmap"):
        fit.loglik_function()(np.ones((2, 1)))
    with pytest.raises(ValueError, match="coefficients must be finite"):
        fit.loglik_function()([np.inf])
    assert np.isnan(jax.jit(fit.loglik_function())(np.array([np.inf])))
    fit.save(tmp_path / "fit.json")
    loaded = mj.load(tmp_path / "fit.json")
    assert_allclose(loaded.coefficients, fit.coefficients)
    with pytest.raises(ValueError, match="loglik_function needs the data of the fit"):
        loaded.loglik_function()
