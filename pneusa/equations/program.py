"""Expressions as straight-line code, with shared parts computed once.

A `Program` is data: it holds no value and no tensor. Binding it to a grid and to the constants'
values gives a function, so one program serves every precision, device and value of a constant.
"""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple, Protocol

import sympy
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.functions import TORCH, gegenbauer
from pneusa.equations.laws import Lookup
from pneusa.equations.operators import TIME, Applied, Delta, Gegenbauer, Noise, Operator
from pneusa.errors import InputError

Function = Callable[..., list[Tensor]]

_FUNCTIONS: dict[type, Callable[..., Tensor]] = {
    **TORCH,
    sympy.Mul: torch.mul,
    sympy.Pow: torch.pow,
}


class Bindings(Protocol):
    """What gives meaning to the leaves and operators that are not a program's inputs."""

    def value(self, leaf: Expr) -> Tensor: ...

    def operator(self, node: Expr) -> Callable[..., Tensor]: ...


class Instruction(NamedTuple):
    """Fills the slot `result`. The `operation` is one of these, for arguments a, b and c:

    | operation | result | parameter |
    |---|---|---|
    | load | a number, coordinate, constant or coefficient | that leaf |
    | apply | a linear operator on a, or a law of a and b | its node |
    | call | f(a) or f(a, b) | SymPy's f |
    | power | a^p | p |
    | polynomial | Gegenbauer's, of a | its degree and index |
    | add | a + w b | w |
    | add product | a + w b c | w |
    """

    operation: str
    arguments: tuple[int, ...]
    result: int
    parameter: Any


class Program:
    """`setup` computes what no input affects, and `code` the rest. Inputs fill the first slots."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[Expr]) -> None:
        self.inputs, self.setup, self.code = len(inputs), list[Instruction](), list[Instruction]()
        self._slots = {node: slot for slot, node in enumerate(inputs)}
        self._varies = [True] * len(inputs)
        self.outputs = [self._compile(output) for output in outputs]
        self._reuse_slots()

    def bind(self, bindings: Bindings) -> Function:
        """The program as a function of its inputs, in PyTorch."""
        fixed: list[Any] = [None] * len(self._varies)
        for line in self.setup:
            fixed[line.result] = _in_torch(line, bindings)(*(fixed[a] for a in line.arguments))
        code = [(_in_torch(line, bindings), line.arguments, line.result) for line in self.code]
        fixed, outputs = fixed[self.inputs :], self.outputs

        def run(*inputs: Tensor) -> list[Tensor]:
            values = [*inputs, *fixed]
            for function, arguments, slot in code:
                values[slot] = function(*[values[argument] for argument in arguments])
            return [values[slot] for slot in outputs]

        return run

    def _reuse_slots(self) -> None:
        """Lets each result replace an argument that is spent, which frees it while in cache."""
        last_use = {slot: at for at, line in enumerate(self.code) for slot in line.arguments}
        moved: dict[int, int] = {}
        for at, line in enumerate(self.code):
            spent = [a for a in line.arguments if last_use[a] == at and a not in self.outputs]
            places = [moved.get(a, a) for a in spent if self._varies[a]]
            moved[line.result] = places[0] if places else line.result
            arguments = tuple(moved.get(a, a) for a in line.arguments)
            self.code[at] = line._replace(arguments=arguments, result=moved[line.result])
        self.outputs = [moved.get(slot, slot) for slot in self.outputs]

    def _compile(self, node: Expr) -> int:
        if node not in self._slots:
            self._slots[node] = self._translate(node)
        return self._slots[node]

    def _translate(self, node: Expr) -> int:
        if _is_leaf(node):
            return self._emit("load", node)
        if isinstance(node, Operator | Delta):
            return self._emit("apply", node, self._compile(node.args[0]))
        if isinstance(node, Lookup):
            return self._emit("apply", node, *map(self._compile, node.args))
        if isinstance(node, Gegenbauer):
            degree, index, x = node.args
            return self._emit("polynomial", (int(degree), float(index)), self._compile(x))
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul:
            return self._fold(sympy.Mul, self._constants_first(node.args))
        if node.is_Pow and node.exp.is_Number:
            return self._emit("power", float(node.exp), self._compile(node.base))
        if not node.is_Pow and node.func not in TORCH:
            raise InputError(f"data.equations: '{node}' can't be evaluated. Write it another way.")
        slots = [self._compile(argument) for argument in node.args]
        return self._fold(node.func, slots) if slots[1:] else self._emit("call", node.func, *slots)

    def _sum(self, node: Expr) -> int:
        """Adds each term with its weight and last product in one fused operation."""
        terms = [term.as_coeff_Mul() for term in node.args]
        terms.sort(key=lambda term: (term[0] != 1, term[1].is_Mul))
        total = self._compile(
            sympy.Mul(*terms[0], evaluate=False) if terms[0][0] != 1 else terms[0][1]
        )
        for weight, rest in terms[1:]:
            if rest.is_Mul:
                *first, last = self._constants_first(rest.args)
                product = self._fold(sympy.Mul, first)
                total = self._emit("add product", float(weight), total, product, last)
            else:
                total = self._emit("add", float(weight), total, self._compile(rest))
        return total

    def _constants_first(self, nodes: Sequence[Expr]) -> list[int]:
        return sorted(map(self._compile, nodes), key=self._varies.__getitem__)

    def _fold(self, function: type, slots: Sequence[int]) -> int:
        return reduce(lambda left, right: self._emit("call", function, left, right), slots)

    def _emit(self, operation: str, parameter: Any, *arguments: int) -> int:
        slot, varies = len(self._varies), any(self._varies[a] for a in arguments)
        self._varies.append(varies)
        (self.code if varies else self.setup).append(
            Instruction(operation, arguments, slot, parameter)
        )
        return slot


def bound(outputs: Sequence[Expr], inputs: Sequence[Expr], bindings: Bindings) -> Function:
    """The expressions as a function of the inputs. Their program is made only once."""
    return _program(tuple(outputs), tuple(inputs)).bind(bindings)


_program = lru_cache(maxsize=512)(Program)


def _is_leaf(node: Expr) -> bool:
    if isinstance(node, Applied):
        return node.args[0].is_Symbol and not node.derivative.inversions
    is_number = not node.free_symbols and not node.has(Operator, Lookup)
    return is_number or node.is_Symbol or isinstance(node, Noise)


def _in_torch(line: Instruction, bindings: Bindings) -> Callable[..., Tensor]:
    match line.operation:
        case "load":
            return partial(bindings.value, line.parameter)
        case "apply":
            return bindings.operator(line.parameter)
        case "power":
            return partial(torch.pow, exponent=line.parameter)
        case "polynomial":
            degree, index = line.parameter
            return lambda x: gegenbauer(degree, index, x)[-1]
        case "add":
            return partial(torch.add, alpha=line.parameter)
        case "add product":
            return partial(torch.addcmul, value=line.parameter)
    return _FUNCTIONS[line.parameter]


def hoist(
    expressions: Sequence[Expr], state: Collection[Expr], timed: Collection[Expr]
) -> tuple[list[Expr], dict[Expr, Expr]]:
    """Replaces the largest parts that depend on `timed` symbols but not on the `state`.

    Returns the shortened expressions, and the symbol that stands for each such part.
    """
    stand_ins: dict[Expr, Expr] = {}

    def shorten(node: Expr) -> Expr:
        if not node.has(*timed):
            return node
        if not node.has(*state):
            # Of a fixed field times a signal, only the signal is computed for every time.
            fixed, signal = node.as_independent(*timed, as_Add=False)
            if fixed.free_symbols and signal.free_symbols == {TIME}:
                return fixed * shorten(signal)
            name = f"hoisted {len(stand_ins)}"
            return stand_ins.setdefault(node, sympy.Symbol(name, real=True))
        if node.is_Add or node.is_Mul:
            moving = [shorten(argument) for argument in node.args if argument.has(*state)]
            rest = node.func(*(argument for argument in node.args if not argument.has(*state)))
            # A numeric weight is fused into the sum, so parts that differ by one are shared.
            weight, rest = rest.as_coeff_Mul() if node.is_Mul else (sympy.S.One, rest)
            return node.func(weight * shorten(rest), *moving)
        return node.func(*map(shorten, node.args))

    return [shorten(expression) for expression in expressions], stand_ins
