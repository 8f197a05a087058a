"""The folder of cells: running one, and reading what it left."""

import time
import traceback
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pneusa import app
from pneusa.app.folders import FolderTakenError
from pneusa.app.messages import showing_warnings
from pneusa.errors import InputError, PneusaError, warn
from pneusa.storage.atomic import locked, write
from pneusa.storage.formats import METRICS, read_json
from pneusa.studies.cell import Cell
from pneusa.studies.schema import Settings


@dataclass(frozen=True)
class CellStore:
    """A cell is done once its run has a metrics.json, which a run writes last and atomically."""

    root: Path

    @cached_property
    def _roots(self) -> list[Path]:
        """Studies that ran alone, before a collection joined them, have cells of their own."""
        return [self.root, *sorted(self.root.parent.glob(f"*/{self.root.name}"))]

    def folder(self, key: str) -> Path:
        """Where the cell was finished, or else begun, or else the place for a new one."""
        folders = [root / key for root in self._roots]
        return max(folders, key=lambda own: ((own / "run" / METRICS).is_file(), own.is_dir()))

    def run_folder(self, key: str) -> Path:
        return self.folder(key) / "run"

    def metrics(self, key: str) -> Settings:
        return read_metrics(self.run_folder(key))

    def failure(self, key: str) -> str | None:
        note = self.folder(key) / "failure.txt"
        return note.read_text("utf-8") if note.is_file() and not self.metrics(key) else None

    def wall_seconds(self, key: str) -> float | None:
        try:
            return float((self.folder(key) / "seconds.txt").read_text())
        except (OSError, ValueError):
            return None

    def record_failure(self, key: str, message: str) -> None:
        write(self.folder(key) / "failure.txt", message)

    def run(self, cell: Cell) -> None:
        """Resumes the cell if it has a checkpoint, however its last attempt ended."""
        folder = self.folder(cell.key)
        # Another study, or a cluster job that outlived its study, may be at the same cell.
        try:
            with locked(folder / "lock", wait=False):
                pass
        except TimeoutError:
            warn(f"Another process is running {cell.name}. This one waits for it.")
        with locked(folder / "lock"):
            if self.metrics(cell.key):
                return
            (folder / "failure.txt").unlink(missing_ok=True)
            started = time.perf_counter()
            with (folder / "log.txt").open("w", encoding="utf-8", buffering=1) as log:
                try:
                    with redirect_stdout(log), redirect_stderr(log), showing_warnings():
                        self._fit(cell)
                except PneusaError as error:
                    self.record_failure(cell.key, str(error))
                except Exception as error:
                    traceback.print_exc(file=log)
                    self.record_failure(cell.key, f"{type(error).__name__}: {error}")
                else:
                    write(folder / "seconds.txt", f"{time.perf_counter() - started:.2f}")

    def _fit(self, cell: Cell) -> None:
        out = self.run_folder(cell.key)
        try:
            app.run(cell.arguments(out))
        except FolderTakenError as taken:
            # The cell's key vouches for the run, although its metrics are damaged, its data files
            # have moved, or its settings were spelled another way.
            if not self.metrics(cell.key):
                taken.claim.adopt()
                app.run(cell.arguments(out))


def read_metrics(run_folder: Path) -> Settings:
    """The metrics under dotted names; empty unless the run has finished."""
    try:
        return flatten(read_json("metrics", run_folder / METRICS))
    except InputError:  # A later version's results must not be run over.
        raise
    except (OSError, ValueError):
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
