"""Maximum likelihood for copulas, margins and joint models."""

from ..results._batch import BatchFit
from ..results._copula import Fit
from ..results._distribution import DistributionFit
from ..results._estimates import Band, FitWarning
from ..results._joint import JointFit
from ..results._loading import load
from ..results._margin import MarginFit
from ..results._vine import VineFit
from ..solver._newton import Status
from ._batch import fit_batch
from ._copula import fit
from ._distribution import fit_mgl_distribution
from ._joint import fit_joint
from ._margin import fit_margin
from ._vine import fit_vine

__all__ = [
    "Band",
    "BatchFit",
    "DistributionFit",
    "Fit",
    "FitWarning",
    "JointFit",
    "MarginFit",
    "Status",
    "VineFit",
    "fit",
    "fit_batch",
    "fit_joint",
    "fit_margin",
    "fit_mgl_distribution",
    "fit_vine",
    "load",
]
