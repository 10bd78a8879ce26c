"""Links between a parameter's natural range and the whole real line."""

import math
from dataclasses import dataclass
from typing import Any

from ._checks import FINITE, POSITIVE, Domain, array_library


@dataclass(frozen=True)
class Link:
    """A log link above ``lower``, an atanh link between two limits, or the identity without any.

    Beyond ``reach`` on the link scale the parameter is at its limit for every purpose, and a fit that
    gets there reports the boundary. At a ``flat_below`` limit the likelihood levels off, so single rows
    of a regression may pass it while the coefficients stay finite.
    """

    lower: float = -math.inf
    upper: float = math.inf
    reach: tuple[float, float] = (-math.inf, math.inf)
    flat_below: bool = False
    rate: float = 1.0  # of the tanh; 1/2 makes it the logistic function

    def __post_init__(self) -> None:
        if not self.lower < self.upper or (self.upper < math.inf and self.lower == -math.inf):
            raise ValueError(
                f"A link needs a lower limit, two limits in order, or none, but they are {self.lower} and {self.upper}."
            )

    def natural(self, eta: Any) -> Any:
        """The parameter at a point of the link scale."""
        library = array_library(eta)
        if self.upper < math.inf:
            return 0.5 * (self.lower + self.upper) + 0.5 * (self.upper - self.lower) * library.tanh(self.rate * eta)
        return self.lower + library.exp(eta) if self.lower > -math.inf else eta

    def slope(self, eta: Any) -> Any:
        """The derivative of ``natural``."""
        library = array_library(eta)
        if self.upper < math.inf:
            return 0.5 * (self.upper - self.lower) * self.rate / library.cosh(self.rate * eta) ** 2
        return library.exp(eta) if self.lower > -math.inf else library.ones_like(eta)

    def linear(self, value: Any) -> Any:
        """The inverse of ``natural``."""
        library = array_library(value)
        if self.upper < math.inf:
            return library.arctanh((2.0 * value - self.lower - self.upper) / (self.upper - self.lower)) / self.rate
        return library.log(value - self.lower) if self.lower > -math.inf else value

    def saturate(self, eta: Any) -> Any:
        """The predictor, held within ``reach``."""
        low, high = self.reach
        library = array_library(eta)
        return library.where(eta < low, low, library.where(eta > high, high, eta))

    def value(self, eta: Any) -> Any:
        """The parameter that a model uses at this predictor."""
        return self.natural(self.saturate(eta))

    def describe(self, name: str) -> str:
        """The link as a formula in the parameter's name."""
        if self.upper < math.inf:
            symmetric = self.lower == -self.upper
            return f"logit({name})" if self.rate != 1 else f"atanh({name})" if symmetric else f"atanh({name}, rescaled)"
        if self.lower == -math.inf:
            return name
        return f"log({name})" if self.lower == 0 else f"log({name} - {self.lower:g})"


def domain_of(link: Link) -> Domain:
    if link.upper == math.inf and link.lower in (0, -math.inf):
        return POSITIVE if link.lower == 0 else FINITE
    lower, upper = link.lower, link.upper
    description = f"lie strictly between {lower:g} and {upper:g}"
    return Domain(lambda x: (x > lower) & (x < upper), description, float(link.natural(0.0)))


IDENTITY = Link()
LOG = Link(0.0, reach=(-300.0, 300.0))
LOG_POWER = Link(0.0, reach=(-700.0, 700.0))  # for a high power of the unit, as far as floats go
LOG_DEPENDENCE = Link(0.0, reach=(-36.0, 14.0), flat_below=True)
LOG_SHAPE = Link(0.0, reach=(-12.0, 24.0))
LOGIT = Link(0.0, 1.0, reach=(-30.0, 30.0), rate=0.5)
