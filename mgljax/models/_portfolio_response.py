"""This module says how a portfolio's losses respond to the parameters of its law, for ``_sensitivities``."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base._types import PyTree
from ..risk._known import Known
from ..risk._means import Batch
from ..risk._order_weights import OrderWeights, jackknifed
from ..risk._request import Request
from ..risk._results import Figure
from ..risk._tally import and_total
from ._directions import Directions
from ._draw_slopes import DrawSlopes
from ._joint_law import JointLaw
from ._ledger import Ledger
from ._measurement import Measurement
from ._portfolio import Portfolio
from ._scored import CannotAimError
from ._sensitivities import Response, as_one_batch

# Lines that are not plain columns are differenced over this share of a parameter's scale. They are cheap, and mostly
# piecewise linear, so that is exact up to rounding.
_LINE_STEP = 1e-6


def parts_of(law: JointLaw) -> list[PyTree]:
    """Return a law's copula, or None, and then its margins."""
    return [law.copula, *law.margins]


class _TailDraws(NamedTuple):
    """These are the draws on which VaR and TVaR rest.

    Attributes:
        weights: Each measured column's weights.
        positions: The sorted positions, among all draws, of those that any column needs.
        values: Their values, of shape (dim, those draws, risks).
        slopes: What differentiates them.
    """

    weights: list[OrderWeights]
    positions: np.ndarray
    values: np.ndarray
    slopes: DrawSlopes


class PortfolioResponse(Response):
    """This is the response of a portfolio, whose models are the ``parts_of`` its ground-up law."""

    def __init__(self, directions: Directions, ledger: Ledger, law: JointLaw, plan: Measurement, key: Array) -> None:
        """Keep the ground-up law, and the plan and the key of the report's own draws."""
        assert plan.request.levels is not None
        super().__init__(directions, ledger, plan.request.levels)
        self._ledger = ledger
        self._law = law
        self._plan = plan._replace(request=Request(plan.request.levels), interval=None, replicates=0)
        self._key = key

    def _portfolio(self, model: PyTree) -> Portfolio:
        """Return the portfolio under a nearby model."""
        return self._plan.layout.under(replace(self._law, copula=model[0], margins=model[1:]))

    def known(self, model: PyTree) -> Known | None:
        """Return what the margins say of the lines."""
        return self._portfolio(model).closed_forms().known(False) if self._plan.uses_closed_forms else None

    @cached_property
    def _drawer(self) -> Callable[[PyTree, Callable[[np.ndarray, Batch], None]], None]:
        """Return the function that draws a model, aimed as the law's own draws are, and shows each batch to another."""
        portfolio = self._portfolio(parts_of(self._law))._replace(uses_closed_forms=self._plan.uses_closed_forms)
        moments = portfolio.moments(with_fourth=False)

        def drawer(plan: Measurement, aimed: Portfolio) -> Callable[..., None]:
            def draw(model: PyTree, watch: Callable[[np.ndarray, Batch], None]) -> None:
                nearby = self._portfolio(model)._replace(aim=aimed.aim)
                nearby.tally(Request(), moments, self._key, plan.draws, int, repeats=2, watch=watch)

            return draw

        with suppress(CannotAimError):
            draw_aimed = drawer(*self._plan.aimed(portfolio, moments, self._key))
            if not self._ledger.are_columns:  # A line may be undefined where only the main run's draws go.
                draw_aimed(parts_of(self._law), lambda *_: None)
            return draw_aimed
        return drawer(self._plan.plain(), portfolio)

    def batches(self, model: PyTree) -> Iterable[Batch]:
        """Return the draws of the lines' sums."""
        batches: list[Batch] = []
        self._drawer(model, lambda _, sums: batches.append(sums))
        return batches

    @cached_property
    def _tail_draws(self) -> _TailDraws:
        """Draw the law twice: to find the draws that count, and to keep their logits, which are too many otherwise."""
        model = parts_of(self._law)
        draws = as_one_batch(self.batches(model))
        weights = [OrderWeights.of(losses, draws, self.levels, True) for losses in draws.values[self.columns]]
        is_kept = np.zeros(len(draws.weights), bool)
        for column_weights in weights:
            is_kept[column_weights.positions] = True
        kept_logits: list[np.ndarray] = []
        drawn = 0

        def keep(logits: np.ndarray, _: Batch) -> None:
            nonlocal drawn
            kept_logits.append(logits[:, is_kept[drawn : drawn + logits.shape[1]]])
            drawn += logits.shape[1]

        self._drawer(model, keep)
        logits = np.concatenate(kept_logits, axis=1)
        portfolio = self._portfolio(model)
        with portfolio.route(logits.shape[1]):
            values = portfolio.law.quantile_function(logits.shape[1], portfolio.risks)(logits)
        return _TailDraws(weights, np.flatnonzero(is_kept), values, DrawSlopes(portfolio.law, logits))

    def _line_slopes(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the slopes of the lines' sums and of their total, from those of the values."""
        if self._ledger.are_columns:
            return and_total(self._ledger(slopes).sum(axis=2))
        before, after = (self._ledger(values + step * slopes).sum(axis=2) for step in (-_LINE_STEP, _LINE_STEP))
        return and_total((after - before) / (2.0 * _LINE_STEP))

    def by_autodiff(self, position: int) -> Figure | None:
        """Return the weighted sums of the draws' own slopes. Bounds reject or weight draws, which no slope shows."""
        if self._plan.layout.bounds is not None or not self._ledger.are_continuous:
            return None
        tail = self._tail_draws
        scale = self.directions.scale(position)
        moved = self._portfolio(self.directions.moved(position, scale))
        value_slopes = tail.slopes.towards(moved.law, self._ledger.columns_read)
        if value_slopes is None:
            return None
        line_slopes = self._line_slopes(tail.values, value_slopes)[self.columns] / scale
        sums = [
            weights.sums(slopes[tail.positions.searchsorted(weights.positions)])
            for weights, slopes in zip(tail.weights, line_slopes, strict=True)
        ]
        return jackknifed(np.stack(sums, axis=-1))
