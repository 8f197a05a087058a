"""Times a trial in a process of its own, so that peak memory is that trial's alone."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from operator import itemgetter
from statistics import median
from typing import Any

import torch

from benchmarks.tasks import Trial
from pneusa.progress import SHOW_PROGRESS

Record = dict[str, Any]

CLOCKS: dict[str, Callable[[], float]] = {
    "wall": time.perf_counter,
    "cpu": lambda: time.process_time() + sum(os.times()[2:4]),
}

# A first run this long has nothing to gain from a warm-up, and is the only one.
_LONG_SECONDS = 4.0
# Otherwise at least three more follow, until they have taken this long.
_ENOUGH_SECONDS = 1.0
_MOST_RUNS = 15
_TURNS = 3
_ROW = ("suite", "task", "contender", "setting")


@dataclass(frozen=True)
class Job:
    """With `once` there is no warm-up and one run.

    A job that is `extra` only fills in a curve. `turn` counts the repeats of one job.
    """

    suite: str
    task: str
    contender: str
    setting: str
    prepare: Callable[[], Trial]
    once: bool = False
    extra: bool = False
    turn: int = 0

    @property
    def key(self) -> str:
        key = " / ".join(getattr(self, name) for name in _ROW)
        return f"{key} / repeat {self.turn}" if self.turn else key


def in_turns(jobs: Iterable[Job]) -> list[Job]:
    """Every job once in each turn, so that a slow spell of the machine decides no ratio."""
    jobs = list(jobs)
    return [replace(job, turn=turn) for turn in range(_TURNS) for job in jobs]


def median_turns(records: Iterable[Record]) -> list[Record]:
    """For each row, the record of the turn with the median time."""
    rows: dict[tuple[str, ...], list[Record]] = {}
    for record in records:
        rows.setdefault(tuple(record[name] for name in _ROW), []).append(record)
    return [sorted(turns, key=itemgetter("seconds"))[len(turns) // 2] for turns in rows.values()]


def measure_apart(job: Job, threads: int, clock: str) -> Record:
    for variable in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{variable}_NUM_THREADS"] = str(threads)
    # The size of XLA's thread pool.
    os.environ["NPROC"] = str(threads)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.suites"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(measure, job, threads, clock).result()


def measure(job: Job, threads: int, clock: str) -> Record:
    torch.set_num_threads(threads)
    SHOW_PROGRESS.set(False)
    warnings.simplefilter("ignore")
    now = CLOCKS[clock]
    started = now()
    trial = job.prepare()
    prepared = now()
    result = trial.run()
    first = now() - prepared
    once = job.once or first > _LONG_SECONDS
    times = [first] if once else []
    while not once and _wants_more(times):
        del result
        before = now()
        result = trial.run()
        times.append(now() - before)
    record = {name: getattr(job, name) for name in _ROW} | {
        "seconds": median(times),
        "runs": len(times),
        "setup_seconds": prepared - started + max(0.0, first - median(times)),
        "peak_bytes": peak_bytes(),
    }
    return record | trial.assess(result)


def _wants_more(times: list[float]) -> bool:
    return len(times) < 3 or (sum(times) < _ENOUGH_SECONDS and len(times) < _MOST_RUNS)


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
