"""A linear layer that a rollout calls hundreds of times, with one weight gradient for all calls.

Autograd would write a whole weight-sized gradient for each call, which takes far longer than
the call itself when the batch is small.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from pneusa.spaces.bases import Map

_CALLS_AT_ONCE = 256


class _Biases(torch.autograd.Function):
    """A copy of the bias for each call. Their gradients are those of the calls' outputs."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, bias: Tensor, inputs: list[Tensor], rows: int) -> Tensor:
        ctx.inputs = inputs
        return bias.repeat(_CALLS_AT_ONCE, rows, 1)

    @staticmethod
    def backward(ctx: Any, gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        used = gradients[: len(ctx.inputs)].flatten(0, 1)
        return used.T @ torch.cat(ctx.inputs), used.sum(dim=0), None, None


class DeferredLinear(nn.Linear):
    """Takes inputs shaped (row, feature).

    `before` and `after` are linear maps of its inputs and outputs that are the same at every call.
    While it defers, they are multiplied into the weights once.
    """

    deferring = False
    _folded: tuple[Tensor, Tensor] | None = None
    _inputs: list[Tensor]
    _biases: tuple[Tensor, ...] = ()

    def forward(
        self, input: Tensor, *, before: Map | None = None, after: Map | None = None
    ) -> Tensor:
        if not self.deferring:
            output = super().forward(before(input) if before else input)
            return after(output) if after else output
        self._folded = weight, bias = self._folded or self._fold(before, after)
        spent = not self._biases or len(self._inputs) == _CALLS_AT_ONCE
        if spent or self._biases[0].shape[0] != input.shape[0]:
            self._inputs, self._transposed = [], weight.detach().T
            self._biases = _Biases.apply(weight, bias, self._inputs, len(input)).unbind()
        self._inputs.append(input.detach())
        return torch.addmm(self._biases[len(self._inputs) - 1], input, self._transposed)

    def _fold(self, before: Map | None, after: Map | None) -> tuple[Tensor, Tensor]:
        weight: Tensor = self.weight
        if before:
            weight = weight @ before(torch.eye(self.in_features).to(weight)).T
        if after:
            return after(weight.T).T.contiguous(), after(self.bias[None])[0]
        return weight, self.bias


@contextmanager
def deferred_weight_gradients(network: nn.Module) -> Iterator[None]:
    layers = [layer for layer in network.modules() if isinstance(layer, DeferredLinear)]
    for layer in layers:
        layer.deferring = True
    try:
        yield
    finally:
        for layer in layers:
            layer.deferring, layer._biases, layer._inputs = False, (), []
            layer._folded = None
