"""Initial states from a config, and whether they suit the grid."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr

from pneusa.equations.build import check_name
from pneusa.errors import InputError, warn
from pneusa.numerics.axis import Axis
from pneusa.problem import settings
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.files import read_field
from pneusa.problem.problem import InitialStates
from pneusa.problem.profiles import ExpressionProfile, check_coefficients, is_file, parse_profile

_UNDER_RESOLVED = 1e-3
_ROUNDING = 1e-13


def draw_parameters(ranges: Any, seed: int, count: int) -> list[dict[str, Expr]]:
    """For each state, a value of each parameter. State i is the same whatever the count."""
    group = "data.initial_parameters"
    bounds = {}
    for name, limits in settings.mapping(ranges, group).items():
        check_name(name, group)
        bounds[name] = settings.interval(limits, f"{group}.{name}")
    generators = [np.random.default_rng([seed, index]) for index in range(count if bounds else 1)]
    return [
        {n: sympy.Float(rng.uniform(*pair)) for n, pair in bounds.items()} for rng in generators
    ]


def read_initial(
    specs: Any,
    fields: Collection[str],
    axes: Sequence[Axis],
    constants: Mapping[str, Expr],
    parameters: Sequence[Mapping[str, Expr]],
) -> InitialStates:
    for name in parameters[0]:
        if name in constants or name in [axis.name for axis in axes]:
            raise InputError(
                f"data.initial_parameters: '{name}' is already a constant or an axis. Rename it."
            )
    sources: dict[str, Callable[[Sequence[Axis]], np.ndarray]] = {}
    for name, spec in settings.mapping(specs, "data.initial", fields, fields).items():
        setting = f"data.initial.{name}"
        if is_file(spec):
            sources[name] = read_field(spec, axes, setting=setting, name=name, stack=True).on
        else:
            scopes = ({"t": sympy.S.Zero, **constants, **drawn} for drawn in parameters)
            profiles = [
                ExpressionProfile(parse_profile(spec, axes, s, setting), setting) for s in scopes
            ]
            sources[name] = partial(_stack_profiles, profiles)
    return lambda on: {name: source(on) for name, source in sources.items()}


def _stack_profiles(profiles: Sequence[ExpressionProfile], axes: Sequence[Axis]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*(profile(axes) for profile in profiles)))


def split_states(
    values: Mapping[str, np.ndarray], train: int | None, test: int
) -> tuple[range, range]:
    """The first states train, and the next are held out. If none are, the first are scored."""
    counts = {name: len(array) for name, array in values.items()}
    available = max(counts.values(), default=1)
    if set(counts.values()) - {1, available}:
        raise InputError(f"data.initial: the fields hold different numbers of states: {counts}.")
    train = max(1, available - test) if train is None else train
    if train + test > available:
        raise InputError(
            f"data.train_states and data.test_states ask for {train + test} initial states, but "
            f"there are {available}. Give a family, initial_parameters or a stack in a file."
        )
    return range(train), range(train, train + test) if test else range(train)


def check_initial(discrete: Discretisation) -> None:
    """Warns of a state that breaks its boundary condition, or that the grid doesn't resolve."""
    check_coefficients(discrete.problem)
    values = torch.tensor(discrete.problem.initial_values()).transpose(0, 1)
    for symbol, given, lift in zip(discrete.equation.state, values, discrete.lifts(), strict=True):
        state = given - lift
        if state.abs().max() <= _ROUNDING * values.abs().max():
            continue
        broken = [
            axis
            for dim, axis in enumerate(discrete.grid.axes, start=1)
            if _breaks_boundary(state.movedim(dim, -1).numpy(), axis)
        ]
        for axis in broken:
            warn(
                f"data.initial: {symbol} does not fit the {axis.boundary} boundary along "
                f"{axis.name}, so it will ring near the ends and converge slowly."
            )
        if not broken and (tail := discrete.grid.tail_fraction(state)) > _UNDER_RESOLVED:
            warn(
                f"data.initial: {symbol} is under-resolved, with {tail:.1%} of its norm in the top "
                "tenth of the modes. Use more points."
            )


def _breaks_boundary(values: np.ndarray, axis: Axis) -> bool:
    """Extrapolates to each end; the gap between two degrees of polynomial is the error bar."""
    size = np.abs(values).max()
    # A periodic axis's far end must meet the first point; a kink there is no break.
    for inward in (values, values[..., ::-1])[axis.periodic :]:
        a, b, c, d = np.moveaxis(inward[..., :4], -1, 0)
        doubt = np.abs(np.diff(inward[..., :5], 3)).max()
        if axis.boundary == "neumann":
            miss, slack = (-11 * a + 18 * b - 9 * c + 2 * d) / 6, 1e-2 * size / axis.cells
        else:
            beyond = inward[..., -1] if axis.periodic else 0
            miss, slack = 4 * a - 6 * b + 4 * c - d - beyond, 1e-3 * size
        if np.abs(miss).max() > slack + 5 * doubt + 1e-12:
            return True
    return False
