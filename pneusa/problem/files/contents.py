"""What a file holds, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

NUMERIC_KINDS = "biufc"
# What values without a name are called, among coordinates that have one.
NAMELESS = "values"


class UnreadableError(Exception):
    """Completes a sentence that starts with the file's name."""


@dataclass(frozen=True)
class Stored:
    """An array that is loaded only if it is used."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    dims: tuple[str | None, ...] | None = None
    # Made of a real and an imaginary part, so complex however small the second is.
    is_pair: bool = False

    @classmethod
    def of(cls, values: np.ndarray, dims: tuple[str | None, ...] | None = None) -> "Stored":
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
    # A wide table, rewritten with a row for each value.
    is_wide: bool = False
    # Arrays that describe the others, and are a field only if they are named as one.
    auxiliary: frozenset[str] = frozenset()
    # MATLAB's cell arrays, which are not read.
    cells: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: np.ndarray) -> "Contents":
        columns = tuple(map(Stored.of, values.T)) if values.ndim == 2 else ()
        return cls(matrix=Stored.of(values), columns=columns)

    def describe(self) -> str:
        if not self.arrays and self.matrix is not None:
            return f"one unnamed array of shape {self.matrix.shape}"
        listed = [f"{name} {array.shape}" for name, array in self.arrays.items()]
        return ", ".join(listed[:12]) + (", …" if len(listed) > 12 else "") or "no plain array"
