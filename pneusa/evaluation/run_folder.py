"""A run's folder: claiming it, and its config, metrics and solution."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml

from pneusa.errors import BlowUpError, InputError
from pneusa.problem.problem import Problem
from pneusa.solvers.time_grid import TimeGrid

METRICS_FORMAT = 1


def new_folder(out: str | Path | None, root: Path, name: str) -> Path:
    """A folder that holds no earlier run: `out`, or else one under `root` that is named by time."""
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


@contextmanager
def claiming(folder: Path, config: Mapping[str, Any]) -> Iterator[None]:
    """Writes the config, and frees the folder if bad input ends the run with nothing saved."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "config.yaml").open("x", encoding="utf-8") as file:
        yaml.safe_dump(dict(config), file, sort_keys=False, allow_unicode=True)
    try:
        yield
    except InputError:
        if not (folder / "checkpoints").exists():
            for pattern in ("config.yaml", "hparams.yaml", "events.out.tfevents.*", "input-*"):
                for path in folder.glob(pattern):
                    path.unlink()
            if not any(folder.iterdir()):
                folder.rmdir()
        raise


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def metrics_text(metrics: Mapping[str, Any]) -> str:
    try:
        return json.dumps(metrics, indent=1, allow_nan=False) + "\n"
    except ValueError:
        raise BlowUpError(
            "An error is not finite: a solution grew beyond the range of its precision. "
            "Try a smaller --model.step or an earlier --data.t_end."
        ) from None


def write_metrics(folder: Path, metrics: Mapping[str, Any]) -> None:
    """This comes last, so a folder that has metrics.json is complete."""
    text = metrics_text(metrics)
    write_atomically(folder / "metrics.json", lambda path: path.write_text(text, encoding="utf-8"))


def describe_steps(time_grid: TimeGrid) -> dict[str, Any]:
    steps = time_grid.strides
    return {
        "name": time_grid.integrator.name,
        "step": float(steps.min()),
        "longest_step": float(steps.max()),
        "steps": len(steps),
    }


def solution_dataset(
    problem: Problem,
    samples: Sequence[int],
    times: np.ndarray,
    fields: Mapping[str, np.ndarray],
    method: str,
) -> xr.Dataset:
    """Each state's own constants and parameters are coordinates. One state has no `sample`."""
    coordinates = {"t": times, **{axis.name: axis.coordinates for axis in problem.axes}}
    where = problem.select(samples).bindings()
    own = {
        name: ("sample", where.select(values).expand(len(samples)).numpy())
        for name, values in problem.constants.items()
        if values.dim() and name not in problem.equation.components
    }
    dataset = xr.Dataset(
        {name: (("sample", *coordinates), values) for name, values in fields.items()},
        coords={"sample": np.array(samples), **coordinates, **own},
        attrs={"method": method, "equation": problem.equation.signature()},
    )
    return dataset if len(samples) > 1 else dataset.squeeze("sample").drop_vars("sample")
