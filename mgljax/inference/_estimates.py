"""What every fitted model offers: estimates, their uncertainty, a summary and a file."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base._checks import OPEN_UNIT, checked
from ..base._display import Summarised, Summary, show_number
from ..base._links import Link
from ..formulas._design import Design
from ._newton import MAX_STEPS, Status
from ._problem import consecutive_slices
from ._solve import Solution

if TYPE_CHECKING:
    import pandas as pd

COVARIANCES = {
    "hessian": "hessian (observed information, which takes the model and any margins as known)",
    "sandwich": "sandwich (robust to a wrong model, with any margins taken as known)",
    "rank": "rank (corrected for margins estimated by ranks)",
    "bootstrap": "bootstrap (rows resampled, and margins estimated again)",
    "godambe": "Godambe (corrected for margins estimated in a first step)",
}


class FitWarning(UserWarning):
    """A fit ended on a boundary, or did not converge."""


class Band(NamedTuple):
    """Estimates with their pointwise confidence limits."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Term(NamedTuple):
    """One parameter of a model: a constant, or a linear predictor behind its link."""

    name: str
    link: Link
    design: Design | None

    @property
    def width(self) -> int:
        return 0 if self.design is None else len(self.design.names)


def term_slices(terms: Sequence[Term]) -> list[slice]:
    return consecutive_slices([max(term.width, 1) for term in terms])


def reported(terms: Sequence[Term], coefficients: Any) -> tuple[Any, Any]:
    """Constants on their natural scale and coefficients as they are, on the last axis; and each one's slope."""
    library = np if isinstance(coefficients, np.ndarray) else coefficients.__array_namespace__()
    values, slopes = [], []
    for term, part in zip(terms, term_slices(terms), strict=True):
        eta = coefficients[..., part]
        values.append(eta if term.design else term.link.value(eta))
        slopes.append(library.ones_like(eta) if term.design else term.link.slope(term.link.saturate(eta)))
    return library.concatenate(values, axis=-1), library.concatenate(slopes, axis=-1)


def normal_score(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + 0.5 * float(checked("level", level, OPEN_UNIT)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Summarised):
    """``params`` holds constants on their natural scale, and regression coefficients on the link scale."""

    params: np.ndarray
    loglik: float
    n: float
    status: Status
    cov_type: str
    iterations: int
    n_dropped: int
    _terms: tuple[Term, ...]
    _coefficients: np.ndarray  # all on the link scale
    _cov: np.ndarray  # of params, with those that have no optimum held fixed
    _undetermined: np.ndarray
    _notes: tuple[str, ...] = ()
    _sample: Any = field(default=None)  # the training data, which a saved file leaves out

    @property
    def names(self) -> list[str]:
        """The name of each entry of ``params``."""
        return [name for term in self._terms for name in self._names_of(term)]

    def _names_of(self, term: Term) -> Sequence[str]:
        return [term.name] if term.design is None else [f"{term.name}:{column}" for column in term.design.names]

    @property
    def cov(self) -> np.ndarray:
        """The covariance of ``params``. A parameter that ran to a boundary has an infinite variance."""
        return np.where(np.diag(self._undetermined), np.inf, self._cov)

    @property
    def se(self) -> np.ndarray:
        """The standard errors."""
        return np.asarray(np.sqrt(np.diagonal(self.cov)))

    @property
    def converged(self) -> bool:
        """Whether the fit reached an optimum inside the parameters' range."""
        return self.status is Status.CONVERGED

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2.0 * len(self.params) - 2.0 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with n the sum of the weights."""
        return math.log(self.n) * len(self.params) - 2.0 * self.loglik

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Wald intervals, of shape (parameters, 2)."""
        reach = normal_score(level) * self.se
        return np.stack([self.params - reach, self.params + reach], axis=1)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The estimates, standard errors and intervals, indexed by name."""
        import pandas as pd

        return pd.DataFrame(
            np.column_stack([self.params, self.se, self.conf_int(level)]),
            self.names,
            ["estimate", "se", "lower", "upper"],
        )

    @property
    def message(self) -> str:
        """How the fit ended, in words."""
        if self.status is Status.BOUNDARY:
            return (
                f"The optimum is on the boundary: {'; '.join(self._limits())}. "
                "Standard errors and tests do not hold there."
            )
        return {
            Status.CONVERGED: f"Converged in {self.iterations} iterations.",
            Status.MAX_ITERATIONS: f"The fit did not converge in {MAX_STEPS} iterations; do not rely on it.",
        }.get(
            self.status, "The fit failed: no step gave a higher, finite likelihood. The model may not suit these data."
        )

    def _limits(self) -> list[str]:
        found = []
        for term, part in zip(self._terms, term_slices(self._terms), strict=True):
            if not self._undetermined[part].any():
                continue
            if term.design is None:
                limit = term.link.lower if self._coefficients[part][0] < 0 else term.link.upper
                found.append(f"the likelihood levels off as {term.name} tends to {limit:g}")
            else:
                names = ", ".join(np.array(term.design.names)[self._undetermined[part]])
                found.append(
                    f"{term.name} runs to a limit of its range in some rows, so no finite value is best for {names}"
                )
        return found

    def _warn(self) -> None:
        if not self.converged:
            warnings.warn(f"{self._title()}. {self.message}", FitWarning, stacklevel=3)

    def _title(self) -> str:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the fit, as text that a notebook shows as HTML."""
        rows = [list(row) for row in zip(self.names, self.params, self.se, *self.conf_int(level).T, strict=True)]
        links = [
            term.link.describe(term.name) + (f" ~ {term.design.formula.text}" if term.design.formula else "")
            for term in self._terms
            if term.design
        ]
        dropped = f" ({self.n_dropped:,} left out for missing values)" if self.n_dropped else ""
        notes = [
            *([f"Coefficients are for {'; '.join(links)}"] if links else []),
            f"n {self.n:,.10g}{dropped}   loglik {show_number(self.loglik)}   AIC {self.aic:.2f}   BIC {self.bic:.2f}",
            f"Standard errors: {COVARIANCES[self.cov_type]}",
            *self._notes,
            self.message,
        ]
        return Summary.of(
            self._title(), ["", "estimate", "se", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"], rows, notes
        )

    def _training(self, purpose: str) -> Any:
        if self._sample is None:
            raise ValueError(f"{purpose} needs the data of the fit, which a saved model does not hold.")
        return self._sample

    def _design_matrices(self, new: Any) -> dict[str, np.ndarray]:
        """Each regressed parameter's covariates. A dict with an entry for each of them gives each its own."""
        designs = {term.name: term.design for term in self._terms if term.design is not None}
        if new is None and designs:
            return dict(self._training("Without new covariates, this").covariates)
        separate = isinstance(new, Mapping) and designs.keys() == new.keys()
        return {name: design.matrix(new[name] if separate else new) for name, design in designs.items()}

    def _values(self, new: Any) -> list[Any]:
        """Each parameter on its natural scale: a number, or one per row."""
        matrices = self._design_matrices(new)
        return [
            term.link.value(matrices[term.name] @ self.params[part]).astype(self.params.dtype)
            if term.design
            else self.params[part][0]
            for term, part in zip(self._terms, term_slices(self._terms), strict=True)
        ]

    def _identity(self) -> dict[str, Any]:
        """What names this kind of model in a file."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON, without its training data. ``mgljax.load`` reads it."""
        from ._storage import save

        save(self, path)


def common_fields(
    terms: Sequence[Term], solution: Solution, covariance: np.ndarray, inputs: Any, cov_type: str
) -> dict[str, Any]:
    """The fields of ``Estimates``, from a solution and a link-scale covariance."""
    params, slopes = reported(terms, solution.coefficients)
    status, undetermined = list(Status)[int(solution.status)], solution.undetermined.copy()
    for term, part in zip(terms, term_slices(terms), strict=True):
        if term.design is not None and status is Status.CONVERGED:
            eta = inputs.covariates[term.name] @ solution.coefficients[part]
            undetermined[part] = eta.max() > term.link.reach[1] or (
                eta.min() < term.link.reach[0] and not term.link.flat_below
            )
    return {
        "params": params,
        "loglik": float(solution.loglik),
        "n": int(total) if (total := float(inputs.weights.sum(dtype=np.float64))).is_integer() else total,
        "status": Status.BOUNDARY if status is Status.CONVERGED and undetermined.any() else status,
        "cov_type": cov_type,
        "iterations": int(solution.steps),
        "n_dropped": inputs.dropped,
        "_terms": tuple(terms),
        "_coefficients": solution.coefficients,
        "_cov": (covariance * np.outer(slopes, slopes)).astype(params.dtype),
        "_undetermined": undetermined,
        "_sample": inputs,
    }


def table_parts(
    data: np.ndarray, terms: Sequence[Term], covariates: Mapping[str, np.ndarray], weights: np.ndarray
) -> list[np.ndarray]:
    """A problem's table, as arrays of shape (rows, columns)."""
    return [data, *(covariates[term.name] for term in terms if term.design is not None), weights[..., None]]
