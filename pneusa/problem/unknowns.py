"""What `data.learn` names, and what `data.priors` says of it."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from pneusa.errors import InputError, suggest
from pneusa.io import is_data
from pneusa.problem.problem import Problem
from pneusa.problem.settings import Scope, is_list, mapping

INITIAL = "initial."


@dataclass(frozen=True)
class Prior:
    """What is known of an unknown beforehand. Whatever is None is chosen from the data.

    Attributes:
        lengths: A field's correlation length along each axis.
        strength: The standard deviation of a field about its start.
    """

    bounds: tuple[float, float] = (-inf, inf)
    lengths: tuple[float, ...] | None = None
    strength: float | None = None


def split_unknowns(
    learn: Sequence[Any], constants: Collection[str], coefficients: Collection[str], fields: Any
) -> tuple[list[str], list[str]]:
    """The constants, and the fields: coefficients, and initial states as initial.u."""
    states = [f"{INITIAL}{name}" for name in fields]
    for name in learn:
        if name in list(fields):
            raise InputError(f"data.learn: for the initial state of {name}, write initial.{name}.")
        if name not in (known := [*constants, *coefficients, *states]):
            raise InputError(
                f"data.learn: '{name}' is not in data.constants or data.coefficients, and is no "
                f"initial state. {suggest(str(name), known)}"
            )
    names = list(dict.fromkeys(learn))
    return [n for n in names if n in constants], [n for n in names if n not in constants]


def dependants(settings: Mapping[str, Any], names: Collection[str]) -> set[str]:
    """The names, and the constants, definitions and coefficients whose formulas lead to one."""
    groups = ("constants", "definitions", "coefficients")
    formulas = {n: text for group in groups for n, text in (settings[group] or {}).items()}
    # A word such as k_x is a derivative, unless it is a name of its own.
    found, words = set(names), set(_words(settings)) - formulas.keys()
    while True:
        found |= {word for word in words if word.rpartition("_")[0] in found}
        if not (more := {n for n, text in formulas.items() if _uses(text, found)} - found):
            return found
        found |= more


def _uses(value: Any, names: Collection[str]) -> bool:
    return any(word in names for word in _words(value))


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from re.findall(r"(?<![\w.])[^\W\d]\w*", value)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _words(item)
    elif isinstance(value, Mapping) and not is_data(value) and "path" not in value:
        yield from _words(list(value.values()))


def check_learnable(problem: Problem) -> None:
    """Refuses an unknown that changes nothing, or that would keep its start somewhere."""
    settings = problem.settings
    equations = [settings["equations"], [*settings["equations"]], settings["boundaries"]]
    equations.append(settings["constraints"])
    ranges = [spec["range"] for spec in settings["axes"].values()]
    elsewhere = [settings["initial"], [spec.get("values") for spec in settings["axes"].values()]]
    for name in (*problem.equation.unknowns, *problem.unknown_fields):
        names = dependants(settings, [name])
        if name.startswith(INITIAL):
            continue
        if not _uses([equations, elsewhere], names):
            raise InputError(f"data.learn: '{name}' is in none of data.equations. Remove it.")
        if _uses(ranges, names):
            raise InputError(
                f"data.learn: '{name}' sets a range in data.axes, which can't be fitted. Scale "
                "the axis to a fixed range, and put the constant in data.equations."
            )
        if name not in problem.unknown_fields:
            continue
        if _uses(elsewhere, names) or name in problem.equation.on_walls:
            raise InputError(
                f"data.learn: the field '{name}' is also used in data.initial or on a wall, where "
                "it would keep its start. Use a constant there, or learn the initial state too."
            )
        if problem.coefficients[name].states > 1:
            raise InputError(f"data.learn: '{name}' differs by state. Give it one start.")
        if problem.coefficients[name](problem.bindings()).is_complex():
            raise InputError(f"data.learn: '{name}' is complex. Learn its parts separately.")


def read_priors(specs: Any, problem: Problem) -> dict[str, Prior]:
    unknowns, priors = [*problem.equation.unknowns, *problem.unknown_fields], {}
    scope, axes = problem.scope, [axis.name for axis in problem.axes]
    for name, spec in mapping(specs, "data.priors").items():
        if name not in unknowns:
            hint = suggest(name, unknowns) if unknowns else "Add it there."
            raise InputError(f"data.priors: '{name}' is not in data.learn. {hint}")
        setting, is_field = f"data.priors.{name}", name in problem.unknown_fields
        spec = mapping(spec, setting, ["bounds", "length", "strength"] if is_field else ["bounds"])
        bounds = _read_bounds(spec.get("bounds"), f"{setting}.bounds", scope)
        if np.isfinite(bounds).any():
            _check_start(problem, name, bounds)
        lengths = strength = None
        if (length := spec.get("length")) is not None:
            each = length if isinstance(length, Mapping) else dict.fromkeys(axes, length)
            mapping(each, f"{setting}.length", axes, axes)
            lengths = tuple(scope.positive(each[axis], f"{setting}.length") for axis in axes)
        if spec.get("strength") is not None:
            strength = scope.positive(spec["strength"], f"{setting}.strength")
        priors[name] = Prior(bounds, lengths, strength)
    return priors


def _read_bounds(pair: Any, setting: str, scope: Scope) -> tuple[float, float]:
    if pair is None:
        return -inf, inf
    if not is_list(pair) or len(pair) != 2:
        raise InputError(f"{setting} must be [low, high], with null for no limit, not {pair!r}.")
    low, high = (
        free if end in (None, free, str(free)) else scope.number(end, setting)
        for end, free in zip(pair, (-inf, inf), strict=True)
    )
    if not low < high:
        raise InputError(f"{setting} must rise from low to high, but is [{low:g}, {high:g}].")
    return low, high


def _check_start(problem: Problem, name: str, bounds: tuple[float, float]) -> None:
    field = name.removeprefix(INITIAL)
    if name in problem.equation.unknowns:
        start = np.array(problem.equation.unknowns[name])
    else:
        profile = (problem.coefficients if field == name else problem.initial)[field]
        start = profile(problem.bindings()).numpy()
    if len(problem.equation.components.get(field, ())) > 1:
        raise InputError(f"data.priors.{name}.bounds: a complex field has no order. Remove them.")
    # Noise may carry an initial state past its bounds.
    if field == name and not bounds[0] <= start.min() <= start.max() <= bounds[1]:
        outside = start.min() if start.min() < bounds[0] else start.max()
        raise InputError(
            f"data.priors.{name}.bounds are [{bounds[0]:g}, {bounds[1]:g}], but the start of "
            f"{name} reaches {outside:g}. Widen them, or start within them."
        )
