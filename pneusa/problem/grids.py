"""Which basis and how many points each axis gets, where those are not simply as given."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from math import ceil, prod

from sympy import Add, I, S

from pneusa.equations.equation import Equation
from pneusa.equations.interfaces import check_continuous, interfaces
from pneusa.equations.operators import TIME, Noise, Operator, has_inverse
from pneusa.equations.parity import held_orders, lost_parity
from pneusa.equations.walls import Held
from pneusa.errors import InputError
from pneusa.problem.conditions import check_conditions
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import ExpressionProfile
from pneusa.problem.projection import ProjectedState
from pneusa.problem.settings import read_modes
from pneusa.spaces.bases import Basis
from pneusa.spaces.elements import Elements
from pneusa.spaces.pencils import MOST_VALUES
from pneusa.spaces.polynomials import SPARSER, Legendre

# Beyond this, dense operators are slow, and the series' own error is down to about 1e-6.
MOST_WALL_POINTS = 1024

Build = Callable[[tuple[Basis, ...], Held], Equation]


def unlisted_interfaces(problem: Problem) -> dict[str, list[float]]:
    """By bounded axis, its `interfaces` with the flux's steps at fixed places, if those add any."""
    equation, formulas, found = problem.equation, problem.formulas(projected=True), {}
    for index, axis in enumerate(problem.axes):
        places = set() if axis.periodic else interfaces(equation, formulas, index)
        listed = replace(axis, interfaces=axis.seams)
        for place in (float(place) for place in places if place.is_number):
            if listed.interface_at(place) is None:
                listed = replace(listed, interfaces=(*listed.interfaces, place))
                found[axis.name] = sorted(listed.interfaces)
        if listed.interfaces:
            check_continuous(equation, formulas, index)
            if has_inverse(*equation.rates):
                raise InputError(
                    f"data.equations: inverse_laplace can't cross the layers of {axis.name}. "
                    "Smooth their jumps with tanh."
                )
    return found


def keeping_accuracy(problem: Problem, build: Build, *, has_data: bool) -> Problem:
    """Between walls along each axis whose series the equation doesn't suit, wherever it can be.

    Arrays and observations belong to the given points, and so does their axis.
    """
    profiles = (*problem.initial.values(), *problem.coefficients.values())
    is_free = problem.initial and all(isinstance(p, ExpressionProfile) for p in profiles)
    is_free = is_free and not has_data
    lost = lost_parity(problem.equation, problem.formulas())
    names = [
        axis.name
        for axis in problem.axes
        if axis.name in lost
        and (axis.is_chosen or (is_free and SPARSER * axis.points <= MOST_WALL_POINTS))
    ]
    # InputError means that the series holds other conditions than the equation needs.
    with suppress(InputError):
        walled = between_walls(problem, build, names)
        if names:
            check_conditions(walled)
        values = prod(axis.points for axis in walled.axes if axis.takes_conditions)
        if not (walled.equation.masses or walled.equation.operators) or values <= MOST_VALUES:
            return walled
    return between_walls(problem, build, ())


def between_walls(problem: Problem, build: Build, names: Collection[str]) -> Problem:
    """With polynomials in place of these axes' series, which still give the results' points.

    Layers always get them.
    """
    names = {a.name for a in problem.axes if a.has_parity and (a.name in names or a.interfaces)}
    if not names:
        return problem

    def walled(axis: Basis) -> Basis:
        points = axis.points if axis.is_chosen else ceil(SPARSER * axis.points)
        kind = Elements if axis.interfaces else Legendre
        own = kind(axis.name, *axis.ends, points, interfaces=axis.interfaces)
        return replace(own, reported=axis.reported or axis, is_chosen=axis.is_chosen)

    axes = tuple(walled(axis) if axis.name in names else axis for axis in problem.axes)
    equation = build(axes, held_orders(problem.equation, names))
    return replace(problem, equation=equation, axes=tuple(equation.calculus.axes))  # type: ignore[arg-type]


def on_points(problem: Problem, points: Mapping[str, int], *, projected: bool = False) -> Problem:
    """With these points on some axes, and the background's modes to match.

    The problem's axes must be as they were posed. `projected` is for `ProjectedState`.
    """
    axes = []
    for axis, given in zip(problem.axes, problem.given_axes, strict=True):
        if axis.name in points and not axis.is_chosen:
            # Results stay on the given points.
            shown = axis.reported or (axis.trigonometric() if axis.absorbs else axis)
            axis = replace(axis.resized(points[axis.name]), reported=shown)
        elif axis.name in points:
            axis = axis.resized(points[axis.name])
            if axis.reported and not given.reported:
                axis = replace(axis, reported=given.resized(points[axis.name]))
        axes.append(axis)
    settings = {**problem.settings, "points": dict(points), "projected": projected}
    problem = replace(problem, axes=tuple(axes), settings=settings)
    problem = replace(problem, background_modes=_background_modes(problem))
    return _projecting(problem) if projected and not problem.equation.absorptions else problem


def _background_modes(problem: Problem) -> tuple[int, ...]:
    given, found = problem.settings["background_modes"], []
    asked = read_modes(given, problem.given_axes, problem.scope)
    for axis, typed, count in zip(problem.axes, problem.given_axes, asked, strict=True):
        points = len(axis.coordinates[axis.within])
        if count is None:
            count = (
                points // 4 | 1 if given is None and not problem.background_coefficients else points
            )
        elif axis.boundary != typed.boundary:
            count = ceil(SPARSER * count)
        # The modes that are asked for span the range, and an open axis's period is longer.
        found.append(count * axis.points // points)
    return tuple(map(min, found, problem.modes))


def _projecting(problem: Problem) -> Problem:
    equation, initial = problem.equation, dict(problem.initial)
    for name, profile in initial.items():
        if isinstance(profile, ExpressionProfile) and not profile.expression.has(Noise, Operator):
            parts = zip((S.One, I), equation.components[name], strict=False)
            lift = Add(*(unit * equation.lifts[at] for unit, at in parts)).subs(TIME, 0)
            initial[name] = ProjectedState(profile, lift)
    return replace(problem, initial=initial)
