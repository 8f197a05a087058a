"""Whether each wall has as many conditions as the equation needs.

With its coefficients frozen at a wall, the equation has solutions exp(s t + κ x). For a large s,
each root κ that decays away from the wall needs one condition there (Hersh, 1963; Kreiss, 1970).
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod

import numpy as np
import torch
from numpy.polynomial import Polynomial
from scipy.sparse.csgraph import connected_components
from sympy import S

from pneusa.equations.equation import Term, local_slopes
from pneusa.equations.operators import TIME, OnWall, jets
from pneusa.equations.program import bound
from pneusa.equations.wall_text import place
from pneusa.errors import InputError, warn
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem

Weights = Mapping[Term, complex]

_PLACES = 4
# A share that no quadrature's error explains.
_UNBALANCED = 1e-2
# The times and the states that the coefficients are frozen at.
_TRIALS = ((0.0, 0.7), (0.7, -0.7), (2.3, 1e4), (4.1, -1e4))
_LACKS_TERMS = ContextVar("lacks terms", default=False)


@contextmanager
def lacking_terms(may_lack: bool) -> Iterator[None]:
    """Allows conditions beyond an equation's needs, for the terms that discovery may add to it."""
    before = _LACKS_TERMS.set(may_lack or _LACKS_TERMS.get())
    try:
        yield
    finally:
        _LACKS_TERMS.reset(before)


@torch.no_grad()
def check_conditions(problem: Problem) -> None:
    equation = problem.equation
    _check_balance(problem)
    if not equation.conditions:
        return
    discrete, count = Discretisation(problem.select(problem.samples[:1])), len(equation.state)
    inner = tuple(rate.replace(OnWall, lambda *_: S.Zero) for rate in equation.rates)
    slopes = local_slopes(inner, equation.calculus)
    unknown = [TIME, *jets(slopes.values(), equation.state)]
    evaluate = bound(list(slopes.values()), unknown, discrete)
    # The state isn't known, so either sign of it is tried.
    trials = [
        [
            np.broadcast_to(values.numpy(), (1, *problem.points))[0]
            for values in evaluate(*(discrete.grid.tensor(np.array(v)) for v in inputs))
        ]
        for t, size in _TRIALS
        for inputs in [[t, *[size] * len(unknown[1:])]]
    ]
    spaces, links = discrete.spaces, np.zeros((count, count))
    masses = {
        Term(row, row, orders): float(weight.flatten()[0])
        for row in range(count)
        for orders, weight in spaces.mass(row).items()
    }
    for row, column, *_ in slopes:
        links[row, column] = 1
    for parts in equation.components.values():
        links[np.ix_(parts, parts)] = 1
    # Fields that all act on each other share their conditions.
    labels = connected_components(links, connection="strong")[1]
    for index in spaces.walled:
        for label in np.unique(labels):
            block = np.flatnonzero(labels == label).tolist()
            # A pressure is not local, and `Elimination` has checked its walls.
            is_local = not (equation.pressures and {*equation.pressures.components} & {*block})
            for side in (0, 1) if is_local else ():
                needed = [
                    {
                        _needed(terms, masses, block, problem, index, side)
                        for trial in trials
                        if (terms := _at(list(slopes), trial, node))
                    }
                    or {0}
                    for node in _nodes(problem.points, index, side)
                ]
                _compare(problem, block, index, side, needed)
        _check_diffusing(problem, list(slopes), index)


def _check_balance(problem: Problem) -> None:
    """Where no wall lets the flow pass freely, what the others let in must also go out."""
    if not (pressures := problem.equation.pressures) or not any(pressures.values):
        return
    discrete, count = Discretisation(problem.select(problem.samples[:1])), len(problem.axes)
    clock = discrete.grid.tensor(
        np.linspace(problem.times[0], problem.times[-1], 5).reshape(-1, *[1] * count)
    )
    free = {held[0] for held in pressures.held}
    free |= {term.row for term, _ in pressures.divergence if not any(term.orders)}
    for at, value in enumerate(bound(pressures.values, [TIME], discrete)(clock)):
        whole, mean = value.expand(len(clock), *problem.points), discrete.grid.mean([0] * count)
        if at not in free and mean(whole).abs().max() > _UNBALANCED * mean(whole.abs()).max():
            raise InputError(
                f"data.constraints.{pressures.symbols[at]} can't hold, as the walls and the "
                "sources put in more or less than they take out. Balance them, or give "
                f"{pressures.symbols[at]} a value on a wall."
            )


def _nodes(points: Sequence[int], index: int, side: int) -> Iterator[tuple[int, ...]]:
    """Some on the wall, each followed by the one beside it."""
    for share in np.linspace(0.1, 0.9, _PLACES if len(points) > 1 else 1):
        node = [int(share * size) for size in points]
        for depth in (0, 1):
            node[index] = points[index] - 1 - depth if side else depth
            yield tuple(node)


def _at(keys: Sequence[Term], values: Sequence[np.ndarray], node: tuple[int, ...]) -> Weights:
    terms = {key: float(field[node]) for key, field in zip(keys, values, strict=True)}
    return terms if np.isfinite(list(terms.values())).all() else {}


def _needed(
    terms: Weights, masses: Weights, block: list[int], problem: Problem, index: int, side: int
) -> int:
    """The number of roots that decay away from the wall."""
    lengths = [axis.length for axis in problem.axes]

    def symbol(terms: Weights) -> np.ndarray:
        """Shaped (power of κ, row, column), for κ in units of ten over the length."""
        matrix = np.zeros(
            (1 + max(key.orders[index] for key in terms), len(block), len(block)), complex
        )
        for (row, column, orders, _), weight in terms.items():
            if row in block and column in block:
                factors = ((10 if i == index else 6j) / lengths[i] for i in range(len(orders)))
                gain = prod(f**order for f, order in zip(factors, orders, strict=True))
                matrix[orders[index], block.index(row), block.index(column)] += weight * gain
        return matrix

    right, left = symbol(terms), symbol(masses)
    sizes = abs(right).sum(axis=0) / abs(left).sum(axis=(0, 2))[:, None]
    s = (10 + 3j) * (abs(np.linalg.eigvals(sizes)).max() or 1)
    scales = abs(s * left).sum(axis=(0, 2))
    rows = [
        [
            (Polynomial(s * left[:, r, c]) - Polynomial(right[:, r, c])) / scale
            for c in range(len(block))
        ]
        for r, scale in enumerate(scales)
    ]
    return int(((2 * side - 1) * _determinant(rows).trim().roots().real > 0).sum())


def _determinant(rows: list[list[Polynomial]]) -> Polynomial:
    if not rows:
        return Polynomial([1])
    terms = (
        (-1) ** at * entry * _determinant([row[:at] + row[at + 1 :] for row in rows[1:]])
        for at, entry in enumerate(rows[0])
        if entry.coef.any()
    )
    return sum(terms, Polynomial([0]))


def _compare(
    problem: Problem, block: list[int], index: int, side: int, needed: list[set[int]]
) -> None:
    """`needed` holds what each place may need, by the state's sign."""
    equation, axis = problem.equation, problem.axes[index]
    own = [at for at in block if at not in equation.inherited]
    here = [c for at in own for c in equation.conditions[at][index] if c.side == side]
    if any(condition.is_pole for condition in here):
        return
    names = [name for name, parts in equation.components.items() if parts[0] in own]
    # A complex field's two components share each condition.
    each = 2 if len(own) == 2 * len(names) else 1
    places = [on | beside for on, beside in zip(needed[::2], needed[1::2], strict=True)]
    fewest, most = min(map(min, places)), max(map(max, places))
    if len(here) > fewest and _LACKS_TERMS.get():
        return
    if not fewest <= len(here) <= most:
        wanted = (fewest if len(here) < fewest else most) // each
        fix = "Add" if len(here) < fewest else "Remove"
        raise InputError(
            f"data.boundaries: {' and '.join(names)} need{'s' * (len(names) == 1)} {wanted} "
            f"condition(s) at {place(axis, side)}, but {len(here) // each} are given. "
            f"{fix} {abs(len(here) // each - wanted)}."
        )
    if not all(min(counts) <= len(here) <= max(counts) for counts in places):
        warn(
            f"data.boundaries: the flow of {' and '.join(names)} enters along only a part of "
            f"{place(axis, side)}, but a condition holds all along a wall or nowhere. Expect "
            "errors there, unless the field is zero near it."
        )


def _check_diffusing(problem: Problem, keys: Sequence[Term], index: int) -> None:
    """Among coupled fields, one that diffuses needs conditions of its own."""
    equation, axis = problem.equation, problem.axes[index]
    highest = max((key.orders[index] for key in keys), default=0)
    others = any(own[index] for own in equation.conditions)
    for name, (at, *_) in equation.components.items():
        conditions = equation.conditions[at][index]
        if at in equation.inherited:
            continue
        if (
            not conditions
            and others
            and any(r == c == at and orders[index] == 2 for r, c, orders, _ in keys)
        ):
            raise InputError(
                f"data.boundaries: {name} diffuses, so it needs a condition of its own at "
                f"{place(axis, 0)} and at {place(axis, 1)}. Add them."
            )
        for condition in conditions:
            if condition.order >= max(2, highest) and not _LACKS_TERMS.get():
                raise InputError(
                    f"data.boundaries.{name}: a condition at {place(axis, condition.side)} has a "
                    f"derivative of order {condition.order}, too high for this equation. Lower it."
                )
