"""What a model trains on, and what it is validated by."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from torch import Tensor

# Is told the figures of each iteration of a least-squares fit.
Watcher = Callable[[Mapping[str, float]], None]

_BINS = 48


def unwatched(figures: Mapping[str, float]) -> None:
    """The `Watcher` of a fit that nobody logs."""


@dataclass(frozen=True)
class Batch:
    """One training step's draws. They are the same on every device, and each takes its share.

    Attributes:
        samples: Training states. None repeats before all have come.
        positions: Where each window starts, in [0, 1) of the training time.
    """

    samples: np.ndarray
    positions: np.ndarray
    step: int = 0
    rank: int = 0
    devices: int = 1

    def share(
        self, most: int | None = None, states: range | None = None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """This device's samples and positions among the first `most`, and the weight of its mean.

        A device that holds only some `states` takes the draws of those, counted from its first.
        Devices are averaged, but their shares may differ in size.
        """
        samples, positions = self.samples[:most], self.positions[:most]
        own = np.arange(len(samples)) % self.devices == self.rank
        own = own if states is None else np.isin(samples, states)
        weight = float(own.sum()) * self.devices / len(samples)
        return samples[own] - (states.start if states else 0), positions[own], weight


@dataclass(frozen=True)
class Picture:
    """A residual over two coordinates, which `ranges` names in the order of its dimensions."""

    title: str
    values: np.ndarray
    ranges: Mapping[str, tuple[float, float]]

    @classmethod
    def of_points(
        cls, title: str, values: np.ndarray, coordinates: Mapping[str, np.ndarray]
    ) -> "Picture":
        """Of values at scattered times and places: the largest in each bin, and NaN for none."""
        shown = {name: coordinates[name] for name in pictured(list(coordinates))}
        bins = []
        for places in shown.values():
            distinct, index = np.unique(places, return_inverse=True)
            bins.append(index * min(_BINS, len(distinct)) // len(distinct))
        image = np.full([index.max() + 1 for index in bins], np.nan)
        order = np.argsort(np.abs(values))
        image[tuple(index[order] for index in bins)] = values[order]
        return cls(title, image, {n: (float(v.min()), float(v.max())) for n, v in shown.items()})


def pictured(names: Sequence[str]) -> Sequence[str]:
    """Of time and the axes, those that a picture spans: time and one axis, or else two axes."""
    return names if len(names) == 2 else names[1:3]


@dataclass(frozen=True)
class Validation:
    """`val_loss` and, where there is a background, `val_gain`. A blow-up has an infinite loss.

    `train_loss` is the same measure of the same model, on what it was trained on.
    """

    loss: float
    gain: float | None = None
    picture: Picture | None = None
    constants: Mapping[str, float] = field(default_factory=dict)
    train_loss: float | None = None


class Objective(Protocol):
    """The equation's residual (the paper's Eq. 8), the misfit to observations, or a PINN's loss."""

    def loss(self, batch: Batch) -> Tensor:
        """This device's part, such that the devices' average is the whole."""

    def before_step(self) -> None:
        """Called between the backward pass and the optimiser's step."""

    def finish(self) -> Any:
        """Does what is left after the optimiser's last step, and reports on the result."""

    def resume(self) -> None:
        """Goes back to the optimiser's weights after a validation or `finish`."""
