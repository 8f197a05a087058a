"""A table as a dataset with a variable for each column, or for each field if it is wide."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pneusa.io.cells import CLOCK, DAY, GAPS, Notation, as_text, is_number, is_time
from pneusa.io.dates import parse_times
from pneusa.io.header import Header, Row, spread
from pneusa.io.query import (
    NAMELESS,
    NAMES,
    ROW,
    SAMPLE,
    TIME,
    Query,
    UnreadableError,
    bare,
    split_unit,
)
from pneusa.io.schema import SECONDS
from pneusa.io.variables import KINDS, unreadable, variable
from pneusa.io.wide import is_label, parse_header, wide_dataset

# How a date that a workbook stores as one is spelled. `date_format` is for those stored as text.
_STORED_DATE = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+")


def from_frame(
    frame: pd.DataFrame, header: Header, query: Query, sample: Sequence[str] = ()
) -> xr.Dataset:
    """The frame's index has the line numbers. `sample` is the text of some cells, as written."""
    frame = frame.reindex(columns=range(max(frame.shape[1], len(header.labels))))
    labels, units = (Row(0, cells).at(frame.columns) for cells in (header.labels, header.units))
    texts = {i: [*map(as_text, c.tolist())] for i, c in frame.items() if c.dtype.kind not in KINDS}
    places = [value for cell in labels for value, _ in parse_header(cell)[1].values()]
    numbers = {cell for cells in texts.values() if _holds(cells, is_number) for cell in cells}
    notation = Notation([*sample, *numbers, *places, *filter(is_label, labels)], query.spec.decimal)
    # A header is text, which keeps its points where the numbers are saved with commas.
    notation = notation if notation.decimal else Notation([*sample, *numbers], None)
    kept = [i for i in frame if labels[i] or (any(texts[i]) if i in texts else frame[i].count())]
    kept = kept[header.numbers_rows :]
    columns: list[xr.Variable] = []
    for position, i in enumerate(kept):
        if i not in texts:
            values = frame[i].to_numpy()
            column = xr.Variable(ROW, values.astype(float) if values.dtype.kind in "iu" else values)
        elif _holds(texts.get(i - 1, []), DAY.fullmatch) and _holds(texts[i], CLOCK.fullmatch):
            # A logger writes the day and the time of day in two columns.
            pairs = zip(texts[i - 1], texts[i], strict=True)
            cells = [f"{day.removesuffix('T00:00:00')} {time}".strip() for day, time in pairs]
            column = columns[-1] = _parsed(cells, frame.index, notation, query, is_t=True)
        elif _names_samples(texts[i], labels[i], query):
            codes, names = pd.factorize(pd.Series(texts[i]).str.strip())
            column = xr.Variable(ROW, codes.astype(float), {NAMES: tuple(names)})
        else:
            is_t = query.placed.get(TIME) == position or query.dimension_called(labels[i]) == TIME
            is_t = is_t and bare(labels[i]) not in query.fields
            column = _parsed(texts[i], frame.index, notation, query, is_t=is_t)
        # As in `t/min`, `time_min` and `t in min`.
        last = [word for word in re.split(r"[/_ ]", labels[i])[1:][-1:] if word.lower() in SECONDS]
        column.attrs["units"] = split_unit(labels[i])[1] or units[i].strip("[]()") or "".join(last)
        columns.append(column)
    labels = [labels[i] for i in kept]
    wide = wide_dataset(labels, header.line, columns, notation, query)
    return wide or _long_dataset(labels, columns, query)


def _names_samples(cells: list[str], label: str, query: Query) -> bool:
    """Whether a column names experiments, which then count in the order that they first appear."""
    is_named = not any(map(is_number, spread(cells))) and GAPS.isdisjoint(cells)
    return query.names_samples and is_named and query.dimension_called(label) == SAMPLE


def from_array(values: np.ndarray, query: Query) -> xr.Dataset:
    """A record array is a table. So is a matrix, if its columns are coordinates and values."""
    if (names := values.dtype.names) and all(values[name].ndim == 1 for name in names):
        frame = pd.DataFrame({i: values[name] for i, name in enumerate(names)})
        return from_frame(frame, Header([*map(str.strip, names)], [], 0, range(len(frame))), query)
    numbered = any(isinstance(name, int) for name in (*query.picked, *query.placed.values()))
    if values.ndim == 2 and (numbered or _is_profile(values.T, query)):
        return _long_dataset([""] * len(values.T), [xr.Variable(ROW, c) for c in values.T], query)
    arrays = {name: values[name] for name in names} if names else {NAMELESS: values}
    return xr.Dataset({n: variable(n, a) for n, a in arrays.items() if a.dtype.kind in KINDS})


def _long_dataset(labels: list[str], columns: list[xr.Variable], query: Query) -> xr.Dataset:
    """Columns go by their labels, or by their numbers if they have none."""
    if not any(labels) and _is_profile([column.values for column in columns], query):
        labels = [query.first_axis, NAMELESS]
    names = [
        f"{label} ({i})" if label and labels.count(label) > 1 else label or str(i)
        for i, label in enumerate(labels)
    ]
    dataset = xr.Dataset(dict(zip(names, columns, strict=True)), attrs={"columns": names})
    # Beside named columns, an unnamed one numbers the rows.
    return dataset.set_coords([n for i, n in enumerate(names) if any(labels) and not labels[i]])


def _is_profile(columns: Any, query: Query) -> bool:
    """Whether two unnamed columns are x and a field: the first runs across the only axis."""
    is_plain = not (query.dims or query.ordered or query.coords or query.index or query.series)
    is_pair = is_plain and (len(columns), len(query.needed)) == (2, 1)
    if not is_pair or len(columns[0]) < 4 or columns[0].dtype.kind not in "iufc":
        return False
    x = columns[0].real.astype(float)
    start, stop = query.ranges.get(query.first_axis) or (x.min(), x.max())
    steps, gaps = np.diff(x), np.array([x.min() - start, stop - x.max()])
    is_across = (-1e-3 * (stop - start) <= gaps) & (gaps <= 1.5 * np.abs(steps).max())
    return bool(((steps > 0).all() or (steps < 0).all()) and is_across.all())


def _parsed(
    cells: list[str], lines: pd.Index, notation: Notation, query: Query, *, is_t: bool
) -> xr.Variable:
    """The numbers or the times in a column of text."""
    date_format = None if _holds(cells, _STORED_DATE.fullmatch) else query.spec.date_format
    is_dated = _holds(cells, is_time) or (is_t and date_format and not GAPS.issuperset(cells))
    try:
        if is_dated:
            return parse_times(cells, date_format, ROW, lines)
        values = {}
        for cell in dict.fromkeys(cells):
            values[cell] = notation.value(cell)
        return xr.Variable(ROW, np.array([values[cell] for cell in cells]))
    except UnreadableError as error:
        cause = str(error)
    except ValueError as error:
        cause = f"has '{cell[:40]}' on line {lines[cells.index(cell)]}, {error}"
    found, has_numbers = unreadable(cause, [ROW], [len(cells)]), any(map(is_number, spread(cells)))
    found.attrs["holds"] = "times" if is_dated else "numbers" if has_numbers else "text"
    return found


def _holds(cells: list[str], is_kind: Callable[[str], object]) -> bool:
    """Whether most of a sample of the cells, gaps apart, are of a kind."""
    cells = [cell for cell in spread(cells) if cell not in GAPS]
    return 2 * sum(bool(is_kind(cell)) for cell in cells) >= max(len(cells), 1)
