"""Where cells run: in this process, in worker processes, or on a cluster."""

import multiprocessing
import os
import shutil
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Protocol

from pneusa.errors import InputError
from pneusa.stopping import Stopped
from pneusa.studies.cell import Cell
from pneusa.studies.schema import Settings
from pneusa.studies.store import CellStore

_SECONDS_TO_SAVE = 2.0


class Executor(Protocol):
    jobs: int

    def run(self, cells: Sequence[Cell], store: CellStore) -> Iterator[Cell]:
        """Yield each cell as it ends, done or failed."""

    def close(self) -> None: ...


class InProcess:
    """No isolation from a crash, but a debugger works."""

    jobs = 1

    def run(self, cells: Sequence[Cell], store: CellStore) -> Iterator[Cell]:
        for cell in cells:
            store.run(cell)
            yield cell

    def close(self) -> None:
        pass


@dataclass(frozen=True)
class _Worker:
    process: BaseProcess
    pipe: Connection


def visible_gpus(asked: Sequence[str]) -> list[str]:
    """CUDA's names for these indices into the GPUs that this process sees."""
    import torch

    count, listed = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    if not count:
        raise InputError("--gpus is given, but PyTorch sees no CUDA GPU here. Leave it out.")
    names = [name.strip() for name in listed.split(",")] if listed else [*map(str, range(count))]
    known = {str(index): name for index, name in enumerate(names[:count])}
    for gpu in asked:
        if gpu.startswith(("GPU-", "MIG-")) and (not listed or gpu in names):
            known[gpu] = gpu
        elif gpu not in known:
            raise InputError(
                f"--gpus {gpu} is not among the {count} visible GPU(s). They count from 0, "
                "whatever CUDA_VISIBLE_DEVICES calls them."
            )
    return [known[gpu] for gpu in asked]


class Workers:
    """Long-lived processes, as importing torch can take longer than a cell does."""

    def __init__(self, jobs: int, gpus: Sequence[str] = ()) -> None:
        self.jobs = jobs
        self._gpus = gpus
        self._workers: dict[int, _Worker] = {}

    def environment(self, slot: int) -> dict[str, str]:
        share = max(1, _cores() // self.jobs)
        environment = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(share))}
        if self._gpus:
            environment["CUDA_VISIBLE_DEVICES"] = self._gpus[slot % len(self._gpus)]
        return environment

    def run(self, cells: Sequence[Cell], store: CellStore) -> Iterator[Cell]:
        waiting = list(cells)
        busy: dict[int, Cell] = {}
        while waiting or busy:
            for slot in range(self.jobs):
                if waiting and slot not in busy:
                    busy[slot] = waiting.pop(0)
                    self._worker(slot).pipe.send((store, busy[slot]))
            ready = wait([self._workers[slot].pipe for slot in busy])
            for slot in [slot for slot in busy if self._workers[slot].pipe in ready]:
                cell = busy.pop(slot)
                try:
                    self._workers[slot].pipe.recv()
                except (EOFError, OSError):
                    process = self._workers.pop(slot).process
                    process.join()
                    # A scheduler signals every process of a job, and the cell has not failed.
                    if process.exitcode == 128 + signal.SIGTERM:
                        raise Stopped(signal.SIGTERM) from None
                    store.record_failure(
                        cell.key,
                        f"The worker process died with exit code {process.exitcode}. "
                        "If memory ran out, use fewer --jobs or a smaller grid.",
                    )
                yield cell

    def close(self) -> None:
        for worker in self._workers.values():
            worker.process.terminate()
        deadline = time.monotonic() + _SECONDS_TO_SAVE
        while self._workers:
            _, worker = self._workers.popitem()
            worker.process.join(max(0, deadline - time.monotonic()))
            worker.process.kill()
            worker.process.join()

    def _worker(self, slot: int) -> _Worker:
        if slot not in self._workers or not self._workers[slot].process.is_alive():
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, self.environment(slot)))
            process.start()
            theirs.close()
            self._workers[slot] = _Worker(process, ours)
        return self._workers[slot]


def _cores() -> int:
    """Those that a scheduler allows, not all of the node's."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _serve(pipe: Connection, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    while True:
        try:
            store, cell = pipe.recv()
        except EOFError:
            return
        try:
            store.run(cell)
        except Stopped as stopped:
            os._exit(stopped.exit_code)
        pipe.send(None)


def _exit_with_parent() -> None:
    """A killed study must not leave workers that hold its cores and its cells' locks."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class Cluster:
    """One job array through submitit. `cluster=local` picks its local executor."""

    def __init__(self, jobs: int, parameters: Settings) -> None:
        try:
            import submitit
        except ImportError:
            raise InputError("--slurm needs submitit: pip install submitit") from None
        self.jobs = jobs
        self._executor_class = submitit.AutoExecutor
        self._refusal = submitit.core.utils.FailedJobError
        self._parameters = {"timeout_min": 720, "slurm_array_parallelism": jobs} | parameters
        self._cluster = str(self._parameters.pop("cluster", "slurm"))
        if self._cluster == "slurm" and not shutil.which("sbatch"):
            raise InputError("Slurm's sbatch isn't here. To rehearse, use --slurm cluster=local.")

    def run(self, cells: Sequence[Cell], store: CellStore) -> Iterator[Cell]:
        if not cells:
            return
        try:
            executor = self._executor_class(folder=store.root / "submitit", cluster=self._cluster)
            executor.update_parameters(**self._parameters)
        except (NameError, ValueError, AssertionError) as error:
            raise InputError(f"submitit refused the --slurm settings: {error}") from None
        try:
            running = list(zip(executor.map_array(store.run, cells), cells, strict=True))
        except self._refusal as error:
            reason = " ".join(str(error).split())[:300].rstrip(".")
            raise InputError(
                f"Slurm refused the study: {reason}. Check the --slurm settings, such as partition."
            ) from None
        while running:
            time.sleep(0.5)
            for job, cell in [pair for pair in running if pair[0].done()]:
                running.remove((job, cell))
                if not store.metrics(cell.key) and store.failure(cell.key) is None:
                    store.record_failure(cell.key, f"The job ended early. See {job.paths.stderr}.")
                yield cell

    def close(self) -> None:
        pass
