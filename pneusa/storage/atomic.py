"""The one way to write a file, and the one way to lock one."""

import glob
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock, Timeout


class PartialFile(io.FileIO):
    """Holds a failed write's error until `check`: HDF5 can't close a file whose writes raise."""

    _error: OSError | None = None

    def write(self, data: Any, /) -> int:
        left = whole = memoryview(data).cast("B")
        with self._holding_errors():
            while left and self._error is None:
                left = left[super().write(left) :]
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        with self._holding_errors():
            super().truncate(size)
        return self.tell() if size is None else size

    def check(self) -> None:
        if self._error:
            raise self._error

    @contextmanager
    def _holding_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error


@contextmanager
def writing(path: Path) -> Iterator[PartialFile]:
    """A file that replaces `path` once it is whole and on the disk. An `OSError` names `path`.

    It is made beside `path`, as a move from another file system is a copy and can be cut short.
    """
    partial = path.with_name(f".{path.name}.{uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with PartialFile(partial, "w+") as file:
            try:
                yield file
            finally:
                file.check()
            # A network's disk may report only now that it is full.
            os.fsync(file.fileno())
        try:
            partial.replace(path)
        except FileNotFoundError:  # Another writer has finished first, and cleared up.
            if not path.exists():
                raise
        for stale in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            with suppress(OSError):
                stale.unlink()
    except OSError as error:
        if error.errno is None or error.filename not in (None, partial, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write(path: Path, contents: str | bytes) -> None:
    with writing(path) as file:
        file.write(contents.encode() if isinstance(contents, str) else contents)


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Holds the system's lock on `path`. Without `wait`, one that is taken raises `TimeoutError`.

    Where the file system has no locks, as on some clusters, nothing is held. A marker file would
    stay for good once its holder was killed on another host.
    """
    with ExitStack() as held:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path, blocking=wait, fallback_to_soft=False))
        except Timeout:
            raise
        except OSError:  # In a folder that can't be written, it is the write that complains.
            pass
        yield
