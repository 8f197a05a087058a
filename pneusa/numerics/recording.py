"""Records the PyTorch operations of one call, so that they can be repeated on the same memory.

Views cost nothing to repeat, and neither does whatever no input affects.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

# The operations that may be recorded: their results' shapes don't depend on any value, and they
# draw no random numbers. The first can write to a given tensor.
_WITH_OUT = {
    name: getattr(torch, name)
    for name in (
        *("add", "sub", "mul", "div", "neg", "pow", "addcmul", "lerp", "square", "sqrt", "rsqrt"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "log", "erf", "erfc"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "sigmoid", "reciprocal"),
        *("sign", "abs", "maximum", "minimum", "clamp", "eq", "gt", "lt", "ge", "le"),
        *("matmul", "mm", "bmm", "addmm", "stack", "cat", "index_select"),
    )
} | {f"fft_{name}": getattr(torch.fft, name) for name in ("rfft", "irfft", "rfftn", "irfftn")}
_WITHOUT_OUT = {
    *("__rdiv__", "__rsub__", "__rpow__", "__pow__", "__eq__", "where", "sum", "mean", "einsum"),
    *("flip", "roll", "pad", "repeat", "clone", "linear", "_linear_pointwise", "conv1d", "conv2d"),
    *("relu", "gelu", "silu", "softplus"),
    # These give views where they can.
    *("__get__", "__getitem__", "view", "reshape", "flatten", "unflatten", "contiguous", "to"),
    *("expand", "expand_as", "narrow", "select", "squeeze", "unsqueeze", "unbind", "split"),
    *("chunk", "transpose", "movedim", "permute", "detach", "double", "float", "broadcast_tensors"),
}
# These read no values.
_CONSTANT = {
    *("dim", "size", "numel", "__len__", "is_complex", "is_floating_point", "is_contiguous"),
    *("data_ptr", "zeros_like", "ones_like", "new_zeros", "new_ones", "zeros", "ones"),
}


class Operation(NamedTuple):
    """`repeat()` computes `result` again, in place, from what its arguments hold by then."""

    name: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    result: Tensor
    repeat: Callable[[], object]


def is_ordinary(tensor: Tensor) -> bool:
    """Whether a tensor is only numbers in this machine's memory, with no derivative to carry."""
    return type(tensor) is Tensor and not tensor.requires_grad and is_plain(tensor)


def is_plain(tensor: Tensor) -> bool:
    """The same, except that it may be a parameter, or need a gradient by the backward pass."""
    if type(tensor) not in (Tensor, nn.Parameter) or not tensor.is_cpu:
        return False
    # Under `torch.func`, a tensor is a wrapper.
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is None


def record(
    function: Callable[..., Tensor], inputs: Sequence[Tensor]
) -> tuple[list[Operation], Tensor] | None:
    """The operations that lead to the result, and the result; None if they can't be repeated."""
    with _Recorder(inputs) as recorder:
        result = function(*inputs).contiguous()
    return (recorder.operations, result) if recorder.is_whole and is_ordinary(result) else None


class _Recorder(TorchFunctionMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.operations, self.is_whole = list[Operation](), True
        self._varying = set(map(_memory, inputs))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if self.is_whole and name not in _CONSTANT:
            try:
                self.is_whole = self._note(name, func, tuple(args), kwargs or {}, result)
            except RuntimeError:  # A tensor without memory of its own.
                self.is_whole = False
        return result

    def _note(self, name: str, func: Any, args: Any, kwargs: Any, result: Any) -> bool:
        results = _tensors(result)
        if not results:
            return name == "__get__"
        in_place = name.removesuffix("_") in _WITH_OUT and name not in _WITH_OUT
        is_known = in_place or name in _WITH_OUT or name in _WITHOUT_OUT
        if not is_known or kwargs.get("inplace") or kwargs.get("out") is not None:
            return False
        if in_place and _memory(result) not in self._varying:
            return False
        varying = [t for t in _tensors([args, *kwargs.values()]) if _memory(t) in self._varying]
        if not varying:
            return True
        # Indices and masks that vary would select other elements next time.
        discrete = {t.dtype for t in varying if not (t.is_floating_point() or t.is_complex())}
        if discrete - (set() if name == "__getitem__" else {torch.bool}):
            return False
        if not in_place and all(_memory(tensor) in self._varying for tensor in results):
            return True
        if not isinstance(result, Tensor):
            return False
        repeat: Callable[[], object] = partial(func, *args, **kwargs)
        if name in _WITH_OUT:
            repeat = partial(_WITH_OUT[name], *args, **kwargs, out=result)
        elif not in_place:
            repeat = partial(_copy_from, repeat, result)
        self.operations.append(Operation(name, args, kwargs, result, repeat))
        self._varying.add(_memory(result))
        return True


def _copy_from(compute: Callable[[], Any], result: Tensor) -> None:
    result.copy_(compute())


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []
