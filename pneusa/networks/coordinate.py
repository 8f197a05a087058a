"""Networks from a point in time and space to the fields there: MLP, FLS and QRes."""

from collections.abc import Callable
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor, nn

from pneusa.errors import InputError
from pneusa.init_args import RemembersInitArgs

# Time is the first coordinate.
Coordinates = Float[Tensor, "point coordinate"]
Outputs = Float[Tensor, "point output"]


def xavier_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.xavier_uniform_(layer.weight)
    return layer


def perceptron(sizes: list[int], activation: Callable[[], nn.Module]) -> nn.Sequential:
    """Linear layers with an activation between each two."""
    layers = [part for pair in pairwise(sizes) for part in (xavier_linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if size < 1:
            raise InputError(f"model.network.{name} must be at least 1, not {size}.")


class MLP(nn.Module, RemembersInitArgs):
    """The plain network of a PINN (Raissi et al., 2019), with tanh activations.

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
    """

    def __init__(self, width: int = 512, depth: int = 4) -> None:
        super().__init__()
        check_sizes(width=width, depth=depth)
        self.width, self.depth = width, depth

    def build(self, inputs: int, outputs: int) -> None:
        self.layers = perceptron([inputs, *[self.width] * self.depth, outputs], nn.Tanh)

    def forward(self, points: Coordinates) -> Outputs:
        return self.layers(points)


class _Sine(nn.Module):
    def forward(self, values: Tensor) -> Tensor:
        return values.sin()


class FLS(MLP):
    """First-layer sine (Wong et al., 2022): an MLP whose first activation is a sine."""

    def build(self, inputs: int, outputs: int) -> None:
        super().build(inputs, outputs)
        self.layers[1] = _Sine()


class _QuadraticBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = xavier_linear(inputs, outputs), xavier_linear(inputs, outputs)

    def forward(self, values: Tensor) -> Tensor:
        first = self.first(values)
        return torch.tanh(first * self.second(values) + first)


class QRes(nn.Module, RemembersInitArgs):
    """Quadratic residual blocks (Bu and Karpatne, 2021): tanh(a·b + a) of two linear maps.

    Args:
        width: Units in each block.
        depth: Blocks after the input block.
    """

    def __init__(self, width: int = 256, depth: int = 4) -> None:
        super().__init__()
        check_sizes(width=width, depth=depth)
        self.width, self.depth = width, depth

    def build(self, inputs: int, outputs: int) -> None:
        blocks = [
            _QuadraticBlock(size, self.width) for size in (inputs, *[self.width] * self.depth)
        ]
        self.layers = nn.Sequential(*blocks, xavier_linear(self.width, outputs))

    def forward(self, points: Coordinates) -> Outputs:
        return self.layers(points)
