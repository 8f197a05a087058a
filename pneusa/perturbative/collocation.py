"""The points at which a coordinate network is held to its equation."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from pneusa.problem.problem import Problem

_LATTICE_NODES = 2**20
_MOST_REFINEMENT, _MOST_NODES = 64, 1024


@dataclass(frozen=True)
class CollocationPoints:
    """Any times, at nodes of a lattice, where coefficients and initial values are known."""

    times: np.ndarray
    # Shaped (axis, point).
    nodes: np.ndarray

    def __len__(self) -> int:
        return len(self.times)

    def share(self, rank: int, devices: int) -> "CollocationPoints":
        return CollocationPoints(self.times[rank::devices], self.nodes[:, rank::devices])


@dataclass(frozen=True)
class Draw:
    initial: CollocationPoints
    # For each axis, points that are moved along it onto both of its ends.
    boundary: tuple[CollocationPoints, ...]
    residual: CollocationPoints


@dataclass(frozen=True)
class RandomCollocation:
    """Uniform draws, from a lattice far finer than the problem's grid."""

    initial: int
    boundary: int
    residual: int

    def lattice(self, problem: Problem) -> Problem:
        room = (_LATTICE_NODES / prod(problem.points)) ** (1 / len(problem.axes))
        factor = int(np.clip(room, 1, _MOST_REFINEMENT))
        axes = tuple(axis.oversampled(factor, _MOST_NODES) for axis in problem.axes)
        return replace(problem, axes=axes)

    def draw(self, lattice: Problem, seed: int) -> Draw:
        rng = np.random.default_rng(seed)

        def scatter(count: int, end: float) -> CollocationPoints:
            nodes = np.stack([rng.integers(size, size=count) for size in lattice.points])
            return CollocationPoints(rng.uniform(0, end, count), nodes)

        return Draw(
            scatter(self.initial, 0.0),
            tuple(scatter(self.boundary, lattice.t_train) for _ in lattice.axes),
            scatter(self.residual, lattice.t_train),
        )


@dataclass(frozen=True)
class GridCollocation:
    """The same regular grid at every step, with `points` in time and along each axis."""

    points: int

    def lattice(self, problem: Problem) -> Problem:
        return replace(problem, axes=tuple(a.resized(self.points) for a in problem.axes))

    def draw(self, lattice: Problem, seed: int) -> Draw:
        times = np.linspace(0, lattice.t_train, self.points)
        indices = np.indices((self.points, *lattice.points)).reshape(1 + len(lattice.axes), -1)

        def select(kept: np.ndarray | slice) -> CollocationPoints:
            return CollocationPoints(times[indices[0, kept]], indices[1:, kept])

        initial, *boundary = (select(along == 0) for along in indices)
        return Draw(initial, tuple(boundary), select(slice(None)))
