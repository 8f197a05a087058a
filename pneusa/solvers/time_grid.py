"""Which integrator is used, and where its steps fall."""

from dataclasses import dataclass, replace

import numpy as np

from pneusa.errors import InputError, suggest
from pneusa.numerics.torchdyn import SOLVERS

INTEGRATORS = ("rk4", "etdrk4", *(f"torchdyn:{name}" for name in SOLVERS))


@dataclass(frozen=True)
class Stepping:
    """What the user asks for. Whatever is None is chosen automatically."""

    integrator: str | None = None
    step: float | None = None
    substeps: int | None = None
    # None asks for stability alone.
    tolerance: float | None = 1e-6

    def __post_init__(self) -> None:
        if self.integrator is not None and self.integrator not in INTEGRATORS:
            hint = suggest(self.integrator, INTEGRATORS)
            raise InputError(f"model.integrator '{self.integrator}' is unknown. {hint}")
        for name in ("step", "substeps", "tolerance"):
            value = getattr(self, name)
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"model.{name} must be positive, not {value}.")


@dataclass(frozen=True, eq=False)
class TimeGrid:
    integrator: str
    # The start, and the end of every step.
    nodes: np.ndarray
    # Which nodes are kept.
    outputs: np.ndarray

    @classmethod
    def dividing(cls, integrator: str, times: np.ndarray, counts: np.ndarray | int) -> "TimeGrid":
        """`counts` equal steps between each of `times` and the next."""
        outputs = np.append(0, np.cumsum(np.broadcast_to(counts, len(times) - 1)))
        return cls(integrator, np.interp(np.arange(outputs[-1] + 1), outputs, times), outputs)

    @property
    def times(self) -> np.ndarray:
        return self.nodes[self.outputs]

    @property
    def steps(self) -> np.ndarray:
        return np.diff(self.nodes)

    def until(self, end: float) -> "TimeGrid":
        count = int(np.searchsorted(self.nodes, end * (1 + 1e-9), side="right"))
        return TimeGrid(self.integrator, self.nodes[:count], self.outputs[self.outputs < count])

    def keeping(self, count: int) -> "TimeGrid":
        """The same steps, with up to `count` outputs spread evenly over the nodes."""
        chosen = np.linspace(0, len(self.nodes) - 1, min(count, len(self.nodes)))
        return replace(self, outputs=np.rint(chosen).astype(int))


def steps_for(duration: np.ndarray | float, step: float) -> np.ndarray:
    """The fewest equal steps, none longer than `step` beyond rounding."""
    return np.maximum(1, np.ceil(np.asarray(duration) / step * (1 - 1e-9))).astype(int)
