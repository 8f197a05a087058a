"""One run from start to end, for the command line and for `solve`: training, then evaluation."""

import json
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import seed_everything
from lightning.fabric.utilities.rank_zero import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from pneusa.data import Custom
from pneusa.errors import InputError, PneusaError, noting_warnings
from pneusa.evaluation.run_folder import claiming, new_folder
from pneusa.models.base import Model
from pneusa.problem.files import saved
from pneusa.progress import quietly
from pneusa.solvers.stored import read_checkpoint
from pneusa.trainers import Options, execute, make_trainer

# DDP starts the program again for each device, and tells it this way where the run goes.
_FOLDER_VARIABLE = "PNEUSA_RUN_FOLDER"
_IRRELEVANT_WARNINGS = (
    "args parameter is intended",
    "does not have many workers",
    "has `__len__` defined",
    "smaller than the logging interval",
    "LeafSpec",
    "exists and is not empty",
    "The dirpath has changed",
    "resuming from a checkpoint that ended before the epoch ended",
    "it is recommended to use `Trainer.devices=1",
    "sync_dist=True",
    "will run with no optimizer",
)


def run(model: Model, data: Custom, options: Options) -> Path | None:
    """Leaves the result in `model.evaluation`, and returns the run folder if there is one."""
    checkpoint = options.checkpoint and read_checkpoint(options.checkpoint)[0]
    with noting_warnings(data.warnings), quiet_lightning():
        if options.seed is not None:
            seed_everything(options.seed, workers=True)
        folder = _folder(options, type(data).__name__) if options.keep else None
        try:
            trainer = make_trainer(options, folder)
            is_writer = folder is not None and trainer.is_global_zero
            config = _config(model, data, options, checkpoint, folder if is_writer else None)
            with claiming(folder, config) if folder and is_writer else nullcontext():
                for logger in trainer.loggers:
                    logger.log_hyperparams(
                        {key: config[key] for key in ("model", "data", "seed_everything")}
                    )
                with quietly(trainer.progress_bar_callback is None):
                    execute(trainer, model, data, checkpoint, train=options.train)
        except MisconfigurationException as error:
            raise InputError(f"trainer: {error}") from None
        except SIGTERMException:
            raise PneusaError("The run was terminated.") from None
        except (MemoryError, torch.OutOfMemoryError):
            raise PneusaError(
                "The run is out of memory. Use fewer points, outputs or initial states."
            ) from None
    return folder


def _folder(options: Options, name: str) -> Path:
    if getattr(rank_zero_only, "rank", 0) != 0:
        return Path(os.environ.get(_FOLDER_VARIABLE) or options.out or "runs").resolve()
    folder = new_folder(options.out, Path(options.trainer.get("default_root_dir") or "runs"), name)
    os.environ[_FOLDER_VARIABLE] = str(folder)
    return folder


def _config(
    model: Model, data: Custom, options: Options, checkpoint: object, folder: Path | None
) -> dict[str, Any]:
    """A config that repeats the run. Arrays that were given in memory are saved in the folder."""
    arguments = dict(data.init_args)
    if folder and "data" not in options.sections:
        folder.mkdir(parents=True, exist_ok=True)
        for key in arguments.keys() & {"reference", "observations"}:
            arguments[key] = saved(arguments[key], folder / f"input-{key}")
        for key in arguments.keys() & {"initial", "coefficients", "background_coefficients"}:
            specs = (arguments[key] or {}).items()
            arguments[key] = {n: saved(spec, folder / f"input-{key}-{n}") for n, spec in specs}
    sections = options.sections
    return {
        "seed_everything": False if options.seed is None else options.seed,
        **sections,
        "trainer": sections.get("trainer", {}),
        "model": sections.get("model") or describe(model),
        "data": sections.get("data") or describe(data, arguments if folder else {}),
        **{key: getattr(options, key) for key in ("save_figures", "save_solution", "animate")},
        "ckpt_path": checkpoint and str(checkpoint),
    }


def describe(value: Any, arguments: Mapping[str, Any] | None = None) -> Any:
    """An object as `class_path` and `init_args`, and anything else as plain YAML."""
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return describe(value.tolist())
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Path | complex):
        return str(value)
    try:
        return json.loads(json.dumps(value))
    except TypeError:
        kind = type(value)
        # pneusa's classes go by their public names.
        is_ours = kind.__module__.startswith("pneusa.")
        module = ".".join(kind.__module__.split(".")[:2]) if is_ours else kind.__module__
        arguments = getattr(value, "init_args", {}) if arguments is None else arguments
        return {"class_path": f"{module}.{kind.__qualname__}", "init_args": describe(arguments)}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's tips are about data loaders and services that these runs don't have."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for text in _IRRELEVANT_WARNINGS:
                warnings.filterwarnings("ignore", message=f"(?s).*{text}")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
