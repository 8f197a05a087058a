"""Makes a solve's plan from plain values, whatever derivatives or transforms its inputs carry.

A solution may be trivial where its derivative is not. So where derivatives are wanted, the plan is
made with a tangent along one random direction of the inputs, and its steps resolve that too.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from pneusa.errors import warn
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.spectra import Watch
from pneusa.solvers.closure import ClosureTerm, Features
from pneusa.solvers.step_control import choose_time_grid, with_integrator
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid, steps_for
from pneusa.spaces.bases import Map
from pneusa.stepping.tracing import Substitution
from pneusa.values import concrete, forward_mode, is_live, is_wanted, untransformed

T = TypeVar("T")


def for_each_member(
    function: Callable[..., T], discrete: Discretisation, *tensors: Tensor
) -> list[T]:
    """`function(discrete, *tensors)` of plain values: once, or for each member of a `vmap`."""
    parameters = discrete.problem.parameters()
    given = [*parameters.values(), *tensors]
    if not any(map(is_live, given)):
        return [untransformed(lambda: function(discrete, *tensors))]

    def each(*plain: Tensor) -> list[T]:
        mapped, results = plain[0].dim() - given[0].dim(), []
        members = torch.broadcast_shapes(*(tensor.shape[:mapped] for tensor in plain))
        for member in np.ndindex(*members):
            own = [tensor.expand(members + tensor.shape[mapped:])[member] for tensor in plain]
            problem = discrete.problem.with_parameters(dict(zip(parameters, own, strict=False)))
            results.append(function(discrete.posing(problem), *own[len(parameters) :]))
        return results

    return untransformed(each, *given)


def live_weights(
    closure: ClosureTerm | None, discrete: Discretisation, state: State
) -> list[Tensor]:
    """The tensors with a derivative that a closure reads, be they parameters or not."""
    if closure is None:
        return []
    found = list[Tensor]()

    def watched(features: Features) -> Tensor:
        with Substitution() as reading:
            output = closure.function(features)
        groups = features.state, features.inputs, features.context
        given = {id(t) for t in (features.time, *(t for group in groups for t in group.values()))}
        found.extend(t for t in reading.captured if id(t) not in given and is_wanted(t))
        return output

    rate = RightHandSide(direct_system(discrete).closed_by(replace(closure, function=watched)))
    rate(state, rate.evaluator.drive_at(discrete.problem.times[0]))
    return found


def make_plan(
    discrete: Discretisation,
    initial: State,
    stepping: Stepping,
    closure: ClosureTerm | None = None,
    weights: Sequence[Tensor] = (),
    *,
    closed: bool = False,
    check: bool = True,
    dense: bool = False,
    multistep: bool = False,
    watch: Watch | None = None,
) -> TimeGrid:
    """The integrator and the steps for the equation itself, with a closure and its live `weights`.

    `closed` says that some closure will be added. The other keywords are `choose_time_grid`'s.
    """
    names = [name for name, value in discrete.problem.parameters().items() if is_wanted(value)]
    moves_state = is_wanted(initial)
    resolves = bool(names or weights or moves_state) and stepping.is_automatic
    # The members of a `vmap` share their steps, which suit the method that they were chosen for.
    given = (initial, *discrete.problem.parameters().values(), *weights)
    multistep = multistep and all(concrete(tensor).dim() == tensor.dim() for tensor in given)

    def steps(discrete: Discretisation, initial: State, *own: Tensor) -> TimeGrid:
        nonlocal stepping
        stepping = with_integrator(discrete, initial, stepping, closed=closed)

        def choose(discrete: Discretisation, initial: State, own: Sequence[Tensor]) -> TimeGrid:
            system = direct_system(discrete).closed_by(closure and _reading(closure, weights, own))
            return choose_time_grid(
                system,
                initial,
                stepping,
                check=check,
                dense=dense,
                multistep=multistep,
                watch=watch,
            )

        if resolves and not torch.is_inference_mode_enabled():
            with forward_mode(()), ExitStack() as level:
                with suppress(RuntimeError):  # The caller's level serves as well.
                    level.enter_context(forward_ad.dual_level())
                try:
                    return choose(*_with_tangents(discrete, names, initial, moves_state, own))
                except NotImplementedError:
                    warn(
                        "The closure has no forward-mode derivative, so the steps are chosen for "
                        "the solution alone. Check its gradients with a smaller tolerance."
                    )
        return choose(discrete, initial, own)

    return _finest(for_each_member(steps, discrete, initial, *weights))


def _reading(closure: ClosureTerm, weights: Sequence[Tensor], own: Sequence[Tensor]) -> ClosureTerm:
    replacements = dict(zip(map(id, weights), own, strict=True))

    def function(features: Features) -> Tensor:
        with Substitution(replacements):
            return closure.function(features)

    return replace(closure, function=function) if weights else closure


def _with_tangents(
    discrete: Discretisation,
    names: Sequence[str],
    initial: State,
    moves_state: bool,
    weights: Sequence[Tensor],
) -> tuple[Discretisation, State, list[Tensor]]:
    """The inputs as dual numbers. Each tangent has its input's size, and a field's is smooth."""
    problem, generator = discrete.problem, torch.Generator().manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator, device="cpu").to(like)

    def dual(value: Tensor, direction: Tensor) -> Tensor:
        size = value.abs().amax()
        return forward_ad.make_dual(value.contiguous(), direction * size.where(size > 0, 1))

    def smooth(white: Tensor, keep: Callable[[Sequence[int]], Map]) -> Tensor:
        """Its spectrum falls as a power, so that every scale has some weight in the error."""
        total = torch.zeros_like(white)
        for octave in range(max(problem.modes).bit_length()):
            band = keep([min(2 * 2**octave + 1, modes) for modes in problem.modes])(white)
            total += band / (band.abs().amax() * 4**octave).clamp(min=1e-30)
        return total

    moved = {}
    for name in names:
        value = problem.parameters()[name]
        direction = torch.ones_like(value)
        if value.shape[1:] == problem.points and not value.is_complex():
            direction = smooth(noise(value).to(initial), discrete.grid.truncation).to(value)
        moved[name] = dual(value, direction)
    if moves_state:
        initial = dual(initial, smooth(noise(initial), discrete.spaces.projection))
    duals = [dual(weight, noise(weight)) for weight in weights]
    return discrete.posing(problem.with_parameters(moved)), initial, duals


def _finest(plans: Sequence[TimeGrid]) -> TimeGrid:
    """Steps that are nowhere longer than any of these plans', which have the same outputs."""
    first = max(plans, key=lambda plan: plan.integrator.implicit)
    every = [plan.ends for plan in plans]
    if all(np.array_equal(ends, every[0]) for ends in every):
        return first
    cuts = np.unique(np.concatenate([first.times, *every]))
    longest = np.min([np.diff(e)[e.searchsorted(cuts[:-1], "right") - 1] for e in every], axis=0)
    # Neighbouring cells whose limits are within √2 of each other share even steps.
    is_new = np.diff(np.floor(2 * np.log2(longest)), prepend=np.inf) != 0
    starts = np.flatnonzero(is_new | np.isin(cuts[:-1], first.times))
    breaks = np.append(cuts[starts], cuts[-1])
    counts = steps_for(np.diff(breaks), np.minimum.reduceat(longest, starts))
    stepping = replace(first.stepping, stride=1)
    return TimeGrid.through(
        stepping, TimeGrid.dividing(stepping, breaks, counts).nodes, first.times
    )
