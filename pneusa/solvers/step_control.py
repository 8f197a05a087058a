"""Chooses the integrator, and the steps: given ones, stable ones, or adaptive ones."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy.fft import next_fast_len

from pneusa.equations.equation import Equation, Expressions
from pneusa.equations.operators import Applied, derivative_of, jets
from pneusa.errors import BlowUpError, warn
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.spectra import Watch
from pneusa.solvers.adaptive import AdaptiveSolver
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import Forcing
from pneusa.solvers.splitting import Splitting, has_varying_diffusion, needs_splitting
from pneusa.solvers.stability import stable_step
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid, check_count, steps_for
from pneusa.stepping.dense_output import POINTS
from pneusa.stepping.integrators import INTEGRATORS

# For a closure's even step: the loosest tolerance, and the fewest steps in the training time.
_EVEN_TOLERANCE, _FEWEST_EVEN_STEPS = 1e-3, 100
# A varying diffusivity is stiff if stability alone would take this many steps.
_STIFF_STEPS = 500
# On fewer points, dispatch and ETDRK4's weights cost more than the transforms.
_TRANSFORMED_POINTS = 2**12
_INACCURATE = 1e-2


def with_integrator(
    discrete: Discretisation, initial: State, stepping: Stepping, *, closed: bool = False
) -> Stepping:
    """With the integrator that costs least, if none is given. `closed` is with a closure."""
    name = stepping.integrator
    if not name:
        name = _cheapest(discrete, initial, stepping, closed=closed)
        stepping = replace(stepping, is_provisional=not closed)
    elif INTEGRATORS[name].exponential and needs_splitting(discrete):
        name = "exprk4"
    return replace(stepping, integrator=name)


def _cheapest(discrete: Discretisation, initial: State, stepping: Stepping, *, closed: bool) -> str:
    """The first rule that holds decides, and stability is probed only where one asks for it."""
    equation, problem = discrete.equation, discrete.problem
    stable = cache(partial(stable_step, discrete, initial, roughly=True))
    given = _given_steps(discrete, stepping).strides.max() if stepping.is_given else 0.0

    def pays(name: str) -> bool:
        """Whether it doubles RK4's stable step, or lengthens one that the given step exceeds."""
        # Noise drives the stiffest modes too, and only an exponential gives those their variance.
        return bool(equation.noise) or (
            stable(name) > (1.05 if given > 0.8 * stable("rk4") else 2) * stable("rk4")
        )

    def is_stiff(name: str) -> bool:
        """Enough to repay an L that follows the state."""
        return (given or (problem.t_train - problem.times[0]) / _STIFF_STEPS) > stable(name)

    if needs_splitting(discrete):
        # An absorbing layer's L has no eigenbasis, so its exponential costs more than waves gain.
        if equation.absorptions or not pays("exprk4"):
            return "rk4"
        is_cheap = (
            is_stiff("rk4") or equation.noise or not Splitting(direct_system(discrete)).varies
        )
        return "exprk4" if is_cheap else "rk4"
    # A closure may read u_t, of which RKN4's stages have only a rough estimate.
    is_paired = not closed and direct_system(discrete).pairs
    # Treating L exactly gains nothing where the other terms are as stiff, as with a varying speed.
    if is_paired and not given and _are_other_terms_as_stiff(equation):
        return "rkn4"
    varies = has_varying_diffusion(discrete)
    has_linear = any(term != 0 for term in equation.linear)
    name = "etdrk4" if _spares_transforms(discrete) or (has_linear and pays("etdrk4")) else "rk4"
    if varies and is_stiff(name):
        return "exprk4"
    return "rkn4" if is_paired and name == "rk4" else name


def _are_other_terms_as_stiff(equation: Equation) -> bool:
    """Whether they hold a derivative of a field, of an order at least L's."""
    calculus = equation.calculus

    def order(terms: Expressions) -> int:
        found = jets(map(calculus.pointwise, terms), equation.state)
        derivatives = (derivative_of(jet, len(calculus.axes)) for jet in found)
        return max((sum(d.orders) - 2 * d.inversions for d in derivatives), default=0)

    return order(equation.explicit) >= max(1, order(equation.linear))


def _spares_transforms(discrete: Discretisation) -> bool:
    """A rate takes the fewest on coefficients. On grid values, each derivative takes two."""
    axes, equation = discrete.grid.axes, discrete.equation
    is_fast = all(a.periodic and next_fast_len(a.points) == a.points for a in axes)
    is_large = len(axes) > 1 and discrete.grid.size >= _TRANSFORMED_POINTS
    is_transformed = discrete.problem.dealias or any(rate.has(Applied) for rate in equation.rates)
    return is_fast and is_large and is_transformed and not equation.absorptions


@torch.no_grad()
def choose_time_grid(
    system: System,
    initial: State,
    stepping: Stepping,
    *,
    check: bool = True,
    dense: bool = False,
    multistep: bool = False,
    watch: Watch | None = None,
) -> TimeGrid:
    """Steps for a system without a background.

    `check` warns of a given step or stride that is too long. The other keywords are
    `AdaptiveSolver`'s.
    """
    discrete = system.discrete
    stepping = with_integrator(discrete, initial, stepping, closed=bool(system.closure))
    if stepping.is_automatic:
        label = "choosing the step"
        steps = AdaptiveSolver(
            system, initial, stepping, label=label, dense=dense, multistep=multistep, watch=watch
        )
        for _ in steps:
            pass
        time_grid = steps.time_grid()
    else:
        time_grid = _even_steps(discrete, initial, stepping)
    if check and (stepping.is_given or stepping.stride > 1):
        _check_given(discrete, initial, time_grid)
    if check and stepping.stride > 1:
        _check_stride(system, initial, time_grid)
    return time_grid


def _even_steps(discrete: Discretisation, initial: State, stepping: Stepping) -> TimeGrid:
    """Given ones or stable ones, which also end on the forcing's switches."""
    forcing, times = Forcing.of(discrete), discrete.problem.times
    if stepping.is_given:
        time_grid = _given_steps(discrete, stepping)
    else:
        stable = stable_step(discrete, initial, str(stepping.integrator))
        step = min(stable, np.diff(forcing.cuts).min(initial=np.inf))
        time_grid = replace(
            _given_steps(discrete, replace(stepping, step=min(step, 1e299))), stepping=stepping
        )
    nodes = np.union1d(time_grid.nodes, forcing.breakpoints)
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


def _check_stride(system: System, initial: State, time_grid: TimeGrid) -> None:
    """Compares the first strides, and what is interpolated between them, with single steps."""
    stepping = time_grid.stepping
    nodes = time_grid.nodes[: 2 * POINTS * stepping.stride + 1]
    kept = np.unique(np.linspace(0, len(nodes) - 1, 4 * POINTS).round().astype(int))
    try:
        long, short = (
            Rollout(system, own)(initial, TimeGrid(own, nodes, kept)).transpose(1, 2).flatten(2)
            for own in (stepping, replace(stepping, stride=1))
        )
    except BlowUpError:  # The solve itself says so.
        return
    spread = (short - short.mean(dim=2, keepdim=True)).norm(dim=2)
    rounding = torch.finfo(short.dtype).eps ** 0.5 * short.norm(dim=(0, 2))
    error = float(((long - short).norm(dim=2) / (spread + rounding)).nan_to_num(0).max())
    if error > _INACCURATE:
        warn(
            f"A stride of {stepping.stride} puts the first outputs {error:.0%} off. Lower "
            "--model.stride, or leave it out."
        )


def _check_given(discrete: Discretisation, initial: State, time_grid: TimeGrid) -> None:
    longest, integrator, forcing = (
        time_grid.strides.max(),
        time_grid.integrator,
        Forcing.of(discrete),
    )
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
        and longest > 2 * (cell := np.diff(forcing.cuts).min()) < np.ptp(forcing.cuts) / 5
    ):
        warn(
            f"A step of {longest:.3g} passes over the forcing, which changes within {cell:.3g}. "
            "Pass that as --model.step, or leave the step to be chosen."
        )
