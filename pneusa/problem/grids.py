"""Which basis and how many points each axis gets, where those are not simply as given."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from math import ceil, pi, prod

from sympy import Add, I, S

from pneusa.equations.equation import Equation
from pneusa.equations.operators import TIME, Noise
from pneusa.equations.parity import held_orders, lost_parity
from pneusa.equations.walls import Held
from pneusa.errors import InputError
from pneusa.problem.conditions import check_conditions
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import ExpressionProfile
from pneusa.problem.projection import ProjectedState
from pneusa.problem.settings import read_modes
from pneusa.spaces.bases import Basis
from pneusa.spaces.galerkin import MOST_VALUES
from pneusa.spaces.polynomials import Legendre

# In the middle of the range, Gauss–Lobatto points are this many times as far apart as even ones.
_SPARSER = pi / 2
# Beyond this, dense operators are slow, and the series' own error is down to about 1e-6.
MOST_WALL_POINTS = 1024

Build = Callable[[tuple[Basis, ...], Held], Equation]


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
        and (axis.is_chosen or (is_free and _SPARSER * axis.points <= MOST_WALL_POINTS))
    ]
    try:
        walled = between_walls(problem, build, names)
        if names:
            check_conditions(walled)
    except InputError:  # The series holds other conditions than the equation needs.
        return problem
    values = prod(axis.points for axis in walled.axes if axis.takes_conditions)
    return problem if walled.equation.masses and values > MOST_VALUES else walled


def between_walls(problem: Problem, build: Build, names: Collection[str]) -> Problem:
    """With polynomials in place of these axes' series, which still give the results' points."""
    if not names:
        return problem

    def walled(axis: Basis) -> Basis:
        points = axis.points if axis.is_chosen else ceil(_SPARSER * axis.points)
        shown = axis.reported or axis
        return Legendre(axis.name, *axis.ends, points, reported=shown, is_chosen=axis.is_chosen)

    axes = tuple(walled(axis) if axis.name in names else axis for axis in problem.axes)
    equation = build(axes, held_orders(problem.equation, names))
    return replace(problem, equation=equation, axes=tuple(equation.calculus.axes))  # type: ignore[arg-type]


def on_points(problem: Problem, points: Mapping[str, int], *, projected: bool = False) -> Problem:
    """With these points on the axes that are chosen, and the background's modes to match.

    The problem's axes must be as they were posed. `projected` is for `ProjectedState`.
    """
    axes = []
    for axis, given in zip(problem.axes, problem.given_axes, strict=True):
        if axis.name in points:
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
            count = ceil(_SPARSER * count)
        # The modes that are asked for span the range, and an open axis's period is longer.
        found.append(count * axis.points // points)
    return tuple(map(min, found, problem.modes))


def _projecting(problem: Problem) -> Problem:
    equation, initial = problem.equation, dict(problem.initial)
    for name, profile in initial.items():
        if isinstance(profile, ExpressionProfile) and not profile.expression.has(Noise):
            parts = zip((S.One, I), equation.components[name], strict=False)
            lift = Add(*(unit * equation.lifts[at] for unit, at in parts)).subs(TIME, 0)
            initial[name] = ProjectedState(profile, lift)
    return replace(problem, initial=initial)
