"""The problems, their references, and the one error measure that scores every contender."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.resources import files
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from pneusa import Simulator
from pneusa.data import Burgers, Custom, KleinGordon, Wave
from pneusa.evaluation.scores import Reference, solved_reference
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.solvers.cache import Arrays, cached
from pneusa.solvers.methods import DirectMethod
from pneusa.solvers.time_grid import Stepping

# The library's own finer solve of Burgers is too coarse to judge errors of 1e-5.
_BURGERS_REFERENCE_POINTS = 450


@dataclass(frozen=True)
class Setting:
    """What a contender is free to choose. One number of points serves every axis."""

    points: int | tuple[int, ...]
    integrator: str
    step: float

    def __str__(self) -> str:
        points = "×".join(map(str, np.atleast_1d(self.points)))
        return f"{points} points, {self.integrator}, step {self.step:.3g}"


@dataclass(frozen=True)
class Task:
    """`overrides` change the arguments of the task's data module."""

    name: str
    overrides: Mapping[str, Any] | None = None

    @cached_property
    def data(self) -> Custom:
        module, arguments = _DATA[self.name]
        return module(**{**arguments, **(self.overrides or {})})

    @property
    def interval(self) -> float:
        """The time between outputs."""
        return float(self.data.problem.times[1])

    @property
    def protocol(self) -> dict[str, Any]:
        """The config that follows the paper."""
        return yaml.safe_load((files("pneusa.configs") / "paper" / f"{self.name}.yaml").read_text())

    def on(self, points: int | tuple[int, ...]) -> Problem:
        problem = self.data.problem
        counts = tuple(np.broadcast_to(points, len(problem.axes)).tolist())
        axes = tuple(replace(a, points=n) for a, n in zip(problem.axes, counts, strict=True))
        keeps_all = problem.background_modes == problem.points
        modes = counts if keeps_all else tuple(map(min, problem.background_modes, counts))
        return replace(problem, axes=axes, background_modes=modes)

    @cached_property
    def reference(self) -> Reference:
        if self.name == "burgers" and self.data.converged:
            return self._solved(self.on(_BURGERS_REFERENCE_POINTS), 1)
        return solved_reference(
            self.data, Discretisation(self.data.problem), str(self.data.reference_solver)
        )

    def error(self, fields: Mapping[str, Tensor]) -> float:
        """Of fields on the reference's points, shaped (sample, time, *space)."""
        misfit = self.reference.misfit(dict(fields))
        return float(misfit.overall().mean())

    def _solved(self, problem: Problem, substeps: int) -> Reference:
        discrete = Discretisation(problem)
        times, coordinates = discrete.problem.times, [a.coordinates for a in self.data.problem.axes]

        def compute() -> Arrays:
            simulator = Simulator.of(
                discrete.problem, DirectMethod(), Stepping("etdrk4", substeps=substeps)
            )
            states, _ = simulator.solve(discrete, discrete.initial_state())
            return {n: v.float().numpy() for n, v in discrete.fields(states, coordinates).items()}

        found = cached("benchmark", (problem.fingerprint(), substeps, *coordinates), compute)
        return Reference(times, coordinates, {n: torch.from_numpy(v) for n, v in found.items()})


@dataclass(frozen=True)
class Trial:
    """`run` is timed. `assess` takes its result to the figures to report, and is not."""

    run: Callable[[], Any]
    assess: Callable[[Any], dict[str, Any]] = lambda _: {}


def scored_by_series(task: Task, problem: Problem, states: Tensor) -> dict[str, float]:
    """The error of states on a spectral grid, shaped (field, time, sample, *space)."""
    discrete = Discretisation(problem, states.dtype)
    coordinates: Sequence[np.ndarray] = task.reference.coordinates
    return {"error": task.error(discrete.fields(states, coordinates))}


_KDV = {
    "equations": {"u": "-u*u_x - b*u_xxx"},
    "constants": {"b": 0.0025},
    "axes": {"x": {"range": [-1, 1], "points": 256, "boundary": "periodic"}},
    "initial": {"u": "cos(pi*x)"},
    "t_end": 1,
    "outputs": 201,
    "background_modes": 31,
}

_DATA: dict[str, tuple[Callable[..., Custom], dict[str, Any]]] = {
    "klein_gordon": (KleinGordon, {"background_modes": 101, "reference": "converged"}),
    "burgers": (Burgers, {"reference": "converged"}),
    "wave": (Wave, {"reference": "converged"}),
    "kdv": (Custom, _KDV),
}

PAPER_TASKS = ("klein_gordon", "burgers", "wave")
TITLES = {
    "klein_gordon": "Klein–Gordon",
    "burgers": "Burgers",
    "wave": "Wave",
    "kdv": "KdV",
}
