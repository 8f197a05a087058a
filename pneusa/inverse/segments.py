"""Rollouts that are compared with observations: whole trajectories, or multiple shooting."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.fft import next_fast_len
from torch import Tensor

from pneusa.errors import InputError
from pneusa.numerics.bases import Map
from pneusa.numerics.dense_output import POINTS, lagrange_stencils, lagrange_weights
from pneusa.numerics.grid import Grid
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.problem.observations import Observations
from pneusa.problem.problem import nearest
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.sensors import sensors
from pneusa.solvers.step_control import choose_time_grid
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid, steps_for

# Steps end on each observed time up to so many. Beyond, the times are interpolated.
_MOST_STOPS = 300
_FEWEST_STEPS, _FILTER_ORDER, _LONGEST_GAP = 128, 8, 7


@dataclass(frozen=True)
class Segments:
    """Rollouts that start together, and how far they miss, relative to each field's size.

    Attributes:
        seen: The values that they are compared with; None for windows, which take whole states.
        numbers: Each segment's, as `Fields` counts them, and `owners` that of each value.
        low_pass: What the misses go through.
    """

    initial: State
    samples: np.ndarray
    starts: np.ndarray
    time_grid: TimeGrid
    compare: Callable[[Float[Tensor, "copy component time segment *space"]], Tensor]
    seen: Observations | None = None
    numbers: np.ndarray | None = None
    owners: np.ndarray | None = None
    low_pass: Map | None = None

    @property
    def work(self) -> int:
        return self.initial.numel() * len(self.time_grid.steps)

    def misses(self, model: System | Rollout, copies: int = 1) -> Float[Tensor, "copy value"]:
        rollout = Rollout(model, self.time_grid.stepping) if isinstance(model, System) else model
        initial, samples = torch.cat([self.initial] * copies, dim=1), np.tile(self.samples, copies)
        return self.misses_from(rollout, initial, samples)

    def misses_from(
        self,
        rollout: Rollout,
        initial: State,
        samples: np.ndarray | None = None,
        shift: Tensor | None = None,
    ) -> Float[Tensor, "copy value"]:
        """From other states, in copies of the segments. `shift` is added to the misses."""
        copies = initial.shape[1] // len(self.samples)
        starts = np.tile(self.starts, copies) if self.starts.any() else None
        states = rollout(initial, self.time_grid, starts=starts, samples=samples)
        misses = self.compare(states.unflatten(2, (copies, -1)).movedim(2, 0))
        misses = misses if shift is None else misses + shift
        return self.low_pass(misses) if self.low_pass else misses


class Experiment:
    """Observations of a problem's training states, and time steps that lead to each of them.

    Args:
        initial: Where the segments start, by default the problem's initial states.
        starts: When they do. Each value belongs to the last segment that started by its time.
        step: An even step to take, with the observed times interpolated.
    """

    def __init__(
        self,
        discrete: Discretisation,
        observations: Observations,
        stepping: Stepping,
        *,
        initial: State | None = None,
        starts: np.ndarray | None = None,
        step: float | None = None,
    ) -> None:
        self.discrete, self.observations = discrete, observations
        self._initial = discrete.initial_state() if initial is None else initial
        self._starts = np.zeros(1) if starts is None else starts
        elapsed = observations.times - self._starts[self._start_of(observations)]
        end = float(elapsed.max()) or float(observations.times.max())
        times = (
            np.union1d([0.0, 1.0], np.round(elapsed / end, 12 - 3 * (len(self._starts) > 1))) * end
        )
        self.time_grid = self._steps(times, stepping, step)

    def _steps(self, times: np.ndarray, stepping: Stepping, step: float | None) -> TimeGrid:
        def chosen(times: np.ndarray, *, dense: bool = False) -> TimeGrid:
            problem = replace(self.discrete.problem, times=times, t_train=times[-1])
            system = direct_system(self.discrete.posing(problem))
            first = self._initial[:, : len(problem.samples)]
            return choose_time_grid(system, first, stepping, check=False, dense=dense)

        is_crowded = len(times) > _MOST_STOPS and stepping.stride == 1
        if step is None and len(self._starts) > 1:
            # Segments share their steps, so these are short enough for nearly all of the time.
            whole = chosen(np.union1d(self._starts, self.observations.times.max()))
            stepping, step = whole.stepping, float(np.quantile(whole.steps, 0.2))
            if not is_crowded:
                return TimeGrid.dividing(stepping, times, steps_for(np.diff(times), step))
        elif step is None and is_crowded and (stepping.is_given or not stepping.tolerance):
            even = chosen(np.linspace(0, times[-1], _FEWEST_STEPS + 1))
            if len(even.steps) == len(even.nodes) - 1:  # Nothing is interpolated across a switch.
                return TimeGrid.through(even.stepping, even.nodes, times)
        if step is None:
            return chosen(times, dense=is_crowded)
        ends = np.linspace(0, times[-1], max(POINTS, int(steps_for(times[-1], step)) + 1))
        return TimeGrid.through(replace(stepping, stride=1), ends, times)

    def _start_of(self, seen: Observations) -> np.ndarray:
        return self._starts.searchsorted(seen.times * (1 + 1e-9), side="right") - 1

    def whole(
        self, samples: np.ndarray | None = None, end: float = np.inf, cutoff: float | None = None
    ) -> Segments:
        """For any kind of observations. The misses of records lose what is above `cutoff`."""
        grid, count = self.discrete.grid, len(self.discrete.problem.samples)
        time_grid = self.time_grid.until(max(end, self.time_grid.times[1]))
        times, stencils = time_grid.times, None
        if len(self.time_grid.passed):
            stencils = lagrange_stencils(nodes := self.time_grid.ends, times)
            nodes = nodes[: stencils.nodes.max() + 1]
            time_grid = TimeGrid(time_grid.stepping, nodes, np.arange(len(nodes)))
        samples = np.arange(count) if samples is None else np.unique(samples)
        seen = self.observations if end == np.inf else self.observations.until(times[-1])
        seen = seen.where(np.isin(seen.sample, samples))
        numbers = (count * np.arange(len(self._starts))[:, None] + samples).ravel()
        start, parts = self._start_of(seen), int(seen.component.max(initial=0)) + 1
        owners, shape = count * start + seen.sample, (parts, len(times), len(numbers))
        moments = nearest(times, seen.times - self._starts[start])
        frames = np.ravel_multi_index(
            (seen.component, moments, numbers.searchsorted(owners)), shape
        )
        read = sensors(grid, shape, frames, seen.coordinates, stencils)
        values, scales = grid.tensor(seen.values), grid.tensor(seen.scales)
        return Segments(
            self._initial[:, numbers.tolist()],
            numbers % count,
            self._starts[numbers // count],
            time_grid,
            lambda states: (read(states[:, :parts]) - values) / scales,
            seen,
            numbers,
            owners,
            _low_pass(seen, cutoff, grid) if cutoff else None,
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
        seen, grid, initial = self.observations, self.discrete.grid, self._initial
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


def _low_pass(seen: Observations, cutoff: float, grid: Grid) -> Map | None:
    """Butterworth's filter along each sensor's record, without its phase."""
    if (traces := seen.traces()) is None:
        return None
    sensor, ticks, tick = traces
    shape = (sensor.max() + 1, next_fast_len(2 * (ticks.max() + 1), real=True))
    flat = np.ravel_multi_index((sensor, ticks), shape)
    gaps, neighbours, weights = _short_gaps(flat)
    places, gaps, neighbours = (
        torch.tensor(at, device=grid.device) for at in (flat, gaps, neighbours)
    )
    weights = grid.tensor(weights)
    ratios = np.fft.rfftfreq(shape[1], tick) / cutoff
    gain = grid.tensor((1 + ratios ** (2 * _FILTER_ORDER)) ** -0.5)

    def apply(misses: Tensor) -> Tensor:
        records = misses.new_zeros(len(misses), shape[0] * shape[1]).index_add(1, places, misses)
        records = records.index_add(1, gaps, (misses[:, neighbours] * weights).sum(dim=2))
        spectra = torch.fft.rfft(records.unflatten(1, shape)) * gain
        return torch.fft.irfft(spectra, n=shape[1]).flatten(1).index_select(1, places)

    return apply


def _short_gaps(places: np.ndarray) -> tuple[Any, Any, Any]:
    """The missing places, the four values around each, and their weights in a cubic.

    Left at zero, a gap would spread high frequencies into the low ones.
    """
    order = np.argsort(places)
    gaps = np.setdiff1d(np.arange(places.max()), places)
    around = (places[order].searchsorted(gaps)[:, None] + np.arange(-2, 2)).clip(0, len(places) - 1)
    nodes = places[order][around]
    is_short = (np.diff(nodes) > 0).all(axis=1) & (np.ptp(nodes, axis=1) <= _LONGEST_GAP)
    gaps = gaps[is_short]
    return gaps, order[around[is_short]], lagrange_weights(nodes[is_short], gaps)
