"""Where a medium jumps: the steps in a flux, whose derivative is a δ beside a field."""

from collections.abc import Collection, Iterator, Mapping
from operator import add
from typing import NamedTuple

import sympy
from sympy import Expr

from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Equation, Expressions, Term, local_slopes
from pneusa.equations.operators import Applied, Jump, slope
from pneusa.errors import InputError


class Flux(NamedTuple):
    """A term of the Jacobian: outside · ∂^orders (inside · term)."""

    term: Term
    orders: tuple[int, ...]
    outside: Expr
    inside: Expr

    @property
    def is_diffusive(self) -> bool:
        return self.term._replace(
            orders=tuple(map(add, self.orders, self.term.orders))
        ).is_diffusive


def rough_fluxes(
    rates: Expressions, calculus: Calculus, formulas: Mapping[Expr, Expr], along: Collection[int]
) -> tuple[Expressions, list[Flux]]:
    """The rates without their derivatives of a flux that jumps, and the Jacobian of those.

    Only derivatives `along` these axes are taken out.
    """

    def is_rough(node: Applied) -> bool:
        flux, (orders, inversions, _) = node.args[0], node.derivative
        axes = [index for index, order in enumerate(orders) if order]
        if flux.is_Symbol or inversions or not flux.has(*calculus.fields) or {*axes} - {*along}:
            return False
        steps = flux.xreplace(formulas).atoms(sympy.Heaviside, sympy.sign)
        return any(
            calculus.axes[i].interfaces or any(step.has(calculus.coordinates[i]) for step in steps)
            for i in axes
        )

    others, fluxes = [], []
    for row, rate in enumerate(rates):
        nodes = sorted(filter(is_rough, rate.atoms(Applied)), key=sympy.default_sort_key)
        outsides = {node: weight for node in nodes if (weight := slope(rate, node)) != 0}
        others.append(rate.xreplace(dict.fromkeys(outsides, sympy.S.Zero)))
        fluxes += [
            Flux(term._replace(row=row), node.derivative.orders, outside, calculus.on_interfaces(w))
            for node, outside in outsides.items()
            for term, w in local_slopes((node.args[0],), calculus).items()
        ]
    return tuple(others), fluxes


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
    if not sympy.Tuple(*equation.rates, *formulas.values()).has(sympy.Heaviside, sympy.sign):
        return
    for term, weight in local_slopes(equation.rates, calculus).items():
        for jump in calculus.spelling_out(weight, formulas).atoms(Jump):
            if jump.args[1] == calculus.coordinates[index]:
                yield jump, term.column, term.orders[index]
