"""Trains a closure on the equation's residual, and decides by that alone whether to keep it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, cached_property
from math import inf

import numpy as np
import torch
from torch import Tensor, nn

from pneusa.errors import BlowUpError
from pneusa.networks.local import LinearReadout, linear_readout
from pneusa.perturbative.guard import Verdict
from pneusa.perturbative.objective import Batch, Validation, Watcher, unwatched
from pneusa.perturbative.residual import ResidualLoss
from pneusa.problem.discretisation import Trajectory
from pneusa.problem.settings import count
from pneusa.solvers.evaluator import History
from pneusa.solvers.simulator import Simulator

Weights = dict[str, Tensor]

_ROUNDS = 4
_POINTS = 40_000
# The times that suffice to find the weights of a polynomial.
_TIMES_IF_EXACT = 6
# The equation gives the wanted output at any state, so the states at successive times are
# stretched by these factors: the fit then holds when the perturbation grows or changes sign.
_STRETCHES = (1.0, -1.0, 1.0, 1.6, 1.0, -1.6)
# Likewise for the background, which may leave the range that it covered. Its points count less.
_BACKGROUND_STRETCH, _STRETCHED_BACKGROUND_WEIGHT = 1.4, 0.3
# A stretched state may be near a pole: outputs this many times the usual size are left out.
_OUTLIER = 1e3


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


def exact_support(simulator: Simulator) -> Tensor | None:
    """The weights of the closure's readout that hold the terms it stands in for, if any do.

    Then least squares on those alone recovers the terms, and an optimiser has nothing to add.
    """
    readout, feature_map = linear_readout(simulator.closure), simulator.feature_map
    if readout is None or feature_map is None:
        return None
    missing = simulator.method.missing(feature_map.equation)
    wanted = [feature_map.monomials(missing[target]) for target in feature_map.targets]
    return readout.support([w for w in wanted if w]) if all(wanted) else None


@dataclass(frozen=True)
class _Trial:
    """A rollout with the closure, and each state's residual along it."""

    trajectory: Trajectory
    residual: Tensor


class ResidualObjective:
    """An optimiser on the residual loss; then least squares, if the closure has a `LinearReadout`.

    Args:
        candidates: The values of ε that the guard chooses from; none for no guard.
        support: See `exact_support`.
        held_out: The loss of the states that validate; by default the training states do.
    """

    def __init__(
        self,
        loss: ResidualLoss,
        closure: nn.Module,
        windows: Windows,
        candidates: Sequence[float],
        support: Tensor | None = None,
        held_out: Callable[[], ResidualLoss] | None = None,
        watch: Watcher = unwatched,
    ) -> None:
        self._loss, self._closure, self._windows = loss, closure, windows
        self._candidates, self._readout = candidates, linear_readout(closure)
        self._support, self._watch = support, watch
        self._held_out = held_out and cache(held_out)
        self._spreads_units = loss.beyond_cubic and bool(loss.closure.feature_map.context)
        self._refreshed = 0
        self._trajectory: Trajectory | None = None
        # The training states' rollouts with the closure as it is, by ε; None for a blow-up.
        self._trials: dict[float, _Trial | None] = {}
        # With a support, what least squares found. No training step changes it.
        self._exact: tuple[Tensor, _Trial | None] | None = None

    def start(self, *, is_new: bool) -> None:
        """Scales a new closure, or takes up an earlier run's trajectory."""
        loss, windows = self._loss, self._windows
        if self._readout:
            self._readout.resume_training()
            if is_new:
                points, wanted, weights = self._points(loss.without_closure)
                self._readout.calibrate(points, wanted)
                if self._spreads_units:
                    self._readout.spread_units(points, wanted, weights, loss.processes)
        if windows.steps and windows.weights is not None:
            current = deepcopy(self._closure.state_dict())
            self._closure.load_state_dict(windows.weights)
            self._trajectory = loss.trajectory(loss.closure.weight)
            self._closure.load_state_dict(current)

    @property
    def trajectory(self) -> Trajectory:
        """The latest one of the training states."""
        return self._loss.without_closure if self._trajectory is None else self._trajectory

    @cached_property
    def _scale(self) -> float:
        """What the loss is relative to: that of ε=0, except in the paper's protocol."""
        is_scaled = self._windows.steps or self._readout
        return (float(self._loss.baseline.square().mean()) if is_scaled else 0.0) or 1.0

    def loss(self, batch: Batch) -> Tensor:
        loss, steps, gradients = self._loss, self._windows.steps, self._windows.gradients
        own = loss.states if loss.is_divided else None
        samples, positions, weight = batch.share(None if steps else loss.count, own)
        if not weight:  # The other devices wait for a gradient all the same.
            samples, positions = np.zeros(1, int), np.zeros(1)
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
                "the learning rate or --model.epsilon instead."
            ) from None
        return mean / self._scale * weight

    def before_step(self) -> None:
        if self._readout and self._spreads_units:
            self._readout.hold_units()

    def resume(self) -> None:
        self._trials = {}
        if self._readout:
            self._readout.resume_training()

    @torch.no_grad()
    def finish(self) -> Verdict | None:
        if self._readout:
            self._solve_readout(self._readout)
        return self.judge()

    @torch.no_grad()
    def judge(self) -> Verdict | None:
        """The best of the candidates, for the closure as it is."""
        verdicts = (Verdict(e, self._ratio(self._tried(e))) for e in self._candidates)
        return min(verdicts, key=lambda verdict: verdict.residual_ratio, default=None)

    @torch.no_grad()
    def validate(self, epsilon: float) -> Validation:
        """The loss along whole rollouts with the closure as it is, and how much that gains."""
        loss = self._held_out() if self._held_out else self._loss
        has_gain = loss.system.background is not None
        trial = self._try(loss, epsilon) if self._held_out else self._tried(epsilon)
        own = self._tried(epsilon)
        trained = inf if own is None else float(own.residual.square().mean()) / self._scale
        if trial is None:
            return Validation(inf, 0.0 if has_gain else None, train_loss=trained)
        gain = None
        if has_gain:
            without, closed = map(loss.distance, (loss.without_closure, trial.trajectory))
            gain = 1.0 if without == closed else without / max(closed, 1e-30)
        mean = float(trial.residual.square().mean()) / self._scale
        return Validation(mean, gain, loss.picture(trial.trajectory, epsilon), train_loss=trained)

    def _solve_readout(self, readout: LinearReadout) -> None:
        """Alternates least squares with a new rollout, for as long as that pays."""
        loss, is_exact = self._loss, self._support is not None
        best = self._exact or (readout.current_readout().clone(), None)
        trajectory = loss.without_closure if is_exact else self.trajectory
        for _ in range(0 if self._exact else 1 if is_exact else _ROUNDS):
            left = readout.solve_readout(*self._points(trajectory), self._support, loss.processes)
            trial = self._try(loss, loss.closure.weight)
            ratio, before = self._ratio(trial), self._ratio(best[1])
            self._watch({"least_squares/misfit": left, "least_squares/residual_ratio": ratio})
            if ratio < before or is_exact:
                best = readout.current_readout().clone(), trial
            # New points help only where the rollout has left those that were fitted.
            if trial is None or not max(1e-4, left) < ratio < before / 2:
                break
            trajectory = trial.trajectory
        readout.set_readout(best[0])
        self._exact = best if is_exact else None
        self._trials = {loss.closure.weight: best[1]} if best[1] or is_exact else {}

    def _points(self, trajectory: Trajectory) -> tuple[Tensor, Tensor, Tensor]:
        every = 1 if self._support is None else -(-trajectory.shape[1] // _TIMES_IF_EXACT)
        return fit_points(
            self._loss, trajectory, slice((trajectory.shape[1] - 1) % every, None, every)
        )

    def _tried(self, epsilon: float) -> _Trial | None:
        if epsilon not in self._trials:
            self._trials[epsilon] = self._try(self._loss, epsilon)
        return self._trials[epsilon]

    def _try(self, loss: ResidualLoss, epsilon: float) -> _Trial | None:
        try:
            if not epsilon or (self._readout and not self._readout.current_readout().any()):
                return _Trial(loss.without_closure, loss.baseline)
            trajectory = loss.trajectory(epsilon)
        except BlowUpError:
            return None
        return _Trial(trajectory, loss.residual(trajectory, epsilon).nan_to_num(inf, inf))

    def _ratio(self, trial: _Trial | None) -> float:
        if trial is None:
            return inf
        ratios = (trial.residual / self._loss.baseline).where(
            trial.residual != self._loss.baseline, 1.0
        )
        return float(ratios.nan_to_num(inf, inf).max())


@torch.no_grad()
def fit_points(
    loss: ResidualLoss, trajectory: Trajectory, anchors: slice
) -> tuple[Tensor, Tensor, Tensor]:
    """Features, the closure's wanted output and least-squares weights, at random points.

    Points are drawn more often where the output is large, and weighted to undo that. Each state
    has its own random numbers, so the points are the same on any number of devices.
    """
    is_first = trajectory is loss.without_closure
    sizes = (loss.baseline if is_first else loss.residual(trajectory, 0.0)).to(trajectory.dtype)
    # Every initial state counts the same, however small its remainder.
    importance = 1 / sizes.clamp(min=1e-4 * float(sizes.max()) or 1.0)
    importance = importance[loss.states.start : loss.states.stop]
    generators = [np.random.default_rng(state) for state in loss.states]
    rate = _POINTS / (loss.count * trajectory[0, anchors, 0].numel())
    parts = []
    for states, background, share in _sources(loss, trajectory):
        for wanted, values in loss.along(states, background, anchors):
            weights = importance.view(-1, *[1] * (wanted.dim() - 3)).expand_as(wanted[0])
            size = wanted.abs().amax(dim=0) * weights
            chance = ((0.3 + size.clamp(max=30)) * rate).clamp(max=1)
            # This also drops the NaNs of states outside the domain of a root or a logarithm.
            chance = chance.where(size < (_OUTLIER if loss.beyond_cubic else inf), 0)
            draws = np.stack([g.random(size[:, 0].shape, np.float32) for g in generators], axis=1)
            chosen = (torch.from_numpy(draws).to(chance.device) < chance).nonzero(as_tuple=True)
            features = [value.expand_as(size)[chosen] for value in values[len(states) : -1]]
            weights = share * weights[chosen] / chance[chosen].sqrt()
            parts.append(torch.stack([*features, *(target[chosen] for target in wanted), weights]))
    joined, targets = loss.of_all(torch.cat(parts, dim=1), dim=1), len(wanted)
    points, wanted, weights = joined[: -1 - targets], joined[-1 - targets : -1], joined[-1]
    return points, wanted / loss.closure.weight, weights / weights.mean()


def _sources(
    loss: ResidualLoss, trajectory: Trajectory
) -> Iterator[tuple[Trajectory, History | None, float]]:
    """States, a background to use instead of the true one, and the weight of their points."""
    factors = trajectory.new_tensor(np.resize(_STRETCHES, trajectory.shape[1]))
    states = trajectory * factors.view(-1, *[1] * (trajectory.dim() - 2))
    yield states, None, 1.0
    if loss.beyond_cubic and (background := loss.system.background) is not None:
        # Shuffled in time, as a background may come back once the perturbation has grown.
        order = np.random.default_rng(0).permutation(states.shape[1]).tolist()
        yield states[:, order], background.scaled(_BACKGROUND_STRETCH), _STRETCHED_BACKGROUND_WEIGHT
