"""What a setting asks of a file: its keys, and the names that are looked for in the data."""

import re
import sys
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

from pneusa.errors import InputError, suggest

TIME, SAMPLE, SENSOR = "t", "sample", "sensor"
# The dimensions of a table.
ROW, COLUMN = "rows", "columns"
# What values without a name are called.
NAMELESS = "values"

ArrayName = str | int

_KEYS = ("path", "values", "dims", "ordered", "coords", "index", "decimal", "date_format", "sheet")


class UnreadableError(Exception):
    """Completes a sentence that starts with the file's name."""


@dataclass(frozen=True)
class Spec:
    """The keys of a setting. The data are in the file `path`, or else in `values`."""

    path: Path | None
    values: Any
    fields: dict[str, tuple[ArrayName, ...]]
    dims: tuple[str, ...] | None
    ordered: bool
    coords: dict[str, Any]
    index: dict[str, int]
    decimal: str | None
    date_format: str | None
    sheet: str | int | None


@dataclass(frozen=True)
class Expected:
    """What a problem looks for in a file.

    Attributes:
        fields: The names of the quantities.
        ranges: Each axis's lowest and highest coordinate.
        lengths: The lengths that a dimension may have if the file gives it no coordinates.
        series: Whether any of the fields are read at every time, or one field at one time.
        stack: Whether there may be a `sample` dimension.
        reserved: Other names of the problem. An array with such a name is taken for no field.
    """

    fields: Sequence[str]
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    lengths: Mapping[str, Collection[int]] = field(default_factory=dict)
    series: bool = False
    stack: bool = False
    reserved: Collection[str] = ()


class Query:
    """A setting's keys, checked against what the problem expects."""

    def __init__(self, given: Any, setting: str, expected: Expected) -> None:
        self.setting, self.expected = setting, expected
        self.spec = spec = _parsed(given, setting, expected)
        self.fields, self.axes = list(expected.fields), list(expected.ranges)
        self.dimensions = [SAMPLE, TIME, *self.axes]
        self.index = {self.dimension_called(key) or key: at for key, at in spec.index.items()}
        self.dimensions += [key for key in self.index if key not in self.dimensions]
        for key in spec.coords.keys() - set(self.dimensions):
            raise InputError(
                f"{setting}.coords: unknown coordinate '{key}'. {suggest(key, self.dimensions)}"
            )
        for key in spec.fields.keys() - set(self.fields):
            raise InputError(
                f"{setting}.fields: unknown field '{key}'. {suggest(key, self.fields)}"
            )
        for key in self.index.keys() & set(self.axes):
            raise InputError(f"{setting}.index: '{key}' is an axis of the problem. Remove it.")
        if expected.series and TIME in self.index:
            raise InputError(f"{setting}.index: every time in the data is read. Remove '{TIME}'.")
        # The dimensions that the values must vary along.
        self.needed = [*[TIME] * (expected.series or TIME in self.index), *self.axes]
        # The arrays that the keys name, as fields and as coordinates.
        self.picked = [name for names in spec.fields.values() for name in names]
        self.placed = {d: name for d, name in spec.coords.items() if type(name) in (str, int)}
        if isinstance(spec.values, dict) and not self.picked:
            self._check_keys(spec.values)

    @property
    def subject(self) -> str:
        """How a message about the data starts."""
        return f"{self.setting}: {self.spec.path or 'the array'}"

    def error(self, problem: str) -> InputError:
        if self.spec.path is None:
            problem = problem.replace("has an array of shape", "has the shape")
        return InputError(f"{self.subject} {problem}")

    def dimension_called(self, name: str) -> str | None:
        """The problem's dimension for a name in the file or in `dims`."""
        if name in self.dimensions:
            return name
        for dimension, given in self.spec.coords.items():
            if isinstance(given, str) and plain(given) == plain(name):
                return dimension
        return next((d for d in self.dimensions if plain(name) in spellings(d)), None)

    def _check_keys(self, arrays: Mapping[str, Any]) -> None:
        """A file may hold other arrays, but in a mapping another name is a mistake."""
        for key in map(str, arrays):
            if key not in self.fields and not self.dimension_called(key):
                advice = suggest(key, self.fields)
                if key in (*_KEYS, "array", "fields"):
                    advice = f"Write {{values: {{{self.fields[0]}: …}}, {key}: …}}."
                raise InputError(f"{self.setting}: unknown field '{key}'. {advice}")


def split_unit(name: str) -> tuple[str, str]:
    name, unit, *_ = *re.split(r"\s*[\[(](.*)[\])]$", unicodedata.normalize("NFKC", name)), ""
    return name, unit


def bare(name: str) -> str:
    """A name without its group or its unit: `grid/Time [s]` is `Time`."""
    return split_unit(name)[0].rpartition("/")[2].strip()


def plain(name: str) -> str:
    return bare(name).lower()


def spellings(dimension: str) -> list[str]:
    name = dimension.lower()
    usual = [name, f"{name}-coordinate", *[2 * name] * (len(name) == 1)]
    return [*usual, "time", "times"] if dimension == TIME else usual


def is_data(spec: Any) -> bool:
    """Whether a setting gives a file or an array, rather than a number or an expression."""
    if isinstance(spec, Mapping) and not is_a(spec, "xarray", "Dataset"):
        return "path" in spec or "values" in spec
    return isinstance(spec, Path) or _is_array(spec)


def saved(spec: Any, path_without_suffix: Path) -> Any:
    """A plain spec for the same data, written to a file if they are in memory."""
    full = _spelled_out(spec)
    if not isinstance(full, Mapping):
        return spec
    if full.get("values") is None:
        coords = full.get("coords")
        has_arrays = isinstance(coords, Mapping) and any(map(_is_array, coords.values()))
        return _as_yaml(full) if has_arrays else spec
    from pneusa.io.memory import write

    options = {key: value for key, value in full.items() if key not in ("path", "values")}
    path = write(full["values"], path_without_suffix.resolve())
    return _as_yaml({"path": path, "ordered": True, **options})


def is_a(value: Any, module: str, kind: str) -> bool:
    # A library that was never imported has made no object.
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _is_array(value: Any) -> bool:
    arrays = (("numpy", "ndarray"), ("torch", "Tensor"), ("xarray", "DataArray"))
    if any(is_a(value, *kind) for kind in arrays):
        return bool(value.ndim)
    tables = (("xarray", "Dataset"), ("pandas", "DataFrame"), ("pandas", "Series"))
    return any(is_a(value, *kind) for kind in tables)


def _spelled_out(spec: Any) -> Any:
    """`{values: spec}` for an array or a mapping of arrays, and anything else as it is."""
    named = isinstance(spec, Mapping) and not is_data(spec) and any(map(_is_array, spec.values()))
    return {"values": spec} if named or _is_array(spec) else spec


def _as_yaml(value: Any) -> Any:
    if hasattr(value, "__array__") or isinstance(value, range):
        from pneusa.io.memory import as_list

        return as_list(value)
    if isinstance(value, Mapping):
        return {str(key): _as_yaml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_yaml(item) for item in value]
    return str(value.resolve()) if isinstance(value, Path) else value


def _parsed(given: Any, setting: str, expected: Expected) -> Spec:
    spec: Any = {"path": given} if isinstance(given, str | Path) else _spelled_out(given)
    if not isinstance(spec, Mapping):
        raise _wrong(setting, spec, "a path, an array, or a mapping such as {path: data.npz}")
    known = (*_KEYS, "fields" if expected.series else "array")
    for key in spec.keys() - set(known):
        raise InputError(f"{setting}: unknown key '{key}'. {suggest(key, known)}")

    def checked(key: str, kinds: Any, example: str) -> Any:
        if spec.get(key) is not None and not isinstance(spec[key], kinds):
            raise _wrong(f"{setting}.{key}", spec[key], example)
        return spec.get(key)

    def mapping(key: str, example: str) -> dict[str, Any]:
        found = checked(key, Mapping, f"a mapping such as {example}") or {}
        return {str(name): item for name, item in found.items()}

    path, values = spec.get("path"), spec.get("values")
    if path is not None and values is not None:
        raise InputError(f"{setting}: found both `path` and `values`. Keep one.")
    if values is None:
        if not isinstance(path, str | Path) or not str(path):
            raise _wrong(f"{setting}.path", path, "the path of a file")
        path = Path(path).expanduser() if str(path).startswith("~/") else Path(path)
    if spec.get("decimal") not in (None, ".", ","):
        raise _wrong(f"{setting}.decimal", spec["decimal"], "'.' or ','")
    index = mapping("index", "{t: 0}")
    for key, position in index.items():
        if not isinstance(position, Integral) or isinstance(position, bool):
            raise _wrong(f"{setting}.index.{key}", position, "a whole number, counted from 0")
    if (array := spec.get("array")) is not None:
        fields = {expected.fields[0]: _arrays(array, f"{setting}.array")}
    else:
        # `u`, `[u]` and `{u: null}` are short for `{u: u}`.
        listed = _names(spec.get("fields"))
        named = dict.fromkeys(listed) if listed else mapping("fields", "{u: name_in_file}")
        fields = {
            key: _arrays(key if names is None else names, f"{setting}.fields.{key}")
            for key, names in named.items()
        }
    if (dims := _names(spec.get("dims"))) is None and spec.get("dims") is not None:
        raise _wrong(f"{setting}.dims", spec["dims"], "a list of names such as [t, x]")
    ordered = checked("ordered", bool, "true or false")
    return Spec(
        path=path,
        values=values,
        fields=fields,
        dims=dims,
        ordered=path is None if ordered is None else ordered,
        coords={d: c for d, c in mapping("coords", "{x: name_in_file}").items() if c is not None},
        index={key: int(position) for key, position in index.items()},
        decimal=spec.get("decimal"),
        date_format=checked("date_format", str, "a format such as '%d/%m/%Y %H:%M'"),
        sheet=checked("sheet", str | int, "a sheet's name, or its number from 0"),
    )


def _names(given: Any) -> tuple[str, ...] | None:
    names = [given] if isinstance(given, str) else given
    is_valid = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return tuple(names) if is_valid else None


def _arrays(given: Any, setting: str) -> tuple[ArrayName, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names or not all(type(name) in (str, int) for name in names):
        raise _wrong(setting, given, "an array's name, a column's number, or a list of those")
    return names


def _wrong(setting: str, found: Any, expected: str) -> InputError:
    shown = "nothing" if found is None else repr(found)[:60]
    return InputError(f"{setting}: found {shown}, expected {expected}.")
