"""What a rollout leaves of the equation unsatisfied. None of this needs a reference."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pneusa.problem.discretisation import Trajectory
from pneusa.solvers.evaluator import Evaluator, stack
from pneusa.solvers.system import System


@dataclass(frozen=True)
class Residual:
    """The structured residual R_str (the paper's Eq. 10), and the exact rate, as sums of squares.

    R_str is the exact rate of the perturbation minus the model's at ε=0, along the ε=0 rollout.
    """

    # Shaped (time, sample).
    remainder: Tensor
    rate: Tensor
    # Shaped (sample, *space): the remainder's, summed over time.
    density: Tensor

    def rho(self) -> Tensor:
        """Per sample, the mean over time of ρᵢ = ‖R_str(tᵢ)‖₂ / ‖∂t w(tᵢ)‖₂, from below Eq. 10.

        Times at which the exact rate is about zero are left out.
        """
        moving = self.rate > 1e-12 * self.rate.amax(dim=0)
        ratios = torch.where(moving, self.remainder / self.rate, 0).sqrt()
        return ratios.sum(dim=0) / moving.sum(dim=0).clamp(min=1)

    def share_within(self, region: Tensor) -> Tensor:
        """Per sample, Λ_δ = Σᵢ ∫_region |R_str(tᵢ)|² / Σᵢ ∫ |R_str(tᵢ)|², the paper's Eq. 11."""
        total = self.density.flatten(1).sum(dim=1)
        return (self.density * region).flatten(1).sum(dim=1) / total.clamp(min=1e-300)


def structured_residual(system: System, states: Trajectory, times: np.ndarray) -> Residual:
    remainder = system.discrete.equation.remainder
    evaluator = Evaluator(system.discrete, (*remainder, *system.rates), system.background)
    remainders, rates = [], []
    density = torch.zeros_like(states[0, 0], dtype=torch.float64)
    for chunk, values in evaluator.along(states, times):
        missing, linearised = stack(values, states[0, chunk].shape).double().chunk(2)
        energy = missing.square().sum(dim=0)
        density += energy.sum(dim=0)
        remainders.append(energy.flatten(2).sum(dim=2))
        rates.append((missing + linearised).square().sum(dim=0).flatten(2).sum(dim=2))
    return Residual(torch.cat(remainders), torch.cat(rates), density)
