"""Fields that have no time derivative, and the equations that settle them at each instant.

A constraint of the form μ = f(u) is a definition. One that holds constrained fields in any other
way is solved for them, as for a *potential*. One that holds none restricts the state, and its own
field is the Lagrange multiplier, a *pressure*.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from math import prod

import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import (
    Condition,
    Expressions,
    Potentials,
    Pressures,
    Term,
    Terms,
    jacobian_terms,
)
from pneusa.equations.operators import (
    STEPS,
    TIME,
    Nonlocal,
    Solved,
    degree,
    jets,
    slope,
    split_complex,
    substitute,
)
from pneusa.equations.wall_text import difference, place
from pneusa.errors import InputError

Conditions = Sequence[Sequence[Condition]]


def read_miss(name: str, text: object, read: Callable[..., Expr]) -> Expr:
    """The left side minus the right."""
    setting = f"data.constraints.{name}"
    if not isinstance(text, str) or text.replace("==", "=").count("=") != 1:
        raise InputError(
            f"{setting} must be an equation, such as laplace({name}) = -c or u_x + v_y = 0, "
            f"not {text!r}."
        )
    return difference(text.replace("==", "="), read, setting)


def explicit_constraints(
    misses: Mapping[str, Expr], calculus: Calculus, with_conditions: Collection[str]
) -> dict[str, str]:
    """Those that give their field outright, each after those that it holds.

    Each comes with the one field that its conditions, if any, are really those of.
    """
    symbols, candidates = {symbol.name: symbol for symbol in calculus.fields}, {}
    for name, miss in misses.items():
        own = symbols[name]
        weight = slope(miss, own)
        others = [other for other in symbols if other != name and miss.has(symbols[other])]
        is_plain = weight != 0 and not sympy.expand_mul(miss - weight * own).has(own)
        is_fixed = is_plain and not weight.has(*calculus.fields)
        if is_fixed and (name not in with_conditions or len(others) == 1):
            candidates[name] = others
    found: dict[str, str] = {}
    while ready := [n for n, held in candidates.items() if not candidates.keys() & held]:
        for name in ready:
            owner = next(iter(candidates.pop(name)), "")
            found[name] = found.get(owner, owner)
    return found


def solved_for(miss: Expr, parts: Sequence[Symbol]) -> Expr:
    """The value of an explicit constraint's field, which has these real and imaginary parts."""
    return -substitute(miss, dict.fromkeys(parts, S.Zero)) / slope(miss, parts[0])


class Elimination:
    """Takes the constrained fields out of expressions of all fields, in which they are symbols.

    Args:
        misses: By constrained field that isn't explicit.
        parts: The symbols of each, real and imaginary.
        state: The symbols that evolve.
    """

    def __init__(
        self,
        misses: Mapping[str, Expr],
        parts: Mapping[str, Sequence[Symbol]],
        state: Sequence[Symbol],
        calculus: Calculus,
    ) -> None:
        self._misses, self._parts, self._state, self._calculus = misses, parts, state, calculus
        every = [symbol for name in misses for symbol in parts[name]]
        self._potentials = [name for name, miss in misses.items() if miss.has(*every)]
        self._pressures = [name for name in misses if name not in self._potentials]
        unknown = [parts[name][0] for name in self._potentials]
        self._terms = self._linear_in(self._potentials, unknown, "the constrained fields")
        self._values: dict[Expr, Expr] = {parts[name][0]: S.Zero for name in self._pressures}
        for name in self._potentials:
            if misses[name].has(*self._values):
                raise InputError(f"data.constraints.{name} can't hold a pressure. Take it out.")
        sources = [
            split_complex(-substitute(misses[name], dict.fromkeys(every, S.Zero)))
            for name in self._potentials
        ]
        places = sympy.Tuple(*calculus.coordinates)
        for field, name in enumerate(self._potentials):
            for part, symbol in enumerate(parts[name]):
                self._values[symbol] = sympy.Add(
                    *(Solved(s[part], field, at, places) for at, s in enumerate(sources) if s[part])
                )

    def __call__(self, expression: Expr) -> Expr:
        """With each potential as the solve for it, and without the pressures."""
        return substitute(expression, self._values) if self._values else expression

    def shown(self, expression: Expr) -> Expr:
        """The same, with the pressures as symbols."""
        return substitute(expression, {s: v for s, v in self._values.items() if self._is_solved(s)})

    def potentials(self, conditions: Mapping[str, Conditions]) -> Potentials | None:
        if not (names := self._potentials):
            return None
        calculus = self._calculus
        own = tuple(
            tuple(
                tuple(along) if axis.takes_conditions else ()
                for along, axis in zip(conditions[name], calculus.axes, strict=True)
            )
            for name in names
        )
        waves = [Symbol(f"wave {index}") for index in range(len(calculus.axes))]
        matrix = sympy.zeros(len(names), len(names))
        for (row, column, orders, _), weight in self._terms:
            matrix[row, column] += weight * prod(map(pow, waves, orders))
        if (symbol := sympy.expand(matrix.det())) == 0:
            raise InputError(f"data.constraints don't determine {' and '.join(names)}. Check them.")
        for index, axis in enumerate(calculus.axes):
            needed = int(sympy.degree(symbol, waves[index]))
            given = [condition.side for field in own for condition in field[index]]
            for side in (0, 1) if axis.takes_conditions else ():
                if len(given) != needed or given.count(side) < needed // 2:
                    raise InputError(
                        f"data.boundaries: the constraints on {' and '.join(names)} need {needed} "
                        f"condition(s) along {axis.name}, shared between its walls, but have "
                        f"{given.count(0)} on the low one and {given.count(1)} on the high one."
                    )
        return Potentials(tuple(names), self._terms, own)

    def pressures(
        self, rates: Expressions, conditions: Mapping[str, Conditions]
    ) -> Pressures | None:
        """`rates` still hold the constrained fields."""
        if not (names := self._pressures):
            return None
        calculus, symbols = self._calculus, [self._parts[name][0] for name in names]
        divergence = self._linear_in(names, self._state, "the fields that evolve")
        gradient: list[tuple[Term, Expr]] = []
        for row, rate in enumerate(rates):
            setting = f"data.equations.{self._state[row].name.partition('.')[0]}"
            found = _constant_terms(rate, symbols, calculus, setting, " and ".join(names))
            gradient += [(term._replace(row=row), weight) for term, weight in found]
        values = [-substitute(self._misses[n], dict.fromkeys(self._state, S.Zero)) for n in names]
        for at, (name, value) in enumerate(zip(names, values, strict=True)):
            setting = f"data.constraints.{name}"
            is_used = any(term.column == at for term, _ in gradient)
            if not is_used or not any(term.row == at for term, _ in divergence):
                raise InputError(
                    f"{setting} doesn't hold {name}, so {name} is a pressure. It must then be in "
                    f"data.equations, as in -{name}_x, and its constraint must hold their fields."
                )
            if value.has(sympy.I) or any(step.has(TIME) for step in value.atoms(*STEPS)):
                raise InputError(f"{setting} must be real, and can't jump in time. Change it.")
        held = [
            (at, index, side)
            for at in range(len(names))
            for index, axis in enumerate(calculus.axes)
            for side in (0, 1)
            if axis.takes_conditions and self._is_held(at, index, side, gradient, conditions)
        ]
        return Pressures(tuple(symbols), divergence, tuple(gradient), tuple(values), tuple(held))

    def _is_held(
        self,
        pressure: int,
        index: int,
        side: int,
        gradient: Sequence[tuple[Term, Expr]],
        conditions: Mapping[str, Conditions],
    ) -> bool:
        """A wall gives either the pressure or the flow through it."""
        name, wall = self._pressures[pressure], place(self._calculus.axes[index], side)
        own = [c for c in conditions[name][index] if c.side == side]
        flows = [
            self._state[term.row].name
            for term, _ in gradient
            if term.column == pressure and term.orders[index]
        ]
        is_closed = all(
            any(c.side == side and not (c.order or c.is_weak) for c in conditions[flow][index])
            for flow in flows
        )
        if any(c.order for c in own) or (own and is_closed):
            raise InputError(
                f"data.boundaries.{name}: a pressure takes a value where the flow through the wall "
                f"is free, and else nothing. Remove the condition at {wall}."
            )
        if not own and not is_closed:
            raise InputError(
                f"data.boundaries: at {wall}, give {name} a value, or give {flows[0]} one that has "
                "no jump."
            )
        return bool(own)

    def _is_solved(self, symbol: Expr) -> bool:
        return any(symbol in self._parts[name] for name in self._potentials)

    def _linear_in(self, names: Sequence[str], fields: Sequence[Symbol], what: str) -> Terms:
        found: list[tuple[Term, Expr]] = []
        for row, name in enumerate(names):
            setting, (real, imaginary) = (
                f"data.constraints.{name}",
                split_complex(self._misses[name]),
            )
            if imaginary.has(*fields):
                raise InputError(f"{setting} must have real factors. Split it into real parts.")
            terms = _constant_terms(real, fields, self._calculus, setting, what)
            found += [(term._replace(row=row), weight) for term, weight in terms]
        return tuple(found)


def _constant_terms(
    expression: Expr, fields: Sequence[Symbol], calculus: Calculus, setting: str, what: str
) -> Terms:
    """Its terms in these fields, by whose order the columns count."""
    columns = {calculus.fields.index(symbol): at for at, symbol in enumerate(fields)}
    weights = jacobian_terms((expression,), calculus).items() if expression.has(*fields) else ()
    found = [(t._replace(column=columns[t.column]), w) for t, w in weights if t.column in columns]
    is_local = not any(node.has(*fields) for node in expression.atoms(Nonlocal))
    if (
        not is_local
        or degree(expression, fields) > 1
        or any(term.inversions or calculus.pull_constant(w)[1] != 1 for term, w in found)
    ):
        raise InputError(
            f"{setting} must be a sum of constants times {what} or their derivatives, and of terms "
            "without them. Rewrite it so."
        )
    for jet in jets([calculus.pointwise(expression)], fields):
        if not calculus.is_diagonal(jet):
            raise InputError(
                f"{setting} has an odd derivative of {what} along a dirichlet or neumann axis, "
                "which changes the series. Use boundary: walls."
            )
    return tuple(found)
