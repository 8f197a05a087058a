"""Estimators take a block of steps, and say how large the error of some of them is."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pneusa.stepping.tangents import widened

ORDER = 4
# The steps that one estimate covers.
WINDOW = 4
# Where a solution moves this many times faster than at both ends of a block, it is checked too.
_SPIKE = 1.5

# From a state at the first node to those at the others, stacked in dimension 1.
Advance = Callable[[Tensor, np.ndarray], Tensor]


class Estimate(NamedTuple):
    """The local error of the steps from `start` to `stop`, which reach `state`.

    Attributes:
        difference: `gain` times the error. A large gain lifts it above the state's rounding.
        noise: Computes how much of the difference may be rounding in the rates.
    """

    start: float
    stop: float
    state: Tensor
    difference: Tensor
    gain: float
    noise: Callable[[], Tensor]


class Block(NamedTuple):
    """Steps that were tried. `states` has those at every node but the first in dimension 1."""

    nodes: list[float]
    states: Tensor
    estimates: list[Estimate]

    @property
    def step(self) -> float:
        return longest(self.nodes)


class Estimator(Protocol):
    def __call__(self, state: Tensor, nodes: list[float]) -> Block:
        """A call from the same node as the last one means that the last block was rejected."""


def longest(nodes: list[float]) -> float:
    return max(b - a for a, b in pairwise(nodes))


@dataclass(frozen=True)
class StepDoubling:
    """Richardson's estimate for any one-step method (Hairer, Nørsett and Wanner I, II.4).

    One long step repeats the block's last m. With order p, it differs from them by mᵖ − 1 times
    their error. Unlike an embedded pair's, this estimate is of the method's own order, and it sees
    a forcing that depends on time alone. The step is doubled twice, since for m = 2 the difference
    drowns in the rounding of single precision.

    An unstable mode grows more in m steps than in one, and would pass for mᵖ − 1 times less than it
    is. So a last step that is not known to be stable is also compared with its two halves.

    Attributes:
        nudge: Changes a state by about the rounding that a step of some length adds to it.
        stable: The longest step that is known to be stable.
    """

    advance: Advance
    nudge: Callable[[Tensor, float], Tensor]
    stable: Callable[[], float]

    def __call__(self, state: Tensor, nodes: list[float]) -> Block:
        states, step = self.advance(state, np.array(nodes)), longest(nodes)

        def compared(first: int, last: int, steps: int, gain: float) -> Estimate:
            """The steps between two nodes, against so many even ones."""
            start, stop, reached = nodes[first], nodes[last], states[:, last - 1]
            before = states[:, first - 1] if first else widened(state, reached)
            times = np.linspace(start, stop, steps + 1)
            other = self.advance(before, times)[:, -1]

            def noise() -> Tensor:
                return self.advance(self.nudge(before, stop - start), times)[:, -1] - other

            return Estimate(start, stop, reached, other - reached, gain, noise)

        end = len(nodes) - 1
        estimates = [compared(end - 1, end, 2, 1)] if step > self.stable() else []
        for last in (*_spike(states, nodes), end):
            first = max(0, bisect_right(nodes, nodes[last] - (WINDOW - 0.5) * step) - 1)
            gain = ((nodes[last] - nodes[first]) / longest(nodes[first : last + 1])) ** ORDER - 1
            estimates.append(compared(first, last, 1, max(gain, 1)))
        return Block(nodes, states, estimates)


def _spike(states: Tensor, nodes: list[float]) -> list[int]:
    """The node, if any, at which a field of a sample moves much faster than at either end.

    The block before was checked where this one starts, and this one is checked where it ends.
    """
    ends = np.arange((len(nodes) - 2) % WINDOW + 1, len(nodes), WINDOW)
    if len(ends) < 4:
        return []
    some = states[:, ends[0] - 1 :: WINDOW]
    pairs = torch.view_as_real(some) if some.is_complex() else some
    changes = torch.linalg.vector_norm(pairs.diff(dim=1).flatten(3), dim=3).cpu().numpy()
    with np.errstate(all="ignore"):
        speeds = changes / np.diff(np.take(nodes, ends))[:, None]
        rise = np.nan_to_num(speeds / np.maximum(speeds[:, :1], speeds[:, -1:])).max(axis=(0, 2))
    return [int(ends[rise.argmax() + 1])] if rise.max() > _SPIKE else []
