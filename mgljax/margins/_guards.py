"""This module lets the package call any law's kernels at any finite value, and compare their logits despite rounding.

A user's law need only be right inside its support, so laws that are made of others, likelihoods and models all reach
a law's density and cdf through the functions here.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from ..base._checks import array_library
from ..base._types import SomeArray
from ..special._elementary import epsilon, far_logit

if TYPE_CHECKING:
    from ._margin import Margin

# A computed logit z is allowed an error of this many times epsilon * (1 + |z|).
_ROUNDING_UNITS = 256.0
# A probability near 1 is known only to epsilon, and so its logit to epsilon * exp(z). That allowance stops here.
_LARGEST_SLACK_NEAR_ONE = 1e-6


def _is_built_in(margin: Margin, member: str) -> bool:
    """Say whether this kernel is one of the package's, which take any finite value and need no guard."""
    return str(getattr(type(margin), member).__module__).startswith(f"{__package__}.")


def guarded_log_density(margin: Margin, y: Array) -> Array:
    """Return the log-density at any finite y, which is -inf outside the support."""
    if _is_built_in(margin, "log_density"):
        return margin.log_density(y)
    lower, upper = margin.support()
    in_support = (y >= lower) & (y <= upper) & ((y == jnp.floor(y)) | (not margin.discrete))
    return jnp.where(in_support, margin.log_density(y), -jnp.inf)


def guarded_logit_cdf(margin: Margin, y: Array) -> Array:
    """Return the logit of the cdf at any finite y, with ``far_logit`` standing for infinity outside the support."""
    if _is_built_in(margin, "logit_cdf"):
        return margin.logit_cdf(y)
    lower, upper = margin.support()
    far = far_logit(y)
    is_below = y < lower if margin.discrete else y <= lower
    harmless_y = jnp.where(lower + 1.0 < upper, lower + 1.0, 0.5 * (lower + upper))
    safe_y = jnp.where(is_below | (y >= upper), harmless_y, jnp.floor(y) if margin.discrete else y)
    z = jnp.clip(margin.logit_cdf(safe_y), -far, far)
    return jnp.where(is_below, -far, jnp.where(y >= upper, far, z))


def parameter_rows(margin: Margin) -> int:
    """Return how many rows of parameters a law in row form has, which is 1 if all rows share them."""
    return int(max((leaf.shape[-1] for leaf in jax.tree.leaves(margin)), default=1))


def rounding_slack(z: SomeArray) -> SomeArray:
    """Return how far rounding may have moved a logit, also one that came from a probability near 1."""
    library = array_library(z)
    from_computing = _ROUNDING_UNITS * (1.0 + library.abs(z))
    from_probability = library.minimum(2.0 * library.exp(z), _LARGEST_SLACK_NEAR_ONE / epsilon(z))
    return epsilon(z) * (from_computing + from_probability)


def reaches(logit_cdf: Array, z: Array) -> Array:
    """Return whether a step of the cdf reaches the logit z, allowing for rounding so that quantile(cdf(y)) is y."""
    return logit_cdf >= z - rounding_slack(z)
