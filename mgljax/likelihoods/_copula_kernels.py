"""This module holds a copula's row functions in JAX, from which ``_copula.py`` has its kernels made.

All of them see the family upright. A rotation only changes the signs of the logits, which the caller does.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..copulas._operations import PointFunction, cell_log_likelihood
from ..copulas._registry import Family
from ..solver._problem import consecutive_slices


class CopulaRoute(NamedTuple):
    """This is all that a copula's kernel is compiled for. It holds neither the covariates nor the rotation."""

    family: Family
    dim: int
    intervals: int  # How many there are in each of its rows: 0, 1, or 2 for several.

    @property
    def title(self) -> str:
        """Return the kernel's name as a message about compiling it gives it."""
        return f"the {self.family.name} copula" + (" with intervals" if self.intervals else "")


class PointRoute(NamedTuple):
    """This is all that a kernel is compiled for from whose values at points NumPy makes a pair's intervals."""

    family: Family
    function: PointFunction

    @property
    def title(self) -> str:
        """Return the kernel's name as a message about compiling it gives it."""
        return f"the {self.family.name} copula with intervals"


def at_points(route: PointRoute, variables: list[Array], points: Array) -> Array:
    """Return the route's function. Its two logits open the table of points, or else end the variables, and so move."""
    predictor_count = len(route.family.links(2))
    pair = route.family.build(variables[:predictor_count], 2)
    return route.function(pair, *variables[predictor_count:], *points)


def prepared_lines(route: CopulaRoute, z: Array) -> Array:
    """Return what the family's ``prepare`` makes of exact logits, stacked into one matrix with the rows last."""
    return jnp.concatenate([leaf.reshape(-1, z.shape[1]) for leaf in jax.tree.leaves(route.family.kind.prepare(z))])


def log_likelihood(route: CopulaRoute, predictors: list[Array], lines: Array) -> Array:
    """Return each row's log-likelihood. The lines are the limits of intervals, or else ``prepared_lines``."""
    dim = route.dim
    copula = route.family.build(predictors, dim)
    if route.intervals:
        return cell_log_likelihood(copula, lines[:dim], lines[dim:], (route.intervals,))
    # The lines are unstacked into the tree that ``prepare`` gave.
    shapes = jax.eval_shape(copula.prepare, jax.ShapeDtypeStruct((dim, lines.shape[1]), lines.dtype))
    leaves, structure = jax.tree.flatten(shapes)
    parts = consecutive_slices([math.prod(leaf.shape[:-1]) for leaf in leaves])
    prepared = [lines[part].reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    return copula.log_density(jax.tree.unflatten(structure, prepared))


def log_likelihood_of_moving_logits(route: CopulaRoute, variables: list[Array], _unused_data: Array) -> Array:
    """Return the same where the logits follow the predictors as variables, so that they are differentiated too."""
    predictor_count = len(route.family.links(route.dim))
    limits = jnp.stack(variables[predictor_count:])
    lines = limits if route.intervals else prepared_lines(route, limits)
    return log_likelihood(route, variables[:predictor_count], lines)


def log_likelihood_without_parameters(route: CopulaRoute, lines: Array) -> Array:
    """Return the same for a family with nothing to fit. Here a row may have fewer intervals than the route says."""
    if not route.intervals:
        return log_likelihood(route, [], lines)
    copula = route.family.build([], route.dim)
    interval_counts = tuple(range(route.intervals + 1))
    return cell_log_likelihood(copula, lines[: route.dim], lines[route.dim :], interval_counts)


def start_at_tau(family: Family, dim: int, tau: Array) -> Array:
    """Return the family's starting predictors for each Kendall's tau, of shape (parameters, taus)."""
    return family.start(tau, dim)


def all_starts_at_tau(family: Family, dim: int, tau: Array) -> Array:
    """Return that start and then the family's further ones, of shape (starts, parameters, taus)."""
    links = family.links(dim).values()
    starts = [family.start(tau, dim)]
    for values in family.kind.other_starts(tau, dim):
        # Adding 0 times tau gives a plain number the shape and the type of tau.
        starts.append(jnp.stack([link.linear(value + 0.0 * tau) for link, value in zip(links, values, strict=True)]))
    return jnp.stack(starts)
