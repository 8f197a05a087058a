"""Itô's noise in a step: the Euler–Maruyama term, added to any integrator's step for the drift.

    y′ = step(y) + S B(y, t) ΔW

Its strong order is ½, or 1 where B doesn't depend on y. S is what L does to the noise within the
step. Where L is a number for each mode, |S|² = φ₁(2 Re h L), which gives a linear equation's exact
variance at any step (Jentzen and Kloeden, 2009). Where it is a matrix, S = φ₁(h L).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from pneusa.equations.operators import WhiteNoise
from pneusa.errors import InputError
from pneusa.problem.brownian import Increments
from pneusa.solvers.system import RightHandSide, System
from pneusa.solvers.time_grid import Stepping
from pneusa.spaces.pencils import times_matrices
from pneusa.stepping.integrators import Drive, Integrator, Stiff
from pneusa.stepping.phi import phi, weights


def check_stepping(stepping: Stepping) -> None:
    if not stepping.step or stepping.stride > 1:
        raise InputError(
            "white_noise has no smooth path to choose steps for, or to interpolate. Give "
            "model.step, and no model.stride."
        )


class NoiseTerm:
    """Its drive is what B needs of the time, and then the increments ΔW."""

    def __init__(self, system: System, stepping: Stepping, integrator: Integrator) -> None:
        check_stepping(stepping)
        self._discrete, self._step, self._integrator = system.discrete, stepping.step, integrator
        terms = sympy.Tuple(*system.discrete.equation.noise)
        self._nodes = sorted(terms.atoms(WhiteNoise), key=sympy.default_sort_key)
        given = tuple(sympy.Symbol(f"increment {at}", real=True) for at in range(len(self._nodes)))
        terms = terms.xreplace(dict(zip(self._nodes, given, strict=True)))
        self._rate = RightHandSide(
            System(system.discrete, tuple(terms), system.modes),
            spectral=integrator.exponential,
            without_linear=True,
            given=given,
        )
        self.parts = self._rate.evaluator.parts + len(given)

    def driver(self, times: np.ndarray, every: int) -> Callable[[slice], Drive]:
        """For times of which `every` lie in each step. All of those get the step's increments."""
        problem, grid = self._discrete.problem, self._discrete.grid
        increments = Increments(self._nodes, grid, problem.seed, problem.samples, self._step or 0)
        timed = self._rate.evaluator.driver(times, np.arange(len(problem.samples)))
        nodes = np.append(times[::every, 0], times[-1, 0])

        def drive(chunk: slice) -> Drive:
            steps = np.arange(*chunk.indices(len(times))) // every
            rows = torch.tensor(steps - steps[0], device=grid.device)
            found = increments(nodes[steps[0] : steps[-1] + 2])
            return *timed(chunk), *(part.index_select(0, rows) for part in found)

        return drive

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> Tensor:
        """S."""
        if not (self._integrator.exponential or self._integrator.splits):
            return like.new_ones(())
        *_, symbol, coupled = linear()
        dtype = symbol.dtype if self._integrator.splits else like.dtype
        if coupled or self._integrator.splits:
            return weights([phi(1)], h, symbol, dtype, matrices=coupled)[0]
        size = weights([phi(1)], 2 * h, symbol.real, torch.float64, matrices=False)[0].sqrt()
        return (size * torch.exp(0.5j * h * symbol.imag) if symbol.is_complex() else size).to(dtype)

    def added_to(self, step: Callable[..., Tensor], linear: Stiff) -> Callable[..., Tensor]:
        """A step whose last weight is S, and whose drives end with this term's."""
        count, integrator = len(self._nodes), self._integrator

        def noisy(state: Tensor, prepared: Any, drives: Sequence[Drive]) -> Tensor:
            (*others, spread), own = prepared, drives[0][-self.parts :]
            kick = self._rate(state, own[:-count], own[-count:])
            if integrator.splits:
                analyse, synthesise, _, coupled = linear()
                kick = synthesise((times_matrices if coupled else torch.mul)(spread, analyse(kick)))
            elif spread.dim() > state.dim():
                kick = times_matrices(spread, kick.movedim(0, -1)).movedim(-1, 0)
            else:
                kick = spread * kick
            return step(state, others, [drive[: -self.parts] for drive in drives]) + kick

        return noisy
