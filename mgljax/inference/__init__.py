"""This folder holds ``fit`` and its kin. Each reads the user's inputs, calls the solver, and builds a result.

A ``_fit_*`` file holds one entry point, as do ``joint/`` and ``vine/``. ``_inputs`` is the door through which all
data pass, ``selection/`` chooses among models, and ``_covariance`` gives every fit its standard errors.
"""

from typing import TYPE_CHECKING

from ..base._lazy import load_on_first_use

if TYPE_CHECKING:
    from ..results._batch import BatchFit
    from ..results._copula import Fit
    from ..results._distribution import DistributionFit
    from ..results._estimates import Band, FitWarning
    from ..results._joint import JointFit
    from ..results._loading import load
    from ..results._margin import MarginFit
    from ..results._profile import Profile
    from ..results._vine import VineFit
    from ..solver._newton import Status
    from ._fit_batch import fit_batch
    from ._fit_copula import fit
    from ._fit_margin import fit_margin
    from ._fit_mgl import fit_mgl_distribution
    from .joint._fit import fit_joint
    from .vine._fit import fit_vine
else:
    __getattr__, __dir__ = load_on_first_use(
        __name__,
        {
            "..results._batch": ["BatchFit"],
            "..results._copula": ["Fit"],
            "..results._distribution": ["DistributionFit"],
            "..results._estimates": ["Band", "FitWarning"],
            "..results._joint": ["JointFit"],
            "..results._loading": ["load"],
            "..results._margin": ["MarginFit"],
            "..results._profile": ["Profile"],
            "..results._vine": ["VineFit"],
            "..solver._newton": ["Status"],
            "._fit_batch": ["fit_batch"],
            "._fit_copula": ["fit"],
            "._fit_margin": ["fit_margin"],
            "._fit_mgl": ["fit_mgl_distribution"],
            ".joint._fit": ["fit_joint"],
            ".vine._fit": ["fit_vine"],
        },
    )

__all__ = [
    "Band",
    "BatchFit",
    "DistributionFit",
    "Fit",
    "FitWarning",
    "JointFit",
    "MarginFit",
    "Profile",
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
