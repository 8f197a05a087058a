"""Recognise a file by its first bytes, and list its numeric arrays."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pneusa.problem.files.contents import NUMERIC_KINDS, Contents, Stored, UnreadableError
from pneusa.problem.files.memory import as_csv, contents_of
from pneusa.problem.files.netcdf import read_hdf5, read_netcdf3
from pneusa.problem.files.rows import sheet_rows, split_rows
from pneusa.problem.files.spec import Request
from pneusa.problem.files.table import read_table

_FORMATS = "NPY, NPZ, MAT, NetCDF, HDF5, XLSX or a text table"
_BINARY_SUFFIXES = {".npy", ".npz", ".nc", ".nc4", ".h5", ".hdf5", ".xlsx"}
_OTHER_SPREADSHEET = (
    "is a spreadsheet in a format that is not read. Open it, and save it as .xlsx or CSV, "
    "without a password."
)


def open_contents(request: Request) -> Contents:
    path, values = request.spec.path, request.spec.values
    if path is None:
        text = as_csv(values)
        return contents_of(values) if text is None else read_table(split_rows(text, "."), request)
    with damage_reported():
        if path.is_dir():
            raise UnreadableError(f"is a folder. Expected a file: {_FORMATS}.")
        if not path.exists():
            raise UnreadableError("does not exist. Check `path`.")
        contents = _read(path, request)
    if not contents.arrays and contents.matrix is None and not contents.cells:
        raise UnreadableError("holds no numeric array. Save the values as plain arrays.")
    return contents


@contextmanager
def damage_reported() -> Iterator[None]:
    try:
        yield
    except UnreadableError:
        raise
    except PermissionError as error:
        raise UnreadableError("can't be opened: permission denied.") from error
    except Exception as error:  # The libraries raise a dozen types on a damaged file.
        cause = (str(error).splitlines() or [type(error).__name__])[0][:100]
        raise UnreadableError(
            f"can't be read, and may be truncated or damaged ({cause}). Save or copy it again."
        ) from error


def _read(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        head = file.read(128)
    suffix = path.suffix.lower()
    if not head:
        raise UnreadableError(f"is empty. Expected {_FORMATS}.")
    if head.startswith(b"\x93NUMPY"):
        return _read_npy(path)
    if head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
        return _read_zip(path, request)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise UnreadableError(_OTHER_SPREADSHEET)
    if head.startswith(b"MATLAB 7.3") or _is_hdf5(path):
        return read_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return read_netcdf3(path)
    if head.startswith(b"MATLAB 5") or (suffix == ".mat" and b"\0" in head):
        return _read_mat(path)
    if head[:1] == b"\x80" and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise UnreadableError("is a pickle, which is never loaded. Save it with numpy.savez.")
    if head.startswith(b"version https://git-lfs"):
        raise UnreadableError("is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if suffix in _BINARY_SUFFIXES:
        raise UnreadableError(f"does not start like a {suffix} file. Save or copy it again.")
    # Instruments often call their text tables .xls.
    if suffix in (".xls", ".ods", ".fods") and head.lstrip(b"\xef\xbb\xbf \r\n")[:1] == b"<":
        raise UnreadableError(_OTHER_SPREADSHEET)
    return read_table(split_rows(path.read_bytes(), request.spec.decimal), request)


def _is_hdf5(path: Path) -> bool:
    """The signature follows a user's block of 0, 512, 1024, … bytes."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


@contextmanager
def _pickles_refused() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise UnreadableError(
            "holds pickled Python objects, which are never loaded. Save plain numeric arrays."
        ) from error


def _read_npy(path: Path) -> Contents:
    with _pickles_refused():
        values = np.load(path, allow_pickle=False)
    if values.dtype.names:
        records = {name: values[name] for name in values.dtype.names}
        return Contents(_numeric(records))
    return Contents.of(values) if values.dtype.kind in NUMERIC_KINDS else Contents()


def _read_zip(path: Path, request: Request) -> Contents:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return read_table(sheet_rows(path, request.spec.sheet), request)
        if "xl/workbook.bin" in names or "content.xml" in names or "Index/Document.iwa" in names:
            raise UnreadableError(_OTHER_SPREADSHEET)
        members = [name for name in names if name.endswith(".npy")]
        if not members:
            raise UnreadableError(
                "is a zip archive without NumPy arrays, such as a PyTorch pickle. Export it as "
                f"{_FORMATS}."
            )
        arrays, refusal = {}, None
        for member in members:
            try:
                with _pickles_refused(), archive.open(member) as file:
                    arrays[member[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
            except UnreadableError as error:
                refusal = error  # Pickled notes beside plain arrays do no harm.
    if refusal and not arrays:
        raise refusal
    return Contents(_numeric(arrays))


def _read_mat(path: Path) -> Contents:
    import scipy.io

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        variables = scipy.io.loadmat(file)
    pending = [(name, value) for name, value in variables.items() if not name.startswith("__")]
    arrays = {}
    while pending:
        name, value = pending.pop(0)
        if not isinstance(value, np.ndarray):
            continue
        if value.dtype.names and value.size == 1:
            pending += [(f"{name}/{key}", value[key].item()) for key in value.dtype.names]
        else:
            arrays[name] = value
    cells = [
        name
        for name, value in arrays.items()
        if value.dtype == object and any(np.asarray(cell).dtype.kind != "U" for cell in value.flat)
    ]
    return Contents(_numeric(arrays), cells=tuple(cells))


def _numeric(arrays: dict[str, np.ndarray]) -> dict[str, Stored]:
    return {
        name: Stored.of(values)
        for name, values in arrays.items()
        if values.dtype.kind in NUMERIC_KINDS
    }
