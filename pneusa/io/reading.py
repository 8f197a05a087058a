"""Finds a problem's fields and coordinates in a file or an array, by name."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from pneusa.errors import InputError, suggest, warn
from pneusa.io.cells import is_time
from pneusa.io.conventions import decoded
from pneusa.io.dates import Clock, decoded_times, parse_times
from pneusa.io.formats import damage_reported, open_dataset
from pneusa.io.layout import arranged, picked
from pneusa.io.memory import as_numpy
from pneusa.io.spec import (
    NAMELESS,
    ROW,
    TIME,
    ArrayName,
    Expected,
    Query,
    UnreadableError,
    bare,
    plain,
    spellings,
)
from pneusa.io.variables import describe, variable
from pneusa.io.wide import stacked

# The most that a solver's complex arithmetic leaves in a real field, as a share of its range.
_IMAGINARY_NOISE = 1e-5
# Columns that say something about a measurement, and are none.
_ANNOTATIONS = ("sigma", "replicate")


def read_fields(query: Query, clock: Clock | None = None) -> dict[str, xr.DataArray]:
    """The fields that the data hold, in double precision and the problem's names and time.

    A dimension with one coordinate is named after it. The others are `sensor`, and a table's `rows`
    and `columns`. Dimensions of length 1 are dropped, and `index` is applied.
    """
    with _opened(query) as source:
        coordinates = {d: source.coordinate(d) for d in source.coordinates()}
        if query.spec.date_format and not _is_dated(coordinates.get(TIME, xr.Variable((), 0))):
            raise UnreadableError("has no dates. Remove `date_format`, or name them in `coords`.")
        if TIME in coordinates and query.expected.series:
            times = decoded_times(coordinates[TIME])
            coordinates[TIME] = xr.Variable(times.dims, (clock or Clock()).numbers(times))
        found = {}
        for field, parts in source.fields().items():
            values, *imaginary = (
                picked(arranged(part, coordinates, query, source.contents), query) for part in parts
            )
            data = _loaded(values.variable).values
            if imaginary:
                data = data + 1j * _loaded(imaginary[0].variable).values
            elif data.dtype.kind == "c" and _is_real(data):
                warn(
                    f"{query.subject} is stored as complex, but its imaginary parts are at most "
                    f"{np.abs(np.nan_to_num(data.imag)).max():.2g}, so it is read as real. To keep "
                    "them, name two arrays: [real, imaginary]."
                )
                data = np.where(np.isfinite(data.imag), data.real, np.nan)
            if data.dtype.kind in "mM":
                raise UnreadableError(f"has dates or durations for {field}. Expected numbers.")
            data = data.astype(complex if data.dtype.kind == "c" else float, copy=False)
            found[field] = xr.DataArray(data, values.coords, values.dims)
        return found


def read_times(query: Query) -> list[xr.Variable]:
    """The times, if the data give any: dates, durations or numbers."""
    with _opened(query) as source:
        return [decoded_times(source.coordinate(d)) for d in source.coordinates() if d == TIME]


@contextmanager
def _opened(query: Query) -> Iterator["_Source"]:
    try:
        with open_dataset(query) as dataset:
            yield _Source(dataset, query)
    except UnreadableError as error:
        raise query.error(str(error)) from error


class _Source:
    """An open dataset, and which of its variables are the problem's coordinates."""

    def __init__(self, dataset: xr.Dataset, query: Query) -> None:
        self.query, self.contents = query, describe(dataset)
        self.variables = {str(name): item for name, item in dataset.variables.items()}
        self.columns: list[str | None] = dataset.attrs.get("columns", [])
        if not self.variables:
            raise UnreadableError("holds no numeric array. Save the values as plain arrays.")
        # Arrays that describe the others, and are a field only if they are named as one.
        self.auxiliary = {*map(str, dataset.coords)} | {
            name for v in self.variables.values() for name in v.attrs.get("coordinates", "").split()
        }
        self.names = {d: self._named(name) for d, name in query.placed.items()}
        taken = [*query.fields, *self.names.values(), *self._picked()]
        for dimension in query.dimensions:
            if dimension not in query.spec.coords and (name := self._dimension(dimension, taken)):
                self.names[dimension] = name

    def coordinates(self) -> list[str]:
        """The dimensions for which the data or the keys give coordinates."""
        return [d for d in self.query.dimensions if d in self.names or d in self.query.spec.coords]

    def coordinate(self, dimension: str) -> xr.Variable:
        if dimension in self.names:
            stored = self.variables[self.names[dimension]]
            if dimension not in (*self.query.needed, *self.query.index) and _cause(stored):
                return stored
            found = _loaded(stored)
        else:
            found = self._given(dimension)
        if found.dtype.kind == "c":
            if not _is_real(found.values):
                raise UnreadableError(f"has complex values for {dimension}. Check `coords`.")
            found = found.real
        if found.dtype.kind == "f" and found.dtype.itemsize < 8:
            # By way of its shortest decimal, a float32 0.1 becomes 0.1 and not 0.100000001.
            distinct, positions = np.unique(found.values, return_inverse=True)
            values = distinct.astype(str).astype(float)[positions].reshape(found.shape)
            found = xr.Variable(found.dims, values, found.attrs)
        if found.dtype.kind in "mM" and dimension in self.query.axes:
            raise UnreadableError(f"has dates or durations for {dimension}. Check `coords`.")
        return found

    def fields(self) -> dict[str, list[xr.Variable]]:
        """For each field that is there, its values, or their real and imaginary parts."""
        query, given = self.query, self.query.spec.fields
        is_nameless = all(name == NAMELESS or name.isdigit() for name in self._candidates())
        if given:
            (name, *others), *more = given.values()
            is_unknown = isinstance(name, str) and name not in self.variables
            if is_nameless and is_unknown and not others and not more and self._candidates():
                return {next(iter(given)): [self._by_elimination(next(iter(given)))]}
            return {field: self._parts(given[field]) for field in query.fields if field in given}
        found = {
            field: [item] for field in query.fields if (item := self._field(field)) is not None
        }
        if found:
            return found
        if len(query.fields) > 1 and is_nameless and self._candidates():
            raise UnreadableError(
                f"has values without a name. Say which of {', '.join(query.fields)} they are, as "
                f"in `fields: [{query.fields[0]}]`."
            )
        if len(query.fields) > 1:
            raise self._not_found(query.fields[0])
        return {query.fields[0]: [self._by_elimination(query.fields[0])]}

    def _named(self, name: ArrayName) -> str:
        """The variable that a key names, exactly or loosely, or numbers."""
        if isinstance(name, int) and 0 <= name < len(self.columns) and self.columns[name]:
            return str(self.columns[name])
        key = str(name).lstrip("/")
        if key in self.variables:
            return key
        if "/" not in key and (match := self._only(self._similar(key.lower()))):
            return match
        if self.columns and (isinstance(name, int) or "0" in self.variables):
            advice = f"Give a column's number, from 0 to {len(self.columns) - 1}."
        elif list(self.variables) == [NAMELESS]:
            advice = "Leave the name out."
        else:
            advice = suggest(name, self.variables)
        raise UnreadableError(f"has no array '{name}'. It holds {self.contents}. {advice}")

    def _picked(self) -> Iterator[str]:
        for name in self.query.picked:
            is_column = isinstance(name, int) and 0 <= name < len(self.columns)
            yield str(self.columns[int(name)] if is_column else name)

    def _similar(self, spelling: str, exclude: Collection[str] = ()) -> list[str]:
        return [n for n in self.variables if plain(n) == spelling and n not in exclude]

    def _only(self, names: list[str]) -> str | None:
        if len(names) > 1:
            raise UnreadableError(
                f"has several arrays that may be '{plain(names[0])}': {', '.join(names[:6])}. "
                "Give the full names of the field and, in `coords`, of its coordinates."
            )
        return names[0] if names else None

    def _dimension(self, dimension: str, taken: list[str]) -> str | None:
        if dimension in self.variables and dimension not in taken:
            return dimension
        taken = [*taken, *(n for n in self.variables if bare(n) in self.query.fields)]
        names = [n for spelling in spellings(dimension) for n in self._similar(spelling, taken)]
        if dimension == TIME:
            dated = [n for n, item in self.variables.items() if _is_dated(item) and n not in taken]
            # T is as often a temperature or an end time.
            is_unneeded = self.columns and TIME not in self.query.needed
            if len(names) > 1 or dated or is_unneeded or "T" in self.query.expected.reserved:
                names = [name for name in names if bare(name) != "T" or name in dated]
            names = [name for name in names if name != "T" or self.variables[name].size > 1]
            if not names and dated and TIME in self.query.needed:
                if len(dated) > 1 + ("joined" in self.variables[dated[0]].attrs):
                    raise UnreadableError(
                        f"has times in {' and '.join(dated)}. Choose, as in `coords: {{t: NAME}}`."
                    )
                return dated[0]
        return self._only([name for name in names if plain(name) == plain(names[0])])

    def _given(self, dimension: str) -> xr.Variable:
        given, name = self.query.spec.coords[dimension], f"given {dimension}"
        setting = f"{self.query.setting}.coords.{dimension}"
        if isinstance(given, Mapping | Path):
            with _opened(Query(given, setting, Expected([dimension]))) as other:
                spelled = other._dimension(dimension, []) if not other.query.picked else None
                found = _loaded(
                    other.variables[spelled] if spelled else other.fields()[dimension][0]
                )
            return xr.Variable(variable(name, found.values).dims, found.values, found.attrs)
        try:
            if isinstance(given, list | tuple) and given and is_time(str(given[0])):
                return parse_times([*map(str, given)], self.query.spec.date_format, f"{name}_dim_0")
            values = as_numpy(given) if hasattr(given, "ndim") else np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{setting}: found {repr(given)[:60]}, expected an array's name, a list of numbers "
                "or {path: …}."
            ) from None
        return variable(name, np.atleast_1d(values))

    def _parts(self, names: Sequence[ArrayName]) -> list[xr.Variable]:
        parts = [self.variables[self._named(name)] for name in names]
        if len(parts) > 1 and self._are_placed(parts):
            return [stacked(parts)]
        if len(parts) > 2 or parts[0].shape != parts[-1].shape:
            raise UnreadableError(
                f"has the shapes {', '.join(str(part.shape) for part in parts)} for {list(names)}. "
                "Expected a real and an imaginary part of one shape, or columns with one of "
                "`coords` for each."
            )
        return parts

    def _are_placed(self, columns: Sequence[xr.Variable]) -> bool:
        """Whether these are columns, and `coords` gives a time or a place for each."""
        listed = self.query.spec.coords.keys() - self.names.keys()
        return all(column.dims == (ROW,) for column in columns) and any(
            self._given(dimension).size == len(columns) for dimension in listed
        )

    def _field(self, field: str) -> xr.Variable | None:
        """The array with the field's own name. A run's learned.nc holds a state as `initial_u`."""
        taken = [*self.names.values(), *(name for name in self.query.fields if name != field)]
        if field in self.variables and field not in taken:
            return self.variables[field]
        others = {*taken, *self.query.expected.reserved} - {field}
        names = self._similar(
            plain(field), [*taken, *(n for n in self.variables if bare(n) in others)]
        )
        if len(names) > 1 and self._are_placed(columns := [self.variables[n] for n in names]):
            return stacked(columns)
        return self.variables.get(self._only(names) or f"initial_{field}")

    def _candidates(self) -> list[str]:
        """The arrays that are no coordinates, single numbers, notes or dates."""
        return [
            name
            for name, item in self.variables.items()
            if (item.size > 1 or name == NAMELESS or self.columns)
            and name not in (*self.names.values(), *self.auxiliary)
            and item.attrs.get("holds") != "text"
            and not _is_dated(item)
        ]

    def _by_elimination(self, field: str) -> xr.Variable:
        """The only candidate, or a table's columns as one matrix."""
        names = self._candidates()
        arrays = [self.variables[name] for name in names]
        is_matrix = len(names) > 1 and all(array.dims == (ROW,) for array in arrays)
        is_matrix = is_matrix and (
            not self.names or all(map(str.isdigit, names)) or self._are_placed(arrays)
        )
        if len(names) != 1 and not is_matrix:
            raise self._not_found(field)
        reserved = {name.lower() for name in (*self.query.expected.reserved, *_ANNOTATIONS)}
        reserved -= {TIME}
        # An array in Python inherits the name of what it was computed from.
        is_inherited = self.query.spec.ordered and not (self.columns or self.query.expected.series)
        for name in () if is_inherited else names:
            if plain(name) in reserved or plain(name).endswith("_sigma"):
                raise self._not_found(field, f"'{name}' means something else in this problem. ")
        return stacked(arrays) if is_matrix else arrays[0]

    def _not_found(self, field: str, reason: str = "") -> UnreadableError:
        key = f"fields: {{{field}: NAME}}" if self.query.expected.series else "array: NAME"
        advice = f"name it, as in `{key}`"
        if self.query.expected.series and len(self._candidates()) > 1 and self.columns:
            axis = [*self.query.axes, "x"][0]
            advice += f", or give each column's place, as in `coords: {{{axis}: [0.1, 0.2]}}`"
        causes = [c for v in self.variables.values() if not v.ndim and (c := _cause(v))]
        return UnreadableError(
            f"holds {self.contents}. {reason}Expected an array called "
            f"{' or '.join(self.query.fields)}; {advice}." + "".join(f" It {c}" for c in causes[:1])
        )


def _cause(stored: xr.Variable) -> str | None:
    return stored.attrs.get("unreadable")


def _is_dated(stored: xr.Variable) -> bool:
    is_cf = " since " in str(stored.attrs.get("units"))
    return stored.dtype.kind in "mM" or is_cf or stored.attrs.get("holds") == "times"


def _loaded(stored: xr.Variable) -> xr.Variable:
    if cause := _cause(stored):
        raise UnreadableError(cause)
    with damage_reported():
        return decoded(stored)


def _is_real(values: np.ndarray) -> bool:
    """Judged by the range, so that a small complex wave on a large mean stays complex."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return False
    rounding = 8 * np.finfo(values.dtype).eps * np.abs(finite.real).max()
    return bool(np.abs(finite.imag).max() <= _IMAGINARY_NOISE * np.ptp(finite.real) + rounding)
