"""This module holds ``MarginFit``, the result of fitting a univariate law, and what diagnostics read of one."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias, cast, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import Real, as_real, is_traced, one_of
from ..base._parametric import batch_shape
from ..base._types import Json, KeyLike, NewCovariates
from ..formulas._new_levels import reports_new_levels_once
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._traced import margin_summands
from ..likelihoods._user_units import solve_raw_values
from ..margins._empirical import Observed
from ..margins._law import Law
from ..margins._left_truncated import LeftTruncated
from ..margins._margin import Margin
from ..margins._registry import resolve_law
from ..models._bounds import BoundsLike
from ..models._joint_law import JointLaw
from ..models._sizes import draw_count
from ..runtime._draws import as_key
from ..runtime._rows import one_off
from ..runtime._settings import without_checks
from ..solver._covariance import row_log_likelihoods
from ..solver._problem import Rows
from ..solver._profile import ProfileProblem
from ..solver._summand import Summand
from ..tables._tracers import holds_tracers
from ._bounds import new_bounds
from ._copula import plot_of
from ._estimates import Band, Prediction, warn_of_lost_laws
from ._file import Entries, ModelDescription
from ._findings import Findings
from ._mean import predict_mean
from ._outcome import Outcome, result_fields
from ._prediction import on_link_scale, predict_parameter
from ._risk import LossModel
from ._sample import Sample
from ._tail_checks import margin_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MarginScale: TypeAlias = Literal["parameter", "link"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginFit(LossModel):
    """This is the result of ``fit_margin``.

    The law is the ground-up one, also where the fit was ``truncated``. A method that takes ``truncated`` gives it
    above a bound instead: a number, one per row, the name of a column of ``X_new``, or True for the fit's own bounds.

    Attributes:
        params: The law's parameters. One with covariates is replaced, in place, by its link-scale coefficients.
        loglik: The log-likelihood at the estimate.
        n: The sum of the rows' weights.
        status: How the search for the optimum ended; ``message`` says it in words.
        cov_type: The kind of covariance behind ``cov`` and ``se``.
        iterations: The number of Newton steps.
        n_dropped: The number of rows left out for missing values.
        truncated: Whether the fitted values were seen only above bounds.
        column: The name of the fitted column.
    """

    column: str
    _law: Law  # with its parameters left open
    # Where other columns' bounds also decided which rows were seen, this stands in for ``margin_limits``.
    _selected_limits: Callable[[], np.ndarray] | None = None

    @property
    def law(self) -> str:
        """Return the margin's description, such as "hurdle(lognormal)"."""
        return str(self._law)

    def _title(self) -> str:
        return f"{self.law} margin of {self.column}"

    def _chosen_ends(self) -> int:
        return self._law.chosen_ends

    def margin(self, X_new: NewCovariates | None = None, *, truncated: BoundsLike | None = None) -> Margin:
        """Return the fitted law.

        Args:
            X_new: The covariates: a data frame, a matrix, or a dict of them by parameter. By default they are those
                of the fitted rows.
            truncated: The bound above which the law is wanted, or one for each row. By default it is ground-up.

        Returns:
            The law. With covariates, it has parameters for each row.

        Raises:
            ValueError: If the covariates are not the model's, or the bounds have another number of rows.
        """
        margin = self._margin_at(X_new, truncated)
        warn_of_lost_laws(self, X_new)
        return margin

    def _margin_at(self, X_new: NewCovariates | None, truncated: BoundsLike | None = None) -> Margin:
        """Return what ``margin`` does, without its warning of rows that the data do not determine."""
        margin = self._law.build(self._fitted.values(self.params, X_new))
        bounds = self._bounds(truncated, X_new)
        if bounds is None:
            return margin
        if len(bounds) <= 1:
            return LeftTruncated(margin, bounds[0] if is_traced(bounds) else float(bounds[0]))
        batch = batch_shape(margin)
        if batch not in ((), (1,), bounds.shape):
            raise ValueError(f"truncated must be one bound, or one for each of {batch[0]:,} rows, not {len(bounds):,}.")
        return LeftTruncated(margin, bounds)

    def _bounds(self, truncated: BoundsLike | None, X_new: NewCovariates | None) -> Real | None:
        """Return the user's bounds as a vector, with one entry or one for each row."""
        if isinstance(truncated, str) and isinstance(X_new, Mapping) and truncated in X_new and holds_tracers(X_new):
            truncated = cast(BoundsLike, X_new[truncated])
        if holds_tracers(truncated):
            return jnp.ravel(as_real("truncated", truncated))
        bounds = new_bounds(self, (self.column,), truncated, X_new)
        return None if bounds is None else bounds[:, 0]

    @overload
    def predict(
        self,
        X_new: NewCovariates | None = ...,
        level: None = ...,
        scale: MarginScale = ...,
        *,
        parameter: str | None = ...,
        truncated: BoundsLike | None = ...,
    ) -> np.ndarray: ...

    @overload
    def predict(
        self,
        X_new: NewCovariates | None = ...,
        level: float = ...,
        scale: MarginScale = ...,
        *,
        parameter: str | None = ...,
        truncated: BoundsLike | None = ...,
    ) -> Band: ...

    @reports_new_levels_once
    @without_checks
    def predict(
        self,
        X_new: NewCovariates | None = None,
        level: float | None = None,
        scale: MarginScale = "parameter",
        *,
        parameter: str | None = None,
        truncated: BoundsLike | None = None,
    ) -> Prediction:
        """Predict the ground-up mean, or a parameter, at each row.

        Args:
            X_new: The covariates: a data frame, a matrix, or a dict of them by parameter. By default they are those
                of the fitted rows. JAX may trace the matrix, or numeric columns in a dict.
            level: A confidence level such as 0.95, to get pointwise limits too.
            scale: "parameter" for a parameter's natural scale, or "link".
            parameter: The name of a parameter to predict in place of the mean.
            truncated: A bound, or one for each row. The mean is then that of the values above it, from which the bound
                is not subtracted.

        Returns:
            A value for each row, or a NumPy scalar where nothing has rows; with a ``level``, a ``Band`` of them. The
            mean is infinite where the law has none.

        Raises:
            ValueError: If the covariates are not the model's, the parameter is unknown or is given bounds, the mean is
                asked for on the link scale, or a band is asked of an empirical law.
        """
        one_of("scale", scale, ("parameter", "link"))
        one_of("parameter", parameter or "mean", (*self._law.links(), "mean"))
        if parameter in self._law.links():
            if self._bounds(truncated, X_new) is not None:
                raise ValueError(f"{parameter} belongs to the ground-up law, so it takes no truncated=.")
            return predict_parameter(self, str(parameter), X_new, level, on_link_scale if scale == "link" else None)
        if scale == "link":
            raise ValueError(f"The mean has no link. Name a parameter: {', '.join(self._law.links())}.")
        self._margin_at(X_new, truncated)  # This checks the bounds against the law and the rows.
        return predict_mean(self, self._law, X_new, self._bounds(truncated, X_new), level)

    def simulate(
        self,
        key: KeyLike,
        n: int | None = None,
        X_new: NewCovariates | None = None,
        *,
        truncated: BoundsLike | None = None,
    ) -> Array:
        """Draw values from the fitted law.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of values, for a single row of covariates and bounds or none. By default there is one for
                each such row, or else as many as were fitted.
            X_new: The covariates, by default those of the fitted rows.
            truncated: The bound that each value is given to exceed, or one for each row.

        Returns:
            The values, of shape (n,).

        Raises:
            ValueError: If n, the covariates and the bounds do not agree in their rows.
        """
        margin = self.margin(X_new, truncated=truncated)
        with one_off():
            return margin.sample(as_key(key), draw_count(n, batch_shape(margin), self.n))

    def _loss_columns(self) -> tuple[str, ...]:
        return (self.column,)

    def _law_at(self, values: Sequence[np.ndarray], with_copula: bool = True) -> JointLaw:
        return JointLaw(None, [self._law.build(values)], self.params.dtype)

    def _check_tails(self, sample: Sample) -> Findings:
        if not self._fitted.terms:  # An empirical law is made of the rows themselves.
            return ()
        return margin_findings(self.column, self.law, margin_limits(self), sample)

    def row_logliks(self) -> np.ndarray:
        """Return the log-likelihood of each fitted row.

        Returns:
            One value for each row, before its weight.

        Raises:
            ValueError: If the model was loaded from a file, which does not hold the rows.
        """
        likelihood, rows = margin_problem(self)
        return row_log_likelihoods(likelihood, self._fitted.coefficients, rows)

    def _summands(self) -> list[Summand]:
        return margin_summands(*margin_problem(self))

    def _profile_problem(self, position: int) -> ProfileProblem:
        likelihood, rows = margin_problem(self)
        rows = rows.with_penalty(self._fitted.penalty)
        return ProfileProblem(
            partial(solve_raw_values, likelihood), likelihood.links(), rows, self._fitted.coefficients, position
        )

    def plot(self, seed: int = 0) -> "Figure":
        """Draw a one-page diagnostic of the law's quantiles, its tail and its residuals.

        Args:
            seed: The seed by which the residuals of counts, zeros and censored values are spread.

        Returns:
            The matplotlib figure.

        Raises:
            ValueError: If the model was loaded from a file, which does not hold the rows.
        """
        return plot_of(self, seed)

    def _description(self) -> Entries:
        return {
            "kind": "margin",
            "law": self.law,
            "column": self.column,
            "truncated": self.truncated,
            "observed": observed_values(self._law),
            **chosen_ends_entry([self._law]),
        }

    @classmethod
    def _read_description(cls, entries: Entries, regressed: Collection[str]) -> ModelDescription:
        (law,) = stored_laws([entries["law"]], [entries.get("observed")], entries)
        fields = {"column": str(entries["column"]), "_law": law, "truncated": bool(entries.get("truncated"))}
        return ModelDescription(fields, law.links())


def observed_values(law: Law) -> Entries | None:
    """Return what a file holds of an empirical law's values, or None for any other law."""
    return None if law.observed is None else law.observed.to_json()


def chosen_ends_entry(laws: Sequence[Law]) -> Entries:
    """Return the entry of format 5 that says how many of each law's ends the data chose, if they chose any."""
    counts = [law.chosen_ends for law in laws]
    return {"chosen_ends": counts} if any(counts) else {}


def stored_laws(texts: Sequence[str], observed: Sequence[Json], entries: Entries) -> tuple[Law, ...]:
    """Return the laws that a file describes, with what ``observed_values`` and ``chosen_ends_entry`` wrote."""
    laws = []
    for text, values, chosen_ends in zip(texts, observed, entries.get("chosen_ends") or [0] * len(texts), strict=True):
        law = replace(resolve_law(text), chosen_ends=int(chosen_ends))
        if law.has_open_threshold or law.has_open_lower_end:
            raise ValueError(f"its law {text} lacks a threshold or a lower end")
        laws.append(replace(law, observed=Observed.from_json(values)) if law.is_empirical else law)
    return tuple(laws)


def margin_result(outcome: Outcome, likelihood: MarginLikelihood, column: str) -> MarginFit:
    """Turn the outcome of fitting a law into its result."""
    return MarginFit(**result_fields(outcome), column=column, _law=likelihood.law, truncated=likelihood.truncated)


def column_named_in(name: str, columns: Iterable[str]) -> str | None:
    """Return the column to whose margin a joint model's name, such as "loss.mu", belongs, or None for the copula."""
    return max((column for column in columns if name.startswith(f"{column}.")), key=len, default=None)


def margin_sample(sample: Sample, index: int, column: str, parameters: Iterable[str]) -> Sample:
    """Return one column of a joint model's sample, with its fixed values and these parameters' covariates."""
    names = [name for name in sample.fixed if column_named_in(name, sample.columns or [column]) == column]
    one_column = sample._replace(
        fixed={name.removeprefix(f"{column}."): sample.fixed[name] for name in names},
        columns=(column,),
        values=sample.values[:, [index]],
        censored=None if sample.censored is None else sample.censored[:, [index]],
        truncated=None if sample.truncated is None else sample.truncated[:, [index]],
    )
    return one_column.with_covariates({name: f"{column}.{name}" for name in parameters})


def margin_problem(fit: MarginFit) -> tuple[MarginLikelihood, Rows]:
    """Return the likelihood that the fit's coefficients maximise, and its rows."""
    sample = fit._fitted.training("This")
    censored = sample.flags[:, 0]
    bounds = None if sample.truncated is None else sample.truncated[:, 0]
    likelihood = MarginLikelihood.for_data(fit._law, censored, bounds)
    return likelihood, sample.rows(likelihood.table(sample.values[:, 0], censored, bounds), fit._fitted.terms)


def law_of(fit: MarginFit) -> Law:
    """Return the fit's law, with its parameters left open."""
    return fit._law


def is_selected_by_others(fit: MarginFit) -> bool:
    """Tell whether this is a margin of a joint model in which other columns' bounds decided which rows were seen."""
    return fit._selected_limits is not None


def margin_limits(fit: MarginFit, ground_up: bool = False) -> np.ndarray:
    """Return the logits between which each fitted row's probability lies, with shape (2, rows).

    The probability is given that the row was seen, unless it is asked for ``ground_up``.
    """
    if fit._selected_limits is not None and not ground_up:
        return fit._selected_limits()
    likelihood, rows = margin_problem(fit)
    limits = likelihood.limits if ground_up else likelihood.seen_limits
    return limits(rows.predictors(fit._fitted.coefficients), rows.data.T)[:2]
