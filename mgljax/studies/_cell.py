"""This module checks one design of a study into a ``Cell``: the true model, its covariates, and what is fitted.

A study over several sample sizes or dimensions is a grid, with one cell for each pair.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..base._checks import FINITE, checked
from ..base._links import domain_of
from ..base._types import Numbers, TableLike
from ..copulas._registry import Family
from ..copulas.families._correlation import check_matrix
from ..formulas._design import Design
from ..inference._covariates import batch_fixed, require_independent_columns
from ..likelihoods._copula import CopulaLikelihood
from ..results._batch import batch_terms
from ..results._sample import fixed_predictors
from ..runtime._draws import seed_words
from ..runtime._placement import Processor
from ..solver._batches import Layout, plan
from ..tables._frames import as_matrix
from ._fused_step import Experiment, StepInputs, replicate_keys
from ._results import StudyMargins

StudyCovariance: TypeAlias = Literal["hessian", "sandwich", "rank", "godambe"]
# A study's covariates are one matrix for all replicates, or a JAX function of (key, n) that draws one for each.
StudyCovariates: TypeAlias = Numbers | TableLike | Callable[[Array, int], Array]

# A checkpoint knows the covariates by so many hexadecimal digits of their hash.
_DIGEST_DIGITS = 24


@dataclass(frozen=True)
class _CovariateSampler:
    """This is a user's function ``X(key, n)`` at one n. Unlike closures, equal ones share a compiled step."""

    function: Callable[[Array, int], Array]
    rows: int

    def __call__(self, key: Array) -> Array:
        """Return one replicate's covariates, of shape (rows, covariates)."""
        return self.function(key, self.rows)


@dataclass(frozen=True, eq=False)
class Cell:
    """This is one checked design of a study, at one sample size and dimension.

    Attributes:
        experiment: The part of the design that is compiled in.
        rows: The sample size of each replicate.
        seed: The study's seed.
        coefficients: The true model's coefficients, all on the link scale, in the study's precision.
        params: The same as a fit reports them: beta, and then the other parameters on their natural scale.
        design: The names of the covariates, or None without beta.
        covariates: The given covariates; for a function, those of replicate 0; None for the default ones.
        cov: The kind of covariance that each replicate reports.
        fixed: The values that each fit holds, as ``batch_terms`` takes them.
    """

    experiment: Experiment
    rows: int
    seed: int
    coefficients: np.ndarray
    params: np.ndarray
    design: Design | None
    covariates: np.ndarray | None
    cov: StudyCovariance = "hessian"
    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def fitted_names(self) -> tuple[str, ...]:
        """Return the name of each of a fit's coefficients."""
        parameters = tuple(self.experiment.fitted.links())
        return parameters if self.design is None else (*self.design.names, *parameters[1:])

    def holding(self, fixed: Mapping[str, float]) -> "Cell":
        """Return the cell whose fits hold those of these values that they have."""
        held = {name: value for name, value in fixed.items() if name in self.fitted_names}
        return replace(self, fixed=batch_fixed(self.experiment.fitted, self.design, held))

    @property
    def fixed_predictors(self) -> tuple[np.ndarray, ...]:
        """Return the fixed values as the solver's ``Rows`` hold them."""
        return fixed_predictors(batch_terms(self.experiment.fitted, self.design, self.fixed)) if self.fixed else ()

    @property
    def dim(self) -> int:
        """Return the copula's dimension."""
        return self.experiment.true.dim

    @property
    def margins(self) -> StudyMargins:
        """Return how the margins are treated, in the words of ``study``."""
        return "ranks" if self.experiment.fits_ranks else "known"

    def layout(self, replicates: int, processor: Processor | None = None) -> Layout:
        """Return the shapes in which one device fits so many replicates."""
        return plan(self.experiment.problem, self.rows, replicates, processor)

    def step_inputs(self, layout: Layout) -> StepInputs:
        """Return the part of the design that the compiled step takes at run time."""
        given_covariates = None
        if self.covariates is not None and self.experiment.draw_covariates is None:
            padded = np.pad(self.covariates.T, ((0, 0), (0, layout.capacity - self.rows)), mode="edge")
            given_covariates = padded.astype(self.coefficients.dtype)
        fixed = np.concatenate(self.fixed_predictors).astype(self.coefficients.dtype) if self.fixed else None
        return StepInputs._make(
            [seed_words(self.seed), self.coefficients, np.int32(self.rows), given_covariates, fixed]
        )

    def _covariates_identity(self) -> str:
        """Return a short text that changes with the covariates."""
        if self.covariates is None:
            return "default"
        # Drawn values are hashed in single precision, as their last digits depend on the device.
        is_drawn = self.experiment.draw_covariates is not None
        content = self.covariates.astype("<f4" if is_drawn else "<f8").tobytes()
        digest = hashlib.sha256(content).hexdigest()[:_DIGEST_DIGITS]
        return f"{'drawn' if is_drawn else 'given'} {digest}"

    def identity(self) -> dict[str, Any]:
        """Return all that a replicate's result depends on, as the JSON by which a checkpoint knows its design."""
        beta_count = self.experiment.covariate_count
        identity = {
            "family": self.experiment.true.family.name,
            "fit_family": self.experiment.fitted.family.name,
            "dim": self.dim,
            "n": self.rows,
            "beta": self.params[:beta_count].tolist(),
            "params": self.params[beta_count:].tolist(),
            "X": self._covariates_identity(),
            "margins": self.margins,
            "seed": self.seed,
            "dtype": self.coefficients.dtype.name,
        }
        if self.cov != "hessian":  # Checkpoints with the default have no such key, and must keep opening.
            identity["cov"] = self.cov
        if self.fixed:
            identity["fixed"] = dict(sorted(self.fixed.items()))
        return identity


def _partial_correlations(correlations: np.ndarray, dim: int) -> np.ndarray:
    """Return the partial correlations that parametrise a full matrix, from the entries above its diagonal.

    That of the pair i < j, given the variables before i, is L[j, i] / sqrt(1 - sum of L[j, k]**2 over k < i), where L
    is the Cholesky factor.
    """
    upper = np.triu_indices(dim, 1)
    matrix = np.eye(dim)
    matrix[upper] = correlations
    matrix.T[upper] = correlations
    check_matrix(matrix)
    factor = np.linalg.cholesky(matrix)
    residual_sd = np.sqrt(1.0 - np.cumsum(factor**2, axis=1) + factor**2)
    return np.asarray(factor.T[upper] / residual_sd.T[upper])


def _constant_parameters(model: CopulaLikelihood, params: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """Check the parameters without covariates, and return them on the natural scale and on the link scale."""
    first_constant = 1 if model.has_covariates else 0
    links = dict(list(model.links().items())[first_constant:])
    if set(params) != set(links):
        wanted = f"params must give exactly {', '.join(links)}" if links else "there are no other params"
        regressed = "With beta" if model.has_covariates else "Without beta"
        raise ValueError(
            f"{regressed}, for {model.family.name} in dimension {model.dim}, {wanted}; "
            f"but it gives {', '.join(params) or 'none'}."
        )
    for name, link in links.items():
        checked(name, params[name], domain_of(link))
    natural = np.array([params[name] for name in links], np.float64)
    before_link = natural.copy()
    if model.family.full:
        pair_count = model.dim * (model.dim - 1) // 2
        before_link[:pair_count] = _partial_correlations(natural[:pair_count], model.dim)
    return natural, np.array([link.linear(value) for link, value in zip(links.values(), before_link, strict=True)])


def _checked_beta(beta: Numbers | None, has_covariates: bool) -> np.ndarray:
    """Return the true coefficients of the dependence parameter as a vector, which is empty if there are none."""
    vector = np.zeros(0) if beta is None else np.atleast_1d(np.asarray(checked("beta", beta, FINITE), np.float64))
    if vector.ndim != 1 or (has_covariates and not len(vector)):
        raise ValueError(f"beta must hold one coefficient for each covariate, but it is {beta!r}.")
    return vector


def _first_draw(sampler: _CovariateSampler, seed: int) -> np.ndarray:
    """Return the covariates of replicate 0, which also shows that the user's function can be compiled."""
    try:
        covariate_key = replicate_keys(jnp.asarray(seed_words(seed)), jnp.int32(0))[0]
        return np.asarray(jax.jit(sampler)(covariate_key))
    except TypeError as error:
        raise TypeError(
            "A function given as X must be a JAX function of (key, n), but calling it failed: "
            f"{str(error).splitlines()[0]}"
        ) from error


def require_rows(rows: int, parameter_count: int) -> None:
    """Refuse a sample size that is too small for a model with so many parameters."""
    if rows <= max(parameter_count, 2):
        raise ValueError(f"There are too few rows: n is {rows} for {parameter_count} parameters.")


def make_cell(
    true_family: Family,
    fitted_family: Family,
    beta: Numbers | None,
    params: Mapping[str, float],
    X: StudyCovariates | None,
    rows: int,
    dim: int,
    fits_ranks: bool,
    seed: int,
    dtype: DTypeLike,
) -> Cell:
    """Check the arguments of ``study`` for one sample size and dimension, and return them as a cell."""
    beta_vector = _checked_beta(beta, X is not None)
    covariate_count = len(beta_vector)
    true_model = CopulaLikelihood(true_family, dim, covariate_count > 0)
    fitted_model = CopulaLikelihood(fitted_family, dim, covariate_count > 0)
    constants, constants_on_link_scale = _constant_parameters(true_model, params)
    require_rows(rows, fitted_model.table_problem(covariate_count).size)

    sampler = _CovariateSampler(X, rows) if callable(X) else None
    covariates = None
    names = None
    if X is not None:
        covariates, names = as_matrix("X", X if sampler is None else _first_draw(sampler, seed))
    design = None
    if covariate_count:
        design = Design(names or tuple(f"beta{index}" for index in range(covariate_count)))
    if covariates is not None and design is not None:
        if covariates.shape != (rows, covariate_count):
            raise ValueError(
                f"X must have shape ({rows}, {covariate_count}) for this n and beta, "
                f"but its shape is {covariates.shape}. No intercept is added."
            )
        if sampler is None:
            require_independent_columns(design, covariates, np.ones(rows), np.dtype(dtype))
        design.require_finite(covariates)

    return Cell(
        experiment=Experiment(true_model, fitted_model, covariate_count, fits_ranks, sampler),
        rows=rows,
        seed=seed,
        coefficients=np.concatenate([beta_vector, constants_on_link_scale]).astype(dtype),
        params=np.concatenate([beta_vector, constants]),
        design=design,
        covariates=covariates,
    )
