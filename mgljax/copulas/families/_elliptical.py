"""This module holds what the Gaussian and Student t copulas share: the correlation, symmetry, and the general cdf.

An elliptical vector is the Cholesky factor of its correlation matrix times uncorrelated *innovations*. The law of an
innovation depends on the earlier ones only through their number and their sum of squares.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base._checks import Domain, Real, as_real, warn
from ...base._links import Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...runtime._sharding import scan
from ...special._elementary import log_sigmoid, log_sum, logit_from_log
from .._copula import QUADRATURE_COST, Copula, check_rotation
from .._labelled_matrix import copula_parameter, is_labelled_matrix
from . import _correlation as correlation

# Above two dimensions, the cdf is a mean over this many Sobol points.
_SOBOL_POINTS = 1 << 14
# Their coordinates have as many bits as the fraction of a double.
_SOBOL_BITS = 52
# At the ends of this reach on the atanh scale, a correlation is within 1e-10 of its limit.
_RHO_REACH = (-12.0, 12.0)
# A fit starts at no more than this share of the way from 0 to the most negative rho.
_START_SHARE_OF_LEAST_RHO = 0.95


@cache
def _log_sobol_points(dim: int) -> np.ndarray:
    """Return the logs of scrambled Sobol points, of shape (dim, points). The seed is fixed, so that a cdf repeats."""
    from scipy.stats import qmc  # It is slow to import, and only this cdf needs it.

    return np.log(qmc.Sobol(dim, bits=_SOBOL_BITS, rng=0).random(_SOBOL_POINTS).T)


def rho_link(dim: int) -> Link:
    """Return the atanh link onto the range of an exchangeable correlation."""
    return Link(correlation.least_rho(dim), 1.0, reach=_RHO_REACH)


def _looks_like_a_matrix(rho: Real) -> bool:
    """Return whether ``rho`` is square with ones on its diagonal, and so was surely meant as ``corr``."""
    is_square = np.ndim(rho) == 2 and np.shape(rho)[0] == np.shape(rho)[1] > 1
    return is_square and not isinstance(rho, jax.core.Tracer) and bool(np.all(np.diagonal(rho) == 1))


class _GenzState(NamedTuple):
    """This is what the coordinates so far leave to the next, at each Sobol point and in each row.

    Attributes:
        log_probability: The log of the product of their conditional probabilities of lying below their limits.
        squares: The sum of the squares of their innovations.
        means: What those innovations contribute to every coordinate, which is the first axis.
    """

    log_probability: Array
    squares: Array
    means: Array


class Elliptical(Copula):
    """This is the base of the elliptical families. One of ``rho`` and ``corr`` is set, and the other is None.

    The copula is ``exchangeable`` if it has ``rho``.
    """

    rho: Array
    corr: Array
    _names: tuple[str, ...] | None = None
    radially_symmetric = True
    _has_rectangles = True
    takes_negative_dependence = True

    def _initialise_correlation(
        self, rho: Numbers | None, corr: Numbers | None, dim: int | None, **further_parameters: Numbers
    ) -> None:
        """Check and keep a constructor's arguments. The dimension is the matrix's, or else by default 2."""
        if (rho is None) == (corr is None):
            raise TypeError(f"{type(self).__name__} takes either rho, or a full matrix as corr=, and not both.")
        if is_labelled_matrix(rho) and min(getattr(rho, "shape", (1,))) > 1:
            rho, corr = None, rho
        labels: dict[str, object] = {}
        if is_labelled_matrix(corr):
            labelled = copula_parameter(corr, further_parameters.get("df"))
            labels = {
                name: value for name, value in (("_names", labelled.columns), ("_notes", labelled.notes)) if value
            }
            corr = np.asarray(labelled)
        matrix = None
        if corr is not None:
            matrix = as_real("corr", corr)
            correlation.check_matrix(matrix)
            if dim not in (None, matrix.shape[-1]):
                raise ValueError(f"dim is {dim}, but corr is a matrix of dimension {matrix.shape[-1]}.")
            dim = matrix.shape[-1]
        elif _looks_like_a_matrix(rho):
            raise ValueError(
                "rho is one correlation for all pairs. Give a full correlation matrix by keyword, as corr=."
            )
        dim = 2 if dim is None else dim
        self._initialise(dim, rho=rho, corr=matrix, exchangeable=matrix is None, **further_parameters, **labels)

    @property
    def names(self) -> tuple[str, ...] | None:
        """Return the names of the coordinates, if the copula was given a labelled matrix."""
        return self._names

    def _named(self, names: Sequence[str]) -> Self:
        """Return the copula with these names for its coordinates, as they stand."""
        if len(set(map(str, names))) != len(names) or len(names) != self.dim:
            raise ValueError(f"A copula of dimension {self.dim} needs as many distinct names, but they are {names}.")
        return self._replace(_names=tuple(map(str, names)))

    def _in_order(self, names: Sequence[str]) -> Self:
        """Return the named copula with its coordinates in the order of these, which are its own names."""
        assert self._names is not None
        order = np.array([self._names.index(name) for name in names])
        return self._replace(corr=self.corr[..., order[:, None], order[None]], _names=tuple(names))

    def _points(self, u: Numbers, name: str = "u") -> Real:
        """Match the columns of a frame to the copula's names, if it has any."""
        columns = None if self._names is None else getattr(u, "columns", None)
        points = super()._points(u, name)
        if self._names is None or columns is None:
            return points
        labels = [str(column) for column in columns]
        if set(labels) == set(self._names):
            return points[..., [labels.index(label) for label in self._names]]
        if list(columns) != list(range(self.dim)):
            warn(
                f"The copula's variables are {', '.join(self._names)}, but the columns of {name} are "
                f"{', '.join(labels)}. They are paired by position. Give them the same names, or {name} as an array."
            )
        return points

    def _parameters(self) -> dict[str, Parameter]:
        if self.exchangeable:
            return {"rho": Parameter(correlation.rho_domain(self.dim))}
        return {"corr": Parameter(correlation.CORRELATION_ENTRY, 2, correlation.CORRELATION_MATRIX)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {"rho": rho_link(dim)}

    def _free_links(self) -> dict[str, Link]:
        links = self.links(self.dim)
        if self.exchangeable:
            return links
        del links["rho"]
        return {"corr": rho_link(2)} | links  # That is the link of each partial correlation.

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        return [jnp.maximum(jnp.sin(0.5 * math.pi * tau), _START_SHARE_OF_LEAST_RHO * correlation.least_rho(dim))]

    @classmethod
    def _attributes(cls, values: Sequence[Array], dim: int) -> dict[str, object]:
        return super()._attributes(values, dim) | {"corr": None, "exchangeable": True}

    def select_coordinates(self, indices: tuple[int, ...]) -> Self:
        kept = np.array(indices)
        corr = None if self.exchangeable else self.corr[kept[:, None], kept[None]]
        selected = self._replace(dim=len(indices), corr=corr)
        return selected if self._names is None else selected._named([self._names[index] for index in indices])

    def rotate(self, degrees: int = 180) -> Self:
        """Return the rotated copula, which is of the same family.

        Args:
            degrees: One of 0, 90, 180 and 270. A quarter turn needs two dimensions.

        Returns:
            This copula for a half turn, as it is its own survival copula. A quarter turn changes the sign of the
            correlation.

        Raises:
            ValueError: If the angle is another, or is a quarter turn in more than two dimensions.
        """
        check_rotation(degrees, self.dim)
        if degrees % 180 == 0:
            return self
        if self.exchangeable:
            return self._replace(rho=-self.rho)
        signs = 2 * np.eye(2, dtype=self.corr.dtype) - 1
        return self._replace(corr=self.corr * np.broadcast_to(signs, self.corr.shape))

    def _pair_correlation(self) -> Array:
        """Return the correlation of the first two coordinates."""
        return self.rho if self.exchangeable else self.corr[0, 1]

    def _quadratic_form(self, x: Array) -> tuple[Array, Array]:
        """Return x' R^-1 x and log det R, for the correlation matrix R."""
        if self.exchangeable:
            return correlation.exchangeable_form(self.rho, x)
        return correlation.matrix_form(self.corr, x)

    def _cholesky_factors(self) -> tuple[Array, Array]:
        """Return the Cholesky factor of R, which maps innovations to coordinates, and its inverse."""
        if self.exchangeable:
            return correlation.exchangeable_factors(self.rho, self.dim)
        factor = correlation.cholesky(self.corr)
        return factor, correlation.invert_triangle(factor)

    def _kendall_tau(self, like: Array) -> Array:
        return (2.0 / math.pi) * jnp.arcsin(self._pair_correlation())

    @classmethod
    def _tau_domain(cls, dim: int) -> Domain:
        low = 2.0 / math.pi * math.asin(correlation.least_rho(dim))
        return Domain(lambda tau: (tau > low) & (tau < 1), f"lie strictly between {low:.6g} and 1", 0.0)

    @classmethod
    def _invert_tau(cls, tau: Array) -> Array:
        return jnp.sin(0.5 * math.pi * tau)

    def _innovation_quantile(self, earlier_count: Array, z: Array, squares: Array) -> Array:
        """Return the next innovation at logits of shape (points, rows), after so many with this sum of squares."""
        raise NotImplementedError

    def _innovation_cdf(self, earlier_count: Array, x: Array, squares: Array) -> Array:
        """Return the logit of the next innovation's cdf at x, as the inverse of ``_innovation_quantile``."""
        raise NotImplementedError

    def _cdf_cost(self) -> int:
        return QUADRATURE_COST if self.dim == 2 else _SOBOL_POINTS

    def _reordered(self, order: Array) -> Self:
        if self.exchangeable:
            return self
        corr = jnp.broadcast_to(self.corr, (self.dim, *order.shape))
        corr = jnp.take_along_axis(corr, order[:, None], 0)
        return self._replace(corr=jnp.take_along_axis(corr, order[None], 1))

    def _log_orthant(self, z: Array, signs: Array, reflected: tuple[bool, ...]) -> Array:
        """Return the log-cdf. Above two dimensions, use Genz's separation of variables on Sobol points.

        Each innovation in turn is drawn below what is left of its limit, and the probabilities of lying there are
        multiplied. The tightest limit comes first, which lowers the variance.
        """
        if self.dim == 2:
            return super()._log_orthant(z, signs, reflected)
        order = jnp.argsort(lax.stop_gradient(z), axis=0)
        factor = self._cholesky_factors()[0] if self.exchangeable else correlation.cholesky(self._reordered(order).corr)
        # A first innovation has the law of each margin.
        limits = self._innovation_quantile(jnp.zeros((), z.dtype), jnp.take_along_axis(z, order, 0), jnp.zeros_like(z))

        def next_coordinate(state: _GenzState, step: tuple[Array, Array, Array]) -> tuple[_GenzState, None]:
            index, column, log_uniforms = step
            earlier_count = index.astype(z.dtype)
            innovation_limit = (limits[index][None] - state.means[index]) / column[index][None]
            log_below = log_sigmoid(self._innovation_cdf(earlier_count, innovation_limit, state.squares))
            level = logit_from_log(log_below + log_uniforms[:, None])
            innovation = self._innovation_quantile(earlier_count, level, state.squares)
            next_state = _GenzState(
                state.log_probability + log_below,
                state.squares + innovation * innovation,
                state.means + column[:, None] * innovation[None],
            )
            return next_state, None

        zeros = jnp.zeros((_SOBOL_POINTS, z.shape[1]), z.dtype)
        steps = (jnp.arange(self.dim), factor.swapaxes(0, 1), _log_sobol_points(self.dim).astype(z.dtype))
        start = _GenzState(zeros, zeros, jnp.zeros((self.dim, *zeros.shape), z.dtype))
        final, _ = scan(next_coordinate, start, steps)
        return log_sum(final.log_probability) - math.log(_SOBOL_POINTS)
