"""Chooses the integrator and the step, by a trial solve of the full equation.

The trial runs forward in time, so no step depends on anything that happens after it.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError, InputError, warn
from pneusa.numerics.grid import CPU
from pneusa.problem.discretisation import Discretisation, State
from pneusa.progress import progress
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid, steps_for

# RK4 is stable wherever |step × eigenvalue| is below this in the left half-plane.
_RK4_RADIUS = 2.6
_PIECES = 32
_ATTEMPTS, _ATTEMPTS_DIVERGED = 7, 5
_DIVERGED = 0.1
_MAX_STEPS = 5_000_000


def choose_time_grid(discrete: Discretisation, stepping: Stepping) -> TimeGrid:
    times = discrete.problem.times
    integrator = stepping.integrator or choose_integrator(discrete)
    if stepping.step or stepping.substeps:
        counts = np.maximum(
            steps_for(np.diff(times), stepping.step or np.inf), stepping.substeps or 1
        )
        _check_count(float(counts.sum(dtype=float)))
        return TimeGrid.dividing(integrator, times, counts)
    trial = "etdrk4" if integrator == "etdrk4" else "rk4"
    if stepping.tolerance is None:
        step = stable_step(discrete, discrete.initial_state(), 0.0, trial)
        _check_count(times[-1] / step)
        return TimeGrid.dividing(integrator, times, steps_for(np.diff(times), step))
    nodes = [times[:1]]
    nodes += [found for found, _ in march(discrete, trial, stepping.tolerance, "choosing the step")]
    return TimeGrid(integrator, np.concatenate(nodes), np.cumsum(list(map(len, nodes))) - 1)


def choose_integrator(discrete: Discretisation) -> str:
    """ETDRK4 where the fixed operator L is what would limit RK4's step."""
    state = discrete.initial_state()
    steps = [stable_step(discrete, state, 0.0, integrator) for integrator in ("etdrk4", "rk4")]
    return "etdrk4" if steps[0] > 2 * steps[1] else "rk4"


def stable_step(discrete: Discretisation, state: State, t: float, integrator: str) -> float:
    """From the spectral radius of the terms that the integrator treats explicitly."""
    spectral = integrator == "etdrk4"
    rate = RightHandSide(direct_system(discrete), spectral=spectral)
    encode = discrete.grid.analysis() if spectral else torch.clone
    drive = tuple(part[0] for part in rate.evaluator.drive(np.array([[t]]), np.zeros(1, int)))
    noise = torch.randn(state.shape, generator=torch.Generator().manual_seed(0), device=CPU)
    radius = _spectral_radius(lambda y: rate(y, drive), encode(state), encode(noise.to(state)))
    if not np.isfinite(radius):
        raise BlowUpError(
            f"The equation is not finite at t = {t:g}. Look for a division by zero, or a root or "
            "logarithm of a negative number, in data.equations."
        )
    return _RK4_RADIUS / radius if radius else np.inf


def march(
    discrete: Discretisation, integrator: str, tolerance: float, label: str, *, halved: bool = False
) -> Iterator[tuple[np.ndarray, State]]:
    """For each output interval, the ends of steps that meet the tolerance, and the last state.

    Each piece of the horizon is solved twice, the second time with half the step. With `halved`
    the second solution is the one that is carried on and held to the tolerance.
    """
    problem = discrete.problem
    rollout = Rollout(direct_system(discrete), integrator)
    longest = problem.t_train / _PIECES
    state = discrete.initial_state()
    sizes = _norms(state)
    allowed_per_time = (15 if halved else 1) * tolerance / problem.t_train
    step, limit, checked = np.inf, np.inf, -np.inf
    if integrator == "etdrk4":
        step = 8 * stable_step(discrete, state, 0.0, integrator)
    intervals = list(pairwise(problem.times))
    for start, stop in progress(intervals, label):
        nodes = []
        for a, b in pairwise(np.linspace(start, stop, steps_for(stop - start, longest) + 1)):
            if integrator == "rk4" and a >= checked + 4 * longest:
                limit, checked = stable_step(discrete, state, a, integrator), a
            _check_count(problem.times[-1] / min(step, limit))
            allowed = allowed_per_time * (b - a)
            count = int(steps_for(b - a, min(step, limit)))
            count, error, results = _refine(rollout, state, a, b, count, allowed, sizes)
            if error > 100 * allowed:
                warn(
                    f"Near t = {a:.3g} smaller steps stop reducing the error, at about "
                    f"{error / allowed * tolerance:.0e}: the solution is rough or unresolved."
                )
            if error > allowed:
                allowed_per_time *= 2 * error / allowed
            state = results[halved]
            sizes = torch.maximum(sizes, _norms(state))
            nodes.append(np.linspace(a, b, count + 1)[1:])
            if error < allowed / 40:
                step = max(step, 2 * (b - a) / count) if count == 1 else 2 * (b - a) / count
            elif count > 1:
                step = (b - a) / count
        yield np.concatenate(nodes), state


def _refine(
    rollout: Rollout, state: State, a: float, b: float, count: int, allowed: float, sizes: Tensor
) -> tuple[int, float, list[State]]:
    """More steps from `a` to `b`, until the error is small enough or stops falling."""
    ends, expected, stalls = np.array([a, b]), np.inf, 0
    for attempt in range(_ATTEMPTS):
        try:
            results = [
                rollout(state, TimeGrid.dividing(rollout.integrator, ends, n))[:, -1]
                for n in (count, 2 * count)
            ]
        except BlowUpError:
            error = np.inf
        else:
            scale = torch.maximum(sizes, _norms(results[1]))
            scale = scale.clamp(min=1e-6 * float(scale.max()) + 1e-300)
            error = float((_norms(results[0] - results[1]) / scale).nan_to_num(np.inf).max())
        stalls = stalls + 1 if expected < error < 1e-3 else 0
        last = _ATTEMPTS if error < _DIVERGED else _ATTEMPTS_DIVERGED
        if error <= allowed or stalls == 2 or attempt + 1 >= last:
            break
        more = int(np.ceil(count * np.clip(1.1 * (error / allowed) ** 0.25, 1.25, 3)))
        expected, count = error * (count / more) ** 1.5, more
    if not error < _DIVERGED:
        raise BlowUpError(
            f"The solution blows up between t = {a:.4g} and {b:.4g}, even with steps of "
            f"{(b - a) / count:.2g}. Check the signs in data.equations, lower data.t_end, or try "
            "more grid points or --data.dealias true."
        )
    return count, error, results


def _norms(state: State) -> Tensor:
    return state.flatten(2).norm(dim=2)


def _spectral_radius(function: Callable[[Tensor], Tensor], point: Tensor, start: Tensor) -> float:
    """Power iteration on the Jacobian, two products at a time as eigenvalues come in pairs."""
    size = 1e-7 * (1 + float(point.norm()))
    base, direction, growth = function(point), start / start.norm(), []
    if not base.isfinite().all():
        return np.inf
    for _ in range(40):
        direction = (function(point + size * direction) - base) / size
        growth.append(float(direction.norm()))
        # A probe may leave the domain of a root. The trial solve then finds the step alone.
        if not 0 < growth[-1] < np.inf:
            return 0.0
        direction = direction / growth[-1]
    return float(np.prod(growth[-8:]) ** (1 / 8))


def _check_count(steps: float) -> None:
    if steps > _MAX_STEPS:
        raise InputError(
            f"This would take {steps:.1e} time steps. Use fewer grid points, a larger --model.step "
            "or a shorter data.t_end, or give the stiff terms in data.linear and use etdrk4."
        )
