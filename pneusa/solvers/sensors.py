"""Reads a trajectory's series at any points."""

from collections.abc import Sequence
from functools import partial
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.spaces.bases import Map
from pneusa.spaces.grid import Grid, chain
from pneusa.spaces.precision import in_full
from pneusa.stepping.dense_output import Stencils, interpolate

# A mesh is used if the values fill at least one in so many of its places.
_SPARSEST = 256


class Reading(NamedTuple):
    """Along each axis: the order of the derivative, and whether the values are in its series."""

    orders: tuple[int, ...]
    is_series: tuple[bool, ...]


def sensors(
    grid: Grid,
    shape: Sequence[int],
    frames: np.ndarray,
    coordinates: np.ndarray,
    stencils: Stencils | None = None,
    reading: Reading | None = None,
) -> Map:
    """Maps (*shape, *space) to a vector. `frames` are flat indices into `shape`.

    `shape` is (component, time, sample). With `stencils`, the states come at the nodes that those
    times are interpolated from. By default it reads the values of the fields' own series.
    """
    plain = Reading((0,) * len(grid.axes), (True,) * len(grid.axes))
    weights = [
        partial(axis.weights_at, order=order, is_series=is_series)
        for axis, order, is_series in zip(grid.axes, *(reading or plain), strict=True)
    ]
    distinct, positions = zip(
        *(np.unique(values, return_inverse=True) for values in coordinates), strict=True
    )
    mesh = (prod(shape), *map(len, distinct))
    # Points that share their coordinates are cheaper to pick from the mesh that they span.
    if prod(mesh) <= len(frames) * min(grid.size, _SPARSEST):
        if reading in (None, plain):
            maps = [grid.interpolation(distinct)]
        else:
            maps = [chain(grid.place(d).product(weights[d](distinct[d])) for d in grid.dims)]
        if stencils:
            is_smaller = prod(mesh[1:]) < grid.size
            maps.insert(is_smaller, partial(interpolate, stencils=stencils))
        picks = torch.tensor(np.ravel_multi_index((frames, *positions), mesh), device=grid.device)
        return chain([*maps, lambda states: states.flatten().index_select(0, picks)])
    rows = [own(at)[which] for own, at, which in zip(weights, distinct, positions, strict=True)]
    if not stencils:
        read = _scattered(grid, len(shape), frames, np.zeros(1, int), rows)
        return lambda states: read(states)[:, 0]
    *lead, time, sample = np.unravel_index(frames, shape)
    nodes = (*shape[:-2], stencils.nodes.max() + 1, shape[-1])
    first = np.ravel_multi_index((*lead, stencils.nodes[time, 0], sample), nodes)
    later = (stencils.nodes[0] - stencils.nodes[0, 0]) * shape[-1]
    read, shares = _scattered(grid, len(shape), first, later, rows), stencils.weights[time]
    in_time = grid.tensor(shares)
    return lambda states: (read(states) * in_time).sum(dim=1)


def _scattered(
    grid: Grid, dims: int, frames: np.ndarray, later: np.ndarray, weights: Sequence[np.ndarray]
) -> Map:
    """Reads each value in its frame, and in those so many `later`, as its columns.

    The values of a frame are read together, in groups of one size, by matrix products.
    """
    order = np.argsort(frames, kind="stable")
    used, first, counts = np.unique(frames[order], return_index=True, return_counts=True)
    size = ceil(counts.mean())
    groups = -(-counts // size)
    slots = np.empty(len(frames), int)
    slots[order] = np.arange(len(frames)) + (size * (groups.cumsum() - groups) - first).repeat(
        counts
    )
    rows = []
    for own in weights:
        matrix = np.zeros((groups.sum() * size, own.shape[1]))
        matrix[slots] = own
        rows.append(grid.tensor(matrix).unflatten(0, (-1, size)))
    wanted = (used.repeat(groups)[:, None] + later).ravel()
    chosen, picks = (torch.tensor(at, device=grid.device) for at in (wanted, slots))

    def read(states: Tensor) -> Tensor:
        values = states.flatten(0, dims - 1).index_select(0, chosen).unflatten(0, (-1, len(later)))
        return _AtPoints.apply(values, rows).mT.flatten(0, 1).index_select(0, picks)

    return read


class _AtPoints(torch.autograd.Function):
    """From (group, …, *space) to (group, …, point), given each axis's (group, point, node) weights.

    Under `vmap` a batch joins the dots. PyTorch's own rule would copy the weights for each member.
    """

    @staticmethod
    def forward(values: Tensor, rows: Sequence[Tensor]) -> Tensor:
        values = in_full(partial(torch.einsum, "g...n,gvn->gv..."), values, rows[-1])
        for weights in reversed(rows[:-1]):
            values = in_full(partial(torch.einsum, "gv...n,gvn->gv..."), values, weights)
        return values.movedim(1, -1)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.rows = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        values = gradient.movedim(-1, 1)
        for weights in ctx.rows[:-1]:
            values = in_full(partial(torch.einsum, "gv...,gvn->gv...n"), values, weights)
        return in_full(partial(torch.einsum, "gv...,gvn->g...n"), values, ctx.rows[-1]), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return _AtPoints.apply(tangent, ctx.rows)

    @staticmethod
    def vmap(info: Any, dims: Any, values: Tensor, rows: Sequence[Tensor]) -> tuple[Tensor, int]:
        return _AtPoints.apply(values.movedim(dims[0], 1), rows), 1
