"""This module maps any model to a vector of real numbers and back, for optimisers, samplers and networks.

Each parameter goes through the link on which a fit works, and a correlation matrix through its partial correlations.
"""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import NOT_NAN, Real, array_library, checked, common_dtype, is_traced
from ..base._links import Link
from ..base._types import Numbers
from ..copulas.families._correlation import definite_matrix, partials_of_definite_matrix
from ..runtime._settings import calls_jax
from ._free_parameters import Block, FreeParameters

Model = TypeVar("Model")

# A parameter stays this many roundings inside a limit of its range, so that it never rounds onto it.
_ROUNDINGS_INSIDE = 2.0


def _representable_reach(link: Link, dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return the range of the link scale in which the parameter is finite and off its limits in this precision."""
    precision = np.finfo(dtype)
    gap = _ROUNDINGS_INSIDE * float(precision.eps)
    if link.upper < math.inf:
        # The distance from a limit is about the width times exp(-2 rate eta).
        size_over_width = max(abs(link.lower), abs(link.upper)) / (link.upper - link.lower)
        end = -0.5 * math.log(gap * size_over_width) / link.rate
        return -end, end
    if link.lower == -math.inf:
        return float(precision.min), float(precision.max)
    return math.log(max(gap * abs(link.lower), float(precision.tiny))) + 1.0, math.log(precision.max) - 1.0


def _usual_reach(link: Link, dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return the link's own reach, as far as this precision can tell its points from the limits."""
    lowest, highest = _representable_reach(link, dtype)
    return max(link.reach[0], lowest), min(link.reach[1], highest)


def _link_values(block: Block, leaf: Real) -> Real:
    """Return a leaf's free entries on the link scale. One that lies on a limit is put at the end of the reach."""
    if block.matrix_dim:
        leaf = block.matrix_in_place(partials_of_definite_matrix(block.matrix_first(leaf, 2)), 1)
    library = array_library(leaf)
    with np.errstate(divide="ignore"):
        eta = block.link.linear(leaf)
    lowest, highest = _usual_reach(block.link, leaf.dtype)
    return library.where(eta == -np.inf, lowest, library.where(eta == np.inf, highest, eta))


def _leaf(block: Block, eta: Real, original: Real) -> Real:
    """Return the valid leaf that has these entries on the link scale.

    The reach is widened to the ``original`` entries, so that a model beyond it comes back as it was.
    """
    library = array_library(eta, original)
    original = library.asarray(original, eta.dtype)
    lowest, highest = _usual_reach(block.link, eta.dtype)
    least, most = _representable_reach(block.link, eta.dtype)
    lower = library.clip(original, least, lowest)
    upper = library.clip(original, highest, most)
    # Unlike a clip, this leaves the whole slope to an entry that lies exactly on an end.
    entries = block.link.natural(library.where(eta < lower, lower, library.where(eta > upper, upper, eta)))
    if not block.matrix_dim:
        return entries
    return block.matrix_in_place(definite_matrix(block.matrix_first(entries, 1), block.matrix_dim), 2)


@dataclass(frozen=True, eq=False)
class Rebuild(Generic[Model]):
    """This is the function from a vector of real numbers to a valid model, which ``unconstrain`` returns.

    Attributes:
        names: The parameter behind each entry of the vector, named as in a fit.
    """

    names: tuple[str, ...]
    _parameters: FreeParameters
    _original: Real

    @calls_jax
    def __call__(self, vector: Numbers) -> Model:
        """Return the model at a vector.

        Args:
            vector: One real number for each of the ``names``, on its last axis. Any leading axes become the model's
                rows, so a network's output of shape (rows, entries) gives each row its own parameters.

        Returns:
            A model of the same kind and with the same settings, in the vector's precision.

        Raises:
            ValueError: If the last axis has another length, or a concrete entry is NaN.
        """
        values = checked("vector", vector, NOT_NAN)
        if np.shape(values)[-1:] != (len(self.names),):
            raise ValueError(
                f"This model has {len(self.names)} free parameters, so the vector's last axis must have that length, "
                f"but its shape is {np.shape(values)}."
            )
        values = array_library(values).asarray(values, common_dtype(values))
        parameters = self._parameters
        parts = zip(parameters.blocks, parameters.split(values), parameters.split(self._original), strict=True)
        model: Model = parameters.with_leaves([_leaf(*part) for part in parts])
        return model

    def __repr__(self) -> str:
        """Say how many entries the vector has."""
        return f"Rebuild({type(self._parameters.model).__name__} from {len(self.names)} real numbers)"


@calls_jax
def unconstrain(model: Model) -> tuple[Array, Rebuild[Model]]:
    """Map a model to a vector of real numbers, and return the map back, under which every vector is a valid model.

    A positive parameter becomes its log, a probability its logit, and a correlation matrix the atanh of its partial
    correlations. Settings that no fit estimates stay as they are: bounds, lower ends, thresholds, and the values of
    an empirical law. Far out, where a parameter is at its limit for every purpose, the map back is flat. A parameter
    on a limit, such as Gumbel's theta = 1, starts there, and gradients will hardly move it.

    Args:
        model: A copula, a vine, a law, a ``Joint`` or any other model, or a list or dict of them.

    Returns:
        The vector, and the function ``rebuild`` from such a vector to the model. It works under ``jit``, ``grad`` and
        ``vmap``, and ``rebuild.names`` says what each entry stands for.

    Raises:
        TypeError: If the argument is no model.

    Examples:
        >>> import mgljax as mj
        >>> vector, rebuild = mj.unconstrain(mj.StudentT(0.5, 4.0))
        >>> print(rebuild.names, vector.round(3))
        ('rho', 'df') [0.549 1.386]
        >>> print(rebuild([0.0, 0.0]).df)
        1.0
    """
    parameters = FreeParameters.of(model)
    blocks_and_leaves = zip(parameters.blocks, parameters.leaves(), strict=True)
    vector = parameters.joined([_link_values(block, leaf) for block, leaf in blocks_and_leaves])
    original = jax.lax.stop_gradient(vector) if is_traced(vector) else np.asarray(vector)
    return jnp.asarray(vector), Rebuild(parameters.names, parameters, original)
