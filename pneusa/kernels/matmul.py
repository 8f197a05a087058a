"""Products of real matrices that fit in a cache, by blocks of the result that stay in registers.

This is the micro-kernel of Goto and van de Geijn (ACM TOMS 34, 2008), without their packing.
"""

from functools import lru_cache
from itertools import product
from math import ceil

from pneusa.kernels.builder import Builder, Kernel, Target, widest

Strides = tuple[int, ...]

# A larger right-hand matrix leaves the cache, and is better left to BLAS, which packs it.
MOST_VALUES = 2**19


@lru_cache(maxsize=256)
def matmul_kernel(
    target: Target, sizes: tuple[int, int, int, int], of_c: Strides, of_a: Strides, of_b: Strides
) -> Kernel:
    """C = A B, with its arrays in that order, for `sizes` (batch, rows, terms, columns).

    Each has three strides, of which the last is 1 for B and C. An item is a block of C.
    """
    code, (batch, rows, terms, columns) = Builder(target), sizes
    lanes = widest(columns, target.lanes)
    height, width = _block(rows, ceil(columns / lanes), target.registers)
    down, across = ceil(rows / height), ceil(columns / (lanes * width))
    for item in code.range(code.last, code.first):
        member, top = (
            item // (down * across),
            code.least(item // across % down * height, rows - height),
        )
        left = item % across * (width * lanes)
        starts = [code.least(left + at * lanes, columns - lanes) for at in range(width)]
        c = code.offset(code.array(0), member * of_c[0] + top * of_c[1])
        a = code.offset(code.array(1), member * of_a[0] + top * of_a[1])
        b = [code.offset(code.array(2), member * of_b[0] + start) for start in starts]
        totals = [code.constant([0], lanes)] * (height * width)
        for k in code.range(terms, carried=totals):
            row, column = (
                [code.load(at, k * of_b[1], lanes) for at in b],
                code.offset(a, k * of_a[2]),
            )
            for i in range(height):
                factor = code.shuffle([0] * lanes, code.load(column, i * of_a[1], 1))
                for j in range(width):
                    totals[i * width + j] += factor * row[j]
        for (i, start), total in zip(product(range(height), starts), totals, strict=True):
            code.store(code.offset(c, start), i * of_c[1], total)
    return code.finish("matmul", batch * down * across, batch * rows * columns * ceil(terms / 8))


def _block(rows: int, vectors: int, registers: int) -> tuple[int, int]:
    """The rows and vectors that take the fewest cycles, be those for products, loads or latency."""

    def cycles(block: tuple[int, int]) -> tuple[int, int]:
        height, width = block
        each = max(height * width, height + 3 * width, 8) + 1
        return ceil(rows / height) * ceil(vectors / width) * each, height * width

    every = product(range(1, min(rows, 12) + 1), range(1, min(vectors, 8) + 1))
    return min(((h, w) for h, w in every if (h + 1) * w < registers), key=cycles)
