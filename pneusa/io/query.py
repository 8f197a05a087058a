"""What a problem looks for in a file, and how names are compared."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, Self

from pneusa.errors import InputError, suggest
from pneusa.io.schema import FieldFile, SeriesFile, spelled_out

TIME, SAMPLE, SENSOR = "t", "sample", "sensor"
# The attribute of a table's `sample` that has its names.
NAMES = "names of the samples"
# The name of the values' standard deviations, by itself or as in u_sigma.
SIGMA = "sigma"
# The dimensions of a table, and the name of values that have none.
ROW, COLUMN, NAMELESS = "rows", "columns", "values"


class UnreadableError(Exception):
    """Completes a sentence that starts with the file's name."""


class Query:
    """A setting's keys, checked against the problem's names.

    Args:
        ranges: Each axis's lowest and highest coordinate; None for any.
        lengths: Those that a dimension may have if the file gives it no coordinates. With a
            length for t, any of the fields are read at every time; otherwise one at one time.
        stack: Whether there may be a `sample` dimension.
        reserved: Other names of the problem. An array with such a name is taken for nothing else.
        along: For the fields that lack some axes, those that they have.
        sole: The fields that an array of another name may be, if that leaves just one.
        timed: Whether one field is read at every time.
        names_samples: Whether a table's `sample` may hold names.
    """

    def __init__(
        self,
        given: Any,
        setting: str,
        fields: Sequence[str],
        ranges: Mapping[str, tuple[float, float] | None],
        lengths: Mapping[str, Collection[int]],
        *,
        stack: bool = False,
        reserved: Collection[str] = (),
        along: Mapping[str, Sequence[str]] | None = None,
        sole: Sequence[str] | None = None,
        timed: bool = False,
        names_samples: bool = False,
    ) -> None:
        self.names_samples = names_samples
        self.along, self.sole = along or {}, list(fields if sole is None else sole)
        self.setting, self.fields, self.axes = setting, list(fields), list(ranges)
        self.ranges, self.lengths, self.series = ranges, lengths, TIME in lengths
        given = {"path": given} if isinstance(given, str | Path) else spelled_out(given)
        self.spec = spec = (SeriesFile if self.series else FieldFile).read(given, setting)
        self.ordered = spec.path is None if spec.ordered is None else spec.ordered
        self.subject = f"{setting}: {spec.path or 'the array'}"
        self.coords = {d: item for d, item in spec.coords.items() if item is not None}
        # The arrays that the keys name, as coordinates and as fields.
        self.placed = {d: name for d, name in self.coords.items() if type(name) in (str, int)}
        arrays = spec.fields if isinstance(spec, SeriesFile) else {fields[0]: spec.array}
        self.arrays = {field: names for field, names in arrays.items() if names}
        self.picked = [name for names in arrays.values() for name in names]
        self.dimensions = [SAMPLE, TIME, *self.axes]
        self.index = {self.dimension_called(key) or key: at for key, at in spec.index.items()}
        self.dimensions[2:2] = [key for key in self.index if key not in self.dimensions]
        self.dims = [self.dimension_called(name) or name for name in spec.dims]
        self.reserved = {*reserved} - {*self.dimensions, *fields}
        # The dimensions that the values must vary along, and those that they may.
        self.needed = [*[TIME] * (self.series or timed or TIME in self.index), *self.axes]
        wanted = {*self.needed, *self.index, *[SAMPLE] * stack}
        self.wanted = [d for d in self.dimensions if d in wanted]
        self._check()

    def of(self, field: str) -> Self:
        """Without the axes that a field lacks."""
        own, lacking = copy(self), {*self.axes} - {*self.along.get(field, self.axes)}
        own.axes, own.needed, own.wanted, own.dimensions = (
            [d for d in names if d not in lacking]
            for names in (self.axes, self.needed, self.wanted, self.dimensions)
        )
        return own

    @property
    def first_axis(self) -> str:
        """For examples in messages."""
        return [*self.axes, TIME][0]

    def error(self, problem: str) -> InputError:
        if self.spec.path is None:
            problem = problem.replace("has an array of shape", "has the shape")
        return InputError(f"{self.subject} {problem}")

    def repeated(self, count: int, point: Mapping[str, float]) -> InputError:
        return self.error(
            f"has {count} rows for {place(point)}. Expected no point more than once: remove "
            "repeated rows, name every coordinate in `coords`, or take a slice, as in "
            "`index: {t: 0}`."
        )

    def dimension_called(self, name: str) -> str | None:
        """The problem's dimension for a name in the file or in `dims`."""
        if name in self.dimensions:
            return name
        renamed = (d for d, given in self.placed.items() if plain(str(given)) == plain(name))
        spelled = (d for d in self.dimensions if plain(name) in spellings(d))
        return next((d for d in renamed if isinstance(self.placed[d], str)), next(spelled, None))

    def _check(self) -> None:
        setting, values = self.setting, self.spec.values
        # A file may hold other arrays, but in a mapping another name is a mistake.
        keys = map(str, values) if isinstance(values, dict) and not self.picked else ()
        names = (name for name in keys if not is_sigma(name))
        for key, given, kind, known in (
            ("", [name for name in names if not self.dimension_called(name)], "field", self.fields),
            (".fields", self.arrays, "field", self.fields),
            (".coords", self.coords, "coordinate", self.dimensions),
            (".dims", self.dims, "dimension", [*self.dimensions, SENSOR]),
        ):
            for name in (name for name in given if name not in known):
                advice = suggest(name, known)
                if not key and name in type(self.spec).model_fields:
                    advice = f"Write {{values: {{{self.fields[0]}: …}}, {name}: …}}."
                elif key == ".dims":
                    advice += f" To take one slice of it, add `index: {{{name}: 0}}`."
                raise InputError(f"{setting}{key}: unknown {kind} '{name}'. {advice}")
        for name in (name for name in self.dims if self.dims.count(name) > 1):
            raise InputError(f"{setting}.dims: '{name}' is there twice. Name each once.")
        for name in self.index.keys() & {*self.lengths, *self.axes}:
            raise InputError(f"{setting}.index: all of '{name}' is read. Remove it.")


def place(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {at:.6g}" for name, at in point.items() if name != SAMPLE)


def split_unit(name: str) -> tuple[str, str]:
    """From `t (s)`, `t [s]` or `t / s`."""
    name, *units = re.split(r"\s*[\[(](.*)[\])]$| / (.+)$", unicodedata.normalize("NFKC", name))
    return name, next(filter(None, units), "")


def bare(name: str) -> str:
    """A name without its group or its unit: `grid/Time [s]` is `Time`."""
    return split_unit(name)[0].rpartition("/")[2].strip()


def plain(name: str) -> str:
    return bare(name).lower()


def is_sigma(name: str) -> bool:
    return plain(name).rpartition("_")[2] == SIGMA


def spellings(dimension: str) -> list[str]:
    name = dimension.lower()
    usual = [name, f"{name}-coordinate", *[2 * name] * (len(name) == 1)]
    return [*usual, "time", "times"] if dimension == TIME else usual
