"""This module holds ``compare_margins``, which fits many univariate laws to one column and ranks them.

The candidates and their fits come from ``inference.selection``, as they do for ``fit_margin("auto")``.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..base._checks import warn
from ..base._types import ColumnsLike, Criterion, FixedValues, MarginCovariates, MissingRule, TableLike
from ..inference._fit_margin import column_name, finished_margin
from ..inference._fixed import candidates_notes, read_fixed
from ..inference._inputs import read_sample
from ..inference._margin_problem import check_column, margin_predictors
from ..inference._weight_scale import warn_of_weight_scale_in_fit
from ..inference.selection._criteria import check_criterion, price_of_parameter
from ..inference.selection._law_candidates import LawCandidates, eligible_laws
from ..inference.selection._law_fits import Column, SolvedMargin, fit_laws
from ..inference.selection._law_ranking import by_criterion, by_faults, heavy_count_notes
from ..margins._law import Law
from ..margins._margin import Margin
from ..margins._registry import resolve_law
from ..results._estimates import FitWarning
from ..results._margin import MarginFit
from ..results._outcome import Outcome
from ..runtime._cache_keys import checks_names_once
from ..runtime._progress import progress_bar
from ._tail_figures import DATA_COLUMNS, LAW_COLUMNS, data_cells, data_note, law_cells

if TYPE_CHECKING:
    from ._ranking import Ranking

# One law or several, each as text or as a class.
LawsLike: TypeAlias = str | type[Margin] | Sequence[str | type[Margin]]

_COLUMNS = ["loglik", "aic", "bic", *LAW_COLUMNS, *DATA_COLUMNS, "estimates", "status", "message"]
_ORDER_NOTE = "Laws whose tail agrees with the data come first, and {} ranks those."
_UNLIKE_ATOMS = (
    "Some of these laws give a value a probability where others give it a density, so their ranks mean little."
)


def _named_laws(margins: LawsLike) -> list[Law]:
    """Return the laws that the user named, each once, and refuse any that cannot be ranked."""
    if isinstance(margins, str | type):
        margins = [margins]
    laws = list(dict.fromkeys(map(resolve_law, margins)))
    if not laws:
        raise ValueError("margins is empty. Name at least one law, or leave it out for all that suit the column.")
    for law in laws:
        if law.is_empirical:
            raise ValueError(f"The margin {law} has no density, so it cannot be ranked. Leave it out.")
    return laws


def _have_same_atoms(solved_laws: Sequence[SolvedMargin], y: np.ndarray) -> bool:
    """Return whether the laws agree on which observed values have a probability, and which a density."""
    values = np.unique(y)
    laws = [solved.problem.likelihood.law for solved in solved_laws]
    atom_patterns = {np.asarray(law.template().is_atom(values)).tobytes() for law in laws}
    return len(atom_patterns) < 2


def _finished(solved: SolvedMargin) -> MarginFit:
    """Turn a law's maximum into its result, with the covariance from the Hessian."""
    problem = solved.problem
    return finished_margin(problem, Outcome(problem.terms, solved.estimate, problem.sample, "hessian"))


@checks_names_once
def compare_margins(
    y: ColumnsLike,
    margins: LawsLike | None = None,
    covariates: MarginCovariates | None = None,
    *,
    censored: ColumnsLike | None = None,
    truncated: ColumnsLike | None = None,
    weights: ColumnsLike | None = None,
    data: TableLike | None = None,
    missing: MissingRule = "raise",
    fixed: FixedValues | None = None,
    criterion: Criterion = "aic",
    progress: bool | None = None,
) -> "Ranking[MarginFit]":
    """Fit every law that suits one column of raw values, or the named ones, and rank them.

    Named laws are ranked by the criterion alone. By default, the laws whose upper tail and mean agree with the data
    come first, and the winner is the law that "auto" takes.

    Args:
        y: The values, or the name of their column in ``data``.
        margins: By default the laws of counts for counts, those on the real line for negative values, and else the
            laws of positive values, with splices whose threshold the data choose. Zeros add hurdles and zero inflation.
        covariates: A formula for each law's size, or a dict with the keys "size" and "zero".
        censored: True where the value is only known to be at least y, as at a policy limit.
        truncated: The bound that a value had to exceed to be seen, such as a deductible: a number, or one for each
            row, with -inf for none.
        weights: How many times each row counts. Their sum is the sample size, so give relative ones a mean of 1.
        data: A pandas or Polars frame, whose columns the other arguments may name.
        missing: "raise", or "drop" to leave out incomplete rows.
        fixed: Values at which to hold parameters or coefficients, such as ``{"shape": 2}``. Each law holds those that
            it has, and is not charged for them.
        criterion: "aic" or "bic", by which the laws are ranked.
        progress: Whether to show a progress bar. By default, long work shows one in a terminal or a notebook.

    Returns:
        A data frame, best first, whose ``best`` and ``fits`` are the fitted models, and whose ``skipped`` says what
        was left out and why. A law that fails has its ``status`` and ``message``, and comes last. Each law's
        ``mean``, ``var99`` and ``var99.5`` are those of the values as they were seen, ``above99`` and ``above99.5``
        count the rows that exceed those quantiles, and ``tail`` is the verdict. The columns ``data_mean``,
        ``data_var99``, ``data_var99.5``, ``expected99`` and ``expected99.5`` hold what these are compared with.

    Raises:
        ValueError: If a law or an option is unknown, a law is empirical, a value is missing, or none of the laws can
            be fitted.
        TypeError: If an argument has the wrong type.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> ranking = mj.compare_margins("Contents", ["gamma", "lognormal"], data=claims)
        >>> print(ranking.best.law, ranking.best.params.round(2))
        lognormal [-0.55  1.27]
    """
    from ._ranking import ranking  # This loads pandas, which importing the package must not.

    check_criterion(criterion)
    laws = None if margins is None else _named_laws(margins)
    responses = {"y": y, "censored": censored, "truncated": truncated}
    sample = read_sample(responses, margin_predictors(None, covariates), weights, data, missing)
    sample = sample._replace(fixed=read_fixed(fixed))
    column = Column(column_name(sample), sample)
    check_column(column.name, sample)
    sample.require_rows(1)
    warn_of_weight_scale_in_fit(sample, "the ranking by AIC or BIC")

    candidates = eligible_laws(column) if laws is None else LawCandidates(laws, skipped={}, notes=())
    with progress_bar(len(candidates.laws), "Comparing", progress, "laws") as bar:
        solutions = fit_laws(candidates.laws, column, bar.update)
    solved_laws = [solution for solution in solutions.values() if not isinstance(solution, str)]
    if not solved_laws:
        raise ValueError(next(iter(solutions.values())))
    of_data = data_cells(sample)
    notes = [data_note(of_data), *candidates.notes, *candidates_notes(sample.fixed)]
    if not _have_same_atoms(solved_laws, sample.values[:, 0]):
        notes.append(_UNLIKE_ATOMS)
        warn(_UNLIKE_ATOMS, FitWarning)

    price = price_of_parameter(criterion, sample.weights)
    judged_laws = by_criterion(solutions, column, price)
    order = list(judged_laws)
    if laws is None and judged_laws:
        order = by_faults(judged_laws)
        notes = [_ORDER_NOTE.format(criterion.upper()), *notes, *heavy_count_notes(judged_laws[order[0]])]
    cells: dict[str, dict[str, object]] = {name: {**of_data, "tail": ""} for name in solutions}
    for name, law in judged_laws.items():
        cells[name] |= law_cells(law)
    attempts = {
        name: solution if isinstance(solution, str) else _finished(solution) for name, solution in solutions.items()
    }
    return ranking(
        attempts,
        price,
        index_name="margin",
        columns=_COLUMNS,
        extra_cells=cells,
        skipped=candidates.skipped,
        notes=tuple(notes),
        n_dropped=sample.dropped,
        order=order,
    )
