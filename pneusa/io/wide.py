"""Tables with a column for each time or place."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from pneusa.io.cells import GAPS, Notation, is_time
from pneusa.io.dates import parse_times
from pneusa.io.query import COLUMN, NAMELESS, ROW, TIME, Query, UnreadableError, plain
from pneusa.io.variables import unreadable

_UNIT = r"[\[(][^\s=]*[\])]|(?:[pnuµμmck]?[sm]|sec|min|h|d|days?)\b(?! [@(\[])"
# `0.1` or `0.1 s`.
_QUANTITY = rf"([+-]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[eE][+-]?\d+)?)(?: ?({_UNIT}))?"
# `t=0.1 s`.
LABEL = rf"([^\W\d_]\w*) ?= ?{_QUANTITY}"
# `u (K) @ t=0.1, k=2`, `u(x=0.5)`, `u_t=0.1` or `t=0.1 s`.
_LABELLED = re.compile(
    rf"(?P<field>[^=]*?)(?: at | *[@,:(\[] *| +|^)(?P<labels>{LABEL}(?:[,; ] ?{LABEL})*)[\])]?"
    r"(?: ?[\[(][^=]*[\])])?"
)
_DAMAGED = re.compile(r"[=@#!]|\b\d|^[+-]?inf(inity)?$")

# For each coordinate, the text of its value and its unit.
Place = dict[str, tuple[str, str]]


def is_label(cell: str) -> bool:
    """Whether a header's cell is a bare time or place."""
    return bool(re.fullmatch(_QUANTITY, cell)) or is_time(cell)


def parse_header(cell: str, across: str | None = None) -> tuple[str, Place]:
    """The field and the place that a column's header names. A bare label is along `across`."""
    if across and is_label(cell):
        found = re.fullmatch(_QUANTITY, cell)
        return NAMELESS, {across: (found[1], found[2] or "") if found else (cell, "")}
    spaced = re.sub(r"_(?=(t|time|[xyz]) ?=)", " ", cell)
    if "=" not in cell or not (found := _LABELLED.fullmatch(spaced)):
        return cell, {}
    place = {name: (value, unit) for name, value, unit in re.findall(LABEL, found["labels"])}
    return found["field"].strip(" @") or NAMELESS, place


def wide_dataset(
    labels: Sequence[str],
    line: int,
    columns: Sequence[xr.Variable],
    notation: Notation,
    query: Query,
) -> xr.Dataset | None:
    """Each field along (row, column), with coordinates along either; None if it isn't wide."""
    sought = [plain(name) for name in query.picked or query.fields if isinstance(name, str)]
    if any(isinstance(name, int) or name in labels for name in query.picked) or any(
        plain(cell) in sought and "=" not in cell and not _down(cell, query) for cell in labels
    ):
        return None
    numbered = {at: name for name, at in query.placed.items()}
    down = {
        i: name
        for i, cell in enumerate(labels)
        if (name := numbered.get(i) or _down(cell, query) or TIME * (columns[i].dtype.kind in "mM"))
    }
    across = _across(labels, line, down, query) if sum(map(is_label, labels)) > 1 else None
    headers = {i: h for i, cell in enumerate(labels) if (h := parse_header(cell, across))[1]}
    names = {query.dimension_called(name) for _, place in headers.values() for name in place}
    if not names - {None} or names & {*down.values()}:
        return None
    rest = {i: cell for i, cell in enumerate(labels) if i not in headers}
    for i, cell in rest.items():
        is_damaged = cell in GAPS or _DAMAGED.search(plain(cell))
        if i and is_damaged and columns[i].dtype.kind in "iufc" and columns[i].count():
            raise UnreadableError(
                f"has '{cell[:40]}' above column {i + 1}, where a time or a place was expected. "
                "Correct that header, or remove the column."
            )
        rest[i] = cell if cell in numbered else down.get(i, cell or str(i))

    first, (_, form) = next(iter(headers.items()))
    fields: dict[str, dict[tuple[object, ...], xr.Variable]] = {}
    for i, (field, place) in headers.items():
        try:
            if [(n, u) for n, (_, u) in place.items()] != [(n, u) for n, (_, u) in form.items()]:
                raise ValueError(f"after '{labels[first]}'. Use one form and unit.")
            key = tuple(v if is_time(v) else notation.value(v) for v, _ in place.values())
            if fields.setdefault(field, {}).setdefault(key, columns[i]) is not columns[i]:
                raise ValueError("for several columns. Name each one's field, as in `u @ t=0.1`.")
        except ValueError as error:
            raise UnreadableError(f"has '{labels[i]}' in its header, {error}") from None
    keys = list(dict.fromkeys(key for found in fields.values() for key in found))
    coords = {name: columns[i] for i, name in rest.items()}
    for (name, (_, unit)), values in zip(form.items(), zip(*keys, strict=True), strict=True):
        if any(isinstance(value, str) for value in values):
            coords[name] = parse_times([*map(str, values)], query.spec.date_format, COLUMN)
        else:
            coords[name] = xr.Variable(COLUMN, np.array(values), {"units": unit.strip("[]()")})
    gap = xr.Variable(ROW, np.full(columns[0].size, np.nan))
    arrays = {name: stacked([found.get(k, gap) for k in keys]) for name, found in fields.items()}
    return xr.Dataset(arrays, coords, {"columns": [rest.get(i) for i in range(len(labels))]})


def stacked(columns: Sequence[xr.Variable]) -> xr.Variable:
    """Columns side by side."""
    for column in columns:
        if "unreadable" in column.attrs or column.dtype.kind in "mM":
            cause = column.attrs.get("unreadable", "has dates among its values. Check `fields`.")
            return unreadable(cause, (ROW, COLUMN), (column.size, len(columns)))
    return xr.Variable((COLUMN, ROW), np.stack([column.values for column in columns])).T


def _down(cell: str, query: Query) -> str | None:
    """The dimension whose coordinates are in the column under this header."""
    if cell in query.fields or "=" in cell:
        return None
    name, mark, rest = [*re.split(r"([\\/])", cell, maxsplit=1), "", ""][:3]
    if mark and (found := query.dimension_called(name.strip())):
        # `x/mm` has a unit, but people write `x/t` both ways round.
        return None if mark == "/" and query.dimension_called(rest.strip()) else found
    return query.dimension_called(cell)


def _across(labels: Sequence[str], line: int, down: dict[int, str], query: Query) -> str:
    """The dimension of the bare numbers in a header. Adds to `down` what `dims` says of it."""
    corners = [i for i, cell in enumerate(labels) if not is_label(cell)]
    for i in corners:
        if "\\" in labels[i] and (name := query.dimension_called(labels[i].split("\\")[1].strip())):
            return name
    dims = query.dims
    if len(dims) == 2 and len(corners) == 1:
        if down.setdefault(corners[0], dims[0]) != dims[0]:
            raise UnreadableError(
                f"has {down[corners[0]]} down its rows, but `dims` is [{', '.join(dims)}]. Leave "
                "`dims` out."
            )
        return dims[1]
    missing = [name for name in query.needed if name not in down.values()] or [TIME]
    if down and len(missing) == 1:
        return missing[0]
    if any(map(is_time, labels)):
        return TIME
    raise UnreadableError(
        f"has numbers along its header{f' on line {line}' * bool(line)}. Say what its rows and "
        f"columns are, as in `dims: [{[*query.axes, 'x'][0]}, t]`, or use headers like `t=0.1`."
    )
