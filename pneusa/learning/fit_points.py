"""The points on which a local closure is scaled, and its last layer solved for."""

from collections.abc import Iterator
from math import inf, prod

import numpy as np
import torch
from torch import Tensor

from pneusa.learning.residual_loss import ResidualLoss
from pneusa.problem.discretisation import Trajectory
from pneusa.solvers.history import History

_POINTS = 40_000
# The equation gives the wanted output at any state, so the states at successive times are
# stretched by these factors: the fit then holds when the perturbation grows or changes sign.
_STRETCHES = (1.0, -1.0, 1.0, 1.6, 1.0, -1.6)
# Likewise for the background, which may leave the range that it covered. Its points count less.
_BACKGROUND_STRETCH, _STRETCHED_BACKGROUND_WEIGHT = 1.4, 0.3
# A stretched state may be near a pole: outputs this many times the usual size are left out.
_OUTLIER = 1e3


@torch.no_grad()
def fit_points(loss: ResidualLoss, trajectory: Trajectory) -> tuple[Tensor, Tensor, Tensor]:
    """Features, the closure's wanted output and least-squares weights, at random points.

    Points are drawn more often where the output is large, and weighted to undo that.
    """
    generator = torch.Generator(trajectory.device).manual_seed(0)
    sizes = loss.residual(trajectory, 0.0).to(trajectory.dtype)
    # Every initial state counts the same, however small its remainder.
    importance = 1 / sizes.clamp(min=1e-4 * float(sizes.max()) + 1e-30)
    parts = []
    for states, background, share in _sources(loss, trajectory, generator):
        for wanted, values in loss.along(states, background):
            weights = importance.view(-1, *[1] * (wanted.dim() - 3)).expand_as(wanted[0])
            weights, wanted = weights.flatten(), wanted.flatten(1)
            size = wanted.abs().amax(dim=0) * weights
            odds = 0.3 + size.clamp(max=30)
            chance = (odds * (_POINTS / prod(trajectory.shape[1:]))).clamp(max=1)
            # This also drops the NaNs of states outside the domain of a root or a logarithm.
            chance = chance.where(size < (_OUTLIER if loss.beyond_cubic else inf), 0)
            chosen = torch.bernoulli(chance, generator=generator).bool()
            features = loss.closure.feature_map.features(values).stacked().flatten(1)
            weights = share * weights / chance.sqrt()
            parts.append((features[:, chosen], wanted[:, chosen], weights[chosen]))
    points, wanted, weights = (torch.cat(part, dim=-1) for part in zip(*parts, strict=True))
    return points, wanted / loss.closure.weight, weights / weights.mean()


def _sources(
    loss: ResidualLoss, trajectory: Trajectory, generator: torch.Generator
) -> Iterator[tuple[Trajectory, History | None, float]]:
    """States, a background to use instead of the true one, and the weight of their points."""
    factors = trajectory.new_tensor(np.resize(_STRETCHES, trajectory.shape[1]))
    states = trajectory * factors.view(-1, *[1] * (trajectory.dim() - 2))
    yield states, None, 1.0
    if loss.beyond_cubic and (background := loss.system.background) is not None:
        # Shuffled in time, as a background may come back once the perturbation has grown.
        order = torch.randperm(states.shape[1], generator=generator, device=states.device)
        yield states[:, order], background.scaled(_BACKGROUND_STRETCH), _STRETCHED_BACKGROUND_WEIGHT
