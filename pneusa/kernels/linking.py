"""Compiles kernels for this processor, and runs a list of them for many steps.

The threads are PyTorch's own OpenMP team. A second pool would compete with that one, whose threads
spin for a while after each of its operations.
"""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from hashlib import sha1
from threading import Lock, get_ident
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
import torch

from pneusa.errors import InputError, warn
from pneusa.kernels.builder import Kernel, Target

# The least work for a thread, as in ATen's `parallel_for`.
GRAIN = 2**15
CACHE_LINE = 64

_DRIVER = """
; The kernel, its arrays, its items, its threads, the scratch, each one's share of that, the team.
%call = type {ptr, ptr, i64, i64, ptr, i64, ptr}
; GOMP_parallel, omp_get_thread_num and omp_get_num_threads.
%team = type {ptr, ptr, ptr}
; A place among the arrays, and a stream: its address is start + stride * (step & mask).
%move = type {ptr, ptr}
%stream = type {i64, i64, i64}

define void @share(ptr %at) {
  %call = load %call, ptr %at
  %kernel = extractvalue %call %call, 0
  %arrays = extractvalue %call %call, 1
  %items = extractvalue %call %call, 2
  %scratch = extractvalue %call %call, 4
  %each = extractvalue %call %call, 5
  %team.at = extractvalue %call %call, 6
  %team = load %team, ptr %team.at
  %number.of = extractvalue %team %team, 1
  %count.of = extractvalue %team %team, 2
  %number.short = call i32 %number.of()
  %count.short = call i32 %count.of()
  %number = zext i32 %number.short to i64
  %count = zext i32 %count.short to i64
  %before = mul i64 %items, %number
  %after = add i64 %before, %items
  %first = udiv i64 %before, %count
  %last = udiv i64 %after, %count
  %skipped = mul i64 %each, %number
  %own = getelementptr i8, ptr %scratch, i64 %skipped
  call void %kernel(ptr %arrays, i64 %first, i64 %last, ptr %own)
  ret void
}

; Counts calls from %start. It returns at %end, or at a call that has no kernel.
define i64 @run(ptr %calls, i64 %length, ptr %moves, i64 %moving, i64 %start, i64 %end) {
entry:
  %step.first = udiv i64 %start, %length
  %index.first = urem i64 %start, %length
  br label %next
next:
  %position = phi i64 [%start, %entry], [%position.next, %done]
  %step = phi i64 [%step.first, %entry], [%step.next, %done]
  %index = phi i64 [%index.first, %entry], [%index.next, %done]
  %is.over = icmp eq i64 %position, %end
  br i1 %is.over, label %return, label %begin
begin:
  %is.new = icmp eq i64 %index, 0
  %moved.first = select i1 %is.new, i64 0, i64 %moving
  br label %moves.left
moves.left:
  %moved = phi i64 [%moved.first, %begin], [%moved.next, %one.move]
  %has.moved = icmp eq i64 %moved, %moving
  br i1 %has.moved, label %fetch, label %one.move
one.move:
  %move.at = getelementptr %move, ptr %moves, i64 %moved
  %move = load %move, ptr %move.at
  %place = extractvalue %move %move, 0
  %stream.at = extractvalue %move %move, 1
  %stream = load %stream, ptr %stream.at
  %origin = extractvalue %stream %stream, 0
  %stride = extractvalue %stream %stream, 1
  %mask = extractvalue %stream %stream, 2
  %row = and i64 %step, %mask
  %distance = mul i64 %row, %stride
  %address = add i64 %origin, %distance
  store i64 %address, ptr %place
  %moved.next = add i64 %moved, 1
  br label %moves.left
fetch:
  %at = getelementptr %call, ptr %calls, i64 %index
  %call = load %call, ptr %at
  %kernel = extractvalue %call %call, 0
  %threads = extractvalue %call %call, 3
  switch i64 %threads, label %together [i64 0, label %return  i64 1, label %alone]
alone:
  %arrays = extractvalue %call %call, 1
  %items = extractvalue %call %call, 2
  %scratch = extractvalue %call %call, 4
  call void %kernel(ptr %arrays, i64 0, i64 %items, ptr %scratch)
  br label %done
together:
  %team.at = extractvalue %call %call, 6
  %parallel = load ptr, ptr %team.at
  %threads.short = trunc i64 %threads to i32
  call void %parallel(ptr @share, ptr %at, i32 %threads.short, i32 0)
  br label %done
done:
  %position.next = add i64 %position, 1
  %following = add i64 %index, 1
  %wraps = icmp eq i64 %following, %length
  %index.next = select i1 %wraps, i64 0, i64 %following
  %carry = zext i1 %wraps to i64
  %step.next = add i64 %step, %carry
  br label %next
return:
  ret i64 %position
}
"""

_lock = Lock()
# By name, which is a hash of the text.
_compiled: dict[str, int] = {}


class Call(NamedTuple):
    """A kernel with its arrays: each an address, or the negative of 1 + the number of a stream."""

    kernel: Kernel
    arrays: Sequence[int]


class Program:
    """Calls of kernels and of Python functions, in order, on memory that the caller keeps.

    Attributes:
        streams: A row for each, to be filled in: its address is start + stride × (step & mask).
    """

    def __init__(self, calls: Sequence[Call | Callable[[], object]], streams: int = 0) -> None:
        self.calls, self.streams = calls, np.zeros((streams, 3), np.int64)
        native = {at: call for at, call in enumerate(calls) if isinstance(call, Call)}
        self._table, self._arrays, moves = np.zeros((len(calls), 7), np.int64), [], []
        self._most, self._threads = np.zeros(len(calls), np.int64), 0
        addresses = _addresses([call.kernel for call in native.values()])
        for (at, (kernel, given)), address in zip(native.items(), addresses, strict=True):
            self._arrays.append(arrays := np.array([kernel.table.ctypes.data, *given], np.int64))
            self._table[at, :3] = address, arrays.ctypes.data, kernel.items
            self._table[at, 5] = -(-kernel.scratch // CACHE_LINE) * CACHE_LINE
            self._most[at] = max(1, min(kernel.items, kernel.work // GRAIN))
            moves += [
                (arrays[place:].ctypes.data, self.streams[~number].ctypes.data)
                for place, number in enumerate(given, 1)
                if number < 0
            ]
        self._table[:, 6], self._moves = _team().ctypes.data, np.array(moves, np.int64)
        self._given = self._table.ctypes.data, len(calls), self._moves.ctypes.data, len(moves)

    def __call__(self, steps: int = 1) -> None:
        if (threads := torch.get_num_threads() if _team().any() else 1) != self._threads:
            self._scratch = aligned(threads * int(self._table[:, 5].max(initial=0)))
            self._table[:, 3], self._threads = self._most.clip(max=threads), threads
            self._table[:, 4] = self._scratch.ctypes.data
        run, calls, position, end = _driver(), self.calls, 0, steps * len(self.calls)
        while position < end and (position := run(*self._given, position, end)) < end:
            calls[position % len(calls)]()  # type: ignore[operator]
            position += 1


def run(kernel: Kernel, *addresses: int) -> None:
    """Once, on these arrays."""
    program = _single(kernel, len(addresses), get_ident())
    program.streams[:, 0] = addresses
    program()


@lru_cache(maxsize=64)
def _single(kernel: Kernel, arrays: int, thread: int) -> Program:
    return Program([Call(kernel, [~at for at in range(arrays)])], arrays)


def choice() -> str:
    """When to compile: auto, always or never."""
    given = os.environ.get("PNEUSA_COMPILED_LOOP") or "auto"
    if given not in ("auto", "always", "never"):
        raise InputError(f"PNEUSA_COMPILED_LOOP must be auto, always or never, not '{given}'.")
    return given if given == "never" or _works() else "never"


@cache
def _works() -> bool:
    try:
        _driver()
    except (OSError, RuntimeError) as error:  # Some systems let no program write its own code.
        warn(f"Solves go on without the compiled loop, more slowly: {error!r}")
        return False
    return True


def aligned(size: int) -> np.ndarray:
    """So many bytes, from the start of a cache line."""
    memory = np.empty(size + CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE :][:size]


def host(itemsize: int) -> Target:
    """This processor, by the instructions that it has."""
    features = _features()
    vector_bytes = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    return Target(itemsize, vector_bytes, 16 if "+sse2" in features and vector_bytes < 64 else 32)


@cache
def _features() -> list[str]:
    try:
        return list(llvm.get_host_cpu_features().flatten().split(","))
    except RuntimeError:  # Some systems don't tell.
        return []


@cache
def _engine() -> llvm.ExecutionEngine:
    llvm.check_jit_execution()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), ",".join(_features()), opt=1, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_DRIVER), machine)
    engine.finalize_object()
    return engine


@cache
def _driver() -> Callable[..., int]:
    with _lock:
        return ctypes.CFUNCTYPE(*[ctypes.c_int64] * 7)(_engine().get_function_address("run"))


@cache
def _team() -> np.ndarray:
    """Every OpenMP runtime has GNU's interface. Zeros, where PyTorch's isn't to be found."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        functions = library.GOMP_parallel, library.omp_get_thread_num, library.omp_get_num_threads
    except (OSError, AttributeError):
        return np.zeros(3, np.int64)
    return np.array([ctypes.cast(f, ctypes.c_void_p).value for f in functions], np.int64)


def _addresses(kernels: Sequence[Kernel]) -> Iterator[int]:
    """Compiles those that are new."""
    names = [f"{kernel.name}_{sha1(kernel.text.encode()).hexdigest()}" for kernel in kernels]
    with _lock:
        if new := {n: k.text for n, k in zip(names, kernels, strict=True) if n not in _compiled}:
            arguments = "ptr %arrays, i64 %first, i64 %last, ptr %scratch"
            texts = (f"define void @{n}({arguments}) nounwind {{\n{t}\n}}" for n, t in new.items())
            module, engine = llvm.parse_assembly("\n".join(texts)), _engine()
            module.verify()
            engine.add_module(module)
            engine.finalize_object()
            _compiled.update({name: engine.get_function_address(name) for name in new})
            # The machine code stays.
            engine.remove_module(module)
    return map(_compiled.__getitem__, names)
