"""This module holds what Frank and Joe share above two dimensions, where their frailties are whole numbers.

With x = c exp(-t), psi is 1 - (1 - x)^alpha for Joe, and for Frank its limit -log(1 - x) at alpha = 0, each up to
a factor. So its k-th derivative is x (1 - x)^(alpha - k) times a polynomial in x and 1 - x. That polynomial's terms are
all positive, so that nothing cancels, whatever the dimension.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime._sharding import scan
from ...special._elementary import epsilon, expm1, log, log1p, log_add, log_sigmoid, log_softplus, log_sum, reciprocal
from ...special._log_scale import at_least, at_most, log1p_scaled, log_weighted_sum, mean_decay, shortfall_below, tiny
from ...special._normal import normal_logit_cdf
from ._archimedean import Conditioning
from ._frailty import Box, Frailty, log_frailty_integral
from ._tail_cutoffs import TAIL_DEVIATIONS, TAIL_LENGTH

# A sum over V hands over to an integral along a normal cdf, which is smooth enough for the two to agree to rounding.
# These are the values of V in the sum, and the centre and standard deviation of that cdf.
_SUMMED_COUNTS = np.arange(2.0, 38.0)
_HANDOVER_CENTRE = 19.5
_HANDOVER_WIDTH = 2.0
# By this log V, at which V is 55, the integral has all the weight.
_LOG_HANDOVER_END = 4.0
# In exp(-y), log y is held below this. The factor is 0 long before, and y must not overflow.
LOG_EXPONENT_CAP = 30.0


class CountFrailty(Frailty):
    """This is a family whose frailty V is a whole number. A subclass gives 1 - alpha, x, and the law of V."""

    def _one_minus_alpha(self) -> Array:
        """Return 1 - alpha, without the cancellation of that subtraction."""
        raise NotImplementedError

    def _x_with_log_complement(self, log_t: Array) -> tuple[Array, Array]:
        """Return x = c exp(-t), and log(1 - x)."""
        raise NotImplementedError

    def _mass_factors(self) -> tuple[Array, Array]:
        """Return P(V = 1), and the factor of all the other masses that vanishes at independence."""
        raise NotImplementedError

    def _log_further_mass(self, log_count: Array) -> Array:
        """Return log P(V = count) without that factor, for a real count of at least 2, of shape (nodes, rows)."""
        raise NotImplementedError

    def _log_last_count(self, box: Box) -> Array:
        """Return the log V beyond which the frailty's tail leaves the box no probability."""
        raise NotImplementedError

    def _log_gamma_cutoff(self) -> float:
        """Return the log of a y beyond which y^dim exp(-y) has no mass."""
        return math.log(TAIL_LENGTH + self.dim + TAIL_DEVIATIONS * math.sqrt(self.dim))

    def _derivative_polynomial(self, x: Array, log_complement: Array, order: Array | int) -> tuple[Array, Array]:
        """Return the polynomial in the derivative of psi of this order, given x and log(1 - x).

        The result is each term's fraction of the sum, by rising power of x, and the log of the sum. The terms are
        rescaled after every differentiation, so that they cannot overflow.
        """
        powers = np.arange(self.dim, dtype=x.dtype)[:, None]
        complement = jnp.exp(log_complement) + tiny(x)
        raising_factors = (at_least(powers - 1.0, 0.0) + self._one_minus_alpha()[None]) * x[None]

        def differentiate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            fractions, log_total = state
            same_power = (powers + 1.0) * complement[None] * fractions
            from_lower_power = raising_factors * jnp.concatenate([0.0 * fractions[:1], fractions[:-1]])
            terms = same_power + from_lower_power
            total = jnp.sum(terms, axis=0)
            next_fractions = terms * reciprocal(total)[None]
            next_log_total = log_total + log(total)
            # The order may be traced, so the loop always runs to the end, and the later steps change nothing.
            fractions = jnp.where(k < order, next_fractions, fractions)
            log_total = jnp.where(k < order, next_log_total, log_total)
            return (fractions, log_total), None

        first_fractions = jnp.broadcast_to((powers == 0).astype(x.dtype), (self.dim, len(x)))
        return scan(differentiate, (first_fractions, jnp.zeros_like(x)), np.arange(1, self.dim))[0]

    def _conditioning(self, z: Array, index: Array | int) -> Conditioning:
        """Return h as the ratio of a derivative of psi with the new coordinate to that without. The base is 1 - x."""
        x, log_complement = self._x_with_log_complement(self._log_earlier_total(z, index))
        fractions, _ = self._derivative_polynomial(x, log_complement, index)
        powers = np.arange(self.dim, dtype=x.dtype)[:, None]

        def log_hazard(log_share: Array) -> Array:
            # The hazard is proportional to a share this small, so the rest is added on the log scale.
            floor = 2.0 * math.log(epsilon(x))
            held_log_share = at_least(log_share, floor)
            # The new coordinate lowers log x by its generator, and raises log(1 - x) by the growth.
            generator = jnp.exp(log_complement + held_log_share)
            growth = log1p_scaled(held_log_share, x * mean_decay(generator))
            exponents = -powers * (generator + growth)[None]
            # The polynomial changes by the mean of exp(exponents). Near 1, its log comes from the mean's change.
            mean_change = jnp.sum(fractions * expm1(exponents), axis=0)
            log_small_mean = log(jnp.sum(fractions * jnp.exp(exponents), axis=0) + tiny(x))
            log_mean = jnp.where(mean_change > -0.5, log1p(at_least(mean_change, -0.5)), log_small_mean)
            hazard = generator + self._one_minus_alpha() * growth - log_mean
            return log(hazard + tiny(x)) - shortfall_below(log_share, floor)

        def log_growth_bound(log_target: Array) -> Array:
            return log_softplus(log_target - log_complement)

        return Conditioning(log_complement, log_hazard, log_growth_bound)

    def _log_expectation(self, box: Box) -> Array:
        """Return the mean over V in three parts: V = 1, a sum over the next counts, and an integral over the rest."""
        from scipy.special import log_ndtr  # It is slow to import, and only boxes need it.

        zeros = jnp.zeros_like(box.log_total)
        log_counts = np.log(_SUMMED_COUNTS).astype(zeros.dtype)[:, None] + zeros[None]
        log_weights = log_ndtr((_HANDOVER_CENTRE - _SUMMED_COUNTS) / _HANDOVER_WIDTH).astype(zeros.dtype)[:, None]
        log_summed = log_sum(log_weights + self._log_further_mass(log_counts) + _log_likelihood_given(log_counts, box))

        log_box_cutoff = self._log_gamma_cutoff() - box.log_total
        upper = jnp.maximum(jnp.minimum(log_box_cutoff, self._log_last_count(box)), _LOG_HANDOVER_END)
        log_integrated = log_frailty_integral(_log_integrand, (self, box), zeros + math.log(2.0), upper)

        first_mass, further_factor = self._mass_factors()
        log_first_term = log(first_mass) + _log_likelihood_given(zeros[None], box)[0]
        # The factor stays outside the logs, so that the derivative survives where it is 0.
        return log_weighted_sum(log_first_term, (further_factor, log_add(log_summed, log_integrated)))


def _log_likelihood_given(log_v: Array, box: Box) -> Array:
    """Return the log-likelihood of the box given the frailty, at log V of shape (nodes, rows)."""
    decay = jnp.exp(at_most(box.log_total[None] + log_v, LOG_EXPONENT_CAP))
    return box.exact_count[None] * log_v - decay + box.log_interval_factors(log_v)


def _log_integrand(log_v: Array, arguments: tuple[CountFrailty, Box]) -> Array:
    """Return the log of what the sum over V leaves to the integral, as a density in log V."""
    copula, box = arguments
    count = jnp.exp(at_most(log_v, _LOG_HANDOVER_END))
    log_weight = log_sigmoid(normal_logit_cdf((count - _HANDOVER_CENTRE) / _HANDOVER_WIDTH))
    return log_weight + log_v + copula._log_further_mass(log_v) + _log_likelihood_given(log_v, box)
