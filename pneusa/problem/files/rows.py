"""From a text file or a workbook to rows of cells, and from a cell to a number."""

import codecs
import csv
import re
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from pneusa.errors import suggest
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

_COMMENT = re.compile(r'\s*"?(#(?!N/A|DIV/|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//)')

# A number whose mark may be a decimal one or separate thousands.
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
# The time or the place in the header of a wide table's column: `0.1 s`, `t=0.1`.
_UNIT = r"[\[(][^\s=]*[\])]|(?:[pnuµμmck]?[sm]|sec|min|h|d|days?)\b(?! [@(\[])"
QUANTITY = rf"([+-]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[eE][+-]?\d+)?)(?: ?({_UNIT}))?"
LABEL = rf"([^\W\d_]\w*) ?= ?{QUANTITY}"
# A unit belongs to the name before it, as labels do: "x [m]  u [K] @ t=0" has two cells.
_SPACED_CELL = re.compile(
    rf"\S+(?: [\[(]\S*[\])])? @ ?{LABEL}(?:[,;] ?{LABEL})*(?!\S)|{LABEL}(?!\S)"
    r"|[^\W\d]\S* \(1(?:/\S+)?\)|\S+(?: [\[(][^\d\])][^\])]*[\])]+)?"
)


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


def ungrouped(rows: list[Row]) -> list[Row]:
    """The rows without a thousands separator that a cell such as `1,200.5` proves to be one."""
    for mark, points in ((",", "."), (".", ","), (" ", ".,"), ("'", ".,")):
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{points}]\d*)?").fullmatch
        marked = [c for row in rows if not row.is_comment for c in row.cells if mark in c]
        is_proved = any(grouped(cell) and number(cell) is None for cell in marked)
        if is_proved and (mark == " " or all(grouped(c) or number(c) is None for c in marked)):
            return [
                row._replace(cells=[c.replace(mark, "") if grouped(c) else c for c in row.cells])
                for row in rows
            ]
    return rows


def split_rows(data: bytes, decimal: str | None) -> list[Row]:
    """Every line that isn't blank. Comments are kept, because one may be the header."""
    text = _decoded(data).translate(_LOOKALIKES)
    lines = []
    # A quoted note may span lines. Its line ends move behind the row, to keep the numbering.
    text = _QUOTED_ROW.sub(_on_one_line, re.sub(r"\r*\n|\r", "\n", text)) if '"' in text else text
    for position, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        is_comment = bool(_COMMENT.match(line))
        if is_comment:
            line = line.lstrip().lstrip("#%/")
        elif '"' not in line:
            line = re.sub(r"\s[#%]\s.*|\s#(?!N/A)[A-Za-z ]+$", "", line)
        if line.strip():
            lines.append((position, line, is_comment))
    separator = _separator([line for _, line, is_comment in lines if not is_comment], decimal)
    rows = [Row(at, _split(line, separator), is_comment) for at, line, is_comment in lines]
    return [row for row in rows if any(row.cells)]


def sheet_rows(path: Path, sheet: str | int | None) -> list[Row]:
    """The rows of the sheet with that name or number, or of the only one with a table."""
    import openpyxl

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # Of styles and extensions, which don't affect values.
        # openpyxl gives either a formula's value or its text.
        values, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=cached)
            for cached in (True, False)
        )
        pages = {page.title: page for page in values.worksheets}
        if sheet is None:
            names = [name for name, page in pages.items() if page.sheet_state == "visible"]
        elif str(sheet) in pages:
            names = [str(sheet)]
        elif isinstance(sheet, int) and 0 <= sheet < len(pages):
            names = [list(pages)[sheet]]
        else:
            raise UnreadableError(f"has no sheet '{sheet}'. {suggest(sheet, pages)}")
        tables = {name: _page_rows(pages[name]) for name in names}
        counts = {
            name: sum(number(cell) is not None for row in rows for cell in row.cells)
            for name, rows in tables.items()
        }
        # A sheet of notes may have a number or two.
        names = [name for name in names if counts[name] >= min(3, max(counts.values()))]
        if len(names) != 1:
            example = (names or [*pages])[0]
            raise UnreadableError(
                f"has the sheets {', '.join(pages)}. Choose one, as in `sheet: {example}`."
            )
        _require_computed(pages[names[0]], formulas[names[0]])
    return tables[names[0]]


def _page_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # Some programs record a wrong size.
    lines = enumerate(page.iter_rows(values_only=True), start=1)
    texts = {line: [_cell_text(value) for value in row] for line, row in lines}
    used = sorted({i for cells in texts.values() for i, cell in enumerate(cells) if cell})
    rows = []
    for line, cells in texts.items():
        if any(cells):
            first, *rest = (cells[i] if i < len(cells) else "" for i in used)
            is_comment = bool(_COMMENT.match(first)) and first != "#"
            rows.append(
                Row(line, [first.lstrip("#%/ ") if is_comment else first, *rest], is_comment)
            )
    return rows


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # The exponent shows that this point can't separate thousands.
        return f"{value}e0" if GROUPED.fullmatch(str(value)) else str(value)
    if isinstance(value, timedelta):
        value = str(value).rpartition(", ")[2]
    return "" if value is None else " ".join(str(value).translate(_LOOKALIKES).split()).strip("'")


def _require_computed(values: Any, formulas: Any) -> None:
    """A formula that no spreadsheet has computed would pass for an empty cell."""
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise UnreadableError(
                    f"has a formula without its value in {formula.coordinate}. Open the workbook "
                    "in a spreadsheet program, and save it."
                )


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
            "is in an unknown binary format. Expected NPY, NPZ, MAT, NetCDF, HDF5, XLSX or text."
        )
    return text


def _split(line: str, separator: str | None) -> list[str]:
    if separator and separator not in line and line.count("@") > 1:
        separator = " "  # COMSOL aligns its header with spaces, whatever is between the numbers.
    if separator is None:
        cells = [line.strip().strip('"')]
    elif '"' in line:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    elif separator == " ":
        is_plain = not re.search(r"[=(\[]", line)
        cells = line.split() if is_plain else [cell[0] for cell in _SPACED_CELL.finditer(line)]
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
