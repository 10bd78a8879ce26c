"""This module lets JAX trace a spline basis that is written in NumPy, be it ours or formulaic's.

Between two knots a spline is a polynomial, which a few of its values determine exactly. So the basis is evaluated on
the host at those few points, and JAX only looks up a piece and applies Horner's rule. No second version of any basis
has to agree with the first.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Beyond the knots, a coefficient below this share of the largest is rounding, which would grow with the distance.
_ROUNDING = 1e-11


def _coefficients(basis: Callable[[np.ndarray], np.ndarray], start: float, stop: float, degree: int) -> np.ndarray:
    """Return one piece's coefficients, with the highest power first, in a variable that runs from -1 to 1 across it."""
    # Chebyshev's nodes keep the system well conditioned, and lie strictly inside, where no other piece has a say.
    nodes = np.polynomial.chebyshev.chebpts1(degree + 1)
    values = basis(0.5 * (start + stop) + 0.5 * (stop - start) * nodes)
    return np.linalg.solve(np.vander(nodes), values)


class PiecewisePolynomial(NamedTuple):
    """These are functions that are polynomials between the same knots, and on either side of them.

    Attributes:
        edges: The distinct knots, and beyond each end one more point, which only sets the outer piece's variable.
        coefficients: Those of each piece, of shape (pieces, degree + 1, functions).
        is_cyclic: Whether the functions repeat, with the range of the knots as their period.
    """

    edges: np.ndarray
    coefficients: np.ndarray
    is_cyclic: bool

    @classmethod
    def of(
        cls, basis: Callable[[np.ndarray], np.ndarray], knots: np.ndarray, degree: int, is_cyclic: bool = False
    ) -> "PiecewisePolynomial":
        """Return the pieces of a basis, which maps points to an array of shape (points, functions).

        Where the basis refuses points beyond its knots, the functions are NaN.
        """
        knots = np.unique(knots)
        length = knots[-1] - knots[0]
        edges = np.concatenate([knots[:1] - length, knots, knots[-1:] + length])
        inner = [_coefficients(basis, start, stop, degree) for start, stop in pairwise(knots)]

        def outer(start: float, stop: float) -> np.ndarray:
            try:
                coefficients = _coefficients(basis, start, stop, degree)
            except ValueError:
                return np.full_like(inner[0], np.nan)
            return np.where(abs(coefficients) < _ROUNDING * abs(coefficients).max(axis=0), 0.0, coefficients)

        return cls(edges, np.stack([outer(*edges[:2]), *inner, outer(*edges[-2:])]), is_cyclic)

    def __call__(self, x: Array) -> Array:
        """Return the functions at each x, with shape (rows, functions)."""
        edges = jnp.asarray(self.edges, x.dtype)
        first_knot = edges[1]
        last_knot = edges[-2]
        if self.is_cyclic:
            x = first_knot + (x - first_knot) % (last_knot - first_knot)
        # A knot belongs to the piece on its right, but the last to the one on its left.
        piece = jnp.sum(x[:, None] >= edges[None, 1:-2], axis=1) + (x > last_knot)
        start = edges[piece]
        stop = edges[piece + 1]
        position = ((x - start) - (stop - x)) / (stop - start)
        coefficients = jnp.asarray(self.coefficients, x.dtype)[piece]
        values = coefficients[:, 0]
        for power in range(1, coefficients.shape[1]):
            values = values * position[:, None] + coefficients[:, power]
        return values
