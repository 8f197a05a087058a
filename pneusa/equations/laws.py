"""The user's own functions where no formula stands in their place: as nodes, and as values."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import sympy
import torch
from sympy import Expr
from torch import Tensor

Orders = tuple[int, ...]


class Law:
    """A real function of one or two real arguments, point by point.

    Attributes:
        tensors: Those that its values depend on, and that a derivative may be wanted for.
        knots: Where the pieces of a function of one argument meet less than smoothly.
        turns: Where such a function is known to turn round.
    """

    tensors: tuple[Tensor, ...] = ()
    knots = turns = np.zeros(0)

    @property
    def key(self) -> Hashable:
        """Equal for laws that are, their `tensors` aside."""
        raise NotImplementedError

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return self

    def derivative(self, orders: Orders, like: Tensor) -> Callable[..., Tensor]:
        """For arguments in the precision and on the device of `like`."""
        raise NotImplementedError

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        given = [torch.tensor(argument, dtype=torch.float64) for argument in arguments]
        return self.derivative((0,) * len(given), given[0])(*given).detach().numpy()

    def node(self, label: str, orders: Orders, *arguments: Expr) -> Expr:
        """A derivative of it at these arguments, under the name that a problem knows it by."""
        if (label, orders) not in self._kinds:
            marks = "'" * orders[0] if len(orders) == 1 else f"{list(orders)}" * any(orders)
            members = {"law": self, "label": label, "orders": orders}
            self._kinds[label, orders] = type(label + marks, (Lookup,), members)
        return self._kinds[label, orders](*arguments)

    @cached_property
    def _kinds(self) -> dict[tuple[str, Orders], type]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kinds"}


class Lookup(sympy.Function):
    """`Law.node`. A problem may bind its label to another law than the one it was made with."""

    law: ClassVar[Law]
    label: ClassVar[str]
    orders: ClassVar[Orders]
    is_real, is_number = True, False

    def fdiff(self, argindex: int = 1) -> Expr:
        raised = tuple(n + (at == argindex) for at, n in enumerate(self.orders, 1))
        return self.law.node(self.label, raised, *self.args)

    def _eval_evalf(self, prec: int) -> None:
        return None

    def __reduce_ex__(self, protocol: object) -> Any:
        return self.law.node, (self.label, self.orders, *self.args)


@dataclass(frozen=True)
class Function:
    """An entry of `data.functions`. A text is written out wherever it is called."""

    arguments: tuple[str, ...]
    body: Law | str | float
    setting: str
    # Whether its law is the final one, so that its value at a number is a number.
    is_fixed: bool = False


def with_any_laws(expression: Expr) -> Expr:
    """With a formula that has no symmetry in place of each law, for checks at random values."""

    def stand_in(node: Lookup) -> Expr:
        phase = len(node.label) + sum(map(ord, node.label)) + sum(node.orders)
        return 2 + sympy.sin(phase + sum(0.7 * n * a for n, a in enumerate(node.args, 1)))

    is_there = expression.has(Lookup)
    return expression.replace(lambda n: isinstance(n, Lookup), stand_in) if is_there else expression
