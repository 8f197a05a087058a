"""How time grows with the work, and memory with the horizon."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import torch
from torch import Tensor

from benchmarks.contenders import ours
from benchmarks.measuring import Job
from benchmarks.tasks import Setting, Task, Trial
from pneusa.solvers.background import background_axes

# For each task: the data's arguments, the base setting, and about ten times its grid points.
_BASES: dict[str, tuple[dict[str, Any], Setting, int | tuple[int, ...]]] = {
    "klein_gordon": ({}, Setting(199, "etdrk4", 0.015), 1999),
    "burgers": ({"t_end": 0.2}, Setting(100, "etdrk4", 0.005), (320, 320)),
    "wave": ({"t_end": 0.2}, Setting(101, "rk4", 0.0025), (321, 321)),
}


def scaling_jobs() -> Iterator[Job]:
    for name, (arguments, base, more_points) in _BASES.items():
        for change, setting, states in (
            ("base", base, 1),
            ("steps", replace(base, step=base.step / 10), 1),
            ("points", replace(base, points=more_points), 1),
            ("states", base, 10),
        ):
            prepare = partial(_prepare, Task(name, arguments), "structured", setting, states)
            yield Job("scaling", name, change, str(setting), prepare)


def memory_jobs() -> Iterator[Job]:
    setting = Setting(128, "etdrk4", 0.01)
    for method in ("direct", "structured"):
        for end in (0.4, 4.0):
            task = Task("burgers", {"viscosity": 0.03, "t_end": end, "output_interval": end / 10})
            prepare = partial(_prepare, task, method, setting, 1)
            yield Job("memory", "burgers", method, f"t = {end:g}", prepare, once=True)


def _prepare(task: Task, method: str, setting: Setting, states: int) -> Trial:
    problem = task.on(setting.points).select([0] * states)

    def sizes(outputs: Tensor) -> dict[str, int]:
        nodes = round(problem.times[-1] / setting.step) + 1
        values = len(outputs) * states * prod(axis.points for axis in background_axes(problem))
        # The background holds a state and its rate at each node.
        background = 2 * nodes * values * outputs.itemsize if method == "structured" else 0
        return {"output_bytes": outputs.nbytes, "background_bytes": background}

    return Trial(lambda: ours.solve(problem, method, setting, torch.float32), sizes)
