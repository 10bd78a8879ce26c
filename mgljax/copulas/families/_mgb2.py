"""The MGB2 copula of Yang, Frees and Zhang."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...base._checks import POSITIVE, array_library, as_real
from ...base._links import Link
from ...base._parametric import Parameter
from ...special._beta_inverse import beta_logit_quantile
from ...special._gamma_law import gamma_logit_cdf, random_log_gamma
from ._gamma_mixture import GammaMixture

# At this upper limit a log-gamma variable is all but normal, and larger shapes only lengthen the continued fraction.
_SHAPE_LINK = Link(0.0, reach=(-12.0, 9.0))


def _shocked_share(predictors: Any) -> np.ndarray:
    """At small shapes, Theta decides coordinate j in a share p_j / (p_j + q) of the rows. A larger q blurs the edge."""
    *p, q = np.exp(_SHAPE_LINK.saturate(np.array(np.broadcast_arrays(*predictors))))
    return np.asarray(np.sort(p / (p + q), axis=0)[-2] + q)


class MGB2(GammaMixture):
    """The copula of G_j / Theta, with independent G_j ~ Gamma(p_j) and Theta ~ Gamma(q); all shapes positive.

    The dimension is the length of ``p``. Dependence grows as q falls, and lies in the upper tail alone.
    Unequal p_j make it asymmetric; p_j = 1/2 gives survival MGL with delta = 1/q.
    """

    p: Any
    q: Any
    exchangeable = False
    regressed = -1
    _ridge_share = staticmethod(_shocked_share)

    def __init__(self, p: ArrayLike | Sequence[ArrayLike], q: ArrayLike) -> None:
        shapes = as_real("MGB2's p", p)
        if np.ndim(shapes) == 0 or shapes.shape[-1] < 2:
            raise ValueError(f"MGB2's p must hold one shape for each of at least two coordinates, but it is {p}.")
        self._initialise(shapes.shape[-1], p=shapes, q=q)

    def _parameters(self) -> dict[str, Parameter]:
        return {"p": Parameter(POSITIVE, event_ndim=1), "q": Parameter(POSITIVE)}

    @classmethod
    def links(cls, dim: int) -> dict[str, Link]:
        return {f"p{index + 1}": _SHAPE_LINK for index in range(dim)} | {"q": _SHAPE_LINK}

    @classmethod
    def _needs_beta(cls, dim: int, intervals: int) -> bool:
        return True

    @classmethod
    def start(cls, tau: Array, dim: int) -> Sequence[Array | float]:
        return [*[0.7] * dim, 0.3 * (1.0 - tau) / jnp.maximum(tau, 0.03)]

    @classmethod
    def _attributes(cls, values: Sequence[Array], dim: int) -> dict[str, Any]:
        library = array_library(values)
        return {"p": library.stack(library.broadcast_arrays(*values[:-1])), "q": values[-1]}

    @classmethod
    def cost(cls, dim: int) -> int:
        return 4 * dim

    def select_coordinates(self, indices: tuple[int, ...]) -> Self:
        return self._replace(dim=len(indices), p=self.p[np.array(indices)])

    def _shapes(self) -> tuple[Array, Array]:
        return self.p, self.q

    _ratio_quantile = staticmethod(beta_logit_quantile)
    _numerator_cdf = staticmethod(gamma_logit_cdf)
    _log_numerators = staticmethod(random_log_gamma)
