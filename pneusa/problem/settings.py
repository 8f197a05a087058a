"""Checks the nested settings of a config, and names the one at fault."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, get_args

import numpy as np
from sympy import Expr

from pneusa.equations.build import WallValues, check_name
from pneusa.equations.calculus import Calculus
from pneusa.equations.parser import parse
from pneusa.errors import InputError, suggest
from pneusa.numerics.axis import Axis, Boundary

Constants = Mapping[str, Expr]

_MAX_OUTPUTS = 1_000_000


def mapping(
    value: Any, setting: str, known: Collection[str] | None = None, required: Collection[str] = ()
) -> Mapping[str, Any]:
    value = {} if value is None else value
    if not isinstance(value, Mapping):
        raise InputError(f"{setting} must be a mapping of names to values, not {value!r}.")
    for key in value:
        if known is not None and key not in known:
            raise InputError(f"{setting} has the unknown key '{key}'. {suggest(key, known)}")
    for key in required:
        if key not in value:
            raise InputError(f"{setting} lacks the key '{key}'. Add it.")
    return value


def number(value: Any, setting: str, constants: Constants | None = None) -> float:
    """A real number, which may be typed as an expression such as 2*pi."""
    result = parse(value, constants or {}, Calculus(()), setting=setting)
    if not result.is_real:
        raise InputError(f"{setting} must be a real number, not {value!r}.")
    return float(result)


def positive(value: float, setting: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{setting} must be a number, not {value!r}.")
    if not 0 < value < np.inf:
        raise InputError(f"{setting} must be positive, not {value}.")
    return value


def count(value: Any, setting: str, least: int) -> int:
    result = number(value, setting)
    if not result.is_integer() or result < least:
        raise InputError(f"{setting} must be a whole number of at least {least}, not {value}.")
    return int(result)


def interval(value: Any, setting: str, constants: Constants | None = None) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{setting} must be two numbers, [low, high], not {value!r}.")
    low, high = (number(end, setting, constants) for end in value)
    if not low < high:
        raise InputError(f"{setting} must rise from low to high, but is [{low:g}, {high:g}].")
    return low, high


def read_axes(
    specs: Any, fields: Collection[str], constants: Constants
) -> tuple[tuple[Axis, ...], WallValues]:
    if not 1 <= len(mapping(specs, "data.axes")) <= 3:
        raise InputError(f"data.axes must hold one to three axes, not {len(specs or ())}.")
    axes = []
    walls: dict[str, dict[str, tuple[Expr, Expr]]] = {}
    for name, spec in specs.items():
        setting = f"data.axes.{name}"
        check_name(name, "data.axes")
        if name in ("t", "sample"):
            raise InputError(
                f"{setting}: '{name}' is no axis in space. Rename it, or leave it out."
            )
        mapping(
            spec,
            setting,
            ("range", "points", "boundary", "values"),
            ("range", "points", "boundary"),
        )
        boundary: Any = str(spec["boundary"]).lower()
        if boundary not in get_args(Boundary):
            hint = suggest(boundary, get_args(Boundary))
            raise InputError(
                f"{setting}.boundary {spec['boundary']!r} is unknown. {hint} "
                "Non-zero wall values go beside it, as values: [low, high]."
            )
        start, stop = interval(spec["range"], f"{setting}.range", constants)
        axes.append(
            Axis(name, start, stop, count(spec["points"], f"{setting}.points", 4), boundary)
        )
        if (values := spec.get("values")) is None:
            continue
        if boundary == "periodic":
            raise InputError(f"{setting}.values: a periodic axis has no walls. Remove them.")
        by_field = values if isinstance(values, Mapping) else dict.fromkeys(fields, values)
        for field, pair in by_field.items():
            pair = pair if isinstance(pair, list | tuple) else (pair, pair)
            if len(pair) != 2:
                raise InputError(f"{setting}.values must be one value, or [low wall, high wall].")
            low, high = (
                parse(v, constants, Calculus(()), setting=f"{setting}.values") for v in pair
            )
            walls.setdefault(field, {})[name] = (low, high)
    return tuple(axes), walls


def read_times(outputs: int | Sequence[float], t_end: float) -> np.ndarray:
    if isinstance(outputs, np.ndarray):
        outputs = outputs.tolist()
    if isinstance(outputs, str) or not isinstance(outputs, Sequence):
        total = count(outputs, "data.outputs", 2)
        if total > _MAX_OUTPUTS:
            raise InputError(f"data.outputs is {total}; the limit is {_MAX_OUTPUTS}.")
        return np.linspace(0, t_end, total)
    times = np.array([t if isinstance(t, float) else number(t, "data.outputs") for t in outputs])
    if not len(times) or not (np.diff(times) > 0).all():
        raise InputError("data.outputs must be a count, or a list of times that rises.")
    if not (times[0] >= 0 and 0 < times[-1] <= t_end * (1 + 1e-12)):
        raise InputError(
            f"data.outputs runs from {times[0]:g} to {times[-1]:g}, but must lie within "
            f"[0, t_end = {t_end:g}] and hold a time after 0."
        )
    return times


def read_modes(modes: Any, axes: Sequence[Axis], limits: Sequence[int]) -> tuple[int, ...]:
    """One count for all axes, or a count per axis. `limits` are the modes that evolve."""
    setting = "data.background_modes"
    if isinstance(modes, Mapping):
        mapping(modes, setting, [axis.name for axis in axes])
        asked = [count(modes.get(axis.name, axis.points), setting, 1) for axis in axes]
        most = [axis.points for axis in axes]
    else:
        asked, most = (
            [count(modes, setting, 1)] * len(axes),
            [max(a.points for a in axes)] * len(axes),
        )
    for wanted, points in zip(asked, most, strict=True):
        if wanted > points:
            raise InputError(
                f"{setting} is {wanted}, more than the grid's {points} points. "
                f"Use {points} or fewer, or add points."
            )
    return tuple(map(min, asked, limits))
