"""An initial-value problem, independent of precision, device and method."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import Protocol

import numpy as np
import sympy
from scipy.fft import next_fast_len

from pneusa.equations.equation import Equation
from pneusa.numerics.axis import Axis


class Profile(Protocol):
    """A field in space, known on any grid. The result broadcasts against the grid."""

    def __call__(self, axes: Sequence[Axis], orders: Sequence[int] | None = None) -> np.ndarray: ...


# Axes to each field's values, shaped (sample, *space), or to anything that broadcasts to that.
InitialStates = Callable[[Sequence[Axis]], Mapping[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Problem:
    equation: Equation
    axes: tuple[Axis, ...]
    initial: InitialStates
    # Which of the initial states are solved.
    samples: tuple[int, ...]
    times: np.ndarray
    t_train: float
    background_modes: tuple[int, ...]
    coefficients: Mapping[str, Profile] = field(default_factory=dict)
    background_coefficients: Mapping[str, Profile] = field(default_factory=dict)
    dealias: bool = False

    @property
    def points(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that evolve: all, or two thirds when dealiasing."""
        return tuple(2 * points // 3 if self.dealias else points for points in self.points)

    def select(self, samples: Sequence[int]) -> "Problem":
        return replace(self, samples=tuple(samples))

    def until(self, end: float) -> "Problem":
        earlier = self.times[self.times < end * (1 - 1e-9)]
        return replace(self, times=np.append(earlier, end), t_train=min(end, self.t_train))

    def refined(self, factor: float) -> "Problem":
        """The same problem with at least `factor` times the cells, in sizes that suit an FFT."""
        cells = [next_fast_len(ceil(factor * axis.cells), real=True) for axis in self.axes]
        return replace(self, axes=tuple(map(Axis.with_cells, self.axes, cells)))

    def initial_values(self) -> np.ndarray:
        """Shaped (sample, component, *space), with a complex field as two components."""
        return self._initial_values

    @cached_property
    def _initial_values(self) -> np.ndarray:
        given = self.initial(self.axes)
        shape = (len(self.samples), *self.points)
        components = []
        for name, indices in self.equation.components.items():
            values = given[name] if len(given[name]) == 1 else given[name][list(self.samples)]
            components += [
                np.broadcast_to(p, shape) for p in (values.real, values.imag)[: len(indices)]
            ]
        return np.stack(components, axis=1).astype(np.float64)

    def fingerprint(self, *, background: bool = False) -> str:
        """A hash of all that affects a solve on this grid, with or without a background."""
        equation = self.equation
        profiles = [*self.coefficients.items()]
        described: list[object] = [
            sympy.srepr((equation.state, equation.linear, equation.explicit, equation.lifts)),
            equation.unknowns,
            self.axes,
            self.dealias,
        ]
        if background:
            profiles += self.background_coefficients.items()
            described.append(self.background_modes)
        digest = hashlib.sha256(repr([*described, *(name for name, _ in profiles)]).encode())
        for array in (self.initial_values(), self.times, *(p(self.axes) for _, p in profiles)):
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()
