"""How long a `March`'s next steps are, and how many it takes before it checks them."""

import numpy as np

from pneusa.spaces.grid import LARGE

# The steps that are checked at once, and the most in a block while their error is steady.
CHECKED, LONGEST_BLOCK = 4, 12
# In a state that is not `LARGE`, a check costs as much as many steps. A block may then have this
# many, or as many as hold this many values.
_LONGEST_SMALL_BLOCK, _BLOCK_VALUES = 128, 2**20
# Near a step that has failed, steps grow only this much.
_CREEP = 1.15
# A share of the allowed error whose changes say nothing of a trend.
_NEGLIGIBLE = 0.05


class Pace:
    """It is told each block's longest step and its *excess*, the error over the allowed one.

    Args:
        values: Of the state.
        is_forced: Whether the equation depends on time.
        is_rough: Whether a block's last steps say nothing of the others.

    Attributes:
        length: The next block's number of steps.
        ceiling: The step that growth stops at, where no stability is probed.
    """

    def __init__(self, values: int, *, is_forced: bool, is_rough: bool) -> None:
        self.length, self.ceiling = CHECKED, np.inf
        self._longest = CHECKED if is_rough else LONGEST_BLOCK
        if values <= LARGE and not (is_forced or is_rough):
            self._longest = min(_LONGEST_SMALL_BLOCK, _BLOCK_VALUES // values)
        # The excesses of the latest blocks that had room to spare, and how many the step waits for.
        self._calm, self._patience = list[float](), 1
        self._last_excess, self._last_step, self._was_offered_more = 0.0, np.inf, False

    def restart(self) -> None:
        """After a switch, what came before says nothing."""
        self.length, self._last_excess = CHECKED, 0.0

    def avoid(self, failed: float) -> None:
        if failed > 1.1 * self._last_step:
            self.ceiling = failed / _CREEP**2

    def after(self, asked: float, longest: float, excess: float, *, shrunk: bool) -> float:
        """The step to ask for after a block that passed, perhaps only once it had `shrunk`."""
        length = self._next_length(longest, excess)
        following = self._next_step(asked, longest, excess, shrunk=shrunk)
        # The outputs or stability may hold the steps back, whatever their error allows.
        is_held = self._was_offered_more and longest < 1.2 * self._last_step
        is_held &= asked < self.ceiling
        self._was_offered_more, self._last_step = following > 1.5 * longest, longest
        is_known = (following < 1.5 * asked or is_held) and excess <= 2
        self.length, self._last_excess = length if is_known else CHECKED, excess
        if asked >= self.ceiling and following > asked:
            self.ceiling = _CREEP * asked
        return min(following, self.ceiling)

    def _next_length(self, longest: float, excess: float) -> int:
        """More steps, the less the error of a given step has changed."""
        before = self._last_excess * (longest / self._last_step) ** 4
        rise = (excess + _NEGLIGIBLE) / (before + _NEGLIGIBLE)
        growth = 4 if 0.67 < rise < 1.2 else 2 if rise < 2 else 0.5
        growth = growth if self._last_step < np.inf else 2
        return int(np.clip(growth * self.length, CHECKED, self._longest))

    def _next_step(self, asked: float, longest: float, excess: float, *, shrunk: bool) -> float:
        """A change costs new weights, so the more often the step has shrunk, the later it grows."""
        if shrunk or 1 < excess <= 2:
            self._patience, self._calm = min(2 * self._patience, 8), []
            return asked if shrunk else longest * (0.5 / excess) ** 0.25
        self._calm = self._calm + [excess] * (self.length // CHECKED) if excess < 0.2 else []
        if len(self._calm) < self._patience and max(self._calm[-2:] or [1]) > 2e-3:
            return asked
        worst, self._calm = max(*self._calm[-self._patience :], 1e-9), []
        self._patience = max(1, self._patience // 2)
        return max(asked, longest * min((0.5 / worst) ** 0.25, 3))
