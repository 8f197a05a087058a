"""The classical Runge–Kutta method."""

from collections.abc import Callable

import torch
from torch import Tensor

# Whatever a right-hand side needs that depends on time alone, at one time.
Drive = tuple[Tensor, ...]
Rate = Callable[[Tensor, Drive], Tensor]


def rk4_step(
    rate: Rate, state: Tensor, h: float, start: Drive, middle: Drive, end: Drive
) -> Tensor:
    k1 = rate(state, start)
    k2 = rate(torch.add(state, k1, alpha=h / 2), middle)
    k3 = rate(torch.add(state, k2, alpha=h / 2), middle)
    k4 = rate(torch.add(state, k3, alpha=h), end)
    return torch.add(state, (k1 + k4).add_(k2, alpha=2).add_(k3, alpha=2), alpha=h / 6)
