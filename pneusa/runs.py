"""One run from start to end, for the command line and for `solve`: training, then evaluation."""

import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from pneusa import cluster, ranks
from pneusa.callbacks.run_folder import IS_TRAINED, AtomicCheckpoints, RunFolder
from pneusa.data import Custom
from pneusa.errors import InputError, PneusaError, noting_warnings
from pneusa.evaluation.run_folder import (
    LAST_CHECKPOINT,
    choose_folder,
    claiming,
    finished_before_requeue,
    is_unfinished,
    key_of,
)
from pneusa.hardware import explaining_failures
from pneusa.io.spec import is_data, saved
from pneusa.models.base import Model
from pneusa.placement import check_tasks, placed, processes_to_start
from pneusa.progress import quietly, say
from pneusa.solvers.stored import read_checkpoint
from pneusa.stopping import rescuing, stoppable
from pneusa.trainers import Options, execute, make_trainer

_HYPERPARAMETERS = ("model", "optimizer", "lr_scheduler", "data", "seed_everything")
_IRRELEVANT_WARNINGS = (
    "args parameter is intended",
    "does not have many workers",
    "has `__len__` defined",
    "smaller than the logging interval",
    "LeafSpec",
    "exists and is not empty",
    "The dirpath has changed",
    "callbacks used to create the checkpoint",
    "resuming from a checkpoint that ended before the epoch ended",
    "it is recommended to use `Trainer.devices=1",
    "sync_dist=True",
    "will run with no optimizer",
    "The `srun` command is available",
    "GPU available but not used",
)


def run(model: Model, data: Custom, options: Options) -> Path | None:
    """Leaves the result in `model.evaluation`, and returns the run folder if there is one."""
    with stoppable(), noting_warnings(data.warnings), quiet_lightning(), explaining_failures():
        if (count := processes_to_start(options.trainer)) > 1:
            folder, trained = ranks.launch(partial(_as_rank, model, data, options), count)
            _adopt(model, trained)
            return folder
        try:
            return _run_here(model, data, replace(options, trainer=placed(options.trainer)))
        except MisconfigurationException as error:
            raise InputError(f"trainer: {error}") from None


def _as_rank(model: Model, data: Custom, options: Options) -> tuple[Path | None, Model]:
    return run(model, data, options), model


def _adopt(ours: nn.Module, trained: nn.Module) -> None:
    """Makes the caller's own objects the trained ones, as a run on one device does."""
    for name, child in trained.named_children():
        if type(own := getattr(ours, name, None)) is type(child):
            _adopt(own, child)
            setattr(trained, name, own)
    vars(ours).update(vars(trained))


def _run_here(model: Model, data: Custom, options: Options) -> Path | None:
    checkpoint = options.checkpoint and read_checkpoint(options.checkpoint)[0]
    options = replace(options, checkpoint=checkpoint)
    if options.seed is not None:
        seed_everything(options.seed, workers=True)
    config = partial(_config, model, data, options, checkpoint)
    if not options.keep:
        _execute(_trainer(options, model, None), model, data, options, config(None))
        return None
    key = _key(data, options, config(None))
    root = Path(options.trainer.get("default_root_dir") or "runs")
    folder = choose_folder(options.out, root, type(data).__name__, key)
    is_writer, last = cluster.rank() == 0, folder / LAST_CHECKPOINT
    is_done = finished_before_requeue(folder, key)
    if (is_done or is_unfinished(folder, key)) and last.is_file():
        is_trained = read_checkpoint(last)[1].get(IS_TRAINED)
        options = replace(options, checkpoint=last, train=options.train and not is_trained)
    if is_done:
        if is_writer:
            say(f"The run in {folder} finished before the requeue, and stays as it is.")
        _execute(_trainer(options, model, None), model, data, options, config(None))
        return folder
    with claiming(folder, key, partial(config, folder)) if is_writer else nullcontext():
        trainer = _trainer(options, model, folder)
        if is_writer and options.checkpoint == last:
            say(f"Resuming the run in {folder}.")
        rescue = partial(_rescue, trainer, folder, is_named=bool(options.out))
        with rescuing(rescue):
            try:
                _execute(trainer, model, data, options, config(None))
            except PneusaError:
                raise
            except Exception:
                # A lack of memory or a lost process says nothing against the weights.
                rescue()
                raise
    return folder


def _key(data: Custom, options: Options, config: dict[str, Any]) -> str:
    """What a run shares with the one that it resumes."""
    own = options.out and Path(options.out).expanduser().resolve() / LAST_CHECKPOINT
    if options.checkpoint == own:  # To name a run's own checkpoint is one more way to resume it.
        config = config | {"ckpt_path": None}
    return key_of([options.train, config, None if "data" in options.sections else data.init_args])


def _trainer(options: Options, model: Model, folder: Path | None) -> Trainer:
    trainer = make_trainer(options, model, folder)
    check_tasks(trainer)
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = AtomicCheckpoints()
    # Lightning's handler runs before ours, and waits there for the other devices.
    trainer._signal_connector._sigterm_notifier_fn = lambda *_: None  # type: ignore[method-assign]
    return trainer


def _execute(
    trainer: Trainer, model: Model, data: Custom, options: Options, config: Mapping[str, Any]
) -> None:
    for logger in trainer.loggers if cluster.rank() == 0 else ():
        logger.log_hyperparams({key: config[key] for key in _HYPERPARAMETERS if key in config})
    with quietly(trainer.progress_bar_callback is None):
        execute(trainer, model, data, options)


def _rescue(trainer: Trainer, folder: Path, *, is_named: bool) -> str:
    """Saves the training so far, and says how to go on."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, RunFolder):
            with suppress(OSError):  # On a full disk, the last checkpoint is still there.
                callback.save_snapshot()
    if not (last := folder / LAST_CHECKPOINT).is_file():
        return "No training was saved. Run the same command again."
    flag = "" if is_named else f" with --out {folder}"
    return f"Its checkpoint is {last}. The same command{flag} resumes it."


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
        "data": sections.get("data")
        or describe(data, arguments if folder else _without_arrays(arguments)),
        **{key: getattr(options, key) for key in ("save_figures", "save_solution", "animate")},
        "ckpt_path": "best" if options.best else checkpoint and str(checkpoint),
    }


def _without_arrays(value: Any) -> Any:
    if isinstance(value, Mapping) and not is_data(value):
        return {key: _without_arrays(item) for key, item in value.items()}
    return type(value).__name__ if is_data(value) else value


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
