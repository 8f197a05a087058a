"""A run's folder: claiming it, and its config, metrics and solution."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml
from filelock import FileLock, Timeout

from pneusa import cluster
from pneusa.errors import BlowUpError, InputError
from pneusa.problem.problem import Problem
from pneusa.solvers.time_grid import TimeGrid
from pneusa.stopping import Stopped

METRICS_FORMAT = 1
LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")

# Holds the key of a run's settings until it has finished, and for good under Slurm.
_KEY, _LOCK = ".key", ".lock"
# What a run writes before it has anything worth keeping.
_DISPOSABLE = ("config.yaml", "hparams.yaml", "events.out.tfevents.*", "input-*", ".*.partial")


def key_of(settings: Any) -> str:
    """A digest of a run's settings, arrays included."""

    def plain(value: Any) -> Any:
        if isinstance(value, xr.DataArray | xr.Dataset):
            return value.to_dict(data="array")
        if not hasattr(value, "__array__"):
            return str(value)
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        contents = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return [array.shape, hashlib.sha256(contents).hexdigest()]

    return hashlib.sha256(json.dumps(settings, default=plain, skipkeys=True).encode()).hexdigest()


def is_unfinished(folder: Path, key: str) -> bool:
    """Whether the folder holds a run of these settings that has not ended."""
    return _has_key(folder, key) and not _is_finished(folder)


def finished_before_requeue(folder: Path, key: str) -> bool:
    """Whether a requeued script has come again to a run that it had finished."""
    return cluster.is_requeued() and _has_key(folder, key) and _is_finished(folder)


def _has_key(folder: Path, key: str) -> bool:
    try:
        return (folder / _KEY).read_bytes() == key.encode()
    except OSError:
        return False


def _is_finished(folder: Path) -> bool:
    return (folder / "metrics.json").is_file()


def choose_folder(out: str | Path | None, root: Path, name: str, key: str) -> Path:
    """`out`, or else a folder under `root` that is named by the time or by the Slurm job."""
    if out is not None:
        return Path(out).expanduser().resolve()
    label, job = re.sub("(?<=.)(?=[A-Z])", "_", name).lower(), cluster.job()
    stem = f"{label}-job{job}-{key[:6]}" if job else f"{label}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        folder = root.resolve() / (stem if attempt == 1 else f"{stem}-{attempt}")
        if job and (is_unfinished(folder, key) or finished_before_requeue(folder, key)):
            break
        if cluster.rank() and not _is_finished(folder):  # The first process makes it.
            break
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


@contextmanager
def claiming(folder: Path, key: str, config: Callable[[], Mapping[str, Any]]) -> Iterator[None]:
    """Takes a folder that is empty or that the same run left unfinished, and writes the config.

    It is freed again if bad input or a signal ends the run with nothing saved.
    """
    is_ours = is_unfinished(folder, key)
    if not is_ours and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"--out {folder} is not empty, and no run is overwritten. Name a new folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(folder / _LOCK, timeout=0))
        except Timeout:
            raise InputError(f"--out {folder} is in use by a run. Name a new folder.") from None
        except (OSError, NotImplementedError):  # Some cluster file systems have no locks.
            pass
        try:
            (folder / _KEY).write_text(key)
            if not (folder / "config.yaml").exists():
                text = yaml.safe_dump(dict(config()), sort_keys=False, allow_unicode=True)
                write_bytes(folder / "config.yaml", text.encode())
            yield
            if not cluster.job():
                (folder / _KEY).unlink()
        except (InputError, Stopped):
            saved = [*folder.glob("checkpoints/*.ckpt"), *folder.glob("solution.nc")]
            if not _is_finished(folder) and not saved:
                _clear(folder)
            raise
        finally:
            held.close()
            (folder / _LOCK).unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()


def _clear(folder: Path) -> None:
    for pattern in _DISPOSABLE:
        for path in folder.glob(pattern):
            path.unlink()
    with suppress(OSError):
        (folder / "checkpoints").rmdir()
    # Beside anything else, the mark stays, so that the same command may still use the folder.
    if {path.name for path in folder.iterdir()} <= {_KEY, _LOCK}:
        (folder / _KEY).unlink(missing_ok=True)


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Beside its place, as a move from another file system is a copy, and can be cut short."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, contents: bytes) -> None:
    """Atomically, and through to the disk, as a network's may report that it is full only then."""

    def write(partial: Path) -> None:
        with partial.open("wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, write)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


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
    coordinates = {"t": times, **{axis.name: axis.shown for axis in problem.axes}}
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
