"""The CF conventions for packed, missing and invalid values (cfconventions.org, 2.5.1 and 8.1)."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from pneusa.io.query import NAMES

_MISSING, _PACKING = ("_FillValue", "missing_value"), ("scale_factor", "add_offset")
_LIMITS = ("valid_min", "valid_max")
_TIME = ("units", "calendar", "dtype", "zone")
ATTRIBUTES = (*_MISSING, *_PACKING, *_LIMITS, *_TIME, "valid_range", "_Unsigned", "coordinates")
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


def decoded(stored: xr.Variable) -> xr.Variable:
    """The values, unpacked, with NaN for those that are missing or invalid.

    xarray unpacks them. It ignores valid ranges and default fill values, which are applied here.
    """
    raw, attrs = stored.to_numpy(), stored.attrs
    kept = {key: attrs[key] for key in (*_TIME, NAMES) if key in attrs}
    if raw.dtype.kind not in "iuf":
        return xr.Variable(stored.dims, raw, kept)
    raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
    sign = {"_Unsigned": str(attrs["_Unsigned"]).lower()} if "_Unsigned" in attrs else {}
    marks = {key: np.squeeze(attrs[key])[()] for key in _MISSING if key in attrs}
    if raw.dtype.kind == "f":
        marks = {key: mark.astype(raw.dtype) for key, mark in marks.items()}
    # xarray would unpack in the precision of these two.
    packing = {key: np.float64(np.ravel(attrs[key])[0]) for key in _PACKING if key in attrs}
    values, packed = _unpacked(raw, sign | marks | packing), _unpacked(raw, sign)

    limits = dict(zip(_LIMITS, np.ravel(attrs.get("valid_range", [])), strict=False))
    limits |= {key: np.ravel(attrs[key])[0] for key in _LIMITS if key in attrs}
    missing = np.zeros(raw.shape, dtype=bool)
    if raw.dtype.kind == "f":
        missing |= raw == np.float64(_FLOAT_FILL)
    elif attrs.get("netcdf") and "_FillValue" not in attrs and len(limits) < 2:
        missing |= packed == _INTEGER_FILLS.get(raw.dtype.name, np.nan)
    for key, limit in limits.items():
        side = 1 if key == "valid_max" else -1
        if limit.dtype.kind == "f" and raw.dtype.kind != "f":
            # A limit in the type of the unpacked values is in their units, to within rounding.
            missing |= side * (values - float(limit)) > abs(packing.get("scale_factor", 0)) / 2
        elif limit.dtype.kind in "iuf":
            # A limit is rounded, or unsigned, as the values are.
            if raw.dtype.kind == "f" or (packed.dtype != raw.dtype and limit < 0):
                limit = limit.astype(packed.dtype)
            missing |= packed > limit if side > 0 else packed < limit
    values = np.where(missing, np.nan, values) if missing.any() else values
    return xr.Variable(stored.dims, values, kept)


def _unpacked(raw: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    if not attrs:
        return raw
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        dataset = xr.decode_cf(xr.Dataset({"raw": ("cell", raw.ravel(), attrs)}))
        return dataset["raw"].to_numpy().reshape(raw.shape)
