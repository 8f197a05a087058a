"""The paper's loss: along a rollout, how far the closure is from the terms it stands in for."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from pneusa.equations.equation import Expressions
from pneusa.equations.operators import degree
from pneusa.networks.deferred import deferred_weight_gradients
from pneusa.problem.discretisation import State, Trajectory
from pneusa.solvers.evaluator import Evaluator, stack, time_chunks
from pneusa.solvers.history import History
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import System
from pneusa.solvers.time_grid import TimeGrid

# Above this many values in all the states of a rollout, gradients recompute each step.
_RECOMPUTE_VALUES = 2**21
_ANCHOR_VALUES = 2**22


class ResidualLoss:
    """`system` has a closure, `terms` has an entry per component, and `scheme` ends at t_train."""

    def __init__(
        self, system: System, terms: Expressions, initial: State, time_grid: TimeGrid
    ) -> None:
        assert system.closure is not None
        self.system, self.closure, self.initial, self.time_grid = (
            system,
            system.closure,
            initial,
            time_grid,
        )
        self.rollout = Rollout(system, time_grid.integrator)
        wanted = [terms[target] for target in self.closure.feature_map.targets]
        self._targets = len(wanted)
        self._expressions = (*wanted, *self.closure.feature_map.expressions)
        self._evaluator = Evaluator(system.discrete, self._expressions, system.background)
        # A local closure's affine gates hold any cubic; more than that is left to its MLP.
        self.beyond_cubic = any(degree(term, system.discrete.equation.state) > 3 for term in wanted)
        self._without_closure: Trajectory | None = None
        # Windows start from the states at these times.
        self.anchors = time_grid.keeping(
            int(np.clip(_ANCHOR_VALUES // initial[0].numel(), 32, 256))
        )

    def over_whole_trajectories(self, samples: np.ndarray, *, gradients: bool) -> Tensor:
        time_grid = self.time_grid if len(self.time_grid.outputs) > 1 else self.anchors
        initial = self.initial[:, samples.tolist()]
        return self._loss(initial, time_grid, np.zeros(1), samples, gradients)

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
        steps = min(steps, len(self.time_grid.steps))
        nodes = np.arange(steps + 1) * self.time_grid.steps.min()
        window = TimeGrid(self.time_grid.integrator, nodes, np.arange(1, steps + 1))
        times = self.anchors.times
        possible = np.count_nonzero(times + nodes[-1] <= times[-1] * (1 + 1e-9))
        starts = (positions * possible).astype(int)
        initial = trajectory[:, starts.tolist(), samples.tolist()]
        return self._loss(initial, window, times[starts], samples, gradients)

    @torch.no_grad()
    def trajectory(self, weight: float) -> Trajectory:
        """The states at the anchors, with this weight on the closure."""
        if not weight and self._without_closure is not None:
            return self._without_closure
        system = self.system.closed_by(self.closure.weighted(weight))
        rollout = Rollout(system, self.time_grid.integrator)
        states = rollout(self.initial, self.anchors, label="training trajectory")
        if not weight:
            self._without_closure = states
        return states

    @cached_property
    def baseline(self) -> Tensor:
        """The residual without a closure."""
        return self.residual(self.trajectory(0.0), 0.0)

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
        samples = np.arange(trajectory.shape[2])
        for chunk in time_chunks(trajectory.shape[1], trajectory[0, 0].numel()):
            times = self.anchors.times[chunk, None]
            yield self._evaluate(evaluator, trajectory[:, chunk], times, samples)

    def _evaluate(
        self, evaluator: Evaluator, states: Trajectory, times: np.ndarray, samples: np.ndarray
    ) -> tuple[Tensor, list[Tensor]]:
        values = evaluator(states, evaluator.drive(times, samples))
        return stack(values[: self._targets], states.shape[1:]), values[self._targets :]

    def _squared_miss(self, states: Trajectory, times: np.ndarray, samples: np.ndarray) -> Tensor:
        wanted, values = self._evaluate(self._evaluator, states, times, samples)
        return (self.closure.weight * self.closure(values) - wanted).square().sum()

    def _loss(
        self,
        initial: State,
        time_grid: TimeGrid,
        starts: np.ndarray,
        samples: np.ndarray,
        gradients: bool,
    ) -> Tensor:
        large = len(time_grid.nodes) * initial.numel() > _RECOMPUTE_VALUES
        network = self.closure.function
        defer = gradients and not large and isinstance(network, nn.Module)
        with (
            torch.set_grad_enabled(gradients),
            deferred_weight_gradients(network) if defer else nullcontext(),  # type: ignore[arg-type]
        ):
            recompute = gradients and large
            states = self.rollout(
                initial, time_grid, starts=starts, samples=samples, recompute=recompute
            )
        times = time_grid.times[:, None] + starts
        chunks = list(time_chunks(len(times), initial[0].numel()))
        # One split, as each slice would pass back a gradient the size of the whole trajectory.
        pieces = states.split(chunks[0].stop, dim=1)
        total = states.new_zeros(())
        for piece, chunk in zip(pieces, chunks, strict=True):
            arguments = (piece, times[chunk], samples)
            if large:
                total = total + checkpoint(self._squared_miss, *arguments, use_reentrant=False)
            else:
                total = total + self._squared_miss(*arguments)
        return total / (self._targets * states[0].numel())
