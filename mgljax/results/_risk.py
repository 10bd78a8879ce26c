"""This module gives every fitted model of raw losses its risk methods.

The simulation is the work of ``models``. A fit adds only what a model given by hand lacks: the law at some
covariates, other plausible parameters for limits and predictive figures, and notes on how the fit ended.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypedDict, Unpack

import jax
import numpy as np
from jax import Array

from ..base._checks import warn
from ..base._display import first_few
from ..base._types import KeyLike, NewCovariates, Numbers
from ..formulas._new_levels import collecting_new_levels, report_new_levels
from ..models._bounds import BoundsLike
from ..models._joint_law import JointLaw
from ..models._lines import Lines, LinesLike
from ..models._measurement import DEFAULT_REPLICATES, Measurement, with_notes
from ..models._mixture import Mixture
from ..models._portfolio import PortfolioLayout
from ..models._sizes import count_rows
from ..risk._request import (
    LayersLike,
    Request,
    checked_layer,
    checked_levels,
    checked_thresholds,
    full_request,
    with_total,
)
from ..risk._results import Measure, Report, Risk
from ..runtime._cache_keys import checks_names_once
from ..runtime._draws import as_key
from ..solver._newton import Status
from ..solver._small_sample import SmallSample
from ._bounds import new_bounds
from ._estimates import Estimates, tail_notes, warn_of_lost_rows
from ._plausible import ParameterLaw, PortfolioParameters
from ._reporting import FamilyAndDim, reported_params
from ._sample import Covariates, designs_of
from ._undetermined import lost_rows_at

# A note names at most this many parameters, and counts the rest.
_MOST_NAMED = 5
# Without covariates, so many fitted rows for each risk add about 1% to the variance at the 99.5% level. A tenth of them
# would still add too little to matter, so the plug-in figures are not checked.
_AMPLE_ROWS_PER_RISK = 750
_PREDICTIVE_NOTE = (
    "Figures are predictive: each draw has its own plausible parameters, which all of its risks share. "
    "They leave out the choice of the model."
)


class RiskOptions(TypedDict, total=False):
    """These are the keywords of ``risk`` that ``layer_loss`` and ``exceedance`` take too."""

    lines: LinesLike | None
    copies: Numbers | str | None
    truncated: BoundsLike | None
    predictive: bool
    interval: float | None
    replicates: int
    replicate_draws: int | None
    progress: bool | None


class _RiskArguments(NamedTuple):
    """These are the arguments that all risk methods share, as the user gave them."""

    X_new: NewCovariates | None
    draws: int | None
    key: KeyLike
    lines: LinesLike | None = None
    copies: Numbers | str | None = None
    truncated: BoundsLike | None = None
    interval: float | None = None
    replicates: int = DEFAULT_REPLICATES
    replicate_draws: int | None = None
    progress: bool | None = None
    predictive: bool = False

    def check_predictive(self) -> None:
        """Refuse a value of ``predictive`` that is no flag, or that clashes with ``interval``."""
        if not isinstance(self.predictive, bool | np.bool_):
            raise TypeError(f"predictive must be True or False, but it is {self.predictive!r}.")
        if self.predictive and self.interval is not None:
            raise ValueError(
                "Predictive figures already hold the parameters' uncertainty, so an interval would count it twice. "
                "Ask for one of the two."
            )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LossModel(Estimates):
    """This is a fitted law of raw losses, whose risk can be measured.

    A subclass gives ``_loss_columns`` and ``_law_at``.

    Attributes:
        truncated: Whether the fitted rows were seen only above bounds.
    """

    truncated: bool = False

    def _loss_columns(self) -> tuple[str, ...]:
        """Return the names of the law's columns."""
        raise NotImplementedError

    def _law_at(self, values: Sequence[np.ndarray], with_copula: bool = True) -> JointLaw:
        """Return the ground-up law, or only its margins, for a natural value or one per row of each term."""
        raise NotImplementedError

    def _loss_law(self, X_new: NewCovariates | None) -> JointLaw:
        """Return the ground-up law at these covariates."""
        return self._law_at(self._fitted.values(self.params, X_new))

    def _reported_family(self) -> FamilyAndDim | None:
        """Return what ``result_fields`` was told of the copula."""
        return None

    def risk(
        self,
        level: Numbers = 0.99,
        X_new: NewCovariates | None = None,
        draws: int | None = None,
        key: KeyLike = 0,
        *,
        lines: LinesLike | None = None,
        copies: Numbers | str | None = None,
        truncated: BoundsLike | None = None,
        layers: LayersLike | None = None,
        thresholds: Numbers | None = None,
        predictive: bool = False,
        interval: float | None = None,
        replicates: int = DEFAULT_REPLICATES,
        replicate_draws: int | None = None,
        progress: bool | None = None,
    ) -> Report:
        """Simulate the mean, VaR, TVaR, allocation, diversification, layers and exceedance, by line and in total.

        Args:
            level: The level of VaR and TVaR, such as 0.995, or several.
            X_new: The portfolio: each line is summed over these rows, which are independent. By default it is one
                risk, or for a model with covariates the fitted rows.
            draws: The number of draws of the portfolio. By default it is 100,000: more for a very high level, and
                fewer for a large portfolio.
            key: A JAX random key, or a whole number as its seed.
            lines: How the columns combine: an expression such as "count * severity", a function of a data frame of
                draws, or a list or dict of them. An expression may also read columns of ``X_new``. By default each
                column is a line.
            copies: How many risks each row stands for: a number, one for each row, or a column's name in ``X_new``.
            truncated: Bounds that every value is given to exceed, in any form that fitting takes, or True for the
                fit's own. By default losses are ground-up.
            layers: Pairs (attachment, limit), which apply to the portfolio's sums.
            thresholds: The losses whose chance of being exceeded is wanted. By default they trace a whole curve.
            predictive: Whether to mix the parameters' uncertainty into the losses. Each draw of the portfolio then has
                its own parameters, which its rows share. Otherwise a note says when that would matter.
            interval: A level such as 0.95, to add limits for the uncertainty of the parameters.
            replicates: How many times the parameters are drawn for those limits.
            replicate_draws: The number of draws of the portfolio under each of those. By default it is at most 20,000,
                unless the level needs more.
            progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

        Returns:
            Each measure with its Monte Carlo standard error. One that the law does not have is infinite, with a note.

        Raises:
            ValueError: If an argument is out of range, their rows do not agree, a line is not a number in every draw,
                the work is too large, an interval or predictive figures are asked of a fit that did not find its
                optimum, or both are asked for.
            TypeError: If a line or the key has the wrong type.

        Examples:
            >>> import mgljax as mj
            >>> claims = mj.datasets.danish(positive=True)
            >>> fit = mj.fit_joint("gaussian", ["Building", "Contents"], "lognormal", data=claims)
            >>> report = fit.risk(0.99, draws=20_000)
            >>> print(round(report.value_at_risk["total"].estimate))
            15
        """
        arguments = _RiskArguments(
            X_new, draws, key, lines, copies, truncated, interval, replicates, replicate_draws, progress, predictive
        )
        return Report(self._measured(full_request(level, layers, thresholds), arguments), thresholds is None)

    def total_risk(
        self,
        level: Numbers = 0.99,
        X_new: NewCovariates | None = None,
        draws: int = 100_000,
        key: KeyLike = 0,
        *,
        lines: LinesLike | None = None,
        copies: Numbers | str | None = None,
        truncated: BoundsLike | None = None,
        predictive: bool = False,
        progress: bool | None = None,
    ) -> Risk:
        """Simulate the VaR and TVaR of the sum of the lines, over all rows.

        Args:
            level: The level of VaR and TVaR, such as 0.995, or several.
            X_new: The portfolio's rows, as for ``risk``.
            draws: The number of draws of the portfolio.
            key: A JAX random key, or a whole number as its seed.
            lines: How the columns combine, as for ``risk``.
            copies: How many risks each row stands for, as for ``risk``.
            truncated: Bounds that every value is given to exceed, as for ``risk``.
            predictive: Whether to mix the parameters' uncertainty into the losses, as for ``risk``.
            progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

        Returns:
            VaR and TVaR with their standard errors. TVaR is infinite if a line has no mean, and its standard error if
            one has no variance. The errors are the simulation's alone; ``risk`` gives intervals for the estimates' own.

        Raises:
            ValueError: As for ``risk``.
        """
        arguments = _RiskArguments(
            X_new, draws, key, lines, copies, truncated, progress=progress, predictive=predictive
        )
        measures = self._measured(Request(checked_levels(level)), arguments)
        value_at_risk = measures["VaR"]["total"]
        tail_value_at_risk = measures["TVaR"]["total"]
        return Risk(value_at_risk.estimate, value_at_risk.se, tail_value_at_risk.estimate, tail_value_at_risk.se)

    def layer_loss(
        self,
        attachment: Numbers,
        limit: Numbers | None = None,
        X_new: NewCovariates | None = None,
        draws: int | None = None,
        key: KeyLike = 0,
        **options: Unpack[RiskOptions],
    ) -> Measure:
        """Simulate the mean of min(max(loss - attachment, 0), limit), by line and in total.

        Args:
            attachment: The loss above which the layer pays, or several.
            limit: The layer's width, or one for each attachment. By default it is unlimited.
            X_new: The portfolio's rows, as for ``risk``.
            draws: The number of draws of the portfolio, as for ``risk``.
            key: A JAX random key, or a whole number as its seed.
            **options: ``lines``, ``copies``, ``truncated``, ``predictive``, ``interval``, ``replicates``,
                ``replicate_draws`` and ``progress``, as for ``risk``.

        Returns:
            The layer's expected loss, with its Monte Carlo standard error.

        Raises:
            ValueError: If a limit is not positive, or as for ``risk``.
        """
        request = Request(layers=checked_layer(attachment, limit))
        return self._measured(request, _RiskArguments(X_new, draws, key, **options))["layer loss"]

    def exceedance(
        self,
        thresholds: Numbers | None = None,
        X_new: NewCovariates | None = None,
        draws: int | None = None,
        key: KeyLike = 0,
        **options: Unpack[RiskOptions],
    ) -> Measure:
        """Simulate P(loss > threshold), by line and in total.

        Args:
            thresholds: One loss or several. By default they trace a whole curve.
            X_new: The portfolio's rows, as for ``risk``.
            draws: The number of draws of the portfolio, as for ``risk``.
            key: A JAX random key, or a whole number as its seed.
            **options: ``lines``, ``copies``, ``truncated``, ``predictive``, ``interval``, ``replicates``,
                ``replicate_draws`` and ``progress``, as for ``risk``.

        Returns:
            The probabilities, with their Monte Carlo standard errors.

        Raises:
            ValueError: If a threshold is not finite, or as for ``risk``.
        """
        request = Request(thresholds=checked_thresholds(thresholds), curve=thresholds is None)
        return self._measured(request, _RiskArguments(X_new, draws, key, **options))["exceedance"]

    @checks_names_once
    def _measured(self, request: Request, arguments: _RiskArguments) -> dict[str, Measure]:
        """Hand the request to the model at these covariates, and add this fit's notes to the measures."""
        arguments.check_predictive()
        key = as_key(arguments.key)
        lines = Lines(arguments.lines, self._loss_columns())
        with collecting_new_levels() as new_level_notes:
            covariates = self._fitted.covariates(arguments.X_new)
        law = self._law_at(self._fitted.values_at(self.params, covariates))
        report_new_levels(*new_level_notes)
        with_total(lines.names)  # This refuses names that clash.
        layout = self._layout(law, lines, arguments)

        notes = [layout.scope_note(), *new_level_notes, *layout.warn_of_mixed_units(law)]
        if not self._has_optimum:
            notes.append(self.message)
        notes += tail_notes(self)
        lost_notes = self._warn_of_lost_risks(layout, arguments)
        notes += lost_notes

        measurement = Measurement.checked(
            request,
            layout,
            draws=arguments.draws,
            interval=arguments.interval,
            replicates=arguments.replicates,
            replicate_draws=arguments.replicate_draws,
        )
        if arguments.predictive:
            parameter_law = self._parameter_law(self._fitted.small_sample, "Predictive risk")
            mixture = self._mixture(parameter_law, layout, arguments.X_new, covariates)
            measures = measurement.run_predictive(law, key, mixture, arguments.progress)
            notes += [*self._predictive_notes(parameter_law), *self._warn_of_held_constants("figures may be too low")]
            return with_notes(measures, notes)

        plausible_laws = None
        if measurement.interval is not None and not lost_notes:
            plausible_laws = _laws_of(self._plausible_fits(key, measurement.replicates), arguments.X_new)
        compared_mixture = None
        if request.mean and self._may_be_too_uncertain(layout):  # Only a whole report has the mean, and shows notes.
            # The whole allowance for a small sample would cost a fit that lacks it a pass over its rows.
            parameter_law = self._parameter_law(self._fitted.allowance, "This")
            compared_mixture = self._mixture(parameter_law, layout, arguments.X_new, covariates)
        measures, uncertainty_notes = measurement.run(law, key, plausible_laws, arguments.progress, compared_mixture)
        notes += uncertainty_notes
        if plausible_laws is not None:
            notes += self._warn_of_held_constants("limits may be too narrow")
        return with_notes(measures, notes)

    def _layout(self, law: JointLaw, lines: Lines, arguments: _RiskArguments) -> PortfolioLayout:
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

    def _plausible_fits(self, key: Array, count: int) -> list[Self]:
        """Return copies of the fit with coefficients from their law, in antithetic pairs."""
        fitted = self._fitted
        parameter_law = self._parameter_law(fitted.allowance, "An interval")
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        scores = generator.normal(size=(count, parameter_law.dimension))
        scores[1::2] = -scores[: count - 1 : 2]
        drawn = parameter_law.coefficients(scores)
        drawn_params = reported_params(fitted.terms, drawn, parameter_law.copula)
        return [
            replace(self, params=params, _fitted=replace(fitted, coefficients=coefficients))
            for params, coefficients in zip(drawn_params, drawn, strict=True)
        ]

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

    def _warn_of_lost_risks(self, layout: PortfolioLayout, arguments: _RiskArguments) -> list[str]:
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


def _laws_of(fits: Iterable[LossModel], X_new: NewCovariates | None) -> Iterator[JointLaw]:
    """Yield each fit's law at these covariates, one at a time, since each has parameters for every row."""
    for fit in fits:
        with collecting_new_levels():  # The estimate's own law has reported them.
            law = fit._loss_law(X_new)
        yield law


def loss_columns(model: LossModel) -> tuple[str, ...]:
    """Return the names of the columns that a model's lines may combine."""
    return model._loss_columns()
