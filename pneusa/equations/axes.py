"""What an equation needs to know of an axis. `pneusa.spaces` adds the points and the series."""

from dataclasses import dataclass, field
from typing import ClassVar, Self


@dataclass(frozen=True)
class Axis:
    """The range [start, stop] of one coordinate, and what holds at its ends.

    Attributes:
        interfaces: The rising places at which the medium jumps.
    """

    name: str
    start: float
    stop: float
    points: int
    interfaces: tuple[float, ...] = field(default=(), kw_only=True)

    # The `boundary` of a config, for messages and stored runs.
    boundary: ClassVar[str]
    # Whether the ends are joined, so that there are no walls.
    periodic: ClassVar[bool] = False
    # Whether the join runs through a layer beyond the range, in which waves are to be absorbed.
    absorbs: ClassVar[bool] = False
    # Whether each field has conditions of its own on the walls, from `data.boundaries`.
    takes_conditions: ClassVar[bool] = False
    # The order of the derivative that the series itself holds at zero on both walls, if any.
    held_order: ClassVar[int | None] = None

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def ends(self) -> tuple[float, float]:
        return self.start, self.stop

    @property
    def has_parity(self) -> bool:
        """Whether the series is odd or even about the walls, which an odd derivative swaps."""
        return self.held_order is not None

    @property
    def seams(self) -> tuple[float, ...]:
        """The interfaces that are the medium's, and not only the grid's."""
        return self.interfaces

    @property
    def open_side(self) -> int | None:
        """The end that waves leave by, if the other one is a wall."""
        return None

    def interface_at(self, place: float) -> float | None:
        """The one that is there, but for rounding."""
        return next((at for at in self.interfaces if abs(at - place) < 1e-9 * self.length), None)

    def is_odd(self, flips: int = 0) -> bool:
        """Whether a field's series is a sine series after `flips` changes of parity."""
        return bool(flips % 2) != (self.held_order == 0)

    def with_flat_walls(self, flat: tuple[bool, bool]) -> Self:
        """With an inverse Laplacian of zero slope on these walls, unless the series settles it."""
        return self
