"""From the settings that describe an equation to a `Problem`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from sympy import S

from pneusa.equations.build import EquationText, check_name, first_order, symbolic
from pneusa.equations.equation import Equation
from pneusa.equations.left_sides import by_field
from pneusa.equations.walls import Held
from pneusa.errors import InputError
from pneusa.machine.memory import check_memory
from pneusa.problem import grids, settings
from pneusa.problem.draws import Distribution, draw
from pneusa.problem.experiments import of_state
from pneusa.problem.files import times_in
from pneusa.problem.functions import ANY_LAW, as_laws, laws_in, read_functions, signature
from pneusa.problem.layers import with_margins
from pneusa.problem.moving_interfaces import moving_interfaces
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import (
    Bindings,
    ExpressionProfile,
    Profile,
    is_formula,
    read_coefficients,
    read_profile,
)
from pneusa.problem.schema import ProblemSettings
from pneusa.problem.settings import Scope, is_list, mapping
from pneusa.problem.unknowns import dependants, split_unknowns
from pneusa.spaces.bases import Basis
from pneusa.spaces.grid import Grid

if TYPE_CHECKING:
    import xarray as xr

    from pneusa.io.dates import Clock


def pose(
    *,
    states: int = 1,
    learn: Collection[str] = (),
    free: Collection[str] = (),
    complex_names: Collection[str] = (),
    has_data: bool = False,
    between_walls: Collection[str] | None = None,
    plain_layers: bool = False,
    points: Mapping[str, int] | None = None,
    projected: bool = False,
    **problem_settings: Any,
) -> Problem:
    """The problem with all of its states, over a time of 1, from its `ProblemSettings`.

    Args:
        states: How many states are wanted, of whatever is drawn at random.
        free: Constants and functions that stay symbols, so that they can be given values later.
        complex_names: Fields, coefficients and free constants that will be given complex values.
        has_data: Whether observations or a caller's tensors will be put on the given points.
        between_walls: The series that walls stand in for; by default those that lose their parity.
        plain_layers: As a format 1 checkpoint has it: open edges without margins and fades, and no
            axis split at a jump.
        points: Those that were chosen, with `projected`; see `grids.on_points`.
    """
    read = ProblemSettings.read(problem_settings, "data")
    arguments: dict[str, Any] = dict(read)
    arguments |= {"states": states, "learn": learn, "free": free, "complex_names": complex_names}
    given, constants, seed = read.initial or {}, read.constants, read.family_seed
    named = [*constants, *read.coefficients]
    keyed, left_sides = by_field(read.equations, named, list(read.axes), read.definitions)
    rates, field_of = first_order(keyed, [*given, *left_sides])
    clock = read_clock(arguments)
    functions = read_functions(read.functions, clock)
    replaced, free = [n for n in free if n in functions], [n for n in free if n not in functions]
    fields = [*read.coefficients, *functions]
    learn, unknown_fields = split_unknowns(list(learn), constants, fields, rates)
    coefficients, definitions = _defining_derived(arguments, unknown_fields)
    for group, names in (("functions", functions), ("observables", read.observables)):
        for name in definitions.keys() & names:
            raise InputError(f"'{name}' is in data.{group} and in another group. Rename one.")
        definitions |= names
    if unknown := [name for name in (*unknown_fields, *replaced) if name in functions]:
        scope = _read_constants(constants, Scope(definitions=definitions), (), ())[0]
        functions = as_laws(functions, [n for n in unknown if n not in replaced], scope)
        functions |= {n: replace(functions[n], body=ANY_LAW, is_fixed=False) for n in replaced}
        definitions |= functions
    scope = Scope(definitions=definitions)
    # Ranges, times and references take an unknown's start. In all else it stays a symbol.
    as_given, listed, drawn = _read_constants(constants, scope, free, complex_names)
    scope = (
        _read_constants(constants, scope, [*free, *learn], complex_names)[0] if learn else as_given
    )
    starts = _read_starts(learn, as_given, listed)
    scalars = {name: start for name, start in starts.items() if name in learn}
    # The velocity that u_tt implies is zero at a wall that holds u still.
    implied = {rate for name, rate in rates.items() if name not in field_of.values()}
    walled = [name for name in rates if name not in implied]
    grid, wall_values = settings.read_axes(read.axes, walled, as_given, scope)
    grid, solved_on = settings.with_one_wall(grid, read.axes, read.boundaries, as_given)
    shape = [axis.points for axis in grid]
    check_memory(300.0 * len(rates) * prod(shape), f"A grid of {' × '.join(map(str, shape))}")
    for axis in grid:
        if axis.is_chosen and read.initial is None:
            raise InputError(
                f"axes.{axis.name} needs points: a simulator is given its states on a grid. To "
                "have one chosen, use a config with an initial state, and Simulator.from_config."
            )

    exact, with_coefficients = read_coefficients(coefficients, grid, scope, "data.coefficients")
    group = "data.background_coefficients"
    smoothed = read_coefficients(read.background_coefficients, grid, scope, group)[0]
    ranges = _read_parameters(read.initial_parameters, as_given, [axis.name for axis in grid])
    for name in given.keys() & read.constraints.keys():
        raise InputError(f"data.initial: {name} follows from its constraint. Remove it.")
    at_start = with_coefficients.including({n: symbolic(n) for n in ranges})
    at_start = Scope({"t": S.Zero, **at_start.names}, at_start.definitions)
    profiles = {
        name: read_profile(
            spec,
            grid,
            at_start,
            f"data.initial.{name}",
            is_state=True,
            siblings=[*rates],
            clock=clock,
        )
        for name, spec in mapping(
            given, "data.initial", rates, () if read.initial is None else rates
        ).items()
    }

    everything = (*profiles.items(), *exact.items(), *smoothed.items())
    count = _count_states(listed, everything)
    values = draw(ranges, drawn, seed, count or states)
    values |= {name: torch.tensor(column, dtype=torch.float64) for name, column in listed.items()}
    # Stand-ins, until the free constants are given their values.
    parts = (symbol.name for name in free for symbol in scope.names[name].free_symbols)
    values |= dict.fromkeys(parts, torch.ones((), dtype=torch.float64))
    values |= {name: torch.tensor(start, dtype=torch.float64) for name, start in scalars.items()}
    first = Bindings(Grid(grid), values, seed=seed)
    is_complex = [name for name, profile in everything if not free and profile(first).is_complex()]
    text = EquationText(
        equations=rates,
        axes=solved_on,
        constants=scope.names,
        definitions=scope.definitions,
        coefficients=list(exact),
        replaced=list(smoothed),
        linear={field_of.get(key, key): text for key, text in read.linear.items()},
        wall_values=wall_values,
        learn=starts,
        per_state=[*listed, *drawn],
        complex_names=[*is_complex, *complex_names],
        boundaries=read.boundaries,
        formulas={n: p.expression for n, p in exact.items() if isinstance(p, ExpressionProfile)},
        left_sides=left_sides,
        constraints=read.constraints,
        like_fields=[n for n, spec in arguments["axes"].items() if spec.get("inverse_laplace")],
        is_plain=plain_layers,
        observables=list(read.observables),
    )

    def build(axes: tuple[Basis, ...], held: Held) -> Equation:
        return replace(text, axes=axes, held=held).build()

    equation = text.build()
    for axis in grid if equation.noise else ():
        if axis.is_chosen:
            raise InputError(
                f"data.axes.{axis.name} needs points: no grid can be chosen for white_noise."
            )
    problem = Problem(
        equation=equation,
        axes=cast(tuple[Basis, ...], tuple(equation.calculus.axes)),
        initial=profiles,
        samples=(0,),
        times=np.array([0.0, 1.0]),
        t_train=1.0,
        background_modes=(),
        coefficients=exact,
        background_coefficients=smoothed,
        dealias=read.dealias,
        constants=values,
        seed=seed,
        unknown_fields=tuple(unknown_fields),
        scope=with_coefficients.at({symbolic(name): start for name, start in scalars.items()}),
        symbols=with_coefficients,
        functions=laws_in(functions),
        settings=arguments,
        given_axes=grid,
    )
    is_drawn = ranges or drawn or problem.is_random or any(p.states > 1 for _, p in everything)
    problem = replace(problem, states=count or (states if is_drawn else 1))
    if not plain_layers and (found := grids.unlisted_interfaces(problem)):
        axes = dict(arguments["axes"])
        axes |= {name: {**axes[name], "interfaces": places} for name, places in found.items()}
        arguments |= {"between_walls": between_walls, "points": points, "projected": projected}
        return pose(**{**arguments, "axes": axes}, has_data=has_data)
    if not plain_layers and (learn or free):
        posed = _read_constants(constants, Scope(definitions=definitions), (), ())[0].names
        at = {symbolic(name): posed[name] for name in free}
        problem = replace(problem, moving=moving_interfaces(problem, learn, at))
    if between_walls is None:
        problem = grids.keeping_accuracy(problem, build, has_data=has_data or bool(learn))
    else:
        problem = grids.between_walls(problem, build, between_walls)
    moved = [a.name for a, b in zip(problem.axes, grid, strict=True) if a.boundary != b.boundary]
    arguments |= {"between_walls": moved, "plain_layers": plain_layers}
    if problem.equation.absorptions and not plain_layers:
        problem = with_margins(problem)
    return grids.on_points(problem, points or {}, projected=projected)


def _read_constants(
    specs: Any, scope: Scope, free: Collection[str], complex_names: Collection[str]
) -> tuple[Scope, dict[str, list[float]], dict[str, Distribution]]:
    """The scope with the constants, and those that are listed or drawn by state.

    A constant may be an expression of those before it.
    """
    listed, drawn = {}, {}
    for name, spec in specs.items():
        check_name(name, "data.constants")
        setting, value = f"data.constants.{name}", symbolic(name, is_complex=name in complex_names)
        if name in free:
            pass
        elif isinstance(spec, Mapping):
            drawn[name] = Distribution.read(spec, setting, scope)
        elif is_list(spec) and len(spec):
            listed[name] = [scope.number(entry, setting) for entry in spec]
        else:
            value = scope.expression(spec, setting)
        scope = scope.including({name: value})
    return scope, listed, drawn


def _read_starts(
    learn: Collection[str], scope: Scope, listed: Mapping[str, list[float]]
) -> dict[str, float]:
    starts: dict[str, float] = {}
    for name in learn:
        if name in listed:
            starts |= {of_state(name, at): value for at, value in enumerate(listed[name])}
        elif not scope.names[name].is_number:
            raise InputError(
                f"data.learn: '{name}' differs by state. Give it one start, or a list of them."
            )
        elif not scope.names[name].is_real:
            raise InputError(f"data.learn: '{name}' is complex. Learn its parts separately.")
        else:
            starts[name] = float(scope.names[name])
    return starts


def read_clock(given: Mapping[str, Any], others: Sequence["xr.Variable"] = ()) -> "Clock | None":
    """From `time_unit` and `time_origin`, which is by default the earliest of all times."""
    if given["time_unit"] is None and given["time_origin"] is None:
        return None
    from pneusa.io.dates import Clock

    tables = {signature(key): spec for key, spec in given["functions"].items()}
    own = [] if given["time_origin"] else times_in(given["initial"] or {}, tables, given["axes"])
    return Clock.of(given["time_unit"], given["time_origin"], [*others, *own])


def _defining_derived(
    arguments: Mapping[str, Any], unknown: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The coefficients and the definitions. A formula of a field that has none is a definition."""
    specs = dict(arguments["coefficients"])
    fields = {*unknown, *(name for name, spec in specs.items() if not is_formula(spec))}
    derived = dependants(arguments, fields) - fields
    moved = {n: specs.pop(n) for n in [*specs] if n in derived and isinstance(specs[n], str)}
    return specs, {**arguments["definitions"], **moved}


def _read_parameters(specs: Any, scope: Scope, axes: Collection[str]) -> dict[str, Distribution]:
    group, ranges = "data.initial_parameters", {}
    for name, limits in specs.items():
        check_name(name, group)
        if name in scope.names or name in axes:
            raise InputError(f"{group}: '{name}' is already a constant or an axis. Rename it.")
        ranges[name] = Distribution.read(limits, f"{group}.{name}", scope)
    return ranges


def _count_states(
    listed: Mapping[str, list[float]], profiles: Collection[tuple[str, Profile]]
) -> int | None:
    """How many states the lists and the stacks hold, if there are any."""
    counts = {name: len(values) for name, values in listed.items()}
    counts |= {name: int(profile.states) for name, profile in profiles if profile.states < np.inf}
    several = {name: count for name, count in counts.items() if count > 1}
    if len(set(several.values())) > 1:
        raise InputError(
            f"data.initial and data.constants hold different numbers of states: {several}. "
            "Give each the same number, or one."
        )
    return max(several.values(), default=None)
