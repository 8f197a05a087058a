"""The one time loop, for every system and integrator."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pneusa.errors import BlowUpError, warn
from pneusa.numerics.etdrk4 import etdrk4_step, etdrk4_weights
from pneusa.numerics.grid import chain
from pneusa.numerics.rk4 import Drive, rk4_step
from pneusa.numerics.torchdyn import load_solver, torchdyn_step
from pneusa.progress import progress
from pneusa.solvers.evaluator import time_chunks
from pneusa.solvers.scheme import Scheme
from pneusa.solvers.space import State, Trajectory
from pneusa.solvers.system import RightHandSide, System

_STEPS_BETWEEN_CHECKS = 8


class Rollout:
    """Integrates one system with one integrator, from any states at any times."""

    def __init__(self, system: System, integrator: str, *, compiled: bool = False) -> None:
        self.system, self.integrator = system, integrator
        self.grid = grid = system.space.grid
        spectral = integrator == "etdrk4"
        self._rate = RightHandSide(system, spectral=spectral)
        self._encode = grid.analysis() if spectral else chain([])
        self._decode = grid.synthesis() if spectral else chain([])
        self._solver = None
        if spectral:
            symbol, coupled = system.space.linear_symbol(system.space.equation.linear)
            dtype = grid.dtype.to_complex() if grid.is_complex else grid.dtype
            weights = partial(etdrk4_weights, symbol, coupled=coupled, dtype=dtype)
            self._weights: Callable[[float], Any] = lru_cache(maxsize=16)(weights)
            self._step: Callable[..., Tensor] = partial(etdrk4_step, self._rate)
        else:
            self._weights, self._step = float, partial(rk4_step, self._rate)
        if integrator.startswith("torchdyn:"):
            self._solver = load_solver(integrator.partition(":")[2], grid.dtype, grid.device)
        if compiled:
            self._step = _compile_or_keep(self._step)

    def __call__(
        self,
        initial: State,
        scheme: Scheme,
        *,
        starts: np.ndarray | None = None,
        samples: np.ndarray | None = None,
        label: str | None = None,
        recompute: bool = False,
    ) -> Trajectory:
        """Each initial state may have its own start time, and its own sample of the background.

        With `recompute`, gradients redo each step instead of storing its stages.
        """
        starts = np.zeros(1) if starts is None else starts
        samples = np.arange(initial.shape[1]) if samples is None else samples
        count = len(scheme.nodes) - 1
        kept = set(scheme.outputs.tolist())
        state = self._encode(initial.contiguous())
        outputs = [state] if 0 in kept else []
        steps = self._steps(scheme, starts, samples)
        for node, advance in enumerate(progress(steps, label, count), start=1):
            state = checkpoint(advance, state, use_reentrant=False) if recompute else advance(state)
            if node in kept:
                outputs.append(state)
            if node % _STEPS_BETWEEN_CHECKS == 0 or node == count:
                _check_finite(state, scheme, node, starts, label)
        return self._decode(torch.stack(outputs, dim=1))

    def _steps(
        self, scheme: Scheme, starts: np.ndarray, samples: np.ndarray
    ) -> Iterator[Callable[[Tensor], Tensor]]:
        nodes = scheme.nodes
        halves = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)
        drives = self._drives(halves, starts, samples)
        end, h = next(drives), 0.0
        for t, length in zip(nodes.tolist(), scheme.steps.tolist(), strict=False):
            # Steps that differ by rounding alone share their weights.
            if abs(length - h) > 1e-11 * length:
                h, weights = length, self._weights(float(f"{length:.14e}"))
            stages = start, middle, end = end, next(drives), next(drives)
            if self._solver is None:
                yield partial(self._advance, weights, start, middle, end)
            else:
                drive = partial(self._drive_within, t, h, stages, starts, samples)
                yield partial(torchdyn_step, self._solver, self._rate, h=h, drive=drive)

    def _advance(
        self, weights: Any, start: Drive, middle: Drive, end: Drive, state: Tensor
    ) -> Tensor:
        return self._step(state, weights, start, middle, end)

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


def _check_finite(
    state: Tensor, scheme: Scheme, node: int, starts: np.ndarray, label: str | None
) -> None:
    if state.is_meta or state.detach().sum().isfinite():
        return
    raise BlowUpError(
        f"The {label or 'solution'} blew up by t = {scheme.nodes[node] + starts.max():.4g}, with "
        f"{scheme.integrator} at a step of {scheme.steps[node - 1]:.3g}. Try a smaller --model.step "
        "(or more --model.substeps), --model.integrator etdrk4, more --data.background_modes or "
        "more grid points; or the equation itself has no solution beyond that time."
    )


def _compile_or_keep(step: Callable[..., Tensor]) -> Callable[..., Tensor]:
    current = [torch.compile(step)]

    def attempt(*arguments: Any) -> Tensor:
        try:
            return current[0](*arguments)
        except torch._dynamo.exc.TorchDynamoException as error:
            warn(f"torch.compile failed ({type(error).__name__}), so the run goes on without it.")
            current[0] = step
            return step(*arguments)

    return attempt
