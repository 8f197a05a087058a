"""One direction of a rectangular domain, and where its grid points lie."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

Boundary = Literal["periodic", "dirichlet", "neumann"]

_EXTRA_CELLS = {"periodic": 0, "dirichlet": 1, "neumann": -1}


@dataclass(frozen=True)
class Axis:
    """Evenly spaced points on [start, stop].

    A periodic axis leaves out `stop`, a Dirichlet axis both walls, a Neumann axis neither.
    """

    name: str
    start: float
    stop: float
    points: int
    boundary: Boundary

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def cells(self) -> int:
        return self.points + _EXTRA_CELLS[self.boundary]

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def coordinates(self) -> np.ndarray:
        first = 1 if self.boundary == "dirichlet" else 0
        return self.start + self.length * np.arange(first, first + self.points) / self.cells

    def with_cells(self, cells: int) -> "Axis":
        return replace(self, points=cells - _EXTRA_CELLS[self.boundary])
