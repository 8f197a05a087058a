"""The terms of an equation as sums of ∂^α f, whose derivatives move onto a test function."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.calculus import Calculus
from pneusa.equations.operators import (
    Delta,
    Nonlocal,
    base_of,
    degree,
    derivative_of,
    has_inverse,
    jets,
    split_complex,
    substitute,
)
from pneusa.errors import InputError
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import ExpressionProfile

# The number of derivatives along time, and then along each axis.
Orders = tuple[int, ...]


class Piece(NamedTuple):
    """∂^orders expression, in the real (0) or the imaginary (1) `part` of an equation."""

    part: int
    orders: Orders
    expression: Expr


Term = tuple[Piece, ...]


@dataclass(frozen=True)
class Terms:
    """Reads a problem's expressions as `Term`s of its `observed` components.

    `velocities` maps an unobserved field such as u_t to its component and order in time.
    """

    problem: Problem
    observed: tuple[int, ...]
    velocities: Mapping[Symbol, tuple[int, int]]

    @classmethod
    def of(cls, problem: Problem, observed: Collection[int]) -> "Terms":
        equation, velocities = problem.equation, {}
        known = {component: (component, 0) for component in observed}
        for _ in equation.state:
            for at, (component, order) in list(known.items()):
                rate = equation.rates[at]
                if rate in equation.state and equation.state.index(rate) not in known:
                    known[equation.state.index(rate)] = velocities[rate] = component, order + 1
        for name, components in equation.components.items():
            if not known.keys() >= set(components):
                raise InputError(
                    f"model.discover needs snapshots of every field, but data.observations has "
                    f"none of {name}. Add them, or remove {name} from data.equations."
                )
        return cls(problem, tuple(sorted(observed)), velocities)

    @property
    def fields(self) -> list[str]:
        """Those with snapshots."""
        components = self.problem.equation.components
        return [name for name, own in components.items() if own[0] in self.observed]

    @property
    def targets(self) -> list[str]:
        """The fields whose equations may lack terms: not u, if its rate is the field u_t."""
        equation = self.problem.equation
        return [
            name
            for name, (first, *_) in equation.components.items()
            if equation.rates[first] not in self.velocities
            and str(equation.rates[first]).partition(".")[0] != f"{name}_t"
        ]

    def source_of(self, jet: Expr) -> tuple[int, Orders]:
        """The position among the observed components, and the derivative, that a jet is."""
        symbol, state = base_of(jet), self.problem.equation.state
        component, in_time = self.velocities.get(symbol, (state.index(symbol), 0))
        in_space = derivative_of(jet, len(self.problem.axes)).orders
        return self.observed.index(component), (in_time, *in_space)

    def residual(self, field: str) -> Term:
        """The given right-hand side of a field's equation, minus its left side."""
        equation, pieces = self.problem.equation, list[Piece]()
        # An absorbing layer acts only beyond the range.
        memory = equation.state[sum(map(len, equation.components.values())) :]
        layers = dict.fromkeys((*equation.absorptions, *memory), S.Zero)
        for part, component in enumerate(equation.components[field]):
            rate = substitute(equation.rates[component], layers)
            pieces += self._pieces(part, rate, "data.equations")
            for _, (in_time, *orders), left in self._pieces(0, equation.left_side(component), ""):
                pieces.append(Piece(part, (in_time + 1, *orders), -left))
        return tuple(pieces)

    def damping(self, field: str, power: int) -> list[Term]:
        """(−∂²)^power of the observed field, along each axis."""
        state, count = self.problem.equation.state, len(self.problem.axes)
        own = [state[component] for component in self.problem.equation.components[field]]
        observed = [state[self.velocities[s][0]] if s in self.velocities else s for s in own]
        return [
            tuple(
                Piece(
                    part, (0, *(2 * power * (at == axis) for at in range(count))), (-1) ** power * s
                )
                for part, s in enumerate(observed)
            )
            for axis in range(count)
        ]

    def term(self, expression: Expr, setting: str) -> Term:
        parts = enumerate(split_complex(expression))
        return tuple(piece for at, part in parts for piece in self._pieces(at, part, setting))

    def expanded(self, term: Term) -> dict[tuple, float]:
        """The weight of each product, in which two spellings of one equation agree."""
        return _expanded(self.problem.equation.calculus, term)

    def _pieces(self, part: int, expression: Expr, setting: str) -> Iterator[Piece]:
        equation, calculus = self.problem.equation, self.problem.equation.calculus
        if expression.has(Nonlocal, Delta) or has_inverse(expression):
            raise InputError(
                f"model.discover takes local terms, but {setting} holds dirac or a nonlocal "
                "operator. Give that part as a coefficient or an observed field."
            )
        factor, rest = calculus.pull_constant(expression)
        if rest.is_Add:
            for term in rest.args:
                yield from self._pieces(part, factor * term, setting)
        elif expression != 0:
            orders, inner = derivative_of(rest, len(calculus.axes)).orders, base_of(rest)
            if not any(orders):
                orders, inner = self._as_flux(inner)
            component, in_time = self.velocities.get(inner, (0, 0))
            inner = equation.state[component] if in_time else calculus.pointwise(inner)
            formulas = {
                Symbol(name, real=True): profile.expression
                for name, profile in self.problem.coefficients.items()
                if isinstance(profile, ExpressionProfile)
            }
            yield Piece(part, (in_time, *orders), factor * calculus.spelling_out(inner, formulas))

    def _as_flux(self, product: Expr) -> tuple[Orders, Expr]:
        """uⁿ u_x is the derivative of uⁿ⁺¹ / (n + 1)."""
        state, count = self.problem.equation.state, len(self.problem.axes)
        for jet in jets([product], state):
            orders, power = derivative_of(jet, count).orders, degree(product, state)
            if sum(orders) == 1 and power < 64 and product == base_of(jet) ** (power - 1) * jet:
                return orders, base_of(jet) ** power / power
        return (0,) * count, product


@lru_cache(maxsize=4096)
def _expanded(calculus: Calculus, term: Term) -> dict[tuple, float]:
    weights = defaultdict[tuple, float](float)
    for part, (in_time, *orders), expression in term:
        whole = sympy.expand(calculus.by_chain_rule(expression, orders))
        for product, weight in whole.as_coefficients_dict().items():
            weights[part, in_time, product] += float(weight)
    return dict(weights)
