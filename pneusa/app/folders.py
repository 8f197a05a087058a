"""Which folder a run takes, and whether it is new, resumed or finished."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, Self

import yaml

from pneusa.app import cluster
from pneusa.app.stopping import Stopped, advising
from pneusa.errors import InputError, PneusaError
from pneusa.progress import say
from pneusa.storage.atomic import locked, write
from pneusa.storage.formats import (
    CONFIG,
    CONFIG_HEADER,
    FORMATS,
    LAST_CHECKPOINT,
    METRICS,
    SOLUTION,
)

# Holds the key of a run's settings until it has finished, and for good under Slurm.
_KEY, _LOCK = ".key", ".lock"
# What a run writes before it has anything worth keeping.
_DISPOSABLE = (CONFIG, "hparams.yaml", "events.out.tfevents.*", "input-*", ".*.partial")


class FolderTakenError(InputError):
    """The folder holds something other than this run, unfinished."""

    claim: "Claim"


@dataclass(frozen=True)
class Claim:
    """A run's folder, and the digest of the settings that a run shares with the one it resumes."""

    folder: Path
    key: str
    is_named: bool

    @classmethod
    def of(cls, settings: Any, out: str | Path | None, name: str, root: Path) -> Self:
        """In `out`, or else in a folder under `root` that is named by the time or the Slurm job."""
        key = hashlib.sha256(
            json.dumps(settings, default=_plain, skipkeys=True).encode()
        ).hexdigest()
        if out is not None:
            return cls(Path(out).expanduser().resolve(), key, True)
        label, job = re.sub("(?<=.)(?=[A-Z])", "_", name).lower(), cluster.job()
        stem = f"{label}-job{job}-{key[:6]}" if job else f"{label}-{datetime.now():%Y%m%d-%H%M%S}"
        for attempt in count(1):
            claim = cls(
                root.resolve() / (stem if attempt == 1 else f"{stem}-{attempt}"), key, False
            )
            if job and (claim.is_unfinished or claim.finished_before_requeue):
                break
            if cluster.rank() and not claim._is_finished:  # The first process makes it.
                break
            with suppress(FileExistsError):
                claim.folder.mkdir(parents=True)
                break
        return claim

    @property
    def is_unfinished(self) -> bool:
        return self._has_key and not self._is_finished

    @property
    def finished_before_requeue(self) -> bool:
        """Whether a requeued script has come again to a run that it had finished."""
        return cluster.is_requeued() and self._has_key and self._is_finished

    def say_that_it_stays(self) -> None:
        if cluster.rank() == 0:
            say(f"The run in {self.folder} finished before the requeue, and stays as it is.")

    def adopt(self) -> None:
        """Makes what the folder holds this run's, unfinished, so that its checkpoint is resumed."""
        for name in (METRICS, CONFIG):
            (self.folder / name).unlink(missing_ok=True)
        write(self.folder / _KEY, self.key)

    @contextmanager
    def held(self, config: Callable[[], Mapping[str, Any]]) -> Iterator[None]:
        """Takes a folder that is empty or that the same run left unfinished, and writes the config.

        It is freed again if a failure or a signal ends the run with nothing saved.
        """
        folder = self.folder
        is_used = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
        if is_used and not self.is_unfinished:
            is_stopped = (folder / LAST_CHECKPOINT).is_file() and not self._is_finished
            taken = FolderTakenError(
                f"--out {folder} is not empty, and no run is overwritten. Name a new folder."
                + f" To go on from its checkpoint there, add --ckpt_path {folder}." * is_stopped
            )
            taken.claim = self
            raise taken
        with ExitStack() as lock, advising(self._advice):
            try:
                lock.enter_context(locked(folder / _LOCK, wait=False))
            except TimeoutError:
                raise InputError(f"--out {folder} is in use by a run. Name a new folder.") from None
            try:
                if not self._has_key:
                    write(folder / _KEY, self.key)
                if not (folder / CONFIG).exists():
                    text = yaml.safe_dump(dict(config()), sort_keys=False, allow_unicode=True)
                    write(folder / CONFIG, f"{CONFIG_HEADER}{FORMATS['config']}\n{text}")
                yield
                if not cluster.job():
                    (folder / _KEY).unlink()
            except (PneusaError, Stopped):
                saved = [*folder.glob("checkpoints/*.ckpt"), *folder.glob(SOLUTION)]
                if not self._is_finished and not saved:
                    self._clear()
                raise
            finally:
                lock.close()
                with suppress(OSError):
                    (folder / _LOCK).unlink(missing_ok=True)
                    folder.rmdir()

    @property
    def _has_key(self) -> bool:
        with suppress(OSError):
            return (self.folder / _KEY).read_bytes() == self.key.encode()
        return False

    @property
    def _is_finished(self) -> bool:
        return (self.folder / METRICS).is_file()

    def _advice(self) -> str:
        if not (last := self.folder / LAST_CHECKPOINT).is_file():
            return "Nothing was saved. Run the same command again."
        flag = "" if self.is_named else f" with --out {self.folder}"
        return f"Its checkpoint is {last}. The same command{flag} resumes it."

    def _clear(self) -> None:
        for pattern in _DISPOSABLE:
            for path in self.folder.glob(pattern):
                path.unlink()
        with suppress(OSError):
            (self.folder / "checkpoints").rmdir()
        # Beside anything else, the mark stays, so that the same command may still use the folder.
        if {path.name for path in self.folder.iterdir()} <= {_KEY, _LOCK}:
            (self.folder / _KEY).unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    """What JSON can't hold, as something that it can. An array gives its digest."""
    import numpy as np
    import xarray as xr

    if isinstance(value, xr.DataArray | xr.Dataset):
        return value.to_dict(data="array")
    if not hasattr(value, "__array__"):
        return str(value)
    array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    contents = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return [array.shape, hashlib.sha256(contents).hexdigest()]
