"""The guard: whether what was learned does better than the equation without it."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

# On observations, it drops what is worse than nothing by this factor and so many standard errors.
WORSE, _BEYOND_CHANCE = 1.01, 2.5
# No chance, and no chaos, makes a misfit so many times as large.
FAR_WORSE = 2.0


@dataclass(frozen=True)
class Verdict:
    """The residual with the closure over that without it, on the worst training state."""

    epsilon: float
    residual_ratio: float

    @property
    def helps(self) -> bool:
        return self.residual_ratio < 1

    @property
    def reason(self) -> str:
        if self.residual_ratio == inf:
            return "its rollout blew up in the training window"
        times = f"{self.residual_ratio:.2g} times"
        return f"the equation's residual in the training window is {times} that of ε=0"


def judge(
    learned: np.ndarray,
    given: np.ndarray,
    misfits: tuple[float, float],
    *,
    is_held_out: bool,
    allowed: float = WORSE,
) -> dict[str, Any]:
    """The verdict on a fit, from its residuals and those of the equation as given.

    A start that is right wins half of all comparisons, so a loss on held-out values counts only
    beyond chance, by a paired test. Short windows may gain where a whole trajectory loses, so the
    ratio of those two `misfits` on the fitted values must be within what is `allowed` too.
    """
    own, other = (float(np.sqrt(np.mean(residuals**2))) for residuals in (learned, given))
    is_worse = own > WORSE * other
    if is_worse and is_held_out and own < FAR_WORSE * other:
        losses = learned**2 - given**2
        is_worse = losses.mean() > _BEYOND_CHANCE * losses.std() / np.sqrt(len(losses))
    if not is_worse and misfits[0] > allowed * misfits[1]:
        (own, other), is_worse, is_held_out = misfits, True, False
    reason = (
        f"it misses the {'held-out' if is_held_out else 'fitted'} observations by "
        f"{own:.3g}, and the equation as given by {other:.3g}"
    )
    finite = {name: e for name, e in (("learned", own), ("given", other)) if np.isfinite(e)}
    return {"helps": not is_worse, "reason": reason, **finite}
