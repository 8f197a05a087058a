"""Finds a table's header and its first and last rows, among titles, units, notes and totals."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, product
from statistics import mode
from typing import Any, NamedTuple

from pneusa.io.cells import GAPS, is_value
from pneusa.io.query import Query, UnreadableError, plain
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


def find_header(row_on: Callable[[int], Row], count: int, query: Query) -> Header:
    """Of `count` lines, numbered from 1, only the first, the last and a sample are read."""

    def rows(lines: Iterable[int]) -> Iterable[Row]:
        for row in map(row_on, lines):
            if length := max((i + 1 for i, cell in enumerate(row.cells) if cell), default=0):
                yield row._replace(cells=row.cells[:length])

    lines = range(1, count + 1)
    typical = [r for r in rows(spread(lines)) if not r.is_comment and any(map(is_value, r.cells))]
    if not typical:
        found = "".join(f", and starts with '{' '.join(r.cells)[:40]}'" for r in [*rows(lines)][:1])
        raise UnreadableError(f"has no rows of numbers{found}. Expected a table of numbers.")
    width = mode(len(row.cells) for row in reversed(typical))
    typical = [row for row in typical if len(row.cells) == width]
    # The columns that hold values. The later rows decide, since the first may be the header.
    later = [row.cells for row in typical[len(typical) // 2 :]]
    numeric = [i for i, cells in enumerate(zip(*later, strict=True)) if any(map(is_value, cells))]

    def is_data(row: Row) -> bool:
        cells = [cell for cell in row.at(numeric) if cell not in GAPS]
        # A row of dashes gives the units of quantities that have none.
        is_gaps = {*row.cells} <= GAPS and not {*row.cells} <= {"-", ""}
        return not row.is_comment and (all(map(is_value, cells)) if cells else is_gaps)

    first = next(filter(is_data, rows(lines)), typical[0]).line
    head = [*rows(lines[:first]), *islice(rows(lines[first:]), _LOOKAHEAD)]
    sought = [plain(name) for name in (*query.fields, *query.picked) if isinstance(name, str)]

    def rank(row: Row) -> tuple[int, bool, int, int] | None:
        """None for what can't be a header. Otherwise, the more it names the better."""
        cells, is_text = row.cells, not any(map(is_value, row.cells))
        if len(cells) <= numeric[-1] or {*cells} <= GAPS:
            return None
        if row.line == first and _counts_columns(cells, later):
            return 0, True, 0, row.line
        named = sum(
            cell in query.picked or plain(cell) in sought or bool(query.dimension_called(cell))
            for cell in cells
            if "=" not in cell or cell in query.picked
        )
        labelled = sum(any(map(query.dimension_called, parse_header(c)[1])) for c in cells)
        if is_text:
            is_plain = row.line < first and not row.is_comment and len(cells) == width
            is_header = is_plain or named + labelled > (row.line > first)
        else:
            shape = (typical[-1].line - row.line + (not row.is_comment), len(numeric))
            is_header = row.line <= first and _is_wide(row.at(numeric), row, shape, query)
        # Of rows that name nothing, one of coordinates is a better header than one of units.
        return (named, is_text == bool(named), labelled, row.line) if is_header else None

    line = max(filter(None, map(rank, head)), default=[0])[-1]
    above, below = [r for r in head if r.line <= line], [r for r in head if r.line > line]
    start = next((at for at, row in enumerate(below) if is_data(row)), len(below))
    # A mistyped first row must be reported, not skipped as a title.
    while start and _may_be_data(below[start - 1], width):
        start -= 1
    last = next(
        row
        for row in rows(lines[::-1])
        if not row.is_comment and (is_data(row) or width == 1 or not _is_note(row))
    )
    if start == len(below) or last.line < below[start].line:
        raise UnreadableError("has no rows of numbers below its header.")
    body = range(below[start].line, last.line + 1)
    if not above or _counts_columns(above[-1].cells, later):
        return Header([], [], line, body, bool(above) and not above[-1].cells[0])
    units = next((row.cells for row in below[:start] if not row.is_comment), [])
    return Header(*_joined([row.cells for row in above[-2:]], units, query), line, body)


def _is_wide(cells: list[str], row: Row, shape: tuple[int, int], query: Query) -> bool:
    """Whether a row such as `x, 0, 0.1` holds coordinates, and is no title or row of values."""
    corners = [cell for cell in cells if not is_label(cell)]
    if not corners or len(cells) - len(corners) < 2:
        return False
    if any(query.dimension_called(re.split(r"[\\/]", cell)[0]) for cell in corners):
        if not row.is_comment:
            return True
    elif len(corners) > 1 or (row.is_comment and not query.dims) or corners[0] in GAPS - {""}:
        return False
    if row.is_comment or not corners[0]:
        # This may be a note above a plain matrix, or a gap in its corner.
        is_matrix = {shape, shape[::-1]} & {*product(*query.lengths.values())}
        return not (is_matrix or query.coords.keys() - query.placed.keys())
    return corners[0][0].isalpha()


def _joined(above: list[list[str]], below: list[str], query: Query) -> tuple[list[str], list[str]]:
    """One header for two rows such as `t, 0, 0.1` above `x, u, u`, and else the units below."""
    labels = above[-1]
    is_lower = len(above) > 1 and len(above[0]) == len(labels) > len(set(labels))
    upper, lower = above if is_lower else (labels, Row(0, below).at(range(len(labels))))
    across, down = query.dimension_called(upper[0]), query.dimension_called(lower[0])
    if across and down and upper[1:] and all(map(is_label, upper[1:])):
        pairs = zip(lower[1:], upper[1:], strict=True)
        return [lower[0], *(f"{name} @ {across}={at}".lstrip(" @") for name, at in pairs)], []
    return labels, below


def _may_be_data(row: Row, width: int) -> bool:
    numbers = sum(bool(re.match(r"[+(-]?\.?\d", cell)) for cell in row.cells)
    return not row.is_comment and len(row.cells) == width and 2 * numbers >= width


def _is_note(row: Row) -> bool:
    is_summary = _SUMMARY.fullmatch(next(filter(None, row.cells)))
    return bool(is_summary) or not any(map(is_value, row.cells))


def _counts_columns(cells: list[str], later: list[list[str]]) -> bool:
    """Whether this is the header 0, 1, 2, … that pandas writes above unnamed columns."""
    labels = cells if cells[0] else cells[1:]
    if labels != [str(i) for i in range(len(labels))]:
        return False
    if not cells[0]:
        return all(row[0].isdigit() for row in later)
    return len(labels) > 2 and not all(cell.lstrip("-").isdigit() for cell in later[-1])
