"""Scans one contender's grids, integrators and steps, to choose those in `settings`."""

import argparse
from itertools import product
from pathlib import Path
from time import process_time

import torch

from benchmarks.contenders import ours
from benchmarks.contenders.peers import PEERS
from benchmarks.tables import METHODS
from benchmarks.tasks import TITLES, Setting, Task
from pneusa.errors import BlowUpError
from pneusa.progress import SHOW_PROGRESS


def _points(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split("x")))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.search", description=__doc__)
    parser.add_argument("task", choices=TITLES)
    parser.add_argument("method", choices=[*METHODS, "peer"])
    parser.add_argument("--points", type=_points, nargs="+", required=True, help="as 200 or 65x129")
    parser.add_argument("--integrators", nargs="+", required=True)
    parser.add_argument("--steps", type=float, nargs="+", required=True)
    parser.add_argument("--weights", type=Path, help="a closure that the benchmark trained")
    options = parser.parse_args(arguments)
    SHOW_PROGRESS.set(False)
    task = Task(options.task)
    dtype = torch.float64 if len(task.data.problem.axes) == 1 else torch.float32
    for choice in product(options.points, options.integrators, options.steps):
        setting = Setting(*choice)
        if options.method == "peer":
            trial = PEERS[task.name][2](task, setting, dtype)
        else:
            trial = ours.prepare(task, options.method, setting, dtype, options.weights)
        started = process_time()
        try:
            result = trial.run()
        except BlowUpError:
            print(f"{setting}: unstable")
            continue
        seconds = process_time() - started
        print(f"{setting}: error {trial.assess(result)['error']:.2e}, {seconds:.3f} CPU seconds")


if __name__ == "__main__":
    main()
