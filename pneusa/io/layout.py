"""Works out which dimension of an array is which, without ever guessing.

Every way to place the problem's dimensions on the array's is tried. Exactly one must agree with
the coordinates, the names and the lengths.
"""

import re
from collections.abc import Hashable, Mapping
from itertools import product

import numpy as np
import xarray as xr

from pneusa.io.query import COLUMN, ROW, SAMPLE, SENSOR, TIME, Query, UnreadableError

Coordinates = Mapping[str, xr.Variable]
# For each dimension of the problem, those of the array that it lies along.
Placing = dict[str, tuple[Hashable, ...]]


def arranged(
    stored: xr.Variable, coordinates: Coordinates, query: Query, contents: str
) -> xr.DataArray:
    """The array with the problem's dimensions and coordinates. Its values are not read.

    `contents` describes the file, for messages.
    """
    if cause := stored.attrs.get("unreadable"):
        raise UnreadableError(cause)
    if not stored.size:
        raise UnreadableError(f"has an empty array of shape {stored.shape}. Expected values.")
    layout = _Layout(stored, coordinates, query)
    placing = layout.only_placing(contents)
    names = {dim: layout.final_name(dim, placing) for dim in layout.sizes}
    array = stored.squeeze().copy(deep=False)
    array.dims = tuple(names.values())
    coords = {
        d: xr.Variable([names[dim] for dim in placing[d]], item.values, item.attrs)
        for d, item in layout.coordinates.items()
        if d in placing and len(placing[d]) == item.ndim
    }
    order = [name for name in (*query.dimensions, SENSOR, COLUMN, ROW) if name in array.dims]
    return xr.DataArray(array, coords).transpose(*order, ...)


def picked(array: xr.DataArray, query: Query) -> xr.DataArray:
    """The slice that `index` asks for. Among a table's rows, it counts the sorted values."""
    for name, at in query.index.items():
        is_shared = name not in array.dims and name in array.coords and array[name].ndim == 1
        values = np.unique(array[name].dropna(array[name].dims[0])) if is_shared else ()
        count = len(values) if is_shared else array.sizes.get(name, 1)
        if not -count <= at < count:
            raise UnreadableError(
                f"has {count} entries along {name}, but `index` asks for {at}. "
                f"Expected 0 to {count - 1}."
            )
        if is_shared:
            array = array.isel({array[name].dims[0]: array[name].values == values[at]})
        array = array.isel({name: at}, missing_dims="ignore").drop_vars(name, errors="ignore")
    return array


class _Layout:
    def __init__(self, stored: xr.Variable, coordinates: Coordinates, query: Query) -> None:
        self.query, self.shape, self.is_table = query, stored.shape, ROW in stored.dims
        self.sizes = {dim: size for dim, size in stored.sizes.items() if size > 1}
        self.coordinates = {d: _reduced(d, item, stored) for d, item in coordinates.items()}
        # The coordinates that are known to lie along dimensions of the array, or are one number.
        self.fixed = {d: c.dims for d, c in self.coordinates.items() if {*c.dims} <= {*self.sizes}}
        self.is_bare = not any(self.fixed.values()) and all(
            re.search(rf"dim_\d+$|^{ROW}$|^{COLUMN}$", str(dim)) for dim in stored.dims
        )
        self.labels = self._labels(stored)

    def only_placing(self, contents: str) -> Placing:
        query = self.query
        options = {d: self._options(d) for d in query.wanted}
        placings = (dict(zip(options, dims, strict=True)) for dims in product(*options.values()))
        valid = [placing for placing in placings if self._is_valid(placing)]
        if not valid:
            raise self._mismatch([d for d in query.needed if not options[d]], contents)
        # A stack or a further coordinate is assumed only where nothing else fits.
        costs = [(sum(map(bool, p.values())), bool(p.get(SAMPLE))) for p in valid]
        best = [p for p, cost in zip(valid, costs, strict=True) if cost == min(costs)]
        if len(best) > 1:
            orders = (", ".join(self.final_name(dim, p) for dim in self.sizes) for p in best[:2])
            raise UnreadableError(
                f"has an array of shape {self.shape}, whose lengths don't settle the order of its "
                f"dimensions. Give it, as in {' or '.join(f'`dims: [{o}]`' for o in orders)}."
            )
        return best[0]

    def final_name(self, dim: Hashable, placing: Placing) -> str:
        along = _along(dim, placing)
        if self.is_table and _along(dim, self.fixed):
            return str(dim)
        if any(len(placing[d]) > 1 for d in along):
            return f"{dim}_of_mesh"
        if len(along) == 1 and self.labels.get(dim) != SENSOR:
            return along[0]
        return SENSOR if {*along} <= {*self.query.axes} else ROW

    def _labels(self, stored: xr.Variable) -> dict[Hashable, str]:
        """What `dims`, or else the file, calls the dimensions."""
        query, given = self.query, self.query.dims
        free = [dim for dim in stored.dims if not _along(dim, self.fixed)]
        own = {dim: name for dim in free if (name := query.dimension_called(str(dim)))}
        if not given and query.ordered and self.is_bare and len(query.axes) > 1:
            # A length of 1 shows which axis a field is constant along.
            is_padded = 1 in self.shape and len(query.wanted) - stored.ndim in (0, 1)
            given = query.wanted[-stored.ndim :] if is_padded and not query.series else []
        # A table with coordinates has settled its dimensions already.
        if not given or (self.is_table and not free):
            return own
        dims = [*stored.dims]
        if len(given) != len(dims):  # MATLAB has no vectors, so a length of 1 needs no name.
            dims, given = [*self.sizes], [name for name in given if self.fixed.get(name) != ()]
        if len(dims) != len(given):
            raise UnreadableError(
                f"has an array of shape {self.shape}, but `dims` is [{', '.join(given)}]. "
                "Give one name for each dimension."
            )
        labels = dict(zip(dims, given, strict=True))
        known = {dim: [own[dim]] if dim in own else _along(dim, self.fixed) for dim in dims}
        if any(known[dim] and labels[dim] not in (*known[dim], SENSOR) for dim in dims):
            shown = ", ".join("/".join(names) or "?" for names in known.values())
            raise UnreadableError(
                f"has the dimensions [{shown}], but `dims` is [{', '.join(given)}]. Leave `dims` "
                "out, or rename them with `coords`."
            )
        return labels

    def _options(self, d: str) -> list[tuple[Hashable, ...]]:
        """Where a dimension may lie, going by the lengths. () is nowhere."""
        if d in self.fixed:
            return [self.fixed[d]]
        query, vector, times = self.query, self.coordinates.get(d), self.coordinates.get(TIME)
        lengths = query.lengths.get(d) if vector is None else [vector.size]
        dims = [dim for dim, size in self.sizes.items() if lengths is None or size in lengths]
        if vector is None and any(self.fixed.values()):
            # Its length alone places no row, and no dimension that has other coordinates.
            dims = [dim for dim in dims if dim != ROW and not _along(dim, self.fixed)]
        if d == SAMPLE and d not in query.index:
            if vector is not None and dims:
                return [(dim,) for dim in dims]
            if not (query.ordered and self.is_bare) and SAMPLE not in self.labels.values():
                # Snapshots, or the columns of a table, must not pass for a stack of samples.
                count = None if times is None or self.fixed.get(TIME) else times.size
                dims = [dim for dim in dims if not self.is_table and self.sizes[dim] != count]
            is_optional = True
        elif d in query.axes:
            # A field whose dimensions all have names is constant along the other axes.
            listed = [a for a in query.axes if a in query.coords and self.is_table]
            named = {*self.labels.values(), *listed, *(n for n in self.fixed if self.fixed[n])}
            free = [
                dim for dim in self.sizes if not (dim in self.labels or _along(dim, self.fixed))
            ]
            is_optional = len(free) <= len(listed) and not named.isdisjoint(query.axes)
            is_optional &= not (query.series or d in query.coords)
        else:
            is_optional = 1 in (self.shape if lengths is None else lengths)
        return [*((dim,) for dim in dims), *[()] * is_optional]

    def _is_valid(self, placing: Placing) -> bool:
        for dim in self.sizes:
            along, label = _along(dim, placing), self.labels.get(dim)
            if not along or label not in (None, SENSOR, *along):
                return False
            if len(along) > 1 or label == SENSOR:
                # Coordinates share the dimension of sensors, or the only one of scattered points.
                loose = {*along} - {*self.fixed}
                may_share = {*along} <= {*self.query.axes} or len(self.sizes) == 1 or not loose
                # An array of the file that has a dimension of its own joins no other.
                known = self.query.coords if loose != {*along} else self.coordinates
                if not (may_share and loose <= {*known}):
                    return False
        if self.query.ordered and self.is_bare and not self.labels:
            order = [[*self.sizes].index(dims[0]) for dims in placing.values() if dims]
            return order == sorted(order)
        return True

    def _mismatch(self, lacking: list[str], contents: str) -> UnreadableError:
        query, rank = self.query, len(self.sizes)
        for dim, size in self.sizes.items():
            along = [self.labels[dim]] if dim in self.labels else _along(dim, self.fixed)
            if along and {*along}.isdisjoint([*query.wanted, SENSOR]):
                return UnreadableError(
                    f"has {size} entries along {along[0]}. Take one slice, as in "
                    f"`index: {{{along[0]}: 0}}`."
                )
        unplaced = [d for d in query.needed if d not in self.coordinates]
        if self.is_table and any(self.fixed.values()) and unplaced:
            name = min(unplaced, key=lambda d: d not in lacking)
            return UnreadableError(
                f"has no {name} for each row. It holds {contents}. Name the column, as in "
                f"`coords: {{{name}: NAME}}`, or give the values, as in `{{{name}: [0.5]}}`."
                + f" An observable varies along {name} unless at(…) or integral(…) removes it."
                * any(name in axes for axes in query.along.values())
            )
        found, is_narrow = f"{self.shape}", self.shape[-1:] <= (6,)
        labels = [self.labels.get(d) or "/".join(_along(d, self.fixed)) for d in self.sizes]
        is_matrix = self.is_bare and rank == 2 and not query.picked and query.first_axis in unplaced
        if query.ordered and self.is_bare and not self.labels and 0 < rank <= len(query.wanted):
            labels = query.wanted[-rank:]
            advice = "For another order give `dims`, and for other points `coords`."
        elif is_matrix and (is_narrow or TIME in query.coords):
            key = f"fields: {{{query.fields[0]}: 1}}, " if query.series else "array: 1, "
            advice = (
                "If some columns are coordinates, number them from 0, as in "
                f"`{key * is_narrow}coords: {{{query.first_axis}: 0}}`; otherwise give `dims`."
            )
        elif rank > len({*query.needed, *query.index}):
            advice = "Take one slice of an extra dimension, as in `index: {t: 0}`, or give `dims`."
        elif rank < len(query.axes) and not query.series:
            advice = "If it varies along only some axes, name them in `dims`."
        elif unplaced:
            advice = f"It holds {contents}. Name or list {', '.join(unplaced)} in `coords`."
        else:
            advice = "Check `coords` and `dims`."
        if any(labels):
            found += f" along [{', '.join(label or '?' for label in labels)}]"
        lengths = {**query.lengths, **{d: [item.size] for d, item in self.coordinates.items()}}
        expected = ", ".join(
            f"{d}: {' or '.join(map(str, lengths.get(d, ['any length'])))}"
            for d in query.wanted
            if d != SAMPLE or d in (*query.index, *lengths)
        )
        return UnreadableError(f"has an array of shape {found}. Expected ({expected}). {advice}")


def _along(dim: Hashable, placing: Placing) -> list[str]:
    return [d for d, dims in placing.items() if dim in dims]


def _reduced(name: str, coordinate: xr.Variable, stored: xr.Variable) -> xr.Variable:
    """Without the dimensions that a meshgrid repeats its vector along, or that have length 1."""
    if not coordinate.size:
        raise UnreadableError(f"has an empty array for {name}. Check `coords`.")
    is_mesh = coordinate.shape == stored.shape and coordinate.squeeze().ndim > 1
    if is_mesh and not {*coordinate.dims} <= {*stored.dims}:
        coordinate = xr.Variable(stored.dims, coordinate.values, coordinate.attrs)
    if (found := coordinate.squeeze()).ndim > 1:
        found = found.isel({dim: 0 for dim in found.dims if (found == found.isel({dim: 0})).all()})
    if found.ndim > 1 and not {*found.dims} <= {*stored.dims}:
        raise UnreadableError(
            f"has an array of shape {coordinate.shape} for {name}. Expected a vector or a "
            "meshgrid; name one in `coords`."
        )
    return found
