"""Evaluates expressions of the state, the background and time.

Whatever does not depend on the state is the *drive*, computed for many times at once.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import Tensor

from pneusa.equations.equation import Expressions, in_background
from pneusa.equations.operators import TIME, base_of, derivative_of, jets
from pneusa.equations.program import bound, hoist
from pneusa.machine.memory import chunks
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.spaces.grid import Grid
from pneusa.stepping.integrators import Drive

# Some jets in order, and the map from a state to their values.
Jets = tuple[list[Expr], Callable[[Tensor], list[Tensor]]]


@dataclass(frozen=True)
class History:
    """A background trajectory, known at every time by interpolation between its steps.

    With `rates` the interpolation is cubic Hermite, and without them linear.
    """

    grid: Grid
    nodes: np.ndarray
    states: Trajectory
    rates: Trajectory | None
    seconds: float

    def scaled(self, factor: float) -> "History":
        rates = None if self.rates is None else factor * self.rates
        return replace(self, states=factor * self.states, rates=rates)

    def reader(self, times: np.ndarray, samples: np.ndarray) -> Callable[[int, slice], Tensor]:
        """A function that gives a component at a slice of the times, as (time, sample, *space).

        `times` is (time, sample) or (time, 1). All that it needs goes to the device at once.
        """
        left = np.clip(np.searchsorted(self.nodes, times, side="right") - 1, 0, len(self.nodes) - 2)
        step = self.nodes[left + 1] - self.nodes[left]
        s, count = (times - self.nodes[left]) / step, self.states.shape[2]
        rows = torch.tensor(left * count + samples, device=self.grid.device)
        hermite = [s * s * (3 - 2 * s), step * s * (1 - s) ** 2, step * s * s * (s - 1)]
        weights = self.grid.tensor(np.stack([s] if self.rates is None else hermite))
        weights = weights[(..., *[None] * len(self.grid.axes))]

        def read(component: int, chunk: slice) -> Tensor:
            def pick(trajectory: Trajectory, later: int) -> Tensor:
                flat, index = trajectory[component].flatten(0, 1)[later * count :], rows[chunk]
                return flat.index_select(0, index.flatten()).unflatten(0, index.shape)

            result = torch.lerp(pick(self.states, 0), pick(self.states, 1), weights[0, chunk])
            if self.rates is not None:
                result = torch.addcmul(result, pick(self.rates, 0), weights[1, chunk])
                result = torch.addcmul(result, pick(self.rates, 1), weights[2, chunk])
            return result

        return read


class Evaluator:
    """From a state on the grid to the expressions' values there.

    `reads` are the components that the state holds, by default all in their order. `given` are
    further fields, whose grid values come with each call.

    Attributes:
        parts: How many tensors its drive has.
    """

    def __init__(
        self,
        discrete: Discretisation,
        expressions: Sequence[Expr],
        background: History | None = None,
        *,
        reads: Sequence[int] | None = None,
        given: tuple[Symbol, ...] = (),
    ) -> None:
        self.grid, self.background = discrete.grid, background
        state, dimensions = discrete.equation.state, len(discrete.grid.axes)
        backgrounds = tuple(map(in_background, state))
        expressions = discrete.problem.bindings().with_moving_steps(
            expressions, discrete.equation.calculus
        )
        held = state if reads is None else tuple(state[row] for row in reads)
        staged, fields, make_jets = self._staged(tuple(expressions), held)
        shortened, stand_ins, state_jets, background_jets = _stage(
            staged, fields, given, backgrounds
        )
        self.parts = len(stand_ins)
        # Single precision would lose a late time's phase, and the side of a switch that it is on.
        is_forced = any(part.has(TIME) and part != TIME for part in stand_ins)
        self._driving = (discrete.exact if is_forced else discrete).grid
        self._driver = bound(
            list(stand_ins), [TIME, *background_jets], discrete.exact if is_forced else discrete
        )
        self._background_jets = [
            (
                backgrounds.index(base_of(jet)),
                background.grid.differentiation(derivative_of(jet, dimensions), discrete.grid),
            )
            for jet in background_jets
            if background is not None
        ]
        ordered, self._jets = make_jets(state_jets)
        others, self._other_jets = discrete.grid.jets(
            given, jets(shortened, given) if given else []
        )
        self._program = bound(shortened, [*ordered, *others, *stand_ins.values()], discrete)

    def __call__(self, state: Tensor, drive: Drive, given: Sequence[Tensor] = ()) -> list[Tensor]:
        return self._program(*self._jets(state), *self._other_jets(given), *drive)

    def _staged(
        self, expressions: Expressions, held: tuple[Symbol, ...]
    ) -> tuple[Expressions, tuple[Symbol, ...], Callable[[list[Expr]], Jets]]:
        """What to compute, of which fields, and how to get their jets from a state."""

        def make_jets(wanted: list[Expr]) -> Jets:
            ordered, compute = self.grid.jets(held, wanted)
            return ordered, lambda values: compute(values.unbind())

        return expressions, held, make_jets

    def drive(self, times: np.ndarray, samples: np.ndarray) -> Drive:
        """`times` is shaped (time, sample) or (time, 1), and leads each result's shape."""
        return self.driver(times, samples)(slice(None))

    def drive_at(self, t: float) -> Drive:
        return next(self.drives(np.array([[t]]), np.zeros(1, int)))

    def driver(self, times: np.ndarray, samples: np.ndarray) -> Callable[[slice], Drive]:
        """A function that gives the drive at a slice of the times."""
        if not self.parts:
            return lambda _: ()
        dtype, wide = self.grid.dtype, self._driving.dtype
        clock = self._driving.tensor(times.reshape(*times.shape, *[1] * len(self.grid.axes)))
        components = {component for component, _ in self._background_jets}
        read = self.background.reader(times, samples) if self.background and components else None

        def drive(chunk: slice) -> Drive:
            values = {component: read(component, chunk) for component in components if read}
            lifted = [lift(values[component]).to(wide) for component, lift in self._background_jets]
            return tuple(part.to(dtype) for part in self._driver(clock[chunk], *lifted))

        return drive

    def chunked(
        self, times: np.ndarray, samples: np.ndarray, *others: Callable[[slice], Drive]
    ) -> "Drives":
        """Followed by what any other drivers give."""
        size = chunks(1, len(samples) * self.grid.size, self.grid.device)[0].stop
        drivers = self.driver(times, samples), *others
        return Drives(lambda at: sum((driver(at) for driver in drivers), ()), size, times.shape[1])

    def drives(self, times: np.ndarray, samples: np.ndarray) -> Iterator[Drive]:
        """The drive at each of the times in turn."""
        return map(self.chunked(times, samples).at, range(len(times)))

    def at(self, states: Trajectory, times: np.ndarray) -> list[Tensor]:
        """The expressions along a trajectory of all samples."""
        return self(states, self.drive(times[:, None], np.arange(states.shape[2])))

    def along(self, states: Trajectory, times: np.ndarray) -> Iterator[tuple[slice, list[Tensor]]]:
        """The same, a few times at once."""
        driver = self.driver(times[:, None], np.arange(states.shape[2]))
        for chunk in chunks(len(times), prod(states.shape[2:]), states.device):
            yield chunk, self(states[:, chunk], driver(chunk))


class Drives:
    """The drive at times that are asked for in rising order, computed `size` times at once.

    Attributes:
        clocks: How many times the samples are at, at once.
    """

    def __init__(self, driver: Callable[[slice], Drive], size: int, clocks: int) -> None:
        self._driver, self._size, self.clocks = driver, size, clocks
        self._held, self._parts = range(0), tuple[Tensor, ...]()
        self._rows: list[Drive] = []

    def __call__(self, start: int, stop: int) -> Drive:
        """At these times, in dimension 0."""
        self._hold(start, stop)
        return tuple(
            part[start - self._held.start : stop - self._held.start] for part in self._parts
        )

    def at(self, index: int) -> Drive:
        self._hold(index, index + 1)
        # One split, as each slice would pass back a gradient the size of the whole.
        self._rows = self._rows or list(zip(*map(Tensor.unbind, self._parts), strict=True))
        return self._rows[index - self._held.start] if self._parts else ()

    def _hold(self, start: int, stop: int) -> None:
        if not self._held.start <= start < stop <= self._held.stop:
            self._held, self._rows = range(start, max(stop, start + self._size)), []
            self._parts = self._driver(slice(start, self._held.stop))


def stack(values: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    whole = [value if value.shape == shape else value.expand(shape) for value in values]
    return whole[0].unsqueeze(0) if len(whole) == 1 else torch.stack(whole)


@lru_cache(maxsize=64)
def _stage(
    expressions: Expressions, fields: Expressions, given: Expressions, backgrounds: Expressions
) -> tuple[list[Expr], dict[Expr, Expr], list[Expr], list[Expr]]:
    shortened, stand_ins = hoist(expressions, (*fields, *given), (TIME, *backgrounds))
    return shortened, stand_ins, jets(shortened, fields), jets(stand_ins, backgrounds)
