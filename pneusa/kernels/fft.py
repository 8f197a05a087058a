"""The discrete Fourier transform along one dimension, of the lowest modes alone.

It is Stockham's self-sorting FFT, in mixed radices (Van Loan, Computational Frameworks for the Fast
Fourier Transform, 1992, sections 1.7 and 2.4). For a radix r, n = r m and a stride s, a pass is

    y[t + s (r j + p)] = ωₙ^(j p) Σ_q ω_r^(p q) x[t + s (j + m q)]          t < s, j < m, p < r

and the next has the length m and the stride r s. Vectors run along t, or where s = 1 along j.
Indices count complex numbers, whose two parts alternate in a vector.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import ceil, inf, log2
from typing import NamedTuple

import numpy as np

from pneusa.kernels.builder import Builder, Index, Kernel, Target, Value, widest

# A butterfly of a prime radix has about its square of instructions.
LARGEST_PRIME = 19
# Rows go through each pass together, as many as fill this part of a first-level cache.
_BYTES_AT_ONCE = 2**13


class Transform(NamedTuple):
    """Of a contiguous array shaped (outer, points, inner), to (outer, modes, inner), or back.

    The modes of real values are 0 to `modes` − 1, and the others' are the `modes` nearest to 0, in
    the usual order. Neither direction divides by the length. The modes of real values are
    multiplied by `scale`, and those that stand for a conjugate pair also by `pairs`.
    """

    outer: int
    points: int
    modes: int
    inner: int
    is_real: bool
    is_inverse: bool
    scale: float
    pairs: float

    @property
    def sign(self) -> int:
        return 1 if self.is_inverse else -1

    def factors(self) -> np.ndarray:
        is_paired = 2 * np.arange(self.modes) % self.points > 0
        return self.scale * np.where(is_paired, self.pairs, 1)


def is_smooth(points: int) -> bool:
    """Whether there is a kernel for this length."""
    return points == 1 or (
        (prime := _least_factor(points)) <= LARGEST_PRIME and is_smooth(points // prime)
    )


@lru_cache(maxsize=256)
def fft_kernel(target: Target, shape: Transform) -> Kernel:
    """Its arrays are the result and the argument."""
    is_halved = shape.is_real and shape.inner == 1 and shape.points % 2 == 0 and shape.points > 2
    return (_real_rows if is_halved else _columns)(Builder(target), shape)


class _Rows(NamedTuple):
    """Rows of complex numbers, whose starts are `pitch` of them apart."""

    address: Value
    pitch: int = 0

    def load(self, row: Index, index: Index, lanes: int) -> Value:
        return self.address.code.load(self._at(row, index), 0, 2 * lanes)

    def store(self, row: Index, index: Index, value: Value) -> None:
        self.address.code.store(self._at(row, index), 0, value)

    def after(self, rows: Index, index: Index = 0) -> "_Rows":
        return _Rows(self._at(rows, index), self.pitch)

    def _at(self, row: Index, index: Index) -> Value:
        code = self.address.code
        return code.offset(self.address, row * self.pitch + index, f"[2 x {code.real}]")


def _columns(code: Builder, shape: Transform) -> Kernel:
    """An item is a vector of neighbouring columns, copied out, transformed and put back."""
    outer, n, modes, inner, is_real, is_inverse, *_ = shape
    lanes = widest(inner, code.target.lanes // 2)
    blocks, radices = ceil(inner / lanes), _radices(code.target, n, lanes)[1]
    spares = [_Rows(code.offset(code.scratch, at * 2 * n * lanes), lanes) for at in (0, 1)]
    places = [spares[at % 2] for at in range(len(radices) + 1)]
    low = modes if is_real else (modes + 1) // 2
    # Each stretch of rows: where it is stored, where it is among all n, and its length.
    kept, whole = [(0, 0, low), (low, n - modes + low, modes - low)], [(0, 0, n)]
    doubled = 1 + is_inverse * (2 * np.arange(modes) % n > 0)
    factors = code.tabulate(shape.factors() * doubled)

    def scaled(value: Value, mode: Index) -> Value:
        return value * code.shuffle([0] * value.lanes, code.load(factors, mode, 1))

    for item in code.range(code.last, code.first):
        column = code.least(item % blocks * lanes, inner - lanes)
        width = 1 if is_real else 2
        values = code.offset(
            code.array(not is_inverse), (item // blocks * n * inner + column) * width
        )
        spectrum = _Rows(code.array(is_inverse), inner).after(item // blocks * modes, column)
        for stored, place, count in kept if is_inverse else whole:
            for row in code.range(count):
                if is_inverse:
                    value = spectrum.load(stored + row, 0, lanes)
                    value = scaled(value, row) if is_real else value
                else:
                    value = code.load(values, row * (inner * width), lanes * width)
                    if is_real:
                        both = [at for lane in range(lanes) for at in (lane, lanes)]
                        value = code.shuffle(both, value, code.constant([0], lanes))
                places[0].store(place + row, 0, value)
        for row in code.range((n - modes) * is_inverse):
            places[0].store(low + row, 0, code.constant([0], 2 * lanes))
        _passes(code, radices, lanes, shape.sign, places, 1)
        for stored, place, count in whole if is_inverse else kept:
            for row in code.range(count):
                value = places[-1].load(place + row, 0, lanes)
                if is_inverse:
                    value = code.shuffle(range(0, 2 * lanes, 2 // width), value)
                    code.store(values, row * (inner * width), value)
                else:
                    spectrum.store(stored + row, 0, scaled(value, row) if is_real else value)
    return code.finish("fft", outer * blocks, 4 * outer * n * inner, 4 * n * lanes)


def _real_rows(code: Builder, shape: Transform) -> Kernel:
    """An item is a row of 2 h real values, which is transformed as h complex ones.

    With Z their transform and X the row's, 2 Xₖ = (Zₖ + Z̄ₕ₋ₖ) − i ωᵏ (Zₖ − Z̄ₕ₋ₖ). The way back
    has the same form.
    """
    half, modes, most = shape.points // 2, shape.modes, code.target.lanes // 2
    radices, pitch = _radices(code.target, half, 1)[1], (half // most + 1) * most
    at_once = max(1, _BYTES_AT_ONCE // (2 * pitch * code.target.itemsize))
    spares = [_Rows(code.offset(code.scratch, at * 2 * pitch * at_once), pitch) for at in (0, 1)]
    between = [spares[at % 2] for at in range(len(radices))]
    turns = shape.sign * 1j * _roots(shape.sign * np.arange(half + 1), shape.points)

    def untangle(source: _Rows, result: _Rows, rows: Value, factors: np.ndarray) -> None:
        lanes, weights = widest(len(factors), most), code.tabulate(factors.repeat(2))
        turn = _twiddles(code, factors * turns[: len(factors)])
        backwards = [at for lane in range(lanes)[::-1] for at in (2 * lane, 2 * lane + 1)]
        for row in code.range(rows):
            for k in code.vectors(len(factors), lanes):
                mirrored = source.load(row, k * -1 + (half + 1 - lanes), lanes)
                mirrored = code.shuffle(backwards, mirrored) * code.constant([1, -1], lanes)
                own, weight = source.load(row, k, lanes), code.load(weights, 2 * k, 2 * lanes)
                result.store(row, k, (own + mirrored) * weight + turn(own - mirrored, k, lanes))

    for first in code.range(code.last, code.first, at_once):
        rows = code.least(code.last - first, at_once)
        values = _Rows(code.array(not shape.is_inverse), half).after(first)
        spectrum = _Rows(code.array(shape.is_inverse), modes).after(first)
        if shape.is_inverse:
            # The modes that are their own conjugates have no imaginary part.
            parts = np.outer(shape.factors(), [1, 1])
            parts[::half, 1] = 0
            lanes, weights, padded = widest(modes, most), code.tabulate(parts), spares[1]
            for row in code.range(rows):
                for k in code.range(pitch, modes // most * most, most):
                    padded.store(row, k, code.constant([0], 2 * most))
                for k in code.vectors(modes, lanes):
                    weight = code.load(weights, 2 * k, 2 * lanes)
                    padded.store(row, k, spectrum.load(row, k, lanes) * weight)
            untangle(padded, between[0], rows, np.ones(half))
            _passes(code, radices, 1, 1, [*between, values], rows)
        else:
            _passes(code, radices, 1, -1, [values, *between], rows)
            for row in code.range(rows):
                between[-1].store(row, half, between[-1].load(row, 0, 1))
            untangle(between[-1], spectrum, rows, shape.factors() / 2)
    return code.finish("fft", shape.outer, 4 * shape.outer * half, 4 * pitch * at_once)


def _passes(
    code: Builder, radices: Sequence[int], stride: int, sign: int, places: list[_Rows], rows: Index
) -> None:
    """From the first of the `places`, by way of the others, to the last."""
    length, most = int(np.prod(radices)), code.target.lanes // 2
    for radix, source, result in zip(radices, places, places[1:], strict=False):
        m = length // radix
        turn = _twiddles(code, _roots(sign * np.outer(range(1, radix), range(m)), length))
        is_across = stride == 1
        lanes = widest(m if is_across else stride, most)
        for row in code.range(rows):
            for j in code.vectors(m, lanes if is_across else 1):
                for t in code.vectors(stride, 1 if is_across else lanes):
                    start, end = source.after(row, j * stride + t), result.after(row, t)
                    found = _dft([start.load(0, q * m * stride, lanes) for q in range(radix)], sign)
                    for p in range(1, radix * (m > 1)):
                        found[p] = turn(found[p], j + (p - 1) * m, lanes if is_across else 1)
                    end, found = end.after(0, j * (radix * stride)), _interleaved(found, is_across)
                    for p, value in enumerate(found):
                        end.store(0, p * (value.lanes // 2 if is_across else stride), value)
        length, stride = m, stride * radix


def _interleaved(vectors: list[Value], is_wanted: bool) -> list[Value]:
    """All of their first numbers, then their second, and so on."""
    code, count, lanes = vectors[0].code, len(vectors), vectors[0].lanes // 2
    if not is_wanted or lanes == 1:
        return vectors
    if count & count - 1:
        return [code.shuffle([2 * at, 2 * at + 1], v) for at in range(lanes) for v in vectors]
    zipped = [
        2 * (at + side) + part for at in range(lanes) for side in (0, lanes) for part in (0, 1)
    ]
    for _ in range(count.bit_length() - 1):
        pairs = zip(vectors[: count // 2], vectors[count // 2 :], strict=True)
        halves = zipped[: 2 * lanes], zipped[2 * lanes :]
        vectors = [code.shuffle(half, *pair) for pair in pairs for half in halves]
    return vectors


def _dft(x: list[Value], sign: int) -> list[Value]:
    """Of a few vectors, in registers."""
    n, p = len(x), _least_factor(len(x))
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if n == p:
        sums = [x[j] + x[n - j] for j in range(1, (n + 1) // 2)]
        turned = [_times(x[j] - x[n - j], 1j) for j in range(1, (n + 1) // 2)]
        found = [sum(sums, x[0])] * n
        for k in range(1, (n + 1) // 2):
            roots = _roots(sign * k * np.arange(1, (n + 1) // 2), n).tolist()
            even = sum((v * root.real for v, root in zip(sums, roots, strict=True)), x[0])
            odd = sum(v * root.imag for v, root in zip(turned, roots, strict=True))
            found[k], found[n - k] = even + odd, even - odd
        return found
    parts, found = [_dft(x[q::p], sign) for q in range(p)], list(x)
    for k in range(n // p):
        roots = _roots(sign * k * np.arange(p), n).tolist()
        found[k :: n // p] = _dft([*map(_times, (part[k] for part in parts), roots)], sign)
    return found


def _times(value: Value, number: complex) -> Value:
    if not number.imag:
        return value * number.real
    turned = _swapped(value) * value.code.constant([-number.imag, number.imag], value.lanes // 2)
    return turned + value * number.real if number.real else turned


def _twiddles(code: Builder, numbers: np.ndarray) -> Callable[[Value, Index, int], Value]:
    """A function that multiplies a vector by so many of the numbers from an index on, in turn."""
    tables = [code.tabulate(np.multiply.outer(*pair)) for pair in _as_pairs(numbers)]

    def times(value: Value, index: Index, count: int) -> Value:
        lanes = [at % (2 * count) for at in range(value.lanes)]
        real, imaginary = (code.shuffle(lanes, _Rows(t).load(0, index, count)) for t in tables)
        return value * real + _swapped(value) * imaginary

    return times


def _as_pairs(numbers: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    return [(numbers.real, [1, 1]), (numbers.imag, [-1, 1])]


def _swapped(value: Value) -> Value:
    return value.code.shuffle([at ^ 1 for at in range(value.lanes)], value)


def _roots(powers: np.ndarray, n: int) -> np.ndarray:
    """exp(2πi k / n), exact on the axes."""
    quarters, rest = np.divmod(4 * powers, n)
    return np.array([1, 1j, -1, -1j])[quarters % 4] * np.exp(0.5j * np.pi * rest / n)


@lru_cache(maxsize=1024)
def _radices(target: Target, length: int, stride: int) -> tuple[float, tuple[int, ...]]:
    """Those with the fewest instructions, and about how many that is for each number."""
    best: tuple[float, tuple[int, ...]] = (inf if length > 1 else 0.0), ()
    for radix in range(2, max(target.registers // 2, LARGEST_PRIME) + 1):
        prime = _least_factor(radix)
        if length % radix or (radix > target.registers // 2 and prime < radix):
            continue
        count = length // radix if stride == 1 else stride
        lanes = widest(count, target.lanes // 2)
        each = 6 + 2 * log2(radix)
        if stride == 1:
            each += 2 * lanes if radix & radix - 1 else log2(radix)
        cost, others = _radices(target, length // radix, stride * radix)
        best = min(best, (cost + each * ceil(count / lanes) / count, (radix, *others)))
    return best


def _least_factor(n: int) -> int:
    return next((p for p in range(2, n) if n % p == 0), n)
