"""The ordinary differential equations to integrate: the direct one and the perturbation's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy
from torch import Tensor

from pneusa.equations.equation import Expressions
from pneusa.equations.operators import HighPass
from pneusa.numerics.rk4 import Drive
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.evaluator import Evaluator, stack
from pneusa.solvers.history import History


@dataclass(frozen=True)
class System:
    """∂t state = L state + explicit + closure, within the first `modes` modes."""

    discrete: Discretisation
    explicit: Expressions
    modes: tuple[int, ...]
    background: History | None = None
    closure: ClosureTerm | None = None

    @property
    def rates(self) -> Expressions:
        return tuple(map(sympy.Add, self.discrete.equation.linear, self.explicit))

    @property
    def forced(self) -> tuple[int, ...]:
        """The components whose rate is more than L; the first if there are none."""
        targets = self.closure.feature_map.targets if self.closure else ()
        return tuple(i for i, term in enumerate(self.explicit) if term != 0 or i in targets) or (0,)

    def closed_by(self, closure: ClosureTerm | None) -> "System":
        return replace(self, closure=closure)


class RightHandSide:
    """On grid values, the whole rate. With `spectral`, on coefficients, all of it but L.

    With `rows`, only those components' rates.
    """

    def __init__(
        self, system: System, *, spectral: bool = False, rows: Sequence[int] | None = None
    ) -> None:
        grid = system.discrete.grid
        self._rows = range(len(system.explicit)) if rows is None else rows
        self._closure, self._count, self._shape = system.closure, len(system.explicit), grid.shape
        expressions = system.explicit if spectral else system.rates
        if system.closure:
            expressions += system.closure.feature_map.expressions
        self.evaluator = Evaluator(
            system.discrete, expressions, system.background, spectral=spectral
        )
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
        shape = (*state.shape[1 : -len(self._shape)], *self._shape)
        return self._finish(stack([rates[row] for row in self._rows], shape))


def direct_system(discrete: Discretisation) -> System:
    return System(discrete, discrete.equation.explicit, discrete.problem.modes)


def perturbation_system(discrete: Discretisation, background: History) -> System:
    """The equation linearised about the background, and driven by its defect."""
    equation, problem = discrete.equation, discrete.problem
    explicit = []
    for rate, exact in zip(equation.rates, equation.explicit, strict=True):
        smoothed = equation.with_background_coefficients(exact)
        defect = sympy.factor_terms(rate - equation.with_background_coefficients(rate))
        if problem.background_modes != problem.points and smoothed != 0:
            # L maps each mode to itself, so truncation loses only part of the other terms.
            defect += HighPass(smoothed, sympy.Tuple(*problem.background_modes))
        explicit.append(equation.linearised(smoothed) + equation.at_background(defect))
    return System(discrete, tuple(explicit), problem.modes, background)
