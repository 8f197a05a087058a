"""States between the steps of an integrator, from the polynomial through the nearest ones."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.machine.memory import gather
from pneusa.spaces.products import matmul

# Degree five, one above the integrators' order. It needs no rates, which stiffness makes noisy.
POINTS = 6
_TIMES_AT_ONCE = 16


class Stencils(NamedTuple):
    """For each wanted time, the nodes that it is interpolated from, and their weights."""

    nodes: np.ndarray
    weights: np.ndarray


def strided(nodes: np.ndarray, stride: int) -> np.ndarray:
    """Every `stride`-th node, and the last."""
    return np.append(nodes[:-1:stride], nodes[-1])


def lagrange_stencils(nodes: np.ndarray, times: np.ndarray) -> Stencils:
    points = min(POINTS, len(nodes))
    first = np.clip(np.searchsorted(nodes, times) - points // 2, 0, len(nodes) - points)
    chosen = first[:, None] + np.arange(points)
    return Stencils(chosen, lagrange_weights(nodes[chosen], times))


def lagrange_weights(near: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Those of each row of nodes, in the polynomial through them at that row's time."""
    same = np.eye(near.shape[1], dtype=bool)
    gaps = np.where(same, 1, near[:, :, None] - near[:, None, :])
    return np.where(same, 1, (times[:, None] - near)[:, None, :] / gaps).prod(axis=2)


def stray(nodes: Sequence[float], states: Sequence[Tensor]) -> Tensor:
    """About the error of interpolating among seven nodes, from how the middle one strays.

    Leaving a node out doubles the gap, which makes the error ten times that in the middle of a
    solve, and twice that in its last step.
    """
    middle = len(nodes) // 2
    stencil = lagrange_stencils(np.delete(nodes, middle), np.array([nodes[middle]]))
    total = states[middle] / -5
    for weight, state in zip(
        stencil.weights[0], [*states[:middle], *states[middle + 1 :]], strict=True
    ):
        total.add_(state, alpha=weight / 5)
    return total


def interpolate(states: Tensor, stencils: Stencils) -> Tensor:
    """`states` is shaped (field, node, ...), and the result (field, time, ...)."""
    return gather(interpolated([states], stencils), len(stencils.nodes))


def interpolated(pieces: Iterable[Tensor], stencils: Stencils) -> Iterator[Tensor]:
    """The same a few times at once, from successive nodes. Only those still needed are held."""
    remaining, first = iter(pieces), 0
    held = next(remaining)
    needed = np.minimum.accumulate(stencils.nodes.min(axis=1)[::-1])[::-1]
    for start in range(0, len(needed), _TIMES_AT_ONCE):
        nodes, weights = (part[start : start + _TIMES_AT_ONCE] for part in stencils)
        low, high, more = nodes.min(), nodes.max() + 1, list[Tensor]()
        while first + held.shape[1] + sum(piece.shape[1] for piece in more) < high:
            more.append(next(remaining))
        if more:
            spent = min(needed[start] - first, held.shape[1])
            held, first = torch.cat([held[:, spent:], *more], dim=1), first + spent
        band = np.zeros((len(nodes), high - low))
        np.put_along_axis(band, nodes - low, weights, axis=1)
        matrix = torch.tensor(band, dtype=held.dtype, device=held.device)
        near = held.flatten(2)[:, low - first : high - first]
        yield matmul(matrix, near).unflatten(2, held.shape[2:])
