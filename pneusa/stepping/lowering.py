"""Translates recorded ATen operations into formulas on arrays, and into calls of kernels.

Arithmetic, copies, sums, transforms and matrix products are translated. Any other operation stays
PyTorch's, and the loop pauses for it. A new pointwise one is an entry in `_ANY` or `_REAL`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from inspect import signature
from itertools import accumulate
from math import nan, prod
from operator import mul
from typing import Any, NamedTuple

import torch

from pneusa.kernels.builder import Kernel
from pneusa.kernels.fft import Transform, fft_kernel, is_smooth
from pneusa.kernels.linking import GRAIN, host
from pneusa.kernels.matmul import MOST_VALUES, matmul_kernel
from pneusa.kernels.pointwise import Pair, Term, term
from pneusa.stepping.recording import Line, Recording, View
from pneusa.stepping.tracing import found


class Assignment(NamedTuple):
    """out = formula(*operands), of `Pair`s. Where `out` has a stride of 0, that is summed.

    Attributes:
        adds: Whether it adds to `out` instead.
    """

    out: View
    formula: Callable[..., Pair]
    operands: tuple[View | complex, ...]
    adds: bool = False

    @property
    def views(self) -> list[View]:
        return [self.out, *(operand for operand in self.operands if isinstance(operand, View))]

    @property
    def reads(self) -> set[int]:
        return {view.block for view in self.views[1:]}

    @property
    def writes(self) -> set[int]:
        return {self.out.block}

    def with_views(self, change: Callable[[View], View]) -> "Assignment":
        operands = tuple(change(x) if isinstance(x, View) else x for x in self.operands)
        return Assignment(change(self.out), self.formula, operands, self.adds)


class KernelCall(NamedTuple):
    """The first of the `views` is its result."""

    kernel: Kernel
    views: Sequence[View]

    @property
    def reads(self) -> set[int]:
        return {view.block for view in self.views[1:]}

    @property
    def writes(self) -> set[int]:
        return {self.views[0].block}


Lowered = Assignment | KernelCall | Line


def assigned(out: View, formula: Callable[..., Pair], *operands: View | complex) -> Assignment:
    """With the operands broadcast."""
    spread = (x.expand(out.shape) if isinstance(x, View) else x for x in operands)
    return Assignment(out, formula, tuple(spread))


def copied(out: View, source: View | complex) -> Assignment:
    return assigned(out, _same, source)


def lowered(recording: Recording, precision: torch.dtype) -> Iterator[Lowered]:
    """Only what is in this precision, real or complex, or is Boolean."""
    allowed = {precision, precision.to_complex(), torch.bool}
    for line in recording.lines:
        views = [*found([line.result, line.arguments, *line.options.values()], View)]
        try:
            if not all(view.dtype in allowed and prod(view.shape) for view in views):
                raise _LeftToTorch
            yield from _Lowering(recording, precision).of(line)
        except _LeftToTorch:
            yield line


class _LeftToTorch(Exception):
    """An operation that has no translation."""


class _Lowering:
    """Each method with the name of an operation takes the result and then its arguments."""

    def __init__(self, recording: Recording, precision: torch.dtype) -> None:
        self._new, self._target, self._found = recording.new, host(precision.itemsize), list[Any]()

    def of(self, line: Line) -> list[Lowered]:
        name, out, arguments = line.name, line.result, line.arguments
        options = {key: value for key, value in line.options.items() if key not in _IMPLIED}
        if not isinstance(out, View) or (out.dtype == torch.bool and name not in _LOGICAL):
            raise _LeftToTorch
        if method := getattr(self, name, None):
            _check_arguments(method, out, *arguments, **options)
            method(out, *arguments, **options)
        elif name in _FILLING:
            self._found.append(copied(out, arguments[-1] if "ful" in name else _FILLING[name]))
        elif formula := _ANY.get(name) or _REAL.get(name):
            _check_arguments(formula, *arguments, **options)
            is_complex = any(view.dtype.is_complex for view in (out, *found(arguments, View)))
            if (name in _REAL and is_complex) or None in arguments:
                raise _LeftToTorch
            bound: Any = partial(formula, **options)
            self._assign(out, partial(_of_reals, bound) if name in _REAL else bound, *arguments)
        else:
            raise _LeftToTorch
        return self._found

    def div(self, out: View, a: View, b: View | complex) -> None:
        if b.dtype.is_complex if isinstance(b, View) else isinstance(b, complex):
            raise _LeftToTorch
        self._assign(out, lambda a, b: Pair(a.real / b.real, a.imag / b.real), a, b)

    def pow(self, out: View, a: View, exponent: Any) -> None:
        if isinstance(exponent, View | complex) or out.dtype.is_complex:
            raise _LeftToTorch
        # Each product adds a rounding.
        if exponent not in (-0.5, 0.5, *range(-8, 9)):
            raise _LeftToTorch

        def power(base: Term) -> Term:
            factors = [Term("llvm.sqrt", base)] if exponent % 1 else [base] * int(abs(exponent))
            found = reduce(mul, factors, term(1))
            return term(1) / found if exponent < 0 else found

        self._assign(out, partial(_of_reals, power), a)

    def clamp(self, out: View, a: View, low: Any = None, high: Any = None) -> None:
        limits = (-torch.inf if low is None else low, torch.inf if high is None else high)
        formula = partial(_of_reals, lambda a, low, high: _minimum(_maximum(a, low), high))
        self._assign(out, formula, a, *limits)

    def sum(
        self, out: View, a: View, dims: Sequence[int] | None = (), keepdim: bool = False
    ) -> None:
        self._sum(out, _same, [a], dims, keepdim)

    def mean(
        self, out: View, a: View, dims: Sequence[int] | None = (), keepdim: bool = False
    ) -> None:
        share = prod(out.shape) / prod(a.shape)
        self._sum(out, lambda a: a * share, [a], dims, keepdim)

    def stack(self, out: View, parts: Sequence[View], dim: int = 0) -> None:
        self.cat(out, [_unsqueezed(part, dim) for part in parts], dim)

    def cat(self, out: View, parts: Sequence[View], dim: int = 0) -> None:
        starts = accumulate((part.shape[dim] for part in parts), initial=0)
        for start, part in zip(starts, parts, strict=False):
            self._found.append(copied(out.narrow(dim, start, part.shape[dim]), part))

    def select_backward(self, out: View, a: View, _: Any, dim: int, index: int) -> None:
        self._padded(out, _unsqueezed(a, dim), dim, index % out.shape[dim])

    def slice_backward(self, out: View, a: View, _: Any, dim: int, *limits: int) -> None:
        start, _, step = slice(*limits).indices(out.shape[dim])
        if step != 1:
            raise _LeftToTorch
        self._padded(out, a, dim, start)

    def flip(self, out: View, a: View, dims: Sequence[int]) -> None:
        for dim in dims if a.shape else ():
            strides, last = list(a.strides), a.narrow(dim, a.shape[dim] - 1, 1)
            strides[dim] *= -1
            a = a._replace(offset=last.offset, strides=tuple(strides))
        self._found.append(copied(out, a))

    def mm(self, out: View, a: View, b: View) -> None:
        self.bmm(*(_unsqueezed(matrix, 0) for matrix in (out, a, b)))

    def bmm(self, out: View, a: View, b: View) -> None:
        (batch, rows, terms), columns = a.shape, b.shape[2]
        if terms == 1:
            self._assign(out, mul, a, b)
        elif columns == 1:
            self._sum(out, mul, [a, b.permute([0, 2, 1]).expand(a.shape)], [2], keepdim=True)
        elif out.dtype.is_complex or terms * columns > MOST_VALUES or out.strides[2] != 1:
            raise _LeftToTorch
        else:
            if b.strides[2] != 1 or b.is_neg:
                b = self._contiguous(b if b.strides[0] else b.narrow(0, 0, 1)).expand(b.shape)
            views = out, self._contiguous(a) if a.is_neg else a, b
            sizes, strides = (batch, rows, terms, columns), (view.strides for view in views)
            self._found.append(KernelCall(matmul_kernel(self._target, sizes, *strides), views))

    def dft(self, out: View, a: View, dim: int, points: int, modes: int, *kind: Any) -> None:
        """See `pneusa.spaces.fourier`."""
        if not is_smooth(points):
            raise _LeftToTorch
        shape = Transform(prod(a.shape[:dim]), points, modes, prod(a.shape[dim:][1:]), *kind)
        views = out, a if a.is_contiguous else self._contiguous(a)
        self._found.append(KernelCall(fft_kernel(self._target, shape), views))

    def _assign(self, out: View, formula: Callable[..., Pair], *operands: Any) -> None:
        self._found.append(assigned(out, formula, *operands))

    def _contiguous(self, view: View) -> View:
        self._found.append(copied(copy := self._new(view.dtype, view.shape), view))
        return copy

    def _padded(self, out: View, a: View, dim: int, start: int) -> None:
        stop = start + a.shape[dim]
        pieces: Any = (0, start, 0), (start, stop, a), (stop, out.shape[dim], 0)
        self._found += [copied(out.narrow(dim, i, j - i), x) for i, j, x in pieces if j > i]

    def _sum(self, out: View, formula: Any, operands: list[View], dims: Any, keepdim: bool) -> None:
        shape = operands[0].shape
        summed = sorted(dim % len(shape) for dim in dims or range(len(shape))) if shape else []
        for dim in () if keepdim else summed:
            out = _unsqueezed(out, dim)
        if prod(out.shape) == 1 and prod(shape) > max(GRAIN, shape[-1] if shape else 0):
            # By way of the sums of rows, which threads can share.
            longest = max(range(len(shape) - 1), key=shape.__getitem__)
            rows = self._new(
                out.dtype, tuple(n if d == longest else 1 for d, n in enumerate(shape))
            )
            self._assign(rows.expand(shape), formula, *operands)
            formula, operands, shape = _same, [rows], rows.shape
        self._assign(out.expand(shape), formula, *operands)


def _unsqueezed(view: View, dim: int) -> View:
    dims: list[int | None] = [*range(len(view.shape))]
    dims.insert(dim % (len(dims) + 1), None)
    return view.permute(dims)


def _check_arguments(function: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    """Another overload of the operation may have others."""
    try:
        signature(function).bind(*arguments, **options)
    except TypeError:
        raise _LeftToTorch from None


def _same(value: Pair) -> Pair:
    return value


def _of_reals(formula: Callable[..., Term], *values: Pair) -> Pair:
    return Pair.of(formula(*(value.real for value in values)))


def _where(condition: Term, a: Any, b: Any) -> Term:
    return Term("select", condition, a, b)


def _comparison(relation: str) -> Callable[[Any, Any], Term]:
    return lambda a, b: Term(f"fcmp {relation}", a, b)


def _maximum(a: Term, b: Any) -> Term:
    """A NaN in either comes out."""
    return _where(Term("fcmp ord", a, b), _where(Term("fcmp ogt", a, b), a, b), nan)


def _minimum(a: Term, b: Term) -> Term:
    return -_maximum(-a, -b)


def _chosen(condition: Pair, a: Pair, b: Pair) -> Pair:
    return Pair(*map(partial(_where, condition.real), a, b))


def _sign(a: Term) -> Term:
    return Term("fcmp ogt", a, 0) - Term("fcmp olt", a, 0)


# Options that the result's own type and layout tell.
_IMPLIED = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}
_FILLING = {
    **dict.fromkeys(("zero", "zeros", "zeros_like", "new_zeros"), 0),
    **dict.fromkeys(("ones", "ones_like", "new_ones", "full", "full_like", "new_full"), 1),
}
# Formulas that hold for complex numbers too.
_ANY: dict[str, Callable[..., Pair]] = {
    **dict.fromkeys(("clone", "_to_copy", "scalar_tensor"), _same),
    **dict.fromkeys(("copy", "fill"), lambda _, a: a),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "neg": lambda a: Pair(-a.real, -a.imag),
    "mul": lambda a, b: a * b,
    "addcmul": lambda a, b, c, value=1: a + b * (c * value),
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "complex": lambda a, b: Pair(a.real, b.real),
    "_conj_physical": lambda a: Pair(a.real, -a.imag),
    "where": _chosen,
    "masked_fill": lambda a, mask, value: _chosen(mask, value, a),
}
_LOGICAL: dict[str, Callable[..., Term]] = {
    **{name: _comparison(f"o{name}") for name in ("eq", "gt", "ge", "lt", "le")},
    "ne": _comparison("une"),
    "logical_and": lambda a, b: _where(a, _where(b, 1, 0), 0),
}
_REAL: dict[str, Callable[..., Term]] = {
    **_LOGICAL,
    "reciprocal": lambda a: term(1) / a,
    "sqrt": lambda a: Term("llvm.sqrt", a),
    "rsqrt": lambda a: term(1) / Term("llvm.sqrt", a),
    "abs": lambda a: Term("llvm.fabs", a),
    "sign": _sign,
    "sgn": _sign,
    "maximum": _maximum,
    "minimum": _minimum,
    "relu": lambda a: _maximum(a, 0),
    "tanh_backward": lambda gradient, y: gradient * (term(1) - y * y),
    "sigmoid_backward": lambda gradient, y: gradient * (term(1) - y) * y,
}
