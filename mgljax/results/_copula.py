"""This module holds ``Fit``, the result of fitting a copula or a copula regression, and the base that vines share.

The functions at its end rebuild a fit's likelihood and rows, for diagnostics and refits.
"""

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, overload

import numpy as np
from jax import Array

from ..base._checks import Real, array_library, is_traced, one_of, working_dtype
from ..base._parametric import batch_shape
from ..base._types import KeyLike, NewCovariates, PredictionScale
from ..copulas._copula import Copula
from ..copulas._registry import Family, resolve_family
from ..copulas.families._elliptical import Elliptical
from ..likelihoods._columns import copula_columns, count_intervals
from ..likelihoods._copula import CopulaLikelihood, shared_likelihood
from ..likelihoods._traced import copula_summands
from ..models._sizes import draw_count
from ..runtime._rows import one_off
from ..runtime._settings import without_checks
from ..solver._covariance import row_log_likelihoods
from ..solver._maximum_likelihood import solve
from ..solver._newton import Status
from ..solver._problem import Rows, distinct_rows
from ..solver._profile import ProfileProblem
from ..solver._summand import Summand
from ._correlations import is_partial, with_entry_first
from ._estimates import Band, Estimates, Prediction, parameter_values, warn_of_lost_laws
from ._file import Entries, ModelDescription
from ._findings import Findings
from ._outcome import Outcome, result_fields
from ._prediction import on_link_scale, predict_correlation, predict_parameter
from ._reporting import FamilyAndDim
from ._sample import Sample, Term
from ._tail_checks import copula_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Kendall's tau of up to so many distinct rows is worked out without compiling, though each may take a quadrature.
_FEW_QUADRATURES = 512
# Independence has a log-likelihood of 0. A fit on a boundary that comes this close is taken to have reached it.
_NEGLIGIBLE_LOGLIK = 1e-3
# A title names up to so many columns, and counts any more.
_MOST_NAMED_COLUMNS = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CopulaFit(Estimates):
    """This is what the fits of a single family and of a vine share.

    Attributes:
        columns: The names of the coordinates.
        _is_of_joint_model: Whether this is the copula of a joint fit, whose ``loglik`` is then the whole model's.
    """

    columns: tuple[str, ...]
    _is_of_joint_model: bool = False

    @property
    def family(self) -> str:
        """Return the family's name, or "vine"."""
        raise NotImplementedError

    @property
    def dim(self) -> int:
        """Return the number of coordinates."""
        return len(self.columns)

    def _copula_at(self, values: Sequence[np.ndarray]) -> Copula:
        """Return the fit's kind of copula, with a natural value or one per row for each of its terms."""
        raise NotImplementedError

    def _profile_problem(self, position: int) -> ProfileProblem:
        return self._profile_on(*sample_columns(unselected_sample(self, "A profile likelihood")), position)

    def _profile_on(self, logits: np.ndarray, intervals: int, position: int) -> ProfileProblem:
        """Return ``_profile_problem`` on these columns of a ``CopulaLikelihood``, which has so many intervals."""
        raise NotImplementedError

    def _shown_columns(self) -> str:
        """Name or count the columns, for a title."""
        return ", ".join(self.columns) if self.dim <= _MOST_NAMED_COLUMNS else f"{self.dim} columns"

    def _check_tails(self, sample: Sample) -> Findings:
        return copula_findings(self.columns, self._copula_at, parameter_values(self), sample)

    def _loglik_of_other_parts(self) -> float:
        if not self._is_of_joint_model:
            return 0.0
        weights = self._fitted.training("This").weights
        return self.loglik - float(self.row_logliks()[weights > 0] @ weights[weights > 0])

    def copula(self, X_new: NewCovariates | None = None) -> Copula:
        """Return the fitted copula.

        Args:
            X_new: The covariates: a data frame, a matrix, or a dict of them by parameter. By default they are those
                of the fitted rows.

        Returns:
            The copula. A regression's has parameters for each row.

        Raises:
            ValueError: If the covariates are not the model's, or a loaded regression is given none.
        """
        copula = self._copula_at(parameter_values(self, X_new))
        warn_of_lost_laws(self, X_new)
        return copula

    def simulate(self, key: KeyLike, n: int | None = None, X_new: NewCovariates | None = None) -> Array:
        """Draw points from the fitted copula.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of points, for a single row of covariates or none. By default there is one for each row of
                covariates, or else as many as were fitted.
            X_new: The covariates, by default those of the fitted rows.

        Returns:
            The points, of shape (n, dim).

        Raises:
            ValueError: If n and the covariates do not agree in their rows.
        """
        copula = self.copula(X_new)
        with one_off():
            return copula.sample(key, draw_count(n, batch_shape(copula), self.n))

    def row_logliks(self) -> np.ndarray:
        """Return the log-likelihood of each fitted row.

        Returns:
            One value for each row, before its weight.

        Raises:
            ValueError: If the model was loaded from a file, which does not hold the rows.
        """
        raise NotImplementedError

    def plot(self, seed: int = 0) -> "Figure":
        """Draw a one-page diagnostic: for a family its density, residuals and tails, and for a vine its first tree.

        Args:
            seed: The seed of the model's draws, and of the spreading of ties and intervals.

        Returns:
            The matplotlib figure.

        Raises:
            ValueError: If the model was loaded from a file, which does not hold the rows.
        """
        return plot_of(self, seed)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(CopulaFit):
    """This is the result of ``fit``: one copula family, whose parameters may depend on covariates.

    Attributes:
        params: Without covariates, the parameters on their natural scale, in the constructor's order. With them, the
            coefficients on the link scale, and then the remaining parameters.
        loglik: The log-likelihood at the estimate.
        n: The sum of the rows' weights.
        status: How the search for the optimum ended; ``message`` says it in words.
        cov_type: The kind of covariance behind ``cov`` and ``se``.
        iterations: The number of Newton steps.
        n_dropped: The number of rows left out for missing values.
        columns: The names of the coordinates.
    """

    _family: Family

    @property
    def family(self) -> str:
        """Return the family's name."""
        return self._family.name

    def _names_of(self, term: Term) -> Sequence[str]:
        """Leave the prefix off the coefficients of the usual regression, of the dependence parameter alone."""
        if term.design is not None and regressed_names(self._fitted.terms) == (self._dependence,):
            return term.design.names
        return super()._names_of(term)

    @property
    def _dependence(self) -> str:
        """Return the name of the parameter that a single formula moves."""
        return dependence_parameter(self._family, self.dim)

    def _title(self) -> str:
        kind = "copula regression" if regressed_names(self._fitted.terms) else "copula"
        return f"{self.family} {kind} of {self._shown_columns()}"

    def _is_at_independence(self) -> bool:
        """Tell whether a fit on a boundary has run to independence, by its log-likelihood or its first parameter."""
        if abs(self.loglik) < _NEGLIGIBLE_LOGLIK:
            return True
        if not self._fitted.terms:
            return False
        first = self._fitted.terms[0]
        return bool(first.design is None and first.link.flat_below and self._fitted.coefficients[0] < 0)

    def _boundary_clauses(self) -> list[str]:
        """Add advice where the boundary is independence."""
        clauses = super()._boundary_clauses()
        if self.status is Status.BOUNDARY and self._is_at_independence():
            clauses.append(
                "the data look independent or negatively dependent, which a rotated or an elliptical family can fit"
            )
        return clauses

    def _copula_at(self, values: Sequence[np.ndarray]) -> Copula:
        likelihood = shared_likelihood(self._family, self.dim, regressed_names(self._fitted.terms))
        return self._family.copula(likelihood.in_family_order(values), self.dim)

    @overload
    def predict(
        self,
        X_new: NewCovariates | None = ...,
        level: None = ...,
        scale: PredictionScale = ...,
        *,
        parameter: str | None = ...,
    ) -> np.ndarray: ...

    @overload
    def predict(
        self,
        X_new: NewCovariates | None = ...,
        level: float = ...,
        scale: PredictionScale = ...,
        *,
        parameter: str | None = ...,
    ) -> Band: ...

    @without_checks
    def predict(
        self,
        X_new: NewCovariates | None = None,
        level: float | None = None,
        scale: PredictionScale = "parameter",
        *,
        parameter: str | None = None,
    ) -> Prediction:
        """Predict the dependence parameter, or Kendall's tau, at each row.

        Args:
            X_new: The covariates: a data frame, a matrix, or a dict of them by parameter. By default they are those
                of the fitted rows. JAX may trace the matrix, or numeric columns in a dict.
            level: A confidence level such as 0.95, to get pointwise limits too. They are made on the link scale.
                Where tau depends on several parameters, its limits allow for all of them.
            scale: "parameter" for the natural scale, "link", or "tau" for Kendall's tau.
            parameter: The name of another parameter than the one that a single formula moves.

        Returns:
            A value for each row, or a NumPy scalar where nothing has rows; with a ``level``, a ``Band`` of them.

        Raises:
            ValueError: If the covariates are not the model's, the scale or the parameter is unknown, tau is asked of
                one parameter, or the family has no single dependence parameter.

        Examples:
            >>> import mgljax as mj
            >>> claims = mj.datasets.danish(positive=True)
            >>> u = mj.pseudo_obs(claims[["Building", "Contents"]])
            >>> fit = mj.fit("gumbel", u, formula="year", data=claims)
            >>> band = fit.predict({"year": [1980, 1990]}, level=0.95, scale="tau")
            >>> print(band.estimate.round(2), band.lower.round(2), band.upper.round(2))
            [0.16 0.14] [0.11 0.1 ] [0.22 0.2 ]
        """
        one_of("scale", scale, ("parameter", "link", "tau"))
        if self._family.full and (parameter != "df" or scale == "tau"):
            raise ValueError(f"{self.family} has no single dependence parameter to predict. Use params or copula().")
        if scale != "tau":
            name = parameter or self._dependence
            return predict_parameter(self, name, X_new, level, on_link_scale if scale == "link" else None)
        if parameter is not None:
            raise ValueError("Kendall's tau belongs to the whole copula, so scale='tau' takes no parameter.")
        # An elliptical family's tau depends on its correlation alone.
        if len(self._fitted.terms) > 1 and not issubclass(self._family.kind, Elliptical):
            return predict_correlation(self, [term.name for term in self._fitted.terms], X_new, level, self._tau_at)
        return predict_parameter(self, self._dependence, X_new, level, self._tau_along_dependence)

    def _tau_at(self, predictors: Real) -> Real:
        """Return Kendall's tau for link-scale parameters on a first axis, working out each distinct set once."""
        columns = predictors.reshape(len(predictors), -1)
        distinct = position_among_distinct = np.arange(columns.shape[1])
        if not is_traced(columns):
            distinct, position_among_distinct = distinct_rows(columns)
        values = [term.link.value(eta) for term, eta in zip(self._fitted.terms, columns[:, distinct], strict=True)]
        copula = self._copula_at(values)
        with one_off() if len(distinct) <= _FEW_QUADRATURES else nullcontext():
            taus = mean_over_pairs(copula, copula.kendall_tau())
        return taus[position_among_distinct].reshape(predictors.shape[1:])

    def _tau_along_dependence(self, eta: Real) -> Real:
        """Return tau from the dependence parameter's predictor, for a family in which the others do not matter."""
        # The others are set to 0 on their link scales.
        factors = [1.0 if term.name == self._dependence else 0.0 for term in self._fitted.terms]
        return self._tau_at(array_library(eta).stack([eta * factor for factor in factors]))

    def row_logliks(self) -> np.ndarray:
        likelihood, rows = copula_problem(self)
        return row_log_likelihoods(likelihood, self._fitted.coefficients, rows)

    def _summands(self) -> list[Summand]:
        return copula_summands(*copula_problem(self))

    def _profile_on(self, logits: np.ndarray, intervals: int, position: int) -> ProfileProblem:
        model = self._fitted
        likelihood = shared_likelihood(self._family, self.dim, regressed_names(model.terms), intervals)
        rows = model.training("This").rows(logits, model.terms).with_penalty(model.penalty)
        problem = ProfileProblem(partial(solve, likelihood), likelihood.links(), rows, model.coefficients, position)
        if is_partial(self._family, self.dim, position):
            return with_entry_first(problem, self._family, self.dim, self.params)
        return problem

    def _reported_family(self) -> FamilyAndDim:
        return self._family, self.dim

    def _description(self) -> Entries:
        return {"kind": "copula", "family": self.family, "columns": list(self.columns)}

    @classmethod
    def _read_description(cls, entries: Entries, regressed: Collection[str]) -> ModelDescription:
        columns = tuple(map(str, entries["columns"]))
        family = resolve_family(entries["family"])
        regressed_in_order = tuple(name for name in family.links(len(columns)) if name in regressed)
        likelihood = CopulaLikelihood(family, len(columns), regressed_in_order)
        return ModelDescription({"columns": columns, "_family": family}, likelihood.links())


def regressed_names(terms: Sequence[Term]) -> tuple[str, ...]:
    """Return the names of the parameters that have covariates."""
    return tuple(term.name for term in terms if term.design is not None)


def dependence_parameter(family: Family, dim: int) -> str:
    """Return the name of the parameter that a single formula moves, and refuse a family that has none."""
    if not family.links(dim):
        raise ValueError(f"The {family.name} copula has no parameter, so it takes no covariates and predicts nothing.")
    return list(family.links(dim))[family.regressed(dim)]


def mean_over_pairs(copula: Copula, measure: Array) -> Real:
    """Return a measure of association as one number for each row: a matrix gives the mean off its unit diagonal."""
    values = array_library(measure).asarray(measure)
    if values.ndim == len(batch_shape(copula)):
        return values
    return (values.sum(axis=(-2, -1)) - copula.dim) / (copula.dim * (copula.dim - 1))


def plot_of(fit: Estimates, seed: int) -> "Figure":
    """Draw any fit's diagnostic page. The import goes against the layers, and loads matplotlib, so it is made late."""
    from ..plots import diagnostic_page

    return diagnostic_page(fit, seed)  # type: ignore[arg-type]  # The kinds of fit that call this cannot be named here.


def copula_result(outcome: Outcome, family: Family, columns: tuple[str, ...]) -> Fit:
    """Turn the outcome of fitting one family into its result."""
    return Fit(**result_fields(outcome, (family, len(columns))), columns=columns, _family=family)


def copula_of(fit: CopulaFit, values: Sequence[np.ndarray]) -> Copula:
    """Return the fit's kind of copula, with a natural value or one per row for each of its terms."""
    return fit._copula_at(values)


def unselected_sample(fit: CopulaFit, purpose: str) -> Sample:
    """Return the fitted rows, and refuse them if bounds kept them from being a sample of the copula itself."""
    sample = fit._fitted.training(purpose)
    if sample.truncated is not None:
        raise ValueError(
            f"{purpose} takes the rows for a sample of the copula, but they were seen only above their bounds. "
            "Judge whole joint models instead: one by copula_gof or wald_test, and two by likelihood_ratio_test "
            "or vuong_test."
        )
    return sample


def copula_problem(fit: Fit) -> tuple[CopulaLikelihood, Rows]:
    """Return the likelihood that the fit's coefficients maximise, and its rows."""
    return copula_rows(fit._family, unselected_sample(fit, "This"), regressed_names(fit._fitted.terms))


def probability_sample(sample: Sample, limits: np.ndarray) -> Sample:
    """Return the sample with the probabilities of these lower and upper logits, of shape (2, rows, dim), as values."""
    lower, upper = np.exp(-np.logaddexp(0.0, -limits))
    is_exact = lower == upper
    # An exact value so far out that its probability rounds to 0 or 1 takes the nearest float inside.
    precision = np.finfo(upper.dtype)
    inside = np.clip(upper, precision.tiny, 1.0 - precision.epsneg)
    return sample._replace(
        values=np.where(is_exact, inside, upper),
        lower=None if is_exact.all() else np.where(is_exact, inside, lower),
        censored=None,
        truncated=None,
    )


def sample_columns(sample: Sample) -> tuple[np.ndarray, int]:
    """Return a sample's probabilities as the columns of a ``CopulaLikelihood``, and that likelihood's ``intervals``."""
    intervals = 0 if sample.lower is None else count_intervals(sample.lower < sample.values)
    return copula_columns(sample.values, sample.lower if intervals else None, working_dtype()), intervals


def copula_rows(family: Family, sample: Sample, regressed: bool | tuple[str, ...]) -> tuple[CopulaLikelihood, Rows]:
    """Return a family's likelihood for a sample of probabilities, and its rows."""
    data, intervals = sample_columns(sample)
    likelihood = shared_likelihood(family, sample.values.shape[1], regressed, intervals)
    return likelihood, sample.rows(data, sample.terms(likelihood.links()))
