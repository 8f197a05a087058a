"""Schedules turn the step that a controller asks for into nodes. Each may wrap another."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from math import ceil, floor, inf, log2
from typing import NamedTuple, Protocol

import numpy as np

# The lengths of step in an octave.
_RUNGS = 8


class Stretch(NamedTuple):
    """Go towards `stop` with steps of at most `step`, and ask again after at most `steps`."""

    stop: float
    step: float
    steps: float = inf


class Schedule(Protocol):
    def __call__(self, t: float, step: float) -> Stretch: ...


def on_ladder(length: float, step: float) -> float:
    """The longest step up to `step` that divides `length` a round number of times.

    An exponential integrator's weights cost many steps, so it pays if lengths recur.
    """
    count = max(1, ceil(length / step * (1 - 1e-9)))
    unit = 2 ** max(0, count.bit_length() - _RUNGS.bit_length())
    return length / (unit * ceil(count / unit))


class Stops:
    """Steps end on each of the times, and at least `fewest` lie between two of them."""

    def __init__(self, times: Sequence[float], fewest: int = 1) -> None:
        self._times, self._fewest = times, fewest

    def __call__(self, t: float, step: float) -> Stretch:
        after = bisect_right(self._times, t)
        spacing = self._times[after] - self._times[after - 1]
        return Stretch(self._times[after], on_ladder(spacing, min(step, spacing / self._fewest)))


class Breakpoints:
    """Steps also end on these times, such as those just before and after a jump."""

    def __init__(self, inner: Schedule, times: Sequence[float]) -> None:
        self._inner, self._times = inner, [*times, inf]

    def __call__(self, t: float, step: float) -> Stretch:
        stop, step, steps = self._inner(t, step)
        return Stretch(min(stop, self.after(t)), step, steps)

    def after(self, t: float) -> float:
        return self._times[bisect_right(self._times, t)]


class Cells:
    """No step is longer than the cells between these cuts, which resolve a forcing."""

    def __init__(self, inner: Schedule, cuts: Sequence[float]) -> None:
        self._inner, self._cuts = inner, cuts

    def __call__(self, t: float, step: float) -> Stretch:
        if not self._cuts:
            return self._inner(t, step)
        return self._inner(t, min(step, self._width(t)))._replace(steps=1)

    def share(self, start: float, stop: float) -> float:
        """Of all cells, between two times."""
        if not self._cuts:
            return 0.0
        return (self._count(stop) - self._count(start)) / (len(self._cuts) - 1)

    def next_cut(self, t: float) -> float:
        """The time that is one cell later."""
        cuts = self._cuts
        if not cuts:
            return inf
        cell, part = divmod(self._count(t) + 1, 1)
        if cell >= len(cuts) - 1:
            return t + cuts[-1] - cuts[-2]
        return (1 - part) * cuts[int(cell)] + part * cuts[int(cell) + 1]

    def _count(self, t: float) -> float:
        cuts = self._cuts
        cell = min(bisect_right(cuts, t), len(cuts) - 1) - 1
        return cell + (t - cuts[cell]) / (cuts[cell + 1] - cuts[cell])

    def _width(self, t: float) -> float:
        """In powers of two, as the cells are, so that steps recur."""
        span = self._cuts[-1] - self._cuts[0]
        return span * 2.0 ** floor(log2((self.next_cut(t) - t) / span) + 1e-3)


def lay_nodes(
    schedule: Schedule, t: float, step: float, steps: int, *, end: float, gap: float
) -> list[float]:
    """The nodes of about so many steps from `t`. They stop at `end`, and before a jump.

    Two stops that are within `gap` of each other are the sides of a jump.
    """
    nodes = [t]
    while (room := steps + 1 - len(nodes)) > 0 and (now := nodes[-1]) < end:
        stop, h, most = schedule(now, step)
        if stop - now <= gap:
            break
        count = max(1, ceil((stop - now) / h * (1 - 1e-9)))
        # Only the last steps before a stop leave the ladder, to share what is left.
        h = (stop - now) / count if count <= _RUNGS * 2 else h
        taken = int(min(count if count <= _RUNGS * 2 else count - _RUNGS, room, most))
        nodes += [now + h * k for k in range(1, taken)]
        nodes.append(stop if taken == count else now + h * taken)
    # A block that is little more than one step could not be compared with a longer step.
    while len(nodes) > 1 and 1.9 * max(b - a for a, b in pairwise(nodes)) > nodes[-1] - nodes[0]:
        at = int(np.diff(nodes).argmax())
        nodes.insert(at + 1, (nodes[at] + nodes[at + 1]) / 2)
    return nodes
