"""The ordinary differential equations to integrate: the direct one, and the perturbation's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy
from sympy import S
from torch import Tensor

from pneusa.equations.equation import Equation, Expressions
from pneusa.equations.operators import HighPass
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.functions import Called
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.evaluator import Evaluator, History, stack
from pneusa.solvers.spectral import SpectralEvaluator
from pneusa.spaces.constraints import Projector
from pneusa.stepping.integrators import Drive


@dataclass(frozen=True)
class System:
    """∂t state = L state + explicit + closure, within the first `modes` modes.

    Attributes:
        is_whole: Whether its state is a solution and no change of one, so that it follows the
            values of the constraints.
    """

    discrete: Discretisation
    explicit: Expressions
    modes: tuple[int, ...]
    background: History | None = None
    closure: ClosureTerm | None = None
    is_whole: bool = False

    @property
    def rates(self) -> Expressions:
        return tuple(map(sympy.Add, self.discrete.equation.linear, self.explicit))

    @property
    def forced(self) -> tuple[int, ...]:
        """The components whose rate is more than L; the first if there are none."""
        if self.discrete.equation.pressures:
            return tuple(range(len(self.explicit)))
        targets = self.closure.feature_map.targets if self.closure else ()
        return tuple(i for i, term in enumerate(self.explicit) if term != 0 or i in targets) or (0,)

    @property
    def pairs(self) -> tuple[int, ...] | None:
        """If it is u_t = v and v_t = F(u, t) for several u: the rows of each u, then of each v."""
        equation, rates = self.discrete.equation, self.rates
        if equation.conditions or equation.masses or equation.pressures or equation.noise:
            return None
        state = equation.state
        found = {
            row: state.index(rate.as_coeff_Mul()[1])
            for row, rate in enumerate(rates)
            if rate.as_coeff_Mul()[1] in state and float(rate.as_coeff_Mul()[0]) == 1
        }
        order = (*found, *found.values())
        if sorted(order) != list(range(len(state))):
            return None
        speeds = [state[row] for row in found.values()]
        is_damped = any(rates[row].has(*speeds) for row in found.values())
        is_moved = self.closure and found.keys() & set(self.closure.feature_map.targets)
        return None if is_damped or is_moved else order

    @property
    def is_foreign(self) -> bool:
        """Whether it runs the user's own code."""
        laws = self.discrete.problem.functions.values()
        return bool(self.closure) or any(isinstance(law, Called) for law in laws)

    def closed_by(self, closure: ClosureTerm | None) -> "System":
        return replace(self, closure=closure)


class RightHandSide:
    """A system's rate, on grid values or, with `spectral`, on coefficients.

    With `without_linear` it leaves out L, and with `rows` it gives only those components' rates.
    `reads` are the components that it is given, by default all in their order. For `given`, see
    `Evaluator`.
    """

    def __init__(
        self,
        system: System,
        *,
        spectral: bool = False,
        without_linear: bool = False,
        rows: Sequence[int] | None = None,
        reads: Sequence[int] | None = None,
        given: Expressions = (),
    ) -> None:
        discrete, closure = system.discrete, system.closure
        self._rows = range(len(system.explicit)) if rows is None else rows
        self._closure, self._count, self._shape = closure, len(system.explicit), discrete.grid.shape
        expressions = system.explicit if without_linear else system.rates
        expressions = tuple(e if i in self._rows else S.Zero for i, e in enumerate(expressions))
        expressions += discrete.equation.constraint_rates if system.is_whole else ()
        self._features = len(expressions)
        posed = discrete, expressions + (closure.feature_map.expressions if closure else ())
        self.evaluator: Evaluator
        if spectral:
            closed = closure.feature_map.targets if closure else ()
            how = {"modes": system.modes, "rates": self._features, "closed": closed, "given": given}
            self.evaluator = SpectralEvaluator(*posed, system.background, **how)  # type: ignore[arg-type]
            self._features, self._finish = self.evaluator.products, lambda rates, _: rates
            if discrete.equation.pressures:
                self._finish = Projector(discrete.spaces, system.modes).on_spectrum()
        else:
            self.evaluator = Evaluator(*posed, system.background, reads=reads, given=given)
            self._finish = discrete.spaces.solution(system.modes, self._rows)

    def __call__(self, state: Tensor, drive: Drive, given: Sequence[Tensor] = ()) -> Tensor:
        values, closure = self.evaluator(state, drive, given), self._closure
        rates, features = values[: self._features], values[self._features :]
        shape = (*state.shape[1 : -len(self._shape)], *self._shape)
        shape = np.broadcast_shapes(shape, given[0].shape) if given else shape
        if isinstance(self.evaluator, SpectralEvaluator):
            added = (closure(features) * closure.weight).unbind() if closure else ()
            rates = self.evaluator.coefficients(state, rates, added, shape)
            shape = (*shape[: -len(self._shape)], *state.shape[-len(self._shape) :])
        elif closure:
            closure.add_to(rates, features)
        targets = [value.expand(shape) for value in rates[self._count :]]
        return self._finish(stack([rates[row] for row in self._rows], shape), targets)


def direct_system(discrete: Discretisation) -> System:
    """The equation itself: ∂t h = F(h)."""
    return System(discrete, discrete.equation.explicit, discrete.problem.modes, is_whole=True)


def prior_system(discrete: Discretisation) -> System:
    """NeuSA's fixed prior, ∂t h = L h. With a closure ε F_θ, it is the paper's Eq. 2."""
    return System(discrete, discrete.equation.shifted, discrete.problem.modes, is_whole=True)


def perturbation_system(discrete: Discretisation, background: History) -> System:
    """The equation of the perturbation w = h − b about a background b, the paper's Eq. 7:

        ∂t w = L w + C_bg(t) w + r_bg(t) + ε F_θ

    L + C_bg is the Jacobian of F at b, with the background's coefficients. The defect is
    r_bg = F(b) − F_bg(b). The closure ε F_θ is added by `System.closed_by`.
    """
    problem = discrete.problem
    truncated = None if problem.background_modes == problem.points else problem.background_modes
    explicit = _correction_and_defect(discrete.equation, truncated)
    return System(discrete, explicit, problem.modes, background)


@lru_cache(maxsize=32)
def _correction_and_defect(equation: Equation, modes: tuple[int, ...] | None) -> Expressions:
    explicit, sides = [], (*equation.rates, *equation.constraint_rates)
    for index, (rate, exact) in enumerate(zip(equation.rates, equation.explicit, strict=True)):
        smoothed = equation.with_background_coefficients(exact)
        defect = sympy.factor_terms(rate - equation.with_background_coefficients(rate))
        if modes and equation.conditions:
            for source in _sources(equation, index):
                whole = equation.with_background_coefficients(sides[source])
                defect += HighPass(whole, sympy.Tuple(*modes), index, source)
        elif modes and smoothed != 0:
            # L maps each mode to itself, so truncation loses only part of the other terms.
            defect += HighPass(smoothed, sympy.Tuple(*modes))
        explicit.append(equation.linearised(smoothed) + equation.at_background(defect))
    return tuple(explicit)


def _sources(equation: Equation, component: int) -> list[int]:
    """The right-hand sides that a component's time derivative depends on."""
    if not (pressures := equation.pressures) or component not in pressures.components:
        return [component]
    count = len(equation.state)
    return [*pressures.components, *range(count, count + len(equation.constraint_rates))]
