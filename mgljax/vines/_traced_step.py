"""This module differentiates one step of a traced pass through a vine, by each row's partial derivatives.

Reverse mode would compile each family three times: for the pass, to recompute it on the way back, and for the
cotangents. A step has only two variables and a few parameters, so forward mode gives all its partials in one program.
What is left to transpose is a product, which all families share.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._types import PyTree
from ..runtime._settings import custom_jvp
from ..runtime._sharding import switch, varying_alike
from ..special._undefined import times_nan

# A step's results are its log-density and the logit that it writes.
Results: TypeAlias = tuple[Array, Array]
# A branch is one family's step. It takes the signs, the parameters' lines, the given logits and the target's.
Branch: TypeAlias = Callable[[Array, Array, Array, Array], Results]


def _with_partials(branch: Branch, signs: Array, lines: Array, given: Array, target: Array) -> tuple[Results, Results]:
    """Return a branch's results, and on a first axis their partials in each line and then in the two variables."""
    arguments = lines, given, target

    def along(direction: Array | np.ndarray) -> tuple[Results, Results]:
        components = direction[:-2, None], direction[-2], direction[-1]
        changes = tuple(map(jnp.broadcast_to, components, map(jnp.shape, arguments)))
        return jax.jvp(partial(branch, signs), *varying_alike((arguments, changes)))

    return jax.vmap(along, out_axes=(None, 0))(np.eye(len(lines) + 2, dtype=lines.dtype))


def _total_change(partials: Array, changes: Array) -> Array:
    """Return the sum of partials times changes. A partial that does not exist spoils only a change that is not 0."""
    exists = jnp.isfinite(partials)
    terms = jnp.where(exists, partials, 0.0) * changes + times_nan(jnp.where(exists, 0.0, changes))
    return terms.sum(axis=0)


@partial(custom_jvp, nondiff_argnums=(0,))
def point_step(branches: Sequence[Branch], kind: Array, *arguments: Array) -> Results:
    """Return ``branches[kind](signs, lines, given, target)``, for logits of shape (rows,)."""
    results: Results = switch(kind, branches, *arguments)
    return results


@point_step.defjvp
def _point_step_jvp(
    branches: Sequence[Branch], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Results, Results]:
    """Return a step's results and their changes, by the chain rule."""
    *_, line_changes, given_change, target_change = tangents
    differentiated = [partial(_with_partials, branch) for branch in branches]
    results, (density_partials, logit_partials) = recomputed_step(differentiated, *primals)
    line_changes = jnp.broadcast_to(line_changes, (len(line_changes), len(given_change)))
    changes = jnp.concatenate([line_changes, given_change[None], target_change[None]])
    return results, (_total_change(density_partials, changes), _total_change(logit_partials, changes))


def recomputed_step(branches: Sequence[Callable[..., PyTree]], kind: Array, *arguments: Array) -> PyTree:
    """Return ``branches[kind](*arguments)``. Reverse mode repeats it, or it would keep all branches' intermediates."""
    step = jax.checkpoint(lambda kind, *arguments: switch(kind, branches, *arguments), prevent_cse=False)
    return step(kind, *arguments)
