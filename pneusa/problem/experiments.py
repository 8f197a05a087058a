"""Several experiments: lists with an entry for each, and constants with a value for each."""

from collections.abc import Mapping, Sequence
from typing import Any

from pneusa.errors import InputError
from pneusa.io import is_data

_KEY = "sample"


def is_listing(spec: Any) -> bool:
    """Whether a setting lists experiments. A list of numbers may as well be values on a grid."""
    is_list = isinstance(spec, list | tuple)
    return is_list and any(isinstance(entry, str | Mapping) or is_data(entry) for entry in spec)


def entries_of(spec: Any) -> list[Any]:
    """Those of a list, or the only one, without their `sample` keys."""
    return [
        {k: v for k, v in entry.items() if k != _KEY} if _label(entry) is not None else entry
        for entry in (spec if is_listing(spec) else [spec])
    ]


def labels_of(spec: Any) -> list[str]:
    """The names that a list gives its experiments, in their order."""
    labels = map(_label, spec) if is_listing(spec) else ()
    return list(dict.fromkeys(label for label in labels if isinstance(label, str)))


def by_experiment(spec: Sequence[Any], setting: str, *, is_whole: bool) -> dict[int, list[Any]]:
    """A list's entries by their state's number. If it `is_whole`, no state may be missing."""
    labels, names = [*map(_label, spec)], labels_of(spec)
    kinds = {type(label) for label in labels}
    if len(kinds) > 1 or not kinds <= {int, str, type(None)}:
        raise InputError(
            f"{setting}: give every entry a `{_KEY}` or none, and all as numbers or all as names."
        )
    found: dict[int, list[Any]] = {}
    for at, (label, entry) in enumerate(zip(labels, entries_of(spec), strict=True)):
        number = at if label is None else names.index(label) if names else label
        found.setdefault(number, []).append(entry)
    if min(found) < 0 or (is_whole and max(found) >= len(found)):
        raise InputError(f"{setting}: `{_KEY}` counts the states from 0, but is {sorted(found)}.")
    return dict(sorted(found.items()))


def _label(entry: Any) -> Any:
    is_spec = isinstance(entry, dict) and ("path" in entry or "values" in entry)
    return entry.get(_KEY) if is_spec else None


def of_state(name: str, state: int) -> str:
    """The unknown that is one state's value of a constant."""
    return f"{name}[{state}]"


def owner(unknown: str) -> tuple[str, int | None]:
    """The reverse: the constant, and the state if it has a value for each."""
    name, _, state = unknown.removesuffix("]").partition("[")
    return name, int(state) if state else None


def grouped(values: Mapping[str, Any]) -> dict[str, Any]:
    """By constant, with a list for one that has a value for each state."""
    found: dict[str, Any] = {}
    for unknown, value in values.items():
        name, state = owner(unknown)
        found[name] = value if state is None else [*found.get(name, ()), value]
    return found


def ungrouped(values: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, own in values.items():
        is_listed = isinstance(own, list)
        found |= {of_state(name, at): v for at, v in enumerate(own)} if is_listed else {name: own}
    return found
