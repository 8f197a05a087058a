"""The true Jacobian of a system's rate, for the stiff integrator, and what that costs."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from sympy import Symbol
from torch import Tensor

from pneusa.equations.equation import Expressions, in_background, linearise
from pneusa.errors import InputError
from pneusa.solvers.system import RightHandSide, System
from pneusa.spaces.pencils import MOST_VALUES
from pneusa.stepping.integrators import Drive


class Jacobian:
    """Its matrix for each sample: the linearised equation, applied to every unit vector at once.

    It has every term of the equation and of its walls, but no closure.
    """

    def __init__(self, system: System) -> None:
        grid, state = system.discrete.grid, system.discrete.equation.state
        if (size := len(state) * grid.size) > MOST_VALUES:
            raise InputError(
                f"model.integrator seulex takes at most {MOST_VALUES} values in a state, and this "
                f"one has {size}. Use fewer points, or leave the integrator to be chosen."
            )
        directions, changes = _linearised(system.rates, state)
        linear = replace(system, explicit=changes, closure=None, is_whole=False)
        self.rate = RightHandSide(linear, without_linear=True, given=directions)
        self._units = grid.tensor(np.eye(size).reshape(size, len(state), 1, *grid.shape)).unbind(1)

    def __call__(self, state: Tensor, drive: Drive) -> Tensor:
        """Transposed, and shaped (sample, value, value)."""
        return self.rate(state, drive, self._units).movedim(0, 2).flatten(2).transpose(0, 1)


@lru_cache(maxsize=32)
def _linearised(rates: Expressions, state: Expressions) -> tuple[Expressions, Expressions]:
    directions, held = (
        tuple(Symbol(f"{role} {field.name}", real=True) for field in state)
        for role in ("change of", "held")
    )
    # A perturbation's rate has a background of its own.
    backgrounds = tuple(map(in_background, state))
    away = dict(zip(backgrounds, held, strict=True))
    back = dict(
        zip((*state, *backgrounds, *held), (*directions, *state, *backgrounds), strict=True)
    )
    return directions, tuple(linearise(rate.xreplace(away), state).xreplace(back) for rate in rates)


def step_costs(state: Tensor, block: int, *, refactorises: bool) -> tuple[float, float]:
    """Of a usual step and of a stiff one, in about a CPU's microseconds, in blocks of this length.

    They are counted and not timed, so that every run makes the same choice.
    """
    samples, size = state.shape[1], state[:, 0].numel()
    usual = (15 + 0.1 * samples * size) * (20 if refactorises else 1)
    stiff = 150 + samples * (0.05 * size**2 + 4e-4 * size**3)
    judging = 500 / block
    return usual + judging, stiff + judging if size <= MOST_VALUES else np.inf
