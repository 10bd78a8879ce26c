"""This module lays out a portfolio of independent risks, and draws the sums of its lines for ``_measurement``.

A ``PortfolioLayout`` says which risks there are, whatever the parameters. Under one law, it becomes a ``Portfolio``.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, Self, cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..base._checks import Domain, checked, warn, working_dtype
from ..base._sizes import PORTFOLIO_RISKS, checked_size
from ..base._types import NewCovariates, Numbers
from ..risk._aim import Aim
from ..risk._groups import WeightedDraws
from ..risk._known import Known
from ..risk._means import Batch
from ..risk._moments import Moments, probed_fourth_moments, probed_moments
from ..risk._request import Request, with_total
from ..risk._tally import Tally, and_total, in_batches, tally
from ..runtime._draws import as_key
from ..runtime._rows import one_off
from ..runtime._tiers import repeatable
from ..tables._frames import as_frame, in_matching_order, is_tabular
from ._closed_forms import ClosedForms
from ._joint_law import JointLaw
from ._lines import Lines
from ._mixture import Mixture
from ._scored import ScoredPortfolio

# Up to so many rows of draws, NumPy is done before a compiler would be.
_SHORT_RUN = 1 << 19
# The tails are probed out to this share of the log of the largest float. Being under half, it keeps a quantile that
# grows like exp(z) finite even when it is squared.
_PROBED_SHARE_OF_RANGE = 0.45
# A mixture's moments are those that it has under each of so many draws of the parameters. A large portfolio has fewer,
# within this budget of rows.
_MOMENT_DRAWS = 1000
_MOMENT_ROWS = 1 << 17
_COPIES = Domain(lambda n: (n >= 0) & (n < np.inf) & (n == np.floor(n)), "be a whole number, not negative", 1.0)


class Portfolio(NamedTuple):
    """This is a model's lines of loss, each summed over so many independent risks."""

    law: JointLaw  # with one set of parameters, or one for each risk
    risks: int
    lines: Lines
    mixture: Mixture | None = None  # if given, each draw has its own parameters in place of the law's
    uses_closed_forms: bool = False  # whether what the margins say takes the place of the draws' figures
    aim: Aim | None = None  # if given, the draws are aimed and weighted
    prepared: ScoredPortfolio | None = None  # what ``scored`` gave the pilot, whose tables the main run uses again

    def closed_forms(self) -> ClosedForms:
        """Return what the margins say of the lines, without draws."""
        return ClosedForms.of(self.law, self.lines, self.risks)

    def moments(self, with_fourth: bool = True) -> Moments:
        """Tell which moments each line and their total have: from the margins, or else by probing the tails.

        A fourth moment is always probed, and may be left out where no simulated standard deviation needs an error.
        """
        law = self.law
        distinct_risks = self.risks if self.lines.covariates else law.rows
        parameter_draws = 1
        if self.mixture is not None:
            distinct_risks = self.risks
            parameter_draws = max(min(_MOMENT_DRAWS, _MOMENT_ROWS // self.risks), 2)
            # The key is fixed, so that whether a figure exists does not depend on the seed.
            law = self.mixture.law(self.mixture.scores(as_key(0), parameter_draws), with_copula=False)
        farthest_logit = _PROBED_SHARE_OF_RANGE * float(np.log(np.finfo(self.law.dtype).max))
        with one_off():
            if self.lines.are_columns and law.is_bounded_below():
                moments = Moments.of_lines([law.columns[column].finite_moments() for column in self.lines.positions])
                if not with_fourth:
                    return moments
                has_fourth = probed_fourth_moments(law.quantiles, farthest_logit)[self.lines.positions]
                return moments._replace(has_fourth=and_total(~has_fourth) == 0)

            def quantiles(z: np.ndarray) -> np.ndarray:
                return np.broadcast_to(law.quantiles(z), (len(law.margins), len(z), parameter_draws * distinct_risks))

            def losses(values: np.ndarray) -> np.ndarray:
                by_risk = self.lines(values.reshape(len(values), -1, distinct_risks))
                return and_total(by_risk.reshape(len(by_risk), *values.shape[1:]))

            return probed_moments(quantiles, losses, self.law.is_upper_tail_dependent(), farthest_logit)

    def tally(
        self,
        request: Request,
        moments: Moments,
        key: Array,
        draws: int,
        advance: Callable[[int], object],
        thresholds: np.ndarray | None = None,
        repeats: int = 1,
        watch: Callable[[np.ndarray, Batch], None] | None = None,
    ) -> Tally:
        """Draw the portfolio so many times, and return the measures that the request asks for.

        Args:
            request: The measures.
            moments: The result of ``moments``.
            key: The random key.
            draws: The number of draws of the whole portfolio.
            advance: It is told the number of draws in each finished batch.
            thresholds: Those of an earlier tally's exceedance curve, to use again.
            repeats: How many such runs there will be, which decides whether compiling pays.
            watch: Under a single law, it is shown each batch's logits and its lines' sums.
        """

        def sums() -> Iterator[np.ndarray]:
            if self.mixture is not None:
                for values in self.mixture.batches(key, draws, len(self.law.margins)):
                    yield self.lines.checked(values).sum(axis=2)
                    advance(values.shape[1])
                return
            for logits, values in self.law.batches(key, draws, self.risks):
                line_sums = self.lines.checked(values).sum(axis=2)
                if watch is not None:
                    watch(logits, line_sums)
                yield line_sums
                advance(values.shape[1])

        def aimed_sums(aim: Aim) -> Iterator[WeightedDraws]:
            for scenarios in self.scored(moments, draws).batches(aim, key, draws):
                if watch is not None:
                    watch(scenarios.logits, scenarios.sums)
                yield scenarios.sums
                advance(len(scenarios.sums.weights))

        names = with_total(self.lines.names)
        known = self.closed_forms().known(request.mean) if self.uses_closed_forms else None
        with self.route(repeats * draws):
            if self.aim is None:
                return tally(in_batches(sums()), draws, names, request, moments, thresholds, known)
            batches = aimed_sums(self.aim)
            if request.total_only and len(names) > 1:
                batches = (batch._replace(values=batch.values.sum(axis=0, keepdims=True)) for batch in batches)
                return _aimed_tally(batches, draws, names[-1:], request, moments.of_total(), thresholds, None)
            return _aimed_tally(batches, draws, names, request, moments, thresholds, known)

    def route(self, draws: int) -> AbstractContextManager[None]:
        """Return the block in which so many draws are made, by NumPy if they are few and else compiled."""
        return one_off() if draws * self.risks <= _SHORT_RUN else repeatable()

    def scored(self, moments: Moments, draws: int) -> ScoredPortfolio:
        """Return the portfolio as a function of normal scores, for a run of so many draws."""
        if self.prepared is not None and self.prepared.law is self.law:
            return self.prepared
        return ScoredPortfolio(self.law, self.risks, self.lines, self.mixture, moments, draws)


def _aimed_tally(
    batches: Iterator[WeightedDraws],
    draws: int,
    names: tuple[str, ...],
    request: Request,
    moments: Moments,
    thresholds: np.ndarray | None,
    known: Known | None,
) -> Tally:
    """Run ``tally`` on aimed draws, whose first batch shows which tails they tame."""
    first = next(batches)
    moments = moments.tamed_by(and_total(first.values), first.weights)
    return tally(itertools.chain([first], batches), draws, names, request, moments, thresholds, known)


class PortfolioLayout(NamedTuple):
    """This says which risks a portfolio holds and how their losses are counted, whatever the law's parameters."""

    columns: tuple[str, ...]  # the names of the model's columns
    lines: Lines
    rows: int  # how many rows of covariates or bounds the user gave
    row_of_risk: np.ndarray  # each row's position, once for each of its copies
    bounds: np.ndarray | None  # of shape (1 or rows, dim)

    @classmethod
    def checked(
        cls,
        columns: tuple[str, ...],
        lines: Lines,
        rows: int,
        *,
        X_new: NewCovariates | None,
        copies: Numbers | str | None,
        bounds: np.ndarray | None,
    ) -> Self:
        """Return the layout, after checking that its parts agree, and let the lines read their covariates.

        Args:
            columns: The names of the model's columns.
            lines: How those combine into losses.
            rows: How many rows ``X_new`` has, or without it the law's parameters.
            X_new: The rows, whose columns the copies and the lines may name.
            copies: How many risks each row stands for; by default one.
            bounds: The result of ``read_bounds``, or None. Where nothing else has rows, each row of bounds is one.
        """
        if bounds is not None and len(bounds) not in (1, rows):
            if rows > 1 or X_new is not None:
                raise ValueError(
                    f"truncated must have one row, or one for each of the {rows:,} risks, not {len(bounds):,}."
                )
            rows = len(bounds)
        row_of_risk = _repeated_rows(rows, _copies_by_row(copies, X_new), len(columns))
        lines.read_covariates(X_new, row_of_risk)
        return cls(columns, lines, rows, row_of_risk, bounds)

    @property
    def risks(self) -> int:
        """Return the number of risks, with their copies."""
        return len(self.row_of_risk)

    @property
    def holds_row(self) -> np.ndarray:
        """Tell for each row whether the portfolio has at least one copy of it."""
        return np.bincount(self.row_of_risk, minlength=self.rows) > 0

    def under(self, law: JointLaw) -> Portfolio:
        """Return the portfolio whose rows have this ground-up law."""
        if self.bounds is not None:
            law = law.above(self.bounds)
        return Portfolio(law.at_rows(self.row_of_risk, working_dtype()), self.risks, self.lines)

    def mixture(self, dimension: int, ground_up_law: Callable[[np.ndarray, bool], JointLaw]) -> Mixture:
        """Return the ``Mixture`` that has these two fields, for this portfolio's risks and bounds."""
        bounds = self.bounds
        if bounds is not None and len(bounds) > 1:
            bounds = bounds[self.row_of_risk]
        return Mixture(dimension, self.risks, ground_up_law, bounds)

    def scope_note(self) -> str:
        """Say in a sentence what a report's figures are for."""
        subject = "one risk" if self.risks == 1 else f"the sum over {self.risks:,} independent risks"
        basis = "ground-up:" if self.bounds is None else "given that every value exceeds its bound, and"
        return f"Figures are for {subject}, {basis} before any deductible or limit that the lines do not apply."

    def warn_of_mixed_units(self, law: JointLaw) -> list[str]:
        """Warn if the total adds counts to amounts, and return the warning as a note."""
        counts = [self.columns[column] for column in self.lines.summed_positions if law.is_count(column)]
        amounts = [self.columns[column] for column in self.lines.summed_positions if not law.is_count(column)]
        if not (counts and amounts):
            return []
        product = " * ".join(name if name.isidentifier() else f"`{name}`" for name in (counts[0], amounts[0]))
        note = (
            f"The total adds counts ({', '.join(counts)}) to amounts ({', '.join(amounts)}). Say how the columns "
            f'combine, such as lines="{product}" (--line on the command line).'
        )
        warn(note)
        return [note]


def _copies_by_row(copies: Numbers | str | None, X_new: NewCovariates | None) -> np.ndarray:
    """Return the number of copies of every row, or of each in the order of ``X_new``."""
    if copies is None:
        copies = 1
    elif isinstance(copies, str):
        frame = as_frame("X_new", X_new) if is_tabular(X_new) else None
        if frame is None or copies not in frame:
            raise ValueError(f"copies names the column {copies!r}, so give a data frame that has it as X_new.")
        copies = frame[copies]
    elif np.ndim(cast(ArrayLike, copies)) and hasattr(X_new, "columns"):
        copies = in_matching_order({"X_new": X_new, "copies": copies})["copies"]
    return np.asarray(checked("copies", copies, _COPIES), np.float64)


def _repeated_rows(rows: int, copies: np.ndarray, dim: int) -> np.ndarray:
    """Return each row's position once for each of its copies, unless the portfolio is empty or too large."""
    if copies.shape not in ((), (rows,)):
        raise ValueError(f"copies must be one number, or one for each of the {rows:,} rows, not {copies.size:,}.")
    risks = int(np.broadcast_to(copies, rows).sum())
    # One draw of the portfolio holds each risk's position, and a logit and a loss in each column.
    checked_size("The sum of copies", risks, 0, PORTFOLIO_RISKS, 1 + 2 * dim)
    if not risks:
        raise ValueError("The portfolio is empty. Give at least one row, with at least one copy.")
    return np.repeat(np.arange(rows), copies.astype(int))
