"""Non-zero values on walls, and whether an equation suits sine and cosine series."""

from collections.abc import Mapping

import sympy
from sympy import Expr, S

from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Equation, leading_order
from pneusa.equations.operators import Applied
from pneusa.errors import InputError, warn

# A break of parity this small, as of tanh(x) far from its front, is not worth a warning.
_HARMLESS = 1e-6


def lift(calculus: Calculus, field: str, values: Mapping[str, tuple[Expr, Expr]]) -> Expr:
    """A polynomial with the field's values (Dirichlet) or slopes (Neumann) on every wall."""
    walls = [
        (axis, coordinate, values.get(axis.name, (S.Zero, S.Zero)))
        for axis, coordinate in zip(calculus.axes, calculus.coordinates, strict=True)
        if not (axis.periodic or axis.polynomial)
    ]
    result = S.Zero
    for axis, coordinate, (low, high) in walls:
        distance = coordinate - axis.start
        if axis.is_odd():
            result = low + (high - low) * distance / axis.length
            break
        result += low * distance + (high - low) * distance**2 / (2 * axis.length)
    # The corners must agree whatever values the constants take.
    symbols = sorted(
        result.free_symbols.union(*(v.free_symbols for *_, p in walls for v in p)), key=str
    )
    trial = {s: 1 + i / 7 for i, s in enumerate(symbols) if s not in calculus.coordinates}
    size = max((abs(value.subs(trial)) for *_, pair in walls for value in pair), default=0)
    for axis, coordinate, wanted in walls:
        held = result if axis.is_odd() else result.diff(coordinate)
        for wall, value in zip((axis.start, axis.stop), wanted, strict=True):
            mismatch = sympy.expand((held.subs(coordinate, wall) - value).subs(trial))
            if any(
                abs(c) > 1e-9 * size for c in sympy.Poly(mismatch, *calculus.coordinates).coeffs()
            ):
                raise InputError(
                    f"data.axes: the wall values of '{field}' contradict each other in a corner "
                    f"of the domain (at {axis.name} = {wall:g}). Give Dirichlet axes one common "
                    "value, let the other axes be periodic or have zero slope, or use "
                    "boundary: walls."
                )
    return result


def check_walls(equation: Equation) -> None:
    calculus = equation.calculus
    for index, axis in enumerate(calculus.axes):
        if axis.periodic or axis.polynomial:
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
    if calculus.axes[index].periodic or calculus.axes[index].polynomial:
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
