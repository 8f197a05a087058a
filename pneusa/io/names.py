"""Finds a problem's fields and coordinates among a dataset's variables, by name."""

import re
from collections.abc import Collection, Iterable, Sequence

import xarray as xr

from pneusa.errors import suggest
from pneusa.io.dates import is_dated
from pneusa.io.query import (
    NAMELESS,
    ROW,
    SIGMA,
    TIME,
    Query,
    UnreadableError,
    bare,
    is_sigma,
    plain,
    spellings,
)
from pneusa.io.wide import stacked


class Names:
    """`coordinates` has the variable's name for each dimension that the dataset describes."""

    def __init__(self, dataset: xr.Dataset, query: Query) -> None:
        self.query, self.variables = query, {str(n): v for n, v in dataset.variables.items()}
        if not self.variables:
            raise UnreadableError("holds no numeric array. Save the values as plain arrays.")
        listed = [f"{name} {item.shape}" for name, item in self.variables.items()]
        self.contents = ", ".join(listed[:12]) + ", …" * (len(listed) > 12)
        self._columns: list[str | None] = dataset.attrs.get("columns", [])
        self.coordinates = {d: self._named(name) for d, name in query.placed.items()}
        taken = [*query.fields, *self.coordinates.values(), *map(self._key, query.picked)]
        for d in query.dimensions:
            # In a run's learned.nc, a function D(u) lies along D_u.
            own = f"{query.fields[0]}_{d}"
            name = (
                None
                if d in query.coords
                else own
                if own in dataset.dims
                else self.dimension(d, taken)
            )
            if name in self.variables:
                self.coordinates[d] = str(name)
        linked = " ".join(v.attrs.get("coordinates", "") for v in self.variables.values())
        described = {*map(str, dataset.coords), *linked.split(), *self.coordinates.values()}
        # What may be a field without having its name.
        self._others = [
            name
            for name, item in self.variables.items()
            if (item.size > 1 or name == NAMELESS or self._columns) and name not in described
            if item.attrs.get("holds") != "text" and not is_dated(item) and not is_sigma(name)
        ]

    def dimension(self, d: str, taken: Collection[str] = ()) -> str | None:
        if d in self.variables and d not in taken:
            return d
        query = self.query
        # T is as often a temperature or an end time, so it comes last.
        others = {*query.fields, *query.reserved, *"T" * (d == TIME)}
        free = [name for name in self.variables if name not in taken and bare(name) not in others]
        for spelling in spellings(d):
            if name := self._only(name for name in free if plain(name) == spelling):
                return name
        if d != TIME or (self._columns and TIME not in query.needed):
            return None
        left = {name: item for name, item in self.variables.items() if name not in taken}
        if dated := [name for name, item in left.items() if is_dated(item)]:
            if not all(left[name].equals(left[dated[0]]) for name in dated[1:]):
                raise UnreadableError(
                    f"has times in {' and '.join(dated)}. Choose, as in `coords: {{t: NAME}}`."
                )
            return dated[0]
        if "T" in (*query.fields, *query.reserved):
            return None
        return self._only(name for name in left if bare(name) == "T" and left[name].size > 1)

    def fields(self, listed: Collection[int] = ()) -> dict[str, list[xr.Variable]]:
        """For each field that is there, its values, or their real and imaginary parts.

        `listed` are the lengths of the lists in `coords`. So many columns make up one field.
        """
        fields, given = self.query.fields, self.query.arrays
        is_nameless = self._others and all(n == NAMELESS or n.isdigit() for n in self._others)
        first, *more = self.query.picked or [None]
        if is_nameless and isinstance(first, str) and first not in self.variables and not more:
            return {field: [self._by_elimination(field, listed)] for field in given}
        if given:
            return {f: self._parts(given[f], listed) for f in fields if f in given}
        if found := {f: [item] for f in fields if (item := self._field(f, listed)) is not None}:
            return found
        if len(sole := self.query.sole) == 1:
            return {sole[0]: [self._by_elimination(sole[0], listed)]}
        if is_nameless:
            raise UnreadableError(
                f"has values without a name. Say which of {', '.join(fields)} they are, as in "
                f"`fields: [{fields[0]}]`."
            )
        raise self._not_found(fields[0])

    def sigma(self, field: str, values: xr.Variable) -> xr.Variable | None:
        """The standard deviations of a field's values, in their shape, if the data give any."""
        own = [name for name, item in self.variables.items() if item is values]
        taken = {*self.query.fields, *self.coordinates.values(), *map(self._key, self.query.picked)}
        free = [name for name in self.variables if name not in taken]
        for wanted in (*(f"{plain(name)}_{SIGMA}" for name in (field, *own)), SIGMA):
            # Fields may differ in their case alone.
            alike = [name for name in free if plain(name) == wanted]
            if name := self._only(
                [n for n in alike if bare(n)[: -len(SIGMA) - 1] == field] or alike
            ):
                break
        else:
            return None
        if (found := self.variables[name]).shape == values.shape:
            return xr.Variable(values.dims, found._data, found.attrs)
        if "unreadable" in found.attrs:
            raise UnreadableError(found.attrs["unreadable"])
        if not {*found.squeeze().dims} <= {*values.dims}:
            raise UnreadableError(
                f"has {name} of the shape {found.shape}, but {field} of {values.shape}. Give it a "
                f"value for each, or call it {field}_{SIGMA}."
            )
        return found.squeeze().set_dims(dict(values.sizes))

    def _key(self, name: str | int) -> str:
        is_column = isinstance(name, int) and 0 <= name < len(self._columns)
        return str(self._columns[int(name)] if is_column else name).lstrip("/")

    def _named(self, name: str | int) -> str:
        """The variable that a key names, exactly or loosely, or numbers."""
        if (key := self._key(name)) in self.variables:
            return key
        if match := self._only(n for n in self.variables if plain(n) == key.lower()):
            return match
        if self._columns and (isinstance(name, int) or "0" in self.variables):
            advice = f"Give a column's number, from 0 to {len(self._columns) - 1}."
        else:
            advice = suggest(name, self.variables)
        raise UnreadableError(f"has no array '{name}'. It holds {self.contents}. {advice}")

    def _only(self, matches: Iterable[str]) -> str | None:
        if len(names := list(matches)) > 1:
            raise UnreadableError(
                f"has several arrays that may be '{plain(names[0])}': {', '.join(names[:6])}. "
                "Give the full names of the field and, in `coords`, of its coordinates."
            )
        return names[0] if names else None

    def _matrix(self, names: Sequence[str], counts: Collection[int]) -> xr.Variable | None:
        """Several columns side by side, if there are as many as one of `counts`."""
        columns = [self.variables[name] for name in names]
        is_table = len(names) > 1 and all(column.dims == (ROW,) for column in columns)
        return stacked(columns) if is_table and len(names) in counts else None

    def _parts(self, given: Sequence[str | int], listed: Collection[int]) -> list[xr.Variable]:
        names = [self._named(name) for name in given]
        if (matrix := self._matrix(names, listed)) is not None:
            return [matrix]
        parts = [self.variables[name] for name in names]
        if len(parts) > 2 or parts[0].shape != parts[-1].shape:
            raise UnreadableError(
                f"has the shapes {', '.join(str(part.shape) for part in parts)} for {names}. "
                "Expected a real and an imaginary part of one shape, or columns with one of "
                "`coords` for each."
            )
        return parts

    def _field(self, field: str, listed: Collection[int]) -> xr.Variable | None:
        """The array with the field's own name. A run's learned.nc holds a state as `initial_u`."""
        free = [name for name in self.variables if name not in self.coordinates.values()]
        if field in free:
            return self.variables[field]
        others = {*self.query.fields, *self.query.reserved} - {field}
        names = [name for name in free if plain(name) == plain(field) and bare(name) not in others]
        if (matrix := self._matrix(names, listed)) is not None:
            return matrix
        return self.variables.get(self._only(names) or f"initial_{field}")

    def _by_elimination(self, field: str, listed: Collection[int]) -> xr.Variable:
        """The only array that is left, or a table's columns as one matrix."""
        query, names = self.query, self._others
        is_plain = not self.coordinates or all(map(str.isdigit, names))
        matrix = self._matrix(names, [len(names)] if is_plain else listed)
        if matrix is None and len(names) != 1:
            noise = [] if names else [*filter(is_sigma, self.variables)]
            raise self._not_found(field, f"'{noise[0]}' means something else. " if noise else "")
        # Other quantities, the fields' derivatives, and what describes a measurement.
        meanings = [*map(re.escape, query.reserved), "(.*_)?std", "replicate"]
        meanings += [f"{re.escape(f)}_({'|'.join([TIME, *query.axes])})+" for f in query.fields]
        # An array in Python inherits the name of what it was computed from.
        is_inherited = query.ordered and not (self._columns or query.series)
        for name in () if is_inherited else names:
            if re.fullmatch("|".join(meanings), bare(name), re.IGNORECASE):
                raise self._not_found(field, f"'{name}' means something else in this problem. ")
        return self.variables[names[0]] if matrix is None else matrix

    def _not_found(self, field: str, reason: str = "") -> UnreadableError:
        query = self.query
        advice = f"`fields: {{{field}: NAME}}`" if query.series else "`array: NAME`"
        if query.series and len(self._others) > 1 and self._columns:
            advice += (
                f", or give each column's place, as in `coords: {{{query.first_axis}: [1, 2]}}`"
            )
        causes = [v.attrs.get("unreadable") for v in self.variables.values() if not v.ndim]
        return UnreadableError(
            f"holds {self.contents}. {reason}Expected an array called {' or '.join(query.fields)}; "
            f"name it, as in {advice}.{next((f' It {cause}' for cause in causes if cause), '')}"
        )
