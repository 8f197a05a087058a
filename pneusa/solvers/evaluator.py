"""Evaluates expressions of the state, the background and time.

Whatever does not depend on the state is the *drive*, computed for many times at once.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import prod

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import Tensor

from pneusa.equations.equation import in_background
from pneusa.equations.operators import TIME, base_of, derivative_of, jets
from pneusa.equations.program import Program, hoist
from pneusa.numerics.grid import Grid
from pneusa.numerics.rk4 import Drive
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.solvers.history import History

# Values per field in one batch of times: enough to hide dispatch, few enough to stay in cache.
_CHUNK_VALUES = 2**17


def time_chunks(count: int, values_per_time: int) -> Iterator[slice]:
    size = max(1, _CHUNK_VALUES // values_per_time)
    return (slice(start, start + size) for start in range(0, count, size))


class Evaluator:
    """With `spectral`, it takes the state as coefficients. Its results are grid values."""

    def __init__(
        self,
        discrete: Discretisation,
        expressions: Sequence[Expr],
        background: History | None = None,
        *,
        spectral: bool = False,
    ) -> None:
        self.discrete, self.background = discrete, background
        state = discrete.equation.state
        backgrounds = tuple(map(in_background, state))
        shortened, stand_ins, state_jets, background_jets = _stage(tuple(expressions), state)
        self.is_driven = bool(stand_ins)
        self._driver = Program(list(stand_ins), [TIME, *background_jets], discrete)
        dimensions = len(discrete.grid.axes)
        self._background_jets = [
            (
                backgrounds.index(base_of(jet)),
                background.grid.differentiation(derivative_of(jet, dimensions), discrete.grid),
            )
            for jet in background_jets
            if background is not None
        ]
        make_jets = _spectral_jets if spectral else _grid_jets
        ordered, self._jets = make_jets(discrete.grid, state, state_jets)
        self._program = Program(shortened, [*ordered, *stand_ins.values()], discrete)

    def __call__(self, state: Tensor, drive: Drive) -> list[Tensor]:
        return self._program(*self._jets(state), *drive)

    def drive(self, times: np.ndarray, samples: np.ndarray) -> Drive:
        """`times` is shaped (time, sample) or (time, 1), and leads each result's shape."""
        grid = self.discrete.grid
        values = {
            component: self.background.at(component, times, samples)
            for component in {component for component, _ in self._background_jets}
            if self.background is not None
        }
        clock = grid.tensor(times.reshape(*times.shape, *[1] * len(grid.axes)))
        lifted = [lift(values[component]) for component, lift in self._background_jets]
        return tuple(self._driver(clock, *lifted))

    def along(self, states: Trajectory, times: np.ndarray) -> Iterator[Trajectory]:
        """The expressions along a trajectory of all samples, a few times at once."""
        samples = np.arange(states.shape[2])
        for chunk in time_chunks(len(times), prod(states.shape[2:])):
            results = self(states[:, chunk], self.drive(times[chunk, None], samples))
            yield stack(results, states[0, chunk].shape)


def stack(values: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    whole = [value if value.shape == shape else value.expand(shape) for value in values]
    return whole[0].unsqueeze(0) if len(whole) == 1 else torch.stack(whole)


@lru_cache(maxsize=64)
def _stage(
    expressions: tuple[Expr, ...], state: tuple[Symbol, ...]
) -> tuple[list[Expr], dict[Expr, Expr], list[Expr], list[Expr]]:
    backgrounds = tuple(map(in_background, state))
    shortened, stand_ins = hoist(expressions, state, (TIME, *backgrounds))
    return shortened, stand_ins, jets(shortened, state), jets(stand_ins, backgrounds)


_Jets = tuple[list[Expr], Callable[[Tensor], list[Tensor]]]


def _grid_jets(grid: Grid, state: tuple[Symbol, ...], wanted: list[Expr]) -> _Jets:
    derivatives = [jet for jet in wanted if jet not in state]
    maps = [
        (state.index(base_of(jet)), grid.differentiation(derivative_of(jet, len(grid.axes))))
        for jet in derivatives
    ]

    def compute(values: Tensor) -> list[Tensor]:
        fields = values.unbind()
        return [*fields, *[differentiate(fields[index]) for index, differentiate in maps]]

    return [*state, *derivatives], compute


def _spectral_jets(grid: Grid, state: tuple[Symbol, ...], wanted: list[Expr]) -> _Jets:
    """One inverse transform serves all the jets of one parity."""
    by_parity: dict[tuple[int, ...], list[Expr]] = {}
    for jet in wanted:
        orders = derivative_of(jet, len(grid.axes)).orders
        flips = tuple(0 if a.periodic else n % 2 for a, n in zip(grid.axes, orders, strict=True))
        by_parity.setdefault(flips, []).append(jet)

    def group(flips: tuple[int, ...], members: list[Expr]) -> Callable[[Tensor], Sequence[Tensor]]:
        synthesise = grid.synthesis(flips)
        index = torch.tensor([state.index(base_of(jet)) for jet in members], device=grid.device)
        symbols = np.stack([grid.symbol(derivative_of(jet, len(grid.axes))) for jet in members])
        factors = grid.tensor(symbols[:, None] + (0j if grid.is_complex else 0))
        if tuple(members) == state:
            return lambda spectrum: synthesise(spectrum).unbind()
        if len(members) == 1 and members[0] in state:
            row = state.index(members[0])
            return lambda spectrum: (synthesise(spectrum[row]),)
        if len(state) == 1:
            return lambda spectrum: synthesise(spectrum * factors).unbind()
        return lambda spectrum: synthesise(spectrum.index_select(0, index) * factors).unbind()

    groups = [group(flips, members) for flips, members in by_parity.items()]
    ordered = [jet for members in by_parity.values() for jet in members]
    return ordered, lambda spectrum: [jet for compute in groups for jet in compute(spectrum)]
