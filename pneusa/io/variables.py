"""The variables of a reader's dataset, where a file gives no dimensions or no usable values."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

# Numbers, dates and durations.
KINDS = "biufcmM"


def variable(name: str, values: np.ndarray) -> xr.Variable:
    """With dimensions of its own, named as xarray names those that have no name."""
    return xr.Variable([f"{name}_dim_{i}" for i in range(values.ndim)], values)


def unreadable(cause: str, dims: Sequence[str] = (), shape: Sequence[int] = ()) -> xr.Variable:
    """Stands for values that can't be read. Only asking for them is an error."""
    return xr.Variable(dims, np.broadcast_to(np.nan, shape), {"unreadable": cause})
