"""A background trajectory, known at every time by interpolation between its steps."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from pneusa.numerics.grid import Grid
from pneusa.problem.discretisation import Trajectory

Interpolation = Literal["hermite", "linear"]


@dataclass(frozen=True)
class History:
    """With `rates` the interpolation is cubic Hermite, and without them linear."""

    grid: Grid
    nodes: np.ndarray
    states: Trajectory
    rates: Trajectory | None
    seconds: float

    def scaled(self, factor: float) -> "History":
        rates = None if self.rates is None else factor * self.rates
        return replace(self, states=factor * self.states, rates=rates)

    def at(self, component: int, times: np.ndarray, samples: np.ndarray) -> Tensor:
        """`times` is shaped (time, sample) or (time, 1); the result (time, sample, *space)."""
        left = np.clip(np.searchsorted(self.nodes, times, side="right") - 1, 0, len(self.nodes) - 2)
        step = self.nodes[left + 1] - self.nodes[left]
        s = (times - self.nodes[left]) / step
        rows = left * self.states.shape[2] + samples
        first = torch.tensor(rows.ravel(), device=self.grid.device)
        second = first + self.states.shape[2]

        def pick(trajectory: Trajectory, index: Tensor) -> Tensor:
            return (
                trajectory[component].flatten(0, 1).index_select(0, index).unflatten(0, rows.shape)
            )

        def weight(values: np.ndarray) -> Tensor:
            return self.grid.tensor(values.reshape(*values.shape, *[1] * len(self.grid.axes)))

        result = pick(self.states, first)
        if self.rates is None:
            return result.lerp_(pick(self.states, second), weight(s))
        result.lerp_(pick(self.states, second), weight(s * s * (3 - 2 * s)))
        result.addcmul_(pick(self.rates, first), weight(step * s * (1 - s) ** 2))
        return result.addcmul_(pick(self.rates, second), weight(step * s * s * (s - 1)))
