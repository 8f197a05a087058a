"""Serves a problem's time steps, backgrounds and references, from the cache where it can."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import psutil
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from pneusa.data.batches import Batch, Batches
from pneusa.data.scoring import Reference, Score, merge_times
from pneusa.errors import InputError
from pneusa.init_args import RemembersInitArgs
from pneusa.numerics.axis import Axis
from pneusa.numerics.dense_output import strided
from pneusa.numerics.grid import CPU, Grid
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.files import Series
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.solvers.background import background_axes, solve_background
from pneusa.solvers.cache import Arrays, cached
from pneusa.solvers.fine import fine_solve
from pneusa.solvers.history import History, Interpolation
from pneusa.solvers.reference import Fields, finer_reference
from pneusa.solvers.step_control import choose_time_grid
from pneusa.solvers.time_grid import Stepping, TimeGrid

# Grid points in one batch of windows, and in one batch of scored states.
_TRAIN_POINTS = 2**15
_TEST_POINTS = 2**14


class PDEData(LightningDataModule, RemembersInitArgs):
    """`problem` holds the training states, and `test_problem` those that are scored."""

    reference_note = "a solve that is finer in space and time"

    def __init__(
        self,
        problem: Problem,
        *,
        test_samples: Sequence[int],
        output_times: np.ndarray,
        score: Any,
        reference: Series | None,
        estimate_error: bool,
        batch_size: int | None,
        observations: Observations | None = None,
        fine_axes: tuple[Axis, ...] | None = None,
    ) -> None:
        super().__init__()
        self.observations, self.fine_axes = observations, fine_axes
        self.problem, self.output_times, self.series = problem, output_times, reference
        self.estimate_error = estimate_error
        self.batch_size = batch_size or int(np.clip(_TRAIN_POINTS // prod(problem.points), 2, 32))
        fields = reference.fields if reference else problem.equation.components
        self.score = Score.read(score, problem, list(fields))
        self.score.inside([axis.coordinates for axis in problem.axes])
        times = merge_times(problem.times, reference.times) if reference else problem.times
        self.test_problem = replace(problem, samples=tuple(test_samples), times=times)
        if reference:
            self.reference_note = "the given file, on its own points and times"
        elif fine_axes:
            points = " × ".join(str(axis.points) for axis in fine_axes)
            self.reference_note = f"a solve on {points} points"

    def setup(self, stage: str) -> None:
        model = self.trainer.lightning_module if self.trainer else None
        unused = self.problem.equation.unknowns or self.observations is not None
        if unused and model is not None and not getattr(model, "learns_from_data", False):
            raise InputError(
                f"{type(model).__name__} can't use data.learn or data.observations. "
                "Use --model pneusa.models.Direct, or remove them."
            )

    def training_observations(self) -> Observations:
        """The file's, or else the fine solves of the training states up to t_train."""
        if self.observations is not None:
            return self.observations
        if self.fine_axes is None:
            raise InputError(
                "There is nothing to learn from. Give data.observations or, for a closure on a "
                "coarse grid, data.fine_points."
            )
        problem = self.problem.until(self.problem.t_train)
        points, axes = [axis.coordinates for axis in problem.axes], self.fine_axes

        def compute() -> Arrays:
            fields = fine_solve(Discretisation(problem), points, axes=axes)
            return {f"field {name}": values.numpy() for name, values in fields.items()}

        key = (problem.fingerprint(), replace(problem, axes=axes).fingerprint())
        found = cached("fine-training", key, compute)
        fields = {n: torch.from_numpy(found[f"field {n}"]) for n in problem.equation.components}
        return Observations.of_solves(fields, problem)

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        size = max(self.batch_size, self.trainer.world_size)
        return DataLoader(Batches(self.trainer, len(self.problem.samples), size), batch_size=None)

    def test_dataloader(self) -> Iterator[torch.Tensor]:
        """Batches of the scored states. Every device gets all, and takes its share."""
        samples = torch.tensor(self.test_problem.samples)
        size = max(1, _TEST_POINTS // prod(self.problem.points))
        devices = self.trainer.world_size if self.trainer else 1
        return iter(samples.split(min(size, -(-len(samples) // devices))))

    def time_grid(self, discrete: Discretisation, stepping: Stepping) -> TimeGrid:
        problem = discrete.problem

        def compute() -> Arrays:
            time_grid = choose_time_grid(_in_double(discrete), stepping)
            return {name: np.array(value) for name, value in vars(time_grid).items()}

        found = cached("steps", (*_identity(discrete), problem.t_train, stepping), compute)
        return TimeGrid(str(found["integrator"]), found["nodes"], found["outputs"])

    def background(
        self,
        discrete: Discretisation,
        time_grid: TimeGrid,
        interpolation: Interpolation,
        *,
        compiled: bool = False,
        stride: int = 1,
    ) -> History:
        problem, nodes = discrete.problem, strided(time_grid.nodes, stride)
        grid = Grid(background_axes(problem), discrete.grid.dtype, discrete.grid.device)
        values = len(nodes) * len(problem.samples) * len(problem.equation.state) * grid.size
        check_memory(3 * values * grid.dtype.itemsize, f"A background of {len(nodes)} steps")

        def compute() -> Arrays:
            history = solve_background(
                discrete, time_grid, interpolation, compiled=compiled, stride=stride
            )
            parts = {"states": history.states, "rates": history.rates}
            arrays = {name: part.cpu().numpy() for name, part in parts.items() if part is not None}
            return {**arrays, "seconds": np.array(history.seconds)}

        key = (problem.fingerprint(background=True), time_grid.integrator, nodes, interpolation)
        found = cached("background", (*key, grid.dtype, grid.device.type), compute)
        states, rates = (
            torch.from_numpy(found[name]).to(grid.device) if name in found else None
            for name in ("states", "rates")
        )
        assert states is not None
        return History(grid, nodes, states, rates, float(found["seconds"]))

    def reference(self, discrete: Discretisation) -> Reference:
        """For scoring only: nothing that trains or selects may call this."""
        if self.series is None:
            return self._computed_reference(discrete)
        inside = self.score.inside(self.series.coordinates)
        times = np.arange(len(self.series.times))
        fields = {}
        for name in self.score.fields:
            values = self.series.fields[name]
            samples = list(discrete.problem.samples)
            if len(values) == len(self.test_problem.samples):
                samples = [self.test_problem.samples.index(sample) for sample in samples]
            fields[name] = torch.from_numpy(values[np.ix_(np.array(samples), times, *inside)])
        coordinates = [c[i] for c, i in zip(self.series.coordinates, inside, strict=True)]
        return Reference(self.series.times, coordinates, fields)

    def finer(self, discrete: Discretisation) -> Reference:
        """What the error estimate compares with."""
        if self.fine_axes is None:
            return self._cached_reference("finer", discrete, finer_reference)
        kind = "fine-" + "x".join(str(axis.points) for axis in self.fine_axes)
        return self._cached_reference(kind, discrete, partial(fine_solve, axes=self.fine_axes))

    def interface(self) -> np.ndarray | None:
        """The grid points near a material interface, for Λ; None if there are no interfaces."""
        return None

    def _computed_reference(self, discrete: Discretisation) -> Reference:
        return self.finer(discrete)

    def _cached_reference(
        self,
        kind: str,
        discrete: Discretisation,
        solve: Callable[[Discretisation, list[np.ndarray]], Fields],
    ) -> Reference:
        # An error on a file's points includes what our series misses between our own.
        grid = (
            self.series.coordinates if self.series else [a.coordinates for a in discrete.grid.axes]
        )
        coordinates = [values[i] for values, i in zip(grid, self.score.inside(grid), strict=True)]

        def compute() -> Arrays:
            fields = solve(_in_double(discrete), coordinates)
            return {f"field {name}": fields[name].cpu().numpy() for name in self.score.fields}

        # A finer grid sees more of an initial state or a coefficient than ours does.
        finer = discrete.problem.refined(1.5).fingerprint()
        key = (
            *_identity(discrete),
            finer,
            discrete.problem.t_train,
            self.score.fields,
            *coordinates,
        )
        found = cached(kind, key, compute)
        fields = {name: torch.from_numpy(found[f"field {name}"]) for name in self.score.fields}
        return Reference(discrete.problem.times, coordinates, fields)


def check_memory(needed: float, what: str) -> None:
    total = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:.0f} GB. Use fewer points, outputs, time steps or initial states."
        )


def _identity(discrete: Discretisation) -> tuple[object, ...]:
    return discrete.problem.fingerprint(), {n: float(v) for n, v in discrete.unknowns.items()}


def _in_double(discrete: Discretisation) -> Discretisation:
    device = discrete.grid.device if discrete.grid.device.type == "cuda" else CPU
    unknowns = {name: value.detach().to(device) for name, value in discrete.unknowns.items()}
    return Discretisation(discrete.problem, torch.float64, device, unknowns)
