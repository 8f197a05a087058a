"""Whether an equation suits sine and cosine series, which mirror a field at the walls."""

from collections.abc import Mapping

from sympy import Expr

from pneusa.equations.equation import Equation, leading_order
from pneusa.equations.operators import Applied
from pneusa.errors import InputError, warn

# A break of parity this small, as of tanh(x) far from its front, is not worth a warning.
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


def warn_of_lost_parity(equation: Equation, formulas: Mapping[Expr, Expr]) -> None:
    """`formulas` are those of the coefficients that have one."""
    for index, axis in enumerate(equation.calculus.axes):
        if not keeps_parity(equation, index, formulas, tolerance=_HARMLESS):
            series = "sine" if axis.is_odd() else "cosine"
            warn(
                f"The equation does not keep the parity of the {series} series along {axis.name}, "
                "so the error falls only as a power of the number of points. "
                "Use boundary: walls, which has no such limit, or check estimated_error."
            )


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
    # What inverse_laplace is applied to is fitted with a field's series too.
    sources = [
        node.args[0] for rate in rates for node in rate.atoms(Applied) if node.derivative.inversions
    ]
    return all(
        calculus.keeps_parity(expression, index, tolerance=tolerance)
        for expression in (*rates, *sources)
    )
