"""The advection of vorticity in four transforms, where its written form takes five."""

from collections.abc import Callable

import sympy
import torch
from torch import Tensor

from pneusa.equations.operators import Applied, Derivative, expand_in
from pneusa.solvers.system import RightHandSide, System

# Two derivatives of the products magnify their rounding, to a few roundings for each point a side.
_ROUNDINGS = 10


def basdevant_rate(
    system: System, like: Tensor, tolerance: float
) -> Callable[[Tensor], Tensor] | None:
    """N of a system without a background or a forcing in time, on coefficients such as `like`.

    With w = Δψ,

        ψ_y w_x − ψ_x w_y = ∂x ∂y (ψ_y² − ψ_x²) + (∂x² − ∂y²)(ψ_x ψ_y)

    That is Basdevant's form, and holds on a dealiased grid. None unless N is a multiple of it plus
    a steady source, or if its rounding would show at this tolerance.
    """
    grid, modes, state = system.discrete.grid, system.modes, system.discrete.equation.state
    is_dealiased = all(
        axis.periodic and 3 * axis.highest_mode(kept) < axis.points
        for axis, kept in zip(grid.axes, modes, strict=True)
    )
    is_precise = _ROUNDINGS * max(grid.shape) * torch.finfo(grid.dtype).eps < tolerance
    if not (len(modes) == 2 and len(state) == 1 and is_dealiased and is_precise):
        return None
    x, y, stream_x, stream_y = (
        Derivative(orders, inversions, (0, 0))
        for inversions in (0, 1)
        for orders in ((1, 0), (0, 1))
    )
    w_x, w_y, psi_x, psi_y = (Applied.of(state[0], d) for d in (x, y, stream_x, stream_y))
    terms = expand_in(system.explicit[0], state)
    weight = terms.coeff(psi_y * w_x)
    rest = sympy.Add(terms, -weight * psi_y * w_x, weight * psi_x * w_y)
    if weight == 0 or not weight.is_number or rest.has(*state):
        return None

    d_x, d_y, kept = grid.symbol(x), grid.symbol(y), float(weight) * grid.mask(modes)
    symbols = (
        grid.symbol(stream_x),
        grid.symbol(stream_y),
        kept * d_x * d_y,
        kept * (d_x**2 - d_y**2),
    )
    to_x, to_y, of_squares, of_product = (
        grid.stored(grid.tensor(symbol), modes).contiguous() for symbol in symbols
    )
    analyse, synthesise = grid.analysis(), grid.synthesis()
    written = RightHandSide(system, spectral=True, without_linear=True)
    source = written(torch.zeros_like(like), ())

    def rate(spectrum: Tensor) -> Tensor:
        p, q = synthesise(spectrum * to_x), synthesise(spectrum * to_y)
        total = torch.addcmul(source, of_product, grid.stored(analyse(p * q), modes))
        squares = q.square_().addcmul_(p, p, value=-1)
        return total.addcmul_(of_squares, grid.stored(analyse(squares), modes))

    return rate
