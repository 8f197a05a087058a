"""Lightning's trainer for a run: its callbacks, its logger, and what it is asked to do."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import ceil, inf
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from pneusa.callbacks import ProgressLines, Summary, standard_callbacks
from pneusa.callbacks.devices import KeepSignalHandler, WaitForSolves
from pneusa.config import BEST
from pneusa.data import Custom
from pneusa.data.module import STEPS_PER_EPOCH
from pneusa.errors import BlowUpError, InputError, warn
from pneusa.models.base import Model
from pneusa.progress import quietly, say, shows_bars
from pneusa.storage.atomic import write
from pneusa.storage.formats import BEST_CHECKPOINT

SEED = 42
STEPS = 300
TRAINER_DEFAULTS = {
    "devices": 1,
    "precision": "64-true",
    "log_every_n_steps": 10,
    "enable_model_summary": False,
}
# By default a fit validates this often after its start, at intervals within these limits.
_VALIDATIONS, _INTERVALS = 4, (10, 100)
_OPTIMISATION = ("optimizer", "lr_scheduler")
_HYPERPARAMETERS = ("model", *_OPTIMISATION, "data", "seed_everything")


@dataclass
class Options:
    """All that a run needs beside its model and its data.

    Attributes:
        train: Whether to train before evaluating.
        keep: Whether there is a run folder: `out`, or else a new one under runs/.
        best: Evaluate the checkpoint that validated best; so does `checkpoint="best"`.
        seed: None leaves the random state as it is.
        trainer: Arguments of Lightning's `Trainer`.
        sections: Those of the config that were parsed. The others are written from the objects.
    """

    train: bool
    keep: bool = True
    out: str | Path | None = None
    checkpoint: str | Path | None = None
    best: bool = False
    seed: int | None = SEED
    save_figures: bool = True
    save_solution: bool = True
    animate: bool = False
    summary: bool = False
    trainer: dict[str, Any] = field(default_factory=dict)
    sections: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.checkpoint == BEST:
            self.checkpoint, self.best = None, True


def _make_trainer(options: Options, model: Model, folder: Path | None) -> Trainer:
    """Lightning's trainer, with our callbacks and logger added."""
    settings: dict[str, Any] = TRAINER_DEFAULTS | options.trainer
    settings["precision"] = settings["precision"] or TRAINER_DEFAULTS["precision"]
    for name in ("limit_train_batches", "limit_test_batches"):
        if settings.get(name) == 0:
            raise InputError(f"trainer.{name} is 0, which leaves that stage out. Remove it.")
    settings["callbacks"] = callbacks = _callbacks(options, settings, folder)
    if settings.get("logger") in (None, True):
        settings["logger"] = folder is not None and TensorBoardLogger(
            folder, name="", version="", default_hp_metric=False, flush_secs=5
        )
    is_endless = settings.get("max_steps", -1) == -1
    has_end = not is_endless or bool(settings.get("max_epochs") or settings.get("max_time"))
    if not has_end:
        settings["max_steps"] = STEPS
    if options.train:
        _choose_optimiser(model, options, has_end=has_end)
        is_watched = any(getattr(callback, "monitor", None) for callback in callbacks)
        is_watched |= "Plateau" in str(model.optimisation.lr_scheduler)
        _pace_validation(settings, only_at_end=model.validates_slowly and not is_watched)
    settings["default_root_dir"] = folder or settings.get("default_root_dir")
    try:
        return Trainer(**settings)
    except (ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from None


def _callbacks(options: Options, settings: dict[str, Any], folder: Path | None) -> list[Callback]:
    given = settings.get("callbacks") or []
    callbacks = list(given) if isinstance(given, list) else [given]
    savers = [callback for callback in callbacks if isinstance(callback, ModelCheckpoint)]
    stoppers = [callback for callback in callbacks if isinstance(callback, EarlyStopping)]
    watchers: list[EarlyStopping | ModelCheckpoint] = [*stoppers, *savers]
    if any(watcher.monitor == "val_gain" and watcher.mode == "min" for watcher in watchers):
        warn("A callback looks for the lowest val_gain, but higher is better. Give it mode: max.")
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if settings.get("enable_progress_bar") is not False and not has_bar:
        callbacks.append(TQDMProgressBar() if shows_bars(sys.stdout) else ProgressLines())
    can_save = folder is not None and settings.get("enable_checkpointing") is not False
    if not any(saver.monitor for saver in savers):
        validates = settings.get("limit_val_batches") != 0
        if options.best and options.train and not (can_save and validates):
            raise InputError(
                "ckpt_path: best needs a run folder, checkpoints and validation. Pass out=…, and "
                "remove trainer.enable_checkpointing and trainer.limit_val_batches."
            )
        if folder and can_save and validates and (options.best or stoppers):
            monitor, mode = (
                (stoppers[0].monitor, stoppers[0].mode) if stoppers else ("val_loss", "min")
            )
            path = folder / BEST_CHECKPOINT
            callbacks.append(
                ModelCheckpoint(
                    path.parent, path.stem, monitor, mode=mode, enable_version_counter=False
                )
            )
        elif folder and can_save and not savers:
            callbacks.append(ModelCheckpoint(folder / "checkpoints", save_top_k=0))
        elif not savers:
            settings["enable_checkpointing"] = False
    callbacks += [KeepSignalHandler(), WaitForSolves()]
    callbacks += standard_callbacks(
        folder,
        figures=options.save_figures,
        solution=options.save_solution,
        animate=options.animate,
    )
    return callbacks + ([Summary(folder)] if options.summary else [])


def _choose_optimiser(model: Model, options: Options, *, has_end: bool) -> None:
    specs = {key: options.sections[key] for key in _OPTIMISATION if key in options.sections}
    model.optimisation = replace(model.optimisation, **specs)
    tunes = options.trainer.get("gradient_clip_val") or options.trainer.get("min_steps")
    accumulates = options.trainer.get("accumulate_grad_batches", 1) != 1
    model.must_optimise = bool(has_end or specs or tunes or accumulates)


def _pace_validation(settings: dict[str, Any], *, only_at_end: bool) -> None:
    """A fit is one epoch unless told otherwise, and Lightning would validate once in each."""
    if settings.get("check_val_every_n_epoch", 1) not in (1, None):
        return
    batches = settings.get("accumulate_grad_batches", 1)
    if settings.get("val_check_interval") is None:
        steps = settings.get("max_steps", -1)
        steps = (
            steps if steps > 0 else STEPS_PER_EPOCH * max(settings.get("max_epochs") or 0, 0) or inf
        )
        usual = ceil(min(max(steps / _VALIDATIONS, _INTERVALS[0]), _INTERVALS[1]))
        settings["val_check_interval"] = batches * (2**31 if only_at_end else usual)
    if isinstance(settings["val_check_interval"], int):
        if settings["val_check_interval"] < 1:
            raise InputError(
                "trainer.val_check_interval must be at least 1. For no validation, set "
                "trainer.limit_val_batches to 0."
            )
        # Steps are then counted from the start of training, also in a resumed run.
        settings["check_val_every_n_epoch"] = None


def execute(
    model: Model, data: Custom, options: Options, config: Mapping[str, Any], folder: Path | None
) -> None:
    """Trains if asked to and if there is anything to train, and then evaluates."""
    trainer = _make_trainer(options, model, folder)
    for logger in trainer.loggers if trainer.is_global_zero else ():
        logger.log_hyperparams({key: config[key] for key in _HYPERPARAMETERS if key in config})
    reason, checkpoint = model.why_no_training(data), options.checkpoint
    if options.train and reason and trainer.is_global_zero:
        say(f"There is nothing to train: {reason}. Evaluating.")
    with quietly(trainer.progress_bar_callback is None):
        if options.train and not reason:
            model.check_devices(data, trainer.world_size)  # Before DDP starts its processes.
            _fit(trainer, model, data, checkpoint)
            checkpoint = None
        if not reason and not model.divergence:
            best = _keep_best(trainer, folder)
            checkpoint = best if options.best else checkpoint
            if options.best and not best.is_file():
                raise InputError(
                    f"ckpt_path: best: there is no {best}. Use `fit --ckpt_path best`."
                )
        trainer.test(model, datamodule=data, ckpt_path=checkpoint, verbose=False, weights_only=True)


def _fit(trainer: Trainer, model: Model, data: Custom, checkpoint: str | Path | None) -> None:
    try:
        trainer.fit(model, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except BlowUpError as error:
        # A fit has no other answer, and other devices would wait for this one.
        if model.learns_from_data or trainer.world_size > 1 or not hasattr(model, "simulator"):
            raise
        model.give_up_training(error)
    except RuntimeError as error:
        if not str(error).startswith("Early stopping conditioned on"):
            raise
        raise InputError(f"trainer.callbacks: {error}.") from None
    for stopper in trainer.early_stopping_callbacks:
        if stopper.stopping_reason_message:
            model.say(
                f"Stopped early at step {model.trained_steps}. {stopper.stopping_reason_message}"
            )


def _keep_best(trainer: Trainer, folder: Path | None) -> Path:
    """The best checkpoint has one name in a run folder, whichever callback has chosen it."""
    savers = (
        c for c in trainer.checkpoint_callbacks if isinstance(c, ModelCheckpoint) and c.monitor
    )
    chosen = next((Path(saver.best_model_path) for saver in savers if saver.best_model_path), None)
    if folder is None:
        return chosen or BEST_CHECKPOINT
    if chosen and chosen != folder / BEST_CHECKPOINT and chosen.is_file():
        if trainer.is_global_zero:
            write(folder / BEST_CHECKPOINT, chosen.read_bytes())
        trainer.strategy.barrier()
    return folder / BEST_CHECKPOINT
