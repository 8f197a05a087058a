"""The networks of the paper and of NeuSA, which act on the amplitudes of all modes at once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from pneusa.errors import InputError, suggest
from pneusa.init_args import RemembersInitArgs
from pneusa.networks.deferred import DeferredLinear
from pneusa.solvers.closure import Features, Layout
from pneusa.spaces.precision import in_full
from pneusa.spaces.products import along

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
        return along(matrix, -1, rows.unflatten(1, (-1, self.shape[0]))).flatten(1)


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
        amplitudes = along(self._bases[-1].analysis, -1, fields).flatten(-2)
        for dim, basis in zip(self.dims[:-1], self._bases, strict=False):
            amplitudes = along(basis.analysis, dim, amplitudes)
        result = self._apply_layers(self._side_by_side([amplitudes], features), self._weights())
        for dim, basis in zip(self.dims, self._bases, strict=True):
            result = along(basis.synthesis, dim, result)
        return result

    def folded(self) -> Callable[[Features], Tensor]:
        """The network at its present weights, with the transforms multiplied into them once."""
        if type(self).forward is not TransposeNetwork.forward:
            return self
        weights, product = self._weights(), partial(in_full, torch.matmul)
        analyses = [basis.analysis for basis in self._bases]
        clock = [analyses[-1].new_ones(1, 1)] * self.time
        analyses[-1] = torch.block_diag(*[analyses[-1]] * len(self.names), *clock)
        for blocks in weights:
            blocks[0] = list(map(product, blocks[0], analyses))
            blocks[-1] = list(map(product, (b.synthesis for b in self._bases), blocks[-1]))
        # The time joins the amplitudes, so on the grid it is the series whose amplitudes are all 1.
        column = analyses[-1].new_ones(1)
        for basis in reversed(self._bases[:-1]):
            column = basis.synthesis.sum(dim=1).view(-1, *[1] * column.dim()) * column

        def network(features: Features) -> Tensor:
            timed = replace(features, time=features.time * column) if self.time else features
            return self._apply_layers(self._side_by_side(self._fields(features), timed), weights)

        return network

    def _weights(self) -> list[list[list[Tensor]]]:
        """By branch, block and axis."""
        return [
            [[layer.weight for layer in block.maps] for block in cast(Iterable[Any], branch)]
            for branch in self.branches
        ]

    def _apply_layers(self, joined: Tensor, weights: list[list[list[Tensor]]]) -> Tensor:
        outputs = []
        for first, *others in weights:
            values = _along_each(first, joined)
            for block in others:
                values = _along_each(block, self.activation(values))
            outputs.append(values)
        return torch.stack(outputs) if len(outputs) > 1 else outputs[0].unsqueeze(0)


class _Block(nn.Module):
    def __init__(self, before: Sequence[int], after: Sequence[int]) -> None:
        super().__init__()
        pairs = zip(before, after, strict=True)
        self.maps = nn.ModuleList(nn.Linear(*pair, bias=False) for pair in pairs)


def _along_each(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    # The maps commute, so the one that widens least goes first and spares the others work.
    widening = [1 / matrix.shape[1] - 1 / matrix.shape[0] for matrix in matrices]
    for dim in sorted(range(-len(matrices), 0), key=widening.__getitem__):
        values = along(matrices[dim], dim, values)
    return values
