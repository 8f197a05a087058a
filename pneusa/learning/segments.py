"""Rollouts that are compared with observations: whole trajectories, or multiple shooting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from pneusa.errors import InputError
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.problem.observations import Observations
from pneusa.problem.problem import nearest
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.sensors import sensors
from pneusa.solvers.step_control import choose_time_grid
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid


@dataclass(frozen=True)
class Segments:
    """Rollouts that start together, and how far they miss, relative to each field's size."""

    initial: State
    samples: np.ndarray
    starts: np.ndarray
    time_grid: TimeGrid
    compare: Callable[[Float[Tensor, "copy component time segment *space"]], Tensor]

    @property
    def work(self) -> int:
        return self.initial.numel() * len(self.time_grid.steps)

    def misses(self, model: System | Rollout, copies: int = 1) -> Float[Tensor, "copy value"]:
        rollout = Rollout(model, self.time_grid.stepping) if isinstance(model, System) else model
        states = rollout(
            torch.cat([self.initial] * copies, dim=1),
            self.time_grid,
            starts=np.tile(self.starts, copies),
            samples=np.tile(self.samples, copies),
        )
        return self.compare(states.unflatten(2, (copies, -1)).movedim(2, 0))


class Experiment:
    """Observations of a problem's training states, and time steps that stop at each of them."""

    def __init__(
        self, discrete: Discretisation, observations: Observations, stepping: Stepping
    ) -> None:
        self.discrete, self.observations = discrete, observations
        end = float(observations.times.max())
        times = np.union1d(0.0, np.round(observations.times / end, 12)) * end
        problem = replace(discrete.problem, times=times, t_train=end)
        system = direct_system(discrete.posing(problem))
        self.time_grid = choose_time_grid(system, discrete.initial_state(), stepping, check=False)

    def whole(self, samples: np.ndarray | None = None, end: float = np.inf) -> Segments:
        """From the initial states, for any kind of observations."""
        discrete, time_grid = self.discrete, self.time_grid.until(max(end, self.time_grid.times[1]))
        samples = (
            np.arange(len(discrete.problem.samples)) if samples is None else np.unique(samples)
        )
        seen = self.observations.until(time_grid.times[-1])
        seen = seen.where(np.isin(seen.sample, samples))
        initial = discrete.initial_state()[:, samples.tolist()]
        shape = (len(initial), len(time_grid.times), len(samples))
        place = (
            seen.component,
            nearest(time_grid.times, seen.times),
            samples.searchsorted(seen.sample),
        )
        read = sensors(discrete.grid, shape, np.ravel_multi_index(place, shape), seen.coordinates)
        values, scales = discrete.grid.tensor(seen.values), discrete.grid.tensor(seen.scales)
        starts = np.zeros(len(samples))
        return Segments(
            initial, samples, starts, time_grid, lambda states: (read(states) - values) / scales
        )

    def windows(self, samples: np.ndarray, positions: np.ndarray, intervals: int) -> Segments:
        """From observed states to the next few, which must be complete and evenly spaced."""
        grid, times, snapshots = self.discrete.grid, self.time_grid.times, self.snapshots
        if snapshots is None or np.ptp(np.diff(times)) > 1e-6 * times[1]:
            raise InputError(
                "model.window_intervals needs every field observed at every grid point, at evenly "
                "spaced times. Set it to null, which rolls out whole trajectories."
            )
        intervals = min(intervals, len(times) - 1)
        first = (positions * (len(times) - intervals)).astype(int)
        frames = torch.tensor(first + np.arange(intervals + 1)[:, None], device=grid.device)
        seen = snapshots[:, frames, torch.tensor(samples, device=grid.device)]
        steps = int(np.diff(self.time_grid.outputs).max())
        time_grid = TimeGrid.dividing(self.time_grid.stepping, times[: intervals + 1], steps)
        scales = self._scales.view(-1, *[1] * (seen.dim() - 1))
        return Segments(
            self.discrete.spaces.projection(self.discrete.problem.modes)(seen[:, 0]),
            samples,
            times[first],
            replace(time_grid, outputs=time_grid.outputs[1:]),
            lambda states: ((states - seen[:, 1:]) / scales).flatten(1),
        )

    @cached_property
    def snapshots(self) -> Trajectory | None:
        """The observed states, if they fill the grid at every time."""
        seen, grid, initial = self.observations, self.discrete.grid, self.discrete.initial_state()
        shape = (len(initial), len(self.time_grid.times), *initial.shape[1:])
        if len(seen) < (shape[1] - 1) * initial.numel():
            return None
        on_grid, indices = np.ones(len(seen), dtype=bool), []
        for axis, values in zip(grid.axes, seen.coordinates, strict=True):
            indices.append(nearest(axis.coordinates, values))
            on_grid &= np.abs(axis.coordinates[indices[-1]] - values) < 1e-6 * axis.spacing
        place = (seen.component, nearest(self.time_grid.times, seen.times), seen.sample, *indices)
        states = np.full(shape, np.nan)
        states[tuple(index[on_grid] for index in place)] = seen.values[on_grid]
        states[:, 0] = initial.cpu().numpy()
        return None if np.isnan(states).any() else grid.tensor(states)

    @cached_property
    def _scales(self) -> Tensor:
        first = np.unique(self.observations.component, return_index=True)[1]
        return self.discrete.grid.tensor(self.observations.scales[first])
