"""A problem's fields from a file or an array, as `DataArray`s in the problem's own names."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from pneusa.errors import InputError, warn
from pneusa.io.cells import is_time
from pneusa.io.conventions import decoded
from pneusa.io.dates import decoded_times, is_dated, parse_times
from pneusa.io.formats import damage_reported, open_dataset
from pneusa.io.layout import arranged, picked
from pneusa.io.memory import as_numpy
from pneusa.io.names import Names
from pneusa.io.query import SAMPLE, SIGMA, TIME, Query, UnreadableError
from pneusa.io.variables import variable

# The most that a solver's complex arithmetic leaves in a real field, as a share of its range.
_IMAGINARY_NOISE = 1e-5


def read_fields(query: Query) -> dict[str, xr.DataArray]:
    """The fields that the data hold, in double precision. Times may be dates or durations.

    A dimension with one coordinate is named after it. The others are `sensor`, and a table's `rows`
    and `columns`. Dimensions of length 1 are dropped, and `index` is applied. Any standard
    deviations are the coordinate `sigma`.
    """
    with _opened(query) as names:
        coordinates, found = _coordinates(names), {}
        if query.spec.date_format and not any(map(is_dated, coordinates.values())):
            raise UnreadableError("has no dates. Remove `date_format`, or name them in `coords`.")
        listed = [item.size for d, item in coordinates.items() if d not in names.coordinates]
        for field, parts in names.fields(listed).items():
            own = query.of(field)
            known = {d: item for d, item in coordinates.items() if d in own.dimensions}
            arrays = [picked(arranged(p, known, own, names.contents), own) for p in parts]
            data, *imaginary = (_loaded(array.variable).values for array in arrays)
            if data.dtype.kind in "mM":
                raise UnreadableError(f"has dates or durations for {field}. Expected numbers.")
            if imaginary:
                data = data + 1j * imaginary[0]
            elif data.dtype.kind == "c" and _is_real(data):
                warn(
                    f"{query.subject} is stored as complex, but its imaginary parts are at most "
                    f"{np.abs(np.nan_to_num(data.imag)).max():.2g}, so it is read as real. To keep "
                    "them, name two arrays: [real, imaginary]."
                )
                data = np.where(np.isfinite(data.imag), data.real, np.nan)
            data = data.astype(complex if data.dtype.kind == "c" else float, copy=False)
            found[field] = arrays[0].copy(deep=False, data=data)
            if SAMPLE in query.wanted and (stored := names.sigma(field, parts[0])) is not None:
                sigma = picked(arranged(stored, known, own, names.contents), own)
                found[field].coords[SIGMA] = sigma.dims, _deviations(sigma, data)
        return found


def read_times(query: Query) -> list[xr.Variable]:
    """The times, if the data give any, without reading a field."""
    with _opened(query) as names:
        return [item for d, item in _coordinates(names).items() if d == TIME]


@contextmanager
def _opened(query: Query) -> Iterator[Names]:
    try:
        with open_dataset(query) as dataset:
            yield Names(dataset, query)
    except UnreadableError as error:
        raise query.error(str(error)) from error


def _coordinates(names: Names) -> dict[str, xr.Variable]:
    """Those that the data or the keys give."""
    query, coordinates = names.query, {}
    for d in query.dimensions:
        if (name := names.coordinates.get(d)) is None and d not in query.coords:
            continue
        found = _given(d, query) if name is None else names.variables[name]
        if d in query.wanted or "unreadable" not in found.attrs:
            found = _loaded(found)
        if found.dtype.kind == "c" and _is_real(found.values):
            found = found.copy(data=found.values.real)
        if found.dtype.kind == "c" or (found.dtype.kind in "mM" and d in query.axes):
            raise UnreadableError(f"has complex values or dates for {d}. Check `coords`.")
        if found.dtype.kind == "f" and found.dtype.itemsize < 8:
            # By way of its shortest decimal, a float32 0.1 becomes 0.1 and not 0.100000001.
            distinct, positions = np.unique(found.values, return_inverse=True)
            found = found.copy(data=distinct.astype(str).astype(float)[positions])
        coordinates[d] = decoded_times(found) if d == TIME else found
    return coordinates


def _given(d: str, query: Query) -> xr.Variable:
    """From a list in `coords`, or from another file."""
    given, name, setting = query.coords[d], f"given {d}", f"{query.setting}.coords.{d}"
    if isinstance(given, Mapping | Path):
        with _opened(Query(given, setting, [d], {}, {})) as other:
            spelled = None if other.query.picked else other.dimension(d)
            found = _loaded(other.variables[spelled] if spelled else other.fields()[d][0])
        return xr.Variable(variable(name, found.values).dims, found.values, found.attrs)
    if isinstance(given, list | tuple) and given and is_time(str(given[0])):
        return parse_times([*map(str, given)], query.spec.date_format, f"{name}_dim_0")
    try:
        values = as_numpy(given) if hasattr(given, "ndim") else np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{setting} must be an array's name, a list of numbers or {{path: …}}, not "
            f"{repr(given)[:60]}."
        ) from None
    return variable(name, np.atleast_1d(values))


def _loaded(stored: xr.Variable) -> xr.Variable:
    if cause := stored.attrs.get("unreadable"):
        raise UnreadableError(cause)
    with damage_reported():
        return decoded(stored)


def _deviations(sigma: xr.DataArray, values: np.ndarray) -> np.ndarray:
    found = _loaded(sigma.variable).values
    is_positive = (found > 0) & (found < np.inf) if found.dtype.kind in "iuf" else False
    if wrong := np.count_nonzero(~np.isnan(values) & ~np.asarray(is_positive)):
        raise UnreadableError(
            f"has {wrong} value(s) whose {SIGMA} is missing or not positive. Give each one, or "
            f"remove {SIGMA} to have the noise estimated."
        )
    return found.astype(float)


def _is_real(values: np.ndarray) -> bool:
    """Judged by the range, so that a small complex wave on a large mean stays complex."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return False
    rounding = 8 * np.finfo(values.dtype).eps * np.abs(finite.real).max()
    return bool(np.abs(finite.imag).max() <= _IMAGINARY_NOISE * np.ptp(finite.real) + rounding)
