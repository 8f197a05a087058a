"""How time is stepped, and where the steps fall."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pneusa.errors import InputError, suggest
from pneusa.problem.settings import count, positive
from pneusa.stepping.dense_output import strided
from pneusa.stepping.integrators import INTEGRATORS, Integrator

# Relative to the times, a step this short only carries the time across a switch.
SLIVER = 1e-13
MAX_STEPS = 5_000_000

# Successive steps of one length, which is 0 across a jump.
Run = tuple[range, float]


@dataclass(frozen=True)
class Stepping:
    """How time is stepped. Whatever is None is chosen automatically; see `Simulator`."""

    integrator: str | None = None
    step: float | None = None
    substeps: int | None = None
    # None asks for stability alone.
    tolerance: float | None = 1e-6
    stride: int = 1
    compile: bool = False
    memory_budget: float | None = None
    # Whether the integrator was chosen, and gives way to the stiff one where that costs less.
    is_provisional: bool = False

    def __post_init__(self) -> None:
        if self.integrator is not None and self.integrator not in INTEGRATORS:
            hint = suggest(self.integrator, INTEGRATORS)
            raise InputError(f"model.integrator '{self.integrator}' is unknown. {hint}")
        for name in ("step", "tolerance", "memory_budget", "substeps", "stride"):
            if (value := getattr(self, name)) is not None:
                setting, is_count = f"model.{name}", name in ("substeps", "stride")
                checked = count(value, setting, 1) if is_count else positive(value, setting)
                object.__setattr__(self, name, checked)
        if self.memory_budget is not None and self.memory_budget < 1e5:
            raise InputError("model.memory_budget is in bytes, from 1e5 up: for 2 GB, write 2e9.")

    @property
    def is_given(self) -> bool:
        return bool(self.step or self.substeps)

    @property
    def is_automatic(self) -> bool:
        """Whether the steps are chosen for the tolerance."""
        return bool(self.tolerance) and not self.is_given

    def as_trained(self, trained: Mapping[str, Any] | None) -> "Stepping":
        """With the integrator and the step of a closure's training, unless it has its own."""
        if not trained:
            return self
        steps = {} if self.is_given else {key: trained[key] for key in ("step", "substeps")}
        return replace(self, integrator=self.integrator or trained["integrator"], **steps)

    def loosened(self, tolerance: float) -> "Stepping":
        return replace(self, tolerance=self.tolerance and max(self.tolerance, tolerance))


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The times of a solve.

    Attributes:
        nodes: The start and the end of every step, and the outputs.
        outputs: The positions of the nodes that are kept.
        passed: The outputs that no step ends on, which are interpolated.
        multistep_until: If given, the time up to which Adams's steps stand in for ETDRK4's.
    """

    stepping: Stepping
    nodes: np.ndarray
    outputs: np.ndarray
    passed: np.ndarray = field(default_factory=lambda: np.zeros(0))
    multistep_until: float | None = None

    @classmethod
    def dividing(
        cls, stepping: Stepping, times: np.ndarray, counts: np.ndarray | int
    ) -> "TimeGrid":
        """`counts` equal steps between each of `times` and the next."""
        outputs = np.append(0, np.cumsum(np.broadcast_to(counts, len(times) - 1)))
        return cls(stepping, np.interp(np.arange(outputs[-1] + 1), outputs, times), outputs)

    @classmethod
    def through(cls, stepping: Stepping, ends: np.ndarray, times: np.ndarray) -> "TimeGrid":
        """Steps between the `ends`, with outputs at `times`, on an end or not."""
        nodes = np.union1d(ends, times)
        return cls(stepping, nodes, nodes.searchsorted(times), np.setdiff1d(times, ends))

    @property
    def integrator(self) -> Integrator:
        return INTEGRATORS[str(self.stepping.integrator)]

    @property
    def times(self) -> np.ndarray:
        return self.nodes[self.outputs]

    @property
    def steps(self) -> np.ndarray:
        """The lengths between the nodes, without the slivers across switches."""
        return _lengths(self.nodes)

    @property
    def ends(self) -> np.ndarray:
        """The nodes that steps end on, from the first to the last."""
        is_end = ~np.isin(self.nodes, self.passed)
        is_end[[0, -1]] = True
        return strided(self.nodes[is_end], self.stepping.stride)

    @property
    def strides(self) -> np.ndarray:
        """The lengths of the steps that are taken."""
        return _lengths(self.ends)

    @property
    def has_jumps(self) -> bool:
        return len(self.strides) < len(self.ends) - 1

    def halved(self) -> "TimeGrid":
        found = replace(TimeGrid.dividing(self.stepping, self.nodes, 2), outputs=2 * self.outputs)
        if len(self.passed):
            ends = TimeGrid.dividing(self.stepping, self.ends, 2).nodes
            found = TimeGrid.through(self.stepping, ends, self.times)
        return replace(found, multistep_until=self.multistep_until)

    def later(self, shift: float) -> "TimeGrid":
        until = None if self.multistep_until is None else self.multistep_until + shift
        moved = self.nodes + shift, self.outputs, self.passed + shift
        return TimeGrid(self.stepping, *moved, until)

    def until(self, end: float) -> "TimeGrid":
        count = int(np.searchsorted(self.nodes, end * (1 + 1e-9), side="right"))
        return TimeGrid(self.stepping, self.nodes[:count], self.outputs[self.outputs < count])

    def keeping(self, count: int) -> "TimeGrid":
        """The same steps, with up to `count` outputs spread evenly over the nodes."""
        chosen = np.linspace(0, len(self.nodes) - 1, min(count, len(self.nodes)))
        return TimeGrid(self.stepping, self.nodes, np.rint(chosen).astype(int))


def _lengths(nodes: np.ndarray) -> np.ndarray:
    lengths = np.diff(nodes)
    return lengths[lengths > SLIVER * np.abs(nodes).max()]


def runs(nodes: np.ndarray) -> list[Run]:
    lengths, largest = nodes[1:] - nodes[:-1], max(abs(nodes[0]), abs(nodes[-1]))
    lengths = lengths * (lengths > SLIVER * largest)
    changes = (np.abs(lengths[1:] - lengths[:-1]) > 1e-15 * largest).nonzero()[0] + 1
    return [
        (range(a, b), float(nodes[b] - nodes[a]) / (b - a) if lengths[a] else 0.0)
        for a, b in pairwise([0, *changes.tolist(), len(lengths)])
        if b > a
    ]


def steps_for(duration: np.ndarray | float, step: np.ndarray | float) -> np.ndarray:
    """The fewest equal steps, none longer than `step` beyond rounding."""
    return np.clip(np.ceil(np.asarray(duration) / step * (1 - 1e-9)), 1, 2.0**53).astype(int)


def check_count(steps: float, stepping: Stepping) -> None:
    if steps > MAX_STEPS:
        remedy = "fewer grid points, or give the stiff terms in data.linear"
        raise InputError(
            f"This would take {steps:.1e} time steps. Use a shorter data.t_end, "
            f"{'a larger --model.step, ' * stepping.is_given}{remedy}"
            f"{' and use etdrk4' * (stepping.integrator not in ('etdrk4', 'exprk4', 'adams'))}."
        )
