"""One run from start to end: its folder, its trainer, training and then evaluation."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from pneusa.callbacks import RunFolder, Summary, standard_callbacks
from pneusa.data.module import PDEData
from pneusa.errors import InputError, PneusaError
from pneusa.models.base import Model
from pneusa.progress import SHOW_PROGRESS

SEED = 42
STEPS = 300
TRAINER_DEFAULTS = {"devices": 1, "log_every_n_steps": 10, "enable_model_summary": False}


def new_folder(out: str | Path | None, root: Path, name: str) -> Path:
    """A folder that holds no earlier run. It is made once the run starts."""
    if out is not None:
        folder = Path(out).expanduser().resolve()
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(
                f"--out {folder} is not empty, and no run is overwritten. Name a new folder."
            )
        return folder
    label = re.sub("(?<=.)(?=[A-Z])", "_", name).lower()
    stem = f"{label}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        folder = root.resolve() / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder


def checked_checkpoint(path: str | Path) -> Path:
    """A checkpoint file, or a run folder's last one, that loads without unpickling code."""
    file = Path(path).expanduser().resolve()
    file = file / "checkpoints" / "last.ckpt" if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"ckpt_path {file} does not exist. Pass a run's checkpoints/last.ckpt.")
    try:
        is_ours = "pneusa" in torch.load(file, weights_only=True, map_location="cpu")
    except Exception:  # torch.load raises whatever a damaged file leads its readers to.
        is_ours = False
    if not is_ours:
        raise InputError(
            f"ckpt_path {file} is damaged, or not pneusa's. Pass a run's checkpoints/last.ckpt."
        )
    return file


def make_trainer(
    options: Mapping[str, Any],
    folder: Path,
    *,
    figures: bool = True,
    solution: bool = True,
    summary: bool = False,
    warnings: list[str] | None = None,
) -> Trainer:
    """Lightning's trainer with `options`, and with our callbacks and logger added."""
    options = dict(options)
    given = options.pop("callbacks", None) or []
    callbacks = list(given) if isinstance(given, list) else [given]
    for kind, flag, default in (
        (
            ModelCheckpoint,
            "enable_checkpointing",
            ModelCheckpoint(folder / "checkpoints", save_top_k=0),
        ),
        (ProgressBar, "enable_progress_bar", TQDMProgressBar(refresh_rate=1)),
    ):
        if options.get(flag) is not False and not any(isinstance(c, kind) for c in callbacks):
            callbacks.append(default)
    callbacks += standard_callbacks(folder, figures=figures, solution=solution)
    callbacks += [Summary(folder)] if summary else []
    for callback in callbacks:
        if isinstance(callback, RunFolder) and warnings is not None:
            callback.warnings = warnings
    if options.get("logger") in (None, True):
        options["logger"] = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    if options.get("max_steps", -1) == -1 and not (
        options.get("max_epochs") or options.get("max_time")
    ):
        options["max_steps"] = STEPS
    if options.get("limit_test_batches") == 0:
        raise InputError("trainer.limit_test_batches is 0, but every run is evaluated. Remove it.")
    options["default_root_dir"] = folder
    try:
        return Trainer(**options, callbacks=callbacks)
    except (ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from None


@contextmanager
def recording(folder: Path, config: Mapping[str, Any], trainer: Trainer) -> Iterator[None]:
    """Claims the folder by writing its config, and frees it if the input turns out to be bad."""
    if not trainer.is_global_zero:
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "config.yaml").open("x", encoding="utf-8") as file:
        yaml.safe_dump(dict(config), file, sort_keys=False, allow_unicode=True)
    try:
        yield
    except InputError:
        if not trainer.global_step:
            for logger in trainer.loggers:
                logger.finalize("failed")
            for pattern in ("config.yaml", "hparams.yaml", "events.out.tfevents.*"):
                for path in folder.glob(pattern):
                    path.unlink()
            if not any(folder.iterdir()):
                folder.rmdir()
        raise


def execute(
    trainer: Trainer, model: Model, data: PDEData, checkpoint: str | Path | None, *, train: bool
) -> None:
    shown = SHOW_PROGRESS.set(trainer.progress_bar_callback is not None)
    try:
        reason = model.why_no_training(data)
        if train and reason and trainer.is_global_zero:
            print(f"There is nothing to train: {reason}. Evaluating.")
        if train and not reason:
            model.check_devices(data, trainer.world_size)  # Before DDP starts its processes.
            trainer.fit(model, datamodule=data, ckpt_path=checkpoint, weights_only=True)
            checkpoint = None
        trainer.test(model, datamodule=data, ckpt_path=checkpoint, verbose=False, weights_only=True)
    except (MemoryError, torch.OutOfMemoryError):
        raise PneusaError(
            "The run is out of memory. Use fewer points, outputs or initial states."
        ) from None
    finally:
        SHOW_PROGRESS.reset(shown)
