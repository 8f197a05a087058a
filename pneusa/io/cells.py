"""What the text in a table's cell means: a number, a date, a gap or none of these."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import pandas as pd

GAPS = frozenset(
    spelled
    for gap in ("", "NA", "N/A", "#N/A", "NaN", "NaT", "<NA>", "Null", "None", "Missing", "-", "--")
    for spelled in (gap, gap.lower(), gap.upper(), "?")
)
COMMENT = re.compile(r'\s*"?(#(?!N/A|DIV/|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//|```)[#%/ ]*')
_DAY = r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?[-. ]+[a-z]{3,9}[-., ]+\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
_CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?"
DAY, CLOCK = (re.compile(p, re.IGNORECASE) for p in (f"(?:{_DAY})(T00:00:00)?", _CLOCK))
# A duration as pandas or ISO 8601 writes it.
DURATION = re.compile(r"-?\d+ days?,? \+?[\d:.]+|P(?=T?\d)[\d.]*D?T?([\d.]+[HMS])*")
_DATE = re.compile(rf"(?:{_DAY})(,?[ T]+{_CLOCK} ?[a-z]{{,4}}([+-][\d:]+)?)?", re.IGNORECASE)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]?\d)|(?<=\.\d{4})(?=[+-]\d{3}$)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
# A number whose one mark may be a decimal one or separate thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([,.])\d{3}")
_DASHES = str.maketrans("\u2212\u2013\u2010\u2011", "----", "\ufeff\u200b\x1a")


def cleaned(cell: str) -> str:
    """Without padding, and with the ASCII forms of typographic and full-width characters."""
    if not (cell.isascii() and cell.isprintable()):
        cell = " ".join(cell.translate(_DASHES).split())
        if any(map(str.isdecimal, cell[:3])):
            cell = unicodedata.normalize("NFKC", cell)
    return cell.strip().strip("'")


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return cleaned(value)
    if pd.isna(value):
        return ""
    if isinstance(value, timedelta):
        return pd.Timedelta(value).isoformat()
    if isinstance(value, float) and _AMBIGUOUS.fullmatch(str(value)):
        return f"{value}e0"  # The exponent shows that this point can't separate thousands.
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def is_time(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_DATE, CLOCK, DURATION))


def number(cell: str) -> float | complex | None:
    """The cell's value, with a lone comma read as a decimal mark; None for text and gaps."""
    if cell in GAPS or "_" in cell:
        return None
    if (grouped := _GROUPED.fullmatch(cell)) and not _AMBIGUOUS.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    text = cell.replace(",", ".").lower()
    try:
        if text.rstrip(")").endswith(("i", "j")) and any(map(str.isdigit, text)):
            return complex(text.replace("i", "j").replace(" ", "").replace("+-", "-"))
        return float(_FORTRAN_EXPONENT.sub("e", text))
    except ValueError:
        return None


def is_value(cell: str) -> bool:
    return number(cell) is not None or is_time(cell)


@dataclass(frozen=True)
class Notation:
    """The marks that a table's numbers prove to be decimal, and to separate thousands."""

    decimal: str | None
    thousands: str | None

    @classmethod
    def of(cls, cells: Iterable[str], decimal: str | None = None) -> "Notation":
        if decimal:
            return cls(decimal, ",.".replace(decimal, ""))
        points, groups, has_commas = set(), set(), False
        for cell in cells:
            if ("," in cell or "." in cell) and number(cell) is not None:
                has_commas |= "," in cell
                if _AMBIGUOUS.fullmatch(cell):
                    continue
                if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] in ",.":
                    groups.add(grouped[1])
                    points.add(",.".replace(grouped[1], ""))
                else:
                    points.add("," if "," in cell else ".")
        points = points or (set() if has_commas else {"."})
        if len(points) != 1:
            return cls(None, None)
        return cls(points.pop(), groups.pop() if groups else None)

    def value(self, cell: str) -> float | complex:
        """NaN for a gap. The error for anything but a number completes "has this cell, "."""
        if cell in GAPS:
            return float("nan")
        if (ambiguous := _AMBIGUOUS.fullmatch(cell)) and ambiguous[1] != self.decimal:
            if ambiguous[1] != self.thousands:
                raise ValueError(
                    "whose mark may be a decimal one or separate thousands. Give the decimal "
                    "mark: `decimal: ','` or `decimal: '.'`."
                )
            cell = cell.replace(ambiguous[1], "")
        if (found := number(cell)) is None:
            raise ValueError(
                "where a number was expected. Write numbers without units or brackets, with any "
                "minus sign in front, and start comment lines with #."
            )
        return found
