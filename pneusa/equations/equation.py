"""A PDE, written once as its right-hand side, and the parts that derive from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import chain, count, islice, repeat
from typing import Any, NamedTuple

import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.calculus import Calculus
from pneusa.equations.operators import (
    TIME,
    Applied,
    Jump,
    Multiplier,
    PowerOrZero,
    Reduction,
    Solved,
    base_of,
    degree,
    derivative_of,
    derive,
    expand_in,
    jets,
    rate_of,
    slope,
    substitute,
)

Expressions = tuple[Expr, ...]


class Term(NamedTuple):
    """In the rate of the component `row`, ∂^orders Δ^-inversions of the component `column`."""

    row: int
    column: int
    orders: tuple[int, ...]
    inversions: int = 0

    @property
    def is_diffusive(self) -> bool:
        """Whether it has derivatives, and only even ones."""
        return any(self.orders) and not any(order % 2 for order in self.orders)


def in_background(symbol: Symbol) -> Symbol:
    """The background's value of a field or a coefficient."""
    return Symbol(f"background {symbol.name}", real=True)


class Condition(NamedTuple):
    """Σ weights[n] ∂ⁿ state = 0 along an axis, on its low (0) or its high (1) wall."""

    side: int
    weights: Expressions
    # Whether the equation is singular there, as at r = 0.
    is_pole: bool = False
    # Whether a boundary term imposes it, so that it gives only its order here.
    is_weak: bool = False

    @classmethod
    def on(cls, side: int, order: int) -> "Condition":
        """On one derivative alone."""
        return cls(side, (*[S.Zero] * order, S.One))

    @property
    def order(self) -> int:
        return len(self.weights) - 1


Terms = tuple[tuple[Term, Expr], ...]


class Potentials(NamedTuple):
    """Σ terms = sources, in which a row is a constraint and a column the field that it settles."""

    names: tuple[str, ...]
    terms: Terms
    # By field and axis.
    conditions: tuple[tuple[tuple[Condition, ...], ...], ...]

    def order(self, field: int, index: int) -> int:
        """Of a field's highest derivative along one axis."""
        return max(term.orders[index] for term, _ in self.terms if term.column == field)


class Pressures(NamedTuple):
    """D state = values. The rates leave out G pressures, which keep it so."""

    symbols: tuple[Symbol, ...]
    divergence: Terms
    gradient: Terms
    values: Expressions
    # The pressure, the axis and the side of each wall on which one is given.
    held: tuple[tuple[int, int, int], ...]

    @property
    def components(self) -> list[int]:
        """Those that the constraints hold, or that the pressures move."""
        return sorted({t.column for t, _ in self.divergence} | {t.row for t, _ in self.gradient})


@dataclass(frozen=True, eq=False)
class Equation:
    """M ∂t state = linear + explicit, for a real state whose wall values are all zero.

    A complex field takes two components of the state. A field is its components plus their
    `lifts`, which carry non-zero boundary values. The state's last components may belong to no
    field: they are the memory of an absorbing layer.
    """

    calculus: Calculus
    components: Mapping[str, tuple[int, ...]]
    rates: Expressions
    linear: Expressions
    explicit: Expressions
    lifts: Expressions
    # What NeuSA's prior has beyond L: the slopes at zero of terms such as (T - 300)³.
    shifted: Expressions
    # The constants left as symbols, to be learned, with their starting values.
    unknowns: Mapping[str, float]
    # The coefficients that the background replaces.
    replaced: tuple[Symbol, ...]
    # The constants left as symbols because each initial state has its own value.
    per_state: tuple[Symbol, ...] = ()
    # By component and axis, if any axis has real walls.
    conditions: tuple[tuple[tuple[Condition, ...], ...], ...] = ()
    # The components that have their conditions from another, as u_t has from u.
    inherited: tuple[int, ...] = ()
    # The coefficients whose formulas are part of a condition.
    on_walls: frozenset[str] = frozenset()
    # M, where it isn't 1: by component, each derivative's orders and weight.
    masses: Mapping[int, tuple[tuple[tuple[int, ...], Expr], ...]] = field(default_factory=dict)
    # For each layer's absorption, its axis and the squares of the wave speeds along that.
    absorptions: Mapping[Symbol, tuple[int, Expressions]] = field(default_factory=dict)
    # For each memory, what is differentiated, and along which axis.
    memories: tuple[tuple[Expr, int], ...] = ()
    # The factors that turn nonlinear terms off in the middle of a layer, each with its axis.
    fades: Mapping[Symbol, int] = field(default_factory=dict)
    # By component, the terms with white noise, if there are any. The rates are the drift alone.
    noise: Expressions = ()
    potentials: Potentials | None = None
    pressures: Pressures | None = None
    # What follows from the state, each as its real and any imaginary part. It may hold pressures.
    derived: Mapping[str, Expressions] = field(default_factory=dict)
    # Those of them that are results: the constrained fields and the observables.
    outputs: tuple[str, ...] = ()

    @property
    def state(self) -> tuple[Symbol, ...]:
        return tuple(self.calculus.fields)

    @property
    def operators(self) -> list[Terms]:
        """Those of the constraints."""
        found = [self.potentials.terms] if self.potentials else []
        return found + (
            [self.pressures.divergence, self.pressures.gradient] if self.pressures else []
        )

    @cached_property
    def constraint_rates(self) -> Expressions:
        """The time derivatives of the pressures' `values`; none if those are all zero."""
        found = tuple(map(rate_of, self.pressures.values if self.pressures else ()))
        return found if any(found) else ()

    @cached_property
    def linear_keeps_constraints(self) -> bool:
        """Whether L needs no projection, as one viscosity for all of a flow's components."""
        if not (pressures := self.pressures):
            return True
        own, state = Symbol("a component", real=True), self.state
        parts = {self.linear[at].xreplace({state[at]: own}) for at in pressures.components}
        return len(parts) == 1 and not parts.pop().has(*state) and not any(pressures.values)

    @cached_property
    def quantities(self) -> dict[str, tuple[int, ...]]:
        """All that can be observed, with its `parts`' numbers."""
        numbers = count(len(self.state))
        others = {name: tuple(islice(numbers, len(own))) for name, own in self.derived.items()}
        return {**self.components, **others}

    @cached_property
    def parts(self) -> Expressions:
        """The state's components with their lifts, and then the parts of what is derived."""
        return (*map(sympy.Add, self.state, self.lifts), *chain(*self.derived.values()))

    def axes_of(self, name: str) -> list[int]:
        """The indices of those that a quantity varies along."""
        calculus, pressures = self.calculus, self.pressures.symbols if self.pressures else ()
        fields = {*self.state, *calculus.coefficients, *pressures}

        def varies(node: Expr, index: int) -> bool:
            if isinstance(node, Reduction) and node.reduces(index):
                return False
            is_own = node in fields or node == calculus.coordinates[index]
            return is_own or isinstance(node, Solved) or any(varies(a, index) for a in node.args)

        own = [self.parts[at] for at in self.quantities[name]]
        return [index for index in range(len(calculus.axes)) if any(varies(p, index) for p in own)]

    def signature(self) -> str:
        """Readable text that differs between different equations."""
        # A step implies its derivative.
        rates = (rate.replace(Jump, lambda *_: S.Zero) for rate in self.rates)
        pairs = zip(self.state, map(sympy.Add, rates, self.noise or repeat(0)), strict=True)
        sides = {at: f"({self.text(self.left_side(at))})" for at in self.masses}
        lines = [f"{sides.get(at, u)}_t = {self.text(rate)}" for at, (u, rate) in enumerate(pairs)]
        for terms in self.operators:
            lines.append(" + ".join(f"{self.text(weight)}*{term[:3]}" for term, weight in terms))
        return "; ".join(lines)

    def has_weak_conditions(self, index: int) -> bool:
        """Whether boundary terms or interfaces impose some along an axis."""
        given = (condition for own in self.conditions for condition in own[index])
        return bool(self.calculus.axes[index].interfaces) or any(c.is_weak for c in given)

    def smoothness(self, component: int, index: int) -> int:
        """How many of a component's derivatives, from the 0th on, pass an interface unbroken."""
        own = [self.state[component]]
        own += [self.state[at] for at, rate in enumerate(self.rates) if rate == own[0]]
        parts = (*self.rates, *map(self.left_side, self.masses))
        return leading_order(parts, self.calculus, index, own) // 2

    def left_side(self, component: int) -> Expr:
        """M times the component."""
        own, differentiate = self.state[component], self.calculus.by_chain_rule
        terms = self.masses.get(component, [((), S.One)])
        return sympy.Add(*(weight * differentiate(own, orders) for orders, weight in terms))

    def text(self, expression: Expr) -> str:
        """An expression as a user would type it."""

        def spell(node: Applied) -> Symbol:
            orders, inversions, _ = node.derivative
            names = [
                a.name for a, n in zip(self.calculus.axes, orders, strict=True) for _ in range(n)
            ]
            text = sympy.sstr(node.args[0], full_prec=False)
            if node.args[0].is_Symbol and not inversions:
                return Symbol(f"{text}_{''.join(names)}")
            text = "inverse_laplace(" * inversions + text + ")" * inversions
            return Symbol(f"diff({text}, {', '.join(names)})" if names else text)

        rounded = {number: sympy.Float(number, 15) for number in expression.atoms(sympy.Float)}
        spelled = expression.xreplace({TIME: Symbol("t"), **rounded})
        return sympy.sstr(spelled.replace(lambda n: isinstance(n, Applied), spell), full_prec=False)

    def with_background_coefficients(self, expression: Expr) -> Expr:
        return expression.xreplace({symbol: in_background(symbol) for symbol in self.replaced})

    def at_background(self, expression: Expr) -> Expr:
        return expression.xreplace({field: in_background(field) for field in self.state})

    def linearised(self, expression: Expr) -> Expr:
        """The Jacobian at the background, applied to the state."""
        return linearise(expression, self.state)

    @cached_property
    def parts_with_remainder(self) -> Expressions:
        """The terms that the structured correction does not capture exactly."""
        return tuple(
            sympy.Add(
                *(
                    term
                    for term in sympy.Add.make_args(rate)
                    if degree(term, self.state) > (0 if term.has(*self.replaced) else 1)
                )
            )
            for rate in self.rates
        )

    @cached_property
    def remainder(self) -> Expressions:
        """R = F(b + w) − F(b) − (L + C_bg) w, the paper's Eq. 6: what a closure should learn.

        F is the right-hand side, b the background and w the state, here a perturbation.
        """
        results = []
        both = (*self.state, *map(in_background, self.state))
        for part in self.parts_with_remainder:
            # The large terms of a power such as (T - 300)³ cancel only in exact arithmetic.
            if is_exact := any(slope != 0 for slope in self.shifted):
                part = part.xreplace({f: sympy.Rational(f) for f in part.atoms(sympy.Float)})
            shifted = {jet: jet + self.at_background(jet) for jet in jets([part], self.state)}
            structured = self.linearised(self.with_background_coefficients(part))
            result = part.xreplace(shifted) - self.at_background(part) - structured
            # Cancelling on paper spares the cancellation in floating point.
            result = expand_in(result, both) if degree(part, self.state) <= 4 else result
            results.append(_with_float_weights(result) if is_exact else result)
        return tuple(results)


def _with_float_weights(expression: Expr) -> Expr:
    terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(expression))
    return sympy.Add(*(sympy.Float(weight, 17) * rest for weight, rest in terms))


def linearise(expression: Expr, state: tuple[Symbol, ...]) -> Expr:
    """The derivative at `in_background(state)`, in the direction `state`."""
    moved = {in_background(field): field for field in state}
    frozen = expression.xreplace({field: in_background(field) for field in state})
    # Otherwise a drag such as sqrt(u² + v²) u has the slope 0/0 wherever the flow is at rest.
    return derive(frozen, moved.get).replace(
        lambda node: (
            node.is_Pow and node.exp.is_negative and not node.exp.is_integer and node.has(*moved)
        ),
        lambda node: PowerOrZero(*node.args),
    )


def jacobian_terms(rates: Expressions, calculus: Calculus) -> Mapping[Term, Expr]:
    """The weight of each field's derivatives in the Jacobian of the rates."""
    return _jacobian_terms(
        rates, tuple(calculus.axes), *map(tuple, (calculus.fields, calculus.coefficients))
    )


@lru_cache(maxsize=64)
def _jacobian_terms(rates: Expressions, *names: Any) -> dict[Term, Expr]:
    calculus, terms = Calculus(*names), {}
    for row, rate in enumerate(map(calculus.pointwise, rates)):
        for jet in jets([rate], calculus.fields):
            orders, inversions, _ = derivative_of(jet, len(calculus.axes))
            if (weight := slope(rate, jet)) != 0:
                terms[Term(row, calculus.fields.index(base_of(jet)), orders, inversions)] = weight
    return terms


def local_slopes(rates: Expressions, calculus: Calculus) -> dict[Term, Expr]:
    """The `jacobian_terms` without an inverse Laplacian: those that can be stiff."""
    terms = jacobian_terms(rates, calculus)
    return {term: weight for term, weight in terms.items() if not term.inversions}


def split_linear(expression: Expr, calculus: Calculus) -> tuple[Expr, Expr]:
    """The terms that are a constant times a diagonal jet or its multiplier, and the others."""
    factor, rest = calculus.pull_constant(expression)
    if rest.is_Add:
        parts = [split_linear(term, calculus) for term in rest.args]
        linear = sympy.Add(*(factor * t for part, _ in parts for t in sympy.Add.make_args(part)))
        return linear, factor * sympy.Add(*(other for _, other in parts))
    jet = rest.args[0] if isinstance(rest, Multiplier) else rest
    if base_of(jet) in calculus.fields and calculus.is_diagonal(jet):
        return expression, S.Zero
    return S.Zero, expression


def derive_linear(rate: Expr, calculus: Calculus) -> tuple[Expr, Expr]:
    """The constant-coefficient part of the Jacobian at zero, as L and the rest.

    The rest is from nonlinear terms that are written about another value, such as (T - 300)³.
    Their slope at zero says nothing of the solution, and cancelling it would cost many digits.
    """
    state = tuple(calculus.fields)
    backgrounds = [in_background(field) for field in state]
    parts = [S.Zero, S.Zero]
    for term in sympy.Add.make_args(rate):
        tangent = linearise(calculus.pointwise(term), state)
        at_zero = substitute(tangent, dict.fromkeys(jets([tangent], backgrounds), S.Zero))
        # A term such as log(u) or sqrt(u - 1) has no real slope at zero.
        undefined = at_zero.has(S.NaN, S.ComplexInfinity, S.Infinity, S.NegativeInfinity)
        numbers = (node for node in sympy.preorder_traversal(at_zero) if node.is_number)
        if not undefined and all(number.is_real for number in numbers):
            parts[_is_shifted(term, state)] += split_linear(at_zero, calculus)[0]
    return parts[0], parts[1]


def _is_shifted(term: Expr, state: tuple[Symbol, ...]) -> bool:
    sums = (node for node in term.atoms(sympy.Add) if degree(node, state) == 1)
    if degree(term, state) <= 1 or all(part.has(*state) for node in sums for part in node.args):
        return False
    return substitute(term, dict.fromkeys(jets([term], state), S.Zero)) != 0


def leading_order(
    expressions: Expressions, calculus: Calculus, index: int, fields: Sequence[Symbol] = ()
) -> int:
    """The highest derivative along one axis of these fields or of any, outside of reductions."""
    reduced = {n for part in expressions for n in part.atoms(Reduction) if n.reduces(index)}
    local = (part.xreplace({node: sympy.Dummy() for node in reduced}) for part in expressions)
    found = jets(map(calculus.pointwise, local), fields or calculus.fields)
    return max((derivative_of(jet, len(calculus.axes)).orders[index] for jet in found), default=0)
