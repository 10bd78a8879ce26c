"""This package holds the univariate laws, and ``pseudo_obs`` for data whose margins are left unmodelled.

Every law is a ``Margin``, and none knows how it is fitted. The multivariate ``MGLDistribution`` can be had here too.
"""

from typing import TYPE_CHECKING

from ..base._labelled_array import LabelledArray
from ..base._lazy import load_on_first_use
from ._beta import Beta
from ._counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from ._empirical import Empirical
from ._left_truncated import LeftTruncated
from ._margin import Margin
from ._pareto import DoubleParetoLognormal, GeneralisedPareto, Pareto
from ._positive import GB2, GLMGA, Frechet, GlogM, LogGamma, Lognormal, Weibull
from ._pseudo_obs import pseudo_obs
from ._real import Normal, StudentT
from ._registry import register_margin
from ._right_truncated import Truncated
from ._scipy import SciPyLaw
from ._severities import Burr, Gamma, InverseGaussian, Lomax
from ._spliced import Spliced
from ._zero_modified import Hurdle, ZeroInflated, ZeroTruncated

__all__ = [
    "GB2",
    "GLMGA",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Burr",
    "DoubleParetoLognormal",
    "Empirical",
    "Frechet",
    "Gamma",
    "GeneralisedPareto",
    "GlogM",
    "Hurdle",
    "InverseGaussian",
    "LabelledArray",
    "LeftTruncated",
    "LogGamma",
    "Lognormal",
    "Lomax",
    "MGLDistribution",
    "Margin",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "SciPyLaw",
    "Spliced",
    "StudentT",
    "Truncated",
    "Weibull",
    "ZeroInflated",
    "ZeroTruncated",
    "pseudo_obs",
    "register_margin",
]

if TYPE_CHECKING:
    from ._multivariate import MGLDistribution
else:
    # Its home in ``models`` imports this package.
    __getattr__, __dir__ = load_on_first_use(__name__, {"._multivariate": ["MGLDistribution"]})
