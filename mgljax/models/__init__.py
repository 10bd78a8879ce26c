"""This package holds laws of raw values, with their draws, conditioning and risk. It knows nothing of fitting.

A ``Joint`` is margins joined by a copula, as a user holds it, and a ``JointLaw`` is the same law as simulation on the
host needs it. ``_simulation`` checks a user's request for draws from one. For risk, ``_risk_methods`` takes the
request, ``_portfolio`` lays out which risks are summed, and ``_measurement`` simulates their measures. A fit only
supplies the laws, so that a model given by hand can do all that a fitted one can.
"""

from typing import TYPE_CHECKING

from ..base._lazy import load_on_first_use

__all__ = ["Compound", "Joint", "correlation", "unconstrain"]

if TYPE_CHECKING:
    from ._compound import Compound
    from ._correlation import correlation
    from ._joint import Joint
    from ._unconstrain import unconstrain
else:
    __getattr__, __dir__ = load_on_first_use(
        __name__,
        {
            "._compound": ["Compound"],
            "._correlation": ["correlation"],
            "._joint": ["Joint"],
            "._unconstrain": ["unconstrain"],
        },
    )
