"""Solving and loading from Python."""

import json
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from pneusa import config
from pneusa.app import stopping
from pneusa.errors import InputError
from pneusa.storage.formats import METRICS, SOLUTION, read_json

if TYPE_CHECKING:
    from pneusa.app.trainers import Options
    from pneusa.data import Custom
    from pneusa.models.base import Model


@dataclass(frozen=True)
class Result:
    """A finished run: its solution, its metrics and its model.

    Attributes:
        solution: The model's prediction, one variable per field.
        metrics: The contents of metrics.json.
        folder: The run folder, if one was kept.
        model: The model that `solve` ran; pass it to `solve` again to apply it to other data.
    """

    solution: xr.Dataset
    metrics: dict[str, Any] = field(repr=False)
    folder: Path | None = None
    model: "Model | None" = field(default=None, repr=False)


def load(folder: str | Path) -> Result:
    """The result that a run folder holds."""
    folder = Path(folder).expanduser().resolve()
    path = folder / METRICS
    try:
        metrics = read_json("metrics", path)
        path = folder / SOLUTION
        solution = xr.load_dataset(path, engine="h5netcdf")
    except InputError:
        raise
    except (OSError, ValueError):
        state = "is damaged" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}. Pass the folder of a run that finished.") from None
    return Result(solution, metrics, folder)


def solve(
    problem: "str | Path | Custom",
    model: "Model | None" = None,
    *,
    out: str | Path | None = None,
    checkpoint: str | Path | None = None,
    seed: int | None = None,
    animate: bool = False,
    **trainer: Any,
) -> Result:
    """Trains the model if it has something to train and is untrained, then evaluates it.

    The caller's random state and environment are left as they were.

    Args:
        problem: A config file, the name of a packaged config, or a data module.
        model: By default the config's, or else `PNeuSA()`.
        out: A new folder to keep the run in, or that of the same call, stopped, to resume it.
        checkpoint: Trained weights to use instead of training: a file or a run folder. With
            "best", it trains and then uses the weights that validated best.
        seed: The seed of the weights and of the training; by default the config's, or 42.
        animate: Also write figures/fields.gif into `out`.
        **trainer: Options of Lightning's `Trainer`, such as `max_steps` or `precision`. With
            several `devices`, callbacks and loggers run as copies in other processes.
    """
    # Imported here, so that `load` doesn't wait for torch.
    from pneusa.app import runs
    from pneusa.callbacks.run_folder import solution_of
    from pneusa.problem.settings import count

    if animate and not out:
        raise InputError("animate=True writes into the run folder. Pass out=… as well.")
    with _isolated(), _stopping_as_python_does():
        model, data, options = _prepare(problem, model, seed and count(seed, "seed", 0))
        options = replace(
            options,
            train=checkpoint in (None, config.BEST) and not model.trained_steps,
            keep=bool(out),
            out=out,
            checkpoint=checkpoint or options.checkpoint,
            animate=animate or options.animate,
            trainer=options.trainer | trainer,
        )
        options.sections["trainer"] = options.sections.get("trainer", {}) | config.describe(trainer)
        folder = runs.run(model, data, options)
    assert model.evaluation is not None
    metrics = json.loads(json.dumps(model.evaluation.metrics))
    return Result(solution_of(data, model.evaluation), metrics, folder, model)


def _prepare(
    problem: "str | Path | Custom", model: "Model | None", seed: int | None
) -> "tuple[Model, Custom, Options]":
    from pneusa.app.trainers import SEED, Options
    from pneusa.data import Custom
    from pneusa.models import Direct, PNeuSA
    from pneusa.models.base import Model

    if model is not None and not isinstance(model, Model):
        raise InputError(
            f"The model must come from pneusa.models, not be a {type(model).__name__}."
        )
    if isinstance(problem, Custom):
        if model is None:
            model = Direct() if problem.problem.has_unknowns else PNeuSA()
        return model, problem, Options(train=True, seed=SEED if seed is None else seed)
    if not isinstance(problem, str | Path):
        raise InputError(
            f"Pass a config file or a pneusa.data module, not a {type(problem).__name__}."
        )
    from pneusa.app.parser import App

    contents = config.merge(config.read(config.find(str(problem))))
    if model is not None:
        del contents["model"]
    app = App(contents | ({} if seed is None else {"seed_everything": seed}))
    return app.model if model is None else model, app.data, app.options()


@contextmanager
def _stopping_as_python_does() -> Iterator[None]:
    try:
        yield
    except stopping.Stopped as stopped:
        if stopped.number == signal.SIGINT:
            raise KeyboardInterrupt(str(stopped)) from None
        stopping.report(stopped)
        raise SystemExit(stopped.exit_code) from None


@contextmanager
def _isolated() -> Iterator[None]:
    from lightning.pytorch.utilities.seed import isolate_rng

    before = dict(os.environ)
    try:
        with isolate_rng():
            yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({n: value for n, value in before.items() if os.environ.get(n) != value})
