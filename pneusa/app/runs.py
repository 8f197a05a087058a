"""One run from start to end, for the command line and for `solve`: training, then evaluation."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lightning import seed_everything
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from pneusa import config
from pneusa.app import cluster
from pneusa.app.folders import Claim
from pneusa.app.launcher import launch
from pneusa.app.messages import explaining_failures, quiet_lightning
from pneusa.app.placement import placed, processes_to_start
from pneusa.app.stopping import stoppable
from pneusa.app.trainers import Options, execute
from pneusa.data import Custom
from pneusa.errors import InputError, noting_warnings
from pneusa.io import is_data, saved
from pneusa.models.base import Model
from pneusa.problem.experiments import is_listing
from pneusa.problem.schema import DATA, DATA_BY_NAME, CaseSettings
from pneusa.progress import say
from pneusa.storage.formats import LAST_CHECKPOINT, read_checkpoint


def run(model: Model, data: Custom, options: Options) -> Path | None:
    """Leaves the result in `model.evaluation`, and returns the run folder if there is one."""
    with stoppable(), noting_warnings(data.warnings), quiet_lightning(), explaining_failures():
        if (count := processes_to_start(options.trainer)) > 1:
            folder, trained = launch(partial(_as_rank, model, data, options), count)
            assert trained is not None
            _adopt(model, trained)
            return folder
        try:
            return _run_here(model, data, replace(options, trainer=placed(options.trainer)))
        except MisconfigurationException as error:
            raise InputError(f"trainer: {error}") from None


def _as_rank(model: Model, data: Custom, options: Options) -> tuple[Path | None, Model | None]:
    return run(model, data, options), None if cluster.rank() else model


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
    described = partial(_config, model, data, options)
    settings = described(lambda spec, _: _without_arrays(spec))
    if not options.keep:
        execute(model, data, options, settings, None)
        return None
    claim = _claim(data, options, settings)
    folder, last = claim.folder, claim.folder / LAST_CHECKPOINT
    if (claim.is_unfinished or claim.finished_before_requeue) and last.is_file():
        is_trained = read_checkpoint(last)[1]["pneusa"]["is_trained"]
        options = replace(options, checkpoint=last, train=options.train and not is_trained)
    if claim.finished_before_requeue:
        claim.say_that_it_stays()
        execute(model, data, options, settings, None)
        return folder
    with_files = partial(described, lambda spec, name: saved(spec, folder / f"input-{name}"))
    with nullcontext() if cluster.rank() else claim.held(with_files):
        if options.checkpoint == last and not cluster.rank():
            say(f"Resuming the run in {folder}.")
        execute(model, data, options, settings, folder)
    return folder


def _claim(data: Custom, options: Options, settings: dict[str, Any]) -> Claim:
    own = options.out and Path(options.out).expanduser().resolve() / LAST_CHECKPOINT
    if options.checkpoint == own:  # To name a run's own checkpoint is one more way to resume it.
        settings = settings | {"ckpt_path": None}
    arguments = config.with_defaults(type(data), data.init_args, "data")
    root = Path(options.trainer.get("default_root_dir") or "runs")
    return Claim.of([options.train, settings, arguments], options.out, type(data).__name__, root)


def _config(
    model: Model, data: Custom, options: Options, store: Callable[[Any, str], Any]
) -> dict[str, Any]:
    """A config that repeats the run. `store` gives what stands for each array, by its name."""
    arguments = config.with_defaults(type(data), data.init_args, "data")

    def kept(spec: Any, name: str) -> Any:
        if is_listing(spec):
            return [kept(entry, f"{name}-{at}") for at, entry in enumerate(spec)]
        return {"path": spec} if isinstance(spec, Path) else store(spec, re.sub(r"\(.*", "", name))

    for key, field in CaseSettings.model_fields.items():
        if DATA in field.metadata and key in arguments:
            arguments[key] = kept(arguments[key], key)
        elif DATA_BY_NAME in field.metadata and arguments.get(key):
            arguments[key] = {n: kept(spec, f"{key}-{n}") for n, spec in arguments[key].items()}
    section = {"class_path": config.path_of(type(data)), "init_args": config.describe(arguments)}
    return {
        "seed_everything": False if options.seed is None else options.seed,
        "trainer": {},
        "model": config.describe(model),
        **options.sections,
        "data": config.with_absolute_paths(section, Path.cwd(), "data"),
        **{key: getattr(options, key) for key in ("save_figures", "save_solution", "animate")},
        "ckpt_path": config.BEST if options.best else config.describe(options.checkpoint),
    }


def _without_arrays(spec: Any) -> Any:
    if isinstance(spec, dict):
        return {key: _without_arrays(item) for key, item in spec.items()}
    return type(spec).__name__ if is_data(spec) and not isinstance(spec, Path) else spec
