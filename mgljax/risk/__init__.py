"""This package turns draws of losses into risk measures, each with its Monte Carlo error.

It knows no laws. The fitted models' methods make draws and hand them to it, and so give the same results.

``draws`` is a vector, or a matrix, data frame or dict with one column per line of business. Its rows must be
independent, and equally likely unless they have ``weights``. With several lines, results end with their sum, named
"total". The functions work under ``jit``, ``grad`` and ``vmap``, and their results are pytrees.
"""

from ._functions import (
    allocation,
    diversification,
    exceedance,
    layer_loss,
    report,
    standard_deviation,
    stress_test,
    tail_value_at_risk,
    value_at_risk,
    value_at_risk_less_mean,
)
from ._request import Layer
from ._results import Figure, Measure, Report, Risk
from ._treaty import Treaty

__all__ = [
    "Figure",
    "Layer",
    "Measure",
    "Report",
    "Risk",
    "Treaty",
    "allocation",
    "diversification",
    "exceedance",
    "layer_loss",
    "report",
    "standard_deviation",
    "stress_test",
    "tail_value_at_risk",
    "value_at_risk",
    "value_at_risk_less_mean",
]
