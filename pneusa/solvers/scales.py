"""A problem's own scales: its forcing's times, its fastest rate, and the sizes of its fields.

Every measure here is taken field by field, so none depends on the units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Equation
from pneusa.equations.laws import Lookup
from pneusa.equations.operators import TIME
from pneusa.equations.program import bound
from pneusa.equations.scanning import SWITCHES, Scan
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.problem import nearest
from pneusa.problem.spectra import Spectra
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.solvers.time_grid import SLIVER

_PROBES, _ROUNDING = 256, 1e-9


@dataclass(frozen=True)
class Forcing:
    """How an equation depends on time, from its text.

    Attributes:
        cuts: The ends of cells of time that a step must not be longer than; none if autonomous.
        marks: Where a pulse may peak.
        breakpoints: The times just before and just after each jump or kink, and tables' knots.
    """

    cuts: np.ndarray
    marks: np.ndarray
    breakpoints: np.ndarray

    @classmethod
    def of(cls, discrete: Discretisation, extra: Sequence[Expr] = ()) -> "Forcing":
        """`extra` are further expressions, such as a closure's inputs."""
        equation = discrete.equation
        timed = [
            part for part in (*equation.rates, *equation.constraint_rates, *extra) if part.has(TIME)
        ]
        if not timed:
            return cls(*np.zeros((3, 0)))
        start, stop = discrete.problem.times[[0, -1]]
        timed = [*map(discrete.problem.with_laws, timed)]
        scan = Scan.of(timed, TIME, (start, stop), _probes(discrete.exact, timed))
        width = SLIVER / 8 * max(abs(start), abs(stop))
        switches = scan.switches[np.diff(scan.switches, prepend=-np.inf) > width]
        # A knot that misses an output or another knot by rounding would leave a tiny step.
        times, near = discrete.problem.times, _ROUNDING * (stop - start)
        knots, outputs = scan.knots, times[nearest(times, scan.knots)]
        knots = np.where(np.abs(knots - outputs) < near, outputs, knots)
        knots = knots[np.diff(knots, prepend=-np.inf) > near]
        breakpoints = np.r_[switches - 2 * width, switches + 2 * width, knots]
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
    pairs = torch.view_as_real(state.resolve_conj()) if state.is_complex() else state
    return torch.linalg.vector_norm(pairs.flatten(2), dim=2)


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
    discrete: Discretisation,
    state: State,
    t: float,
    change: State | None = None,
    duration: float | None = None,
) -> np.ndarray:
    """For each field and sample, the size of the terms that other fields put into its rate.

    Where they cancel, the field is their error and has no scale of its own. They are measured for
    a `change` of the other fields; by default for noise of their own size, as rounding is. With a
    `duration`, it is how far they move the field in that time, or until its own terms balance them.
    """
    components = [list(indices) for indices in discrete.equation.components.values()]
    sizes, own = np.zeros((2, len(components), state.shape[1]))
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
            own[field], caused[field] = caused[field], 0
            sizes += caused
        if duration is not None:
            with np.errstate(all="ignore"):
                sizes *= np.fmin(duration, 1e-6 * field_norms(discrete.equation, [change])[0] / own)
    return np.nan_to_num(sizes / 1e-6, posinf=0)


def is_rough(equation: Equation) -> bool:
    """Whether the rate has a jump, a kink or a root that steps can't be made to end on."""
    whole = sympy.Tuple(*equation.rates)
    nodes = [
        *whole.atoms(sympy.Pow, *SWITCHES),
        *(n for n in whole.atoms(Lookup) if n.law.knots[2:].size),
    ]
    return any(
        node.has(TIME, *equation.state) and not node.exp.is_Integer
        if node.is_Pow
        else node.has(*equation.state) or (node.has(TIME) and node.free_symbols != {TIME})
        for node in nodes
    )


def spectra_of(discrete: Discretisation, *, until: float = -np.inf) -> Spectra:
    """For a solve of this problem."""
    return Spectra(discrete, until=until, terms=couplings)
