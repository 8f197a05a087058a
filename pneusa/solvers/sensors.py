"""Reads a trajectory's series at any points."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np
import torch
from torch import Tensor

from pneusa.numerics.bases import Map
from pneusa.numerics.grid import Grid
from pneusa.numerics.precision import in_full


def sensors(grid: Grid, shape: Sequence[int], frames: np.ndarray, coordinates: np.ndarray) -> Map:
    """Maps (copy, *shape, *space) to (copy, value). `frames` are flat indices into `shape`."""
    distinct, positions = zip(
        *(np.unique(values, return_inverse=True) for values in coordinates), strict=True
    )
    mesh = (prod(shape), *map(len, distinct))
    # Points that share their coordinates are cheaper to pick from the mesh that they span.
    if prod(mesh) <= len(frames) * grid.size:
        onto = grid.interpolation(distinct)
        picks = torch.tensor(np.ravel_multi_index((frames, *positions), mesh), device=grid.device)
        return lambda states: onto(states).flatten(1).index_select(1, picks)

    picks = torch.tensor(frames, device=grid.device)
    rows = [
        grid.tensor(axis.interpolation_matrix(values))
        for axis, values in zip(grid.axes, coordinates, strict=True)
    ]

    def read(states: Tensor) -> Tensor:
        values = states.flatten(1, len(shape)).index_select(1, picks)
        for weights in reversed(rows):
            values = in_full(partial(torch.einsum, "cv...n,vn->cv..."), values, weights)
        return values

    return read
