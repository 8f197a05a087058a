"""The data modules. Their settings are those of the cases in `pneusa.problem`."""

from collections import UserList
from collections.abc import Iterator
from math import prod

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from pneusa.init_args import RemembersInitArgs
from pneusa.machine.memory import check_memory
from pneusa.problem.case import Case
from pneusa.problem.paper import BurgersCase, KleinGordonCase, WaveCase

STEPS_PER_EPOCH = 100
# Grid points in one batch of scored states.
_TEST_POINTS = 2**14
# Trajectories in double precision that are held at once while a run is scored.
_TRAJECTORIES = 6


class Custom(Case, LightningDataModule, RemembersInitArgs):
    """Your own equation: any system of PDEs on a box of one to three dimensions."""

    def setup(self, stage: str) -> None:
        problem = self.test_problem
        values = len(problem.equation.components) * prod(problem.points) * (len(problem.times) + 30)
        points = " × ".join(map(str, problem.points))
        what = f"A grid of {points} points with {len(problem.times)} outputs"
        check_memory(8.0 * values * (_TRAJECTORIES + (problem.samples[-1] + 1) / 2), what)
        if self.trainer is not None:  # At the least, a GPU holds two in single precision.
            check_memory(8.0 * values, what, self.trainer.strategy.root_device)

    def train_dataloader(self) -> DataLoader[dict[str, Tensor]]:
        assert self.trainer is not None
        size = max(self.batch_size, self.trainer.world_size)
        return DataLoader(_Draws(self.trainer, len(self.problem.samples), size), batch_size=None)

    def val_dataloader(self) -> range:
        """One batch, as the model divides what validates among the devices itself."""
        return range(1)

    def test_dataloader(self) -> "_Batches":
        """Batches of the scored states. Every device gets all, and takes its share."""
        samples = torch.tensor(self.test_problem.samples)
        size = max(1, _TEST_POINTS // prod(self.problem.points))
        devices = self.trainer.world_size if self.trainer else 1
        return _Batches(samples.split(min(size, -(-len(samples) // devices))))


class Burgers(BurgersCase, Custom):
    """The paper's Burgers equation in two dimensions, whose fronts a coarse background misses."""


class KleinGordon(KleinGordonCase, Custom):
    """The paper's "Klein–Gordon" problem: a narrow pulse under the sine-Gordon equation."""


class Wave(WaveCase, Custom):
    """The paper's wave in three layers, whose background has smooth interfaces."""


class _Batches(UserList[Tensor]):
    """Lightning would take a list for several loaders, and divide a DataLoader's batches anew."""


class _Draws(IterableDataset[dict[str, Tensor]]):
    """The states and windows of each training step.

    They depend only on the seed and the step, so a resumed run draws the same ones.
    """

    def __init__(self, trainer: Trainer, states: int, size: int) -> None:
        self.trainer, self.states, self.size = trainer, states, size
        self.seed = trainer.strategy.broadcast(torch.initial_seed())

    def __len__(self) -> int:
        if not self.trainer.lightning_module.automatic_optimization:
            return 1
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else STEPS_PER_EPOCH
        return steps * self.trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        first = self.trainer.global_step * self.trainer.accumulate_grad_batches
        for index in range(first, first + len(self)):
            rng = np.random.default_rng([self.seed, index])
            samples = np.resize(rng.permutation(self.states), self.size)
            positions = rng.uniform(size=self.size)
            yield {"samples": torch.tensor(samples), "positions": torch.tensor(positions)}
