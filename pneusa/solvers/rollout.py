"""The one time loop, for every system and integrator."""

import itertools
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError, InputError
from pneusa.numerics.compiled import compile_or_keep
from pneusa.numerics.dense_output import Stencils, interpolate, lagrange_stencils
from pneusa.numerics.integrators import INTEGRATORS, RKN4, Drive, Linear, SplitRate
from pneusa.numerics.loop import Loop
from pneusa.numerics.memory import StoreThenRecompute, allocate, chunks
from pneusa.numerics.recording import is_ordinary
from pneusa.problem.discretisation import State, Trajectory
from pneusa.progress import progress
from pneusa.solvers.splitting import Splitting
from pneusa.solvers.system import RightHandSide, System
from pneusa.solvers.time_grid import SLIVER, Stepping, TimeGrid
from pneusa.spaces.grid import chain

Step = Callable[[Tensor], Tensor]
# The states after successive steps: one alone, or many in dimension 0.
Block = tuple[Tensor] | Tensor

# Each check makes a GPU wait.
_STEPS_BETWEEN_CHECKS = 16
# In double precision an instability can stay finite for a whole run.
_LARGEST_GROWTH = 1e30
# An incomplete equation counts as blown up once it has grown this much.
_RUNAWAY = 1e3
# Up to this many values in a state, a step's time goes to dispatch rather than to arithmetic.
_LOOP_VALUES = 2**15
# From this many steps on, a loop saves more than its recording costs.
_LOOP_STEPS = 24
_LENGTHS_KEPT, _STEPS_BETWEEN_SPLITS = 16, 2
# What autograd may store for each value of a state and each step, and what no budget is needed for.
_BYTES_PER_VALUE, _HARMLESS_BYTES = 500, 1e9


class Rollout:
    """Integrates one system with one integrator, from any states at any times."""

    def __init__(self, system: System, stepping: Stepping) -> None:
        self.system, self.stepping, self.grid = system, stepping, system.discrete.grid
        self.integrator = integrator = INTEGRATORS[str(stepping.integrator)]
        spectral = integrator.exponential
        # Modes that are cut off start at exactly zero, or L would grow their rounding.
        self.encode = self.grid.analysis(modes=system.modes) if spectral else chain([])
        self.decode = self.grid.synthesis() if spectral else chain([])
        self.linear = linear = cache(partial(_linear, system))
        rows = system.forced if spectral and linear().coupled else None
        reads = None
        if integrator.second_order:
            order = _paired(system)
            rows = order[len(order) // 2 :]
            reads = order if system.closure else order[: len(rows)]
            self.integrator = integrator = RKN4(velocities=bool(system.closure))
            if list(order) != sorted(order):
                self.encode, self.decode = _reordering(order), _reordering(np.argsort(order))
        self.rate = RightHandSide(
            system, spectral=spectral, without_linear=spectral, rows=rows, reads=reads
        )
        like = self.grid.tensor(
            np.zeros(0, complex if spectral and self.grid.is_complex else float)
        )
        self._splitting = Splitting(system) if integrator.splits else None
        stiff: Callable[[], Any] = self._splitting or linear
        self._prepare = partial(integrator.prepare, linear=stiff, like=like)
        self._prepared: OrderedDict[str, Any] = OrderedDict()
        # A step's drives are at these fractions of it. Its end is the next step's start.
        self._fractions = sorted({stage % 1 for stage in integrator.stages})
        self._stages = [[*self._fractions, 1.0].index(stage) for stage in integrator.stages]
        self._step: Callable[..., Tensor] = partial(integrator.step, self.rate)
        if stepping.compile:
            self._step = compile_or_keep(self._step)
        self._loops: dict[object, Loop | None] = {}
        self._steps_taken = 0
        # A caller that advances a little at a time may say here about how many steps will follow.
        self.steps_ahead = 0.0
        self._before_step: Callable[[float], None] | None = None

    def __call__(
        self,
        initial: State,
        time_grid: TimeGrid,
        *,
        starts: np.ndarray | None = None,
        samples: np.ndarray | None = None,
        label: str | None = None,
        before_step: Callable[[float], None] | None = None,
    ) -> Trajectory:
        """Each initial state may have its own start time, and be any of the problem's samples.

        `before_step` is told the node that a step starts from, unless the step is a recorded one.
        """
        rollout = self
        if samples is not None and self.system.discrete.problem.differs_by_state:
            system = replace(self.system, discrete=self.system.discrete.taking(samples))
            rollout = Rollout(system, self.stepping)
        # A recorded step is not kept between calls, as a closure may change what it computes.
        self._loops.clear()
        rollout._before_step = before_step
        time_grid, stencils = _with_longer_steps(time_grid)
        samples = np.arange(initial.shape[1]) if samples is None else samples
        states = rollout._states(initial, time_grid, starts, samples, label)
        outputs = collect(states, len(time_grid.outputs), self.decode)
        return outputs if stencils is None else interpolate(outputs, stencils)

    def may_recompute(self, initial: State, time_grid: TimeGrid) -> bool:
        """Whether a gradient may take so much memory that it has to compute steps again."""
        needed = _BYTES_PER_VALUE * initial.numel() * len(time_grid.nodes)
        return needed > min(_HARMLESS_BYTES, self.stepping.memory_budget or np.inf)

    def advance(
        self,
        state: Tensor,
        nodes: np.ndarray,
        samples: np.ndarray,
        keep: Sequence[int] | np.ndarray | None = None,
        starts: np.ndarray | None = None,
    ) -> Tensor:
        """From an encoded state at the first node to those at later ones, stacked in dimension 1.

        `keep` holds their rising positions in `nodes`, by default all but 0. Nothing is checked:
        a blow-up shows in the values.
        """
        kept = range(1, len(nodes)) if keep is None else np.asarray(keep).tolist()
        states, node = list[Tensor](), 1
        for block in self._blocks(state, nodes, samples, starts):
            states += _chosen(block, node, kept)
            node += len(block)
        return torch.stack(states, dim=1)

    def _states(
        self,
        initial: State,
        time_grid: TimeGrid,
        starts: np.ndarray | None,
        samples: np.ndarray,
        label: str | None,
    ) -> Iterator[Tensor]:
        """The encoded state at each output."""
        count, kept = len(time_grid.nodes) - 1, sorted(set(time_grid.outputs.tolist()))
        state, limit, node = self.encode(initial.contiguous()), None, 0
        if 0 in kept:
            yield state
        take = None
        if torch.is_grad_enabled() and self.may_recompute(initial, time_grid):
            take = StoreThenRecompute(self.stepping.memory_budget, self.grid.device)
        nodes = iter(progress(range(1, count + 1), label, count))
        for block in self._blocks(state, time_grid.nodes, samples, starts, take):
            first, node = node + 1, max(itertools.islice(nodes, len(block)))
            if limit is None:
                limit = _LARGEST_GROWTH * (1 + _size(block[0]).double())
            is_due = node % _STEPS_BETWEEN_CHECKS < len(block) or node == count
            if is_due and not state.is_meta and not _size(block[-1]) < limit:
                node = next(at for at, s in enumerate(block, first) if not _size(s) < limit)
                t = time_grid.nodes[node] + (0 if starts is None else starts.max())
                raise self._blow_up(label, t, time_grid.steps[:node][-1])
            yield from _chosen(block, first, kept)

    def _blocks(
        self,
        state: Tensor,
        nodes: np.ndarray,
        samples: np.ndarray,
        starts: np.ndarray | None,
        take: Callable[[Step, Tensor], Tensor] | None = None,
    ) -> Iterator[Block]:
        """The state at every node but the first."""
        lengths = nodes[1:] - nodes[:-1]
        times = np.append(nodes[:-1, None] + lengths[:, None] * self._fractions, nodes[-1])[:, None]
        times, runs = times if starts is None else times + starts, _runs(nodes)
        self._steps_taken += len(lengths)
        self._follow(state, times[0], samples)
        if self._may_loop(state) and (h := max(h for _, h in runs)):
            driver = self.rate.evaluator.driver(times, samples)
            if loop := self._loop(state, h, driver, times.shape[1]):
                # A short step may be only a transient's.
                loop.expect(len(lengths), min(self.steps_ahead, 3 * self._steps_taken))
                yield from self._in_loop(loop, state, runs, driver)
                return
        drives = self.rate.evaluator.drives(times, samples)
        end = next(drives)
        for steps, h in runs:
            for number in steps:
                if number and not number % _STEPS_BETWEEN_SPLITS:
                    self._follow(state, times[number * len(self._fractions)], samples)
                within = [end, *itertools.islice(drives, len(self._fractions))]
                end = within[-1]
                if h:
                    if self._before_step:
                        self._before_step(nodes[number])
                    step = partial(self._one_step, self._step, self._weights(h), within)
                    state = take(step, state) if take else step(state)
                yield (state,)

    def _follow(self, state: Tensor, times: np.ndarray, samples: np.ndarray) -> None:
        """Keeps a split integrator's L close to the stiff terms of this state."""
        if self._splitting and self._splitting.follow(state, times, samples):
            self._prepared.clear()
            rate: Any = SplitRate(self.rate, self._splitting())
            self._step = partial(self.integrator.step, rate)
            self._step = compile_or_keep(self._step) if self.stepping.compile else self._step

    def _one_step(self, step: Any, weights: Any, within: Sequence[Drive], state: Tensor) -> Tensor:
        return step(state, weights, [within[index] for index in self._stages])

    def _weights(self, h: float) -> Any:
        # Steps that differ by rounding alone share their weights.
        if (key := f"{h:.10e}") not in self._prepared:
            self._prepared[key] = self._prepare(float(f"{h:.14e}"))
            if len(self._prepared) > _LENGTHS_KEPT:
                self._prepared.popitem(last=False)
        self._prepared.move_to_end(key)
        return self._prepared[key]

    def _may_loop(self, state: Tensor) -> bool:
        return (
            self.integrator.recordable
            and not (self._splitting and self._splitting.varies)
            and not self.stepping.compile
            and self._steps_taken + self.steps_ahead >= _LOOP_STEPS
            and 0 < state.numel() <= _LOOP_VALUES
            and is_ordinary(state)
            and not torch.is_autocast_enabled("cpu")
        )

    def _loop(
        self, state: Tensor, h: float, driver: Callable[[slice], Drive], clocks: int
    ) -> Loop | None:
        """The recorded step. `clocks` is how many times the samples are at, at once."""
        if (key := (state.shape, state.dtype, clocks, torch.is_grad_enabled())) not in self._loops:
            weights, points = self._weights(h), len(self._fractions) + 1
            parts = driver(slice(points))

            def step(state: Tensor, *rest: Tensor) -> Tensor:
                drives = rest[len(weights) :]
                within = [drives[point::points] for point in range(points)]
                return self._one_step(self._step, rest[: len(weights)], within, state)

            drives = [row for part in parts for row in part]
            self._loops[key] = Loop.of(
                step, state, weights, drives, check=bool(self.system.closure)
            )
        return self._loops[key]

    def _in_loop(
        self,
        loop: Loop,
        state: Tensor,
        runs: Sequence[tuple[range, float]],
        driver: Callable[[slice], Drive],
    ) -> Iterator[Tensor]:
        """A few milliseconds at once, which leaves time for signals, progress and checks."""
        every, at = len(self._fractions), 0
        for chunk in chunks(runs[-1][0].stop, max(state.numel(), 64), state.device):
            drive = driver(slice(every * chunk.start, every * chunk.stop + 1))
            parts, node = [part.contiguous() for part in drive], chunk.start
            while at < len(runs) and node < chunk.stop:
                steps, h = runs[at]
                count, row = min(steps.stop, chunk.stop) - node, every * (node - chunk.start)
                drives = [
                    part[row + point : row + point + every * (count - 1) + 1 : every]
                    for part in parts
                    for point in range(every + 1)
                ]
                if h:
                    block = loop(state, self._weights(h), drives, count)
                else:
                    block = state.expand(count, *state.shape)
                state, node = block[-1], node + count
                at += node == steps.stop
                yield block

    def _blow_up(self, label: str | None, t: float, h: float) -> BlowUpError:
        problem = self.system.discrete.problem
        remedies = ["a smaller --model.step"]
        if self.integrator.exponential or self.integrator.splits:
            remedies.append("more grid points")
        elif any(term != 0 for term in problem.equation.linear):
            remedies.append("--model.integrator etdrk4")
        uses_background = self.system.background or self.system.modes != problem.modes
        if uses_background and problem.background_modes != problem.modes:
            remedies.append("more --data.background_modes")
        return BlowUpError(
            f"The {label or 'solution'} blew up by t = {t:.4g}, with {self.integrator.name} at a "
            f"step of {h:.3g}. Try {', or '.join(remedies)}; or the equation itself has no "
            "solution beyond that time."
        )


def _linear(system: System) -> Linear:
    symbol, coupled = system.discrete.linear_symbol()
    symbol = system.discrete.grid.stored(symbol, system.modes)
    return Linear(symbol, coupled, system.forced).distinct()


def _paired(system: System) -> tuple[int, ...]:
    if (order := system.pairs) is None:
        raise InputError(
            "model.integrator rkn4 is for equations u_tt = F whose F doesn't hold u_t, without "
            "data.boundaries, and for closures that add to F alone. Use rk4, or leave the "
            "integrator to be chosen."
        )
    return order


def _reordering(rows: Iterable[int]) -> Step:
    return lambda state: torch.stack([state[row] for row in rows])


def _runs(nodes: np.ndarray) -> list[tuple[range, float]]:
    """Successive steps that are equal up to rounding, and their length, which is 0 for slivers."""
    lengths, largest = nodes[1:] - nodes[:-1], max(abs(nodes[0]), abs(nodes[-1]))
    changes = (np.abs(lengths[1:] - lengths[:-1]) > 1e-15 * largest).nonzero()[0] + 1
    runs = []
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(lengths)]):
        h = float(nodes[stop] - nodes[start]) / max(1, stop - start)
        runs.append((range(start, stop), h if h > SLIVER * largest else 0.0))
    return runs


def _chosen(block: Block, first: int, kept: Sequence[int]) -> Sequence[Tensor]:
    """Of the states from the node `first` on, those at the nodes `kept`."""
    nodes = kept[bisect_left(kept, first) : bisect_left(kept, first + len(block))]
    if not nodes or isinstance(block, tuple):
        return [block[0] for _ in nodes]
    # A copy, as a view would keep all the others in memory.
    return (block if len(nodes) == len(block) else block[np.subtract(nodes, first)]).unbind()


def _size(state: Tensor) -> Tensor:
    state = state.detach()
    return (torch.view_as_real(state) if state.is_complex() else state).abs().amax()


def collect(states: Iterable[Tensor], count: int, decode: Step) -> Trajectory:
    """Decodes a few states at a time, so that the outputs are held only once."""
    states = iter(states)
    head = list(itertools.islice(states, 2))
    batches = chunks(count, head[0][0].numel(), head[0].device)
    # Under autograd, each write to a slice would pass back a gradient the size of the whole.
    if len(batches) == 1 or head[-1].requires_grad:
        return decode(torch.stack([*head, *states], dim=1))
    states, outputs = itertools.chain(head, states), None
    for batch in batches:
        few = decode(torch.stack(list(itertools.islice(states, batch.stop - batch.start)), dim=1))
        if outputs is None:
            outputs = allocate((len(few), count, *few.shape[2:]), few.dtype, few.device)
        outputs[:, batch] = few
    assert outputs is not None
    return outputs


def _with_longer_steps(time_grid: TimeGrid) -> tuple[TimeGrid, Stencils | None]:
    """The steps that are taken, and how the outputs follow from the states that they keep."""
    if len(nodes := time_grid.ends) == len(time_grid.nodes):
        return time_grid, None
    chosen, weights = lagrange_stencils(nodes, time_grid.times)
    kept = np.unique(chosen)
    return TimeGrid(time_grid.stepping, nodes, kept), Stencils(kept.searchsorted(chosen), weights)


def until_blow_up(system: System, initial: State, time_grid: TimeGrid) -> Trajectory:
    """The states at as many of the outputs as an incomplete equation survives."""
    rollout, limit = Rollout(system, time_grid.stepping), _RUNAWAY * (float(_size(initial)) or 1.0)
    with suppress(BlowUpError):
        whole = rollout(initial, time_grid, label="direct solve")
        if _size(whole) < _RUNAWAY * limit:
            return whole
    states = [initial]
    with suppress(BlowUpError):
        for first, last in itertools.pairwise(time_grid.outputs):
            nodes = time_grid.nodes[first : last + 1]
            state = rollout(
                states[-1], replace(time_grid, nodes=nodes, outputs=np.array([last - first]))
            )[:, 0]
            if _size(state) > limit:
                break
            states.append(state)
    return torch.stack(states, dim=1)
