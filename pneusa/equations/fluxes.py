"""The parts of a Jacobian that the product rule would get wrong: jumps, and boundary terms."""

from collections.abc import Collection, Mapping
from operator import add
from typing import NamedTuple

import sympy
from sympy import Expr, S

from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Expressions, Term, local_slopes
from pneusa.equations.operators import STEPS, Applied, OnWall, slope


class Flux(NamedTuple):
    """A term of the Jacobian: outside · ∂^orders (inside · term)."""

    term: Term
    orders: tuple[int, ...]
    outside: Expr
    inside: Expr

    @property
    def is_diffusive(self) -> bool:
        whole = self.term._replace(orders=tuple(map(add, self.orders, self.term.orders)))
        return whole.is_diffusive


def rough_fluxes(
    rates: Expressions, calculus: Calculus, formulas: Mapping[Expr, Expr], along: Collection[int]
) -> tuple[Expressions, list[Flux]]:
    """The rates without those parts, and the parts. Only derivatives `along` these axes count."""

    # Beside a boundary term every flux stays whole, so that the Jacobian conserves what it does.
    on_walls = sympy.Tuple(*rates).atoms(OnWall)

    def is_rough(node: Applied) -> bool:
        flux, (orders, inversions, _) = node.args[0], node.derivative
        axes = [index for index, order in enumerate(orders) if order]
        if (
            flux.is_Symbol
            or inversions
            or {*axes} - {*along}
            or not local_slopes((flux,), calculus)
        ):
            return False
        steps = flux.xreplace(formulas).atoms(*STEPS) | on_walls
        return any(
            calculus.axes[i].interfaces or any(step.has(calculus.coordinates[i]) for step in steps)
            for i in axes
        )

    others, fluxes = [], list[Flux]()
    for row, rate in enumerate(rates):
        nodes = sorted(filter(is_rough, rate.atoms(Applied)), key=sympy.default_sort_key)
        outsides = {node: weight for node in nodes if (weight := slope(rate, node)) != 0}
        rest = rate.xreplace(dict.fromkeys(outsides, S.Zero))
        parts = [(node.args[0], node.derivative.orders, w) for node, w in outsides.items()]
        for delta in sorted(rest.atoms(OnWall), key=sympy.default_sort_key):
            on_wall = sympy.Add(*(term for term in sympy.Add.make_args(rest) if term.has(delta)))
            parts.append((on_wall, (0,) * len(calculus.axes), S.One))
            rest -= on_wall
        others.append(rest)
        fluxes += [
            Flux(term._replace(row=row), orders, outside, calculus.on_interfaces(inside))
            for part, orders, outside in parts
            for term, inside in local_slopes((part,), calculus).items()
        ]
    return tuple(others), fluxes
