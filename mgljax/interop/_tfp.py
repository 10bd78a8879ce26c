"""This module has the TensorFlow Probability distributions that ``to_tfp`` returns. Importing it imports that library.

The private methods are the hooks that the library's public ones, such as ``log_prob``, call.
"""

import math
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tensorflow_probability.substrates import jax as tfp

from ..base._checks import common_dtype
from ..base._parametric import batch_shape, map_parameters
from ..base._types import AnyArray
from ..copulas._copula import Copula
from ..models._joint import Joint, laws_of
from ._sampling import sample_joint_with_shape, sample_with_shape
from ._support import Ranges, columns_with_atoms, require_no_atoms

# This is anything that can index an array: a position, a slice, a mask, or a tuple of such.
_Index: TypeAlias = Any


class _Adapter(tfp.distributions.AutoCompositeTensorDistribution):  # type: ignore[misc]
    """This is what the distributions of a copula and of a ``Joint`` have in common."""

    def __init__(self, argument: str, wrapped: Copula | Joint, name: str, is_reparameterised: bool) -> None:
        """Wrap the constructor's argument of this name, whose parameters give the batch shape and the dtype."""
        self._wrapped = wrapped
        kinds = tfp.distributions
        super().__init__(
            dtype=common_dtype(*jax.tree.leaves(wrapped)).type,
            reparameterization_type=kinds.FULLY_REPARAMETERIZED if is_reparameterised else kinds.NOT_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=False,
            parameters={argument: wrapped, "name": name},
            name=name,
        )

    def __getitem__(self, index: _Index) -> Self:
        """Return the distributions at an index of the batch."""
        batch = self._batch_shape()
        flat_positions = jnp.arange(math.prod(batch)).reshape(batch)[index]

        def sliced(value: AnyArray, event_ndim: int) -> AnyArray:
            if event_ndim and jnp.ndim(value) == event_ndim:  # An empirical law's values can have no batch.
                return value
            event = jnp.shape(value)[jnp.ndim(value) - event_ndim :]
            return jnp.broadcast_to(value, batch + event).reshape(-1, *event)[flat_positions]

        return type(self)(map_parameters(self._wrapped, sliced), self.parameters["name"])  # type: ignore[arg-type, call-arg]

    # This and _event_shape must have no docstring: the library would add it to the public method, and fails because
    # those two are properties.
    def _batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self._wrapped)

    def _batch_shape_tensor(self) -> np.ndarray:
        """Return the batch shape as an array."""
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> tuple[int]:
        return (self._wrapped.dim,)

    def _event_shape_tensor(self) -> np.ndarray:
        """Return the shape of one draw as an array."""
        return np.array(self._event_shape(), np.int32)

    def _log_prob(self, value: Array) -> Array:
        """Return the log-density."""
        return self._wrapped.logpdf(value)

    def _cdf(self, value: Array) -> Array:
        """Return the distribution function."""
        return self._wrapped.cdf(value)


class CopulaDistribution(_Adapter):
    """This is a copula as a distribution of TensorFlow Probability's JAX substrate."""

    def __init__(self, copula: Copula, name: str = "Copula") -> None:
        """Wrap a copula."""
        self.copula = copula
        super().__init__("copula", copula, name, is_reparameterised=True)

    @classmethod
    def _parameter_properties(cls, dtype: type, num_classes: int | None = None) -> dict[str, object]:
        """Declare the copula as the one parameter, which has a batch shape of its own."""
        return {"copula": tfp.util.BatchedComponentProperties()}

    def _sample_n(self, n: int, seed: Array) -> Array:
        """Return draws of shape (n, *batch_shape, dim)."""
        return sample_with_shape(self.copula, seed, (int(n),))

    def _mean(self) -> Array:
        """Return 1/2 in every coordinate, as the margins are uniform."""
        return jnp.full(self._batch_shape() + self._event_shape(), 0.5, self.dtype)

    def _default_event_space_bijector(self) -> "tfp.bijectors.Bijector":
        """Return the map from real vectors onto the unit cube, through which samplers work without bounds."""
        return tfp.bijectors.Sigmoid()


class JointDistribution(_Adapter):
    """This is a ``Joint`` as a distribution of TensorFlow Probability's JAX substrate."""

    def __init__(self, model: Joint, name: str = "Joint") -> None:
        """Wrap a model. Beside atoms, its draws' derivatives do not estimate those of expectations."""
        self.model = model
        super().__init__("model", model, name, is_reparameterised=not columns_with_atoms(model))

    @classmethod
    def _parameter_properties(cls, dtype: type, num_classes: int | None = None) -> dict[str, object]:
        """Declare the model as the one parameter, which has a batch shape of its own."""
        return {"model": tfp.util.BatchedComponentProperties()}

    def _sample_n(self, n: int, seed: Array) -> Array:
        """Return draws of shape (n, *batch_shape, dim)."""
        return sample_joint_with_shape(self.model, seed, (int(n),))

    def _mean(self) -> Array:
        """Return each column's mean."""
        return jnp.stack([jnp.broadcast_to(law.mean(), self._batch_shape()) for law in laws_of(self.model)], axis=-1)

    def _default_event_space_bijector(self) -> "tfp.bijectors.Bijector":
        """Return the map from real vectors onto the margins' ranges, through which samplers work without bounds."""
        require_no_atoms(columns_with_atoms(self.model))
        ranges = Ranges.of(self.model)
        return tfp.bijectors.Inline(
            forward_fn=ranges.constrained,
            inverse_fn=ranges.unconstrained,
            forward_log_det_jacobian_fn=ranges.log_jacobian,
            inverse_log_det_jacobian_fn=lambda y: -ranges.log_jacobian(ranges.unconstrained(y)),
            forward_min_event_ndims=1,
        )
