"""u_tt = c² Δu between reflecting walls by eighth-order differences, using none of our bases."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np
import torch

from pneusa.kernels.builder import Builder, Index, Kernel, widest
from pneusa.kernels.linking import host, run
from pneusa.progress import progress
from pneusa.solvers.time_grid import steps_for

_STENCIL = (-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560)
_REACH = len(_STENCIL) - 1


def leapfrog(
    initial: np.ndarray,
    speed_squared: np.ndarray,
    spacings: Sequence[float],
    times: np.ndarray,
    *,
    step: float,
    fourth_order: bool,
) -> Iterator[np.ndarray]:
    """The field u(x, y) at each of `times`, starting at rest, for a speed c(y).

    `fourth_order` adds the term that cancels leapfrog's leading error in time. Each field is
    overwritten by the next.
    """
    kernel = _laplacian(initial.shape[0], initial.shape[1], spacings)
    speeds = np.broadcast_to(speed_squared, initial.shape[1]).astype(float)

    def add(base: np.ndarray, weight: float, field: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = base + weight c² Δ field."""
        factors = weight * speeds
        run(kernel, *(array.ctypes.data for array in (out, base, factors, field)))
        return out

    # Written with a velocity at half steps, so that the step may change between outputs.
    u, previous = np.array(initial, float, order="C"), 0.0
    # A constant stays as it is, and keeps a pulse's tails from the slow subnormal numbers.
    u += 1e-100 * np.abs(u).max()
    velocity, spare = np.zeros_like(u), np.empty_like(u)
    yield u
    for start, stop in progress(list(pairwise(times)), "reference"):
        count = int(steps_for(stop - start, step))
        h = (stop - start) / count
        if fourth_order and previous and abs(h - previous) > 1e-9 * h:
            # The third and fourth time derivatives are accounted for only between equal steps.
            advanced = add(velocity, previous / 4, u, spare)
            add(velocity, (h * h - previous * previous) / 6, advanced, velocity)
        for _ in range(count):
            corrected = add(u, h * h / 12, u, spare) if fourth_order else u
            add(velocity, (previous + h) / 2, corrected, velocity)
            torch.from_numpy(u).add_(torch.from_numpy(velocity), alpha=h)
            previous = h
        yield u


def _laplacian(rows: int, columns: int, spacings: Sequence[float]) -> Kernel:
    """out = base + factors Δu, with its arrays in that order. `out` may be `base`."""
    code = Builder(host(8))
    out, base, factors, u = map(code.array, range(4))
    along_x, along_y = ([weight / spacing**2 for weight in _STENCIL] for spacing in spacings)
    row, lanes = code.offset(code.scratch, _REACH), widest(columns, code.target.lanes)

    def image(i: Index) -> Index:
        """The row that one beyond a wall mirrors."""
        inside = code.least(i, i * -1) * -1
        return code.least(inside, inside * -1 + 2 * (rows - 1))

    for i in code.range(code.last, code.first):
        near = {k: code.offset(u, image(i + k) * columns) for k in range(-_REACH, _REACH + 1)}
        for j in code.vectors(columns, lanes):
            code.store(row, j, code.load(near[0], j, lanes))
        for wall, k in product((0, columns - 1), range(1, _REACH + 1)):
            k = k if wall else -k
            code.store(row, wall + k, code.load(near[0], wall - k, 1))
        # Vectors that overlapped would add twice.
        whole = columns // lanes * lanes
        for start, stop, width in ((0, whole, lanes), (whole, columns, 1)):
            for j in code.range(stop, start, width):
                total = code.load(row, j, width) * (along_x[0] + along_y[0])
                for k in range(1, _REACH + 1):
                    above, below = (code.load(near[side], j, width) for side in (-k, k))
                    left, right = (code.load(row, j + side, width) for side in (-k, k))
                    total += (above + below) * along_x[k] + (left + right) * along_y[k]
                at, total = i * columns + j, total * code.load(factors, j, width)
                code.store(out, at, code.load(base, at, width) + total)
    return code.finish("laplacian", rows, 4 * rows * columns, columns + 2 * _REACH)
