"""Trains a closure on the equation's residual, and decides by that alone whether to keep it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from math import inf, prod

import numpy as np
import torch
from torch import Tensor, nn

from pneusa.errors import BlowUpError
from pneusa.learning.objective import Batch
from pneusa.learning.residual import ResidualLoss
from pneusa.networks.local import linear_readout
from pneusa.problem.discretisation import Trajectory
from pneusa.problem.settings import count
from pneusa.solvers.evaluator import History

Weights = dict[str, Tensor]

_ROUNDS = 4
_POINTS = 40_000
# The equation gives the wanted output at any state, so the states at successive times are
# stretched by these factors: the fit then holds when the perturbation grows or changes sign.
_STRETCHES = (1.0, -1.0, 1.0, 1.6, 1.0, -1.6)
# Likewise for the background, which may leave the range that it covered. Its points count less.
_BACKGROUND_STRETCH, _STRETCHED_BACKGROUND_WEIGHT = 1.4, 0.3
# A stretched state may be near a pole: outputs this many times the usual size are left out.
_OUTLIER = 1e3


@dataclass(frozen=True)
class Verdict:
    """The guard's: the residual with the closure over that without, on the worst training state."""

    epsilon: float
    residual_ratio: float

    @property
    def helps(self) -> bool:
        return self.residual_ratio < 1

    @property
    def reason(self) -> str:
        if self.residual_ratio == inf:
            return "its rollout blew up in the training window"
        times = f"{self.residual_ratio:.2g} times"
        return f"the equation's residual in the training window is {times} that of ε=0"


@dataclass
class Windows:
    """How a training step rolls out, and what a resumed run needs to go on in the same way.

    Attributes:
        steps: The time steps in a window; None for whole trajectories.
        gradients: Whether to differentiate through the rollout.
        refresh_every: Training steps between rollouts of the trajectory that windows start from.
        weights: The closure's weights in that rollout; None if it had no closure.
    """

    steps: int | None
    gradients: bool
    refresh_every: int
    weights: Weights | None = None

    @classmethod
    def read(cls, window: int | None, gradients: bool | None, refresh_every: int) -> "Windows":
        return cls(
            None if window is None else count(window, "model.window", 1),
            window is None if gradients is None else gradients,
            count(refresh_every, "model.refresh_every", 1),
        )


class ResidualObjective:
    """Adam on the residual loss; then least squares, if the closure has a `LinearReadout`."""

    def __init__(
        self, loss: ResidualLoss, closure: nn.Module, windows: Windows, candidates: Sequence[float]
    ) -> None:
        """`candidates` are the values of ε that the guard chooses from; none for no guard."""
        self._loss, self._closure, self._windows = loss, closure, windows
        self._candidates, self._readout = candidates, linear_readout(closure)
        self._spreads_units = loss.beyond_cubic and bool(loss.closure.feature_map.context)
        self._scale, self._refreshed = 1.0, 0
        self._trajectory: Trajectory | None = None

    def start(self, *, is_new: bool) -> None:
        """Scales a new closure, or takes up an earlier run's trajectory."""
        loss, windows = self._loss, self._windows
        if windows.steps or self._readout:
            self._scale = float(loss.baseline.square().mean()) or 1.0
        if self._readout:
            self._readout.resume_training()
            if is_new:
                points, wanted, weights = fit_points(loss, loss.without_closure)
                self._readout.calibrate(points, wanted)
                if self._spreads_units:
                    self._readout.spread_units(points, wanted, weights)
        if windows.steps and windows.weights is not None:
            current = deepcopy(self._closure.state_dict())
            self._closure.load_state_dict(windows.weights)
            self._trajectory = loss.trajectory(loss.closure.weight)
            self._closure.load_state_dict(current)

    @property
    def trajectory(self) -> Trajectory:
        """The latest one of the training states."""
        return self._loss.without_closure if self._trajectory is None else self._trajectory

    def loss(self, batch: Batch) -> Tensor:
        loss, steps, gradients = self._loss, self._windows.steps, self._windows.gradients
        samples, positions, weight = batch.share(None if steps else loss.initial.shape[1])
        if steps and batch.step % self._windows.refresh_every == 0 and batch.step > self._refreshed:
            self._refreshed = batch.step
            # A closure that is unstable for now goes on learning from the last stable trajectory.
            with suppress(BlowUpError):
                self._trajectory = loss.trajectory(loss.closure.weight)
                self._windows.weights = deepcopy(self._closure.state_dict())
        try:
            if steps:
                where = (self.trajectory, samples, positions)
                mean = loss.over_windows(*where, steps=steps, gradients=gradients)
            else:
                mean = loss.over_whole_trajectories(samples, gradients=gradients)
        except BlowUpError as error:
            raise BlowUpError(
                f"At training step {batch.step}: {error} If the ε=0 run is stable, lower "
                "--model.learning_rate or --model.epsilon instead."
            ) from None
        return mean / self._scale * weight

    def before_step(self) -> None:
        if self._readout and self._spreads_units:
            self._readout.hold_units()

    @torch.no_grad()
    def finish(self) -> Verdict | None:
        verdict = self._solve_readout() if self._readout else None
        if verdict is None or len(self._candidates) > 1 or not verdict.helps:
            return self.judge()
        return verdict

    @torch.no_grad()
    def judge(self) -> Verdict | None:
        """The best of the candidates, for the closure as it is."""
        verdicts = (self._try(epsilon)[0] for epsilon in self._candidates)
        return min(verdicts, key=lambda verdict: verdict.residual_ratio, default=None)

    def _solve_readout(self) -> Verdict:
        """Alternates least squares with a new rollout, for as long as that pays."""
        assert self._readout is not None
        closure, epsilon, trajectory = self._closure, self._loss.closure.weight, self.trajectory
        best, weights = Verdict(epsilon, inf), deepcopy(closure.state_dict())
        for _ in range(_ROUNDS):
            self._readout.solve_readout(*fit_points(self._loss, trajectory))
            verdict, rolled_out = self._try(epsilon)
            halved = verdict.residual_ratio < best.residual_ratio / 2
            if verdict.residual_ratio < best.residual_ratio:
                best, weights = verdict, deepcopy(closure.state_dict())
            if rolled_out is None or not halved or best.residual_ratio < 1e-4:
                break
            trajectory = rolled_out
        closure.load_state_dict(weights)
        return best

    def _try(self, epsilon: float) -> tuple[Verdict, Trajectory | None]:
        try:
            trajectory = self._loss.trajectory(epsilon)
        except BlowUpError:
            return Verdict(epsilon, inf), None
        residual, baseline = self._loss.residual(trajectory, epsilon), self._loss.baseline
        ratios = (residual / baseline).where(residual != baseline, 1.0)
        return Verdict(epsilon, float(ratios.nan_to_num(inf, inf).max())), trajectory


@torch.no_grad()
def fit_points(loss: ResidualLoss, trajectory: Trajectory) -> tuple[Tensor, Tensor, Tensor]:
    """Features, the closure's wanted output and least-squares weights, at random points.

    Points are drawn more often where the output is large, and weighted to undo that.
    """
    generator = torch.Generator(trajectory.device).manual_seed(0)
    sizes = loss.residual(trajectory, 0.0).to(trajectory.dtype)
    # Every initial state counts the same, however small its remainder.
    importance = 1 / sizes.clamp(min=1e-4 * float(sizes.max()) or 1.0)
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
