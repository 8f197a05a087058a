"""`data.functions`: from a formula, a table or a callable to what an expression can call."""

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from pneusa.equations.build import check_name
from pneusa.equations.laws import Function, Law, Orders
from pneusa.equations.operators import derive
from pneusa.equations.program import bound
from pneusa.equations.scanning import Numbers
from pneusa.equations.tables import Table
from pneusa.errors import InputError
from pneusa.io import is_data
from pneusa.problem.files import read_table
from pneusa.problem.settings import Scope
from pneusa.stepping.tracing import Derived, Substitution
from pneusa.values import concrete, is_live

if TYPE_CHECKING:
    from pneusa.io.dates import Clock

_KEY = re.compile(r"\s*([^()]*?)\s*\(([^()]*)\)\s*")


def signature(key: object) -> tuple[str, tuple[str, ...]]:
    """The name and the arguments of a key such as D(u)."""
    if not (match := _KEY.fullmatch(str(key))):
        hint = " In YAML's {…}, quote a key with a comma." * ("(" in str(key) or ")" in str(key))
        raise InputError(f"data.functions: write '{key}' with its arguments, as in D(u).{hint}")
    arguments = tuple(part.strip() for part in match[2].split(","))
    for name in (match[1], *arguments):
        check_name(name, f"data.functions.{key}")
    if len(arguments) > 2 or len({*arguments}) < len(arguments):
        raise InputError(f"data.functions.{key}: a function takes one argument, or two others.")
    return match[1], arguments


def by_name(specs: Mapping[str, Any]) -> dict[str, Any]:
    return {signature(key)[0]: spec for key, spec in specs.items()}


def is_text(spec: Any) -> bool:
    return not (callable(spec) or is_data(spec) or isinstance(spec, Mapping | list | tuple))


def is_variable(spec: Any) -> bool:
    """Whether it may have changed by the next call, as a network or a parameter does."""
    parts = spec if isinstance(spec, list | tuple) else ()
    is_called = callable(spec) and not isinstance(spec, Law)
    return is_called or any(isinstance(part, Tensor) and is_live(part) for part in parts)


def read_functions(specs: Mapping[str, Any], clock: "Clock | None") -> dict[str, Function]:
    found: dict[str, Function] = {}
    for key, spec in specs.items():
        (name, arguments), setting = signature(key), f"data.functions.{key}"
        if name in found:
            raise InputError(f"data.functions has two entries for '{name}'. Keep one.")
        body = spec if is_text(spec) else read_law(spec, name, arguments, setting, clock)
        is_fixed = is_data(spec) or (isinstance(body, Table) and not is_variable(spec))
        if isinstance(body, Law) and any(map(is_live, body.tensors)):
            body = body.with_tensors([concrete(tensor) for tensor in body.tensors])
        found[name] = Function(arguments, body, setting, is_fixed)
    return found


def read_law(
    spec: Any, name: str, arguments: Sequence[str], setting: str, clock: "Clock | None" = None
) -> Law:
    """From a file or a labelled array, a tuple of points and values, or a callable."""
    if isinstance(spec, Law):
        return spec
    if callable(spec):
        return Called.of(spec, len(arguments), setting)
    if is_text(spec):
        return start_of(Function(tuple(arguments), spec, setting), Scope())
    if isinstance(spec, list | tuple):
        return _listed_table(spec, arguments, setting)
    points, values = read_table(spec, name, arguments, setting, clock)
    return Table(points, torch.tensor(values))


def _listed_table(spec: Sequence[Any], arguments: Sequence[str], setting: str) -> Table:
    try:
        *points, values = (torch.as_tensor(part, dtype=torch.float64) for part in spec)
        vectors = tuple(np.array(part.tolist()) for part in points)
        is_table = len(vectors) == len(arguments) and values.shape == tuple(map(len, vectors))
        is_table = is_table and all(len(v) > 1 and (np.diff(v) > 0).all() for v in vectors)
    except (TypeError, ValueError, RuntimeError):
        is_table = False
    if not is_table or not all(np.isfinite(vector).all() for vector in vectors):
        raise InputError(
            f"{setting}: a list must hold the rising values of {' and of '.join(arguments)}, and "
            "then the function's, as in [[0, 1, 2], [5, 3, 4]]. For a function that differs by "
            "experiment, weigh several with a constant that is listed by state."
        )
    if any(map(is_live, points)):
        raise InputError(f"{setting}: no gradient reaches a table's points. Detach them.")
    return Table(vectors, values)


def start_of(function: Function, scope: Scope) -> Law:
    """A function as a law of its arguments alone, which a fit or a call can replace."""
    if isinstance(function.body, Law):
        return function.body
    symbols = tuple(Symbol(f"argument {name}", real=True) for name in function.arguments)
    own = scope.including(dict(zip(function.arguments, symbols, strict=True)))
    expression = own.expression(function.body, function.setting)
    if expression.free_symbols - {*symbols} or expression.has(sympy.I):
        raise InputError(
            f"{function.setting} must be one real formula of {' and '.join(function.arguments)}, "
            "with constants that are the same for all states."
        )
    return Formula(expression, symbols)


@dataclass(frozen=True, eq=False)
class Formula(Law):
    expression: Expr
    symbols: tuple[Symbol, ...]

    @property
    def key(self) -> Hashable:
        return sympy.srepr(self.expression)

    def derivative(self, orders: Orders, like: Tensor) -> Callable[..., Tensor]:
        expression = self.expression
        for symbol, order in zip(self.symbols, orders, strict=False):
            for _ in range(order):
                expression = derive(expression, {symbol: sympy.S.One}.get)
        run = bound([expression], self.symbols, Numbers(like))
        count = len(self.symbols)
        return lambda *given: torch.broadcast_tensors(*run(*given[:count]), *given)[0]


# Stands in for a law that each call will give.
ANY_LAW = Formula(sympy.S.One, ())


@dataclass(frozen=True, eq=False)
class Called(Law):
    """A callable, which is given each argument as a column.

    It reads `tensors` in place of those with a derivative that it has `captured`.
    """

    function: Callable[..., Any]
    setting: str
    captured: tuple[Tensor, ...] = ()
    tensors: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: int, setting: str) -> Self:
        columns = [torch.ones(3, 1, dtype=torch.float64) for _ in range(arguments)]
        try:
            with _Casting(columns[0]) as reading:
                found = torch.as_tensor(function(*columns))
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"{setting} must take {arguments} tensor(s) of the shape (n, 1), but: {error}"
            ) from error
        if found.numel() not in (1, 3) or found.is_complex():
            raise InputError(f"{setting} must give one real value for each of its argument's.")
        live = tuple(filter(is_live, reading.captured))
        return cls(function, setting, live, tuple(tensor.clone() for tensor in live))

    @property
    def key(self) -> Hashable:
        return self.function if isinstance(self.function, Hashable) else self

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return replace(self, tensors=tuple(tensors))

    def derivative(self, orders: Orders, like: Tensor) -> Callable[..., Tensor]:
        replacements = dict(zip(map(id, self.captured), self.tensors, strict=True))

        def value(*arguments: Tensor) -> Tensor:
            columns = [argument.reshape(-1, 1) for argument in arguments]
            with _Casting(like, replacements):
                found = self.function(*columns)
            found = found.to(like) if isinstance(found, Tensor) else like.new_tensor(found)
            return found.reshape(-1).expand(len(columns[0])).reshape(arguments[0].shape)

        function: Callable[..., Tensor] = Derived(value, orders) if any(orders) else value
        return lambda *arguments: function(*torch.broadcast_tensors(*arguments))


class _Casting(Substitution):
    """Also brings whatever is read to one precision and device."""

    def __init__(self, like: Tensor, replacements: Mapping[int, Tensor] | None = None) -> None:
        super().__init__(replacements)
        self._kind = like.device, like.dtype

    def _read(self, tensor: Tensor) -> Tensor:
        found = super()._read(tensor)
        is_other = found.is_floating_point() and (found.device, found.dtype) != self._kind
        return found.to(*self._kind) if is_other else found


def laws_in(functions: Mapping[str, Function]) -> dict[str, Law]:
    return {name: own.body for name, own in functions.items() if isinstance(own.body, Law)}


def as_laws(
    functions: Mapping[str, Function], names: Collection[str], scope: Scope
) -> dict[str, Function]:
    """With those of these names as laws that can be replaced. `scope` reads their starts."""
    return {
        name: replace(own, body=start_of(own, scope), is_fixed=False) if name in names else own
        for name, own in functions.items()
    }
