"""Writes a kernel in LLVM's assembly language, with explicit vectors.

A kernel is `void (arrays, first, last, scratch)`, and does the items of work from `first` up to
`last`, so that threads can share them. Sizes and strides are constants of its text. Nothing is
masked: where a length is no multiple of a vector's, the last vector overlaps the one before it.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Target(NamedTuple):
    """A precision, and the processor's vector registers."""

    itemsize: int
    vector_bytes: int
    registers: int

    @property
    def lanes(self) -> int:
        """The real numbers in a register."""
        return self.vector_bytes // self.itemsize


@dataclass(frozen=True, eq=False)
class Kernel:
    """The body of such a function, and what a call of it needs.

    Attributes:
        items: How many items of work it has, and `work` about how many values they hold in all.
        table: Its constants, whose address comes before those of its arrays.
        scratch: The bytes that each thread needs.
    """

    name: str
    text: str
    items: int
    work: int
    table: np.ndarray
    scratch: int


@dataclass(frozen=True)
class Value:
    """A register or a literal: an index, an address, or a vector of `lanes` numbers."""

    code: "Builder" = field(repr=False)
    kind: str
    name: str
    lanes: int = 0

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __add__(self, other: Any) -> "Value":
        return self if other == 0 else self._with(other, "add", "fadd contract")

    def __sub__(self, other: Any) -> "Value":
        return self._with(other, "sub", "fsub contract")

    def __mul__(self, other: Any) -> "Value":
        return self if other == 1 else self._with(other, "mul", "fmul contract")

    def __floordiv__(self, other: int) -> "Value":
        return self._with(other, "udiv")

    def __mod__(self, other: int) -> "Value":
        return self._with(other, "urem")

    __radd__, __rmul__ = __add__, __mul__

    def _with(self, other: Any, of_indices: str, of_numbers: str = "") -> "Value":
        if self.lanes and not isinstance(other, Value):
            other = self.code.constant([other], self.lanes)
        operation = of_numbers if self.lanes else of_indices
        return self.code.like(self, f"{operation} {self}, {getattr(other, 'name', other)}")


Index = Value | int


def widest(count: int, most: int) -> int:
    """The largest power of two up to both."""
    return 1 << min(count, most).bit_length() - 1


class Builder:
    """Loops are Python's: the body of `for i in code.range(n)` runs once, and writes a loop."""

    def __init__(self, target: Target) -> None:
        self.target, self.real = target, "float" if target.itemsize == 4 else "double"
        self.first, self.last = Value(self, "i64", "%first"), Value(self, "i64", "%last")
        self.scratch = Value(self, "ptr", "%scratch")
        self._lines, self._block, self._numbers = ["entry:"], "entry", list[float]()
        self._arrays: dict[int, Value] = {}
        self.table = self.array(-1)

    def finish(self, name: str, items: int, work: int, scratch: int = 0) -> Kernel:
        """`scratch` counts real numbers."""
        text, size = "\n".join([*self._lines, "ret void"]), self.target.itemsize
        return Kernel(name, text, items, work, np.array(self._numbers, f"f{size}"), scratch * size)

    def array(self, number: int) -> Value:
        """The address of one of the kernel's arrays."""
        if number not in self._arrays:
            name = f"%array{number + 1}"
            self._lines[0] += (
                f"\n{name}.at = getelementptr ptr, ptr %arrays, i64 {number + 1}"
                f"\n{name} = load ptr, ptr {name}.at"
            )
            self._arrays[number] = Value(self, "ptr", name)
        return self._arrays[number]

    def tabulate(self, numbers: np.ndarray) -> Value:
        """The address of these constants."""
        address = self.offset(self.table, len(self._numbers))
        self._numbers += numbers.ravel().tolist()
        return address

    def emit(self, kind: str, instruction: str, lanes: int = 0) -> Value:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, kind, name, lanes)

    def like(self, value: Value, instruction: str) -> Value:
        return self.emit(value.kind, instruction, value.lanes)

    def vector(self, lanes: int, element: str = "") -> str:
        return f"<{lanes} x {element or self.real}>"

    def constant(self, numbers: Sequence[float], repeats: int = 1) -> Value:
        with np.errstate(over="ignore"):
            rounded = np.array(numbers, f"f{self.target.itemsize}").tolist()
        words = [f"{self.real} 0x{struct.pack('>d', x).hex()}" for x in rounded] * repeats
        return Value(self, self.vector(len(words)), f"<{', '.join(words)}>", len(words))

    def offset(self, address: Value, index: Index, element: str = "") -> Value:
        if index == 0:
            return address
        return self.like(address, f"getelementptr {element or self.real}, {address}, {_i64(index)}")

    def load(self, address: Value, index: Index, lanes: int, element: str = "") -> Value:
        kind, at = self.vector(lanes, element), self.offset(address, index, element)
        return self.emit(kind, f"load {kind}, {at}, align 1", lanes)

    def store(self, address: Value, index: Index, value: Value, element: str = "") -> None:
        self._lines.append(f"store {value}, {self.offset(address, index, element)}, align 1")

    def shuffle(self, lanes: Sequence[int], first: Value, second: Value | None = None) -> Value:
        """These lanes of one vector, or of two in a row."""
        if list(lanes) == list(range(first.lanes)):
            return first
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        kind = f"<{len(lanes)} x {first.kind.partition(' x ')[2]}"
        other = second or f"{first.kind} poison"
        return self.emit(kind, f"shufflevector {first}, {other}, {mask}", len(lanes))

    def compare(self, relation: str, a: Index, b: Index) -> Value:
        return self.emit("i1", f"icmp {relation} {_i64(a)}, {getattr(b, 'name', b)}")

    def select(self, condition: Value, a: Index, b: Index) -> Value:
        kind, lanes = (a.kind, a.lanes) if isinstance(a, Value) else ("i64", 0)
        return self.emit(kind, f"select {condition}, {_i64(a)}, {_i64(b)}", lanes)

    def least(self, a: Index, b: Index) -> Value:
        return self.select(self.compare("slt", a, b), a, b)

    def range(
        self, stop: Index, start: Index = 0, step: int = 1, carried: list[Value] | None = None
    ) -> Iterator[Index]:
        """The range must not be empty, unless it is known. The body may assign to `carried`."""
        if isinstance(stop, int) and isinstance(start, int) and stop <= start + step:
            yield from range(start, stop, step)
            return
        carried = [] if carried is None else carried
        before, at = self._block, len(self._lines)
        self._block = head = f"loop{at}"
        self._lines.append(f"br label %{head}\n{head}:")
        firsts = [Value(self, "i64", str(getattr(start, "name", start))), *carried]
        index, *carried[:] = phis = [self.like(first, "phi") for first in firsts]
        yield index
        goes_on = self.compare("slt", following := index + step, stop)
        for line, values in enumerate(
            zip(phis, firsts, [following, *carried], strict=True), at + 1
        ):
            phi, first, later = values
            sources = f"[{first.name}, %{before}], [{later.name}, %{self._block}]"
            self._lines[line] += f" {phi.kind} {sources}"
        self._block = f"after{at}"
        self._lines.append(f"br {goes_on}, label %{head}, label %{self._block}\n{self._block}:")

    def vectors(self, count: int, lanes: int) -> Iterator[Index]:
        """Where the vectors start that cover so many values."""
        for index in self.range(count, step=lanes):
            yield self.least(index, count - lanes) if count % lanes else index


def _i64(index: Index) -> str:
    return str(index) if isinstance(index, Value) else f"i64 {index}"
