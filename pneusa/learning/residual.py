"""The paper's loss: along a rollout, how far the closure is from the terms it stands in for."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from pneusa.equations.operators import degree
from pneusa.networks.deferred import deferred_weight_gradients
from pneusa.numerics.memory import chunks
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.solvers.evaluator import Evaluator, History, stack
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.time_grid import TimeGrid

_ANCHOR_VALUES = 2**22


class ResidualLoss:
    """The paper's Eq. 8, as a mean: Σᵢ ‖ε F_θ(tᵢ, wᵢ) − R(tᵢ, wᵢ)‖² on the grid, along a rollout w.

    The paper takes the model's whole rate minus the exact one. Their shared terms cancel, which
    leaves the closure minus R, the terms that the simulator's method omits.
    """

    def __init__(self, simulator: Simulator, discrete: Discretisation, weight: float) -> None:
        closure = simulator.closure_term(discrete, weight)
        assert closure is not None
        self.closure, self.time_grid = closure, simulator.time_grid(discrete)
        self.system, self.initial = simulator.pose(
            discrete, discrete.initial_state(), self.time_grid
        )
        self.rollout = Rollout(self.system.closed_by(closure), self.time_grid.stepping)
        missing = simulator.method.missing(discrete.equation)
        wanted = [missing[target] for target in closure.feature_map.targets]
        self._targets, self._expressions = len(wanted), (*wanted, *closure.feature_map.expressions)
        self._evaluator = Evaluator(discrete, self._expressions, self.system.background)
        # A local closure's affine gates hold any cubic; more than that is left to its MLP.
        self.beyond_cubic = any(degree(term, discrete.equation.state) > 3 for term in wanted)
        # Windows start from the states at these times.
        count = np.clip(_ANCHOR_VALUES // self.initial[0].numel(), 32, 256)
        self.anchors = self.time_grid.keeping(int(count))

    def over_whole_trajectories(self, samples: np.ndarray, *, gradients: bool) -> Tensor:
        initial = self.initial[:, samples.tolist()]
        return self._loss(initial, self.time_grid, np.zeros(1), samples, gradients)

    def over_windows(
        self,
        trajectory: Trajectory,
        samples: np.ndarray,
        positions: np.ndarray,
        *,
        steps: int,
        gradients: bool,
    ) -> Tensor:
        """`trajectory` holds the states at the anchors."""
        stepping, lengths = self.time_grid.stepping, self.time_grid.steps
        count = min(steps * stepping.stride, len(lengths))
        nodes = np.arange(count + 1) * lengths.min()
        window = TimeGrid(stepping, nodes, np.arange(count, 0, -stepping.stride)[::-1])
        times = self.anchors.times
        possible = np.count_nonzero(times + nodes[-1] <= times[-1] * (1 + 1e-9))
        starts = (positions * possible).astype(int)
        initial = trajectory[:, starts.tolist(), samples.tolist()]
        return self._loss(initial, window, times[starts], samples, gradients)

    @torch.no_grad()
    def trajectory(self, weight: float) -> Trajectory:
        """The states at the anchors, with this weight on the closure."""
        rollout = Rollout(
            self.system.closed_by(self.closure.weighted(weight)), self.anchors.stepping
        )
        return rollout(self.initial, self.anchors, label="training trajectory")

    @cached_property
    def without_closure(self) -> Trajectory:
        return self.trajectory(0.0)

    @cached_property
    def baseline(self) -> Tensor:
        """The residual without a closure."""
        return self.residual(self.without_closure, 0.0)

    @torch.no_grad()
    def residual(self, trajectory: Trajectory, weight: float) -> Tensor:
        """Per sample, the root mean square of what the equation is left unsatisfied by."""
        squares = []
        for wanted, values in self.along(trajectory):
            miss = weight * self.closure(values) - wanted if weight else wanted
            squares.append(miss.double().square().flatten(3).mean(dim=(0, 3)))
        return torch.cat(squares).mean(dim=0).sqrt()

    def along(
        self, trajectory: Trajectory, background: History | None = None
    ) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """The wanted terms and what the closure takes, optionally about another background."""
        evaluator = self._evaluator
        if background is not None:
            evaluator = Evaluator(self.system.discrete, self._expressions, background)
        for chunk, values in evaluator.along(trajectory, self.anchors.times):
            yield (
                stack(values[: self._targets], trajectory[0, chunk].shape),
                values[self._targets :],
            )

    def _loss(
        self,
        initial: State,
        time_grid: TimeGrid,
        starts: np.ndarray,
        samples: np.ndarray,
        gradients: bool,
    ) -> Tensor:
        large, network = self.rollout.may_recompute(initial, time_grid), self.closure.function
        defer = gradients and not (large or time_grid.stepping.compile)
        with (
            torch.set_grad_enabled(gradients),
            deferred_weight_gradients(network)
            if defer and isinstance(network, nn.Module)
            else nullcontext(),
        ):
            states = self.rollout(initial, time_grid, starts=starts, samples=samples)
        evaluator, discrete = self._evaluator, self.system.discrete
        if discrete.problem.differs_by_state:
            evaluator = Evaluator(
                discrete.taking(samples), self._expressions, self.system.background
            )
        driver = evaluator.driver(time_grid.times[:, None] + starts, samples)

        def squared_miss(piece: Trajectory, chunk: slice) -> Tensor:
            values = evaluator(piece, driver(chunk))
            wanted = stack(values[: self._targets], piece.shape[1:])
            return (
                (self.closure.weight * self.closure(values[self._targets :]) - wanted)
                .square()
                .sum()
            )

        batches = chunks(states.shape[1], initial[0].numel(), states.device)
        total = states.new_zeros(())
        # One split, as each slice would pass back a gradient the size of the whole trajectory.
        for part in zip(states.split(batches[0].stop, dim=1), batches, strict=True):
            total = total + (
                checkpoint(squared_miss, *part, use_reentrant=False)
                if large
                else squared_miss(*part)
            )
        return total / (self._targets * states[0].numel())
