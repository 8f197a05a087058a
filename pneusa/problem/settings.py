"""Reads the settings that depend on a problem's own names: numbers, axes, times and modes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sympy import Expr, Float

from pneusa.config import mapping
from pneusa.equations.build import check_name
from pneusa.equations.calculus import Calculus
from pneusa.equations.parser import Definitions, parse
from pneusa.equations.wall_text import SIDES
from pneusa.equations.walls import WallValues
from pneusa.errors import InputError, suggest
from pneusa.spaces.bases import BASES, Basis, Cosine, Open
from pneusa.spaces.elements import FEWEST_POINTS, Elements
from pneusa.spaces.half_open import HalfOpen
from pneusa.spaces.polynomials import Legendre

_MAX_OUTPUTS = 1_000_000
# Between walls every operator is a dense matrix, whose eigenvectors take the cube of this.
_MAX_WALL_POINTS = 4096
# Until an axis's points are chosen: of a box of one axis or an open axis, and of any other.
_FIRST_POINTS = 65, 25
_KINDS: dict[str, type[Basis]] = {**BASES, "walls": Legendre, "open": Open}
# The key that each kind of boundary takes beside the range and the points.
_OWN_KEYS = {"open": "layer", "dirichlet": "values", "neumann": "values"}
_BOUNDARY_HINTS = {
    ("absorb", "pml", "radiat", "sponge", "transparent"): "For waves that leave, write open.",
    ("robin", "mixed", "inflow", "outflow", "cheb", "legendre", "wall"): (
        "Write walls, and give the conditions in data.boundaries."
    ),
    ("flux", "insulat", "reflect", "gradient", "adiabatic", "free", "slope"): (
        "For a zero slope at the walls, write neumann."
    ),
    ("fixed", "zero", "value", "slip", "clamp"): "For a given value on the walls, write dirichlet.",
    ("wrap", "cyclic", "pbc", "ring"): "Write periodic.",
}


@dataclass(frozen=True)
class Scope:
    """The names that a setting may use. Any number may be typed as an expression of them."""

    names: Mapping[str, Expr] = field(default_factory=dict)
    definitions: Definitions = field(default_factory=dict)

    def including(self, names: Mapping[str, Expr]) -> "Scope":
        return Scope({**self.names, **names}, self.definitions)

    def at(self, values: Mapping[Expr, float]) -> "Scope":
        """With numbers for these symbols."""
        numbers = {symbol: Float(value) for symbol, value in values.items()}
        return self.including({name: e.xreplace(numbers) for name, e in self.names.items()})

    def expression(self, text: Any, setting: str, axes: Sequence[Basis] = ()) -> Expr:
        calculus = Calculus(axes)
        names = {**{c.name: c for c in calculus.coordinates}, **self.names}
        text = text.item() if getattr(text, "ndim", None) == 0 else text
        return parse(text, names, calculus, setting=setting, definitions=self.definitions)

    def number(self, value: Any, setting: str) -> float:
        if (isinstance(value, float) or type(value) is int) and abs(value) < 1e300:
            return float(value)
        result = self.expression(value, setting)
        if varying := sorted(map(str, result.free_symbols)):
            raise InputError(f"{setting} must be one fixed number, but {varying[0]} varies.")
        if not result.is_number:
            raise InputError(f"{setting} must be one fixed number, but {value} is not.")
        if not result.is_real:
            raise InputError(f"{setting} must be a real number, not {value!r}.")
        return float(result)

    def positive(self, value: Any, setting: str, *, or_zero: bool = False) -> float:
        result = self.number(value, setting)
        if result < 0 or (result == 0 and not or_zero):
            raise InputError(f"{setting} must be {'0 or ' * or_zero}positive, not {value}.")
        return result

    def count(self, value: Any, setting: str, least: int) -> int:
        result = self.number(value, setting)
        if abs(result - round(result)) > 1e-12 * abs(result) or round(result) < least:
            raise InputError(f"{setting} must be a whole number of at least {least}, not {value}.")
        return round(result)

    def interval(self, value: Any, setting: str) -> tuple[float, float]:
        if not is_list(value) or len(value) != 2:
            raise InputError(f"{setting} must be two numbers, [low, high], not {value!r}.")
        low, high = (self.number(end, setting) for end in value)
        if not low < high:
            raise InputError(f"{setting} must rise from low to high, but is [{low:g}, {high:g}].")
        return low, high


# For settings outside `data`, which know no constants.
number, positive, count = Scope().number, Scope().positive, Scope().count


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", None) == 1


def read_axes(
    specs: Any, fields: Collection[str], scope: Scope, on_walls: Scope
) -> tuple[tuple[Basis, ...], WallValues]:
    """`fields` are those that wall values apply to, unless they are given by field.

    Those values are read in the scope `on_walls`.
    """
    if not 1 <= len(specs) <= 3:
        raise InputError(f"data.axes must hold one to three axes, not {len(specs)}.")
    axes = []
    walls: dict[str, dict[str, tuple[Expr, Expr]]] = {}
    for name, spec in specs.items():
        setting = f"data.axes.{name}"
        check_name(name, "data.axes")
        if name in ("t", "sample"):
            raise InputError(
                f"{setting}: '{name}' is no axis in space. Rename it, or leave it out."
            )
        span = scope.interval(spec["range"], f"{setting}.range")
        kind = _basis(spec["boundary"], f"{setting}.boundary")
        is_chosen, points = (
            spec.get("points") is None,
            _FIRST_POINTS[kind != Open and len(specs) > 1],
        )
        points = points if is_chosen else scope.count(spec["points"], f"{setting}.points", 4)
        axis, reported = _axis(kind, name, span, points, spec, scope), None
        if spec.get("output_points") is not None:
            shown = scope.count(spec["output_points"], f"{setting}.output_points", 2)
            reported = BASES.get(kind.boundary, Cosine)(name, *span, shown)
        axes.append(replace(axis, reported=reported, is_chosen=is_chosen))
        if (values := spec.get("values")) is None:
            continue
        by_field = values if isinstance(values, Mapping) else dict.fromkeys(fields, values)
        for field_, pair in by_field.items():
            pair = pair if is_list(pair) else (pair, pair)
            if len(pair) != 2:
                raise InputError(f"{setting}.values must be one value, or [low wall, high wall].")
            low, high = (on_walls.expression(value, f"{setting}.values") for value in pair)
            walls.setdefault(field_, {})[name] = (low, high)
    return tuple(axes), walls


def with_one_wall(
    axes: Sequence[Basis], specs: Any, boundaries: Any, scope: Scope
) -> tuple[tuple[Basis, ...], tuple[Basis, ...]]:
    """The axes as given and as solved on, where a side of an open one has a condition."""
    given, solved_on = list(axes), list(axes)
    for index, axis in enumerate(axes):
        entries = [own.get(axis.name) for own in boundaries.values() if isinstance(own, Mapping)]
        sides = {s for e in entries if e for s in (e if isinstance(e, Mapping) else SIDES)}
        setting, spec = f"data.axes.{axis.name}", specs[axis.name]
        if not (axis.absorbs and sides):
            if axis.absorbs and spec.get("interfaces"):
                raise InputError(f"{setting}.interfaces needs walls, which an open axis lacks.")
            continue
        if sides >= {*SIDES} or spec.get("layer") is not None:
            raise InputError(
                f"{setting}: an open axis takes conditions on one side, as low or high, and then "
                "no layer. For two walls, use boundary: walls."
            )
        even = _axis(Cosine, axis.name, axis.ends, axis.cells + 1, spec, scope)
        given[index] = replace(even, reported=axis.reported, is_chosen=axis.is_chosen)
        solved_on[index] = HalfOpen.standing_for(given[index], int("low" in sides))
    return tuple(given), tuple(solved_on)


def _axis(
    kind: type[Basis], name: str, span: tuple[float, float], points: int, spec: Any, scope: Scope
) -> Basis:
    setting, own = f"data.axes.{name}", _OWN_KEYS.get(kind.boundary, "")
    for key in (key for key in _OWN_KEYS.values() if key != own and spec.get(key) is not None):
        if key != "values":
            fix = "Remove it, or use boundary: open."
            raise InputError(f"{setting}.{key} has no meaning on a {kind.boundary} axis. {fix}")
        if kind.periodic:
            raise InputError(f"{setting}.values: a {kind.boundary} axis has no walls. Remove them.")
        raise InputError(f"{setting}.values: between walls, give them in data.boundaries.")
    if kind.periodic and not kind.absorbs and spec.get("interfaces"):
        raise InputError(f"{setting}.interfaces needs walls, which a {kind.boundary} axis lacks.")
    if kind is Open:
        layer = None if spec.get(own) is None else scope.count(spec[own], f"{setting}.{own}", 2)
        return Open.around(name, *span, points, layer and 2 * layer)
    if kind is Legendre and points > _MAX_WALL_POINTS:
        raise InputError(
            f"{setting}.points is {points}; between walls the limit is {_MAX_WALL_POINTS}. Leave "
            "it out, and give output_points for results on a fine grid."
        )
    places = sorted({scope.number(p, f"{setting}.interfaces") for p in spec.get("interfaces", ())})
    if not places:
        return kind(name, *span, points)
    if not span[0] < places[0] <= places[-1] < span[1]:
        raise InputError(f"{setting}.interfaces must lie between the walls, not at {places}.")
    fewest = FEWEST_POINTS * (len(places) + 1)
    if points < fewest and spec.get("points") is not None:
        raise InputError(
            f"{setting}.points must be at least {fewest} for {len(places) + 1} layers."
        )
    layered = Elements if kind is Legendre else kind
    return layered(name, *span, max(points, fewest), interfaces=tuple(places))


def _basis(boundary: Any, setting: str) -> type[Basis]:
    name = str(boundary).strip().lower()
    if name in _KINDS:
        return _KINDS[name]
    hints = (hint for words, hint in _BOUNDARY_HINTS.items() if any(w in name for w in words))
    raise InputError(
        f"{setting} {boundary!r} is unknown. {next(hints, suggest(name, _KINDS))} "
        "Non-zero wall values go beside it, as values: [low, high]."
    )


def read_times(outputs: Any, t_end: float, scope: Scope) -> np.ndarray:
    if not is_list(outputs):
        total = scope.count(outputs, "data.outputs", 2)
        if total > _MAX_OUTPUTS:
            raise InputError(f"data.outputs is {total}; the limit is {_MAX_OUTPUTS}.")
        return np.linspace(0, t_end, total)
    times = np.array([scope.number(t, "data.outputs") for t in outputs])
    if not len(times) or not (np.diff(times) > 0).all():
        raise InputError("data.outputs must be a count, or a list of times that rises.")
    if not (times[0] >= 0 and 0 < times[-1] <= t_end * (1 + 1e-12)):
        raise InputError(
            f"data.outputs runs from {times[0]:g} to {times[-1]:g}, but must lie within "
            f"[0, t_end = {t_end:g}] and hold a time after 0."
        )
    return times


def read_modes(modes: Any, axes: Sequence[Basis], scope: Scope) -> list[int | None]:
    """One count for all axes, or a count for some of them."""
    setting = "data.background_modes"
    most = [np.inf if axis.is_chosen else len(axis.coordinates[axis.within]) for axis in axes]
    if isinstance(modes, Mapping):
        given = list(
            map(mapping(modes, setting, [a.name for a in axes]).get, (a.name for a in axes))
        )
    else:
        given, most = [modes] * len(axes), [max(most)] * len(axes)
    asked = [None if count is None else scope.count(count, setting, 1) for count in given]
    for wanted, points in zip(asked, most, strict=True):
        if wanted and wanted > points:
            raise InputError(
                f"{setting} is {wanted}, more than the grid's {points} points. "
                f"Use {points} or fewer, or add points."
            )
    return asked
