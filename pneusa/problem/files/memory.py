"""Data given from Python: NumPy arrays, tensors, and xarray's and pandas' objects."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pneusa.errors import InputError
from pneusa.problem.files.contents import (
    NAMELESS,
    NUMERIC_KINDS,
    Contents,
    Stored,
    UnreadableError,
)


def is_data(spec: Any) -> bool:
    """Whether a setting gives a file or an array, rather than a number or an expression."""
    if isinstance(spec, Mapping) and not _is(spec, "xarray", "Dataset"):
        return "path" in spec or "values" in spec
    return isinstance(spec, Path) or _is_array(spec)


def saved(spec: Any, path_without_suffix: Path) -> Any:
    """A plain spec for the same data, written to a file if they are in memory."""
    full = spelled_out(spec)
    if not isinstance(full, Mapping):
        return spec
    if full.get("values") is None:
        coords = full.get("coords")
        has_arrays = isinstance(coords, Mapping) and any(map(_is_array, coords.values()))
        return _plain(full) if has_arrays else spec
    stem = path_without_suffix.resolve()
    stem.parent.mkdir(parents=True, exist_ok=True)
    try:
        written = _written(full["values"], stem)
    except UnreadableError as error:
        raise InputError(f"{stem.name}: the array {error}") from error
    options = {key: value for key, value in full.items() if key not in ("path", "values")}
    return _plain({**written, "ordered": True, **options})


def spelled_out(spec: Any) -> Any:
    """`{values: spec}` for an array or a mapping of arrays, and anything else as it is."""
    named = isinstance(spec, Mapping) and not is_data(spec) and any(map(_is_array, spec.values()))
    return {"values": spec} if named or _is_array(spec) else spec


def as_csv(values: Any) -> bytes | None:
    """A DataFrame as the text of a table, which keeps every digit. None for other data."""
    if _is(values, "pandas", "Series"):
        values = values.to_frame(NAMELESS if values.name is None else values.name)
    if not _is(values, "pandas", "DataFrame"):
        return None
    # Written as they are, single-precision numbers would come back as other doubles.
    frame = values.astype({n: float for n, kind in values.dtypes.items() if kind == np.float32})
    # Row numbers are no data, even after rows were picked or sorted.
    index = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    header = index or list(frame.columns) != list(range(frame.shape[1]))
    # Beside columns labelled with times or places, the index is the other coordinate.
    index = index or (header and frame.columns.dtype.kind in "iuf")
    return bytes(frame.to_csv(index=index, header=header, na_rep="NaN"), "utf-8")


def contents_of(values: Any) -> Contents:
    """A copy of anything but a DataFrame."""
    if _is_labelled(values):
        name = values.name
        # A function of a coordinate inherits its name.
        is_own = isinstance(name, str) and name not in (*values.coords, *values.dims)
        values = {name if is_own else NAMELESS: values}
    if not isinstance(values, Mapping):
        return Contents.of(as_numpy(values))
    labelled = {name: item for name, item in values.items() if _is_labelled(item)}
    arrays = {n: as_numpy(item, n) for n, item in values.items() if n not in labelled}
    stored = {str(name): Stored.of(array, (None,) * array.ndim) for name, array in arrays.items()}
    if not labelled:
        return Contents(stored)
    dataset: Any = values if _is(values, "xarray", "Dataset") else _merged(labelled)
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "mM" and name in dataset.dims:
            raise UnreadableError(
                f"has dates or durations along {name}. Give them as numbers, such as seconds "
                "since the start."
            )
        if variable.dtype.kind in NUMERIC_KINDS:
            dims = tuple(map(str, variable.dims))
            stored[str(name)] = Stored.of(as_numpy(variable.values), dims)
    return Contents(stored, auxiliary=frozenset(map(str, dataset.coords)))


def as_numpy(values: Any, name: Any = None) -> np.ndarray:
    """A numeric copy, with NaN where the values are masked."""
    if _is(values, "torch", "Tensor"):
        # NumPy has no bfloat16.
        is_short = values.is_floating_point() and values.element_size() < 4
        values = (values.float() if is_short else values).to_dense().numpy(force=True)
    try:
        array = np.array(values)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in NUMERIC_KINDS:
        place = "" if name is None else f" for '{name}'"
        raise UnreadableError(
            f"has {' '.join(repr(values).split())[:40]}{place}. Expected an array of numbers."
        )
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def _is(value: Any, module: str, kind: str) -> bool:
    # A library that was never imported has made no object.
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _is_array(value: Any) -> bool:
    arrays = (("numpy", "ndarray"), ("torch", "Tensor"), ("xarray", "DataArray"))
    if any(_is(value, *kind) for kind in arrays):
        return bool(value.ndim)
    tables = (("xarray", "Dataset"), ("pandas", "DataFrame"), ("pandas", "Series"))
    return any(_is(value, *kind) for kind in tables)


def _is_labelled(value: Any) -> bool:
    """Whether it is a DataArray with more than the names `dim_0`, … that xarray makes up."""
    if not _is(value, "xarray", "DataArray"):
        return False
    return bool(value.coords) or value.dims != tuple(f"dim_{i}" for i in range(value.ndim))


def _merged(arrays: dict[str, Any]) -> Any:
    import xarray as xr

    try:
        return xr.merge([arrays], join="outer", compat="no_conflicts")
    except ValueError as error:
        raise UnreadableError(
            f"has coordinates that differ between {', '.join(map(str, arrays))}. Put them in "
            "one Dataset."
        ) from error


def _written(values: Any, stem: Path) -> dict[str, Any]:
    if (text := as_csv(values)) is not None:
        Path(f"{stem}.csv").write_bytes(text)
        return {"path": f"{stem}.csv", "decimal": "."}
    contents = contents_of(values)
    if contents.matrix is not None:
        np.save(f"{stem}.npy", contents.matrix.load())
        return {"path": f"{stem}.npy"}
    import h5py

    with h5py.File(f"{stem}.h5", "w") as file:
        for name, stored in contents.arrays.items():
            dataset = file.create_dataset(name, data=stored.load())
            for position, label in enumerate(stored.dims or ()):
                dataset.dims[position].label = label or ""
            dataset.attrs["coordinates"] = " ".join(sorted(contents.auxiliary))
    return {"path": f"{stem}.h5"}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__") or isinstance(value, range):
        return as_numpy(value).tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value.resolve()) if isinstance(value, Path) else value
