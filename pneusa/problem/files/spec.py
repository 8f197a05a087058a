"""Check the mapping with which a config names a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pneusa.errors import InputError, suggest

ArrayName = str | int

_COMMON_KEYS = ("path", "dims", "coords", "index", "decimal")


@dataclass(frozen=True)
class Spec:
    path: Path
    array: tuple[ArrayName, ...] | None
    fields: dict[str, tuple[ArrayName, ...]]
    dims: tuple[str, ...] | None
    coords: dict[str, Any]
    index: dict[str, int]
    decimal: str | None


def parse_spec(spec: Any, setting: str, extra_keys: Sequence[str]) -> Spec:
    if isinstance(spec, str | Path):
        spec = {"path": spec}
    if not isinstance(spec, Mapping):
        raise _wrong(setting, spec, "a path, or a mapping such as {path: data.npz}")
    known = (*_COMMON_KEYS, *extra_keys)
    for key in spec:
        if key not in known:
            raise InputError(f"{setting}: unknown key '{key}'. {suggest(key, known)}")
    path = spec.get("path")
    if not isinstance(path, str | Path) or not str(path):
        raise _wrong(f"{setting}.path", path, "the path of a file")
    if spec.get("decimal") not in (None, ".", ","):
        raise _wrong(f"{setting}.decimal", spec["decimal"], "'.' or ','")
    index = _mapping(spec, "index", setting, "{t: 0}")
    for key, position in index.items():
        if type(position) is not int:
            raise _wrong(f"{setting}.index.{key}", position, "a whole number, counted from 0")
    array = spec.get("array")
    return Spec(
        path=Path(path).expanduser() if str(path).startswith("~/") else Path(path),
        array=None if array is None else _parts(array, f"{setting}.array"),
        fields={
            field: _parts(names, f"{setting}.fields.{field}")
            for field, names in _mapping(spec, "fields", setting, "{u: name_in_file}").items()
        },
        dims=_dims(spec.get("dims"), f"{setting}.dims"),
        coords=_mapping(spec, "coords", setting, "{x: name_in_file}"),
        index=index,
        decimal=spec.get("decimal"),
    )


def _mapping(spec: Mapping[str, Any], key: str, setting: str, example: str) -> dict[str, Any]:
    value = spec.get(key)
    if value is not None and not isinstance(value, Mapping):
        raise _wrong(f"{setting}.{key}", value, f"a mapping such as {example}")
    return {str(name): item for name, item in (value or {}).items()}


def _parts(names: Any, setting: str) -> tuple[ArrayName, ...]:
    parts = tuple(names) if isinstance(names, list | tuple) else (names,)
    if len(parts) not in (1, 2) or not all(type(part) in (str, int) for part in parts):
        raise _wrong(setting, names, "an array's name, a column's number, or [real, imaginary]")
    return parts


def _dims(dims: Any, setting: str) -> tuple[str, ...] | None:
    if dims is None:
        return None
    names = [dims] if isinstance(dims, str) else dims
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise _wrong(setting, dims, "a list of names such as [t, x]")
    return tuple(names)


def _wrong(setting: str, found: Any, expected: str) -> InputError:
    shown = "nothing" if found is None else repr(found)[:60]
    return InputError(f"{setting}: found {shown}, expected {expected}.")
