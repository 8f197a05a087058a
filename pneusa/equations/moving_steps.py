"""The derivative of a step by its place, which its values on a grid don't have.

If f jumps by [f] at x₀, then ∂f/∂x₀ = −[f] δ(x − x₀). That is added times the `Variation` of x₀,
which is zero, so it changes derivatives and no value.
"""

from collections.abc import Collection, Iterator
from functools import lru_cache

import sympy
from sympy import Expr, Symbol

from pneusa.equations.calculus import Calculus, jump_in, steps_in
from pneusa.equations.operators import STEPS, TIME, Delta, Operator, Variation
from pneusa.errors import InputError


@lru_cache(maxsize=128)
def with_moving_steps(
    expression: Expr, calculus: Calculus, live: frozenset[Symbol], interfaces: frozenset[Expr]
) -> Expr:
    """For the constants that are `live`. Steps at these places move with their interfaces."""
    if not any(step.has(*live) for step in expression.atoms(*STEPS)):
        return expression
    sides: dict[tuple[int, Expr], dict[Expr, Expr]] = {}
    for step in steps_in(expression):
        is_in_space = step.has(*calculus.coordinates) and not step.has(TIME, *calculus.fields)
        if not (is_in_space and step.has(*live)):
            continue
        if not (found := next(zeros_of(step, calculus), None)):
            name = min(map(str, step.free_symbols & live))
            raise InputError(
                f"'{name}' moves a curved jump, which has no derivative on a grid. Smooth the jump "
                "with tanh."
            )
        if found[1] not in interfaces:
            sides.setdefault(found[:2], {})[step] = found[2]
    total = expression.xreplace(
        {
            node: node.on(with_moving_steps(node.args[0], calculus, live, interfaces))
            for node in expression.atoms(Operator)
        }
    )
    for (index, place), slopes in sides.items():
        axis, delta = calculus.axes[index], Delta(place, calculus.coordinates[index], 0)
        is_within = sympy.Heaviside(place - axis.start) * sympy.Heaviside(axis.stop - place)
        total -= jump_in(expression, slopes) * is_within * delta * Variation(place)
    return total


def zeros_of(step: Expr, calculus: Calculus) -> Iterator[tuple[int, Expr, Expr]]:
    """Each axis along which its argument is linear, with the place of its zero and its slope."""
    for index in range(len(calculus.axes)):
        if found := calculus.zero_of(step.args[0], index):
            yield index, *found


def places_of(parts: Collection[Expr], calculus: Calculus, index: int) -> set[Expr]:
    """Of all steps along one axis."""
    steps = sympy.Tuple(*parts).atoms(*STEPS)
    return {place for step in steps for at, place, _ in zeros_of(step, calculus) if at == index}
