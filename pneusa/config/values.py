"""A setting's value as a mapping or a list, where no schema knows its keys beforehand."""

import reprlib
from collections.abc import Collection, Mapping
from typing import Any

from pneusa.errors import InputError, suggest


def mapping(
    value: Any, setting: str, known: Collection[str] | None = None, required: Collection[str] = ()
) -> Mapping[str, Any]:
    value = {} if value is None else value
    if not isinstance(value, Mapping):
        shown = reprlib.repr(value)
        raise InputError(f"{setting} must be a mapping of names to values, not {shown}.")
    for key in value:
        if known is not None and key not in known:
            raise InputError(f"{setting} has the unknown key '{key}'. {suggest(key, known)}")
    for key in required:
        if key not in value:
            raise InputError(f"{setting} lacks the key '{key}'. Add it.")
    return value


def listed(value: Any) -> list[Any]:
    """One value stands for a list of one."""
    return list(value) if isinstance(value, list | tuple | set) else [value] * (value is not None)
