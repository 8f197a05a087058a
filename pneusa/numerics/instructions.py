"""Translates recorded PyTorch operations into the interpreter's instructions.

Sums, products, copies and transforms are translated. The interpreter pauses for any other
operation, and for those large enough that PyTorch's kernels are faster.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.numerics import interpreter
from pneusa.numerics.interpreter import COMPLEX, DIMENSIONS, IRFFT, MOVE, PAUSE, PRODUCT, REAL, RFFT
from pneusa.numerics.recording import Operation

# Beyond these, PyTorch is faster: rows that a matrix multiplies, its entries, and copied slices.
_ROWS, _ENTRIES, _SLICES = 3, 2**17, 8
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
    """Repeats `operations`, which take `state` to `result` and read `streams`, in place."""

    def __init__(
        self,
        operations: Sequence[Operation],
        state: Tensor,
        streams: Sequence[Tensor],
        result: Tensor,
    ) -> None:
        code = _Code(state.dtype.to_real())
        for buffer in streams:
            code.move(buffer, buffer)
        self._pauses: dict[int, Callable[[], object]] = {}
        for operation in operations:
            if not code.translate(operation):
                self._pauses[len(code.lines)] = operation.repeat
                code.emit([PAUSE], [])
        code.move(state, result)
        code.move(state, state)
        self._held = operations, code.held
        self._code = np.array(code.lines, np.int64).reshape(len(code.lines), -1, _WIDTH)
        self._weights = torch.tensor(code.weights, dtype=code.dtype, device="cpu").numpy()
        self._complexes = self._weights[:1] * 1j

    def __call__(self, streams: Sequence[Tensor], states: Tensor) -> None:
        """A step for each row of `states`, which it fills. All rows must be contiguous."""
        code, position, end = self._code, 0, len(states) * len(self._code)
        moves = [(code[at, 2], stream) for at, stream in enumerate(streams)]
        for operand, rows in (*moves, (code[-1, 1], states)):
            operand[0], operand[1 + DIMENSIONS] = rows.data_ptr(), rows.stride(0) * rows.itemsize
        run, weights, complexes = interpreter.interpret, self._weights, self._complexes
        while (position := run(code, weights, complexes, position, end)) < end:
            self._pauses[position % len(code)]()
            position += 1


class _Code:
    """Instructions in one precision. Each method with PyTorch's name has its arguments too."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self.lines, self.weights = dtype, list[list[int]](), list[float]()
        # The instructions have only addresses, which these keep valid.
        self.held: dict[object, Tensor] = {}

    def translate(self, operation: Operation) -> bool:
        before = len(self.lines)
        try:
            method = _TRANSLATIONS.get(operation.name.removesuffix("_"))
            if method is None or not operation.result.numel():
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

    def move(self, target: Tensor, source: Tensor) -> None:
        shape, strides = [target.nbytes, 1, 1, 1], [0] * DIMENSIONS
        self.emit([MOVE], [_Array(t.data_ptr(), shape, strides) for t in (target, source)])

    def add(self, out: Tensor, a: Value, b: Value, *, alpha: float = 1) -> None:
        self._combine(out, a, alpha, b, 1.0)

    def sub(self, out: Tensor, a: Value, b: Value, *, alpha: float = 1) -> None:
        self._combine(out, a, -alpha, b, 1.0)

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
        if isinstance(exponent, Tensor) or exponent not in (2, 3):
            raise _LeftToTorch
        if exponent == 3:
            self.mul(square := self._spare(out), a, a)
        self.mul(out, square if exponent == 3 else a, a)

    def copy(self, out: Tensor, a: Tensor) -> None:
        self.mul(out, a, 1.0)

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

    def index_select(self, out: Tensor, a: Tensor, dim: int, index: Tensor) -> None:
        if index.dim() != 1 or len(index) > _SLICES:
            raise _LeftToTorch
        self.stack(out, [a.select(dim, at) for at in index.tolist()], dim)

    def flip(self, out: Tensor, a: Tensor, dim: int) -> None:
        if not isinstance(dim, int):
            raise _LeftToTorch
        strides = list(a.stride())
        last = a.data_ptr() + (a.shape[dim] - 1) * strides[dim] * a.itemsize
        strides[dim] *= -1
        zero, one = (_Array.of(self._operand(number, out)) for number in (-0.0, 1.0))
        self._elementwise(out, [zero, _Array(last, a.shape, strides), one], 1)

    def matmul(self, out: Tensor, rows: Tensor, matrix: Tensor) -> None:
        self._check(rows, matrix)
        is_few = rows.numel() <= _ROWS * rows.shape[-1] and matrix.numel() <= _ENTRIES
        is_dense = all(tensor.dim() and tensor.stride(-1) == 1 for tensor in (out, rows, matrix))
        if not (is_few and is_dense) or matrix.dim() != 2 or out.is_complex():
            raise _LeftToTorch
        self.emit([PRODUCT], [*map(_Array.of, (out, rows, matrix))])

    def rfftn(self, out: Tensor, a: Tensor, *, dim: Any, norm: str | None = None) -> None:
        self._transform(RFFT, a, out, dim, norm)

    def irfftn(
        self, out: Tensor, a: Tensor, *, dim: Any, s: Any = None, n: Any = None, norm: Any = None
    ) -> None:
        """The lengths `s` or `n` are those of `out`."""
        # A cosine series has real coefficients.
        a = a if a.is_complex() else self._operand(a, out.new_empty(0, dtype=a.dtype.to_complex()))
        self._transform(IRFFT, out, a, dim, norm)

    def _transform(
        self, operation: int, values: Tensor, spectrum: Tensor, dim: Any, norm: str | None
    ) -> None:
        self._check(values, spectrum)
        if norm not in (None, "forward") or not spectrum.is_complex():
            raise _LeftToTorch
        dims = [d % values.dim() - values.dim() for d in ([dim] if isinstance(dim, int) else dim)]
        is_scaled = (norm == "forward") == (operation == RFFT)
        scale = 1 / prod(values.shape[d] for d in dims) if is_scaled else 1
        kept = [d for d in range(-values.dim(), 0) if d in dims or values.shape[d] > 1]
        if len(kept) == 2 and dims == [-1] and values.numel() <= _SHORT_ROWS:
            for pair in zip(values.unbind(kept[0]), spectrum.unbind(kept[0]), strict=True):
                self._transform(operation, pair[0], pair[1], -1, norm)
            return
        count = len(kept) if len(kept) <= 2 else DIMENSIONS
        axes = [count - len(kept) + kept.index(d) for d in dims]
        arrays = [
            _Array(t.data_ptr(), [t.shape[d] for d in kept], [t.stride(d) for d in kept])
            for t in (values, spectrum)
        ]
        self.emit([operation, count, len(axes), *axes], arrays, scale)

    def _combine(self, out: Tensor, a: Value, w: float, b: Value, c: Value) -> None:
        """out = a + w b c."""
        if out.is_complex() and isinstance(c, int | float):
            # Real arithmetic on the pairs is half the work.
            a, b = (torch.view_as_real(self._operand(value, out)) for value in (a, b))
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
        for step, size in sorted(zip(zip(*columns, strict=True), shape, strict=True), reverse=True):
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
            *("add", "sub", "neg", "mul", "addcmul", "lerp", "pow", "matmul"),
            *("stack", "cat", "index_select", "flip"),
        )
    },
    **dict.fromkeys(("clone", "contiguous"), _Code.copy),
    **dict.fromkeys(("fft_rfft", "fft_rfftn"), _Code.rfftn),
    **dict.fromkeys(("fft_irfft", "fft_irfftn"), _Code.irfftn),
}
