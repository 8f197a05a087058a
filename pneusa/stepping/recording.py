"""Records the ATen operations of one call, so that they can be repeated on fixed memory.

This is below autograd and `vmap`, so a derivative is recorded as any other function is. Views cost
nothing to repeat. Dead code is dropped, what is invariant is set apart, and memory is reused.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from pneusa.stepping.tracing import found, replaced, tensors_in

aten = torch.ops.aten
# `torch.NAME(…, out=)` takes ATen's arguments, and writes without a copy.
_WITH_OUT = {
    *("add", "sub", "mul", "div", "neg", "pow", "addcmul", "lerp", "sqrt", "exp", "log"),
    *("sin", "cos", "tanh", "sigmoid", "mm", "bmm", "addmm", "stack", "cat"),
}
_READING_ONLY_A_SHAPE = {
    f"{kind}_like" if like else f"new_{kind}"
    for kind in ("zeros", "ones", "empty", "full")
    for like in (True, False)
}


class Operation(NamedTuple):
    """`repeat()` computes `result` again, in place, from what its arguments hold by then."""

    name: str
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    result: Any
    repeat: Callable[[], object]


class Recording(NamedTuple):
    """Fill `constants`, repeat `setup`. Then fill `variables`, repeat `steps`, read `outputs`."""

    variables: list[Tensor]
    constants: list[Tensor]
    setup: list[Operation]
    steps: list[Operation]
    outputs: list[Tensor]
    nbytes: int


class _View(NamedTuple):
    """A tensor, as a view of a numbered block of memory."""

    block: int
    dtype: torch.dtype
    layout: tuple[int, tuple[int, ...], tuple[int, ...]]
    is_conj: bool
    is_neg: bool


class _Line(NamedTuple):
    function: Any
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    result: Any
    reads: set[int]
    writes: set[int]


def record(
    function: Callable[..., Sequence[Tensor]], variables: list[Tensor], constants: list[Tensor]
) -> Recording:
    """Of `function(*variables, *constants)`. The recording takes over those tensors' memory."""
    with _Recorder() as recorder:
        varying = {recorder.view(tensor).block for tensor in variables}
        outputs = [recorder.view(output) for output in function(*variables, *constants)]
    lines, needed = list[_Line](), {output.block for output in outputs}
    for line in reversed(recorder.lines):
        if line.writes & needed:
            needed |= line.reads
            lines.insert(0, line)
    # A block that is changed in place must also be made anew in each step.
    while (
        more := {b for line in lines if (line.reads | line.writes) & varying for b in line.writes}
        - varying
    ):
        varying |= more
    setup = [line for line in lines if not line.writes & varying]
    steps = _fused([line for line in lines if line.writes & varying], outputs)
    memory = _allocate(setup, steps, outputs, recorder)
    return Recording(
        variables,
        constants,
        [_operation(line, memory) for line in setup],
        [_operation(line, memory) for line in steps],
        [_tensor(memory, output) for output in outputs],
        sum(storage.nbytes() for storage in set(memory.values())),
    )


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.lines, self.sizes = list[_Line](), list[int]()
        # The memory that no recorded operation made.
        self.given: dict[int, torch.UntypedStorage] = {}
        self._blocks: WeakKeyDictionary[torch.UntypedStorage, int] = WeakKeyDictionary()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or PyTorch would import its compiler, which takes over a second."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is aten.mm.default and args[1].stride(-1) != 1:
            # The interpreter reads a matrix by rows. A constant one is copied once, in the setup.
            by_rows = {"memory_format": torch.contiguous_format}
            args = args[0], self.__torch_dispatch__(aten.clone.default, (), args[1:], by_rows)
        arguments, options = replaced((tuple(args), kwargs or {}), Tensor, self.view)
        result, known = func(*args, **(kwargs or {})), len(self.sizes)
        views = replaced(result, Tensor, partial(self.view, is_made=True))
        writes = {view.block for view in found(views, _View)}
        if func._schema.is_mutable or max(writes, default=-1) >= known:
            read = found([arguments, *options.values()], _View)
            is_blind = func.overloadpacket.__name__ in _READING_ONLY_A_SHAPE
            reads = set() if is_blind else {view.block for view in read}
            self.lines.append(_Line(func, arguments, options, views, reads, writes))
        return result

    def view(self, tensor: Tensor, *, is_made: bool = False) -> _View:
        if (storage := tensor.untyped_storage()) not in self._blocks:
            self._blocks[storage] = len(self.sizes)
            self.sizes.append(storage.nbytes())
            if not is_made:
                self.given[self._blocks[storage]] = storage
        layout = int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride()
        return _View(self._blocks[storage], tensor.dtype, layout, tensor.is_conj(), tensor.is_neg())


def _fused(lines: list[_Line], outputs: list[_View]) -> list[_Line]:
    """A product that only one sum reads joins it: a + b c is one pass over memory."""
    readers = Counter(view.block for line in lines for view in found(line.arguments, _View))
    readers.update(output.block for output in outputs)
    changed = {b for line in lines if line.function._schema.is_mutable for b in line.writes}
    products: dict[_View, int] = {}
    fused: dict[int, _Line] = {}
    for at, line in enumerate(lines):
        is_plain = all(isinstance(a, _View) and a.block not in changed for a in line.arguments)
        if line.function is aten.mul.Tensor and is_plain and readers[line.result.block] == 1:
            products[line.result] = at
        elif line.function is aten.add.Tensor and is_plain and not line.options:
            for total, term in (line.arguments, line.arguments[::-1]):
                if term in products:
                    product = fused.pop(products[term])
                    arguments, reads = (total, *product.arguments), {total.block, *product.reads}
                    line = _Line(
                        aten.addcmul.default, arguments, {}, line.result, reads, line.writes
                    )
                    break
        fused[at] = line
    return list(fused.values())


def _allocate(
    setup: list[_Line], steps: list[_Line], outputs: list[_View], recorder: _Recorder
) -> dict[int, torch.UntypedStorage]:
    """Memory for each block. Within a step, a block that is spent serves the next of its size."""
    memory, sizes = dict(recorder.given), recorder.sizes
    memory |= {b: torch.UntypedStorage(sizes[b]) for line in setup for b in line.writes}
    kept = {*memory, *(output.block for output in outputs)}
    last_use = {b: at for at, line in enumerate(steps) for b in line.reads | line.writes}
    free: dict[int, list[torch.UntypedStorage]] = defaultdict(list)
    for at, line in enumerate(steps):
        for block in line.writes - memory.keys():
            spare = free[sizes[block]]
            memory[block] = spare.pop() if spare else torch.UntypedStorage(sizes[block])
        for block in (line.reads | line.writes) - kept:
            if last_use[block] == at:
                free[sizes[block]].append(memory[block])
    return memory


def _tensor(memory: dict[int, torch.UntypedStorage], view: _View) -> Tensor:
    tensor = torch.empty(0, dtype=view.dtype, device="cpu")
    if view.block not in memory:  # Only its shape is read.
        return tensor.new_empty(()).expand(view.layout[1])
    tensor.set_(memory[view.block], *view.layout)
    tensor = aten._neg_view(tensor) if view.is_neg else tensor
    return tensor.conj() if view.is_conj else tensor


def _operation(line: _Line, memory: dict[int, torch.UntypedStorage]) -> Operation:
    parts = (line.arguments, line.options, line.result)
    arguments, options, result = replaced(parts, _View, partial(_tensor, memory))
    name, repeat = (
        line.function.overloadpacket.__name__,
        partial(line.function, *arguments, **options),
    )
    if name in _WITH_OUT:
        repeat = partial(getattr(torch, name), *arguments, **options, out=result)
    elif name in ("clone", "_to_copy") and result.is_complex() >= arguments[0].is_complex():
        repeat = partial(result.copy_, arguments[0])
    elif not line.function._schema.is_mutable:
        repeat = partial(_copy_from, repeat, tensors_in(result))
    return Operation(name, arguments, options, result, repeat)


def _copy_from(compute: Callable[[], Any], results: Sequence[Tensor]) -> None:
    values = compute()
    if isinstance(values, Tensor):
        results[0].copy_(values)
    else:
        for result, value in zip(results, tensors_in(values), strict=True):
            result.copy_(value)
