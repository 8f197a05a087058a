"""An unknown field as its start plus a series."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from math import ceil, prod

import numpy as np
import torch
from torch import Tensor

from pneusa.problem.profiles import Bindings, Profile, TensorProfile
from pneusa.problem.unknowns import Prior
from pneusa.spaces.bases import Basis, Cosine
from pneusa.spaces.products import matrix_map

_MOST_MODES = 2048
# A coefficient's series reaches this share of the range beyond each wall, so that it may slope.
_MARGIN = 0.2
# As a share of a monotone function's size, the rise below which it is pressed flat.
_SOFTNESS = 0.1


@dataclass(frozen=True)
class Series:
    """Products of each axis's functions, with a mean square of 1 and in rising wavenumber.

    Amplitudes are flat, in their last dimension.
    """

    axes: tuple[Basis, ...]

    @classmethod
    def on(cls, axes: Sequence[Basis], *, is_state: bool) -> "Series":
        """A state's series meets its walls' conditions, and a coefficient's meets none."""
        own = []
        for axis in axes:
            if axis.absorbs:
                axis = axis.trigonometric()
            elif not (axis.periodic or is_state):
                cells = ceil(axis.highest_wavenumber * axis.length / np.pi)
                margin = ceil(_MARGIN * cells)
                beyond = margin * axis.length / cells
                ends = axis.start - beyond, axis.stop + beyond
                axis = Cosine(axis.name, *ends, cells + 2 * margin + 1)
            own.append(axis.with_cells(min(axis.cells, _MOST_MODES)))
        return cls(tuple(own))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """Shaped (axis, mode)."""
        each = [_modes(axis)[0] for axis in self.axes]
        return np.stack(np.meshgrid(*each, indexing="ij")).reshape(len(each), -1)

    def held_by(self, axes: Sequence[Basis]) -> np.ndarray:
        """Which modes a grid resolves."""
        highest = np.array([axis.highest_wavenumber for axis in axes])[:, None]
        return (self.wavenumbers <= highest * (1 + 1e-9)).all(axis=0)

    def values(self, amplitudes: Tensor, axes: Sequence[Basis], power: int = 1) -> Tensor:
        """On a grid, without the modes that would alias there. `power` is that of the functions."""
        values = amplitudes.unflatten(-1, self.shape)
        for dim, (own, axis) in enumerate(zip(self.axes, axes, strict=True), -len(axes)):
            values = matrix_map(torch.from_numpy(_functions(own, axis) ** power), dim)(values)
        return values

    def amplitudes(self, values: Tensor) -> Tensor:
        """From values on its own grid."""
        for dim, axis in enumerate(self.axes, -len(self.axes)):
            analysis = _functions(axis, axis).T * axis.weights / axis.length
            values = matrix_map(torch.from_numpy(analysis), dim)(values)
        return values.flatten(-len(self.axes))


@lru_cache(maxsize=32)
def _modes(axis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rising wavenumbers, each function's column, and its root mean square."""
    numbers = axis.function_wavenumbers()
    order = np.argsort(numbers, kind="stable")
    sizes = np.sqrt(axis.weights @ axis.functions(axis.coordinates) ** 2 / axis.length)
    return numbers[order], order, sizes[order]


@lru_cache(maxsize=32)
def _functions(series: Basis, axis: Basis) -> np.ndarray:
    numbers, order, sizes = _modes(series)
    # Beyond an open edge, a field keeps its value on the edge.
    functions = series.functions(axis.coordinates.clip(*axis.ends))[:, order] / sizes
    return functions * (numbers <= axis.highest_wavenumber * (1 + 1e-9))


def corrected(start: Tensor, change: Tensor, given: Prior) -> Tensor:
    """start + change, bent by a logistic or an exponential so that it keeps within the bounds."""
    (low, high), size = given.bounds, float(start.detach().abs().mean()) if given.trend else 0.0

    def moved(unbent: Tensor) -> Tensor:
        rise = _SOFTNESS * (size or given.strength or 1.0)
        return _monotone(unbent + change, given.trend * rise) if given.trend else unbent + change

    if np.isfinite(given.bounds).all():
        unit, logit = (high - low) / 4, ((start - low) / (high - low)).logit(eps=1e-3)
        return low + (high - low) * torch.sigmoid(moved(unit * logit) / unit)
    if not np.isfinite(given.bounds).any():
        return moved(start)
    end, side = (low, 1) if np.isfinite(low) else (high, -1)
    room = side * (start - end)
    # A measured value is bent only near the bound, where its noise must be less.
    typical = (
        room.detach().clamp(min=3 * given.noise) if given.noise else room.detach().abs().mean()
    )
    typical = side * typical.where(typical > 0, 1.0)
    unbent = typical * (room / typical.abs()).clamp(min=1e-3).log()
    return end + typical * torch.exp(moved(unbent) / typical)


def _monotone(values: Tensor, rise: float) -> Tensor:
    """With the same mean, and each step along the last dimension through a softplus.

    A constant then changes by about `rise`, whose sign is the trend.
    """
    unit = rise / values.shape[-1]
    steps = unit * torch.nn.functional.softplus(values.diff() / unit)
    total = torch.nn.functional.pad(steps.cumsum(-1), (1, 0))
    return total + (values - total).mean(dim=-1, keepdim=True)


@dataclass(frozen=True, eq=False)
class CorrectedProfile:
    """A coefficient: its start plus the series of one row of `amplitudes`."""

    start: Profile
    series: Series
    amplitudes: Tensor
    given: Prior
    states = 1

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        start, change = self.start(where), self.series.values(self.amplitudes, where.grid.axes)
        values = corrected(start, change, self.given)
        if orders and any(orders):
            return self.start(where, orders) + TensorProfile(values - start)(where, orders)
        return values[0]


def octaves(series: Series) -> np.ndarray:
    """Smooth windows on the modes, an octave wide along each axis. Their squares add up to 1."""
    each = []
    for count in series.shape:
        place = np.log2(1 + np.arange(count))
        centres = np.linspace(0, place[-1], max(2, round(place[-1]) + 1))
        distance = np.abs(place - centres[:, None]) / centres[1]
        each.append(np.cos(np.pi / 2 * distance.clip(max=1)))
    return reduce(np.kron, each)
