"""The time loop on a CPU.

One step is recorded as PyTorch takes it, so no integrator, operator, equation or derivative is
written twice. The recording is compiled: transforms and matrix products become kernels, and all the
arithmetic between them is fused. The loop pauses for any other operation, which PyTorch does.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import NamedTuple

import torch
from torch import Tensor

from pneusa.kernels.linking import Call, Program
from pneusa.stepping.fusion import Fused, fused
from pneusa.stepping.lowering import Lowered, copied, lowered
from pneusa.stepping.recording import Line, allocate, hoisted, record, tensor_of

# The loops that are kept for later calls, and the memory that they may hold.
_MOST_LOOPS, _MOST_BYTES = 128, 2**30

Body = Callable[..., Sequence[Tensor]]

_loops: dict[object, "Loop"] = {}


class Stream(NamedTuple):
    """Step i reads or writes `rows[first + direction * (i & mask)]`."""

    rows: Tensor
    first: int = 0
    direction: int = 1
    mask: int = -1


class Loop:
    """Repeats `body(*rows, *constants)` for each row of some streams.

    The first `stacked` of its outputs go to the rows of other streams, and the rest are summed.

    Attributes:
        rows: The layouts of those first outputs.
        step: The calls of one step.
    """

    def __init__(
        self, body: Body, rows: Sequence[Tensor], constants: Sequence[Tensor], stacked: int
    ) -> None:
        examples = [torch.empty(t.shape, dtype=t.dtype, device="cpu") for t in (*rows, *constants)]
        with torch.no_grad():
            for example, given in zip(examples, (*rows, *constants), strict=True):
                example.copy_(given.detach())
            recording = record(body, examples)
        read, fixed = recording.inputs[: len(rows)], recording.inputs[len(rows) :]
        outputs, precision = recording.outputs, recording.outputs[0].dtype.to_real()
        self.rows, self._lock = outputs[:stacked], Lock()

        # Streams are copied to the step's inputs and from its outputs, and fusion drops the copies.
        outer = [recording.new(view.dtype, view.shape) for view in (*read, *outputs)]
        results = enumerate(map(copied, outer[len(read) :], outputs))
        operations: list[Lowered] = [*map(copied, read, outer), *lowered(recording, precision)]
        operations += [result._replace(adds=at >= stacked) for at, result in results]
        blocks, sums = [view.block for view in outer], outer[len(read) + stacked :]
        setup, step = fused(hoisted(operations, blocks), recording.blocks, blocks, precision)

        streams = {block: ~at for at, block in enumerate(blocks[: len(read) + stacked])}
        kept = {view.block for view in (*fixed, *sums)}.union(*(call.writes for call in setup))
        inner = [call._replace(writes=call.writes - streams.keys()) for call in step]
        self._memory = memory = allocate(recording, inner, kept)
        self._bytes = sum({part.data_ptr(): part.nbytes() for part in memory.values()}.values())
        self._constants, self._sums = ([tensor_of(memory, v) for v in own] for own in (fixed, sums))

        def linked(call: Fused | Line) -> Call | Callable[[], object]:
            if isinstance(call, Line):
                return call.in_torch(memory)
            places = [streams.get(b) or memory[b].data_ptr() + at for b, at in call.arrays]
            return Call(call.kernel, places)

        self._setup = Program([*map(linked, setup)])
        self.step = Program([*map(linked, step)], len(streams))

    @classmethod
    def of(
        cls, body: Body, rows: Sequence[Tensor], constants: Sequence[Tensor], stacked: int
    ) -> "Loop":
        """For inputs shaped like these. An equal body's loop is used again."""
        key = (body, len(rows), stacked, *[(t.shape, t.dtype) for t in (*rows, *constants)])
        if (loop := _loops.pop(key, None)) is None:
            for old in list(_loops):
                held = sum(kept._bytes for kept in list(_loops.values()))
                if len(_loops) < _MOST_LOOPS and held < _MOST_BYTES:
                    break
                _loops.pop(old, None)
            # A new thread is free of the caller's modes, hooks and transforms.
            with ThreadPoolExecutor(1) as thread:
                loop = thread.submit(cls, body, rows, constants, stacked).result()
        _loops[key] = loop
        return loop

    def __call__(
        self,
        sources: Sequence[Stream],
        constants: Sequence[Tensor],
        targets: Sequence[Stream],
        steps: int,
    ) -> list[Tensor]:
        """Fills the `targets`, and returns the sums. A step may read what an earlier one wrote."""
        streams = [*(own._replace(rows=_by_rows(own.rows)) for own in sources), *targets]
        with self._lock:
            for at, (rows, first, direction, mask) in enumerate(streams):
                stride = rows.stride(0) * rows.itemsize
                self.step.streams[at] = rows.data_ptr() + first * stride, direction * stride, mask
            with torch.inference_mode():
                for buffer, constant in zip(self._constants, constants, strict=True):
                    buffer.copy_(constant)
                for total in self._sums:
                    total.zero_()
                self._setup()
                self.step(steps)
            return [total.clone() for total in self._sums]


def latest_loop() -> Loop:
    """The one that was last asked for, to be inspected."""
    return next(reversed(_loops.values()))


def _by_rows(stream: Tensor) -> Tensor:
    """The same values, with each row as plain contiguous memory."""
    if stream._is_zerotensor():  # Autograd's zeros, which have no memory.
        return torch.zeros(stream.shape[1:], dtype=stream.dtype, device="cpu").expand(stream.shape)
    stream = stream.resolve_conj().resolve_neg()
    return stream if stream.is_contiguous() or stream[0].is_contiguous() else stream.contiguous()
