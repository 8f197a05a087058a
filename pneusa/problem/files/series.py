"""References: fields on a tensor grid at several times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pneusa.errors import InputError
from pneusa.numerics.axis import Axis
from pneusa.problem.files.grid import read_grid, require_finite
from pneusa.problem.files.names import TIME
from pneusa.problem.files.source import Source
from pneusa.problem.files.spec import parse_spec


@dataclass(frozen=True)
class Series:
    """Each field is (sample, t, *space), on the file's own times and points."""

    times: np.ndarray
    coordinates: tuple[np.ndarray, ...]
    fields: dict[str, np.ndarray]


def read_series(
    spec: Any, axes: Sequence[Axis], fields: Sequence[str], *, setting: str, times: np.ndarray
) -> Series:
    """`times` are the run's output times, which stand in if the file has none."""
    source = open_series(spec, axes, fields, setting)
    grids = {
        field: read_grid(source, stored, times=np.array(times, dtype=float), stack=True)
        for field, stored in source.field_arrays().items()
    }
    for field, grid in grids.items():
        require_finite(source, field, grid)
    if len({grid.values.shape for grid in grids.values()}) > 1:
        shapes = ", ".join(f"{field} {grid.values.shape}" for field, grid in grids.items())
        raise source.error(f"has fields of different shapes: {shapes}. Expected one grid for all.")
    file_times, *coordinates = next(iter(grids.values())).coordinates.values()
    return Series(file_times, tuple(coordinates), {field: g.values for field, g in grids.items()})


def open_series(spec: Any, axes: Sequence[Axis], fields: Sequence[str], setting: str) -> Source:
    source = Source(parse_spec(spec, setting, ["fields"]), axes, fields, setting)
    if TIME in source.index:
        raise InputError(f"{setting}.index: every time in the file is read. Remove '{TIME}'.")
    return source
