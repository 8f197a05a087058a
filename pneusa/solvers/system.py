"""The ordinary differential equations that are integrated: the direct one and the perturbation's."""

from dataclasses import dataclass, replace

import sympy
from torch import Tensor

from pneusa.equations.equation import Expressions
from pneusa.equations.operators import HighPass
from pneusa.numerics.rk4 import Drive
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.evaluator import Evaluator, stack
from pneusa.solvers.history import History
from pneusa.solvers.space import Space


@dataclass(frozen=True)
class System:
    """∂t state = L state + explicit + closure, within the first `modes` modes."""

    space: Space
    explicit: Expressions
    modes: tuple[int, ...]
    background: History | None = None
    closure: ClosureTerm | None = None

    @property
    def rates(self) -> Expressions:
        return tuple(map(sympy.Add, self.space.equation.linear, self.explicit))

    def closed_by(self, closure: ClosureTerm | None) -> "System":
        return replace(self, closure=closure)


class RightHandSide:
    """On grid values, the whole rate. With `spectral`, on coefficients, all of it but L."""

    def __init__(self, system: System, *, spectral: bool = False) -> None:
        grid = system.space.grid
        self._closure, self._count, self._shape = system.closure, len(system.explicit), grid.shape
        expressions = system.explicit if spectral else system.rates
        if system.closure:
            expressions += system.closure.wiring.expressions
        self.evaluator = Evaluator(system.space, expressions, system.background, spectral=spectral)
        if not spectral:
            self._finish = grid.truncation(system.modes)
        elif system.modes == grid.shape:
            self._finish = grid.analysis()
        else:
            analyse = grid.analysis()
            mask = grid.tensor(grid.mask(system.modes) + (0j if grid.is_complex else 0))
            self._finish = lambda values: analyse(values) * mask

    def __call__(self, state: Tensor, drive: Drive) -> Tensor:
        values = self.evaluator(state, drive)
        rates = values[: self._count]
        if self._closure:
            self._closure.add_to(rates, values[self._count :])
        return self._finish(stack(rates, (*state.shape[1 : -len(self._shape)], *self._shape)))


def direct_system(space: Space) -> System:
    return System(space, space.equation.explicit, space.problem.modes)


def perturbation_system(space: Space, background: History) -> System:
    """The equation linearised about the background, and driven by its defect."""
    equation, problem = space.equation, space.problem
    explicit = []
    for rate, exact in zip(equation.rates, equation.explicit, strict=True):
        smoothed = equation.with_background_coefficients(exact)
        defect = sympy.factor_terms(rate - equation.with_background_coefficients(rate))
        if problem.background_modes != problem.points and smoothed != 0:
            # L maps each mode to itself, so truncation loses only part of the other terms.
            defect += HighPass(smoothed, sympy.Tuple(*problem.background_modes))
        explicit.append(equation.linearised(smoothed) + equation.at_background(defect))
    return System(space, tuple(explicit), problem.modes, background)
