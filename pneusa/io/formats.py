"""Recognises a file by its first bytes, and opens it as a dataset."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import xarray as xr

from pneusa.errors import InputError
from pneusa.io.delimited import read_delimited
from pneusa.io.hdf5 import matlab_object, open_hdf5
from pneusa.io.memory import from_memory
from pneusa.io.query import Query, UnreadableError
from pneusa.io.tables import from_array
from pneusa.io.text import read_text
from pneusa.io.variables import KINDS, unreadable, variable
from pneusa.io.workbook import read_workbook

_FORMATS = "NPY, NPZ, MAT, NetCDF, HDF5, XLSX or a text table"
_OTHER_SPREADSHEET = (
    "is a spreadsheet in a format that is not read. Open it, and save it as .xlsx or CSV, "
    "without a password."
)
_OTHER_ARCHIVE = f"is a zip archive without arrays, such as a PyTorch pickle. Export {_FORMATS}."
_FAILURES = {
    FileNotFoundError: "does not exist. Check `path`.",
    IsADirectoryError: f"is a folder. Expected a file: {_FORMATS}.",
    PermissionError: "can't be opened: permission denied.",
    MemoryError: "holds more than fits in memory. Save a part of it.",
    BlockingIOError: "is locked by a program that writes it. Close it there.",
}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0|(\xef\xbb\xbf)?\s*<(?i:\?xml|html|!doctype|table)": _OTHER_SPREADSHEET,
    rb"\x80[\x02-\x05]": "is a pickle, which is never loaded. Save it with numpy.savez.",
    rb"CDF\x05": "is NetCDF's CDF-5, which is not read. Convert it: `nccopy -k nc4 OLD NEW`.",
    rb"# Created by Octave|# name: \w+\s+# type: |Octave-1-": (
        "is in Octave's own format, which is not read. Save it with `save -v7`."
    ),
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "is compressed. Unpack it.",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
}
# NumPy's own limit allows only a few hundred named columns.
_MAX_NPY_HEADER = 2**22


def open_dataset(query: Query) -> xr.Dataset:
    """All that a setting's file or array holds, under its own names. Close it after use."""
    if (path := query.spec.path) is None:
        return from_memory(query.spec.values, query)
    path = path.expanduser() if path.parts[:1] == ("~",) else path
    with damage_reported(), path.open("rb") as file:
        if not (head := file.peek()[:128]):
            raise UnreadableError(f"is empty. Expected {_FORMATS}.")
        if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
            return open_hdf5(path, matlab=head.startswith(b"MATLAB"))
        for cause in (cause for start, cause in _REFUSED.items() if re.match(start, head)):
            raise UnreadableError(cause)
        if head.startswith(b"\x93NUMPY"):
            return from_array(np.load(path, max_header_size=_MAX_NPY_HEADER), query)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _zip(file, query)
        if head.startswith((b"CDF\x01", b"CDF\x02")):
            dataset = xr.load_dataset(file, engine="scipy", decode_cf=False)
            for item in dataset.variables.values():
                item.attrs["netcdf"] = True
            return dataset
        if head.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in head):
            return _mat(file)
        if (suffix := path.suffix.lower()) in (".npy", ".npz", ".nc", ".h5", ".hdf5", ".xlsx"):
            raise UnreadableError(f"does not start like a {suffix} file. Save or copy it again.")
        return read_delimited(read_text(path), query)


@contextmanager
def damage_reported() -> Iterator[None]:
    try:
        yield
    except (UnreadableError, InputError):
        raise
    except Exception as error:  # The libraries raise a dozen types on a damaged file.
        raise UnreadableError(_cause(error)) from error


def _cause(error: Exception) -> str:
    if "allow_pickle" in str(error):
        return "holds pickled Python objects, which are never loaded. Save plain numeric arrays."
    detail = (str(error).splitlines() or [type(error).__name__])[0][:100]
    damaged = f"can't be read, and may be truncated or damaged ({detail}). Save or copy it again."
    return next((text for kind, text in _FAILURES.items() if isinstance(error, kind)), damaged)


def _zip(file: IO[bytes], query: Query) -> xr.Dataset:
    archive, found = np.load(file, max_header_size=_MAX_NPY_HEADER), {}
    if "xl/workbook.xml" in archive:
        return read_workbook(file, query)
    if not (names := [name[:-4] for name in archive.zip.namelist() if name.endswith(".npy")]):
        is_sheet = {"xl/workbook.bin", "content.xml", "Index/Document.iwa"} & {*archive}
        raise UnreadableError(_OTHER_SPREADSHEET if is_sheet else _OTHER_ARCHIVE)
    for name in names:
        try:
            found[name] = variable(name, archive[name])
        except ValueError as error:
            found[name] = unreadable(_cause(error))
    return xr.Dataset({name: item for name, item in found.items() if item.dtype.kind in KINDS})


def _mat(file: IO[bytes]) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):
        loaded = [item for item in scipy.io.loadmat(file).items() if not item[0].startswith("__")]
    return xr.Dataset(dict(found for item in loaded for found in _mat_variables(*item)))


def _mat_variables(name: str, value: Any) -> Iterator[tuple[str, xr.Variable]]:
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        # SciPy keeps an object's name and class among its fields, and calls them all None.
        texts = [cell.decode() if isinstance(cell, bytes) else cell for cell in value.item()]
        texts = [text for text in texts if isinstance(text, str)]
        name = texts[0] if name == "None" else name
        yield name, matlab_object(name, texts[-1])
    elif isinstance(value, str):  # SciPy's note of a variable that it couldn't read.
        raise OSError(value)
    elif scipy.sparse.issparse(value):
        yield name, matlab_object(name, "sparse")
    elif value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _mat_variables(f"{name}/{key}", value[key].item())
    elif value.dtype.kind in KINDS:
        yield name, variable(name, value)
    elif value.dtype == object and any(np.asarray(cell).dtype.kind != "U" for cell in value.flat):
        yield name, matlab_object(name, "cell")
