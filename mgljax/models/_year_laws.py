"""This module works out what is known of a year's lines and treaties without draws.

A line that is linear in an event's columns has a known mean. If it is a multiple of one column, the Fourier transform
gives its whole law. Where that holds of the gross loss, it also does of each treaty, and of the whole tower and the net
loss unless they depend on aggregate terms.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base._types import Numbers
from ..margins._left_truncated import LeftTruncated
from ..margins._margin import Margin
from ..margins._tabulated import TabulatedWithZeros
from ..risk._known import Known
from ..risk._moments import BOTH_MOMENTS, Moments
from ..risk._treaty import GROSS, Treaty, in_bands, placed_shares
from ..runtime._rows import one_off
from ..runtime._threads import in_threads
from ._aggregate import aggregate_law
from ._closed_forms import ClosedForms
from ._column_law import ColumnLaw
from ._compound_law import atom_unit, has_whole_values, table_error, total_table, whole_spacing
from ._generating import numbers
from ._lines import LinearForm
from ._years import Year

# The transform needs a part of a claim to be positive with at least the probability that has this log.
_LEAST_LOG_CHANCE = -500.0
# A threshold such as 0.3 is at the atom 3 * 0.1, although rounding puts it below.
_ROUNDING = 1e-12


class _PartOfClaim(NamedTuple):
    """This is a share of each band of a claim, such as a layer of it or what a tower leaves. It is a ``Claim``."""

    law: Margin
    edges: np.ndarray
    shares: np.ndarray

    def logsf(self, y: Numbers) -> np.ndarray:
        """Return the log-probability that the part exceeds y, which is not negative."""
        at_edges = in_bands(self.edges, self.shares, self.edges)
        band = at_edges.searchsorted(numbers(y), "right") - 1
        shares = self.shares[band]
        claims = np.where(
            shares > 0, self.edges[band] + (y - at_edges[band]) / np.where(shares > 0, shares, 1.0), np.inf
        )
        log_survival = np.full(np.shape(claims), -np.inf)
        log_survival[claims < np.inf] = self.law.logsf(claims[claims < np.inf])
        return log_survival

    def isf(self, p: Numbers) -> np.ndarray:
        """Return the least part that is exceeded with a probability of at most p."""
        return np.asarray(in_bands(self.edges, self.shares, numbers(self.law.isf(p))))


class TransformedLaw:
    """This is the law of share * min(max(S - deductible, 0), cap), for a sum S that has a table. It is a ``LineLaw``.

    The table spreads an atom over one of its steps. Those at whole multiples of ``unit``, as where each of several
    events has used the whole of a layer, are put back.
    """

    def __init__(
        self,
        tables: tuple[TabulatedWithZeros, TabulatedWithZeros],
        share: float = 1.0,
        deductible: float = 0.0,
        cap: float = np.inf,
        unit: float | None = None,
    ) -> None:
        """Take the sum's table, and one from lattices half as fine."""
        self._table, self._coarse_table = tables
        self._sum = ColumnLaw(self._table, None, np.dtype(np.float64))
        self._knots = np.exp(self._table.law.log_values)
        self._share = share
        self._deductible = deductible
        self._cap = cap
        self._unit = unit
        # ``YearLaws`` settles the mean and the variance, which it may know better than the table does.
        self.moments = (np.nan, np.nan)

    def error(self) -> float:
        """Return the relative error of the sum's quantiles."""
        return table_error(self._table, self._coarse_table)

    def _of_sums(self, sums: np.ndarray) -> np.ndarray:
        """Return the line's loss at these values of the sum."""
        return np.asarray(self._share * np.clip(sums - self._deductible, 0.0, self._cap))

    def _at_atoms(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest multiple of the unit to each sum, and whether the two lie in one step of the table."""
        if self._unit is None:
            return sums, np.zeros(sums.shape, bool)
        atoms = self._unit * np.round(sums / self._unit)
        return atoms, (atoms > 0) & (self._knots.searchsorted(atoms) == self._knots.searchsorted(sums))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the VaR at each level."""
        sums = self._sum.quantiles(levels[:, None])
        atoms, is_atom = self._at_atoms(sums)
        return self._of_sums(np.where(is_atom, atoms, sums))

    def tail_means(self, levels: np.ndarray) -> np.ndarray:
        """Return the TVaR at each level."""
        quantiles = self.quantiles(levels)
        excess = self.layer_losses(np.column_stack([quantiles, np.full(len(levels), np.inf)]))
        return np.asarray(quantiles + excess / (1.0 - levels[:, None]))

    def layer_losses(self, layers: np.ndarray) -> np.ndarray:
        """Return the expected loss of each pair of an attachment and a limit."""
        attachments = layers[:, :1] / self._share
        limits = layers[:, 1:] / self._share
        certain = np.clip(-attachments, 0.0, limits)
        starts = np.maximum(attachments, 0.0)
        widths = np.minimum(limits - certain, self._cap - starts)
        uncertain = self._sum.layer_losses(self._deductible + starts, np.where(widths > 0, widths, 1.0))
        return np.asarray(self._share * (certain + np.minimum(uncertain, np.maximum(widths, 0.0))))

    def exceedances(self, thresholds: np.ndarray) -> np.ndarray:
        """Return the probability of a loss above each threshold."""
        losses = thresholds[:, None]
        sums = self._deductible + losses / self._share
        atoms, is_atom = self._at_atoms(sums)
        is_below = sums < atoms * (1.0 - _ROUNDING)
        step_ends = np.minimum(self._knots.searchsorted(sums), len(self._knots) - 1) - is_below
        chances = self._sum.exceedances(np.where(is_atom, self._knots[step_ends], sums))
        return np.where(losses < 0, 1.0, np.where(losses >= self._share * self._cap, 0.0, chances))

    def means(self) -> np.ndarray:
        """Return the mean."""
        return np.array(self.moments[:1])

    def variances(self) -> np.ndarray:
        """Return the variance."""
        return np.array(self.moments[1:])

    @cached_property
    def table_mean(self) -> float:
        """Return the mean that the table gives."""
        return float(self.layer_losses(np.array([[0.0, np.inf]]))[0, 0])

    def table_variance(self) -> float:
        """Return the variance, if it exists. It is summed about the mean, which may be far larger than the spread."""
        positive = np.exp(-np.logaddexp(0.0, self._table.logit_zero))
        masses = -positive * np.diff(np.exp(-np.logaddexp(0.0, self._table.law.logits)), prepend=1.0)
        centres = 0.5 * (self._knots + np.append(0.0, self._knots[:-1]))
        return float(masses @ (self._of_sums(centres) - self.table_mean) ** 2 + (1.0 - positive) * self.table_mean**2)


class YearLaws:
    """This finds the laws of those of a year's lines and treaties that the transform can give."""

    def __init__(self, year: Year, points: int) -> None:
        """Take the year, and the length of the transform's lattices."""
        self._year = year
        self._count = year.count_law.margins[0]
        self._points = points
        self._event_forms = ClosedForms.of(year.event, year.ledger, 1)

    def _claim(self, form: LinearForm | None) -> tuple[Margin, float] | None:
        """Return a column's law and a factor if the form is their product and is never negative, and else None."""
        if form is None or len(form.coefficients) != 1 or np.any(form.constants):
            return None
        ((column, factor),) = form.coefficients.items()
        event = self._year.event
        law = event.margins[column]
        if event.bounds is not None and event.bounds[0, column] > -np.inf:
            law = LeftTruncated(law, event.bounds[0, column])
        is_usable = self._event_forms.columns[column] is not None and factor.item() > 0 and law.support()[0] >= 0
        return (law, factor.item()) if is_usable else None

    def _line_law(self, form: LinearForm | None) -> TransformedLaw | None:
        """Return the law of a line's annual sum, or None."""
        claim = self._claim(form)
        if claim is None:
            return None
        law, factor = claim
        # Lattices hold every multiple of a wide enough spacing. Other lists of claims keep their chief atoms.
        is_on_lattice = has_whole_values(law) and law.support()[1] <= self._points * whole_spacing(law)
        if not is_on_lattice and atom_unit(law, np.asarray) is not None:
            return self._part_law(form, np.zeros(1), np.ones(1))
        fine, coarse = (total_table(self._count, law, self._points >> half, has_whole_values(law)) for half in (0, 1))
        return TransformedLaw((fine, coarse), share=factor)

    def _part_law(
        self, form: LinearForm | None, edges: np.ndarray, shares: np.ndarray, treaty: Treaty | None = None
    ) -> TransformedLaw | None:
        """Return the law of the annual sum of these shares of a loss's bands, under a treaty's other terms."""
        claim = self._claim(form)
        if claim is None:
            return None
        law, factor = claim
        part = _PartOfClaim(law, edges / factor, shares * factor)
        with one_off():
            if not part.logsf(np.zeros(1)) > _LEAST_LOG_CHANCE:
                return None  # No event has such a part, as the draws will show.
        # A band that the part leaves out is an atom, which the lattices should hold.
        atoms = in_bands(edges, shares, edges)[shares == 0]
        unit = float(atoms[atoms > 0][0]) if np.any(atoms > 0) else None
        if treaty is not None and unit is not None:
            unit = treaty._width  # The difference of the layer's ends may be off by rounding.
        unit = atom_unit(law, lambda claims: in_bands(edges, shares, factor * claims), unit)

        def table(points: int) -> TabulatedWithZeros:
            with one_off(), np.errstate(all="ignore"):
                return aggregate_law(self._count, part, points, np.array(np.inf), unit or 1.0)

        fine, coarse = in_threads(table, (self._points, self._points // 2))
        if treaty is None:
            return TransformedLaw((fine, coarse), unit=unit)
        return TransformedLaw((fine, coarse), treaty.share, treaty.aggregate_deductible, treaty.aggregate_limit, unit)

    def _treaty_laws(self) -> list[TransformedLaw | None]:
        """Return the law of each treaty of a tower, of the whole ceded loss and of the net one, or None."""
        treaties = self._year.ledger.treaties
        gross = self._year.ledger.total_form
        laws = []
        for treaty in treaties:
            edges, shares = placed_shares((treaty,))
            laws.append(self._part_law(gross, edges, np.sign(shares), treaty))
        edges, shares = placed_shares(treaties)
        is_by_event = not any(treaty._has_aggregate_terms for treaty in treaties)
        if len(treaties) > 1:
            laws.append(self._part_law(gross, edges, shares) if is_by_event else None)
        return [*laws, self._part_law(gross, edges, 1.0 - shares) if is_by_event else None]

    @cached_property
    def laws(self) -> list[TransformedLaw | None]:
        """Return the law of all that is measured, or None where it needs draws."""
        ledger = self._year.ledger
        of_treaties = self._treaty_laws() if ledger.treaties else []
        return [*map(self._line_law, ledger.linear_forms[: len(ledger.names) - len(of_treaties)]), *of_treaties]

    def known(self, moments: Moments) -> Known:
        """Return what is known of all that is measured, and of its sum."""
        ledger = self._year.ledger
        of_event = self._event_forms.known(with_moments=True)
        means = np.full(len(of_event.means), np.nan)
        variances = means.copy()
        if has_whole_values(self._count):
            count = self._year.count_law.columns[0]
            with np.errstate(invalid="ignore"):
                means = count.means * of_event.means
                variances = count.means * of_event.variances + count.variances * of_event.means**2
        for line, law in enumerate(self.laws):
            if law is not None and np.isnan(means[line]):
                means[line] = law.table_mean
            if law is not None and np.isnan(variances[line]):
                variances[line] = law.table_variance() if moments.upper[line] == BOTH_MOMENTS else np.inf
        if ledger.treaties:
            ceded = len(ledger.names) - 2
            if len(ledger.treaties) > 1:
                means[ceded] = means[ceded - len(ledger.treaties) : ceded].sum()
            gross = means[ledger.names.index(GROSS)]
            if np.isfinite(gross) and np.isfinite(means[ceded]):
                means[ceded + 1] = max(gross - means[ceded], 0.0) if self.laws[ceded] else gross - means[ceded]
        for law, mean, variance in zip(self.laws, means, variances, strict=False):
            if law is not None:
                law.moments = (mean, variance)
        laws = self.laws if len(self.laws) == 1 else [*self.laws, None]
        return Known(means, variances, tuple(laws))
