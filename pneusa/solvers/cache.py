"""Results on disk, keyed by everything that affects them."""

import hashlib
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from filelock import FileLock
from numpy.lib.format import read_array

from pneusa import __version__
from pneusa.errors import noting_warnings, warn

Arrays = Mapping[str, np.ndarray]

# Raise this when a solver's results change.
_REVISION = 3
_WARNINGS = "cache warnings"


def cache_folder() -> Path:
    if folder := os.environ.get("PNEUSA_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pneusa"


def cached(kind: str, key: tuple[object, ...], compute: Callable[[], Arrays]) -> Arrays:
    """Of several runs that want one entry, one computes it and the others wait."""
    digest = hashlib.sha256(repr((__version__, _REVISION)).encode())
    for part in key:
        if isinstance(part, np.ndarray):
            part = (part.dtype, part.shape, hashlib.sha256(part.tobytes()).hexdigest())
        digest.update(repr(part).encode() + b"\0")
    path = cache_folder() / f"{kind}-{digest.hexdigest()[:32]}.npz"
    with ExitStack() as held:
        # In a folder that can't be written, it is the write that complains.
        # Some cluster file systems have no locks; there the checksum catches a mixed-up entry.
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_suffix(".lock")))
        arrays = _read(path)
        if arrays is None:
            # A result read from the cache must repeat its warnings.
            with noting_warnings() as notes:
                arrays = dict(compute())
            _write(path, {**arrays, _WARNINGS: np.array(notes, dtype=str)})
            return arrays
    for message in arrays.pop(_WARNINGS):
        warn(str(message))
    return arrays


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
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        warn(f"The cache {path.parent} can't be written ({error.strerror}). Set PNEUSA_CACHE.")
