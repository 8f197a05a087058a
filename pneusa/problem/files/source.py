"""Open data together with their spec: which array is which field or coordinate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pneusa.errors import InputError, suggest, warn
from pneusa.problem.files.contents import NAMELESS, Contents, Stored, UnreadableError
from pneusa.problem.files.formats import damage_reported, open_contents
from pneusa.problem.files.memory import as_numpy
from pneusa.problem.files.spec import TIME, ArrayName, Request, plain, spellings
from pneusa.spaces.bases import Basis

# The most that a solver's complex arithmetic leaves in a real field, as a share of its range.
_IMAGINARY_NOISE = 1e-5


class Source(Request):
    """A request, with the contents that it found and the coordinates among them."""

    def __init__(
        self,
        spec: Any,
        axes: Sequence[Basis],
        fields: Sequence[str],
        setting: str,
        outputs: int | None = None,
    ) -> None:
        super().__init__(spec, axes, fields, setting, outputs)
        self._loaded: dict[Stored, np.ndarray] = {}
        try:
            self.contents: Contents = open_contents(self)
        except UnreadableError as error:
            raise InputError(f"{self.subject} {error}") from error
        if self.contents.is_wide:
            self.spec = replace(self.spec, dims=None)
        found = {dimension: self._coordinate(dimension) for dimension in self.dimensions}
        self.coordinates = {key: stored for key, stored in found.items() if stored is not None}

    def error(self, problem: str) -> InputError:
        if cells := self.contents.cells:
            problem += (
                f" Its cell arrays ({', '.join(cells[:6])}) are not read: save a plain array, "
                f"such as cell2mat({cells[0].replace('/', '.')})."
            )
        if self.spec.path is None:
            problem = problem.replace("has an array of shape", "has the shape")
        return InputError(f"{self.subject} {problem}")

    def load(self, stored: Stored) -> np.ndarray:
        """The array, which is real if only its type is complex."""
        if stored not in self._loaded:
            try:
                with damage_reported():
                    values = stored.load()
            except UnreadableError as error:
                raise self.error(str(error)) from error
            if values.dtype.kind == "c" and not stored.is_pair and _is_real(values):
                if not any(stored is coordinate for coordinate in self.coordinates.values()):
                    warn(
                        f"{self.subject} is stored as complex, but its imaginary parts are at "
                        f"most {np.abs(np.nan_to_num(values.imag)).max():.2g}, so it is read as "
                        "real. To keep them, name two arrays: [real, imaginary]."
                    )
                values = np.where(np.isfinite(values.imag), values.real, np.nan)
            self._loaded[stored] = values
        return self._loaded[stored]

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
            advice = "Leave the name out." if self.contents.matrix else ""
        raise self.error(
            f"has no array '{name}'. It holds {self.contents.describe()}. {advice}".strip()
        )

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
        return Stored(
            real.shape, lambda: real.load() + 1j * imaginary.load(), real.dims, is_pair=True
        )

    def matching(self, field: str) -> Stored | None:
        """The array with the field's own name."""
        arrays = self.contents.arrays
        if field in self.contents.cells:
            raise self.error(f"has '{field}' in cells.")
        if field in arrays:
            taken = [name for name in self.spec.coords.values() if isinstance(name, str)]
            return arrays[field] if field not in taken else None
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
                if stored.size > 1
                and not self._is_coordinate(name)
                and stored.dims != (name,)
                and name not in contents.auxiliary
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
        nameless = self._nameless()
        if nameless and len(given) == 1:
            ((field, (name, *imaginary)),) = given.items()
            if isinstance(name, str) and not imaginary and name not in self.contents.arrays:
                return {field: nameless}
        if given:
            return {field: self.combined(given[field]) for field in self.fields if field in given}
        found = {field: self.matching(field) for field in self.fields}
        if len(self.fields) == 1 and found[self.fields[0]] is None:
            found[self.fields[0]] = self.only_candidate()
        if nameless and not any(found.values()):
            raise self.error(
                f"has values without a name. Say which of {', '.join(self.fields)} they are, as "
                f"in `fields: [{self.fields[0]}]`."
            )
        if not any(found.values()):
            raise self.error(
                f"holds {self.contents.describe()}. Expected an array called "
                f"{' or '.join(self.fields)}; name it, as in `fields: {{{self.fields[0]}: NAME}}`."
            )
        return {field: stored for field, stored in found.items() if stored is not None}

    def coordinate_values(self, dimension: str) -> np.ndarray:
        values = self.load(self.coordinates[dimension])
        if values.dtype.kind == "c":
            raise self.error(f"has complex values for {dimension}. Check `coords`.")
        if values.dtype.kind == "f" and values.dtype.itemsize < 8:
            # By way of its shortest decimal, a float32 0.1 becomes 0.1 and not 0.100000001.
            distinct, positions = np.unique(values, return_inverse=True)
            return distinct.astype(str).astype(float)[positions].reshape(values.shape)
        return values.astype(float)

    def _nameless(self) -> Stored | None:
        """The only candidate, if it has no name that could be a field's."""
        arrays, candidate = self.contents.arrays, self.only_candidate()
        return (
            candidate
            if all(map(str.isdigit, arrays)) or candidate is arrays.get(NAMELESS)
            else None
        )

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
            taken = [*self.claimed, *self.fields]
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


def _is_real(values: np.ndarray) -> bool:
    """Judged by the range, so that a small complex wave on a large mean stays complex."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return False
    rounding = 8 * np.finfo(values.dtype).eps * np.abs(finite.real).max()
    return bool(np.abs(finite.imag).max() <= _IMAGINARY_NOISE * np.ptp(finite.real) + rounding)


def _from_other_file(given: Any, dimension: str, setting: str) -> Stored:
    other = Source(given, (), [dimension], setting)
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
        return Stored.of(
            np.atleast_1d(as_numpy(given) if hasattr(given, "ndim") else given).astype(float)
        )
    except (TypeError, ValueError, UnreadableError):
        raise InputError(
            f"{setting}: found {repr(given)[:60]}, expected an array's name, a list of numbers "
            "or {path: …}."
        ) from None
