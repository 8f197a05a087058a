"""Results on disk, keyed by everything that affects them."""

import hashlib
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import nan
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from numpy.lib.format import read_array

from pneusa import __version__
from pneusa.errors import InputError, noting_warnings, warn
from pneusa.storage.atomic import locked, writing

Arrays = Mapping[str, np.ndarray]

# Raise this when a solver's results change.
_REVISION = 11
_WARNINGS = "cache warnings"
_GIGABYTES = 10
# The folder may hold a user's files too, and those are never removed.
_ENTRY = re.compile(r"\.?([\w -]+-[0-9a-f]{32})\.(npz|.*partial)")


def cache_folder() -> Path:
    if folder := os.environ.get("PNEUSA_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pneusa"


def cache_limit() -> float:
    """In bytes."""
    text = os.environ.get("PNEUSA_CACHE_GB") or str(_GIGABYTES)
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = nan
    if not gigabytes >= 0:
        raise InputError(f"PNEUSA_CACHE_GB must be a number of gigabytes, such as 10, not {text}.")
    return gigabytes * 1e9


def cached(kind: str, key: tuple[object, ...], compute: Callable[[], Arrays]) -> Arrays:
    """Of several runs that want one entry, one computes it and the others wait."""
    digest = hashlib.sha256(repr((__version__, _REVISION)).encode())
    for part in key:
        if isinstance(part, np.ndarray):
            part = (part.dtype, part.shape, hashlib.sha256(part.tobytes()).hexdigest())
        digest.update(repr(part).encode() + b"\0")
    path = cache_folder() / f"{kind}-{digest.hexdigest()[:32]}.npz"
    limit = cache_limit()
    with locked(path.with_suffix(".lock")):
        arrays = _read(path)
        if arrays is None:
            # A result read from the cache must repeat its warnings.
            with noting_warnings() as notes:
                arrays = dict(compute())
            if sum(array.nbytes for array in arrays.values()) < limit:
                _write(path, {**arrays, _WARNINGS: np.array(notes, dtype=str)})
            _trim(path.parent, limit)
            return arrays
        with suppress(OSError):
            os.utime(path)
    for message in arrays.pop(_WARNINGS):
        warn(str(message))
    return arrays


def _trim(folder: Path, limit: float) -> None:
    """Removes the entries that were used longest ago, until the rest fit the limit."""
    entries = []
    for path in folder.glob("*-*"):
        with suppress(OSError):  # Another run may be trimming too.
            if entry := _ENTRY.fullmatch(path.name):
                status, lock = path.stat(), folder / f"{entry[1]}.lock"
                entries.append((status.st_mtime_ns, status.st_size, path, lock))
    excess = sum(size for _, size, *_ in entries) - limit
    for _, size, path, lock in sorted(entries):
        if excess <= 0:
            break
        # One that is being read or written stays.
        with suppress(OSError), locked(lock, wait=False):
            path.unlink()
            excess -= size
            lock.unlink()


def _read(path: Path) -> dict[str, np.ndarray] | None:
    try:
        arrays = {}
        with ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    arrays[name.removesuffix(".npy")] = read_array(member, allow_pickle=False)
                    # The checksum is tested only at the end, which a damaged shape may not reach.
                    if member.read(1):
                        return None
    except Exception:  # Damage shows as a bad checksum, or as any error of the zip and NPY readers.
        return None
    return arrays if _WARNINGS in arrays else None


def _write(path: Path, arrays: Arrays) -> None:
    try:
        with writing(path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
    except OSError as error:
        warn(f"The cache {path.parent} can't be written ({error.strerror}). Set PNEUSA_CACHE.")
