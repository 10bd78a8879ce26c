"""This package gives differentiable copulas and copula regression in JAX.

Importing the package turns on JAX's 64-bit mode, unless ``JAX_ENABLE_X64`` is set. Names load on first
use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .runtime._sources import record_imports

record_imports()

from .base._version import __version__ as __version__  # noqa: E402
from .runtime._forks import watch_forks  # noqa: E402
from .runtime._precision import enable_double_precision  # noqa: E402

if TYPE_CHECKING:
    from . import copulas, datasets, diagnostics, interop, margins, plots, risk, special
    from .copulas import (
        BB1,
        BB6,
        BB7,
        BB8,
        MGB2,
        MGL,
        MGLEV,
        AsymmetricMGLEV,
        Clayton,
        Copula,
        ExtremeValue,
        Frank,
        Gaussian,
        Gumbel,
        Independence,
        Joe,
        Link,
        StudentT,
        SurvivalMGL,
        SurvivalMGLEV,
        Tawn,
        families,
        register_family,
    )
    from .diagnostics import compare, compare_margins, cross_validate
    from .inference import (
        Band,
        BatchFit,
        DistributionFit,
        Fit,
        FitWarning,
        JointFit,
        MarginFit,
        Profile,
        Status,
        VineFit,
        fit,
        fit_batch,
        fit_joint,
        fit_margin,
        fit_mgl_distribution,
        fit_vine,
        load,
    )
    from .margins import LabelledArray, MGLDistribution, pseudo_obs, register_margin
    from .models import Compound, Joint, unconstrain
    from .studies import MonteCarlo, Study, StudyGrid, monte_carlo, paper_study, study
    from .tables import ns, read_table
    from .vines import Vine, VineStructure

__all__ = [
    "BB1",
    "BB6",
    "BB7",
    "BB8",
    "MGB2",
    "MGL",
    "MGLEV",
    "AsymmetricMGLEV",
    "Band",
    "BatchFit",
    "Clayton",
    "Compound",
    "Copula",
    "DistributionFit",
    "ExtremeValue",
    "Fit",
    "FitWarning",
    "Frank",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Joe",
    "Joint",
    "JointFit",
    "LabelledArray",
    "Link",
    "MGLDistribution",
    "MarginFit",
    "MonteCarlo",
    "Profile",
    "Status",
    "StudentT",
    "Study",
    "StudyGrid",
    "SurvivalMGL",
    "SurvivalMGLEV",
    "Tawn",
    "Vine",
    "VineFit",
    "VineStructure",
    "compare",
    "compare_margins",
    "copulas",
    "correlation",
    "cross_validate",
    "datasets",
    "diagnostics",
    "families",
    "fit",
    "fit_batch",
    "fit_joint",
    "fit_margin",
    "fit_mgl_distribution",
    "fit_vine",
    "interop",
    "load",
    "margins",
    "monte_carlo",
    "ns",
    "paper_study",
    "plots",
    "pseudo_obs",
    "read_table",
    "register_family",
    "register_margin",
    "risk",
    "special",
    "study",
    "unconstrain",
]

_SUBPACKAGES = ("copulas", "datasets", "diagnostics", "interop", "margins", "plots", "risk", "special")
# The folders are searched for a name in this order. The first three load their modules on first use themselves.
_HOMES = ("inference", "diagnostics", "tables", "copulas", "margins", "vines", "models", "studies")

enable_double_precision()
watch_forks()


def _load(name: str) -> object:
    """Import the folder that holds a public name, and return what the name stands for."""
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        for home in _HOMES:
            module = import_module(f".{home}", __name__)
            if name in module.__all__:
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


# A type checker would accept any misspelt name from a module that has this hook.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    """List the public names, including those that have not been loaded yet."""
    return [*__all__, "__version__"]
