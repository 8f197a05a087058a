"""Where a medium jumps: the steps in a flux, whose derivative is a δ beside a field."""

from collections.abc import Iterator, Mapping

import sympy
from sympy import Expr

from pneusa.equations.equation import Equation, local_slopes
from pneusa.equations.operators import STEPS, Jump
from pneusa.errors import InputError


def interfaces(equation: Equation, formulas: Mapping[Expr, Expr], index: int) -> set[Expr]:
    """Their places along an axis. `formulas` are those of the coefficients that have one."""
    return {jump.args[0] for jump, _, _ in _jumps(equation, formulas, index)}


def check_continuous(equation: Equation, formulas: Mapping[Expr, Expr], index: int) -> None:
    """Under ∂²(k u) it is k u that is continuous, and u would jump."""
    for jump, column, order in _jumps(equation, formulas, index):
        if order < jump.args[2]:
            field, place = equation.state[column], equation.calculus.axes[index].name
            raise InputError(
                f"data.equations: a jump times {field} is differentiated twice along {place}, so "
                f"{field} itself would jump. Take that product as the field, or smooth the jump."
            )


def _jumps(
    equation: Equation, formulas: Mapping[Expr, Expr], index: int
) -> Iterator[tuple[Jump, int, int]]:
    """Each with the component that it multiplies, and the order of that one's derivative."""
    calculus = equation.calculus
    if not sympy.Tuple(*equation.rates, *formulas.values()).has(*STEPS):
        return
    for term, weight in local_slopes(equation.rates, calculus).items():
        for jump in calculus.spelling_out(weight, formulas).atoms(Jump):
            if jump.args[1] == calculus.coordinates[index]:
                yield jump, term.column, term.orders[index]
