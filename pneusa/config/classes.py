"""Objects as a config names them: a `class_path` and its `init_args`."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from pneusa.config.values import mapping
from pneusa.errors import InputError, suggest

Base = TypeVar("Base")


def class_name(spec: Mapping[str, Any]) -> str:
    return str(spec.get("class_path", "")).rpartition(".")[2]


def path_of(kind: type) -> str:
    """pneusa's classes go by their public names."""
    parts = kind.__module__.split(".")
    return ".".join([*(parts[:2] if parts[0] == "pneusa" else parts), kind.__qualname__])


def import_class(path: str, package: str, base: type[Base], setting: str) -> type[Base]:
    """The subclass of `base` at an import path. A bare name is looked for in `package`."""
    module, _, name = str(path).rpartition(".")
    try:
        found = vars(import_module(module or package))
    except (ImportError, TypeError) as error:
        raise InputError(f"{setting}: '{path}' can't be imported ({error}).") from None
    kinds = {n: v for n, v in found.items() if inspect.isclass(v) and issubclass(v, base)}
    if name not in kinds:
        raise InputError(f"{setting}: '{path}' is no such class. {suggest(name, kinds)}")
    return kinds[name]


def keywords_of(kind: type) -> dict[str, inspect.Parameter]:
    """A constructor's arguments, with those that it passes on to its parents."""
    known: dict[str, inspect.Parameter] = {}
    for owner in (owner for owner in kind.__mro__ if "__init__" in vars(owner)):
        parameters = [*inspect.signature(vars(owner)["__init__"]).parameters.values()][1:]
        named = (p for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD))
        known |= {p.name: p for p in named if p.name not in known}
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    return known


def with_defaults(kind: type, given: Mapping[str, Any], setting: str) -> dict[str, Any]:
    """The given arguments of a class and the defaults of the rest, in the constructor's order."""
    known = keywords_of(kind)
    mapping(given, setting, known)
    return {
        name: given.get(name, parameter.default)
        for name, parameter in known.items()
        if name in given or parameter.default is not parameter.empty
    }


def describe(value: Any) -> Any:
    """An object as `class_path` and `init_args`, and anything else as plain YAML."""
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return describe(value.tolist())
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if value is None or type(value) in (bool, int, float):
        return value
    if isinstance(value, str | Path | complex):
        return str(value)
    arguments = describe(getattr(value, "init_args", {}))
    return {"class_path": path_of(type(value)), "init_args": arguments}
