"""A fit's ``predict`` on covariates that JAX is tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

ROWS = 150
RNG = np.random.default_rng(0)
U = np.asarray(mj.Clayton(1.5, 3).sample(0, ROWS))
DATA = pd.DataFrame(
    {
        "x": RNG.uniform(-1, 1, ROWS),
        "size": RNG.uniform(0.5, 2, ROWS),
        "region": RNG.choice(list("abc"), ROWS),
        "a": -np.log1p(-U[:, 0]),
        "b": -np.log1p(-U[:, 1]),
    }
).assign(is_large=lambda frame: frame["size"] > 1)
X = np.array([-0.9, 0.13, 0.77])
pytestmark = pytest.mark.filterwarnings("ignore::mgljax.FitWarning")


def cubed(values):
    return values * values * values


def new_rows(x):
    return {"x": x, "size": 1.2 + 0.01 * x, "region": ["a", "b", "c"], "is_large": [True, False, True]}


def assert_matches_concrete_rows(fit, x=X, **options):
    """Compare the traced values with the concrete ones, and their slopes in reverse mode with differences."""

    def concrete(x):
        return np.asarray(fit.predict(new_rows(x), **options))

    def traced(x):
        prediction = fit.predict(new_rows(x), **options)
        parts = prediction if isinstance(prediction, tuple) else [prediction]
        arrays = [jnp.stack(list(part.values()), 1) if isinstance(part, dict) else part for part in parts]
        return jnp.stack(arrays).sum(), jnp.stack(arrays)

    gradient, values = jax.jit(jax.grad(traced, has_aux=True))(x)
    assert_allclose(values.ravel(), concrete(x).ravel(), rtol=1e-7, atol=1e-10)
    differences = [np.sum(concrete(x + step) - concrete(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    assert_allclose(gradient, differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "reach"),
    [
        ("x * region + offset(log(size)) + I(x**2) + I((x > 0) & (size < 1.5)) + where(region == 'a', abs(x), 0)", 1),
        ("ns(x, 3):is_large + poly(size, 2)", 20),
        ("bs(x, df=5) + cr(size, df=3, constraints='center')", 1),
        ("cc(3 * x, df=4, constraints='center') + I(scale(size) ** 2)", 20),
        ("s(x, by=region, k=4) + s(size, bs='cc', k=4)", 20),
        ("te(x, size, k=3) + s(region, bs='re', by=x)", 1),
        ("I(x - x.mean()) + cubed(size) + np.clip(x, -0.5, 0.5)", 1),
    ],
)
def test_terms_are_traced(formula, reach):
    fit = mj.fit_margin("normal", "a", formula, data=DATA)
    assert_matches_concrete_rows(fit, reach * X, parameter="mu", level=0.9)


def test_copulas_vines_and_joint_models_are_traced():
    fit = mj.fit("clayton", U, formula="x", data=DATA)
    assert_matches_concrete_rows(fit, scale="link")
    assert_matches_concrete_rows(mj.fit("bb1", U[:, :2], formula="x", data=DATA), scale="tau", level=0.9)
    vine = mj.fit_vine(U, ["clayton"], formula={("u1", "u2"): "x"}, data=DATA, structure=mj.VineStructure.d_vine(3))
    assert_matches_concrete_rows(vine, level=0.9)
    joint = mj.fit_joint("clayton", ["a", "b"], "lognormal", formula="x", margin_covariates={"a": "x"}, data=DATA)
    assert_matches_concrete_rows(joint, parameter="a", level=0.9)
    assert_matches_concrete_rows(joint, scale="tau")


def test_a_mean_has_its_closed_form_slopes_in_a_matrix_and_in_the_bound():
    fit = mj.fit_margin("lognormal", DATA["a"], {"mu": DATA[["x", "size"]]})
    row = np.array([0.3, 1.0])
    expected = fit.predict(row) * fit.params[:2]
    assert_allclose(jax.jit(jax.grad(lambda row: fit.predict(row)[0]))(row), expected)
    by_name = jax.jit(jax.grad(lambda columns: fit.predict(columns)[0]))({"size": 1.0, "x": 0.3})
    assert_allclose([by_name["x"], by_name["size"]], expected)

    # The mean above a bound rises by the hazard there times the mean excess.
    law = fit.margin(row)
    excess = fit.predict(row, truncated=2.0) - 2.0
    slope = jax.jit(jax.grad(lambda bound: fit.predict(row, truncated=bound)[0]))(2.0)
    assert_allclose(slope, (law.pdf(2.0) / (1 - law.cdf(2.0)) * excess)[0], rtol=1e-8)


def test_a_level_without_claims_spoils_no_other_row():
    counts = np.where(DATA["region"] == "c", 0, np.ceil(DATA["a"]))
    fit = mj.fit_margin("poisson", counts, "region + x", data=DATA)
    assert_matches_concrete_rows(fit)
    with pytest.raises(ValueError, match="on a boundary"):
        jax.jit(lambda x: fit.predict(new_rows(x), 0.9))(X)


def test_a_bad_row_is_nan_alone():
    fit = mj.fit_margin("normal", "a", "bs(x, df=4) + log(size)", data=DATA)
    rows = {"x": np.array([DATA["x"].max(), 5.0, 0.0]), "size": np.array([1.0, 1.0, 0.0])}
    values = jax.jit(lambda rows: fit.predict(rows, parameter="mu"))(rows)
    assert_allclose(values, [fit.predict({"x": DATA["x"].max(), "size": 1.0}, parameter="mu")[0], np.nan, np.nan])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(floor(x))", "levels of a category, which JAX cannot trace"),
        ("x.abs()", r"x.abs\(\) is applied to a traced column"),
        ("ns(poly(x, 1), 2)", "stands inside another expression"),
        ("np.interp(x, [0, 1], [0, 2])", "a function reads the numbers of a traced column"),
        ("I(x - np.sort(x))", "depends on the other rows"),
    ],
)
def test_what_cannot_be_traced_is_refused(formula, message):
    fit = mj.fit_margin("normal", "a", formula, data=DATA)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda x: fit.predict({"x": x}))(X)
