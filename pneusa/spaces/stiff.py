"""The stiff operator L = M⁻¹ Σ weight · derivative, as a number or a matrix for each mode.

Along a series with constant weights, a derivative is a number for each mode. Along a *dense* axis
it is a Galerkin matrix. Along each *separated* axis L is diagonal in that axis's own
eigenfunctions, which is the fast diagonalisation method (Lynch, Rice and Thomas, 1964).
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from operator import sub
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.equation import Term
from pneusa.spaces.bases import Map
from pneusa.spaces.constraints import Projector
from pneusa.spaces.galerkin import Spaces
from pneusa.spaces.grid import chain
from pneusa.spaces.pencils import (
    Pencils,
    Span,
    along,
    by_component,
    chained,
    inverse,
    side_by_side,
    with_samples,
)
from pneusa.values import is_live

# Eigenvectors are used while they magnify rounding at most this much, and while the eigenvalues of
# coupled components differ by at least this share of the largest. Else L stays a matrix.
_CONDITION, _SEPARATION = 1e5, 1e-9


class Nested(NamedTuple):
    """outside · ∂^orders (inside · term), along dense axes."""

    term: Term
    orders: tuple[int, ...]
    outside: Tensor
    inside: Tensor


class StiffOperator:
    """Assembles L from the values of its weights, and is differentiable in them.

    Args:
        weights: By term. One may vary by sample, along the dense axes, and along one separated
            axis if it is of a derivative along that.
        modes: How many modes evolve along each axis.
        dense: The axes along which L is a matrix.
        separated: The axes between walls along which it is diagonalised one axis at a time.
        fluxes: The terms a ∂²u to take as ∂(a ∂u) between walls, which conserves the integral of u.
        nested: Further terms, whose weights vary only by sample and along the dense axes.
    """

    def __init__(
        self,
        spaces: Spaces,
        weights: Mapping[Term, Tensor],
        modes: Sequence[int],
        *,
        dense: Sequence[int] = (),
        separated: Sequence[int] = (),
        fluxes: Collection[Term] = (),
        nested: Collection[Nested] = (),
    ) -> None:
        self._spaces, self._grid, self._modes = spaces, spaces.grid, modes
        self._weights = {term: with_samples(w, self._grid) for term, w in weights.items()}
        self._pencils = Pencils(self._grid, dense, separated)
        self._components = range(len(spaces.equation.state))
        self._spans = [
            self._pencils.joined([spaces.span(component, i, modes[i]) for i in dense])
            for component in self._components
        ]
        self._eigenbases = [
            {index: self._eigenbasis(component, index) for index in separated}
            for component in self._components
        ]
        # By row and column, each shaped (sample, *modes, test function, trial function).
        self._blocks: dict[tuple[int, int], Tensor] = {}
        for term, weight in self._weights.items():
            at, test, orders = (term.row, term.column), self._spans[term.row].test, term.orders
            if term in fluxes:
                walls = set(dense) & set(spaces.walled)
                outer = [int(order == 2 and index in walls) for index, order in enumerate(orders)]
                test = test @ self._pencils.derivative(outer)
                term = term._replace(orders=tuple(map(sub, orders, outer)))
            self._blocks[at] = self._blocks.get(at, 0) + self._matrices(term, weight, test)
        for term, orders, outside, inside in nested:
            at, test = (term.row, term.column), self._spans[term.row].test
            test = test * self._pencils.column(outside).mT @ self._pencils.derivative(orders)
            self._blocks[at] = self._blocks.get(at, 0) + self._matrices(term, inside, test)

    def symbol(self) -> tuple[Tensor, bool]:
        """For a series along every axis and M = 1: L by mode, and whether it couples components.

        It is shaped (row, sample, *modes), or if it couples them (row, column, sample, *modes).
        """
        grid, rows = self._grid, self._components
        if not self._spaces.equation.linear_keeps_constraints:
            whole = self._joint() * grid.tensor(grid.mask(grid.shape)[..., None, None])
            return whole.movedim((-2, -1), (0, 1)), True
        coupled = any(row != column for row, column in self._blocks)
        zero = grid.tensor(0 * grid.mask(grid.shape)[None])
        places = [(row, column) for row in rows for column in (rows if coupled else [row])]
        entries = [self._blocks[at][..., 0, 0] if at in self._blocks else zero for at in places]
        symbol = torch.stack(torch.broadcast_tensors(*entries))
        return symbol.unflatten(0, (len(rows), len(rows))) if coupled else symbol, coupled

    def factorised(self) -> tuple[Map, Map, Tensor, bool]:
        """(analyse, synthesise, symbol, coupled), for L y = synthesise(symbol · analyse(y)).

        The symbol holds L's eigenvalues. It holds matrices where the eigenvectors are ill
        conditioned, and where L has a derivative, as they have none where eigenvalues meet.
        """
        grid, pencils, count = self._grid, self._pencils, len(self._components)
        # Zero for the modes of a series that are cut off, whose rounding L might grow.
        matrices = self._joint() * grid.tensor(pencils.series.mask(self._modes)[..., None, None])
        trial = _block_diagonal([span.trial for span in self._spans])
        coordinates = _block_diagonal([span.coordinates for span in self._spans])
        is_diagonal, is_fixed = matrices.shape[-1] == 1, not (is_live(trial) or is_live(matrices))
        sizes = [span.trial.shape[-1] for span in self._spans]
        if not is_diagonal and is_fixed and (found := _eigenvectors(matrices, sizes)):
            values, vectors, inverted = found
            trial = trial.to(vectors.dtype) @ vectors
            coordinates = inverted @ coordinates.to(vectors.dtype)
            matrices, is_diagonal = values[..., None], True
        if pencils.series.is_complex:
            matrices = matrices.to(grid.dtype.to_complex())

        analyse: list[Map] = [pencils.analysis(), lambda parts: parts.movedim(0, -2).flatten(-2)]
        synthesise: list[Map] = [
            lambda joint: joint.unflatten(-1, (count, -1)).movedim(-2, 0),
            pencils.synthesis(),
        ]
        if self._eigenbases[0]:
            analyse.insert(0, self._along_separated(lambda span: span.test))
            synthesise.append(self._along_separated(lambda span: span.trial))
        if trial.is_complex():
            analyse.append(lambda joint: joint.to(grid.dtype.to_complex()))
        if trial.shape[-2:] != (1, 1):
            analyse.append(pencils.multiplier(coordinates))
            synthesise.insert(0, pencils.multiplier(trial))
        symbol = matrices[..., 0] if is_diagonal else matrices
        return chain(analyse), chain(synthesise), symbol, not is_diagonal

    def _joint(self) -> Tensor:
        """All components' matrix for each mode, within the states that keep any constraints."""
        matrices = side_by_side([self._solved_row(row) for row in self._components], -2)
        if not self._spaces.equation.pressures:
            return matrices
        projector = Projector(self._spaces, self._modes).matrices(self._spans)
        return chained(projector, matrices, projector)

    def _matrices(self, term: Term, weight: Tensor, test: Tensor) -> Tensor:
        """One term's matrix for each mode."""
        pencils, orders = self._pencils, term.orders
        factors = []
        for index, own in self._eigenbases[term.row].items():
            applied = self._grid.differences(index, orders[index]) @ own.trial
            if weight.shape[index + 1] > 1:
                applied = weight.reshape(len(weight), -1, 1) * applied
                weight = weight.new_ones([1] * weight.dim())
            diagonal = (own.test * applied.mT).sum(-1)
            shape = [diagonal.shape[-1] if i == index else 1 for i in range(len(orders))]
            factors.append(diagonal.reshape(-1, *shape, 1, 1))
        trial = self._spans[term.column].trial
        return reduce(
            torch.mul, factors, pencils.term(orders, weight, test, trial, term.inversions)
        )

    def _solved_row(self, row: int) -> Tensor:
        """One component's blocks side by side, times M⁻¹."""
        test = self._spans[row].test
        masses = (
            self._matrices(Term(row, row, orders), with_samples(weight, self._grid), test)
            for orders, weight in self._spaces.mass(row).items()
        )
        mass = reduce(torch.add, masses)
        zeros = (mass.new_zeros(*mass.shape[:-1], span.trial.shape[-1]) for span in self._spans)
        blocks = [zero + self._blocks.get((row, column), 0) for column, zero in enumerate(zeros)]
        right = side_by_side(blocks, -1)
        return inverse(mass).to(right.dtype) @ right

    def _eigenbasis(self, component: int, index: int) -> Span:
        """The eigenfunctions of the highest derivatives along a separated axis.

        They are padded with zeros to one for each point, and are constants to any derivative.
        """
        grid, conditions = self._grid, [own[index] for own in self._spaces.equation.conditions]
        span = self._spaces.span(component, index, self._modes[index])
        own = {
            term: _profile(weight[0], index) * grid.differences(index, term.orders[index])
            for term, weight in self._weights.items()
            if sum(term.orders) == term.orders[index] > 0
            and conditions[term.row] == conditions[component]
        }
        trial, test = span.trial, span.galerkin()
        if own:
            block = max(own, key=lambda term: term.orders[index])[:2]
            operator = sum(matrix for term, matrix in own.items() if term[:2] == block)
            values, vectors = torch.linalg.eig((test @ operator @ trial).detach())
            # A rare complex pair is replaced by the real plane that it spans.
            vectors = torch.where(values.imag[..., None, :] < 0, vectors.imag, vectors.real)
            trial, test = trial @ vectors, torch.linalg.inv(vectors) @ test
        missing = grid.shape[index] - trial.shape[-1]
        test = torch.nn.functional.pad(test, (0, 0, 0, missing))
        return Span(torch.nn.functional.pad(trial, (0, missing)), test, test)

    def _along_separated(self, matrix: Callable[[Span], Tensor]) -> Map:
        return by_component(
            [
                chain(along(matrix(span), index, self._grid) for index, span in own.items())
                for own in self._eigenbases
            ]
        )


def _profile(weight: Tensor, index: int) -> Tensor:
    """Along one axis, as a column."""
    return weight.movedim(index, 0).reshape(weight.shape[index], -1).mean(dim=1, keepdim=True)


def _eigenvectors(matrices: Tensor, sizes: list[int]) -> tuple[Tensor, Tensor, Tensor] | None:
    """The eigenvalues, eigenvectors V and V⁻¹, if those are well conditioned.

    `sizes` are those of the components' blocks. A way into the eigenbasis and back magnifies
    rounding by |V| |V⁻¹|. Between two components that is their coupling over a gap between
    eigenvalues, so comparing it with the coupling finds a Jordan block in any units.
    """

    def by_block(entries: Tensor) -> Tensor:
        rows = entries.abs().split(sizes, -2)
        return torch.stack([torch.stack([b.max() for b in row.split(sizes, -1)]) for row in rows])

    if not matrices.isfinite().all():
        return None
    values, vectors = torch.linalg.eig(matrices)
    if not matrices.is_complex() and not values.imag.any():
        values, vectors = values.real, vectors.real
    inverted, failed = torch.linalg.inv_ex(vectors)
    growth, radius = by_block(vectors.abs() @ inverted.abs()), values.abs().max()
    coupling = by_block(matrices)
    is_apart = (coupling == 0) | (growth * radius * _SEPARATION < coupling)
    is_sound = not failed.any() and radius > 0 and growth.diagonal().max() < _CONDITION
    is_sound = is_sound and (is_apart | torch.eye(len(sizes)).to(is_apart)).all()
    return (values, vectors, inverted) if is_sound else None


def _block_diagonal(blocks: list[Tensor]) -> Tensor:
    widths = np.cumsum([0, *(block.shape[-1] for block in blocks)]).tolist()
    padded = [
        torch.nn.functional.pad(block, (widths[at], widths[-1] - widths[at + 1]))
        for at, block in enumerate(blocks)
    ]
    return side_by_side(padded, -2)
