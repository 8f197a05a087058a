"""Conditions on real walls: their text, and the lift that carries their values.

A field is its state plus a lift. The lift meets every condition, so the state meets them with zero
on the right. Beside several walls, the lift is Gordon's transfinite interpolant of the values.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Condition, Equation
from pneusa.equations.operators import (
    TIME,
    Gegenbauer,
    Operator,
    PowerOrZero,
    Shape,
    base_of,
    degree,
    derivative_of,
    derive,
    jets,
    slope,
    split_complex,
)
from pneusa.equations.scanning import evaluate
from pneusa.errors import InputError, suggest, warn
from pneusa.spaces.bases import Basis
from pneusa.spaces.polynomials import Legendre

SIDES = ("low", "high")
_TRIALS = 256
_STEPS = (sympy.Heaviside, sympy.sign)
_KINKS = (*_STEPS, sympy.Abs, sympy.Max, sympy.Min)


class Wall(NamedTuple):
    """A condition, and the value on its right."""

    condition: Condition
    value: Expr


def place(axis: Basis, side: int) -> str:
    return f"the {SIDES[side]} wall of {axis.name} ({axis.name} = {axis.ends[side]:g})"


def rate_of(expression: Expr) -> Expr:
    """∂t of an expression of time and space."""
    return derive(expression, lambda node: S.One if node == TIME else None)


class Walls:
    """The conditions of `data.boundaries`, by field and axis, with those that go without saying.

    `read` parses a text in `calculus`, where every field is real and has no lift.
    """

    def __init__(
        self,
        specs: Any,
        equations: Mapping[str, Any],
        calculus: Calculus,
        read: Callable[..., Expr],
        formulas: Mapping[str, Expr],
    ) -> None:
        self._calculus, self._used = calculus, set[str]()
        self._symbols = dict(zip(equations, calculus.fields, strict=True))
        self.given: dict[str, list[list[Wall]]] = {
            n: [[] for _ in calculus.axes] for n in equations
        }
        known = {s: formulas[s.name] for s in calculus.coefficients if s.name in formulas}
        for name, index, side, text, setting in _texts(specs, list(equations), calculus.axes):
            left, right = (read(part, setting=setting) for part in text.split("="))
            wall, used = _read(
                left - right, self._symbols[name], calculus, (index, side), known, setting
            )
            self.given[name][index].append(wall)
            self._used |= used
        self._walled = [index for index, axis in enumerate(calculus.axes) if axis.polynomial]
        # For each velocity, such as u_t, the field whose conditions it takes.
        self._origins: dict[str, str] = {}
        if self._walled:
            rates = {n: read(text, setting=f"data.equations.{n}") for n, text in equations.items()}
            self._find_velocities(rates)
            for index in self._walled:
                self._complete(index, rates)

    @property
    def axes(self) -> tuple[Basis, ...]:
        """The inverse Laplacian is flat at a wall if all conditions there are on odd orders."""

        def is_flat(index: int, side: int) -> bool:
            found = [w.condition for own in self.given.values() for w in own[index]]
            here = [condition for condition in found if condition.side == side]
            return bool(here) and all(c.is_pole or not any(c.weights[::2]) for c in here)

        return tuple(
            replace(a, flat=(is_flat(i, 0), is_flat(i, 1))) if isinstance(a, Legendre) else a
            for i, a in enumerate(self._calculus.axes)
        )

    def lifts(self, starts: Mapping[str, Expr]) -> dict[str, Expr]:
        """`starts` are the lifts for the axes with a sine or cosine series."""
        if not self._walled:
            return dict(starts)

        @cache
        def lift(name: str) -> Expr:
            if name in self._origins:
                return rate_of(lift(self._origins[name]))
            return _lift(self._calculus, name, self.given[name], starts[name])

        for name, origin in self._origins.items():
            if any(node.has(TIME) for node in lift(name).atoms(*_STEPS)):
                raise InputError(
                    f"data.boundaries.{origin} has a kink in time, where {name} would jump. "
                    "Smooth it with tanh or sigmoid."
                )
        return {name: lift(name) for name in starts}

    def imposed_on(self, equation: Equation) -> Equation:
        if not self._walled:
            return equation
        conditions = tuple(
            tuple(tuple(wall.condition for wall in own) for own in self.given[self._root(name)])
            for name, indices in equation.components.items()
            for _ in indices
        )
        inherited = tuple(at for name in self._origins for at in equation.components[name])
        used = frozenset(self._used)
        return replace(equation, conditions=conditions, inherited=inherited, on_walls=used)

    def _root(self, name: str) -> str:
        return self._root(self._origins[name]) if name in self._origins else name

    def _find_velocities(self, rates: Mapping[str, Expr]) -> None:
        for name, rate in rates.items():
            if not (rate.is_Symbol and rate.name in rates and self._root(name) != rate.name):
                continue
            own, implied = self.given[rate.name], self.given[self._root(name)]
            if any(own) and not any(implied):
                continue
            for ours, theirs in zip(own, implied, strict=True):
                values = {condition: rate_of(value) for condition, value in theirs}
                if any(c not in values or sympy.expand(values[c] - v) != 0 for c, v in ours):
                    raise InputError(
                        f"data.boundaries.{rate.name}: it is the time derivative of {name}, and "
                        f"takes its conditions from that. Give them for {name} alone."
                    )
            self._origins.setdefault(rate.name, name)

    def _complete(self, index: int, rates: Mapping[str, Expr]) -> None:
        """Marks the poles, where a field with no condition has zero slope."""
        calculus, axis = self._calculus, self._calculus.axes[index]
        for (name, rate), side in product(rates.items(), (0, 1)):
            if not calculus.poles(rate, index, side):
                continue
            root, local = self._root(name), calculus.pointwise(rate)
            own = self.given[root][index]
            singular = [
                (jet, derivative_of(jet, len(calculus.axes)).orders)
                for jet in jets([local], calculus.fields)
                if calculus.poles(slope(local, jet), index, side)
            ]
            if any(sum(orders) > max(1, orders[index]) for _, orders in singular):
                raise InputError(
                    f"data.equations.{name} varies with an angle at {place(axis, side)}, where no "
                    f"one condition holds. Start the range of {axis.name} off the pole."
                )
            if not any(wall.condition.side == side for wall in own):
                if any(jet == self._symbols[root] for jet, _ in singular):
                    raise InputError(
                        f"data.boundaries.{root}.{axis.name} needs a condition at "
                        f"{place(axis, side)}, such as {root} = 0."
                    )
                own.append(Wall(Condition(side, (S.Zero, S.One)), S.Zero))
            own[:] = [
                Wall(c._replace(is_pole=c.is_pole or c.side == side), value) for c, value in own
            ]
        for name, walls in self.given.items():
            _check_distinct(name, axis, walls[index])


def without_poles(equation: Equation) -> Equation:
    """The equation with 1/r as zero at r = 0, where a condition stands in for it."""
    calculus, whole = equation.calculus, sympy.Tuple(*equation.rates, *equation.explicit)
    walls = product(range(len(calculus.axes)), (0, 1))
    finite = {
        node: PowerOrZero(*node.args)
        for i, side in walls
        for node in calculus.poles(whole, i, side)
    }
    if not finite:
        return equation
    rates, explicit = (
        [part.xreplace(finite) for part in parts] for parts in (equation.rates, equation.explicit)
    )
    return replace(equation, rates=tuple(rates), explicit=tuple(explicit))


def _texts(
    specs: Any, fields: Sequence[str], axes: Sequence[Basis]
) -> Iterator[tuple[str, int, int, str, str]]:
    """Each condition's field, axis, side, text and setting."""
    names = [axis.name for axis in axes]
    for field, by_axis in _keyed(specs or {}, "data.boundaries", fields).items():
        for name, spec in _keyed(by_axis, f"data.boundaries.{field}", names).items():
            setting, index = f"data.boundaries.{field}.{name}", names.index(name)
            if not axes[index].polynomial:
                raise InputError(
                    f"{setting}: the axis {name} is {axes[index].boundary}, which takes no "
                    f"conditions. Set data.axes.{name}.boundary to walls."
                )
            is_split = isinstance(spec, Mapping)
            sides = _keyed(spec, setting, SIDES) if is_split else dict.fromkeys(SIDES, spec)
            for side, given in sides.items():
                for text in given if isinstance(given, list | tuple) else [given]:
                    where = f"{setting}.{side}" if is_split else setting
                    if not isinstance(text, str) or text.replace("==", "=").count("=") != 1:
                        raise InputError(
                            f"{where} must be an equation, such as {field} = 0 or "
                            f"{field}_{name} + 2*{field} = sin(t), not {text!r}."
                        )
                    yield field, index, SIDES.index(side), text.replace("==", "="), where


def _keyed(spec: Any, setting: str, known: Sequence[str]) -> Mapping[str, Any]:
    if not isinstance(spec, Mapping):
        raise InputError(f"{setting} must be a mapping, with keys from {', '.join(known)}.")
    for key in spec:
        if key not in known:
            raise InputError(f"{setting} has the unknown key '{key}'. {suggest(key, known)}")
    return spec


def _read(
    miss: Expr,
    field: Symbol,
    calculus: Calculus,
    at: tuple[int, int],
    formulas: Mapping[Expr, Expr],
    setting: str,
) -> tuple[Wall, set[str]]:
    """`miss` is the left side minus the right, and `at` the axis and the side.

    `formulas` are those of the coefficients that have one. The names of those used are returned.
    """
    (index, side), miss = at, calculus.pointwise(miss)
    axis, coordinate = calculus.axes[index], calculus.coordinates[index]
    found = {jet: derivative_of(jet, len(calculus.axes)) for jet in jets([miss], calculus.fields)}
    is_own = all(
        base_of(jet) == field and sum(d.orders) == d.orders[index] and not d.inversions
        for jet, d in found.items()
    )
    value = -miss.xreplace(dict.fromkeys(found, S.Zero))
    by_order = {d.orders[index]: slope(miss, jet) for jet, d in found.items()}
    if not is_own or degree(miss, [field]) != 1 or not any(by_order.values()):
        raise InputError(
            f"{setting} must be linear in {field} and its derivatives along {axis.name}, and hold "
            f"no other field. For no flux, write {field}_{axis.name} = 0."
        )
    parts = [value, *(by_order.get(order, S.Zero) for order in range(max(by_order) + 1))]
    if parts[-1].has(*calculus.coefficients, *calculus.coordinates, TIME):
        parts = [sympy.factor_terms(part) / sympy.factor_terms(parts[-1]) for part in parts]
    spelled = (calculus.spelling_out(part, formulas) for part in parts)
    value, *weights = (part.subs(coordinate, axis.ends[side]) for part in spelled)
    whole = sympy.Tuple(value, *weights)
    if whole.has(S.NaN, S.ComplexInfinity, S.Infinity, S.NegativeInfinity):
        raise InputError(f"{setting} is not finite at {place(axis, side)}. Change it.")
    if whole.has(*calculus.coefficients, Operator, Shape):
        raise InputError(
            f"{setting} can't hold mean, dirac, noise or a coefficient that has no formula. "
            "Write its value on the wall as an expression."
        )
    if any(weight.has(*calculus.coordinates, TIME, sympy.I) for weight in weights):
        raise InputError(
            f"{setting}: the factors of {field} and its derivatives must be real, and the same all "
            "along the wall and at all times. Only the other terms may vary."
        )
    if any(n.has(TIME) for n in value.atoms(*_STEPS)) or any(
        node.has(*calculus.coordinates) for node in value.atoms(*_KINKS)
    ):
        raise InputError(
            f"{setting} jumps in time, or has a jump or a kink along the wall. Smooth it with "
            "tanh or sigmoid; for a ramp in time, min and max will do."
        )
    used = {symbol.name for symbol in formulas if any(part.has(symbol) for part in parts)}
    return Wall(Condition(side, tuple(weights)), value), used


def _check_distinct(field: str, axis: Basis, walls: Sequence[Wall]) -> None:
    for side in (0, 1):
        orders = [wall.condition.order for wall in walls if wall.condition.side == side]
        if len(set(orders)) < len(orders):
            raise InputError(
                f"data.boundaries.{field}.{axis.name}: two conditions at {place(axis, side)} have "
                "the same highest derivative. Drop one, or eliminate that derivative from it."
            )
    if len(walls) + 2 > axis.points:
        raise InputError(
            f"data.axes.{axis.name}.points is too few for {len(walls)} conditions. Raise it."
        )


def _lift(calculus: Calculus, field: str, walls: Sequence[Sequence[Wall]], start: Expr) -> Expr:
    """`walls` are by axis, and `start` is the lift for the axes with a sine or cosine series."""
    lift, done = start, list[tuple[Callable[[Expr], Expr], Expr, Expr]]()
    for index in sorted(range(len(walls)), key=lambda index: calculus.axes[index].polynomial):
        axis, own = calculus.axes[index], walls[index]
        if not axis.polynomial and not axis.periodic:
            weights = (S.One,) if axis.is_odd() else (S.Zero, S.One)
            own = [Wall(Condition(side, weights), S.Zero) for side in (0, 1)]
        traces = [partial(_trace, calculus, index, wall.condition) for wall in own]
        smooth = _smooth(axis, calculus.coordinates[index], [wall.condition for wall in own])
        misses = [wall.value - trace(lift) for wall, trace in zip(own, traces, strict=True)]
        for at, miss in enumerate(misses if axis.polynomial else ()):
            # What of this wall's value contradicts the earlier walls, in the corners.
            agreeing = miss
            for trace, function, gain in done:
                if not _vanishes(corner := trace(agreeing), gain, calculus, walls):
                    agreeing -= corner * function
            lift += agreeing * smooth[at]
            if agreeing != miss:
                warn(
                    f"data.boundaries.{field}: the walls contradict each other in a corner, so the "
                    "solution is singular there and converges slowly."
                )
                lift += (miss - agreeing) * _sharp(calculus, index, own)[at]
        gains = [sum(abs(w) / axis.length**n for n, w in enumerate(c.weights)) for c, _ in own]
        done += zip(traces, smooth, gains, strict=True)
    return lift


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


def _vanishes(
    corner: Expr, gain: Expr, calculus: Calculus, walls: Sequence[Sequence[Wall]]
) -> bool:
    """Whether a corner's mismatch is rounding, beside the wall values. Tried at random values.

    `gain` is what the condition makes of a function of size 1.
    """
    if corner == 0:
        return True
    parts, rng = (corner, gain, *(w.value for own in walls for w in own)), np.random.default_rng(0)
    symbols = sorted(sympy.Tuple(*parts).free_symbols, key=str)
    at = {symbol: rng.uniform(0.2, 1.3, _TRIALS) for symbol in symbols}
    at[TIME] = np.geomspace(1e-15, 1e5, _TRIALS)
    for coordinate, axis in zip(calculus.coordinates, calculus.axes, strict=True):
        at[coordinate] = rng.uniform(*axis.ends, _TRIALS)
    miss, factor, *sizes = (
        np.hypot(*(evaluate(p, at) for p in split_complex(part))) for part in parts
    )
    # Where a value has grown, so has its rounding.
    scale = np.maximum.accumulate(sum(sizes) + 0 * at[TIME])
    return not (miss > 1e-9 * factor * scale + 1e-300).any()


def _smooth(axis: Basis, coordinate: Symbol, conditions: Sequence[Condition]) -> list[Expr]:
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


def _sharp(calculus: Calculus, index: int, walls: Sequence[Wall]) -> list[Expr]:
    """As `_smooth`, but zero at the grid's inner points, so a contradiction stays in its corner."""
    axis, functions = calculus.axes[index], []
    x = 2 * (calculus.coordinates[index] - axis.start) / axis.length - 1
    for at, (condition, _) in enumerate(walls):
        earlier = sum(wall.condition.side == condition.side for wall in walls[:at])
        inner = Gegenbauer(axis.points - 2 - earlier, S(3) / 2, x)
        functions.append((1 + (2 * condition.side - 1) * x) * inner)
    rows = [[_trace(calculus, index, wall.condition, f) for f in functions] for wall in walls]
    return list(sympy.Matrix([functions]) * sympy.Matrix(rows).inv(method="LU"))
