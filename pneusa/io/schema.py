"""The settings that give a file or an array, and those that give its dates a meaning."""

import sys
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pneusa.config.schema import Listed, Named, Schema, invalid
from pneusa.errors import suggest

_UNITS = {
    "ps picosecond picoseconds": 1e-12,
    "ns nanosecond nanoseconds": 1e-9,
    "us µs μs microsecond microseconds": 1e-6,
    "ms millisecond milliseconds": 1e-3,
    "s sec secs second seconds": 1.0,
    "min mins minute minutes": 60.0,
    "h hr hrs hour hours": 3600.0,
    "d day days": 86400.0,
    "week weeks": 604800.0,
    "yr year years": 365.25 * 86400,
}
SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}


def _unit(name: str | None) -> str | None:
    if name is not None and name not in SECONDS:
        raise invalid(f"'{name}' is unknown. {suggest(name, (n.split()[0] for n in _UNITS))}")
    return name


def _date(given: Any) -> str | None:
    # pandas puts a time of day on 1 January 1900.
    text = f"1900-01-01 {given}" if str(given)[2:3] == ":" else str(given)
    try:
        return None if given is None else datetime.fromisoformat(text).isoformat()
    except ValueError:
        raise invalid(f"must be an ISO date, such as 2024-03-01 10:00, not '{given}'.") from None


def _name(given: Any) -> str | int:
    if type(given) not in (str, int):
        raise invalid(f"must be a name, or a number counted from 0, not {given!r}.")
    return given


def _by_field(given: Any) -> Any:
    """`u`, `[u]` and `{u: null}` are short for `{u: u}`."""
    if isinstance(given, str | list | tuple):
        given = dict.fromkeys(map(str, [given] if isinstance(given, str) else given))
    if isinstance(given, Mapping):
        return {field: field if names in (None, []) else names for field, names in given.items()}
    return given


TimeUnit = Annotated[str | None, AfterValidator(_unit)]
Date = Annotated[str | None, BeforeValidator(_date)]
Name = Annotated[Any, AfterValidator(_name)]


class FileSettings(Schema):
    """The data are in the file `path`, or else in `values`."""

    path: Path | None = None
    values: Any = None
    dims: Listed[str] = Field([])
    ordered: bool | None = None
    coords: Named[Any] = Field({})
    index: Named[int] = Field({})
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    sheet: Name | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.path is not None and self.values is not None:
            raise invalid("has both `path` and `values`. Keep one.")
        if self.path is None and self.values is None:
            raise invalid("has no data: expected the path of a file, as in {path: data.npz}.")
        return self


class FieldFile(FileSettings):
    """An initial state or a coefficient."""

    array: Listed[Name] = Field([])


class SeriesFile(FileSettings):
    """A reference or observations."""

    fields: Annotated[Named[Listed[Name]], BeforeValidator(_by_field)] = Field({})


def is_data(spec: Any) -> bool:
    """Whether a setting gives a file or an array, rather than a number or an expression."""
    if isinstance(spec, Mapping) and not is_a(spec, "xarray", "Dataset"):
        return "path" in spec or "values" in spec
    return isinstance(spec, Path) or _is_array(spec)


def spelled_out(spec: Any) -> Any:
    """`{values: spec}` for an array or a mapping of arrays, and anything else as it is."""
    named = isinstance(spec, Mapping) and not is_data(spec) and any(map(_is_array, spec.values()))
    return {"values": spec} if named or _is_array(spec) else spec


def saved(spec: Any, path_without_suffix: Path) -> Any:
    """A plain spec for the same data, written to a file if they are in memory."""
    full = spelled_out(spec)
    if not isinstance(full, Mapping) or not (
        full.get("values") is not None or any(map(_is_array, (full.get("coords") or {}).values()))
    ):
        return spec
    from pneusa.io.memory import as_yaml, write

    options = {key: value for key, value in full.items() if key != "values"}
    if full.get("values") is not None:
        path = write(full["values"], path_without_suffix.resolve())
        options = {"ordered": True, **options, "path": path}
    return as_yaml(options)


def is_a(value: Any, module: str, kind: str) -> bool:
    # A library that was never imported has made no object.
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and bool(getattr(value, "ndim", True))
