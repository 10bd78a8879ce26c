"""This package draws models and their data with matplotlib.

A single plot draws on the axes that it is given, or on new ones, and returns them. A page of plots returns its figure.
"""

from typing import TYPE_CHECKING

from ..base._lazy import load_on_first_use

if TYPE_CHECKING:
    from ._capital import capital, stress
    from ._copulas import contour, pairs, pickands, scatter
    from ._dependence import dependence
    from ._fits import diagnostic_page, residuals
    from ._influence import influence
    from ._margins import qq
    from ._profiles import profile
    from ._risk import exceedance
    from ._sensitivities import sensitivities
    from ._studies import study_boxes, study_curves, study_qq, study_selection
    from ._tails import tail_dependence
    from ._terms import term, terms
    from ._vines import vine_pairs, vine_trees
    from ._years import return_periods
else:
    __getattr__, __dir__ = load_on_first_use(
        __name__,
        {
            "._capital": ["capital", "stress"],
            "._copulas": ["contour", "pairs", "pickands", "scatter"],
            "._dependence": ["dependence"],
            "._fits": ["diagnostic_page", "residuals"],
            "._influence": ["influence"],
            "._margins": ["qq"],
            "._profiles": ["profile"],
            "._risk": ["exceedance"],
            "._sensitivities": ["sensitivities"],
            "._studies": ["study_boxes", "study_curves", "study_qq", "study_selection"],
            "._tails": ["tail_dependence"],
            "._terms": ["term", "terms"],
            "._vines": ["vine_pairs", "vine_trees"],
            "._years": ["return_periods"],
        },
    )

__all__ = [
    "capital",
    "contour",
    "dependence",
    "diagnostic_page",
    "exceedance",
    "influence",
    "pairs",
    "pickands",
    "profile",
    "qq",
    "residuals",
    "return_periods",
    "scatter",
    "sensitivities",
    "stress",
    "study_boxes",
    "study_curves",
    "study_qq",
    "study_selection",
    "tail_dependence",
    "term",
    "terms",
    "vine_pairs",
    "vine_trees",
]
