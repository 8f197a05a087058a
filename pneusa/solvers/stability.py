"""The longest step at which an explicit method is stable."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from math import isclose

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from pneusa.equations.equation import Equation, in_background
from pneusa.equations.operators import TIME
from pneusa.errors import BlowUpError
from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.scales import component_norms, noise_like
from pneusa.solvers.splitting import Splitting
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.spaces.grid import chain
from pneusa.stepping.integrators import INTEGRATORS, Integrator

# A rough answer looks at this many states.
_STATES = 16
# The products of a rough answer, and of one that is good to a few per cent.
_ROUGH, _SHARP = 8, 32
# The fewest and the most steps between two looks, and the change that counts as none.
_WAITS, _STEADY = (16, 256), 0.02
# L does little within a step while |L| times the step is below this.
_LITTLE = 1.5


def stable_step(
    discrete: Discretisation, initial: State, integrator: str, *, roughly: bool = False
) -> float:
    """At the start, for the terms that the integrator treats explicitly."""
    if INTEGRATORS[integrator].implicit:
        return np.inf
    if roughly and initial.shape[1] > _STATES:
        discrete, initial = discrete.taking(range(_STATES)), initial[:, :_STATES]
    if INTEGRATORS[integrator].splits:
        splitting = Splitting(direct_system(discrete.exact))
        return splitting.stable_step(initial.detach().double(), discrete.problem.times[0])
    stability = Stability(discrete, INTEGRATORS[integrator])
    return stability(initial, discrete.problem.times[0], roughly=roughly)


@contextmanager
def _with_gradients() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Stability:
    """An integrator's longest stable step, for the terms that it treats explicitly.

    It comes from the Jacobian's spectral radius, by power iteration. Each call goes on from the
    last one's vector, so a few products follow a stiffness that changes.
    """

    def __init__(self, discrete: Discretisation, integrator: Integrator) -> None:
        system = direct_system(discrete.differentiable)
        with _with_gradients(), torch.no_grad():
            is_spectral, grid = integrator.exponential, system.discrete.grid
            self._rate = RightHandSide(system, spectral=is_spectral, without_linear=is_spectral)
            self._encode = grid.analysis(modes=system.modes) if is_spectral else chain([])
        self._reach, self._products = integrator.radius, 0
        self._direction: Tensor | None = None

    @property
    def is_sharp(self) -> bool:
        """Whether the iteration has gone on long enough to trust a step near the limit."""
        return self._products >= _SHARP

    def __call__(self, state: State, t: float, *, roughly: bool = False) -> float:
        """With `roughly` a first call costs a quarter, and its step may be a third too long."""
        with _with_gradients():
            state = state.detach().to(torch.float64, copy=True)
            point = self._encode(state).requires_grad_()
            rate = unpack_dual(self._rate(point, self._rate.evaluator.drive_at(t))).primal
            if not rate.isfinite().all():
                raise BlowUpError(
                    f"The equation is not finite at t = {t:g}. Look for a division by zero, or a "
                    "root or logarithm of a negative number, in data.equations."
                )
            if self._direction is None:
                self._direction = self._encode(noise_like(state))
            radius = self._radius(rate, point, roughly=roughly) if rate.requires_grad else 0.0
        return self._reach / radius if radius else np.inf

    def _radius(self, rate: Tensor, point: Tensor, *, roughly: bool) -> float:
        # An even number of products, as a wave's eigenvalues come in pairs.
        measure = 4 if roughly or self.is_sharp else 8
        settle = max(0, (_ROUGH if roughly else _SHARP) - self._products - measure)
        direction = self._direction
        assert direction is not None
        for products in (settle, measure):
            before, growth = component_norms(direction), point.real.new_ones(())
            for _ in range(products):
                total = torch.vdot(direction.flatten(), rate.flatten()).real
                direction = torch.autograd.grad(
                    total, point, retain_graph=True, materialize_grads=True
                )[0].detach()
                size = component_norms(direction).amax(dim=0).clamp(min=1e-300)
                direction = direction * (1 / size).view(-1, *[1] * (point.dim() - 2))
                growth = growth * size ** (1 / measure)
        ratios = (component_norms(direction) / before).where(before > 0, 0) ** (
            1 / measure
        ) * growth
        # A root has no slope at zero. The error control then finds the step alone.
        radius = float(ratios.nan_to_num(0, 0).max())
        self._direction = direction if radius > 1e-200 else None
        self._products = self._products + settle + measure if radius > 1e-200 else 0
        return radius if radius > 1e-200 else 0.0


class StepLimit:
    """The stable step along a solve.

    A look costs several steps. So it is rare unless steps fail or reach the limit, and even then
    the wait between two doubles while the limit is steady.

    Attributes:
        stable: The latest stable step of the explicit terms alone.
    """

    def __init__(self, discrete: Discretisation, integrator: Integrator) -> None:
        self._stability = Stability(discrete, integrator)
        self._varies, self.stable = _jacobian_varies(discrete.equation), np.inf
        self._damping = 0.0
        if integrator.exponential:
            self._damping = float(discrete.linear_symbol()[0].detach().abs().max())
        # The steps that had been taken at the last look, and how many to wait for.
        self._looked, self._wait, self._is_rough, self._has_failed = 0, 0, True, False

    def __call__(self, state: Callable[[], State], t: float, step: float, taken: int) -> float:
        """After `taken` steps, and before one of `step`. The state is asked for only to look."""
        before = self._limit
        binds = step > before
        wait = self._wait if self._has_failed or step > self.stable else _WAITS[1]
        is_due = (self._varies or self._is_rough) and taken >= self._looked + wait
        if not self._wait or is_due or (self._is_rough and binds):
            self.stable = self._stability(state(), t, roughly=not binds)
            is_steady = isclose(self._limit, before, rel_tol=_STEADY) or self._limit > 2 * step
            self._wait = min(2 * self._wait, _WAITS[1]) if is_steady and self._wait else _WAITS[0]
            self._is_rough = not binds and not self._stability.is_sharp and self.stable < np.inf
            self._looked, self._has_failed = taken, False
        return self._limit

    def note_rejection(self) -> None:
        self._has_failed = True

    @property
    def _limit(self) -> float:
        """An exponential integrator has a sharp limit only where L does little within a step."""
        share = self._damping and self._damping * self.stable
        return self.stable * (1 + share / 4) if share < _LITTLE else np.inf


@lru_cache(maxsize=32)
def _jacobian_varies(equation: Equation) -> bool:
    moving = (TIME, *map(in_background, equation.state))
    return any(equation.linearised(rate).has(*moving) for rate in equation.rates)
