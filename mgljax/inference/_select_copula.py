"""This module is the family "auto": it picks the best of the single families and, above two dimensions, a vine."""

from collections.abc import Collection

from ..base._types import Criterion
from ..results._sample import Sample
from ..runtime._cache_keys import checks_names_once
from ._covariates import family_taker
from ._fixed import Taker, candidates_notes, require_taker
from .selection._candidates import Candidates, eligible_families, named_families
from .selection._copula_data import CopulaData
from .selection._criteria import price_of_parameter, score
from .selection._families import select_family
from .selection._prior import criterion_in_words
from .selection._racing import SelectedFamily
from .vine._fixed import pair_takers
from .vine._options import VineOptions
from .vine._selected import SelectedVine


def copula_takers(sample: Sample, keys: Collection[str], candidates: Candidates) -> list[Taker]:
    """Return what each candidate makes of the sample's fixed values. ``keys`` are those of the copula's covariates."""
    dim = sample.values.shape[1]
    takers = [family_taker(sample, family, keys) for family in candidates.families if dim <= family.kind.max_dim]
    return takers + pair_takers(sample, named_families(None, 2)) if candidates.has_vine else takers


def require_copula_takers(sample: Sample, keys: Collection[str], candidates: Candidates, hint: str = "") -> None:
    """Refuse a fixed value of the sample that none of the candidates can hold. ``hint`` ends the message."""
    if not sample.fixed:
        return
    whose = "any candidate"
    if len(candidates.families) == 1 and not candidates.has_vine:
        candidates.families[0].check_dim(sample.values.shape[1])
        whose = f"the {candidates.families[0].name} copula"
    require_taker(sample.fixed, copula_takers(sample, keys, candidates), whose, hint)


def candidate_vine(
    data: CopulaData, names: tuple[str, ...], criterion: Criterion, progress: bool | None
) -> SelectedVine:
    """Return the vine that competes with the single families, which is the one that ``fit_vine`` selects by default."""
    rules = VineOptions(criterion=criterion).rules(names)
    return SelectedVine.of(data.sample, data.logits, rules, progress)


def _skipped_note(data: CopulaData, candidates: Candidates) -> str:
    """Return a sentence for each candidate that the caller listed and that cannot be fitted to these data."""
    if not candidates.is_named:
        return ""
    reasons = {family.name: data.obstacle(family) for family in candidates.families}
    if candidates.has_vine:
        reasons["vine"] = data.vine_obstacle()
    return "".join(f" Skipped, as {reason}: {name}." for name, reason in reasons.items() if reason)


@checks_names_once
def select_copula(
    data: CopulaData, candidates: Candidates, names: tuple[str, ...], criterion: Criterion, progress: bool | None
) -> tuple[SelectedFamily | SelectedVine, str]:
    """Return the model that ``compare`` ranks first, and what a summary says of that choice."""
    has_vine = candidates.has_vine and not data.vine_obstacle()
    if not (candidates.families or has_vine):
        raise ValueError("A vine takes formulas by edge, not by parameter. Give one formula, or use fit_vine.")
    families = candidates.families
    if families:
        with_named_rotation = [family for family in families if family.rotation]
        families, _ = eligible_families(data, families, with_named_rotation)
    best = select_family(data, families, criterion)
    note = (
        f"was chosen by {criterion_in_words(criterion)} among {len(families)} families and rotations"
        f"{' and a vine' * has_vine}, which compare lists. The standard errors ignore that choice."
        f"{_skipped_note(data, candidates)}"
    )
    note = " ".join([note, *candidates_notes(data.sample.fixed)])
    if has_vine:
        vine = candidate_vine(data, names, criterion, progress)
        price = price_of_parameter(criterion, data.sample.weights)
        vine_score = score(vine.estimate.whole, price) - vine.surcharge
        if isinstance(best, str) or vine_score > score(best.estimate, price) - best.surcharge:
            return vine, f"The vine {note}"
    if isinstance(best, str):
        raise ValueError(best)
    return best, f"{best.family.name} {note}"
