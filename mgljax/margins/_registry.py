"""The laws that can be fitted, named by text such as "glmga" or "spliced(negative_binomial, gpd, threshold=20)"."""

import ast
import keyword
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..base._checks import FINITE, Domain, UnknownName, array_library, require
from ..base._links import LOGIT, Link
from ._composite import Spliced, Truncated
from ._counts import NegativeBinomial, Poisson
from ._margin import Margin
from ._pareto import DoubleParetoLognormal, GeneralisedPareto
from ._positive import GB2, GLMGA, Frechet, GlogM, LogGamma, Lognormal, Weibull

REGISTRY: dict[str, type[Margin]] = {
    "glmga": GLMGA,
    "glogm": GlogM,
    "gb2": GB2,
    "loggamma": LogGamma,
    "frechet": Frechet,
    "weibull": Weibull,
    "lognormal": Lognormal,
    "dpln": DoubleParetoLognormal,
    "gpd": GeneralisedPareto,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
_SPELLINGS = {
    spelling.replace("_", "").lower(): name for name, kind in REGISTRY.items() for spelling in (name, kind.__name__)
} | {"generalizedpareto": "gpd", "negbin": "negative_binomial"}
_RESERVED = frozenset((*_SPELLINGS, "spliced", "rank", "ranks", "kernel", "uniform"))
_LONGEST_TEXT = 1000
_EXAMPLES = "'glmga', 'poisson(upper=20)', 'gpd(loc=10)' or 'spliced(negative_binomial, gpd, threshold=20)'"


@dataclass(frozen=True)
class Law:
    """A margin with its parameters left open. With a ``tail``, it is the body of a splice at ``upper``."""

    name: str
    kind: type[Margin]
    loc: float = 0.0
    upper: float = math.inf
    tail: "Law | None" = None

    def __str__(self) -> str:
        if self.tail is not None:
            return f"spliced({replace(self, upper=math.inf, tail=None)}, {self.tail}, threshold={self.upper:.17g})"
        settings = [
            f"{key}={value:.17g}"
            for key, value in (("loc", self.loc), ("upper", self.upper))
            if value not in (0, math.inf)
        ]
        return self.name + (f"({', '.join(settings)})" if settings else "")

    @property
    def has_counts(self) -> bool:
        return self.kind.discrete or (self.tail is not None and self.tail.has_counts)

    def links(self) -> dict[str, Link]:
        if self.tail is None:
            return self.kind.links
        parts = (("body", self.kind.links), ("tail", self.tail.links()))
        return {f"{part}.{name}": link for part, links in parts for name, link in links.items()} | {"weight": LOGIT}

    def powers_of_unit(self) -> list[tuple[int, int]]:
        """The position of each parameter that a change of unit multiplies by unit^(-1/s), and that of its s."""
        names, own = list(self.kind.links), self.kind._power_of_unit
        later = [] if self.tail is None else self.tail.powers_of_unit()
        first = [] if own is None else [(names.index(own[0]), names.index(own[1]))]
        return first + [(power + len(names), shape + len(names)) for power, shape in later]

    def build(self, values: Sequence[Any]) -> Margin:
        """The margin with one natural value per link, unchecked."""
        own = dict(zip(self.kind.links, values, strict=False))
        if issubclass(self.kind, GeneralisedPareto):
            own["loc"] = np.full(
                (1,) * min(1, np.ndim(values[0])), self.loc, np.result_type(getattr(values[0], "dtype", float))
            )
        margin = self.kind._assemble(**own)
        if self.upper < math.inf:
            margin = Truncated._assemble(
                law=margin, upper=float(math.floor(self.upper)) if self.kind.discrete else self.upper
            )
        if self.tail is None:
            return margin
        return Spliced._assemble(
            body=margin,
            tail=self.tail.build(values[len(self.kind.links) : -1]),
            threshold=self.upper,
            weight=values[-1],
        )

    def template(self, dtype: Any = np.float64) -> Margin:
        """A member in row form, for what does not depend on the parameters."""
        return self.build([np.full(1, 0.5, dtype)] * len(self.links()))

    def _lowest(self) -> float:
        if issubclass(self.kind, GeneralisedPareto) or self.kind.support is Margin.support:
            return self.loc
        # An end that moves with the parameters is left to the likelihood.
        one, other = (self.kind._assemble(**dict.fromkeys(self.kind.links, own)).support()[0] for own in (0.4, 0.6))
        return float(one) if one == other else -math.inf

    def _support(self) -> Domain:
        counts, lowest = self.kind.discrete, self._lowest()

        def contains(y: Any) -> Any:
            own = (y >= 0) & (y == array_library(y).floor(y)) if counts else y > lowest
            return (own & (y <= self.upper)) | (
                self.tail is not None and (y > self.upper) & self.tail._support().contains(y)
            )

        description = "be a count (0, 1, 2, ...)" if counts else f"exceed {lowest:g}"
        if self.tail is not None:
            description += f" up to {self.upper:g}, and from there {self.tail._support().description}"
        elif self.upper < math.inf:
            description += f" and be at most {self.upper:g}"
        return Domain(contains, description, 1.0)

    def check_values(self, name: str, y: np.ndarray) -> None:
        require(name, y, FINITE)
        require(
            f"With the margin {self}, {name}",
            y,
            self._support(),
            "Correct or filter such rows, or choose another margin.",
        )

    def check_sample(self, name: str, y: np.ndarray) -> None:
        """Each part needs varied values of its own."""
        own = y[y <= self.upper]
        where = "" if self.tail is None else f" at or below the threshold {self.upper:g}"
        needed = 1 if self.kind is Poisson else 2
        if len(own) <= len(self.kind.links) or len(np.unique(own[:1000])) < needed > len(np.unique(own)):
            raise ValueError(
                f"{name} has too few distinct values{where} to fit {self.name}: "
                f"{len(np.unique(own))} in {len(own)} rows."
            )
        if self.tail is not None:
            self.tail.check_sample(f"{name}, above {self.upper:g},", y[y > self.upper])


def _named(name: str) -> Law:
    key = name.replace("_", "").lower()
    if key not in _SPELLINGS:
        close = get_close_matches(name.lower(), REGISTRY, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise UnknownName(
            f"There is no margin {name!r}.{hint} The margins are {', '.join(REGISTRY)} and spliced. "
            "One of your own needs mgljax.register_margin first."
        )
    return Law(_SPELLINGS[key], REGISTRY[_SPELLINGS[key]])


def register_margin(name: str, cls: type[Margin]) -> None:
    """Make a subclass of ``margins.Margin`` known by name to ``fit_margin``, ``fit_joint`` and ``load``.

    The name has lower-case letters, digits and underscores. Registering it again replaces the class.
    """
    if not (isinstance(cls, type) and issubclass(cls, Margin)):
        raise TypeError(f"A margin is a subclass of mgljax.margins.Margin, but this is {cls!r}.")
    if missing := sorted(cls.__abstractmethods__) + ([] if getattr(cls, "links", None) else ["links"]):
        raise TypeError(f"To be a margin, {cls.__name__} must give {', '.join(missing)}.")
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name)) or keyword.iskeyword(name):
        raise ValueError(
            f"A margin's name is a word of lower-case letters, digits and underscores, but it is {name!r}."
        )
    key = name.replace("_", "")
    if key in _RESERVED or _SPELLINGS.get(key, name) != name:
        raise ValueError(f"The name {name!r} is taken. Choose another.")
    REGISTRY[name], _SPELLINGS[key] = cls, name


def _number(node: ast.expr) -> float:
    try:
        value = ast.literal_eval(node)
        if isinstance(value, bool) or not math.isfinite(float(value)):
            raise SyntaxError
    except (ValueError, TypeError, OverflowError):
        raise SyntaxError from None
    return float(value)


def _with_room(law: Law) -> Law:
    if law.upper < law._lowest() or (law.upper == law._lowest() and not law.kind.discrete):
        raise ValueError(f"The margin {law.name} has no probability at or below {law.upper:g}, so it cannot end there.")
    return law


def _from_syntax(node: ast.expr) -> Law:
    if isinstance(node, ast.Name):
        return _named(node.id)
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise SyntaxError
    given = [(own.arg, own.value) for own in node.keywords] + [("threshold", own) for own in node.args[2:3]]
    settings: dict[Any, Any] = {key: _number(value) for key, value in given}
    if len(settings) < len(given):
        raise SyntaxError
    if node.func.id.lower() != "spliced":
        law = _named(node.func.id)
        if (
            node.args
            or not set(settings) <= ({"upper", "loc"} if law.name == "gpd" else {"upper"})
            or settings.get("upper") == 0
        ):
            raise SyntaxError
        return _with_room(replace(law, **settings))
    if len(node.args) not in (2, 3) or set(settings) != {"threshold"}:
        raise SyntaxError
    body, tail = map(_from_syntax, node.args[:2])
    if body.tail is not None:
        raise ValueError("A spliced margin cannot be the body of another; make it the tail.")
    threshold = settings["threshold"]
    if body.upper < threshold or tail.upper <= threshold:
        raise ValueError(f"A spliced margin's body must reach its threshold, {threshold:g}, and its tail go beyond it.")
    tail = replace(tail, loc=threshold) if tail.name == "gpd" and not tail.loc else tail
    return _with_room(replace(body, upper=threshold, tail=tail))


def resolve_law(margin: Any) -> Law:
    """Read a margin's name or description, or take its class."""
    if isinstance(margin, type) and margin in REGISTRY.values():
        return _named(next(name for name, kind in REGISTRY.items() if kind is margin))
    if not isinstance(margin, str):
        raise TypeError(f"A margin to fit is given by text such as {_EXAMPLES}, but it is {margin!r}.")
    try:
        if len(margin) > _LONGEST_TEXT:
            raise SyntaxError
        # The text is only parsed, never evaluated: it may come from a file.
        return _from_syntax(ast.parse(margin.strip().replace("log-gamma", "loggamma"), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"The margin {margin[:_LONGEST_TEXT]!r} cannot be read. Write it like {_EXAMPLES}.") from None
