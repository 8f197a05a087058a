"""Progress bars for solves that take more than a moment."""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

SHOW_PROGRESS = ContextVar("show_progress", default=True)


def progress(items: Iterable[Item], label: str | None, total: int | None = None) -> Iterable[Item]:
    if label is None or not SHOW_PROGRESS.get():
        return items
    return tqdm(items, desc=label, total=total, delay=2, mininterval=1, leave=False)
