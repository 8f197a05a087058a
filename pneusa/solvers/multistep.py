"""Adams's steps, in a solve that is planned and in one that chooses its steps.

ETDRK4 starts them. It also takes the steps that are too uneven for them, and all from the time on
at which stability limits the steps, as it is then the cheaper.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import groupby
from math import inf, nan
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from pneusa.equations.operators import TIME
from pneusa.solvers.time_grid import runs
from pneusa.spaces.bases import squared
from pneusa.stepping.adams import MOST_UNEVEN, PAST, Adams
from pneusa.stepping.estimators import ORDER, WINDOW, Block, Estimate, Estimator
from pneusa.stepping.tangents import dual, stacked

if TYPE_CHECKING:
    from pneusa.solvers.rollout import Rollout, Steps

# A second correction over the first, at which the method's region of stability ends. That ratio is
# about 0.35 h λ, for the fastest rate λ of N that the error holds.
_UNSTABLE = 0.3


class Past(NamedTuple):
    """The state at the last of four nodes, and the rates at all of them, joined in dimension 0."""

    state: Tensor
    rates: Tensor
    nodes: np.ndarray


class Multistep:
    """Takes Adams's steps for the system of a rollout. Further arguments are those of `blocks`."""

    def __init__(self, rollout: "Rollout", shown: int | None, *, estimates: bool = False) -> None:
        self._one_step, self._adams = rollout, Adams(estimates=estimates)
        self.rollout = rollout.with_integrator(self._adams, shown or len(rollout.system.explicit))

    def start(
        self, states: Tensor, nodes: np.ndarray, samples: np.ndarray, starts: Any = None
    ) -> Past:
        """From the states at four nodes, in dimension 1."""
        rate, times = self.rollout.rate, nodes[:, None] + (0 if starts is None else starts)
        rates = rate(states, rate.evaluator.drive(times, samples))
        return Past(states[:, -1], rates.transpose(0, 1).flatten(0, 1), nodes)

    def advance(
        self, past: Past, nodes: np.ndarray, kept: np.ndarray, *others: Any
    ) -> Iterator[tuple["Steps", Past]]:
        """As `Rollout.blocks`, whose last state is Adams's whole one, with the past after each."""
        count = len(past.state)
        for steps, h in runs(nodes):
            state, at = self._adams.extended(*past, h), steps.start
            own = _between(nodes, kept, steps.start, steps.stop)
            for found in self.rollout.blocks(state, *own, *others):
                at, last = at + found[0], found[2]
                past = Past(last[:count], last[count : 5 * count], nodes[at] + h * PAST)
                yield found, past

    def blocks(
        self, until: float, state: Tensor, nodes: np.ndarray, kept: np.ndarray, *others: Any
    ) -> Iterator["Steps"]:
        """As `Rollout.blocks`, with Adams's steps wherever they suit, up to a time."""
        suits, at = _are_even(nodes) & (nodes[1:] <= until), 0
        # A start reads the states of three steps.
        for last in np.flatnonzero(suits[:-1] & ~suits[1:]):
            suits[last + 1 : last + 4] = False
        states = [state]
        for is_multistep, group in groupby(suits):
            first, at = at, at + len(list(group))
            if is_multistep:
                known = torch.stack(states[-len(PAST) :], dim=1), nodes[first - 3 : first + 1]
                past = self.start(*known, *others[:2])
                for found, now in self.advance(past, *_between(nodes, kept, first, at), *others):
                    states = [now.state]
                    yield *found[:2], now.state
                continue
            ends = range(max(first + 1, at - 3), at + 1) if at < len(suits) else [at]
            for stop in ends:
                own = _between(nodes, kept, first, first := stop)
                for found in self._one_step.blocks(states[-1], *own, *others):
                    yield found
                states.append(found[2])


def _are_even(nodes: np.ndarray) -> np.ndarray:
    """For each step, whether there are three before it, and all four are of about one length."""
    windows = sliding_window_view(np.diff(nodes, prepend=[nodes[0]] * 3), len(PAST))
    return windows.max(axis=1) < MOST_UNEVEN * windows.min(axis=1)


def _between(
    nodes: np.ndarray, kept: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    return nodes[first : last + 1], kept[(first < kept) & (kept <= last)] - first


class MultistepEstimator:
    """An estimator that takes Adams's steps, whose error needs no further ones.

    Attributes:
        until: The time from which the `one_step` estimator has taken over for good.
    """

    def __init__(self, rollout: "Rollout", one_step: Estimator, samples: np.ndarray) -> None:
        self._multistep, self._one_step = Multistep(rollout, None, estimates=True), one_step
        self._samples, self._rollout = samples, rollout
        self._is_forced = any(rate.has(TIME) for rate in rollout.system.rates)
        # By the last node of each of the two latest blocks: its past, or what makes that.
        self._pasts: dict[float, Past | Block] = {}
        self._start, self._contraction, self.until = nan, 0.0, inf

    def __call__(self, state: Tensor, nodes: list[float]) -> Block:
        if nodes[0] == self._start and not self._contraction < _UNSTABLE:
            self.until = min(self.until, nodes[0])
        known = self._pasts.get(start := nodes[0])
        before = [] if known is None else known.nodes[-len(PAST) : -1]
        is_even = len(before) == 3 and _are_even(np.append(before, nodes))[3:].all()
        if known is None or not is_even or start >= self.until:
            block = self._one_step(state, nodes)
            latest: Past | Block = block._replace(
                nodes=nodes[1:][-4:], states=block.states[:, -4:].clone()
            )
        else:
            if isinstance(known, Block):
                known = self._started(known.states, np.array(known.nodes))
            block, latest = self._block(known, nodes)
        self._start, self._pasts = start, {nodes[-1]: latest} | ({start: known} if known else {})
        return block

    def _started(self, states: Tensor, nodes: np.ndarray) -> Past:
        both = states.transpose(1, 2)
        given = dual(both, len(self._samples)).transpose(1, 2)
        past = self._multistep.start(given, nodes, self._samples)
        return Past(states[:, -1], stacked(past.rates), nodes)

    def _block(self, past: Past, nodes: list[float]) -> tuple[Block, Past]:
        """Each coefficient's error per time is that of the worst of the steps that are checked.

        That is the root of the squares of a second correction and of the difference from order 4.
        """
        count, array, pieces = len(self._samples), np.array(nodes), list[Tensor]()
        # The first step reads the nodes before the block, and the longest steps err most.
        lengths, errors = np.diff(array), list[Tensor]()
        checked = [1, 1 + np.flatnonzero(lengths > 0.99 * lengths.max())[-1]]
        # A pulse may set in during a shorter one. A block ends with its cell of the forcing.
        checked += range(len(lengths), 0, -1)[:WINDOW] if self._is_forced else []
        self._multistep.rollout.steps_ahead = self._rollout.steps_ahead
        past, first = Past(dual(past.state, count), dual(past.rates, count), past.nodes), 0
        for stop in sorted({*checked, len(lengths)}):
            own = _between(array, np.arange(len(nodes)), first, first := stop)
            found = [*self._multistep.advance(past, *own, self._samples)]
            pieces += [stacked(steps[1], dim=2) for steps, _ in found if steps[1] is not None]
            ((_, _, last), past), h = found[-1], lengths[stop - 1]
            if stop in checked:
                *_, corrector, lower = (w.detach() for w in self._multistep.rollout.weights(h))
                defect, second = stacked(last[-2 * len(past.state) :]).chunk(2)
                second, defect = squared(corrector * second), squared(defect)
                errors.append(torch.addcmul(second, squared(lower), defect) / h**2)
                parts = second[:, :count], (squared(corrector) * defect)[:, :count]
                self._contraction, gain = (
                    float(parts[0].sum() / parts[1].sum()) ** 0.5,
                    corrector / h,
                )
        past = Past(stacked(past.state), stacked(past.rates), past.nodes)
        start, state = nodes[-WINDOW - 1 :][0], past.state
        # It comes from the rates, so the state's rounding hides no more than in step doubling.
        scale = (WINDOW**ORDER - 1) * (nodes[-1] - start)
        difference = (reduce(torch.maximum, errors).sqrt() * scale).to(state.dtype)

        def noise() -> Tensor:
            """A second difference has three times the squared rounding of a first, and no more."""
            nudges = torch.finfo(state.dtype).eps ** 0.5 / 8 * np.array([1, -1, 0, 0])
            nudged = torch.stack([state * (1 + nudge) for nudge in nudges.tolist()], dim=1)
            up, down, plain, _ = self._started(nudged, np.full(4, nodes[-1])).rates.chunk(4)
            return (up + down - 2 * plain) * gain * (scale / 3**0.5)

        estimate = Estimate(start, nodes[-1], state, difference, WINDOW**ORDER - 1, noise)
        return Block(nodes, torch.cat(pieces, dim=1), [estimate]), past
