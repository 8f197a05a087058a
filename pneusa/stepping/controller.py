"""A proportional–integral controller of the step size."""

from dataclasses import dataclass
from typing import NamedTuple


class Proposal(NamedTuple):
    """The controller's state: the next block's step and length, and the last error ratio."""

    step: float
    steps: int
    ratio: float | None = None


@dataclass(frozen=True)
class Controller:
    """Chooses the step h from the *error ratio* r, the estimated error over the allowed one:

        h′ = h (target / r)^(integral / order) (r_before / r)^(proportional / order)

    This is Gustafsson's PI controller (ACM TOMS 17, 1991; Hairer and Wanner, Solving Ordinary
    Differential Equations II, IV.2). An estimate can cost as much as a hundred compiled steps, so
    one serves a *block* of steps. Blocks double in length for as long as the step stays steady.

    Attributes:
        order: The power of h in r. For the error per unit step, it is the method's order.
        integral: With 1, and no proportional gain, the next ratio would be the target. It is larger
            than is usual, since a block takes many steps before it can be corrected.
        proportional: Reacts to the trend of r, which damps oscillations at a stability limit.
        target: The ratio that steps aim for.
        limit: The largest ratio that passes. The tolerance is for the sum over all blocks, so a
            single one may exceed its share.
        min_factor: The most that a step shrinks at once.
        max_factor: The most that it grows at once.
        min_steps: The length of a block at the start, and after a rejection.
        max_steps: The length of the longest block.
    """

    order: float = 4
    integral: float = 0.8
    proportional: float = 0.2
    target: float = 0.5
    limit: float = 2.0
    min_factor: float = 0.2
    max_factor: float = 4.0
    min_steps: int = 4
    max_steps: int = 128

    def start(self, step: float) -> Proposal:
        return Proposal(step, self.min_steps)

    def accepts(self, ratio: float) -> bool:
        return ratio <= self.limit

    def __call__(self, last: Proposal, taken: float, ratio: float) -> Proposal:
        """After a block whose steps were `taken`, which a schedule may make shorter than asked."""
        if not self.accepts(ratio):
            factor = (self.target / ratio) ** (1 / self.order)
            return self.start(taken * max(factor, self.min_factor))
        # What the ratio would have been at the step that was asked for.
        step = min(last.step, self.max_factor * taken)
        ratio = max(ratio, self.target / self.max_factor ** (2 * self.order))
        ratio *= (step / taken) ** self.order
        factor = (self.target / ratio) ** (self.integral / self.order)
        factor *= ((last.ratio or ratio) / ratio) ** (self.proportional / self.order)
        step = min(step * max(factor, self.min_factor), self.max_factor * taken)
        change = (step / last.step) ** self.order
        growth = 2 if 1 / self.limit < change < self.limit else 0.5
        steps = min(max(int(growth * last.steps), self.min_steps), self.max_steps)
        return Proposal(step, steps, ratio)
