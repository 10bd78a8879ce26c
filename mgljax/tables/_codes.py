"""Codes and levels: digits that name something rather than measure it, and spellings that nearly agree."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ._cells import is_missing, plain, read_amount

_CODE = re.compile(r"\d+(?:[eE]\d+)?", re.ASCII)
_BARE_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
_NO_AMOUNT = re.compile(r"0\d+|\d+[eE]\d+|\d{16,}", re.ASCII)


def _spellings(cells: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(plain(str(cell)) for cell in dict.fromkeys(cells) if not is_missing(cell)))


def _merged(texts: Iterable[str]) -> tuple[str, str] | None:
    seen: dict[float, str] = {}
    for text in texts:
        if (other := seen.setdefault(int(text) if text.isdigit() and len(text) < 20 else float(text), text)) != text:
            return other, text
    return None


def lost_as_numbers(cells: Sequence[Any], numbers: np.ndarray) -> str | None:
    """What a column of bare digits would lose by being read as these numbers, if anything."""
    if not all(_CODE.fullmatch(plain(str(cell))) or is_missing(cell) for cell in dict.fromkeys(cells)):
        return None
    texts = _spellings(cells)
    if pair := _merged(texts):
        return f"{pair[0]!r} and {pair[1]!r} would be the same"
    if numbers.dtype.kind == "f":
        for text in texts:
            if len(text) > 15 and text.isdigit() and f"{float(text):.0f}" != text.lstrip("0"):
                return f"{text!r} would lose its last digits"
    return None


def holds_codes(cells: Sequence[str]) -> bool:
    """Whether a column that its file declares to be text must stay text, although it has numbers in it."""
    texts = _spellings(cells)
    numeric = [text for text in texts if read_amount(text) is not None]
    if numeric and all(map(_CODE.fullmatch, numeric)) and (numeric != texts or any(map(_NO_AMOUNT.fullmatch, texts))):
        return True
    return all(map(_BARE_NUMBER.fullmatch, texts)) and _merged(texts) is not None


def near_twins(levels: Iterable[str]) -> tuple[str, str] | None:
    """The first two levels that a reader would take for one."""
    seen: dict[str, str] = {}
    for level in levels:
        visible = re.sub("[\xad\u200b-\u200d\u2060\ufeff]", "", unicodedata.normalize("NFKC", level))
        key = " ".join(visible.casefold().split()).rstrip(". \u3002")
        if key and (other := seen.setdefault(key, level)) != level:
            return other, level
    return None
