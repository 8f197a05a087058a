"""Finds a table's header and its first and last rows, among titles, units, notes and totals."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from pneusa.io.cells import GAPS, is_time, is_value, number
from pneusa.io.spec import Query, UnreadableError, plain
from pneusa.io.wide import is_label, parse_header

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
# How far below the first row of numbers a header is looked for, as a title may be numbers too.
_LOOKAHEAD = 8
_SAMPLE = 50


class Row(NamedTuple):
    """The cells of a line, up to its last one that isn't empty."""

    line: int
    cells: list[str]
    is_comment: bool = False

    @classmethod
    def of(cls, line: int, cells: list[str], is_comment: bool = False) -> "Row":
        length = max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
        return cls(line, cells[:length], is_comment)

    def at(self, columns: Iterable[int]) -> list[str]:
        return [self.cells[i] if i < len(self.cells) else "" for i in columns]


class Header(NamedTuple):
    """The columns' labels and units, if there are any, and the lines that the values are on."""

    labels: list[str]
    units: list[str]
    line: int
    body: range
    # Whether the first column is pandas' row numbers, beside its column numbers.
    numbers_rows: bool = False


def spread(items: Sequence[Any]) -> list[Any]:
    """A sample: the first few, and others from all parts."""
    return [*items[:_SAMPLE], *items[_SAMPLE :: len(items) // _SAMPLE + 1]]


def find_header(
    downwards: Iterable[Row], upwards: Iterable[Row], sample: Sequence[Row], query: Query
) -> Header:
    """From the rows in both orders, of which only the first few are read, and a sample of all."""
    typical = [row for row in sample if not row.is_comment and any(map(is_value, row.cells))]
    if not typical:
        found = f", and starts with '{' '.join(sample[0].cells)[:40]}'" if sample else ""
        raise UnreadableError(f"has no rows of numbers{found}. Expected a table of numbers.")
    width = Counter(len(row.cells) for row in reversed(typical)).most_common(1)[0][0]
    typical = [row for row in typical if len(row.cells) == width]
    # The columns that hold values. The later rows decide, since the first may be the header.
    later = [row.cells for row in typical[len(typical) // 2 :]]
    numeric = [i for i, cells in enumerate(zip(*later, strict=True)) if any(map(is_value, cells))]

    def is_data(row: Row) -> bool:
        cells = row.at(numeric)
        is_clean = all(cell in GAPS or is_value(cell) for cell in cells)
        # A row of dashes gives the units of quantities that have none.
        is_gaps = set(row.cells) <= GAPS and not set(row.cells) <= {"-", ""}
        return not row.is_comment and is_clean and (is_gaps or any(map(is_value, cells)))

    downwards, rows = iter(downwards), []
    for row in downwards:
        rows.append(row)
        if is_data(row):
            break
    first = len(rows) - 1 if is_data(rows[-1]) else rows.index(typical[0])
    rows += islice(downwards, _LOOKAHEAD)

    def rank(at: int) -> tuple[int, bool, int, int] | None:
        row, below = rows[at], [row for row in rows[at + 1 :] if is_data(row)]
        if len(row.cells) <= numeric[-1] or set(row.cells) <= GAPS:
            return None
        named = sum(_is_name(cell, query) for cell in row.cells)
        labelled = sum(any(map(query.dimension_called, parse_header(c)[1])) for c in row.cells)
        if at == first and _counts_columns(row.cells, later):
            return 0, True, 0, at
        if is_names := not any(map(is_value, row.cells)):
            is_header = named + labelled > (at > first) or (at < first and not row.is_comment)
            is_header &= len(row.cells) == width or bool(named + labelled)
        else:
            is_header = at <= first and _is_wide(row, below, typical, numeric, query)
        # Of rows that name nothing, one of coordinates is a better header than one of units.
        return (named, is_names == bool(named), labelled, at) if is_header else None

    best = max(filter(None, map(rank, range(len(rows)))), default=None)
    top = best[-1] + 1 if best else 0
    start = next((at for at in range(top, len(rows)) if is_data(rows[at])), max(first, top))
    # A mistyped first row must be reported, not skipped as a title.
    while start > top and _may_be_data(rows[start - 1], width):
        start -= 1
    notes = [row for row in rows[top:start] if not row.is_comment]
    labels, units = rows[top - 1].cells if best else [], notes[0].cells if best and notes else []
    numbers_rows = False
    if labels and _counts_columns(labels, later):
        labels, numbers_rows = [], not labels[0]
    labels, units = _joined(labels, units, rows[top - 2] if top > 1 else None, query)
    for last in upwards:
        is_summary = _SUMMARY.fullmatch(next(filter(None, last.cells)))
        is_note = width > 1 and (is_summary or not any(map(is_value, last.cells)))
        if not last.is_comment and (is_data(last) or not is_note):
            break
    if start == len(rows) or last.line < rows[start].line:
        raise UnreadableError("has no rows of numbers below its header.")
    return Header(
        labels, units, rows[top - 1].line, range(rows[start].line, last.line + 1), numbers_rows
    )


def _is_name(cell: str, query: Query) -> bool:
    if "=" in cell:
        return cell in query.picked
    sought = [plain(name) for name in (*query.fields, *query.picked) if isinstance(name, str)]
    return plain(cell) in sought or bool(query.dimension_called(cell))


def _is_wide(
    row: Row, below: list[Row], typical: list[Row], numeric: list[int], query: Query
) -> bool:
    """Whether a row such as `x, 0, 0.1` holds coordinates, and is no title or row of values."""
    across = [i for i in numeric if is_label(row.cells[i])]
    corners = [i for i in numeric if i not in across]
    if len(across) < 2 or not corners or not below:
        return False
    corner = row.cells[corners[0]]
    names = [re.split(r"[\\/]", cell)[0] for cell in row.at(corners)]
    is_named = any(map(query.dimension_called, [*names, *row.at(corners)]))
    if (is_named and not row.is_comment) or (corner and is_time(below[0].at(corners)[0])):
        return True
    if len(corners) > 1 or not (corner[:1].isalpha() or corner == "") or corner in GAPS - {""}:
        return is_named and len(corners) > 1
    if row.is_comment or not corner:
        # This may be a note above a plain matrix, or a gap in its corner.
        shape = (typical[-1].line - below[0].line + 1 + (not row.is_comment), len(numeric))
        plain_shapes = set(product(*query.expected.lengths.values()))
        if {shape, shape[::-1]} & plain_shapes or query.spec.coords.keys() - query.placed.keys():
            return False
    down = [r.cells[corners[0]] for r in typical if r.line > row.line]
    return _is_monotonic(row.at(across)) and (_is_monotonic(down))


def _is_monotonic(cells: list[str]) -> bool:
    steps = np.diff([value.real for value in map(number, cells) if value is not None])
    return all(map(is_time, cells)) or bool(len(steps) and ((steps > 0).all() or (steps < 0).all()))


def _joined(
    labels: list[str], below: list[str], above: Row | None, query: Query
) -> tuple[list[str], list[str]]:
    """One header for two rows such as `t, 0, 0.1` above `x, u, u`, and else the units below."""
    if above and len(above.cells) == len(labels) > len(set(labels)):
        upper, lower = above.cells, labels
    else:
        upper, lower = labels, below + [""] * (len(labels) - len(below))
    if len(upper) > 1 and all(map(is_label, upper[1:])):
        across, down = query.dimension_called(upper[0]), query.dimension_called(lower[0])
        if across and down:
            pairs = zip(lower[1:], upper[1:], strict=False)
            return [lower[0], *(f"{name} @ {across}={at}".lstrip(" @") for name, at in pairs)], []
    return labels, below


def _may_be_data(row: Row, width: int) -> bool:
    numbers = sum(bool(re.match(r"[+(-]?\.?\d", cell)) for cell in row.cells)
    return not row.is_comment and len(row.cells) == width and 2 * numbers >= width


def _counts_columns(cells: list[str], later: list[list[str]]) -> bool:
    """Whether this is the header 0, 1, 2, … that pandas writes above unnamed columns."""
    labels = cells if cells[0] else cells[1:]
    if labels != [str(i) for i in range(len(labels))]:
        return False
    if not cells[0]:
        return all(row[0].isdigit() for row in later)
    return len(labels) > 2 and not all(cell.lstrip("-").isdigit() for cell in later[-1])
