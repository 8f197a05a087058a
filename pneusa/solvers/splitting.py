"""Chooses the stiff operator L for an exponential Runge–Kutta method on grid values.

`ExpRK4` takes the rest to be the whole rate minus L, so L needs only to come close. It holds every
linear term that it can, exactly. A diffusivity that varies along an axis where L is diagonal enters
by its largest value. One that varies with time or the state is frozen until it has drifted.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from math import pi, prod

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Expressions, Term, in_background, jacobian_terms, local_slopes
from pneusa.equations.fluxes import Flux, rough_fluxes
from pneusa.equations.operators import TIME, OnWall
from pneusa.equations.poles import at_poles
from pneusa.errors import InputError
from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.system import System
from pneusa.spaces.bases import Basis
from pneusa.spaces.elements import Elements
from pneusa.spaces.pencils import MOST_VALUES, with_samples
from pneusa.spaces.stiff import Nested, StiffOperator
from pneusa.stepping.integrators import Integrator, LinearOperator
from pneusa.values import concrete

# The most points of a series on one axis, and values between several walls, in a dense matrix.
_DENSE_POINTS, _DENSE_VALUES = 128, 1100
# L is made again when a diffusivity has moved by this share from the one that L holds.
_DRIFT = 0.15
# A diffusivity in L is at least this share of its largest value.
_FLOOR = 0.03
# Up to this many values in all, each sample's L has its own diffusivity.
_PROFILE_VALUES = 2**12

# What a weight is of: a term, or a flux's outside or inside.
Key = Term | tuple[Flux, str]


def needs_splitting(discrete: Discretisation) -> bool:
    """Whether L is no longer one number, or one small matrix, for each mode."""
    return bool(discrete.spaces.walled or discrete.equation.masses)


def has_varying_diffusion(discrete: Discretisation) -> bool:
    """Other than one that a higher derivative in L outweighs, as in the Cahn–Hilliard equation."""
    calculus = discrete.equation.calculus
    linear = jacobian_terms(discrete.equation.linear, calculus)

    def is_outweighed(term: Term) -> bool:
        alike = (own for own in linear if own[:2] == term[:2] and own.is_diffusive)
        return any(
            np.greater(own.orders, term.orders)[np.flatnonzero(term.orders)].all() for own in alike
        )

    return any(
        term.row == term.column
        and term.is_diffusive
        and calculus.pull_constant(weight)[1] != 1
        and not is_outweighed(term)
        for term, weight in local_slopes(discrete.equation.rates, calculus).items()
    )


class Splitting:
    """Calling it gives L, as of the state that `follow` was last given.

    L is differentiable in the constants and coefficients of its fixed terms. A frozen diffusivity
    is a choice, as a step's length is, and has no derivative.

    Attributes:
        varies: Whether some diffusivity depends on time or the state, so that L may change.
    """

    def __init__(self, system: System) -> None:
        self._system, discrete = system, system.discrete
        self._grid, self._spaces, state = discrete.grid, discrete.spaces, discrete.equation.state
        self._moving, calculus = (
            (*state, *map(in_background, state), TIME),
            discrete.equation.calculus,
        )
        self._dense = self._dense_axes(self._split(system.rates)[0])
        # The product rule fails at a jump, so there a flux's derivative stays whole.
        whole = [index for index in self._dense if not self._grid.axes[index].has_parity]
        rates, fluxes = rough_fluxes(system.rates, calculus, discrete.problem.formulas(), whole)
        fixed, varying = self._split(rates)
        self._slopes = local_slopes(rates, calculus)
        held = {term: self._representable(term, weight) for term, weight in fixed.items()}
        self._fixed: dict[Key, Tensor] = {t: w for t, w in held.items() if w is not None}
        self._has_boundary_terms = any(rate.has(OnWall) for rate in system.rates)
        one = with_samples(self._grid.tensor(np.ones(())), self._grid)
        self._fluxes = [
            flux
            for flux in fluxes
            if flux.is_diffusive or self._has_boundary_terms or not flux.inside.has(*self._moving)
            if self._representable(flux.term, one) is not None
        ]
        for key in product(self._fluxes, ("outside", "inside")):
            if (weight := getattr(*key)).has(*self._moving):
                varying[key] = weight
            else:
                self._fixed[key] = self._along_dense(discrete.constant(weight), by_sample=True)
        if self._dense != self._spaces.walled:
            varying = {
                k: w for k, w in varying.items() if not isinstance(k, Term) or k.is_diffusive
            }
        self._varying, self.varies = list(varying), bool(varying)
        self._evaluator = Evaluator(discrete, list(varying.values()), system.background)
        self._frozen: dict[Key, Tensor] = {}
        self._operator: LinearOperator | None = None

    def __call__(self) -> LinearOperator:
        if self._operator is None:
            weights = {**self._fixed, **self._frozen}
            stiff = StiffOperator(
                self._spaces,
                {term: weight for term, weight in weights.items() if isinstance(term, Term)},
                self._system.modes,
                dense=self._dense,
                separated=[index for index in self._spaces.walled if index not in self._dense],
                fluxes=[term for term in self._frozen if isinstance(term, Term)],
                nested=[
                    Nested(f.term, f.orders, weights[f, "outside"], weights[f, "inside"])
                    for f in self._fluxes
                ],
            )
            self._operator = LinearOperator(*stiff.factorised())
        return self._operator

    @torch.no_grad()
    def follow(self, state: State, times: np.ndarray, samples: np.ndarray) -> bool:
        """Whether L has changed. `times` are one for all samples, or one for each."""
        if not self.varies:
            return self._operator is None
        drive = next(self._evaluator.drives(times[None], samples))
        weights = map(self._envelope, self._varying, self._evaluator(state.detach(), drive))
        found = dict(zip(self._varying, weights, strict=True))
        if self._frozen:
            # A step that has gone astray is no reason to change.
            if not all(concrete(weight).isfinite().all() for weight in found.values()):
                return False
            if not any(
                _has_drifted(found[key], held, self._grid.axes)
                for key, held in self._frozen.items()
            ):
                return False
        self._frozen = {term: weight.nan_to_num(0, 0, 0) for term, weight in found.items()}
        self._operator = None
        return True

    @torch.no_grad()
    def stable_step(self, state: State, t: float) -> float:
        """Roughly, from the spectral radius of the terms that L leaves out."""
        system, count = self._system, len(state)
        evaluator = Evaluator(system.discrete, list(self._slopes.values()), system.background)
        held = {term for term in (*self._fixed, *self._varying) if isinstance(term, Term)}
        damped = {term.row for term in held if term.row == term.column and term.is_diffusive}
        damped |= {flux.term.row for flux in self._fluxes if flux.is_diffusive}
        sizes = np.zeros((count, count))
        for term, weight in zip(self._slopes, evaluator(state, evaluator.drive_at(t)), strict=True):
            if term in self._varying or (term in held and term.is_diffusive):
                continue
            # Diffusion damps the short waves that the points near a wall could hold.
            numbers = [
                pi / axis.spacing if term.row in damped else axis.derivative_norm
                for axis in self._grid.axes
            ]
            masses = self._spaces.mass(term.row).items()
            mass = sum(_size(w) * prod(np.power(numbers, orders)) for orders, w in masses)
            left_out = _size(weight - self._fixed.get(term, 0))
            sizes[term.row, term.column] += left_out * prod(np.power(numbers, term.orders)) / mass
        radius = np.abs(np.linalg.eigvals(np.nan_to_num(sizes, posinf=0))).max()
        return Integrator.radius / radius if radius else np.inf

    def _split(self, rates: Expressions) -> tuple[dict[Term, Tensor], dict[Key, Expr]]:
        """The Jacobian's fixed weights, and the stiff ones that vary: diffusivities, and a/r."""
        discrete, fixed, varying = self._system.discrete, dict[Term, Tensor](), dict[Key, Expr]()
        for term, weight in local_slopes(rates, calculus := discrete.equation.calculus).items():
            weight = calculus.on_interfaces(weight)
            if weight.has(*self._moving) and term.is_diffusive:
                varying[term] = weight
            elif any(term.orders) and (singular := at_poles(weight, calculus)).has(*self._moving):
                varying[term] = singular
            elif (part := weight.as_independent(*self._moving, as_Add=True)[0]) != 0:
                fixed[term] = with_samples(discrete.constant(part), self._grid)
        return fixed, varying

    def _dense_axes(self, weights: Mapping[Term, Tensor]) -> list[int]:
        """The axes along which L is a full matrix."""
        grid, walled = self._grid, self._spaces.walled
        equation = self._system.discrete.equation
        if len(walled) == 1 or equation.masses or equation.pressures:
            return walled
        # One axis's eigenfunctions at a time only approximate a mixed derivative.
        is_mixed = any(sum(term.orders[index] > 0 for index in walled) > 1 for term in weights)
        size = len(self._system.explicit) * prod(grid.shape[index] for index in walled)
        if is_mixed and len(walled) == len(grid.axes) and size <= _DENSE_VALUES:
            return walled
        if weak := list(filter(equation.has_weak_conditions, walled)):
            if weak[1:] and prod(grid.shape[index] for index in weak) > MOST_VALUES:
                raise InputError(
                    f"data.axes: several axes with layers or general conditions take at most "
                    f"{MOST_VALUES} points in all. Give them fewer."
                )
            return weak
        varies = any(w.shape[-1] > 1 for term, w in weights.items() if term.is_diffusive)
        is_small = len(grid.axes) == 1 and grid.size <= _DENSE_POINTS
        return [0] if varies and is_small else []

    def _representable(self, term: Term, weight: Tensor) -> Tensor | None:
        """As much of a term's weight as L can hold, being diagonal along the other axes."""
        conditions, varying = self._system.discrete.equation.conditions, []
        for index, (axis, order) in enumerate(zip(self._grid.axes, term.orders, strict=True)):
            if index in self._dense:
                continue
            if axis.takes_conditions:
                own = conditions[term.row][index]
                if own != conditions[term.column][index] or (order and len(own) < 2):
                    return None
                # The eigenfunctions beside a pole are those of its terms, such as u_r/r.
                if order and any(condition.is_pole for condition in own):
                    continue
            if order % 2 and not axis.periodic:
                return None
            if weight.shape[index + 1] > 1:
                varying.append(index + 1)
        if not varying:
            return weight
        return _largest(weight, varying) if term.is_diffusive else None

    def _envelope(self, key: Key, weight: Tensor) -> Tensor:
        is_few = len(with_samples(weight, self._grid)) * self._grid.size <= _PROFILE_VALUES
        weight = self._along_dense(weight.detach(), by_sample=is_few and bool(self._dense))
        # Where a diffusivity vanishes, as ahead of a front, it may soon not. But on a wall, it must
        # cancel its boundary term.
        is_raised = _is_diffusivity(key) and not self._has_boundary_terms
        return _with_floor(weight, self._grid.axes) if is_raised else weight

    def _along_dense(self, weight: Tensor, *, by_sample: bool) -> Tensor:
        """Its profile along the dense axes, at its largest along the others."""
        weight = with_samples(weight, self._grid)
        kept = [index + 1 for index in self._dense] + [0] * by_sample
        lost = [dim for dim in range(weight.dim()) if dim not in kept]
        return _largest(weight, lost) if lost else weight


def _is_diffusivity(key: Key) -> bool:
    return (key if isinstance(key, Term) else key[0]).is_diffusive


def _with_floor(weight: Tensor, axes: Sequence[Basis]) -> Tensor:
    """Each layer has its own, as L must keep the ratio at an interface."""
    for dim, axis in enumerate(axes, start=1):
        if isinstance(axis, Elements) and weight.shape[dim] > 1:
            layers = weight.split([part.points for part in axis.parts], dim)
            others = [*axes[: dim - 1], axis.parts[0], *axes[dim:]]
            return torch.cat([_with_floor(layer, others) for layer in layers], dim)
    floor = _FLOOR * _largest(weight, range(1, weight.dim()))
    return weight.where(weight.abs() > floor.abs(), floor)


def _has_drifted(weight: Tensor, frozen: Tensor, axes: Sequence[Basis]) -> bool:
    if weight.shape != frozen.shape:
        return True
    allowed = _DRIFT * _with_floor(frozen, axes).abs()
    return bool(concrete((weight.abs() - frozen.abs()).abs() > allowed).any())


def _largest(weight: Tensor, dims: Sequence[int]) -> Tensor:
    """The value of the largest size along these dimensions, with its sign."""
    low, high = weight.amin(tuple(dims), keepdim=True), weight.amax(tuple(dims), keepdim=True)
    return high.where(high >= -low, low)


def _size(weight: Tensor) -> float:
    return float(concrete(weight).abs().max())
