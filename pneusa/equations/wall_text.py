"""From the text of `data.boundaries` to conditions on walls."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.axes import Axis
from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Condition
from pneusa.equations.operators import (
    STEPS,
    TIME,
    Operator,
    Shape,
    base_of,
    degree,
    derivative_of,
    jets,
    slope,
)
from pneusa.errors import InputError, suggest

SIDES = ("low", "high")
_KINKS = (*STEPS, sympy.Abs, sympy.Max, sympy.Min)


class Wall(NamedTuple):
    """A condition, and the value on its right."""

    condition: Condition
    value: Expr


def place(axis: Axis, side: int) -> str:
    return f"the {SIDES[side]} wall of {axis.name} ({axis.name} = {axis.ends[side]:g})"


def condition_texts(
    specs: Any, fields: Sequence[str], axes: Sequence[Axis]
) -> Iterator[tuple[str, int, int, str, str]]:
    """Each condition's field, axis, side, text and setting."""
    names = [axis.name for axis in axes]
    for field, by_axis in _keyed(specs or {}, "data.boundaries", fields).items():
        for name, spec in _keyed(by_axis, f"data.boundaries.{field}", names).items():
            setting, index = f"data.boundaries.{field}.{name}", names.index(name)
            if not axes[index].takes_conditions:
                raise InputError(
                    f"{setting}: the axis {name} is {axes[index].boundary}, which takes no "
                    f"conditions. Set data.axes.{name}.boundary to walls."
                )
            is_split = isinstance(spec, Mapping)
            sides = _keyed(spec, setting, SIDES) if is_split else dict.fromkeys(SIDES, spec)
            for side, given in sides.items():
                for text in given if isinstance(given, list | tuple) else [given]:
                    where = f"{setting}.{side}" if is_split else setting
                    if not isinstance(text, str) or text.replace("==", "=").count("=") != 1:
                        raise InputError(
                            f"{where} must be an equation, such as {field} = 0 or "
                            f"{field}_{name} + 2*{field} = sin(t), not {text!r}."
                        )
                    yield field, index, SIDES.index(side), text.replace("==", "="), where


def difference(text: str, read: Callable[..., Expr], setting: str) -> Expr:
    """An equation's left side minus its right."""
    left, right = (read(side, setting=setting) for side in text.split("="))
    return left - right


def _keyed(spec: Any, setting: str, known: Sequence[str]) -> Mapping[str, Any]:
    if not isinstance(spec, Mapping):
        raise InputError(f"{setting} must be a mapping, with keys from {', '.join(known)}.")
    for key in spec:
        if key not in known:
            raise InputError(f"{setting} has the unknown key '{key}'. {suggest(key, known)}")
    return spec


def read_condition(
    miss: Expr,
    field: Symbol,
    calculus: Calculus,
    at: tuple[int, int],
    formulas: Mapping[Expr, Expr],
    setting: str,
    *,
    evolves: bool,
) -> tuple[Wall, set[str]] | None:
    """`miss` is the left side minus the right, and `at` the axis and the side.

    `formulas` are those of the coefficients that have one. The names of those used are returned.
    It is None for a condition that a fixed space of functions and a smooth lift can't meet. Only
    a field that `evolves` needs its lift's time derivative.
    """
    (index, side), miss = at, calculus.pointwise(miss)
    axis, coordinate = calculus.axes[index], calculus.coordinates[index]
    found = {jet: derivative_of(jet, len(calculus.axes)) for jet in jets([miss], calculus.fields)}
    is_own = all(
        base_of(jet) == field and sum(d.orders) == d.orders[index] and not d.inversions
        for jet, d in found.items()
    )
    value = -miss.xreplace(dict.fromkeys(found, S.Zero))
    by_order = {d.orders[index]: slope(miss, jet) for jet, d in found.items()}
    if not is_own or degree(miss, [field]) != 1 or not any(by_order.values()):
        return None
    parts = [value, *(by_order.get(order, S.Zero) for order in range(max(by_order) + 1))]
    if parts[-1].has(*calculus.coefficients, *calculus.coordinates, TIME):
        parts = [sympy.factor_terms(part) / sympy.factor_terms(parts[-1]) for part in parts]
    spelled = (calculus.spelling_out(part, formulas) for part in parts)
    value, *weights = (part.subs(coordinate, axis.ends[side]) for part in spelled)
    whole = sympy.Tuple(value, *weights)
    if whole.has(S.NaN, S.ComplexInfinity, S.Infinity, S.NegativeInfinity):
        raise InputError(f"{setting} is not finite at {place(axis, side)}. Change it.")
    if (
        whole.has(*calculus.coefficients, Operator, Shape)
        or any(weight.has(*calculus.coordinates, TIME, sympy.I) for weight in weights)
        or (evolves and any(node.has(TIME) for node in value.atoms(*STEPS)))
        or any(node.has(*calculus.coordinates) for node in value.atoms(*_KINKS))
    ):
        return None
    used = {symbol.name for symbol in formulas if any(part.has(symbol) for part in parts)}
    return Wall(Condition(side, tuple(weights)), value), used
