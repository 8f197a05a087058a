"""Records the ATen operations of one call, so that they can be repeated on fixed memory.

This is below autograd and `vmap`, so a derivative is recorded as any other function is. Views cost
nothing to repeat. Dead code is dropped, what is invariant is set apart, and memory is reused.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from pneusa.kernels.linking import CACHE_LINE, aligned
from pneusa.stepping.tracing import found, replaced, tensors_in

aten = torch.ops.aten
# `torch.NAME(…, out=)` takes ATen's arguments, and writes without a copy.
_WITH_OUT = {"pow", "exp", "log", "sin", "cos", "tanh", "sigmoid", "mm", "bmm", "addmm"}
_READING_ONLY_A_SHAPE = {
    f"{kind}_like" if like else f"new_{kind}"
    for kind in ("zeros", "ones", "empty", "full")
    for like in (True, False)
}

Memory = Mapping[int, torch.UntypedStorage]


class View(NamedTuple):
    """A tensor, as a view of a numbered block of memory."""

    block: int
    dtype: torch.dtype
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    is_conj: bool = False
    is_neg: bool = False

    def narrow(self, dim: int, start: int, size: int) -> "View":
        shape = list(self.shape)
        shape[dim] = size
        return self._replace(offset=self.offset + start * self.strides[dim], shape=tuple(shape))

    def permute(self, dims: Sequence[int | None]) -> "View":
        """None is a new dimension. One that is left out stays at its first index."""
        shape = tuple(1 if dim is None else self.shape[dim] for dim in dims)
        strides = tuple(0 if dim is None else self.strides[dim] for dim in dims)
        return self._replace(shape=shape, strides=strides)

    def expand(self, shape: tuple[int, ...]) -> "View":
        own = (step * (size > 1) for size, step in zip(self.shape, self.strides, strict=True))
        return self._replace(shape=shape, strides=(*[0] * (len(shape) - len(self.shape)), *own))

    @property
    def is_contiguous(self) -> bool:
        pairs = enumerate(zip(self.shape, self.strides, strict=True), 1)
        is_plain = not (self.is_conj or self.is_neg)
        return is_plain and all(n == 1 or step == prod(self.shape[d:]) for d, (n, step) in pairs)


class Line(NamedTuple):
    """A recorded operation, with the blocks that it reads and writes."""

    function: Any
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    result: Any
    reads: set[int]
    writes: set[int]

    @property
    def name(self) -> str:
        return str(self.function.overloadpacket.__name__)

    def in_torch(self, memory: Memory) -> Callable[[], object]:
        """A function that computes the result again, from what the arguments hold by then."""
        parts = (self.arguments, self.options, self.result)
        arguments, options, result = replaced(parts, View, partial(tensor_of, memory))
        if self.name in _WITH_OUT:
            return partial(getattr(torch, self.name), *arguments, **options, out=result)
        repeat = partial(self.function, *arguments, **options)
        is_in_place = self.function._schema.is_mutable
        return repeat if is_in_place else partial(_copy_from, repeat, tensors_in(result))


class Block(NamedTuple):
    """Its bytes, and the tensor that it was first seen as."""

    size: int
    whole: View


class Recording(NamedTuple):
    """`given` is the memory that is no input, and that no recorded operation made."""

    lines: list[Line]
    inputs: list[View]
    outputs: list[View]
    blocks: list[Block]
    given: Memory

    def new(self, dtype: torch.dtype, shape: tuple[int, ...]) -> View:
        """A contiguous tensor in a further block."""
        strides = tuple(prod(shape[dim + 1 :]) for dim in range(len(shape)))
        view = View(len(self.blocks), dtype, 0, shape, strides)
        self.blocks.append(Block(prod(shape) * dtype.itemsize, view))
        return view


def record(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Recording:
    """Of `function(*inputs)`. Each input must have a block of memory to itself."""
    with _Recorder() as recorder:
        views = [recorder.view(tensor, is_made=True) for tensor in inputs]
        outputs = [recorder.view(output) for output in function(*inputs)]
    lines, needed = list[Line](), {output.block for output in outputs}
    for line in reversed(recorder.lines):
        if line.writes & needed:
            needed |= line.reads
            lines.append(line)
    return Recording(lines[::-1], views, outputs, recorder.blocks, recorder.given)


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.lines, self.blocks = list[Line](), list[Block]()
        self.given: dict[int, torch.UntypedStorage] = {}
        self._numbers: WeakKeyDictionary[torch.UntypedStorage, int] = WeakKeyDictionary()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or PyTorch would import its compiler, which takes over a second."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.is_view or torch.Tag.inplace_view in func.tags:
            for tensor in tensors_in(args):
                self.view(tensor)
            return func(*args, **(kwargs or {}))
        arguments, options = replaced((tuple(args), kwargs or {}), Tensor, self.view)
        result, known = func(*args, **(kwargs or {})), len(self.blocks)
        if pure := self._out_of_place(func, arguments):
            # The memory goes on as another block, so that each is written once.
            func, _ = pure, self._numbers.pop(result.untyped_storage())
        views = replaced(result, Tensor, partial(self.view, is_made=True))
        writes = {view.block for view in found(views, View)}
        if func._schema.is_mutable or max(writes, default=-1) >= known:
            read = found([arguments, *options.values()], View)
            is_blind = func.overloadpacket.__name__ in _READING_ONLY_A_SHAPE
            reads = set() if is_blind else {view.block for view in read}
            self.lines.append(Line(func, arguments, options, views, reads, writes))
        return result

    def view(self, tensor: Tensor, *, is_made: bool = False) -> View:
        storage = tensor.untyped_storage()
        number = self._numbers.setdefault(storage, len(self.blocks))
        layout = int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride()
        view = View(number, tensor.dtype, *layout, tensor.is_conj(), tensor.is_neg())
        if number == len(self.blocks):
            self.blocks.append(Block(storage.nbytes(), view))
            if not is_made:
                self.given[number] = storage
        return view

    def _out_of_place(self, func: Any, arguments: tuple[Any, ...]) -> Any:
        """The twin of an operation that overwrites a whole block, if it has one."""
        name = func.overloadpacket.__name__
        if not name.endswith("_") or not isinstance(first := arguments[0], View):
            return None
        is_whole = first == self.blocks[first.block].whole and first.block not in self.given
        return is_whole and getattr(getattr(aten, name[:-1], None), func._overloadname, None)


class Operation(Protocol):
    @property
    def reads(self) -> set[int]: ...

    @property
    def writes(self) -> set[int]: ...


T = TypeVar("T", bound=Operation)


def hoisted(operations: Sequence[T], varying: Iterable[int]) -> tuple[list[T], list[T]]:
    """Those that no varying block affects, and the others."""
    varying, count = set(varying), 0
    # A block that is changed in place must also be made anew in each step.
    while count < (count := len(varying)):
        for operation in operations:
            if not varying.isdisjoint(operation.reads | operation.writes):
                varying |= operation.writes
    setup = [operation for operation in operations if not operation.writes & varying]
    return setup, [operation for operation in operations if operation.writes & varying]


def allocate(recording: Recording, steps: Sequence[Operation], kept: Collection[int]) -> Memory:
    """Within a step, a block that is spent serves the next of its size, unless it is `kept`."""
    sizes, places, end = [block.size for block in recording.blocks], dict[int, int](), 0
    last_use = {block: at for at, step in enumerate(steps) for block in step.reads | step.writes}
    free: dict[int, list[int]] = defaultdict(list)
    for at, wanted in enumerate([set(kept), *(step.writes for step in steps)], -1):
        for block in sorted(wanted - places.keys() - recording.given.keys()):
            if spare := free[sizes[block]]:
                places[block] = spare.pop()
            else:
                # An odd number of cache lines, so that equal indices fall into different sets.
                places[block], end = end, end + CACHE_LINE * (-(-sizes[block] // CACHE_LINE) | 1)
        for block in sorted(steps[at].reads | wanted) if at >= 0 else ():
            if last_use[block] == at and block in places and block not in kept:
                free[sizes[block]].append(places[block])
    arena = aligned(end)
    own = {
        block: torch.from_numpy(arena[start : start + sizes[block]]).untyped_storage()
        for block, start in places.items()
    }
    return {**recording.given, **own}


def tensor_of(memory: Memory, view: View) -> Tensor:
    tensor = torch.empty(0, dtype=view.dtype, device="cpu")
    if view.block not in memory:  # Only its shape is read.
        return tensor.new_empty(()).expand(view.shape)
    tensor.set_(memory[view.block], view.offset, view.shape, view.strides)
    tensor = aten._neg_view(tensor) if view.is_neg else tensor
    return tensor.conj() if view.is_conj else tensor


def _copy_from(compute: Callable[[], Any], results: Sequence[Tensor]) -> None:
    values = compute()
    if isinstance(values, Tensor):
        results[0].copy_(values)
    else:
        for result, value in zip(results, tensors_in(values), strict=True):
            result.copy_(value)
