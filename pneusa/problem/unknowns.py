"""What `data.learn` names, and what `data.priors` says of it."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np
from sympy import Tuple

from pneusa.equations.laws import Function, Lookup
from pneusa.errors import InputError, suggest
from pneusa.io import is_data
from pneusa.problem.experiments import owner
from pneusa.problem.functions import by_name
from pneusa.problem.problem import Problem
from pneusa.problem.settings import Scope, is_list, mapping

INITIAL = "initial."
_TRENDS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True)
class Prior:
    """What is known of an unknown beforehand. Whatever is None is chosen from the data.

    Attributes:
        lengths: A field's correlation length along each axis.
        strength: The standard deviation of a field about its start.
        normal: A constant's mean and standard deviation.
        trend: 1 for a function that increases, and −1 for one that decreases.
        ranges: For some of a function's arguments, the values that it is learned over.
        noise: That of a measured state, which then settles the rest of its prior.
    """

    bounds: tuple[float, float] = (-inf, inf)
    lengths: tuple[float, ...] | None = None
    strength: float | None = None
    normal: tuple[float, float] | None = None
    trend: int = 0
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    noise: float = 0.0


def split_unknowns(
    learn: Sequence[Any], constants: Collection[str], coefficients: Collection[str], fields: Any
) -> tuple[list[str], list[str]]:
    """The constants, and the fields: coefficients, functions, and initial states as initial.u."""
    states = [f"{INITIAL}{name}" for name in fields]
    for name in learn:
        if name in list(fields):
            raise InputError(f"data.learn: for the initial state of {name}, write initial.{name}.")
        if name not in (known := [*constants, *coefficients, *states]):
            raise InputError(
                f"data.learn: '{name}' is not in data.constants or data.coefficients, and is no "
                f"function or initial state. {suggest(str(name).partition('(')[0], known)}"
            )
    names = list(dict.fromkeys(learn))
    return [n for n in names if n in constants], [n for n in names if n not in constants]


def dependants(settings: Mapping[str, Any], names: Collection[str]) -> set[str]:
    """The names, and the constants, definitions and coefficients whose formulas lead to one."""
    groups = ("constants", "definitions", "coefficients", "observables")
    formulas = {n: text for group in groups for n, text in (settings[group] or {}).items()}
    # A function that is learned only starts from its formula.
    formulas |= {
        n: f for n, f in by_name(settings["functions"]).items() if n not in settings["learn"]
    }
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


def enters_model(problem: Problem, name: str) -> bool:
    """Whether a constant, a coefficient or a function affects anything that can be observed."""
    settings, parts = problem.settings, Tuple(*problem.equation.parts)
    groups = ("equations", "boundaries", "constraints", "observables")
    texts = [[*settings["equations"]], *(settings[group] for group in groups), _elsewhere(settings)]
    named = {*map(str, parts.free_symbols), *(node.label for node in parts.atoms(Lookup))}
    return name in named or _uses(texts, dependants(settings, [name]))


def _elsewhere(settings: Mapping[str, Any]) -> list[Any]:
    return [settings["initial"], [spec.get("values") for spec in settings["axes"].values()]]


def check_learnable(problem: Problem, in_noise: Collection[str]) -> None:
    """Refuses an unknown that changes nothing, or that would keep its start somewhere."""
    settings = problem.settings
    ranges, elsewhere = [spec["range"] for spec in settings["axes"].values()], _elsewhere(settings)
    for name, _ in map(owner, (*problem.equation.unknowns, *problem.unknown_fields)):
        names = dependants(settings, [name])
        if name.startswith(INITIAL):
            continue
        if not (name in in_noise or enters_model(problem, name)):
            raise InputError(f"data.learn: '{name}' is in none of data.equations. Remove it.")
        if _uses(ranges, names):
            raise InputError(
                f"data.learn: '{name}' sets a range in data.axes, which can't be fitted. Scale "
                "the axis to a fixed range, and put the constant in data.equations."
            )
        if name not in problem.coefficients:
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
    """By unknown. One for a constant holds for each of its states."""
    unknowns, priors = [*problem.equation.unknowns, *problem.unknown_fields], {}
    names = list(dict.fromkeys(owner(unknown)[0] for unknown in unknowns))
    for name, spec in mapping(specs, "data.priors").items():
        if name not in names:
            hint = suggest(name, names) if names else "Add it there."
            raise InputError(f"data.priors: '{name}' is not in data.learn. {hint}")
        prior = _read_prior(spec, name, problem)
        for unknown in (unknown for unknown in unknowns if owner(unknown)[0] == name):
            priors[unknown] = prior
            # A function's start is checked once its range is known.
            if np.isfinite(prior.bounds).any() and name not in problem.functions:
                _check_start(problem, unknown, prior.bounds)
    return priors


def _read_prior(spec: Any, name: str, problem: Problem) -> Prior:
    setting, scope = f"data.priors.{name}", problem.scope
    keys = ["bounds", *(["length", "strength"] if name in problem.unknown_fields else ["normal"])]
    axes: Sequence[str] = [axis.name for axis in problem.axes]
    if isinstance(function := scope.definitions.get(name), Function):
        keys, axes = [*keys, "range", "shape"], function.arguments
    spec = {key: value for key, value in mapping(spec, setting, keys).items() if value is not None}
    found: dict[str, Any] = {"bounds": _read_bounds(spec.get("bounds"), f"{setting}.bounds", scope)}

    def by_axis(key: str, needed: Sequence[str]) -> Mapping[str, Any]:
        each = spec[key] if isinstance(spec[key], Mapping) else dict.fromkeys(axes, spec[key])
        return mapping(each, f"{setting}.{key}", axes, needed)

    if "length" in spec:
        each = by_axis("length", axes)
        found["lengths"] = tuple(scope.positive(each[axis], f"{setting}.length") for axis in axes)
    if "strength" in spec:
        found["strength"] = scope.positive(spec["strength"], f"{setting}.strength")
    if "range" in spec:
        each = by_axis("range", ())
        found["ranges"] = {a: scope.interval(pair, f"{setting}.range") for a, pair in each.items()}
    if "normal" in spec:
        if not is_list(pair := spec["normal"]) or len(pair) != 2:
            raise InputError(f"{setting}.normal must be [mean, standard deviation], not {pair!r}.")
        key = f"{setting}.normal"
        found["normal"] = scope.number(pair[0], key), scope.positive(pair[1], key)
    if "shape" in spec:
        if str(spec["shape"]) not in _TRENDS or axes[1:]:
            raise InputError(
                f"{setting}.shape must be increasing or decreasing, for a function of one argument."
            )
        found["trend"] = _TRENDS[spec["shape"]]
    return Prior(**found)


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
    own = name.removeprefix(INITIAL)
    if name in problem.equation.unknowns:
        start = np.array(problem.equation.unknowns[name])
    else:
        profile = (problem.coefficients if own == name else problem.initial)[own]
        start = profile(problem.bindings()).numpy()
    if len(problem.equation.components.get(own, ())) > 1:
        raise InputError(f"data.priors.{name}.bounds: a complex field has no order. Remove them.")
    # Noise may carry an initial state past its bounds.
    if own == name:
        check_within(name, start, bounds)


def check_within(name: str, start: np.ndarray, bounds: tuple[float, float]) -> None:
    name = owner(name)[0]
    if not bounds[0] <= start.min() <= start.max() <= bounds[1]:
        outside = start.min() if start.min() < bounds[0] else start.max()
        raise InputError(
            f"data.priors.{name}.bounds are [{bounds[0]:g}, {bounds[1]:g}], but the start of "
            f"{name} reaches {outside:g}. Widen them, or start within them."
        )
