"""Expressions as straight-line tensor code, with shared and constant parts computed once."""

from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any, Protocol

import sympy
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.functions import TORCH
from pneusa.equations.operators import Operator
from pneusa.errors import InputError


class Bindings(Protocol):
    """What gives meaning to the leaves and operators that are not a program's inputs."""

    def constant(self, node: Expr) -> Tensor | None: ...

    def operator(self, node: Operator) -> Callable[[Tensor], Tensor]: ...


class Program:
    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[Expr], bindings: Bindings) -> None:
        self._bindings = bindings
        self._input_count = len(inputs)
        self._slots = {node: slot for slot, node in enumerate(inputs)}
        # None marks a slot that is filled when the program runs.
        self._values: list[Any] = [None] * len(inputs)
        self._code: list[tuple[Callable[..., Tensor], tuple[int, ...], int]] = []
        self._outputs = [self._compile(output) for output in outputs]
        self._reuse_slots()

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        values = [*inputs, *self._values[self._input_count :]]
        for function, arguments, slot in self._code:
            values[slot] = function(*[values[argument] for argument in arguments])
        return [values[slot] for slot in self._outputs]

    def _reuse_slots(self) -> None:
        """Lets each result replace an argument that is spent, which frees it while in cache."""
        last_use = {slot: line for line, (_, used, _) in enumerate(self._code) for slot in used}
        moved: dict[int, int] = {}
        for line, (function, arguments, result) in enumerate(self._code):
            spent = [a for a in arguments if last_use[a] == line and a not in self._outputs]
            places = [moved.get(a, a) for a in spent if self._values[a] is None]
            moved[result] = places[0] if places else result
            self._code[line] = (function, tuple(moved.get(a, a) for a in arguments), moved[result])
        self._outputs = [moved.get(slot, slot) for slot in self._outputs]

    def _compile(self, node: Expr) -> int:
        if node not in self._slots:
            self._slots[node] = self._translate(node)
        return self._slots[node]

    def _translate(self, node: Expr) -> int:
        if (value := self._bindings.constant(node)) is not None:
            self._values.append(value)
            return len(self._values) - 1
        if isinstance(node, Operator):
            return self._emit(self._bindings.operator(node), self._compile(node.args[0]))
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul:
            return self._fold(torch.mul, self._constants_first(node.args))
        if node.is_Pow and node.exp.is_Number:
            return self._emit(
                partial(torch.pow, exponent=float(node.exp)), self._compile(node.base)
            )
        function = torch.pow if node.is_Pow else TORCH.get(node.func)
        if function is None:
            raise InputError(f"data.equations: '{node}' can't be evaluated. Write it another way.")
        slots = [self._compile(argument) for argument in node.args]
        return self._emit(function, *slots) if len(slots) == 1 else self._fold(function, slots)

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
                add = partial(torch.addcmul, value=float(weight))
                total = self._emit(add, total, self._fold(torch.mul, first), last)
            else:
                add = partial(torch.add, alpha=float(weight))
                total = self._emit(add, total, self._compile(rest))
        return total

    def _constants_first(self, nodes: Sequence[Expr]) -> list[int]:
        return sorted(map(self._compile, nodes), key=lambda slot: self._values[slot] is None)

    def _fold(self, function: Callable[..., Tensor], slots: Sequence[int]) -> int:
        return reduce(lambda left, right: self._emit(function, left, right), slots)

    def _emit(self, function: Callable[..., Tensor], *arguments: int) -> int:
        known = [self._values[argument] for argument in arguments]
        slot = len(self._values)
        if any(value is None for value in known):
            self._values.append(None)
            self._code.append((function, arguments, slot))
        else:
            self._values.append(function(*known))
        return slot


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
