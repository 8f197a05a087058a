"""A linear layer that a rollout calls hundreds of times, with one weight gradient for all calls.

Autograd would write a whole weight-sized gradient for each call, which takes far longer than
the call itself when the batch is small.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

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
    """Takes inputs shaped (row, feature)."""

    deferring = False
    _inputs: list[Tensor]
    _biases: tuple[Tensor, ...] = ()

    def forward(self, input: Tensor) -> Tensor:
        if not self.deferring:
            return super().forward(input)
        spent = not self._biases or len(self._inputs) == _CALLS_AT_ONCE
        if spent or len(self._biases[0]) != len(input):
            self._inputs, self._transposed = [], self.weight.detach().T
            self._biases = _Biases.apply(self.weight, self.bias, self._inputs, len(input)).unbind()
        self._inputs.append(input.detach())
        return torch.addmm(self._biases[len(self._inputs) - 1], input, self._transposed)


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
