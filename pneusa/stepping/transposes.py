"""What a traced step calls in place of some linear operations, so that their adjoints are cheap."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from pneusa.spaces import fourier


def _rfftn(x: Tensor, s: Any = None, dim: Any = None, norm: str | None = None) -> Tensor:
    if s is not None or dim is None:
        return torch.fft.rfftn(x, s, dim, norm)
    dims = _negative(x, dim)
    sizes = [x.shape[d] for d in dims]
    modes = [*sizes[:-1], sizes[-1] // 2 + 1]
    return fourier.analyse_by_axes(x, dims, modes, norm or "backward")


def _irfftn(x: Tensor, s: Any = None, dim: Any = None, norm: str | None = None) -> Tensor:
    if s is None or dim is None:
        return torch.fft.irfftn(x, s, dim, norm)
    dims = _negative(x, dim)
    if [x.shape[d] for d in dims[:-1]] != [*s[:-1]]:
        return torch.fft.irfftn(x, s, dim, norm)
    return fourier.synthesise_by_axes(x, dims, s, norm or "backward")


def _along_one(transform: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda x, n=None, dim=-1, norm=None: transform(x, n and [n], [dim], norm)


class _Stack(torch.autograd.Function):
    """PyTorch's adjoint selects each part, and the transpose of that pads each with zeros."""

    generate_vmap_rule = True

    @staticmethod
    def forward(dim: int, *parts: Tensor) -> Tensor:
        return torch.stack(parts, dim)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.dim = inputs[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *gradient.unbind(ctx.dim)


def _stack(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
    return _Stack.apply(dim, *(tensor.to(dtype) for tensor in tensors))


def _negative(x: Tensor, dim: int | Sequence[int]) -> list[int]:
    return [d % x.dim() - x.dim() for d in ([dim] if isinstance(dim, int) else dim)]


LINEAR: dict[Callable[..., Tensor], Callable[..., Tensor]] = {
    fourier.analyse: fourier.analyse_by_axes,
    fourier.synthesise: fourier.synthesise_by_axes,
    torch.fft.rfftn: _rfftn,
    torch.fft.irfftn: _irfftn,
    torch.fft.rfft: _along_one(_rfftn),
    torch.fft.irfft: _along_one(_irfftn),
    torch.stack: _stack,
}
