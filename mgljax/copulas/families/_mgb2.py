"""This module holds the MGB2 copula of Yang, Frees and Zhang, which is ``_gamma_mixture`` with any shapes."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base._checks import POSITIVE, array_library, as_real
from ...base._links import Link
from ...base._parametric import Parameter
from ...base._types import Numbers
from ...special._beta_inverse import beta_logit_quantile
from ...special._elementary import log, log_sum, reciprocal
from ...special._fusion import sum_coordinates
from ...special._gamma_law import gamma_logit_cdf, log_gamma_fall, log_gamma_peak, random_log_gamma
from ...special._gamma_order import order_series
from .._contract import Orthant
from ._gamma_mixture import GammaMixture

# At this upper limit a log-gamma variable is all but normal, and larger shapes only lengthen the continued fraction.
_SHAPE_LINK = Link(0.0, reach=(-12.0, 9.0))
# A fit starts with every p at this value, and with q at this multiple of (1 - tau) / tau, for a tau of at least this.
_START_P = 0.7
_START_Q_FACTOR = 0.3
_WEAKEST_START_TAU = 0.03


def _common_shock_share(predictors: Sequence[np.ndarray]) -> np.ndarray:
    """Return about the share of the rows on the density's sharp edge, from the link-scale parameters.

    At small shapes, Theta decides coordinate j in a share p_j / (p_j + q) of the rows. An edge takes two coordinates,
    so the second largest share counts. A larger q blurs the edge.
    """
    *p, q = np.exp(_SHAPE_LINK.saturate(np.array(np.broadcast_arrays(*predictors))))
    shares = np.sort(p / (p + q), axis=0)
    return np.asarray(shares[-2] + q)


class MGB2(GammaMixture):
    """This is the MGB2 (multivariate generalised beta) copula, with dependence in the upper tail, in any dimension.

    It is the copula of G_j / Theta, for independent G_j ~ Gamma(p_j) and Theta ~ Gamma(q). With t_j the quantile of
    BetaPrime(p_j, q) at u_j, and P the sum of the p_j, its density in d dimensions is

        c(u) = Gamma(q)^(d - 1) Gamma(P + q) / prod_j Gamma(p_j + q)
               * prod_j (1 + t_j)^(p_j + q) / (1 + sum_j t_j)^(P + q)

    Dependence grows as q falls, and vanishes as q grows. Unequal p_j make it asymmetric, and p_j = 1/2 gives survival
    MGL with delta = 1/q. A pair's upper tail dependence is E[min_j G_j^q / E G_j^q], and there is none in the lower.

    Args:
        p: One shape above 0 for each coordinate, on the last axis, whose length is the dimension. Leading axes
            broadcast against rows.
        q: The shape of the common factor, above 0. An array gives each row a value.

    Raises:
        ValueError: If ``p`` has fewer than two shapes.

    References:
        Li, Beirlant and Yang, "A new class of copula regression models for modelling multivariate heavy-tailed data",
        section 2.2, gives this density in the same p and q, and credits the family to Yang, Frees and Zhang (2011).
    """

    p: Array
    q: Array
    exchangeable = False
    regressed = -1
    _has_orthants = True
    _ridge_share = staticmethod(_common_shock_share)

    def __init__(self, p: Numbers, q: Numbers) -> None:
        """Check and keep the parameters, and take the dimension from ``p``."""
        shapes = as_real("MGB2's p", p)
        if np.ndim(shapes) == 0 or shapes.shape[-1] < 2:
            raise ValueError(f"MGB2's p must hold one shape for each of at least two coordinates, but it is {p}.")
        self._initialise(shapes.shape[-1], p=shapes, q=q)

    def _parameters(self) -> dict[str, Parameter]:
        return {"p": Parameter(POSITIVE, event_ndim=1), "q": Parameter(POSITIVE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {f"p{index + 1}": _SHAPE_LINK for index in range(dim)} | {"q": _SHAPE_LINK}

    def _free_links(self) -> dict[str, Link]:
        return {"p": _SHAPE_LINK, "q": _SHAPE_LINK}

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        return True

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        q = _START_Q_FACTOR * (1.0 - tau) / jnp.maximum(tau, _WEAKEST_START_TAU)
        return [*(_START_P for _ in range(dim)), q]

    @classmethod
    def _attributes(cls, values: Sequence[Array], dim: int) -> dict[str, object]:
        """Return the leaves, with the p_j, which have a link each, stacked into one array."""
        *p, q = values
        library = array_library(values)
        return {"p": library.stack(library.broadcast_arrays(*p)), "q": q}

    @classmethod
    def cost(cls, dim: int) -> int:
        return 4 * dim

    def select_coordinates(self, indices: tuple[int, ...]) -> Self:
        return self._replace(dim=len(indices), p=self.p[np.array(indices)])

    def _shapes(self) -> tuple[Array, Array]:
        return self.p, self.q

    def _small_orthant(self, z: Array) -> Orthant:
        """Return an orthant as an order of Theta, G_1 and G_2, each over its share of 1 + t_1 + t_2.

        Theta is the largest below the point, and lies between the other two across it. The series is quickest for the
        orthant in which the variable with the largest share is the largest.
        """
        log_t = self._log_ratios(z)
        log_parts = jnp.concatenate([jnp.zeros_like(log_t[:1]), log_t])
        log_shares = log_parts - log_sum(log_parts)[None]
        shapes = jnp.stack(jnp.broadcast_arrays(self.q, *self.p))
        total_shape = sum_coordinates(shapes)
        # The series's factor is a ratio of gamma densities. Each is written about its peak, lest large shapes cancel.
        log_offsets = log_shares + log(total_shape[None] * reciprocal(shapes))
        log_peaks = log_gamma_peak(jnp.concatenate([shapes, total_shape[None]]))
        log_factor = sum_coordinates(log_peaks[:3] + log_gamma_fall(shapes, log_offsets)) - log_peaks[3]

        is_above_first = (log_t[0] > 0) & (log_t[0] > log_t[1])
        is_above_second = (log_t[1] > 0) & ~is_above_first
        is_below = ~is_above_first & ~is_above_second

        def of_lesser_two(values: Array) -> Array:
            least = jnp.where(is_above_first, values[2], values[1])
            return jnp.stack([least, jnp.where(is_below, values[2], values[0])])

        series = order_series(of_lesser_two(shapes), total_shape, jnp.exp(of_lesser_two(log_shares)), is_below)
        return Orthant(jnp.exp(log_factor + log(series)), is_above_first, is_above_second)

    _ratio_quantile = staticmethod(beta_logit_quantile)
    _numerator_cdf = staticmethod(gamma_logit_cdf)
    _draw_log_numerators = staticmethod(random_log_gamma)
