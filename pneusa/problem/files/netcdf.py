"""NetCDF 3, and the formats built on HDF5: NetCDF 4, MAT v7.3 and plain HDF5."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pneusa.problem.files.contents import NUMERIC_KINDS, Contents, Stored

if TYPE_CHECKING:
    import h5py

_COMPLEX_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LIMITS = {"valid_min": -1, "valid_max": 1}
_CONVENTIONS = (*_PACKING, *_LIMITS, "valid_range")
# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "int16": 1 - 2**15,
    "int32": 1 - 2**31,
    "int64": 2 - 2**63,
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
}


def read_netcdf3(path: Path) -> Contents:
    import scipy.io

    arrays, auxiliary = {}, []
    with path.open("rb") as stream, scipy.io.netcdf_file(stream, mmap=False) as file:
        for name, variable in file.variables.items():
            if variable.data.dtype.kind in NUMERIC_KINDS:
                values = np.array(variable.data)
                attributes = {k: getattr(variable, k) for k in _CONVENTIONS if hasattr(variable, k)}
                load = partial(_decoded, values, attributes, netcdf=True)
                arrays[name] = Stored(values.shape, load, variable.dimensions)
                auxiliary += _text(getattr(variable, "coordinates", "")).split()
    return Contents(arrays, auxiliary=frozenset(auxiliary))


def read_hdf5(path: Path, *, matlab: bool) -> Contents:
    import h5py

    arrays, auxiliary, cells = {}, [], []

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        if _text(item.attrs.get("MATLAB_class", "")) == "cell":
            cells.append(name)
        elif _holds_numbers(item):
            load = partial(_load, path, name, matlab=matlab)
            if matlab:
                arrays[name] = Stored(item.shape[::-1], load)
            else:
                arrays[name] = Stored(item.shape, load, _dimension_names(item))
            auxiliary.extend(_text(item.attrs.get("coordinates", "")).split())

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return Contents(arrays, auxiliary=frozenset(auxiliary), cells=tuple(cells))


def _holds_numbers(dataset: "h5py.Dataset") -> bool:
    attributes = dataset.attrs
    return (
        (dataset.dtype.kind in NUMERIC_KINDS or dataset.dtype.names in _COMPLEX_PARTS)
        and dataset.shape is not None
        and "not a netCDF variable" not in str(attributes.get("NAME", ""))
        and "char" not in str(attributes.get("MATLAB_class", ""))
        and "MATLAB_empty" not in attributes
    )


def _dimension_names(dataset: "h5py.Dataset") -> tuple[str | None, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (dataset.name.rpartition("/")[2],)
    return tuple(
        dimension[0].name.rpartition("/")[2] if len(dimension) else dimension.label or None
        for dimension in dataset.dims
    )


def _load(path: Path, name: str, *, matlab: bool) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        dataset = file[name]
        values = np.asarray(dataset[()])
        attributes = {key: dataset.attrs[key] for key in _CONVENTIONS if key in dataset.attrs}
        netcdf = "_NCProperties" in file.attrs or path.suffix.lower() in (".nc", ".nc4")
    if values.dtype.names:
        real, imaginary = values.dtype.names
        values = values[real] + 1j * values[imaginary]
    # MATLAB stores by columns, so HDF5 sees the transpose of what its user sees.
    return values.T if matlab else _decoded(values, attributes, netcdf=netcdf)


def _decoded(raw: np.ndarray, attributes: Mapping[str, Any], *, netcdf: bool) -> np.ndarray:
    """The values by the CF conventions, with NaN for those that are missing or invalid."""
    if raw.dtype.kind in "bc":
        return raw
    raw = raw.astype(raw.dtype.newbyteorder("="))
    values = _unpacked(raw, {key: attributes[key] for key in _PACKING if key in attributes})
    sign = {key: attributes[key] for key in ("_Unsigned",) if key in attributes}
    packed = _unpacked(raw, sign)
    limits = dict(zip(_LIMITS, np.ravel(attributes.get("valid_range", [])), strict=False))
    limits |= {key: np.ravel(attributes[key])[0] for key in _LIMITS if key in attributes}
    missing = np.zeros(raw.shape, dtype=bool)
    for key, limit in limits.items():
        if limit.dtype.kind == "f" and raw.dtype.kind != "f":
            # A limit in the type of the unpacked values is in their units, to within rounding.
            step = abs(np.asarray(attributes.get("scale_factor", 0.0)).item())
            missing |= _LIMITS[key] * (values - float(limit)) > step / 2
        elif limit.dtype.kind in NUMERIC_KINDS:
            # A limit is rounded, or unsigned, as the values are.
            if raw.dtype.kind == "f" or (packed.dtype != raw.dtype and limit < 0):
                limit = limit.astype(packed.dtype)
            missing |= packed > limit if key == "valid_max" else packed < limit
    if raw.dtype.kind == "f":
        missing |= raw.astype(float) == _FLOAT_FILL
    elif netcdf and "_FillValue" not in attributes and len(limits) < 2:
        missing |= packed == _INTEGER_FILLS.get(raw.dtype.name, np.nan)
    return np.where(missing, np.nan, values) if missing.any() else values


def _unpacked(raw: np.ndarray, packing: Mapping[str, Any]) -> np.ndarray:
    if not packing:
        return raw
    import xarray as xr

    attributes: dict[str, Any] = {}
    for key, value in packing.items():
        if key == "_Unsigned":
            attributes[key] = _text(value).lower()
        elif key in ("scale_factor", "add_offset"):
            # xarray would unpack in the precision of these two.
            attributes[key] = np.float64(np.asarray(value).item())
        else:
            marks = np.squeeze(value)
            attributes[key] = (marks.astype(raw.dtype) if raw.dtype.kind == "f" else marks)[()]
    dataset = xr.Dataset({"raw": ("cell", raw.ravel(), attributes)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
        return decoded["raw"].to_numpy().reshape(raw.shape)


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
