"""The TensorFlow Probability adapter."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tensorflow_probability.substrates import jax as tfp

from ..base._checks import common_dtype
from ..base._parametric import batch_shape, map_parameters
from ..copulas._copula import Copula
from ._sampling import sample_with_shape


class CopulaDistribution(tfp.distributions.AutoCompositeTensorDistribution):  # type: ignore[misc]
    def __init__(self, copula: Copula, name: str = "Copula") -> None:
        self.copula = copula
        super().__init__(
            dtype=common_dtype(*jax.tree.leaves(copula)).type,
            reparameterization_type=tfp.distributions.FULLY_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=False,
            parameters={"copula": copula, "name": name},
            name=name,
        )

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {"copula": tfp.util.BatchedComponentProperties()}

    def __getitem__(self, index: Any) -> "CopulaDistribution":
        batch = self._batch_shape()
        chosen = jnp.arange(math.prod(batch)).reshape(batch)[index]

        def sliced(value: Any, event_ndim: int) -> Array:
            event = jnp.shape(value)[jnp.ndim(value) - event_ndim :]
            return jnp.broadcast_to(value, batch + event).reshape(-1, *event)[chosen]

        return CopulaDistribution(map_parameters(self.copula, sliced), self.parameters["name"])

    def _batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self.copula)

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> tuple[int]:
        return (self.copula.dim,)

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _sample_n(self, n: int, seed: Array) -> Array:
        return sample_with_shape(self.copula, seed, (int(n),))

    def _log_prob(self, value: Array) -> Array:
        return self.copula.logpdf(value)

    def _cdf(self, value: Array) -> Array:
        return self.copula.cdf(value)

    def _mean(self) -> Array:
        return jnp.full(self._batch_shape() + self._event_shape(), 0.5, self.dtype)

    def _default_event_space_bijector(self) -> Any:
        return tfp.bijectors.Sigmoid()
