"""Solving and loading from Python."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import xarray as xr

from pneusa.errors import InputError

if TYPE_CHECKING:
    from pneusa.data.module import PDEData
    from pneusa.models.base import Model

_METRICS_FORMATS = (1,)


@dataclass(frozen=True)
class Result:
    """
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
    path = folder / "metrics.json"
    try:
        metrics = json.loads(path.read_text(encoding="utf-8-sig"))
        path = folder / "solution.nc"
        solution = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        state = "is damaged" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}. Pass the folder of a run that finished.") from None
    if not isinstance(metrics, dict) or metrics.get("format") not in _METRICS_FORMATS:
        raise InputError(f"{folder} is not in a format of this version of pneusa. Upgrade it.")
    return Result(solution, metrics, folder)


def solve(
    problem: "str | Path | PDEData",
    model: "Model | None" = None,
    *,
    out: str | Path | None = None,
    checkpoint: str | Path | None = None,
    **trainer: Any,
) -> Result:
    """Trains the model if it has something to train and is untrained, then evaluates it.

    Args:
        problem: A config file, the name of a packaged config, or a data module.
        model: By default the config's, or else `PNeuSA()`.
        out: A new folder to keep the run in.
        checkpoint: Trained weights to use instead of training: a file or a run folder.
        **trainer: Options of Lightning's `Trainer`, such as `max_steps` or `precision`.
    """
    from pneusa.app import App
    from pneusa.describe import arguments_for

    arguments, objects = arguments_for(problem, model)
    trained = checkpoint is not None or (model is not None and model.trained_steps > 0)
    with TemporaryDirectory() as scratch:
        arguments += [
            f"--out={out or Path(scratch) / 'run'}",
            f"--save_figures={json.dumps(bool(out))}",
        ]
        arguments += [f"--ckpt_path={checkpoint}"] if checkpoint else []
        app = App(
            ["test" if trained else "fit", *arguments],
            summary=False,
            objects=objects,
            trainer=trainer,
        )
        assert app.folder is not None
        result = load(app.folder)
    return Result(result.solution, result.metrics, result.folder if out else None, app.model)
