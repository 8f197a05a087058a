"""Whether an equation suits sine and cosine series, which mirror a field at the walls."""

from collections.abc import Collection, Mapping

from sympy import Expr

from pneusa.equations.equation import Equation, leading_order
from pneusa.equations.interfaces import interfaces
from pneusa.equations.operators import Applied, Multiplier, Solved
from pneusa.equations.walls import Held
from pneusa.errors import InputError

# A break of parity this small, as of tanh(x) far from its front, does no harm.
_HARMLESS = 1e-6


def check_even_order(equation: Equation) -> None:
    calculus = equation.calculus
    for index, axis in enumerate(calculus.axes):
        if not axis.has_parity:
            continue
        order = leading_order(equation.rates, calculus, index)
        if order % 2:
            raise InputError(
                f"data.equations: the highest derivative along {axis.name} has the odd order "
                f"{order}, which one {axis.boundary} condition on each wall can't determine. "
                f"Use boundary: walls, make {axis.name} periodic, or add a term of even order."
            )


def lost_parity(equation: Equation, formulas: Mapping[Expr, Expr]) -> list[str]:
    """The axes along which it is. `formulas` are those of the coefficients that have one."""
    return [
        axis.name
        for index, axis in enumerate(equation.calculus.axes)
        if not keeps_parity(equation, index, formulas, tolerance=_HARMLESS)
        # The series can take the derivative of a flux only by the product rule.
        or (axis.has_parity and interfaces(equation, formulas, index))
    ]


def held_orders(equation: Equation, names: Collection[str]) -> Held:
    """The conditions that walls need to stand in for the series of these axes.

    A series holds every other derivative at zero. An equation of the order 2n needs the first n.
    """
    calculus, held = equation.calculus, dict[str, dict[str, range]]()
    parts = (*equation.rates, *map(equation.left_side, equation.masses))
    for name, components in equation.components.items():
        own = [equation.state[at] for at in components]
        held[name] = {
            axis.name: range(
                axis.held_order, leading_order(parts, calculus, index, own) // 2 * 2, 2
            )
            for index, axis in enumerate(calculus.axes)
            if axis.name in names and axis.held_order is not None
        }
    if potentials := equation.potentials:
        for column, name in enumerate(potentials.names):
            held[name] = {
                axis.name: range(axis.held_order, potentials.order(column, index), 2)
                for index, axis in enumerate(calculus.axes)
                if axis.name in names and axis.held_order is not None
            }
    return held


def keeps_parity(
    equation: Equation,
    index: int,
    formulas: Mapping[Expr, Expr] | None = None,
    *,
    tolerance: float = 1e-9,
) -> bool:
    calculus = equation.calculus
    if not calculus.axes[index].has_parity:
        return True
    rates = equation.rates
    if formulas:
        rates = tuple(calculus.spelling_out(calculus.pointwise(rate), formulas) for rate in rates)
    # What a solve or a multiplier is applied to is fitted with a field's series too.
    sources = [
        node.args[0] for rate in rates for node in rate.atoms(Applied) if node.derivative.inversions
    ]
    sources += [n.args[0] for rate in rates for n in rate.atoms(Multiplier) if index in n.axes]
    sources += [node.args[0] for rate in rates for node in rate.atoms(Solved)]
    return all(
        calculus.keeps_parity(expression, index, tolerance=tolerance)
        for expression in (*rates, *sources)
    )
