"""The closed list of what a stored formula may hold. Formulaic evaluates its terms as Python."""

import ast
from collections.abc import Iterable

_FUNCTIONS = {
    "ns",
    "bs",
    "cr",
    "cc",
    "cs",
    "poly",
    "center",
    "scale",
    "standardize",
    "C",
    "I",
    "Q",
    "c",
    "Treatment",
    "Sum",
}
_MATHS = {
    "log",
    "log10",
    "log2",
    "log1p",
    "exp",
    "expm1",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "tanh",
    "minimum",
    "maximum",
    "clip",
    "where",
    "floor",
}
ALLOWED = frozenset(
    {
        *_FUNCTIONS,
        *_MATHS,
        *(f"np.{name}" for name in (*_MATHS, "pi")),
        *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    }
)
MATHS = tuple(sorted(_MATHS))
_PLAIN_NODES = (
    ast.Expression,
    ast.Load,
    ast.keyword,
    ast.List,
    ast.Tuple,
    ast.UnaryOp,
    ast.BinOp,
    ast.Compare,
    ast.UAdd,
    ast.USub,
    ast.Invert,
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.FloorDiv,
    ast.Mod,
    ast.Pow,
    ast.BitAnd,
    ast.BitOr,
    ast.Eq,
    ast.NotEq,
    ast.Lt,
    ast.LtE,
    ast.Gt,
    ast.GtE,
)


def _is_harmless(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ALLOWED and all(
            word.arg and not word.arg.startswith("_") for word in node.keywords
        )
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in ALLOWED
    if isinstance(node, ast.Name):
        return not node.id.startswith("__")
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | str | None)
    if isinstance(node, ast.BinOp):
        # Repeating a list or a string, or a tower of whole powers, could exhaust the memory.
        constant = not any(isinstance(part, ast.Name) for part in ast.walk(node))
        sequences = any(
            isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str)
            for side in (node.left, node.right)
        )
        return not sequences and not (
            constant and isinstance(node.op, ast.Pow) and any(isinstance(s, ast.BinOp) for s in (node.left, node.right))
        )
    return isinstance(node, _PLAIN_NODES)


def require_closed(expressions: Iterable[str]) -> None:
    """Raise unless each Python term uses only columns, numbers, arithmetic and the listed transforms."""
    from formulaic.utils.code import sanitize_variable_names

    for expression in expressions:
        for node in ast.walk(ast.parse(sanitize_variable_names(expression, {}, {}), mode="eval")):
            if not _is_harmless(node):
                culprit = ast.unparse(node.func if isinstance(node, ast.Call) else node) or expression
                raise ValueError(
                    f"the formula uses {culprit!r}, which is not among the transforms that a stored formula may hold "
                    f"({', '.join(sorted(_FUNCTIONS))}, arithmetic, and {', '.join(MATHS)})"
                )
