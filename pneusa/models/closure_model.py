"""A model that adds ε times a network to a known right-hand side, and trains it on the residual."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer

from pneusa.data.batches import Batch
from pneusa.data.module import PDEData
from pneusa.errors import BlowUpError, InputError
from pneusa.learning.fit_points import fit_points
from pneusa.learning.residual_loss import ResidualLoss
from pneusa.models.base import Model
from pneusa.networks import LocalClosure
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.settings import count
from pneusa.solvers.closure import ClosureTerm, FeatureMap
from pneusa.solvers.time_grid import TimeGrid

Weights = dict[str, Tensor]


def build_closure(closure: nn.Module, feature_map: FeatureMap, axes: Any) -> nn.Module:
    if callable(build := getattr(closure, "build", None)):
        build(feature_map.layout(axes))
    return closure


class ClosureModel(Model):
    """
    Args:
        window: Time steps in a training window; null rolls out whole trajectories.
        rollout_gradients: Differentiate through the rollout. By default only whole trajectories do.
        refresh_every: Training steps between rollouts of the trajectory that windows start from.
    """

    closure: nn.Module
    feature_map: FeatureMap

    def __init__(
        self,
        *,
        window: int | None = None,
        rollout_gradients: bool | None = None,
        refresh_every: int = 100,
        **solver: Any,
    ) -> None:
        super().__init__(**solver)
        self.window = None if window is None else count(window, "model.window", 1)
        self.rollout_gradients = window is None if rollout_gradients is None else rollout_gradients
        self.refresh_every = count(refresh_every, "model.refresh_every", 1)
        # The weights with which the windows' trajectory was rolled out; None for no closure.
        self._trajectory_weights: Weights | None = None
        self._spreads_units = False

    def residual_loss(self, discrete: Discretisation, time_grid: TimeGrid) -> ResidualLoss:
        raise NotImplementedError

    def term(self, weight: float) -> ClosureTerm:
        return ClosureTerm(self.feature_map, self.closure, weight)

    def training_loss(self) -> ResidualLoss:
        """Sees the training states up to t_train, and nothing else."""
        problem = self.data.problem
        discrete = self.discrete(problem.until(problem.t_train))
        return self.residual_loss(discrete, self.data.time_grid(discrete, self.stepping))

    def check_devices(self, data: PDEData, devices: int) -> None:
        states = len(data.problem.samples)
        if self.window is None and states < devices:
            raise InputError(
                f"{devices} devices can't share {states} whole trajectory(ies): each would repeat "
                "the other's work. Use --trainer.devices 1, more --data.train_states, or "
                "--model.window to share time windows."
            )

    def on_train_start(self) -> None:
        super().on_train_start()
        self._loss = loss = self.training_loss()
        is_local = isinstance(self.closure, LocalClosure)
        self._spreads_units = is_local and loss.beyond_cubic and bool(self.feature_map.context)
        self._scale = 1.0
        if self.window or is_local:
            self._trajectory = loss.trajectory(0.0)
            self._scale = float(loss.baseline.square().mean()) or 1.0
        if isinstance(self.closure, LocalClosure):
            self.closure.resume_training()
            if not self.trained_steps:
                points, wanted, weights = fit_points(loss, self._trajectory)
                self.closure.calibrate(points, wanted)
                if self._spreads_units:
                    self.closure.spread_units(points, wanted, weights)
        if self.window and self._trajectory_weights is not None:
            with self.using(self._trajectory_weights):
                self._trajectory = loss.trajectory(loss.closure.weight)

    def training_step(self, batch: Batch) -> Tensor:
        samples, positions = batch["samples"].cpu().numpy(), batch["positions"].cpu().numpy()
        if self.window is None:
            samples = samples[: len(self.data.problem.samples)]
        share = np.arange(len(samples))[self.global_rank :: self.trainer.world_size]
        gradients = self.rollout_gradients
        try:
            if self.window is None:
                loss = self._loss.over_whole_trajectories(samples[share], gradients=gradients)
            else:
                where = (self._trajectory, samples[share], positions[share])
                loss = self._loss.over_windows(*where, steps=self.window, gradients=gradients)
        except BlowUpError as error:
            raise BlowUpError(
                f"At training step {self.global_step}: {error} If the ε=0 run is stable, lower "
                "--model.learning_rate or --model.epsilon instead."
            ) from None
        loss = loss / self._scale
        self.log("loss", loss.detach(), prog_bar=True, batch_size=len(share), rank_zero_only=True)
        # Devices are averaged, but their shares may differ in size.
        return loss * (len(share) * self.trainer.world_size / len(samples))

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        due = self.global_step and self.global_step % self.refresh_every == 0
        if self.window and due and batch_idx % self.trainer.accumulate_grad_batches == 0:
            # A closure that is unstable for now goes on learning from the last stable trajectory.
            with suppress(BlowUpError):
                self._trajectory = self._loss.trajectory(self._loss.closure.weight)
                self._trajectory_weights = deepcopy(self.closure.state_dict())

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        super().on_before_optimizer_step(optimizer)
        if self._spreads_units and isinstance(self.closure, LocalClosure):
            # Adam would bend these units to the trajectory, at the cost of the states beyond it.
            self.closure.first.zero_grad()

    def teardown(self, stage: str) -> None:
        for name in ("_loss", "_trajectory"):
            vars(self).pop(name, None)

    @contextmanager
    def using(self, weights: Weights) -> Iterator[None]:
        current = deepcopy(self.closure.state_dict())
        self.closure.load_state_dict(weights)
        try:
            yield
        finally:
            self.closure.load_state_dict(current)

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"trajectory_weights": self._trajectory_weights}

    def restore_state(self, state: dict[str, Any]) -> None:
        super().restore_state(state)
        self._trajectory_weights = state["trajectory_weights"]
