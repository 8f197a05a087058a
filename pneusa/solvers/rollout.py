"""The one time loop, for every system and integrator."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError
from pneusa.numerics.compiled import compile_or_keep
from pneusa.numerics.dense_output import Stencils, interpolate, lagrange_stencils, strided
from pneusa.numerics.etdrk4 import etdrk4_step, etdrk4_weights
from pneusa.numerics.grid import chain
from pneusa.numerics.recompute import StoreThenRecompute
from pneusa.numerics.replay import WORTHWHILE_CALLS, Replayed
from pneusa.numerics.rk4 import Drive, rk4_step
from pneusa.numerics.storage import allocate
from pneusa.numerics.torchdyn import load_solver, torchdyn_step
from pneusa.problem.discretisation import State, Trajectory
from pneusa.progress import progress
from pneusa.solvers.evaluator import time_chunks
from pneusa.solvers.system import RightHandSide, System
from pneusa.solvers.time_grid import TimeGrid

_STEPS_BETWEEN_CHECKS = 8
# In double precision an instability can stay finite for a whole run.
_LARGEST_SUM = 1e30
# Up to this many values in a state, a step's time goes to dispatch rather than to arithmetic.
_REPLAY_VALUES = 2**15


class Rollout:
    """Integrates one system with one integrator, from any states at any times.

    With a `stride`, each step spans that many of a scheme's, and the outputs are interpolated.
    """

    def __init__(
        self, system: System, integrator: str, *, compiled: bool = False, stride: int = 1
    ) -> None:
        self.system, self.integrator, self.stride = system, integrator, stride
        self.grid = grid = system.discrete.grid
        spectral = integrator == "etdrk4"
        self._encode = grid.analysis() if spectral else chain([])
        self._decode = grid.synthesis() if spectral else chain([])
        self._solver = None
        if spectral:
            symbol, coupled = system.discrete.linear_symbol(system.discrete.equation.linear)
            dtype = grid.dtype.to_complex() if grid.is_complex else grid.dtype
            forced = system.forced if coupled else None
            self._rate = RightHandSide(system, spectral=True, rows=forced)
            weights = partial(etdrk4_weights, symbol, coupled=coupled, dtype=dtype, forced=forced)
            self._weights: Callable[[float], Any] = lru_cache(maxsize=16)(weights)
            self._step: Callable[..., Tensor] = partial(etdrk4_step, self._rate)
        else:
            self._rate = RightHandSide(system)
            self._weights, self._step = float, partial(rk4_step, self._rate)
        if integrator.startswith("torchdyn:"):
            self._solver = load_solver(integrator.partition(":")[2], grid.dtype, grid.device)
        self._compiled = compiled
        if compiled:
            self._step = compile_or_keep(self._step)

    def __call__(
        self,
        initial: State,
        time_grid: TimeGrid,
        *,
        starts: np.ndarray | None = None,
        samples: np.ndarray | None = None,
        label: str | None = None,
        recompute: bool = False,
    ) -> Trajectory:
        """Each initial state may have its own start time, and its own sample of the background.

        With `recompute`, gradients redo the steps whose stages would take too much memory.
        """
        starts = np.zeros(1) if starts is None else starts
        samples = np.arange(initial.shape[1]) if samples is None else samples
        time_grid, stencils = _with_longer_steps(time_grid, self.stride)
        states = self._states(initial, time_grid, starts, samples, label, recompute)
        outputs = self._collect(states, len(time_grid.outputs))
        return outputs if stencils is None else interpolate(outputs, stencils)

    def _states(
        self,
        initial: State,
        time_grid: TimeGrid,
        starts: np.ndarray,
        samples: np.ndarray,
        label: str | None,
        recompute: bool,
    ) -> Iterator[Tensor]:
        """The encoded state at each output."""
        count = len(time_grid.nodes) - 1
        kept = set(time_grid.outputs.tolist())
        state = self._encode(initial.contiguous())
        if 0 in kept:
            yield state
        take = StoreThenRecompute() if recompute else None
        steps = self._steps(time_grid, starts, samples)
        for node, advance in enumerate(progress(steps, label, count), start=1):
            state = take(advance, state) if take else advance(state)
            if node % _STEPS_BETWEEN_CHECKS == 0 or node == count:
                _check_finite(state, time_grid, node, starts, label)
            if node in kept:
                yield state

    def _collect(self, states: Iterator[Tensor], count: int) -> Trajectory:
        """Decodes a few states at a time, so that the outputs are held only once."""
        head = list(itertools.islice(states, 2))
        fields, samples = head[0].shape[:2]
        chunks = list(time_chunks(count, samples * self.grid.size))
        # Under autograd, each write to a slice would pass back a gradient the size of the whole.
        if len(chunks) == 1 or head[-1].requires_grad:
            return self._decode(torch.stack([*head, *states], dim=1))
        states = itertools.chain(head, states)
        shape = (fields, count, samples, *self.grid.shape)
        outputs = allocate(shape, self.grid.dtype, self.grid.device)
        for chunk in chunks:
            few = list(itertools.islice(states, chunk.stop - chunk.start))
            outputs[:, chunk] = self._decode(torch.stack(few, dim=1))
        return outputs

    def _steps(
        self, time_grid: TimeGrid, starts: np.ndarray, samples: np.ndarray
    ) -> Iterator[Callable[[Tensor], Tensor]]:
        nodes = time_grid.nodes
        halves = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)
        drives = self._drives(halves, starts, samples)
        lengths = _merged(time_grid.steps.tolist())
        uses = Counter(lengths)
        # Not kept between calls, as a closure may change what it computes.
        stepper = lru_cache(maxsize=16)(self._stepper)
        end = next(drives)
        for t, h in zip(nodes.tolist(), lengths, strict=False):
            stages = start, middle, end = end, next(drives), next(drives)
            if self._solver is None:
                yield partial(stepper(h, uses[h] >= WORTHWHILE_CALLS), start + middle + end)
            else:
                drive = partial(self._drive_within, t, h, stages, starts, samples)
                yield partial(torchdyn_step, self._solver, self._rate, h=h, drive=drive)

    def _stepper(self, h: float, replay: bool) -> Callable[[Drive, Tensor], Tensor]:
        """A step of length `h`, given the drives at its start, middle and end, joined."""
        weights = self._weights(h)

        def plain(state: Tensor, *drives: Tensor) -> Tensor:
            n = len(drives) // 3
            return self._step(state, weights, drives[:n], drives[n : 2 * n], drives[2 * n :])

        replayed = Replayed(plain)

        def step(drives: Drive, state: Tensor) -> Tensor:
            as_is = state.requires_grad or state.is_meta or self._compiled or not replay
            return (plain if as_is or state.numel() > _REPLAY_VALUES else replayed)(state, *drives)

        return step

    def _drives(
        self, times: np.ndarray, starts: np.ndarray, samples: np.ndarray
    ) -> Iterator[Drive]:
        evaluator = self._rate.evaluator
        for chunk in time_chunks(len(times), len(samples) * self.grid.size):
            if evaluator.is_driven:
                drive = evaluator.drive(times[chunk, None] + starts, samples)
                yield from zip(*(values.unbind() for values in drive), strict=True)
            else:
                yield from [()] * len(times[chunk])

    def _drive_within(
        self,
        t: float,
        h: float,
        stages: tuple[Drive, ...],
        starts: np.ndarray,
        samples: np.ndarray,
        elapsed: float,
    ) -> Drive:
        half_steps = 2 * elapsed / h
        if abs(half_steps - round(half_steps)) < 1e-6:
            return stages[round(half_steps)]
        return next(self._drives(np.array([t + elapsed]), starts, samples))


def _merged(lengths: list[float]) -> list[float]:
    """Steps that differ by rounding alone become equal, and so share their weights."""
    merged, h = [], 0.0
    for length in lengths:
        if abs(length - h) > 1e-11 * length:
            h = float(f"{length:.14e}")
        merged.append(h)
    return merged


def _with_longer_steps(time_grid: TimeGrid, stride: int) -> tuple[TimeGrid, Stencils | None]:
    """The steps that are taken, and how the outputs follow from the states that they keep."""
    if stride == 1:
        return time_grid, None
    nodes = strided(time_grid.nodes, stride)
    chosen, weights = lagrange_stencils(nodes, time_grid.times)
    kept = np.unique(chosen)
    return TimeGrid(time_grid.integrator, nodes, kept), Stencils(
        np.searchsorted(kept, chosen), weights
    )


def _check_finite(
    state: Tensor, time_grid: TimeGrid, node: int, starts: np.ndarray, label: str | None
) -> None:
    if state.is_meta or state.detach().sum().abs().item() < _LARGEST_SUM:
        return
    raise BlowUpError(
        f"The {label or 'solution'} blew up by t = {time_grid.nodes[node] + starts.max():.4g}, with "
        f"{time_grid.integrator} at a step of {time_grid.steps[node - 1]:.3g}. Try a smaller "
        "--model.step (or more --model.substeps), --model.integrator etdrk4, more "
        "--data.background_modes or more grid points; or the equation itself has no solution "
        "beyond that time."
    )
