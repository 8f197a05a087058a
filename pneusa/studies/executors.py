"""Where cells run: in this process, in worker processes, or on a cluster."""

import os
import shutil
import signal
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import cloudpickle

from pneusa.app import launcher
from pneusa.app.launcher import Worker
from pneusa.app.stopping import Stopped, owning_process
from pneusa.errors import InputError
from pneusa.studies.cell import Cell
from pneusa.studies.schema import Settings
from pneusa.studies.store import CellStore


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
        self._workers: dict[int, Worker] = {}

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
                    self._worker(slot).submit(cloudpickle.dumps(partial(store.run, busy[slot])))
            time.sleep(launcher.POLL_SECONDS)
            for slot in [slot for slot in busy if self._workers[slot].is_done()]:
                cell = busy.pop(slot)
                if failure := self._workers[slot].failure():
                    # A scheduler signals every process of a job, and the cell has not failed.
                    if isinstance(error := failure[1], Stopped):
                        raise error
                    store.record_failure(cell.key, str(error))
                yield cell

    def close(self) -> None:
        launcher.stop(self._workers.values())

    def _worker(self, slot: int) -> Worker:
        if slot in self._workers and self._workers[slot].has_ended():
            launcher.stop([self._workers.pop(slot)])
        if slot not in self._workers:
            environment = {**os.environ, **self.environment(slot)}
            self._workers[slot] = Worker("The worker process", environment)
        return self._workers[slot]


def _cores() -> int:
    """Those that a scheduler allows, not all of the node's."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


class _Requeued:
    """Runs a cell in a job of submitit's, which requeues it when it runs out of time."""

    def __init__(self, store: CellStore) -> None:
        self.store = store

    def __call__(self, cell: Cell) -> None:
        import submitit

        # submitit's handler raises in the midst of the run, where a library may swallow that. So
        # the run is stopped first, as by any signal, and the handler is called after.
        warning = signal.Signals[f"SIG{submitit.JobEnvironment.USR_SIG}"]
        requeue: Any = signal.signal(warning, signal.SIG_DFL)

        def leave(stopped: Stopped) -> None:
            try:
                if stopped.number == warning:
                    requeue(warning, None)
            except SystemExit as end:
                os._exit(int(end.code or 0) % 256)

        try:
            with owning_process(leave, warning):
                self.store.run(cell)
        except Stopped as stopped:
            leave(stopped)
            raise

    def checkpoint(self, cell: Cell) -> Any:
        """What submitit runs after the requeue. The cell's own checkpoint is on disk."""
        import submitit

        return submitit.helpers.DelayedSubmission(self, cell)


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
        waiting, running = list(cells), list[tuple[Any, Cell]]()
        while waiting or running:
            # Slurm caps an array itself. The local executor starts all that it is given.
            room = len(waiting) if self._cluster == "slurm" else self.jobs - len(running)
            batch, waiting = waiting[:room], waiting[room:]
            try:
                jobs = executor.map_array(_Requeued(store), batch) if batch else []
            except self._refusal as error:
                reason = " ".join(str(error).split())[:300].rstrip(".")
                raise InputError(
                    f"Slurm refused the study: {reason}. Check the --slurm settings, such as "
                    "slurm_partition."
                ) from None
            running += zip(jobs, batch, strict=True)
            time.sleep(0.5)
            for job, cell in [pair for pair in running if pair[0].done()]:
                running.remove((job, cell))
                if not store.metrics(cell.key) and store.failure(cell.key) is None:
                    store.record_failure(cell.key, f"The job ended early. See {job.paths.stderr}.")
                yield cell

    def close(self) -> None:
        pass
