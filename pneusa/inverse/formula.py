"""A short polynomial in a closure's inputs that does nearly what the closure does."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import sympy

from pneusa.inverse.subsets import best_subsets, column_lengths, least_squares
from pneusa.problem.problem import Problem
from pneusa.solvers.closure import FeatureMap

# The component whose rate it adds to, and the inputs that it multiplies.
Term = tuple[int, tuple[int, ...]]

_DEGREE, _LONE_DEGREE = 3, 5
_MOST_TERMS = 8
# A term must cut the misfit by this factor, and none is added once the misfit is below the floor.
_PENALTY, _FLOOR = 1.5, 3e-3


def sparse_fit(inputs: np.ndarray, output: np.ndarray) -> dict[tuple[int, ...], float]:
    """`inputs` is shaped (input, point). Returns the weight of each product that is kept."""
    indices = range(len(inputs))
    products = [p for n in range(_DEGREE + 1) for p in combinations_with_replacement(indices, n)]
    products += [(i,) * n for n in range(_DEGREE + 1, _LONE_DEGREE + 1) for i in indices]
    columns = np.stack([-output, *(inputs[list(product)].prod(axis=0) for product in products)])
    factor = np.asarray(np.linalg.qr(columns.T, mode="r"))
    # Of products that are equal, such as u and 1*u, only the first and simplest is a candidate.
    units = factor[:, 1:] / column_lengths(factor[:, 1:])
    repeats = np.triu(np.abs(units.T @ units) > 1 - 1e-12, 1).any(axis=0)
    squares = best_subsets(factor, (), (1 + np.flatnonzero(~repeats)).tolist(), _MOST_TERMS)
    floor = _FLOOR**2 * squares[()]
    best = min(
        squares, key=lambda s: (max(squares[s], floor) * _PENALTY ** (2 * len(s)), squares[s])
    )
    weights = least_squares(factor, best) if best else np.zeros(0)
    return {products[at - 1]: float(weights[at]) for at in best}


def with_terms(
    problem: Problem, feature_map: FeatureMap, terms: Sequence[Term], weights: Sequence[float]
) -> Problem:
    """The problem with the terms in its equation, and their weights as its last unknowns."""
    equation, inputs = problem.equation, list(feature_map.inputs.values())
    rates, explicit, unknowns = list(equation.rates), list(equation.explicit), {}
    for index, ((component, factors), weight) in enumerate(zip(terms, weights, strict=True)):
        unknowns[name := f"weight {index}"] = weight
        term = sympy.Mul(sympy.Symbol(name, real=True), *(inputs[i] for i in factors))
        rates[component] += term
        explicit[component] += term
    unknowns = {**equation.unknowns, **unknowns}
    extended = replace(equation, rates=tuple(rates), explicit=tuple(explicit), unknowns=unknowns)
    return replace(problem, equation=extended).with_constants(unknowns)


def spell(
    feature_map: FeatureMap, terms: Sequence[Term], weights: Sequence[float]
) -> dict[str, str]:
    """For each field, what to add to its entry in `data.equations`."""
    names = [name if name.isidentifier() else f"({name})" for name in feature_map.inputs]
    texts = {}
    for field, components in feature_map.equation.components.items():
        parts = []
        for (component, factors), weight in zip(terms, weights, strict=True):
            if component in components:
                powers = (
                    names[i] + (f"**{n}" if n > 1 else "") for i, n in Counter(factors).items()
                )
                parts.append(
                    "*".join([f"{weight:.6g}" + "j" * components.index(component), *powers])
                )
        if components[0] in feature_map.targets:
            texts[field] = " + ".join(parts).replace("+ -", "- ") or "0"
    return texts
