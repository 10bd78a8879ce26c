"""This module holds ``BatchFit``, the result of fitting one copula model to many data sets at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import jax
import numpy as np

from ..base._checks import array_library, is_traced, matrix_product
from ..base._display import Summary
from ..base._links import IDENTITY, Link
from ..base._types import AnyArray
from ..formulas._design import Design
from ..likelihoods._copula import CopulaLikelihood
from ..solver._newton import Status
from ..solver._problem import BatchEstimate
from ._estimates import COVARIANCES, normal_score
from ._reporting import reported_params, reported_with_jacobians, wald_limits
from ._sample import Term, fixed_predictors, is_fixed, terms_of
from ._summary import fixed_notes


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class BatchFit:
    """This is the result of ``fit_batch``: the fields of a ``Fit``, each with a first axis of replicates.

    It is a pytree, so a function under ``jit`` can return it.

    Attributes:
        params: The estimates, of shape (replicates, parameters).
        se: Their standard errors.
        cov: Their covariances, of shape (replicates, parameters, parameters).
        loglik: Each replicate's log-likelihood.
        n: Each replicate's sum of weights.
        iterations: Each replicate's number of Newton steps.
        status_code: The position of each replicate's status in ``Status``.
        family: The family's name.
        cov_type: The kind of covariance behind ``cov`` and ``se``.
    """

    params: AnyArray
    se: AnyArray
    cov: AnyArray
    loglik: AnyArray
    n: AnyArray
    iterations: AnyArray
    status_code: AnyArray
    family: str = field(metadata={"static": True})
    _names: tuple[str, ...] = field(metadata={"static": True})  # of each column of ``params``
    _links: tuple[Link, ...] = field(default=(), metadata={"static": True})  # of each column of ``params``
    cov_type: str = field(default="hessian", metadata={"static": True})
    _fixed: tuple[tuple[str, float], ...] = field(default=(), metadata={"static": True})  # the items of ``fixed``
    _noun: str = field(default="copula", metadata={"static": True}, kw_only=True)  # A study may fit other models.

    @property
    def names(self) -> list[str]:
        """Return the name of each column of ``params``."""
        return list(self._names)

    @property
    def fixed(self) -> dict[str, float]:
        """Return the columns of ``params`` that were held at given values, by name. Their standard errors are 0."""
        return dict(self._fixed)

    @property
    def status(self) -> np.ndarray:
        """Return each replicate's status, as text."""
        return np.array([status.value for status in Status])[np.asarray(self.status_code)]

    @property
    def converged(self) -> AnyArray:
        """Tell which replicates reached an optimum inside the parameters' range."""
        return self.status_code == Status.CONVERGED.code

    @property
    def aic(self) -> AnyArray:
        """Return each replicate's value of Akaike's information criterion."""
        return 2.0 * (len(self._names) - len(self._fixed)) - 2.0 * self.loglik

    @property
    def bic(self) -> AnyArray:
        """Return each replicate's value of the Bayesian information criterion."""
        return array_library(self.n).log(self.n) * (len(self._names) - len(self._fixed)) - 2.0 * self.loglik

    def conf_int(self, level: float = 0.95) -> AnyArray:
        """Return Wald intervals. A bounded constant's is made on its link scale, so that it stays in range.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and upper limits, of shape (replicates, parameters, 2).
        """
        half_widths = normal_score(level) * self.se
        links = self._links or (IDENTITY,) * len(self._names)
        limits = [
            wald_limits(link, self.params[..., column], half_widths[..., column]) for column, link in enumerate(links)
        ]
        library = array_library(half_widths)
        if not limits:  # A model without parameters still gives an empty array of the right shape.
            return library.stack([half_widths, half_widths], axis=-1)
        return library.stack(limits, axis=-2)

    def summary(self) -> Summary:
        """Return the spread of the converged estimates, and how many replicates ended in each way.

        Returns:
            Text to print, which a notebook shows as HTML.
        """
        is_converged = np.asarray(self.converged)
        params = np.asarray(self.params)[is_converged]
        se = np.asarray(self.se)[is_converged]
        rows = []
        if is_converged.sum() > 1:
            rows = list(zip(self.names, params.mean(0), params.std(0, ddof=1), se.mean(0), strict=True))
        title = f"{len(is_converged):,} fits of the {self.family} {self._noun}"
        notes = [
            f"Standard errors: {COVARIANCES[self.cov_type]}",
            *fixed_notes(self.fixed),
            count_statuses(self.status),
        ]
        return Summary.of(title, ["", "mean", "sd", "mean se"], rows, notes)

    def __repr__(self) -> str:
        """Show the summary, unless a JAX transformation has made the fields tracers or changed their axes."""
        if is_traced(self.params) or np.ndim(self.params) != 2:
            return f"BatchFit(params={self.params!r})"
        return repr(self.summary())

    def _repr_html_(self) -> str:
        """Show the summary in a notebook."""
        return self.summary()._repr_html_()


def count_statuses(status: np.ndarray) -> str:
    """Say how many replicates ended in each way, such as "98 converged, 2 boundary"."""
    counts = {kind: int(np.sum(status == kind)) for kind in Status}
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)


def batch_terms(likelihood: CopulaLikelihood, design: Design | None, fixed: Mapping[str, float]) -> tuple[Term, ...]:
    """Return a batch's terms. The design, if there is one, is the first parameter's."""
    links = likelihood.links()
    return terms_of(links, {} if design is None else {next(iter(links)): design}, fixed)


def _fixed_items(
    likelihood: CopulaLikelihood, terms: Sequence[Term], names: list[str]
) -> tuple[tuple[str, float], ...]:
    """Return the name and the reported value of each fixed column of ``params``."""
    if not any(term.fixed for term in terms):
        return ()
    coefficients = np.nan_to_num(np.concatenate(fixed_predictors(terms)))
    with jax.ensure_compile_time_eval():
        (params,) = reported_params(terms, coefficients[None], (likelihood.family, likelihood.dim))
    return tuple(compress(zip(names, params.tolist(), strict=True), is_fixed(terms)))


def batch_result(
    likelihood: CopulaLikelihood,
    design: Design | None,
    estimate: BatchEstimate,
    n: "AnyArray | float",
    fixed: Mapping[str, float] | None = None,
) -> BatchFit:
    """Turn the solver's estimates into their result. ``batch_terms`` explains the design and the fixed values."""
    terms = batch_terms(likelihood, design, fixed or {})
    names: list[str] = []
    links: list[Link] = []
    for term in terms:
        names += term.design.names if term.design else [term.name]
        links += [IDENTITY] * term.width if term.design else [term.link]

    params, jacobians = reported_with_jacobians(terms, estimate.coefficients, (likelihood.family, likelihood.dim))
    library = array_library(params)
    cov = matrix_product(matrix_product(jacobians, estimate.inverse_information), jacobians.swapaxes(1, 2))
    is_infinite = estimate.undetermined[:, None] & np.eye(params.shape[1], dtype=bool)[None]
    cov = library.where(is_infinite, np.inf, cov)
    variances = library.diagonal(cov, axis1=1, axis2=2)
    is_held = is_fixed(terms)
    if is_held.any():  # The root of a variance of 0 would have an infinite slope.
        se = library.where(is_held, variances, library.sqrt(library.where(is_held, 1.0, variances)))
    else:
        se = library.sqrt(variances)
    return BatchFit(
        params=params,
        se=se,
        cov=cov,
        loglik=estimate.loglik,
        n=library.broadcast_to(n, estimate.loglik.shape),
        iterations=estimate.steps,
        status_code=estimate.status,
        family=likelihood.family.name,
        _names=tuple(names),
        _links=tuple(links),
        _fixed=_fixed_items(likelihood, terms, names),
    )
