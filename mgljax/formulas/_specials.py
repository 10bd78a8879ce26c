"""The terms that are more than columns: ``offset()``, and the smooths ``s()`` and ``te()``.

What they take from the rows becomes ordinary factors, so kinds, levels and the closed list apply to it as usual.
"""

import ast
from collections.abc import Collection
from typing import NamedTuple

from ._factors import Factor, dotted, name_of, named_factor

SPECIALS = ("offset", "s", "te")
_SETTINGS, _MOST_AXES = ("k", "bs", "by", "period"), 3
# In one dimension a thin plate has the penalty of the cubic spline.
_BASES = {"cr": "cr", "tp": "cr", "cc": "cc", "re": "re"}


class SmoothCall(NamedTuple):
    text: str
    label: str  # without the settings
    inputs: tuple[Factor, ...]
    bases: tuple[str, ...]  # for each input
    by: Factor | None
    settings: dict[str, ast.expr]  # k and period

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.inputs if self.by is None else (*self.inputs, self.by)

    @property
    def is_random(self) -> bool:
        return self.bases == ("re",)


def special_name(node: ast.AST, taken: Collection[str]) -> str | None:
    """``taken`` are the names of the caller's own functions, which come first."""
    name = dotted(node.func) if isinstance(node, ast.Call) else None
    return name if name in SPECIALS and name not in taken else None


def _as_factor(node: ast.expr) -> Factor:
    return named_factor(name_of(node) or "") if isinstance(node, ast.Name) else Factor(ast.unparse(node), node)


def offset_of(factor: Factor) -> Factor:
    match factor.tree:
        case ast.Call(args=[argument], keywords=[]) if not isinstance(argument, ast.Starred):
            return _as_factor(argument)
    raise SyntaxError(f"{factor.label} must have one argument, as in offset(log(exposure))")


def _bases(node: ast.expr | None, count: int, text: str) -> tuple[str, ...]:
    if node is None:
        return ("cr",) * count
    if isinstance(node, ast.Call) and dotted(node.func) == "c":
        items = node.args
    else:
        items = node.elts if isinstance(node, ast.List | ast.Tuple) else [node] * count
    names = [str(item.value) if isinstance(item, ast.Constant) else "" for item in items]
    if len(names) != count or not set(names) <= _BASES.keys():
        raise SyntaxError(f"in {text}, bs must be 'cr' (cubic), 'cc' (cyclic) or 're' (random effects), in quotes")
    if count > 1 and "re" in names:
        raise SyntaxError(f"in {text}, bs='re' takes one factor; for random slopes, write s(group, bs='re', by=x)")
    return tuple(_BASES[name] for name in names)


def smooth_of(factor: Factor) -> SmoothCall:
    node, text = factor.tree, factor.label
    assert isinstance(node, ast.Call)
    name, settings = dotted(node.func), {word.arg or "**": word.value for word in node.keywords}
    if unknown := [word for word in settings if word not in _SETTINGS]:
        hint = "; the data choose the smoothness, and k is the most that they may" if unknown[0] in ("df", "sp") else ""
        raise SyntaxError(f"{text} has no setting {unknown[0]!r}, only {', '.join(_SETTINGS)}{hint}")
    if not node.args or any(isinstance(argument, ast.Starred | ast.Constant) for argument in node.args):
        raise SyntaxError(f"{text} must name its variables and then its settings, as in s(x, k=20)")
    bases = _bases(settings.pop("bs", None), len(node.args), text)
    if len(node.args) > (1 if name == "s" else _MOST_AXES):
        raise SyntaxError(f"{text} has too many variables: s() takes one, and te() up to {_MOST_AXES}")
    inputs, by = tuple(map(_as_factor, node.args)), settings.pop("by", None)
    label = f"{name}({', '.join(own.label for own in inputs)})"
    if isinstance(by, ast.Constant):
        if not isinstance(by.value, str | None):
            raise SyntaxError(f"in {text}, by must be a column")
        by = None if by.value is None else named_factor(by.value).tree
    if "period" in settings and "cc" not in bases:
        raise SyntaxError(f"in {text}, a period needs bs='cc'")
    if bases == ("re",):
        if settings:
            raise SyntaxError(f"in {text}, random effects have a coefficient for each level, and so take no k")
        if not (isinstance(first := node.args[0], ast.Call) and dotted(first.func) == "C"):
            inputs = (_as_factor(ast.Call(ast.Name("C", ast.Load()), [first], [])),)
    return SmoothCall(text, label, inputs, bases, None if by is None else _as_factor(by), settings)
