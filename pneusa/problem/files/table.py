"""Find the header and the columns among the rows of a text file."""

import re
from collections import Counter
from collections.abc import Collection
from functools import partial

import numpy as np

from pneusa.problem.files.contents import Contents, Stored, UnreadableError
from pneusa.problem.files.names import plain
from pneusa.problem.files.text import Row, is_gap, number, split_rows

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")


def read_table(data: bytes, wanted: Collection[str], decimal: str | None) -> Contents:
    rows = split_rows(data, decimal)
    numeric = [row for row in rows if not row.is_comment and _has_number(row.cells)]
    if not numeric:
        found = f", and starts with '{' '.join(rows[0].cells)[:40]}'" if rows else ""
        raise UnreadableError(f"has no rows of numbers{found}. Expected a table of numbers.")
    width = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
    header, body = _header_and_body(rows, numeric, width, wanted)
    used = max(len(_trimmed(row.cells[:width])) for row in body)
    width = max(used, len(header))
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise UnreadableError(
                f"has {len(_trimmed(row.cells))} cells on line {row.line}, where {width} were "
                "expected. Complete or remove that line; write a gap as NaN."
            )
    header += [""] * (width - len(header))
    kept = [i for i in range(width) if header[i] or any(row.cells[i] for row in body)]
    column = partial(_column, body, marks_in_doubt=_marks_in_doubt(body, decimal))
    columns = {i: Stored((len(body),), partial(column, i)) for i in kept}
    arrays: dict[str, Stored] = {}
    for i in kept:
        cells = [row.cells[i] for row in body]
        if header[i] and (_has_number(cells) or all(map(is_gap, cells)) or header[i] in wanted):
            repeated = header.count(header[i]) > 1
            refuse = partial(_refuse_repeated, header[i])
            arrays[header[i]] = Stored((len(body),), refuse) if repeated else columns[i]
    # Beside named columns, an unnamed one numbers the rows.
    parts = [columns[i] for i in kept if header[i] or not any(header)]
    matrix = Stored((len(body), len(parts)), lambda: np.stack([p.load() for p in parts], axis=1))
    return Contents(arrays, matrix, tuple(columns.values()), is_table=True)


def _header_and_body(
    rows: list[Row], numeric: list[Row], width: int, wanted: Collection[str]
) -> tuple[list[str], list[Row]]:
    typical = [row.cells for row in numeric if len(row.cells) == width][-100:]
    number_columns = [i for i, cells in enumerate(zip(*typical, strict=True)) if _is_numeric(cells)]

    def is_data(row: Row) -> bool:
        cells = [row.cells[i] for i in number_columns if i < len(row.cells)]
        return not row.is_comment and (
            all(is_gap(cell) or number(cell) is not None for cell in cells)
            and (_has_number(cells) or all(map(is_gap, row.cells)))
        )

    start = next((i for i, row in enumerate(rows) if is_data(row)), rows.index(numeric[0]))
    names = {plain(name) for name in wanted}

    def matches(row: Row) -> int:
        return sum(plain(cell) in names for cell in row.cells)

    if _counts_columns(rows[start].cells, typical[-1]):
        header, start = _trimmed(rows[start].cells), start + 1
    else:
        # A title may be a bare number, so a header that names something is looked for below it.
        above = rows[:start] + [row for row in rows[start : start + 8] if matches(row) > 1][:1]
        used = max(len(_trimmed(cells)) for cells in typical)
        candidates = [
            row
            for row in above
            if used <= len(_trimmed(row.cells)) <= width
            and not _has_number(row.cells)
            and (matches(row) or not row.is_comment)
        ]
        best = max(reversed(candidates), key=matches, default=None)
        header = _trimmed(best.cells) if best else []
        first = rows.index(best) + 1 if best else 0
        start = max(start, first)
        # A mistyped first row must be reported, not skipped as a title.
        while start > first and _may_be_data(rows[start - 1], width):
            start -= 1
    body = [row for row in rows[start:] if not row.is_comment and _trimmed(row.cells) != header]
    if header and body and set(body[0].cells) <= {"-", ""}:
        del body[0]  # The units of quantities that have none.
    while width > 1 and body and not _has_number(body[-1].cells) and not is_data(body[-1]):
        body.pop()
    if not body:
        raise UnreadableError("has no rows of numbers below its header.")
    return header, body


def _may_be_data(row: Row, width: int) -> bool:
    numbers = sum(bool(re.match(r"[+-]?\.?\d", cell)) for cell in row.cells)
    return not row.is_comment and len(row.cells) == width and 2 * numbers >= width


def _counts_columns(cells: list[str], later: list[str]) -> bool:
    """Whether this is the header 0, 1, 2, … that pandas writes above unnamed columns."""
    labels = cells[1:] if not cells[0] else cells
    if labels != [str(i) for i in range(len(labels))] or (len(labels) < 3 and cells[0]):
        return False
    return not all(cell.lstrip("-").isdigit() for cell in later)


def _column(body: list[Row], position: int, marks_in_doubt: str) -> np.ndarray:
    cells = [row.cells[position] for row in body]
    values = [np.nan if is_gap(cell) else number(cell) for cell in cells]
    if None in values:
        at = values.index(None)
        raise UnreadableError(
            f"has '{cells[at][:40]}' on line {body[at].line}, where a number was expected. Write "
            "numbers without units or thousands separators, and start comment lines with #."
        )
    for row, cell in zip(body, cells, strict=True) if marks_in_doubt else ():
        if any(mark in cell for mark in marks_in_doubt) and _GROUPED.fullmatch(cell):
            raise UnreadableError(
                f"has '{cell}' on line {row.line}, whose mark may be a decimal one or separate "
                "thousands. Use one decimal mark and no thousands separators; if the mark is a "
                "comma, set `decimal: ','`."
            )
    return np.array(values)


def _marks_in_doubt(body: list[Row], decimal: str | None) -> str:
    """The marks with which 1,234 or 1.234 may mean more than a thousand in this file."""
    if decimal:
        return ",.".replace(decimal, "")
    commas = [c for row in body for c in row.cells if "," in c and number(c) is not None]
    if not commas:
        return ""
    points = any("." in c and number(c) is not None for row in body for c in row.cells)
    return ",." if points or all(map(_GROUPED.fullmatch, commas)) else "."


def _refuse_repeated(name: str) -> np.ndarray:
    raise UnreadableError(f"has several columns called '{name}'. Rename one, or give its number.")


def _has_number(cells: Collection[str]) -> bool:
    return any(number(cell) is not None for cell in cells)


def _is_numeric(cells: Collection[str]) -> bool:
    return 2 * sum(is_gap(cell) or number(cell) is not None for cell in cells) > len(cells)


def _trimmed(cells: list[str]) -> list[str]:
    filled = [i for i, cell in enumerate(cells) if cell]
    return cells[: filled[-1] + 1] if filled else []
