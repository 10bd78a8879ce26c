"""This module holds a copula's public operations as row kernels: from probabilities to a family's logits, and back.

Reflection, the faces of the cube and traced bad values are dealt with here, once for all families. Points have shape
(dim, rows).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..base._checks import CLOSED_UNIT
from ..base._parametric import sanitised
from ..base._types import PyTree
from ..special._elementary import sigmoid
from ..special._undefined import blank_rows, undefined_slope
from ._cells import Cell, cell_from_probabilities, finite_logit, orthant, reflect
from ._contract import Kernels, log_uniform_density, pathwise_draws
from ._faces import held_on_faces, with_face_slopes, without_face_slopes, without_slopes_at_minus_infinity

# It takes a pair, two logits, and 1 in the rows where those are its second and first coordinate.
PointFunction = Callable[[Kernels, Array, Array, Array], Array]


def on_points(operation: Callable[..., Array], options: tuple[object, ...], copula: Kernels, u: Array) -> Array:
    """Apply an operation, with NaN in each row whose parameters or probabilities are out of range."""
    safe, valid = sanitised(copula)
    inside = CLOSED_UNIT.contains(u)
    result = operation(safe, jnp.where(inside, u, 0.5), *options)
    return blank_rows(result, valid & jnp.all(inside, axis=0), (copula, u))


def _signs(copula: Kernels, like: Array) -> Array:
    """Return a column with -1 for each reflected coordinate and 1 for the others, in the precision of ``like``."""
    return jnp.asarray(np.where(copula._reflected, -1.0, 1.0)[:, None], like.dtype)


def _unrotated_logits(copula: Kernels, u: Array) -> Array:
    """Return the logits of the points in the family's own orientation."""
    return _signs(copula, u) * finite_logit(u)


def _marked_on_faces(copula: Kernels, value: Array, u: Array) -> Array:
    """Return the value, whose slope in a coordinate on a face is NaN unless the family is linear there."""
    return value if copula._linear_on_faces else without_face_slopes(value, u)


def _log_density(copula: Kernels, u: Array) -> Array:
    """Return the log-density, which is -inf on each face where the family declares no finite limit."""
    z = _unrotated_logits(copula, u)
    vanishing = (u == 0) | (u == 1)
    if copula._finite_at_zero:
        vanishing = vanishing & (z > 0)
    if copula._finite_at_one:
        vanishing = vanishing & (z < 0)
    value = copula.log_density(copula.prepare(jnp.where(vanishing, 0.0, z)))
    return jnp.where(jnp.any(vanishing, axis=0), -jnp.inf, value)


def logpdf(copula: Kernels, u: Array) -> Array:
    """Return the log-density, with NaN for the derivatives that do not exist."""
    return without_slopes_at_minus_infinity(_marked_on_faces(copula, _log_density(copula, u), u), (copula, u))


def pdf(copula: Kernels, u: Array) -> Array:
    """Return the density, with NaN for the derivatives that do not exist."""
    return _marked_on_faces(copula, jnp.exp(_log_density(copula, u)), u)


def cdf(copula: Kernels, u: Array) -> Array:
    """Return the cdf. On a face, a pair's slopes are its h-functions, and in more dimensions they are NaN."""
    if copula.dim > 2:
        return without_face_slopes(_cdf(copula, u), u)
    value: Array = with_face_slopes(_both_conditionals, _cdf(copula, held_on_faces(u)), copula, u)
    return value


def _both_conditionals(copula: Kernels, u: Array) -> Array:
    """Return the slopes of a pair's cdf."""
    return jnp.stack([last_conditional(copula, u, (given,), False) for given in range(2)])


def _cdf(copula: Kernels, u: Array) -> Array:
    """Return the cdf, which is exact where a coordinate is 0 or all but one are 1."""
    z = finite_logit(jnp.where(u == 0, 0.5, u))
    value = jnp.exp(copula._log_orthant(z, _signs(copula, u), copula._reflected))
    smallest = jnp.min(u, axis=0)
    # Rounding must not carry the value past the upper Frechet bound; the derivative stays as it is.
    value = jax.lax.stop_gradient(jnp.minimum(value, smallest)) + (value - jax.lax.stop_gradient(value))
    is_marginal = jnp.sum(u < 1, axis=0) <= 1
    return jnp.where(smallest == 0, 0.0, jnp.where(is_marginal, smallest, value))


def log_likelihood(copula: Kernels, limits: Array, several: bool) -> Array:
    """Return the log-likelihood of cells, whose lower limits are followed by their upper ones on the first axis.

    ``several`` says whether a row may have more than one interval, which needs a quadrature.
    """
    lower = limits[: copula.dim]
    upper = limits[copula.dim :]
    cell = reflect(cell_from_probabilities(lower, upper), _signs(copula, upper))
    interval_counts = (0, 1, 2) if several else (0, 1)
    return copula._log_box(cell, interval_counts) + cell.log_weight


def cell_log_likelihood(copula: Kernels, lower: Array, upper: Array, counts: tuple[int, ...]) -> Array:
    """Return the log-likelihood from finite logits in the family's own orientation, which are equal where exact."""
    return copula._log_box(Cell(lower, upper, lower == upper, jnp.zeros_like(upper[0])), counts)


def conditional_level(pair: Kernels, given: Array, target: Array, is_reversed: Array) -> Array:
    """Return the logit of the h-function. Where ``is_reversed`` is 1, the given coordinate is the second."""
    z = jnp.stack([given, target])
    return pair._reversed_in(is_reversed > 0, lambda directed: directed.conditional_logit(z, 1))


def small_orthant(pair: Kernels, smaller: Array, larger: Array, is_reversed: Array) -> Array:
    """Return a point's ``Orthant`` as three lines. Where ``is_reversed`` is 1, the smaller coordinate is the second."""

    def stacked(directed: Kernels) -> Array:
        return jnp.stack([part.astype(z.dtype) for part in directed._small_orthant(z)])

    z = jnp.stack([smaller, larger])
    return pair._reversed_in(is_reversed > 0, stacked)


def _keep_faces(source: Array, value: Array) -> Array:
    """Return the value, or the source where that is 0 or 1, since every conditional cdf keeps those two in place."""
    return jnp.where((source == 0) | (source == 1), source, value)


def rosenblatt(copula: Kernels, u: Array, inverse: bool) -> Array:
    """Return the Rosenblatt transform of the points, or its inverse."""
    transform = copula.inverse_rosenblatt_logits if inverse else copula.rosenblatt_logits
    value = _keep_faces(u, sigmoid(_signs(copula, u) * transform(_unrotated_logits(copula, u))))
    return jnp.concatenate([u[:1], _marked_on_faces(copula, value[1:], u)])


def _given_first(dim: int, given: tuple[int, ...]) -> tuple[int, ...]:
    """Return the order of the coordinates in which the given ones come first."""
    return (*given, *(index for index in range(dim) if index not in given))


def last_conditional(copula: Kernels, u: Array, given: tuple[int, ...], inverse: bool) -> Array:
    """Return the h-function or its inverse, where just one coordinate is not given."""
    order = _given_first(copula.dim, given)
    ordered = copula.select_coordinates(order)
    z = _unrotated_logits(copula, u)[np.array(order)]
    value = ordered._completed_after(z, len(given))[-1] if inverse else ordered.conditional_logit(z, copula.dim - 1)
    target = order[-1]
    probability = _keep_faces(u[target], sigmoid(_signs(copula, u)[target] * value))
    return _marked_on_faces(copula, probability, u)


def turned_conditional(copula: Kernels, degrees: int, u: Array) -> Array:
    """Return P(U_2 <= u_2 | U_1 = u_1) for the pair rotated by so many degrees more."""
    return last_conditional(copula._replace(_turn=(copula._turn + degrees) % 360), u, (0,), False)


def joint_conditional(copula: Kernels, u: Array, given: tuple[int, ...]) -> Array:
    """Return the probability that all the other coordinates are at most their values, at the given ones' values."""
    exact = np.isin(np.arange(copula.dim), given)[:, None]
    empty = (u == 0) & ~exact
    z = finite_logit(jnp.where(empty, 0.5, u))
    signs = _signs(copula, u)
    if copula._boxes_in_any_dim:
        log_value = copula._log_box(reflect(orthant(z, jnp.asarray(exact)), signs), (0, 1, 2))
        if len(given) > 1:
            margin = copula.select_coordinates(given)
            log_value -= margin.log_density(margin.prepare((signs * z)[np.array(given)]))
        value = jnp.exp(log_value)
    else:
        # The conditional probability is the slope of the cdf in the one given coordinate.
        direction = jnp.broadcast_to(exact.astype(z.dtype), z.shape)
        log_cdf, slope = jax.jvp(lambda z: copula._log_orthant(z, signs, copula._reflected), (z,), (direction,))
        value = slope * jnp.exp(log_cdf - log_uniform_density(z[given[0]]))
    return without_face_slopes(jnp.where(jnp.any(empty, axis=0), 0.0, value), u)


def to_open_unit(z: Array) -> Array:
    """Return the probability of a logit, rounded towards the interior where the nearest float is 0 or 1."""
    limits = jnp.finfo(z.dtype)
    return jnp.clip(sigmoid(z), limits.tiny, 1.0 - limits.epsneg)


def sample_logits(copula: Kernels, key: Array, rows: int, dtype: DTypeLike) -> Array:
    """Draw logits from the copula as it is rotated."""
    z = copula.sample_logits(key, rows, dtype)
    return _signs(copula, z) * z


def logits_from_scores(copula: Kernels, scores: Array) -> Array:
    """Turn independent standard normal scores into the logits of draws from any copula or vine, as it is rotated.

    This is a pure row function, whose derivatives in the parameters are those of draws. With one score for each
    coordinate it works by inversion. With ``copula._factor_scores`` more, ahead of those, it feeds the family's
    construction from a common factor. That is cheaper, and puts the joint tail in one direction of the scores.
    """
    factor_scores = len(scores) - copula.dim

    def constructed(family: Kernels) -> Array:
        return family._logits_given_factor(family._log_factor(scores[:factor_scores]), scores[factor_scores:])

    if not factor_scores:
        z = copula._invert_scores(scores)
    elif copula._has_gamma_factor:
        z = constructed(copula)
    else:
        z = pathwise_draws(copula, constructed)
    return _signs(copula, z) * z


def log_factor(copula: Kernels, scores: Array) -> Array:
    """Return the log of the family's common factor, which is the first step of its construction."""
    return copula._log_factor(scores)


def logits_given_factor(copula: Kernels, log_factors: Array, scores: Array) -> Array:
    """Return the logits of draws from the copula as it is rotated, which is the second step of its construction."""
    z = copula._logits_given_factor(log_factors, scores)
    return _signs(copula, z) * z


def ordered_rosenblatt(order: tuple[int, ...], is_inverse: bool, copula: Kernels, z: Array) -> Array:
    """Return the logits of the Rosenblatt transform that takes the coordinates in this order, or of its inverse."""
    ordered = copula.select_coordinates(order)
    transform = ordered.inverse_rosenblatt_logits if is_inverse else ordered.rosenblatt_logits
    signs = _signs(copula, z)
    return signs * transform((signs * z)[np.array(order)])[np.argsort(order)]


def sample(copula: Kernels, key: Array, rows: int, dtype: DTypeLike) -> Array:
    """Draw probabilities, with NaN in each row whose parameters are out of range."""
    safe, valid = sanitised(copula)
    return blank_rows(to_open_unit(sample_logits(safe, key, rows, dtype)), valid, copula)


def logits_from_noise(copula: Kernels, noise: Array) -> Array:
    """Turn logistic noise into logits by inversion, with NaN for derivatives that would rest on too rare draws."""
    signs = _signs(copula, noise)
    z = signs * copula.inverse_rosenblatt_logits(signs * noise)
    for name, is_unsampled in copula._unsampled_parameters().items():
        z = undefined_slope(z, getattr(copula, name)[None, None], is_unsampled[None, None])
    return z


def levels_of_logits(copula: Kernels, z: Array) -> Array:
    """Return the noise from which ``logits_from_noise`` makes these logits."""
    signs = _signs(copula, z)
    return signs * copula.rosenblatt_logits(signs * z)


def sample_from_noise(copula: Kernels, noise: Array) -> Array:
    """Do the work of ``sample`` from given logistic noise."""
    safe, valid = sanitised(copula)
    return blank_rows(to_open_unit(logits_from_noise(safe, noise)), valid, copula)


def complete_logits(copula: Kernels, z: Array, given: tuple[int, ...]) -> Array:
    """Keep the given coordinates, and turn independent noise in the others into conditional draws."""
    order = _given_first(copula.dim, given)
    signs = _signs(copula, z)
    drawn = copula.select_coordinates(order)._completed_after((signs * z)[np.array(order)], len(given))
    return signs * drawn[np.argsort(order)]


def complete(copula: Kernels, u: Array, given: tuple[int, ...]) -> Array:
    """Do the work of ``complete_logits`` on probabilities, and return the given ones exactly as they came."""
    drawn = _marked_on_faces(copula, to_open_unit(complete_logits(copula, finite_logit(u), given)), u)
    return jnp.where(np.isin(np.arange(copula.dim), given)[:, None], u, drawn)


def association(measure: str, copula: Kernels, like: Array) -> PyTree:
    """Return a pair's measure of association, with NaN in each row whose parameters are out of range."""
    safe, valid = sanitised(copula)
    return blank_rows(_association(measure, safe, like), valid, copula)


def _association(measure: str, copula: Kernels, like: Array) -> PyTree:
    """Return Kendall's tau, Spearman's rho or both tail coefficients of the pair as it is rotated."""
    first, second = copula._reflected
    if measure == "tail_dependence":
        lower, upper = (jnp.broadcast_to(value, like.shape) for value in copula.tail_indices())
        if first != second:
            return 0.0 * lower, 0.0 * upper  # A quarter turn moves the dependent corners off the diagonal.
        return (upper, lower) if first else (lower, upper)
    value = copula._kendall_tau(like) if measure == "kendall_tau" else copula._spearman_rho(like)
    return jnp.broadcast_to(value if first == second else -value, like.shape)
