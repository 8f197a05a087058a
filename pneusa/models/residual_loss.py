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
from pneusa.solvers.evaluator import Evaluator, stack, time_chunks
from pneusa.solvers.history import History
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scheme import Scheme
from pneusa.solvers.space import State, Trajectory
from pneusa.solvers.system import System

# Above this many values in all the states of a rollout, gradients recompute each step.
_RECOMPUTE_VALUES = 2**21
_ANCHOR_VALUES = 2**22


class ResidualLoss:
    """`system` has a closure, `terms` has an entry per component, and `scheme` ends at t_train."""

    def __init__(self, system: System, terms: Expressions, initial: State, scheme: Scheme) -> None:
        assert system.closure is not None
        self.system, self.closure, self.initial, self.scheme = (
            system,
            system.closure,
            initial,
            scheme,
        )
        self.rollout = Rollout(system, scheme.integrator)
        wanted = [terms[target] for target in self.closure.wiring.targets]
        self._targets = len(wanted)
        self._expressions = (*wanted, *self.closure.wiring.expressions)
        self._evaluator = Evaluator(system.space, self._expressions, system.background)
        # A local closure's affine gates hold any cubic; more than that is left to its MLP.
        self.beyond_cubic = any(degree(term, system.space.equation.state) > 3 for term in wanted)
        self._without_closure: Trajectory | None = None
        # Windows start from the states at these times.
        self.anchors = scheme.keeping(int(np.clip(_ANCHOR_VALUES // initial[0].numel(), 32, 256)))

    def over_whole_trajectories(self, samples: np.ndarray, *, gradients: bool) -> Tensor:
        scheme = self.scheme if len(self.scheme.outputs) > 1 else self.anchors
        initial = self.initial[:, samples.tolist()]
        return self._loss(initial, scheme, np.zeros(1), samples, gradients)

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
        steps = min(steps, len(self.scheme.steps))
        nodes = np.arange(steps + 1) * self.scheme.steps.min()
        window = Scheme(self.scheme.integrator, nodes, np.arange(1, steps + 1))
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
        rollout = Rollout(system, self.scheme.integrator)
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
            evaluator = Evaluator(self.system.space, self._expressions, background)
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
        scheme: Scheme,
        starts: np.ndarray,
        samples: np.ndarray,
        gradients: bool,
    ) -> Tensor:
        large = len(scheme.nodes) * initial.numel() > _RECOMPUTE_VALUES
        network = self.closure.function
        defer = gradients and not large and isinstance(network, nn.Module)
        with (
            torch.set_grad_enabled(gradients),
            deferred_weight_gradients(network) if defer else nullcontext(),  # type: ignore[arg-type]
        ):
            recompute = gradients and large
            states = self.rollout(
                initial, scheme, starts=starts, samples=samples, recompute=recompute
            )
        times = scheme.times[:, None] + starts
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
