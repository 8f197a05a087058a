"""Writes a run's metrics, solution and checkpoints."""

from io import BytesIO
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

import torch
import xarray as xr
from lightning import LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from pneusa.errors import noted_warnings
from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.run_folder import (
    LAST_CHECKPOINT,
    metrics_text,
    solution_dataset,
    write_atomically,
    write_bytes,
    write_metrics,
)
from pneusa.hardware import device_name
from pneusa.models.base import Model
from pneusa.models.direct import Direct
from pneusa.problem.case import Case
from pneusa.problem.learned import learned_dataset

from .base import AfterTest

_SECONDS_BETWEEN_CHECKPOINTS = 60
# A snapshot is followed by this many times its own cost in training.
_TRAINING_PER_SNAPSHOT = 100
# The key of a checkpoint that says whether its training had ended.
IS_TRAINED = "pneusa_is_trained"


def solution_of(data: Case, evaluation: Evaluation) -> xr.Dataset:
    fields = evaluation.solution
    return solution_dataset(
        data.problem, evaluation.samples, data.output_times, fields, evaluation.method
    )


def _write(dataset: xr.Dataset, path: Path) -> None:
    write_atomically(path, lambda partial: dataset.to_netcdf(partial, engine="h5netcdf"))


class Warnings(AfterTest):
    """Adds the run's device and warnings to the metrics, and ends a run if any is not finite."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        metrics_text(evaluation.metrics)
        trainer = model.trainer
        device = {"device": device_name(trainer.strategy.root_device)}
        return device | {"devices": trainer.world_size, "warnings": noted_warnings()}


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's go through the temporary folder, and a full disk then truncates the last one."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            write_bytes(Path(path), _serialised(checkpoint))


def _serialised(checkpoint: dict[str, Any]) -> bytes:
    torch.save(checkpoint, buffer := BytesIO())
    return buffer.getvalue()


class RunFolder(AfterTest):
    """Writes `solution.nc`, `metrics.json`, `learned.nc` and, in training, `last.ckpt`.

    A run may be stopped in the middle of a step, a validation or the least squares, when the
    weights are in no state to save. So it keeps a snapshot in memory, from before a recent step.
    """

    def __init__(self, folder: Path, *, solution: bool = True) -> None:
        self.folder, self.solution = Path(folder), solution
        self._saved, self._due, self._is_trained = monotonic(), -inf, False
        self._snapshot: bytes | None = None
        self._has_solution = False

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._has_solution = False

    def on_solution(self, model: Model, evaluation: Evaluation) -> None:
        """Writes `solution.nc`. A model calls this before its finer solve, if it has all states."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.solution and not self._has_solution:
            _write(solution_of(model.data, evaluation), self.folder / "solution.nc")
            self._has_solution = True

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        self.on_solution(model, evaluation)
        if isinstance(model, Direct) and model.fit_report and (fields := model.fit_report.fields):
            axes = [axis.name for axis in model.data.problem.axes]
            _write(learned_dataset(fields, axes), self.folder / "learned.nc")
        write_metrics(self.folder, evaluation.metrics | {"warnings": noted_warnings()})
        return {}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due, self._is_trained = -inf, False

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        is_between_steps = trainer.global_step and batch_idx % trainer.accumulate_grad_batches == 0
        is_wanted = trainer.is_global_zero and trainer.checkpoint_callback is not None
        is_due = (
            started := monotonic()
        ) > self._due or trainer.global_step + 1 == trainer.max_steps
        if not (is_between_steps and is_wanted and is_due):
            return
        # Not `save_checkpoint`, which waits for the other devices.
        checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
        # Lightning has counted this batch already.
        progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        progress["is_last_batch"] = False
        for counts in (progress["total"], progress["current"]):
            counts["ready"] -= 1
        self._snapshot = _serialised(checkpoint)
        self._due = started + _TRAINING_PER_SNAPSHOT * (monotonic() - started)
        if started - self._saved > _SECONDS_BETWEEN_CHECKPOINTS:
            self.save_snapshot()

    def save_snapshot(self) -> None:
        """Writes the snapshot, if it is later than the checkpoint on disk."""
        if (snapshot := self._snapshot) is not None:
            write_bytes(self.folder / LAST_CHECKPOINT, snapshot)
            self._snapshot, self._saved = None, monotonic()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._is_trained = True
        if trainer.checkpoint_callback is not None:
            trainer.save_checkpoint(self.folder / LAST_CHECKPOINT, weights_only=False)
        self._snapshot = None

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning skips training if the checkpoint that it resumes has all of its steps.
        if not self._is_trained and isinstance(pl_module, Model) and pl_module.trained_steps:
            self.on_train_end(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[IS_TRAINED] = self._is_trained
