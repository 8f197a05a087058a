"""Translates recorded ATen operations into the interpreter's instructions.

Sums, products, copies and transforms are translated. The interpreter pauses for any other
operation, and for those large enough that PyTorch's kernels are faster.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.stepping import interpreter
from pneusa.stepping.interpreter import (
    COMPLEX,
    DIMENSIONS,
    FFT,
    IFFT,
    IRFFT,
    MOVE,
    PAUSE,
    PRODUCT,
    REAL,
    RFFT,
)
from pneusa.stepping.recording import Operation, Recording

# Beyond these, PyTorch is faster: the values of a result, the multiplications in a matrix product,
# and the rows that a matrix multiplies.
_VALUES, _MULTIPLICATIONS, _ROWS = 2**16, 2**15, 3
# Up to this many values in all, FFTs of single rows are faster than one of them all.
_SHORT_ROWS = 512
_WIDTH = 1 + 2 * DIMENSIONS
_UNUSED = [0] * _WIDTH

Value = Tensor | float | complex


class _LeftToTorch(Exception):
    """An operation that has no instructions."""


class _Array(NamedTuple):
    address: int
    shape: Sequence[int]
    strides: Sequence[int]

    @classmethod
    def of(cls, tensor: Tensor) -> "_Array":
        return cls(tensor.data_ptr(), tensor.shape, tensor.stride())

    def row(self) -> list[int]:
        if (missing := DIMENSIONS - len(self.shape)) < 0:
            raise _LeftToTorch
        return [self.address, *[1] * missing, *self.shape, *[0] * missing, *self.strides]


class CompiledLoop:
    """Repeats a recording's steps. The first `stacked` outputs go to streams, others to `sums`."""

    def __init__(self, recording: Recording, stacked: int, sums: Sequence[Tensor]) -> None:
        code = _Code(recording.outputs[0].dtype.to_real())
        rows, terms = recording.outputs[:stacked], recording.outputs[stacked:]
        adding = [
            Operation("add", (total, term), {}, total, partial(total.add_, term))
            for total, term in zip(sums, terms, strict=True)
        ]
        for buffer in recording.variables:
            code.move(buffer)
        self._pauses: dict[int, Callable[[], object]] = {}
        for operation in (*recording.steps, *adding):
            if not code.translate(operation):
                self._pauses[len(code.lines)] = operation.repeat
                code.emit([PAUSE], [])
        for row in rows:
            code.move(row)
        self._held = recording, code.held
        self._code = np.array(code.lines, np.int64).reshape(len(code.lines), -1, _WIDTH)
        self._weights = torch.tensor(code.weights, dtype=code.dtype, device="cpu").numpy()
        self._complexes = self._weights[:1] * 1j
        self._streams = [*self._code[: len(recording.variables), 2], *self._code[-stacked:, 1]]

    def __call__(self, sources: Sequence[Tensor], targets: Sequence[Tensor], reverse: bool) -> None:
        """A step for each row of the `targets`, whose rows must be contiguous."""
        code, position, steps = self._code, 0, len(targets[0])
        streams = [*map(_by_rows, sources), *targets]
        for operand, stream in zip(self._streams, streams, strict=True):
            stride = stream.stride(0) * stream.itemsize
            operand[0] = stream.data_ptr() + reverse * (steps - 1) * stride
            operand[1 + DIMENSIONS] = -stride if reverse else stride
        run, end = (
            partial(interpreter.interpret, code, self._weights, self._complexes),
            steps * len(code),
        )
        while (position := run(position, end)) < end:
            self._pauses[position % len(code)]()
            position += 1


def _by_rows(stream: Tensor) -> Tensor:
    """The same values, with each row as plain contiguous memory."""
    if stream._is_zerotensor():  # Autograd's zeros, which have no memory.
        return torch.zeros(stream.shape, dtype=stream.dtype, device="cpu")
    stream = stream.resolve_conj().resolve_neg()
    return stream if stream.is_contiguous() or stream[0].is_contiguous() else stream.contiguous()


class _Code:
    """Instructions in one precision. Each method with ATen's name has its arguments too."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self.lines, self.weights = dtype, list[list[int]](), list[float]()
        # The instructions have only addresses, which these keep valid.
        self.held: dict[object, Tensor] = {}

    def translate(self, operation: Operation) -> bool:
        before = len(self.lines)
        try:
            method = _TRANSLATIONS.get(operation.name.removesuffix("_"))
            if method is None or not 0 < operation.result.numel() <= _VALUES:
                raise _LeftToTorch
            self._check(operation.result)
            method(self, operation.result, *operation.arguments, **operation.options)
        except (_LeftToTorch, TypeError):  # The latter from arguments that no method takes.
            del self.lines[before:], self.weights[before:]
            return False
        return True

    def emit(self, head: list[int], operands: Sequence[_Array], weight: float = 1.0) -> None:
        line = head + _UNUSED[len(head) :]
        for operand in operands:
            line += operand.row()
        self.lines.append(line + _UNUSED * (4 - len(operands)))
        self.weights.append(float(weight))

    def move(self, buffer: Tensor) -> None:
        """Between a buffer and a stream's rows, whose address takes the place of either operand."""
        self.emit(
            [MOVE], [_Array(buffer.data_ptr(), [buffer.nbytes, 1, 1, 1], [0] * DIMENSIONS)] * 2
        )

    def add(self, out: Tensor, a: Value, b: Value, *, alpha: float = 1) -> None:
        self._combine(out, a, alpha, b, 1.0)

    def sub(self, out: Tensor, a: Value, b: Value, *, alpha: float = 1) -> None:
        self._combine(out, a, -alpha, b, 1.0)

    def rsub(self, out: Tensor, a: Value, b: Value, alpha: float = 1) -> None:
        self.sub(out, b, a, alpha=alpha)

    def div(self, out: Tensor, a: Tensor, b: Value) -> None:
        if isinstance(b, Tensor) or not b:
            raise _LeftToTorch
        self.mul(out, a, 1 / b)

    def neg(self, out: Tensor, a: Tensor) -> None:
        self.mul(out, a, -1.0)

    def mul(self, out: Tensor, a: Value, b: Value) -> None:
        # Adding −0 changes nothing, not even the sign of a zero.
        self._combine(out, -0.0, 1, a, b)

    def addcmul(self, out: Tensor, a: Tensor, b: Tensor, c: Tensor, *, value: float = 1) -> None:
        self._combine(out, a, value, b, c)

    def lerp(self, out: Tensor, start: Tensor, end: Tensor, weight: Value) -> None:
        self.sub(difference := self._spare(out), end, start)
        self._combine(out, start, 1, difference, weight)

    def pow(self, out: Tensor, a: Tensor, exponent: Value) -> None:
        if isinstance(exponent, Tensor) or exponent not in (1, 2, 3):
            raise _LeftToTorch
        if exponent == 3:
            self.mul(square := self._spare(out), a, a)
        self.mul(out, square if exponent == 3 else a, a if exponent != 1 else 1.0)

    def copy(self, out: Tensor, a: Tensor, **_: Any) -> None:
        if a.is_conj() and a.dtype == out.dtype:
            # As pairs of real numbers, times 1 and −1.
            signs = torch.view_as_real(self._spare(out).fill_(1 - 1j))
            self.mul(torch.view_as_real(out), torch.view_as_real(a.conj()), signs)
        else:
            self.mul(out, a, 1.0)

    def assign(self, out: Tensor, _: Tensor, a: Tensor) -> None:
        self.copy(out, a)

    def zeros(self, out: Tensor, *_: Any, **__: Any) -> None:
        self.copy(out, self._spare(out))

    def select_backward(self, out: Tensor, a: Tensor, _: Any, dim: int, index: int) -> None:
        self.zeros(out)
        self.copy(out.select(dim, index), a)

    def slice_backward(self, out: Tensor, a: Tensor, _: Any, dim: int, *limits: int) -> None:
        self.zeros(out)
        self.copy(torch.ops.aten.slice(out, dim, *limits), a)

    def sum(self, out: Tensor, a: Tensor, dims: Sequence[int] = (), keepdim: bool = False) -> None:
        dims = [dim % max(1, a.dim()) for dim in dims] or range(a.dim())
        total = out.view([1 if dim in dims else size for dim, size in enumerate(a.shape)])
        self.zeros(out)
        self.add(total.expand(a.shape), total.expand(a.shape), a)

    def stack(self, out: Tensor, tensors: Sequence[Tensor], dim: int = 0) -> None:
        for part, tensor in zip(out.unbind(dim), tensors, strict=True):
            self.copy(part, tensor)

    def cat(self, out: Tensor, tensors: Sequence[Tensor], dim: int = 0) -> None:
        if not all(tensor.numel() for tensor in tensors):
            raise _LeftToTorch
        for part, tensor in zip(
            out.split([t.shape[dim] for t in tensors], dim), tensors, strict=True
        ):
            self.copy(part, tensor)

    def flip(self, out: Tensor, a: Tensor, dims: Sequence[int]) -> None:
        self._check(a)
        if len(dims) != 1:
            raise _LeftToTorch
        [dim] = dims
        strides = list(a.stride())
        last = a.data_ptr() + (a.shape[dim] - 1) * strides[dim] * a.itemsize
        strides[dim] *= -1
        zero, one = (_Array.of(self._operand(number, out)) for number in (-0.0, 1.0))
        self._elementwise(out, [zero, _Array(last, a.shape, strides), one], 1)

    def mm(self, out: Tensor, rows: Tensor, matrix: Tensor) -> None:
        self._check(rows, matrix)
        is_few = len(rows) <= _ROWS and matrix.numel() <= 2 * _VALUES
        is_few |= len(rows) * matrix.numel() <= _MULTIPLICATIONS
        is_dense = all(tensor.stride(-1) == 1 for tensor in (out, rows, matrix))
        if not (is_few and is_dense) or out.is_complex():
            raise _LeftToTorch
        self.emit([PRODUCT], [*map(_Array.of, (out, rows, matrix))])

    def r2c(self, out: Tensor, a: Tensor, dims: Any, norm: int, onesided: bool) -> None:
        if not onesided:
            raise _LeftToTorch
        self._transform(RFFT, a, out, dims, norm)

    def c2r(self, out: Tensor, a: Tensor, dims: Any, norm: int, _: int) -> None:
        self._transform(IRFFT, out, a, dims, norm)

    def c2c(self, out: Tensor, a: Tensor, dims: Any, norm: int, forward: bool) -> None:
        self._transform(FFT if forward else IFFT, a, out, dims, norm)

    def _transform(
        self, operation: int, values: Tensor, spectrum: Tensor, dims: Sequence[int], norm: int
    ) -> None:
        """The result is divided by the length to the power `norm` / 2."""
        self._check(values, spectrum)
        dims = [d % values.dim() - values.dim() for d in dims]
        scale = prod(values.shape[d] for d in dims) ** (-norm / 2)
        kept = [d for d in range(-values.dim(), 0) if d in dims or values.shape[d] > 1]
        if len(kept) == 2 and dims == [-1] and values.numel() <= _SHORT_ROWS:
            for pair in zip(values.unbind(kept[0]), spectrum.unbind(kept[0]), strict=True):
                self._transform(operation, pair[0], pair[1], dims, norm)
            return
        count = len(kept) if len(kept) <= 2 and not values.is_complex() else DIMENSIONS
        axes = [count - len(kept) + kept.index(d) for d in dims]
        arrays = [
            _Array(t.data_ptr(), [t.shape[d] for d in kept], [t.stride(d) for d in kept])
            for t in (values, spectrum)
        ]
        self.emit([operation, count, len(axes), *axes], arrays, scale)

    def _combine(self, out: Tensor, a: Value, w: float, b: Value, c: Value) -> None:
        """out = a + w b c."""
        is_paired = all(v.numel() > 1 if isinstance(v, Tensor) else not v for v in (a, b))
        if out.is_complex() and isinstance(c, int | float) and is_paired:
            # Real arithmetic on the pairs is half the work.
            a, b = (
                torch.view_as_real(self._operand(v, out)) if isinstance(v, Tensor) else v.real
                for v in (a, b)
            )
            out = torch.view_as_real(out)
        self._elementwise(out, [_Array.of(self._operand(value, out)) for value in (a, b, c)], w)

    def _elementwise(self, out: Tensor, operands: Sequence[_Array], w: float) -> None:
        """Broadcasts, and joins the dimensions that follow one another in every operand."""
        arrays, shape = [_Array.of(out), *operands], out.shape
        columns = [
            [0] * (len(shape) - len(a.shape))
            + [stride if size > 1 else 0 for size, stride in zip(a.shape, a.strides, strict=True)]
            for a in arrays
        ]
        sizes, steps = list[int](), list[tuple[int, ...]]()
        dimensions = zip(zip(*columns, strict=True), shape, strict=True)
        # In the order of the result's memory, or along a sum that of its terms.
        for step, size in sorted(dimensions, key=lambda d: d[0][0] or max(d[0]), reverse=True):
            if steps and steps[-1] == tuple([size * stride for stride in step]):
                sizes[-1], steps[-1] = sizes[-1] * size, step
            elif size > 1:
                sizes.append(size)
                steps.append(step)
        joined = [_Array(a.address, sizes, [s[i] for s in steps]) for i, a in enumerate(arrays)]
        if steps and not steps[-1][2]:
            joined[2:] = joined[3], joined[2]
        self.emit([COMPLEX if out.is_complex() else REAL], joined, w)

    def _operand(self, value: Value, out: Tensor) -> Tensor:
        """`value` as a tensor of the type of `out`."""
        if not isinstance(value, Tensor):
            if (key := (repr(value), out.dtype)) not in self.held:
                self.held[key] = out.new_full((), value)
            return self.held[key]
        self._check(value)
        if value.dtype == out.dtype:
            return value
        if value.is_complex():
            raise _LeftToTorch
        self.copy((widened := self._spare(value, out.dtype)).real, value)
        return widened

    def _spare(self, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return self.held.setdefault(len(self.held), torch.zeros_like(like, dtype=dtype))

    def _check(self, *tensors: Tensor) -> None:
        for tensor in tensors:
            if tensor.dtype.to_real() != self.dtype or tensor.is_conj() or tensor.is_neg():
                raise _LeftToTorch


_TRANSLATIONS: dict[str, Callable[..., None]] = {
    **{
        name: getattr(_Code, name)
        for name in (
            *("add", "sub", "rsub", "neg", "mul", "div", "addcmul", "lerp", "pow", "sum", "mm"),
            *("stack", "cat", "flip", "select_backward", "slice_backward"),
        )
    },
    **dict.fromkeys(("clone", "_to_copy"), _Code.copy),
    **dict.fromkeys(("zero", "zeros", "zeros_like", "new_zeros"), _Code.zeros),
    **{f"_fft_{name}": getattr(_Code, name) for name in ("r2c", "c2r", "c2c")},
    "copy": _Code.assign,
}
