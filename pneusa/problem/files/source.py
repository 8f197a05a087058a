"""An open file together with its spec: which array is which field or coordinate."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pneusa.errors import InputError, suggest
from pneusa.numerics.axis import Axis
from pneusa.problem.files.contents import Stored, UnreadableError
from pneusa.problem.files.formats import damage_reported, open_contents
from pneusa.problem.files.names import SAMPLE, TIME, plain, spellings
from pneusa.problem.files.spec import ArrayName, Spec, parse_spec


class Source:
    def __init__(
        self, spec: Spec, axes: Sequence[Axis], fields: Sequence[str], setting: str
    ) -> None:
        self.spec, self.fields, self.setting = spec, tuple(fields), setting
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
        self._claimed = [n for parts in (spec.array or (), *spec.fields.values()) for n in parts]
        named = [name for name in (*self._claimed, *spec.coords.values()) if isinstance(name, str)]
        usual = [name for dimension in self.dimensions for name in spellings(dimension)]
        try:
            self.contents = open_contents(spec.path, [*fields, *named, *usual], spec.decimal)
        except UnreadableError as error:
            raise self.error(str(error)) from error
        found = {dimension: self._coordinate(dimension) for dimension in self.dimensions}
        self.coordinates = {key: stored for key, stored in found.items() if stored is not None}

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.setting}: {self.spec.path} {problem}")

    def dimension_called(self, name: str | None) -> str | None:
        """Our dimension for a name in the file or in `dims`."""
        if name is None or name in self.dimensions:
            return name
        for dimension, given in self.spec.coords.items():
            if isinstance(given, str) and given == name:
                return dimension
        return next((d for d in self.dimensions if plain(name) in spellings(d)), None)

    def load(self, stored: Stored) -> np.ndarray:
        try:
            with damage_reported():
                return stored.load()
        except UnreadableError as error:
            raise self.error(str(error)) from error

    def named(self, name: ArrayName) -> Stored:
        arrays, columns = self.contents.arrays, self.contents.columns
        if isinstance(name, int) and 0 <= name < len(columns):
            return columns[name]
        key = str(name).lstrip("/")
        match = key if key in arrays or "/" in key else self._similar([key.lower()], exclude=())
        if match in arrays:
            return arrays[match]
        if arrays and not (columns and isinstance(name, int)):
            advice = suggest(name, arrays)
        elif columns:
            advice = f"Give a column's number, from 0 to {len(columns) - 1}."
        else:
            advice = "Leave the name out."
        raise self.error(f"has no array '{name}'. It holds {self.contents.describe()}. {advice}")

    def combined(self, parts: Sequence[ArrayName]) -> Stored:
        """One array, or a complex one from its real and imaginary parts."""
        real, *rest = (self.named(part) for part in parts)
        if not rest:
            return real
        imaginary = rest[0]
        if (real.shape, real.dims) != (imaginary.shape, imaginary.dims):
            raise self.error(
                f"has a real part '{parts[0]}' {real.shape} and an imaginary part '{parts[1]}' "
                f"{imaginary.shape}. Expected the same dimensions."
            )
        return Stored(real.shape, lambda: real.load() + 1j * imaginary.load(), real.dims)

    def matching(self, field: str) -> Stored | None:
        """The array with the field's own name."""
        arrays = self.contents.arrays
        if field in arrays:
            return arrays[field] if field not in self.spec.coords.values() else None
        others = [name for name in arrays if name in self.fields or self._is_coordinate(name)]
        match = self._similar([plain(field)], exclude=others)
        return None if match is None else arrays[match]

    def only_candidate(self) -> Stored | None:
        """The one array that is neither a coordinate nor a single number, if there is just one."""
        contents = self.contents
        if contents.arrays:
            candidates = [
                stored
                for name, stored in contents.arrays.items()
                if stored.size > 1 and not self._is_coordinate(name) and stored.dims != (name,)
            ]
            if len(candidates) == 1:
                return candidates[0]
            is_matrix = contents.is_table and len(candidates) == len(contents.arrays)
            return contents.matrix if is_matrix else None
        rest = [c for c in contents.columns if c not in self.coordinates.values()]
        if len(rest) < len(contents.columns):
            return rest[0] if len(rest) == 1 else None
        return contents.matrix

    def field_arrays(self) -> dict[str, Stored]:
        """The arrays of the fields that the file has, in the order of the problem's fields."""
        given = self.spec.fields
        for field in given:
            if field not in self.fields:
                raise InputError(
                    f"{self.setting}.fields: unknown field '{field}'. {suggest(field, self.fields)}"
                )
        if given:
            return {field: self.combined(given[field]) for field in self.fields if field in given}
        found = {field: self.matching(field) for field in self.fields}
        if len(self.fields) == 1 and found[self.fields[0]] is None:
            found[self.fields[0]] = self.only_candidate()
        if not any(found.values()):
            raise self.error(
                f"holds {self.contents.describe()}. Expected an array called "
                f"{' or '.join(self.fields)}; name it, as in `fields: {{{self.fields[0]}: NAME}}`."
            )
        return {field: stored for field, stored in found.items() if stored is not None}

    def coordinate_values(self, dimension: str) -> np.ndarray:
        values = self.load(self.coordinates[dimension])
        if values.dtype.kind == "c" and values.imag.any():
            raise self.error(f"has complex values for {dimension}. Check `coords`.")
        values = values.real
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            # By way of its shortest decimal, a float32 0.1 becomes 0.1 and not 0.100000001.
            distinct, positions = np.unique(values, return_inverse=True)
            return distinct.astype(str).astype(float)[positions].reshape(values.shape)
        return values.astype(float)

    def _is_coordinate(self, name: str) -> bool:
        stored = self.contents.arrays[name]
        return any(stored is coordinate for coordinate in self.coordinates.values())

    def _similar(self, spelled: Sequence[str], exclude: Sequence[ArrayName]) -> str | None:
        for spelling in spelled:
            names = [n for n in self.contents.arrays if plain(n) == spelling and n not in exclude]
            if len(names) > 1:
                raise self.error(
                    f"has several arrays that may be '{spelling}': {', '.join(names[:6])}. "
                    "Give the full names of the field and, in `coords`, of its coordinates."
                )
            if names:
                return names[0]
        return None

    def _coordinate(self, dimension: str) -> Stored | None:
        given = self.spec.coords.get(dimension)
        if given is None:
            arrays = self.contents.arrays
            taken = [*self._claimed, *self.fields]
            taken += [name for name in self.spec.coords.values() if isinstance(name, str)]
            if dimension in arrays and dimension not in taken:
                return arrays[dimension]
            # T is as often a temperature or an end time.
            if "T" in arrays and (arrays["T"].size == 1 or self._other_time(taken)):
                taken.append("T")
            name = self._similar(spellings(dimension), exclude=taken)
            return None if name is None else arrays[name]
        if type(given) in (str, int):
            return self.named(given)
        setting = f"{self.setting}.coords.{dimension}"
        if isinstance(given, Mapping | Path):
            return _from_other_file(given, dimension, setting)
        return _from_list(given, setting)

    def _other_time(self, taken: Sequence[ArrayName]) -> bool:
        return self._similar(spellings(TIME), exclude=[*taken, "T"]) is not None


def _from_other_file(given: Any, dimension: str, setting: str) -> Stored:
    other = Source(parse_spec(given, setting, ["array"]), (), [dimension], setting)
    if other.spec.array:
        stored: Stored | None = other.combined(other.spec.array)
    else:
        stored = other.coordinates.get(dimension) or other.matching(dimension)
        stored = stored or other.only_candidate()
    if stored is None:
        raise other.error(f"holds {other.contents.describe()}. Choose one with `array`.")
    return Stored.of(other.load(stored))


def _from_list(given: Any, setting: str) -> Stored:
    try:
        return Stored.of(np.atleast_1d(np.asarray(given, dtype=float)))
    except (TypeError, ValueError):
        raise InputError(
            f"{setting}: found {repr(given)[:60]}, expected an array's name, a list of numbers "
            "or {path: …}."
        ) from None
