"""The fewest transforms with which to take a rate from coefficients to coefficients.

A rate is Σ Sⱼ gⱼ(f₁, f₂, …). The *factors* f are linear in the state, the *products* g are computed
on the grid, and the S are operators that only multiply each mode. So each factor takes one inverse
transform, and each product a forward one. Equal forms of the rate are counted, and the first of the
cheapest is taken.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Rational, S, Symbol

from pneusa.equations.conservative import Jet, Part, conservative_forms
from pneusa.equations.equation import Expressions, Terms
from pneusa.equations.operators import (
    Applied,
    Derivative,
    Multiplier,
    Operator,
    Solved,
    derivative_of,
)

Flips = tuple[int, ...]
Vector = dict[Any, Expr]

# What the operators of a chain act on.
_OPERAND = Symbol("an operand", real=True)


class Linear(NamedTuple):
    """weight × chain(base), in which the operators are from the outermost on.

    Attributes:
        flips: Along which axes the base has the other series than a field; see `Derivative`.
    """

    weight: Expr
    chain: tuple[Operator, ...]
    base: Expr
    flips: Flips

    def spelled(self) -> Expr:
        return self.weight * reduce(lambda inner, op: op.on(inner), self.chain[::-1], self.base)


class Transforms(NamedTuple):
    """One way to compute some rates.

    Attributes:
        factors: By symbol, a sum over components of the state, and its own flips.
        products: By symbol, an expression of the factors, and the flips to transform it with.
        fixed: By symbol, the terms that never change, and so are transformed once.
        rates: Each a sum over components, products and fixed terms.
        others: Further expressions that are wanted on the grid, of the factors.
    """

    factors: Mapping[Symbol, tuple[tuple[Linear, ...], Flips]]
    products: Mapping[Symbol, tuple[Expr, Flips]]
    fixed: Mapping[Symbol, Expr]
    rates: Sequence[Sequence[Linear]]
    others: Sequence[Expr]

    @property
    def cost(self) -> int:
        return len(self.factors) + len(self.products)


@dataclass(frozen=True)
class Setting:
    """What the count depends on, beside the rates.

    Attributes:
        given: Further fields whose values on the grid come with each call.
        timed: The time and the backgrounds, and `spatial` what else isn't the same everywhere.
        parities: For each axis, whether it has a sine or cosine series and not a periodic one.
        is_dealiased: Whether no product of two of the state's modes aliases into one of them.
        divergence: Constraints that the state keeps at zero.
    """

    state: tuple[Symbol, ...]
    given: tuple[Symbol, ...]
    timed: tuple[Symbol, ...]
    spatial: tuple[Symbol, ...]
    parities: tuple[bool, ...]
    is_dealiased: bool
    divergence: Terms = ()

    @property
    def no_flips(self) -> Flips:
        return (0,) * len(self.parities)

    def terms(self, expression: Expr, flips: Flips) -> Iterator[Linear]:
        """Peels sums, constants and operators off an expression that is a series of these flips."""
        varying = (*self.state, *self.given, *self.timed, *self.spatial)
        weight, rest = expression.as_independent(*varying, as_Add=False)
        chain: tuple[Operator, ...]
        if rest.is_Add and rest.has(*self.state, *self.given):
            inner, chain = [t for part in rest.args for t in self.terms(part, flips)], ()
        elif rest.has(*self.state, *self.given) and self.flips_of(rest) == flips:
            own = rest.derivative.flips if isinstance(rest, Applied) else flips
            inner, chain = [*self.terms(rest.args[0], self._kept(own))], (rest.on(_OPERAND),)
        else:
            inner, chain = [Linear(S.One, (), rest, flips)] * (expression != 0), ()
        return (t._replace(weight=weight * t.weight, chain=(*chain, *t.chain)) for t in inner)

    def flips_of(self, node: Expr) -> Flips | None:
        """Of an operator's result, if the operator only multiplies each mode."""
        if isinstance(node, Applied):
            orders, _, flips = node.derivative
            return self._kept(map(sum, zip(orders, flips, strict=True)))
        is_diagonal = isinstance(node, Multiplier | Solved) and not any(self.parities)
        return self.no_flips if is_diagonal else None

    def linear(self, node: Expr) -> tuple[tuple[Linear, ...], Flips] | None:
        """An expression's terms and flips, if it is such operators on the state alone."""
        first = node
        while first.is_Add or first.is_Mul:
            first = next((part for part in first.args if part.has(*self.state)), S.One)
        terms = tuple(self.terms(node, flips := self.flips_of(first) or self.no_flips))
        is_linear = all(term.base in self.state and not any(term.flips) for term in terms)
        return (terms, flips) if terms and is_linear else None

    def _kept(self, flips: Iterable[int]) -> Flips:
        return tuple(flip % 2 * has for flip, has in zip(flips, self.parities, strict=True))


@lru_cache(maxsize=64)
def fewest_transforms(rates: Expressions, others: Expressions, setting: Setting) -> Transforms:
    """For these rates, where the `others` are wanted on the grid too."""
    rows = [list(setting.terms(rate, setting.no_flips)) for rate in rates]
    forms = [rows]
    if setting.is_dealiased and not any(setting.parities):
        forms += _conservative(rows, setting)
    found = (
        _with_factors(gathered, others, setting, collects=collects, whole=whole)
        for form in forms
        for gathered in [_gathered(form, setting)]
        for collects, whole in ((False, False), (False, True), (True, True))
    )
    return min(found, key=lambda own: own.cost)


def _gathered(rows: Sequence[Sequence[Linear]], setting: Setting) -> Transforms:
    """The products, of the state itself as yet."""
    rates, fixed, moving = [list[Linear]() for _ in rows], dict[Symbol, Expr](), []
    for row, terms in enumerate(rows):
        still = [t for t in terms if not t.base.has(*setting.state, *setting.given, *setting.timed)]
        if still:
            fixed[name := Symbol(f"fixed {row}")] = sympy.Add(*(t.spelled() for t in still))
            rates[row].append(Linear(S.One, (), name, setting.no_flips))
        for term in terms:
            if term.base in setting.state and not any(term.flips):
                rates[row].append(term)
            elif term not in still:
                moving.append((row, term))
    choices: list[list[tuple[Vector, Vector]]] = []
    for is_inside in (True, False):
        # A matrix from what is on the grid to the uses of its transform. Symbols go to either side.
        matrix: dict[tuple[Any, Any], Expr] = defaultdict(lambda: S.Zero)
        for row, (weight, chain, base, flips) in moving:
            number, symbols = weight.as_coeff_Mul()
            inside, outside = (symbols, S.One) if is_inside else (S.One, symbols)
            matrix[(row, chain, outside, flips), (inside * base, flips)] += Rational(number)
        turned = {(base, use): number for (use, base), number in matrix.items()}
        choices += [_outer_products(matrix), [pair[::-1] for pair in _outer_products(turned)]]
    products = {}
    fewest = min(choices, key=len)
    for at, (uses, bases) in enumerate(fewest):
        # The product has the weights of its first use, and so that use's size.
        name, size = Symbol(f"product {at}"), next(iter(uses.values()))
        [flips] = {flips for _, flips in bases}
        products[name] = sympy.Add(*(size * w * base for (base, _), w in bases.items())), flips
        for (row, chain, outside, _), number in uses.items():
            rates[row].append(Linear(number / size * outside, chain, name, flips))
    return Transforms({}, products, fixed, rates, ())


def _outer_products(
    matrix: Mapping[tuple[Hashable, Hashable], Expr],
) -> list[tuple[Vector, Vector]]:
    """A sum of them that is the matrix, in which rows that are multiples of each other share one.

    The matrix's rank may be lower, but then terms would cancel, and take digits with them.
    """
    rows: dict[Hashable, Vector] = defaultdict(dict)
    order = {column: at for at, (_, column) in enumerate(matrix)}
    for (row, column), number in matrix.items():
        if number:
            rows[row][column] = number
    groups: dict[frozenset[Any], tuple[Vector, Vector]] = {}
    for name, own in rows.items():
        size = own[min(own, key=order.__getitem__)]
        direction = {column: number / size for column, number in own.items()}
        groups.setdefault(frozenset(direction.items()), ({}, direction))[0][name] = size
    return list(groups.values())


def _with_factors(
    gathered: Transforms, others: Expressions, setting: Setting, *, collects: bool, whole: bool
) -> Transforms:
    """With `whole`, a sum such as u_x + v_y is one factor. `collects` looks for more of those."""
    factors: dict[Expr, tuple[Symbol, Any]] = {}

    def named(node: Expr) -> Expr:
        if not node.has(*setting.state):
            return node
        if node.is_Add and collects:
            node = _collected(node, setting)
        if not node.is_Mul and (linear := setting.linear(node)) and (whole or not node.is_Add):
            if node.could_extract_minus_sign():
                return -named(-node)
            return factors.setdefault(node, (Symbol(f"factor {len(factors)}", real=True), linear))[
                0
            ]
        if node.is_Add and whole:
            own, rest = sympy.sift(node.args, lambda t: bool(setting.linear(t)), binary=True)
            if rest and own[1:]:
                return sympy.Add(named(sympy.Add(*own)), *map(named, rest))
        return node.func(*map(named, node.args))

    products = {name: (named(own), flips) for name, (own, flips) in gathered.products.items()}
    shown = [*map(named, others)]
    return gathered._replace(factors=dict(factors.values()), products=products, others=shown)


def _collected(total: Expr, setting: Setting) -> Expr:
    """u u_x + u u_y becomes u (u_x + u_y)."""
    sums: dict[Expr, list[Expr]] = defaultdict(list)
    for term in total.args:
        number, rest = term.as_coeff_Mul()
        parts = sympy.Mul.make_args(rest)
        jet = next((p for p in parts[::-1] if isinstance(p, Applied) and setting.linear(p)), S.One)
        sums[rest / jet].append(number * jet)
    return sympy.Add(*(rest * sympy.Add(*jets) for rest, jets in sums.items()))


def _conservative(
    rows: Sequence[Sequence[Linear]], setting: Setting
) -> Iterator[list[list[Linear]]]:
    """The rows, with their quadratic terms as derivatives of products of fewer factors."""
    dimensions, parts = len(setting.parities), list[Part]()

    def jet(term: Linear) -> Jet | None:
        """Without the Nyquist mode, derivatives of derivatives add up."""
        if not all(isinstance(operator, Applied) for operator in term.chain):
            return None
        every = [derivative_of(part, dimensions) for part in (S.One, *term.chain)]
        orders = tuple(map(sum, zip(*(own.orders for own in every), strict=True)))
        field = setting.state.index(term.base) if term.base in setting.state else -1
        return Jet(field, orders, sum(own.inversions for own in every))

    def chain(own: Jet) -> tuple[Operator, ...]:
        operator = Applied.of(_OPERAND, Derivative(own.orders, own.inversions, setting.no_flips))
        return (operator,) if any(own.orders) or own.inversions else ()

    def spelled(factor: Mapping[Jet, Expr]) -> Expr:
        terms = (Linear(w, chain(j), setting.state[j.field], ()) for j, w in factor.items())
        return sympy.Add(*(term.spelled() for term in terms))

    kept = [list[Linear]() for _ in rows]
    for row, term in ((row, term) for row, terms in enumerate(rows) for term in terms):
        base = term.base
        pair = [base.base] * 2 if base.is_Pow and base.exp == 2 else sympy.Mul.make_args(base)
        sides = [setting.linear(side) for side in pair] if len(pair) == 2 else []
        first, second = [own[0] for own in sides if own] if sides and all(sides) else ((), ())
        every = [
            (term.weight * a.weight * b.weight, jet(term), jet(a), jet(b))
            for a in first
            for b in second
        ]
        if every and all(None not in own for own in every):
            parts += [Part(row, *own) for own in every]  # type: ignore[arg-type]
        else:
            kept[row].append(term)
    for form in conservative_forms(parts, setting.divergence) if parts else ():
        found = [list(terms) for terms in kept]
        for row, weight, outer, a, b in form:
            product = spelled(a) * spelled(b)
            found[row].append(Linear(weight, chain(outer), product, setting.no_flips))
        yield found
