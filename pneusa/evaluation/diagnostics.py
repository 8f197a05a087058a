"""What a rollout leaves of the equation unsatisfied. None of this needs a reference."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pneusa.problem.discretisation import Trajectory
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.system import System


@dataclass(frozen=True)
class Residual:
    """Sums of squares along an ε=0 rollout, of the remainder and of the exact rate."""

    # Shaped (time, sample).
    remainder: Tensor
    rate: Tensor
    # Shaped (sample, *space): the remainder's, summed over time.
    density: Tensor

    def rho(self) -> Tensor:
        """Per sample, the mean of ρ over the times at which the exact rate is not about zero."""
        moving = self.rate > 1e-12 * self.rate.amax(dim=0)
        ratios = torch.where(moving, self.remainder / self.rate, 0).sqrt()
        return ratios.sum(dim=0) / moving.sum(dim=0).clamp(min=1)

    def share_within(self, region: Tensor) -> Tensor:
        """Per sample, Λ: the share of the remainder's energy in a region."""
        total = self.density.flatten(1).sum(dim=1)
        return (self.density * region).flatten(1).sum(dim=1) / total.clamp(min=1e-300)


def structured_residual(system: System, states: Trajectory, times: np.ndarray) -> Residual:
    remainder = system.discrete.equation.remainder
    evaluator = Evaluator(system.discrete, (*remainder, *system.rates), system.background)
    remainders, rates = [], []
    density = torch.zeros_like(states[0, 0], dtype=torch.float64)
    for values in evaluator.along(states, times):
        missing, linearised = values.double().chunk(2)
        energy = missing.square().sum(dim=0)
        density += energy.sum(dim=0)
        remainders.append(energy.flatten(2).sum(dim=2))
        rates.append((missing + linearised).square().sum(dim=0).flatten(2).sum(dim=2))
    return Residual(torch.cat(remainders), torch.cat(rates), density)
