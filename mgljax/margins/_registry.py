"""The laws that can be fitted, named by text such as "glmga" or "spliced(negative_binomial, gpd, threshold=20)"."""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from ..base._checks import FINITE, Domain, array_library, require
from ..base._links import LOGIT, Link
from ._composite import Spliced, Truncated
from ._counts import Count, NegativeBinomial, Poisson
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
_EXAMPLES = "'glmga', 'poisson(upper=20)', 'gpd(loc=10)' or 'spliced(negative_binomial, gpd, threshold=20)'"


@dataclass(frozen=True)
class Law:
    """A margin with its parameters left open. With a ``tail``, it is the body of a splice at ``upper``."""

    name: str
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
    def kind(self) -> type[Margin]:
        return REGISTRY[self.name]

    @property
    def has_counts(self) -> bool:
        return issubclass(self.kind, Count) or (self.tail is not None and self.tail.has_counts)

    def links(self) -> dict[str, Link]:
        if self.tail is None:
            return self.kind._links
        parts = (("body", self.kind._links), ("tail", self.tail.links()))
        return {f"{part}.{name}": link for part, links in parts for name, link in links.items()} | {"weight": LOGIT}

    def build(self, values: Sequence[Any]) -> Margin:
        """The margin with one natural value per link, unchecked."""
        own = dict(zip(self.kind._links, values, strict=False))
        if self.kind is GeneralisedPareto:
            own["loc"] = np.full(
                (1,) * min(1, np.ndim(values[0])), self.loc, np.result_type(getattr(values[0], "dtype", float))
            )
        margin = self.kind._assemble(**own)
        if self.upper < math.inf:
            margin = Truncated._assemble(
                law=margin, upper=float(math.floor(self.upper)) if issubclass(self.kind, Count) else self.upper
            )
        if self.tail is None:
            return margin
        return Spliced._assemble(
            body=margin,
            tail=self.tail.build(values[len(self.kind._links) : -1]),
            threshold=self.upper,
            weight=values[-1],
        )

    def template(self, dtype: Any = np.float64) -> Margin:
        """A member in row form, for what does not depend on the parameters."""
        return self.build([np.full(1, 0.5, dtype)] * len(self.links()))

    def _support(self) -> Domain:
        counts = issubclass(self.kind, Count)

        def contains(y: Any) -> Any:
            own = (y >= 0) & (y == array_library(y).floor(y)) if counts else y > self.loc
            return (own & (y <= self.upper)) | (
                self.tail is not None and (y > self.upper) & self.tail._support().contains(y)
            )

        description = "be a count (0, 1, 2, ...)" if counts else f"exceed {self.loc:g}"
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
        if len(own) <= len(self.kind._links) or len(np.unique(own[:1000])) < needed > len(np.unique(own)):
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
        raise ValueError(f"There is no margin {name!r}.{hint} The margins are {', '.join(REGISTRY)} and spliced.")
    return Law(_SPELLINGS[key])


def _from_syntax(node: ast.expr) -> Law:
    if isinstance(node, ast.Name):
        return _named(node.id)
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise SyntaxError
    try:
        given = {keyword.arg: keyword.value for keyword in node.keywords} | dict(
            zip(["threshold"], node.args[2:], strict=False)
        )
        settings: dict[Any, Any] = {key: float(ast.literal_eval(value)) for key, value in given.items()}
    except (ValueError, TypeError):
        raise SyntaxError from None
    if node.func.id.lower() != "spliced":
        law = _named(node.func.id)
        if (
            node.args
            or not set(settings) <= ({"upper", "loc"} if law.name == "gpd" else {"upper"})
            or settings.get("upper") == 0
        ):
            raise SyntaxError
        return replace(law, **settings)
    if len(node.args) not in (2, 3) or set(settings) != {"threshold"} or not math.isfinite(settings["threshold"]):
        raise SyntaxError
    body, tail = map(_from_syntax, node.args[:2])
    if body.tail is not None:
        raise ValueError("A spliced margin cannot be the body of another; make it the tail.")
    threshold = settings["threshold"]
    return replace(
        body, upper=threshold, tail=replace(tail, loc=threshold) if tail.name == "gpd" and not tail.loc else tail
    )


def resolve_law(margin: Any) -> Law:
    """Read a margin's name or description, or take its class."""
    if isinstance(margin, type) and margin in REGISTRY.values():
        return _named(margin.__name__)
    if not isinstance(margin, str):
        raise TypeError(f"A margin to fit is given by text such as {_EXAMPLES}, but it is {margin!r}.")
    try:
        return _from_syntax(ast.parse(margin.strip().replace("log-gamma", "loggamma"), mode="eval").body)
    except SyntaxError:
        raise ValueError(f"The margin {margin!r} cannot be read. Write it like {_EXAMPLES}.") from None
