"""What the user hears of warnings, of Lightning's log, and of failures inside libraries."""

import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pneusa.errors import PneusaError, PneusaWarning

# Lightning's tips are about data loaders and services that these runs don't have.
_IRRELEVANT_WARNINGS = (
    "args parameter is intended",
    "does not have many workers",
    "has `__len__` defined",
    "smaller than the logging interval",
    "LeafSpec",
    "exists and is not empty",
    "The dirpath has changed",
    "callbacks used to create the checkpoint",
    "resuming from a checkpoint that ended before the epoch ended",
    "it is recommended to use `Trainer.devices=1",
    "sync_dist=True",
    "will run with no optimizer",
    "The `srun` command is available",
    "GPU available but not used",
)
# A profiler and a verbose callback speak through the log.
_LOG_LEVELS = {
    "lightning.fabric": logging.WARNING,
    "lightning.pytorch": logging.WARNING,
    "lightning.pytorch.profilers": logging.INFO,
    "lightning.pytorch.callbacks.early_stopping": logging.INFO,
}
_OUT_OF_MEMORY = ("DefaultCPUAllocator", "bad_alloc", "out of memory", "ALLOC_FAILED")


def _print_warning(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def showing_warnings(show: Callable[[str], object] = _print_warning) -> Iterator[None]:
    """Hands each of pneusa's warnings to `show`, once."""
    usual, seen = warnings.showwarning, set[str]()

    def divert(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is not PneusaWarning:
            usual(message, category, *place)
        elif str(message) not in seen:
            seen.add(str(message))
            show(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = divert  # type: ignore[assignment]
        yield


@contextmanager
def quiet_lightning() -> Iterator[None]:
    with ExitStack() as restoring, warnings.catch_warnings():
        for name, level in _LOG_LEVELS.items():
            logger = logging.getLogger(name)
            restoring.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        for text in _IRRELEVANT_WARNINGS:
            warnings.filterwarnings("ignore", message=f"(?s).*{text}")
        yield


@contextmanager
def explaining_failures() -> Iterator[None]:
    """Short errors for a lack of memory or of disk, and for a lost process."""
    usual = threading.excepthook

    def report(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard's writer raises its error again in the thread that logs.
        is_writer = type(failure.thread).__module__.startswith("tensorboard")
        if not (is_writer and isinstance(failure.exc_value, OSError)):
            usual(failure)

    threading.excepthook = report
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        text = str(error)
        if isinstance(error, MemoryError) or any(sign in text for sign in _OUT_OF_MEMORY):
            raise PneusaError(
                f"The run is out of {'GPU ' * ('CUDA' in text)}memory. Use fewer points, outputs "
                "or initial states, or for training a smaller --model.memory_budget."
            ) from None
        if "by peer" in text or "remote process exited" in text:
            raise PneusaError("Another process of this run has ended. See its error.") from None
        raise
    finally:
        threading.excepthook = usual
