"""A problem's own scales: its forcing's times, its fastest rate, and the sizes of its fields.

Every measure here is taken field by field, so none depends on the units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Equation
from pneusa.equations.operators import TIME
from pneusa.equations.program import bound
from pneusa.equations.scanning import SWITCHES, Scan
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.solvers.time_grid import SLIVER

_PROBES = 256
# Within these ranges, single precision holds every product of fields, weights and wavenumbers.
_FIELD_RANGE, _WEIGHT_RANGE, _LENGTH_RANGE = 1e8, 1e10, 1e5
# An offset this many times a variation costs single precision too many of its seven digits.
_OFFSET = 100


@dataclass(frozen=True)
class Forcing:
    """How an equation depends on time, from its text.

    Attributes:
        cuts: The ends of cells of time that a step must not be longer than; none if autonomous.
        marks: Where a pulse may peak.
        breakpoints: The times just before and just after each jump or kink.
    """

    cuts: np.ndarray
    marks: np.ndarray
    breakpoints: np.ndarray

    @classmethod
    def of(cls, discrete: Discretisation, extra: Sequence[Expr] = ()) -> "Forcing":
        """`extra` are further expressions, such as a closure's inputs."""
        timed = [part for part in (*discrete.equation.rates, *extra) if part.has(TIME)]
        if not timed:
            return cls(*np.zeros((3, 0)))
        start, stop = discrete.problem.times[[0, -1]]
        scan = Scan.of(timed, TIME, (start, stop), _probes(discrete.exact, timed))
        width = SLIVER / 8 * max(abs(start), abs(stop))
        switches = scan.switches[np.diff(scan.switches, prepend=-np.inf) > width]
        breakpoints = np.append(switches - 2 * width, switches + 2 * width)
        inside = breakpoints[(start < breakpoints) & (breakpoints < stop)]
        return cls(scan.cuts, scan.marks, np.sort(inside))


def _probes(discrete: Discretisation, expressions: Sequence[Expr]) -> dict[Expr, np.ndarray]:
    """The coordinates, coefficients and constants in the expressions, at some points and states."""
    symbols = {symbol for part in expressions for symbol in part.free_symbols}
    given = sorted(symbols - {TIME, *discrete.equation.state}, key=str)
    values = bound(given, [], discrete)()
    shape = torch.broadcast_shapes((1,), *(part.shape for part in values))
    size = int(np.prod(shape))
    chosen = np.random.default_rng(0).choice(size, min(size, _PROBES), replace=False)
    index = tuple(map(torch.tensor, np.unravel_index(chosen, shape)))
    picked = (part.detach().cpu().expand(shape)[index].numpy() for part in values)
    return dict(zip(given, picked, strict=True))


def noise_like(like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(like.shape, generator=generator, device="cpu").to(like)


def component_norms(state: Tensor) -> Tensor:
    return torch.linalg.vector_norm(state.flatten(2), dim=2)


def field_norms(equation: Equation, states: Sequence[State]) -> np.ndarray:
    """Of each field and sample, shaped (state, field, sample)."""
    norms = torch.stack([component_norms(state.detach()) for state in states])
    squares = norms.cpu().numpy().astype(float) ** 2
    first = [indices[0] for indices in equation.components.values()]
    # An absorbing layer's memory comes after the fields.
    count = sum(map(len, equation.components.values()))
    return np.sqrt(np.add.reduceat(squares[:, :count], first, axis=1))


@torch.no_grad()
def couplings(
    discrete: Discretisation, state: State, t: float, change: State | None = None
) -> np.ndarray:
    """For each field and sample, the size of the terms that other fields put into its rate.

    Where they cancel, the field is their error and has no scale of its own. They are measured for
    a `change` of the other fields; by default for noise of their own size, as rounding is.
    """
    components = [list(indices) for indices in discrete.equation.components.values()]
    sizes = np.zeros((len(components), state.shape[1]))
    if len(components) > 1:
        rate, state = RightHandSide(direct_system(discrete.exact)), state.double()
        change = (
            (state + discrete.exact.lifts(t=t)) * noise_like(state) if change is None else change
        )
        plain = rate(state, drive := rate.evaluator.drive_at(t))
        for field, indices in enumerate(components):
            nudged = state.clone()
            nudged[indices] += 1e-6 * change[indices]
            caused = field_norms(discrete.equation, [rate(nudged, drive) - plain])[0]
            caused[field] = 0
            sizes += caused
    return np.nan_to_num(sizes / 1e-6, posinf=0)


def is_rough(equation: Equation) -> bool:
    """Whether the rate has a jump, a kink or a root that steps can't be made to end on."""
    nodes = (node for rate in equation.rates for node in rate.atoms(sympy.Pow, *SWITCHES))
    return any(
        node.has(TIME, *equation.state) and not node.exp.is_Integer
        if node.is_Pow
        else node.has(*equation.state) or (node.has(TIME) and node.free_symbols != {TIME})
        for node in nodes
    )


@torch.no_grad()
def why_double(discrete: Discretisation, fields: Tensor) -> str | None:
    """Why single precision can't solve a problem from these components' values, if it can't."""
    problem, equation, exact = discrete.problem, discrete.equation, discrete.exact
    span = problem.times[-1] - problem.times[0]
    for axis in problem.axes:
        if max(abs(axis.start), abs(axis.stop)) > _OFFSET * axis.length:
            return f"the range of {axis.name} is far from zero"
        if axis.needs_double:
            return "derivatives between walls would lose too many digits"
    weights = [part.abs().max() for part in bound(_weights(equation), [], exact)()]
    sizes = fields.flatten(1).abs().amax(dim=1).tolist()
    for values, limit in (
        ([axis.length for axis in problem.axes], _LENGTH_RANGE),
        ([span, *sizes], _FIELD_RANGE),
        (torch.stack(weights).tolist(), _WEIGHT_RANGE),
    ):
        if any(value and not 1 / limit < value < limit for value in values):
            return "the problem's units make its numbers very large or very small"
    low, high = fields.flatten(2).aminmax(dim=2)
    offsets = high.abs() / _OFFSET
    if (is_flat := high - low < offsets).any():
        rate = RightHandSide(direct_system(exact))
        slopes = rate(exact.state_of(fields.double()), rate.evaluator.drive_at(problem.times[0]))
        # The slope at the start says nothing of where a forcing will take the field.
        is_forced = any(part.has(TIME) for part in equation.rates)
        stays = span * slopes.flatten(2).abs().amax(dim=2) < offsets
        hidden = (is_flat & (stays | is_forced)).any(dim=1)
        if hidden.any():
            return f"{equation.state[int(hidden.nonzero()[0])]} varies little beside its size"
    return None


@lru_cache(maxsize=32)
def _weights(equation: Equation) -> tuple[Expr, ...]:
    """The coefficient fields, and the factor of each term that is the same everywhere."""
    calculus = equation.calculus
    terms = (term for rate in equation.rates for term in sympy.Add.make_args(rate))
    return (*calculus.coefficients, *(calculus.pull_constant(term)[0] for term in terms))


def unresolved_share(
    discrete: Discretisation, state: State, t: float, others: Sequence[State] = ()
) -> float:
    """The largest share of any field's variation that is in the top tenth of the modes.

    What stays of a field that has left the domain is measured against its `others`, at other times.
    """
    equation, problem = discrete.equation, discrete.problem
    rounding = 100 * torch.finfo(state.dtype).eps * (t - problem.times[0])
    sizes = field_norms(equation, [state])[0]
    is_signal, left = sizes > rounding * couplings(discrete, state, t), np.ones(len(sizes))
    if others and (equation.conditions or equation.absorptions):
        peaks = np.max([field_norms(equation, [other])[0] for other in (state, *others)], axis=0)
        left = (sizes / (peaks + 1e-300)).max(axis=1)
    return max(
        share * discrete.grid.tail_fraction(state[list(parts)][:, kept.nonzero()[0]], problem.modes)
        if kept.any()
        else 0.0
        for parts, kept, share in zip(equation.components.values(), is_signal, left, strict=True)
    )


def worst_unresolved(
    discrete: Discretisation, states: Trajectory, looks: int
) -> tuple[float, float]:
    """The largest `unresolved_share` at `looks` evenly spread outputs, and its time."""
    times = discrete.problem.times
    picks = np.unique(np.linspace(0, len(times) - 1, looks).round().astype(int)).tolist()
    others = states[:, :: len(times) // 16 + 1].unbind(1)
    return max(
        (unresolved_share(discrete, states[:, i], times[i], others), times[i]) for i in picks
    )
