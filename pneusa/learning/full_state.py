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
from pneusa.learning.observation_loss import Experiment
from pneusa.networks import LocalClosure
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.solvers.closure import FeatureMap, Features
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.step_control import choose_integrator, choose_time_grid, stable_step
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid

_RUNAWAY = 1e3
_PLAIN_TOLERANCE = 1e-3
_FEWEST_STEPS = 100
_RIPPLE = 0.1


def wire_full_state(
    equation: Equation, inputs: Sequence[str | float] | None, targets: Sequence[str] | None
) -> FeatureMap:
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
    return FeatureMap(equation, expressions, {}, tuple(chosen))


def _derivative(field: str, axes: list[str]) -> str:
    return f"{field}_{''.join(axes)}" if len(axes[0]) == 1 else f"diff({field}, {', '.join(axes)})"


def features_along(
    discrete: Discretisation, feature_map: FeatureMap, states: Trajectory, times: np.ndarray
) -> Features:
    """Each feature is shaped (time × sample, *space), as in a rollout."""
    evaluator = Evaluator(discrete, feature_map.expressions)
    clock = np.repeat(times, states.shape[2])
    drive = evaluator.drive(clock[None], np.arange(len(clock)))
    return feature_map.features(evaluator(states.flatten(1, 2), tuple(part[0] for part in drive)))


def until_blow_up(rollout: Rollout, initial: Tensor, time_grid: TimeGrid) -> Trajectory:
    """The states at as many of the outputs as an incomplete equation survives."""
    limit = _RUNAWAY * (float(initial.abs().max()) or 1.0)
    with suppress(BlowUpError):
        whole = rollout(initial, time_grid, label="direct solve")
        if whole.abs().max() < _RUNAWAY * limit:
            return whole
    states = [initial]
    with suppress(BlowUpError):
        for first, last in zip(time_grid.outputs, time_grid.outputs[1:], strict=False):
            piece = TimeGrid(
                time_grid.integrator, time_grid.nodes[first : last + 1], np.array([last - first])
            )
            state = rollout(states[-1], piece)[:, 0]
            if state.abs().max() > limit:
                break
            states.append(state)
    return torch.stack(states, dim=1)


def closure_stepping(discrete: Discretisation, asked: Stepping) -> Stepping:
    """One even step for training and for use, as a closure learns the step's error too."""
    integrator = asked.integrator or choose_integrator(discrete)
    if asked.step or asked.substeps:
        return replace(asked, integrator=integrator)
    end = discrete.problem.t_train
    tolerance = asked.tolerance and max(asked.tolerance, _PLAIN_TOLERANCE)
    problem = replace(discrete.problem, times=np.array([0.0, end]))
    try:
        step = choose_time_grid(discrete.posing(problem), Stepping(integrator, tolerance=tolerance))
        longest = float(step.steps.min())
    except BlowUpError:
        longest = stable_step(discrete, discrete.initial_state(), 0.0, integrator) / 4
    # The equation alone may be far smoother in time than what the closure adds.
    return Stepping(integrator, min(longest, end / _FEWEST_STEPS))


@torch.no_grad()
def calibrate(
    closure: LocalClosure, feature_map: FeatureMap, experiment: Experiment, *, resolved: bool
) -> None:
    """Scales the inputs by the states, and the output by their size over the training time."""
    discrete, time_grid, seen = experiment.discrete, experiment.time_grid, experiment.observations
    rollout = Rollout(direct_system(discrete), time_grid.integrator)
    states = experiment.snapshots
    if states is None:
        states = until_blow_up(rollout, discrete.initial_state(), time_grid)
    sizes = states.flatten(1).abs().amax(dim=1).cpu().numpy()
    np.maximum.at(sizes, seen.component, np.abs(seen.values))
    if resolved:
        # Scaled by smooth states alone, the smallest weight on u_xx would blow up the top modes.
        signs = np.random.default_rng(0).choice([-1, 1], states[:, :1].shape)
        ripple = discrete.grid.tensor((_RIPPLE * sizes * signs.T).T)
        states = torch.cat([states[:, :1] + ripple, states[:, 1:]], dim=1)
    points = features_along(
        discrete, feature_map, states, time_grid.times[: states.shape[1]]
    ).stacked()
    rates = discrete.grid.tensor(sizes[list(feature_map.targets), None] / time_grid.times[-1])
    closure.calibrate(points.flatten(1), rates)
