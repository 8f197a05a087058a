"""Work that the processes of several devices divide among themselves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from pneusa.errors import BlowUpError

Value = TypeVar("Value")


@dataclass(frozen=True)
class ProcessGroup:
    """One of `size` processes. All must make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    def part(self, count: int) -> range:
        """This process's items. The parts are in order, and differ in size by one at most."""
        return range(*(-(-count * rank // self.size) for rank in (self.rank, self.rank + 1)))

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, which must not be on a GPU."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def join(self, part: Tensor, dim: int = 0) -> Tensor:
        return part if self.size == 1 else torch.cat(self.gather(part.cpu()), dim).to(part.device)

    def sum(self, part: Tensor) -> Tensor:
        return self.join(part[None]).sum(dim=0)

    def together(self, solve: Callable[[], Value]) -> Value:
        """This process's result. If any process blows up, all raise its error."""
        try:
            value = solve()
        except BlowUpError as error:
            self.gather(str(error))
            raise
        if message := next(filter(None, self.gather("")), None):
            raise BlowUpError(message)
        return value


ALONE = ProcessGroup()
