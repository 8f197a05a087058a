"""From the bytes of a text file to rows of cells, and from a cell to a number."""

import codecs
import csv
import re
from typing import NamedTuple

from pneusa.problem.files.contents import UnreadableError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "missing", "-", "--", "?"}
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]?\d)|(?<=\.\d{4})(?=[+-]\d{3}$)")
_QUOTED_ROW = re.compile(r'^(?![#%])(?:[^"\n]*(?<![^,;|\t\n"])"[^"]*")+[^"\n]*$', re.MULTILINE)
_ONE_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def number(cell: str) -> float | complex | None:
    """The cell's value, with a comma read as a decimal mark; None for text and gaps."""
    if is_gap(cell) or "_" in cell:
        return None
    text = cell.replace(",", ".").lower()
    try:
        return float(text)
    except ValueError:
        pass
    try:
        if text.rstrip(")").endswith(("i", "j")) and any(map(str.isdigit, text)):
            return complex(text.replace("i", "j").replace(" ", "").replace("+-", "-"))
        return float(_FORTRAN_EXPONENT.sub("e", text))
    except ValueError:
        return None


def split_rows(data: bytes, decimal: str | None) -> list[Row]:
    """Every line that isn't blank. Comments are kept, because one may be the header."""
    text = _decoded(data).translate(_LOOKALIKES)
    lines = []
    # A quoted note may span lines. Its line ends move behind the row, to keep the numbering.
    text = _QUOTED_ROW.sub(_on_one_line, re.sub(r"\r*\n|\r", "\n", text)) if '"' in text else text
    for position, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        is_comment = bool(re.match(r'\s*"?(#(?!N/A|DIV/|VALUE!|REF!|NUM!)|%|//)', line))
        if is_comment:
            line = line.lstrip().lstrip("#%/")
        elif '"' not in line:
            line = re.sub(r"\s[#%]\s.*|\s#(?!N/A)[A-Za-z ]+$", "", line)
        if line.strip():
            lines.append((position, line, is_comment))
    separator = _separator([line for _, line, is_comment in lines if not is_comment], decimal)
    rows = [Row(at, _split(line, separator), is_comment) for at, line, is_comment in lines]
    return [row for row in rows if any(row.cells)]


def _on_one_line(row: re.Match[str]) -> str:
    return row[0].replace("\n", " ") + "\n" * row[0].count("\n")


def _decoded(data: bytes) -> str:
    encodings = ["utf-8", "cp1252"]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    text = None
    for encoding in encodings:
        try:
            text = data.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    if text is None or re.search(r"[\x00-\x08]", text):
        raise UnreadableError(
            "is in an unknown binary format. Expected NPY, NPZ, MAT, NetCDF, HDF5 or a text table."
        )
    return text


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = [line.strip().strip('"')]
    elif '"' in line:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    elif separator == " ":
        # A unit belongs to the name before it: "x [m]  u [K]" has two cells.
        cells = re.findall(r"\S+(?: [\[(][^\d\])][^\])]*[\])])?", line)
    else:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def _separator(lines: list[str], decimal: str | None) -> str | None:
    """The separator that turns most cells into numbers; None for a single column."""
    numeric = [line.strip(" ") for line in lines if re.search(r"\d", line)]
    sample = numeric[:: len(numeric) // 50 + 1]

    def numeric_share(separator: str | None) -> float:
        rows = [[cell for cell in _split(line, separator) if not is_gap(cell)] for line in sample]
        return sum(sum(number(c) is not None for c in row) / len(row) for row in rows if row)

    in_use = [
        s for s in _SEPARATORS if 2 * sum(len(_split(x, s)) > 1 for x in sample) > len(sample)
    ]
    best = max(in_use, key=numeric_share, default=None)
    return None if best == "," and _commas_are_decimal(lines, decimal) else best


def _commas_are_decimal(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as `1,25` are one number each, rather than two."""
    lines = [line.strip() for line in lines]
    values = [line for line in lines if any(number(c) is not None for c in _split(line, ","))]
    values = [line for line in values if not re.match(r"[A-Za-z]", line)]
    if decimal == "." or not values or not all(map(_ONE_COMMA_NUMBER.fullmatch, values)):
        return False
    if decimal == "," or any(re.search(r",0\d|^-0,", line) for line in values):
        return True
    titles = lines[: lines.index(values[0])]
    if titles:
        return "," not in titles[-1]
    raise UnreadableError(
        f"has lines such as '{values[0]}', which may be one number or two. Add a header, or set "
        "`decimal: ','` for one column or `decimal: '.'` for two."
    )
