"""Parsing numbers as spreadsheets write them, with either decimal mark, thousands separators and percent signs."""

import math
import re
from collections.abc import Iterable

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—"}
_SPELLING = str.maketrans({"−": "-", " ": None, "\u00a0": None, "\u202f": None, "'": None, "’": None})
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?%?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of these cells show, or None if all are ambiguous, like "1,234"."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        text = cell.translate(_SPELLING)
        if _NUMERIC.fullmatch(text) and (at := max(text.rfind("."), text.rfind(","))) >= 0:
            mark = text[at]
            votes[mark] += text.count(mark) == 1 and not _GROUPED[mark].fullmatch(text)
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def parse_number(cell: str, mark: str | None) -> float:
    """A cell's value with this decimal mark, or NaN if it is empty. Raises ValueError with the cause."""
    text = cell.strip().translate(_SPELLING)
    if text.lower() in MISSING:
        return math.nan
    if text.endswith("%"):
        return parse_number(text[:-1], mark) / 100
    if text.startswith("(") and text.endswith(")"):
        return -parse_number(text[1:-1], mark)
    mark = mark or decimal_mark([text])
    if mark is None and "," in text and _NUMERIC.fullmatch(text):
        raise ValueError("could have a decimal comma or a thousands separator")
    mark = mark or "."
    whole, point, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    elif not point:  # "3,5" among decimal points can mean one thing only
        whole = whole.replace(",", ".")
    try:
        return float(f"{whole}.{fraction}" if point else whole)
    except ValueError:
        raise ValueError("is not a number") from None
