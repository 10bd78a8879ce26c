"""The copula families, all with one interface."""

# The function ``families`` is bound after the folder of that name has loaded, and so takes its place.
from ..base._links import Link
from ._copula import Copula
from ._registry import families, register_family
from .families._extreme_value import ExtremeValue
from .families._gaussian import Gaussian
from .families._gumbel import Gumbel
from .families._mgb2 import MGB2
from .families._mgl import MGL, SurvivalMGL
from .families._mgl_ev import MGLEV, SurvivalMGLEV
from .families._student_t import StudentT

__all__ = [
    "MGB2",
    "MGL",
    "MGLEV",
    "Copula",
    "ExtremeValue",
    "Gaussian",
    "Gumbel",
    "Link",
    "StudentT",
    "SurvivalMGL",
    "SurvivalMGLEV",
    "families",
    "register_family",
]
