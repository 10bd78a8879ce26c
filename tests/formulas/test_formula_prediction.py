import pickle
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars
import pytest
from formula_cases import ROWS, as_first_version, learn, policies, random_formula, reloaded
from numpy.testing import assert_allclose, assert_array_equal

from mgljax.formulas._design import Design

FRAME = policies()


def retyped(column, rng):
    """The same values as they might come from another source."""
    values = column.tolist()
    shuffled = list(rng.permutation(np.array(list(set(values)), object)))
    options = [
        column,
        pd.Series(values, dtype=object),
        pd.Series(list(map(str, values)), dtype="string"),
        pd.Series(pd.Categorical(values, shuffled, ordered=rng.random() < 0.5)),
    ]
    if not isinstance(values[0], str):
        options += [pd.Series(values).astype(to) for to in ("float64", "float32", "Float64")]
        options.append(pd.Series([Decimal(value) for value in values]))
    elif values[0].isdigit():
        options.append(pd.Series(list(map(int, values))))
    if isinstance(values[0], int):
        options += [pd.Series(values).astype(to) for to in ("int16", "uint64", "Int32", "int32[pyarrow]")]
    return options[rng.integers(len(options))]


@pytest.mark.parametrize("seed", range(40))
def test_a_row_is_predicted_alike_in_any_dtype_library_order_and_company(seed):
    rng = np.random.default_rng(seed)
    design, matrix = learn(random_formula(rng), FRAME)
    for model in (design, reloaded(design), pickle.loads(pickle.dumps(design))):
        for size in (1, 7):
            rows = rng.integers(ROWS, size=size)
            part = FRAME.iloc[rows].reset_index(drop=True)
            new = pd.DataFrame({name: retyped(part[name], rng) for name in rng.permutation(part.columns)})
            for given in (new, part.to_dict("list"), polars.DataFrame(part.to_dict("list"))):
                assert_allclose(model.matrix(given), matrix[rows], rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_training_does_not_depend_on_order_or_width_of_numbers(seed):
    rng = np.random.default_rng(seed)
    text, rows = random_formula(rng), rng.permutation(ROWS)
    design, matrix = learn(text, FRAME)
    narrow = {"x": "float32", "z": "Float32", "year": "int16", "k": "UInt8", "flag": "boolean", "region": "category"}
    other, found = learn(text, FRAME.iloc[rows, ::-1].reset_index(drop=True).astype(narrow))
    assert other.names == design.names
    assert_allclose(found, matrix[rows], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("restore", [lambda design: design, reloaded, as_first_version])
@pytest.mark.parametrize("text", ["0 + zone", "0 + C(zone)"])
@pytest.mark.parametrize("trained", [[1, 2, 3], ["1", "2", "3"], [1.0, 2.0, 3.0]])
def test_levels_are_matched_by_value(restore, text, trained):
    design = restore(learn(text, pd.DataFrame({"zone": pd.Categorical(trained)}))[0])
    assert design.formula.levels == {"zone": tuple(trained)}
    enum = polars.Series("zone", ["3", "1"], polars.Enum(["9", "3", "1"])).to_frame()
    for new in (enum, *({"zone": given} for given in ([3, 1], [3.0, 1.0], ["3", "1"]))):
        assert_array_equal(design.matrix(new), [[0, 0, 1], [1, 0, 0]])
    with pytest.raises(ValueError, match=r"Column 'zone' holds '?4"):
        design.matrix({"zone": [1, 4]})


def test_levels_cover_every_column_used_as_a_category():
    design, _ = learn("size + C(k):x + I(region == 'west') + C(year // 10) + flag", FRAME)
    assert design.formula.levels == {"size": ("S", "M", "L"), "k": (1, 2, 3, 4), "region": ("north", "south", "west")}


@pytest.mark.parametrize(
    ("text", "new", "message"),
    [
        ("x", {"x": ["1.5", "n/a"]}, "'x' was fitted as numbers, but row 1 has 'n/a'"),
        ("flag", {"flag": [2]}, "'flag' was fitted as True or False"),
        ("code", {"code": ["1"]}, "'code' holds '1'"),
        ("C(year // 10)", {"year": [2020]}, "made from 'year', holds 202"),
        ("I(size > 'S')", {"size": ["XL"]}, "'size' was fitted without the level 'XL'"),
        ("{zone.cat.codes}", {"zone": [7]}, "'zone' was fitted without the level 7"),
    ],
)
def test_a_value_that_does_not_fit_its_column_is_named(text, new, message):
    with pytest.raises(ValueError, match=message):
        learn(text, FRAME)[0].matrix(new)


def test_a_comparison_takes_an_unseen_level():
    assert_array_equal(learn("0 + I(region == 'west')", FRAME)[0].matrix({"region": ["east", "west"]}), [[0], [1]])


def test_a_number_that_could_be_two_levels_is_refused():
    with pytest.raises(ValueError, match="could be the level '01' or '1'"):
        learn("code", pd.DataFrame({"code": ["01", "1"]}))[0].matrix({"code": [1]})
    with pytest.raises(ValueError, match="could be the level"):
        learn("C(code)", pd.DataFrame({"code": [2**60, 2**60 + 1]}))[0].matrix({"code": [2.0**60]})


def test_float32_keeps_its_levels_and_thresholds():
    wide = pd.DataFrame({"rate": [0.1, 0.2, 0.3]})
    for trained, new in ((wide, wide.astype("float32")), (wide.astype("float32"), wide)):
        design, matrix = learn("0 + C(rate) + I(rate > 0.1)", trained)
        assert_array_equal(matrix, [[1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 1]])
        assert_array_equal(design.matrix(new), matrix)


def test_a_frame_of_covariates_takes_numbers_in_any_dtype():
    new = pd.DataFrame({"b": pd.Categorical([2, 3]), "a": [Decimal("0.5"), Decimal(1)]})
    assert_array_equal(Design(("a", "b"), by_name=True).matrix(new), [[0.5, 2], [1, 3]])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "uint32", "int64", "uint64", "Int16", "float32"])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("I(v**12)", lambda v: v**12),
        ("I(v - 2 * v)", lambda v: -v),
        ("I(-v)", lambda v: -v),
        ("I(v**-2)", lambda v: v**-2),
        ("v:I(v**9):I(v**8)", lambda v: v**18),
        ("np.power(v, 12)", lambda v: v**12),
        ("v.pow(12)", lambda v: v**12),
        ("np.prod([v] * 12, axis=0)", lambda v: v**12),
        ("twelfth(v)", lambda v: v**12 / 7),
        ("log(v**12)", lambda v: 12 * np.log(v)),
        ("np.arctan(v**12 / 10**24)", lambda v: np.arctan(v**12 / 10**24)),
        ("sqrt(v)", lambda v: v**0.5),
        ("poly(v, 12, raw=True)", lambda v: v**12),
        ("I(v * small * small)", lambda v: v * 10_000),
        ("I(vector**12)", lambda v: v**12),
        ("I(on_device**12)", lambda v: v**12),
    ],
)
def test_numbers_neither_wrap_nor_lose_digits(dtype, text, exact):
    values = [3, 100, 127]
    variables = {"small": np.int8(100), "vector": np.int8(values), "on_device": jnp.int32(np.array(values))}
    frame = pd.DataFrame({"v": pd.Series(values, dtype=dtype)})
    _, matrix = learn(f"0 + {text}", frame, twelfth=lambda v: v**12 / 7, **variables)
    assert_allclose(matrix[:, -1], [float(exact(value)) for value in values], rtol=1e-14)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_flags_count_as_numbers_and_combine_as_logic(dtype):
    frame = pd.DataFrame({"a": [True, True, False], "b": [True, False, False]}, dtype=dtype)
    _, matrix = learn("0 + I(a + b) + I(b - a) + exp(a) + I(a & ~b) + np.add(a, b)", frame)
    assert_array_equal(matrix.T, [[2, 1, 0], [0, -1, 0], np.exp([1, 1, 0]), [0, 1, 0], [2, 1, 0]])


@pytest.mark.parametrize(("first", "dtype"), [(2**60, "int64"), (2**63, "uint64"), (2**60, object), (10**30, object)])
def test_long_codes_stay_distinct(first, dtype):
    frame = pd.DataFrame({"code": pd.Series([first, first + 1], dtype=dtype)})
    design, matrix = learn(f"C(code) + I(code * 17 % 2) + I(code == {first})", frame)
    assert design.names[1] == f"C(code)[T.{first + 1}]"
    assert_array_equal(matrix, [[1, 0, 0, 1], [1, 1, 1, 0]])
    assert_array_equal(reloaded(design).matrix({"code": [str(first + 1)]}), matrix[1:])


VARIABLES = {
    "pd": pd,
    "vector": np.arange(ROWS) % 7,
    "rates": np.array([0, 0.5, 0.25, 2, 3]),
    "centred": lambda v: v - v.mean(),
    "capped": lambda v: np.minimum(v, np.sort(v)[-2:][0]),
    "double": lambda v: 2 * v,
    "last_digit": lambda v: v.astype(str).str[-1].astype(int),
}


@pytest.mark.parametrize(
    "text",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / np.std(x))",
        "I(x / len(x)) + np.ones(len(x))",
        "C(x > x.median())",
        "center(x / x.max())",
        "ns(x, knots=np.quantile(x, [0.3, 0.6]))",
        "region.map(region.value_counts())",
        "I(center(x) * center(x))",
        "pd.cut(x, [0, 2, 3, 9])",
        "double(x) + last_digit(year) + rates[k]",
        "x.apply(lambda v: v * v) + {[t % 3 for t in year]}",
        "region.str.upper() + {zone.cat.codes} + k.astype(str)",
    ],
)
def test_summaries_keep_their_training_values_and_row_wise_code_predicts(text):
    design, matrix = learn(text, FRAME, **VARIABLES)
    for rows in ([4], [9, 2, 30], list(range(ROWS))[::-1]):
        assert_allclose(design.matrix(FRAME.iloc[rows]), matrix[rows], rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "x.rank()",
        "np.cumsum(x)",
        "{lag(x).fillna(0)}",
        "np.arange(len(x))",
        "pd.qcut(x, 3)",
        "pd.cut(x, 3)",
        "C(pd.factorize(region)[0])",
        "{x.groupby(region).transform('mean')}",
        "centred(x)",
        "ns(centred(x), 2)",
        "capped(x + z / 1000)",
        "scale(x, center=z)",
        "vector",
        "I(vector * x)",
        f"I(x * {list(range(ROWS))})",
    ],
    ids=lambda text: text[:30],
)
def test_a_term_that_needs_the_other_rows_predicts_only_the_fitted_ones(text):
    design, matrix = learn(text, FRAME, **VARIABLES)
    assert_array_equal(design.matrix(FRAME), matrix)
    for new in (FRAME[:1], FRAME[:20], FRAME[::-1]):
        with pytest.raises(ValueError, match=r"depends on the other rows.*center\(x\)"):
            design.matrix(new)
    with pytest.raises(ValueError, match="formula"):
        design.to_json()


def test_dependence_that_shows_only_in_the_new_rows_is_caught():
    design, _ = learn("mend(x)", FRAME, mend=lambda v: v.where(v > 0, v.mean()))
    with pytest.raises(ValueError, match="depends on the other rows"):
        design.matrix({"x": [-1.0, 2.0, 8.0]})


def test_a_callers_variable_is_kept_as_it_was():
    rates = np.arange(5.0)
    design, matrix = learn("rates[k]", FRAME, rates=rates)
    rates *= 2
    assert_array_equal(design.matrix(FRAME[:3]), matrix[:3])


def test_similar_back_ticked_names_keep_their_own_state():
    design, matrix = learn("0 + center(`cover (€)`) + center(`cover ($)`)", FRAME)
    covers = FRAME[["cover (€)", "cover ($)"]]
    assert_allclose(matrix, covers - covers.mean(), atol=1e-15)
    assert_array_equal(reloaded(design).matrix(FRAME[:1]), matrix[:1])
