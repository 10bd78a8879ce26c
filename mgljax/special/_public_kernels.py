"""This module holds the row functions behind the public ones of ``_public``, and runs them on a user's arguments.

It checks the arguments, makes the values and slopes at 0 and 1 exact, and puts the result on the scale that was asked
for. The beta kernels all compute a logit, and differ in two settings:

- ``scale`` turns that logit into the result. It is ``sigmoid``, ``log_sigmoid`` or ``keep_logit``.
- ``sign`` is ``LOWER_TAIL`` or ``UPPER_TAIL``. It multiplies the logit, so that a complement needs no subtraction.

Kernels are cached, because the runtime knows a program by the identity of its function.
"""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
from jax import Array

from ..base._checks import Domain, Real, broadcast_shape, checked, common_dtype
from ..base._types import Numbers
from ..runtime._placement import follows_arrays
from ..runtime._rows import from_rows, map_rows, to_rows
from ._beta import beta_logit_cdf_at
from ._beta_inverse import beta_logit_quantile
from ._derivatives import with_last_partial
from ._elementary import log, log1p, logit, reciprocal, sigmoid
from ._gamma import log_beta
from ._gamma_law import gamma_log_quantile
from ._singularities import Singularity, with_singularities
from ._student import student_angle, student_level, student_logit_cdf

Kernel = Callable[..., Array]
Scale = Callable[[Array], Array]

LOWER_TAIL = 1
UPPER_TAIL = -1

# This is the runtime's measure of a row's memory. A kernel holds a few dozen arrays per element, which is what must
# fit the processor's cache.
_COST = 2


def _no_singularities(*_: Array) -> list[Singularity]:
    """Return no singularities, beyond the values that are not finite, which are always marked."""
    return []


def _guarded(kernel: Kernel, domains: tuple[Domain, ...], values: tuple[Array, ...]) -> Array:
    """Evaluate a kernel, with NaN for bad arguments, and for the derivatives of a value that is not finite."""
    in_domain = [domain.contains(value) for domain, value in zip(domains, values, strict=True)]
    safe_values = [
        jnp.where(is_valid, value, domain.example)
        for is_valid, domain, value in zip(in_domain, domains, values, strict=True)
    ]
    result = jnp.where(jnp.all(jnp.stack(in_domain), axis=0), kernel(*safe_values), jnp.nan)
    return with_singularities(result, _no_singularities, *values)


def evaluate(kernel: Kernel, **arguments: tuple[Numbers, Domain]) -> Array:
    """Check each named argument against its domain, broadcast them, and apply the kernel to each element."""
    values = {name: checked(name, value, domain) for name, (value, domain) in arguments.items()}
    batch_shape = broadcast_shape({name: jnp.shape(value) for name, value in values.items()})
    domains = tuple(domain for _, domain in arguments.values())
    return _on_elements(kernel, domains, batch_shape, *values.values())


@follows_arrays
def _on_elements(kernel: Kernel, domains: tuple[Domain, ...], batch_shape: tuple[int, ...], *values: Real) -> Array:
    """Apply the kernel to each element of checked values, which broadcast to this shape."""
    dtype = common_dtype(*values)
    rows = tuple(to_rows(value, batch_shape, dtype) for value in values)
    return from_rows(map_rows(_guarded, (kernel, domains), (rows,), _COST), batch_shape)


def keep_logit(z: Array) -> Array:
    """Return z as it is, for a result that stays on the real line."""
    return z


def _between_ends(interior: Callable[[Array], Array], scale: Scale, sign: int, p: Array) -> Array:
    """Return ``scale(sign * interior(p))``, where ``interior`` runs from -inf at 0 to inf at 1, and sees neither."""
    is_inside = (p > 0) & (p < 1)
    at_end = jnp.where(p > 0.5, sign * jnp.inf, -sign * jnp.inf).astype(p.dtype)
    inner_p = jnp.where(is_inside, p, 0.5)
    return jnp.where(is_inside, scale(sign * interior(inner_p)), scale(at_end))


def _inner_density(sign: int, a: Array, b: Array, x: Array) -> Array:
    """Return the beta density times the sign, with 0 at the two ends."""
    is_inside = (x > 0) & (x < 1)
    x = jnp.where(is_inside, x, 0.5)
    log_density = (a - 1.0) * log(x) + (b - 1.0) * log1p(-x) - log_beta(a, b)
    return jnp.where(is_inside, sign * jnp.exp(log_density), 0.0)


def _end_singularities(_: Array, power_at_zero: Array, power_at_one: Array, x: Array) -> list[Singularity]:
    """Return the ends at which the slope in x is infinite, for a function that goes as these powers of x and 1 - x."""
    return [Singularity(x, ((x == 0) & (power_at_zero < 1)) | ((x == 1) & (power_at_one < 1)))]


def _first_order_at_ends(slope: Array, x: Array) -> Array:
    """Return the slope, with NaN for its own slope at x = 0 and 1, which is not computed."""
    return with_singularities(slope, lambda _, x: [Singularity(x, (x == 0) | (x == 1))], x)


# This function of (slope, x) is 0, but has that slope in x. Adding it mends a derivative and leaves the value alone.
_zero_with_slope = with_last_partial(lambda slope, x: jnp.zeros_like(x), _first_order_at_ends)


def _with_end_slopes(value: Array, x: Array, powers: tuple[Array, Array], slopes: tuple[Array, Array]) -> Array:
    """Give a value its one-sided slopes at x = 0 and 1, from which it departs as these ``powers`` of the distance.

    The slope is 0 for a power above 1, one of ``slopes`` for a power of 1, and otherwise NaN.
    """
    is_linear_at_zero = (x == 0) & (powers[0] == 1)
    is_linear_at_one = (x == 1) & (powers[1] == 1)
    slope = jnp.where(is_linear_at_zero, slopes[0], jnp.where(is_linear_at_one, slopes[1], 0.0))
    return with_singularities(value + _zero_with_slope(slope, x), _end_singularities, *powers, x)


@cache
def beta_cdf_kernel(scale: Scale, sign: int) -> Kernel:
    """Return the function of (a, b, x) that gives one tail of the beta law on this scale."""

    def tail(a: Array, b: Array, x: Array) -> Array:
        return _between_ends(partial(beta_logit_cdf_at, a, b), scale, sign, x)

    # The slope of a plain probability in x is the density, which needs no expansion.
    differentiable_tail = with_last_partial(tail, partial(_inner_density, sign)) if scale is sigmoid else tail

    def kernel(a: Array, b: Array, x: Array) -> Array:
        # Where a log is finite at an end, the probability is 1, so the two have the same slope.
        return _with_end_slopes(differentiable_tail(a, b, x), x, (a, b), (sign * b, sign * a))

    return kernel


@cache
def beta_quantile_kernel(scale: Scale, sign: int) -> Kernel:
    """Return the function of (a, b, p) that gives, on this scale, the x at which one tail has the probability p."""

    def kernel(a: Array, b: Array, p: Array) -> Array:
        if sign == UPPER_TAIL:
            # The upper-tail inverse is the mirror image: 1 - x solves I(b, a) = p.
            a, b = b, a
        value = _between_ends(lambda p: beta_logit_quantile(a, b, logit(p)), scale, sign, p)
        inverse_a = reciprocal(a)
        inverse_b = reciprocal(b)
        return _with_end_slopes(value, p, (inverse_a, inverse_b), (sign * inverse_b, sign * inverse_a))

    return kernel


@cache
def gamma_quantile_kernel(is_log: bool, sign: int) -> Kernel:
    """Return the function of (a, p) that gives the x, or its log, at which one tail of the gamma law has p."""

    def kernel(a: Array, p: Array) -> Array:
        def signed_log_quantile(p: Array) -> Array:
            return sign * gamma_log_quantile(a, sign * logit(p))

        value = _between_ends(signed_log_quantile, keep_logit if is_log else jnp.exp, sign, p)
        # Near x = 0, x^a is about Gamma(a + 1) times the probability below x. At the other end x is infinite.
        power = reciprocal(a)
        slope = jnp.full_like(a, sign)
        return _with_end_slopes(value, p, (power, power), (slope, slope))

    return kernel


@cache
def logit_kernel(function: Kernel) -> Kernel:
    """Extend an increasing function of (a, b, z) from finite logits z to infinite ones, which it leaves as they are."""

    def kernel(a: Array, b: Array, z: Array) -> Array:
        is_finite = jnp.isfinite(z)
        return jnp.where(is_finite, function(a, b, jnp.where(is_finite, z, 0.0)), z)

    return kernel


def student_cdf_kernel(df: Array, t: Array) -> Array:
    """Return Student's cdf at t, which may be infinite."""
    is_finite = jnp.isfinite(t)
    z = student_logit_cdf(df, jnp.where(is_finite, t, 0.0), -0.5 * log(df))
    return jnp.where(is_finite, sigmoid(z), (t > 0).astype(t.dtype))


def student_quantile_kernel(df: Array, p: Array) -> Array:
    """Return Student's quantile at p, which may be 0 or 1."""

    def interior(p: Array) -> Array:
        angle = student_angle(df, student_level(logit(p)[None]))
        return angle.sine[0] * jnp.exp(0.5 * (angle.depth[0] + log(df)))

    return _between_ends(interior, keep_logit, LOWER_TAIL, p)
