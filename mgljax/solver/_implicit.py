"""This module gives a batch's finished estimates their derivatives in the rows, by the implicit function theorem.

At a maximum the gradient g is 0 whatever the rows. So with V the inverse information, the coefficients move by V dg,
where dg is taken at fixed coefficients. The log-likelihood moves as if they were fixed, and V moves by V dH V, where dH
is the whole change of the Hessian. No step of the search is differentiated. Each rule calls the functions that have
rules, so derivatives of any order follow.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..base._checks import matrix_product
from ..base._types import PyTree
from ..runtime._placement import default_processor
from ..runtime._rows import working_elements
from ..runtime._settings import custom_jvp
from ..runtime._sharding import over_shards
from ._fused_objective import TracedLikelihood
from ._problem import BatchEstimate, Rows
from ._summand import Summand

# It takes the likelihood, and one replicate's coefficients and rows.
_OfReplicate = Callable[[TracedLikelihood, Array, Rows], PyTree]


def _value_and_gradient(likelihood: TracedLikelihood, coefficients: Array, rows: Rows) -> PyTree:
    """Return one replicate's log-likelihood, and its gradient in the coefficients."""
    return jax.value_and_grad(Summand.of(likelihood, rows).total)(coefficients)


def _hessian(likelihood: TracedLikelihood, coefficients: Array, rows: Rows) -> PyTree:
    """Return the Hessian of one replicate's log-likelihood in the coefficients."""
    return jax.hessian(Summand.of(likelihood, rows).total)(coefficients)


def _each_replicate(function: _OfReplicate, likelihood: TracedLikelihood, coefficients: Array, batch: Rows) -> PyTree:
    """Return a function's results for all replicates, with as many side by side as the device's memory suits."""
    elements = batch.weights.shape[1] * likelihood.cost * coefficients.shape[1]
    most_side_by_side = max(1, working_elements(default_processor()) // elements)

    # Reverse mode repeats a replicate's work, or it would keep the intermediate arrays of all of them.
    @jax.checkpoint
    def of_replicate(arguments: tuple[Array, Rows]) -> PyTree:
        return function(likelihood, *arguments)

    def of_shard(arguments: tuple[Array, Rows]) -> PyTree:
        # A group that divides the replicates leaves no remainder, which would be compiled once more.
        count = len(arguments[0])
        group = max(size for size in range(1, min(count, most_side_by_side) + 1) if count % size == 0)
        return lax.map(of_replicate, arguments, batch_size=group)

    return over_shards(of_shard, (coefficients, batch), 0)


def _change_of(function: Callable[..., PyTree], arguments: PyTree, changes: PyTree) -> PyTree:
    """Return the change of ``function(*arguments)``. Nothing is differentiated in an array that does not move."""
    leaves, structure = jax.tree.flatten(arguments)
    by_position = enumerate(structure.flatten_up_to(changes))
    moves = {position: change for position, change in by_position if not isinstance(change, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> PyTree:
        return function(*structure.unflatten([moving.get(position, leaf) for position, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({position: leaves[position] for position in moves},), (moves,))[1]


@partial(custom_jvp, nondiff_argnums=(0,))
def _inverse_information(likelihood: TracedLikelihood, coefficients: Array, batch: Rows, solved: Array) -> Array:
    """Return the solver's inverse information, as a function of the coefficients and the rows."""
    return solved


def _inverse_information_jvp(likelihood: TracedLikelihood, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Return the inverse information and its change."""
    inverse = _inverse_information(likelihood, *primals)
    hessian_change = _change_of(partial(_each_replicate, _hessian, likelihood), primals[:2], tangents[:2])
    return inverse, matrix_product(matrix_product(inverse, hessian_change), inverse)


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
    at_fixed_coefficients = partial(_each_replicate, _value_and_gradient, likelihood, coefficients)
    loglik_change, gradient_change = _change_of(at_fixed_coefficients, (batch,), tangents[:1])
    return (coefficients, loglik), (jnp.sum(inverse * gradient_change[:, None], axis=-1), loglik_change)


_maximum.defjvp(_maximum_jvp, symbolic_zeros=True)


def held_unless(is_free: Array, array: Array) -> Array:
    """Return the array for each replicate, with no derivative in those that are not free, not even a NaN."""
    return jnp.where(jnp.expand_dims(is_free, range(1, array.ndim)), array, lax.stop_gradient(array))


def with_derivatives(likelihood: TracedLikelihood, batch: Rows, solved: BatchEstimate) -> BatchEstimate:
    """Return the estimates that were solved for these rows, as functions of them. No array of the batch is shared.

    The derivatives mean nothing in a replicate that has not converged.
    """
    coefficients, loglik = _maximum(likelihood, batch, solved)
    inverse = _inverse_information(likelihood, coefficients, batch, solved.inverse_information)
    return solved._replace(coefficients=coefficients, inverse_information=inverse, loglik=loglik)
