"""This module holds the tail-weighted measures of dependence of Krupskii and Joe, for data and for copulas.

In the lower tail, the measure is the correlation of A^k and B^k given U, V < p, where the depths into the tail are
A = 1 - U / p and B = 1 - V / p. For the upper tail, the copula or the ranks are first turned by 180 degrees.
"""

import warnings
from typing import Literal, NamedTuple, TypeAlias, cast, overload

import numpy as np
from jax import Array

from ..base._checks import OPEN_UNIT, Domain, checked, one_of
from ..base._types import KeyLike, Numbers
from ..copulas import _operations as operations
from ..copulas._copula import Copula
from ..inference._explicit import DefaultCount, is_explicit, warn_of_unused
from ..inference._rank_effects import require_rank_intervals, resampled_ranks
from ..likelihoods._copula import CopulaLikelihood
from ..margins._ranks import Ranker
from ..results._copula import Fit, copula_problem
from ..results._estimates import Band, FitWarning, fitted
from ..results._joint import JointFit
from ..runtime._progress import progress_bar
from ..runtime._rows import map_rows
from ..solver._bootstrap import Resampling
from ..solver._maximum_likelihood import solve
from ._arguments import MatrixLike, as_copula_fit, as_pair_copula, as_pairs

TailName: TypeAlias = Literal["upper", "lower"]
DataOrModel: TypeAlias = MatrixLike | Copula | Fit | JointFit

_POWER = Domain(lambda k: (k >= 1) & (k <= 100), "lie between 1 and 100", 6.0)
_LEAST_ROWS = 3  # Two rows always have a correlation of 1 or -1.
_DEFAULT_REPLICATES = DefaultCount(1000)
# This is the work of one conditional probability, in elements, by which ``map_rows`` sizes its chunks.
_CONDITIONAL_COST = 8

# This is the 32-point Gauss-Legendre rule, moved from [-1, 1] to [0, 1].
_LEGENDRE_RULE = np.polynomial.legendre.leggauss(32)
_NODES = 0.5 * _LEGENDRE_RULE[0] + 0.5
_WEIGHTS = 0.5 * _LEGENDRE_RULE[1]


class _TailWeighting(NamedTuple):
    """This says which measures are wanted: the powers k as a vector, the tail's width p, and which tail it is."""

    powers: np.ndarray
    p: float
    is_upper: bool


class _Quadrature(NamedTuple):
    """This is a rule for integrals over [0, p]^2, with u outside and v inside.

    Attributes:
        points: The points (u, v), of shape (outer, inner + 1, 2). The last of each u has v = p, and no weight.
        outer_weights: The weights of the u, of shape (outer,).
        inner_weights: The weights of the v, of shape (outer, inner).
    """

    points: np.ndarray
    outer_weights: np.ndarray
    inner_weights: np.ndarray


def _of_data(ranker: Ranker, counts: np.ndarray, weighting: _TailWeighting) -> np.ndarray:
    """Return the measures of the rows, each taken as often as its count. They are NaN if too few lie in the tail."""
    n = counts.sum()
    scores = (ranker(counts).middle * (n + 1.0) - 0.5) / n  # These are (rank - 1/2) / n.
    if weighting.is_upper:
        scores = 1.0 - scores
    depths = 1.0 - scores / weighting.p
    in_tail = np.all(depths > 0, axis=1) & (counts > 0)
    if in_tail.sum() < _LEAST_ROWS or not np.ptp(depths[in_tail], axis=0).all():
        return np.full(len(weighting.powers), np.nan)
    covariances = np.array([np.cov(depths[in_tail].T ** k, aweights=counts[in_tail]) for k in weighting.powers])
    return covariances[:, 0, 1] / np.sqrt(covariances[:, 0, 0] * covariances[:, 1, 1])


def _quadrature(p: float) -> _Quadrature:
    """Return the rule for a tail of width p. The inner integral is split at v = u, where strong dependence has a step.

    Cubed nodes crowd u towards the corner, and squared ones crowd v towards the step. The weights hold the derivatives
    of those changes of variable.
    """
    u = p * _NODES[:, None] ** 3
    outer_weights = 3.0 * p * _NODES**2 * _WEIGHTS
    v = np.hstack([u * _NODES, u + (p - u) * _NODES**2, np.full_like(u, p)])
    inner_weights = np.hstack([u * _WEIGHTS, 2.0 * (p - u) * _NODES * _WEIGHTS])
    return _Quadrature(np.stack(np.broadcast_arrays(u, v), axis=-1), outer_weights, inner_weights)


def _from_conditionals(h: np.ndarray, weighting: _TailWeighting) -> np.ndarray:
    """Return the measures from h = P(V <= v | U = u) at the quadrature's points, so that no cdf is needed."""
    p = weighting.p
    k = weighting.powers[:, None]
    points, outer_weights, inner_weights = _quadrature(p)
    a = 1.0 - points[:, 0, 0] / p
    b = 1.0 - points[:, :-1, 1] / p
    mass = outer_weights * h[:, -1]  # This is each u's part of P(U, V < p).

    def mass_times_b_to(power: np.ndarray) -> np.ndarray:
        """Return each u's part of E[B^power; U, V < p]. By parts in v, it is an integral of h."""
        slope = power[..., None] * b ** (power[..., None] - 1.0)
        return outer_weights * np.sum(slope * inner_weights * h[:, :-1], axis=-1) / p

    def mean_in_tail(parts: np.ndarray) -> np.ndarray:
        return np.sum(parts, axis=1) / mass.sum()

    b_parts = mass_times_b_to(k)
    mean_a = mean_in_tail(mass * a**k)
    mean_b = mean_in_tail(b_parts)
    variance_a = mean_in_tail(mass * a ** (2 * k)) - mean_a * mean_a
    variance_b = mean_in_tail(mass_times_b_to(2.0 * k)) - mean_b * mean_b
    covariance = mean_in_tail(b_parts * a**k) - mean_a * mean_b
    return np.asarray(covariance / np.sqrt(variance_a * variance_b))


def _of_copula(copula: Copula, weighting: _TailWeighting) -> np.ndarray:
    """Return the measures of a bivariate copula."""
    if weighting.is_upper:
        copula = copula.rotate()
    return _from_conditionals(np.asarray(copula.hfunc(_quadrature(weighting.p).points)), weighting)


def _conditional_kernel(likelihood: CopulaLikelihood, is_upper: bool, coefficients: Array, u: Array) -> Array:
    """Return the h-function at points of shape (2, rows), of the copula that the coefficients give."""
    copula = likelihood.family.build(list(coefficients), 2)
    return operations.turned_conditional(copula, 180 if is_upper else 0, u)


def _of_refits(fit: Fit, resampling: Resampling, weighting: _TailWeighting) -> np.ndarray:
    """Return the measures of the family's fit to each resample, with shape (replicates, powers); NaN if it fails."""
    sample = fitted(fit).training("A bootstrap")
    likelihood, rows = copula_problem(fit)
    require_rank_intervals(sample, "bootstrap")
    start = fitted(fit).coefficients if fit.converged else None
    refits = resampled_ranks(lambda resample: solve(likelihood, resample, start), rows, sample, resampling)
    points = _quadrature(weighting.p).points
    measures = np.full((resampling.replicates, len(weighting.powers)), np.nan)
    for index in np.flatnonzero(refits.usable):
        arguments = (refits.coefficients[index][:, None], points.reshape(-1, 2).T)
        h = map_rows(_conditional_kernel, (likelihood, weighting.is_upper), arguments, _CONDITIONAL_COST)
        measures[index] = _from_conditionals(np.asarray(h).reshape(points.shape[:2]), weighting)
    return measures


def _of_resamples(ranker: Ranker, resampling: Resampling, weighting: _TailWeighting) -> np.ndarray:
    """Return the empirical measures of each resample of the rows, with shape (replicates, powers)."""
    weights = np.ones(len(ranker.order))
    resampling.check(weights)
    measures = np.empty((resampling.replicates, len(weighting.powers)))
    with progress_bar(resampling.replicates, "Resampling", resampling.progress) as bar:
        for index in range(resampling.replicates):
            measures[index] = _of_data(ranker, resampling.counts(weights, index), weighting)
            bar.update()
    return measures


@overload
def tail_weighted_dependence(
    source: DataOrModel,
    k: Numbers = ...,
    p: float = ...,
    tail: TailName = ...,
    level: None = ...,
    *,
    replicates: int = ...,
    seed: KeyLike = ...,
    progress: bool | None = ...,
) -> np.ndarray: ...


@overload
def tail_weighted_dependence(
    source: DataOrModel,
    k: Numbers = ...,
    p: float = ...,
    tail: TailName = ...,
    level: float = ...,
    *,
    replicates: int = ...,
    seed: KeyLike = ...,
    progress: bool | None = ...,
) -> Band: ...


def tail_weighted_dependence(
    source: DataOrModel,
    k: Numbers = 6,
    p: float = 0.5,
    tail: TailName = "upper",
    level: float | None = None,
    *,
    replicates: int = _DEFAULT_REPLICATES,
    seed: KeyLike = 0,
    progress: bool | None = None,
) -> np.ndarray | Band:
    """Return the correlation of (1 - U / p)^k and (1 - V / p)^k given U, V < p, which weighs a tail's far end most.

    For the upper tail, 1 - U and 1 - V stand in place of U and V.

    Args:
        source: Two columns of data, whose (ranks - 1/2) / n give the empirical measure; or a bivariate copula or fit.
        k: One power or several, between 1 and 100.
        p: The width of the tail, as a probability.
        tail: "upper" or "lower".
        level: The confidence level of a band, for data or a fit. By default there is none.
        replicates: The number of resamples behind the band.
        seed: The seed of the resamples, or a JAX key.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        The measure, with the shape of ``k``: for one power, a NumPy float. With a ``level`` it is a ``Band``, whose
        limits are the percentiles of resampled rows' measures, moved so that their median is the estimate.

    Raises:
        ValueError: If the source is not bivariate, an option is out of range, or fewer than 3 rows lie in the tail.
        TypeError: If a band is asked of a copula that was not fitted.
    """
    one_of("tail", tail, ("upper", "lower"))
    powers = np.atleast_1d(checked("k", k, _POWER)).ravel()
    p = float(checked("p", p, OPEN_UNIT))
    weighting = _TailWeighting(powers, p, is_upper=tail == "upper")

    def shaped_like_k(values: np.ndarray) -> np.ndarray:
        return values.reshape(np.shape(k))[()]  # type: ignore[arg-type]

    if isinstance(source, Copula | Fit | JointFit):
        ranker = None
        estimate = _of_copula(as_pair_copula(source), weighting)
    else:
        ranker = Ranker(as_pairs(source))
        estimate = _of_data(ranker, np.ones(len(ranker.order)), weighting)
        if np.isnan(estimate).any():
            raise ValueError(
                f"Fewer than {_LEAST_ROWS} distinct rows lie in the {tail} tail of both columns at p = {p}. Raise p."
            )
    if level is None:
        if is_explicit(replicates):
            warn_of_unused(f"replicates={replicates}", "only a band is resampled. Add a level, such as 0.95.")
        return shaped_like_k(estimate)

    half_level = 0.5 * float(checked("level", level, OPEN_UNIT))
    resampling = Resampling(replicates, seed, progress)
    if ranker is None:
        replicated = _of_refits(cast(Fit, as_copula_fit(source)), resampling, weighting)
    else:
        replicated = _of_resamples(ranker, resampling, weighting)
    failed = int(np.isnan(replicated[:, 0]).sum())
    if failed:
        message = f"{failed} of {replicates} bootstrap replicates gave no measure, and were left out."
        warnings.warn(message, FitWarning, stacklevel=2)
    low, median, high = np.nanquantile(replicated, [0.5 - half_level, 0.5, 0.5 + half_level], axis=0)
    lower = estimate + low - median
    upper = estimate + high - median
    return Band(shaped_like_k(estimate), shaped_like_k(lower), shaped_like_k(upper))
