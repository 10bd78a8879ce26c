"""This module holds the base of every fitted model of raw losses.

The risk methods are those of ``models``. A fit adds only what a model given by hand lacks: the law at some
covariates, other plausible parameters for limits and predictive figures, and notes on how the fit ended.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import jax
import numpy as np
from jax import Array

from ..base._checks import warn
from ..base._display import first_few
from ..base._types import NewCovariates
from ..formulas._new_levels import collecting_new_levels, report_new_levels
from ..models._directions import Directions, working_leaves
from ..models._exact_risk import ExactRisk
from ..models._joint import Joint
from ..models._joint_law import JointLaw
from ..models._lines import Lines
from ..models._measurement import Measurement
from ..models._mixture import Mixture
from ..models._portfolio import PortfolioLayout
from ..models._portfolio_response import parts_of
from ..models._risk_methods import Holding, RiskArguments, RiskMethods
from ..models._sizes import count_rows
from ..risk._results import Measure
from ..solver._newton import Status
from ..solver._small_sample import SmallSample
from ._bounds import new_bounds
from ._estimates import Estimates, tail_notes, warn_of_lost_laws, warn_of_lost_rows
from ._plausible import ParameterLaw, PortfolioParameters
from ._reporting import reported_params
from ._sample import Covariates, designs_of, is_constant, term_slices
from ._undetermined import lost_rows_at

# A note names at most this many parameters, and counts the rest.
_MOST_NAMED = 5
# Without covariates, so many fitted rows for each risk add about 1% to the variance at the 99.5% level. A tenth of them
# would still add too little to matter, so the plug-in figures are not checked.
_AMPLE_ROWS_PER_RISK = 750
# The law's leaves are differenced over this share of a constant, or this change of a linear predictor.
_PROBE = 1e-5
_PREDICTIVE_NOTE = (
    "Figures are predictive: each draw has its own plausible parameters, which all of its risks share. "
    "They leave out the choice of the model."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LossModel(Estimates, RiskMethods):
    """This is a fitted law of raw losses, whose risk can be measured.

    A subclass gives ``_loss_columns`` and ``_law_at``.

    Attributes:
        truncated: Whether the fitted rows were seen only above bounds.
    """

    truncated: bool = False

    def _law_at(self, values: Sequence[np.ndarray], with_copula: bool = True) -> JointLaw:
        """Return the ground-up law, or only its margins, for a natural value or one per row of each term."""
        raise NotImplementedError

    def _loss_law(self, X_new: NewCovariates | None) -> JointLaw:
        """Return the ground-up law at these covariates."""
        return self._law_at(self._fitted.values(self.params, X_new))

    def _as_joint(self, X_new: NewCovariates | None) -> Joint:
        """Return the ground-up law at these covariates, as a user holds it."""
        law = self._loss_law(X_new)
        warn_of_lost_laws(self, X_new)
        return Joint(law.copula, dict(zip(self._loss_columns(), law.margins, strict=True)))

    def _holding(self, lines: Lines, arguments: RiskArguments) -> Holding:
        """Return the portfolio at these covariates, with this fit's notes."""
        with collecting_new_levels() as new_level_notes:
            covariates = self._fitted.covariates(arguments.X_new)
        law = self._law_at(self._fitted.values_at(self.params, covariates))
        report_new_levels(*new_level_notes)
        layout = self._layout(law, lines, arguments)

        notes = [layout.scope_note(), *new_level_notes, *layout.warn_of_mixed_units(law)]
        if not self._has_optimum:
            notes.append(self.message)
        notes += tail_notes(self)
        lost_notes = self._warn_of_lost_risks(layout, arguments)
        return _FittedHolding(law, layout, notes + lost_notes, self, covariates, bool(lost_notes))

    def _layout(self, law: JointLaw, lines: Lines, arguments: RiskArguments) -> PortfolioLayout:
        """Return the portfolio's risks, and warn if they are fitted rows whose weights it ignores."""
        X_new = arguments.X_new
        columns = self._loss_columns()
        has_covariates = bool(designs_of(self._fitted.terms))
        rows = law.rows if X_new is None or has_covariates else count_rows(X_new)
        bounds = new_bounds(self, columns, arguments.truncated, X_new)
        layout = PortfolioLayout.checked(columns, lines, rows, X_new=X_new, copies=arguments.copies, bounds=bounds)

        sample = self._fitted.sample
        counts_fitted_rows_once = has_covariates and X_new is None and arguments.copies is None
        if counts_fitted_rows_once and sample is not None and np.any(sample.weights != 1):
            warn("Each fitted row counts once in this portfolio, whatever its weight. Give copies= to change that.")
        return layout

    @property
    def _has_optimum(self) -> bool:
        """Tell whether the fit found its optimum, inside the parameters' range or on its boundary."""
        return self.status in (Status.CONVERGED, Status.BOUNDARY)

    @property
    def _has_covariance(self) -> bool:
        """Tell whether the fit has the covariance from which other plausible parameters are drawn."""
        return self._has_optimum and bool(np.isfinite(self._fitted.cov_root).all())

    def _may_be_too_uncertain(self, layout: PortfolioLayout) -> bool:
        """Tell whether the parameters have an uncertainty that could matter to this portfolio."""
        if not (len(self.params) and self._has_covariance):
            return False
        return bool(designs_of(self._fitted.terms)) or self.n < _AMPLE_ROWS_PER_RISK * layout.risks

    def _parameter_law(self, small_sample: SmallSample, purpose: str) -> ParameterLaw:
        """Return the law of the parameters, or raise an error that starts with the purpose."""
        if not self._has_covariance:
            raise ValueError(f"{purpose} needs the covariance of a fit that found its optimum. {self.message}")
        return ParameterLaw.of(self._fitted, self._reported_family(), small_sample)

    def _plausible_fits(self, key: Array, count: int) -> Iterator[Self]:
        """Return copies of the fit, one at a time, with coefficients from their law in antithetic pairs."""
        fitted = self._fitted
        parameter_law = self._parameter_law(fitted.allowance, "An interval")
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        scores = generator.normal(size=(count, parameter_law.dimension))
        scores[1::2] = -scores[: count - 1 : 2]
        drawn = parameter_law.coefficients(scores)
        drawn_params = reported_params(fitted.terms, drawn, parameter_law.copula)
        return (
            replace(self, params=params, _fitted=replace(fitted, coefficients=coefficients))
            for params, coefficients in zip(drawn_params, drawn, strict=True)
        )

    def _mixture(
        self, parameter_law: ParameterLaw, layout: PortfolioLayout, X_new: NewCovariates | None, covariates: Covariates
    ) -> Mixture:
        """Return the law of the portfolio's risks under any draws of the parameters."""
        parameters = PortfolioParameters(parameter_law, X_new, covariates, layout.row_of_risk)

        def ground_up_law(scores: np.ndarray, with_copula: bool) -> JointLaw:
            return self._law_at(parameters.values(scores, with_copula), with_copula)

        return layout.mixture(parameters.dimension, ground_up_law)

    def _predictive_notes(self, parameter_law: ParameterLaw) -> list[str]:
        """Say what predictive figures are, and which parameters are too uncertain for their law to be trusted."""
        notes = [_PREDICTIVE_NOTE]
        barely_known = np.array(self.names, object)[parameter_law.is_barely_known()]
        if len(barely_known):
            notes.append(
                f"The data barely determine {first_few(barely_known.tolist(), _MOST_NAMED)}, so some draws "
                "are extreme, and the figures may be too high. A law or a family with fewer parameters steadies them."
            )
        return notes

    def _warn_of_lost_risks(self, layout: PortfolioLayout, arguments: RiskArguments) -> list[str]:
        """Warn if the portfolio holds a row that the data do not determine, and return the warning as a note."""
        lost_rows = lost_rows_at(self._fitted, arguments.X_new)
        if not lost_rows:
            return []
        consequence = "The figures rest on a limit or a stand-in there"
        if arguments.predictive:
            consequence += ", whose uncertainty they leave out"
        consequence += "." if arguments.interval is None else ", so their limits are undefined."
        holds_row = layout.holds_row
        return warn_of_lost_rows({name: is_lost & holds_row for name, is_lost in lost_rows.items()}, consequence)

    def _warn_of_held_constants(self, consequence: str) -> list[str]:
        """Warn if the draws of the parameters hold a constant on its boundary, and return the warning as a note."""
        held_names = ", ".join(np.array(self.names)[self._fitted.held_constants])
        if not held_names:
            return []
        note = f"The fit is on a boundary, where {held_names} is held fixed, so the {consequence}."
        warn(note)
        return [note]


@dataclass(frozen=True, eq=False)
class _FittedHolding(Holding):
    """This is a portfolio under a fit, whose parameters are uncertain.

    Attributes:
        fit: The fitted model.
        covariates: Those of the portfolio's rows.
        has_lost_risks: Whether it holds a row that the data do not determine.
    """

    fit: LossModel
    covariates: Covariates
    has_lost_risks: bool

    def _leaves_at(self, params: np.ndarray) -> np.ndarray:
        """Return the vector of the free leaves of the portfolio's law, under other ``params``."""
        fitted = self.fit._fitted
        moved = replace(fitted, coefficients=np.where(is_constant(fitted.terms), fitted.coefficients, params))
        law = self.fit._law_at(moved.values_at(params, self.covariates))
        return np.asarray(working_leaves(parts_of(law)).values())

    def directions(self) -> Directions:
        """Return the fit's ``params``, of which a regression's coefficient moves a leaf in every row."""
        fit = self.fit
        params = np.asarray(fit.params, np.float64)
        terms = fit._fitted.terms
        probes = np.zeros((2, len(params)))
        for term, part in zip(terms, term_slices(terms), strict=True):
            if term.design is None:
                # A constant is itself a leaf, so one side serves: that away from the nearer limit of its range.
                value = params[part][0]
                is_high = term.link.upper - value < value - term.link.lower
                probes[1, part] = (-_PROBE if is_high else _PROBE) * (abs(value) or 1.0)
            else:
                largest = np.abs(self.covariates.matrices[term.name]).max(axis=0)
                probes[:, part] = np.outer([-_PROBE, _PROBE], 1.0 / np.where(largest == 0, 1.0, largest))

        @lru_cache(maxsize=1)
        def slopes_of(position: int) -> np.ndarray:
            is_moved = np.arange(len(params)) == position
            before, after = (self._leaves_at(params + is_moved * probe) for probe in probes)
            return np.asarray((after - before) / (probes[1, position] - probes[0, position]))

        return Directions(working_leaves(parts_of(self.law)), tuple(fit.names), params, slopes_of)

    def _mixture(self, parameter_law: ParameterLaw, X_new: NewCovariates | None) -> Mixture:
        """Return the law of the risks under any draws of the parameters."""
        return self.fit._mixture(parameter_law, self.layout, X_new, self.covariates)

    def _limit_mixture(self, X_new: NewCovariates | None) -> Mixture:
        """Return the law of the risks under any draws of the coefficients alone, without effects of new levels."""
        parameter_law = self.fit._parameter_law(self.fit._fitted.allowance, "An interval")
        return self._mixture(parameter_law, X_new).of_first_scores(parameter_law.dimension)

    def simulate(
        self, measurement: Measurement, key: Array, arguments: RiskArguments
    ) -> tuple[dict[str, Measure], list[str]]:
        """Return the measures by name, and notes on how the parameters' uncertainty bears on them."""
        fit = self.fit
        if arguments.predictive:
            parameter_law = fit._parameter_law(fit._fitted.small_sample, "Predictive risk")
            mixture = self._mixture(parameter_law, arguments.X_new)
            measures = measurement.run_predictive(self.law, key, mixture, arguments.progress)
            notes = fit._predictive_notes(parameter_law)
            return measures, notes + fit._warn_of_held_constants("figures may be too low")

        compared_mixture = None
        # Only a whole report has the mean, and shows notes.
        if measurement.request.mean and fit._may_be_too_uncertain(self.layout):
            # The whole allowance for a small sample would cost a fit that lacks it a pass over its rows.
            compared_mixture = self._mixture(fit._parameter_law(fit._fitted.allowance, "This"), arguments.X_new)
        has_limits = measurement.interval is not None and not self.has_lost_risks
        exact = ExactRisk.of(measurement, self.law)
        if exact is None:
            plausible_laws = None
            if has_limits:
                plausible_laws = _laws_of(fit._plausible_fits(key, measurement.replicates), arguments.X_new)
            measures, notes = measurement.run(self.law, key, plausible_laws, arguments.progress, compared_mixture)
        else:
            measures, notes = exact.with_limits(self._limit_mixture(arguments.X_new) if has_limits else None, key)
            if compared_mixture is not None:
                notes += exact.plug_in_notes(compared_mixture, key)
        if has_limits:
            notes += fit._warn_of_held_constants("limits may be too narrow")
        return measures, notes


def _laws_of(fits: Iterable[LossModel], X_new: NewCovariates | None) -> Iterator[JointLaw]:
    """Yield each fit's law at these covariates, one at a time, since each has parameters for every row."""
    for fit in fits:
        with collecting_new_levels():  # The estimate's own law has reported them.
            law = fit._loss_law(X_new)
        yield law
