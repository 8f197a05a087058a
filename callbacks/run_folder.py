"""Writes a run's metrics, solution and last checkpoint."""

import json
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr
from lightning import LightningModule, Trainer

from pneusa.errors import BlowUpError
from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model

from .base import AfterTest

_SECONDS_BETWEEN_CHECKPOINTS = 60


def solution_dataset(model: Model, evaluation: Evaluation) -> xr.Dataset:
    axes = model.data.problem.axes
    coordinates = {"t": model.data.output_times, **{axis.name: axis.coordinates for axis in axes}}
    samples = np.array(evaluation.samples)
    dataset = xr.Dataset(
        {name: (("sample", *coordinates), values) for name, values in evaluation.solution.items()},
        coords={"sample": samples, **coordinates},
        attrs={"method": evaluation.method, "equation": model.data.problem.equation.signature()},
    )
    return dataset if len(samples) > 1 else dataset.squeeze("sample", drop=True)


class RunFolder(AfterTest):
    """`metrics.json` comes last, so a folder that has it is complete."""

    def __init__(self, folder: Path, *, solution: bool = True) -> None:
        self.folder, self.solution = Path(folder), solution
        self.warnings: list[str] = []
        self._saved = monotonic()

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        self.folder.mkdir(parents=True, exist_ok=True)
        evaluation.metrics["warnings"] = self.warnings
        try:
            text = json.dumps(evaluation.metrics, indent=1, allow_nan=False)
        except ValueError:
            raise BlowUpError(
                "An error is not finite: a solution grew beyond the range of its precision. "
                "Try a smaller --model.step or more --data.background_modes."
            ) from None
        if self.solution:
            dataset = solution_dataset(model, evaluation)
            self._write("solution.nc", lambda path: dataset.to_netcdf(path, engine="h5netcdf"))
        self._write("metrics.json", lambda path: path.write_text(text + "\n", encoding="utf-8"))
        return {}

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.strategy.broadcast(monotonic() - self._saved > _SECONDS_BETWEEN_CHECKPOINTS):
            self._save_checkpoint(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save_checkpoint(trainer)

    def _save_checkpoint(self, trainer: Trainer) -> None:
        if trainer.checkpoint_callback is not None:
            trainer.save_checkpoint(self.folder / "checkpoints" / "last.ckpt", weights_only=False)
        self._saved = monotonic()

    def _write(self, name: str, write: Callable[[Path], object]) -> None:
        partial = self.folder / f".{name}.partial"
        write(partial)
        partial.replace(self.folder / name)
