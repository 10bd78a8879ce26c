"""This module adds to a model's lines what they do not simply add up to: another total, none, or treaties.

To the simulation these are all further lines, whose sum it measures as ever. ``Ledger.presented`` then takes that sum
out of the results, with the allocation and the diversification that belong to it.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Literal, TypeAlias

import jax
import numpy as np
from jax import Array

from ..base._checks import Real, array_library, is_traced, one_of
from ..risk._request import TOTAL, Request, with_total
from ..risk._results import Figure, Measure, without_sum
from ..risk._treaty import CEDED, GROSS, NET, Treaty, event_terms, settled, settled_names, treaty_names
from ._lines import LinearForm, Lines, LinesLike, named_lines

# The name of a line, several names, "sum" for all the lines, None for no total, or "auto". A line that
# is itself called "sum" or "auto" is given in a list.
TotalLike: TypeAlias = Literal["auto", "sum"] | str | Iterable[str] | None

# A total that is not the sum of all the lines has this name until the results are presented.
_OTHER_TOTAL = "the total"
# Lines are tried at these values of all the columns, which span any unit, and with one column larger by half.
_TRIAL_VALUES = np.geomspace(1e-6, 1e12, 73)
_TRIAL_STEP = 0.5
_SAME_CHANGE = 1e-9
# The simulation's notes list the sum last among the lines.
_SUM_IN_NOTE = re.compile(r"(, | and )total\b")


def _share_a_name(names: Sequence[str]) -> tuple[str, str] | None:
    """Return a line that is called gross and one that is called net or ceded, if there are such."""
    words = {name: set(re.split(r"[^a-z]+", name.lower())) for name in names}
    for first, second in itertools.permutations(names, 2):
        if GROSS in words[first] and words[second] & {NET, CEDED}:
            return first, second
    return None


def _count_a_loss_twice(lines: Lines) -> tuple[str, str] | None:
    """Return two lines that each take in the whole of the same change in a column, if there are such.

    Shares of a loss, or expenses in proportion to it, do not: they may well be meant to add up.
    """
    if len(set(lines.positions)) == len(lines.line_names):
        return None
    risks = lines.covariate_rows
    dim = len(lines.columns)
    values = np.broadcast_to(_TRIAL_VALUES[:, None], (dim, len(_TRIAL_VALUES), risks))
    steps = _TRIAL_STEP * _TRIAL_VALUES[:, None]
    # A user's function owes no answer at values that its model never draws.
    with np.errstate(all="ignore"), jax.core.eval_context(), suppress(Exception):
        before = Lines.__call__(lines, values)
        for column in range(dim):
            after = Lines.__call__(lines, values + steps * (np.arange(dim) == column)[:, None, None])
            changes = (after - before) / steps
            is_twice = changes.sum(axis=0) > 1.0 + _SAME_CHANGE
            takes_whole = (np.abs(changes - 1.0) < _SAME_CHANGE) & is_twice
            for first, second in itertools.combinations(range(len(changes)), 2):
                if np.any(takes_whole[first] & takes_whole[second]):
                    return lines.line_names[first], lines.line_names[second]
    return None


def _total_positions(total: TotalLike, names: tuple[str, ...]) -> list[int] | None:
    """Return the positions of the lines that add up to the total, or None if there is none."""
    if total is None or total is False:  # type: ignore[comparison-overlap]
        return None
    if total is True or (isinstance(total, str) and total in ("auto", "sum")):  # type: ignore[comparison-overlap]
        return list(range(len(names)))
    if not np.iterable(total):
        raise TypeError(f'total must be a line\'s name, a list of names, "sum" or None, but it is {total!r}.')
    listed = [total] if isinstance(total, str) else list(total)
    for name in listed:
        one_of("A line in total", name, names)
    return sorted({names.index(name) for name in listed}) or None


class Ledger(Lines):
    """These are the lines, with their total and the treaties on it. Each risk of a portfolio is one event.

    Attributes:
        names: The names of all that is measured: the lines, and then any other total, or gross, ceded and net.
        given_lines: The user's lines by name, or None if each column is one.
        treaties: The tower.
        total_positions: The lines that add up to the total, or to the gross loss. It is None if there is no total.
    """

    def __init__(
        self, lines: LinesLike | None, columns: Sequence[str], total: TotalLike, treaties: tuple[Treaty, ...]
    ) -> None:
        """Check the user's lines and total against the model's columns."""
        if isinstance(lines, Iterator):
            lines = list(lines)
        super().__init__(lines, columns)
        with_total(self.names)  # This refuses names that clash.
        self.given_lines = None if lines is None else dict(named_lines(lines))
        self.treaties = treaties
        self.total_positions = _total_positions(total, self.names)
        self._may_overlap = isinstance(total, str) and total == "auto" and lines is not None and len(self.names) > 1
        self._is_sum = self.total_positions == list(range(len(self.names)))
        # Under treaties, a single line is the gross loss.
        self._shown = 0 if treaties and len(self.names) == 1 else len(self.names)
        if treaties:
            if self.total_positions is None:
                raise ValueError("Treaties apply to each event's total, so there must be one. Name its line as total=.")
            # The gross loss may be a line of that name already.
            has_gross = self._shown and [self.names[line] for line in self.total_positions] == [GROSS]
            self._total_names: tuple[str, ...] = () if has_gross else (GROSS,)
            self.names = (*self.names[: self._shown], *self._total_names, *settled_names(treaties))
            if len({*self.names, TOTAL}) <= len(self.names):
                raise ValueError(f"Under treaties the results would be {', '.join(self.names)}. Rename what repeats.")
        else:
            self._total_names = () if self._is_sum or self.total_positions is None else (_OTHER_TOTAL,)
            self.names = (*self.names, *self._total_names)

    @property
    def _adds_lines(self) -> bool:
        """Tell whether anything is measured beside the user's lines."""
        return bool(self.treaties or self._total_names)

    @property
    def are_columns(self) -> bool:
        """Tell whether all that is measured is a plain column."""
        return super().are_columns and not self._adds_lines

    @cached_property
    def overlap(self) -> tuple[str, str] | None:
        """Return two lines that plainly do not add up, unless the user has said what the total is."""
        if not self._may_overlap:
            return None
        return _share_a_name(self.line_names) or _count_a_loss_twice(self)

    @property
    def has_sum(self) -> bool:
        """Tell whether the results end in the sum of all that is measured. A single line is its own total."""
        return len(self.names) == 1 or (self._is_sum and not self.treaties and self.overlap is None)

    @property
    def has_total(self) -> bool:
        """Tell whether an event has one loss in all."""
        return self.total_positions is not None and self.overlap is None

    @property
    def summed_positions(self) -> list[int]:
        """Return the column's position for each line of the total that is a plain column."""
        rules = [self._rules[line] for line in self.total_positions or ()]
        return [rule for rule in rules if isinstance(rule, int)]

    @cached_property
    def total_form(self) -> LinearForm | None:
        """Return the total's form, or None if it is not linear in the columns."""
        forms = [self.line_forms[line] for line in self.total_positions or ()]
        linear = [form for form in forms if form is not None]
        if not forms or len(linear) < len(forms):
            return None
        columns = {column for form in linear for column in form.coefficients}
        coefficients = {
            column: sum(form.coefficients.get(column, np.zeros(1)) for form in linear) for column in columns
        }
        return LinearForm(np.asarray(sum(form.constants for form in linear)), coefficients)  # type: ignore[arg-type]

    @property
    def linear_forms(self) -> list[LinearForm | None]:
        """Return the form of all that is measured, or None where it is not linear in the columns."""
        forms = [*self.line_forms[: self._shown], *[self.total_form] * len(self._total_names)]
        return forms + [None] * (len(self.names) - len(forms))

    def total_of(self, losses: Real) -> Real:
        """Return the total of the lines' losses, which run along the first axis. Without one, it is their sum."""
        first, *others = self.total_positions or range(len(losses))
        return sum((losses[line] for line in others), losses[first])

    def event_terms(self, losses: Real) -> list[Real]:
        """Return what must be added up over the events, from the losses of the user's lines."""
        total = self.total_of(losses) if self._adds_lines else None
        terms = [*losses[: self._shown], *[total] * len(self._total_names)]
        return terms + event_terms(self.treaties, total) if self.treaties else terms

    def settled(self, sums: Sequence[Real] | np.ndarray) -> Real:
        """Turn the sums of ``event_terms`` into all that is measured, which runs along the first axis."""
        kept = self._shown + len(self._total_names)
        treaty_results = settled(self.treaties, sums[kept:]) if self.treaties else []
        return array_library(sums).stack([*sums[:kept], *treaty_results])

    def labelled(self, results: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Return each row of what ``settled`` gives after its name, and last any sum of several lines."""
        columns = list(zip(_as_shown(self.names), results, strict=True))
        return [*columns, (TOTAL, results.sum(axis=0))] if self.has_sum and len(results) > 1 else columns

    def _extended(self, losses: Real) -> Real:
        """Add to losses of shape (lines, draws, risks) the rest of what is measured."""
        if not self._adds_lines:
            return losses
        library = array_library(losses)
        with np.errstate(all="ignore"):
            results = self.settled([term.sum(axis=1) for term in self.event_terms(losses)])
        # Aggregate terms belong to no one risk, so the first stands for them all.
        return library.pad(results[..., None], ((0, 0), (0, 0), (0, losses.shape[2] - 1)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Turn values of shape (columns, draws, risks) into terms whose sums over the risks are what is measured."""
        return np.asarray(self._extended(super().__call__(values)))

    def traced(self, values: Array) -> Array:
        """Do what a call does, for traced values."""
        terms: Array = self._extended(super().traced(values))
        return terms

    def checked(self, values: np.ndarray) -> np.ndarray:
        """Do what a call does for real draws, and refuse a line that is not a number in all of them."""
        return np.asarray(self._extended(super().checked(values)))

    def refuse_unclear_gross(self) -> None:
        """Refuse treaties on lines that seem not to add up. Covariates must have been read."""
        if self.treaties and self.overlap is not None:
            first, second = self.overlap
            raise ValueError(
                f"Treaties apply to each event's total, but the lines {first} and {second} do not add up to one. "
                f'Say which is the gross loss, as in total={first!r}, or give total="sum".'
            )

    def simulated_request(self, request: Request) -> Request:
        """Return the request as the simulation takes it, and refuse what needs a total that there is not."""
        self.refuse_unclear_gross()
        if self.has_sum:
            return request
        request = request._replace(total_only=False)
        if self.overlap is not None:
            return request
        stresses = []
        for stress in request.stresses:
            is_other_total = stress.line == TOTAL and _OTHER_TOTAL in self.names
            stresses.append(stress._replace(line=_OTHER_TOTAL) if is_other_total else stress)
            one_of("A line in stress", stresses[-1].line, self.names)
        return request._replace(stresses=tuple(stresses))

    def notes(self) -> list[str]:
        """Return sentences that give the treaties' terms, or say why the total is not the sum of the lines."""
        summed = " + ".join(self.line_names[line] for line in self.total_positions or ())
        if self.treaties:
            named = zip(treaty_names(self.treaties), self.treaties, strict=True)
            terms = "; ".join(f"{name}: {treaty}" if treaty.name else str(treaty) for name, treaty in named)
            gross = "gross loss" if len(self.line_names) == 1 else f"gross loss, {summed}"
            return [f"Treaties apply to each event's {gross}: {terms}. Net is before any premium."]
        if self.overlap is not None:
            first, second = self.overlap
            return [
                f"There is no total, as {first} and {second} seem to count the same loss. To have one, give total= "
                '(--total on the command line): the name of a line, or "sum" to add them all the same.'
            ]
        return [f"The total is {summed}, so there is no allocation or diversification."] if self._total_names else []

    def presented(self, measures: Mapping[str, Measure]) -> dict[str, Measure]:
        """Return the simulation's measures without the sum of the lines, unless that is their total."""
        if self.has_sum:
            return dict(measures)
        kept = {}
        for key, measure in measures.items():
            if "allocation" in measure.name or "diversification" in measure.name:
                # Programs written when these lines had a total may still ask for it. Tables leave it out.
                if self.overlap is not None:
                    kept[key] = measure
                continue
            measure = without_sum(measure, keeps_it_aside=self.overlap is not None)
            measure = _with_other_total(replace(measure, notes=tuple(map(_note_without_sum, measure.notes))))
            kept[key.replace(_OTHER_TOTAL, TOTAL)] = measure
        return _with_net_mean(kept) if self.treaties else kept


def _note_without_sum(note: str) -> str:
    """Return a note of the simulation's without the sum of the lines among those that it lists."""
    return _SUM_IN_NOTE.sub("", note)


def _as_shown(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names of what is measured as the results have them."""
    return tuple(TOTAL if name == _OTHER_TOTAL else name for name in names)


def _with_other_total(measure: Measure) -> Measure:
    """Return the measure in which a total that is not the sum of the lines is called "total"."""
    given = None if measure.given is None else measure.given._replace(line=_as_shown([measure.given.line])[0])
    return replace(measure, lines=_as_shown(measure.lines), exact=_as_shown(measure.exact), given=given)


def _with_net_mean(measures: dict[str, Measure]) -> dict[str, Measure]:
    """Return the measures in which ceded and net add up to an exact gross mean. The less precise of them gives way."""
    mean = measures.get("mean")
    if mean is None or GROSS not in mean.exact or is_traced(mean) or not np.isfinite(mean[GROSS].estimate):
        return measures
    kept, derived = sorted((CEDED, NET), key=lambda line: float(mean[line].se))
    is_derived = np.array(mean.lines) == derived
    shift = np.where(is_derived, mean[GROSS].estimate - mean[kept].estimate - mean[derived].estimate, 0.0)

    def moved(measure: Measure, by: np.ndarray, errors: np.ndarray) -> Measure:
        estimate, _, *limits = measure._figures
        lower, upper = (None if limit is None else limit + by for limit in limits)
        return replace(measure, _figures=Figure(estimate + by, errors, lower, upper))

    excess = measures["VaR less mean"]
    excess_errors = np.fmin(excess.se, np.hypot(measures["VaR"].se, mean[kept].se))
    return measures | {
        "mean": moved(mean, shift, np.where(is_derived, mean[kept].se, mean.se)),
        "VaR less mean": moved(excess, -shift, np.where(is_derived, excess_errors, excess.se)),
    }
