"""Checks on the shape of a study file, with messages that name the place."""

from collections.abc import Collection, Mapping
from typing import Any

from pneusa.errors import InputError, suggest

Settings = dict[str, Any]


def mapping(value: Any, place: str, known: Collection[str] | None = None) -> Settings:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{place} must be a mapping, not {value!r}.")
    for key in value:
        if known is not None and key not in known:
            raise InputError(f"{place} has an unknown key '{key}'. {suggest(key, known)}")
    return {str(key): item for key, item in value.items()}


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def optional_number(value: Any, place: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{place} must be a number, not {value!r}.")
    return float(value)


def one_of(value: Any, place: str, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{place} can't be {value!r}. {suggest(value, known)}")
    return value


def matches(labels: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    """Whether every wanted label is there, with the wanted value or one of a list of them."""
    # The names of a sweep's sets are keys, which are read as text even if they look like numbers.
    return all(
        name in labels and any(labels[name] in (item, str(item)) for item in listed(value))
        for name, value in wanted.items()
    )
