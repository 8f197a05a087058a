"""The compiled time loop: an interpreter of a few instructions on strided arrays.

It knows no equation, basis or integrator, so Numba compiles it once for each precision.

An instruction is five rows of integers. The first holds its operation and, for a transform, its
numbers of dimensions and of axes, and the axes. The others are its operands, the result first: an
address, four sizes and four strides, which count elements. Nothing here checks them:
`instructions.py` makes them from real tensors.
"""

from importlib.metadata import version
from typing import Any

import numpy as np
import rocket_fft
from numba import njit, types
from numba.extending import intrinsic

# MOVE copies an array whose addresses go on by a stride, in bytes, at each step.
# REAL and COMPLEX are a + w b c. PRODUCT is of matrices. PAUSE leaves an operation to the caller.
MOVE, REAL, COMPLEX, PRODUCT, RFFT, IRFFT, FFT, IFFT, PAUSE = range(9)
DIMENSIONS = 4
_SIZE, _STRIDE = 1, 1 + DIMENSIONS

_inner = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
# Callers leave out the first argument, which its type hints do not know.
_intrinsic: Any = intrinsic


@_intrinsic
def _pointer(_: Any, address: Any, like: Any) -> Any:
    """To values of the type of `like`."""
    pointer = types.CPointer(like)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address, like), generate


@_intrinsic(prefer_literal=True)
def _array(_: Any, operand: Any, like: Any, dimensions: Any) -> Any:
    """An operand's last dimensions, as an array of the type of `like`."""
    kind = types.Array(like, dimensions.literal_value, "A")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        row = context.make_array(operand)(context, builder, arguments[0]).data
        fields = [
            builder.load(builder.gep(row, [context.get_constant(types.intp, at)]))
            for at in range(_STRIDE + DIMENSIONS)
        ]
        array = context.make_array(kind)(context, builder)
        width = context.get_constant(types.intp, like.bitwidth // 8)
        context.populate_array(
            array,
            data=builder.inttoptr(fields[0], array.data.type),
            shape=fields[_STRIDE - kind.ndim : _STRIDE],
            strides=[builder.mul(stride, width) for stride in fields[-kind.ndim :]],
            itemsize=width,
            meminfo=None,
        )
        return array._getvalue()

    return kind(operand, like, dimensions), generate


@_inner
def _row(line: Any, operand: int, i: int, j: int, k: int, like: Any, width: int) -> Any:
    offset = i * line[operand, _STRIDE] + j * line[operand, _STRIDE + 1]
    return _pointer(line[operand, 0] + width * (offset + k * line[operand, _STRIDE + 2]), like)


@_inner
def _combine(line: Any, w: Any, like: Any, width: int) -> None:
    count, last = line[1, _SIZE + 3], _STRIDE + 3
    so, sa, sb, sc = line[1, last], line[2, last], line[3, last], line[4, last]
    for i in range(line[1, _SIZE]):
        for j in range(line[1, _SIZE + 1]):
            for k in range(line[1, _SIZE + 2]):
                out, a = _row(line, 1, i, j, k, like, width), _row(line, 2, i, j, k, like, width)
                b, c = _row(line, 3, i, j, k, like, width), _row(line, 4, i, j, k, like, width)
                # Only loops whose strides and overlaps are known are vectorised.
                if so != 1 or sb != 1 or sa >> 1 or sc >> 1:
                    for n in range(count):
                        out[n * so] = a[n * sa] + w * b[n * sb] * c[n * sc]
                elif sa and sc:
                    for n in range(count):
                        out[n] = a[n] + w * b[n] * c[n]
                elif sa and line[1, 0] == line[2, 0]:
                    factor = w * c[0]
                    for n in range(count):
                        out[n] += factor * b[n]
                elif sa:
                    factor = w * c[0]
                    for n in range(count):
                        out[n] = a[n] + factor * b[n]
                elif sc:
                    offset = a[0]
                    for n in range(count):
                        out[n] = offset + w * b[n] * c[n]
                else:
                    offset, factor = a[0], w * c[0]
                    for n in range(count):
                        out[n] = offset + factor * b[n]


@_inner
def _combine_complex(line: Any, w: Any, like: Any, width: int) -> None:
    """In real arithmetic, of which `like` and `width` speak: that is vectorised better."""
    count, last, width = line[1, _SIZE + 3], _STRIDE + 3, 2 * width
    so, sa, sb, sc = 2 * line[1, last], 2 * line[2, last], 2 * line[3, last], 2 * line[4, last]
    for i in range(line[1, _SIZE]):
        for j in range(line[1, _SIZE + 1]):
            for k in range(line[1, _SIZE + 2]):
                out, a = _row(line, 1, i, j, k, like, width), _row(line, 2, i, j, k, like, width)
                b, c = _row(line, 3, i, j, k, like, width), _row(line, 4, i, j, k, like, width)
                if so != 2 or sb != 2 or sc != 2 or (sa != 0 and sa != 2):
                    for n in range(count):
                        re, im = _times(b, n * sb, c, n * sc)
                        out[n * so], out[n * so + 1] = a[n * sa] + w * re, a[n * sa + 1] + w * im
                elif sa:
                    for n in range(count):
                        re, im = _times(b, 2 * n, c, 2 * n)
                        out[2 * n], out[2 * n + 1] = a[2 * n] + w * re, a[2 * n + 1] + w * im
                else:
                    first, second = a[0], a[1]
                    for n in range(count):
                        re, im = _times(b, 2 * n, c, 2 * n)
                        out[2 * n], out[2 * n + 1] = first + w * re, second + w * im


@_inner
def _times(b: Any, m: int, c: Any, n: int) -> tuple[Any, Any]:
    return b[m] * c[n] - b[m + 1] * c[n + 1], b[m] * c[n + 1] + b[m + 1] * c[n]


@_inner
def _product(line: Any, like: Any, width: int) -> None:
    """Rows times one matrix. Four of the matrix's rows at once spare loads and stores."""
    inner, columns = line[3, _SIZE + 2], line[3, _SIZE + 3]
    m, s = _pointer(line[3, 0], like), line[3, _STRIDE + 2]
    for i in range(line[1, _SIZE]):
        for j in range(line[1, _SIZE + 1]):
            for k in range(line[1, _SIZE + 2]):
                out, x = _row(line, 1, i, j, k, like, width), _row(line, 2, i, j, k, like, width)
                for n in range(columns):
                    out[n] = 0
                for r in range(0, inner - 3, 4):
                    x0, x1, x2, x3 = x[r], x[r + 1], x[r + 2], x[r + 3]
                    for n in range(columns):
                        at = r * s + n
                        out[n] += (
                            x0 * m[at] + x1 * m[at + s] + x2 * m[at + 2 * s] + x3 * m[at + 3 * s]
                        )
                for r in range(inner - inner % 4, inner):
                    x0 = x[r]
                    for n in range(columns):
                        out[n] += x0 * m[r * s + n]


@_inner
def _transform(line: Any, x: Any, z: Any, scale: float) -> None:
    axes = line[0, 3 : 3 + line[0, 2]]
    if line[0, 0] == RFFT:
        rocket_fft.r2c(x, z, axes, True, scale, 1)
    else:
        rocket_fft.c2r(z, x, axes, False, scale, 1)


def _interpret(code: Any, weights: Any, complexes: Any, position: int, end: int) -> int:
    """Repeats `code`, counting instructions from `position`, to `end` or a PAUSE. Returns where."""
    real, pair, width = weights[0], complexes[0], weights.itemsize
    step, at = divmod(position, len(code))
    while position < end:
        line, w = code[at], weights[at]
        operation = line[0, 0]
        if operation == REAL:
            _combine(line, w, real, width)
        elif operation == COMPLEX:
            _combine_complex(line, w, real, width)
        elif operation == PRODUCT:
            _product(line, real, width)
        elif operation == MOVE:
            target = _pointer(line[1, 0] + step * line[1, _STRIDE], real)
            source = _pointer(line[2, 0] + step * line[2, _STRIDE], real)
            for n in range(line[1, _SIZE] // width):
                target[n] = source[n]
        elif operation == PAUSE:
            break
        elif operation >= FFT:
            source, result = _array(line[1], pair, 4), _array(line[2], pair, 4)
            axes = line[0, 3 : 3 + line[0, 2]]
            rocket_fft.c2c(source, result, axes, operation == FFT, np.float64(w), 1)
        else:
            # Each dimension adds to a short transform's time, even one of size 1.
            x, z, scale = line[1], line[2], np.float64(w)
            if line[0, 1] == 1:
                _transform(line, _array(x, real, 1), _array(z, pair, 1), scale)
            elif line[0, 1] == 2:
                _transform(line, _array(x, real, 2), _array(z, pair, 2), scale)
            else:
                _transform(line, _array(x, real, 4), _array(z, pair, 4), scale)
        position, at = position + 1, at + 1
        if at == len(code):
            step, at = step + 1, 0
    return position


def load(like: np.ndarray) -> None:
    """Compiles the interpreter for the precision of `like`, or reads it from Numba's cache."""
    interpret(np.zeros((1, 5, 1 + 2 * DIMENSIONS), np.int64), like, like * 1j, 0, 0)


# Numba keys its cache by this file and this name, and the cache holds calls into rocket-fft.
_interpret.__qualname__ += f"_{version('rocket-fft').replace('.', '_')}"
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
try:
    # Beside this file or, in a read-only install, in the user's cache folder.
    interpret, IS_CACHED = njit(cache=True, **_OPTIONS)(_interpret), True
except RuntimeError:
    interpret, IS_CACHED = njit(**_OPTIONS)(_interpret), False
