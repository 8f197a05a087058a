"""Chooses the integrator, and the steps: given ones, stable ones, or those of a `March`."""

from dataclasses import replace

import numpy as np
import torch
from scipy.fft import next_fast_len

from pneusa.equations.operators import derivative_of, jets
from pneusa.errors import BlowUpError, warn
from pneusa.numerics.integrators import INTEGRATORS
from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.march import March
from pneusa.solvers.scales import Forcing
from pneusa.solvers.splitting import has_varying_diffusion, needs_splitting
from pneusa.solvers.stability import stable_step
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid, check_count, steps_for

# For a closure's even step: the loosest tolerance, and the fewest steps in the training time.
_EVEN_TOLERANCE, _FEWEST_EVEN_STEPS = 1e-3, 100
# A varying diffusivity is stiff if stability alone would take this many steps.
_STIFF_STEPS = 500
# On fewer points, dispatch and ETDRK4's weights cost more than the transforms.
_TRANSFORMED_POINTS = 2**12


def with_integrator(
    discrete: Discretisation, initial: State, stepping: Stepping, *, closed: bool = False
) -> Stepping:
    """The integrator that costs least, if none is given.

    That is ETDRK4 where a rate takes no more transforms from coefficients, and RKN4 in place of
    RK4 for u_tt = F, unless the equation is `closed`: a closure may read u_t.
    """
    is_plain = not stepping.integrator and not needs_splitting(discrete)
    if is_plain and not has_varying_diffusion(discrete) and _spares_transforms(discrete):
        return replace(stepping, integrator="etdrk4")
    chosen = _by_stiffness(discrete, initial, stepping)
    is_free = is_plain and not closed and chosen.integrator == "rk4"
    if is_free and direct_system(discrete).pairs:
        return replace(chosen, integrator="rkn4")
    return chosen


def _spares_transforms(discrete: Discretisation) -> bool:
    """Counts a rate's passes along one axis. From grid values, each derivative goes and returns."""
    axes, equation, problem = discrete.grid.axes, discrete.equation, discrete.problem
    is_fast = all(a.periodic and next_fast_len(a.points) == a.points for a in axes)
    if (
        not is_fast
        or equation.absorptions
        or len(axes) < 2
        or discrete.grid.size < _TRANSFORMED_POINTS
    ):
        return False
    wanted = [derivative_of(jet, len(axes)) for jet in jets(equation.rates, equation.state)]
    maps = sum(sum(map(bool, d.orders)) + len(axes) * bool(d.inversions) for d in wanted)
    maps += len(axes) * len(equation.state) * problem.dealias
    transforms = len(jets(equation.explicit, equation.state)) + len(equation.state)
    return 2 * maps >= len(axes) * transforms


def _by_stiffness(discrete: Discretisation, initial: State, stepping: Stepping) -> Stepping:
    """ETDRK4 where treating L exactly doubles the stable step, or makes a given step stable.

    ExpRK4 takes its place between walls, and where it is a varying diffusivity that is stiff.
    """
    must_split = needs_splitting(discrete)
    if stepping.integrator:
        is_replaced = must_split and INTEGRATORS[stepping.integrator].exponential
        return replace(stepping, integrator="exprk4") if is_replaced else stepping
    if must_split:
        return _better(discrete, initial, stepping, "exprk4")
    chosen = _better(discrete, initial, stepping, "etdrk4")
    if has_varying_diffusion(discrete):
        stable = stable_step(discrete, initial, str(chosen.integrator), roughly=True)
        if stepping.is_given:
            is_stiff = _given_steps(discrete, stepping).strides.max() > stable
        else:
            is_stiff = discrete.problem.t_train - discrete.problem.times[0] > _STIFF_STEPS * stable
        return replace(chosen, integrator="exprk4") if is_stiff else chosen
    return chosen


def _better(discrete: Discretisation, initial: State, stepping: Stepping, other: str) -> Stepping:
    if other == "etdrk4" and all(term == 0 for term in discrete.equation.linear):
        return replace(stepping, integrator="rk4")
    explicit, exponential = (
        stable_step(discrete, initial, name, roughly=True) for name in ("rk4", other)
    )
    is_unstable = stepping.is_given and _given_steps(discrete, stepping).strides.max() > (
        0.8 * explicit
    )
    pays = exponential > (1.05 if is_unstable else 2) * explicit
    return replace(stepping, integrator=other if pays else "rk4")


@torch.no_grad()
def choose_time_grid(
    system: System, initial: State, stepping: Stepping, *, check: bool = True, dense: bool = False
) -> TimeGrid:
    """Steps for a system without a background.

    `check` warns of a given step that is too long, and `dense` is `March`'s.
    """
    discrete, times = system.discrete, system.discrete.problem.times
    stepping = with_integrator(discrete, initial, stepping, closed=bool(system.closure))
    if not stepping.is_given and stepping.tolerance is not None:
        steps = March(system, initial, stepping, label="choosing the step", dense=dense)
        for _ in steps:
            pass
        return steps.time_grid()
    forcing = Forcing.of(discrete)
    if stepping.is_given:
        time_grid = _given_steps(discrete, stepping)
        if check:
            _check_given(discrete, initial, time_grid, forcing)
    else:
        stable = stable_step(discrete, initial, str(stepping.integrator))
        step = min(stable, np.diff(forcing.cuts).min(initial=np.inf))
        time_grid = replace(
            _given_steps(discrete, replace(stepping, step=min(step, 1e299))), stepping=stepping
        )
    nodes = np.union1d(time_grid.nodes, forcing.slivers)
    return TimeGrid(stepping, nodes, nodes.searchsorted(times))


def even_stepping(discrete: Discretisation, asked: Stepping) -> Stepping:
    """One even step for a closure's training and for its use, as it learns the step's error too."""
    initial, end = discrete.initial_state(), discrete.problem.t_train
    stepping = with_integrator(discrete, initial, asked, closed=True)
    if stepping.is_given:
        return stepping
    whole = discrete.posing(replace(discrete.problem, times=np.array([0.0, end])))
    try:
        loose = stepping.loosened(_EVEN_TOLERANCE)
        longest = choose_time_grid(direct_system(whole), initial, loose).steps.min()
    except BlowUpError:
        longest = stable_step(discrete, initial, str(stepping.integrator)) / 4
    # The equation alone may be far smoother in time than what the closure adds.
    return replace(stepping, step=float(min(longest, end / _FEWEST_EVEN_STEPS)))


def _given_steps(discrete: Discretisation, stepping: Stepping) -> TimeGrid:
    times = discrete.problem.times
    counts = np.maximum(steps_for(np.diff(times), stepping.step or np.inf), stepping.substeps or 1)
    check_count(float(counts.sum(dtype=float)), stepping)
    return TimeGrid.dividing(stepping, times, counts)


def _check_given(
    discrete: Discretisation, initial: State, time_grid: TimeGrid, forcing: Forcing
) -> None:
    longest, integrator = time_grid.strides.max(), time_grid.integrator
    # L may damp what the other terms would grow, so an exponential integrator has no sharp limit.
    if not (integrator.exponential or integrator.splits) and longest > 1.1 * (
        stable := stable_step(discrete, initial, integrator.name)
    ):
        warn(
            f"A step of {longest:.3g} is unstable with {integrator.name}: the stable step is "
            f"{stable:.3g}. Pass that as --model.step, or leave the step to be chosen."
        )
    if (
        len(forcing.cuts)
        and longest > 2 * (cell := np.diff(forcing.cuts).min()) < np.ptp(forcing.cuts) / 4
    ):
        warn(
            f"A step of {longest:.3g} passes over the forcing, which changes within {cell:.3g}. "
            "Pass that as --model.step, or leave the step to be chosen."
        )
