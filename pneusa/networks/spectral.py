"""The networks of the paper and of NeuSA, which act on the amplitudes of all modes at once."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from pneusa.errors import InputError, suggest
from pneusa.init_args import RemembersInitArgs
from pneusa.networks.deferred import DeferredLinear
from pneusa.numerics.bases import matrix_map
from pneusa.numerics.precision import in_full
from pneusa.solvers.closure import Features, Layout

Convention = Literal["pneusa", "neusa"]


class _Amplitudes(nn.Module):
    """Grid values to the amplitudes of the real basis and back, along one axis."""

    analysis: Tensor
    synthesis: Tensor

    def __init__(self, layout: Layout, dim: int) -> None:
        super().__init__()
        axis = layout.axes[dim]
        for name, matrix in (
            ("analysis", axis.amplitudes()),
            ("synthesis", axis.functions(axis.coordinates)),
        ):
            self.register_buffer(name, torch.tensor(matrix, dtype=torch.float64), persistent=False)


def _along(matrix: Tensor, values: Tensor, dim: int) -> Tensor:
    return (
        in_full(nn.functional.linear, values, matrix)
        if dim == -1
        else matrix_map(matrix, dim)(values)
    )


class _SpectralNetwork(nn.Module, RemembersInitArgs):
    def __init__(self, fields: Sequence[str] | None, time: bool, convention: Convention) -> None:
        super().__init__()
        self.fields, self.time, self.convention = fields, time, convention
        self.activation = torch.relu if convention == "pneusa" else nn.functional.leaky_relu

    def build(self, layout: Layout) -> None:
        self.names = tuple(self.fields or layout.state)
        for name in self.names:
            if name not in layout.state:
                hint = suggest(name, layout.state)
                raise InputError(f"model.closure.fields: '{name}' is not a field. {hint}")
        self.shape = tuple(axis.points for axis in layout.axes)
        self.dims = range(-len(self.shape), 0)
        self._bases = [_Amplitudes(layout, dim) for dim in self.dims]
        self.bases = nn.ModuleList(self._bases)
        self._add_layers(len(self.names) * self.shape[-1] + self.time, len(layout.targets))
        if self.convention == "pneusa":
            for layer in self.modules():
                if isinstance(layer, nn.Linear):
                    nn.init.xavier_uniform_(layer.weight)
                    if layer.bias is not None:
                        nn.init.zeros_(layer.bias)

    def _fields(self, features: Features) -> list[Tensor]:
        fields = [features.state[name] for name in self.names]
        if fields[0].shape[-1] != self.shape[-1]:
            raise InputError(
                f"This {type(self).__name__} was built for {self.shape} points. "
                "Only a LocalClosure runs on another grid."
            )
        return fields

    def _side_by_side(self, parts: list[Tensor], features: Features) -> Tensor:
        """Joined along the last axis, with the time after them."""
        if self.time:
            parts = [*parts, features.time.expand(*parts[0].shape[:-1], 1)]
        return torch.cat(parts, dim=-1) if len(parts) > 1 else parts[0]

    def _add_layers(self, last_axis: int, targets: int) -> None:
        raise NotImplementedError


class SpectralMLP(_SpectralNetwork):
    """The paper's closure in one dimension: a perceptron on the spectral amplitudes.

    It has two hidden layers of four times the modes.

    Args:
        fields: The fields whose amplitudes it takes; by default all.
        time: Whether it also takes the time.
        convention: ReLU and Xavier weights (pneusa), or LeakyReLU and PyTorch's own (neusa).
    """

    def __init__(
        self, fields: list[str] | None = None, time: bool = True, convention: Convention = "pneusa"
    ) -> None:
        super().__init__(fields, time, convention)

    def _add_layers(self, last_axis: int, targets: int) -> None:
        if len(self.shape) > 1:
            raise InputError("model.closure: SpectralMLP is for one axis. Use TransposeNetwork.")
        modes = self.shape[0]
        sizes = (last_axis, 4 * modes, 4 * modes, targets * modes)
        self.layers = nn.ModuleList(DeferredLinear(*pair) for pair in pairwise(sizes))

    def forward(self, features: Features) -> Tensor:
        joined = self._side_by_side(self._fields(features), features)
        first, second, last = self.layers
        hidden = self.activation(first(joined.flatten(0, -2), before=self._analyse))
        rows = last(self.activation(second(hidden)), after=self._synthesise)
        return rows.view(*joined.shape[:-1], -1, self.shape[0]).movedim(-2, 0)

    def _analyse(self, rows: Tensor) -> Tensor:
        fields, time = rows.tensor_split([len(self.names) * self.shape[0]], dim=1)
        return torch.cat([self._each_field(self._bases[0].analysis, fields), time], dim=1)

    def _synthesise(self, rows: Tensor) -> Tensor:
        return self._each_field(self._bases[0].synthesis, rows)

    def _each_field(self, matrix: Tensor, rows: Tensor) -> Tensor:
        return _along(matrix, rows.unflatten(1, (-1, self.shape[0])), -1).flatten(1)


class TransposeNetwork(_SpectralNetwork):
    """The paper's closure in two dimensions: a network on the spectral amplitudes, axis by axis.

    It applies bias-free linear maps along each axis in turn, twice as wide inside, with a branch
    for each target.

    Args:
        fields: The fields whose amplitudes it takes; by default all.
        time: Whether it also takes the time.
        hidden_blocks: Blocks between the one that widens and the one that narrows.
        convention: ReLU and Xavier weights (pneusa), or LeakyReLU and PyTorch's own (neusa).
    """

    def __init__(
        self,
        fields: list[str] | None = None,
        time: bool = False,
        hidden_blocks: int = 0,
        convention: Convention = "pneusa",
    ) -> None:
        super().__init__(fields, time, convention)
        if hidden_blocks < 0:
            raise InputError(f"model.closure.hidden_blocks can't be negative: {hidden_blocks}.")
        self.hidden_blocks = hidden_blocks

    def _add_layers(self, last_axis: int, targets: int) -> None:
        wide = tuple(2 * modes for modes in self.shape)
        shapes = [(*self.shape[:-1], last_axis), *[wide] * (1 + self.hidden_blocks), self.shape]
        self.branches = nn.ModuleList(
            nn.ModuleList(_Block(*pair) for pair in pairwise(shapes)) for _ in range(targets)
        )

    def forward(self, features: Features) -> Tensor:
        fields = torch.stack(self._fields(features), dim=-2)
        amplitudes = _along(self._bases[-1].analysis, fields, -1).flatten(-2)
        for dim, basis in zip(self.dims[:-1], self._bases, strict=False):
            amplitudes = _along(basis.analysis, amplitudes, dim)
        result = self._apply_layers(self._side_by_side([amplitudes], features))
        for dim, basis in zip(self.dims, self._bases, strict=True):
            result = _along(basis.synthesis, result, dim)
        return result

    def _apply_layers(self, joined: Tensor) -> Tensor:
        outputs = []
        for branch in self.branches:
            first, *others = branch.children()
            values = first(joined)
            for block in others:
                values = block(self.activation(values))
            outputs.append(values)
        return torch.stack(outputs)


class _Block(nn.Module):
    def __init__(self, before: Sequence[int], after: Sequence[int]) -> None:
        super().__init__()
        pairs = list(zip(before, after, strict=True))
        self.maps = nn.ModuleList(nn.Linear(*pair, bias=False) for pair in pairs)
        # The maps commute, so the one that widens least goes first and spares the others work.
        self.order = sorted(range(-len(pairs), 0), key=lambda d: 1 / before[d] - 1 / after[d])

    def forward(self, values: Tensor) -> Tensor:
        for dim in self.order:
            values = _along(self.maps[dim].get_parameter("weight"), values, dim)
        return values
