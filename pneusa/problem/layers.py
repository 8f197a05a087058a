"""What an initial state is beyond an open edge, in the layer and in its memory.

Where a formula has not settled at the edge, the layer gets a margin in which the formula goes on.
From the last known point, a field is continued smoothly to a constant level, and the levels of the
two ends are joined in the middle of the layer. The memory ψ is then set so that the layer takes
that join as flat, and the continuation as a wave that is leaving.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial, reduce
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.polynomial.polynomial import polyder, polyvander
from scipy.special import erfc
from sympy import Expr
from torch import Tensor

from pneusa.equations.operators import Derivative, Noise, jets
from pneusa.equations.program import bound
from pneusa.errors import InputError
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import ExpressionProfile
from pneusa.spaces.bases import Cosine, Open
from pneusa.spaces.half_open import HalfOpen

if TYPE_CHECKING:
    from pneusa.problem.discretisation import Discretisation

# A formula has settled where it is this close to its last value, as a share of its range.
_SETTLED = 1e-6
# The points at each end that a parabola is fitted to, and the cells over which that levels off.
_STENCIL, _REACH = 5, 4.5
_STATES = 16


def with_margins(problem: Problem) -> Problem:
    """With open axes that have room for the initial formulas, and for any fade."""
    axes, given = list(problem.axes), problem.settings["axes"]
    for index, axis in enumerate(axes):
        if isinstance(axis, Open):
            is_thin = problem.equation.fades and given[axis.name].get("layer") is None
            margin = _margin(problem.select(range(min(problem.states, _STATES))), index)
            axes[index] = axis.with_layer(axis.layer * (2 if is_thin else 1), margin)
    return replace(problem, axes=tuple(axes))


def _margin(problem: Problem, index: int) -> int:
    """The cells beyond either end until every formula has settled; at most as many as the range."""
    axis, cells, margin = problem.axes[index], problem.axes[index].cells, 0
    profiles = problem.initial.values()
    if not profiles or not all(
        isinstance(p, ExpressionProfile) and not p.expression.has(Noise) for p in profiles
    ):
        return 0
    wide = [other.trigonometric() if other.absorbs else other for other in problem.axes]
    wide[index] = Cosine(
        axis.name, axis.start - axis.length, axis.stop + axis.length, 3 * cells + 1
    )
    for profile in profiles:
        try:
            values = profile(problem.bindings().on(wide)).detach().numpy()
        except InputError:  # It has no value that far out.
            return 0
        values = np.moveaxis(values, index - len(wide), 0)
        size = np.abs(values - values[0])[cells : 2 * cells + 1].max(initial=0)
        for inward in (values[: cells + 1], values[::-1][: cells + 1]):
            is_off = (np.abs(inward - inward[0]) > _SETTLED * size).reshape(len(inward), -1).any(1)
            margin = max(margin, ceil(cells + 1 - is_off.argmax()) * is_off.any())
    return int(min(margin, cells))


def continued(discrete: "Discretisation", components: Tensor, *, with_margin: bool) -> Tensor:
    """All components, from the fields within the range and, if they hold there, its margins."""
    equation, grid = discrete.equation, discrete.grid
    layers = {
        index: _Layer(discrete, symbol, with_margin)
        for symbol, (index, _) in equation.absorptions.items()
    }
    fields = components[: len(equation.state) - len(equation.memories)]
    for layer in layers.values():
        fields = fields.where(layer.is_known, layer.continuation(fields, 0))
    values = dict(zip(equation.state, fields, strict=False))
    # The memory that waves would have if they were all leaving.
    leaving = dict(values)

    def evaluate(expression: Expr, known: dict[Expr, Tensor]) -> Tensor:
        inputs, compute = grid.jets(list(known), jets([expression], equation.state))
        return bound([expression], inputs, discrete)(*compute(list(known.values())))[0]

    axis_of = {}
    for memory, (operand, index) in zip(
        equation.state[len(fields) :], equation.memories, strict=True
    ):
        layer, axis_of[memory] = layers[index], index
        if any(axis_of.get(symbol) == index for symbol in operand.free_symbols):
            # ψ is σ times the integral of ∂x F over the past, which for F(x ∓ ct) is ∓F/c.
            values[memory] = -layer.absorption * layer.slowness * evaluate(operand, leaving)
            leaving[memory] = values[memory]
            continue
        given = evaluate(operand, values)
        slope = layer.continuation(given, 1)
        leaving[memory] = layer.differentiate(given) - slope
        velocity = dict(zip(equation.state, equation.rates, strict=True)).get(operand)
        if velocity in values:
            # A mean along the edge that is taken to come in would go on coming for ever.
            incoming = slope + layer.slowness * values[velocity]
            across = [dim for dim in grid.dims if dim != grid.dims[index]]
            leaving[memory] = leaving[memory] + (
                incoming.mean(across, True) if across else incoming
            )
        values[memory] = leaving[memory] * ~layer.is_known
    return torch.stack(list(values.values()))


class _Layer:
    """One open axis. `slowness` is 1/c beyond the high end, and −1/c beyond the low one."""

    def __init__(self, discrete: "Discretisation", absorption: Expr, with_margin: bool) -> None:
        grid, (index, squares) = discrete.grid, discrete.equation.absorptions[absorption]
        axis = grid.axes[index]
        self._place = grid.place(index)
        self._matrices: Callable[[int], tuple[np.ndarray, np.ndarray]]
        if isinstance(axis, HalfOpen):
            is_known, high = axis.depth == 0, np.array(axis.open_side)
            self._matrices = lambda order: (np.arange(axis.points), axis.continuation(order))
        else:
            assert isinstance(axis, Open)
            margin, high = axis.margin * with_margin, _share_of_high(axis)
            is_known = np.abs(axis.past_join) > axis.layer / 2 - margin
            self._matrices = partial(_continuation, axis, margin)
        self.is_known = grid.tensor(grid.along(index, is_known)).bool()
        self.absorption = discrete.value(absorption)
        square = reduce(torch.maximum, (discrete.constant(part).abs() for part in squares))
        side = grid.tensor(grid.along(index, 2 * high - 1))
        self.slowness = side * square.where(square > 0, 1).rsqrt()
        once = tuple(int(at == index) for at in range(len(grid.axes)))
        self.differentiate = grid.differentiation(Derivative(once, 0, (0,) * len(once)))

    def continuation(self, values: Tensor, order: int) -> Tensor:
        """Of the values, or of their slope, at every point beyond the known ones."""
        points, matrix = self._matrices(order)
        ends = values.index_select(self._place.dim, torch.tensor(points, device=values.device))
        return self._place.product(matrix)(ends)


def _share_of_high(axis: Open) -> np.ndarray:
    return erfc(axis.past_join / axis.join_width) / 2


@lru_cache(maxsize=32)
def _continuation(axis: Open, margin: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The points at the two ends, and the matrix from their values to the continuation."""
    inward, high = np.arange(min(_STENCIL, axis.cells + 1)), _share_of_high(axis)
    fit = np.linalg.pinv(polyvander(-inward, 2))
    # The value on the edge is kept as it is, or a continuation would start with a jump.
    fit[0] = inward == 0
    points, parts = [], []
    for sign, edge, share in ((1, axis.within.stop - 1, high), (-1, axis.within.start, 1 - high)):
        points.append((edge + sign * (margin - inward)) % axis.points)
        depth = (axis.layer + 1) / 2 - margin + sign * axis.past_join
        level, *others = polyder(fit, order, sign / axis.spacing)
        change = polyvander(depth, len(others))[:, 1:] @ others
        parts.append(share[:, None] * (level + change * np.exp(-((depth / _REACH) ** 4))[:, None]))
    return np.concatenate(points), np.hstack(parts)
