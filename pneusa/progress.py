"""What a run prints: its messages, and the progress of solves that take more than a moment."""

import sys
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import TextIO, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

SHOW_PROGRESS = ContextVar("show_progress", default=True)
SECONDS_BETWEEN_LINES = 30.0
SECONDS_TO_FIRST_ITERATION = 3.0


def progress(items: Iterable[Item], label: str | None, total: int | None = None) -> Iterable[Item]:
    if label is None or not SHOW_PROGRESS.get():
        return items
    if not shows_bars(sys.stderr):
        return _in_lines(items, label, len(items) if isinstance(items, Sized) else total)
    return tqdm(items, desc=label, total=total, delay=2, mininterval=1, leave=False)


def shows_bars(stream: object) -> bool:
    """A terminal or a notebook redraws a line, where a log file would keep every one."""
    return "ipykernel" in sys.modules or bool(getattr(stream, "isatty", bool)())


def _in_lines(items: Iterable[Item], label: str, total: int | None) -> Iterator[Item]:
    said = monotonic()
    for done, item in enumerate(items):
        if monotonic() - said > SECONDS_BETWEEN_LINES:
            said = monotonic()
            say(f"{label}: {done}" + f" of {total}" * bool(total), sys.stderr)
        yield item


@contextmanager
def quietly(quiet: bool = True) -> Iterator[None]:
    before = SHOW_PROGRESS.set(SHOW_PROGRESS.get() and not quiet)
    try:
        yield
    finally:
        SHOW_PROGRESS.reset(before)


def say(text: str, stream: TextIO | None = None) -> None:
    """Prints at once. A console that lacks ε must not end a run."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    with tqdm.external_write_mode(stream, nolock=True):  # Bars are drawn again below it.
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
