"""Linear operations whose adjoints, and the transposes of those, cost what they do.

PyTorch's adjoint of a real FFT is a complex one of twice the size.
With w = 2 for the modes of the halved axis that stand for a conjugate pair, and 1 for the others,

    rfftᵀ g = irfft(g / w)          irfftᵀ g = w rfft(g)

where each transpose is scaled as the transform itself is.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

_OPPOSITE = {"backward": "forward", "forward": "backward", "ortho": "ortho"}


class _RealFFT(torch.autograd.Function):
    """`rfftn`, or with `inverse` `irfftn`, or the transpose of either.

    The transpose of a transpose is the transform itself, so a tangent pays for no weights.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, inverse: bool, how: "_Axes", transposed: bool) -> Tensor:
        if not transposed:
            transform = torch.fft.irfftn if inverse else torch.fft.rfftn
            return transform(x, how.sizes, how.dims, how.norm)
        size, opposite = how.sizes[-1], (how.sizes, how.dims, _OPPOSITE[how.norm])
        pairs = [1.0 if 2 * mode in (0, size) else 2.0 for mode in range(size // 2 + 1)]
        weights = torch.tensor(pairs, dtype=x.dtype.to_complex(), device=x.device)
        weights = weights.view(-1, *[1] * (-how.dims[-1] - 1))
        if inverse:
            return torch.fft.rfftn(x, *opposite) * weights
        return torch.fft.irfftn(x * (1 / weights), *opposite)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.inverse, ctx.how, ctx.transposed = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return _RealFFT.apply(gradient, ctx.inverse, ctx.how, not ctx.transposed), None, None, None


class _Axes:
    def __init__(self, sizes: Sequence[int], dims: Sequence[int], norm: str) -> None:
        self.sizes, self.dims, self.norm = sizes, dims, norm


def _rfftn(x: Tensor, s: Any = None, dim: Any = None, norm: str | None = None) -> Tensor:
    if s is not None or dim is None:
        return torch.fft.rfftn(x, s, dim, norm)
    dims = _negative(x, dim)
    how = _Axes([x.shape[d] for d in dims], dims, norm or "backward")
    return _RealFFT.apply(x, False, how, False)


def _irfftn(x: Tensor, s: Any = None, dim: Any = None, norm: str | None = None) -> Tensor:
    if s is None or dim is None:
        return torch.fft.irfftn(x, s, dim, norm)
    dims = _negative(x, dim)
    if [x.shape[d] for d in dims] != [*s[:-1], s[-1] // 2 + 1]:
        return torch.fft.irfftn(x, s, dim, norm)
    how = _Axes(s, dims, norm or "backward")
    return _RealFFT.apply(x.to(x.dtype.to_complex()), True, how, False)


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


# What a graph calls in place of PyTorch's functions.
LINEAR: dict[Callable[..., Tensor], Callable[..., Tensor]] = {
    torch.fft.rfftn: _rfftn,
    torch.fft.irfftn: _irfftn,
    torch.fft.rfft: _along_one(_rfftn),
    torch.fft.irfft: _along_one(_irfftn),
    torch.stack: _stack,
}
