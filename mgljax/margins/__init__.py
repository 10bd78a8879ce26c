"""Univariate laws, the multivariate MGL distribution, and pseudo-observations."""

from ._composite import Spliced, Truncated
from ._counts import NegativeBinomial, Poisson
from ._margin import Margin
from ._multivariate import MGLDistribution
from ._pareto import DoubleParetoLognormal, GeneralisedPareto
from ._positive import GB2, GLMGA, Frechet, GlogM, LogGamma, Lognormal, Weibull
from ._pseudo_obs import pseudo_obs
from ._registry import register_margin

__all__ = [
    "GB2",
    "GLMGA",
    "DoubleParetoLognormal",
    "Frechet",
    "GeneralisedPareto",
    "GlogM",
    "LogGamma",
    "Lognormal",
    "MGLDistribution",
    "Margin",
    "NegativeBinomial",
    "Poisson",
    "Spliced",
    "Truncated",
    "Weibull",
    "pseudo_obs",
    "register_margin",
]
