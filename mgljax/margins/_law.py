"""This module holds ``Law``, a margin with its parameters left open.

``_registry`` reads one from text. A fit asks it which parameters there are and which values it accepts, and has it
build a ``Margin`` from each set of parameters that the solver tries.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from ..base._checks import FINITE, Domain, require
from ..base._links import LOGIT, Link
from ._beta import Beta
from ._counts import Binomial, Poisson
from ._empirical import Empirical, Observed
from ._margin import Margin
from ._pareto import GeneralisedPareto, Pareto
from ._real import StudentT
from ._right_truncated import Truncated
from ._spliced import Spliced
from ._types import ParameterValue
from ._zero_modified import Hurdle, ZeroInflated, ZeroTruncated

ZERO_RULES: dict[str, type[Margin]] = {"hurdle": Hurdle, "zero_inflated": ZeroInflated, "zero_truncated": ZeroTruncated}

# The first of these names that a law has is taken for the parameter that sets the size of its values.
_SIZE_PARAMETERS = ("scale", "lam", "mu", "nu", "b", "p")
# For the moments from which Student's t starts, the values are held between the quantiles at these levels.
_WINSORISING_LEVELS = (0.05, 0.95)
# An end of the support is taken to be fixed if it is the same when all parameters have either of these values.
_TRIAL_PARAMETERS = (0.4, 0.6)
# Distinct values are first looked for among this many rows, which nearly always spares sorting the whole column.
_FIRST_ROWS = 1000


@dataclass(frozen=True)
class Law:
    """This is a margin to be fitted, with all that is fixed about it but no values for its parameters.

    Its parameters are those of ``kind``, then those of any tail and the body's weight, and last any ``zero``.

    Attributes:
        name: The name under which ``kind`` is registered.
        kind: The class of the law, or of the body if it is spliced.
        loc: The lower end of a Pareto or generalised Pareto law. For the first, 0 leaves it to the data.
        upper: The bound at which ``kind`` is truncated. If there is a tail this is the threshold, and infinity leaves
            it to the data.
        tail: The law above the threshold, or None if this is not a splice.
        trials: The number of a binomial law's trials, or 0 for any other law.
        zeros: One of the ``ZERO_RULES``, which applies to the whole of a splice, or "" for none.
        observed: The values of an empirical law, once it has met the data.
        chosen_ends: How many of ``loc`` and the threshold the data chose. Each counts as a parameter in AIC and BIC.
    """

    name: str
    kind: type[Margin]
    loc: float = 0.0
    upper: float = math.inf
    tail: "Law | None" = None
    trials: int = 0
    zeros: str = ""
    observed: Observed | None = None
    chosen_ends: int = 0

    def __str__(self) -> str:
        """Return the text from which ``resolve_law`` reads this law."""
        if self.zeros:
            return f"{self.zeros}({self.without_zero_rule()})"
        if self.tail is not None:
            body = replace(self, upper=math.inf, tail=None)
            threshold = "" if self.has_open_threshold else f", threshold={exact_text(self.upper)}"
            return f"spliced({body}, {self.tail}{threshold})"
        settings = {"trials": self.trials, "loc": self.loc, "upper": self.upper}
        written = [f"{key}={exact_text(value)}" for key, value in settings.items() if value not in (0, math.inf)]
        return f"{self.name}({', '.join(written)})" if written else self.name

    def without_zero_rule(self) -> "Law":
        """Return the law to which the rule for zeros applies."""
        return replace(self, zeros="")

    @property
    def has_open_threshold(self) -> bool:
        """Say whether this is a splice whose threshold the data have yet to choose."""
        return self.tail is not None and self.upper == math.inf

    @property
    def has_open_lower_end(self) -> bool:
        """Say whether the law, or its body, is Pareto's with a lower end that the data have yet to choose."""
        return issubclass(self.kind, Pareto) and self.loc == 0

    def starting_at(self, loc: float, is_chosen: bool) -> "Law":
        """Return the law with this lower end, which ``is_chosen`` if the data and not the user set it."""
        return replace(self, loc=loc, chosen_ends=self.chosen_ends + is_chosen)

    def with_chosen_threshold(self, threshold: float) -> "Law":
        """Return a splice whose threshold was open, with the one that the data chose, at which its tail starts."""
        assert self.tail is not None
        if self.kind.discrete:
            threshold = float(math.floor(threshold))
        return replace(self, upper=threshold, tail=replace(self.tail, loc=threshold), chosen_ends=self.chosen_ends + 1)

    @property
    def nesting(self) -> int:
        """Return how many splices and rules for zeros lie one inside the other."""
        splices = 0 if self.tail is None else 1 + self.tail.nesting
        return splices + 1 if self.zeros else splices

    @property
    def has_counts(self) -> bool:
        """Say whether the body or any tail is a law of counts."""
        return self.kind.discrete or (self.tail is not None and self.tail.has_counts)

    @property
    def has_extra_zeros(self) -> bool:
        """Say whether the law has the parameter ``zero``."""
        return self.zeros in ("hurdle", "zero_inflated")

    @property
    def has_atoms(self) -> bool:
        """Say whether any single value has a positive probability."""
        return self.has_counts or self.has_extra_zeros or self.is_empirical

    @property
    def is_empirical(self) -> bool:
        """Say whether the law, or its body if it is spliced, consists of the observed values."""
        return self.kind is Empirical

    def links(self) -> dict[str, Link]:
        """Return the link of each fitted parameter by its name, in the order that ``build`` takes them."""
        if self.zeros:
            zero_link = {"zero": LOGIT} if self.has_extra_zeros else {}
            return self.without_zero_rule().links() | zero_link
        if self.tail is None:
            return self.kind.links
        body_links = {f"body.{name}": link for name, link in self.kind.links.items()}
        tail_links = {f"tail.{name}": link for name, link in self.tail.links().items()}
        return body_links | tail_links | {"weight": LOGIT}

    def powers_of_unit(self) -> list[tuple[int, int]]:
        """Return the position of each parameter that a change of unit multiplies by unit^(-1/s), and that of its s."""
        names = list(self.kind.links)
        positions = []
        if self.kind._power_of_unit is not None:
            power_name, shape_name = self.kind._power_of_unit
            positions.append((names.index(power_name), names.index(shape_name)))
        if self.tail is not None:
            positions += [(power + len(names), shape + len(names)) for power, shape in self.tail.powers_of_unit()]
        return positions

    def locations(self) -> list[int]:
        """Return the position of each parameter that has the data's unit, and no link."""
        names = list(self.kind.links)
        positions = []
        if self.kind._location is not None:
            positions.append(names.index(self.kind._location))
        if self.tail is not None:
            positions += [position + len(names) for position in self.tail.locations()]
        return positions

    def without_outliers(self, y: np.ndarray) -> np.ndarray:
        """Return the values whose moments start a fit. They are winsorised for Student's t, which may have none."""
        if self.kind is not StudentT or self.tail is not None:
            return y
        low, high = np.quantile(y, _WINSORISING_LEVELS)
        return np.clip(y, low, high) if low < high else y

    @property
    def size_parameter(self) -> str | None:
        """Return the name of the parameter that sets the size of the values, which a single formula moves."""
        if self.kind is Beta and self.tail is None:
            return "a"  # Its b, unlike that of the other laws, is no scale, and lowers the values.
        return next((name for name in _SIZE_PARAMETERS if name in self.links()), None)

    def _fixed_attributes(self, values: Sequence[ParameterValue]) -> dict[str, object]:
        """Return the attributes of ``kind`` that are not fitted, in the form and precision of the fitted ``values``."""
        dtype = np.result_type(getattr(values[0], "dtype", float)) if len(values) else np.dtype(float)
        if issubclass(self.kind, GeneralisedPareto | Pareto):
            shape = (1,) if np.ndim(values[0]) else ()
            return {"loc": np.full(shape, self.loc, dtype)}
        if self.observed is not None:
            return {"values": self.observed.values, "weights": self.observed.counts}
        if self.is_empirical:
            # A likelihood's kernels see the whole body as one atom, in row form.
            return {"values": np.full((1, 1), self.upper, dtype), "weights": np.ones((1, 1), dtype)}
        return {"trials": self.trials} if self.trials else {}

    def build(self, values: Sequence[ParameterValue]) -> Margin:
        """Return the margin that has these parameters, one for each link and on their natural scale, unchecked."""
        if self.has_extra_zeros:
            law = self.without_zero_rule().build(values[: len(values) - 1])
            return ZERO_RULES[self.zeros]._assemble(law=law, zero=values[-1])
        if self.zeros:
            return ZERO_RULES[self.zeros]._assemble(law=self.without_zero_rule().build(values))
        fitted_attributes = dict(zip(self.kind.links, values, strict=False))
        body = self.kind._assemble(**fitted_attributes, **self._fixed_attributes(values))
        if self.upper < math.inf:
            upper = float(math.floor(self.upper)) if self.kind.discrete else self.upper
            body = Truncated._assemble(law=body, upper=upper)
        if self.tail is None:
            return body
        tail = self.tail.build(values[len(self.kind.links) : -1])
        return Spliced._assemble(body=body, tail=tail, threshold=self.upper, weight=values[-1])

    def template(self, dtype: DTypeLike = np.float64) -> Margin:
        """Return a margin of this law in row form, to be asked what does not depend on the parameters."""
        values = [np.full(1, 0.5, dtype) for _ in self.links()]
        return replace(self, observed=None).build(values)

    def with_observed(self, y: np.ndarray, weights: np.ndarray) -> "Law":
        """Return an empirical law with the values that it consists of, and any other law as it is."""
        return replace(self, observed=Observed.of(y, weights, self.upper)) if self.is_empirical else self

    @property
    def lowest(self) -> float:
        """Return the lower end, apart from any rule for zeros, or -inf if the data or the parameters set it."""
        if self.is_empirical:
            return -math.inf
        if issubclass(self.kind, GeneralisedPareto | Pareto) or self.kind.support is Margin.support:
            return self.loc
        # An end that moves with the parameters is left to the likelihood.
        trial_laws = (self.kind._assemble(**dict.fromkeys(self.kind.links, value)) for value in _TRIAL_PARAMETERS)
        first_end, second_end = (law.support()[0] for law in trial_laws)
        return float(first_end) if first_end == second_end else -math.inf

    @property
    def _body_end(self) -> float:
        """Return the upper end of the law without its tail. A Bernoulli law has one trial, though ``trials`` is 0."""
        return min(self.upper, self.trials or 1) if issubclass(self.kind, Binomial | Beta) else self.upper

    @property
    def _excludes_one(self) -> bool:
        """Say whether the body is a whole beta law, whose density at its upper end is 0 or infinite."""
        return issubclass(self.kind, Beta) and self._body_end == 1

    @property
    def highest(self) -> float:
        """Return the upper end, or infinity if that moves with the parameters."""
        return self._body_end if self.tail is None else self.tail.highest

    @property
    def _least_count(self) -> int:
        """Return the least value of a law of counts or of one with a rule for zeros."""
        return 1 if self.zeros == "zero_truncated" else 0

    def cuts_at(self, bounds: np.ndarray) -> np.ndarray:
        """Return whether the law may have probability at or below each bound, so that truncation there matters."""
        if self.kind.discrete or self.zeros:
            return bounds >= self._least_count
        return bounds > self.lowest

    def support(self) -> Domain:
        """Return the values that a fit of this law accepts."""
        return Domain(self._accepts, self._describe_support(), 1.0)

    def _accepts(self, y: np.ndarray) -> np.ndarray:
        """Return whether each value is possible under this law."""
        if self.kind.discrete:
            suits_body = (y >= self._least_count) & (y == np.floor(y))
        else:
            suits_body = (y > self.lowest) | (self.has_extra_zeros & (y == 0))
        in_body = suits_body & (y <= self._body_end)
        if self._excludes_one:
            in_body &= y < 1
        if self.tail is None:
            return in_body
        return in_body | ((y > self.upper) & self.tail._accepts(y))

    def _describe_support(self) -> str:
        """Return the words that complete "y must ..." in an error message."""
        if self.kind.discrete:
            least = self._least_count
            description = f"be a count ({least}, {least + 1}, {least + 2}, ...)"
        elif self.has_extra_zeros:
            description = f"be 0 or exceed {self.lowest:g}"
        else:
            description = f"exceed {self.lowest:g}"
        end = self._body_end
        if self.tail is not None:
            return f"{description} up to {end:g}, and from there {self.tail._describe_support()}"
        if self.kind.discrete and end == 1:
            return "be 0 or 1"
        if self._excludes_one:
            return f"{description} and be below 1"
        return f"{description} and be at most {end:g}" if end < math.inf else description

    def _remedy(self, value: float) -> str:
        """Return what a user can do about a value that is outside the support."""
        if value == 0:
            return f"To give zeros a probability of their own, use the margin 'hurdle({self.without_zero_rule()})'."
        if value < 0 and not self.kind.discrete:
            return "Correct or filter such rows, or choose a margin that has negative values, such as 'student_t'."
        if self._excludes_one and value > 1:
            return "A beta law is for shares, so divide the values by the most that each could be."
        if self._excludes_one and value == 1:
            return "To give total losses a probability of their own, fit 'hurdle(beta)' to 1 less the values."
        if issubclass(self.kind, Pareto) and value <= self.loc:
            return "Leave out loc, and the lower end is put just below the least value."
        return "Correct or filter such rows, or choose another margin."

    def check_values(self, name: str, y: np.ndarray) -> None:
        """Refuse the column of this name if a value is not finite, or lies outside the support."""
        require(name, y, FINITE)
        support = self.support()
        values = np.asarray(y)
        impossible_values = values[~support.contains(values)]
        if len(impossible_values):
            require(f"With the margin {self}, {name}", y, support, self._remedy(impossible_values[0]))

    def check_sample(self, name: str, y: np.ndarray) -> None:
        """Refuse the column of this name unless each part of the law has enough rows, and varied values in them."""
        zeros_are_apart = self.zeros == "hurdle" or (self.zeros and not self.kind.discrete)
        if zeros_are_apart:
            self.without_zero_rule().check_sample(f"{name}, apart from its zeros,", y[y > 0])
            return
        body_values = y[y <= self.upper]
        one_value_suffices = issubclass(self.kind, Poisson | Binomial) or (self.is_empirical and self.tail is not None)
        distinct_needed = 1 if one_value_suffices else 2
        if len(body_values) <= len(self.kind.links) or not _has_distinct_values(body_values, distinct_needed):
            place = "" if self.tail is None else f" at or below the threshold {self.upper:g}"
            raise ValueError(
                f"{name} has too few distinct values{place} to fit {self.name}: "
                f"{len(np.unique(body_values))} in {len(body_values)} rows."
            )
        if self.tail is not None:
            self.tail.check_sample(f"{name}, above {self.upper:g},", y[y > self.upper])


def exact_text(number: float) -> str:
    """Return the shortest text from which a number comes back exactly, without a point if it is whole."""
    return repr(float(number)).removesuffix(".0")


def _has_distinct_values(y: np.ndarray, count: int) -> bool:
    """Say whether y holds at least so many distinct values."""
    return len(np.unique(y[:_FIRST_ROWS])) >= count or len(np.unique(y)) >= count
