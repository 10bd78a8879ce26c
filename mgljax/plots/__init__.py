"""Plots by matplotlib. Each draws on the axes that it is given, or on new ones, and returns them."""

from ._copulas import contour, pairs, pickands, scatter
from ._fits import dependence, diagnostic_page, residuals, tail_dependence
from ._margins import qq
from ._risk import exceedance
from ._studies import study_boxes, study_curves, study_qq
from ._terms import term, terms
from ._vines import vine_pairs, vine_trees

__all__ = [
    "contour",
    "dependence",
    "diagnostic_page",
    "exceedance",
    "pairs",
    "pickands",
    "qq",
    "residuals",
    "scatter",
    "study_boxes",
    "study_curves",
    "study_qq",
    "tail_dependence",
    "term",
    "terms",
    "vine_pairs",
    "vine_trees",
]
