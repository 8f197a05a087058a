"""Records a function's tensor operations once, and repeats them on the same buffers.

On small tensors, Python, views and allocation take far longer than the arithmetic. A replay has
none of them, and unlike a compiler it is ready within milliseconds.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

Call = Callable[[], object]

# From this many calls on, a replay saves more than its recording costs.
_WORTHWHILE_CALLS = 32
_UNSAFE = {
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
    torch.Tag.inplace_view,
    torch.Tag.nondeterministic_seeded,
}


class Replayed:
    """`function`, for inputs whose shapes never change and that need no gradient.

    It stays the plain function if a replay would differ: if it reads a value out of a tensor,
    draws random numbers or computes outside PyTorch.
    """

    def __init__(self, function: Callable[..., Tensor], expected_calls: int) -> None:
        # With too few calls in sight, it waits to see whether more come.
        waits = expected_calls < _WORTHWHILE_CALLS
        self._function, self._count = function, -_WORTHWHILE_CALLS if waits else 0
        self._tape: _Tape | None = None

    def __call__(self, *inputs: Tensor) -> Tensor:
        # The first call may set things up. The second is recorded, and the third checks the tape.
        self._count += 1
        if self._count == 2:
            self._tape = _Tape(self._function, inputs)
            if not self._tape.result.requires_grad:
                return self._tape.result.clone()
            self._tape = None
        if self._tape and self._count > 3:
            return self._tape.play(inputs)
        result = self._function(*inputs)
        if self._tape and not self._tape.reproduces(inputs, result):
            self._tape = None
        return result


class _Tape(TorchDispatchMode):
    def __init__(self, function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._is_whole = True
        self._calls: list[Call] = []
        self._inputs = [tensor.clone() for tensor in inputs]
        with self:
            self.result = function(*self._inputs)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Skipping would import the compiler, which takes a second.
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        outputs = _leaves(result)
        if not all(isinstance(output, Tensor) for output in outputs) or _UNSAFE & set(op.tags):
            self._is_whole = False
        elif op._schema.is_mutable:
            method = getattr(Tensor, _name(op), op) if _name(op).endswith("_") else op
            self._calls.append(partial(method, *args, **kwargs))
        elif not _storages(outputs) <= _storages(args):
            self._calls.append(_writing_to(result, op, args, kwargs))
        return result

    def reproduces(self, inputs: Sequence[Tensor], result: Tensor) -> bool:
        try:
            return self._is_whole and torch.equal(self.play(inputs), result)
        except (TypeError, RuntimeError):
            return False

    def play(self, inputs: Sequence[Tensor]) -> Tensor:
        with torch.inference_mode():
            torch._foreach_copy_(self._inputs, list(inputs))
            for call in self._calls:
                call()
        return self.result.clone()


def _name(op: Any) -> str:
    return op.overloadpacket.__name__


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in _leaves(item)]
    return [value]


def _storages(values: Any) -> set[int]:
    tensors = (leaf for leaf in _leaves(values) if isinstance(leaf, Tensor))
    return {tensor.untyped_storage().data_ptr() for tensor in tensors}


def _writing_to(result: Any, op: Any, args: Any, kwargs: Any) -> Call:
    """PyTorch's own function with `out=` where that works, as it is several times faster."""
    if isinstance(result, Tensor) and hasattr(torch, _name(op)):
        function, trial = getattr(torch, _name(op)), torch.empty_like(result)
        try:
            function(*args, **kwargs, out=trial)
        except (TypeError, RuntimeError):
            pass
        else:
            if trial.shape == result.shape and trial.stride() == result.stride():
                return partial(function, *args, **kwargs, out=result)
    buffers = _leaves(result)
    return lambda: torch._foreach_copy_(buffers, _leaves(op(*args, **kwargs)))
