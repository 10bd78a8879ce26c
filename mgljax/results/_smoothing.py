"""What a penalty adds to a fit's covariance, and each smooth's degrees of freedom and test."""

import math
from dataclasses import replace

import numpy as np

from ..formulas._design import SmoothFit
from ..solver._problem import Estimate, Smoothing
from ._sample import Sample, Term, term_slices


def _within_clusters(terms: tuple[Term, ...], smoothing: Smoothing, sample: Sample, clusters: np.ndarray) -> np.ndarray:
    """The model's own sampling variance for each random effect whose rows all lie in one cluster.

    That cluster's scores cancel at the optimum, and a resample keeps its rows together, so neither shows this variance.
    """
    variances = np.zeros(len(smoothing.edf))
    for term, part in zip(terms, term_slices(terms), strict=True):
        for smooth, own in term.design.smooths if term.design else ():
            if not smooth.axes:
                rows, codes = np.nonzero(sample.covariates[term.name][:, own])
                counts = np.bincount(np.unique([codes, clusters[rows]], axis=1)[0], minlength=smooth.width)
                edf = np.clip(smoothing.edf[part][own], 0.0, 1.0)
                variances[part][own] = (counts == 1) * edf * (1.0 - edf) / smoothing.penalty[part][own]
    return variances


def penalty_root(terms: tuple[Term, ...], smoothing: Smoothing, sample: Sample) -> np.ndarray:
    """A root of what a covariance from scores or from replicates lacks, on the link scale."""
    if sample.clusters is None:
        return smoothing.bias_root
    return np.hstack([smoothing.bias_root, np.diag(_within_clusters(terms, smoothing, sample, sample.clusters) ** 0.5)])


def leading_contrasts(columns: np.ndarray, weights: np.ndarray, root: np.ndarray, count: int) -> np.ndarray:
    """The combinations of a curve's coefficients in which its values vary most, each with a variance of 1.

    The penalty holds the others near 0, and a test that counted them would lose its power (Wood, 2013).
    """
    sizes, axes = np.linalg.eigh((columns.T * weights) @ columns)
    to_values = (axes * np.sqrt(np.maximum(sizes, 0.0))).T
    directions, errors, _ = np.linalg.svd(to_values @ root, full_matrices=False)
    count = min(count, int(np.sum(errors > 1e-10 * errors[0])))
    return np.asarray((directions[:, :count] / errors[:count]).T @ to_values)


def _test_of_variance(effects: np.ndarray, root: np.ndarray, bias_root: np.ndarray) -> tuple[float, float]:
    """The effects' sum of squares, scaled to the chi-squared law with its mean and variance if they are all 0."""
    null = root @ root.T - bias_root @ bias_root.T
    mean, half_variance = np.trace(null), np.sum(null * null)
    if not mean > 1e-12 * np.sum(root * root):  # other terms span these columns
        return math.nan, math.nan
    return float(effects @ effects * mean / half_variance), float(mean * mean / half_variance)


def with_smooth_fits(terms: tuple[Term, ...], estimate: Estimate, root: np.ndarray, sample: Sample) -> tuple[Term, ...]:
    """The terms, with what the fit found for each smooth. ``root`` is that of the reported covariance."""
    if (smoothing := estimate.smoothing) is None:
        return terms
    finished = []
    for term, part in zip(terms, term_slices(terms), strict=True):
        fits = []
        for smooth, columns in term.design.smooths if term.design else ():
            own = slice(part.start + columns.start, part.start + columns.stop)
            coefficients, test = estimate.coefficients[own], (math.nan, math.nan)
            test_df = float(smoothing.test_df[own].sum())
            if np.isfinite(root[own]).all() and not estimate.undetermined[own].any():
                if smooth.axes:
                    count = max(1, math.ceil(test_df - 0.05))
                    values = sample.covariates[term.name][:, columns]
                    scores = leading_contrasts(values, sample.weights, root[own], count) @ coefficients
                    test = float(scores @ scores), len(scores)
                else:
                    test = _test_of_variance(coefficients, root[own], smoothing.bias_root[own, own])
            spread = math.nan if smooth.axes else float(smoothing.penalty[own.start] ** -0.5)
            fits.append(SmoothFit(float(smoothing.edf[own].sum()), test_df, *test, spread))
        finished.append(term._replace(design=replace(term.design, fits=tuple(fits))) if term.design and fits else term)
    return tuple(finished)
