"""What a setting asks for: its checked keys, and the names that it will look for in the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from pneusa.errors import InputError, suggest
from pneusa.problem.files.memory import spelled_out
from pneusa.spaces.bases import Basis

TIME = "t"
SAMPLE = "sample"
SENSOR = "sensor"

ArrayName = str | int

_COMMON_KEYS = ("path", "values", "dims", "ordered", "coords", "index", "decimal", "sheet")


@dataclass(frozen=True)
class Spec:
    """The data are in the file `path`, or else in `values`."""

    path: Path | None
    values: Any
    array: tuple[ArrayName, ...] | None
    fields: dict[str, tuple[ArrayName, ...]]
    dims: tuple[str, ...] | None
    ordered: bool
    coords: dict[str, Any]
    index: dict[str, int]
    decimal: str | None
    sheet: str | int | None


class Request:
    """A spec together with the problem's axes and fields. `outputs` counts a series' times."""

    def __init__(
        self,
        spec: Any,
        axes: Sequence[Basis],
        fields: Sequence[str],
        setting: str,
        outputs: int | None = None,
    ) -> None:
        self.outputs, series = outputs, outputs is not None
        self.spec = spec = _parsed(spec, setting, "fields" if series else "array")
        self.fields, self.setting = tuple(fields), setting
        self.axes = {axis.name: axis for axis in axes}
        self.dimensions = [SAMPLE, TIME, *self.axes]
        self.index = {self.dimension_called(key) or key: at for key, at in spec.index.items()}
        self.dimensions += [key for key in self.index if key not in self.dimensions]
        for key in spec.coords:
            if key not in self.dimensions:
                raise InputError(
                    f"{setting}.coords: unknown coordinate '{key}'. {suggest(key, self.dimensions)}"
                )
        for key in self.index.keys() & self.axes.keys():
            raise InputError(f"{setting}.index: '{key}' is an axis of the problem. Remove it.")
        if series and TIME in self.index:
            raise InputError(f"{setting}.index: every time in the data is read. Remove '{TIME}'.")
        # The dimensions that the values must vary along.
        self.needed = [*([TIME] if series or TIME in self.index else []), *self.axes]
        self.claimed = [n for parts in (spec.array or (), *spec.fields.values()) for n in parts]
        named = [name for name in (*self.claimed, *spec.coords.values()) if isinstance(name, str)]
        if isinstance(spec.values, dict) and not self.claimed:
            self._check_keys(spec.values)
        # The names that tell a table's header from its title.
        self.names = [*fields, *named, *(s for d in self.dimensions for s in spellings(d))]

    @property
    def subject(self) -> str:
        """How a message about the data starts."""
        return f"{self.setting}: {self.spec.path or 'the array'}"

    def _check_keys(self, arrays: Mapping[str, Any]) -> None:
        """A file may hold other arrays, but in a mapping another name is a mistake."""
        for key in map(str, arrays):
            if key in self.fields or self.dimension_called(key):
                continue
            advice = suggest(key, self.fields)
            if key in (*_COMMON_KEYS, "array", "fields"):
                advice = f"Write {{values: {{{self.fields[0]}: …}}, {key}: …}}."
            raise InputError(f"{self.setting}: unknown field '{key}'. {advice}")

    def dimension_called(self, name: str | None) -> str | None:
        """Our dimension for a name in the file or in `dims`."""
        if name is None or name in self.dimensions:
            return name
        for dimension, given in self.spec.coords.items():
            if isinstance(given, str) and given == name:
                return dimension
        return next((d for d in self.dimensions if plain(name) in spellings(d)), None)


def plain(name: str) -> str:
    """A name without its group, its unit or its capitals: `grid/Time [s]` is `time`."""
    return re.sub(r"\s*[\[(].*[\])]$", "", name).rpartition("/")[2].strip().lower()


def spellings(dimension: str) -> list[str]:
    name = dimension.lower()
    usual = [name, f"{name}-coordinate"]
    if len(name) == 1:
        usual.append(2 * name)
    return [*usual, "time", "times"] if dimension == TIME else usual


def _parsed(given: Any, setting: str, selector: str) -> Spec:
    spec: Any = {"path": given} if isinstance(given, str | Path) else spelled_out(given)
    if not isinstance(spec, Mapping):
        raise _wrong(setting, spec, "a path, an array, or a mapping such as {path: data.npz}")
    known = (*_COMMON_KEYS, selector)
    for key in spec:
        if key not in known:
            raise InputError(f"{setting}: unknown key '{key}'. {suggest(key, known)}")
    path, values = spec.get("path"), spec.get("values")
    if path is not None and values is not None:
        raise InputError(f"{setting}: found both `path` and `values`. Keep one.")
    if values is None:
        if not isinstance(path, str | Path) or not str(path):
            raise _wrong(f"{setting}.path", path, "the path of a file")
        path = Path(path).expanduser() if str(path).startswith("~/") else Path(path)
    if spec.get("decimal") not in (None, ".", ","):
        raise _wrong(f"{setting}.decimal", spec["decimal"], "'.' or ','")
    if not isinstance(ordered := spec.get("ordered", path is None), bool):
        raise _wrong(f"{setting}.ordered", ordered, "true or false")
    if (sheet := spec.get("sheet")) is not None and type(sheet) not in (str, int):
        raise _wrong(f"{setting}.sheet", sheet, "a sheet's name, or its number from 0")
    index = _mapping(spec, "index", setting, "{t: 0}")
    for key, position in index.items():
        if not isinstance(position, Integral) or isinstance(position, bool):
            raise _wrong(f"{setting}.index.{key}", position, "a whole number, counted from 0")
    array = spec.get("array")
    return Spec(
        path=path,
        values=values,
        array=None if array is None else _parts(array, f"{setting}.array"),
        fields=_fields(spec, setting),
        dims=_dims(spec.get("dims"), f"{setting}.dims"),
        ordered=ordered,
        coords=_mapping(spec, "coords", setting, "{x: name_in_file}"),
        index={key: int(position) for key, position in index.items()},
        decimal=spec.get("decimal"),
        sheet=sheet,
    )


def _fields(spec: Mapping[str, Any], setting: str) -> dict[str, tuple[ArrayName, ...]]:
    """`u`, `[u]` and `{u: null}` are short for `{u: u}`."""
    given = spec.get("fields")
    listed = [given] if isinstance(given, str) else given
    if isinstance(listed, list | tuple) and all(isinstance(name, str) for name in listed):
        return {name: (name,) for name in listed}
    return {
        field: _parts(field if names is None else names, f"{setting}.fields.{field}")
        for field, names in _mapping(spec, "fields", setting, "{u: name_in_file}").items()
    }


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
