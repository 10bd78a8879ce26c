"""The families that suit a sample, each fitted to it."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..copulas._registry import Family
from ..likelihoods._copula import shared_likelihood
from ..results._sample import Sample
from ..solver._problem import Estimate, Rows
from ._contest import Entry, run_contests
from ._predictors import by_parameter
from ._selection import dependence_sign, suits_sign, with_rotations


class Arena(NamedTuple):
    """What rival copulas are fitted to."""

    sample: Sample  # for its weights, covariates and dimension
    keys: Collection[str]  # those of the copula's covariates
    data: np.ndarray  # a ``CopulaLikelihood``'s columns
    intervals: int

    @property
    def dim(self) -> int:
        return int(self.sample.values.shape[1])

    def sample_for(self, family: Family) -> Sample:
        return by_parameter(self.sample, family, self.keys)[0]

    def entry(self, family: Family) -> Entry:
        sample, regressed = by_parameter(self.sample, family, self.keys)
        likelihood = shared_likelihood(family, self.dim, regressed, self.intervals)
        rows = sample.rows(self.data, sample.terms(likelihood.links()))
        sample.require_rows(sum(int(penalty.free.sum()) for penalty in rows.every_penalty()))
        return Entry(likelihood, rows)

    def sign(self) -> int:
        return dependence_sign(self.dim, self.intervals, Rows(self.data, (), self.sample.weights))

    def obstacle(self, family: Family) -> str | None:
        """Why the family does not suit these data, if it does not."""
        given = [key for key in self.keys if key in self.sample.designs]
        if self.dim > family.kind.max_dim:
            return f"they do not reach dimension {self.dim}"
        if self.intervals and not family.takes_intervals(self.dim):
            return f"they take no intervals in dimension {self.dim}"
        if given and (family.full or not family.links(self.dim)):
            return "they take no covariates"
        if given != ["X"] and not set(given) <= set(family.links(self.dim)):
            return "they lack a parameter that the formula names"
        return None


def line_up(
    arena: Arena, families: Sequence[Family], always: Collection[Family] = (), rotate: bool = True
) -> tuple[list[Family], dict[str, str]]:
    """Those of the families and their rotations that suit the data, and the reason against each other one.

    The sign of the dependence does not rule out those in ``always``.
    """
    reasons = {family: arena.obstacle(family) for family in families}
    sign = arena.sign()
    wrong = f"the dependence is clearly {'positive' if sign > 0 else 'negative'}"
    able = [family for family, reason in reasons.items() if reason is None]
    for family in with_rotations(able, arena.dim) if rotate else able:
        reasons[family] = None if family in always or suits_sign(family, sign) else wrong
    suited = [family for family, reason in reasons.items() if reason is None]
    skipped = {family.name: reason for family, reason in reasons.items() if reason is not None}
    if not suited:
        raise ValueError(f"No family suits these data, as {' or '.join(dict.fromkeys(skipped.values()))}.")
    return suited, skipped


def fit_rivals(
    arena: Arena, families: Sequence[Family], race: str | None = None, done: Callable[[int], Any] | None = None
) -> dict[Family, Estimate | str | None]:
    """Each estimate, or why there is none. None for a spike, and with a ``race`` for a family that cannot win."""
    found: dict[Family, Estimate | str | None] = dict.fromkeys(families)
    entries = {}
    for family in families:
        try:
            entries[family] = arena.entry(family)
        except (ValueError, NotImplementedError) as error:
            found[family] = str(error)
    return found | dict(zip(entries, run_contests([list(entries.values())], race, done)[0], strict=True))
