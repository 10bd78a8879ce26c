import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from formula_cases import CATEGORIES, learn, policies, random_formula, reloaded
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

import mgljax as mj
from mgljax.formulas._formula import variables_of

FRAME = policies()
SHARED = [*CATEGORIES, "x", "log(x)", "{z * year}", "poly(x, 2)", "bs(z, df=4, include_intercept=True)", "`cover (€)`"]
WRITTEN = [
    "",
    "~ 0 + region",
    "x - 0 + -z",
    "x %in% region",
    "[x + z]:zone + 2.5:year",
    "region:zone:size",
    "(region + zone + size + x)^3 - region:zone",
    "C(region, contr.treatment('south')) + C(k, contr.poly) + C(size, Helmert) + C(zone, contr.diff):x",
    "C(region, [[1, 0], [0, 1], [2, 2]]) + C(k, levels=[4, 3, 2, 1]) + C(code, spans_intercept=False)",
    "Q('cover ($)') + I(poly(x, 2) * 2) + center(bs(z, 4)) + C(region + code)",
]


@pytest.mark.parametrize("text", [*WRITTEN, *(random_formula(np.random.default_rng(k), SHARED) for k in range(40))])
def test_columns_and_names_are_those_of_formulaic(text):
    design, matrix = learn(text, FRAME)
    expected = formulaic.model_matrix(text, FRAME, output="numpy")
    assert design.names == tuple(expected.model_spec.column_names)
    assert_allclose(matrix, np.asarray(expected, float), rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z ~ x", "right-hand side alone"),
        ("ns(x", "never closed"),
        ("(x + z", r"a \) is missing"),
        ("x z", "operator is missing before 'z'"),
        ("x +", "ends where a term should follow"),
        ("x + 2", "2 is not a term"),
        ("x**z", "positive whole number"),
        ("x + scale", "no column 'scale'"),
        ("log(id)", "no column 'id'"),
        ("poly(k, 4)", "less than the number of distinct values, 4"),
        ("bs(log(z), df=4)", "must be finite"),
        ("pd.cut(x, [2, 3, 4])", "has no level in row"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        learn(text, FRAME, pd=pd)


@pytest.mark.parametrize(
    "name", ["log", "center", "np", "C", "class", "driver's age", "a)b", "2020", "x~y", "\uff58", "\u00b5", "e\u0301"]
)
def test_any_name_can_be_a_column(name):
    frame = pd.DataFrame({name: [1.0, 2.0, 4.0], "x": [5.0, 3.0, 9.0]})
    text = f"0 + center(np.log(`{name}`)) + log(x):`{name}`"
    design, matrix = learn(text, frame)
    assert_allclose(matrix.T, [np.log([0.5, 1, 2]), np.log(frame["x"]) * frame[name]], atol=1e-15)
    assert_array_equal(reloaded(design).matrix(frame[2:]), matrix[2:])
    assert name in variables_of(text)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("knots", [[], [2.0], [1.5, 2.0, 2.0, 4.5]])
def test_natural_splines_are_scipys_b_splines_with_straight_ends(knots, intercept):
    x = np.r_[np.linspace(-1, 7, 81), knots]
    splines = BSpline([1] * 4 + knots + [5] * 4, np.eye(len(knots) + 4)[:, 1 - intercept :], 3)
    inside = np.clip(x, 1, 5)
    free = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    expected = free @ np.linalg.qr(splines([1, 5], nu=2).T, mode="complete")[0][:, 2:]
    assert_allclose(mj.ns(x, knots=knots, intercept=intercept, boundary_knots=[1, 5]), expected, atol=1e-13)


def test_natural_splines_in_a_formula_are_those_of_r(fits):
    rows = next(iter(fits["ns_basis"].values()))
    design, _ = learn("0 + ns(year, knots=c(1986), intercept=TRUE)", pd.DataFrame({"year": np.arange(1980, 1991)}))
    assert_allclose(reloaded(design).matrix({"year": list(rows)}), list(rows.values()), atol=1e-11)


@pytest.mark.parametrize("text", ["poly(t, 5)", "0 + scale(t)", "bs(t, df=6)", "0 + cr(t, df=5)", "ns(t, df=5)"])
@pytest.mark.parametrize(("shift", "unit"), [(1.7e9, 1.0), (0.0, 2.0**40), (0.0, 2.0**-40)])
def test_bases_do_not_depend_on_origin_or_unit(text, shift, unit):
    t = np.arange(41.0)
    _, expected = learn(text, pd.DataFrame({"t": t}))
    design, matrix = learn(text, frame := pd.DataFrame({"t": shift + unit * t}))
    assert_allclose(matrix, expected, atol=1e-7)  # a knot near 1.7e9 is itself rounded by 1e-7
    assert np.linalg.cond(matrix) < 100
    assert_array_equal(reloaded(design).matrix(frame), matrix)


def test_beyond_the_training_range():
    frame, beyond = pd.DataFrame({"t": np.linspace(0, 0.1, 41)}), {"t": [0.2, 0.3, 0.4]}
    for text in ("ns(t, 3)", "cr(t, 4)", "scale(t)"):
        matrix = reloaded(learn(text, frame)[0]).matrix(beyond)
        assert_allclose(np.diff(matrix, 2, axis=0), 0, atol=1e-12)
        assert abs(matrix[1] - matrix[0]).max() > 0.1
    assert_allclose(*learn("cc(t, 3)", frame)[0].matrix({"t": [0.03, 0.13]}), atol=1e-14)
    design, matrix = learn("bs(t, 4)", frame)
    with pytest.raises(ValueError, match=r"fitted from 0 to 0\.1, but row 0 has 0\.2"):
        design.matrix(beyond)
    assert_allclose(design.matrix(frame.astype(np.float32)), matrix, atol=1e-6)
    with pytest.raises(ValueError, match="must be finite"):
        learn("bs(t, 4, extrapolation='na')", frame)[0].matrix(beyond)


def test_a_plain_formula_imports_nothing_slow(shipped_environment):
    code = (
        "import sys, pandas; from mgljax.formulas._formula import Formula\n"
        "frame = pandas.DataFrame({'x': [1, 2, 3, 4], 'g': [*'abab']})\n"
        "Formula.from_json(Formula.learn('ns(x, 2) + g * log(x) + C(x) + I(x**2)', frame)[0].to_json())\n"
        "assert not {'formulaic', 'scipy.interpolate'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, env=shipped_environment)
