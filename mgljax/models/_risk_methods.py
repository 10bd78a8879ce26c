"""This module holds the risk methods that fitted models and models given by hand share, and their arguments.

A model only says what it holds, as a ``Holding``. Every request then takes the one way through ``_simulated``.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from jax import Array

from ..base._types import KeyLike, NewCovariates, Numbers
from ..risk._request import (
    LayersLike,
    Request,
    StressLike,
    checked_layer,
    checked_levels,
    checked_thresholds,
    full_request,
)
from ..risk._results import Measure, Report, Risk
from ..risk._treaty import TreatiesLike, checked_treaties
from ..runtime._cache_keys import checks_names_once
from ..runtime._draws import as_key
from ..runtime._rows import under_trace
from ._bounds import BoundsLike
from ._directions import Directions
from ._exact_risk import ExactRisk
from ._joint_law import JointLaw
from ._ledger import Ledger, TotalLike
from ._lines import Lines, LinesLike
from ._measurement import DEFAULT_REPLICATES, Measurement, RiskSampling, with_notes
from ._portfolio import PortfolioLayout
from ._portfolio_response import PortfolioResponse, parts_of
from ._sensitivities import Response, sensitivities_of


class RiskOptions(TypedDict, total=False):
    """These are the keywords of ``risk`` that ``layer_loss`` and ``exceedance`` take too."""

    lines: LinesLike | None
    total: TotalLike
    treaties: TreatiesLike | None
    copies: Numbers | str | None
    truncated: BoundsLike | None
    predictive: bool
    interval: float | None
    replicates: int
    replicate_draws: int | None
    sampling: RiskSampling
    progress: bool | None


class RiskArguments(NamedTuple):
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
    is_traced: bool = False  # Whether the call is inside jit, or its key, levels, layers or thresholds are traced.
    sampling: RiskSampling = "aimed"
    total: TotalLike = "auto"
    treaties: TreatiesLike | None = None
    sensitivities: bool = False

    def check_flags(self) -> None:
        """Refuse a value of ``predictive`` or ``sensitivities`` that is no flag, or that clashes with another."""
        for name, flag in ("predictive", self.predictive), ("sensitivities", self.sensitivities):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, but it is {flag!r}.")
        if self.predictive and self.sensitivities:
            raise ValueError(
                "Predictive figures are mixed over the parameters, so they have no derivative in them. "
                "Ask for one of the two."
            )
        if self.predictive and self.interval is not None:
            raise ValueError(
                "Predictive figures already hold the parameters' uncertainty, so an interval would count it twice. "
                "Ask for one of the two."
            )


@dataclass(frozen=True, eq=False)
class Holding:
    """This is a portfolio under a model. A fit's subclass adds the uncertainty of the parameters.

    Attributes:
        law: The ground-up law of the portfolio's rows.
        layout: Which risks there are, and how their losses are counted.
        notes: What every report on it should say.
    """

    law: JointLaw
    layout: PortfolioLayout
    notes: list[str]

    def directions(self) -> Directions:
        """Return the model's parameters, as directions among the ``parts_of`` its law."""
        directions = Directions.of_leaves(parts_of(self.law))
        # Each name starts with its part's position, which gives way to its column's name.
        prefixes = ["", *(f"{column}." for column in self.layout.columns)]
        split_names = (name.split(".", 1) for name in directions.names)
        return replace(directions, names=tuple(prefixes[int(part)] + name for part, name in split_names))

    def simulate(
        self, measurement: Measurement, key: Array, arguments: RiskArguments
    ) -> tuple[dict[str, Measure], list[str]]:
        """Return the measures by name, and any further notes."""
        exact = ExactRisk.of(measurement, self.law)
        if exact is not None:
            return exact.measures, []
        return measurement.run(self.law, key, None, arguments.progress)


class RiskMethods:
    """This is the base of all models of raw losses, fitted or given, whose risk can be measured.

    A subclass gives ``_loss_columns`` and ``_holding``.
    """

    def _loss_columns(self) -> tuple[str, ...]:
        """Return the names of the law's columns."""
        raise NotImplementedError

    def _holding(self, lines: Lines, arguments: RiskArguments) -> Holding:
        """Return the portfolio that the arguments describe, under this model."""
        raise NotImplementedError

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
        total: TotalLike = "auto",
        treaties: TreatiesLike | None = None,
        layers: LayersLike | None = None,
        thresholds: Numbers | None = None,
        stress: StressLike | None = None,
        sensitivities: bool = False,
        predictive: bool = False,
        interval: float | None = None,
        replicates: int = DEFAULT_REPLICATES,
        replicate_draws: int | None = None,
        sampling: RiskSampling = "aimed",
        progress: bool | None = None,
    ) -> Report:
        """Simulate the mean, VaR, TVaR, allocation, diversification, layers and exceedance, by line and in total.

        Args:
            level: The level of VaR and TVaR, such as 0.995, or several.
            X_new: The portfolio: each line is summed over these rows, which are independent. By default it is one
                risk, or for a model with covariates the fitted rows, or one for each row of given parameters.
            draws: The number of draws of the portfolio. By default it is 32,768 or 65,536 if they are aimed. Plain
                ones are 100,000: more for a very high level, and fewer for a large portfolio.
            key: A JAX random key, or a whole number as its seed.
            lines: How the columns combine: an expression such as "count * severity", a function of a data frame of
                draws, or a list or dict of them. An expression may also read columns of ``X_new``. By default each
                column is a line.
            copies: How many risks each row stands for: a number, one for each row, or a column's name in ``X_new``.
            truncated: Bounds that every value is given to exceed, in any form that fitting takes, or True for the
                fit's own. By default losses are ground-up.
            total: Which lines add up to the total: a line's name, a list of names, "sum" for all, or None for no
                total. By default it is their sum, unless two of them count the same loss, as gross and net do.
            treaties: A ``mgljax.risk.Treaty`` or a tower of them, on the total of each event. Outside a ``Compound``,
                each risk is one event. The results are then "gross", "ceded" and "net", without a total.
            layers: Pairs (attachment, limit), which apply to the portfolio's sums.
            thresholds: The losses whose chance of being exceeded is wanted. By default they trace a whole curve.
            stress: Stress tests, such as {"total": 0.9}: each takes a line to be beyond its VaR at a level, or at
                several. The report's ``stressed`` then gives every line's mean, VaR and TVaR.
            sensitivities: Whether to add the derivative of VaR and TVaR in every parameter, for the total, or where
                there is none for each line. The report's ``sensitivities`` then holds them.
            predictive: Whether to mix the parameters' uncertainty into the losses. Each draw of the portfolio then has
                its own parameters, which its rows share. Otherwise a note says when that would matter.
            interval: A level such as 0.95, to add limits for the uncertainty of the parameters.
            replicates: How many times the parameters are drawn for those limits. A single line that needs no draws
                takes 20 times as many.
            replicate_draws: The number of draws of the portfolio under each of those. By default it is 2,048 or
                4,096 if they are aimed, and else at most 20,000 unless the level needs more.
            sampling: "aimed" for weighted Sobol points that are aimed at the tail, or "plain" for independent draws.
                Where aiming cannot help, as in a long portfolio, the draws are plain anyway.
            progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

        Returns:
            Each measure with its Monte Carlo standard error, which is 0 where the margins' closed forms give the
            figure. One that the law does not have is infinite, with a note.

        Raises:
            ValueError: If an argument is out of range, their rows do not agree, a line is not a number in every draw,
                the work is too large, an interval or predictive figures are asked of a fit that did not find its
                optimum or of a model given by hand, or both are asked for.
            TypeError: If a line or the key has the wrong type.

        Examples:
            >>> import mgljax as mj
            >>> claims = mj.datasets.danish(positive=True)
            >>> fit = mj.fit_joint("gaussian", ["Building", "Contents"], "lognormal", data=claims)
            >>> report = fit.risk(0.99, draws=20_000)
            >>> print(round(report.value_at_risk["total"].estimate))
            15
        """
        arguments = RiskArguments(
            X_new, draws, key, lines, copies, truncated, interval, replicates, replicate_draws, progress, predictive
        )._replace(sampling=sampling, total=total, treaties=treaties, sensitivities=sensitivities)
        measures, response = self._simulated(full_request(level, layers, thresholds, stress), arguments)
        if response is None:
            return Report(measures, thresholds is None)
        derivatives, notes = sensitivities_of(response, measures, progress)
        measures["VaR"] = replace(measures["VaR"], notes=(*measures["VaR"].notes, *notes))
        return Report(measures, thresholds is None, derivatives)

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
        total: TotalLike = "auto",
        predictive: bool = False,
        sampling: RiskSampling = "aimed",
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
            total: Which lines add up to the total, as for ``risk``.
            predictive: Whether to mix the parameters' uncertainty into the losses, as for ``risk``.
            sampling: "aimed" or "plain", as for ``risk``.
            progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

        Returns:
            VaR and TVaR with their standard errors. TVaR is infinite if a line has no mean, and its standard error if
            one has no variance. The errors are the simulation's alone; ``risk`` gives intervals for the estimates' own.

        Raises:
            ValueError: As for ``risk``.
        """
        arguments = RiskArguments(
            X_new, draws, key, lines, copies, truncated, progress=progress, predictive=predictive, sampling=sampling
        )
        measures = self._measured(Request(checked_levels(level), total_only=True), arguments._replace(total=total))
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
            **options: ``lines``, ``total``, ``treaties``, ``copies``, ``truncated``, ``predictive``, ``interval``,
                ``replicates``, ``replicate_draws``, ``sampling`` and ``progress``, as for ``risk``.

        Returns:
            The layer's expected loss, with its Monte Carlo standard error.

        Raises:
            ValueError: If a limit is not positive, or as for ``risk``.
        """
        request = Request(layers=checked_layer(attachment, limit))
        return self._measured(request, RiskArguments(X_new, draws, key, **options))["layer loss"]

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
            **options: ``lines``, ``total``, ``treaties``, ``copies``, ``truncated``, ``predictive``, ``interval``,
                ``replicates``, ``replicate_draws``, ``sampling`` and ``progress``, as for ``risk``.

        Returns:
            The probabilities, with their Monte Carlo standard errors.

        Raises:
            ValueError: If a threshold is not finite, or as for ``risk``.
        """
        request = Request(thresholds=checked_thresholds(thresholds), curve=thresholds is None)
        return self._measured(request, RiskArguments(X_new, draws, key, **options))["exceedance"]

    def _measured(self, request: Request, arguments: RiskArguments) -> dict[str, Measure]:
        """Return the measures of ``_simulated`` alone."""
        return self._simulated(request, arguments)[0]

    @checks_names_once
    def _simulated(self, request: Request, arguments: RiskArguments) -> tuple[dict[str, Measure], Response | None]:
        """Return the measures with the model's notes, and if it is asked for, how they respond to the parameters."""
        arguments.check_flags()
        key = as_key(arguments.key)
        lines = Ledger(arguments.lines, self._loss_columns(), arguments.total, checked_treaties(arguments.treaties))
        holding = self._holding(lines, arguments._replace(is_traced=under_trace((request, key))))
        measurement = Measurement.checked(
            lines.simulated_request(request),
            holding.layout,
            draws=arguments.draws,
            interval=arguments.interval,
            replicates=arguments.replicates,
            replicate_draws=arguments.replicate_draws,
            sampling=arguments.sampling,
        )
        response = None
        if arguments.sensitivities:
            response = PortfolioResponse(holding.directions(), lines, holding.law, measurement, key)
        measures, further_notes = holding.simulate(measurement, key, arguments)
        return with_notes(lines.presented(measures), [*holding.notes, *lines.notes(), *further_notes]), response


def loss_columns(model: RiskMethods) -> tuple[str, ...]:
    """Return the names of the columns that a model's lines may combine."""
    return model._loss_columns()
