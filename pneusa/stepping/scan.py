"""A loop as one differentiable operation, as JAX's `lax.scan` is.

    carry[i + 1], row[i], term[i] = body(carry[i], stream[i], constants)

The adjoint, the tangent and the batched form of a scan are scans too, of a body that derives from
its own. So they compose to any order, and all run in the same compiled `Loop`. Only the carries are
stored: a derivative computes each step's stages again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, compress, pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from pneusa.machine.memory import allocate
from pneusa.spaces.bases import CPU
from pneusa.stepping.loop import Loop, Stream
from pneusa.values import forward_mode, is_wanted, is_wrapped

T = TypeVar("T")
# Pure and hashable: from carries, streams' rows and constants to carries, rows and terms.
Body = Callable[..., Sequence[Tensor]]
Mask = tuple[bool, ...]


@dataclass(frozen=True)
class Scan:
    """Called with the first carries, the streams and the constants.

    It returns the last carries, each carry's history with the first one in its place, the body's
    rows stacked, and the sums of its terms. Steps are in dimension 0.

    Attributes:
        carries: How many carries the body has; `streams` and `rows` likewise.
        reverse: Whether it goes from the last step to the first.
        keeps: Whether the histories are wanted. If not, they may hold anything.
    """

    body: Body
    steps: int
    carries: int = 1
    streams: int = 0
    rows: int = 0
    reverse: bool = False
    keeps: bool = True

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if not any(map(is_wanted, inputs)):
            return self.run(inputs)
        if any(is_wrapped(x) or (x.requires_grad and torch.is_grad_enabled()) for x in inputs):
            return _Scan.apply(replace(self, keeps=True), *inputs)
        return self._with_tangents(inputs)

    def _with_tangents(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Of dual tensors. Beside the values, the tangents need no history and no stage again."""
        values, tangents = zip(*map(forward_ad.unpack_dual, inputs), strict=True)
        count, (carries, streams, constants) = (
            self.carries,
            _split(values, self.carries, self.streams),
        )
        first, of_streams, of_constants, moved = self.tangents(tangents, carries)
        body = _Tangent(replace(self, steps=0), moved, is_joint=True)
        joint = replace(self, body=body, carries=2 * count, rows=2 * self.rows)
        read = [*streams, *of_streams]
        found = replace(joint, streams=len(read))(
            *first, *carries, *read, *constants, *of_constants
        )
        groups = _split(found, 2 * count, 2 * count, 2 * self.rows)
        halves = (_split(group, len(group) // 2) for group in groups)
        return tuple(dual for ours, own in halves for dual in map(forward_ad.make_dual, own, ours))

    def tangents(
        self, tangents: Sequence[Tensor | None], carries: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor], Mask]:
        """Those of all carries, those that streams and constants have, and which those are."""
        of_carries, *others = _split(tangents, self.carries, self.streams)
        pairs = zip(of_carries, carries, strict=True)
        first = [torch.zeros_like(carry) if own is None else own for own, carry in pairs]
        of_streams, of_constants = ([t for t in own if t is not None] for own in others)
        moved = (True,) * self.carries + tuple(t is not None for t in tangents[self.carries :])
        return first, of_streams, of_constants, moved

    def run(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Without derivatives."""
        carries, streams, constants = _split(inputs, self.carries, self.streams)
        steps, examples = self.steps, [*carries, *(stream[0] for stream in streams)]
        loop = Loop.of(self.body, examples, constants, self.carries + self.rows)
        histories = [_stacked(steps + 1 if self.keeps else 2, carry) for carry in carries]
        rows = [_stacked(steps, row) for row in loop.rows[self.carries :]]
        # The first row of a stream, the way on from there, and the mask; see `Stream`.
        each = (steps - 1, -1, -1) if self.reverse else (0, 1, -1)
        before, after = ((each[0] + side, *each[1:]) for side in (self.reverse, not self.reverse))
        last = 0 if self.reverse else steps
        if not self.keeps:
            before, after, last = (0, 1, 1), (1, -1, 1), steps % 2
        for history, carry in zip(histories, carries, strict=True):
            history[before[0]] = carry.detach()
        sums = loop(
            [*(Stream(own, *before) for own in histories), *(Stream(s, *each) for s in streams)],
            constants,
            [*(Stream(own, *after) for own in histories), *(Stream(own, *each) for own in rows)],
            steps,
        )
        # Copies, as a view would keep all the others in memory.
        return (*(history[last].clone() for history in histories), *histories, *rows, *sums)

    def before(self, history: Tensor) -> Tensor:
        """The carry that each step starts from."""
        return history[1:] if self.reverse else history[:-1]


def _stacked(count: int, like: Any) -> Tensor:
    return allocate((count, *like.shape), like.dtype, CPU).detach()


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(scan: Scan, *inputs: Tensor) -> tuple[Tensor, ...]:
        return scan.run(inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: tuple[Tensor, ...]) -> None:
        ctx.scan = scan = inputs[0]
        saved = (*outputs[scan.carries : 2 * scan.carries], *inputs[1 + scan.carries :])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.outputs = [(output.shape, output.dtype) for output in outputs]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        """The discrete adjoint: λᵢ = (∂body/∂carry)ᵀ λᵢ₊₁ + gᵢ, for the history's gradient g."""
        scan: Scan = ctx.scan
        histories, streams, constants = _split(ctx.saved_tensors, scan.carries, scan.streams)
        # One row of zeros serves every step.
        filled = [
            histories[0].new_zeros(shape[1:], dtype=dtype).expand(shape) if g is None else g
            for g, (shape, dtype) in zip(gradients, ctx.outputs, strict=True)
        ]
        of_last, of_histories, of_rows, of_sums = _split(filled, *[scan.carries] * 2, scan.rows)
        wanted = (True,) * scan.carries + tuple(ctx.needs_input_grad[1 + scan.carries :])
        read = [*map(scan.before, histories), *streams, *map(scan.before, of_histories), *of_rows]
        adjoint = Scan(
            _Adjoint(replace(scan, steps=0), wanted),
            scan.steps,
            scan.carries,
            len(read),
            sum(wanted[scan.carries :][: scan.streams]),
            not scan.reverse,
            keeps=False,
        )
        first = (g + own[scan.reverse - 1] for g, own in zip(of_last, of_histories, strict=True))
        found = adjoint(*first, *read, *constants, *of_sums)
        found = (*found[: scan.carries], *found[2 * scan.carries :])
        return None, *_scattered(found, wanted, [None] * len(wanted))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        """The linearised recurrence, with the stored carries as its background."""
        scan: Scan = ctx.scan
        with forward_mode(ctx.saved_tensors) as saved:
            histories, streams, constants = _split(saved, scan.carries, scan.streams)
            first, of_streams, of_constants, moved = scan.tangents(
                tangents, [h[0] for h in histories]
            )
            read = [*map(scan.before, histories), *streams, *of_streams]
            linear = replace(scan, body=_Tangent(replace(scan, steps=0), moved), streams=len(read))
            return linear(*first, *read, *constants, *of_constants)

    @staticmethod
    def vmap(info: Any, dims: Any, scan: Scan, *inputs: Tensor) -> Any:
        batched = []
        for at, (tensor, dim) in enumerate(zip(inputs, dims[1:], strict=True)):
            if dim is not None:
                tensor = tensor.movedim(dim, int(0 <= at - scan.carries < scan.streams))
            elif at < scan.carries:
                tensor = tensor.expand(info.batch_size, *tensor.shape)
            batched.append(tensor)
        mapped = tuple(at < scan.carries or dim is not None for at, dim in enumerate(dims[1:]))
        outputs = replace(scan, body=_Batched(scan.body, mapped))(*batched)
        places = range(-scan.carries, len(outputs) - scan.carries)
        return outputs, tuple(int(0 <= at < scan.carries + scan.rows) for at in places)


@dataclass(frozen=True)
class _Adjoint:
    """The body of a scan's adjoint. It gives the gradients of the `wanted` inputs."""

    scan: Scan
    wanted: Mask

    def __call__(self, *arguments: Tensor) -> list[Tensor]:
        carries, streams = self.scan.carries, self.scan.streams
        constants = len(self.wanted) - carries - streams
        adjoints, read, sources, of_rows, fixed, of_sums = _split(
            arguments, carries, carries + streams, carries, self.scan.rows, constants
        )
        pull_back = _pull_back(self.scan.body, [*read, *fixed], self.wanted)[1]
        found = pull_back((*adjoints, *of_rows, *of_sums))
        return [*map(torch.add, found, sources), *found[carries:]]


@dataclass(frozen=True)
class _Tangent:
    """The body of a scan's tangent, for tangents of the `moved` inputs.

    If it `is_joint`, each kind of its outputs is followed by the scan's own.
    """

    scan: Scan
    moved: Mask
    is_joint: bool = False

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        carries, streams = self.scan.carries, self.scan.streams
        constants = len(self.moved) - carries - streams
        of_carries, read, of_streams, fixed, of_constants = _split(
            arguments, carries, carries + streams, sum(self.moved[carries:][:streams]), constants
        )
        # The transpose of the adjoint, as forward mode can't be nested within a user's.
        outputs, pull_back = _pull_back(self.scan.body, [*read, *fixed], self.moved)
        push_forward = torch.func.vjp(pull_back, tuple(map(torch.zeros_like, outputs)))[1]
        found = push_forward((*of_carries, *of_streams, *of_constants))[0]
        kinds = (_split(own, carries, self.scan.rows) for own in (found, outputs))
        return (
            [x for a, b in zip(*kinds, strict=True) for x in (*a, *b)] if self.is_joint else found
        )


@dataclass(frozen=True)
class _Batched:
    body: Body
    mapped: Mask

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        dims = tuple(0 if is_mapped else None for is_mapped in self.mapped)
        return torch.func.vmap(self.body, dims)(*arguments)


def _pull_back(body: Body, inputs: Sequence[Tensor], wanted: Mask) -> Any:
    """The body's outputs, and its vector–Jacobian product for the wanted inputs."""
    return torch.func.vjp(
        lambda *chosen: tuple(body(*_scattered(chosen, wanted, inputs))), *compress(inputs, wanted)
    )


def _split(items: Sequence[T], *counts: int) -> list[Sequence[T]]:
    """Into groups of these lengths, and the rest."""
    return [items[a:b] for a, b in pairwise([0, *accumulate(counts), len(items)])]


def _scattered(chosen: Iterable[T], mask: Mask, others: Sequence[T]) -> list[T]:
    remaining = iter(chosen)
    return [next(remaining) if taken else other for taken, other in zip(mask, others, strict=True)]
