"""The NumPyro adapter."""

from typing import Any, ClassVar

from jax import Array
from numpyro.distributions import Distribution, constraints

from ..base._parametric import batch_shape
from ..copulas._copula import Copula
from ._sampling import sample_with_shape


class CopulaDistribution(Distribution):  # type: ignore[misc]
    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.unit_interval, 1)
    pytree_data_fields = ("copula",)

    def __init__(self, copula: Copula) -> None:
        self.copula = copula
        super().__init__(batch_shape(copula), (copula.dim,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return sample_with_shape(self.copula, key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        return self.copula.logpdf(value)

    def cdf(self, value: Array) -> Array:
        return self.copula.cdf(value)
