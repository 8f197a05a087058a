"""PINNsFormer (Zhao et al., 2024): a transformer over a short run of times at one place."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from pneusa.errors import InputError
from pneusa.init_args import RemembersInitArgs
from pneusa.networks.coordinate import Coordinates, Outputs, check_sizes, perceptron, xavier_linear

Tokens = Float[Tensor, "point token feature"]


class _Wavelet(nn.Module):
    """w₁ sin + w₂ cos, with learned weights."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.ones(2))

    def forward(self, values: Tensor) -> Tensor:
        return self.weights[0] * values.sin() + self.weights[1] * values.cos()


class _Attention(nn.Module):
    """Written out, as PyTorch's fused kernels have no second derivative."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.mix = (xavier_linear(width, width) for _ in range(4))

    def forward(self, tokens: Tokens, context: Tokens) -> Tokens:
        query, key, value = (
            part.unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for part in (self.query(tokens), self.key(context), self.value(context))
        )
        weights = torch.softmax(query @ key.mT / query.shape[-1] ** 0.5, dim=-1)
        return self.mix((weights @ value).transpose(1, 2).flatten(2))


class _Layer(nn.Module):
    """Attends to a context, or to its own tokens. Wavelets stand where layer norms would."""

    def __init__(self, width: int, heads: int, feed_forward: int) -> None:
        super().__init__()
        self.before, self.after = _Wavelet(), _Wavelet()
        self.attention = _Attention(width, heads)
        self.feed_forward = nn.Sequential(
            _Wavelet(), perceptron([width, feed_forward, feed_forward, width], _Wavelet)
        )

    def forward(self, tokens: Tokens, context: Tokens | None = None) -> Tokens:
        activated = self.before(tokens)
        tokens = tokens + self.attention(activated, activated if context is None else context)
        return self.after(tokens + self.feed_forward(tokens))


class PINNsFormer(nn.Module, RemembersInitArgs):
    """PINNsFormer (Zhao et al.): a transformer that sees a point as a short sequence in time.

    It has one encoder and one decoder layer. The output is that of the sequence's first token.

    Args:
        width: The model dimension.
        heads: Attention heads.
        feed_forward: Units in the feed-forward layers.
        output_width: Units in each of the two output layers.
        sequence: Times in the sequence that a point becomes.
        time_step: The gap between those times.
    """

    def __init__(
        self,
        width: int = 32,
        *,
        heads: int = 2,
        feed_forward: int = 256,
        output_width: int = 512,
        sequence: int = 5,
        time_step: float = 1e-4,
    ) -> None:
        super().__init__()
        check_sizes(width=width, heads=heads, sequence=sequence)
        check_sizes(feed_forward=feed_forward, output_width=output_width)
        if width % heads:
            raise InputError(f"model.network.heads ({heads}) must divide the width ({width}).")
        self.width, self.heads, self.feed_forward = width, heads, feed_forward
        self.output_width, self.sequence, self.time_step = output_width, sequence, time_step

    def build(self, inputs: int, outputs: int) -> None:
        self.embedding = xavier_linear(inputs, self.width)
        self.encoder = _Layer(self.width, self.heads, self.feed_forward)
        self.decoder = _Layer(self.width, self.heads, self.feed_forward)
        self.readout = perceptron([self.width, *[self.output_width] * 2, outputs], _Wavelet)

    def forward(self, points: Coordinates) -> Outputs:
        shifts = points.new_zeros(self.sequence, points.shape[1])
        shifts[:, 0] = self.time_step * torch.arange(self.sequence, device=points.device)
        tokens = self.embedding(points[:, None] + shifts)
        # The decoder's tokens don't attend to each other, so the first needs none of the rest.
        return self.readout(self.decoder(tokens[:, :1], self.encoder(tokens))[:, 0])
