"""The basis of an axis with a wall at one end, and an absorbing layer beyond the other."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import numpy as np

from pneusa.spaces.bases import Basis
from pneusa.spaces.elements import Elements
from pneusa.spaces.polynomials import SPARSER

# A range without interfaces is cut into this many elements, as short ones allow longer time steps.
# The layer is as thick as one of them.
_PARTS = 3
# The integral of σ over the layer. A wave that meets it squarely returns with exp(−2 of that).
_ABSORPTION = 8.0


@dataclass(frozen=True)
class HalfOpen(Elements):
    """Spectral elements, of which the outermost is the layer. The open end is an interface."""

    is_cut: bool = False

    boundary, absorbs = "open", True

    @classmethod
    def standing_for(cls, given: Basis, side: int) -> Self:
        """For an axis of even points, which results stay on, and whose `side` is open."""
        cuts = given.interfaces or np.linspace(*given.ends, _PARTS + 1)[1:-1].tolist()
        own = replace(
            cls(given.name, *given.ends, 0, is_cut=not given.interfaces),
            interfaces=tuple(sorted((*cuts, given.ends[side]))),
            reported=given.reported or given,
            is_chosen=given.is_chosen,
        )
        return own.resized(ceil(given.points * (1 if given.is_chosen else SPARSER)))

    @property
    def seams(self) -> tuple[float, ...]:
        return () if self.is_cut else tuple(at for at in self.interfaces if at not in self.ends)

    @property
    def open_side(self) -> int:
        return int(self.stop in self.interfaces)

    @property
    def thickness(self) -> float:
        return self.length / _PARTS

    @property
    def extent(self) -> tuple[float, float]:
        side = self.open_side
        return self.start - self.thickness * (1 - side), self.stop + self.thickness * side

    @property
    def within(self) -> slice:
        if self.open_side:
            return slice(0, self.points - self.parts[-1].points)
        return slice(self.parts[0].points, self.points)

    @property
    def depth(self) -> np.ndarray:
        """Of each point in the layer, from 0 to 1."""
        return np.abs(self.coordinates - self.coordinates.clip(*self.ends)) / self.thickness

    @property
    def absorption(self) -> np.ndarray:
        return 3 * _ABSORPTION / self.thickness * self.depth**2

    def resized(self, points: int) -> Self:
        return self.with_cells(points + ceil(points / len(self.interfaces)) - 1)

    def mean_weights(self, parity: int) -> np.ndarray:
        return super().mean_weights(parity) * (self.depth == 0)

    def continuation(self, order: int) -> np.ndarray:
        """From values to their parabola at the edge, or its slope, levelling off in the layer."""
        side, matrix = self.open_side, np.zeros((self.points, self.points))
        last = self.parts[-2 if side else 1]
        start = self.within.stop - last.points if side else self.within.start
        distance = (2 * side - 1) * self.depth * self.thickness
        for power in range(3 - order):
            shape = distance**power / max(power, 1) * (1 - self.depth**3) ** (3 * bool(power))
            row = last.matrix(order + power)[-side]
            matrix[:, start : start + last.points] += np.outer(shape, row)
        return matrix
