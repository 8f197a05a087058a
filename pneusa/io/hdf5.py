"""The formats built on HDF5: NetCDF 4, MAT v7.3 and plain HDF5."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray.core import indexing

from pneusa.io.conventions import ATTRIBUTES
from pneusa.io.query import UnreadableError
from pneusa.io.variables import unreadable

_COMPLEX_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))
_MATLAB_CONVERSIONS = {"cell": "cell2mat", "sparse": "full", "table": "table2array"}


class _Hdf5Array(xr.backends.BackendArray):
    """Reads only the slices that are used. MATLAB stores the transpose of what its user sees."""

    def __init__(self, stored: h5py.Dataset, *, matlab: bool) -> None:
        self.stored, self.order = stored, slice(None, None, -1 if matlab else 1)
        self.shape = stored.shape[self.order]
        self.dtype = np.dtype(complex) if stored.dtype.names else stored.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        try:
            values = np.asarray(self.stored[key[self.order]])
        except OSError:
            # A chunk may skip an optional filter, so only a failed read shows that one is needed.
            options = self.stored.id.get_create_plist()
            for number, *_ in map(options.get_filter, range(options.get_nfilters())):
                if not h5py.h5z.filter_avail(number):
                    raise UnreadableError(
                        f"has '{self.stored.name}' compressed with HDF5's filter {number}, which "
                        "is not installed. Set HDF5_PLUGIN_PATH, or save it with gzip."
                    ) from None
            raise
        if values.dtype.names:
            real, imaginary = values.dtype.names
            values = values[real] + 1j * values[imaginary]
        return values.transpose(range(values.ndim)[self.order])


def open_hdf5(path: Path, *, matlab: bool) -> xr.Dataset:
    """Every numeric array, under a name such as `group/u`, not yet read or decoded."""
    with ExitStack() as stack:
        file = stack.enter_context(h5py.File(path, "r"))
        is_netcdf = "_NCProperties" in file.attrs or path.suffix.lower() in (".nc", ".nc4")
        found = dict(_members(file, "", [file], matlab=matlab))
        sizes: dict[Any, int] = {}
        for name, item in found.items():
            item.attrs["netcdf"] = is_netcdf
            # HDF5 lets arrays of different lengths use one label, or one array use it twice.
            if len(set(item.dims)) < item.ndim or any(
                sizes.setdefault(dim, size) != size for dim, size in item.sizes.items()
            ):
                item.dims = [f"{name}#{i}/{dim}" for i, dim in enumerate(item.dims)]
        dataset = xr.Dataset(found)
        dataset.set_close(stack.pop_all().close)
    return dataset


def matlab_object(name: str, kind: str) -> xr.Variable:
    convert = _MATLAB_CONVERSIONS.get(kind, "double")
    return unreadable(
        f"has '{name}' as a MATLAB {kind}, which is not read. Save a plain array, such as "
        f"{convert}({name.replace('/', '.')})."
    )


def _members(
    group: h5py.Group, prefix: str, parents: list[h5py.Group], *, matlab: bool
) -> Iterator[tuple[str, xr.Variable]]:
    """Follows soft and external links, which h5py's `visit` leaves out."""
    for key in group:
        name, item = prefix + key, None
        with suppress(RuntimeError):  # Links in a circle.
            item = group.get(key)
        if item is None:
            link = group.get(key, getlink=True)
            target = " in ".join(getattr(link, a) for a in ("path", "filename") if hasattr(link, a))
            if not target:
                raise OSError(f"'{name}' can't be opened")
            yield name, unreadable(f"has '{name}' as a link to {target}, which is missing.")
            continue
        kind = _text(item.attrs.get("MATLAB_class", ""))
        if key.startswith("#") or kind in ("char", "string") or "MATLAB_empty" in item.attrs:
            continue
        if "MATLAB_sparse" in item.attrs:
            yield name, matlab_object(name, "sparse")
        elif kind == "cell" or "MATLAB_object_decode" in item.attrs:
            yield name, matlab_object(name, kind)
        elif isinstance(item, h5py.Group) and item not in parents:
            yield from _members(item, f"{name}/", [*parents, item], matlab=matlab)
        elif isinstance(item, h5py.Dataset) and _holds_numbers(item):
            yield name, _variable(name, item, matlab=matlab)
        elif isinstance(item, h5py.Dataset) and item.ndim == 1:
            for column in item.dtype.names or ():
                if item.dtype[column].kind in "biufc":
                    yield f"{name}/{column}", xr.Variable(f"{name}_rows", item[column])


def _holds_numbers(stored: h5py.Dataset) -> bool:
    return (
        (stored.dtype.kind in "biufc" or stored.dtype.names in _COMPLEX_PARTS)
        and stored.shape is not None
        and "not a netCDF variable" not in _text(stored.attrs.get("NAME", ""))
    )


def _variable(name: str, stored: h5py.Dataset, *, matlab: bool) -> xr.Variable:
    dims = [f"{name}_dim_{i}" for i in range(stored.ndim)]
    for i, dim in enumerate(() if matlab else stored.dims):
        dims[i] = dim[0].name.lstrip("/") if len(dim) else dim.label or dims[i]
    if stored.is_scale and stored.ndim == 1:
        dims = [stored.name.lstrip("/")]
    attrs = {key: stored.attrs[key] for key in ATTRIBUTES if key in stored.attrs}
    attrs |= {key: _text(value) for key, value in attrs.items() if isinstance(value, bytes)}
    # Zero is HDF5's default, and can't be told from data. NetCDF has its own conventions.
    if stored.dtype.kind in "iuf" and stored.fillvalue and "_NCProperties" not in stored.file.attrs:
        attrs["missing_value"] = np.append(attrs.get("missing_value", []), stored.fillvalue)
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Hdf5Array(stored, matlab=matlab)), attrs)


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
