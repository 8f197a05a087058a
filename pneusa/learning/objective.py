"""What a model trains on."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from torch import Tensor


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

    def share(self, most: int | None = None) -> tuple[np.ndarray, np.ndarray, float]:
        """This device's samples and positions among the first `most`, and the weight of its mean.

        Devices are averaged, but their shares may differ in size.
        """
        samples, own = self.samples[:most], slice(self.rank, most, self.devices)
        weight = len(samples[own]) * self.devices / len(samples)
        return samples[own], self.positions[own], weight


class Objective(Protocol):
    """The equation's residual (the paper's Eq. 8), the misfit to observations, or a PINN's loss."""

    def loss(self, batch: Batch) -> Tensor:
        """This device's part, such that the devices' average is the whole."""

    def before_step(self) -> None:
        """Called between the backward pass and the optimiser's step."""

    def finish(self) -> Any:
        """Does what is left after the optimiser's last step, and reports on the result."""
