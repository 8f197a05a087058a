"""The time loop for small grids, where Python and dispatch take far longer than the arithmetic.

One step is recorded as PyTorch takes it, so no integrator, operator, equation or derivative is
written twice. The recording is repeated by PyTorch at first, and by the compiled interpreter once
that pays.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

import torch
from torch import Tensor

from pneusa.errors import InputError, warn
from pneusa.stepping.recording import record

# PyTorch dispatches this many operations in the time that Numba takes to load, or to compile.
OPERATIONS_TO_LOAD, _OPERATIONS_TO_COMPILE = 300_000, 3_000_000
# The loops that are kept for later calls, and the memory that they may hold.
_MOST_LOOPS, _MOST_BYTES = 128, 2**28

_loops: dict[object, "Loop"] = {}
# Counted and not timed, so that a script takes the same path, and rounds alike, in every run.
_dispatched, _expected = 0, 0.0


class Loop:
    """Repeats `body(*rows, *constants)` for each row of some streams.

    The first `stacked` of its outputs go to the rows of other streams, and the rest are summed.
    """

    def __init__(
        self,
        body: Callable[..., Sequence[Tensor]],
        rows: Sequence[Tensor],
        constants: Sequence[Tensor],
        stacked: int,
    ) -> None:
        def step(*inputs: Tensor) -> list[Tensor]:
            outputs = body(*inputs)
            return [
                *(o.resolve_conj().resolve_neg().contiguous() for o in outputs[:stacked]),
                *outputs[stacked:],
            ]

        def buffer(example: Tensor) -> Tensor:
            return torch.empty(example.shape, dtype=example.dtype, device="cpu").copy_(
                example.detach()
            )

        with torch.no_grad():
            self._recording = record(step, [*map(buffer, rows)], [*map(buffer, constants)])
        self.rows, self._terms = (
            self._recording.outputs[:stacked],
            self._recording.outputs[stacked:],
        )
        self._sums = [torch.zeros(t.shape, dtype=t.dtype, device="cpu") for t in self._terms]
        self._compiled: Callable[..., None] | None = None
        self._lock, self._precision = Lock(), self.rows[0].dtype.to_real()
        with torch.no_grad():
            self._set_up(self._recording.constants)

    @classmethod
    def of(
        cls,
        body: Callable[..., Sequence[Tensor]],
        rows: Sequence[Tensor],
        constants: Sequence[Tensor],
        stacked: int,
    ) -> "Loop":
        """For inputs shaped like these. An equal body's loop is used again."""
        key = (body, len(rows), stacked, *[(t.shape, t.dtype) for t in (*rows, *constants)])
        if (loop := _loops.pop(key, None)) is None:
            # A new thread is free of the caller's modes, hooks and transforms.
            with ThreadPoolExecutor(1) as thread:
                loop = thread.submit(cls, body, rows, constants, stacked).result()
            for old in list(_loops):
                held = sum(kept._recording.nbytes for kept in list(_loops.values()))
                if len(_loops) < _MOST_LOOPS and held < _MOST_BYTES:
                    break
                _loops.pop(old, None)
        _loops[key] = loop
        return loop

    def __call__(
        self,
        sources: Sequence[Tensor],
        constants: Sequence[Tensor],
        targets: Sequence[Tensor],
        *,
        reverse: bool,
    ) -> list[Tensor]:
        """Fills the `targets`, and returns the sums. A step may read what an earlier one wrote."""
        global _dispatched
        recording = self._recording
        with self._lock:
            compiler = _compiler(self._precision)
            if compiler and self._compiled is None:
                with torch.no_grad():
                    self._compiled = compiler(recording, len(self.rows), self._sums)
            if constants or self._sums:
                with torch.inference_mode():
                    self._set_up(constants)
            if compiler and self._compiled:
                self._compiled(sources, targets, reverse)
            else:
                _dispatched += len(targets[0]) * len(recording.steps)
                self._in_torch(sources, targets, reverse)
            return [total.clone() for total in self._sums]

    def _set_up(self, constants: Sequence[Tensor]) -> None:
        for buffer, constant in zip(self._recording.constants, constants, strict=True):
            buffer.copy_(constant)
        for operation in self._recording.setup:
            operation.repeat()
        for total in self._sums:
            total.zero_()

    @torch.inference_mode()
    def _in_torch(
        self, sources: Sequence[Tensor], targets: Sequence[Tensor], reverse: bool
    ) -> None:
        recording, steps = self._recording, range(len(targets[0]))
        repeats = [operation.repeat for operation in recording.steps]
        for step in reversed(steps) if reverse else steps:
            for buffer, source in zip(recording.variables, sources, strict=True):
                buffer.copy_(source[step])
            for repeat in repeats:
                repeat()
            for target, row in zip(targets, self.rows, strict=True):
                target[step] = row
            for total, term in zip(self._sums, self._terms, strict=True):
                total.add_(term)


def expect(operations: float) -> None:
    """Says that about so many operations are to come, which may repay compiling them at once."""
    global _expected
    _expected = max(_expected, _dispatched + operations)


def _compiler(dtype: torch.dtype) -> Any:
    choice, operations = (
        os.environ.get("PNEUSA_COMPILED_LOOP") or "auto",
        max(_dispatched, _expected),
    )
    if choice not in ("auto", "always", "never"):
        raise InputError(f"PNEUSA_COMPILED_LOOP must be auto, always or never, not '{choice}'.")
    if choice == "never" or (choice == "auto" and operations < OPERATIONS_TO_LOAD):
        return None
    return _load(dtype, choice == "always" or operations >= _OPERATIONS_TO_COMPILE)


@cache
def _load(dtype: torch.dtype, even_uncached: bool) -> Any:
    """`CompiledLoop`, if it works here."""
    try:
        interpreter = import_module("pneusa.stepping.interpreter")
        if not (interpreter.IS_CACHED or even_uncached):
            return None
        interpreter.load(torch.zeros(1, dtype=dtype, device="cpu").numpy())
    except Exception as error:  # Numba refuses a newer NumPy, its cache may be damaged, and so on.
        warn(f"Small grids go on without the compiled loop, more slowly: {error!r}")
        return None
    return import_module("pneusa.stepping.instructions").CompiledLoop
