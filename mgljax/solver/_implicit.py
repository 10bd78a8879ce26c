"""This module gives a batch's finished estimates their derivatives in the rows, by the implicit function theorem.

At a maximum the gradient g is 0 whatever the rows. So with V the inverse information, the coefficients move by V dg,
where dg is taken at fixed coefficients. The log-likelihood moves as if they were fixed, and V moves by V dH V, where dH
is the whole change of the Hessian. No step of the search is differentiated. Each rule calls the functions that have
rules, so second derivatives follow.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..base._checks import matrix_product
from ..base._types import AnyArray, PyTree
from ..runtime._placement import default_processor
from ..runtime._rows import working_elements
from ..runtime._settings import custom_jvp
from ..runtime._sharding import over_shards
from ._fused_objective import TracedLikelihood
from ._problem import BatchEstimate, Rows
from ._summand import Summand


def _value_and_gradient(likelihood: TracedLikelihood, coefficients: Array, rows: Rows) -> PyTree:
    """Return one replicate's log-likelihood, and its gradient in the coefficients."""
    return jax.value_and_grad(Summand.of(likelihood, rows).total)(coefficients)


def _at_points(likelihood: TracedLikelihood, points: Array, batch: Rows) -> PyTree:
    """Return the log-likelihoods and their gradients, at points of shape (replicates, any, coefficients).

    As many replicates are taken side by side as the device's memory suits.
    """
    elements = batch.weights.shape[1] * likelihood.cost * points.shape[1]
    most_side_by_side = max(1, working_elements(default_processor()) // elements)

    # Reverse mode repeats a replicate's work, or it would keep the intermediate arrays of all of them.
    @jax.checkpoint
    def of_replicate(arguments: tuple[Array, Rows]) -> PyTree:
        return jax.vmap(partial(_value_and_gradient, likelihood), (0, None))(*arguments)

    def of_shard(arguments: tuple[Array, Rows]) -> PyTree:
        # A group that divides the replicates leaves no remainder, which would be compiled once more.
        count = len(arguments[0])
        group = max(size for size in range(1, min(count, most_side_by_side) + 1) if count % size == 0)
        return lax.map(of_replicate, arguments, batch_size=group)

    return over_shards(of_shard, (points, batch), 0)


def _change_of(function: Callable[..., PyTree], arguments: PyTree, changes: PyTree) -> PyTree:
    """Return the change of ``function(*arguments)``. Nothing is differentiated in an array that does not move."""
    leaves, structure = jax.tree.flatten(arguments)
    by_position = enumerate(jax.tree.leaves(changes))
    moves = {position: change for position, change in by_position if not isinstance(change, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> PyTree:
        moved_leaves = [moving.get(position, leaf) for position, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, moved_leaves))

    return jax.jvp(of_moving, ({position: leaves[position] for position in moves},), (moves,))[1]


@partial(custom_jvp, nondiff_argnums=(0,))
def _inverse_information(likelihood: TracedLikelihood, coefficients: Array, batch: Rows, solved: Array) -> Array:
    """Return the solver's inverse information, as a function of the coefficients and the rows."""
    return solved


def _inverse_information_jvp(likelihood: TracedLikelihood, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Return the inverse information V and its change.

    The Hessian times a column of V is a central difference of exact gradients, which errs by about 1e-8. Exact third
    derivatives would take ten times as long to compile, and forward mode pays for them even where they are not read.
    """
    inverse = _inverse_information(likelihood, *primals)
    variances = jnp.diagonal(inverse, axis1=1, axis2=2)
    total_weights = primals[1].weights.sum(axis=1, keepdims=True)
    # A column of V times the root below changes the log-likelihood of an average row by about 1.
    unit_lengths = jnp.sqrt(total_weights / jnp.where(variances > 0, variances, 1.0))
    lengths = lax.stop_gradient(jnp.finfo(inverse.dtype).eps ** (1 / 3) * unit_lengths)[..., None]
    steps = jnp.concatenate([lengths * inverse, -lengths * inverse], axis=1)

    def inverse_times_hessian(coefficients: Array, batch: Rows) -> Array:
        _, gradients = _at_points(likelihood, coefficients[:, None] + steps, batch)
        above, below = jnp.split(gradients, 2, axis=1)
        return (above - below) / (2.0 * lengths)

    change = matrix_product(_change_of(inverse_times_hessian, primals[:2], tangents[:2]), inverse)
    return inverse, 0.5 * (change + change.swapaxes(1, 2))


_inverse_information.defjvp(_inverse_information_jvp, symbolic_zeros=True)


@partial(custom_jvp, nondiff_argnums=(0,))
def _maximum(likelihood: TracedLikelihood, batch: Rows, solved: BatchEstimate) -> tuple[Array, Array]:
    """Return the solver's coefficients and log-likelihoods, as functions of the rows."""
    return solved.coefficients, solved.loglik


def _maximum_jvp(likelihood: TracedLikelihood, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    """Return the coefficients and the log-likelihoods, and their changes."""
    batch, solved = primals
    coefficients, loglik = _maximum(likelihood, batch, solved)
    inverse = _inverse_information(likelihood, coefficients, batch, solved.inverse_information)
    at_fixed_coefficients = partial(_at_points, likelihood, coefficients[:, None])
    loglik_change, gradient_change = _change_of(at_fixed_coefficients, (batch,), tangents[:1])
    return (coefficients, loglik), (jnp.sum(inverse * gradient_change, axis=-1), loglik_change[:, 0])


_maximum.defjvp(_maximum_jvp, symbolic_zeros=True)


def held_unless(is_free: Array, array: AnyArray) -> Array:
    """Return the array for each replicate, with no derivative in those that are not free, not even a NaN."""
    return jnp.where(jnp.expand_dims(is_free, range(1, array.ndim)), array, lax.stop_gradient(array))


def with_derivatives(likelihood: TracedLikelihood, batch: Rows, solved: BatchEstimate) -> BatchEstimate:
    """Return the estimates that were solved for these rows, as functions of them. No array of the batch is shared.

    The derivatives mean nothing in a replicate that has not converged.
    """
    coefficients, loglik = _maximum(likelihood, batch, solved)
    inverse = _inverse_information(likelihood, coefficients, batch, solved.inverse_information)
    return solved._replace(coefficients=coefficients, inverse_information=inverse, loglik=loglik)
