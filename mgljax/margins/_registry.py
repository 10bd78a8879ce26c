"""This module names the laws that can be fitted, and reads a ``Law`` from text such as "hurdle(lognormal)".

The text has the syntax of Python's calls, as in "spliced(negative_binomial, gpd, threshold=20)". It is only parsed,
never evaluated, as it may come from a file. A function here raises ``SyntaxError`` for text of the wrong form, and
``resolve_law`` turns that into one message that shows the right forms.
"""

import ast
import keyword
import math
import re
from dataclasses import replace
from difflib import get_close_matches

from ..base._checks import UnknownName
from ..base._sizes import BINOMIAL_TRIALS, checked_size
from ._beta import Beta
from ._counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from ._empirical import Empirical
from ._law import ZERO_RULES
from ._law import Law as Law
from ._margin import Margin, require_room_to_nest
from ._pareto import DoubleParetoLognormal, GeneralisedPareto, Pareto
from ._positive import GB2, GLMGA, Frechet, GlogM, LogGamma, Lognormal, Weibull
from ._real import Normal, StudentT
from ._severities import Burr, Gamma, InverseGaussian, Lomax


def _spelling(name: str) -> str:
    """Return a name as it is looked up, so that neither case nor underscores matter."""
    return name.replace("_", "").lower()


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
    "gamma": Gamma,
    "lomax": Lomax,
    "burr": Burr,
    "inverse_gaussian": InverseGaussian,
    "pareto": Pareto,
    "beta": Beta,
    "normal": Normal,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "empirical": Empirical,
}
# This gives a law's registered name from the spelling of that name, of its class's name, or of a synonym.
_SPELLINGS = {_spelling(alias): name for name, kind in REGISTRY.items() for alias in (name, kind.__name__)}
_SPELLINGS |= {"generalizedpareto": "gpd", "negbin": "negative_binomial"}
_ZERO_RULE_SPELLINGS = {_spelling(rule): rule for rule in ZERO_RULES}
# A user's law from before these names were taken keeps its name, and its saved models.
_REPLACEABLE = "gamma lomax burr inverse_gaussian pareto beta normal student_t bernoulli binomial empirical".split()  # noqa: SIM905
# These words mean something other than a law where a margin is named.
_KEYWORDS = ("spliced", "auto", "rank", "ranks", "kernel", "uniform")
_RESERVED_SPELLINGS = frozenset(
    (
        *(spelling for spelling, name in _SPELLINGS.items() if name not in _REPLACEABLE),
        *_ZERO_RULE_SPELLINGS,
        *_KEYWORDS,
    )
)
# These laws take other settings than the usual one, "upper".
_SPECIAL_SETTINGS: dict[type[Margin], set[str]] = {
    GeneralisedPareto: {"upper", "loc"},
    Pareto: {"upper", "loc"},
    Binomial: {"upper", "trials"},
    Empirical: set(),
}
# Longer text is refused before Python's parser sees it.
_LONGEST_TEXT = 1000
_EXAMPLES = (
    "'gamma', 'hurdle(lognormal)', 'binomial(trials=12)', 'poisson(upper=20)', 'gpd(loc=10)', "
    "'spliced(lognormal, gpd)' or 'spliced(negative_binomial, gpd, threshold=20)'"
)


def register_margin(name: str, cls: type[Margin]) -> None:
    """Make a law of your own known by name to ``fit_margin``, ``fit_joint`` and ``load``.

    Args:
        name: A word of lower-case letters, digits and underscores. Registering it again replaces the class.
        cls: A subclass of ``margins.Margin`` that gives ``links`` and every abstract method.

    Raises:
        TypeError: If the class is not a margin, or lacks something that a margin must give.
        ValueError: If the name is not such a word, or is taken.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import mgljax as mj
        >>> class Exponential(mj.margins.Margin):
        ...     links = {"scale": mj.Link(0.0)}
        ...
        ...     def log_density(self, y):
        ...         return -y / self.scale - jnp.log(self.scale)
        ...
        ...     def logit_cdf(self, y):
        ...         return y / self.scale + jnp.log(-jnp.expm1(-y / self.scale))
        ...
        ...     def quantile_at_logit(self, z):
        ...         return self.scale * jax.nn.softplus(z)
        ...
        ...     def start(self, means):
        ...         return [means[0]]
        >>> mj.register_margin("my_exponential", Exponential)
        >>> print(mj.fit_margin("my_exponential", [0.5, 1.0, 2.5, 4.0, 7.0]).params.round(2))
        [3.]
    """
    if not (isinstance(cls, type) and issubclass(cls, Margin)):
        raise TypeError(f"A margin is a subclass of mgljax.margins.Margin, but this is {cls!r}.")
    missing_members = sorted(cls.__abstractmethods__)
    if not getattr(cls, "links", None):
        missing_members.append("links")
    if missing_members:
        raise TypeError(f"To be a margin, {cls.__name__} must give {', '.join(missing_members)}.")
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name)) or keyword.iskeyword(name):
        raise ValueError(
            f"A margin's name is a word of lower-case letters, digits and underscores, but it is {name!r}."
        )
    spelling = _spelling(name)
    if spelling in _RESERVED_SPELLINGS or _SPELLINGS.get(spelling, name) != name:
        raise ValueError(f"The name {name!r} is taken. Choose another.")
    REGISTRY[name] = cls
    _SPELLINGS[spelling] = name


def _law_named(name: str) -> Law:
    """Return the registered law of this name, without any settings."""
    spelling = _spelling(name)
    if spelling in _ZERO_RULE_SPELLINGS:
        rule = _ZERO_RULE_SPELLINGS[spelling]
        raise ValueError(f"{rule} changes the zeros of another law. Write it like '{rule}(poisson)'.")
    if spelling not in _SPELLINGS:
        close_names = get_close_matches(name.lower(), [*REGISTRY, *ZERO_RULES], n=1)
        hint = f" Did you mean {close_names[0]!r}?" if close_names else ""
        raise UnknownName(
            f"There is no margin {name!r}.{hint} The margins are {', '.join(REGISTRY)}, and those "
            f"that {', '.join(ZERO_RULES)} and spliced make of them. "
            "One of your own needs mgljax.register_margin first."
        )
    registered_name = _SPELLINGS[spelling]
    return Law(registered_name, REGISTRY[registered_name])


def _require_probability_up_to_bound(law: Law) -> None:
    """Refuse a law that is truncated, or spliced, before it has begun."""
    if law.upper < law.lowest or (law.upper == law.lowest and not law.kind.discrete):
        raise ValueError(f"The margin {law.name} has no probability at or below {law.upper:g}, so it cannot end there.")


def _with_settings(law: Law, settings: dict[str | None, float]) -> Law:
    """Return the law with the fixed numbers that its text gives it, after checking that it takes them."""
    allowed_settings = _SPECIAL_SETTINGS.get(law.kind, {"upper"})
    if not set(settings) <= allowed_settings or settings.get("upper") == 0:
        raise SyntaxError
    if law.kind is Pareto and settings.get("loc", 1.0) <= 0:
        raise ValueError("The margin pareto needs a positive loc. Leave it out, and the data choose it.")
    trials = settings.get("trials", 0.0)
    if law.kind is Binomial and (trials < 1 or not trials.is_integer()):
        raise ValueError("The margin binomial needs its whole number of trials. Write it like 'binomial(trials=12)'.")
    checked_size("The margin binomial's trials", int(trials), 0, BINOMIAL_TRIALS)
    law = replace(law, loc=settings.get("loc", 0.0), upper=settings.get("upper", math.inf), trials=int(trials))
    _require_probability_up_to_bound(law)
    return law


def _with_zero_rule(rule: str, law: Law) -> Law:
    """Return the law under one of the ``ZERO_RULES``, after checking that the rule makes sense for it."""
    if law.is_empirical:
        raise ValueError(f"An empirical margin has the data's own share of zeros, so it needs no {rule}.")
    if law.zeros or law.lowest < 0 or law.kind is Bernoulli or law.trials == 1:
        raise ValueError(f"{rule} needs a margin of positive values, or of counts beyond 1, but it was given {law}.")
    if rule == "zero_truncated" and not law.kind.discrete:
        raise ValueError(f"The margin {law} has no zeros to remove. For values above a bound, use truncated=.")
    require_room_to_nest(law.nesting)
    return replace(law, zeros=rule)


def _spliced(body: Law, tail: Law, threshold: float) -> Law:
    """Return the splice of two laws. An infinite threshold is left to the data.

    A Pareto or generalised Pareto tail starts at the threshold, unless it has a ``loc``.
    """
    if body.tail is not None:
        raise ValueError("A spliced margin cannot be the body of another; make it the tail.")
    rule = body.zeros or tail.zeros
    if rule:
        raise ValueError(f"A spliced margin's parts cannot be {rule}. Write it outside: '{rule}(spliced(...))'.")
    if tail.is_empirical:
        raise ValueError("An empirical margin can be the body of a spliced margin, but not its tail.")
    if tail.has_open_threshold:
        raise ValueError("A spliced margin that is the tail of another needs its threshold, as in threshold=20.")
    if threshold == math.inf:
        if tail != _law_named("gpd") or body.upper < math.inf:
            raise ValueError(
                "The data can choose the threshold only between a body without upper= and the plain tail gpd, as in "
                "'spliced(lognormal, gpd)'. Give any other splice its threshold, as in threshold=20."
            )
        return replace(body, tail=tail)
    if body.upper < threshold or tail.upper <= threshold:
        raise ValueError(f"A spliced margin's body must reach its threshold, {threshold:g}, and its tail go beyond it.")
    require_room_to_nest(tail.nesting)
    if tail.has_open_lower_end and threshold <= 0:
        raise ValueError(f"A pareto tail needs a positive threshold, but it is {threshold:g}. Use the tail gpd.")
    if tail.has_open_lower_end or (tail.name == "gpd" and not tail.loc):
        tail = replace(tail, loc=threshold)
    law = replace(body, upper=threshold, tail=tail)
    _require_probability_up_to_bound(law)
    return law


def _read_number(node: ast.expr) -> float:
    """Return the finite number that a piece of the text spells out."""
    try:
        value = ast.literal_eval(node)
        if isinstance(value, bool) or not math.isfinite(float(value)):
            raise SyntaxError
    except (ValueError, TypeError, OverflowError):
        raise SyntaxError from None
    return float(value)


def _read_settings(
    keywords: list[ast.keyword], positional: list[ast.expr], positional_name: str
) -> dict[str | None, float]:
    """Return a call's numbers by name, none of which may be given twice. "n" is another name for "trials"."""
    arguments = [("trials" if argument.arg == "n" else argument.arg, argument.value) for argument in keywords]
    arguments += [(positional_name, value) for value in positional]
    settings = {name: _read_number(value) for name, value in arguments}
    if len(settings) < len(arguments):
        raise SyntaxError
    return settings


def _read_law(node: ast.expr) -> Law:
    """Return the law that a parsed name or call describes."""
    if isinstance(node, ast.Name):
        return _with_settings(_law_named(node.id), {})
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise SyntaxError
    spelling = _spelling(node.func.id)
    if spelling in _ZERO_RULE_SPELLINGS:
        if len(node.args) != 1 or node.keywords:
            raise SyntaxError
        return _with_zero_rule(_ZERO_RULE_SPELLINGS[spelling], _read_law(node.args[0]))
    if spelling == "spliced":
        settings = _read_settings(node.keywords, node.args[2:], "threshold")
        if len(node.args) < 2 or not set(settings) <= {"threshold"}:
            raise SyntaxError
        return _spliced(_read_law(node.args[0]), _read_law(node.args[1]), settings.get("threshold", math.inf))
    law = _law_named(node.func.id)
    return _with_settings(law, _read_settings(node.keywords, node.args, "trials"))


def resolve_law(margin: object) -> Law:
    """Return the law that a user gave by its name, its description or its registered class, and refuse all else."""
    if isinstance(margin, type) and margin in REGISTRY.values():
        name = next(name for name, kind in REGISTRY.items() if kind is margin)
        return _with_settings(_law_named(name), {})
    if not isinstance(margin, str):
        raise TypeError(f"A margin to fit is given by text such as {_EXAMPLES}, but it is {margin!r}.")
    try:
        if len(margin) > _LONGEST_TEXT:
            raise SyntaxError
        # The parser would take the hyphen of this one name for a subtraction.
        text = margin.strip().replace("log-gamma", "loggamma")
        return _read_law(ast.parse(text, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"The margin {margin[:_LONGEST_TEXT]!r} cannot be read. Write it like {_EXAMPLES}.") from None
