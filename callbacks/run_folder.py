"""Writes a run's metrics, solution and last checkpoint."""

from pathlib import Path
from time import monotonic
from typing import Any

import xarray as xr
from lightning import LightningModule, Trainer

from pneusa.errors import noted_warnings
from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.run_folder import (
    metrics_text,
    solution_dataset,
    write_atomically,
    write_metrics,
)
from pneusa.models.base import Model
from pneusa.problem.case import Case

from .base import AfterTest

_SECONDS_BETWEEN_CHECKPOINTS = 60


def solution_of(data: Case, evaluation: Evaluation) -> xr.Dataset:
    fields = evaluation.solution
    return solution_dataset(
        data.problem, evaluation.samples, data.output_times, fields, evaluation.method
    )


class Warnings(AfterTest):
    """Adds the run's warnings to the metrics, and ends a run whose metrics are not finite."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        metrics_text(evaluation.metrics)
        return {"warnings": noted_warnings()}


class RunFolder(AfterTest):
    """Writes `solution.nc`, `metrics.json` and, while training, `checkpoints/last.ckpt`."""

    def __init__(self, folder: Path, *, solution: bool = True) -> None:
        self.folder, self.solution = Path(folder), solution
        self._saved = monotonic()

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.solution:
            dataset = solution_of(model.data, evaluation)
            path = self.folder / "solution.nc"
            write_atomically(path, lambda partial: dataset.to_netcdf(partial, engine="h5netcdf"))
        write_metrics(self.folder, evaluation.metrics | {"warnings": noted_warnings()})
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
