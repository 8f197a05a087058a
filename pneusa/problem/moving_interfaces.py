"""Interfaces whose place is a constant that a simulator's call gives."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import sympy
from sympy import Expr
from torch import Tensor

from pneusa.equations.interfaces import interfaces
from pneusa.equations.moving_steps import places_of
from pneusa.equations.operators import Mean
from pneusa.errors import InputError
from pneusa.problem.problem import Moving, Problem
from pneusa.values import concrete


def moving_interfaces(
    problem: Problem, learn: Collection[str], free: Mapping[Expr, Expr]
) -> tuple[Moving, ...]:
    """`free` are the constants that a call will change, with the values that they were posed at."""
    equation, formulas, found = problem.equation, problem.formulas(projected=True), []
    for index, axis in enumerate(problem.axes):
        in_fluxes = interfaces(equation, formulas, index)
        places = places_of([*equation.rates, *formulas.values()], equation.calculus, index)
        posed = {place: place.xreplace(free) for place in places}
        at = {p: axis.interface_at(float(value)) for p, value in posed.items() if value.is_number}
        for place in sorted(places, key=str):
            names = sorted(str(s) for s in place.free_symbols if s in free or s.name in learn)
            if not names or (at.get(place) is None and place not in in_fluxes):
                continue
            is_alone = at.get(place) is not None and [*at.values()].count(at[place]) == 1
            if not is_alone or sympy.Tuple(*equation.rates).has(Mean):
                raise InputError(
                    f"'{names[0]}' places an interface. A simulator's call can move one between "
                    "walls, if no other jump is there and the equation has no integral, and a fit "
                    "can't. Fix its value, or smooth the jump with tanh."
                )
            found.append(Moving(index, axis.interfaces.index(at[place] or 0.0), place))
    return tuple(found)


def placed(problem: Problem, constants: Mapping[str, Tensor]) -> Problem:
    """With the interfaces at these values. Results stay on the points that they were on."""
    axes = list(problem.axes)
    for index, number, place in problem.moving:
        values = {symbol: concrete(constants[symbol.name]) for symbol in place.free_symbols}
        if any(value.numel() > 1 for value in values.values()):
            raise InputError(
                f"constants: the interface at {place} takes one place for all samples."
            )
        axis = axes[index]
        places = list(axis.interfaces)
        places[number] = float(place.xreplace({s: value.item() for s, value in values.items()}))
        axes[index] = replace(axis, interfaces=tuple(places), reported=axis.reported or axis)
    for axis in {axes[moving.axis] for moving in problem.moving}:
        edges = (axis.extent[0], *axis.interfaces, axis.extent[1])
        if list(edges) != sorted({*edges}):
            raise InputError(
                f"constants: the interfaces of {axis.name} must stay between its walls and keep "
                f"their order, but are at {list(axis.interfaces)}."
            )
    return replace(problem, axes=tuple(axes)) if problem.moving else problem
