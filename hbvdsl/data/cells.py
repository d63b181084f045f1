"""What one cell says: nothing, a name or a number."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
TOTALS = frozenset({"total", "totals", "sum", "grand total"})
_BLANKS = frozenset({"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "-", ".", "..", "...", ":"})
_PLAIN = str.maketrans(dict.fromkeys("−–—‐‑‒", "-") | {"’": "'"} | dict.fromkeys("\u200b\u200e\u200f\ufeff"))
_PLAIN |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # Full-width letters and digits.
_NUMBER = re.compile(r"([+-]?) ?([0-9.,][0-9.,' ]{0,400}?)(e[+-]?[0-9]{1,4})? ?(%?)")
_CURRENCY = r"(?:[a-z]{1,3} ?)?\$|[£€¥₹₦₩₱]"
_MONEY = re.compile(rf"([+-]?) ?(?:({_CURRENCY}) ?([-+0-9.,' ]{{1,40}})|([0-9.,' ]{{1,40}}?) ?({_CURRENCY}))")
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{group}' ])(?:[0-9]{{2,3}}\1)*[0-9]{{3}})(?:[{mark}][0-9]*)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


class CellFault(Exception):
    """What is wrong with a cell. Whoever catches it knows the row and column."""

    def __init__(self, code: str, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.code, self.message, self.hint = code, message, hint


class Readings(NamedTuple):
    """A number's value if the decimal mark is a point, and if it is a comma. None where it cannot be."""

    point: float | None
    comma: float | None
    percent: bool


def plain(text: str) -> str:
    """Lowercase, with ordinary spaces and hyphens."""
    if not text.isascii():
        # Superscripts are left alone: NFKC would turn 10³ into 103.
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return " ".join(text.lower().split())


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """The form in which headers and labels are compared, so that `Age From` is `age_from`."""
    return re.sub(r"[ _.-]+", "_", plain(text)).strip("_")


@lru_cache(maxsize=4096)
def squeezed(text: str) -> str:
    """A header without its punctuation, so that `AgeGrp` is `age_grp` and `Country/Region` is `country_region`."""
    return re.sub(r"[^\w%]|_", "", plain(text))


def words_of(header: str) -> set[str]:
    return set(re.findall("[a-z]+", plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", header[:200]))))


def spelt(header: str) -> str:
    """A column as a spec can name it."""
    return header if header.isidentifier() and header != "not" else quoted(header)


def quoted(cell: str) -> str:
    """A cell as a spec can state it."""
    return (
        '"'
        + "".join(letter if letter.isprintable() and letter != '"' else " " for letter in cell[:200])
        + '"'
    )


def leave_out(header: str, cell: str) -> str:
    return f"`where {spelt(header)} != {quoted(cell)}` leaves such rows out"


def is_blank(text: str) -> bool:
    return len(text) < 5 and plain(text) in _BLANKS


def shown(text: str) -> str:
    """A cell as a message quotes it: short, and without control characters."""
    visible = "".join(letter if letter.isprintable() else " " for letter in text[:60])
    return f"`{visible}{'…' if len(text) > 60 else ''}`"


def needs_guard(text: str) -> bool:
    """Whether the text is written after an apostrophe, to stop a spreadsheet from running it."""
    return text.lstrip("' ").startswith(FORMULA_STARTS)


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and needs_guard(text) else text


def as_money(text: str) -> tuple[str, str] | None:
    """The currency and the amount of `£1,250` or `1.250,50 €`."""
    found = _MONEY.fullmatch(plain(text[:100]))
    amount = found[1] + (found[3] or found[4]) if found else ""
    return (found[2] or found[5], amount) if found and readings(amount) else None


@lru_cache(maxsize=4096)
def readings(text: str) -> Readings | None:
    match = _NUMBER.fullmatch(plain(text))
    if not match:
        return None
    sign, digits, exponent, percent = match.groups()
    if not digits.strip(".,' "):
        return None
    power = int((exponent or "e0")[1:]) - (2 if percent else 0)

    def value(mark: str) -> float | None:
        if not _DIGITS[mark].fullmatch(digits):
            return None
        number = float(f"{sign}{re.sub(f'[^0-9{mark}]', '', digits).replace(',', '.')}e{power}")
        return number if math.isfinite(number) else None

    point, comma = value("."), value(",")
    return None if point is None and comma is None else Readings(point, comma, bool(percent))
