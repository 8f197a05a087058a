"""Every field's conditions on every wall: those that are given, and those that are implied."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import sympy
from sympy import Expr, S

from pneusa.equations.axes import Axis
from pneusa.equations.boundary_terms import WeakCondition, normal_slopes, rate_symbol
from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Condition, Equation
from pneusa.equations.lifts import lift
from pneusa.equations.operators import STEPS, TIME, derivative_of, jets, rate_of, slope
from pneusa.equations.poles import without_volumes
from pneusa.equations.wall_text import Wall, condition_texts, difference, place, read_condition
from pneusa.errors import InputError

# Field, then axis, to the values that a sine or cosine series takes on its two walls.
WallValues = Mapping[str, Mapping[str, tuple[Expr, Expr]]]
# Where walls stand in for such a series: field, then axis, to the derivatives that it would hold.
Held = Mapping[str, Mapping[str, Sequence[int]]]


class Walls:
    """By field and axis, the conditions of `data.boundaries` and the `values` of `data.axes`.

    `read` parses a text in `calculus`, where every field is real and has no lift. `owners` has, for
    each field that is a definition, the one whose conditions are given under its name.
    """

    def __init__(
        self,
        specs: Any,
        values: WallValues,
        held: Held,
        equations: Mapping[str, Any],
        calculus: Calculus,
        read: Callable[..., Expr],
        formulas: Mapping[str, Expr],
        owners: Mapping[str, str],
    ) -> None:
        self._calculus, self._used, self._evolving = calculus, set[str](), list(equations)
        self.weak: list[WeakCondition] = []
        self._symbols = {symbol.name: symbol for symbol in calculus.fields}
        self.given: dict[str, list[list[Wall]]] = {
            n: [[] for _ in calculus.axes] for n in self._symbols if n not in owners
        }
        known = {s: formulas[s.name] for s in calculus.coefficients if s.name in formulas}
        for name, index, side, text, setting in condition_texts(
            specs, list(self._symbols), calculus.axes
        ):
            name = owners.get(name, name)
            field, miss = self._symbols[name], difference(text, read, setting)
            at, evolves = (index, side), name in equations
            found = read_condition(miss, field, calculus, at, known, setting, evolves=evolves)
            is_dynamic = miss.has(*map(rate_symbol, equations))
            # A lift would reach into an absorbing layer.
            if is_dynamic or (found and found[0].value != 0 and calculus.axes[index].absorbs):
                found = None
            if not (found or evolves):
                raise InputError(
                    f"{setting} must be linear in {name} alone, with fixed factors, as {name} is "
                    "in data.constraints."
                )
            if not found:
                if not ((orders := normal_slopes(calculus, miss, field, index)) or is_dynamic):
                    raise InputError(
                        f"{setting} must hold {name} or a derivative of it along the axis. For no "
                        f"flux, write {name}_{calculus.axes[index].name} = 0."
                    )
                weak = Condition.on(side, max(orders, default=0))._replace(is_weak=True)
                found = Wall(weak, S.Zero), set()
                self.weak.append(WeakCondition(name, name, index, side, text, setting))
            self.given[name][index].append(found[0])
            self._used |= found[1]
        for (name, own), (index, axis) in product(self.given.items(), enumerate(calculus.axes)):
            kept = held.get(name, {}).get(axis.name, ())
            own[index] += _holding(kept, values.get(name, {}).get(axis.name))
        self._walled = [index for index, axis in enumerate(calculus.axes) if axis.takes_conditions]
        # For each velocity, such as u_t, the field whose conditions it takes.
        self._origins: dict[str, str] = {}
        if self._walled:
            rates = {
                name: without_volumes(calculus, read(text, setting=f"data.equations.{name}"))
                for name, text in equations.items()
            }
            self._find_velocities(rates)
            self.weak = [c._replace(row=row) for c in self.weak for row in self._rows(c, rates)]
            for index in self._walled:
                self._close_layer(index)
                self._complete(index, rates)
        for (name, own), (index, axis) in product(self.given.items(), enumerate(calculus.axes)):
            if axis.held_order is not None:
                own[index] = _holding([axis.held_order], values.get(name, {}).get(axis.name))

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The inverse Laplacian is flat at a wall if all conditions there are on odd orders."""

        def is_flat(index: int, side: int) -> bool:
            found = [w.condition for name in self._evolving for w in self.given[name][index]]
            here = [condition for condition in found if condition.side == side]
            return bool(here) and all(c.is_pole or not any(c.weights[::2]) for c in here)

        return tuple(
            a.with_flat_walls((is_flat(i, 0), is_flat(i, 1)))
            for i, a in enumerate(self._calculus.axes)
        )

    @property
    def conditions(self) -> dict[str, list[list[Condition]]]:
        return {n: [[w.condition for w in walls] for walls in own] for n, own in self.given.items()}

    def lifts(self) -> dict[str, Expr]:
        @cache
        def of(name: str) -> Expr:
            if name in self._origins:
                return rate_of(of(self._origins[name]))
            met = [[wall for wall in own if not wall.condition.is_weak] for own in self.given[name]]
            return lift(self._calculus, name, met)

        for name, origin in self._origins.items():
            if any(node.has(TIME) for node in of(name).atoms(*STEPS)):
                raise InputError(
                    f"data.boundaries.{origin} has a kink in time, where {name} would jump. "
                    "Smooth it with tanh or sigmoid."
                )
        return {name: of(name) for name in self.given}

    def imposed_on(self, equation: Equation) -> Equation:
        if not self._walled:
            return equation
        conditions = tuple(
            tuple(
                tuple(wall.condition for wall in own if index in self._walled)
                for index, own in enumerate(self.given[self._root(name)])
            )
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

    def _rows(self, given: WeakCondition, rates: Mapping[str, Expr]) -> list[str]:
        """A field's own rate, unless only others differentiate it, as a velocity's does."""
        field = self._symbols[given.field]
        orders = {
            name: max(normal_slopes(self._calculus, rate, field, given.axis), default=0)
            for name, rate in rates.items()
        }
        highest = [name for name, order in orders.items() if order == max(orders.values()) > 0]
        return [given.field] if orders[given.field] or not highest else highest

    def _close_layer(self, index: int) -> None:
        """The far end of an absorbing layer is a wall too. A wave is flat there, at any level."""
        if (side := self._calculus.axes[index].open_side) is None:
            return
        for name, own in self.given.items():
            if len(own[index]) == 1 and name not in self._origins:
                order = 1 if name in self._origins.values() else own[index][0].condition.order
                own[index].append(Wall(Condition.on(side, order), S.Zero))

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
                # A zero slope makes up for one power of r.
                slopes = (jet for jet, orders in singular if orders[index] == 1)
                flat = slope(local.xreplace(dict.fromkeys(slopes, S.Zero)), self._symbols[root])
                if calculus.poles(flat, index, side):
                    raise InputError(
                        f"data.boundaries.{root}.{axis.name} needs a condition at "
                        f"{place(axis, side)}, such as {root} = 0."
                    )
                own.append(Wall(Condition.on(side, 1), S.Zero))
            own[:] = [
                Wall(c._replace(is_pole=c.is_pole or c.side == side), value) for c, value in own
            ]
        for name, walls in self.given.items():
            _check_distinct(name, axis, walls[index])


def _holding(orders: Sequence[int], pair: tuple[Expr, Expr] | None) -> list[Wall]:
    """The first of these derivatives has the pair's values on the two walls, and the others 0."""
    return [
        Wall(Condition.on(side, n), pair[side] if pair and not at else S.Zero)
        for side in (0, 1)
        for at, n in enumerate(orders)
    ]


def _check_distinct(field: str, axis: Axis, walls: Sequence[Wall]) -> None:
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
