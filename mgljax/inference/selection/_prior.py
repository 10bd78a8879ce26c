"""This module holds the weak prior that the default choice of a copula family adds to AIC.

AIC's price is right for one regular model that was named in advance. It is too low for the best of many candidates,
and no price is high enough for a fit near a singular limit, under which new rows are all but impossible. So each fit
also pays a *surcharge*, in units of log-likelihood, which has two parts:

- The family pays for the search that it allows: over its rotations, and over the place of a ridge.
- The estimate pays for what it loses, against a Gaussian copula, on a few imaginary rows. They come from a Student t
  copula that has the data's correlation, so they also visit the corners that a small sample leaves empty by chance.

The prior only ranks maximum-likelihood fits, and moves no estimate. Its weight is fixed, so long data outweigh it.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ...base._types import Criterion
from ...copulas._registry import Family, resolve_family
from ...likelihoods._copula import CopulaLikelihood, shared_likelihood
from ...solver._maximum_likelihood import solve
from ...solver._problem import Estimate, Rows
from .._explicit import is_explicit
from ._copula_data import CopulaProblem
from ._criteria import is_usable

# The imaginary rows weigh as much as so many real ones. With half as many, held-out rows are predicted about as well
# on average, but a small sample of strong dependence too easily takes a copula with light tails.
IMAGINARY_ROWS = 40.0
# The place of a ridge is undetermined under every simpler family, so chance gains far more than AIC allows for. With
# this price, a ridge must gain 7 in log-likelihood over a family of one parameter that has rotations too.
_PRICE_OF_RIDGE = 5.0
# Heavy tails fit the imaginary rows better than the Gaussian's do. The credit is at most AIC's price of a parameter, so
# the prior alone never buys one.
LARGEST_CREDIT = 1.0
# A density of 0 costs this much. It is finite so that a sole candidate still has a score.
_LARGEST_CHARGE = 1e12
# A predictor this close to the end of its link's reach has run there, up to the solver's last step.
_NEAR_REACH = 0.01

# With these degrees of freedom the tails are as heavy as those of financial returns, and the cdf is algebraic.
_DF = 4.0
# A pair's imaginary rows are the nodes of a rule in polar coordinates. In more dimensions they are random draws.
_RADII = 6
_ANGLES = 24
_DRAWS = 256
# With a smaller eigenvalue of their correlation matrix the data are themselves singular, which a warning reports.
_LEAST_EIGENVALUE = 1e-6
# A regression is judged at so many even steps between these quantiles of its predictors.
_PREDICTOR_STEPS = 9
_PREDICTOR_RANGE = (0.05, 0.95)


def has_prior(criterion: Criterion) -> bool:
    """Return whether the prior is added. A criterion that the caller named stands alone."""
    return not is_explicit(criterion)


def criterion_in_words(criterion: Criterion) -> str:
    """Return what a summary calls the rule by which copula families were chosen."""
    return "AIC with a weak prior" if has_prior(criterion) else criterion.upper()


def price_of_search(family: Family, dim: int) -> float:
    """Return the part of the surcharge that the family pays whatever its estimate.

    A family's rotations share its prior probability equally.
    """
    if family.kind.radially_symmetric:
        return 0.0
    rotation_count = 4 if dim == 2 else 2
    has_ridge = family.kind._ridge_share is not None
    return math.log(rotation_count) + _PRICE_OF_RIDGE * has_ridge


@cache
def _spherical_points(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points of shape (dim, points) that stand for the uncorrelated Student t law, and their shares of it."""
    if dim > 2:
        generator = np.random.default_rng(0)
        draws = generator.standard_normal((dim, _DRAWS)) / np.sqrt(generator.chisquare(_DF, _DRAWS) / _DF)
        return draws, np.full(_DRAWS, 1.0 / _DRAWS)
    # Minus the log of the radius's survival function is exponential, which suits Gauss and Laguerre's rule.
    hazards, radial_weights = np.polynomial.laguerre.laggauss(_RADII)
    radii = np.sqrt(_DF * np.expm1(2.0 * hazards / _DF))
    # These angles are unchanged by a swap or a reflection of the columns, and so then is the choice.
    angles = 2.0 * np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES
    points = np.array([np.outer(radii, np.cos(angles)).ravel(), np.outer(radii, np.sin(angles)).ravel()])
    return points, np.repeat(radial_weights, _ANGLES) / _ANGLES


def _student_tail(t: np.ndarray) -> np.ndarray:
    """Return the probability beyond |t| of Student's law with four degrees of freedom, without cancellation."""
    root = np.sqrt(_DF + t * t)
    gap = _DF / (root * (root + np.abs(t)))  # This is 1 - |t| / root.
    return np.asarray(0.25 * gap * gap * (3.0 - gap))


def _typical_predictors(predictors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return a few values of each predictor, from weak dependence to strong. A constant keeps its one value."""

    def typical_values(predictor: np.ndarray) -> np.ndarray:
        if len(predictor) == 1:
            return predictor
        lowest, highest = np.quantile(predictor, _PREDICTOR_RANGE)
        return np.append(np.linspace(lowest, highest, _PREDICTOR_STEPS), predictor.mean())

    return list(map(typical_values, predictors))


def _has_closed_ridge(likelihood: CopulaLikelihood, predictors: Sequence[np.ndarray]) -> bool:
    """Return whether a family with a ridge has run to infinity in some parameter, where the ridge has no width.

    Ranks can lie exactly on a line, so the likelihood then has no bound, while the imaginary rows' loss has one.
    """
    if likelihood.family.kind._ridge_share is None:
        return False
    return any(
        link.upper == math.inf and predictor.min() >= link.reach[1] - _NEAR_REACH
        for link, predictor in zip(likelihood.links().values(), predictors, strict=True)
    )


def exact_log_density(likelihood: CopulaLikelihood, predictors: Sequence[np.ndarray], logits: np.ndarray) -> np.ndarray:
    """Return the family's log-density at logits of shape (dim, rows), by the kernel that fits it to exact rows."""
    exact = shared_likelihood(likelihood.family, likelihood.dim, likelihood.regressed, 0)
    weights = np.ones(logits.shape[1])
    with np.errstate(all="ignore"):
        return np.asarray(exact.derivatives(predictors, exact.prepared(logits), weights, 0).values, np.float64)


class _ImaginaryRows(NamedTuple):
    """These are the rows on which the prior judges a fit."""

    logits: np.ndarray  # Its shape is (dim, rows).
    weights: np.ndarray
    gaussian_loglik: float  # This is what the Gaussian copula with their correlation makes of them.


class FamilyPrior:
    """This gives the surcharge of any family's fit to one data set."""

    def __init__(self, problem: CopulaProblem) -> None:
        """Take the data from the problem of any of the families."""
        self._dim = problem.likelihood.dim
        self._intervals = problem.likelihood.intervals
        self._rows = problem.rows
        self._known_charges: dict[tuple[Family, bytes], float] = {}

    def _correlation(self) -> float:
        """Return the one correlation with which a Gaussian copula has about the data's dependence."""
        logits = self._rows.data
        weights = self._rows.weights
        if self._intervals and self._dim == 2:
            # The middles of wide intervals understate the correlation.
            gaussian = shared_likelihood(resolve_family("gaussian"), 2, (), self._intervals)
            estimate = solve(gaussian, Rows(logits, (None,), weights))
            if is_usable(estimate):
                return float(gaussian.links()["rho"].value(estimate.coefficients[0]))
        centred = np.tanh(0.5 * logits[:, : 2 * self._dim].astype(np.float64))
        if self._intervals:
            centred = centred[:, : self._dim] + centred[:, self._dim :]
        shares = weights / weights.sum(dtype=np.float64)
        deviations = centred - shares @ centred
        variances = np.maximum(shares @ deviations**2, np.finfo(float).tiny)
        variance_of_sum = shares @ (deviations @ variances**-0.5) ** 2
        mean_spearman = (variance_of_sum - self._dim) / (self._dim * (self._dim - 1))
        # This is the correlation of the Gaussian copula that has this Spearman's rho.
        return 2.0 * math.sin(math.pi / 6.0 * mean_spearman)

    @cached_property
    def _imaginary_rows(self) -> _ImaginaryRows | None:
        """Return the imaginary rows, or None if the data are perfectly dependent."""
        points, shares = _spherical_points(self._dim)
        rho = self._correlation()
        # The correlation matrix has one eigenvalue along the diagonal, and another across it.
        along = 1.0 + (self._dim - 1) * rho
        across = 1.0 - rho
        if min(along, across) < _LEAST_EIGENVALUE:
            return None
        centre = points.mean(axis=0)
        t = math.sqrt(along) * centre + math.sqrt(across) * (points - centre)
        tails = _student_tail(t)
        logits = np.sign(t) * (np.log1p(-tails) - np.log(tails))
        normal_scores = -np.sign(t) * np.vectorize(NormalDist().inv_cdf)(tails)

        mean_score = normal_scores.mean(axis=0)
        squares_along = self._dim * mean_score**2
        squares_across = ((normal_scores - mean_score) ** 2).sum(axis=0)
        log_determinant = math.log(along) + (self._dim - 1) * math.log(across)
        excess_squares = squares_along * (1.0 / along - 1.0) + squares_across * (1.0 / across - 1.0)
        weights = IMAGINARY_ROWS * shares
        gaussian_loglik = -0.5 * float(weights @ (log_determinant + excess_squares))
        return _ImaginaryRows(logits.astype(self._rows.data.dtype), weights, gaussian_loglik)

    def charge_at(self, likelihood: CopulaLikelihood, predictors: Sequence[np.ndarray]) -> float:
        """Return the part of the surcharge that the estimate pays: its loss on the imaginary rows.

        A regression pays the least loss among its typical rows, as only its shape is in question, not its range of
        strengths. A full correlation matrix is as smooth as the Gaussian copula, and pays nothing.
        """
        if likelihood.family.full or self._imaginary_rows is None:
            return 0.0
        typical = _typical_predictors(predictors)
        key = (likelihood.family, b"".join(predictor.tobytes() for predictor in typical))
        if key not in self._known_charges:
            logits, weights, gaussian_loglik = self._imaginary_rows
            copies = max(map(len, typical), default=1)
            by_row = [predictor if len(predictor) == 1 else np.repeat(predictor, len(weights)) for predictor in typical]
            log_densities = exact_log_density(likelihood, by_row, np.tile(logits, copies))
            losses = gaussian_loglik - log_densities.reshape(copies, -1) @ weights
            losses = np.where(np.isfinite(losses), losses, _LARGEST_CHARGE)
            self._known_charges[key] = float(np.clip(losses.min(), -LARGEST_CREDIT, _LARGEST_CHARGE))
        return self._known_charges[key]

    def surcharge(self, problem: CopulaProblem, estimate: Estimate) -> float:
        """Return all that the prior adds to AIC's price of this fit, in units of log-likelihood."""
        likelihood, rows = problem
        predictors = rows.predictors(estimate.coefficients)
        if _has_closed_ridge(likelihood, predictors):
            return _LARGEST_CHARGE
        charge = self.charge_at(likelihood, predictors)
        return price_of_search(likelihood.family, self._dim) + charge
