"""The solves behind `constraints`, as a matrix for each mode of the axes that have no walls.

A potential is a Galerkin solve in the functions that meet its own conditions. A pressure p in
∂t y = P (F + G p) with D y = g is eliminated (Leray's projection): for R = P G (D P G)⁺,

    ∂t y = f − R (D f − ∂t g)          f = P F

The constraint holds at every point. Where p is given on a wall, G leaves out that wall's boundary
term, which imposes the value weakly.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import product
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import torch
from sympy import Tuple
from torch import Tensor

from pneusa.equations.equation import Equation, Terms
from pneusa.errors import InputError
from pneusa.spaces.bases import Basis, Map
from pneusa.spaces.grid import Grid, chain
from pneusa.spaces.pencils import MOST_VALUES, Pencils, Span, chained, side_by_side, with_samples
from pneusa.values import is_live, untransformed

if TYPE_CHECKING:
    from pneusa.spaces.galerkin import Spaces

# By row and column, each shaped (sample, *modes, value, value).
Blocks = Mapping[tuple[int, int], Tensor]
Assembly = Callable[["Spaces", tuple[int, ...]], list[Blocks]]

# A singular value below this share of the largest is rounding.
_RANK = 1e-13


def potential(spaces: "Spaces", field: int, source: int) -> Map:
    """From the right side of one constraint to its part of one constrained field."""
    pencils, [blocks] = _pencils(spaces), _assembled(_potentials, spaces, spaces.grid.shape)
    return chain(
        [pencils.analysis(), pencils.multiplier(blocks[field, source]), pencils.synthesis()]
    )


def potential_symbol(spaces: "Spaces", field: int, source: int) -> Tensor:
    """The same as a number for each mode, where no axis has walls."""
    return _assembled(_potentials, spaces, spaces.grid.shape)[0][field, source][..., 0, 0]


def pressures(spaces: "Spaces", forces: Mapping[int, Tensor]) -> list[Tensor]:
    """From G p by component, by least squares. Where no wall holds p, its mean is zero."""
    pencils, [blocks] = _pencils(spaces), _assembled(_pressures, spaces, spaces.grid.shape)
    analysed = {at: pencils.analysis()(values) for at, values in forces.items()}
    return list(map(pencils.synthesis(), _times(pencils, blocks)(analysed).values()))


class Projector:
    """y − R (D y − g), for states within the first `modes`. `targets` are g, if it isn't zero.

    Attributes:
        divergence: D, and `correction` R.
    """

    def __init__(self, spaces: "Spaces", modes: Sequence[int]) -> None:
        self._pencils, self._modes = _pencils(spaces), modes
        self.divergence, self.correction = _assembled(_projection, spaces, tuple(modes))

    def on_values(self) -> Callable[..., Tensor]:
        analyse, synthesise = self._pencils.analysis(), self._pencils.synthesis()
        return self._between(analyse, synthesise, lambda block: block)

    def on_spectrum(self) -> Callable[..., Tensor]:
        """For coefficients along every axis, as `Grid.analysis` gives them. So are the targets."""
        grid = self._pencils.grid

        def stored(block: Tensor) -> Tensor:
            whole = block[..., 0, 0] * grid.tensor(grid.mask(grid.shape))
            return grid.stored(whole, self._modes).contiguous()[..., None, None]

        return self._between(lambda part: part[..., None], lambda part: part[..., 0], stored)

    def matrices(self, spans: Sequence[Span]) -> Tensor:
        """I − R D, in the components' coordinates side by side."""
        every, rows = range(len(spans)), []
        for row, span in enumerate(spans):
            blocks = []
            for column in every:
                trial = spans[column].trial
                block = torch.eye(span.trial.shape[-1], trial.shape[-1]).to(trial) * (row == column)
                for (at, pressure), correction in self.correction.items():
                    if at == row and (pressure, column) in self.divergence:
                        parts = span.coordinates, correction, self.divergence[pressure, column]
                        block = block - chained(*parts, trial)
                blocks.append(block)
            rows.append(side_by_side(blocks, -1))
        return side_by_side(rows, -2)

    def _between(self, analyse: Map, synthesise: Map, prepare: Map) -> Callable[..., Tensor]:
        divergence, correction = (
            _times(self._pencils, {at: prepare(block) for at, block in blocks.items()})
            for blocks in (self.divergence, self.correction)
        )
        read = sorted({column for _, column in self.divergence})

        def apply(state: Tensor, targets: Sequence[Tensor] = ()) -> Tensor:
            parts = list(state.unbind())
            misses = divergence({at: analyse(parts[at]) for at in read})
            for at, target in enumerate(targets):
                misses[at] = misses[at] - analyse(target)
            for at, change in correction(misses).items():
                parts[at] = parts[at] - synthesise(change)
            return torch.stack(torch.broadcast_tensors(*parts))

        return apply


def _times(pencils: Pencils, blocks: Blocks) -> Callable[[Mapping[int, Tensor]], dict[int, Tensor]]:
    maps = [(*at, pencils.multiplier(blocks[at])) for at in sorted(blocks)]

    def apply(vectors: Mapping[int, Tensor]) -> dict[int, Tensor]:
        found: dict[int, Tensor] = {}
        for row, column, multiply in maps:
            term = multiply(vectors[column])
            found[row] = found[row] + term if row in found else term
        return found

    return apply


def _pencils(spaces: "Spaces") -> Pencils:
    if prod(spaces.grid.shape[index] for index in spaces.walled) > MOST_VALUES:
        raise InputError(
            f"data.axes: constraints take at most {MOST_VALUES} points between walls in all. "
            "Use fewer."
        )
    return Pencils(spaces.grid, spaces.walled)


def _assembled(assemble: Assembly, spaces: "Spaces", modes: tuple[int, ...]) -> list[Blocks]:
    """In double precision. Matrices that hold no constant's symbol are kept."""
    equation, grid = spaces.equation, spaces.grid
    conditions = equation.conditions + (
        equation.potentials.conditions if equation.potentials else ()
    )
    weights = [w for own in conditions for along in own for c in along for w in c.weights]
    weights += [w for terms in (*equation.masses.values(), *equation.operators) for _, w in terms]
    found: Sequence[Mapping[tuple[int, int], Tensor | np.ndarray]]
    if Tuple(*weights).free_symbols or grid.shifts:
        found = assemble(spaces.exact(), modes)
    else:
        found = _fixed(assemble, type(spaces), equation, grid.axes, modes)  # type: ignore[arg-type]
    return [{at: _on(grid, block) for at, block in blocks.items()} for blocks in found]


@lru_cache(maxsize=8)
def _fixed(
    assemble: Assembly,
    kind: type["Spaces"],
    equation: Equation,
    axes: tuple[Basis, ...],
    modes: tuple[int, ...],
) -> list[dict[tuple[int, int], np.ndarray]]:
    def compute() -> list[dict[tuple[int, int], np.ndarray]]:
        grid = Grid(axes)
        with torch.device("cpu"):
            spaces = kind(equation, grid, lambda weight: grid.tensor(np.array(float(weight))))
            found = assemble(spaces, modes)
        return [{at: b.resolve_conj().numpy() for at, b in blocks.items()} for blocks in found]

    return untransformed(compute)


def _on(grid: Grid, block: Tensor | np.ndarray) -> Tensor:
    if isinstance(block, np.ndarray):
        return grid.tensor(block)
    return block.to(grid.dtype.to_complex() if block.is_complex() else grid.dtype)


def _potentials(spaces: "Spaces", modes: tuple[int, ...]) -> list[Blocks]:
    own = spaces.equation.potentials
    assert own
    pencils, fields = _pencils(spaces), range(len(own.names))
    spans = [
        pencils.joined([spaces.potential_span(field, index) for index in spaces.walled])
        for field in fields
    ]
    blocks = _blocks(spaces, own.terms, [s.test for s in spans], [s.trial for s in spans])
    sizes = [span.trial.shape[-1] for span in spans]
    inverse = _pseudo_inverse(blocks, sizes)
    return [
        {
            (row, column): chained(spans[row].trial, inverse[row, column], spans[column].test)
            for row, column in product(fields, fields)
        }
    ]


def _projection(spaces: "Spaces", modes: tuple[int, ...]) -> list[Blocks]:
    own = spaces.equation.pressures
    assert own
    (root, count), divergence = _roots(spaces), _blocks(spaces, own.divergence)
    solvers = {at: spaces.solver(at, modes) for at in own.components}
    moved = {at: chained(solvers[at[0]], block) for at, block in _gradient(spaces).items()}
    # With the quadrature's weights, D P G is symmetric, and least squares are those of L².
    weighted = {at: root[:, None] * block for at, block in divergence.items()}
    moved = {at: block / root for at, block in moved.items()}
    sizes = [len(root)] * count
    correction = _product(moved, _pseudo_inverse(_product(weighted, moved), sizes))
    correction = {at: block * root for at, block in correction.items()}
    return [divergence, correction]


def _pressures(spaces: "Spaces", modes: tuple[int, ...]) -> list[Blocks]:
    root, count = _roots(spaces)
    weighted = {at: root[:, None] * block / root for at, block in _gradient(spaces).items()}
    adjoint = {(column, row): block.mH for (row, column), block in weighted.items()}
    sizes = [len(root)] * count
    solve = _product(_pseudo_inverse(_product(adjoint, weighted), sizes), adjoint)
    return [{at: block * root / root[:, None] for at, block in solve.items()}]


def _roots(spaces: "Spaces") -> tuple[Tensor, int]:
    """Those of the quadrature's weights between walls, and the number of pressures."""
    own = spaces.equation.pressures
    assert own
    weights = np.ravel(prod(np.ix_(*(spaces.grid.axes[i].weights for i in spaces.walled))))
    return spaces.grid.tensor(np.sqrt(weights / weights.sum())), len(own.symbols)


def _gradient(spaces: "Spaces") -> Blocks:
    own = spaces.equation.pressures
    assert own
    grid, pencils, blocks = spaces.grid, _pencils(spaces), dict(_blocks(spaces, own.gradient))
    for (pressure, index, side), (term, weight) in product(own.held, own.gradient):
        if term.column == pressure and sum(term.orders) == term.orders[index] == 1:
            delta = grid.axes[index].wall_delta(side) * (2 * side - 1)
            on_wall = spaces.value(weight) * grid.tensor(grid.along(index, delta))
            one = pencils.derivative([0] * len(grid.axes))
            blocks[term[:2]] = blocks[term[:2]] - pencils.column(on_wall) * one
    return blocks


def _blocks(
    spaces: "Spaces", terms: Terms, tests: Sequence[Tensor] = (), trials: Sequence[Tensor] = ()
) -> Blocks:
    """Between these functions, or else from values to values."""
    pencils, blocks = _pencils(spaces), dict[tuple[int, int], Tensor]()
    one = pencils.derivative([0] * len(spaces.grid.axes))
    for (row, column, orders, _), weight in terms:
        test, trial = (tests[row], trials[column]) if tests else (one, one)
        value = with_samples(spaces.value(weight), spaces.grid)
        blocks[row, column] = blocks.get((row, column), 0) + pencils.term(
            orders, value, test, trial
        )
    return blocks


def _product(first: Blocks, second: Blocks) -> Blocks:
    found: dict[tuple[int, int], Tensor] = {}
    for ((row, inner), left), ((other, column), right) in product(first.items(), second.items()):
        if inner == other:
            found[row, column] = found.get((row, column), 0) + chained(left, right)
    return found


def _pseudo_inverse(blocks: Blocks, sizes: list[int]) -> Blocks:
    """Each row and each column of blocks is first scaled to size 1, so units don't matter."""
    every, some = range(len(sizes)), next(iter(blocks.values()))
    matrices = side_by_side(
        [
            side_by_side(
                [blocks.get((r, c), some.new_zeros(sizes[r], sizes[c])) for c in every], -1
            )
            for r in every
        ],
        -2,
    )

    def scales(parts: Sequence[Tensor]) -> list[Tensor]:
        sizes = [part.detach().abs().amax((-2, -1), keepdim=True) for part in parts]
        return [1 / size.where(size > 0, 1) for size in sizes]

    left = scales(parts := matrices.split(sizes, -2))
    matrices = torch.cat(list(map(torch.mul, left, parts)), -2)
    right = scales(parts := matrices.split(sizes, -1))
    matrices = torch.cat(list(map(torch.mul, right, parts)), -1)
    if is_live(matrices) or matrices.is_meta:
        inverse = torch.linalg.pinv(matrices, rtol=_RANK)
    else:
        # An SVD costs ten inverses, and few modes need one.
        inverse = torch.linalg.inv_ex(matrices)[0]
        is_singular = ~(inverse.abs().amax((-2, -1)) < 1e-3 / _RANK)
        inverse[is_singular] = torch.linalg.pinv(matrices[is_singular], rtol=_RANK)
    return {
        (c, r): right[c] * block * left[r]
        for c, part in enumerate(inverse.split(sizes, -2))
        for r, block in enumerate(part.split(sizes, -1))
    }
