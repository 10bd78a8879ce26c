"""Every family on one data set, ranked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..copulas._registry import REGISTRY, Family, resolve_family
from ..inference._copula import column_names, copula_sample, fit_sample
from ..inference._ties import Ties
from ..results._copula import mean_over_pairs
from ..results._sample import Sample
from ..runtime._progress import progress_bar
from ..runtime._rows import one_off
from ..runtime._threads import in_threads
from ..solver._newton import Status
from ._arguments import typical_copula

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["loglik", "aic", "bic", "estimates", "tau", "lower_tail", "upper_tail", "status", "message"]


class _Short(float):
    """A float that a table shows with four digits."""

    def __repr__(self) -> str:
        return f"{self:.4g}"


def _row(family: Family, sample: Sample) -> dict[str, Any]:
    try:
        fit = fit_sample(family, sample)
    except (ValueError, NotImplementedError) as error:
        return {"estimates": {}, "status": Status.FAILED.value, "message": str(error)}
    estimates = dict(zip(fit.names, map(_Short, fit.params), strict=True))
    row = {
        "loglik": fit.loglik,
        "aic": fit.aic,
        "bic": fit.bic,
        "estimates": estimates,
        "status": fit.status.value,
        "message": "" if fit.converged else fit.message,
    }
    if np.isfinite(fit.loglik):
        copula = typical_copula(fit)
        with one_off():
            measures = [
                float(mean_over_pairs(copula, own)) for own in (copula.kendall_tau(), *copula.tail_dependence())
            ]
        row |= dict(zip(("tau", "lower_tail", "upper_tail"), measures, strict=True))
    return row


def _with_ties(sample: Sample, ties: str, chosen: Sequence[Family]) -> tuple[Sample, tuple[str, ...]]:
    """Likelihoods of points and of intervals cannot be compared, so every family reads the ties alike."""
    found = Ties.find(sample, ties, column_names(sample))
    unable = [family.name for family in chosen if not family.takes_intervals(sample.values.shape[1])]
    if ties == "auto" and found.columns and unable:
        if len(unable) == len(chosen):
            found.warn_of(unable, "they are read as points")
            return sample, found.as_points()
        found.warn_of(unable, "those families are not ranked")
    return found.as_intervals(sample)


def compare(
    u: Any,
    X: Any = None,
    u_lower: Any = None,
    weights: Any = None,
    *,
    families: Sequence[str] | None = None,
    formula: str | None = None,
    data: Any = None,
    missing: str = "raise",
    ties: str = "auto",
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Fit every family, or the named ones, and rank them by AIC. The other arguments are those of ``fit``.

    Kendall's tau and the tail indices are means over pairs, and for a regression those of the row with the
    median dependence. A family that fails has its ``status`` and ``message``, and comes last. ``attrs["notes"]`` says
    how ties were read.
    """
    import pandas as pd

    names = REGISTRY if families is None else [families] if isinstance(families, str) else families
    chosen = list(dict.fromkeys(map(resolve_family, names)))
    if not chosen:
        raise ValueError("families must name at least one family.")
    sample = copula_sample(u, X, u_lower, weights, formula, data, missing)
    sample.require_rows(1)
    sample, notes = _with_ties(sample, ties, chosen)
    dim, found = sample.values.shape[1], {}
    # The longest compilations start first, and a family's rotations, which only wait for its own, last.
    firsts = {family.upright(): family for family in reversed(chosen)}.values()
    order = sorted(chosen, key=lambda own: (own not in firsts, -own.kind.cost(dim) * len(own.links(dim)) ** 2))
    with progress_bar(len(chosen), "Comparing", progress, "families") as bar:
        for family, row in zip(order, in_threads(lambda own: _row(own, sample), order, spare=2), strict=True):
            found[family] = row
            bar.update()
    rows = [found[family] for family in chosen]
    table = pd.DataFrame(rows, pd.Index([family.name for family in chosen], name="family"), _COLUMNS).sort_values(
        "aic", kind="stable"
    )
    table.attrs.update(n_dropped=sample.dropped, notes=notes)
    return table
