"""Connects a closure to the full state, where no known term says what it should see."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Equation
from pneusa.equations.operators import TIME, split_complex
from pneusa.equations.parser import parse
from pneusa.errors import BlowUpError, InputError, suggest
from pneusa.models.observation_loss import Experiment
from pneusa.networks import LocalClosure
from pneusa.solvers.closure import Features, Wiring
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scheme import Scheme, Stepping
from pneusa.solvers.space import Space, Trajectory
from pneusa.solvers.step_control import choose_integrator, choose_scheme, stable_step
from pneusa.solvers.system import direct_system

_RUNAWAY = 1e3
_PLAIN_TOLERANCE = 1e-3
_FEWEST_STEPS = 100
_RIPPLE = 0.1


def wire_full_state(
    equation: Equation, inputs: Sequence[str | float] | None, targets: Sequence[str] | None
) -> Wiring:
    """By default every field with its first two derivatives along each axis, to every field."""
    calculus, fields = equation.calculus, equation.components
    for name in targets or ():
        if name not in fields:
            raise InputError(f"model.targets: '{name}' is no field. {suggest(name, fields)}")
    if inputs is None:
        along = [[axis.name] * order for order in (1, 2) for axis in calculus.axes]
        inputs = [*fields, *(_derivative(name, axes) for axes in along for name in fields)]
    names: dict[str, Expr] = {"t": TIME, **{str(c): c for c in calculus.coordinates}}
    parts = [*zip(equation.state, equation.lifts, strict=True)]
    for symbol, lift in (*parts, *((symbol, 0) for symbol in calculus.coefficients)):
        name, _, part = symbol.name.partition(".")
        value = (symbol + lift) * (sympy.I if part == "imag" else 1)
        names[name] = names.get(name, sympy.S.Zero) + value
    expressions: dict[str, Expr] = {}
    for text in inputs:
        real, imaginary = split_complex(parse(text, names, calculus, setting="model.inputs"))
        split = {f"real({text})": real, f"imag({text})": imaginary}
        expressions |= {str(text): real} if imaginary == 0 else split
    chosen = sorted({index for name in targets or fields for index in fields[name]})
    return Wiring(equation, expressions, {}, tuple(chosen))


def _derivative(field: str, axes: list[str]) -> str:
    return f"{field}_{''.join(axes)}" if len(axes[0]) == 1 else f"diff({field}, {', '.join(axes)})"


def features_along(space: Space, wiring: Wiring, states: Trajectory, times: np.ndarray) -> Features:
    """Each feature is shaped (time × sample, *space), as in a rollout."""
    evaluator = Evaluator(space, wiring.expressions)
    clock = np.repeat(times, states.shape[2])
    drive = evaluator.drive(clock[None], np.arange(len(clock)))
    return wiring.features(evaluator(states.flatten(1, 2), tuple(part[0] for part in drive)))


def until_blow_up(rollout: Rollout, initial: Tensor, scheme: Scheme) -> Trajectory:
    """The states at as many of the outputs as an incomplete equation survives."""
    limit = _RUNAWAY * (float(initial.abs().max()) or 1.0)
    with suppress(BlowUpError):
        whole = rollout(initial, scheme, label="direct solve")
        if whole.abs().max() < _RUNAWAY * limit:
            return whole
    states = [initial]
    with suppress(BlowUpError):
        for first, last in zip(scheme.outputs, scheme.outputs[1:], strict=False):
            piece = Scheme(
                scheme.integrator, scheme.nodes[first : last + 1], np.array([last - first])
            )
            state = rollout(states[-1], piece)[:, 0]
            if state.abs().max() > limit:
                break
            states.append(state)
    return torch.stack(states, dim=1)


def closure_stepping(space: Space, asked: Stepping) -> Stepping:
    """One even step for training and for use, as a closure learns the step's error too."""
    integrator = asked.integrator or choose_integrator(space)
    if asked.step or asked.substeps:
        return replace(asked, integrator=integrator)
    end = space.problem.t_train
    tolerance = asked.tolerance and max(asked.tolerance, _PLAIN_TOLERANCE)
    problem = replace(space.problem, times=np.array([0.0, end]))
    try:
        step = choose_scheme(space.posing(problem), Stepping(integrator, tolerance=tolerance))
        longest = float(step.steps.min())
    except BlowUpError:
        longest = stable_step(space, space.initial_state(), 0.0, integrator) / 4
    # The equation alone may be far smoother in time than what the closure adds.
    return Stepping(integrator, min(longest, end / _FEWEST_STEPS))


@torch.no_grad()
def calibrate(
    closure: LocalClosure, wiring: Wiring, experiment: Experiment, *, resolved: bool
) -> None:
    """Scales the inputs by the states, and the output by their size over the training time."""
    space, scheme, seen = experiment.space, experiment.scheme, experiment.observations
    rollout = Rollout(direct_system(space), scheme.integrator)
    states = experiment.snapshots
    if states is None:
        states = until_blow_up(rollout, space.initial_state(), scheme)
    sizes = states.flatten(1).abs().amax(dim=1).cpu().numpy()
    np.maximum.at(sizes, seen.component, np.abs(seen.values))
    if resolved:
        # Scaled by smooth states alone, the smallest weight on u_xx would blow up the top modes.
        signs = np.random.default_rng(0).choice([-1, 1], states[:, :1].shape)
        ripple = space.grid.tensor((_RIPPLE * sizes * signs.T).T)
        states = torch.cat([states[:, :1] + ripple, states[:, 1:]], dim=1)
    points = features_along(space, wiring, states, scheme.times[: states.shape[1]]).stacked()
    rates = space.grid.tensor(sizes[list(wiring.targets), None] / scheme.times[-1])
    closure.calibrate(points.flatten(1), rates)
