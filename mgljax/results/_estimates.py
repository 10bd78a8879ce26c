"""What every fitted model offers: estimates, their uncertainty, a summary and a file."""

import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from ..base._checks import OPEN_UNIT, checked, warn
from ..base._display import Summarised, Summary, show_number
from ..base._links import Link
from ..copulas._registry import Family
from ..solver._bootstrap import Replicates, replicates_root
from ..solver._newton import MAX_STEPS, Status
from ..solver._problem import Estimate
from ._file import to_json, write_model
from ._reporting import reported
from ._sample import Fitted, Sample, Term, term_slices

if TYPE_CHECKING:
    import pandas as pd

_FEW_CLUSTERS = 30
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


class Outcome(NamedTuple):
    """All that a result is made from."""

    terms: tuple[Term, ...]
    estimate: Estimate  # with the covariance that was asked for, unless there are replicates
    sample: Sample
    cov_type: str
    replicates: Replicates | None = None
    notes: tuple[str, ...] = ()


class Identity(NamedTuple):
    """What a file says of its kind of model: that class's own fields, and each parameter's link."""

    fields: dict[str, Any]
    links: dict[str, Link]


def draw_count(n: int | None, batch: tuple[int, ...], fitted_rows: float) -> int:
    return n if n is not None else batch[0] if batch else round(fitted_rows)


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
    _fitted: Fitted
    _notes: tuple[str, ...] = ()
    _other_parameters: int = 0  # those of a larger model whose log-likelihood this is

    @property
    def names(self) -> list[str]:
        """The name of each entry of ``params``."""
        return [name for term in self._fitted.terms for name in self._names_of(term)]

    def _names_of(self, term: Term) -> Sequence[str]:
        return [term.name] if term.design is None else [f"{term.name}:{column}" for column in term.design.names]

    @property
    def cov(self) -> np.ndarray:
        """The covariance of ``params``. A parameter that ran to a boundary has an infinite variance."""
        root = self._fitted.cov_root
        return np.where(np.diag(self._fitted.undetermined), np.inf, root @ root.T).astype(self.params.dtype)

    @property
    def se(self) -> np.ndarray:
        """The standard errors."""
        # Not from the variances, which underflow for a parameter below 1e-154.
        errors = np.hypot.reduce(self._fitted.cov_root, axis=1, initial=0.0)
        return np.where(self._fitted.undetermined, np.inf, errors).astype(self.params.dtype)

    @property
    def converged(self) -> bool:
        """Whether the fit reached an optimum inside the parameters' range."""
        return self.status is Status.CONVERGED

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2.0 * (len(self.params) + self._other_parameters) - 2.0 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with n the sum of the weights."""
        return math.log(self.n) * (len(self.params) + self._other_parameters) - 2.0 * self.loglik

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
        for term, part in zip(self._fitted.terms, term_slices(self._fitted.terms), strict=True):
            if not self._fitted.undetermined[part].any():
                continue
            if term.design is None:
                limit = term.link.lower if self._fitted.coefficients[part][0] < 0 else term.link.upper
                found.append(f"the likelihood levels off as {term.name} tends to {limit:g}")
            else:
                names = ", ".join(np.array(term.design.names)[self._fitted.undetermined[part]])
                found.append(
                    f"{term.name} runs to a limit of its range in some rows, so no finite value is best for {names}"
                )
        return found

    def _title(self) -> str:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the fit, as text that a notebook shows as HTML."""
        rows = [list(row) for row in zip(self.names, self.params, self.se, *self.conf_int(level).T, strict=True)]
        links = [
            term.link.describe(term.name) + (f" ~ {term.design.formula.text}" if term.design.formula else "")
            for term in self._fitted.terms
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

    def _identity(self) -> dict[str, Any]:
        """What names this kind of model in a file."""
        raise NotImplementedError

    @classmethod
    def _from_identity(cls, model: Mapping[str, Any], regressed: Collection[str]) -> Identity:
        """The inverse of ``_identity``, given the parameters that have covariates."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON, without its training data. ``mgljax.load`` reads it."""
        terms, coefficients, root = self._fitted.terms, self._fitted.coefficients, self._fitted.cov_root
        try:
            designs = {term.name: term.design.to_json() for term in terms if term.design is not None}
            json.dumps(designs, allow_nan=False)
        except (ValueError, TypeError) as error:
            cause = str(error).rstrip(".")
            raise ValueError(f"This model cannot be saved: {cause}. Compute such a term as a column first.") from None
        model = self._identity() | {
            "names": self.names,
            "params": to_json(self.params),
            "coefficients": to_json(coefficients),
            "cov_root": to_json(root),
            "is_root_exact": self._fitted.is_root_exact,
            "undetermined": self._fitted.undetermined.tolist(),
            "dtype": self.params.dtype.name,
            "loglik": to_json(self.loglik),
            "n": self.n,
            "n_dropped": self.n_dropped,
            "other_parameters": self._other_parameters,
            "status": self.status.value,
            "cov_type": self.cov_type,
            "iterations": self.iterations,
            "notes": list(self._notes),
            "designs": designs,
        }
        write_model(model, path)


Result = TypeVar("Result", bound=Estimates)


def fitted(fit: Estimates) -> Fitted:
    return fit._fitted


def parameter_values(fit: Estimates, new: Any = None) -> list[Any]:
    """Each parameter on its natural scale: a number, or one per row."""
    return fit._fitted.values(fit.params, new)


def precise_params(fit: Estimates) -> np.ndarray:
    """With regression coefficients in double precision, which collinear covariates need."""
    is_coefficient = np.array(
        [term.design is not None for term in fit._fitted.terms for _ in range(max(term.width, 1))]
    )
    return np.where(is_coefficient, fit._fitted.coefficients, fit.params)


def notes_of(fit: Estimates) -> tuple[str, ...]:
    return fit._notes


def title_of(fit: Estimates) -> str:
    return fit._title()


def with_warning(fit: Result) -> Result:
    """The fit, after a warning if it did not converge."""
    if not fit.converged:
        warn(f"{fit._title()}. {fit.message}", FitWarning)
    return fit


def _beyond_reach(outcome: Outcome) -> np.ndarray:
    """The coefficients of each predictor that passes its link's reach in some row."""
    terms, beyond = outcome.terms, np.zeros(len(outcome.estimate.coefficients), bool)
    for term, part in zip(terms, term_slices(terms), strict=True):
        if term.design is not None:
            eta = outcome.sample.covariates[term.name] @ outcome.estimate.coefficients[part]
            eta = eta + outcome.sample.offsets.get(term.name, 0.0)
            low, high = term.link.reach
            beyond[part] = eta.max() > high or (eta.min() < low and not term.link.flat_below)
    return beyond


def _cluster_note(count: int) -> str:
    caution = " With so few, they tend to be too small." if count < _FEW_CLUSTERS else ""
    return f"The standard errors allow for dependence within {count:,} clusters.{caution}"


def result_fields(outcome: Outcome, copula: tuple[Family, int] | None = None) -> dict[str, Any]:
    """The fields of ``Estimates``."""
    terms, estimate, sample, cov_type, replicates, notes = outcome
    status, undetermined = list(Status)[estimate.status], estimate.undetermined
    if status is Status.CONVERGED and (undetermined := _beyond_reach(outcome)).any():
        status = Status.BOUNDARY
    (params,), (jacobian,) = reported(terms, estimate.coefficients[None], copula)
    root = jacobian @ estimate.cov_root
    if sample.clusters is not None:
        notes = (*notes, _cluster_note(int(sample.clusters.max()) + 1))
    if replicates is not None:
        notes = (*notes, replicates.account())
        root = replicates_root(
            reported(terms, replicates.coefficients[replicates.usable], copula, False)[0], undetermined
        )
    # Results have the data's precision, unless a parameter lies beyond its range.
    limits = np.finfo(sample.dtype)
    fits_in = not np.any((params != 0) & ((abs(params) < limits.tiny) | (abs(params) > limits.max)))
    total = float(sample.weights.sum(dtype=np.float64))
    return {
        "params": params.astype(sample.dtype if fits_in else np.float64),
        "loglik": estimate.loglik,
        "n": int(total) if total.is_integer() else total,
        "status": status,
        "cov_type": cov_type,
        "iterations": estimate.steps,
        "n_dropped": sample.dropped,
        "_fitted": Fitted(terms, estimate.coefficients, root, undetermined, sample),
        "_notes": notes,
    }
