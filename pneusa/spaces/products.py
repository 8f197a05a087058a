"""A matrix applied along one dimension of a tensor."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pneusa.spaces.precision import in_full


def matrix_map(matrix: Tensor, dim: int) -> Callable[[Tensor], Tensor]:
    """Multiplies by `matrix` along the negative dimension `dim`, without moving any data."""
    if dim != -1:
        return partial(along, matrix, dim)
    transposed = matrix.T.contiguous()
    return lambda values: in_full(torch.matmul, values, transposed)


def along(matrix: Tensor, dim: int, values: Tensor) -> Tensor:
    """The same, for a matrix that is used once."""
    if dim == -1:
        return in_full(torch.matmul, values, matrix.T)
    if dim == -2:
        return in_full(_from_the_left, matrix, values)
    return in_full(_from_the_left, matrix, values.flatten(-2)).unflatten(-1, values.shape[-2:])


def _from_the_left(matrix: Tensor, values: Tensor) -> Tensor:
    *batch, rows, columns = values.shape
    if all(size == 1 for size in batch):
        # A batch of one would be transposed and copied whenever the matrix needs a gradient.
        return torch.matmul(matrix, values.reshape(rows, columns)).view(*batch, -1, columns)
    return torch.matmul(matrix, values)
