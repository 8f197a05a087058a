"""The longest step at which an explicit method is stable."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError
from pneusa.numerics.integrators import INTEGRATORS, Integrator
from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.scales import component_norms, noise_like
from pneusa.solvers.splitting import Splitting
from pneusa.solvers.system import RightHandSide, direct_system

# A rough answer looks at this many states.
_STATES = 16


def stable_step(
    discrete: Discretisation, initial: State, integrator: str, *, roughly: bool = False
) -> float:
    """At the start, for the terms that the integrator treats explicitly."""
    if roughly and initial.shape[1] > _STATES:
        discrete, initial = discrete.taking(range(_STATES)), initial[:, :_STATES]
    if INTEGRATORS[integrator].splits:
        splitting = Splitting(direct_system(discrete.exact))
        return splitting.stable_step(initial.detach().double(), discrete.problem.times[0])
    stability = Stability(discrete, INTEGRATORS[integrator], roughly=roughly)
    return stability(initial, discrete.problem.times[0])


@contextmanager
def _with_gradients() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Stability:
    """An integrator's longest stable step, for the terms that it treats explicitly.

    It comes from the Jacobian's spectral radius, by power iteration. Each call goes on from the
    last one's vector, so a few products follow a stiffness that changes. With `roughly` the first
    call costs a quarter, and its step may be up to a third too long.
    """

    def __init__(
        self, discrete: Discretisation, integrator: Integrator, *, roughly: bool = False
    ) -> None:
        system = direct_system(discrete.differentiable)
        with _with_gradients(), torch.no_grad():
            self._rate = RightHandSide(system, without_linear=integrator.exponential)
        self._reach = integrator.radius
        self._direction: Tensor | None = None
        self._first_products = (4, 4) if roughly else (24, 8)

    def __call__(self, state: State, t: float) -> float:
        with _with_gradients():
            point = state.detach().to(torch.float64, copy=True).requires_grad_()
            rate = self._rate(point, self._rate.evaluator.drive_at(t))
            if not rate.isfinite().all():
                raise BlowUpError(
                    f"The equation is not finite at t = {t:g}. Look for a division by zero, or a "
                    "root or logarithm of a negative number, in data.equations."
                )
            radius = self._radius(rate, point) if rate.requires_grad else 0.0
        return self._reach / radius if radius else np.inf

    def _radius(self, rate: Tensor, point: Tensor) -> float:
        # An even number of products, as a wave's eigenvalues come in pairs.
        settle, measure = self._first_products if self._direction is None else (0, 4)
        direction = noise_like(point) if self._direction is None else self._direction
        for products in (settle, measure):
            before, growth = component_norms(direction), point.new_ones(())
            for _ in range(products):
                total = (rate * direction).sum()
                direction = torch.autograd.grad(
                    total, point, retain_graph=True, materialize_grads=True
                )[0]
                size = component_norms(direction).amax(dim=0).clamp(min=1e-300)
                direction = direction / size.view(-1, *[1] * (point.dim() - 2))
                growth = growth * size ** (1 / measure)
        ratios = (component_norms(direction) / before).where(before > 0, 0) ** (
            1 / measure
        ) * growth
        # A root has no slope at zero. The error control then finds the step alone.
        radius = float(ratios.nan_to_num(0, 0).max())
        self._direction = direction if radius > 1e-200 else None
        return radius if radius > 1e-200 else 0.0
