"""Find the header and the columns among the rows of a long or a wide table."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np

from pneusa.problem.files.contents import NAMELESS, Contents, Stored, UnreadableError
from pneusa.problem.files.rows import GROUPED, LABEL, QUANTITY, Row, is_gap, number, ungrouped
from pneusa.problem.files.spec import TIME, Request, plain

_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d+:\d\d(:[\d.]+)?( ?[AP]M)?")
_DAMAGED_LABEL = re.compile(r"[=@#!]|\b\d|^[+-]?inf(inity)?$")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_NO_DATES = "Dates and times of day are not read: write numbers, such as seconds since the start."
_MARK_IN_DOUBT = (
    "whose mark may be a decimal one or separate thousands. Use one decimal mark and no thousands "
    "separators; if the mark is a comma, set `decimal: ','`."
)
# `u (K) @ t=0.1, k=2`, `u(x=0.5)`, `u_t=0.1` or `t=0.1 s`.
_LABELLED = re.compile(
    rf"(?P<field>[^=]*?)(?: at | *[@,:(\[] *| +|^)(?P<labels>{LABEL}(?:[,; ] ?{LABEL})*)[\])]?"
    r"(?: ?[\[(][^=]*[\])])?"
)


def read_table(rows: list[Row], request: Request) -> Contents:
    rows = ungrouped(rows)
    numeric = [row for row in rows if not row.is_comment and _has_number(row.cells)]
    if not numeric:
        found = f", and starts with '{' '.join(rows[0].cells)[:40]}'" if rows else ""
        raise UnreadableError(f"has no rows of numbers{found}. Expected a table of numbers.")
    width = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
    header, body = _header_and_body(rows, numeric, width, request)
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
    decimal = request.spec.decimal if request.spec.path else "."
    # The numbers in a wide table's header may settle its decimal mark.
    labels = Row(0, [value for cell in header for value, _ in _labels(cell)[1].values()], False)
    marks = _marks_in_doubt(body, decimal)
    label_marks = _marks_in_doubt([labels, *body], decimal) if labels.cells else marks
    marks = "".join(mark for mark in marks if mark in label_marks)
    columns = {i: Stored((len(body),), partial(_column, body, i, marks)) for i in kept}
    arrays: dict[str, Stored] = {}
    dates = frozenset(header[i] for i in kept if _DATE.fullmatch(body[0].cells[i]))
    for i in kept:
        cells = [row.cells[i] for row in body]
        is_wanted = header[i] in request.names or (
            header[i] in dates and request.dimension_called(header[i])
        )
        if header[i] and (_has_number(cells) or all(map(is_gap, cells)) or is_wanted):
            repeated = header.count(header[i]) > 1
            refuse = partial(_refuse_repeated, header[i])
            arrays[header[i]] = Stored((len(body),), refuse) if repeated else columns[i]
    if _is_wide(header, request):
        for i in kept[1:]:
            is_damaged = is_gap(header[i]) or _DAMAGED_LABEL.search(plain(header[i]))
            if is_damaged and not _labels(header[i])[1] and _has_number([r.cells[i] for r in body]):
                raise UnreadableError(
                    f"has '{header[i][:40]}' above column {i + 1}, where a time or a place was "
                    "expected. Correct that header, or remove the column."
                )
        return _lengthened(header, columns, arrays, label_marks)
    # Beside named columns, an unnamed one numbers the rows.
    parts = [columns[i] for i in kept if header[i] or not any(header)]
    matrix = Stored((len(body), len(parts)), lambda: np.stack([p.load() for p in parts], axis=1))
    return Contents(arrays, matrix, tuple(columns.values()), is_table=True, auxiliary=dates)


def _header_and_body(
    rows: list[Row], numeric: list[Row], width: int, request: Request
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
    names = {plain(name) for name in request.names}

    def named(row: Row) -> int:
        return sum(plain(cell) in names for cell in row.cells)

    def matches(row: Row) -> int:
        return named(row) + sum(_is_labelled(cell, request) for cell in row.cells)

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
        best = max(reversed(candidates), key=lambda row: (named(row), matches(row)), default=None)
        header = _trimmed(best.cells) if best else []
        first = rows.index(best) + 1 if best else 0
        start = max(start, first)
        # A row of distinct names is the header, whatever numbers stand near it.
        is_named = best and len(set(header)) == len(header) and (matches(best) or first == start)
        is_named = is_named and sum(bool(re.fullmatch(QUANTITY, cell)) for cell in header) < 2
        if not is_named and (wide := _numeric_header(rows, start, width, number_columns, request)):
            first, header = wide[0] + 1, wide[1]
            start = max(start, first)
        # A mistyped first row must be reported, not skipped as a title.
        while start > first and _may_be_data(rows[start - 1], width):
            start -= 1
    body = [row for row in rows[start:] if not row.is_comment and _trimmed(row.cells) != header]
    if header and body and set(body[0].cells) <= {"-", ""}:
        del body[0]  # The units of quantities that have none.
    while width > 1 and body and not is_data(body[-1]):
        if _has_number(body[-1].cells) and not _SUMMARY.fullmatch(body[-1].cells[0]):
            break
        body.pop()
    if not body:
        raise UnreadableError("has no rows of numbers below its header.")
    return header, body


def _numeric_header(
    rows: list[Row], start: int, width: int, number_columns: list[int], request: Request
) -> tuple[int, list[str]] | None:
    """The position of a header such as `x, 0, 0.1`, and its cells as `x, t=0, t=0.1`."""
    filled = [i for i in number_columns if any(any(r.cells[i : i + 1]) for r in rows[start:])]
    for position in reversed(range(len(rows))[max(start - 3, 0) : start + 1]):
        row = rows[position]
        if not len(_trimmed(row.cells)) <= width <= len(row.cells) or _picks(row.cells, request):
            continue
        labels = [i for i in number_columns if re.fullmatch(QUANTITY, row.cells[i])]
        corners = [i for i in filled if i not in labels]
        if len(labels) < 2 or not corners:
            continue
        below = rows[position + 1].cells if position + 1 < start else []
        header, across = _split_corner(row.cells[:width], below[:width], corners[0], request)
        numbered = {at: name for name, at in request.spec.coords.items() if isinstance(at, int)}
        down = {numbered.get(i) or request.dimension_called(header[i]) for i in corners} - {None}
        if down and position == start:
            continue  # A row of data with a gap.
        is_clear = down and not (row.is_comment and len(corners) == 1)
        if not is_clear and not _has_margins(rows[position:], corners, labels, request):
            continue
        dims = [request.dimension_called(name) or name for name in request.spec.dims or ()]
        if len(dims) == 2 and len(corners) == 1 and not across:
            header[corners[0]] = header[corners[0]] if down == {dims[0]} else dims[0]
            across = dims[1]
        missing = [name for name in request.needed if name not in down] or [TIME]
        if not across and (not down or len(missing) > 1):
            raise UnreadableError(
                f"has numbers along its header on line {row.line}. Say what its rows and columns "
                f"are, as in `dims: [{next(iter(request.axes), 'x')}, t]`, or write headers such "
                "as `t=0.1` or `x=0.5, y=1`."
            )
        for i in labels:
            field = "" if header[i] == row.cells[i] else header[i]
            header[i] = f"{field} @ {across or missing[0]}={row.cells[i]}".lstrip(" @")
        return position, _trimmed(header)
    return None


def _split_corner(
    cells: list[str], below: list[str], corner: int, request: Request
) -> tuple[list[str], str | None]:
    """The names of the columns, and the dimension along the header if the corner gives it."""
    if len(below) == len(cells) and request.dimension_called(below[corner]):
        return below, request.dimension_called(cells[corner])  # `t, 0, 0.1` above `x, u, u`.
    across = None
    if "\\" in cells[corner]:
        cells[corner], name = (part.strip() for part in cells[corner].split("\\", 1))
        across = request.dimension_called(name)
    elif "/" in cells[corner] and request.dimension_called(cells[corner].partition("/")[0]):
        # `x/mm` has a unit, but people write `x/t` both ways round.
        name = cells[corner].partition("/")[0]
        cells[corner] = "" if request.dimension_called(cells[corner]) else name
    return cells, across


def _has_margins(rows: list[Row], corners: list[int], labels: list[int], request: Request) -> bool:
    """Whether the first row and column are coordinates, and not the edges of a plain matrix."""
    top, *body = rows
    body, corner = [row for row in body if not row.is_comment], top.cells[corners[0]]
    is_name = not corner or (corner[0].isalpha() and not is_gap(corner))
    if corners != [0] or not is_name or request.spec.coords:
        return False
    if top.is_comment or not corner:
        lengths = [{axis.points, axis.cells + 1} for axis in request.axes.values()]
        lengths += [{request.outputs}] if request.outputs else []
        shape = (len(body) + (not top.is_comment), len(labels) + 1)
        if len(lengths) == 2 and {shape, shape[::-1]} & set(product(*lengths)):
            return False
    margins = ([top.cells[i] for i in labels], [row.cells[0] for row in body])
    for cells in margins:
        steps = np.diff([value.real for value in map(number, cells) if value is not None])
        if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
            return False
    return True


def _is_labelled(cell: str, request: Request) -> bool:
    return "=" in cell and any(map(request.dimension_called, _labels(cell)[1]))


def _labels(cell: str) -> tuple[str, dict[str, tuple[str, str]]]:
    """The field that a column's header names, and the number and unit of each of its labels."""
    found = _LABELLED.fullmatch(re.sub(r"_(?=(t|time|[xyz]) ?=)", " ", cell, count=1))
    if not found:
        return cell, {}
    labels = {name: (value, unit) for name, value, unit in re.findall(LABEL, found["labels"])}
    return found["field"].strip(" @") or NAMELESS, labels


def _picks(header: list[str], request: Request) -> bool:
    """Whether the request is for a single column of this table, by its name or its number."""
    sought = [plain(str(name)) for name in request.claimed or request.fields]
    return any(isinstance(name, int) or name in header for name in request.claimed) or any(
        plain(cell) in sought and not _is_labelled(cell, request) and not _is_place(cell, request)
        for cell in header
    )


def _is_place(cell: str, request: Request) -> bool:
    is_other = cell in request.fields or _is_labelled(cell, request)
    return not is_other and request.dimension_called(cell) is not None


def _is_wide(header: list[str], request: Request) -> bool:
    """Whether the values are in columns of their own time or place."""
    if _picks(header, request):
        return False
    labelled = [cell for cell in header if _is_labelled(cell, request)]
    places = [cell for cell in header if _is_place(cell, request)]
    if not labelled and sum(bool(_DATE.fullmatch(cell)) for cell in header) > 1:
        raise UnreadableError(f"has dates in its header. {_NO_DATES}")
    across = {request.dimension_called(name) for cell in labelled for name in _labels(cell)[1]}
    has_rows = 0 < len(labelled) < sum(map(bool, header))
    return has_rows and across.isdisjoint(map(request.dimension_called, places))


def _lengthened(
    header: list[str], columns: Mapping[int, Stored], arrays: Mapping[str, Stored], marks: str
) -> Contents:
    """A wide table as a long one, with a row for each value of a field."""
    parsed = {i: found for i in columns if (found := _labels(header[i]))[1]}
    names = list(next(iter(parsed.values()))[1])
    for i, (_, labels) in parsed.items():
        first = next(iter(parsed))
        units = [{n: unit for n, (_, unit) in each.items()} for each in (labels, parsed[first][1])]
        if units[0] != units[1]:
            raise UnreadableError(
                f"has the columns '{header[first]}' and '{header[i]}'. Use one form and unit."
            )
    fields: dict[str, dict[tuple[float, ...], Stored]] = {}
    for i, (field, labels) in parsed.items():
        place = tuple(_label_value(labels[name][0], header[i], marks) for name in names)
        if fields.setdefault(field, {}).setdefault(place, columns[i]) is not columns[i]:
            raise UnreadableError(
                f"has several columns for '{header[i]}'. Remove one, or name each column's field, "
                "as in `u @ t=0.1`."
            )
    places = list(dict.fromkeys(place for found in fields.values() for place in found))
    count = columns[next(iter(parsed))].size
    gap = Stored.of(np.full(count, np.nan))

    def joined(parts: Sequence[Stored]) -> Stored:
        return Stored((count * len(parts),), lambda: np.concatenate([p.load() for p in parts]))

    def repeated(column: Stored) -> Stored:
        return Stored((count * len(places),), lambda: np.tile(column.load(), len(places)))

    long = {name: repeated(c) for name, c in arrays.items() if not _labels(name)[1]}
    for name, values in zip(names, zip(*places, strict=True), strict=True):
        long[name] = Stored.of(np.repeat(values, count))
    auxiliary = frozenset(long)
    long |= {name: joined([found.get(p, gap) for p in places]) for name, found in fields.items()}
    numbered = tuple(map(repeated, columns.values()))
    return Contents(long, None, numbered, is_table=True, is_wide=True, auxiliary=auxiliary)


def _label_value(text: str, cell: str, marks_in_doubt: str) -> float:
    if GROUPED.fullmatch(text) and any(mark in text for mark in marks_in_doubt):
        raise UnreadableError(f"has '{cell}' in its header, {_MARK_IN_DOUBT}")
    return float(text.replace(",", "."))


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
        if _DATE.fullmatch(cells[at]):
            raise UnreadableError(f"has '{cells[at][:40]}' on line {body[at].line}. {_NO_DATES}")
        raise UnreadableError(
            f"has '{cells[at][:40]}' on line {body[at].line}, where a number was expected. Write "
            "numbers without units or thousands separators, and start comment lines with #."
        )
    for row, cell in zip(body, cells, strict=True) if marks_in_doubt else ():
        if any(mark in cell for mark in marks_in_doubt) and GROUPED.fullmatch(cell):
            raise UnreadableError(f"has '{cell}' on line {row.line}, {_MARK_IN_DOUBT}")
    return np.array(values)


def _marks_in_doubt(body: list[Row], decimal: str | None) -> str:
    """The marks with which 1,234 or 1.234 may mean more than a thousand in this file."""
    if decimal:
        return ",.".replace(decimal, "")
    commas = [c for row in body for c in row.cells if "," in c and number(c) is not None]
    if not commas:
        return ""
    points = any("." in c and number(c) is not None for row in body for c in row.cells)
    return ",." if points or all(map(GROUPED.fullmatch, commas)) else "."


def _refuse_repeated(name: str) -> np.ndarray:
    raise UnreadableError(f"has several columns called '{name}'. Rename one, or give its number.")


def _has_number(cells: Collection[str]) -> bool:
    return any(number(cell) is not None for cell in cells)


def _is_numeric(cells: Collection[str]) -> bool:
    return 2 * sum(is_gap(cell) or number(cell) is not None for cell in cells) > len(cells)


def _trimmed(cells: list[str]) -> list[str]:
    filled = [i for i, cell in enumerate(cells) if cell]
    return cells[: filled[-1] + 1] if filled else []
