"""What the text in a table's cell means: a number, a date, a gap or none of these."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

import pandas as pd

_GAPS = ("", "NA", "N/A", "#N/A", "NaN", "NaT", "<NA>", "Null", "None", "Missing", "-", "--", "?")
GAPS = {spelled for gap in _GAPS for spelled in (gap, gap.lower(), gap.upper())}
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
_OTHER = {",": ".", ".": ","}
_DASHES = str.maketrans("\u2212\u2013\u2010\u2011", "----", "\ufeff\u200b\x1a")


def as_text(cell: Any) -> str:
    """Without padding, and with the ASCII forms of typographic and full-width characters."""
    if not isinstance(cell, str):
        cell = pd.Timedelta(cell) if isinstance(cell, timedelta) else cell
        text = "" if pd.isna(cell) else getattr(cell, "isoformat", cell.__str__)()
        # The exponent shows that the point of a stored number can't separate thousands.
        return f"{text}e0" if _AMBIGUOUS.fullmatch(text) else text
    if not (cell.isascii() and cell.isprintable()):
        cell = " ".join(cell.translate(_DASHES).split())
        if any(map(str.isdecimal, cell[:3])):
            cell = unicodedata.normalize("NFKC", cell)
    return cell.strip().strip("'")


def is_time(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_DATE, CLOCK, DURATION))


def is_number(cell: str) -> bool:
    return _number(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


class Notation:
    """The marks that a table's numbers prove to be decimal, and to separate thousands."""

    def __init__(self, cells: Iterable[str], decimal: str | None) -> None:
        marked = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
        proofs = [cell for cell in marked if not _AMBIGUOUS.fullmatch(cell)]
        groups = [found[1] if (found := _GROUPED.fullmatch(cell)) else "" for cell in proofs]
        rest = "".join(cell.replace(mark, "") for cell, mark in zip(proofs, groups, strict=True))
        points = {*rest, *(_OTHER.get(mark) for mark in groups)} & {*_OTHER}
        if decimal or not (points or "," in "".join(marked)):
            points = {decimal or "."}
        self.decimal = points.pop() if len(points) == 1 else None
        other = _OTHER.get(self.decimal or "")
        self.thousands = other if decimal or other in groups else None

    def value(self, cell: str) -> float | complex:
        """NaN for a gap. The error for anything but a number completes "has this cell, "."""
        if (ambiguous := _AMBIGUOUS.fullmatch(cell)) and ambiguous[1] != self.decimal:
            if ambiguous[1] != self.thousands:
                raise ValueError(
                    "whose mark may be a decimal one or separate thousands. Give the decimal "
                    "mark: `decimal: ','` or `decimal: '.'`."
                )
            cell = cell.replace(ambiguous[1], "")
        if (found := float("nan") if cell in GAPS else _number(cell)) is None:
            raise ValueError(
                "where a number was expected. Write numbers without units or brackets, with any "
                "minus sign in front, and start comment lines with #."
            )
        return found


def _number(cell: str) -> float | complex | None:
    """The cell's value, with a lone comma read as a decimal mark; None for text and gaps."""
    if cell in GAPS or "_" in cell:
        return None
    if (grouped := _GROUPED.fullmatch(cell)) and not _AMBIGUOUS.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    text = _FORTRAN_EXPONENT.sub("e", cell.replace(",", ".").lower())
    try:
        if re.search(r"\d[ij]\)?$", text):
            return complex(text.replace("i", "j").replace(" ", "").replace("+-", "-"))
        return float(text)
    except ValueError:
        return None
