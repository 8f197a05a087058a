"""Quadratic terms as derivatives of products of fewer factors: u u_x = ½ (u²)_x.

The two sides are equal on a grid if no product aliases into a mode that is kept (Orszag, 1971).
For a set of factors, the product rule makes each ∂^γ (a b) a sum of products of two jets. Linear
algebra in exact fractions then writes the given terms in those, where it can be done.

So flux forms are found, the rotational form of advection, and Basdevant's for a vorticity.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations, combinations_with_replacement, product
from operator import add, sub
from typing import Any, NamedTuple, TypeVar

from sympy import Expr, Rational

from pneusa.equations.equation import Terms

K = TypeVar("K", bound=Hashable)
Sum = dict[K, Fraction]
_ONE = Fraction(1)


class Jet(NamedTuple):
    """∂^orders Δ^-inversions of a component of the state, or for −1 of anything."""

    field: int
    orders: tuple[int, ...]
    inversions: int = 0

    @property
    def level(self) -> int:
        return sum(self.orders) - 2 * self.inversions

    def raised(self, index: int, by: int = 1) -> "Jet":
        return self._replace(orders=tuple(n + by * (i == index) for i, n in enumerate(self.orders)))


class Part(NamedTuple):
    """In the rate of a row, weight × outer(first × second). In a result, those two are sums."""

    row: int
    weight: Expr
    outer: Jet
    first: Any
    second: Any


def conservative_forms(parts: Sequence[Part], divergence: Terms) -> Iterator[list[Part]]:
    """Of the lowest jets as factors, of those up to each level, and of the lowest with curls."""
    groups: dict[tuple[int, Expr, Jet], Sum[tuple[Jet, Jet]]] = defaultdict(dict)
    for row, weight, outer, a, b in parts:
        number, symbols = weight.as_coeff_Mul()
        _add(groups[row, symbols, outer], {(a, b): _fraction(number)})
    jets = sorted({jet for part in parts for jet in part[3:]})
    levels, highest = (
        sorted({jet.level for jet in jets}),
        max(a.level + b.level for *_, a, b in parts),
    )
    sets = [[{jet: _ONE} for jet in jets if jet.level <= level] for level in levels[:-1]]
    sets += [sets[0] + curls for curls in [_curls(parts)] if sets and curls]
    rules = _Rules(divergence)
    for factors in sets:
        span, found = _Span(), list[Part]()
        for i, j in combinations_with_replacement(range(len(factors)), 2):
            plain = {(a, b): v * w for a, v in factors[i].items() for b, w in factors[j].items()}
            room = highest - sum(jet.level for jet in next(iter(plain)))
            for orders in product(range(room + 1), repeat=len(jets[0].orders)):
                if sum(orders) <= room:
                    span.add((orders, i, j), rules.of_products(_derivative(plain, orders)))
        for (row, symbols, outer), terms in groups.items():
            if (weights := span.coordinates(rules.of_products(terms))) is None:
                own = [(w, outer, {a: _ONE}, {b: _ONE}) for (a, b), w in terms.items()]
            else:
                own = [
                    (w * v, jet, factors[i], factors[j])
                    for (orders, i, j), w in weights.items()
                    for raised in [outer._replace(orders=tuple(map(add, outer.orders, orders)))]
                    for jet, v in rules.of(raised._replace(field=-1)).items()
                ]
            found += [Part(row, symbols * Rational(w), jet, a, b) for w, jet, a, b in own]
        yield found


def _curls(parts: Sequence[Part]) -> list[Sum[Jet]]:
    """∂ⱼ a − ∂ᵢ b, wherever a multiplies derivatives along i alone, and b along j alone."""
    along: dict[Jet, set[int]] = defaultdict(set)
    for a, b in (pair for part in parts for pair in (part[3:], part[:2:-1])):
        if not any(a.orders) and sum(b.orders) == 1:
            along[a].add(b.orders.index(1))
    pairs = combinations(sorted((min(own), a) for a, own in along.items() if len(own) == 1), 2)
    return [{a.raised(j): _ONE, b.raised(i): -_ONE} for (i, a), (j, b) in pairs if i != j]


def _derivative(terms: Sum[tuple[Jet, Jet]], orders: Sequence[int]) -> Sum[tuple[Jet, Jet]]:
    """By the product rule."""
    for index in (index for index, order in enumerate(orders) for _ in range(order)):
        before, terms = terms, {}
        for (a, b), weight in before.items():
            _add(terms, {(a.raised(index), b): weight})
            _add(terms, {(a, b.raised(index)): weight})
    return terms


class _Rules:
    """A normal form for jets, in which ∂ Δ Δ⁻¹ = ∂, and the constraints hold."""

    def __init__(self, divergence: Terms) -> None:
        constraints: dict[int, Sum[Jet]] = defaultdict(dict)
        for (row, column, orders, inversions), weight in divergence:
            constraints[row][Jet(column, orders, inversions)] = weight
        fields = [term.column for term, _ in divergence]
        # Each is solved for the jet of a field that occurs nowhere else, so that this ends.
        self._solved = [
            (jet, {other: -_fraction(w / own[jet]) for other, w in own.items() if other != jet})
            for own in constraints.values()
            if all(weight.is_Number for weight in own.values())  # type: ignore[attr-defined]
            for jet in [jet for jet in own if fields.count(jet.field) == 1][:1]
        ]

    def of(self, jet: Jet) -> Sum[Jet]:
        found: Sum[Jet] = {}
        for other, weight in self._step(jet):
            _add(found, self.of(other), weight)
        return found if any(self._step(jet)) else {jet: _ONE}

    def of_products(self, terms: Sum[tuple[Jet, Jet]]) -> Sum[Any]:
        found: Sum[Any] = {}
        for (a, b), weight in terms.items():
            for (c, v), (d, w) in product(self.of(a).items(), self.of(b).items()):
                _add(found, {(min(c, d), max(c, d)): v * w}, weight)
        return found

    def _step(self, jet: Jet) -> Iterable[tuple[Jet, Fraction]]:
        for solved, others in self._solved:
            rest = tuple(map(sub, jet.orders, solved.orders))
            if jet.field == solved.field and min(rest) >= 0:
                return [
                    (Jet(other.field, tuple(map(add, other.orders, rest)), jet.inversions), weight)
                    for other, weight in others.items()
                ]
        if jet.inversions and jet.orders[last := len(jet.orders) - 1] >= 2 and sum(jet.orders) > 2:
            lower = jet.raised(last, -2)
            others = {lower.raised(index, 2): -_ONE for index in range(last)}
            return [(lower._replace(inversions=jet.inversions - 1), _ONE), *others.items()]
        return []


class _Span:
    """Of named sparse vectors, by Gaussian elimination."""

    def __init__(self) -> None:
        self._rows: list[tuple[Hashable, Sum[Any], Sum[Any]]] = []

    def add(self, name: Hashable, vector: Sum[Any]) -> None:
        rest, weights = self._reduced(vector)
        if rest:
            self._rows.append((next(iter(rest)), rest, _add({name: _ONE}, weights, -_ONE)))

    def coordinates(self, vector: Sum[Any]) -> Sum[Any] | None:
        rest, weights = self._reduced(vector)
        return None if rest else weights

    def _reduced(self, vector: Sum[Any]) -> tuple[Sum[Any], Sum[Any]]:
        rest, weights = dict(vector), dict[Any, Fraction]()
        for pivot, row, own in self._rows:
            if pivot in rest:
                _add(weights, own, share := rest[pivot] / row[pivot])
                _add(rest, row, -share)
        return rest, weights


def _add(total: Sum[K], terms: Sum[K], weight: Fraction = _ONE) -> Sum[K]:
    """In place, and without zeros."""
    for key, number in terms.items():
        total[key] = total.get(key, 0) + weight * number
        if not total[key]:
            del total[key]
    return total


def _fraction(number: Expr) -> Fraction:
    return Fraction(*map(int, Rational(number).as_numer_denom()))
