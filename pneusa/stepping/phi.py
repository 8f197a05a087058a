"""The φ-functions of exponential integrators (Hochbruck and Ostermann, Acta Numerica, 2010):

    φ₀(z) = eᶻ          φₖ₊₁(z) = (φₖ(z) − 1/k!) / z          φₖ′ = φₖ − k φₖ₊₁

A scheme's weights are sums of them, written with `phi` and `EXPM1` and evaluated by `weights`.
"""

from collections.abc import Sequence
from math import ceil, factorial, log2
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.values import concrete, forward_mode, is_live

# A sum is a table. Its rows are for h L / 2 and h L, and its columns for eᶻ − 1, φ₀, φ₁, ….
_FRACTIONS, _COLUMNS = (0.5, 1.0), 7
# Enough for double precision where |z| < 1.
_TAYLOR_TERMS = 17


def phi(k: int, fraction: float = 1.0) -> np.ndarray:
    """φₖ(fraction · h L)."""
    table = np.zeros((len(_FRACTIONS), _COLUMNS))
    table[_FRACTIONS.index(fraction), k + 1] = 1
    return table


# eᶻ − 1. Rounded near 1, eᶻ itself would err the same way at every step.
EXPM1 = phi(-1)


def weights(sums: Sequence[np.ndarray], h: float, symbol: Tensor, *, matrices: bool) -> Tensor:
    """The sums, stacked, for L given as numbers, or as matrices in the last two dimensions."""
    tables = np.stack(sums)
    tables = tables[..., : max(3, 1 + np.flatnonzero(tables.any(axis=(0, 1)))[-1])]
    symbol = symbol.to(torch.promote_types(symbol.dtype, torch.float64))
    if symbol.is_meta:
        return symbol.new_empty(len(tables), *symbol.shape)
    if matrices:
        return _combined(tables, _of_matrices(symbol * h, tables.shape[-1] - 2))
    evaluate = _OfNumbers.apply if is_live(symbol) else _OfNumbers.forward
    return evaluate(symbol, h, tables)


class _OfNumbers(torch.autograd.Function):
    """A sum's derivative is another sum, so it is as cheap and as accurate as the sum itself."""

    @staticmethod
    def forward(symbol: Tensor, h: float, tables: np.ndarray) -> Tensor:
        z = torch.stack([symbol * (h * fraction) for fraction in _FRACTIONS])
        functions = z.new_empty(tables.shape[-1], *z.shape)
        functions[0], functions[1], order = z.expm1(), z.exp(), tables.shape[-1] - 2
        reciprocal = 1 / z
        for k in range(order):
            below = functions[k + 1] - 1 / factorial(k) if k else functions[0]
            torch.mul(below, reciprocal, out=functions[k + 2])
        # Near zero that recurrence cancels, and the series is summed.
        near = (z.abs() < 1).flatten().nonzero()[:, 0]
        powers = torch.linalg.vander(z.flatten()[near], N=_TAYLOR_TERMS)
        functions.flatten(1)[2:, near] = z.new_tensor(_series(order)[1:]) @ powers.T
        return _combined(tables, functions.transpose(0, 1))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        symbol, ctx.h, tables = inputs
        ctx.save_for_backward(symbol)
        ctx.save_for_forward(symbol)
        slopes = np.pad(tables, [(0, 0), (0, 0), (0, 1)])
        slopes[..., 2:] -= np.arange(tables.shape[-1] - 1) * tables[..., 1:]
        slopes[..., 1], slopes[..., 0] = slopes[..., 1] + slopes[..., 0], 0
        ctx.slopes = slopes * ctx.h * np.array(_FRACTIONS)[:, None]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        slopes = _OfNumbers.apply(*ctx.saved_tensors, ctx.h, ctx.slopes)
        return (gradient * slopes.conj()).sum(dim=0), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        with forward_mode(ctx.saved_tensors) as (symbol,):
            return tangent * _OfNumbers.apply(symbol, ctx.h, ctx.slopes)

    @staticmethod
    def vmap(info: Any, dims: Any, symbol: Tensor, h: float, tables: np.ndarray) -> Any:
        return _OfNumbers.apply(symbol, h, tables), dims[0] + 1


def _of_matrices(z: Tensor, order: int) -> Tensor:
    """By scaling and squaring (Skaflestad and Wright, 2009), shaped (fraction, column, …):

    E(2z) = E² + 2 E          2ᵏ φₖ(2z) = (E + 1) φₖ + Σⱼ φⱼ / (k − j)!          E = eᶻ − 1
    """
    plain, size = concrete(z), z.shape[-1]
    # The square's norm doesn't depend on the units of a displacement and its velocity.
    norm = float((plain @ plain).abs().sum(dim=-1).nan_to_num(0, 0).max()) ** 0.5
    doublings = max(1, ceil(log2(4 * norm + 1e-300)))
    one = torch.eye(size, dtype=z.dtype, device=z.device).expand_as(z)
    powers = [one, z * 0.5**doublings]
    while len(powers) < _TAYLOR_TERMS:
        powers.append(powers[-1] @ powers[1])
    functions = torch.tensordot(z.new_tensor(_series(order)), torch.stack(powers), 1)

    k = np.arange(order + 1)
    lower = np.tril(1 / np.vectorize(factorial)(np.abs(k[:, None] - k)))
    lower[1:, 0] = 0
    doubling = z.new_tensor(
        np.hstack([np.eye(order + 1), np.eye(order + 1) + lower]) / 2 ** k[:, None]
    )
    for _ in range(doublings):
        half, products = functions, functions[0] @ functions
        functions = torch.tensordot(doubling, torch.cat([products, functions]), 1)
    return torch.stack([torch.stack([f[0], f[0] + one, *f[1:]]) for f in (half, functions)])


def _series(order: int) -> np.ndarray:
    """The Taylor coefficients of eᶻ − 1 and of φ₁ to φ_order, a row for each."""
    rows = np.array(
        [[1 / factorial(n + k) for n in range(_TAYLOR_TERMS)] for k in range(order + 1)]
    )
    rows[0, 0] = 0
    return rows


def _combined(tables: np.ndarray, functions: Tensor) -> Tensor:
    return torch.tensordot(functions.new_tensor(tables), functions, 2)
