"""Loop fusion: all the assignments of one shape that can share a pass over memory get one kernel.

An assignment joins the open kernel of its shape. Where it reads just what that kernel has written,
it takes the value from a register. Any other read of those values closes the kernel. In the end,
only what a later call loads is stored. So a copy, a `stack` or a `select` costs nothing.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise, product
from math import prod
from typing import NamedTuple

import torch

from pneusa.kernels.builder import Kernel
from pneusa.kernels.linking import host
from pneusa.kernels.pointwise import Pair, Store, Term, Tile, pointwise_kernel, reachable
from pneusa.stepping.lowering import Assignment, KernelCall, Lowered
from pneusa.stepping.recording import Block, Line, View
from pneusa.stepping.tracing import found

# The most pieces that an assignment is unrolled into.
_MOST_PIECES = 32

Shape = tuple[int, ...]


class Fused(NamedTuple):
    """A kernel, and for each of its arrays a block and an offset in bytes."""

    kernel: Kernel
    arrays: list[tuple[int, int]]
    reads: set[int]
    writes: set[int]


def fused(
    parts: Sequence[Sequence[Lowered]],
    blocks: Sequence[Block],
    results: Collection[int],
    precision: torch.dtype,
) -> list[list[Fused | Line]]:
    """The calls for parts that run one after another, and that fill the blocks of `results`."""
    every = [item for part in parts for item in part if isinstance(item, Assignment)]
    fuser, components, ends = _Fuser(blocks), _components(every, blocks), [0]
    for part in parts:
        for item in part:
            if isinstance(item, Assignment):
                for piece in _unrolled(item, components):
                    fuser.assign(piece)
            else:
                fuser.call(item)
        fuser.close_all()
        ends.append(len(fuser.calls))
    calls = fuser.finish(results, precision)
    return [[*filter(None, calls[a:b])] for a, b in pairwise(ends)]


@dataclass(eq=False)
class _Write:
    store: Store
    shape: Shape
    span: range
    is_open: bool = True
    is_read: bool = False


@dataclass
class _Fuser:
    """`calls` holds the kernels that are closed, as their writes, and the other calls."""

    blocks: Sequence[Block]
    calls: list[list[_Write] | KernelCall | Line] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._open: dict[Shape, list[_Write]] = defaultdict(list)
        self._writes: dict[int, list[_Write]] = defaultdict(list)
        self._values: dict[tuple[Shape, Tile], Term] = {}
        # For each load, the writes that it reads.
        self._sources: dict[Term, list[_Write]] = {}

    def assign(self, assignment: Assignment) -> None:
        views = assignment.views
        shape, steps = views[0].shape, views[0].strides
        dims = [dim for dim, size in enumerate(shape) if size > 1]
        # In the order of the result's memory, or in a sum that of its terms.
        is_sum = not all(steps[dim] for dim in dims)
        dims.sort(key=lambda dim: -abs(views[is_sum].strides[dim]))
        assignment = assignment.with_views(lambda view: view.permute(dims))
        out, *read = assignment.views
        for view in read:
            for tile in self._tiles(view):
                if (out.shape, tile) not in self._values:
                    self._load(view, tile, self._written(view))
        value = assignment.formula(*map(self._value, assignment.operands))
        tiles = self._tiles(out)
        store = Store(tiles[0], value[: len(tiles)], assignment.adds)
        self._open[out.shape].append(write := _Write(store, out.shape, _span(out)))
        self._writes[out.block].append(write)
        if not (is_sum or assignment.adds):
            self._values.update({(out.shape, tile): value[at] for at, tile in enumerate(tiles)})

    def call(self, call: KernelCall | Line) -> None:
        if isinstance(call, KernelCall):
            read = call.views[1:]
        else:
            read = [*found([call.arguments, *call.options.values()], View)] * bool(call.reads)
            if call.function._schema.is_mutable:
                self.close_all()
                self._values.clear()
        for view in read:
            for write in self._written(view):
                write.is_read = True
        self.calls.append(call)

    def close_all(self) -> None:
        for shape in list(self._open):
            self._close(shape)

    def finish(self, results: Collection[int], precision: torch.dtype) -> list[Fused | Line | None]:
        """Goes backwards, as a store is needed only if one that is needed loads it."""
        finished: list[Fused | Line | None] = []
        for call in reversed(self.calls):
            if isinstance(call, KernelCall):
                arrays = [(view.block, view.offset * view.dtype.itemsize) for view in call.views]
                finished.append(Fused(call.kernel, arrays, call.reads, call.writes))
            elif isinstance(call, Line):
                finished.append(call)
            elif stores := [w.store for w in call if w.is_read or w.store.tile.block in results]:
                nodes = reachable(part for store in stores for part in store.terms)
                loads = [node for node in nodes if node in self._sources]
                for write in (write for node in loads for write in self._sources[node]):
                    write.is_read = True
                kernel, blocks = pointwise_kernel(host(precision.itemsize), call[0].shape, stores)
                used = {node.leaf.block for node in loads}, {store.tile.block for store in stores}
                finished.append(Fused(kernel, [(block, 0) for block in blocks], *used))
            else:
                finished.append(None)
        return finished[::-1]

    def _value(self, operand: View | complex) -> Pair:
        if not isinstance(operand, View):
            return Pair.of(operand)
        real, *rest = (self._values[operand.shape, tile] for tile in self._tiles(operand))
        value = Pair(real, -rest[0] if operand.is_conj else rest[0]) if rest else Pair.of(real)
        return Pair(-value.real, -value.imag) if operand.is_neg else value

    def _tiles(self, view: View) -> list[Tile]:
        """Of its real part, and of any imaginary one."""
        width = 1 + view.dtype.is_complex
        parts = max(width, 1 + self.blocks[view.block].whole.dtype.is_complex)
        strides, is_boolean = tuple(width * step for step in view.strides), view.dtype == torch.bool
        first = width * view.offset
        return [Tile(view.block, first + at, strides, parts, is_boolean) for at in range(width)]

    def _load(self, view: View | _Write, tile: Tile, sources: list[_Write]) -> None:
        self._values[view.shape, tile] = load = Term("load", leaf=tile)
        self._sources[load] = sources

    def _written(self, view: View) -> list[_Write]:
        """The writes that may overlap a view. Their kernels are closed."""
        span = _span(view)
        writes = self._writes[view.block]
        writes = [w for w in writes if w.span.start < span.stop and span.start < w.span.stop]
        for write in writes:
            if write.is_open:
                self._close(write.shape)
        return writes

    def _close(self, shape: Shape) -> None:
        self.calls.append(writes := self._open.pop(shape))
        for write in writes:
            write.is_open = False
            for part, value in enumerate(write.store.terms):
                tile = write.store.tile._replace(offset=write.store.tile.offset + part)
                if (shape, tile) in self._values and not _is_free(value):
                    self._load(write, tile, [write])


def _is_free(value: Term) -> bool:
    """Whether it costs no more than loading a copy of it would."""
    if isinstance(tile := value.leaf, Tile):
        return not tile.strides or 0 <= tile.strides[-1] <= tile.parts
    return value.operation == "number"


def _span(view: View) -> range:
    """The bytes from its first to its last."""
    reaches = [(size - 1) * step for size, step in zip(view.shape, view.strides, strict=True)]
    low, high = (view.offset + sum(side(0, reach) for reach in reaches) for side in (min, max))
    return range(low * view.dtype.itemsize, (high + 1) * view.dtype.itemsize)


def _dimensions(view: View) -> Iterator[tuple[int, int]]:
    """Each is named by its block and its stride in bytes."""
    return ((view.block, step * view.dtype.itemsize) for step in view.strides)


def _components(assignments: Sequence[Assignment], blocks: Sequence[Block]) -> set[tuple[int, int]]:
    """The short dimensions that something stacks or selects along, and all that meet those.

    Unrolled along them, an operation on a whole state fuses with those on its components.
    """

    def sizes(view: View) -> dict[tuple[int, int], int]:
        pairs = zip(_dimensions(view), view.shape, strict=True)
        return {name: size for name, size in pairs if size > 1 and name[1]}

    chosen, meeting = set[tuple[int, int]](), list[set[tuple[int, int]]]()
    for views in (assignment.views for assignment in assignments):
        for view in views:
            whole, own = sizes(first := blocks[view.block].whole), sizes(view)
            if all(size <= whole.get(name, 0) for name, size in own.items()):
                left_out = (name for name in whole.keys() - own if whole[name] <= _MOST_PIECES)
                chosen.update(name for name in left_out if name[1] > first.dtype.itemsize)
        for size, *names in zip(views[0].shape, *map(_dimensions, views), strict=True):
            if 1 < size <= _MOST_PIECES:
                meeting.append({name for name in names if name[1]})
    while joining := [names for names in meeting if names & chosen and names - chosen]:
        chosen.update(*joining)
    return chosen


def _unrolled(assignment: Assignment, components: set[tuple[int, int]]) -> Iterator[Assignment]:
    shape, dims = assignment.out.shape, list[int]()
    for dim, name in enumerate(_dimensions(assignment.out)):
        if name in components and 1 < shape[dim] * prod(shape[d] for d in dims) <= _MOST_PIECES:
            dims.append(dim)
    for indices in product(*(range(shape[dim]) for dim in dims)):
        piece = assignment
        for dim, index in zip(dims, indices, strict=True):
            piece = piece.with_views(partial(View.narrow, dim=dim, start=index, size=1))
        yield piece
