"""Works out which dimension of an array is which, without ever guessing."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import permutations

import numpy as np
import xarray as xr

from pneusa.errors import InputError, suggest
from pneusa.io.spec import COLUMN, ROW, SAMPLE, SENSOR, TIME, Query, UnreadableError
from pneusa.io.variables import is_unnamed

Coordinates = Mapping[str, xr.Variable]


def arranged(
    stored: xr.Variable, coordinates: Coordinates, query: Query, contents: str
) -> xr.DataArray:
    """The array with the problem's dimensions and coordinates. Its values are not read.

    A dimension is settled by the coordinates along it, by `dims`, by its name or by its length.
    `contents` describes the file, for messages.
    """
    if cause := stored.attrs.get("unreadable"):
        raise UnreadableError(cause)
    if not stored.size:
        raise UnreadableError(f"has an empty array of shape {stored.shape}. Expected values.")
    wanted = [d for d in query.dimensions if d in (*query.needed, *query.index) or d == SAMPLE]
    if not query.expected.stack and SAMPLE not in query.index:
        wanted.remove(SAMPLE)
    is_table = ROW in stored.dims
    if is_table and stored.ndim == 2 and COLUMN not in _dims_of(coordinates.values()):
        stored = stored.transpose(ROW, COLUMN)
    attached, loose = _attached(stored, coordinates, query)
    along = {dim: [d for d, c in attached.items() if dim in c.dims] for dim in stored.dims}
    names = {dim: _name(dim, along[dim], query) for dim in stored.dims}
    free = [dim for dim in stored.dims if not along[dim] and stored.sizes[dim] > 1]
    for dim, found in along.items():
        if found and stored.sizes[dim] > 1 and not {*found} & {*wanted}:
            raise UnreadableError(
                f"has {stored.sizes[dim]} entries along {found[0]}. Take one slice, as in "
                f"`index: {{{found[0]}: 0}}`."
            )

    # Each dimension that is still to be found, with the coordinates that lie along it.
    slots = {d: [d] for d in wanted if d not in attached}
    vectors = {d: _vector(d, c) for d, c in loose.items() if d in slots}
    if shared := _shared(stored, free, names, vectors, slots, query):
        slots = {d: slot for d, slot in slots.items() if d not in shared[1]} | dict([shared])
    lengths: dict[str, Collection[int] | None] = {
        name: [len(vectors[slot[0]])] if slot[0] in vectors else query.expected.lengths.get(name)
        for name, slot in slots.items()
    }
    if free or not is_table:
        names |= _given_names(stored, names, [*lengths, *attached, SENSOR], query)
    if query.spec.ordered and not any(names.values()) and all(map(_is_bare, stored.dims)):
        names = _canonical_names(stored, list(lengths), query)

    needed = {name for name, allowed in lengths.items() if 1 not in (allowed or ())}
    if SAMPLE not in query.index:
        needed.discard(SAMPLE)
    if len(free) < len(needed) <= len(free) + stored.shape.count(1):
        # What `index` picks from may be one of the dimensions of length 1.
        needed -= {name for name in query.index if lengths.get(name, ()) is None}
    is_named = any(names.values()) and all(names[dim] for dim in free)
    if is_named and not query.expected.series and {*names.values(), *attached} & {*query.axes}:
        # A field may be constant along some axes.
        needed -= {axis for axis in query.axes if axis not in query.spec.coords}

    def fits(dim: Hashable, name: str) -> bool:
        size, times = stored.sizes[dim], coordinates.get(TIME)
        if size not in (lengths[name] or [size]) or names[dim] not in (None, name):
            return False
        if name != SAMPLE or names[dim] or SAMPLE in (*query.index, *coordinates):
            return True
        # Snapshots, or the columns of a table, must not pass for a stack of samples.
        return not is_table and (times is None or times.size != size)

    orders = [
        order
        for order in permutations(lengths, len(free))
        if needed <= set(order) and all(map(fits, free, order))
    ]
    if is_table and any(c.size > 1 for c in attached.values()):
        # The rows of a table with coordinates are never placed by their number alone.
        is_implied = ROW in free and orders and orders[0][free.index(ROW)] not in vectors
        for name in sorted(needed - vectors.keys()) if is_implied or not orders else ():
            raise UnreadableError(
                f"has no {name} for each row. It holds {contents}. Name the column, as in "
                f"`coords: {{{name}: NAME}}`, or give the values, as in `{{{name}: [0.5]}}`."
            )
    if not orders:
        raise _mismatch(stored, names, lengths, [*attached, *vectors], query)
    if len(orders) > 1:
        options = " or ".join(f"`dims: [{', '.join(order)}]`" for order in orders[:2])
        raise UnreadableError(
            f"has an array of shape {stored.shape}, whose lengths don't settle the order of its "
            f"dimensions. Give it, as in {options}."
        )

    names |= dict(zip(free, orders[0], strict=True))
    single = {dim: 0 for dim, size in stored.sizes.items() if size == 1}
    final = {dim: names[dim] or str(dim) for dim in stored.dims if dim not in single}
    coords = {}
    for name, item in attached.items():
        item = item.isel(single, missing_dims="ignore")
        coords[name] = xr.Variable([final[dim] for dim in item.dims], item.values)
    for name, slot in slots.items():
        for d in vectors.keys() & set(slot):
            coords[d] = xr.Variable(name, vectors[d]) if name in orders[0] else vectors[d][0]
    array = stored.isel(single).copy(deep=False)
    array.dims = tuple(final.values())
    order = [*query.dimensions, SENSOR, COLUMN, ROW]
    return xr.DataArray(array, {d: coords[d] for d in wanted if d in coords}).transpose(
        *(name for name in order if name in array.dims), ...
    )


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


def _dims_of(variables: Collection[xr.Variable]) -> set[Hashable]:
    return {dim for item in variables for dim in item.dims}


def _is_bare(dim: Hashable) -> bool:
    return is_unnamed(dim) or dim in (ROW, COLUMN)


def _attached(
    stored: xr.Variable, coordinates: Coordinates, query: Query
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The coordinates whose dimensions are known to be the array's, and the others."""
    attached = {d: c for d, c in coordinates.items() if c.ndim and {*c.dims} <= {*stored.dims}}
    settled = _dims_of(attached.values()) | ({ROW} if stored.dims == (ROW,) else set())
    for name, item in coordinates.items():
        if name not in attached and sum(size > 1 for size in item.shape) > 1:
            if item.shape == stored.shape:
                attached[name] = xr.Variable(stored.dims, item.values)
        elif name in query.spec.coords.keys() - attached.keys() and item.size > 1:
            # A list gives one more coordinate to the rows or the sensors, if nothing else fits.
            dims = [dim for dim, size in stored.sizes.items() if size == item.size]
            if len(dims) == 1 and dims[0] in settled:
                attached[name] = xr.Variable(dims, item.values.ravel())
    for name, item in attached.items():
        if item.ndim > 1:
            # A meshgrid repeats one vector.
            constant = [dim for dim in item.dims if (item == item.isel({dim: 0})).all()]
            attached[name] = item.isel(dict.fromkeys(constant, 0))
    return attached, {d: c for d, c in coordinates.items() if d not in attached}


def _name(dim: Hashable, along: list[str], query: Query) -> str | None:
    if along and dim in (ROW, COLUMN):
        return str(dim)
    if len(along) > 1:
        return SENSOR if set(along) <= set(query.axes) else f"{along[0]}_and_{dim}"
    if along:
        return along[0]
    return None if _is_bare(dim) else query.dimension_called(str(dim))


def _vector(name: str, coordinate: xr.Variable) -> np.ndarray:
    values = coordinate.values
    if not values.size:
        raise UnreadableError(f"has an empty array for {name}. Check `coords`.")
    varying = [i for i in range(values.ndim) if (values != values.take([0], i)).any()]
    if values.size in values.shape or values.size == 1:
        return values.ravel()
    if len(varying) != 1:
        raise UnreadableError(
            f"has an array of shape {values.shape} for {name}. Expected a vector or a meshgrid; "
            "name one in `coords`."
        )
    return np.moveaxis(values, varying[0], 0).reshape(values.shape[varying[0]], -1)[:, 0]


def _shared(
    stored: xr.Variable,
    free: Sequence[Hashable],
    names: Mapping[Hashable, str | None],
    vectors: Mapping[str, np.ndarray],
    slots: Collection[str],
    query: Query,
) -> tuple[str, list[str]] | None:
    """A dimension that several coordinates lie along: that of scattered points, or of sensors."""
    sizes, dims = [stored.sizes[dim] for dim in free if not names[dim]], query.spec.dims
    counts = {name: len(vector) for name, vector in vectors.items()}
    places = {axis: counts[axis] for axis in query.axes if counts.get(axis, 1) > 1}
    if SENSOR in (dims or ()) and not set(query.axes).isdisjoint(slots):
        for axis in query.axes:
            if axis in slots and axis not in counts:
                raise UnreadableError(f"has no {axis} for its sensors. Give it in `coords`.")
        if len(set(places.values())) > 1:
            raise UnreadableError(f"has {places} sensor coordinates. Expected equally many.")
        return (SENSOR, list(places)) if places else None
    if dims or not sizes:
        return None
    along = [name for name, count in counts.items() if [count] == sizes]
    is_complete = all(name in along or counts.get(name) == 1 for name in {*query.needed} & {*slots})
    if len(free) == 1 and len(along) > 1 and is_complete:
        return ROW, along
    if len(places) > 1 and len(set(places.values())) == 1:
        is_record = len(free) <= 2 and TIME in query.needed and counts.get(TIME) != 1
        if is_record or sizes.count(next(iter(places.values()))) < len(places):
            return SENSOR, list(places)
    return None


def _given_names(
    stored: xr.Variable, names: Mapping[Hashable, str | None], known: list[str], query: Query
) -> dict[Hashable, str | None]:
    if query.spec.dims is None:
        return {}
    given = [query.dimension_called(name) or name for name in query.spec.dims]
    for name in given:
        if name not in known:
            raise InputError(
                f"{query.setting}.dims: unexpected dimension '{name}'. {suggest(name, known)} "
                f"To take one slice of it, add `index: {{{name}: 0}}`."
            )
        if given.count(name) > 1:
            raise InputError(f"{query.setting}.dims: '{name}' is there twice. Name each once.")
    # MATLAB has no vectors, so dimensions of length 1 need no name.
    dims = [dim for dim, size in stored.sizes.items() if size > 1 or len(given) == stored.ndim]
    if len(dims) != len(given):
        raise UnreadableError(
            f"has an array of shape {stored.shape}, but `dims` is [{', '.join(given)}]. "
            "Give one name for each dimension."
        )
    pairs = dict(zip(dims, given, strict=True))
    for dim, name in pairs.items():
        is_sensor = name == SENSOR and names[dim] in query.axes
        if names[dim] not in (None, name, ROW, COLUMN) and not is_sensor:
            raise UnreadableError(
                f"has the dimensions [{', '.join(n or '?' for n in names.values())}], but `dims` "
                f"is [{', '.join(given)}]. Leave `dims` out, or rename them with `coords`."
            )
    return {dim: name for dim, name in pairs.items() if names[dim] not in (ROW, COLUMN)}


def _canonical_names(
    stored: xr.Variable, slots: list[str], query: Query
) -> dict[Hashable, str | None]:
    """(sample,) (t,) then the axes or sensors; nothing if the array has too many or too few."""
    order = sorted(slots, key=lambda name: name in (*query.axes, SENSOR, ROW))
    # On a single axis, a column vector is one state and not a stack of constant ones.
    is_padded = stored.ndim > len(order) or (len(query.axes) == 1 and stored.shape[-1:] == (1,))
    dims = [dim for dim, size in stored.sizes.items() if size > 1 or not is_padded]
    is_fit = len(order) - (SAMPLE in order) <= len(dims) <= len(order)
    pairs = zip(reversed(dims), reversed(order), strict=False) if is_fit else ()
    return {**dict.fromkeys(stored.dims), **dict(pairs)}


def _mismatch(
    stored: xr.Variable,
    names: Mapping[Hashable, str | None],
    lengths: Mapping[str, Collection[int] | None],
    located: Collection[str],
    query: Query,
) -> UnreadableError:
    shown = {
        name: " or ".join(map(str, allowed)) if allowed else "any length"
        for name, allowed in (dict.fromkeys(query.needed) | dict(lengths)).items()
        if name != SAMPLE or name in (*query.index, *located)
    }
    found, rank = f"{stored.shape}", sum(size > 1 for size in stored.shape)
    if any(names.values()):
        found += f" along [{', '.join(name or '?' for name in names.values())}]"
    unplaced = [name for name in query.needed if name not in located]
    is_bare = all(map(_is_bare, stored.dims))
    has_columns = is_bare and rank == stored.ndim == 2 and not query.picked
    has_columns = has_columns and (stored.shape[1] <= 6 or TIME in query.spec.coords)
    if query.spec.ordered and is_bare and any(names.values()) and not query.spec.dims:
        advice = "For another order give `dims`, and for other points `coords`."
    elif has_columns and query.axes[0] not in located:
        key = f"fields: {{{query.fields[0]}: 1}}" if query.expected.series else "array: 1"
        advice = (
            "If some columns are coordinates, number them from 0, as in "
            f"`{key + ', ' if stored.shape[1] <= 6 else ''}coords: {{{query.axes[0]}: 0}}`; "
            "otherwise give `dims` or `coords`."
        )
    elif rank > len(shown):
        advice = "Take one slice of an extra dimension, as in `index: {t: 0}`, or give `dims`."
    elif rank < len(shown) and not query.expected.series and len(query.axes) > 1:
        advice = "If it varies along only some axes, name them in `dims`."
    elif unplaced:
        advice = f"For other points, give `coords` for {', '.join(unplaced)}."
    else:
        advice = "Check `coords` and `dims`."
    expected = ", ".join(f"{name}: {length}" for name, length in shown.items())
    return UnreadableError(f"has an array of shape {found}. Expected ({expected}). {advice}")
