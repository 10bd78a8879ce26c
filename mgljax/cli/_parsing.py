"""This module reads the values of flags that hold lists, pairs and numbers. ``flag`` names the flag in messages."""

import math
import re
from collections.abc import Sequence
from typing import TypeVar

from ..base._checks import one_of
from ..risk._request import Layer

_Number = TypeVar("_Number", int, float)
# A number with two commas can have no decimal comma, so it shows that those of its text group digits.
_MILLIONS = re.compile(r"\d,\d{3},\d{3}(?!\d)")
_GROUPING_COMMA = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")


def split_list(text: str | None) -> list[str]:
    """Split a text at the commas outside brackets, so that "gamma, spliced(gamma, gpd)" has two items."""
    items = [""]
    depth = 0
    for character in text or "":
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]


def split_pairs(flag: str, text: str | None) -> dict[str, str]:
    """Return the values by name in a list such as "Building=20, Contents=5"."""
    pairs = [item.rpartition("=") for item in split_list(text)]
    if not all(name and value for name, _, value in pairs):
        raise ValueError(f"{flag} takes NAME=VALUE pairs, separated by commas, but it is {text!r}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def as_number(flag: str, text: str, kind: type[_Number]) -> _Number:
    """Return the whole number or the float that a text spells."""
    try:
        return kind(text)
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"{flag} takes {wanted}, but it has {text!r}.") from None


def numbers_by_name(flag: str, text: str | None) -> dict[str, float]:
    """Return the numbers by name in a list such as "df=4, rho=0.5"."""
    return {name: as_number(flag, value, float) for name, value in split_pairs(flag, text).items()}


def fixed_values(texts: Sequence[str] | None) -> dict[str, float]:
    """Return the numbers by name in every --fixed. A name may hold commas, as that of a vine's edge "a,b.df" does."""
    values: dict[str, float] = {}
    for text in texts or ():
        start_of_name = ""
        for item in split_list(text):
            name, equals, value = (start_of_name + item).rpartition("=")
            start_of_name = "" if equals else f"{value},"
            if equals and name.strip() in values:
                raise ValueError(f"--fixed gives {name.strip()} twice. Keep one.")
            if equals:
                values[name.strip()] = as_number("--fixed", value.strip(), float)
        if start_of_name or not text.strip():
            raise ValueError(f"--fixed takes NAME=VALUE pairs, such as df=4, but it is {text!r}.")
    return values


def number_or_column(text: str) -> float | str:
    """Return the number that a text spells, or else the text itself, as the name of a column."""
    try:
        return float(text)
    except ValueError:
        return text


def pairs_by_loss(flag: str, text: str | None, losses: Sequence[str]) -> dict[str, str]:
    """Return the values in a list of LOSS=VALUE pairs, and refuse a name that is not one of the losses."""
    pairs = split_pairs(flag, text)
    for name in pairs:
        one_of(f"A loss in {flag}", name, tuple(losses))
    return pairs


def bounds_of(text: str | None, losses: Sequence[str]) -> dict[str, float | str]:
    """Return each loss's bound in --truncated: a number, or a column's name. A lone bound is that of every loss."""
    if text is not None and "=" not in text and len(split_list(text)) == 1:
        return dict.fromkeys(losses, number_or_column(text.strip()))
    return {name: number_or_column(bound) for name, bound in pairs_by_loss("--truncated", text, losses).items()}


def without_grouping(text: str) -> str:
    """Return a layer's text without the commas of amounts in millions, as reports print them."""
    return _GROUPING_COMMA.sub("", text) if _MILLIONS.search(text) else text


def layer_of(flag: str, text: str) -> Layer:
    """Return the excess layer that a text such as "20 xs 5" describes."""
    limit_text, separator, attachment_text = (part.strip() for part in without_grouping(text).lower().partition("xs"))
    if not separator:
        raise ValueError(f'{flag} takes LIMIT xs ATTACHMENT, such as "20 xs 5" or "unlimited xs 5", not {text!r}.')
    attachment = as_number(flag, attachment_text, float)
    limit = math.inf if limit_text == "unlimited" else as_number(flag, limit_text, float)
    return Layer(attachment, limit)
