"""The paper's loss: along a rollout, how far the closure is from the terms it stands in for."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from pneusa.equations.operators import degree
from pneusa.machine.memory import chunks
from pneusa.machine.sharing import ALONE, ProcessGroup
from pneusa.networks.deferred import deferred_weight_gradients
from pneusa.perturbative.objective import Picture, pictured
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.solvers.background import background_states
from pneusa.solvers.closure import Features
from pneusa.solvers.evaluator import Evaluator, History, stack
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import TimeGrid
from pneusa.spaces.grid import LARGE

_ANCHOR_VALUES = 2**22


class ResidualLoss:
    """The paper's Eq. 8, as a mean: Σᵢ ‖ε F_θ(tᵢ, wᵢ) − R(tᵢ, wᵢ)‖² on the grid, along a rollout w.

    The paper takes the model's whole rate minus the exact one. Their shared terms cancel, which
    leaves the closure minus R, the terms that the simulator's method omits.

    Attributes:
        states: Those of `discrete` that this device rolls out: its part, if each has any.
    """

    def __init__(
        self,
        simulator: Simulator,
        discrete: Discretisation,
        weight: float,
        processes: ProcessGroup = ALONE,
    ) -> None:
        closure = simulator.closure_term(discrete, weight)
        assert closure is not None
        # The steps suit all states, so that the number of devices changes no result.
        self.closure, self.time_grid, self.processes = (
            closure,
            simulator.time_grid(discrete),
            processes,
        )
        problem = discrete.problem
        self.count = len(problem.samples)
        self.states = (
            processes.part(self.count) if self.count >= processes.size else range(self.count)
        )
        if self.is_divided:
            discrete = discrete.posing(problem.select([problem.samples[i] for i in self.states]))
        self.system, self.initial = processes.together(
            lambda: simulator.pose(discrete, discrete.initial_state(), self.time_grid)
        )
        self.rollout = Rollout(self.system.closed_by(closure), self.time_grid.stepping)
        missing = simulator.method.missing(discrete.equation)
        wanted = [missing[target] for target in closure.feature_map.targets]
        self._targets, self._expressions = len(wanted), (*wanted, *closure.feature_map.expressions)
        self._evaluator = Evaluator(discrete, self._expressions, self.system.background)
        # A local closure's affine gates hold any cubic; more than that is left to its MLP.
        self.beyond_cubic = any(degree(term, discrete.equation.state) > 3 for term in wanted)
        # Windows start from the states at these times.
        count = np.clip(_ANCHOR_VALUES // (self.count * discrete.grid.size), 32, 256)
        # Outputs that the steps pass over must not cut them short here.
        is_node = ~np.isin(self.time_grid.nodes, self.time_grid.passed)
        is_node[[0, -1]] = True
        nodes = self.time_grid.nodes[is_node]
        self.anchors = TimeGrid(self.time_grid.stepping, nodes, np.zeros(1, int)).keeping(
            int(count)
        )

    @property
    def is_divided(self) -> bool:
        return len(self.states) < self.count

    def of_all(self, values: Tensor, dim: int = 0) -> Tensor:
        """Values of this device's states, joined with the others'. Every device gets the same."""
        return self.processes.join(
            values if self.is_divided or not self.processes.rank else values.narrow(dim, 0, 0), dim
        )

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
        stepping, lengths = self.anchors.stepping, self.anchors.steps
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
        system = self.system.closed_by(self.closure.weighted(weight))
        return self._at_anchors(system, self.initial, "training trajectory")

    @torch.no_grad()
    def distance(self, trajectory: Trajectory) -> float:
        """A perturbation's relative ℓ2 distance from the direct solve, averaged as errors are."""
        direct, sizes = self._direct
        batches = chunks(direct.shape[1], direct[0, 0].numel(), direct.device)
        misses = torch.stack([_norms(trajectory[:, some] - direct[:, some]) for some in batches])
        ratios = (misses.norm(dim=0) / sizes).where(sizes > 0, 0)
        return float(self.of_all(ratios.mean(dim=0)).mean())

    @cached_property
    def _direct(self) -> tuple[Trajectory, Tensor]:
        """The direct solve minus the background, and the size of each of its components."""
        discrete, background = self.system.discrete, self.system.background
        assert background is not None
        states = self._at_anchors(direct_system(discrete), discrete.initial_state(), "direct solve")
        sizes = _norms(states)
        return states.sub_(background_states(discrete, background, self.anchors)), sizes

    def _at_anchors(self, system: System, initial: State, label: str) -> Trajectory:
        rollout = Rollout(system, self.anchors.stepping)
        # The guard and the test take these steps again.
        rollout.steps_ahead = 3 * len(self.anchors.steps)
        return self.processes.together(lambda: rollout(initial, self.anchors, label=label))

    @cached_property
    def without_closure(self) -> Trajectory:
        return self.trajectory(0.0)

    @cached_property
    def baseline(self) -> Tensor:
        """The residual without a closure."""
        return self.residual(self.without_closure, 0.0)

    @torch.no_grad()
    def residual(self, trajectory: Trajectory, weight: float) -> Tensor:
        """For every device's states, the root mean square of what the equation is missed by."""
        squares = []
        for wanted, values in self.along(trajectory):
            miss = weight * self.closure(values) - wanted if weight else wanted
            squares.append(miss.double().square().flatten(3).mean(dim=(0, 3)))
        return self.of_all(torch.cat(squares).mean(dim=0).sqrt())

    @torch.no_grad()
    def picture(self, trajectory: Trajectory, weight: float) -> Picture:
        """The first state's residual in the first target: over time, or in a plane at the end."""
        axes, times = self.system.discrete.grid.axes, self.anchors.times
        shown = slice(None) if len(axes) == 1 else slice(-1, None)
        parts = self.along(trajectory, anchors=shown)
        misses = [(weight * self.closure(v) - r if weight else -r)[0, :, 0] for r, v in parts]
        values = torch.cat(misses).cpu().numpy()
        ranges = {"t": (0.0, float(times[-1])), **{a.name: (a.start, a.stop) for a in axes}}
        feature_map = self.closure.feature_map
        title = f"residual of {feature_map.equation.state[feature_map.targets[0]]}_t"
        if len(axes) > 1:
            values = values[0] if len(axes) == 2 else values[0, ..., values.shape[-1] // 2]
            title += f" at t = {times[-1]:.4g}"
        return Picture(title, values, {name: ranges[name] for name in pictured(list(ranges))})

    def along(
        self,
        trajectory: Trajectory,
        background: History | None = None,
        anchors: slice = slice(None),
    ) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """The wanted terms and what the closure takes, optionally about another background."""
        evaluator, trajectory = self._evaluator, trajectory[:, anchors]
        if background is not None:
            evaluator = Evaluator(self.system.discrete, self._expressions, background)
        for chunk, values in evaluator.along(trajectory, self.anchors.times[anchors]):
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
        with torch.set_grad_enabled(gradients):
            closure = self.closure.folded()
        first_stages = _FirstStages(closure.function, time_grid.times)
        rollout, before_step = self.rollout, None
        # A new rollout costs new weights, which only a costly closure repays.
        is_costly = closure is not self.closure or initial.numel() > LARGE
        if gradients and is_costly and not time_grid.stepping.compile:
            system = self.system.closed_by(replace(closure, function=first_stages))
            rollout = Rollout(system, time_grid.stepping)
            before_step = first_stages.expect if time_grid.integrator.stages[0] == 0 else None
        with (
            torch.set_grad_enabled(gradients),
            deferred_weight_gradients(network)
            if defer and isinstance(network, nn.Module)
            else nullcontext(),
        ):
            states = rollout(
                initial, time_grid, starts=starts, samples=samples, before_step=before_step
            )
        evaluator, discrete = self._evaluator, self.system.discrete
        if discrete.problem.differs_by_state:
            evaluator = Evaluator(
                discrete.taking(samples), self._expressions, self.system.background
            )
        driver = evaluator.driver(time_grid.times[:, None] + starts, samples)

        def squared_miss(piece: Trajectory, chunk: slice, output: Tensor | None) -> Tensor:
            values = evaluator(piece, driver(chunk))
            wanted = stack(values[: self._targets], piece.shape[1:])
            if output is None:
                output = closure(values[self._targets :])
            return torch.add(wanted, output, alpha=-closure.weight).square().sum()

        batches = chunks(states.shape[1], initial[0].numel(), states.device)
        total = states.new_zeros(())
        # One split, as each slice would pass back a gradient the size of the whole trajectory.
        pieces = states.split(batches[0].stop, dim=1)
        for part in zip(pieces, batches, map(first_stages.pop, batches), strict=True):
            total = total + (
                checkpoint(squared_miss, *part, use_reentrant=False)
                if large
                else squared_miss(*part)
            )
        return total / (self._targets * states[0].numel())


class _FirstStages:
    """A closure that keeps its first output in each step, which is the loss's at that time."""

    def __init__(self, function: Callable[[Features], Tensor], times: np.ndarray) -> None:
        self._function, self._times = function, times.tolist()
        self._outputs: dict[float, Tensor | None] = dict.fromkeys(self._times)
        self._node: float | None = None

    def expect(self, node: float) -> None:
        self._node = node

    def __call__(self, features: Features) -> Tensor:
        output, node, self._node = self._function(features), self._node, None
        if node is not None and node in self._outputs:
            self._outputs[node] = output
        return output

    def pop(self, chunk: slice) -> Tensor | None:
        """As (target, time, sample, *space), if a step started from each of these times."""
        found = [kept for t in self._times[chunk] if (kept := self._outputs.pop(t)) is not None]
        return torch.stack(found, dim=1) if len(found) == len(self._times[chunk]) else None


def _norms(states: Trajectory) -> Tensor:
    """Over time and space, for each component and sample."""
    return torch.linalg.vector_norm(states, dim=(1, *range(3, states.dim()))).double()
