"""The interpreter gives XLA's answer in the edge cases of each primitive, or else refuses the function."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from mgljax.runtime._compact_arrays import Unsupported
from mgljax.runtime._interpreter import translate
from mgljax.runtime._programs import Signature, interpreted
from mgljax.runtime._rows import run_on_host

FLOATS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-12]
FLOATS += [0.49999997, 255.5, 2.0**31, -3e9, 2.0**63]  # These are at the limits of rounding and of the integers.
INTEGER_TYPES = [np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64]


def all_pairs(values):
    """Return two vectors that hold every pair of the values."""
    return tuple(grid.ravel() for grid in np.meshgrid(values, values))


def edge_integers(dtype):
    limits = np.iinfo(dtype)
    values = [limits.min, limits.max, 0, 1, 2, 7, limits.bits - 1, limits.bits, limits.bits + 1]
    return np.array(values + ([-1, -2, -7] if limits.min else []), dtype)


def check_against_xla(function, *arguments, signed_zeros=True):
    """Compare types and values. The program has been through the cache's pickle, and NumPy raises on any fault."""
    with np.errstate(all="raise"):
        program = interpreted(Signature.of(function, (), arguments))
        assert program is not None, "The interpreter refuses the function."
        rows = max(argument.shape[-1] for argument in arguments)
        results = pickle.loads(pickle.dumps(program))(rows, *arguments)
    references = jax.jit(function)(*(np.broadcast_to(part, (*part.shape[:-1], rows)) for part in arguments))
    for (path, result), reference in zip(jax.tree.leaves_with_path(results), jax.tree.leaves(references), strict=True):
        name = jax.tree_util.keystr(path)
        reference = np.asarray(reference)
        assert (result.dtype, result.shape) == (reference.dtype, reference.shape), name
        if result.dtype.kind != "f":
            assert_array_equal(result, reference, err_msg=name)
            continue
        limits = np.finfo(result.dtype)
        assert_allclose(result, reference, rtol=200 * limits.eps, atol=limits.tiny, err_msg=name)
        if signed_zeros:
            assert_array_equal(np.signbit(result[result == 0]), np.signbit(reference[result == 0]), err_msg=name)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats(dtype):
    unary = "abs neg sign ceil floor exp expm1 log log1p sqrt rsqrt cbrt square logistic is_finite tanh sinh cosh"
    unary += " sin cos tan asin acos atan asinh acosh atanh round"
    binary = "add sub mul div rem max min atan2 eq ne lt le gt ge"

    def function(x, y):
        return {
            **{name: getattr(lax, name)(x) for name in unary.split()},
            **{name: getattr(lax, name)(x, y) for name in binary.split()},
            **{f"power {power}": x**power for power in (-2, -1, 0, 1, 2, 3)},
            **{f"to {kind.__name__}": x.astype(kind) for kind in (*INTEGER_TYPES, bool, np.float32, np.float64)},
            "pow": lax.pow(jnp.abs(x), y),
            "negative base": lax.pow(-1 - jnp.abs(x), jnp.floor(y)),
            "integer exponent": lax.pow(x, jnp.where(y > 0, 3, -2)),
            "half to even": jnp.round(x),
            "base 2": (jnp.exp2(jnp.clip(x, -9, 9)), jnp.log2(x)),
            "clamp": lax.clamp(y, x, jnp.ones_like(x)),
            "sign bit": jnp.signbit(x),
        }

    check_against_xla(function, *all_pairs(np.array(FLOATS, dtype)))


@pytest.mark.parametrize("dtype", INTEGER_TYPES)
def test_integers(dtype):
    binary = "add sub mul div rem max min lt bitwise_and bitwise_or bitwise_xor"
    binary += " shift_left shift_right_arithmetic shift_right_logical"

    def function(x, y):
        return {
            **{name: getattr(lax, name)(x, y) for name in binary.split()},
            **{f"to {kind.__name__}": x.astype(kind) for kind in (*INTEGER_TYPES, bool, np.float32, np.float64)},
            "unary": (lax.neg(x), lax.sign(x), jnp.abs(x), ~x, x**5),
            "rounded down": (x // y, x % y),
            "by a constant": (lax.div(x, dtype(0)), lax.rem(x, dtype(0)), lax.div(dtype(7), y)),
            "sums": (lax.reduce_sum(jnp.stack([x, y]), (0,)), lax.cumprod(jnp.stack([x, y]))),
            "choice": lax.select_n(x % 3, x, y, x + y),
        }

    check_against_xla(function, *all_pairs(edge_integers(dtype)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nan_and_ties_along_an_axis(dtype):
    triples = np.array(list(itertools.product([np.nan, -np.inf, np.inf, 0.0, -0.0, 2.0], repeat=3)), dtype).T

    def function(x):
        reductions = (jnp.max, jnp.min, jnp.sum, jnp.prod, jnp.argmax, jnp.argmin, jnp.any, jnp.all)
        accumulations = (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
        return {
            **{reduce.__name__: reduce(x, axis=0) for reduce in reductions},
            **{run.__name__: (run(x), run(x, reverse=True)) for run in accumulations},
            "sort": (jnp.sort(x, axis=0), jnp.argsort(x, axis=0), jnp.argsort(x, axis=0, descending=True)),
            "two keys": lax.sort((x, x[::-1]), dimension=0, num_keys=2),
            "log-sum": jax.nn.logsumexp(x, axis=0),
        }

    # XLA does not fix the order of a reduction's terms, on which the sign of a zero depends.
    check_against_xla(function, triples, signed_zeros=False)


def _lookups(x, index):
    results = {}
    for mode in ("clip", "fill"):

        def by_row(column, position, mode=mode):
            place = column.at[position]
            written = (place.set(9.0, mode=mode), place.add(column[0], mode=mode), place.multiply(3.0, mode=mode))
            return place.get(mode=mode), place.subtract(1.0, mode=mode), written

        results[f"by row, {mode}"] = jax.vmap(by_row, -1, -1)(x, index)
        results[f"shared, {mode}"] = by_row(x, np.array([0, 2, 9, -9]))
        results[f"table, {mode}"] = jnp.take(jnp.arange(300.0), index.astype(jnp.uint8), mode=mode)
    for start in map(jnp.int32, (-7, 1, 7)):
        results[f"window {len(results)}"] = (
            lax.dynamic_slice_in_dim(x, start, 2, allow_negative_indices=False),
            lax.dynamic_update_slice_in_dim(x, 2 * x[:2], start, 0, allow_negative_indices=False),
        )
    results["window by row"] = jax.vmap(lambda column, at: lax.dynamic_update_slice(column, -column[:2], [at]), -1, -1)(
        x, index
    )
    results["repeated places"] = x.at[np.array([1, 1, 3])].add(x[:3])
    results["slices"] = (x.at[1:3].set(x[0]), x.at[::2].add(1.0), jnp.zeros((2, *x.shape)).at[1, 2].set(x[0]))
    results["moves"] = (lax.pad(x, 7.0, [(1, 2, 1), (0, 0, 0)]), jnp.tile(x, (2, 1)), x[::-1][None, :, None].squeeze(0))
    results["joins"] = (jnp.stack([x, 0 * x + 1], axis=1), jnp.concatenate([x[:0], x, jnp.ones_like(x)]))
    results["nothing"] = (x[:0].sum(axis=0), x[:0].prod(axis=0), x[:0].reshape(3, 0, x.shape[1]), jnp.exp(x[:0]))
    results["transposed"] = jax.vjp(lambda x: jnp.cumsum(x[np.array([3, 0, 0])], axis=0)[::2], x)[1](x[:2])
    return results


@pytest.mark.parametrize(("x_rows", "index_rows"), [(9, 9), (1, 9), (9, 1), (1, 1)])
def test_indices_out_of_range_for_shared_and_varying_arrays(x_rows, index_rows):
    x = np.random.default_rng(0).standard_normal((4, x_rows))
    check_against_xla(_lookups, x, np.array([4, -100, -5, -4, -1, 0, 2, 3, 100])[:index_rows])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_singular_matrices_spoil_only_their_own_row(dtype):
    sound = np.array([[4.0, 1.0, 0.5], [2.0, 8.0, 1.0], [0.25, 0.5, 2.0]])
    faults = [sound, sound * [1, 0, 1], -sound, sound * np.nan, sound + 1]
    matrices = np.stack(faults, axis=-1).astype(dtype)

    def function(matrices):
        batch = jnp.moveaxis(matrices, -1, 0)
        results = {"cholesky": jnp.linalg.cholesky(batch)}
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        for flags in itertools.product([False, True], repeat=4):
            right_side = jnp.ones((len(batch), 3, 2) if flags[0] else (len(batch), 2, 3), dtype)
            results[str(flags)] = lax.linalg.triangular_solve(batch, right_side, **dict(zip(names, flags, strict=True)))
        results["rows as columns"] = jax.scipy.linalg.solve_triangular(sound.astype(dtype), matrices[0])
        return results

    check_against_xla(function, matrices, signed_zeros=False)


def test_products_are_summed_in_the_type_that_is_asked_for():
    def function(x):
        product = partial(jnp.einsum, "in,in->n")
        return (
            product(x > 0, x > 0, preferred_element_type=int),
            product(x > 0, x > 0),
            product(x.astype(jnp.int8), x.astype(jnp.int8), preferred_element_type=jnp.int32),
            product(x, x, preferred_element_type=jnp.float64),
            product(x, x, precision="highest"),
        )

    check_against_xla(function, np.array([[100.1, -3.0, np.inf], [90.3, 0.0, np.nan]], np.float32))


def test_control_flow():
    def function(x):
        branches = [jnp.sin, jnp.cos, jnp.exp]
        switched = [lax.switch(jnp.int32(index), branches, x) for index in (-3, 1, 9)]
        # This loop passes one input through, and stacks a constant.
        scanned = lax.scan(lambda state, line: ((state[0] * line, state[1]), (line, 2.0)), (x[0], x[1]), x, unroll=2)
        gradient = jax.vjp(lambda x: lax.scan(lambda total, line: (total * line, None), x[0], x)[0], x)[1](x[0])
        return switched, scanned, gradient, lax.fori_loop(jnp.int32(3), jnp.int32(1), lambda _, x: 2 * x, x)

    check_against_xla(function, np.array([[1.0, np.nan, 3.0], [0.5, 2.0, -np.inf]]))


REFUSED = {
    "bfloat16": lambda x: (x.astype(jnp.bfloat16) / 3).astype(float),
    "float16": lambda x: (x.astype(jnp.float16) * 3).astype(float),
    "int4": lambda x: x.astype(jnp.int4).astype(float),
    "complex": lambda x: jnp.abs(x.astype(complex) / 2),
    "a narrower product": lambda x: lax.dot(jnp.ones((1, 1)), x[None], preferred_element_type=jnp.float32),
    "a reshape that transposes": lambda x: lax.reshape(jnp.stack([x, -x]), (2, len(x)), (1, 0)),
    "a scattered function": lambda x: jnp.stack([x, x]).at[0].apply(jnp.exp),
    "a padding that cuts": lambda x: lax.pad(jnp.stack([x, -x]), 0.0, [(-1, 0, 0), (0, 0, 0)]),
    "the largest of nothing": lambda x: jnp.max(x[None][:0], axis=0, initial=1.0),
    "a sum over the rows": lambda x: x / x.sum(),
    "one row's value": lambda x: x - x[0],
    "all rows in one place": lambda x: x + jnp.zeros(1).at[jnp.zeros(len(x), int)].add(x),
    "an axis longer than the rows": lambda x: x + jnp.arange(len(x) + 1).max(),
    "a constant for each row": lambda x: x + np.arange(len(x)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_differ_is_compiled(name):
    x = np.array([0.1, 1.7, 0.0, 3.0] * 4)
    assert interpreted(Signature.of(REFUSED[name], (), (x,))) is None
    assert_array_equal(run_on_host(REFUSED[name], (), x), jax.jit(REFUSED[name])(x))


def test_a_parameter_that_a_later_jax_adds_is_refused_once_it_is_set():
    def function(x):
        moved = jnp.stack([x, x / 2])[::-1].T[:, :1].astype(jnp.float32)
        return jnp.cumsum(moved, axis=1).sum(axis=1), lax.fori_loop(0, 2, lambda _, x: x**3, x)

    traced = Signature.of(function, (), (np.ones(2),)).for_any_rows().trace()
    equations = [equation for equation in traced.jaxpr.eqns if equation.primitive.name != "jit"]
    assert len(equations) > 6
    for position, equation in enumerate(traced.jaxpr.eqns):
        if equation not in equations:
            continue
        for value in (None, "set"):
            changed = list(traced.jaxpr.eqns)
            changed[position] = equation.replace(params={**equation.params, "new_parameter": value})
            original = traced.jaxpr.jaxpr
            jaxpr = SimpleNamespace(eqns=changed, invars=original.invars, outvars=original.outvars, constvars=[])
            later_trace = SimpleNamespace(jaxpr=jaxpr, out_info=traced.out_info)
            if value is None:
                assert_array_equal(translate(later_trace, False)(1, np.array([2.0])), [[1.0], [512.0]])
            else:
                with pytest.raises(Unsupported):
                    translate(later_trace, False)


def test_subnormal_numbers_are_kept():
    def function(x):
        return jnp.log(jnp.exp(x))

    with np.errstate(all="raise"):
        assert_allclose(run_on_host(function, (), np.array([-700.0, -720.0, -800.0])), [-700.0, -720.0, -np.inf])


def test_a_result_shares_no_memory_with_an_input_or_with_the_program():
    table = np.array([[1.0], [2.0]])

    def function(x):
        return x, x[None], jnp.broadcast_to(table, (2, len(x)))

    x = np.array([5.0])
    for result in run_on_host(function, (), x):
        result[...] = 0.0
    table[...] = 0.0
    assert x == 5.0
    assert_array_equal(run_on_host(function, (), x)[2], [[1.0], [2.0]])


def test_threads_share_a_program_whatever_their_error_settings():
    def function(x):
        return lax.fori_loop(0, 50, lambda _, total: total + jnp.log(x), x)

    def run(number):
        x = np.arange(3000.0 + number) * number
        with np.errstate(all="raise"):
            result = run_on_host(function, (), x)
            assert np.geterr()["divide"] == "raise"
        with np.errstate(divide="ignore"):
            assert_allclose(result, x + 50 * np.log(x), rtol=1e-12)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, range(16)))
