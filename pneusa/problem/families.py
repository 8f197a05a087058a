"""The paper's families of random initial states. Each draws one state, given on any grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from torch import Tensor

from pneusa.problem.profiles import Bindings

# Coordinates, one array per axis, to the values of the two fields.
Drawn = Callable[..., tuple[np.ndarray, np.ndarray]]
Family = Callable[..., Drawn]  # of a Generator, and of the `sides` of a periodic domain


@dataclass(frozen=True)
class FamilyProfile:
    """One of the two fields of a family's states. State i depends on i and the seed alone."""

    family: Family
    index: int
    states = np.inf

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        drawn = (self.family(np.random.default_rng([where.seed, i])) for i in where.samples)
        coordinates = [axis.coordinates for axis in where.grid.axes]
        return where.grid.tensor(np.array([state(*coordinates)[self.index] for state in drawn]))


def _bumps(
    rng: Generator,
    *,
    count: int,
    heights: tuple[float, float],
    reach: float,
    widths: tuple[float, float],
    dimensions: int,
    velocity: float = 0.0,
) -> Drawn:
    bumps = [
        (rng.uniform(*heights), rng.uniform(-reach, reach, dimensions), rng.uniform(*widths))
        for _ in range(count)
    ]
    speed = rng.uniform(-velocity, velocity)

    def state(*coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mesh = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1)
        u = np.sum(
            [a * np.exp(-((mesh - at) ** 2).sum(-1) / (2 * s**2)) for a, at, s in bumps], axis=0
        )
        return u, speed * np.sin(np.pi * (mesh[..., 0] + 4) / 8)

    return state


def _sine_mixture(rng: Generator) -> Drawn:
    modes = np.arange(1, 9)
    weights = rng.normal(size=(2, 8)) / modes**2

    def state(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, v = weights @ np.sin(np.outer(modes, np.pi * (x + 4) / 8))
        return u, v

    weights *= rng.uniform(2, 5) / np.abs(state(np.linspace(-4, 4, 2001))[0]).max()
    return state


def _plane_waves(
    weights: np.ndarray, modes: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Σ weights[i, j] exp(i (modes[i] x + modes[j] y))."""
    return np.exp(1j * np.outer(x, modes)) @ weights @ np.exp(1j * np.outer(modes, y))


def _random_phases(rng: Generator, size: int) -> np.ndarray:
    return np.exp(2j * np.pi * rng.uniform(size=(size, size)))


def _cosine_field(rng: Generator) -> Drawn:
    modes = np.arange(6)
    weights = (
        rng.normal(size=(6, 6)) / (1 + np.add.outer(modes**2, modes**2)) * _random_phases(rng, 6)
    )
    weights[0, 0] = 0

    def state(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = _plane_waves(weights, np.pi / 8 * modes, x + 4, y + 4).real
        return u, np.zeros_like(u)

    weights /= np.abs(state(*[np.linspace(-4, 4, 401)] * 2)[0]).max()
    return state


def _velocity(
    first: np.ndarray, second: np.ndarray, modes: np.ndarray, sides: Sequence[float]
) -> Drawn:
    """The real parts of two sums of the domain's modes, scaled so that the mean of |q|² is ½."""

    def unscaled(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([_plane_waves(w, np.pi / 2 * modes, x, y).real for w in (first, second)])

    scale = np.sqrt(0.5 / np.square(unscaled(*[np.arange(32) / 8] * 2)).sum(axis=0).mean())
    return lambda x, y: tuple(scale * unscaled(x * (4 / sides[0]), y * (4 / sides[1])))


def _fourier(rng: Generator, *, highest: int, sides: Sequence[float] = (4, 4)) -> Drawn:
    modes = np.arange(-highest, highest + 1)
    squares = np.add.outer(modes**2, modes**2)
    # The mean is left out: the paper doesn't say, and it would hold most of the energy.
    spread = (squares > 0) / (1 + squares) ** 2 * _random_phases(rng, len(modes))
    a, b = rng.normal(size=(2, *squares.shape)) * spread
    return _velocity(-1j * a, b, modes, sides)


def _vortex(rng: Generator, *, sides: Sequence[float] = (4, 4)) -> Drawn:
    modes = np.arange(-4, 5)
    squares = np.add.outer(modes**2, modes**2)
    # The paper gives no spectrum for the streamfunction, so it has that of the Fourier families.
    stream = rng.normal(size=squares.shape) * (squares <= 16) / (1 + squares) ** 2
    stream = stream * _random_phases(rng, len(modes))
    along_x, along_y = modes[:, None] * (4 / sides[0]), modes * (4 / sides[1])
    return _velocity(stream * along_y, -stream * along_x, modes, sides)


_gaussian = partial(_bumps, count=1, heights=(2, 5), reach=1.5, widths=(0.08, 0.25), dimensions=1)
_pulse = partial(_bumps, count=1, heights=(0.8, 1.2), widths=(0.18, 0.35), dimensions=2)

KLEIN_GORDON: dict[str, Family] = {
    "gaussian": _gaussian,
    "gaussian_velocity": partial(_gaussian, velocity=0.5),
    "multi_bump": partial(_gaussian, count=3, heights=(0.8, 2.5), reach=2.5, widths=(0.08, 0.2)),
    "sine_mixture": _sine_mixture,
}
WAVE: dict[str, Family] = {
    "centered": partial(_pulse, reach=0),
    "off_center": partial(_pulse, reach=1),
    "multi_pulse": partial(_pulse, count=3, heights=(0.3, 0.8), reach=1.5, widths=(0.15, 0.35)),
    "cosine_field": _cosine_field,
}
BURGERS: dict[str, Family] = {
    "low_fourier": partial(_fourier, highest=3),
    "medium_fourier": partial(_fourier, highest=5),
    "vortex": _vortex,
}
