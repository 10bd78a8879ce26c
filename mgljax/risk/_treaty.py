"""This module holds ``Treaty``, the terms of a layer of reinsurance, and checks a tower of them."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np

from ..base._checks import NON_NEGATIVE, Domain, Real, array_library, checked, whole_number

GROSS = "gross"
CEDED = "ceded"
NET = "net"

_LIMIT = Domain(lambda limit: limit > 0, "be positive", 1.0)
_SHARE = Domain(lambda share: (share > 0) & (share <= 1), "lie in (0, 1]", 1.0)
# Shares such as 0.1 + 0.2 + 0.7, and layers such as 0.2 xs 0.1 below 0.3, may pass their bound by rounding.
_ROUNDING = 1e-12


def _one_number(name: str, value: object, domain: Domain, remedy: str = "") -> float:
    """Return a term of a treaty as a float, and refuse an array."""
    number = checked(f"A treaty's {name}", value, domain, remedy)
    if np.ndim(number):
        raise ValueError(f"A treaty's {name} must be one number. For a tower, give a list of treaties.")
    return float(number)


def _checked_reinstatements(number: object) -> int | None:
    """Return the number of reinstatements, or None for any number. A row of a data frame holds it as a float."""
    if isinstance(number, float | np.floating):
        if number == math.inf:
            return None
        if math.isnan(number):
            raise ValueError("A treaty's reinstatements are missing (NaN). Give 0 for none, or inf for any number.")
        if number % 1 == 0:
            number = int(number)
    return None if number is None else whole_number("A treaty's reinstatements", number, 0)


def _amount_text(amount: float) -> str:
    """Return an amount as a treaty's name shows it."""
    return "unlimited" if amount == math.inf else f"{amount:,.12g}"


@dataclass(frozen=True)
class Treaty:
    """This is excess-of-loss reinsurance on each event, "limit xs attachment", with its terms for a year.

    Each event puts min(max(loss - attachment, 0), limit) into the layer. Of the year's sum L, the treaty cedes::

        share * min(max(L - aggregate_deductible, 0), (1 + reinstatements) * limit).

    So all amounts are for 100% of the layer, and the deductible does not use up the cover. Every treaty of a tower
    sees the gross loss. An unlimited treaty that attaches at 0 is a quota share, or with a deductible a stop loss.

    Attributes:
        attachment: The loss of one event at which the layer starts to pay.
        limit: The most that one event puts into the layer, which is its width and not its top. None is unlimited.
        reinstatements: How many times the limit is restored in a year. With 0 the year's cover is one limit, and with
            None or infinity it has no end.
        aggregate_deductible: The part of the year's losses in the layer that the cedant keeps.
        share: The part of the layer that is placed, above 0 and at most 1.
        name: What reports call it in a tower. By default that is text such as "20 xs 10".

    Raises:
        ValueError: If a term is out of range, or an unlimited layer has reinstatements.
        TypeError: If ``reinstatements`` is not a whole number.

    Examples:
        >>> import mgljax as mj
        >>> treaty = mj.risk.Treaty(10, 20, reinstatements=1, aggregate_deductible=5, share=0.5)
        >>> print(treaty)
        50% of 20 xs 10, 1 reinstatement, aggregate deductible 5
    """

    attachment: float
    limit: float | None
    reinstatements: int | None = None
    aggregate_deductible: float = 0.0
    share: float = 1.0
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        """Check the terms, and keep them as plain numbers."""
        limit = math.inf if self.limit is None else self.limit
        terms: dict[str, float] = {
            "attachment": _one_number("attachment", self.attachment, NON_NEGATIVE),
            "limit": _one_number("limit", limit, _LIMIT, "It is the layer's width, not its top."),
            "aggregate_deductible": _one_number("aggregate_deductible", self.aggregate_deductible, NON_NEGATIVE),
            "share": _one_number("share", self.share, _SHARE, "For 50%, give 0.5."),
        }
        reinstatements = _checked_reinstatements(self.reinstatements)
        if reinstatements is not None and terms["limit"] == math.inf:
            raise ValueError("An unlimited layer has no limit to reinstate. Give it one, or no reinstatements.")
        self.__dict__.update(terms, reinstatements=reinstatements)

    @property
    def _width(self) -> float:
        """Return the limit, as the number that it is once the terms are checked."""
        assert self.limit is not None
        return self.limit

    @property
    def aggregate_limit(self) -> float:
        """Return the most that 100% of the layer pays in a year, which may be infinite."""
        return math.inf if self.reinstatements is None else (1 + self.reinstatements) * self._width

    @property
    def _has_aggregate_terms(self) -> bool:
        """Tell whether what an event recovers depends on the year's other events."""
        return self.reinstatements is not None or self.aggregate_deductible > 0

    @property
    def _layer_text(self) -> str:
        """Return the share and the layer, as in "50% of 20 xs 10"."""
        share = "" if self.share == 1 else f"{100 * self.share:.10g}% of "
        return f"{share}{_amount_text(self._width)} xs {_amount_text(self.attachment)}"

    def __str__(self) -> str:
        """Return all the terms in words."""
        terms = [self._layer_text]
        if self.reinstatements is not None:
            terms.append(f"{self.reinstatements} reinstatement{'' if self.reinstatements == 1 else 's'}")
        if self.aggregate_deductible:
            terms.append(f"aggregate deductible {_amount_text(self.aggregate_deductible)}")
        return ", ".join(terms)

    def _in_layer(self, losses: Real) -> Real:
        """Return what each event puts into the layer."""
        return array_library(losses).clip(losses - self.attachment, 0.0, self._width)

    def _recovered(self, layer_sums: Real) -> Real:
        """Return what 100% of the layer pays, from the sums of what a year's events have put into it."""
        return array_library(layer_sums).clip(layer_sums - self.aggregate_deductible, 0.0, self.aggregate_limit)


TreatiesLike: TypeAlias = Treaty | Iterable[Treaty]


def _can_pay_together(first: Treaty, second: Treaty) -> bool:
    """Tell whether two treaties may pay the same loss. One of the same layer may wait until the other is used up."""
    if (first.attachment, first.limit) != (second.attachment, second.limit):
        return True
    earlier, later = sorted((first, second), key=lambda treaty: treaty.aggregate_deductible)
    return later.aggregate_deductible < (earlier.aggregate_deductible + earlier.aggregate_limit) * (1.0 - _ROUNDING)


def _refuse_overlap(treaties: tuple[Treaty, ...]) -> None:
    """Refuse treaties that together could cede more than the whole of some part of a loss."""
    for treaty in treaties:
        loss = treaty.attachment * (1.0 + _ROUNDING)
        covering = [other for other in treaties if other.attachment <= loss < other.attachment + other._width]
        # Of treaties that follow each other in one layer, only the one with the largest share counts.
        paying: list[Treaty] = []
        for other in sorted(covering, key=lambda other: -other.share):
            if all(_can_pay_together(other, earlier) for earlier in paying):
                paying.append(other)
        placed = sum(other.share for other in paying)
        if placed > 1.0 + _ROUNDING:
            raise ValueError(
                f"The treaties {' and '.join(other._layer_text for other in paying)} overlap: they would cede "
                f"{placed:.0%} of a loss just above {_amount_text(treaty.attachment)}. A limit is the layer's width, "
                "not its top. Move a layer, or give shares that add up to at most 1."
            )


def checked_treaties(treaties: TreatiesLike | None) -> tuple[Treaty, ...]:
    """Return one treaty, several or none as a tower whose layers do not overlap."""
    if treaties is None:
        return ()
    tower = tuple(treaties) if np.iterable(treaties) else (treaties,)
    for treaty in tower:
        if not isinstance(treaty, Treaty):
            raise TypeError(
                f"treaties must be a list such as [mgljax.risk.Treaty(attachment=10, limit=20)], but it has {treaty!r}."
            )
    _refuse_overlap(tower)
    return tower


def treaty_names(treaties: tuple[Treaty, ...]) -> tuple[str, ...]:
    """Return a name for each treaty. Those of the same share and layer are numbered."""
    names = [treaty.name or treaty._layer_text for treaty in treaties]
    numbers = {name: itertools.count(1) for name in names}
    return tuple(name if names.count(name) == 1 else f"{name} ({next(numbers[name])})" for name in names)


def placed_shares(treaties: tuple[Treaty, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the losses from 0 at which a tower's layers start or end, and the share that it takes from each on."""
    ends = {end for treaty in treaties for end in (treaty.attachment, treaty.attachment + treaty._width)}
    edges = np.array(sorted({0.0, *ends} - {math.inf}))
    shares = np.zeros(len(edges))
    for treaty in treaties:
        shares += treaty.share * ((edges >= treaty.attachment) & (edges < treaty.attachment + treaty._width))
    return edges, np.where(np.abs(shares - 1.0) < _ROUNDING, 1.0, shares)


def in_bands(edges: np.ndarray, shares: np.ndarray, losses: Real) -> Real:
    """Return the sum of these shares of the parts of each loss that lie between the edges, and above the last."""
    library = array_library(losses)
    widths = np.diff(edges, append=math.inf)
    bands = zip(edges.tolist(), widths.tolist(), shares.tolist(), strict=True)
    parts = (share * library.clip(losses - edge, 0.0, width) for edge, width, share in bands if share)
    return sum(parts, library.zeros_like(losses))


def event_terms(treaties: tuple[Treaty, ...], gross: Real) -> list[Real]:
    """Return what a year must add up over its events: the loss outside the tower, and that in each layer.

    The net loss is built from these. As the gross less the ceded, it would have no digits under an unlimited layer.
    """
    edges, shares = placed_shares(treaties)
    lowest = int(np.argmax(shares > 0))
    below_tower = array_library(gross).minimum(gross, edges[lowest])
    outside = below_tower + in_bands(edges[lowest:], 1.0 - shares[lowest:], gross)
    return [outside, *(treaty._in_layer(gross) for treaty in treaties)]


def settled(treaties: tuple[Treaty, ...], sums: Sequence[Real] | np.ndarray) -> list[Real]:
    """Turn a year's sums of ``event_terms`` into what each treaty of a tower cedes, all that is ceded, and the net."""
    net, *layer_sums = sums
    library = array_library(net)
    ceded = []
    for treaty, layer_sum in zip(treaties, layer_sums, strict=True):
        ceded.append(treaty.share * treaty._recovered(layer_sum))
        if treaty.aggregate_deductible:
            net = net + treaty.share * library.minimum(layer_sum, treaty.aggregate_deductible)
        if treaty.reinstatements is not None:
            exhaustion = treaty.aggregate_deductible + treaty.aggregate_limit
            net = net + treaty.share * library.maximum(layer_sum - exhaustion, 0.0)
    return [*ceded, net] if len(ceded) == 1 else [*ceded, sum(ceded), net]


def settled_names(treaties: tuple[Treaty, ...]) -> tuple[str, ...]:
    """Return the names of what ``settled`` gives."""
    return (CEDED, NET) if len(treaties) == 1 else (*treaty_names(treaties), CEDED, NET)
