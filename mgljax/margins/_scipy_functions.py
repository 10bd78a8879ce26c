"""This module gives one of SciPy's laws, of either of its interfaces, the few functions that a margin needs.

They take and return NumPy arrays of doubles. A probability is carried as its logit z, and each tail is asked of the
function that SciPy has for it, so that neither is ever 1 less the other.
"""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base._checks import FINITE, checked
from ..special._elementary import sigmoid_on_host

# This is one of SciPy's distribution objects, which have no common public class.
Distribution: TypeAlias = Any
HostFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Tables reach this logit, a probability of 1e-7. Any law of SciPy's has most of its digits there.
TABLE_REACH = 16.0
# SciPy searches for some laws' quantiles one by one, in milliseconds each. More of those than a table has knots are
# interpolated, with an error of about 1e-6.
_KNOTS = 257
# A table of a discrete law's cdf spans this many times the distance from its start to the median, within these sizes.
_MEDIAN_DISTANCES = 4
_LATTICE_TABLE_SIZES = (1 << 10, 1 << 14)
# Two objects are taken for the same law if their quantiles at these logits agree so well.
_COMPARED_LOGITS = (-5.0, -1.0, 0.3, 5.0)
_SAME_QUANTILES = 1e-9


class Named(NamedTuple):
    """This is a law as ``scipy.stats.<name>(**arguments)`` makes it."""

    name: str
    arguments: tuple[tuple[str, float], ...]


def is_distribution(value: object) -> bool:
    """Tell whether a value is a univariate law of SciPy's, frozen or not. This imports nothing."""
    is_from_scipy = any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)
    return is_from_scipy and (hasattr(value, "isf") or hasattr(value, "iccdf"))


def _is_family(value: object) -> bool:
    """Tell whether a value is a family of the classic interface, which is called to freeze it."""
    from scipy import stats

    return isinstance(value, stats.rv_continuous | stats.rv_discrete)


def _shape_names(family: Distribution) -> list[str]:
    """Return the names of the arguments that a classic family cannot do without."""
    return (family.shapes or "").replace(",", " ").split()


def argument_names(family: Distribution) -> list[str]:
    """Return the names of a classic family's arguments, in their order. A discrete one has no scale."""
    return [*_shape_names(family), "loc", *(() if hasattr(family, "pmf") else ("scale",))]


def family_named(name: str) -> Distribution:
    """Return the classic family of this name. Nothing else in ``scipy.stats`` can be reached by a name."""
    from scipy import stats

    families = {known: value for known, value in vars(stats).items() if _is_family(value)}
    if name not in families:
        close_names = get_close_matches(name.lower(), families, n=1)
        hint = f" Did you mean {close_names[0]!r}?" if close_names else ""
        raise ValueError(f"scipy.stats has no univariate law {name!r}.{hint}")
    return families[name]


def frozen_by_name(name: str, arguments: Mapping[str, float]) -> Distribution:
    """Return ``scipy.stats.<name>(**arguments)``, after checking the name and the arguments."""
    family = family_named(name)
    if not set(_shape_names(family)) <= set(arguments) <= set(argument_names(family)):
        raise ValueError(
            f"SciPy's {name} takes {', '.join(argument_names(family))}, of which only loc and scale may be left out, "
            f"but it was given {', '.join(arguments) or 'none'}."
        )
    return family(**{key: checked(f"{name}'s {key}", value, FINITE) for key, value in arguments.items()})


def frozen(law: Distribution) -> Distribution:
    """Return the law with its parameters set. A histogram or a table of values has none to set."""
    if not _is_family(law):
        return law
    if type(law).__name__.endswith("_gen") or _shape_names(law):
        arguments = ", ".join(f"{name}=..." for name in argument_names(law))
        raise TypeError(f"SciPy's {law.name} has no parameters yet. Freeze it, as in {law.name}({arguments}).")
    return law()


def _classic_call(law: Distribution) -> tuple[str, dict[str, float]]:
    """Guess the name and the arguments of the classic law that is the same. The caller checks the guess."""
    if hasattr(law, "isf"):
        return law.dist.name, dict(zip(argument_names(law.dist), law.args, strict=False)) | law.kwds
    kind = type(law).__name__
    if kind in ("Normal", "StandardNormal"):
        return "norm", {"loc": law.mu, "scale": law.sigma}
    if kind == "Uniform":
        return "uniform", {"loc": law.a, "scale": law.b - law.a}
    if kind == "ShiftedScaledDistribution":
        name, arguments = _classic_call(law._dist)
        loc = law.loc + law.scale * arguments.get("loc", 0.0)
        return name, arguments | {"loc": loc, "scale": law.scale * arguments.get("scale", 1.0)}
    # Only its docstring says which family ``make_distribution`` made a class from.
    origin = re.match(r"This class represents `scipy\.stats\.(\w+)`", type(law).__doc__ or "")
    name = origin[1] if origin else {"Binomial": "binom"}.get(kind, kind.lower())
    return name, {shape: getattr(law, shape) for shape in _shape_names(family_named(name))}


class SciPyFunctions:
    """This holds a frozen law of SciPy's behind one interface. Two are equal if they have one name and arguments.

    Attributes:
        law: SciPy's object.
        lower: The lower end of its support.
        upper: The upper end.
        is_lattice: Whether it is discrete, with values that are 1 apart.
    """

    def __init__(self, law: Distribution) -> None:
        """Check that the law is a single one with valid parameters, and find its functions."""
        self.law = law
        with np.errstate(all="ignore"):
            lower, upper = law.support()
        if np.ndim(lower):
            raise ValueError(f"A SciPy law must have one value for each parameter, but the shape is {np.shape(lower)}.")
        if not lower <= upper:
            raise ValueError("The SciPy law has a parameter that is out of range, as its support is NaN.")
        self.lower = float(lower)
        self.upper = float(upper)
        is_classic = hasattr(law, "isf")
        kinds = [kind.__name__ for kind in type(law.dist if is_classic else law).__mro__]
        self.is_lattice = "rv_discrete" in kinds or "DiscreteDistribution" in kinds
        self._log_survival: HostFunction = law.logsf if is_classic else law.logccdf
        self._inverse_cdf: HostFunction = law.ppf if is_classic else law.icdf
        self._inverse_survival: HostFunction = law.isf if is_classic else law.iccdf

    @cached_property
    def named(self) -> Named | None:
        """Return the name and the arguments that make the same law, or None if there are none."""
        logits = np.array(_COMPARED_LOGITS)
        with suppress(AttributeError, TypeError, ValueError):
            name, arguments = _classic_call(self.law)
            numbers = {key: float(value) for key, value in arguments.items()}
            remade = SciPyFunctions(frozen_by_name(name, numbers))
            is_same_family = not hasattr(self.law, "dist") or type(self.law.dist) is type(remade.law.dist)
            quantiles = [functions._exact_quantile(logits) for functions in (self, remade)]
            if is_same_family and np.allclose(quantiles[0], quantiles[1], rtol=_SAME_QUANTILES, atol=0.0):
                return Named(name, tuple(numbers.items()))
        return None

    def __eq__(self, other: object) -> bool:
        """Tell whether the other is the same law, so that the two share their programs."""
        is_named_alike = isinstance(other, SciPyFunctions) and self.named is not None and self.named == other.named
        return self is other or is_named_alike

    def __hash__(self) -> int:
        """Return a hash that agrees with equality."""
        return hash(self.named or id(self))

    def __repr__(self) -> str:
        """Return the call that makes the law, or else SciPy's own description."""
        if self.named is None:
            return type(self.law.dist).__name__ if hasattr(self.law, "dist") else " ".join(str(self.law).split())
        return f"{self.named.name}({', '.join(f'{key}={value:.6g}' for key, value in self.named.arguments)})"

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Return the log-density, or the log-probability of a discrete law."""
        return np.asarray(self.law.logpmf(y) if self.is_lattice else self.law.logpdf(y))

    def logit_cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the logit of the cdf, which is infinite outside the support."""
        if self.is_lattice:  # The newer interface interpolates between a discrete law's values.
            y = self.median + np.floor(y - self.median)
        return np.asarray(self.law.logcdf(y) - self._log_survival(y))

    @cached_property
    def median(self) -> float:
        """Return the median, which is one of the law's values."""
        return float(self._exact_quantile(np.zeros(1))[0])

    def _exact_quantile(self, z: np.ndarray) -> np.ndarray:
        """Return SciPy's own quantile at each logit, from the nearer tail."""
        quantiles = np.empty(z.shape)
        tail_probabilities = sigmoid_on_host(-np.abs(z))
        for inverse, is_in_tail in ((self._inverse_cdf, z <= 0), (self._inverse_survival, ~(z <= 0))):
            if is_in_tail.any():
                quantiles[is_in_tail] = inverse(tail_probabilities[is_in_tail])
        # At the probability 0, the classic interface gives 1 less than a discrete law's least value.
        return np.maximum(quantiles, self.lower)

    @cached_property
    def _is_inverted_by_search(self) -> bool:
        """Tell whether SciPy has no formula for the quantiles of this continuous law of the classic interface."""
        from scipy import stats

        return hasattr(self.law, "dist") and type(self.law.dist)._ppf is stats.rv_continuous._ppf

    @cached_property
    def _interpolated_quantile(self) -> HostFunction:
        """Return a monotone spline through the quantiles at evenly spaced logits, which is NaN beyond them."""
        from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

        z = np.linspace(-TABLE_REACH, TABLE_REACH, _KNOTS)
        quantiles = self._exact_quantile(z)
        slopes = sigmoid_on_host(z) * sigmoid_on_host(-z) / np.exp(self.log_density(quantiles))
        chords = np.diff(quantiles) / np.diff(z)
        # A cubic is monotone if its slopes are at most three times its chord's (Fritsch and Carlson).
        is_sound = slopes <= 3.0 * np.minimum(np.append(chords, np.inf), np.append(np.inf, chords))
        slopes = np.where(is_sound, slopes, PchipInterpolator(z, quantiles)(z, 1))
        return CubicHermiteSpline(z, quantiles, slopes, extrapolate=False)

    @cached_property
    def _lattice_table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return consecutive values of a discrete law, from just below those that are usual, and their logits."""
        first = self._exact_quantile(np.array([-TABLE_REACH]))[0] - 1.0
        values = first + np.arange(np.clip(_MEDIAN_DISTANCES * (self.median - first), *_LATTICE_TABLE_SIZES))
        return values, np.fmax.accumulate(self.logit_cdf(values))

    def quantile(self, z: np.ndarray) -> np.ndarray:
        """Return the least value whose cdf reaches each logit."""
        quantiles = np.full(z.shape, math.nan)
        if self.is_lattice:
            values, logits = self._lattice_table
            is_on_table = (z > logits[0]) & (z <= logits[-1])
            quantiles[is_on_table] = values[np.searchsorted(logits, z[is_on_table])]
        elif z.size > _KNOTS and self._is_inverted_by_search:
            quantiles = self._interpolated_quantile(z)
        is_left = np.isnan(quantiles)
        quantiles[is_left] = self._exact_quantile(z[is_left])
        return quantiles
