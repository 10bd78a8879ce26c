"""This module turns a fit into pure JAX functions of its coefficients: the log-likelihood, and the parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import FINITE, Real, array_library, checked, working_dtype
from ..base._types import AnyArray, Numbers
from ..likelihoods._traced import total_of
from ..runtime._settings import calls_jax
from ..solver._summand import Summand
from ._reporting import FamilyAndDim, reported_params
from ._sample import Fitted, is_fixed


def fixed_coefficients(fitted: Fitted) -> np.ndarray:
    """Return the link-scale value of each fixed coefficient, and NaN for each free one."""
    return np.where(is_fixed(fitted.terms), fitted.coefficients, np.nan)


def _every_coefficient(coefficients: Numbers, fixed: np.ndarray, has_draws: bool = False) -> AnyArray:
    """Return a user's free coefficients in the working precision, with the ``fixed_coefficients`` put among them.

    With ``has_draws`` they may have leading axes.
    """
    is_free = np.isnan(fixed)
    size = int(is_free.sum())
    values = checked("coefficients", coefficients, FINITE)
    shape = np.shape(values)
    if shape[-1:] != (size,) or (len(shape) > 1 and not has_draws):
        remedy = "" if has_draws else " For several sets of them, use jax.vmap."
        raise ValueError(
            f"coefficients must have the {size} entries of fit.coefficients, but their shape is {shape}.{remedy}"
        )
    library = array_library(values)
    vector: AnyArray = library.asarray(values, working_dtype())
    if is_free.all():
        return vector
    held = np.broadcast_to(fixed[~is_free].astype(vector.dtype), (*shape[:-1], len(fixed) - size))
    free_first = np.argsort(~is_free, kind="stable")
    vector = library.concatenate([vector, held], axis=-1)
    return vector[..., np.argsort(free_first)]


@calls_jax
def params_at(fitted: Fitted, copula: FamilyAndDim | None, coefficients: Numbers) -> AnyArray:
    """Return the reported parameters for coefficients on a last axis."""
    points = _every_coefficient(coefficients, fixed_coefficients(fitted), has_draws=True)
    *leading_shape, size = points.shape
    by_draw: Real = points.reshape(math.prod(leading_shape), size)
    params: AnyArray = reported_params(fitted.terms, by_draw, copula)
    return params.reshape(*leading_shape, params.shape[1])


def penalty_of(fitted: Fitted) -> np.ndarray:
    """Return the diagonal of the smooths' penalty, which is 0 for a coefficient of any other term."""
    if fitted.penalty is not None:
        return fitted.penalty
    if any(term.design and term.design.smooths for term in fitted.terms):
        raise ValueError("This fit was pickled by a release that did not keep its smooths' penalty. Fit it again.")
    return np.zeros(len(fitted.coefficients))


@dataclass(frozen=True, eq=False, repr=False)
class LoglikFunction:
    """This is a fit's log-likelihood, less half of ``penalty`` times the squared coefficients, plus a constant."""

    summands: Sequence[Summand]
    penalty: np.ndarray
    fixed: np.ndarray  # It is what ``fixed_coefficients`` gives.
    constant: float = 0.0

    @calls_jax
    def __call__(self, coefficients: Numbers) -> Array:
        """Return the value at a vector that is laid out as ``fit.coefficients`` is."""
        point = _every_coefficient(coefficients, self.fixed)
        # Only penalised coefficients are squared, as another may be so large that its square overflows.
        penalised = np.flatnonzero(self.penalty)
        roughness = (self.penalty[penalised].astype(point.dtype) * point[penalised] ** 2).sum()
        value = total_of(self.summands, point) - 0.5 * roughness + self.constant
        # A chance of being seen below exp(-1e6) counts as 0. The rows lie farther out still, so the limit is not +inf.
        value = jnp.where(value == np.inf, -np.inf, value)
        # A link would hold an infinite coefficient at its limit, and hide it.
        return jnp.asarray(value + (0.0 * point).sum())

    def __repr__(self) -> str:
        """Say what the function takes."""
        return f"<log-likelihood function of {np.isnan(self.fixed).sum()} coefficients>"
