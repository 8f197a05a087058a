"""The time loop for small grids, where Python and dispatch take far longer than the arithmetic.

One step is recorded as PyTorch takes it, so no integrator, operator or equation is written twice.
The recording is repeated by PyTorch at first, and by the compiled interpreter once that pays.
"""

import os
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from pneusa.errors import InputError, warn
from pneusa.numerics.recording import Operation, is_ordinary, record

# PyTorch dispatches this many operations in the time that Numba takes to load, or to compile.
_OPERATIONS_TO_LOAD, _OPERATIONS_TO_COMPILE = 400_000, 4_000_000
# Counted and not timed, so that a script takes the same path, and rounds alike, in every run.
_dispatched = 0


class Loop:
    """Repeats a recorded `step(state, *weights, *drives)`."""

    def __init__(
        self, operations: list[Operation], inputs: Sequence[Tensor], weights: int, result: Tensor
    ) -> None:
        self._operations, self._result = operations, result
        self._state, self._weights = inputs[0], inputs[1 : 1 + weights]
        self._drives = inputs[1 + weights :]
        self._cost = sum(map(_dispatches, operations))
        self._loaded: Sequence[Tensor] = ()
        self._compiled: Callable[[Sequence[Tensor], Tensor], None] | None = None

    @classmethod
    def of(
        cls,
        step: Callable[..., Tensor],
        state: Tensor,
        weights: Sequence[Tensor],
        drives: Sequence[Tensor],
        *,
        check: bool,
    ) -> "Loop | None":
        """For inputs shaped like these; None if the step can't be repeated, or has a gradient.

        `check` is for foreign code, which may compute where a recording doesn't see it.
        """
        examples = [state, *weights, *drives]
        if not all(map(is_ordinary, examples)):
            return None
        inputs = [tensor.clone(memory_format=torch.contiguous_format) for tensor in examples]
        recorded = record(step, inputs)
        if not recorded or (recorded[1].shape, recorded[1].dtype) != (state.shape, state.dtype):
            return None
        loop = cls(recorded[0], inputs, len(weights), recorded[1])
        return None if check and not loop._reproduces(step, inputs) else loop

    def expect(self, steps: int, later: float = 0) -> None:
        """Compiles the loop if these steps, later ones and the process's so far repay that."""
        global _dispatched
        if self._compiled is None:
            _dispatched += steps * self._cost
            total = _dispatched + int(later * self._cost)
            if compiled := _compiler(total, self._state.dtype.to_real()):
                with torch.inference_mode():
                    self._compiled = compiled(
                        self._operations, self._state, self._drives, self._result
                    )

    def __call__(
        self, state: Tensor, weights: Sequence[Tensor], drives: Sequence[Tensor], steps: int
    ) -> Tensor:
        """The state after each step, in dimension 0. `drives` have a contiguous row for each."""
        states = state.new_empty((steps, *self._state.shape))
        for drive, buffer in zip(drives, self._drives, strict=True):
            # The interpreter would read whatever lies at their addresses.
            assert (drive.shape, drive.dtype) == ((steps, *buffer.shape), buffer.dtype)
        with torch.inference_mode():
            self._state.copy_(state)
            if weights is not self._loaded:
                for buffer, weight in zip(self._weights, weights, strict=True):
                    buffer.copy_(weight)
                self._loaded = weights
            (self._compiled or self._in_torch)(drives, states)
        return states

    def _in_torch(self, drives: Sequence[Tensor], states: Tensor) -> None:
        for reached, *now in zip(states, *drives, strict=True):
            for buffer, drive in zip(self._drives, now, strict=True):
                buffer.copy_(drive)
            self._repeat()
            reached.copy_(self._state.copy_(self._result))

    def _repeat(self) -> None:
        for operation in self._operations:
            operation.repeat()

    def _reproduces(self, step: Callable[..., Tensor], inputs: Sequence[Tensor]) -> bool:
        """Whether the recording gives exactly what the step does, for other inputs."""
        with torch.inference_mode():
            for tensor in inputs:
                tensor.mul_(0.99).add_(1e-4)
            try:
                self._repeat()
            except (TypeError, RuntimeError):
                return False
        return torch.equal(step(*inputs), self._result)


def _dispatches(operation: Operation) -> int:
    """What compiling it saves. PyTorch plans a transform each time, at a cost by its length."""
    is_transform = operation.name in ("fft_rfft", "fft_irfft")
    return 1 + operation.result.shape[-1] // 200 if is_transform else 1


def _compiler(operations: int, dtype: torch.dtype) -> Any:
    choice = os.environ.get("PNEUSA_COMPILED_LOOP") or "auto"
    if choice not in ("auto", "always", "never"):
        raise InputError(f"PNEUSA_COMPILED_LOOP must be auto, always or never, not '{choice}'.")
    if choice == "never" or (choice == "auto" and operations < _OPERATIONS_TO_LOAD):
        return None
    return _load(dtype, choice == "always" or operations >= _OPERATIONS_TO_COMPILE)


@cache
def _load(dtype: torch.dtype, even_uncached: bool) -> Any:
    """`CompiledLoop`, if it works here."""
    try:
        if not (import_module("pneusa.numerics.interpreter").IS_CACHED or even_uncached):
            return None
        compiled = import_module("pneusa.numerics.instructions").CompiledLoop
        state = torch.zeros(1, dtype=dtype, device="cpu")
        compiled([], state, [], state)([], state[None])
    except Exception as error:  # Numba refuses a newer NumPy, its cache may be damaged, and so on.
        warn(f"Small grids go on without the compiled loop, more slowly: {error!r}")
        return None
    return compiled
