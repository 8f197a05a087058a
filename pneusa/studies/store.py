"""The folder of cells: running one, and reading what it left."""

import json
import os
import shutil
import time
import traceback
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from pneusa.errors import PneusaError
from pneusa.studies.cell import Cell
from pneusa.studies.schema import Settings


@dataclass(frozen=True)
class CellStore:
    """A cell is done once its run has a metrics.json, which a run writes last and atomically."""

    root: Path

    def run_folder(self, key: str) -> Path:
        return self.root / key / "run"

    def metrics(self, key: str) -> Settings:
        return read_metrics(self.run_folder(key))

    def failure(self, key: str) -> str | None:
        note = self.root / key / "failure.txt"
        return note.read_text("utf-8") if note.is_file() and not self.metrics(key) else None

    def wall_seconds(self, key: str) -> float | None:
        try:
            return float((self.root / key / "seconds.txt").read_text())
        except (OSError, ValueError):
            return None

    def record_failure(self, key: str, message: str) -> None:
        write_atomically(self.root / key / "failure.txt", message)

    def run(self, cell: Cell) -> None:
        from pneusa import app

        folder = self.root / cell.key
        folder.mkdir(parents=True, exist_ok=True)
        # Another study, or a cluster job that outlived its study, may be at the same cell.
        with FileLock(folder / "lock"):
            if self.metrics(cell.key):
                return
            if not self._was_stopped(cell.key):
                shutil.rmtree(self.run_folder(cell.key), ignore_errors=True)
            (folder / "failure.txt").unlink(missing_ok=True)
            started = time.perf_counter()
            with (folder / "log.txt").open("w", encoding="utf-8", buffering=1) as log:
                try:
                    with redirect_stdout(log), redirect_stderr(log):
                        app.run(cell.arguments(self.run_folder(cell.key)))
                except PneusaError as error:
                    self.record_failure(cell.key, str(error))
                except (Exception, SystemExit) as error:
                    traceback.print_exc(file=log)
                    self.record_failure(cell.key, f"{type(error).__name__}: {error}")
                else:
                    write_atomically(folder / "seconds.txt", f"{time.perf_counter() - started:.2f}")

    def _was_stopped(self, key: str) -> bool:
        """Whether the cell's run neither finished nor failed, and left a checkpoint to resume."""
        run = self.run_folder(key)
        has_ended = (run / "metrics.json").exists() or self.failure(key) is not None
        return not has_ended and any(run.glob("checkpoints/*.ckpt"))


def read_metrics(run_folder: Path) -> Settings:
    """The metrics under dotted names; empty unless the run has finished."""
    try:
        return flatten(json.loads((run_folder / "metrics.json").read_bytes()))
    except (OSError, ValueError, AttributeError):
        return {}


def flatten(nested: Mapping[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for name, value in nested.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = value
        elif value and all(isinstance(item, str) for item in value):
            flat[prefix + name] = " ".join(value)
    return flat


def write_atomically(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_text(text, encoding="utf-8", newline="")
    partial.replace(path)
