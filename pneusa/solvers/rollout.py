"""The one time loop, for every system and integrator."""

import itertools
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError
from pneusa.numerics.compiled import compile_or_keep
from pneusa.numerics.dense_output import Stencils, interpolate, lagrange_stencils, strided
from pneusa.numerics.grid import chain
from pneusa.numerics.integrators import INTEGRATORS, Drive, Linear
from pneusa.numerics.memory import StoreThenRecompute, allocate, chunks
from pneusa.numerics.replay import Replayed
from pneusa.problem.discretisation import State, Trajectory
from pneusa.progress import progress
from pneusa.solvers.system import RightHandSide, System
from pneusa.solvers.time_grid import SLIVER, Stepping, TimeGrid

Step = Callable[[Tensor], Tensor]

# Each check makes a GPU wait.
_STEPS_BETWEEN_CHECKS = 16
# In double precision an instability can stay finite for a whole run.
_LARGEST_GROWTH = 1e30
# An incomplete equation counts as blown up once it has grown this much.
_RUNAWAY = 1e3
# Up to this many values in a state, a step's time goes to dispatch rather than to arithmetic.
_REPLAY_VALUES = 2**15
_LENGTHS_KEPT = 16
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
        linear = cache(lambda: Linear(*system.discrete.linear_symbol(), system.forced))
        rows = system.forced if spectral and linear().coupled else None
        self.rate = RightHandSide(system, spectral=spectral, without_linear=spectral, rows=rows)
        like = self.grid.tensor(
            np.zeros(0, complex if spectral and self.grid.is_complex else float)
        )
        self._weights = lru_cache(_LENGTHS_KEPT)(
            partial(integrator.prepare, linear=linear, like=like)
        )
        self._step: Callable[..., Tensor] = partial(integrator.step, self.rate)
        if stepping.compile:
            self._step = compile_or_keep(self._step)
        self._steppers: OrderedDict[str, Callable[[Drive, Tensor], Tensor]] = OrderedDict()

    def __call__(
        self,
        initial: State,
        time_grid: TimeGrid,
        *,
        starts: np.ndarray | None = None,
        samples: np.ndarray | None = None,
        label: str | None = None,
    ) -> Trajectory:
        """Each initial state may have its own start time, and be any of the problem's samples."""
        rollout = self
        if samples is not None and self.system.discrete.problem.differs_by_state:
            system = replace(self.system, discrete=self.system.discrete.taking(samples))
            rollout = Rollout(system, self.stepping)
        # A recorded step is not kept between calls, as a closure may change what it computes.
        self._steppers.clear()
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
        kept, states = range(1, len(nodes)) if keep is None else set(keep), []
        for node, step in enumerate(self._steps(nodes, samples, starts), start=1):
            state = step(state)
            if node in kept:
                states.append(state)
        return torch.stack(states, dim=1)

    def _steps(
        self, nodes: np.ndarray, samples: np.ndarray, starts: np.ndarray | None
    ) -> Iterator[Step]:
        """From each node to the next, for states that are encoded."""
        stages, lengths = self.integrator.stages, np.diff(nodes)
        inner = sorted({0.0, *stages} - {1.0})
        times = np.append(nodes[:-1, None] + lengths[:, None] * inner, nodes[-1])[:, None]
        drives = self.rate.evaluator.drives(times if starts is None else times + starts, samples)
        order = [[*inner, 1.0].index(stage) for stage in stages]
        # Steps that differ by rounding alone share their weights.
        keys = [f"{h:.10e}" for h in lengths]
        uses, sliver, end = Counter(keys), SLIVER * np.abs(nodes).max(), next(drives)
        for key, h in zip(keys, lengths.tolist(), strict=True):
            within = [end, *itertools.islice(drives, len(inner))]
            end = within[-1]
            if h <= sliver:
                yield lambda state: state
                continue
            if key not in self._steppers:
                self._steppers[key] = self._stepper(float(f"{h:.14e}"), uses[key])
                if len(self._steppers) > _LENGTHS_KEPT:
                    self._steppers.popitem(last=False)
            self._steppers.move_to_end(key)
            yield partial(self._steppers[key], sum((within[index] for index in order), ()))

    def _stepper(self, h: float, uses: int) -> Callable[[Drive, Tensor], Tensor]:
        """A step of length `h`, given the drives of its stages, joined."""
        weights: Any = self._weights(h)
        stages = len(self.integrator.stages)

        def plain(state: Tensor, *joined: Tensor) -> Tensor:
            n = len(joined) // stages
            return self._step(state, weights, [joined[i * n : (i + 1) * n] for i in range(stages)])

        replayed = Replayed(plain, uses)

        def step(drives: Drive, state: Tensor) -> Tensor:
            as_is = state.requires_grad or state.is_meta or self.stepping.compile
            return (plain if as_is or state.numel() > _REPLAY_VALUES else replayed)(state, *drives)

        return step

    def _states(
        self,
        initial: State,
        time_grid: TimeGrid,
        starts: np.ndarray | None,
        samples: np.ndarray,
        label: str | None,
    ) -> Iterator[Tensor]:
        """The encoded state at each output."""
        count, kept = len(time_grid.nodes) - 1, set(time_grid.outputs.tolist())
        state, limit = self.encode(initial.contiguous()), None
        if 0 in kept:
            yield state
        take = None
        if torch.is_grad_enabled() and self.may_recompute(initial, time_grid):
            take = StoreThenRecompute(self.stepping.memory_budget, self.grid.device)
        steps = self._steps(time_grid.nodes, samples, starts)
        for node, advance in enumerate(progress(steps, label, count), start=1):
            state = take(advance, state) if take else advance(state)
            if limit is None:
                limit = _LARGEST_GROWTH * (1 + _size(state).double())
            is_due = node % _STEPS_BETWEEN_CHECKS == 0 or node == count
            if is_due and not state.is_meta and not _size(state) < limit:
                t = time_grid.nodes[node] + (0 if starts is None else starts.max())
                raise self._blow_up(label, t, time_grid.steps[:node][-1])
            if node in kept:
                yield state

    def _blow_up(self, label: str | None, t: float, h: float) -> BlowUpError:
        problem = self.system.discrete.problem
        remedies = ["a smaller --model.step"]
        if self.integrator.exponential:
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
    if time_grid.stepping.stride == 1:
        return time_grid, None
    nodes = strided(time_grid.nodes, time_grid.stepping.stride)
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
