"""From raw values to a joint model."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..base._checks import one_of
from ..copulas._registry import resolve_family
from ..results._estimates import with_warning
from ..results._joint import JointFit, joint_result
from ..solver._bootstrap import Resampling
from ._columns import read_columns
from ._copula import is_auto
from ._joint_search import Search
from ._maximum import in_own_units
from ._predictors import copula_predictors
from ._selection import check_criterion, named_families


def fit_joint(
    family: str,
    y: Any,
    margins: Any,
    X: Any = None,
    method: str = "ifm",
    *,
    formula: str | Mapping[str, str] | None = None,
    margin_covariates: Any = None,
    censored: Any = None,
    truncated: Any = None,
    weights: Any = None,
    cov: str | None = None,
    data: Any = None,
    missing: str = "raise",
    cluster: Any = None,
    families: Sequence[str] | None = None,
    criterion: str = "aic",
    replicates: int = 500,
    seed: int = 0,
    progress: bool | None = None,
) -> JointFit:
    """Fit margins and a copula to raw values ``y`` of shape (n, dim).

    Args:
        margins: One margin per column, as for ``fit_margin``: a list, a dict by column name, or one for all.
        X, formula: The covariates of the copula's dependence parameter, or a dict of formulas by parameter.
        method: "ifm" fits each margin and then the copula; "ml" goes on to maximise the whole likelihood.
        margin_covariates: Per column, the ``covariates`` of ``fit_margin``: a list, or a dict by column name.
        censored: True where the value is only known to be at least y, as at a policy limit: of y's shape, or
            a frame with some of y's columns.
        truncated: A row is seen only if every value exceeds its bound, such as a deductible: of y's shape, one bound
            per column, or a dict or frame with some of y's columns; -inf is no bound. Two steps would be biased, so
            the method is then always "ml". The fitted model is the ground-up one.
        cov: For "ifm": "godambe" (the default), "bootstrap", or "hessian", which ignores the first step.
            For "ml": "hessian" (the default), "sandwich" or "bootstrap".

    The other arguments are those of ``fit``, as is the family "auto".
    """
    one_of("method", method, ("ifm", "ml"))
    robust = ("godambe", "sandwich") if method == "ifm" else ("sandwich",)
    one_of(f"For method={method!r}, cov", cov or "hessian", (*robust, "hessian", "bootstrap"))
    check_criterion(criterion)
    chosen, resampling = None if is_auto(family) else resolve_family(family), Resampling(replicates, seed, progress)
    if chosen is not None and families is not None:
        raise TypeError(f"families are the candidates of family='auto', but family is {family!r}.")
    responses, predictors = {"y": y, "censored": censored, "truncated": truncated}, copula_predictors(X, formula)
    columns = read_columns(responses, margins, margin_covariates, predictors, weights, data, missing, cluster, criterion)
    search = Search(columns, "ml" if columns.is_truncated else method, cov, resampling)
    if chosen is None:
        chosen, outcome = search.best_of(named_families(families, len(columns.names)), criterion)
    else:
        outcome = search.with_family(chosen)
    first = len(outcome.estimate.coefficients) - sum(max(term.width, 1) for term in columns.terms)
    outcome = in_own_units(outcome._replace(notes=(*outcome.notes, *columns.notes)), columns.change(first))
    return with_warning(joint_result(outcome, chosen, columns.likelihoods, columns.names, search.method))
