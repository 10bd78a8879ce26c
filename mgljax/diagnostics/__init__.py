"""This package judges fitted models, by rankings, cross-validation, tests, residuals and measures of the tails."""

from typing import TYPE_CHECKING

from ..base._lazy import load_on_first_use

if TYPE_CHECKING:
    from ._compare import compare
    from ._compare_margins import compare_margins
    from ._copula_gof import copula_gof
    from ._cross_validation import cross_validate
    from ._empirical import empirical_copula, regional_error
    from ._margin_gof import margin_gof, quantile_residuals
    from ._nested_tests import likelihood_ratio_test, wald_test
    from ._non_nested_tests import clarke_test, vuong_test
    from ._quantiles import qq_correlation, var_table
    from ._rosenblatt import rosenblatt_residuals
    from ._tail_weighted import tail_weighted_dependence
    from ._tests import Verdict
else:
    __getattr__, __dir__ = load_on_first_use(
        __name__,
        {
            "._compare": ["compare"],
            "._compare_margins": ["compare_margins"],
            "._copula_gof": ["copula_gof"],
            "._cross_validation": ["cross_validate"],
            "._empirical": ["empirical_copula", "regional_error"],
            "._margin_gof": ["margin_gof", "quantile_residuals"],
            "._nested_tests": ["likelihood_ratio_test", "wald_test"],
            "._non_nested_tests": ["clarke_test", "vuong_test"],
            "._quantiles": ["qq_correlation", "var_table"],
            "._rosenblatt": ["rosenblatt_residuals"],
            "._tail_weighted": ["tail_weighted_dependence"],
            "._tests": ["Verdict"],
        },
    )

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
