"""u_tt = c² Δu between reflecting walls by eighth-order differences, using none of our bases."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch
from numba import njit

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
    rows, columns = (np.pad(np.arange(points), _REACH, "reflect") for points in initial.shape)
    along_x, along_y = (tuple(weight / spacing**2 for weight in _STENCIL) for spacing in spacings)
    speeds = np.broadcast_to(speed_squared, initial.shape[1])

    threads = torch.get_num_threads()
    bands = list(pairwise(len(initial) * band // threads for band in range(threads + 1)))

    def in_bands(kernel: Callable[..., None], *arguments: object) -> None:
        """Numba's own threads would be a second OpenMP beside PyTorch's, or be unsafe in a fork."""
        others = [pool.submit(kernel, band, *arguments) for band in bands[1:]]
        kernel(bands[0], *arguments)
        for other in others:
            other.result()

    def add(base: np.ndarray, weight: float, field: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = base + weight c² Δ field."""
        in_bands(_add_laplacian, base, weight * speeds, field, out, rows, columns, along_x, along_y)
        return out

    # Written with a velocity at half steps, so that the step may change between outputs.
    u, previous = np.array(initial, float, order="C"), 0.0
    # A constant stays as it is, and keeps a pulse's tails from the slow subnormal numbers.
    u += 1e-100 * np.abs(u).max()
    velocity, spare = np.zeros_like(u), np.empty_like(u)
    yield u
    with ThreadPoolExecutor(threads) as pool:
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
                in_bands(_drift, u, h, velocity)
                previous = h
            yield u


@njit(fastmath={"contract"}, nogil=True)
def _drift(band: tuple[int, int], u: np.ndarray, h: float, velocity: np.ndarray) -> None:
    for i in range(band[0], band[1]):
        for j in range(u.shape[1]):
            u[i, j] += h * velocity[i, j]


@njit(fastmath={"contract"}, nogil=True)
def _add_laplacian(
    band: tuple[int, int],
    base: np.ndarray,
    factors: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    along_x: tuple[float, ...],
    along_y: tuple[float, ...],
) -> None:
    """`rows` and `columns` are the indices of u, with their mirror images beyond the walls."""
    width = u.shape[1]
    row, total = np.empty(len(columns)), np.empty(width)
    for i in range(band[0], band[1]):
        for j in range(width):
            row[_REACH + j] = u[i, j]
        for j in range(_REACH):
            row[j], row[-1 - j] = u[i, columns[j]], u[i, columns[-1 - j]]
        # Each loop reads few arrays and writes none of them, so that it is vectorised.
        x, y = along_x, along_y
        for j in range(width):
            near = y[1] * (row[j + 3] + row[j + 5]) + y[2] * (row[j + 2] + row[j + 6])
            far = y[3] * (row[j + 1] + row[j + 7]) + y[4] * (row[j] + row[j + 8])
            total[j] = (x[0] + y[0]) * row[j + 4] + near + far
        for k in range(1, _REACH + 1):
            above, below, weight = u[rows[i + _REACH - k]], u[rows[i + _REACH + k]], x[k]
            for j in range(width):
                total[j] += weight * (above[j] + below[j])
        for j in range(width):
            total[j] = base[i, j] + factors[j] * total[j]
        for j in range(width):
            out[i, j] = total[j]
