"""Lightning's trainer for a run: its callbacks, its logger, and what it is asked to do."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from pneusa.callbacks import Summary, standard_callbacks
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.models.base import Model
from pneusa.progress import say

SEED = 42
STEPS = 300
TRAINER_DEFAULTS = {"devices": 1, "log_every_n_steps": 10, "enable_model_summary": False}


@dataclass
class Options:
    """All that a run needs beside its model and its data.

    Attributes:
        train: Whether to train before evaluating.
        keep: Whether there is a run folder: `out`, or else a new one under runs/.
        seed: None leaves the random state as it is.
        trainer: Arguments of Lightning's `Trainer`.
        sections: Those of the config that were parsed. The others are written from the objects.
    """

    train: bool
    keep: bool = True
    out: str | Path | None = None
    checkpoint: str | Path | None = None
    seed: int | None = SEED
    save_figures: bool = True
    save_solution: bool = True
    animate: bool = False
    summary: bool = False
    trainer: dict[str, Any] = field(default_factory=dict)
    sections: dict[str, Any] = field(default_factory=dict)


def make_trainer(options: Options, folder: Path | None) -> Trainer:
    """Lightning's trainer, with our callbacks and logger added."""
    settings: dict[str, Any] = TRAINER_DEFAULTS | options.trainer
    given = settings.pop("callbacks", None) or []
    callbacks = list(given) if isinstance(given, list) else [given]

    def lacks(kind: type, flag: str) -> bool:
        return settings.get(flag) is not False and not any(isinstance(c, kind) for c in callbacks)

    if lacks(ProgressBar, "enable_progress_bar"):
        callbacks.append(TQDMProgressBar(refresh_rate=1))
    if lacks(ModelCheckpoint, "enable_checkpointing"):
        settings["enable_checkpointing"] = folder is not None
        callbacks += [ModelCheckpoint(folder / "checkpoints", save_top_k=0)] if folder else []
    callbacks += standard_callbacks(
        folder,
        figures=options.save_figures,
        solution=options.save_solution,
        animate=options.animate,
    )
    callbacks += [Summary(folder)] if options.summary else []
    if settings.get("logger") in (None, True):
        settings["logger"] = folder is not None and TensorBoardLogger(
            folder, name="", version="", default_hp_metric=False
        )
    is_endless = settings.get("max_steps", -1) == -1
    if is_endless and not (settings.get("max_epochs") or settings.get("max_time")):
        settings["max_steps"] = STEPS
    if settings.get("limit_test_batches") == 0:
        raise InputError("trainer.limit_test_batches is 0, but every run is evaluated. Remove it.")
    settings["default_root_dir"] = folder or settings.get("default_root_dir")
    try:
        return Trainer(**settings, callbacks=callbacks)
    except (ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from None


def execute(
    trainer: Trainer, model: Model, data: Custom, checkpoint: str | Path | None, *, train: bool
) -> None:
    """Trains if asked to and if there is anything to train, and then evaluates."""
    reason = model.why_no_training(data)
    if train and reason and trainer.is_global_zero:
        say(f"There is nothing to train: {reason}. Evaluating.")
    if train and not reason:
        model.check_devices(data, trainer.world_size)  # Before DDP starts its processes.
        trainer.fit(model, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        checkpoint = None
    trainer.test(model, datamodule=data, ckpt_path=checkpoint, verbose=False, weights_only=True)
