"""Every family on one data set, ranked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..copulas._registry import REGISTRY, Family, resolve_family
from ..inference._bootstrap import Resampling
from ..inference._copula_fit import mean_over_pairs
from ..inference._fit import copula_inputs, fit_inputs
from ..inference._inputs import Inputs
from ..inference._newton import Status
from ..runtime._batching import in_threads
from ..runtime._progress import progress_bar
from ._arguments import typical_copula

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["loglik", "aic", "bic", "estimates", "tau", "lower_tail", "upper_tail", "status", "message"]


class _Short(float):
    """A float that a table shows with four digits."""

    def __repr__(self) -> str:
        return f"{self:.4g}"


def _row(family: Family, inputs: Inputs) -> dict[str, Any]:
    try:
        fit = fit_inputs(family, inputs, "hessian", Resampling(0, 0, False))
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
        measures = (
            float(mean_over_pairs(copula, measure)) for measure in (copula.kendall_tau(), *copula.tail_dependence())
        )
        row |= dict(zip(("tau", "lower_tail", "upper_tail"), measures, strict=True))
    return row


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
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Fit every family, or the named ones, and rank them by AIC. The other arguments are those of ``fit``.

    Kendall's tau and the tail indices are means over pairs, and for a regression those of the row with the
    median dependence. A family that fails has its ``status`` and ``message``, and comes last.
    """
    import pandas as pd

    names = REGISTRY if families is None else [families] if isinstance(families, str) else families
    chosen = list(dict.fromkeys(map(resolve_family, names)))
    if not chosen:
        raise ValueError("families must name at least one family.")
    inputs = copula_inputs(u, X, u_lower, weights, formula, data, missing)
    inputs.require_rows(1)
    rows = []
    with progress_bar(len(chosen), "Comparing", progress, "families") as bar:
        for row in in_threads(lambda family: _row(family, inputs), chosen):
            rows.append(row)
            bar.update()
    table = pd.DataFrame(rows, pd.Index([family.name for family in chosen], name="family"), _COLUMNS).sort_values(
        "aic", kind="stable"
    )
    table.attrs["n_dropped"] = inputs.dropped
    return table
