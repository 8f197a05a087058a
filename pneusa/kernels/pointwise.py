"""Any number of formulas on arrays of one shape, in one pass over memory.

A formula is a graph of `Term`s on real numbers. Complex arithmetic is spelled out by `Pair`, so the
parts that are zero or that nothing reads cost nothing.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from math import prod
from typing import Any, NamedTuple

from pneusa.kernels.builder import Builder, Index, Kernel, Target, Value, widest

_serials = count()


class Tile(NamedTuple):
    """Some of a block of memory. The offset and the strides count real numbers, or Booleans.

    Attributes:
        parts: 2 where the numbers belong to complex ones. An odd offset is then an imaginary part.
    """

    block: int
    offset: int
    strides: tuple[int, ...]
    parts: int = 1
    is_boolean: bool = False


class Term:
    """An operation on terms, or a leaf: a number, or the values of a `Tile`. Truth is 1, else 0."""

    __slots__ = ("arguments", "leaf", "operation", "serial")

    def __init__(self, operation: str, *arguments: Any, leaf: Any = None) -> None:
        self.operation, self.leaf = operation, leaf
        self.arguments = [term(argument) for argument in arguments]
        self.serial = next(_serials)

    def __add__(self, other: Any) -> "Term":
        if (other := term(other)).leaf == 0:
            return self
        return other if self.leaf == 0 else Term("fadd", self, other)

    def __sub__(self, other: Any) -> "Term":
        if (other := term(other)).leaf == 0:
            return self
        return -other if self.leaf == 0 else Term("fsub", self, other)

    def __mul__(self, other: Any) -> "Term":
        for a, b in ((self, other := term(other)), (other, self)):
            if a.leaf in (0, 1):
                return b if a.leaf else a
        return Term("fmul", self, other)

    def __truediv__(self, other: Any) -> "Term":
        return self if self.leaf == 0 and term(other).leaf else Term("fdiv", self, other)

    def __neg__(self) -> "Term":
        return self if self.leaf == 0 else Term("fneg", self)


def term(value: Any) -> Term:
    return value if isinstance(value, Term) else Term("number", leaf=float(value))


class Pair(NamedTuple):
    """A complex number."""

    real: Term
    imag: Term

    @classmethod
    def of(cls, value: Any) -> "Pair":
        if isinstance(value, Term):
            return cls(value, term(0))
        return cls(term(value.real), term(value.imag))

    def __add__(self, other: Any) -> "Pair":
        return Pair(*map(Term.__add__, self, Pair.of(other)))

    def __sub__(self, other: Any) -> "Pair":
        return Pair(*map(Term.__sub__, self, Pair.of(other)))

    def __mul__(self, other: Any) -> "Pair":
        (a, b), (c, d) = self, Pair.of(other)
        return Pair(a * c - b * d, a * d + b * c)


class Store(NamedTuple):
    """Writes a real part, and any imaginary one. It sums along the dimensions of stride 0.

    Attributes:
        adds: Whether that sum starts from what the tile holds.
    """

    tile: Tile
    terms: tuple[Term, ...]
    adds: bool = False


def reachable(terms: Iterable[Term]) -> list[Term]:
    """These and all that they are made of, each after its arguments."""
    found, waiting = set[Term](), list(terms)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.arguments
    return sorted(found, key=lambda node: node.serial)


def pointwise_kernel(
    target: Target, shape: Sequence[int], stores: Sequence[Store]
) -> tuple[Kernel, list[int]]:
    """The kernel, and the blocks that are its arrays. No tile may overlap one that is stored."""
    nodes = reachable(part for store in stores for part in store.terms)
    loaded = [node.leaf for node in nodes if node.operation == "load"]
    tiles = list(dict.fromkeys([*(store.tile for store in stores), *loaded]))
    blocks = list(dict.fromkeys(tile.block for tile in tiles))
    sizes, strides = _merged(shape, [tile.strides for tile in tiles])
    code, steps = Builder(target), dict(zip(tiles, strides, strict=True))
    *outer, length = sizes
    lanes = widest(length, target.lanes)
    # Threads share the first dimension along which nothing is summed.
    shared = next((d for d in range(len(sizes)) if all(steps[s.tile][d] for s in stores)), None)
    items = 1 if shared is None else sizes[shared] if shared < len(outer) else length // lanes
    start: Index = 0
    stop: Index = length
    if shared == len(outer):
        start = code.first * lanes
        stop = code.select(code.compare("eq", code.last, items), length, code.last * lanes)

    def rows(indices: list[Index]) -> Iterator[list[Index]]:
        if (d := len(indices)) == len(outer):
            yield indices
        else:
            for i in code.range(code.last, code.first) if d == shared else code.range(outer[d]):
                yield from rows([*indices, i])

    for indices in rows([]):
        row = _Row(code, blocks, steps, indices, lanes)
        summed = [store for store in stores if not steps[store.tile][-1]]
        totals = [code.constant([0], lanes) for store in summed for _ in store.terms]
        for index in code.range(stop, start, lanes, totals):
            row.move_to(index, stop if length % lanes else None)
            for store in stores:
                if steps[store.tile][-1]:
                    row.store(store, row.evaluate(store.terms))
            parts = row.evaluate([part for store in summed for part in store.terms])
            totals[:] = [total + row.fresh(part) for total, part in zip(totals, parts, strict=True)]
        end, found = _Row(code, blocks, steps, indices, 1), iter(map(_total, totals))
        for store in summed:
            end.store(store, [next(found) for _ in store.terms])
    return code.finish("pointwise", items, prod(sizes) * len(tiles) // 2), blocks


class _Row:
    """The tiles along the last dimension, one vector at a time."""

    def __init__(
        self,
        code: Builder,
        blocks: list[int],
        steps: dict[Tile, list[int]],
        indices: list[Index],
        lanes: int,
    ) -> None:
        self._code, self._blocks, self._steps = code, blocks, steps
        self._indices, self._lanes = indices, lanes
        self._index: Index = 0
        self._is_fresh: Value | None = None
        self._known: dict[object, Any] = {}

    def move_to(self, index: Index, stop: Index | None) -> None:
        """With a `stop`, the vector moves back to end there, and has some lanes that are done."""
        code, lanes, self._index = self._code, self._lanes, index
        if stop is not None:
            self._index = code.least(index, stop + -lanes)
            done = code.emit("i32", f"trunc {self._index * -1 + index} to i32")
            done = code.emit("<1 x i32>", f"bitcast {done} to <1 x i32>", 1)
            numbers = ", ".join(f"i32 {lane}" for lane in range(lanes))
            compared = f"icmp sle {code.shuffle([0] * lanes, done)}, <{numbers}>"
            self._is_fresh = code.emit(code.vector(lanes, "i1"), compared, lanes)

    def fresh(self, value: Value) -> Value:
        """Zero in the lanes that are done."""
        zero = self._code.constant([0], self._lanes)
        return self._code.select(self._is_fresh, value, zero) if self._is_fresh else value

    def evaluate(self, terms: Sequence[Term]) -> list[Value]:
        known = self._known
        for node in reachable(terms):
            if node not in known:
                known[node] = self._compute(node, *(known[part] for part in node.arguments))
        return [known[node] for node in terms]

    def store(self, store: Store, values: list[Value]) -> None:
        code, lanes, tile = self._code, self._lanes, store.tile
        summed = [i for i, step in zip(self._indices, self._steps[tile], strict=False) if not step]
        if store.adds or summed:
            for part, value in enumerate(values):
                old = self._load(tile._replace(offset=tile.offset + part), self._steps[tile])
                if not store.adds:
                    zero = code.constant([0], lanes)
                    started = code.select(code.compare("eq", sum(summed), 0), zero, old)
                    old = code.select(self._is_fresh, started, old) if self._is_fresh else started
                values[part] = old + self.fresh(value)
        parts, (address, step) = len(values), self._address(tile, self._steps[tile])
        both = [part * lanes + lane for lane in range(lanes) for part in range(parts)]
        value, element = code.shuffle(both, *values), "i8" * tile.is_boolean
        if element:
            value = code.emit(kind := code.vector(lanes, "i8"), f"fptoui {value} to {kind}", lanes)
        if step == parts:
            code.store(address, 0, value, element)
        else:
            for lane in range(lanes):
                own = code.shuffle(range(lane * parts, (lane + 1) * parts), value)
                code.store(address, lane * step, own, element)

    def _compute(self, node: Term, *arguments: Value) -> Value:
        code, lanes, operation = self._code, self._lanes, node.operation
        if operation == "number":
            return code.constant([node.leaf], lanes)
        if operation == "load":
            return self._load(node.leaf, self._steps[node.leaf])
        a, *others = arguments
        if operation.startswith("llvm."):
            return code.like(a, f"call {a.kind} @{operation}({a})")
        if operation.startswith("f") and not operation.startswith("fcmp"):
            names = ", ".join(value.name for value in arguments)
            return code.like(a, f"{operation} contract {a.kind} {names}")
        zero, one = code.constant([0], lanes), code.constant([1], lanes)
        if operation == "select":
            operation, others, (one, zero) = "fcmp une", [zero], others
        holds = code.emit(code.vector(lanes, "i1"), f"{operation} {a}, {others[0].name}", lanes)
        return code.select(holds, one, zero)

    def _address(self, tile: Tile, steps: list[int]) -> tuple[Value, int]:
        """Of the vector's first number, and the step to the next."""
        code, element = self._code, "i8" * tile.is_boolean
        if (key := tuple(steps)) not in self._known:
            pairs = zip([*self._indices, self._index], steps, strict=True)
            self._known[key] = sum(index * step for index, step in pairs if step)
        first = code.offset(code.array(self._blocks.index(tile.block)), self._known[key], element)
        return code.offset(first, tile.offset, element), steps[-1]

    def _load(self, tile: Tile, steps: list[int]) -> Value:
        code, lanes, element = self._code, self._lanes, "i8" * tile.is_boolean
        part = tile.offset % 2 if tile.parts == steps[-1] == 2 else 0
        address, step = self._address(tile._replace(offset=tile.offset - part), steps)
        if 0 <= step <= tile.parts:
            whole = code.load(address, 0, max(1, step * lanes), element)
            value = code.shuffle([part + step * lane for lane in range(lanes)], whole)
        elif step == -1:
            value = code.shuffle(range(lanes)[::-1], code.load(address, 1 - lanes, lanes, element))
        else:
            pieces = [code.load(address, lane * step, 1, element) for lane in range(lanes)]
            while pieces[1:]:
                both = range(2 * pieces[0].lanes)
                pieces = [
                    code.shuffle(both, *pieces[at : at + 2]) for at in range(0, len(pieces), 2)
                ]
            [value] = pieces
        kind = code.vector(lanes)
        return code.emit(kind, f"uitofp {value} to {kind}", lanes) if element else value


def _total(vector: Value) -> Value:
    while (half := vector.lanes // 2) > 0:
        shuffle = vector.code.shuffle
        vector = shuffle(range(half), vector) + shuffle(range(half, 2 * half), vector)
    return vector


def _merged(
    shape: Sequence[int], strides: Sequence[Sequence[int]]
) -> tuple[list[int], list[list[int]]]:
    """Joins the dimensions that follow one another in every tile."""
    sizes, columns = list[int](), list[tuple[int, ...]]()
    for size, column in zip(shape, zip(*strides, strict=True), strict=True):
        if columns and columns[-1] == tuple(size * stride for stride in column):
            sizes[-1], columns[-1] = sizes[-1] * size, column
        else:
            sizes.append(size)
            columns.append(column)
    return sizes or [1], [list(own) for own in zip(*columns or [(1,) * len(strides)], strict=True)]
