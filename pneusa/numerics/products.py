"""A matrix applied along one dimension of a tensor, by the fastest library that PyTorch holds."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from pneusa.numerics.precision import in_full
from pneusa.numerics.recording import is_plain

# From this many multiplications on, oneDNN saves more than its longer call costs.
_MANY = 3 * 2**20


def matrix_map(matrix: Tensor, dim: int) -> Callable[[Tensor], Tensor]:
    """Multiplies by `matrix` along the negative dimension `dim`, without moving any data."""
    if dim != -1:
        return partial(along, matrix, dim)
    transposed = matrix.T.contiguous()
    return lambda values: in_full(_product, values, transposed)


def along(matrix: Tensor, dim: int, values: Tensor) -> Tensor:
    """The same, for a matrix that is used once."""
    if dim == -1:
        return in_full(_product, values, matrix.T)
    if dim == -2:
        return in_full(_from_the_left, matrix, values)
    return in_full(_from_the_left, matrix, values.flatten(-2)).unflatten(-1, values.shape[-2:])


def _from_the_left(matrix: Tensor, values: Tensor) -> Tensor:
    *batch, rows, columns = values.shape
    if all(size == 1 for size in batch):
        # A batch of one would be transposed and copied whenever the matrix needs a gradient.
        return _product(matrix, values.reshape(rows, columns)).view(*batch, -1, columns)
    if not (values.numel() and _suits_onednn(matrix.numel() * columns, matrix, values)):
        return torch.matmul(matrix, values)
    each = [_product(matrix, one) for one in values.flatten(0, -3)]
    return torch.stack(each).unflatten(0, batch)


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    if not _suits_onednn(rows.numel() * matrix.shape[1], rows, matrix):
        return torch.matmul(rows, matrix)
    if torch.is_grad_enabled() and (rows.requires_grad or matrix.requires_grad):
        return _Product.apply(rows, matrix)
    return _by_onednn(rows, matrix)


def _suits_onednn(multiplications: int, left: Tensor, right: Tensor) -> bool:
    return (
        multiplications >= _MANY
        and left.dtype == right.dtype == torch.float32
        and not torch.compiler.is_compiling()
        and is_plain(left)
        and is_plain(right)
        and bool(torch.backends.mkldnn.enabled)
        and onednn_is_faster()
    )


@cache
def onednn_is_faster() -> bool:
    """MKL, which `matmul` calls, leaves AVX-512 unused on AMD's processors, and oneDNN uses it."""
    try:
        cpu = torch.cpu.get_capabilities()
        if not ("AMD" in cpu["cpu_name"] and cpu["avx512_f"] and torch.backends.mkl.is_available()):
            return False
        ones = torch.ones(2, 2, dtype=torch.float32, device="cpu")
        return torch.equal(_by_onednn(ones, ones), 2 * ones)
    except (AttributeError, KeyError, RuntimeError):  # Not every PyTorch has these.
        return False


def _by_onednn(rows: Tensor, matrix: Tensor) -> Tensor:
    # It has no fast kernel for other strides.
    weight = matrix.T if matrix.T.is_contiguous() else matrix.contiguous().T
    # The public way, through `to_mkldnn`, copies every operand and loses most of the gain.
    return torch.ops.mkldnn._linear_pointwise(rows, weight, None, "none", [], "")


class _Product(torch.autograd.Function):
    """`_by_onednn`, with derivatives of every order."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor) -> Tensor:
        for_rows, for_matrix = ctx.needs_input_grad
        ctx.save_for_backward(rows if for_matrix else None, matrix if for_rows else None)
        return _by_onednn(rows, matrix)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        rows, matrix = ctx.saved_tensors
        return (
            None if matrix is None else _product(gradient, matrix.T),
            None if rows is None else _product(rows.flatten(0, -2).T, gradient.flatten(0, -2)),
        )
