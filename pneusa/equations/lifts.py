"""The lift: a formula that meets all of a field's conditions on the walls.

A field is its state plus its lift, so the state meets the conditions with zero on the right. Beside
several walls the lift is the transfinite interpolant of their values (Gordon and Hall, 1973): each
axis in turn adds a polynomial for what the earlier axes left of its values.

Closures are trained on states, and checkpoints hold the lifted equation's text. So a stored run
opens only as long as the lift keeps its form.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.axes import Axis
from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Condition
from pneusa.equations.laws import with_any_laws
from pneusa.equations.operators import TIME, Gegenbauer, split_complex
from pneusa.equations.scanning import evaluate
from pneusa.equations.wall_text import Wall
from pneusa.errors import InputError, warn

_TRIALS = 256


class _Met(NamedTuple):
    """A condition that the lift meets already, and that later axes must leave as it is."""

    # Its left side, for a formula.
    trace: Callable[[Expr], Expr]
    # A polynomial whose trace is 1, and 0 for the axis's other conditions.
    cardinal: Expr
    # The trace of a function of size 1.
    gain: Expr


def lift(calculus: Calculus, field: str, walls: Sequence[Sequence[Wall]]) -> Expr:
    """`walls` are the field's conditions by axis, with those that a series holds."""
    values = [wall.value for own in walls for wall in own]
    if all(value == 0 for value in values):
        return S.Zero
    axes, result, met, is_pinned = calculus.axes, S.Zero, list[_Met](), False
    # Values come before slopes, and last the axes that can confine a contradiction to its corner.
    for index in sorted(
        range(len(axes)), key=lambda i: (axes[i].takes_conditions, not axes[i].is_odd())
    ):
        axis, x, conditions = (
            axes[index],
            calculus.coordinates[index],
            [w.condition for w in walls[index]],
        )
        traces = [partial(_trace, calculus, index, condition) for condition in conditions]
        cardinals = _cardinals(axis, x, conditions)
        misses = [w.value - trace(result) for w, trace in zip(walls[index], traces, strict=True)]
        for at, miss in enumerate(misses):
            # The part of it that agrees with the earlier walls, in the corners.
            agreeing = miss
            for earlier in met:
                if not _vanishes(corner := earlier.trace(agreeing), earlier.gain, calculus, values):
                    agreeing -= corner * earlier.cardinal
            if axis.takes_conditions:
                result += agreeing * cardinals[at]
            if agreeing != miss:
                result += (miss - agreeing) * _in_corners(calculus, field, index, conditions, at)
        # Where a sine series pins the values, later series agree with it and have nothing to add.
        if axis.has_parity and not is_pinned:
            result += _keeping_parity(axis, x, *misses)
            is_pinned = axis.is_odd()
        gains = [sum(abs(w) / axis.length**n for n, w in enumerate(c.weights)) for c in conditions]
        met += map(_Met, traces, cardinals, gains)
    return result


def _keeping_parity(axis: Axis, coordinate: Symbol, low: Expr, high: Expr) -> Expr:
    """The line with these values, or the parabola with these slopes.

    Its second derivative is zero or constant, so it mirrors at the walls as the series does.
    """
    distance = coordinate - axis.start
    if axis.is_odd():
        return low + (high - low) * distance / axis.length
    return low * distance + (high - low) * distance**2 / (2 * axis.length)


def _trace(calculus: Calculus, index: int, condition: Condition, expression: Expr) -> Expr:
    """The left side of a condition, for a formula."""
    along = [int(other == index) for other in range(len(calculus.axes))]
    total = sympy.Add(
        *(
            weight * calculus.by_chain_rule(expression, [order * n for n in along])
            for order, weight in enumerate(condition.weights)
        )
    )
    return total.subs(calculus.coordinates[index], calculus.axes[index].ends[condition.side])


def _vanishes(corner: Expr, gain: Expr, calculus: Calculus, values: Sequence[Expr]) -> bool:
    """Whether a corner's mismatch is rounding, beside the wall values. Tried at random."""
    if corner == 0:
        return True
    parts, rng = (corner, gain, *values), np.random.default_rng(0)
    symbols = sorted(sympy.Tuple(*parts).free_symbols, key=str)
    at = {symbol: rng.uniform(0.2, 1.3, _TRIALS) for symbol in symbols}
    at[TIME] = np.geomspace(1e-15, 1e5, _TRIALS)
    for coordinate, axis in zip(calculus.coordinates, calculus.axes, strict=True):
        at[coordinate] = rng.uniform(*axis.ends, _TRIALS)
    miss, factor, *sizes = (
        np.hypot(*(evaluate(with_any_laws(p), at) for p in split_complex(part))) for part in parts
    )
    # Where a value has grown, so has its rounding.
    scale = np.maximum.accumulate(sum(sizes) + 0 * at[TIME])
    return not (miss > 1e-9 * factor * scale + 1e-300).any()


def _cardinals(axis: Axis, coordinate: Symbol, conditions: Sequence[Condition]) -> list[Expr]:
    """For each condition, a polynomial of low degree that gives it 1, and the others 0."""
    counts = tuple(
        max((c.order + 1 for c in conditions if c.side == side), default=0) for side in (0, 1)
    )
    share, found = (coordinate - axis.start) / axis.length, {}
    for side in (0, 1):
        if not (own := [condition for condition in conditions if condition.side == side]):
            continue
        rows = sympy.zeros(len(own), counts[side])
        for row, condition in enumerate(own):
            for order, weight in enumerate(condition.weights):
                rows[row, order] = weight / axis.length**order
        # The smallest derivatives that will do, so that a weight near zero makes nothing large.
        derivatives = rows.T * (rows * rows.T).inv(method="LU")
        hermite = _hermite(counts)[:, side * counts[0] :][:, : counts[side]]
        for condition, column in zip(own, (hermite * derivatives).T.tolist(), strict=True):
            found[condition] = sympy.Add(*(c * share**power for power, c in enumerate(column)))
    return [found[condition] for condition in conditions]


@cache
def _hermite(counts: tuple[int, ...]) -> sympy.Matrix:
    """The coefficients of the polynomials on [0, 1] with one unit derivative at one end."""
    ends = [(side, order) for side, count in enumerate(counts) for order in range(count)]
    powers = range(len(ends))
    return sympy.Matrix(
        [[sympy.ff(p, order) * side ** max(p - order, 0) for p in powers] for side, order in ends]
    ).inv()


def _in_corners(
    calculus: Calculus, field: str, index: int, conditions: Sequence[Condition], at: int
) -> Expr:
    """A cardinal polynomial that is zero at the inner points, to keep a contradiction local."""
    axis, functions = calculus.axes[index], []
    if not axis.takes_conditions:
        raise InputError(
            f"data.axes: the wall values of '{field}' contradict each other in a corner "
            f"of the domain (at {axis.name} = {axis.ends[conditions[at].side]:g}). Give Dirichlet "
            "axes one common value, let the other axes be periodic or have zero slope, or use "
            "boundary: walls."
        )
    warn(
        f"data.boundaries.{field}: the walls contradict each other in a corner, so the "
        "solution is singular there and converges slowly."
    )
    x = 2 * (calculus.coordinates[index] - axis.start) / axis.length - 1
    for count, condition in enumerate(conditions):
        earlier = sum(other.side == condition.side for other in conditions[:count])
        inner = Gegenbauer(axis.points - 2 - earlier, S(3) / 2, x)
        functions.append((1 + (2 * condition.side - 1) * x) * inner)
    rows = [[_trace(calculus, index, condition, f) for f in functions] for condition in conditions]
    return (sympy.Matrix([functions]) * sympy.Matrix(rows).inv(method="LU"))[at]
