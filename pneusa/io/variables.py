"""The variables of a reader's dataset, where a file gives no dimensions or no usable values."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

# Numbers, dates and durations.
KINDS = "biufcmM"


def unnamed_dims(name: str, count: int) -> list[str]:
    """Dimensions of one array alone, named as xarray names those that have no name."""
    return [f"{name}_dim_{i}" for i in range(count)]


def is_unnamed(dim: Hashable) -> bool:
    return bool(re.search(r"dim_\d+$", str(dim)))


def variable(name: str, values: np.ndarray) -> xr.Variable:
    return xr.Variable(unnamed_dims(name, values.ndim), values)


def unreadable(cause: str, dims: Sequence[str] = (), shape: Sequence[int] = ()) -> xr.Variable:
    """Stands for values that can't be read. Only asking for them is an error."""
    return xr.Variable(dims, np.broadcast_to(np.nan, shape), {"unreadable": cause})


def describe(dataset: xr.Dataset) -> str:
    listed = [f"{name} {item.shape}" for name, item in dataset.variables.items()]
    return ", ".join(listed[:12]) + (", …" if len(listed) > 12 else "") or "no array"
