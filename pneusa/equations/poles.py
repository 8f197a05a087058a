"""Equations that divide by zero on a wall, as those in a radius do at r = 0."""

from dataclasses import replace
from functools import partial
from itertools import product

import sympy
from sympy import Expr

from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Equation
from pneusa.equations.operators import Applied, PowerOrZero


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


def at_poles(weight: Expr, calculus: Calculus) -> Expr:
    """The terms that `without_poles` has made finite."""
    nodes = [n for n in weight.atoms(PowerOrZero) if n.free_symbols <= {*calculus.coordinates}]
    terms = sympy.Add.make_args(sympy.expand_mul(weight, deep=False)) if nodes else ()
    return sympy.Add(*(term for term in terms if term.has(*nodes)))


def without_volumes(calculus: Calculus, rate: Expr) -> Expr:
    """With r⁻ⁿ ∂(rⁿ q) as ∂q + n q / r, as the first would magnify the grid's error in rⁿ q."""
    for index in range(len(calculus.axes)):
        if _has_pole(calculus, rate, index):
            rate = rate.replace(lambda node: node.is_Mul, partial(_by_term, calculus, index))
    return rate


def _has_pole(calculus: Calculus, expression: Expr, index: int) -> bool:
    return any(calculus.poles(expression, index, side) for side in (0, 1))


def _by_term(calculus: Calculus, index: int, whole: Expr) -> Expr:
    terms = sympy.Add.make_args(sympy.expand_mul(whole, deep=False))
    found = tuple(_without_volume(calculus, index, term) for term in terms)
    return whole if found == terms else sympy.Add(*found)


def _without_volume(calculus: Calculus, index: int, term: Expr) -> Expr:
    r, once = calculus.coordinates[index], tuple(int(i == index) for i in range(len(calculus.axes)))
    for node in sympy.Mul.make_args(term):
        if not isinstance(node, Applied) or node.derivative[:2] != (once, 0):
            continue
        factors, outside = sympy.Mul.make_args(node.args[0]), term / node
        volume = sympy.Mul(*(f for f in factors if f.free_symbols == {r} and f.is_polynomial()))
        if _has_pole(calculus, outside, index) and _has_pole(calculus, 1 / volume, index):
            flux = node.args[0] / volume
            along = outside * volume * calculus.differentiate(flux, index)
            return along + outside * volume.diff(r) * flux
    return term
