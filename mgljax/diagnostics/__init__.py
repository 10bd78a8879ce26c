"""Judging a fit: comparisons, tests, residuals and tail measures."""

from ._compare import compare
from ._compare_margins import compare_margins
from ._copula_gof import copula_gof, rosenblatt_residuals
from ._cross_validation import cross_validate
from ._empirical import empirical_copula, regional_error
from ._margin_gof import margin_gof, qq_correlation, quantile_residuals, var_table
from ._tail_weighted import tail_weighted_dependence
from ._tests import Verdict, clarke_test, likelihood_ratio_test, vuong_test, wald_test

__all__ = [
    "Verdict",
    "clarke_test",
    "compare",
    "compare_margins",
    "copula_gof",
    "cross_validate",
    "empirical_copula",
    "likelihood_ratio_test",
    "margin_gof",
    "qq_correlation",
    "quantile_residuals",
    "regional_error",
    "rosenblatt_residuals",
    "tail_weighted_dependence",
    "var_table",
    "vuong_test",
    "wald_test",
]
