"""Which initial states and time windows each training step takes."""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import IterableDataset

_STEPS_PER_EPOCH = 100


class Batch(TypedDict):
    """The same on every device; each takes its share."""

    # Training states. None repeats before all have come.
    samples: Tensor
    # Where each window starts, in [0, 1) of the training time.
    positions: Tensor


class Batches(IterableDataset[Batch]):
    """A batch depends only on the seed and the step, so a resumed run draws the same ones."""

    def __init__(self, trainer: Trainer, states: int, size: int) -> None:
        self.trainer, self.states, self.size = trainer, states, size
        self.seed = trainer.strategy.broadcast(torch.initial_seed())

    def __len__(self) -> int:
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else _STEPS_PER_EPOCH
        return steps * self.trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[Batch]:
        first = self.trainer.global_step * self.trainer.accumulate_grad_batches
        for index in range(first, first + len(self)):
            rng = np.random.default_rng([self.seed, index])
            samples = np.resize(rng.permutation(self.states), self.size)
            positions = rng.uniform(size=self.size)
            yield Batch(samples=torch.tensor(samples), positions=torch.tensor(positions))
