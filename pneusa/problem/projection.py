"""An initial formula that the grid doesn't resolve, by its projection instead of its samples.

Samples of a jump alias into every mode, and that error stays. The L² projection has the right
amplitude in each mode that the grid holds, so only what soon decays is missing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from sympy import Expr, Float, Symbol
from torch import Tensor

from pneusa.equations.operators import split_complex
from pneusa.equations.program import bound
from pneusa.equations.scanning import Scan
from pneusa.problem.profiles import Bindings, ExpressionProfile
from pneusa.spaces.bases import Basis

# The quadrature is a dense matrix, with this many Gauss points between two of the grid's.
_MOST_POINTS, _GAUSS_POINTS = 4096, 4


@dataclass(frozen=True)
class ProjectedState:
    """`lift` carries the wall values, which the series can't."""

    formula: ExpressionProfile
    lift: Expr

    @property
    def states(self) -> float:
        return self.formula.states

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        grid, state = where.grid, self.formula.expression - self.lift
        if orders or max(grid.shape) > _MOST_POINTS:
            return self.formula(where, orders)
        first = {
            Symbol(name, real=True): Float(float(where.select(values.flatten())[0]))
            for name, values in where.constants.items()
        }
        rules = [_quadrature(axis, _switches(state.xreplace(first), axis)) for axis in grid.axes]
        values = evaluate(state, where, [nodes for nodes, _ in rules])
        for dim, axis, (_, matrix) in zip(grid.dims, grid.axes, rules, strict=True):
            rows = matrix.sum(axis=1, keepdims=True) if values.shape[dim] == 1 else matrix
            values = values.movedim(dim, -1)
            for step in (rows, axis.functions(axis.coordinates)):
                values = values @ torch.from_numpy(step).to(values).T
            values = values.movedim(-1, dim)
        return values + evaluate(self.lift, where, [axis.coordinates for axis in grid.axes])


def evaluate(expression: Expr, where: Bindings, coordinates: Sequence[np.ndarray]) -> Tensor:
    """A formula without random fields, on any tensor-product points."""
    grid, parts = where.grid, split_complex(expression)
    inputs = [grid.tensor(grid.along(index, places)) for index, places in enumerate(coordinates)]
    symbols = [Symbol(axis.name, real=True) for axis in grid.axes]
    real, imaginary = bound(parts, symbols, where)(*inputs)
    values = real if parts[1] == 0 else torch.complex(*torch.broadcast_tensors(real, imaginary))
    return values[(None,) * max(0, len(inputs) - values.dim())]


@lru_cache(maxsize=32)
def _switches(expression: Expr, axis: Basis) -> tuple[float, ...]:
    coordinate = Symbol(axis.name, real=True)
    return tuple(Scan.of(split_complex(expression), coordinate, axis.ends, {}).switches)


@lru_cache(maxsize=3)
def _quadrature(axis: Basis, switches: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the matrix from values there to the amplitudes of their projection."""
    edges = np.unique([*axis.ends, *axis.coordinates, *switches])
    places, shares = leggauss(_GAUSS_POINTS)
    halves = np.diff(edges)[:, None] / 2
    nodes, weights = (edges[:-1, None] + halves * (1 + places)).ravel(), (halves * shares).ravel()
    functions = axis.functions(nodes).T
    tested = functions * weights
    return nodes, tested / np.einsum("ij,ij->i", tested, functions)[:, None]
