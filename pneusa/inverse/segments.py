"""The plan of a fit: rollouts on fixed steps, and how they are compared with observations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from pneusa.equations.operators import TIME
from pneusa.errors import InputError
from pneusa.inverse.history import digest
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.problem.observations import Observations, lifts_at
from pneusa.problem.problem import nearest
from pneusa.solvers.planning import make_plan
from pneusa.solvers.probes import probe
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.sensors import sensors
from pneusa.solvers.time_grid import Stepping, TimeGrid
from pneusa.spaces.bases import Map
from pneusa.spaces.grid import Grid
from pneusa.stepping.dense_output import Stencils, lagrange_stencils, lagrange_weights

# Steps end on each observed time up to so many. Beyond, the times are interpolated.
_MOST_STOPS = 300
# The fewest steps to interpolate between, where no tolerance controls that.
_FEWEST_STEPS = 128
_FILTER_ORDER, _LONGEST_GAP = 8, 7


@dataclass(frozen=True)
class Segments:
    """Rollouts that start together, and their residuals, relative to their scales.

    Attributes:
        seen: The values that they are compared with; None for windows, which take whole states.
        numbers: Each segment's, as `Estimate` counts them, and `owners` that of each value.
        low_pass: What the residuals go through.
        components: How many of the state's first ones `compare` reads, if not all.
    """

    initial: State
    samples: np.ndarray
    starts: np.ndarray
    time_grid: TimeGrid
    compare: Callable[[Discretisation, Trajectory], Tensor]
    seen: Observations | None = None
    numbers: np.ndarray | None = None
    owners: np.ndarray | None = None
    low_pass: Map | None = None
    components: int | None = None

    @property
    def work(self) -> int:
        return self.initial.numel() * len(self.time_grid.steps)

    def residuals(self, rollout: Rollout) -> Tensor:
        """Of a system that holds all of the problem's samples."""
        starts = self.starts if self.starts.any() else None
        states = rollout(
            self.initial,
            self.time_grid,
            starts=starts,
            samples=self.samples,
            components=self.components,
        )
        residuals = self.compare(rollout.system.discrete, states)
        return self.low_pass(residuals) if self.low_pass else residuals


class Experiment:
    """Observations of a problem's training states, and time steps that lead to each of them.

    Args:
        initial: Where the segments start, by default the problem's initial states.
        starts: When they do. Each value belongs to the last segment that started by its time.
        fewest_steps: If given, the observed times are interpolated between so many steps or more.
        plans: Those that were made before, by the digest of all that they depend on.
    """

    def __init__(
        self,
        discrete: Discretisation,
        observations: Observations,
        stepping: Stepping,
        *,
        initial: State | None = None,
        starts: np.ndarray | None = None,
        fewest_steps: int | None = None,
        plans: dict[str, TimeGrid] | None = None,
    ) -> None:
        self._plans = {} if plans is None else plans
        self.discrete, self.observations = discrete, observations
        self._initial = discrete.initial_state() if initial is None else initial
        self._starts = np.zeros(1) if starts is None else starts
        elapsed = observations.times - self._starts[self._start_of(observations)]
        end = float(elapsed.max()) or float(observations.times.max())
        times = (
            np.union1d([0.0, 1.0], np.round(elapsed / end, 12 - 3 * (len(self._starts) > 1))) * end
        )
        is_dense = stepping.stride == 1 and bool(fewest_steps or len(times) > _MOST_STOPS)
        if is_dense and (stepping.is_given or not stepping.tolerance):
            even = self._chosen(np.linspace(0, end, 1 + (fewest_steps or _FEWEST_STEPS)), stepping)
            if not even.has_jumps:  # Nothing is interpolated across a switch.
                self.time_grid = TimeGrid.through(even.stepping, even.nodes, times)
                return
        self.time_grid = self._chosen(times, stepping, dense=is_dense)

    def _chosen(self, times: np.ndarray, stepping: Stepping, *, dense: bool = False) -> TimeGrid:
        """Steps that all segments share, in the time since each one's start."""
        problem, count = self.discrete.problem, len(self._starts)

        def choose(start: float, initial: State) -> TimeGrid:
            samples = np.resize(problem.samples, initial.shape[1]).tolist()
            posed = replace(problem.select(samples), times=start + times, t_train=start + times[-1])
            discrete, values = self.discrete.posing(posed), initial.detach().cpu().numpy()
            key = digest((posed.fingerprint(), stepping, dense, values.dtype), [values])
            if key not in self._plans:
                self._plans[key] = make_plan(discrete, initial, stepping, check=False, dense=dense)
            return self._plans[key]

        if count == 1 or not any(rate.has(TIME) for rate in problem.equation.rates):
            return choose(0.0, self._initial)
        # Each segment meets another part of the forcing. All take the most steps, and every switch.
        dense, nodes = False, [times]
        grids = [*map(choose, self._starts, self._initial.chunk(count, dim=1))]
        finest = max(grids, key=lambda grid: len(grid.steps))
        for start, grid in zip(self._starts, grids, strict=True):
            if grid is finest or grid.has_jumps:
                nodes.append(np.delete(grid.nodes, grid.outputs) - start)
        joined = np.unique(np.concatenate(nodes))
        return TimeGrid(finest.stepping, joined, joined.searchsorted(times))

    def _start_of(self, seen: Observations) -> np.ndarray:
        return self._starts.searchsorted(seen.times * (1 + 1e-9), side="right") - 1

    def whole(
        self, samples: np.ndarray | None = None, end: float = np.inf, cutoff: float | None = None
    ) -> Segments:
        """For any kind of observations. The residuals of records lose what is above `cutoff`."""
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
        start = self._start_of(seen)
        owners, shape = count * start + seen.sample, (len(times), len(numbers))
        moments = nearest(times, seen.times - self._starts[start])
        frames = np.ravel_multi_index((moments, numbers.searchsorted(owners)), shape)
        clock = time_grid.times[:, None] + self._starts[numbers // count]
        read = self._reader(seen, shape, frames, stencils, numbers % count, clock)
        values, scales = grid.tensor(seen.values), grid.tensor(seen.scales)
        return Segments(
            self._initial[:, numbers.tolist()],
            numbers % count,
            self._starts[numbers // count],
            time_grid,
            lambda discrete, states: (read(discrete, states) - values) / scales,
            seen,
            numbers,
            owners,
            _low_pass(seen, cutoff, grid) if cutoff else None,
            # An observable's number comes after the state's, so it gets them all.
            int(seen.component.max(initial=0)) + 1,
        )

    def _reader(
        self,
        seen: Observations,
        shape: tuple[int, int],
        frames: np.ndarray,
        stencils: Stencils | None,
        samples: np.ndarray,
        clock: np.ndarray,
    ) -> Callable[[Discretisation, Trajectory], Tensor]:
        """The model's values, less their offsets. Its states are of `samples`, at the `clock`."""
        given, grid, equation = self.discrete, self.discrete.grid, self.discrete.equation
        rows, probes = [np.flatnonzero(seen.component < len(equation.state))], []
        plain = seen.where(rows[0])
        parts = int(plain.component.max(initial=-1)) + 1
        where = plain.component * prod(shape) + frames[rows[0]], plain.coordinates, stencils
        fields = sensors(grid, (parts, *shape), *where) if parts else None
        for part in np.unique(seen.component[seen.component >= len(equation.state)]):
            rows.append(own := np.flatnonzero(seen.component == part))
            expression = equation.parts[part]
            probes.append(probe(given, expression, seen.where(own), shape, frames[own], stencils))
        order = torch.tensor(np.argsort(np.concatenate(rows)), device=grid.device)

        def read(discrete: Discretisation, states: Trajectory) -> Tensor:
            found = [fields(states[:parts])] if fields else []
            if fields and discrete.problem.learns_wall_values:
                lifts = lifts_at(discrete.problem, plain.sample, plain.times, plain.coordinates)
                own = torch.stack(lifts)[plain.component, np.arange(len(plain))]
                found[0] = found[0] + (own - torch.from_numpy(plain.offsets)).to(states)
            if not probes:
                return found[0]
            found += [own(discrete, samples, states, clock) for own in probes]
            return torch.cat(found).index_select(0, order)

        return read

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
            self.discrete.projection(self.discrete.problem.modes, times[first])(seen[:, 0]),
            samples,
            times[first],
            replace(time_grid, outputs=time_grid.outputs[1:]),
            lambda _, states: ((states - seen[:, 1:]) / scales).flatten(),
        )

    @cached_property
    def snapshots(self) -> Trajectory | None:
        """The observed states, if they fill the grid at every time."""
        grid, initial = self.discrete.grid, self._initial
        seen = self.observations.where(self.observations.component < len(initial))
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
        return self.discrete.grid.tensor(self.observations.scales[first][: len(self._initial)])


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

    def apply(values: Tensor) -> Tensor:
        records = values.new_zeros(shape[0] * shape[1]).index_add(0, places, values)
        records = records.index_add(0, gaps, (values[neighbours] * weights).sum(dim=1))
        spectra = torch.fft.rfft(records.view(shape)) * gain
        return torch.fft.irfft(spectra, n=shape[1]).flatten().index_select(0, places)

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
