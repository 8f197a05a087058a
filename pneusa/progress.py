"""What a run prints: its messages, and progress bars for solves that take more than a moment."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

SHOW_PROGRESS = ContextVar("show_progress", default=True)


def progress(items: Iterable[Item], label: str | None, total: int | None = None) -> Iterable[Item]:
    if label is None or not SHOW_PROGRESS.get():
        return items
    return tqdm(items, desc=label, total=total, delay=2, mininterval=1, leave=False)


@contextmanager
def quietly(quiet: bool = True) -> Iterator[None]:
    before = SHOW_PROGRESS.set(SHOW_PROGRESS.get() and not quiet)
    try:
        yield
    finally:
        SHOW_PROGRESS.reset(before)


def say(text: str) -> None:
    """Prints. A console that lacks ε must not end a run."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
