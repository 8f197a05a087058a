"""The plain values behind tensors that carry derivatives, or that `torch.func` has wrapped.

Plans and checks read data. They do so through this module, so that they work under every transform.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it belongs to a `torch.func` transform, and so has no memory of its own."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return True
    return False


def is_live(tensor: Tensor) -> bool:
    """Whether it carries a derivative of either mode, or belongs to a `torch.func` transform."""
    if tensor.requires_grad or is_wrapped(tensor):
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def is_wanted(tensor: Tensor) -> bool:
    """Whether a result will carry this tensor's derivative, or its transform."""
    if is_wrapped(tensor) or (tensor.requires_grad and torch.is_grad_enabled()):
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def untransformed(function: Callable[..., T], *tensors: Tensor) -> T:
    """`function` of the tensors' plain values, outside every transform and without gradients.

    If `vmap` maps over any of them, each gains a first dimension for that map, of length 1 where
    it is not mapped. What the function returns is a constant to the transforms.
    """
    results: list[T] = []
    _Untransformed.apply(lambda *plain: results.append(function(*plain)), *tensors)
    return results[0]


def concrete(tensor: Tensor) -> Tensor:
    """The plain values, with any dimensions that `vmap` maps over first."""
    return untransformed(lambda plain: plain, tensor) if is_wrapped(tensor) else tensor.detach()


class _Untransformed(torch.autograd.Function):
    """`torch.func` unwraps a custom function's arguments, and runs it below all transforms."""

    @staticmethod
    def forward(call: Callable[..., None], *tensors: Tensor) -> tuple[()]:
        call(*(tensor.detach() for tensor in tensors))
        return ()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[()]:
        return ()

    @staticmethod
    def vmap(info: Any, dims: Any, call: Callable[..., None], *tensors: Tensor) -> Any:
        pairs = zip(tensors, dims[1:], strict=True)
        _Untransformed.apply(call, *(t[None] if d is None else t.movedim(d, 0) for t, d in pairs))
        return (), ()


@contextmanager
def forward_mode(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """For a custom function's `jvp`: its saved tensors, which an enclosing `jvp` differentiates.

    PyTorch turns forward mode off there, so a second derivative would silently be zero.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(tensor).primal for tensor in saved]
