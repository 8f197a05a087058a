"""Work out which dimension of an array is which, without ever guessing."""

from collections.abc import Collection, Mapping, Sequence
from itertools import permutations

import numpy as np

from pneusa.errors import InputError, suggest
from pneusa.problem.files.contents import Stored
from pneusa.problem.files.source import Source
from pneusa.problem.files.spec import SAMPLE, SENSOR, TIME

# The lengths that each dimension may have; None allows any.
Lengths = Mapping[str, Collection[int] | None]


def arranged(source: Source, stored: Stored, lengths: Lengths, *, partial: bool) -> np.ndarray:
    """The array with its dimensions in the order of `lengths`, and length 1 for absent ones.

    With `partial`, space axes may be absent, if `dims` or the file names those that are there.
    """
    if stored.size == 0:
        raise source.error(f"has an empty array of shape {stored.shape}. Expected values.")
    named = _named_by_file(source, stored)
    given = _named_by_user(source, stored, named, lengths)
    if source.spec.ordered and not any((*given, *named, *(stored.dims or ()))):
        given = _in_canonical_order(source, stored, lengths)
    kept = [i for i, length in enumerate(stored.shape) if length > 1]
    shape = tuple(stored.shape[i] for i in kept)
    known = [(given or named)[i] for i in kept]
    needed = {name for name, allowed in lengths.items() if allowed is None or 1 not in allowed}
    if SAMPLE not in source.index:
        needed.discard(SAMPLE)
    if len(kept) < len(needed) <= len(stored.shape):
        # What `index` picks from may be one of the dimensions of length 1.
        needed -= {name for name in source.index if lengths[name] is None}
    if partial and known and None not in known:
        needed -= source.axes.keys()
    orders = [
        order
        for order in permutations(lengths, len(kept))
        if needed <= set(order)
        and all(
            (label == name or (label is None and _may_be(source, name, length)))
            and length in (lengths[name] or [length])
            for name, label, length in zip(order, known, shape, strict=True)
        )
    ]
    if not orders:
        raise _mismatch(source, stored, lengths, given or named, partial=partial)
    if len(orders) > 1:
        options = " or ".join(f"`dims: [{', '.join(order)}]`" for order in orders[:2])
        raise source.error(
            f"has an array of shape {stored.shape}, whose lengths don't settle the order of its "
            f"dimensions. Give it, as in {options}."
        )
    order = [*orders[0], *(name for name in lengths if name not in orders[0])]
    values = source.load(stored).reshape(shape + (1,) * (len(order) - len(shape)))
    return values.transpose([order.index(name) for name in lengths])


def mesh_direction(mesh: np.ndarray) -> int | None:
    """The one dimension along which a meshgrid coordinate varies."""
    varying = [i for i in range(mesh.ndim) if np.ptp(mesh, axis=i).any()]
    return varying[0] if len(varying) == 1 else None


def _may_be(source: Source, name: str, length: int) -> bool:
    """Snapshots, or the columns of a text file, must not pass for a stack of samples."""
    if name != SAMPLE or SAMPLE in source.index or SAMPLE in source.coordinates:
        return True
    time = source.coordinates.get(TIME)
    return not source.contents.is_table and (time is None or time.size != length)


def _named_by_file(source: Source, stored: Stored) -> list[str | None]:
    dims = stored.dims or (None,) * len(stored.shape)
    labels = [source.dimension_called(name) for name in dims]
    for i, name in enumerate(dims):
        along = [d for d, c in source.coordinates.items() if name and c.dims == (name,)]
        if along:
            labels[i] = along[0] if len(along) == 1 else None
    for dimension, coordinate in source.coordinates.items():
        if coordinate.rank > 1 and coordinate.shape == stored.shape:
            direction = mesh_direction(source.coordinate_values(dimension))
            if direction is not None and labels[direction] is None:
                labels[direction] = dimension
    return labels


def _named_by_user(
    source: Source, stored: Stored, named: list[str | None], lengths: Lengths
) -> Sequence[str | None]:
    if SENSOR in lengths:
        named[:] = [SENSOR if name in source.axes else name for name in named]
    if source.spec.dims is None:
        return []
    dims = [source.dimension_called(name) or name for name in source.spec.dims]
    if SENSOR in lengths:
        dims = [SENSOR if name in source.axes else name for name in dims]
    for name in dims:
        if name not in lengths:
            raise InputError(
                f"{source.setting}.dims: unexpected dimension '{name}'. {suggest(name, lengths)} "
                f"To take one slice of it, add `index: {{{name}: 0}}`."
            )
        if dims.count(name) > 1:
            raise InputError(f"{source.setting}.dims: '{name}' is there twice. Name each once.")
    if len(dims) not in (len(stored.shape), stored.rank):
        raise source.error(
            f"has an array of shape {stored.shape}, but `dims` is [{', '.join(dims)}]. "
            "Give one name for each dimension."
        )
    remaining = iter(dims)
    labels = [
        next(remaining) if length > 1 or len(dims) == len(stored.shape) else None
        for length in stored.shape
    ]
    if any(ours and theirs not in (None, ours) for ours, theirs in zip(labels, named, strict=True)):
        raise source.error(
            f"has the dimensions [{', '.join(name or '?' for name in named)}], but `dims` is "
            f"[{', '.join(dims)}]. Leave `dims` out, or rename them with `coords`."
        )
    return labels


def _in_canonical_order(source: Source, stored: Stored, lengths: Lengths) -> list[str | None]:
    """(sample,) (t,) then the axes or sensors; nothing if the array has too many or too few."""
    names = sorted(lengths, key=lambda name: name in (*source.axes, SENSOR))
    # On a single axis, a column vector is one state and not a stack of constant ones.
    is_padded = len(stored.shape) > len(names) or (
        len(source.axes) == 1 and stored.shape[-1:] == (1,)
    )
    places = [i for i, length in enumerate(stored.shape) if length > 1 or not is_padded]
    if not len(names) - (SAMPLE in names) <= len(places) <= len(names):
        return []
    labels = dict(zip(reversed(places), reversed(names), strict=False))
    return [labels.get(i) for i in range(len(stored.shape))]


def _mismatch(
    source: Source, stored: Stored, lengths: Lengths, labels: Sequence[str | None], *, partial: bool
) -> InputError:
    expected = ", ".join(
        f"{name}: {' or '.join(map(str, allowed)) if allowed else 'any length'}"
        for name, allowed in lengths.items()
        if name != SAMPLE or name in source.index or name in source.coordinates
    )
    found = f"{stored.shape}"
    if any(labels):
        found += f" along [{', '.join(label or '?' for label in labels)}]"
    needed = len(lengths) - (SAMPLE in lengths)
    unplaced = [d for d in lengths if d in (TIME, *source.axes) and d not in source.coordinates]
    if source.spec.ordered and any(labels) and not any((source.spec.dims, *(stored.dims or ()))):
        advice = "For another order give `dims`, and for other points `coords`."
    elif source.contents.columns and stored.rank == 2 and stored.shape[1] <= 6:
        key = "array: 1" if TIME not in lengths else f"fields: {{{source.fields[0]}: 1}}"
        advice = (
            "If its columns are coordinates and values, number them from 0, as in "
            f"`{key}, coords: {{{next(iter(source.axes))}: 0}}`; otherwise give `dims`."
        )
    elif stored.rank > needed:
        advice = "Take one slice of an extra dimension, as in `index: {t: 0}`, or give `dims`."
    elif stored.rank < needed and partial and len(source.axes) > 1:
        advice = "If it varies along only some axes, name them in `dims`."
    elif unplaced:
        advice = f"For other points, give `coords` for {', '.join(unplaced)}."
    else:
        advice = "Check `coords` and `dims`."
    return source.error(f"has an array of shape {found}. Expected ({expected}). {advice}")
