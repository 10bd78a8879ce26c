"""This module reads what a user gives as the law of a line: a margin, a column of losses, or a law of SciPy's."""

from typing import TypeAlias

import numpy as np

from ..base._checks import FINITE, checked, is_traced
from ..base._types import Numbers
from ._empirical import Empirical
from ._margin import Margin
from ._scipy import SciPyLaw
from ._scipy_functions import Distribution, frozen, is_distribution

MarginLike: TypeAlias = Margin | Numbers | Distribution


def _from_scipy(law: Distribution) -> Margin:
    """Return a law of SciPy's as a margin. Its table of values and probabilities is an empirical law."""
    law = frozen(law)
    family = getattr(law, "dist", None)
    if family is not None and hasattr(family, "xk"):
        shift = law.support()[0] - family.xk[0]
        return Empirical(family.xk + shift, family.pk)
    return SciPyLaw(law)


def as_margin(name: str, law: MarginLike) -> Margin:
    """Return the argument of this name as a margin, or refuse it."""
    if isinstance(law, Margin):
        return law
    if is_distribution(law):
        return _from_scipy(law)
    if callable(getattr(law, "margin", None)):
        raise TypeError(f"{name} must be a law, but it is a fit. Give the fit's law, which is fit.margin().")
    if not (hasattr(law, "__array__") or isinstance(law, list | tuple | range)):
        raise TypeError(
            f"{name} must be a margin such as mgljax.margins.Lognormal(0, 1), a column of losses or a frozen SciPy "
            f"law, but it is {law!r}."
        )
    if is_traced(law):
        raise TypeError(f"{name} is a traced column of losses. Make mgljax.margins.Empirical of it outside the trace.")
    # In single precision, the levels of a long column's values are closer together than their rounding.
    losses = np.asarray(checked(name, law, FINITE), np.float64)
    if losses.shape[1:] == (1,):
        losses = losses[:, 0]
    if losses.ndim != 1 or not len(losses):
        raise ValueError(f"{name} must be one column of losses, but its shape is {losses.shape}.")
    return Empirical(losses)
