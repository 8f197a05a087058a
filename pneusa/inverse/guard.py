"""Whether what was learned from observations predicts them better than the given equation."""

from dataclasses import replace
from typing import Any

import numpy as np

from pneusa.errors import BlowUpError
from pneusa.inverse.fit import Fit, root_mean_square

# The guard drops what is worse than nothing by this factor, and by so many standard errors.
_WORSE, _BEYOND_CHANCE = 1.01, 2.5


def judge(learned: np.ndarray, given: np.ndarray, *, is_held_out: bool) -> dict[str, Any]:
    """The guard's verdict, from the misses with and without what was learned.

    A start that is right wins half of all comparisons, so a loss counts only beyond chance.
    """
    errors = {"learned": root_mean_square(learned), "given": root_mean_square(given)}
    is_worse = errors["learned"] > _WORSE * errors["given"]
    if is_worse and is_held_out and errors["learned"] < 2 * errors["given"]:
        losses = learned**2 - given**2
        is_worse = losses.mean() > _BEYOND_CHANCE * losses.std() / np.sqrt(len(losses))
    reason = (
        f"it misses the {'held-out' if is_held_out else 'fitted'} observations by "
        f"{errors['learned']:.3g}, and the equation as given by {errors['given']:.3g}"
    )
    finite = {name: error for name, error in errors.items() if np.isfinite(error)}
    return {"helps": not is_worse, "reason": reason, **finite}


def unless_it_strays(
    verdict: dict[str, Any], learned: float, given: float, *, by: float = _WORSE
) -> dict[str, Any]:
    """Short windows may gain where a whole trajectory loses. These are its two misfits."""
    if verdict["helps"] and learned > by * given:
        return judge(np.full(2, learned), np.full(2, given), is_held_out=False)
    return verdict


def whole_misses(fit: Fit) -> np.ndarray:
    try:
        return replace(fit, window=None).paced()[1]
    except BlowUpError:
        return np.full(len(fit.observations), np.inf)
