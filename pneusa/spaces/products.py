"""A matrix applied along one dimension of a tensor."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.overrides import has_torch_function_variadic

from pneusa.kernels.linking import choice, host, run
from pneusa.kernels.matmul import MOST_VALUES, matmul_kernel
from pneusa.spaces.precision import in_full
from pneusa.values import is_wanted

# From this many multiplications on, a kernel gains more than its call costs.
_LARGE = 2**22


def matrix_map(matrix: Tensor, dim: int) -> Callable[[Tensor], Tensor]:
    """Multiplies by `matrix` along the negative dimension `dim`, without moving any data."""
    if dim != -1:
        return partial(along, matrix, dim)
    transposed = matrix.T.contiguous()
    return lambda values: matmul(values, transposed)


def along(matrix: Tensor, dim: int, values: Tensor) -> Tensor:
    """The same, for a matrix that is used once."""
    if dim == -1:
        return matmul(values, matrix.T)
    if dim == -2:
        return _from_the_left(matrix, values)
    return _from_the_left(matrix, values.flatten(-2)).unflatten(-1, values.shape[-2:])


def _from_the_left(matrix: Tensor, values: Tensor) -> Tensor:
    *batch, rows, columns = values.shape
    if all(size == 1 for size in batch):
        # A batch of one would be transposed and copied whenever the matrix needs a gradient.
        return matmul(matrix, values.reshape(rows, columns)).view(*batch, -1, columns)
    return matmul(matrix, values)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Of which one is a single matrix, with every bit kept; see `in_full`."""
    if not _suits_kernel(a, b):
        return in_full(torch.matmul, a, b)
    result = a.new_empty(*(a.shape[:-1] if b.dim() == 2 else (*b.shape[:-2], len(a))), b.shape[-1])
    right = b.reshape(-1, *b.shape[-2:])
    left = a.reshape(-1, a.shape[-1]).expand(len(right), -1, -1)
    arrays = result.view(len(right), -1, b.shape[-1]), left, right
    sizes, strides = (*left.shape, b.shape[-1]), (array.stride() for array in arrays)
    run(matmul_kernel(host(a.itemsize), sizes, *strides), *map(Tensor.data_ptr, arrays))
    return result


def _suits_kernel(a: Tensor, b: Tensor) -> bool:
    """A trace and a derivative need PyTorch's own operation."""
    if max(a.numel() * b.shape[-1], b.numel() * a.shape[-2:][0]) < _LARGE or not a.is_cpu:
        return False
    if has_torch_function_variadic(a, b) or torch.compiler.is_compiling() or choice() == "never":
        return False
    is_plain = not any(is_wanted(x) or x.is_neg() or x._is_zerotensor() for x in (a, b))
    is_real = a.dtype == b.dtype and a.dtype in (torch.float32, torch.float64)
    fits = min(a.dim(), b.dim()) == 2 and 1 < b.shape[-1] <= MOST_VALUES // b.shape[-2]
    return is_plain and is_real and fits and b.stride(-1) == 1 and a.shape[-1] == b.shape[-2]
