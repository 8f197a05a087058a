"""Data given from Python: NumPy arrays, tensors, and xarray's and pandas' objects."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pneusa.errors import InputError
from pneusa.io.query import NAMELESS, Query, UnreadableError
from pneusa.io.schema import is_a
from pneusa.io.tables import from_array
from pneusa.io.variables import KINDS, variable
from pneusa.storage.atomic import writing


def from_memory(values: Any, query: Query) -> xr.Dataset:
    found = _copied(values)
    return found if isinstance(found, xr.Dataset) else from_array(found, query)


def write(values: Any, stem: Path) -> Path:
    """Writes a file that reads as the values do, and returns its path."""
    try:
        found = _copied(values)
    except UnreadableError as error:
        raise InputError(f"{stem.name}: the array {error}") from error
    path = Path(f"{stem}.h5" if isinstance(found, xr.Dataset) else f"{stem}.npy")
    # The warning is that other programs may not read such a file.
    with writing(path) as file, warnings.catch_warnings(action="ignore"):
        if isinstance(found, xr.Dataset):
            found.to_netcdf(file, engine="h5netcdf", invalid_netcdf=True)
        else:
            np.save(file, found)
    return path


def as_numpy(values: Any, name: Any = None) -> np.ndarray:
    """A copy, with NaN where the values are masked."""
    if is_a(values, "torch", "Tensor"):
        # NumPy has no bfloat16.
        is_short = values.is_floating_point() and values.element_size() < 4
        values = (values.float() if is_short else values).to_dense().numpy(force=True)
    try:
        array = np.array(values)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in KINDS:
        place = "" if name is None else f" for '{name}'"
        raise UnreadableError(
            f"has {' '.join(repr(values).split())[:40]}{place}. Expected an array of numbers."
        )
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def as_yaml(value: Any) -> Any:
    """Plain numbers, lists and mappings, with the ISO text of dates and durations."""
    if isinstance(value, Mapping):
        return {str(key): as_yaml(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_yaml(item) for item in value]
    if not hasattr(value, "__array__"):
        return str(value.resolve()) if isinstance(value, Path) else value
    array = value if isinstance(value, np.generic) else as_numpy(value)
    is_time = array.dtype.kind in "mM"
    return [time.isoformat() for time in pd.Index(array.ravel())] if is_time else array.tolist()


def _copied(values: Any) -> xr.Dataset | np.ndarray:
    """Named arrays as a dataset, a table as a record array, and a bare array as itself."""
    if isinstance(values, pd.Series):
        values = values.to_frame(NAMELESS if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        return _records(values)
    if _is_labelled(values):
        # A function of a coordinate inherits its name.
        is_own = isinstance(values.name, str) and values.name not in (*values.coords, *values.dims)
        values = {values.name if is_own else NAMELESS: values}
    if not isinstance(values, Mapping):
        return as_numpy(values)
    labelled = {name: item for name, item in values.items() if _is_labelled(item)}
    try:
        merged = xr.merge([labelled], join="outer", compat="no_conflicts")
    except ValueError as error:
        raise UnreadableError(
            f"has coordinates that differ between {', '.join(map(str, labelled))}. Put them in "
            "one Dataset."
        ) from error
    found = {
        str(name): variable(str(name), as_numpy(item, name))
        for name, item in values.items()
        if name not in labelled
    }
    for name, item in merged.variables.items():
        attrs = {key: item.attrs[key] for key in ("units", "calendar") if key in item.attrs}
        array = item.to_numpy()
        if isinstance(item.dtype, pd.DatetimeTZDtype):
            raise UnreadableError(f"has a time zone along {name}. Remove it with `tz_localize`.")
        if array.dtype.kind in KINDS:
            found[str(name)] = xr.Variable(item.dims, array.copy(), attrs)
    return xr.Dataset(found).set_coords([name for name in merged.coords if name in found])


def _records(frame: pd.DataFrame) -> np.ndarray:
    # Row numbers are no data, even after rows were picked or sorted.
    has_index = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    across = frame.columns.name
    if not (has_index or across) and list(frame.columns) == list(range(frame.shape[1])):
        return as_numpy(frame.astype(float) if frame.isna().any(axis=None) else frame)
    is_wide = frame.columns.dtype.kind in "iufmM"
    is_named = across and frame.columns.dtype.kind in "iuf"
    labels = [f"{across}={c}" if is_named else str(c) for c in frame.columns]
    columns = [column for _, column in frame.items()]
    if has_index or is_wide:
        labels = ["" if name is None else str(name) for name in frame.index.names] + labels
        columns = [*map(frame.index.get_level_values, range(frame.index.nlevels)), *columns]
    arrays = [column.to_numpy() for column in columns]
    arrays = [a if a.dtype.kind in KINDS else np.array([*map(str, a)]) for a in arrays]
    # A record's names must differ and can't be empty. Spaces around a label are dropped on reading.
    names = [label + " " * (1 + labels[:i].count(label)) for i, label in enumerate(labels)]
    return np.rec.fromarrays(arrays, dtype=[*zip(names, (a.dtype for a in arrays), strict=True)])


def _is_labelled(value: Any) -> bool:
    return isinstance(value, xr.DataArray) and (
        bool(value.coords) or value.dims != xr.DataArray(value.data).dims
    )
