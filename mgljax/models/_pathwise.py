"""This module draws margins joined by a copula under a trace, so that the draws can be differentiated.

For one key they are the draws that a ``JointLaw`` makes on the host. Everything here is in row form.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..base._checks import Real, working_dtype
from ..base._parametric import sanitised
from ..copulas._copula import Copula
from ..copulas._operations import complete_logits, logits_from_noise, sample_logits
from ..margins._margin import Margin, guarded_log_density
from ..runtime._draws import fold_in, sample_rows
from ..runtime._rows import map_rows
from ..special._random import random_logits
from ..special._undefined import blank_rows
from ..vines._operations import noise_logits, without_unsampled_slopes
from ..vines._vine import Vine, order_after, vine_rows
from ._count_table import MARGIN_COST
from ._joint_law import NOISE_STREAM, given_logit


def _quantile(margin: Margin, z: Array) -> Array:
    """Return the quantile at each logit, with NaN where that or a parameter is bad."""
    safe_margin, has_valid_parameters = sanitised(margin)
    is_number = ~jnp.isnan(z)
    quantile = safe_margin.quantile_at_logit(jnp.where(is_number, z, 0.0))
    return blank_rows(quantile, has_valid_parameters & is_number, (margin, z))


def _known_logit(may_be_atom: bool, margin: Margin, y_and_noise: Array) -> Array:
    """Return the logit for a given value, with NaN where the margin cannot have it or a parameter is bad."""
    safe_margin, has_valid_parameters = sanitised(margin)
    y, noise = y_and_noise
    safe_y = jnp.where(jnp.isfinite(y), y, 1.0)
    is_allowed = jnp.isfinite(y) & (guarded_log_density(safe_margin, safe_y) > -jnp.inf)
    if not may_be_atom:
        is_allowed &= ~safe_margin.is_atom(safe_y)
    z = given_logit(safe_margin, jnp.stack([safe_y, noise]))
    return blank_rows(z, has_valid_parameters & is_allowed, (margin, y))


def _sampled_logits(copula: Copula, key: Array, rows: int, dtype: DTypeLike) -> Array:
    """Draw logits by the family's own sampler, with NaN where a parameter is bad."""
    safe_copula, is_valid = sanitised(copula)
    return blank_rows(sample_logits(safe_copula, key, rows, dtype), is_valid, copula)


def _completed_logits(given: tuple[int, ...], copula: Copula, z: Array) -> Array:
    """Keep the given coordinates, and turn the noise in the others into draws, with NaN where an input is bad."""
    safe_copula, has_valid_parameters = sanitised(copula)
    is_number = ~jnp.isnan(z)
    safe_z = jnp.where(is_number, z, 0.0)
    if isinstance(safe_copula, Vine):
        vine = vine_rows(safe_copula)
        order = order_after(safe_copula.structure, given)
        drawn = without_unsampled_slopes(vine, vine.transform(safe_z, len(given), False, order))
    elif given:
        drawn = complete_logits(safe_copula, safe_z, tuple(sorted(given)))
    else:
        drawn = logits_from_noise(safe_copula, safe_z)
    return blank_rows(drawn, has_valid_parameters & is_number.all(axis=0), (copula, z))


def copula_logits(copula: Copula | None, key: Array, rows: int, dtype: DTypeLike, given: Mapping[int, Real]) -> Real:
    """Draw logits of shape (dim, rows), given some coordinates' logits. A single column has no copula."""
    if copula is None:
        return random_logits(key, (1, rows), dtype)
    if isinstance(copula, Vine):
        noise = noise_logits(key, copula.dim, rows, working_dtype()).astype(dtype)
    elif given:
        noise = random_logits(key, (copula.dim, rows), dtype)
    else:
        return sample_rows(_sampled_logits, copula, key, rows, dtype)
    return _logits_from_noise(copula, noise, given)


def _logits_from_noise(copula: Copula, noise: Real, given: Mapping[int, Real]) -> Real:
    """Turn logistic noise of shape (dim, rows) into logits by inversion, given some coordinates' logits."""
    z = jnp.stack([given.get(column, noise[column]) for column in range(copula.dim)])
    return map_rows(_completed_logits, (tuple(given),), (copula, z), 2 * copula.cost(copula.dim))


def quantiles(margins: Sequence[Margin], logits: Real, known: Mapping[int, Real]) -> Array:
    """Return the margins' quantiles at logits of shape (dim, rows), but for the columns whose values are known."""
    columns = [
        known[column] if column in known else map_rows(_quantile, (), (margin, logits[column]), MARGIN_COST)
        for column, margin in enumerate(margins)
    ]
    return jnp.stack(columns)


def pathwise_draws(
    copula: Copula | None,
    margins: Sequence[Margin],
    key: Array,
    rows: int,
    dtype: np.dtype[np.floating],
    known: Mapping[int, Real],
    points: Real | None = None,
) -> Array:
    """Return draws of shape (dim, rows), given the ``known`` values of some columns, which have one for each row.

    Logistic ``points`` of that shape, if there are any, take the place of the key's independent numbers.
    """
    given = {}
    for column, values in known.items():
        noise = random_logits(fold_in(key, NOISE_STREAM), (len(margins), rows), dtype) if points is None else points
        # Beside another given value, the place within an atom's step is not uniform.
        may_be_atom = len(known) == 1
        y_and_noise = jnp.stack([values, noise[column]])
        given[column] = map_rows(_known_logit, (may_be_atom,), (margins[column], y_and_noise), MARGIN_COST)
    if points is None:
        return quantiles(margins, copula_logits(copula, key, rows, dtype, given), known)
    return quantiles(margins, points if copula is None else _logits_from_noise(copula, points, given), known)
