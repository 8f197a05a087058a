"""The states at the output times, from the blocks of an adaptive solve."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pneusa.stepping.controller import Controller
from pneusa.stepping.dense_output import POINTS, interpolate, lagrange_stencils, stray
from pneusa.stepping.estimators import Block, longest
from pneusa.stepping.schedules import Stops, Stretch, on_ladder
from pneusa.stepping.tangents import widened

# The share of a step by which rounding may have moved a node.
_ROUNDING = 1e-6


class Outputs:
    """A schedule whose steps end on every output."""

    def __init__(self, times: Sequence[float], fewest: int = 1) -> None:
        self.times, self._stops = times, Stops(times, fewest)

    def __call__(self, t: float, step: float) -> Stretch:
        return self._stops(t, step)

    def snapped(self, nodes: list[float]) -> list[float]:
        """With each node that misses an output by rounding alone moved onto it."""
        return nodes

    def accepts(self, block: Block, step: float) -> bool:
        """Whether the outputs can be had from a block, which was asked for with this step."""
        return True

    def take(self, block: Block) -> Sequence[Tensor]:
        """The further outputs that are known once a block has passed."""
        nodes, times = block.nodes, self.times
        due = times[bisect_right(times, nodes[0]) : bisect_right(times, nodes[-1])]
        # A copy, as a view would keep the whole block in memory.
        return block.states[:, [bisect_left(nodes, t) - 1 for t in due]].unbind(1) if due else ()


class DenseOutput(Outputs):
    """Steps pass over outputs, which the polynomial through the nearest nodes then gives.

    An exponential integrator may be exact at a step that no polynomial can follow, so the
    interpolation has an error ratio and a controller of its own.

    Args:
        initial: The state at the first time.
        ratio: The error ratio of a difference from the latest state.
    """

    _controller = Controller(order=POINTS, integral=1, proportional=0, target=0.3)

    def __init__(
        self, times: Sequence[float], initial: Tensor, ratio: Callable[[Tensor], float]
    ) -> None:
        super().__init__(times)
        self._ratio, self._given, self._array = ratio, 1, np.array(times)
        self._nodes, self._states = [times[0]], [initial]
        # The longest step that can be interpolated across.
        self._reach = 0.0

    def __call__(self, t: float, step: float) -> Stretch:
        times, within = self.times, super().__call__(t, step)
        free = on_ladder(times[-1] - times[0], min(step, self._reach)) if self._reach else 0.0
        return Stretch(times[-1], free) if free > self._spacing(t) else within

    def snapped(self, nodes: list[float]) -> list[float]:
        # Two nodes that nearly coincide would ruin the polynomial through them.
        later, near = np.array(nodes[1:]), _ROUNDING * longest(nodes)
        outputs = self._array[self._array[:-1].searchsorted(later - near)]
        moved = np.where(outputs - later <= near, outputs, later)
        return list(dict.fromkeys([nodes[0], *moved.tolist()]))

    def accepts(self, block: Block, step: float) -> bool:
        nodes, times = block.nodes, self.times
        passed = times[bisect_right(times, nodes[0]) : bisect_left(times, nodes[-1])]
        passes = not set(passed) <= set(nodes)
        if len(self._nodes) + len(nodes) - 1 <= POINTS:
            return True
        if not passes and step <= self._spacing(nodes[0]):
            return True
        nodes, states = self._with(block, POINTS + 1)
        ratio = self._ratio(stray(nodes[-POINTS - 1 :], states[-POINTS - 1 :]))
        self._reach = self._controller(self._controller.start(block.step), block.step, ratio).step
        return self._controller.accepts(ratio) or not passes

    def take(self, block: Block) -> Sequence[Tensor]:
        nodes, states = self._with(block, len(block.nodes) - 1)
        # An output waits for the nodes after it that it is interpolated from.
        last = nodes[-1] if nodes[-1] == self.times[-1] else nodes[-min(POINTS // 2, len(nodes))]
        due = self.times[self._given : bisect_right(self.times, last)]
        self._given += len(due)
        self._nodes, self._states = nodes[-POINTS:], states[-POINTS:]
        known = dict(zip(nodes, states, strict=True))
        found = {t: known[t].clone() for t in due if t in known}
        if between := [t for t in due if t not in known]:
            stencils = lagrange_stencils(np.array(nodes), np.array(between))
            others = interpolate(torch.stack(states, dim=1), stencils).unbind(1)
            found |= zip(between, others, strict=True)
        return [found[t] for t in due]

    def _with(self, block: Block, count: int) -> tuple[list[float], list[Tensor]]:
        """The nodes and states that are kept, and the last `count` of a block's."""
        new = block.states[:, -count:].unbind(1)
        kept = [widened(state, new[0]) for state in self._states]
        return self._nodes + block.nodes[-len(new) :], [*kept, *new]

    def _spacing(self, t: float) -> float:
        after = bisect_right(self.times, t)
        return self.times[after] - self.times[after - 1]
