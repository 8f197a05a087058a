"""Writes a run's metrics, solution and checkpoints."""

from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

import torch
import xarray as xr
from lightning import LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from pneusa.errors import InputError, noted_warnings
from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.run_folder import (
    device_name,
    fit_frame,
    metrics_text,
    solution_dataset,
    write_dataset,
    write_metrics,
    write_table,
)
from pneusa.models.base import Model
from pneusa.models.direct import Direct
from pneusa.problem.case import Case
from pneusa.problem.learned import learned_dataset
from pneusa.storage.atomic import writing
from pneusa.storage.formats import FIT_TABLE, LAST_CHECKPOINT, SOLUTION, read_checkpoint

from .base import AfterTest

# A checkpoint is followed by this many times its own cost in training, but by under a minute.
_TRAINING_PER_CHECKPOINT, _MOST_SECONDS = 100, 50


def solution_of(data: Case, evaluation: Evaluation) -> xr.Dataset:
    bands = {f"{name}_std": band for name, band in evaluation.bands.items()}
    fields = evaluation.solution | {n: v for n, v in bands.items() if n not in evaluation.solution}
    return solution_dataset(
        data.problem, evaluation.samples, data.output_times, fields, evaluation.method
    )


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
            with writing(Path(path)) as file:
                torch.save(checkpoint, file)


class RunFolder(AfterTest):
    """Writes `solution.nc`, `metrics.json`, `learned.nc`, `fit.csv` and, in training, `last.ckpt`.

    A run may be stopped in the middle of a step, a validation or the least squares, when the
    weights are in no state to save. So it saves between steps, for about 1% of the time, and the
    iterations of least squares amend that checkpoint.
    """

    def __init__(self, folder: Path, *, solution: bool = True) -> None:
        self.folder, self.solution = Path(folder), solution
        self._due, self._is_trained, self._is_before_step = -inf, False, False
        self._has_solution = False
        # The step that this fit's checkpoint is before, and whether that lacks an iteration.
        self._saved_step: int | None = None
        self._is_behind = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = AtomicCheckpoints()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._has_solution = False

    def on_solution(self, model: Model, evaluation: Evaluation) -> None:
        """Writes `solution.nc`. A model calls this before its finer solve, if it has all states."""
        if self.solution and not self._has_solution:
            write_dataset(self.folder / SOLUTION, solution_of(model.data, evaluation))
            self._has_solution = True

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        self.on_solution(model, evaluation)
        if isinstance(model, Direct) and model.fit_report and (fields := model.fit_report.fields):
            axes = [axis.name for axis in model.data.problem.axes]
            write_dataset(self.folder / "learned.nc", learned_dataset(fields, axes))
        if isinstance(model, Direct) and model.fit_report and (table := model.fit_report.table):
            write_table(self.folder / FIT_TABLE, fit_frame(table))
        write_metrics(self.folder, evaluation.metrics)
        return {}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due, self._is_trained = -inf, False
        self._saved_step, self._is_behind = None, False

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        # Least squares may follow the very first step.
        is_worth_it = trainer.global_step or isinstance(pl_module, Direct)
        is_between_steps = batch_idx % trainer.accumulate_grad_batches == 0
        if not (is_worth_it and is_between_steps) or trainer.checkpoint_callback is None:
            return
        started = monotonic()
        is_due = started > self._due or trainer.global_step + 1 == trainer.max_steps
        if trainer.strategy.broadcast(is_due):
            self._save(trainer, is_before_step=True)
            self._pause(started)

    def on_iteration(self, model: Model) -> None:
        """A model calls this after each iteration of least squares."""
        self._is_behind = self._saved_step is not None and model.trainer.is_global_zero
        if (started := monotonic()) > self._due and self._is_behind:
            self._amend(model)
            self._pause(started)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if not isinstance(exception, Exception):  # A signal.
            if self._is_behind and isinstance(pl_module, Model):
                self._amend(pl_module)
        elif isinstance(exception, InputError) and self._saved_step == 0:
            # No training is lost, and the folder is free for the mended settings.
            (self.folder / LAST_CHECKPOINT).unlink(missing_ok=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._is_trained = True
        if trainer.checkpoint_callback is not None:
            self._save(trainer, is_before_step=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning skips training if the checkpoint that it resumes has all of its steps.
        if not self._is_trained and isinstance(pl_module, Model) and pl_module.trained_steps:
            self.on_train_end(trainer, pl_module)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.setdefault("pneusa", {})["is_trained"] = self._is_trained
        if self._is_before_step:  # Lightning has counted the coming batch already.
            progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
            progress["is_last_batch"] = False
            for counts in (progress["total"], progress["current"]):
                counts["ready"] -= 1

    def _save(self, trainer: Trainer, *, is_before_step: bool) -> None:
        self._is_before_step = is_before_step
        try:
            trainer.save_checkpoint(self.folder / LAST_CHECKPOINT, weights_only=False)
        finally:
            self._is_before_step = False
        self._saved_step, self._is_behind = trainer.global_step if is_before_step else None, False

    def _amend(self, model: Model) -> None:
        path, checkpoint = read_checkpoint(self.folder)
        checkpoint["pneusa"] |= model.iteration_state()
        AtomicCheckpoints().save_checkpoint(checkpoint, path)
        self._is_behind = False

    def _pause(self, started: float) -> None:
        pause = _TRAINING_PER_CHECKPOINT * (monotonic() - started)
        self._due = started + min(pause, _MOST_SECONDS)
