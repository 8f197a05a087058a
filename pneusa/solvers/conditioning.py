"""Whether single precision can solve a problem, from how much the problem magnifies rounding."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, S
from torch import Tensor

from pneusa.equations.equation import Equation, Term, jacobian_terms
from pneusa.equations.operators import TIME, jets, substitute
from pneusa.equations.program import bound
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.system import RightHandSide, direct_system

# Single precision has seven digits. It may lose two.
_MOST_CONDITION = 100
# Within these ranges, it holds every product of fields, weights and wavenumbers.
_FIELD_RANGE, _WEIGHT_RANGE, _LENGTH_RANGE = 1e8, 1e10, 1e5
# The places, and the wavenumbers in all, at which a growth rate is looked for.
_PLACES, _WAVENUMBERS = 16, 25


@torch.no_grad()
def why_double(discrete: Discretisation, fields: Tensor) -> str | None:
    """What magnifies the rounding of a solve from these components too much, if anything does."""
    found = _conditions(discrete.exact, fields)
    return next((cause for condition, cause in found if condition > _MOST_CONDITION), None)


def _conditions(exact: Discretisation, fields: Tensor) -> Iterator[tuple[float, str]]:
    """Condition numbers with their causes, the cheapest first. Overflow has an infinite one."""
    problem, equation = exact.problem, exact.equation
    span = problem.times[-1] - problem.times[0]
    for axis in problem.axes:
        cause = "derivatives between walls would lose too many digits"
        yield (
            axis.condition,
            cause if axis.takes_conditions else f"the range of {axis.name} is far from zero",
        )
    weights = [part.abs().max() for part in bound(_weights(equation), [], exact)()]
    for values, limit in (
        ([axis.length for axis in problem.axes], _LENGTH_RANGE),
        ([span, *fields.flatten(1).abs().amax(dim=1).tolist()], _FIELD_RANGE),
        (torch.stack(weights).tolist(), _WEIGHT_RANGE),
    ):
        if any(value and not 1 / limit < value < limit for value in values):
            yield np.inf, "the problem's units make its numbers very large or very small"
    low, high = fields.flatten(2).amin(dim=2), fields.flatten(2).amax(dim=2)
    if (high.abs() > _MOST_CONDITION * (variation := high - low)).any():
        # The slope at the start says nothing of where a forcing will take the field.
        if not any(part.has(TIME) for part in equation.rates):
            rate = RightHandSide(direct_system(exact))
            slopes = rate(
                exact.state_of(fields.double()), rate.evaluator.drive_at(problem.times[0])
            )
            variation = variation.maximum(span * slopes.flatten(2).abs().amax(dim=2))
        offsets = (high.abs() / variation).nan_to_num(0).amax(dim=1)
        name = equation.state[int(offsets.argmax())]
        yield float(offsets.max()), f"{name} varies little beside its size"
    growth = np.exp(min(span * _growth_rate(exact, fields), 50))
    yield growth, "the equation makes small disturbances grow"


@lru_cache(maxsize=32)
def _weights(equation: Equation) -> tuple[Expr, ...]:
    """The coefficient fields, and the factor of each term that is the same everywhere."""
    calculus = equation.calculus
    terms = (term for rate in equation.rates for term in sympy.Add.make_args(rate))
    return (*calculus.coefficients, *(calculus.pull_constant(term)[0] for term in terms))


def _growth_rate(exact: Discretisation, fields: Tensor) -> float:
    """Of the fastest plane wave on a uniform state, for the values in a quarter of the domain.

    This is the dispersion relation with frozen coefficients. A narrower region holds no such wave.
    """
    equation, grid, start = exact.equation, exact.grid, exact.problem.times[0]
    if not (terms := _uniform_slopes(equation)):
        return 0.0
    states, count = fields.double(), len(equation.state) - len(equation.memories)
    if any(lift != 0 for lift in equation.lifts):
        states = states - exact.lifts()
    slopes = bound(list(terms.values()), [TIME, *equation.state], exact)
    rng, whole = np.random.default_rng(0), states.shape[1:]
    samples = np.arange(whole[0])[:: whole[0] // _PLACES + 1, None]
    places = (
        rng.permutation(np.linspace(a.within.start, a.within.stop - 1, _PLACES)) for a in grid.axes
    )
    index = tuple(torch.tensor(at.astype(int), device=grid.device) for at in (samples, *places))
    weights = [
        w.expand(whole)[index].cpu().numpy() for w in slopes(grid.tensor(np.array(start)), *states)
    ]
    each = round(_WAVENUMBERS ** (1 / len(grid.axes)))
    spans = ([0, *np.geomspace(np.pi / a.length, a.highest_wavenumber, each)] for a in grid.axes)
    waves = 1j * np.array(list(product(*spans)))
    laplacian = (waves**2).sum(axis=1)
    matrices = np.zeros((*weights[0].shape, len(waves), count, count), complex)
    with np.errstate(all="ignore"):
        for (row, column, orders, inversions), weight in zip(terms, weights, strict=True):
            mass: Any = 1
            if row in equation.masses:
                left = exact.spaces.mass(row).items()
                mass = sum(float(w.mean()) * (waves**powers).prod(axis=1) for powers, w in left)
            symbol = (waves**orders).prod(axis=1) / laplacian**inversions / mass
            matrices[..., row, column] += weight[..., None] * symbol
    matrices[~np.isfinite(matrices)] = 0
    rates = (matrices[..., 0] if count == 1 else np.linalg.eigvals(matrices)).real.max(axis=(2, 3))
    return float(np.sort(rates)[:, -_PLACES // 4].max())


@lru_cache(maxsize=32)
def _uniform_slopes(equation: Equation) -> dict[Term, Expr]:
    """The Jacobian's weights among the fields, where none of them has a derivative."""
    count, found = len(equation.state) - len(equation.memories), {}
    for term, weight in jacobian_terms(equation.rates, equation.calculus).items():
        flat = {jet: S.Zero for jet in jets([weight], equation.state) if not jet.is_Symbol}
        weight = substitute(weight, flat)
        if max(term[:2]) < count and weight != 0 and not weight.has(S.NaN, S.ComplexInfinity):
            found[term] = weight
    return found
