"""The library of terms that an equation may lack."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import sympy
from sympy import Expr

from pneusa.discovery.terms import Piece, Term, Terms
from pneusa.equations.operators import Delta, Operator, split_complex
from pneusa.errors import InputError
from pneusa.problem.settings import count, is_list, mapping
from pneusa.solvers.closure import parse_in_fields

_SETTING = "model.discover"
_HIGHEST = {"order": 6, "degree": 7}
_MOST_CANDIDATES = 1500


@dataclass(frozen=True)
class Library:
    """Products of up to `degree` fields, and `functions`, each with up to `order` derivatives."""

    order: int = 4
    degree: int = 3
    functions: tuple[str, ...] = ()

    @classmethod
    def read(cls, spec: Any) -> "Library | None":
        """From the value of `discover`."""
        if spec is None or isinstance(spec, bool):
            return cls() if spec else None
        if not isinstance(spec, Mapping):
            raise InputError(f"{_SETTING} must be true, or a mapping such as {{order: 2}}.")
        given = dict(mapping(spec, _SETTING, ("order", "degree", "functions")))
        for key in _HIGHEST.keys() & given.keys():
            given[key] = count(given[key], f"{_SETTING}.{key}", int(key == "degree"))
            if given[key] > _HIGHEST[key]:
                raise InputError(f"{_SETTING}.{key} can be at most {_HIGHEST[key]}. Lower it.")
        functions = given.pop("functions", None) or ()
        if not is_list(functions) or not all(isinstance(text, str) for text in functions):
            raise InputError(f"{_SETTING}.functions must be a list of terms, such as [sin(u)].")
        return cls(**given, functions=tuple(functions))


class Candidate(NamedTuple):
    """`complexity` counts factors and derivatives: of terms that fit alike, the simpler wins."""

    text: str
    term: Term
    complexity: float


def candidates(terms: Terms, library: Library, target: str) -> list[Candidate]:
    """For a field's equation. In a complex one, each term comes once more, times 1j."""
    found: dict[Term, Candidate] = {}
    is_complex = len(terms.problem.equation.components[target]) == 2
    for text, term, complexity in _real_weighted(terms, library):
        if is_complex or not any(piece.part for piece in term):
            found.setdefault(term, Candidate(text, term, complexity))
        if is_complex:
            turned = tuple(Piece(1 - part, orders, (-1) ** part * f) for part, orders, f in term)
            found.setdefault(turned, Candidate(f"1j*{text}", turned, complexity))
        if len(found) > _MOST_CANDIDATES:
            raise InputError(
                f"{_SETTING} makes over {_MOST_CANDIDATES} candidate terms of these fields and "
                "axes. Lower its order or its degree."
            )
    return [candidate for candidate in found.values() if candidate.term]


def spell(weights: Mapping[str, float], digits: int = 6) -> str:
    """The sum of the candidates with these texts, for `data.equations`."""
    parts = []
    for text, weight in weights.items():
        unit, factor = ("j", text[3:]) if text.startswith("1j*") else ("", text)
        parts.append(f"{weight:.{digits}g}{unit}" + f"*{factor}" * (factor != "1"))
    return " + ".join(parts).replace("+ -", "- ") or "0"


def _real_weighted(terms: Terms, library: Library) -> Iterator[Candidate]:
    problem, setting = terms.problem, f"{_SETTING}.functions"
    axes = [axis.name for axis in problem.axes]
    real = [name for name in terms.fields if len(problem.equation.components[name]) == 1]

    def read(text: str) -> Expr:
        return parse_in_fields(problem, text, setting)

    def typed(text: str, complexity: float) -> Candidate:
        return Candidate(text, terms.term(read(text), setting), complexity)

    def derived(function: Expr, *summands: Sequence[str]) -> Term:
        return tuple(
            Piece(part, (0, *map(along.count, axes)), expression)
            for along in summands
            for part, expression in enumerate(split_complex(function))
            if expression != 0
        )

    def with_derivatives(text: str, degree: int, power_of: str | None) -> Iterator[Candidate]:
        function = read(text)
        yield typed(_factor(text), degree)
        for order in range(1, library.order + 1):
            for along in combinations_with_replacement(axes, order):
                if order == 1 and power_of and degree > 1:
                    flux = f"{_product([power_of] * (degree - 1))}*{_diff(power_of, along)}"
                    yield Candidate(flux, derived(function / degree, along), degree + 1)
                elif text in terms.fields or len(set(along)) == 1:
                    yield Candidate(_diff(text, along), derived(function, along), degree + order)
        for order in (2, 4)[: 1 + (text in terms.fields)] if len(axes) > 1 else ():
            if order <= library.order:
                summands = [along * 2 for along in product(axes, repeat=order // 2)]
                nested = "laplace(" * (order // 2) + text + ")" * (order // 2)
                # Data that can't tell it from u_xx suggest no anisotropy.
                yield Candidate(nested, derived(function, *summands), degree + order - 0.5)

    yield typed("1", 1)
    factors = [*terms.fields, *(f"conj({name})" for name in terms.fields if name not in real)]
    for degree in range(1, library.degree + 1):
        for chosen in combinations_with_replacement(factors, degree):
            power_of = chosen[0] if len(set(chosen)) == 1 and chosen[0] in real else None
            yield from with_derivatives(_product(chosen), degree, power_of)
    for text in library.functions:
        function = read(text)
        is_pointwise = not function.has(*terms.velocities, Operator, Delta)
        if is_pointwise and function.has(*problem.equation.state):
            yield from with_derivatives(text, 2, None)
        else:
            yield typed(_factor(text), 2)
    for name, (first, *_) in problem.equation.components.items():
        if problem.equation.state[first] in terms.velocities:
            yield typed(name, 2)
    # What is no derivative of a pointwise function: transport, and the square of a slope.
    for name, axis in product(terms.fields, axes if library.order else ()):
        slope = _diff(name, [axis])
        for degree in range(1, library.degree):
            for chosen in combinations_with_replacement(factors, degree):
                text = _product(chosen)
                if set(chosen) != {name} and split_complex(sympy.expand(read(text)))[1] == 0:
                    yield typed(f"{text}*{slope}", degree + 2.5)
        if name in real and library.degree > 1:
            yield typed(f"{slope}**2", 4.5)
            if library.order > 1:
                yield typed(f"{name}*{_diff(name, [axis] * 2)}", 4.5)


def _product(factors: Sequence[str]) -> str:
    powers, moduli = Counter(factors), Counter[str]()
    for name in list(powers):
        pairs = min(powers[name], powers[f"conj({name})"])
        powers -= Counter({name: pairs, f"conj({name})": pairs})
        moduli[f"abs({name})"] = 2 * pairs
    return "*".join(name + f"**{n}" * (n > 1) for name, n in (moduli + powers).items())


def _diff(text: str, along: Sequence[str]) -> str:
    if text.isalnum() and all(len(axis) == 1 for axis in along):
        return f"{text}_{''.join(along)}"
    counts = (axis + f", {n}" * (n > 1) for axis, n in Counter(along).items())
    return f"diff({text}, {', '.join(counts)})"


def _factor(text: str) -> str:
    """In brackets, unless it can follow a weight as it stands."""
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character in "+-" and not depth:
            return f"({text})"
    return text
