"""This module holds the compiled step of a study: from replicate numbers to their fits, without leaving the device.

Each replicate is drawn into the solver's table, a matrix with a column for each row of the data. Its lines are the
logits of the responses, then the covariates, and last the weights, which are 0 in the columns that only fill it up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from ..copulas._operations import sample_logits
from ..likelihoods._copula import CopulaLikelihood
from ..runtime._sharding import fori_loop
from ..solver._batches import Layout
from ..solver._fused import block_reader, map_replicates, solve_blocks
from ..solver._fused_objective import TableProblem
from ..solver._problem import BatchEstimate
from ..special._elementary import log
from ..special._normal import normal_quantile
from ..special._random import random_logits
from ._devices import over_mesh

# Rows are drawn in blocks of this size on every device, so that the draws do not depend on the layout.
_BLOCK_ROWS = 256


@dataclass(frozen=True)
class Experiment:
    """This is the part of a design that a step is compiled for. The rest is in ``StepInputs``.

    Attributes:
        true: The model from which the data is drawn.
        fitted: The model that is fitted.
        covariate_count: The number of covariates of the dependence parameter, which is 0 without beta.
        fits_ranks: Whether the responses are replaced by their rank pseudo-observations.
        draw_covariates: The user's function from a key to a replicate's covariates, if there is one.
    """

    true: CopulaLikelihood
    fitted: CopulaLikelihood
    covariate_count: int
    fits_ranks: bool
    draw_covariates: Callable[[Array], Array] | None = None

    @property
    def problem(self) -> TableProblem:
        """Return the fitted model as the fused solver takes it."""
        return self.fitted.table_problem(self.covariate_count)

    @property
    def title(self) -> str:
        """Return what a person who waits for the step's compilation is told."""
        return f"a study of {self.true.title}"


class StepInputs(NamedTuple):
    """This is the part of a design that can change without a new compilation.

    The host fills it with NumPy's arrays, which the step sees as JAX's.

    Attributes:
        seed: The two words of the study's key.
        coefficients: The true model's coefficients, on the link scale.
        rows: The sample size.
        covariates: The given covariates, of shape (covariates, the table's capacity), or None if they are drawn.
        fixed: The value at which the fit holds each coefficient, with NaN for a free one, or None if all are free.
    """

    seed: Array
    coefficients: Array
    rows: Array
    covariates: Array | None
    fixed: Array | None = None


def replicate_key(seed: Array, replicate: Array) -> Array:
    """Return the key of the replicate with this number, from the two words of the seed."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), replicate)


def replicate_keys(seed: Array, replicate: Array) -> Array:
    """Return a replicate's two keys: for its covariates, and for its responses."""
    return jax.random.split(replicate_key(seed, replicate))


def _rank_logits(z: Array, rows: Array) -> Array:
    """Return the logits of rank / (rows + 1) within each line of z. Columns beyond ``rows`` get the largest rank."""
    is_filled = (jnp.arange(z.shape[1]) < rows)[None]
    order = jnp.argsort(jnp.where(is_filled, z, jnp.inf), axis=1, stable=False)
    ranks = jnp.minimum(jnp.arange(1, z.shape[1] + 1), rows).astype(z.dtype)
    sorted_logits = jnp.broadcast_to(log(ranks / (rows.astype(z.dtype) + 1.0 - ranks)), z.shape)
    return jnp.put_along_axis(z, order, sorted_logits, axis=1, inplace=False)


def draw_table(experiment: Experiment, layout: Layout, inputs: StepInputs, replicate: Array) -> Array:
    """Return the data of the replicate with this number, as the solver's table."""
    model = experiment.true
    covariate_count = experiment.covariate_count
    dtype = inputs.coefficients.dtype
    covariate_key, response_key = replicate_keys(inputs.seed, replicate)
    user_covariates = inputs.covariates
    if experiment.draw_covariates is not None:
        drawn = jnp.asarray(experiment.draw_covariates(covariate_key), dtype).T
        user_covariates = jnp.pad(drawn, ((0, 0), (0, layout.capacity - drawn.shape[1])), mode="edge")

    def block_covariates(index: Array) -> Array:
        if user_covariates is not None:
            return lax.dynamic_slice_in_dim(user_covariates, index * _BLOCK_ROWS, _BLOCK_ROWS, axis=1)
        # The default is an intercept, followed by standard normal covariates.
        logits = random_logits(jax.random.fold_in(covariate_key, index), (covariate_count, _BLOCK_ROWS), dtype)
        is_intercept = jnp.arange(covariate_count)[:, None] == 0
        return jnp.where(is_intercept, 1.0, normal_quantile(logits))

    def draw_block(index: Array) -> Array:
        covariates = block_covariates(index)
        problem = model.table_problem(covariate_count)
        designs = [covariates if width else None for width in problem.widths]
        predictors = problem.predictors(inputs.coefficients, designs)
        copula = model.family.build(model.in_family_order(predictors), model.dim)
        z = sample_logits(copula, jax.random.fold_in(response_key, index), _BLOCK_ROWS, dtype)
        is_filled = index * _BLOCK_ROWS + jnp.arange(_BLOCK_ROWS) < inputs.rows
        return jnp.concatenate([z, covariates, is_filled[None].astype(dtype)])

    def store_block(index: Array, table: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, draw_block(index), index * _BLOCK_ROWS, axis=1)

    if layout.side_by_side:  # An accelerator draws all blocks at once, and a CPU only those that hold rows.
        blocks = jax.vmap(draw_block, out_axes=1)(jnp.arange(layout.capacity // _BLOCK_ROWS, dtype=jnp.int32))
        table = blocks.reshape(-1, layout.capacity)
    else:
        blank = jnp.zeros((model.dim + covariate_count + 1, layout.capacity), dtype)
        block_count = (inputs.rows + _BLOCK_ROWS - 1) // _BLOCK_ROWS
        table = fori_loop(jnp.int32(0), block_count, store_block, blank)
    if experiment.fits_ranks:
        return table.at[: model.dim].set(_rank_logits(table[: model.dim], inputs.rows))
    return table


def _step_on_one_device(experiment: Experiment, layout: Layout, inputs: StepInputs, replicates: Array) -> BatchEstimate:
    """Draw and fit these replicates. Negative numbers at the end are padding."""
    problem = experiment.problem
    dtype = inputs.coefficients.dtype

    def draw_and_fit(position: Array) -> BatchEstimate:
        table = draw_table(experiment, layout, inputs, replicates[position])
        read_block = block_reader(table[None], 0, layout.block)
        return solve_blocks(problem, layout.block, read_block, layout.capacity, inputs.rows, dtype, inputs.fixed)

    unpadded_count = jnp.sum(replicates >= 0, dtype=jnp.int32)
    return map_replicates(draw_and_fit, problem, dtype, len(replicates), unpadded_count, layout.side_by_side)


def step(
    experiment: Experiment, layout: Layout, mesh: Mesh | None, inputs: StepInputs, replicates: Array
) -> BatchEstimate:
    """Draw and fit the replicates with these numbers, which the devices of any mesh share."""
    estimates: BatchEstimate = over_mesh(mesh, partial(_step_on_one_device, experiment, layout), inputs, replicates)
    return estimates
