"""The stiff part of a system, as an operator L whose exponential is cheap.

`ExpRK4` takes the rest to be the whole rate minus L, so L needs only to come close. It holds every
linear term that it can, exactly. A diffusivity that varies along an axis that it can't follow
enters by its largest value. One that varies in time is frozen, until it has drifted.
"""

from collections.abc import Mapping
from functools import cached_property
from math import pi, prod
from operator import sub

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Condition, Key, in_background, local_slopes
from pneusa.equations.operators import TIME
from pneusa.numerics.integrators import LinearOperator
from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.system import System
from pneusa.spaces.bases import Map
from pneusa.spaces.galerkin import Pencils, Span, along, differences, inverse
from pneusa.spaces.grid import chain
from pneusa.values import is_live

# The most points of a series on one axis, and values between several walls, in a dense matrix.
_DENSE_POINTS, _DENSE_VALUES = 128, 1100
# Eigenvectors are used up to this condition number, and beyond it functions of matrices.
_CONDITION = 1e5
# L is made again when a diffusivity leaves this range of the one that L holds.
_DRIFT = (0.85, 1.15)
# A diffusivity in L is at least this share of its largest value.
_FLOOR = 0.03
# Up to this many values in all, each sample's L has its own diffusivity.
_PROFILE_VALUES = 2**12
_RK4_RADIUS = 2.6


def needs_splitting(discrete: Discretisation) -> bool:
    """Whether L is no longer one number, or one small matrix, for each mode."""
    return bool(discrete.spaces.walled or discrete.equation.masses)


def has_varying_diffusion(discrete: Discretisation) -> bool:
    equation = discrete.equation
    return any(
        row == column and _is_diffusive(orders) and equation.calculus.pull_constant(weight)[1] != 1
        for (row, column, orders), weight in local_slopes(equation.rates, equation.calculus).items()
    )


class Splitting:
    """Calling it gives L, as of the state that `follow` was last given."""

    def __init__(self, system: System) -> None:
        self._system, discrete = system, system.discrete
        self._grid, self._spaces, state = discrete.grid, discrete.spaces, discrete.equation.state
        self._slopes = local_slopes(system.rates, discrete.equation.calculus)
        moving = (*state, *map(in_background, state), TIME)
        fixed: dict[Key, Expr] = {}
        varying: dict[Key, Expr] = {}
        for key, weight in self._slopes.items():
            if weight.has(*moving) and _is_diffusive(key[2]):
                varying[key] = weight
            elif (part := weight.as_independent(*moving, as_Add=True)[0]) != 0:
                fixed[key] = part
        values = {key: self._padded(discrete.constant(weight)) for key, weight in fixed.items()}
        self._dense = self._dense_axes(values)
        reduced = {key: self._followed(key, weight) for key, weight in values.items()}
        self._fixed = {key: weight for key, weight in reduced.items() if weight is not None}
        self._varying, self.varies = list(varying), bool(varying)
        self._evaluator = Evaluator(discrete, list(varying.values()), system.background)
        self._held: dict[Key, Tensor] = {}
        self._frozen: LinearOperator | None = None

    @torch.no_grad()
    def follow(self, state: State, times: np.ndarray, samples: np.ndarray) -> bool:
        """Whether L has changed. `times` are one for all samples, or one for each."""
        if not self.varies:
            return self._frozen is None
        drive = next(self._evaluator.drives(times[None], samples))
        weights = map(self._padded, self._evaluator(state.detach(), drive))
        found = {key: self._bound(w) for key, w in zip(self._varying, weights, strict=True)}
        if self._held:
            # A step that has gone astray is no reason to change.
            if not all(weight.isfinite().all() for weight in found.values()):
                return False
            if all(_is_near(found[key], held) for key, held in self._held.items()):
                return False
        self._held, self._frozen = {k: v.nan_to_num(0, 0, 0) for k, v in found.items()}, None
        return True

    def _bound(self, weight: Tensor) -> Tensor:
        """A diffusivity's profile along the dense axes, at its largest along the others."""
        is_few = len(weight) * self._grid.size <= _PROFILE_VALUES
        kept = [index + 1 for index in self._dense] + [0] * (is_few and bool(self._dense))
        weight = weight.detach()
        if lost := [dim for dim in range(weight.dim()) if dim not in kept]:
            weight = _largest(weight, lost)
        # Where it vanishes, as ahead of a front, it may soon not.
        floor = _FLOOR * _largest(weight, range(1, weight.dim()))
        return weight.where(weight.abs() > floor.abs(), floor)

    def __call__(self) -> LinearOperator:
        self._frozen = self._frozen or self._freeze({**self._fixed, **self._held})
        return self._frozen

    @torch.no_grad()
    def stable_step(self, state: State, t: float) -> float:
        """Roughly, for the terms that L leaves out."""
        system, axes, count = self._system, self._grid.axes, len(state)
        evaluator = Evaluator(system.discrete, list(self._slopes.values()), system.background)
        held = {*self._fixed, *self._varying}
        damped = {row for row, column, orders in held if row == column and _is_diffusive(orders)}
        sizes = np.zeros((count, count))
        for key, weight in zip(self._slopes, evaluator(state, evaluator.drive_at(t)), strict=True):
            if key in self._varying or (key in self._fixed and _is_diffusive(key[2])):
                continue
            # Diffusion damps the short waves that the points near a wall could hold.
            numbers = [
                a.points**2 / a.length / 2
                if a.polynomial and key[0] not in damped
                else pi / a.spacing
                for a in axes
            ]
            left = self._spaces.mass(key[0]).items()
            mass = sum(float(w.abs().max()) * prod(np.power(numbers, o)) for o, w in left)
            size = float((weight - self._fixed.get(key, 0)).abs().max())
            sizes[key[:2]] += size * prod(np.power(numbers, key[2])) / mass
        radius = np.abs(np.linalg.eigvals(np.nan_to_num(sizes, posinf=0))).max()
        return _RK4_RADIUS / radius if radius else np.inf

    def _padded(self, weight: Tensor) -> Tensor:
        return weight[(None,) * (len(self._grid.axes) + 1 - weight.dim())]

    def _dense_axes(self, weights: Mapping[Key, Tensor]) -> list[int]:
        grid, walled = self._grid, self._spaces.walled
        if len(walled) == 1 or self._system.discrete.equation.masses:
            return walled
        # One axis's eigenfunctions at a time only approximate a mixed derivative.
        is_mixed = any(sum(orders[index] > 0 for index in walled) > 1 for *_, orders in weights)
        size = len(self._system.explicit) * prod(grid.shape[index] for index in walled)
        if is_mixed and len(walled) == len(grid.axes) and size <= _DENSE_VALUES:
            return walled
        varies = any(w.shape[-1] > 1 for key, w in weights.items() if _is_diffusive(key[2]))
        is_small = len(grid.axes) == 1 and grid.size <= _DENSE_POINTS
        return [0] if varies and is_small else []

    def _followed(self, key: Key, weight: Tensor) -> Tensor | None:
        """As much of a term's weight as L can follow."""
        (row, column, orders), lost = key, []
        for index, axis in enumerate(self._grid.axes):
            if index in self._dense:
                continue
            if axis.polynomial:
                own, other = (self._conditions(component, index) for component in (row, column))
                if own != other or (orders[index] and len(own) < 2):
                    return None
                if any(condition.is_pole for condition in own) and orders[index]:
                    continue
            if orders[index] % 2 and not axis.periodic:
                return None
            lost += [index + 1] * (weight.shape[index + 1] > 1)
        if not lost:
            return weight
        return _largest(weight, lost) if _is_diffusive(orders) else None

    def _conditions(self, component: int, index: int) -> tuple[Condition, ...]:
        return self._system.discrete.equation.conditions[component][index]

    @cached_property
    def _pencils(self) -> Pencils:
        return Pencils(self._grid, self._dense)

    def _freeze(self, weights: Mapping[Key, Tensor]) -> LinearOperator:
        grid, pencils, modes = self._grid, self._pencils, self._system.modes
        components = range(len(self._system.explicit))
        spans = [
            pencils.joined([self._spaces.span(c, i, modes[i]) for i in self._dense])
            for c in components
        ]
        bases = [
            {
                index: self._eigenbasis(c, index, weights)
                for index in self._spaces.walled
                if index not in self._dense
            }
            for c in components
        ]

        def term(row: int, column: int, orders: tuple[int, ...], weight: Tensor) -> Tensor:
            factor = weight.new_ones([1] * weight.dim())
            for index, (trial, test, _) in bases[row].items():
                applied = differences(grid, index, orders[index]) @ trial
                if weight.shape[index + 1] > 1:
                    applied = weight.reshape(len(weight), -1, 1) * applied
                    weight = weight.new_ones([1] * weight.dim())
                diagonal = (test * applied.mT).sum(-1)
                shape = [diagonal.shape[-1] if i == index else 1 for i in range(len(orders))]
                factor = factor * diagonal.reshape(-1, *shape)
            test = spans[row].test
            if (row, column, orders) in self._held:
                # As ∂(a ∂u), a frozen diffusivity conserves what the equation does.
                outer = [
                    int(n == 2 and i in self._dense and i in self._spaces.walled)
                    for i, n in enumerate(orders)
                ]
                test, orders = test @ pencils.derivative(outer), tuple(map(sub, orders, outer))
            matrix = pencils.term(orders, weight, test, spans[column].trial)
            return factor[..., None, None] * matrix

        rows = []
        for row in components:
            left = sum(
                term(row, row, o, self._padded(w)) for o, w in self._spaces.mass(row).items()
            )
            assert isinstance(left, Tensor)
            blocks = [left.new_zeros(*left.shape[:-1], span.trial.shape[-1]) for span in spans]
            for (at, column, orders), weight in weights.items():
                if at == row:
                    blocks[column] = blocks[column] + term(row, column, orders, weight)
            right = _side_by_side(blocks, -1)
            rows.append(inverse(left).to(right.dtype) @ right)
        matrices = _side_by_side(rows, -2) * self._kept_modes()
        return self._diagonalised(matrices, spans, bases)

    def _kept_modes(self) -> Tensor:
        """Zero for the modes of a series that are cut off, whose rounding L might grow."""
        grid, mask = self._grid, np.ones([1] * len(self._grid.axes))
        periodic = [index for index, axis in enumerate(grid.axes) if axis.periodic]
        for index, (axis, modes) in enumerate(zip(grid.axes, self._system.modes, strict=True)):
            if index not in self._dense and not axis.polynomial:
                numbers = np.abs(axis.mode_numbers(signed=index in periodic[:-1]))
                mask = mask * grid.along(index, numbers <= axis.highest_mode(modes))
        return grid.tensor(mask[..., None, None])

    def _eigenbasis(self, component: int, index: int, weights: Mapping[Key, Tensor]) -> Span:
        """The eigenfunctions along one of several walled axes, padded to one for each point."""
        grid, conditions = self._grid, self._conditions(component, index)
        span = self._spaces.span(component, index, self._system.modes[index])
        own = {
            key: weight[0].reshape(-1, 1) * differences(grid, index, key[2][index])
            for key, weight in weights.items()
            if sum(key[2]) == key[2][index] > 0 and self._conditions(key[0], index) == conditions
        }
        trial, test = span.trial, span.coordinates
        if own:
            pair = max(own, key=lambda key: key[2][index])[:2]
            operator = sum(matrix for key, matrix in own.items() if key[:2] == pair)
            values, vectors = torch.linalg.eig((span.galerkin() @ operator @ trial).detach())
            # A rare complex pair is replaced by the real plane that it spans.
            vectors = torch.where(values.imag[..., None, :] < 0, vectors.imag, vectors.real)
            trial, test = trial @ vectors, torch.linalg.inv(vectors) @ span.galerkin()
        else:
            test = span.galerkin()
        missing = grid.shape[index] - trial.shape[-1]
        test = torch.nn.functional.pad(test, (0, 0, 0, missing))
        return Span(torch.nn.functional.pad(trial, (0, missing)), test, test)

    def _diagonalised(
        self, matrices: Tensor, spans: list[Span], bases: list[dict[int, Span]]
    ) -> LinearOperator:
        grid, pencils = self._grid, self._pencils
        into, out_of = (
            [chain(along(span[part], i, grid) for i, span in own.items()) for own in bases]
            for part in (1, 0)
        )
        # From the coordinates in the spans to the values of all components, and back.
        trial = _block_diagonal([span.trial for span in spans])
        coordinates = _block_diagonal([span.coordinates for span in spans])
        is_diagonal = matrices.shape[-1] == 1
        is_fixed = not (_carries_derivative(trial) or _carries_derivative(matrices))
        if not is_diagonal and is_fixed and (found := _eigenvectors(matrices)):
            values, vectors, inverted = found
            trial = trial.to(vectors.dtype) @ vectors
            coordinates = inverted @ coordinates.to(vectors.dtype)
            matrices, is_diagonal = values[..., None], True
        is_plain = trial.shape[-2:] == (1, 1)
        forward, backward = (
            chain([]) if is_plain else pencils.multiplier(part) for part in (coordinates, trial)
        )
        dtype = grid.dtype.to_complex() if trial.is_complex() else None

        def each(maps: list[Map], state: Tensor) -> Tensor:
            if not bases[0]:
                return state
            return torch.stack([f(part) for f, part in zip(maps, state.unbind(), strict=True)])

        def analyse(state: Tensor) -> Tensor:
            vectors = pencils.analyse(each(into, state)).movedim(0, -2).flatten(-2)
            return forward(vectors.to(dtype) if dtype else vectors)

        def synthesise(vectors: Tensor) -> Tensor:
            parts = backward(vectors).unflatten(-1, (len(spans), -1)).movedim(-2, 0)
            return each(out_of, pencils.synthesise(parts))

        if pencils.is_complex:
            matrices = matrices.to(grid.dtype.to_complex())
        symbol = matrices[..., 0] if is_diagonal else matrices
        return LinearOperator(analyse, synthesise, symbol, not is_diagonal)


def _is_diffusive(orders: tuple[int, ...]) -> bool:
    return any(orders) and not any(order % 2 for order in orders)


def _is_near(weight: Tensor, held: Tensor) -> bool:
    if weight.shape != held.shape:
        return False
    size, before = weight.abs(), held.abs()
    return bool(((_DRIFT[0] * before <= size) & (size <= _DRIFT[1] * before)).all())


def _largest(weight: Tensor, dims: range | list[int]) -> Tensor:
    low, high = weight.amin(tuple(dims), keepdim=True), weight.amax(tuple(dims), keepdim=True)
    return high.where(high >= -low, low)


def _carries_derivative(tensor: Tensor) -> bool:
    """Eigenvectors have no derivative where eigenvalues meet, and functions of matrices do."""
    return is_live(tensor)


def _eigenvectors(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """The eigenvalues, eigenvectors and their inverse, if those are well conditioned."""
    if not matrices.isfinite().all():
        return None
    values, vectors = torch.linalg.eig(matrices)
    if not matrices.is_complex() and not values.imag.any():
        values, vectors = values.real, vectors.real
    inverted, failed = torch.linalg.inv_ex(vectors)
    # The eigenvalues' own condition numbers, which the fields' units don't change.
    condition = (inverted.abs() @ vectors.abs()).diagonal(0, -2, -1).max()
    return None if failed.any() or not condition < _CONDITION else (values, vectors, inverted)


def _side_by_side(blocks: list[Tensor], dim: int) -> Tensor:
    shape = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*shape, -1, -1) for block in blocks], dim)


def _block_diagonal(blocks: list[Tensor]) -> Tensor:
    widths = np.cumsum([0, *(block.shape[-1] for block in blocks)]).tolist()
    padded = [
        torch.nn.functional.pad(block, (widths[at], widths[-1] - widths[at + 1]))
        for at, block in enumerate(blocks)
    ]
    return _side_by_side(padded, -2)
