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
    """What a contender is free to choose. One number of points serves every axis.

    With a `tolerance` the integrator and the steps are automatic.
    """

    points: int | tuple[int, ...]
    integrator: str = ""
    step: float = 0.0
    tolerance: float | None = None

    def __str__(self) -> str:
        points = "×".join(map(str, np.atleast_1d(self.points)))
        if self.tolerance:
            return f"{points} points, tolerance {self.tolerance:g}"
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
    def viscosity(self) -> float:
        return float(_DATA[self.name][1]["constants"]["nu"])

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
        if self.name in LARGE_TASKS:
            return self._solved(self.data.problem, LARGE_TASKS[self.name])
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

# Short enough that its chaos leaves the errors meaningful.
_KURAMOTO_SIVASHINSKY = {
    "equations": {"u": "-u*u_x - u_xx - u_xxxx"},
    "axes": {"x": {"range": [0, "8*pi"], "points": 256, "boundary": "periodic"}},
    "initial": {"u": "cos(x/4)*(1 + sin(x/4))"},
    "t_end": 40,
    "outputs": 201,
}


def _box(names: str, points: int) -> dict[str, Any]:
    return {n: {"range": [0, "2*pi"], "points": points, "boundary": "periodic"} for n in names}


def _flows(points: int, states: int) -> dict[str, Any]:
    """Decaying turbulence, whose eddies and viscosity are the same in units of the spacing."""
    length = 0.3 * 64 / points
    advection = "diff(inverse_laplace(w), y)*w_x - diff(inverse_laplace(w), x)*w_y"
    return {
        "equations": {"w": f"nu*laplace(w) + {advection}"},
        "constants": {"nu": 0.1 * length**2},
        "axes": _box("xy", points),
        "initial": {"w": f"3*noise({length})"},
        "dealias": True,
        "train_states": states,
        "t_end": 2,
        "outputs": 5,
    }


_ALLEN_CAHN = {
    "equations": {"u": "nu*laplace(u) + u - u^3"},
    "constants": {"nu": 0.005},
    "axes": _box("xyz", 96),
    "initial": {"u": "0.3*noise(0.2)"},
    "t_end": 20,
    "outputs": 5,
}

_DATA: dict[str, tuple[Callable[..., Custom], dict[str, Any]]] = {
    "klein_gordon": (KleinGordon, {"background_modes": 101, "reference": "converged"}),
    "burgers": (Burgers, {"reference": "converged"}),
    "wave": (Wave, {"reference": "converged"}),
    "kdv": (Custom, _KDV),
    "kuramoto_sivashinsky": (Custom, _KURAMOTO_SIVASHINSKY),
    "vorticity": (Custom, _flows(512, 1)),
    "flows": (Custom, _flows(64, 64)),
    "allen_cahn": (Custom, _ALLEN_CAHN),
}

PAPER_TASKS = ("klein_gordon", "burgers", "wave")
STEP_TASKS = ("kdv", "kuramoto_sivashinsky")
# With the steps between outputs of their references, which are on the same grid.
LARGE_TASKS = {"vorticity": 80, "flows": 80, "allen_cahn": 50}
TITLES = {
    "klein_gordon": "Klein–Gordon",
    "burgers": "Burgers",
    "wave": "Wave",
    "kdv": "KdV",
    "kuramoto_sivashinsky": "Kuramoto–Sivashinsky",
    "vorticity": "Vorticity, 512²",
    "flows": "64 flows, 64²",
    "allen_cahn": "Allen–Cahn, 96³",
}
