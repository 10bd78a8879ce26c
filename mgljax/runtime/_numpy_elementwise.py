"""This module gives the interpreter JAX's elementwise primitives, with XLA's results where NumPy's would differ.

Each ``_build_*`` function is a ``Builder``, and runs once, at translation. The function beside it runs at each call, on
compact arrays; see ``_compact_arrays``. One difference is left: XLA on a CPU takes subnormal numbers for 0, and NumPy
keeps them, as a GPU does. Flushing them would need a further pass over the result of every step.
"""

from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from ._compact_arrays import Builder, NumpyFunction, Unsupported
from ._jaxprs import ArrayType, Parameters

# ``np.choose`` takes no more cases.
_MOST_CASES = 32


def _always(function: NumpyFunction | None) -> Builder:
    """Return the builder of a primitive that is this function for every type, or the identity for None."""
    return lambda parameters, inputs, output: function


def _by_type(for_floats: NumpyFunction, for_integers: NumpyFunction) -> Builder:
    """Return the builder of a primitive that has one function for floats, and another for integers and flags."""
    return lambda parameters, inputs, output: for_floats if output.dtype.kind == "f" else for_integers


def _select_by_flag(flag: np.ndarray, if_false: np.ndarray, if_true: np.ndarray) -> np.ndarray:
    """Choose each element from one of two arrays."""
    # Most choices guard against a rare case, and counting is ten times quicker than choosing.
    true_count = np.count_nonzero(flag)
    if not true_count:
        return if_false
    if true_count == flag.size:
        return if_true
    return np.where(flag, if_true, if_false)


def _select_by_number(number: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """Choose each element from the case with its number. A number that is out of range takes the nearest case."""
    return np.choose(number.astype(np.intp), cases, mode="clip")


def _build_selection(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the choice among cases."""
    chooser, *cases = inputs
    if len(cases) > _MOST_CASES:
        raise Unsupported
    return _select_by_flag if chooser.dtype == bool and len(cases) == 2 else _select_by_number


def _float_maximum(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the larger of two floats. XLA puts 0 above -0, where NumPy may give either."""
    larger = np.maximum(x, y)
    is_tied = x == y
    return np.where(is_tied, np.where(np.signbit(x), y, x), larger) if np.count_nonzero(is_tied) else larger


def _float_minimum(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the smaller of two floats, with -0 below 0."""
    smaller = np.minimum(x, y)
    is_tied = x == y
    return np.where(is_tied, np.where(np.signbit(x), x, y), smaller) if np.count_nonzero(is_tied) else smaller


def _float_clamp(lower: np.ndarray, x: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return floats moved into an interval, with the arguments in the order of ``lax.clamp``."""
    return _float_minimum(_float_maximum(x, lower), upper)


def integer_clamp(lower: np.ndarray | int, x: np.ndarray, upper: np.ndarray | int) -> np.ndarray:
    """Return integers moved into an interval, with the arguments in the order of ``lax.clamp``."""
    return np.minimum(np.maximum(x, lower), upper)


def _float_sign(x: np.ndarray) -> np.ndarray:
    """Return the sign of a float. XLA keeps that of a zero, which NumPy drops."""
    return np.copysign(np.sign(x), x)


def _reciprocal_root(x: np.ndarray) -> np.ndarray:
    """Return 1 / sqrt(x)."""
    return 1 / np.sqrt(x)


def _one_minus_square(x: np.ndarray) -> np.ndarray:
    """Return 1 - x**2, as a product that does not cancel near 1 or -1."""
    return (1 - x) * (1 + x)


def _logistic(x: np.ndarray) -> np.ndarray:
    """Return the logistic function of x."""
    return 1 / (1 + np.exp(-x))


def _round_half_away(x: np.ndarray) -> np.ndarray:
    """Round to the nearest whole number, and a half away from zero. Adding 1/2 first could itself round."""
    whole_part = np.trunc(x)
    return np.where(np.abs(x - whole_part) >= 0.5, whole_part + np.sign(x), whole_part)


def _build_rounding(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the rounding to whole numbers, by either of XLA's rules for a half."""
    functions: dict[str, NumpyFunction] = {"TO_NEAREST_EVEN": np.rint, "AWAY_FROM_ZERO": _round_half_away}
    return functions[parameters["rounding_method"].name]


def _integer_remainder(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the remainder with the sign of x. As in XLA, dividing by 0 leaves all of x."""
    return _select_by_flag(y == 0, np.fmod(x, y), x)


def _integer_quotient(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Divide integers as XLA does: rounding towards zero, not down, and with every bit set for a divisor of 0."""
    every_bit = np.invert(np.zeros((1,) * max(x.ndim, y.ndim), x.dtype))
    return _select_by_flag(y == 0, (x - np.fmod(x, y)) // y, every_bit)


def _power_of_float(x: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Return x**exponent in the type of x, which NumPy would widen for an exponent that is an integer."""
    return np.power(x, exponent.astype(x.dtype, copy=False))


def _integer_power(power: int, x: np.ndarray) -> np.ndarray:
    """Return x**power by repeated squaring, so that it overflows where XLA's does."""
    if power < 0:
        return np.reciprocal(_integer_power(-power, x))
    if power < 2:
        return x if power else np.ones_like(x)
    half = _integer_power(power // 2, x)
    return half * half * x if power % 2 else half * half


def _build_integer_power(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction | None:
    """Build a power whose exponent is a whole number that is known at translation."""
    power = parameters["y"]
    if power == 1:
        return None
    return np.square if power == 2 else partial(_integer_power, power)


def _shift_right_as(dtype: np.dtype[Any], x: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Shift bits to the right as if they had this type."""
    return np.right_shift(x.view(dtype), distance.view(dtype)).view(x.dtype)


def _right_shift(kind: str) -> Builder:
    """Return the builder of a right shift. NumPy brings in the sign for the kind "i", and zeros for the kind "u"."""

    def build(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
        if output.dtype.kind == kind:
            return np.right_shift
        return partial(_shift_right_as, np.dtype(f"{kind}{output.dtype.itemsize}"))

    return build


def _saturating_cast(dtype: np.dtype[Any], x: np.ndarray) -> np.ndarray:
    """Truncate floats to integers as XLA does: NaN gives 0, and a value out of range gives the nearest end."""
    limits = np.iinfo(dtype)
    # A float holds the power of 2 after the largest integer exactly, but may not hold that integer.
    is_above = x >= float(limits.max + 1)
    is_inside = (x >= float(limits.min)) & ~is_above
    if np.count_nonzero(is_inside) == x.size:
        return x.astype(dtype)
    nearest_end = np.where(is_above, dtype.type(limits.max), dtype.type(limits.min))
    return np.where(is_inside, x.astype(dtype), np.where(np.isnan(x), dtype.type(0), nearest_end))


def _build_conversion(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction | None:
    """Build a conversion to another type."""
    if inputs[0].dtype == output.dtype:
        return None
    if inputs[0].dtype.kind == "f" and output.dtype.kind in "iu":
        return partial(_saturating_cast, output.dtype)
    return methodcaller("astype", output.dtype)


def _build_bitcast(parameters: Parameters, inputs: list[ArrayType], output: ArrayType) -> NumpyFunction:
    """Build the reading of the same bits as another type of the same width."""
    if inputs[0].shape != output.shape:
        raise Unsupported
    return methodcaller("view", output.dtype)


_SAME_NAME_IN_NUMPY = "abs add cbrt ceil cos cosh exp exp2 expm1 floor log log1p log2 sin sinh sqrt square tan tanh"
# None is the identity.
_FOR_EVERY_TYPE: dict[str, NumpyFunction | None] = {
    **{name: getattr(np, name) for name in _SAME_NAME_IN_NUMPY.split()},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": _power_of_float,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "is_finite": np.isfinite,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "acos": np.arccos,
    "acosh": np.arccosh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "rsqrt": _reciprocal_root,
    "logistic": _logistic,
    "one_minus_square": _one_minus_square,
    "stop_gradient": None,
    "copy": None,
    "stage": None,
    "optimization_barrier": None,
}

ELEMENTWISE_BUILDERS: dict[str, Builder] = {
    **{name: _always(function) for name, function in _FOR_EVERY_TYPE.items()},
    "div": _by_type(np.divide, _integer_quotient),
    "rem": _by_type(np.fmod, _integer_remainder),
    "max": _by_type(_float_maximum, np.maximum),
    "min": _by_type(_float_minimum, np.minimum),
    "clamp": _by_type(_float_clamp, integer_clamp),
    "sign": _by_type(_float_sign, np.sign),
    "round": _build_rounding,
    "select_n": _build_selection,
    "integer_pow": _build_integer_power,
    "shift_right_arithmetic": _right_shift("i"),
    "shift_right_logical": _right_shift("u"),
    "convert_element_type": _build_conversion,
    "bitcast_convert_type": _build_bitcast,
}
