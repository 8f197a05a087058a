"""NetCDF 3, and the formats built on HDF5: NetCDF 4, MAT v7.3 and plain HDF5."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from pneusa.problem.files.contents import NUMERIC_KINDS, Contents, Stored

_COMPLEX_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# What the NetCDF library leaves in cells that were never written.
_DEFAULT_FILL = 9.969209968386869e36


def read_netcdf3(path: Path) -> Contents:
    arrays = {}
    with path.open("rb") as stream, scipy.io.netcdf_file(stream, mmap=False) as file:
        for name, variable in file.variables.items():
            if variable.data.dtype.kind in NUMERIC_KINDS:
                packing = {k: getattr(variable, k) for k in _PACKING if hasattr(variable, k)}
                values = _unpacked(np.array(variable.data), packing)
                arrays[name] = Stored.of(values, variable.dimensions)
    return Contents(arrays)


def read_hdf5(path: Path, *, matlab: bool) -> Contents:
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and _holds_numbers(item):
            load = partial(_load, path, name, matlab=matlab)
            if matlab:
                arrays[name] = Stored(item.shape[::-1], load)
            else:
                arrays[name] = Stored(item.shape, load, _dimension_names(item))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return Contents(arrays)


def _holds_numbers(dataset: h5py.Dataset) -> bool:
    attributes = dataset.attrs
    return (
        (dataset.dtype.kind in NUMERIC_KINDS or dataset.dtype.names in _COMPLEX_PARTS)
        and dataset.shape is not None
        and "not a netCDF variable" not in str(attributes.get("NAME", ""))
        and "char" not in str(attributes.get("MATLAB_class", ""))
        and "MATLAB_empty" not in attributes
    )


def _dimension_names(dataset: h5py.Dataset) -> tuple[str | None, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    return tuple(
        dimension[0].name.rpartition("/")[2] if len(dimension) else dimension.label or None
        for dimension in dataset.dims
    )


def _load(path: Path, name: str, *, matlab: bool) -> np.ndarray:
    with h5py.File(path, "r") as file:
        dataset = file[name]
        values = np.asarray(dataset[()])
        packing = {key: dataset.attrs[key] for key in _PACKING if key in dataset.attrs}
    if values.dtype.names:
        real, imaginary = values.dtype.names
        values = values[real] + 1j * values[imaginary]
    # MATLAB stores by columns, so HDF5 sees the transpose of what its user sees.
    return values.T if matlab else _unpacked(values, packing)


def _unpacked(values: np.ndarray, packing: Mapping[str, Any]) -> np.ndarray:
    if values.dtype.kind == "c":
        return values
    missing = values.astype(float) == _DEFAULT_FILL
    for key in ("_FillValue", "missing_value"):
        if key in packing:
            marks = np.asarray(packing[key])
            missing |= np.isin(
                values, marks.astype(values.dtype) if values.dtype.kind == "f" else marks
            )
    if "scale_factor" in packing or "add_offset" in packing:
        scale = np.asarray(packing.get("scale_factor", 1.0)).item()
        values = values.astype(float) * scale + np.asarray(packing.get("add_offset", 0.0)).item()
    return np.where(missing, np.nan, values) if missing.any() else values
