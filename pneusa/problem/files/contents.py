"""What a file holds, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

NUMERIC_KINDS = "biufc"


class UnreadableError(Exception):
    """Completes a sentence that starts with the file's name."""


@dataclass(frozen=True)
class Stored:
    """An array that is loaded only if it is used."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    dims: tuple[str | None, ...] | None = None

    @classmethod
    def of(cls, values: np.ndarray, dims: tuple[str, ...] | None = None) -> "Stored":
        return cls(values.shape, lambda: values, dims)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def rank(self) -> int:
        """MATLAB has no vectors, so dimensions of length 1 don't count."""
        return sum(length > 1 for length in self.shape)


@dataclass(frozen=True)
class Contents:
    """Named arrays, and for NPY and text the nameless `matrix` and its numbered `columns`."""

    arrays: dict[str, Stored] = field(default_factory=dict)
    matrix: Stored | None = None
    columns: tuple[Stored, ...] = ()
    is_table: bool = False

    def describe(self) -> str:
        if not self.arrays and self.matrix is not None:
            return f"one unnamed array of shape {self.matrix.shape}"
        listed = [f"{name} {array.shape}" for name, array in self.arrays.items()]
        return ", ".join(listed[:12]) + (", …" if len(listed) > 12 else "")
