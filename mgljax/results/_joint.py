"""This module holds ``JointFit``, the result of fitting margins and a copula to raw values.

Its terms are the copula's and then each margin's. ``_joint_vine`` overrides what needs a single family.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast, overload

import numpy as np

from ..base._checks import one_of
from ..base._links import Link
from ..base._types import JointMethod, KeyLike, NewCovariates, Numbers, PredictionScale, TableLike
from ..copulas._registry import Family
from ..formulas._new_levels import reports_new_levels_once
from ..likelihoods._columns import count_intervals
from ..likelihoods._joint import JointLikelihood, copula_data, joint_table
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._traced import joint_summands
from ..likelihoods._truncation import TruncatedJointLikelihood, joint_likelihood
from ..likelihoods._user_units import solve_raw_values
from ..margins._law import Law
from ..models._bounds import BoundsLike
from ..models._joint import Joint
from ..models._joint_law import JointLaw
from ..models._simulation import GivenValues, Simulation, given_by_position
from ..runtime._rows import one_off
from ..solver._newton import Status
from ..solver._problem import Rows, consecutive_slices
from ..solver._profile import ProfileProblem
from ..solver._summand import Summand
from ._bounds import new_bounds
from ._copula import Fit, copula_of, plot_of, probability_sample, regressed_names
from ._correlations import is_partial
from ._estimates import Band, Estimates, Prediction, warn_of_lost_laws
from ._file import Entries, ModelDescription
from ._findings import Findings, about
from ._joint_rows import bounds_of_values, has_row_labels, in_one_order, read_censored, read_values
from ._margin import (
    MarginFit,
    MarginScale,
    chosen_ends_entry,
    margin_limits,
    margin_sample,
    observed_values,
    stored_laws,
)
from ._outcome import Outcome, ResultFields, result_fields
from ._reporting import FamilyAndDim
from ._risk import LossModel
from ._sample import Sample, designs_of, is_by_parameter
from ._tail_checks import joint_findings
from ._vine import VineFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def margin_links(columns: Sequence[str], laws: Sequence[Law]) -> dict[str, Link]:
    """Return the link of every margin's parameters, under names such as "loss.mu"."""
    margins = zip(columns, laws, strict=True)
    return {f"{column}.{name}": link for column, law in margins for name, link in law.links().items()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointFit(LossModel):
    """This is the result of ``fit_joint``: a law for each column, and a copula that joins them.

    Where a method takes ``X_new``, that is a data frame, or a matrix for every parameter that has covariates,
    or a dict from each such parameter's name to its own. By default it is the fitted rows.

    The model is the ground-up one, also where the fit was ``truncated``. A method that takes ``truncated`` gives it
    for rows in which every value exceeds its bound: bounds as for ``fit_joint``, or True for the fit's own.

    Attributes:
        params: The copula's parameters, and then each margin's under ``names`` such as "loss.mu".
        loglik: The log-likelihood at the estimate.
        n: The sum of the rows' weights.
        status: How the search for the optimum ended; ``message`` says it in words.
        cov_type: The kind of covariance behind ``cov`` and ``se``.
        iterations: The number of Newton steps.
        n_dropped: The number of rows left out for missing values.
        truncated: Whether the fitted rows were seen only above bounds.
        columns: The names of the columns.
        method: "ifm" if the margins were fitted first and then the copula, or "ml" if all were fitted at once.
    """

    columns: tuple[str, ...]
    method: JointMethod
    _family: Family | None = None  # None for a vine, which has a family for each edge
    _laws: tuple[Law, ...]

    @property
    def _single_family(self) -> Family:
        """Return the copula's family, for the methods that a vine overrides."""
        assert self._family is not None
        return self._family

    @property
    def family(self) -> str:
        """Return the copula family's name."""
        return self._single_family.name

    def _title(self) -> str:
        margins = ", ".join(f"{column} ~ {law}" for column, law in zip(self.columns, self._laws, strict=True))
        method = "two-step" if self.method == "ifm" else "full"
        return f"{self.family} copula with {margins}, by {method} maximum likelihood"

    def _chosen_ends(self) -> int:
        return sum(law.chosen_ends for law in self._laws)

    def _term_groups(self) -> list[slice]:
        """Return where the copula's terms lie among all, and then where each margin's do."""
        margin_sizes = [len(law.links()) for law in self._laws]
        return consecutive_slices([len(self._fitted.terms) - sum(margin_sizes), *margin_sizes])

    def _fields_of(self, terms: slice) -> ResultFields:
        """Return the fields of ``Estimates`` for the copula's terms or a margin's, with this fit's covariance."""
        fitted = self._fitted.part(terms)
        is_boundary_elsewhere = self.status is Status.BOUNDARY and not fitted.undetermined.any()
        return {field.name: getattr(self, field.name) for field in fields(Estimates)} | {
            "params": self.params[self._fitted.coefficients_of(terms)],
            "status": Status.CONVERGED if is_boundary_elsewhere else self.status,
            "_fitted": fitted,
        }

    @cached_property
    def margin_fits(self) -> tuple[MarginFit, ...]:
        """Return each margin as a ``MarginFit``. Loaded from a file, their ``loglik`` is NaN, as it needs the data."""
        return tuple(self._margin_fit(index) for index in range(len(self.columns)))

    def _margin_fit(self, index: int) -> MarginFit:
        """Return one margin's fit, whose parameters lose the column's name as their prefix."""
        column = self.columns[index]
        law = self._laws[index]
        common = self._fields_of(self._term_groups()[index + 1])
        fitted = common["_fitted"]
        terms = tuple(term._replace(name=name) for term, name in zip(fitted.terms, law.links(), strict=True))
        sample = None if fitted.sample is None else margin_sample(fitted.sample, index, column, law.links())
        common |= {"_fitted": replace(fitted, terms=terms, sample=sample), "loglik": math.nan}
        # With its rows at hand a margin checks itself, which spares it the draws of the whole model.
        common["_given_findings"] = about(self._findings, "margin", column) if sample is None else None
        selected_limits = self._selected_limits_of(index)
        fit = MarginFit(**common, column=column, _law=law, truncated=self.truncated, _selected_limits=selected_limits)
        if sample is None:
            return fit
        return replace(fit, loglik=float(fit.row_logliks() @ sample.weights))

    def _selected_limits_of(self, index: int) -> Callable[[], np.ndarray] | None:
        """Return the stand-in for a margin's ``margin_limits``, if other columns' bounds selected its rows."""
        sample = self._fitted.sample
        if not self.truncated or sample is None:
            return None
        likelihood, _ = self._problem(sample.values, sample.flags, sample.truncated, None)
        is_other_bounded = any(margin.truncated for other, margin in enumerate(likelihood.margins) if other != index)
        if not (isinstance(likelihood, TruncatedJointLikelihood) and is_other_bounded):
            return None
        # It holds the fit and not the likelihood, whose kernels cannot be pickled.
        return partial(self._seen_limits, sample, index)

    def _seen_limits(self, sample: Sample, index: int) -> np.ndarray:
        """Return the logits of a column's probabilities in these rows, given that every value exceeds its bound."""
        likelihood, rows = self._problem(sample.values, sample.flags, sample.truncated, None)
        assert isinstance(likelihood, TruncatedJointLikelihood)
        return likelihood.seen_limits(self._fitted.coefficients, rows, index)

    def _copula_fields(self) -> ResultFields:
        """Return the fields of the copula's ``CopulaFit``, which counts the margins' parameters in its criteria."""
        common = self._fields_of(self._term_groups()[0])
        margins_edf = self.edf - sum(term.edf for term in common["_fitted"].terms)
        note = f"loglik, AIC and BIC are the whole model's, with its margins' {round(margins_edf, 2):g} parameters."
        return common | {
            "columns": self.columns,
            "_is_of_joint_model": True,
            "_other_parameters": margins_edf,
            "_notes": (*self._notes, note),
            "_given_findings": self._copula_findings,
        }

    def _copula_findings(self) -> Findings:
        """Return the finding on the joint upper tail, if there is one."""
        return about(self._findings, "joint tail")

    def _check_tails(self, sample: Sample) -> Findings:
        in_margins = tuple(finding for fit in self.margin_fits for finding in fit._findings)
        limits = np.stack([margin_limits(fit, ground_up=True) for fit in self.margin_fits], axis=1)
        return in_margins + joint_findings(self.columns, self._loss_law(None), limits, sample, bool(in_margins))

    def _copula_part(self) -> Fit | VineFit:
        """Return the copula's fit, still with the raw values as its sample, which serves for its covariates alone."""
        return Fit(**self._copula_fields(), _family=self._single_family)

    @cached_property
    def copula_fit(self) -> Fit | VineFit:
        """Return the copula as a ``Fit`` or ``VineFit`` to the margins' probabilities.

        Its ``loglik``, AIC and BIC are the whole model's.
        """
        fit = self._copula_part()
        raw_sample = self._fitted.sample
        if raw_sample is None:
            return fit
        limits = np.stack([margin_limits(margin_fit, ground_up=True) for margin_fit in self.margin_fits], axis=-1)
        sample = probability_sample(raw_sample, limits)
        if self.truncated and raw_sample.truncated is not None:
            with one_off():
                margins = zip(self._loss_law(None).margins, raw_sample.truncated.T, strict=True)
                sample = sample._replace(truncated=np.column_stack([margin.cdf(bound) for margin, bound in margins]))
        return replace(fit, _fitted=replace(fit._fitted, sample=sample))

    def _loss_columns(self) -> tuple[str, ...]:
        return self.columns

    def _law_at(self, values: Sequence[np.ndarray], with_copula: bool = True) -> JointLaw:
        copula_terms, *margin_terms = self._term_groups()
        margins = [law.build(values[terms]) for law, terms in zip(self._laws, margin_terms, strict=True)]
        copula = copula_of(self._copula_part(), values[copula_terms]) if with_copula else None
        return JointLaw(copula, margins, self.params.dtype)

    def _reported_family(self) -> FamilyAndDim | None:
        return self._single_family, len(self.columns)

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

    def predict(
        self,
        X_new: NewCovariates | None = None,
        level: float | None = None,
        scale: PredictionScale = "parameter",
        *,
        parameter: str | None = None,
    ) -> Prediction:
        """Predict the copula's dependence parameter, any other parameter, or a column's mean, at each row.

        Args:
            X_new: The covariates, by default those of the fitted rows.
            level: A confidence level such as 0.95, to get pointwise limits too.
            scale: "parameter" for the natural scale, "link", or for the copula "tau" for Kendall's tau.
            parameter: Another of the copula's parameters, a margin's such as "loss.mu", or a column's name for its
                ground-up mean.

        Returns:
            A value for each row, or a NumPy scalar where nothing has rows; with a ``level``, a ``Band`` of them. With
            a vine and no ``parameter``, they are data frames of each edge's tau, as from ``copula_fit.predict``.

        Raises:
            ValueError: If the covariates are not the model's, or the parameter is unknown or lacks that scale.
        """
        copula_parameters = tuple(term.name for term in self._fitted.terms[self._term_groups()[0]])
        if parameter is None or parameter in copula_parameters:
            # A vine's fit takes the same arguments. Its frames are left out of this method's types.
            return cast(Fit, self._copula_part()).predict(X_new, level, scale, parameter=parameter)
        one_of("parameter", parameter, (*copula_parameters, *margin_links(self.columns, self._laws), *self.columns))
        fit, short_names = self._margin_with(parameter)
        if is_by_parameter(X_new, designs_of(self._fitted.terms)):
            X_new = {short_names[name]: rows for name, rows in X_new.items() if name in short_names} or None
        # The margin refuses the scale "tau".
        return fit.predict(X_new, level, cast(MarginScale, scale), parameter=short_names.get(parameter))

    def _margin_with(self, name: str) -> tuple[MarginFit, dict[str, str]]:
        """Return the margin that has this column or parameter, and its own name for each of its parameters here."""
        for column, law, fit in zip(self.columns, self._laws, self.margin_fits, strict=True):
            short_names = {f"{column}.{parameter}": parameter for parameter in law.links()}
            if name == column or name in short_names:
                return fit, short_names
        raise KeyError(name)

    @reports_new_levels_once
    def logpdf(
        self,
        y: Numbers | TableLike,
        X_new: NewCovariates | None = None,
        censored: Numbers | TableLike | None = None,
        *,
        truncated: BoundsLike | None = None,
    ) -> np.ndarray:
        """Return the joint log-density of rows of raw values. In zeros, counts and censored values it is a probability.

        Args:
            y: A data frame that has the model's columns, a matrix with them in order, or one row.
            X_new: The covariates, with one row or one for each row of y; by default those of the fitted rows.
            censored: True where a value is only known to be at least y.
            truncated: Bounds that every value is given to exceed. By default the density is the ground-up one.

        Returns:
            One value for each row.

        Raises:
            ValueError: If a value is outside its margin's range or does not exceed its bound, or the arguments do not
                agree in their rows.
            NotImplementedError: If bounds are given and the copula is a vine.
        """
        designs = designs_of(self._fitted.terms)
        inputs: dict[str, Any] = {"y": y, "censored": censored}
        if has_row_labels(truncated, self.columns):
            inputs["truncated"] = truncated
            (y, censored, truncated), X_new = in_one_order(inputs, X_new, designs)
        else:
            (y, censored), X_new = in_one_order(inputs, X_new, designs)
        bounds = new_bounds(self, self.columns, truncated, X_new)
        values = read_values(y, self.columns, self._laws)
        flags = read_censored(censored, values, self.columns)
        if bounds is not None:
            bounds = bounds_of_values(bounds, values)
        return self._row_logliks(values, flags, bounds, X_new)

    def _margin_rows(
        self, values: np.ndarray, flags: np.ndarray, bounds: np.ndarray | None, X_new: NewCovariates | None
    ) -> tuple[list[MarginLikelihood], Rows]:
        """Return the margins' likelihoods for checked values, and rows with their columns and all terms' covariates."""
        covariates = self._fitted.covariates(X_new)
        if any(len(matrix) not in (1, len(values)) for matrix in covariates.matrices.values()):
            raise ValueError(f"X_new must have one row, or one for each of the {len(values)} rows of y.")
        margins = [
            MarginLikelihood.for_data(law, flags[:, index], None if bounds is None else bounds[:, index])
            for index, law in enumerate(self._laws)
        ]
        return margins, self._fitted.rows(joint_table(margins, values, flags, bounds), covariates)

    def _problem(
        self, values: np.ndarray, flags: np.ndarray, bounds: np.ndarray | None, X_new: NewCovariates | None
    ) -> tuple[JointLikelihood, Rows]:
        """Return the whole model's likelihood for checked values, and its rows."""
        margins, rows = self._margin_rows(values, flags, bounds, X_new)
        regressed = regressed_names(self._fitted.terms[self._term_groups()[0]])
        return joint_likelihood(self._single_family, regressed, margins, rows.data), rows

    def _row_logliks(
        self, values: np.ndarray, flags: np.ndarray, bounds: np.ndarray | None, X_new: NewCovariates | None
    ) -> np.ndarray:
        """Return the log-likelihood of each row of checked values."""
        likelihood, rows = self._problem(values, flags, bounds, X_new)
        return likelihood.row_values(self._fitted.coefficients, rows)

    def row_logliks(self) -> np.ndarray:
        """Return the log-likelihood of each fitted row.

        Returns:
            One value for each row, before its weight.

        Raises:
            ValueError: If the model was loaded from a file, which does not hold the rows.
        """
        sample = self._fitted.training("row_logliks")
        return self._row_logliks(sample.values, sample.flags, sample.truncated, None)

    def _fitted_problem(self) -> tuple[JointLikelihood, Rows]:
        """Return the whole model's likelihood, and the fitted rows with their weights."""
        sample = self._fitted.training("This")
        likelihood, rows = self._problem(sample.values, sample.flags, sample.truncated, None)
        return likelihood, rows._replace(weights=sample.weights)

    def _summands(self) -> list[Summand]:
        return joint_summands(*self._fitted_problem())

    def _profile_in_step(self, position: int) -> ProfileProblem:
        """Return ``_profile_problem`` in the one of the two steps that estimates this entry."""
        copula = self._copula_part()
        if position >= len(copula.params):
            parts = consecutive_slices([len(fit.params) for fit in self.margin_fits], len(copula.params))
            margins = zip(self.margin_fits, parts, strict=True)
            return next(fit._profile_problem(position - part.start) for fit, part in margins if position < part.stop)
        # The probabilities of ``copula_fit`` have lost the far upper tail, which these logits keep.
        limits = np.stack([margin_limits(fit, ground_up=True) for fit in self.margin_fits])
        intervals = count_intervals((limits[:, 0] < limits[:, 1]).T)
        return copula._profile_on(copula_data(limits, intervals).T, intervals, position)

    def _profile_problem(self, position: int) -> ProfileProblem:
        if self.method == "ifm":
            return self._profile_in_step(position)
        if is_partial(self._single_family, len(self.columns), position):
            raise ValueError(
                f"Under method='ml', only the first column's correlations have a profile, and {self.names[position]} "
                "is none of them. Put one of its columns first, or use Wald's interval."
            )
        likelihood, rows = self._fitted_problem()
        rows = rows.with_penalty(self._fitted.penalty)
        maximise = partial(solve_raw_values, likelihood)
        return ProfileProblem(
            maximise, likelihood.links(), rows, self._fitted.coefficients, position, has_own_start=False
        )

    def simulate(
        self,
        key: KeyLike,
        n: int | None = None,
        X_new: NewCovariates | None = None,
        given: GivenValues | None = None,
        *,
        truncated: BoundsLike | None = None,
    ) -> np.ndarray:
        """Draw rows of raw values from the fitted model.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of rows, where covariates, bounds and given values have a single row or none. By default
                there is one for each of their rows, or else as many as were fitted.
            X_new: The covariates, by default those of the fitted rows.
            given: From a column's name or position to its known value: one, or one for each row. The other columns
                are drawn from their conditional law.
            truncated: Bounds that every value is given to exceed. By default the draws are ground-up.

        Returns:
            The draws, of shape (n, dim), with the columns in the model's order.

        Raises:
            ValueError: If a given value is impossible, no column is left to draw, the arguments do not agree in their
                rows, or the bounds are exceeded too rarely to simulate.
            NotImplementedError: If a count or a zero is given beside another column, or the copula cannot be drawn
                given those columns.

        Examples:
            >>> import mgljax as mj
            >>> claims = mj.datasets.danish(positive=True)
            >>> fit = mj.fit_joint("gaussian", ["Building", "Contents"], "lognormal", data=claims)
            >>> print(fit.simulate(0, 2, given={"Building": 10.0}).round(2))
            [[10.   11.32]
             [10.    1.5 ]]
        """
        given = {} if given is None else dict(given)
        inputs = {f"given[{column!r}]": values for column, values in given.items()}
        given_values, X_new = in_one_order(inputs, X_new, designs_of(self._fitted.terms))
        known = given_by_position(dict(zip(given, given_values, strict=True)), self.columns, self.params.dtype)
        simulation = Simulation.checked(
            self._loss_law(X_new),
            self.columns,
            n,
            known=known,
            bounds=new_bounds(self, self.columns, truncated, X_new),
            value_checks=[law.check_values for law in self._laws],
            default_draws=self.n,
        )
        warn_of_lost_laws(self, X_new)
        return simulation.run(key)

    @reports_new_levels_once
    def model(self, X_new: NewCovariates | None = None) -> Joint:
        """Return the fitted ground-up law as a ``Joint``, which JAX can transform.

        Args:
            X_new: The covariates, by default those of the fitted rows.

        Returns:
            The model at the estimates. A parameter that has covariates has one value for each row.

        Raises:
            ValueError: If the covariates are not the model's.

        Examples:
            >>> import mgljax as mj
            >>> claims = mj.datasets.danish(positive=True)
            >>> fit = mj.fit_joint("gaussian", ["Building", "Contents"], "lognormal", data=claims)
            >>> print(abs(fit.model().logpdf(claims).sum() - fit.loglik) < 1e-8)
            True
        """
        return self._as_joint(X_new)

    def plot(self, seed: int = 0) -> "Figure":
        """Draw a one-page diagnostic of the copula.

        Args:
            seed: The seed of the model's draws, and of the spreading of ties and intervals.

        Returns:
            The matplotlib figure.

        Raises:
            ValueError: If the model was loaded from a file, which does not hold the rows.
        """
        return plot_of(self, seed)

    def _description(self) -> Entries:
        return {
            "kind": "joint",
            "family": self.family,
            "columns": list(self.columns),
            "laws": list(map(str, self._laws)),
            "observed": list(map(observed_values, self._laws)),
            **chosen_ends_entry(self._laws),
            "method": self.method,
            "truncated": self.truncated,
        }

    @classmethod
    def _read_description(cls, entries: Entries, regressed: Collection[str]) -> ModelDescription:
        copula = Fit._read_description(entries, regressed)
        margins = read_margins(entries)
        return ModelDescription(copula.fields | margins.fields, copula.links | margins.links)


def read_margins(entries: Entries) -> ModelDescription:
    """Read what the file of a joint model says of everything but its copula."""
    columns = tuple(map(str, entries["columns"]))
    observed = entries.get("observed") or [None] * len(entries["laws"])
    laws = stored_laws(entries["laws"], observed, entries)
    method = str(entries["method"])
    joint_fields = {"columns": columns, "_laws": laws, "method": method, "truncated": bool(entries.get("truncated"))}
    return ModelDescription(joint_fields, margin_links(columns, laws))


def joint_result(
    outcome: Outcome, family: Family, margins: Sequence[MarginLikelihood], columns: tuple[str, ...], method: JointMethod
) -> JointFit:
    """Turn the outcome of fitting margins and a single family into its result."""
    return JointFit(
        **result_fields(outcome, (family, len(columns))),
        columns=columns,
        method=method,
        truncated=any(margin.truncated for margin in margins),
        _family=family,
        _laws=tuple(margin.law for margin in margins),
    )
