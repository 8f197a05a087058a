"""Conditions that no fixed space of functions can meet, as boundary terms of the weak form.

For a rate a ∂ᴺu + … and a condition m = 0 whose highest derivative is b ∂ᴺ⁻¹u, the term is
−n (a/b) m δ, where n is the outward sign. Summed by parts, it puts the given flux in place of the
solution's own, so whatever the equation conserves, the grid does too (Carpenter, Gottlieb and
Abarbanel, 1994). A value under N = 2 enters by Nitsche's symmetric penalty, −n ∂(q δ) − q δ² for
q = (a/b) m. Where m holds c ∂t u, the term is solved for that, which puts b + n a c δ in b's place.
"""

from collections.abc import Mapping
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.calculus import Calculus
from pneusa.equations.operators import (
    STEPS,
    OnWall,
    Operator,
    PowerOrZero,
    Shape,
    derivative_of,
    jets,
    slope,
    split_complex,
)
from pneusa.errors import InputError


class WeakCondition(NamedTuple):
    """As it was typed. `row` is the field whose rate has the highest derivative of `field`."""

    field: str
    row: str
    axis: int
    side: int
    text: str
    setting: str


def rate_symbol(field: str) -> Symbol:
    """Stands for a field's time derivative in a condition."""
    return Symbol(f"rate of {field}", real=True)


def normal_slopes(
    calculus: Calculus, expression: Expr, field: Symbol, index: int
) -> dict[int, Expr]:
    """By order, the weight of each of the field's derivatives along one axis."""
    local, found = calculus.pointwise(expression), {}
    for jet in jets([local], [field]):
        orders, inversions, _ = derivative_of(jet, len(calculus.axes))
        if sum(orders) == orders[index] and not inversions and (weight := slope(local, jet)) != 0:
            found[orders[index]] = weight
    return found


def boundary_term(
    calculus: Calculus, given: WeakCondition, field: Symbol, miss: Expr, rates: Mapping[str, Expr]
) -> Expr:
    """`miss` is the condition's left side minus its right. It and the `rates` may be complex."""
    index, side, axis = given.axis, given.side, calculus.axes[given.axis]
    coordinate, ours = calculus.coordinates[index], normal_slopes(calculus, miss, field, index)
    theirs = normal_slopes(calculus, rates[given.row], field, index)
    order, leading = max(ours, default=-2), max(theirs, default=0)
    # Each side of a switch may be another kind of condition.
    for step in sorted(ours.get(order, S.One).atoms(*STEPS), key=str)[:1]:
        on, off = (_switched(miss, step.args[0], sign) for sign in (1, -1))
        terms = (boundary_term(calculus, given, field, part, rates) for part in (on, off))
        share = sympy.Heaviside(step.args[0])
        return _spread(share, next(terms)) + _spread(1 - share, next(terms))
    inertia = slope(miss, rate_symbol(given.row))
    if inertia.has(*map(rate_symbol, rates)):
        raise InputError(f"{given.setting} must be linear in its time derivative. Solve for that.")
    miss = miss.xreplace({rate_symbol(name): rate for name, rate in rates.items()})
    outward, delta = 2 * side - 1, OnWall(axis.ends[side], coordinate, 0)
    if inertia != 0 and order < leading:
        # With no flux in it, the condition takes the place of the equation on the wall.
        gain = PowerOrZero(delta, -1) / inertia
        if flux := ours.get(leading - 1):
            gain = 1 / (outward * flux / theirs[leading] + inertia * delta)
        real, imaginary = split_complex(_on_wall(gain * miss, coordinate, axis.ends[side]))
        return -delta * real - sympy.I * delta * imaginary
    if order != leading - 1 and (order, leading) != (0, 2):
        wanted = f"{given.field}_{axis.name * (leading - 1)}".rstrip("_")
        raise InputError(
            f"{given.setting} must be linear in {given.field} alone, with fixed factors and no "
            "jump" + f", unless its highest derivative is {wanted}" * bool(leading) + "."
        )
    gain = sympy.factor_terms(theirs[leading]) / sympy.factor_terms(ours[order])
    parts = split_complex(_on_wall(gain * miss, coordinate, axis.ends[side]))
    if order == leading - 1:
        real, imaginary = (-outward * delta * part for part in parts)
    else:
        real, imaginary = (
            -outward * calculus.differentiate(delta * part, index) - delta**2 * part
            for part in parts
        )
    return real + sympy.I * imaginary


def _switched(miss: Expr, argument: Expr, sign: int) -> Expr:
    """Where an argument has this sign, in every step that switches with it."""
    steps = miss.atoms(*STEPS)
    ratios = {step: sympy.cancel(step.args[0] / argument) for step in steps}
    return miss.xreplace(
        {s: s.func(sign * ratio) for s, ratio in ratios.items() if ratio.is_number}
    )


def _spread(factor: Expr, terms: Expr) -> Expr:
    return sympy.Add(*(factor * term for term in sympy.Add.make_args(terms)))


def _on_wall(expression: Expr, coordinate: Symbol, place: float) -> Expr:
    """A formula may be undefined off the wall. An operator's argument is needed everywhere."""
    kept = {node: node for node in expression.atoms(Operator, Shape)}
    return expression.xreplace({**kept, coordinate: sympy.Float(place)})
