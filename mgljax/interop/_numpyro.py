"""This module has the NumPyro distributions that ``to_numpyro`` returns. Importing it imports NumPyro."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform, biject_to

from ..base._parametric import batch_shape
from ..copulas._copula import Copula
from ..models._joint import Joint, laws_of
from ._sampling import sample_joint_with_shape, sample_with_shape
from ._support import Ranges, columns_with_atoms, require_no_atoms

# NumPyro flattens a constraint or a transform into its arrays, their names and its static attributes.
_Flattened = tuple[tuple[Ranges], tuple[tuple[str], dict[str, object]]]


class CopulaDistribution(Distribution):  # type: ignore[misc]
    """This is a copula as a NumPyro distribution. It is a pytree, whose leaves are the copula's parameters."""

    # The copula checks its own parameters, so NumPyro is given none to check.
    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.unit_interval, 1)
    pytree_data_fields = ("copula",)

    def __init__(self, copula: Copula) -> None:
        """Wrap a copula, whose parameters give the batch shape."""
        self.copula = copula
        super().__init__(batch_shape(copula), (copula.dim,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws of shape (*sample_shape, *batch_shape, dim)."""
        return sample_with_shape(self.copula, key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        """Return the copula's log-density at points of the unit cube."""
        return self.copula.logpdf(value)

    def cdf(self, value: Array) -> Array:
        """Return the copula's distribution function at points of the unit cube."""
        return self.copula.cdf(value)


class _JointSupport(constraints.Constraint):  # type: ignore[misc]
    """This is the set of rows whose values all lie within their margins' ranges, and are whole where those count."""

    event_dim = 1

    def __init__(self, ranges: Ranges, are_counts: tuple[bool, ...], with_atoms: tuple[str, ...]) -> None:
        """Keep the ranges, a flag for each column of counts, and the names of the columns that have atoms."""
        self.ranges = ranges
        self.are_counts = are_counts
        self.with_atoms = with_atoms

    @property
    def is_discrete(self) -> bool:
        """Tell whether all columns are counts."""
        return all(self.are_counts)

    def __call__(self, value: Array) -> Array:
        """Tell for each row whether it lies in the set."""
        is_fraction = jnp.asarray(self.are_counts) & (value != jnp.floor(value))
        return self.ranges.contains(value) & ~is_fraction.any(axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        """Return rows of this shape that lie in the set."""
        inside = self.ranges.constrained(jnp.zeros(jnp.shape(prototype), self.ranges.lower.dtype))
        return jnp.where(jnp.asarray(self.are_counts), self.ranges.lower, inside)

    def tree_flatten(self) -> _Flattened:
        """Return the parts from which NumPyro puts the constraint together again."""
        return (self.ranges,), (("ranges",), {"are_counts": self.are_counts, "with_atoms": self.with_atoms})


class _OntoSupport(Transform):  # type: ignore[misc]
    """This is the map from real vectors onto a ``_JointSupport``, through which samplers work without bounds."""

    domain = constraints.real_vector

    def __init__(self, support: _JointSupport) -> None:
        """Keep the ranges of a support that has no atoms."""
        require_no_atoms(support.with_atoms)
        self.ranges = support.ranges

    @property
    def codomain(self) -> _JointSupport:
        """Return the support."""
        return _JointSupport(self.ranges, (False,) * self.ranges.lower.shape[-1], ())

    def __call__(self, x: Array) -> Array:
        """Return the raw values for real vectors."""
        return self.ranges.constrained(x)

    def _inverse(self, y: Array) -> Array:
        """Return the real vectors for raw values."""
        return self.ranges.unconstrained(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        """Return the log of the factor by which the map changes volumes."""
        return self.ranges.log_jacobian(x)

    def tree_flatten(self) -> _Flattened:
        """Return the parts from which NumPyro puts the transform together again."""
        return (self.ranges,), (("ranges",), {})


biject_to.register(_JointSupport, _OntoSupport)


class JointDistribution(Distribution):  # type: ignore[misc]
    """This is a ``Joint`` as a NumPyro distribution. It is a pytree, whose leaves are the model's parameters."""

    # The model checks its own parameters, so NumPyro is given none to check.
    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("model",)

    def __init__(self, model: Joint) -> None:
        """Wrap a model, whose parameters give the batch shape."""
        self.model = model
        super().__init__(batch_shape(model), (model.dim,))

    @constraints.dependent_property(event_dim=1)  # type: ignore[untyped-decorator]
    def support(self) -> _JointSupport:
        """Return the set of possible rows."""
        are_counts = tuple(law.discrete for law in laws_of(self.model))
        return _JointSupport(Ranges.of(self.model), are_counts, columns_with_atoms(self.model))

    @property
    def has_rsample(self) -> bool:
        """Tell whether the draws' derivatives estimate those of expectations, which they do not beside atoms."""
        return not columns_with_atoms(self.model)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws of shape (*sample_shape, *batch_shape, dim)."""
        return sample_joint_with_shape(self.model, key, tuple(sample_shape))

    def log_prob(self, value: Array) -> Array:
        """Return the log-density at rows of raw values."""
        return self.model.logpdf(value)

    def cdf(self, value: Array) -> Array:
        """Return the distribution function at rows of raw values."""
        return self.model.cdf(value)

    @property
    def mean(self) -> Array:
        """Return each column's mean."""
        return jnp.stack([jnp.broadcast_to(law.mean(), self.batch_shape) for law in laws_of(self.model)], axis=-1)
