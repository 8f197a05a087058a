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

from pneusa.stepping.loop import Loop
from pneusa.values import forward_mode, is_live

T = TypeVar("T")
# Pure and hashable: from carries, streams' rows and constants to carries, rows and terms.
Body = Callable[..., Sequence[Tensor]]
Mask = tuple[bool, ...]


@dataclass(frozen=True)
class Scan:
    """Called with the first carries, the streams and the constants.

    It returns each carry's history, with the first one in its place, then the body's rows stacked,
    then the sums of its terms. Steps are in dimension 0.

    Attributes:
        carries: How many carries the body has; `streams` and `rows` likewise.
        reverse: Whether it goes from the last step to the first.
    """

    body: Body
    steps: int
    carries: int = 1
    streams: int = 0
    rows: int = 0
    reverse: bool = False

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _Scan.apply(self, *inputs) if any(map(is_live, inputs)) else self.run(inputs)

    def run(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Without derivatives."""
        carries, streams, constants = _split(inputs, self.carries, self.streams)
        examples = [*carries, *(stream[0] for stream in streams)]
        loop = Loop.of(self.body, examples, constants, self.carries + self.rows)
        histories = [carry.new_empty((self.steps + 1, *carry.shape)) for carry in carries]
        for history, carry in zip(histories, carries, strict=True):
            history[self.first] = carry
        rows = [row.new_empty((self.steps, *row.shape)) for row in loop.rows[self.carries :]]
        sums = loop(
            [*map(self.before, histories), *streams],
            constants,
            [*map(self.after, histories), *rows],
            reverse=self.reverse,
        )
        return (*histories, *rows, *sums)

    @property
    def first(self) -> int:
        """Where a history holds the first carry."""
        return -self.reverse

    def before(self, history: Tensor) -> Tensor:
        """The carry that each step starts from."""
        return history[1:] if self.reverse else history[:-1]

    def after(self, history: Tensor) -> Tensor:
        return history[:-1] if self.reverse else history[1:]


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(scan: Scan, *inputs: Tensor) -> tuple[Tensor, ...]:
        return scan.run(inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: tuple[Tensor, ...]) -> None:
        ctx.scan = scan = inputs[0]
        saved = (*outputs[: scan.carries], *inputs[1 + scan.carries :])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.outputs = [(output.shape, output.dtype) for output in outputs]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        """The discrete adjoint: λᵢ = (∂body/∂carry)ᵀ λᵢ₊₁ + gᵢ, for the history's gradient g."""
        scan: Scan = ctx.scan
        histories, streams, constants = _split(ctx.saved_tensors, scan.carries, scan.streams)
        filled = [
            histories[0].new_zeros(shape, dtype=dtype) if gradient is None else gradient
            for gradient, (shape, dtype) in zip(gradients, ctx.outputs, strict=True)
        ]
        of_histories, of_rows, of_sums = _split(filled, scan.carries, scan.rows)
        wanted = (True,) * scan.carries + tuple(ctx.needs_input_grad[1 + scan.carries :])
        read = [*map(scan.before, histories), *streams, *map(scan.before, of_histories), *of_rows]
        adjoint = Scan(
            _Adjoint(replace(scan, steps=0), wanted),
            scan.steps,
            scan.carries,
            len(read),
            sum(wanted[scan.carries :][: scan.streams]),
            not scan.reverse,
        )
        found = adjoint(*(g[adjoint.first] for g in of_histories), *read, *constants, *of_sums)
        found = (
            *(history[scan.first] for history in found[: scan.carries]),
            *found[scan.carries :],
        )
        return None, *_scattered(found, wanted, [None] * len(wanted))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        """The linearised recurrence, with the stored carries as its background."""
        scan: Scan = ctx.scan
        with forward_mode(ctx.saved_tensors) as saved:
            histories, streams, constants = _split(saved, scan.carries, scan.streams)
            of_carries, of_streams, of_constants = _split(tangents, scan.carries, scan.streams)
            first = [
                torch.zeros_like(history[0]) if tangent is None else tangent
                for tangent, history in zip(of_carries, histories, strict=True)
            ]
            moved = (True,) * scan.carries + tuple(t is not None for t in tangents[scan.carries :])
            read = [*map(scan.before, histories), *streams, *_given(of_streams)]
            linear = replace(scan, body=_Tangent(replace(scan, steps=0), moved), streams=len(read))
            return linear(*first, *read, *constants, *_given(of_constants))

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
        return outputs, tuple(int(at < scan.carries + scan.rows) for at in range(len(outputs)))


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
    """The body of a scan's tangent, for tangents of the `moved` inputs."""

    scan: Scan
    moved: Mask

    def __call__(self, *arguments: Tensor) -> Sequence[Tensor]:
        carries, streams = self.scan.carries, self.scan.streams
        constants = len(self.moved) - carries - streams
        of_carries, read, of_streams, fixed, of_constants = _split(
            arguments, carries, carries + streams, sum(self.moved[carries:][:streams]), constants
        )
        # The transpose of the adjoint, as forward mode can't be nested within a user's.
        outputs, pull_back = _pull_back(self.scan.body, [*read, *fixed], self.moved)
        push_forward = torch.func.vjp(pull_back, tuple(map(torch.zeros_like, outputs)))[1]
        return push_forward((*of_carries, *of_streams, *of_constants))[0]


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


def _given(tangents: Sequence[Tensor | None]) -> list[Tensor]:
    return [tangent for tangent in tangents if tangent is not None]
