"""Text tables: finds the separator and the header, and has pandas parse the rest."""

import csv
import io
import re
import warnings
from statistics import median, mode

import numpy as np
import pandas as pd
import xarray as xr

from pneusa.io.cells import COMMENT, GAPS, Notation, as_text, is_time, is_value
from pneusa.io.header import Row, find_header, spread
from pneusa.io.query import Query, UnreadableError
from pneusa.io.tables import from_frame
from pneusa.io.wide import LABEL

_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\x1a": "", "\xa0": " ", "\u201c": '"', "\u201d": '"'}
# A quoted note that spans lines, with the rest of its row.
_LONG_NOTE = re.compile(r'"(?<![^,;|\t\n]")(?:[^"\n]++|"")*+\n(?:[^"]++|"")*+".*')
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:[\d:.]+")
_TRAILING_COMMENT = re.compile(r"\s[#%]\s.*|\s#(?!N/A)[A-Za-z ]+$")
_ONE_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
# A unit belongs to the name before it, as labels do: "x [m]  u [K] @ t=0" has two cells.
_SPACED_HEADER = re.compile(
    rf"\S+(?: [\[(]\S*[\])])? @ ?{LABEL}(?:[,;] ?{LABEL})*(?!\S)|{LABEL}(?!\S)"
    r"|[^\W\d]\S* \(1(?:/\S+)?\)|\S+(?: [\[(][^\d\])][^\])]*[\])]+)?"
)
# The separator of a single column, as no text holds it.
_NONE = "\0"


class _Lines:
    """The lines of a text, numbered from 1. A million strings would cost as much as parsing."""

    def __init__(self, text: str) -> None:
        self._data = text.encode() if text.endswith("\n") else f"{text}\n".encode()
        self._ends = np.append(0, 1 + np.flatnonzero(np.frombuffer(self._data, np.uint8) == 10))

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, number: int) -> str:
        return self._data[self._ends[number - 1] : self._ends[number] - 1].decode()

    def holds(self, mark: str, lines: range) -> bool:
        span = self._ends[lines.start - 1], self._ends[lines.stop - 1]
        # The search for one character is far quicker.
        return all(self._data.find(part.encode(), *span) >= 0 for part in (mark[0], mark))

    def file(self, lines: range) -> io.BytesIO:
        (file := io.BytesIO(self._data)).seek(self._ends[lines.start - 1])
        return file


def read_delimited(text: str, query: Query) -> xr.Dataset:
    if _NONE in text:
        raise UnreadableError("is binary, or UTF-16 without a byte-order mark. Save it as UTF-8.")
    for old, new in _LOOKALIKES.items():
        text = text.replace(old, new) if old[0] in text else text
    if '"' in text:  # A note's line ends move behind its row, so that every row keeps its number.
        text = _LONG_NOTE.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)
    lines = _Lines(text)
    numbers = range(1, len(lines) + 1)
    separator = _separator([_uncommented(lines[n]) for n in spread(numbers)], query.spec.decimal)

    def row_on(number: int) -> Row:
        comment = COMMENT.match(line := lines[number])
        line = line[comment.end() :] if comment else _uncommented(line)
        return Row(number, _split(line, separator), bool(comment))

    header = find_header(row_on, len(lines), query)
    body, repeated = header.body, lines[header.line] if any(header.labels) else _NONE
    if any(lines.holds(mark, body) for mark in ("#", "%", "//", repeated.strip())):
        kept = ("" if line == repeated else _uncommented(line) for line in text.split("\n"))
        lines = _Lines("\n".join(kept))
    sample = [_split(lines[n], separator) for n in spread(body) if lines[n].strip()]
    cells = [cell for row in sample for cell in spread(row)]
    decimal = Notation(cells, query.spec.decimal).decimal
    # With `date_format`, a cell such as 20240301 is a date.
    keeps_text = not decimal or (query.spec.date_format and not any(map(is_time, cells)))
    dated = [i for i, cell in enumerate(sample[0] if sample else ()) if _ISO.fullmatch(cell)]
    width = max(len(header.labels), mode(map(len, sample[::-1] or [[]])))
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                lines.file(body),
                nrows=len(body),
                sep=r"\s+" if separator == " " else separator,
                names=range(max([width, *map(len, sample)])),
                decimal=decimal or ".",
                dtype=object if keeps_text else None,
                parse_dates=[] if keeps_text or query.spec.date_format else dated,
                date_format="ISO8601",
                na_values=GAPS,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            ).set_axis(header.body)
    except pd.errors.ParserError as error:
        if not (found := re.search(r"line (\d+), saw (\d+)", str(error))):
            raise UnreadableError("has a quotation mark that is never closed.") from error
        raise _ragged(int(found[2]), header.body[int(found[1]) - 1], width) from error
    frame = _complete_rows(frame, lines, separator, width, len(header.labels))
    return from_frame(frame, header, query, cells)


def _uncommented(line: str) -> str:
    if COMMENT.match(line):
        return ""
    has_mark = "#" in line or "%" in line
    return _TRAILING_COMMENT.sub("", line) if has_mark and '"' not in line else line


def _split(line: str, separator: str) -> list[str]:
    if separator != _NONE and separator not in line and line.count("@") > 1:
        separator = " "  # COMSOL aligns its header with spaces, whatever is between the numbers.
    if separator == " " and '"' not in line:
        is_plain = not re.search(r"[=(\[]", line)
        cells = line.split() if is_plain else [cell[0] for cell in _SPACED_HEADER.finditer(line)]
    else:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [as_text(cell) for cell in cells]


def _separator(lines: list[str], decimal: str | None) -> str:
    """The one that turns most cells into values. csv.Sniffer fails on titles and decimal commas."""
    lines = [line.strip(" ") for line in lines]
    sample = [line for line in lines if re.search(r"\d", line)]
    shares = {}
    for separator in "\t;|, ":
        # The start of a long line shows as much as all of it, and the later lines are no titles.
        rows = [_split(line[:500], separator) for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            rows = [[cell for cell in row if cell not in GAPS] for row in rows[len(rows) // 2 :]]
            shares[separator] = median(sum(map(is_value, row)) / (len(row) or 1) for row in rows)
    best = max(shares, key=shares.__getitem__, default=_NONE)
    values = [x for x in sample if not x[0].isalpha() and any(map(is_value, x.split(",")[:2]))]
    may_be_one = bool(values) and all(map(_ONE_COMMA_NUMBER.fullmatch, values))
    if best != "," or decimal == "." or not may_be_one:
        return best
    if decimal == "," or any(re.search(r",0\d|^-0,", line) for line in values):
        return _NONE
    if titles := list(filter(None, lines[: lines.index(values[0])])):
        return "," if "," in titles[-1] else _NONE
    raise UnreadableError(
        f"has lines such as '{values[0]}', which may be one number or two. Add a header, or set "
        "`decimal: ','` for one column or `decimal: '.'` for two."
    )


def _complete_rows(
    frame: pd.DataFrame, lines: _Lines, separator: str, most: int, least: int
) -> pd.DataFrame:
    """Without blank lines. pandas fills a short row with gaps, which would hide a lost cell."""
    filled = frame.notna().to_numpy()
    for at in np.flatnonzero(filled[:, most:].any(axis=1))[:1]:
        raise _ragged(1 + np.flatnonzero(filled[at])[-1], frame.index[at], most)
    least, blank = max([least, 1, *(1 + np.flatnonzero(filled.any(axis=0)))]), []
    for at in np.flatnonzero(~filled[:, least - 1]).tolist():
        if not (line := lines[frame.index[at]]).strip(f' \t"{separator}'):
            blank.append(at)
        elif (count := len(line.split(None if separator == " " else separator))) < least:
            raise _ragged(count, frame.index[at], least)
    return frame.drop(frame.index[blank]) if blank else frame


def _ragged(count: int, line: int, width: int) -> UnreadableError:
    return UnreadableError(
        f"has {count} cells on line {line}, where {width} were expected. Complete or remove that "
        "line; write a gap as NaN."
    )
