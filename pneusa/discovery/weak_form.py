"""An equation's weak residual on noisy snapshots, with the covariance that their noise gives it.

Each term F is linearised about the smoothed snapshots ū:

    ⟨φ, F(u)⟩ ≈ ⟨φ, F(ū)⟩ + ⟨F′(ū)* φ, u − ū⟩.

So no noisy value is differentiated or raised to a power, and the smoothing's own error enters
only squared. The residual r is linear in the noise, r = L n, and has the covariance C = σ² L Lᵀ.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations_with_replacement, product
from math import comb, prod
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array
from sympy import Expr

from pneusa.discovery.snapshots import Snapshots
from pneusa.discovery.terms import Orders, Term, Terms
from pneusa.discovery.tiles import Tile, along, cardinal, cover
from pneusa.equations.operators import TIME, jets, slope
from pneusa.equations.program import bound
from pneusa.inverse.subsets import column_lengths
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem

_JITTER = 1e-11
_DRAWS, _KEPT = 2, 0.003


class Integrand(NamedTuple):
    """(∂^orders expression) at ū, times u − ū of an observed `component` if there is one."""

    expression: Expr
    orders: Orders
    component: int | None


@dataclass(frozen=True)
class Misfit:
    """Of an equation with some weights w₀, whose first is that of the given terms and is 1.

    Attributes:
        chi_squared: rᵀ C⁻¹ r, the squared size of the `correction`.
        correction: The least change to the snapshots that makes r zero, in units of their noise.
        factor: R, such that the χ² of nearby weights is about |R w|².
    """

    chi_squared: float
    correction: np.ndarray
    factor: np.ndarray


class WeakForm:
    """The residual Σ wⱼ ⟨φ, Fⱼ⟩ of the `columns` Fⱼ, for every test function φ."""

    def __init__(self, terms: Terms, columns: Sequence[Term], samples: Sequence[Snapshots]) -> None:
        self.columns = len(columns)
        self.parts = 1 + max(piece.part for piece in columns[0])
        entries = [_linearised(terms, column) for column in columns]
        # Each integral is a derivative of an integrand; each column is a sum of integrals.
        self._integrals = list(dict.fromkeys(key for own in entries for _, key, _ in own))
        self._integrands = list(dict.fromkeys(integrand for integrand, _ in self._integrals))
        numbers = {key: at for at, key in enumerate(self._integrals)}
        self._mixing = np.zeros((self.columns, self.parts, len(numbers)))
        for column, own in enumerate(entries):
            for part, key, weight in own:
                self._mixing[column, part, numbers[key]] += weight
        highest = np.max([orders for _, orders in self._integrals], axis=0).clip(min=1)
        self.tiles = cover(samples, tuple(highest.tolist()), self.parts)
        self.equations = self.parts * sum(prod(tile.functions) for tile in self.tiles)
        self._arrays = [_evaluate(terms, self._integrands, tile) for tile in self.tiles]
        everything, rng = list(range(self.columns)), np.random.default_rng(0)
        # By tile, the columns of the snapshots, and their changes with some draws of noise.
        self._values, self._draws = [], []
        for at, tile in enumerate(self.tiles):
            rest = tile.of(tile.snapshots.values) - tile.of(tile.snapshots.smooth)
            smooth = self._integrate(at, everything, None)
            self._values.append(smooth + self._integrate(at, everything, rest))
            draws = tile.noise * rng.standard_normal((_DRAWS, *rest.shape))
            self._draws.append(np.stack([self._integrate(at, everything, n) for n in draws]))
        # A term such as log(u) is no candidate where u is negative.
        self.is_finite = np.isfinite(np.vstack(self._values)).all(axis=0)
        for matrix in (*self._values, *self._draws):
            matrix[..., ~self.is_finite] = 0

    def signal_factor(self, weights: np.ndarray) -> np.ndarray:
        """R, such that |R w|² estimates what any w misses without noise, weighted by C(weights)⁻¹.

        The noise's part of the Gram matrix is taken from draws, and removed but for a small share.
        """
        values, draws = [], list[np.ndarray]()
        for at, tile in enumerate(self.tiles):
            whiten = _whitening(tile, self._slopes(at, weights), self.parts)
            values.append(whiten(self._values[at]))
            draws += map(whiten, self._draws[at])
        lengths = column_lengths(np.vstack(values))
        factor, noise = (np.linalg.qr(np.vstack(rows) / lengths, "r") for rows in (values, draws))
        ratios = noise @ np.linalg.pinv(factor, rtol=1e-12)
        shares, directions = np.linalg.eigh(ratios.T @ ratios / _DRAWS)
        kept = 1 - (1 - _KEPT) * shares.clip(0, 1)
        return np.sqrt(kept)[:, None] * directions.T @ factor * lengths

    def misfit(self, weights: np.ndarray, wanted: Sequence[int]) -> Misfit:
        """A Gauss–Helmert step: the `wanted` columns are taken at the corrected snapshots, since
        noise that they shared with the residual would bias the weights towards zero."""
        corrections, rows = [], []
        for at, (tile, values) in enumerate(zip(self.tiles, self._values, strict=True)):
            slopes = self._slopes(at, weights)
            whiten = _whitening(tile, slopes, self.parts)
            residual = whiten(values @ weights)
            multipliers = whiten(residual, trans="T").reshape(self.parts, *tile.functions)
            correction = _adjoint(tile, slopes, multipliers)
            columns = whiten(
                values[:, wanted] - self._integrate(at, wanted, tile.noise * correction)
            )
            rows.append(np.column_stack([residual - columns @ weights[wanted], columns]))
            corrections.append(correction.ravel().astype(np.float32))
        factor = np.zeros((min(1 + len(wanted), self.equations), self.columns))
        factor[:, [0, *wanted]] = np.linalg.qr(np.vstack(rows), "r")
        return Misfit(float(np.sum((factor @ weights) ** 2)), np.concatenate(corrections), factor)

    def _integrate(self, at: int, columns: Sequence[int], change: np.ndarray | None) -> np.ndarray:
        """The columns at ū, or their change with u; shaped (equation, column)."""
        tile, arrays, mixing = self.tiles[at], self._arrays[at], self._mixing[columns]
        done: dict[tuple[Integrand, Orders], np.ndarray] = {}

        def integral(integrand: Integrand, orders: Orders) -> np.ndarray:
            if not orders:
                factor = 1 if change is None else change[integrand.component]
                return np.broadcast_to(arrays[integrand] * factor, tile.shape)
            if (integrand, orders) not in done:
                dim, inner = len(orders) - 1, integral(integrand, orders[:-1])
                done[integrand, orders] = along(tile.sides[dim].weights[orders[dim]], inner, dim)
            return done[integrand, orders]

        integrals = np.zeros((len(self._integrals), prod(tile.functions)))
        with np.errstate(invalid="ignore", over="ignore"):
            for index in np.flatnonzero(mixing.any(axis=(0, 1))):
                integrand, orders = self._integrals[index]
                if (integrand.component is None) == (change is None):
                    integrals[index] = integral(integrand, orders).ravel()
        sums = csr_array(mixing.reshape(-1, len(integrals))) @ integrals
        return sums.reshape(len(columns), self.parts * prod(tile.functions)).T

    def _slopes(self, at: int, weights: np.ndarray) -> "Slopes":
        tile, slopes = self.tiles[at], Slopes(dict)
        total = np.tensordot(weights, self._mixing, 1)
        for part, index in zip(*np.nonzero(total), strict=True):
            integrand, orders = self._integrals[index]
            if (component := integrand.component) is not None:
                weight, own = (
                    total[part, index] * tile.snapshots.noise[component],
                    slopes[part, orders],
                )
                own[component] = own.get(component, 0) + weight * self._arrays[at][integrand]
        return slopes


# σ L: by the equation's part and the derivative on φ, the factor of each component's noise.
Slopes = defaultdict[tuple[int, Orders], dict[int, np.ndarray]]


def _linearised(terms: Terms, term: Term) -> list[tuple[int, tuple[Integrand, Orders], float]]:
    """Each part, integral and weight. By Leibniz, s ∂ʲe = Σᵢ (−1)ʲ⁻ⁱ (j choose i) ∂ⁱ(e ∂ʲ⁻ⁱs)."""
    entries = []
    for part, outer, expression in term:
        weight, rest = expression.as_coeff_Mul()
        entries.append((part, (Integrand(rest, (0,) * len(outer), None), outer), float(weight)))
        for jet in jets([rest], terms.problem.equation.state):
            component, inner = terms.source_of(jet)
            factor, gradient = slope(rest, jet).as_coeff_Mul()
            for moved in product(*(range(n + 1) for n in inner)):
                kept = tuple(j - i for j, i in zip(inner, moved, strict=True))
                if not (any(kept) and gradient.is_number):
                    count = (-1) ** sum(kept) * prod(map(comb, inner, moved))
                    key = (
                        Integrand(gradient, kept, component),
                        tuple(map(sum, zip(outer, moved, strict=True))),
                    )
                    entries.append((part, key, float(weight * factor * count)))
    return entries


class OnMesh:
    """Binds a sample's constants and coefficient fields to a mesh in time and space."""

    def __init__(self, problem: Problem, sample: int, mesh: Sequence[np.ndarray]) -> None:
        self.discrete, self.mesh = Discretisation(problem.select([sample])), mesh

    def value(self, leaf: Expr) -> torch.Tensor:
        axes, values = self.discrete.problem.axes, self.discrete.value(leaf).detach().numpy()
        values = values.reshape((1,) * (1 + len(axes) - values.ndim) + values.shape)
        for dim, axis in enumerate(axes, 1):
            if values.shape[dim] > 1:
                values = along(cardinal(axis.coordinates)(self.mesh[dim]), values, dim)
        return torch.from_numpy(values)

    def operator(self, node: Expr) -> NoReturn:
        raise AssertionError(f"{node} is not pointwise.")


def _evaluate(
    terms: Terms, integrands: Sequence[Integrand], tile: Tile
) -> dict[Integrand, np.ndarray]:
    mesh = [points[cut] for points, cut in zip(tile.snapshots.mesh, tile.box, strict=True)]
    equation, where = terms.problem.equation, OnMesh(terms.problem, tile.snapshots.sample, mesh)
    expressions = list(dict.fromkeys(integrand.expression for integrand in integrands))
    used, smooth = jets(expressions, equation.state), tile.of(tile.snapshots.smooth)
    inputs = [*np.ix_(*mesh)]
    inputs += [tile.differentiate(smooth[at], orders) for at, orders in map(terms.source_of, used)]
    function = bound(expressions, [TIME, *equation.calculus.coordinates, *used], where)
    values = dict(zip(expressions, function(*map(torch.from_numpy, inputs)), strict=True))
    arrays = {}
    for integrand in integrands:
        array = values[integrand.expression].numpy()
        if any(integrand.orders):
            array = tile.differentiate(np.broadcast_to(array, tile.shape), integrand.orders)
        arrays[integrand] = array
    return arrays


def _whitening(tile: Tile, slopes: Slopes, parts: int) -> Callable[..., np.ndarray]:
    """Solves with the Cholesky factor of σ² L Lᵀ, which is summed one axis at a time."""
    in_space: dict[tuple[int, ...], np.ndarray] = {}
    for first, second in combinations_with_replacement(sorted(slopes), 2):
        shared = slopes[first].keys() & slopes[second].keys()
        if not shared:
            continue
        values = reduce(np.add, (slopes[first][c] * slopes[second][c] for c in shared))
        values = values / 2 if first == second else values
        for dim, side in list(enumerate(tile.sides))[1:]:
            pairs = side.pairs(first[1][dim], second[1][dim])
            values = along(
                pairs if values.shape[dim] > 1 else pairs.sum(1, keepdims=True), values, dim
            )
        key = (first[0], second[0], first[1][0], second[1][0])
        in_space[key] = in_space.get(key, 0) + values
    size, dims = prod(tile.functions), len(tile.sides)
    half = np.zeros((parts, size, parts, size))
    for (row, column, *orders), values in in_space.items():
        pairs = tile.sides[0].pairs(*orders)
        values = along(pairs if len(values) > 1 else pairs.sum(1, keepdims=True), values, 0)
        values = values.reshape(np.repeat(tile.functions, 2))
        half[row, :, column] += values.transpose(
            *range(0, 2 * dims, 2), *range(1, 2 * dims, 2)
        ).reshape(size, size)
    matrix = half.reshape(parts * size, -1)
    matrix = matrix + matrix.T
    matrix[np.diag_indices_from(matrix)] *= 1 + _JITTER
    root = cholesky(matrix, lower=True, check_finite=False)
    return partial(solve_triangular, root, lower=True, check_finite=False)


def _adjoint(tile: Tile, slopes: Slopes, multipliers: np.ndarray) -> np.ndarray:
    """σ Lᵀ λ, shaped as the tile's snapshots."""
    result = np.zeros((len(tile.snapshots.noise), *tile.shape))
    for (part, orders), factors in slopes.items():
        values = multipliers[part]
        for dim in reversed(range(len(orders))):
            values = along(tile.sides[dim].weights[orders[dim]].T, values, dim)
        for component, factor in factors.items():
            result[component] += factor * values
    return result
