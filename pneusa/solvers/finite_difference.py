"""u_tt = c² Δu between reflecting walls by eighth-order differences, using none of our bases."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pneusa.progress import progress
from pneusa.solvers.time_grid import steps_for

_STENCIL = (-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560)
_REACH = len(_STENCIL) - 1


def leapfrog(
    initial: Tensor,
    speed_squared: Tensor,
    spacings: Sequence[float],
    times: np.ndarray,
    *,
    step: float,
    fourth_order: bool,
) -> Iterator[Tensor]:
    """The two-dimensional field at each of `times`, starting at rest.

    `fourth_order` adds the term that cancels leapfrog's leading error in time.
    """

    def acceleration(u: Tensor) -> Tensor:
        padded = pad(u[None], (_REACH,) * 4, mode="reflect")[0]
        total = u * sum(_STENCIL[0] / spacing**2 for spacing in spacings)
        for dim, spacing in enumerate(spacings):
            strip = padded.narrow(1 - dim, _REACH, u.shape[1 - dim])
            for offset in (*range(-_REACH, 0), *range(1, _REACH + 1)):
                shifted = strip.narrow(dim, _REACH + offset, u.shape[dim])
                total.add_(shifted, alpha=_STENCIL[abs(offset)] / spacing**2)
        return total.mul_(speed_squared)

    def force(u: Tensor, h: float) -> Tensor:
        result = acceleration(u)
        return result.add_(acceleration(result), alpha=h * h / 12) if fourth_order else result

    # Written with a velocity at half steps, so that the step may change between outputs.
    u, velocity, previous = initial.clone(), torch.zeros_like(initial), 0.0
    yield u
    for start, stop in progress(list(pairwise(times)), "reference"):
        count = int(steps_for(stop - start, step))
        h = (stop - start) / count
        if fourth_order and previous and abs(h - previous) > 1e-9 * h:
            # The third and fourth time derivatives are accounted for only between equal steps.
            advanced = velocity.add(acceleration(u), alpha=previous / 4)
            velocity.add_(acceleration(advanced), alpha=(h * h - previous * previous) / 6)
        for _ in range(count):
            velocity.add_(force(u, h), alpha=(previous + h) / 2)
            u.add_(velocity, alpha=h)
            previous = h
        yield u
