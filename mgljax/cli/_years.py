"""This module reads the flags that make a year of events from a saved model, and those of its treaties."""

import ast
from collections.abc import Mapping
from pathlib import Path

from ..inference import load
from ..margins._law import ZERO_RULES
from ..margins._margin import Margin
from ..margins._registry import resolve_law
from ..models._compound import Compound
from ..models._ledger import TotalLike
from ..models._risk_methods import RiskMethods, loss_columns
from ..risk import Treaty
from ._arguments import YearArguments
from ._covariates import columns_in, file_rows, terms_of
from ._parsing import as_number, bounds_of, layer_of, split_list, split_pairs, without_grouping

_COUNT_EXAMPLES = '"poisson(197)", "negative_binomial(lam=197, phi=0.02)", "hurdle(poisson(3), zero=0.4)"'
# Longer text is refused before Python's parser sees it.
_LONGEST_COUNT = 1000
_TREATY_TERMS = ("reinstatements", "aggregate_deductible", "share", "name")


def _law_or_number(node: ast.expr) -> Margin | float:
    """Return what a piece of --count spells out. It is only parsed, never evaluated."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        name = node.func.id.lower()
        # A binomial law is known only with its trials.
        kind = ZERO_RULES.get(name) or resolve_law("binomial(1)" if name == "binomial" else name).kind
        named = {"lam" if entry.arg == "mean" else str(entry.arg): entry.value for entry in node.keywords}
        values = {key: _law_or_number(value) for key, value in named.items()}
        return kind(*map(_law_or_number, node.args), **values)  # type: ignore[arg-type]
    number = ast.literal_eval(node) if isinstance(node, ast.Constant | ast.UnaryOp) else None
    if not isinstance(number, int | float):
        raise SyntaxError
    return number


def _count(text: str) -> Margin | RiskMethods | float:
    """Return the law, the saved model or the fixed number that --count gives."""
    if len(text) <= _LONGEST_COUNT and ("(" in text or not text.strip("0123456789.+- ")) and not Path(text).is_file():
        try:
            return _law_or_number(ast.parse(text.strip(), mode="eval").body)
        except TypeError as error:
            raise ValueError(f"--count {text!r} has the wrong parameters ({error}). Write {_COUNT_EXAMPLES}.") from None
        except (SyntaxError, RecursionError):
            pass
    elif len(text) <= _LONGEST_COUNT and Path(text).is_file():
        model = load(text)
        if isinstance(model, RiskMethods):
            return model
    raise ValueError(
        f"--count takes a law with its parameters, such as {_COUNT_EXAMPLES}; a whole number; or the file of a fitted "
        f"law of counts. It cannot use {text[:_LONGEST_COUNT]!r}."
    )


def year_of(model: RiskMethods, arguments: YearArguments, lines: Mapping[str, str] | None = None) -> Compound:
    """Return the year whose events have the model's law, at the covariates in any file and above any bounds."""
    assert arguments.count is not None
    if isinstance(model, Compound):
        raise ValueError(f"{arguments.model} already holds a year, with its count. Leave out --count.")
    count = _count(arguments.count)
    bounds = bounds_of(arguments.truncated, loss_columns(model))
    terms = [*terms_of(model), *(terms_of(count) if isinstance(count, RiskMethods) else ())]
    rows = file_rows(arguments, terms, flag_by_column=columns_in("--truncated", bounds.values()))
    covariates = None if rows is None else rows.covariates
    return Compound(count, model, lines, X_new=covariates, truncated=bounds or None)


def _treaty(text: str, arguments: YearArguments) -> Treaty:
    """Return the treaty of a text such as "20 xs 10, share=0.5". The flags give the terms that it does not."""
    layer_text, _, terms_text = without_grouping(text).partition(",")
    if terms_text[:1].isdigit():
        raise ValueError(f"Commas separate the terms of --treaty, so write {text!r} without thousands separators.")
    layer = layer_of("--treaty", layer_text)
    terms = {
        name.replace("-", "_").replace(" ", "_"): value for name, value in split_pairs("--treaty", terms_text).items()
    }
    if "deductible" in terms:
        terms["aggregate_deductible"] = terms.pop("deductible")
    for name in terms.keys() - set(_TREATY_TERMS):
        raise ValueError(f"--treaty has no term {name!r}. After the layer it takes {', '.join(_TREATY_TERMS)}.")

    reinstatements = arguments.reinstatements
    if "reinstatements" in terms:
        is_unlimited = terms["reinstatements"].lower() == "unlimited"
        reinstatements = None if is_unlimited else as_number("--treaty", terms["reinstatements"], int)
    deductible = as_number("--treaty", terms.get("aggregate_deductible", str(arguments.aggregate_deductible)), float)
    share = as_number("--treaty", terms.get("share", str(arguments.share)), float)
    return Treaty(layer.attachment, layer.limit, reinstatements, deductible, share, name=terms.get("name"))


def treaties_of(arguments: YearArguments) -> list[Treaty] | None:
    """Return the tower that the flags give, or None if they give none."""
    if not arguments.treaty:
        terms = ["reinstatements", "aggregate_deductible", "share"]
        arguments.warn_of_unused(terms, 'it is a term of a treaty. Add one, such as --treaty "20 xs 10".')
        return None
    return [_treaty(text, arguments) for text in arguments.treaty]


def total_of(text: str | None) -> TotalLike:
    """Return which lines make the total, from --total."""
    if text is None or text == "sum":
        return text or "auto"
    return None if text.lower() == "none" else split_list(text)
