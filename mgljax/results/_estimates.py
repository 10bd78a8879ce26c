"""This module holds ``Estimates``, the base of every fit: estimates, their uncertainty, a summary and a file.

The functions at its end let the rest of the package read a fit's private parts.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from statistics import NormalDist
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array

from ..base._checks import OPEN_UNIT, checked, one_of, warn
from ..base._display import Summarised, Summary, Table
from ..base._types import AnyArray, CovarianceKind, IntervalMethod, NewCovariates, Numbers, PathLike
from ..solver._newton import MAX_STEPS, Status
from ..solver._profile import ProfileProblem
from ..solver._summand import Summand
from ._effects import Effect, TermTest, smooth_notes, term_tests, wald_tail
from ._file import Entries, ModelDescription, designs_to_json, lost_directions_to_json, to_json, write_model
from ._findings import Finding, Findings, findings_to_json
from ._influence import influence_table
from ._loglik import LoglikFunction, fixed_coefficients, params_at, penalty_of
from ._profile import Intervals, Profile, Profiler, profile_intervals
from ._reporting import FamilyAndDim, wald_limits
from ._sample import (
    Fitted,
    Sample,
    Term,
    coefficient_names,
    fixed_by_name,
    is_constant,
    is_fixed,
    row_lengths,
    term_slices,
)
from ._summary import (
    coefficient_table,
    criteria_note,
    describe_limit,
    fixed_notes,
    link_notes,
    overfitting_notes,
    student_notes,
    term_table,
)
from ._undetermined import describe_lost_rows, lost_rows_at

if TYPE_CHECKING:
    import pandas as pd
    import typing_extensions

    # To a type checker, a plain ``Band`` holds arrays. Python's own TypeVar has no default before 3.13.
    _Values = typing_extensions.TypeVar("_Values", default=np.ndarray)
else:
    _Values = TypeVar("_Values")

# This is how a summary describes each kind of covariance.
COVARIANCES = {
    "hessian": "hessian (observed information, which takes the model and any margins as known)",
    "sandwich": "sandwich (robust to a wrong model, with any margins taken as known)",
    "rank": "rank (corrected for margins estimated by ranks)",
    "bootstrap": "bootstrap (rows resampled, and margins estimated again)",
    "adjusted": "adjusted sandwich (robust to a wrong model, with an allowance for leverage)",
    "godambe": "Godambe (corrected for margins estimated in a first step)",
}


class FitWarning(UserWarning):
    """This warns that a fit ended on a boundary or did not converge, or that an answer rests on such a fit.

    It also warns that the fitted rows reject an automatic choice's upper tail, or the default standard errors.
    """


class Band(NamedTuple, Generic[_Values]):
    """This holds estimates with their pointwise confidence limits: as arrays, or for a vine's edges as data frames.

    Attributes:
        estimate: The predictions.
        lower: The lower limit of each.
        upper: The upper limit of each.
    """

    estimate: _Values
    lower: _Values
    upper: _Values


# A prediction is a band if a level was given.
Prediction: TypeAlias = np.ndarray | Band


def normal_score(level: float) -> float:
    """Return how many standard errors a two-sided interval of this level reaches to each side."""
    return NormalDist().inv_cdf(0.5 + 0.5 * float(checked("level", level, OPEN_UNIT)))


def student_score(level: float, df: float) -> float:
    """Return what ``normal_score`` does, for errors with so many degrees of freedom, which may be infinite."""
    score = normal_score(level)
    if math.isinf(df):
        return score
    from scipy.special import stdtrit

    return float(stdtrit(df, 0.5 + 0.5 * float(level)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Summarised):
    """This is what every fit offers its user. Each kind of model is a subclass.

    It is the last stage of a result. Unlike the solver's ``Estimate`` and the ``Fitted`` that it holds, it has
    constants on their natural scale, in the data's precision. Unlike an ``Outcome``, it can be saved and loaded.

    Attributes:
        params: Constants on their natural scale, and regression coefficients on the link scale.
        loglik: The log-likelihood at the estimate.
        n: The sum of the rows' weights.
        status: How the search for the optimum ended.
        cov_type: The kind of covariance behind ``cov`` and ``se``.
        iterations: The number of Newton steps.
        n_dropped: The number of rows left out for missing values.
        _fitted: The model on the link scale, with the covariance and the data.
        _notes: Sentences for the summary.
        _other_parameters: How many more parameters a larger model has, if ``loglik`` is that model's.
        _given_findings: What the checks of the upper tail reject, or a function that returns it, where that comes from
            a file, a larger model or an earlier check.
    """

    params: np.ndarray
    loglik: float
    n: float
    status: Status
    cov_type: CovarianceKind
    iterations: int
    n_dropped: int
    _fitted: Fitted
    _notes: tuple[str, ...] = ()
    _other_parameters: float = 0
    _given_findings: Findings | Callable[[], Findings] | None = None

    @property
    def names(self) -> list[str]:
        """Return the name of each entry of ``params``."""
        return [name for term in self._fitted.terms for name in self._names_of(term)]

    def _names_of(self, term: Term) -> Sequence[str]:
        """Return the names of one parameter's entries of ``params``."""
        return coefficient_names([term])

    @property
    def fixed(self) -> dict[str, float]:
        """Return the entries of ``params`` that were held at given values, by name. Their standard errors are 0."""
        entries = zip(self.names, self.params.tolist(), is_fixed(self._fitted.terms), strict=True)
        return {name: value for name, value, is_held in entries if is_held}

    @property
    def coefficients(self) -> np.ndarray:
        """Return the estimates as an unconstrained vector, on their link scales and without those that are fixed."""
        return np.asarray(self._fitted.coefficients[~is_fixed(self._fitted.terms)])

    @property
    def coefficient_names(self) -> list[str]:
        """Return the name of each entry of ``coefficients``, such as "log(theta - 1)"."""
        return [
            name if term.design else term.link.describe(name)
            for term in self._fitted.terms
            for name in compress(self._names_of(term), ~term.is_fixed)
        ]

    def params_at(self, coefficients: Numbers) -> AnyArray:
        """Return the ``params`` that belong to other coefficients, such as a posterior's draws. JAX can trace it.

        Args:
            coefficients: A vector like ``coefficients``, or an array of such vectors on its last axis.

        Returns:
            An array with the entries of ``params`` on its last axis.

        Raises:
            ValueError: If the last axis has another length, or a value is not finite.
        """
        return params_at(self._fitted, self._reported_family(), coefficients)

    def loglik_function(self, penalised: bool = False) -> Callable[[Numbers], Array]:
        """Return the log-likelihood of the fitted rows as a pure JAX function of ``coefficients``.

        It is the whole model's, also after a fit in steps, and has the fit's covariates, intervals, bounds and weights.
        It is flat where a parameter is at a limit of its range, so a posterior needs a proper prior.

        Args:
            penalised: Whether to take off the smooths' penalty, at the strength that the fit chose. That is the log of
                a normal prior, apart from its constant, and the fit maximised the likelihood times it.

        Returns:
            A function from one vector to one number, for ``jit``, ``grad``, ``hessian`` and ``vmap``. Without the
            penalty, its value at ``coefficients`` is ``loglik``.

        Raises:
            ValueError: If the model was loaded from a file, which does not hold the rows.

        Examples:
            >>> import jax
            >>> import mgljax as mj
            >>> fit = mj.fit_margin("lognormal", "Contents", data=mj.datasets.danish(positive=True))
            >>> loglik = fit.loglik_function()
            >>> print(fit.coefficient_names, abs(jax.grad(loglik)(fit.coefficients)).max() < 1e-6)
            ['mu', 'log(sigma)'] True
        """
        self._fitted.training("loglik_function")
        penalty = penalty_of(self._fitted) if penalised else np.zeros(len(self._fitted.coefficients))
        return LoglikFunction(
            self._summands(), penalty, fixed_coefficients(self._fitted), self._loglik_of_other_parts()
        )

    def _summands(self) -> list[Summand]:
        """Return the fitted rows by their kind, each with the JAX function of its log-likelihood."""
        raise NotImplementedError

    def _loglik_of_other_parts(self) -> float:
        """Return what ``loglik`` holds of the rest of a larger model."""
        return 0.0

    def _reported_family(self) -> FamilyAndDim | None:
        """Return what ``result_fields`` was told of the copula."""
        return None

    @property
    def cov(self) -> np.ndarray:
        """Return the covariance of ``params``. A parameter that ran to a boundary has an infinite variance."""
        root = self._fitted.cov_root
        return np.where(np.diag(self._fitted.undetermined), np.inf, root @ root.T).astype(self.params.dtype)

    @property
    def se(self) -> np.ndarray:
        """Return the standard errors of ``params``."""
        errors = row_lengths(self._fitted.cov_root)
        return np.where(self._fitted.undetermined, np.inf, errors).astype(self.params.dtype)

    @property
    def converged(self) -> bool:
        """Tell whether the fit reached an optimum inside the parameters' range."""
        return self.status is Status.CONVERGED

    @property
    def edf(self) -> float:
        """Return the effective number of parameters: their count, less what the penalties of smooths take.

        A fixed one does not count. A law's threshold or lower end counts as one if the data chose it.
        """
        return sum(term.edf for term in self._fitted.terms) + self._chosen_ends()

    def _chosen_ends(self) -> int:
        """Return how many thresholds and lower ends of the model's laws the data chose."""
        return 0

    @property
    def edf_by_term(self) -> dict[str, float]:
        """Return the share of ``edf`` of each term of a formula, and of each constant."""
        constants = {self._names_of(term)[0]: float(term.edf) for term in self._fitted.terms if term.design is None}
        return {effect.name: float(effect.edf) for effect in effects_of(self)} | constants

    @property
    def z_values(self) -> np.ndarray:
        """Return ``params / se``. It is NaN if fixed, on a boundary, or a constant whose range excludes 0."""
        terms = self._fitted.terms
        can_vanish = np.array(
            [term.design is not None or term.link.lower < 0 < term.link.upper for term in terms], bool
        )
        has_test = np.repeat(can_vanish, [max(term.width, 1) for term in terms]) & np.isfinite(self.se)
        has_test &= ~is_fixed(terms)
        with np.errstate(all="ignore"):
            return np.where(has_test, self.params / self.se, np.nan)

    @property
    def p_values(self) -> np.ndarray:
        """Return the two-sided p-value of the hypothesis that each entry of ``params`` is 0."""
        by_coefficient = zip(self.z_values.tolist(), self._fitted.allowance.df.tolist(), strict=True)
        return np.array(
            [
                math.erfc(abs(z) / math.sqrt(2.0)) if math.isinf(df) else wald_tail(z * z, 1, df)
                for z, df in by_coefficient
            ]
        )

    def term_tests(self) -> "pd.DataFrame":
        """Test that each term of a formula is 0, by Wald's test with this fit's covariance.

        The statistic is on the chi-squared scale. Under an adjusted covariance its p-value is from the F law.

        Returns:
            A row for each term but the intercepts, with the columns "edf", "df", "statistic" and "p_value".
        """
        import pandas as pd

        named_tests = term_tests(self._fitted, effects_of(self))
        names = pd.Index([name for name, _ in named_tests], name="term")
        return pd.DataFrame([test for _, test in named_tests], names, list(TermTest._fields), float)

    @property
    def aic(self) -> float:
        """Return Akaike's information criterion, with ``edf`` parameters; lower is better."""
        return 2.0 * (self.edf + self._other_parameters) - 2.0 * self.loglik

    @property
    def bic(self) -> float:
        """Return the Bayesian information criterion, with n the sum of the weights; lower is better."""
        return math.log(self.n) * (self.edf + self._other_parameters) - 2.0 * self.loglik

    def conf_int(self, level: float = 0.95, method: IntervalMethod = "wald") -> np.ndarray:
        """Return confidence intervals. Those of a bounded constant stay in its range, and a fixed one's is a point.

        Under an adjusted covariance, as of ``fit_joint``, they use Student's law and undo the bias of a fitted spread.

        Args:
            level: The confidence level, between 0 and 1.
            method: "wald" for limits that are symmetric on the link scale, or "profile" for those of ``profile``,
                which every entry gets but the penalised coefficients of smooths.

        Returns:
            The lower and upper limits, of shape (parameters, 2).

        Raises:
            ValueError: If the method is unknown, or is one that ``profile`` refuses for this fit.
        """
        return self._intervals(level, method).limits

    def _intervals(self, level: float, method: IntervalMethod) -> Intervals:
        """Return the limits of ``conf_int``, with what a summary says of them."""
        one_of("method", method, ("wald", "profile"))
        wald = self._wald_limits(level)
        if method == "wald":
            return Intervals(wald)
        intervals = profile_intervals(self, wald, partial(student_score, level))
        for caution in intervals.cautions:
            warn(caution, FitWarning)
        return intervals

    def _wald_limits(self, level: float) -> np.ndarray:
        """Return Wald's intervals, of shape (parameters, 2)."""
        normal_score(level)  # This checks the level, even if there is no parameter.
        allowance = self._fitted.allowance
        half_widths = np.array([student_score(level, df) for df in allowance.df], self.params.dtype) * self.se
        centres = self.params + allowance.shift.astype(self.params.dtype)
        limits = np.stack([centres - half_widths, centres + half_widths], axis=1)
        terms = self._fitted.terms
        for term, part in zip(terms, term_slices(terms), strict=True):
            if term.design is None:
                value = np.float64(self.params[part.start])
                limits[part] = wald_limits(term.link, value, half_widths[part.start], allowance.shift[part.start])
        return limits

    def profile(self, name: str, level: float = 0.95, values: Numbers | None = None) -> Profile:
        """Return one parameter's profile likelihood, and the interval of the values that its ratio test accepts.

        Unless ``cov_type`` is "hessian", the ratio is scaled to agree with the fit's standard error. A fit in steps
        is profiled in the step that estimates the parameter. Smoothing, families and laws are held.

        Args:
            name: One of ``names``.
            level: The confidence level, between 0 and 1.
            values: The values at which the curve is wanted. By default some forty span the interval.

        Returns:
            The curve with ``lower`` and ``upper``, which has ``plot()`` and ``to_frame()``.

        Raises:
            ValueError: If the name is unknown, fixed or penalised, a value is out of range, or the fit failed, was
                loaded from a file, or is a vine by joint maximum likelihood or a part of a model that was fitted whole.

        Examples:
            >>> import mgljax as mj
            >>> fit = mj.fit_margin("lognormal", "Contents", data=mj.datasets.danish(positive=True))
            >>> curve = fit.profile("sigma")
            >>> print(round(curve.lower, 2), round(curve.upper, 2))
            1.23 1.32
        """
        one_of("name", name, tuple(self.names))
        profiler = Profiler(self, self.names.index(name), partial(student_score, level))
        curve = profiler.curve(level, values)
        for caution in profiler.cautions:
            warn(caution, FitWarning)
        return curve

    def _profile_problem(self, position: int) -> ProfileProblem:
        """Return the likelihood that this entry of ``params`` maximises, in which its link-scale value is held."""
        raise NotImplementedError

    def to_frame(self, level: float = 0.95, method: IntervalMethod = "wald") -> "pd.DataFrame":
        """Return the estimates, their standard errors and their intervals as a data frame.

        Args:
            level: The confidence level, between 0 and 1.
            method: "wald" or "profile", as for ``conf_int``.

        Returns:
            A row for each of ``names``, with the columns "estimate", "se", "lower" and "upper".
        """
        import pandas as pd

        numbers = np.column_stack([self.params, self.se, self.conf_int(level, method)])
        return pd.DataFrame(numbers, self.names, ["estimate", "se", "lower", "upper"])

    def influence(self) -> "pd.DataFrame":
        """Return how far each row moves each estimate: to first order, the estimate less the one without that row.

        It allows for all steps of a fit. Probabilities are ranked anew if ``cov_type`` is "rank" or "bootstrap". The
        choice of a family or a law, and the strength of each smooth, are held.

        Returns:
            A row for each fitted row, under its label. There is a column for each of ``names``, which is NaN for an
            estimate on a boundary. The last, "cook_distance", is the squared length of the row's changes in ``cov``,
            divided by the number of parameters.

        Raises:
            ValueError: If the fit failed, or was loaded from a file, which does not hold the rows.

        Examples:
            >>> import mgljax as mj
            >>> fit = mj.fit_margin("lognormal", "Contents", data=mj.datasets.danish(positive=True))
            >>> print(fit.influence().columns.tolist())
            ['mu', 'sigma', 'cook_distance']
        """
        return influence_table(self._fitted, self.names)

    @property
    def message(self) -> str:
        """Say in words how the fit ended."""
        if self.fixed and len(self.fixed) == len(self.params):
            if self.converged:
                return "Every parameter is fixed, so the model was only evaluated."
            return "Every parameter is fixed, and at those values the data have no finite likelihood."
        if self.status is Status.CONVERGED:
            return f"Converged in {self.iterations} iterations."
        if self.status is Status.BOUNDARY:
            return (
                f"The optimum is on the boundary: {'; '.join(self._boundary_clauses())}. "
                "Standard errors and tests do not hold there."
            )
        if self.status is Status.MAX_ITERATIONS:
            return f"The fit did not converge in {MAX_STEPS} iterations; do not rely on it."
        return "The fit failed: no step gave a higher, finite likelihood. The model may not suit these data."

    def _boundary_clauses(self) -> list[str]:
        """Return the clauses of ``message`` that say which boundaries the fit is on."""
        return self._boundary_clauses_from(0)

    def _boundary_clauses_from(self, first_term: int) -> list[str]:
        """Return a clause for each parameter that runs to a limit, from this position on."""
        terms = self._fitted.terms
        return [
            describe_limit(term, self._fitted.coefficients[part], self._fitted.undetermined[part])
            for term, part in zip(terms[first_term:], term_slices(terms)[first_term:], strict=True)
            if self._fitted.undetermined[part].any()
        ]

    @cached_property
    def _findings(self) -> Findings:
        """Return the parts of the model whose upper tail the data reject. They are checked when first asked for."""
        if self._given_findings is not None:
            return self._given_findings() if callable(self._given_findings) else self._given_findings
        sample = self._fitted.sample
        has_optimum = self.status in (Status.CONVERGED, Status.BOUNDARY)
        return self._check_tails(sample) if sample is not None and has_optimum else ()

    def _check_tails(self, sample: Sample) -> Findings:
        """Compare this kind of model's upper tail with the fitted rows."""
        raise NotImplementedError

    def _title(self) -> str:
        """Return the model in a line, which heads its summary and its warnings."""
        raise NotImplementedError

    def summary(self, level: float = 0.95, method: IntervalMethod = "wald") -> Summary:
        """Return tables of the estimates and of the terms' tests, with notes on the fit.

        Args:
            level: The confidence level of the intervals, between 0 and 1.
            method: "wald" or "profile", as for ``conf_int``.

        Returns:
            Text to print, which a notebook shows as HTML.
        """
        effects = effects_of(self)
        names = self.names
        leading_tables, already_shown = self._leading_tables()
        intervals = self._intervals(level, method)
        if method == "profile":  # Those tables have no intervals.
            already_shown = ()
        tables = [*leading_tables, coefficient_table(self, level, intervals.limits, effects, already_shown)]
        # Where every term is one coefficient of the same name, its test is already in that table.
        if any(effect.name != names[effect.coefficients.start] for effect in effects):
            tables.append(term_table(self._fitted, effects))

        notes = link_notes(self._fitted.terms)
        notes.append(criteria_note(self, effects))
        notes += fixed_notes(self.fixed)
        if len(names) > len(self.fixed):
            notes.append(f"Standard errors: {COVARIANCES[self.cov_type]}")
        notes += [*intervals.notes, *smooth_notes(effects)]
        notes += (
            student_notes(self._fitted) if self._fitted.is_adjusted else overfitting_notes(self._fitted.terms, self.n)
        )
        notes += [*self._notes, self.message, *tail_notes(self)]
        return Summary.of_tables(self._title(), [table for table in tables if table.rows], notes)

    def _leading_tables(self) -> tuple[list[Table], Collection[int]]:
        """Return the tables with which this kind of model opens its summary, and which ``params`` they show."""
        return [], ()

    def _description(self) -> Entries:
        """Return the entries that say in a file which model this is, apart from its estimates."""
        raise NotImplementedError

    @classmethod
    def _read_description(cls, entries: Entries, regressed: Collection[str]) -> ModelDescription:
        """Read what ``_description`` wrote, given the names of the parameters that have covariates."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON, without its training data. ``mgljax.load`` reads it.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            ValueError: If a formula has a term that cannot be stored, such as a call of the user's own function.
            OSError: If the file cannot be written.
        """
        model = self._fitted
        designs = designs_to_json(model.terms)
        entries = self._description() | {
            "names": self.names,
            "params": to_json(self.params),
            "coefficients": to_json(model.coefficients),
            "cov_root": to_json(model.cov_root),
            "is_root_exact": model.is_root_exact,
            "undetermined": model.undetermined.tolist(),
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
        if self.fixed:
            entries["fixed"] = fixed_by_name(model.terms)
        if model.lost is not None:
            entries["lost_directions"] = lost_directions_to_json(model.lost)
        if model.small_sample_rows is not None:
            entries["small_sample"] = {name: to_json(row) for name, row in model.small_sample._asdict().items()}
        if model.is_adjusted:
            entries["is_adjusted"] = True
        if self._findings:
            entries["checks"] = findings_to_json(self._findings)
        write_model(entries, path)


Result = TypeVar("Result", bound=Estimates)


def fitted(fit: Estimates) -> Fitted:
    """Return a fit's model on the link scale, with its covariance and its data."""
    return fit._fitted


def effects_of(fit: Estimates) -> list[Effect]:
    """Return the terms of all of a fit's formulas."""
    effects = []
    terms = fit._fitted.terms
    for term, part in zip(terms, term_slices(terms), strict=True):
        if term.design is None:
            continue
        prefix = fit._names_of(term)[0].removesuffix(term.design.names[0])
        for span in term.design.spans:
            coefficients = slice(part.start + span.columns.start, part.start + span.columns.stop)
            effects.append(Effect(prefix + span.label, term, span, coefficients))
    return effects


def parameter_values(fit: Estimates, X_new: NewCovariates | None = None) -> list[np.ndarray]:
    """Return each parameter on its natural scale: a number, or one for each row."""
    return fit._fitted.values(fit.params, X_new)


def precise_params(fit: Estimates) -> np.ndarray:
    """Return ``params`` with regression coefficients in double precision, which collinear covariates need."""
    return np.where(is_constant(fit._fitted.terms), fit.params, fit._fitted.coefficients)


def warn_of_lost_rows(lost_rows: Mapping[str, np.ndarray], consequence: str) -> list[str]:
    """Warn if the data do not determine a parameter in some of these rows, and return the warning as a note."""
    description = describe_lost_rows(lost_rows)
    if description is None:
        return []
    note = f"{description} {consequence} Merge such a level with another, or give the factor random effects."
    warn(note, FitWarning)
    return [note]


def warn_of_lost_laws(fit: Estimates, X_new: NewCovariates | None) -> None:
    """Warn before giving the law or draws of such new rows. The fit's own warning has covered the fitted ones."""
    if X_new is not None:
        warn_of_lost_rows(lost_rows_at(fit._fitted, X_new), "The law of those rows rests on a limit or a stand-in.")


def notes_of(fit: Estimates) -> tuple[str, ...]:
    """Return the sentences that the fitting left for the summary."""
    return fit._notes


def tail_notes(fit: Estimates) -> list[str]:
    """Return a note for each part of the model whose upper tail the data reject."""
    return [finding.note for finding in fit._findings]


def with_tail_warning(fit: Result, was_chosen: Callable[[Finding], bool] = lambda finding: True) -> Result:
    """Return an automatic fit, after a warning if the data reject the upper tail of a part that was chosen for it."""
    notes = [finding.note for finding in fit._findings if was_chosen(finding)]
    if notes:
        warn(" ".join([f"{fit._title()}.", *notes]), FitWarning)
    return replace(fit, _given_findings=fit._findings)


def title_of(fit: Estimates) -> str:
    """Return the line that heads a fit's summary."""
    return fit._title()


def with_warning(fit: Result) -> Result:
    """Return the fit, after a warning if it did not converge."""
    if not fit.converged:
        warn(f"{fit._title()}. {fit.message}", FitWarning)
    return fit
