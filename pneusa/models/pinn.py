"""A physics-informed network: a function of time and place, trained on the equation's residual."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pneusa.errors import InputError
from pneusa.evaluation.evaluate import Solved, timed
from pneusa.models.base import Model
from pneusa.networks.coordinate import MLP, Coordinates, Outputs
from pneusa.perturbative.collocation import CollocationPoints, GridCollocation, RandomCollocation
from pneusa.perturbative.objective import Validation
from pneusa.perturbative.pointwise_residual import (
    CollocationObjective,
    PointwiseResidual,
    check_local,
    predicted_components,
)
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.problem.problem import Problem
from pneusa.problem.settings import count, positive
from pneusa.solvers.time_grid import TimeGrid

_POINTS_AT_ONCE = 2048
_PROBE_CELLS = 32


class PINN(Model):
    """A physics-informed network (Raissi et al., 2019): the paper's coordinate baselines.

    It maps (t, x, …) to the fields. The time-stepping settings apply to the direct solve beside it.

    Args:
        network: Maps (t, x, …) to the fields; by default an MLP.
        residual_points: Points drawn inside the domain at each step.
        initial_points: Points drawn at t = 0.
        boundary_points: Points drawn on each side of the domain.
        grid_points: Instead of those draws, a regular grid of so many points, time included,
            along each axis.
        initial_weight: The weight of the initial condition, where the residual's is 1.
        boundary_weight: The weight of the boundary conditions; 0 leaves them out.
        normalise: Scale the training domain to [−1, 1] before the network sees it.
        learning_rate: Adam's first learning rate.
        lr_decay: What the learning rate is multiplied by, every `decay_every` steps.
        decay_every: Steps between two decays.
    """

    objective: CollocationObjective | None
    centre: Tensor
    half_width: Tensor
    method = "pinn"

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        residual_points: int = 10_000,
        initial_points: int = 1_000,
        boundary_points: int = 500,
        grid_points: int | None = None,
        initial_weight: float = 100.0,
        boundary_weight: float = 1.0,
        normalise: bool = True,
        learning_rate: float = 1e-3,
        lr_decay: float = 0.99,
        decay_every: int = 100,
        **model: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, lr_decay=lr_decay, **model)
        self.network = MLP() if network is None else network
        self.collocation: RandomCollocation | GridCollocation = RandomCollocation(
            count(initial_points, "model.initial_points", 1),
            count(boundary_points, "model.boundary_points", 1),
            count(residual_points, "model.residual_points", 1),
        )
        if grid_points is not None:
            self.collocation = GridCollocation(count(grid_points, "model.grid_points", 4))
        self.initial_weight = positive(initial_weight, "model.initial_weight")
        self.boundary_weight = positive(boundary_weight, "model.boundary_weight", or_zero=True)
        self.normalise = normalise
        self.decay_every = count(decay_every, "model.decay_every", 1)
        self.optimisation = replace(self.optimisation, decay_every=self.decay_every)
        self._trained_on: Tensor | None = None
        self.save_hyperparameters(ignore=["network"], logger=False)

    def build(self, problem: Problem) -> nn.Module:
        check_local(problem.equation)
        if callable(build := getattr(self.network, "build", None)):
            build(1 + len(problem.axes), len(predicted_components(problem.equation)))
        ranges = [(0.0, problem.t_train), *((axis.start, axis.stop) for axis in problem.axes)]
        if not self.normalise:
            ranges = [(-1.0, 1.0)] * len(ranges)
        low, high = torch.tensor(ranges, dtype=torch.float32).T
        self.register_buffer("centre", (low + high) / 2)
        self.register_buffer("half_width", (high - low) / 2)
        return self.network

    def forward(self, points: Coordinates) -> Outputs:
        return self.network((points - self.centre) / self.half_width)

    def setup(self, stage: str) -> None:
        states = {*self.data.problem.samples, *self.data.test_problem.samples}
        states |= {*(self.data.val_problem or self.data.problem).samples}
        if len(states) > 1:
            raise InputError(
                f"A PINN learns one solution, but there are {len(states)} initial states. "
                "Use data.train_states 1, and data.test_states and data.val_states 0."
            )
        super().setup(stage)

    def discretise(self, problem: Problem) -> Discretisation:
        # With one state, each of its constants is one number.
        own = {name: values.flatten()[0] for name, values in problem.constants.items()}
        return super().discretise(problem.with_constants(own))

    def make_objective(self) -> CollocationObjective:
        self._check_same_problem()
        lattice = self.discretise(self.collocation.lattice(self.data.problem))
        weights = self.initial_weight, self.boundary_weight
        return CollocationObjective(
            PointwiseResidual(lattice, self), self.collocation, *weights, self.processes
        )

    def validate(self) -> Validation:
        assert self.objective is not None
        return self.objective.validate()

    def on_test_start(self) -> None:
        super().on_test_start()
        self._check_same_problem()

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        yield timed("pinn", lambda: self._predict(discrete.problem))

    def _predict(self, problem: Problem) -> Trajectory:
        shape = (len(problem.times), *problem.points)
        size = int(np.prod(shape))
        states = self.centre.new_empty(len(problem.equation.state), size)
        # A velocity is the network's time derivative, which needs autograd even in a test.
        with torch.inference_mode(False):
            residual = PointwiseResidual(self.discretise(problem), self)
        for start in range(0, size, _POINTS_AT_ONCE):
            stop = min(size, start + _POINTS_AT_ONCE)
            moments, *nodes = np.unravel_index(np.arange(start, stop), shape)
            with torch.inference_mode(False), torch.enable_grad():
                values = residual.state(CollocationPoints(problem.times[moments], np.stack(nodes)))
            states[:, start:stop] = values.detach()
        return states.unflatten(1, shape).unsqueeze(2)

    def _check_same_problem(self) -> None:
        """Unlike a closure, the weights hold one solution. The grid and horizon may change."""
        problem = self.data.problem
        axes = tuple(axis.with_cells(_PROBE_CELLS) for axis in problem.axes)
        parts = [
            replace(problem, axes=axes).initial_values(),
            *(
                profile(problem.bindings().on(axes)).real.numpy()
                for profile in problem.coefficients.values()
            ),
            *(axis.coordinates for axis in axes),
        ]
        probe = torch.tensor(np.concatenate([part.ravel() for part in parts]))
        known = probe if self._trained_on is None else self._trained_on.cpu()
        if known.shape != probe.shape or not torch.allclose(known, probe):
            raise InputError(
                "This PINN was trained on another initial state, domain or coefficient, and "
                "holds only that solution. Use the config.yaml of its run, or train anew."
            )
        self._trained_on = known

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"trained_on": self._trained_on}

    def restore_state(self, state: dict[str, Any]) -> None:
        super().restore_state(state)
        self._trained_on = state["trained_on"]
