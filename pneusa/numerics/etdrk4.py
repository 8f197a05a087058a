"""Exponential time differencing of fourth order (Cox and Matthews, 2002).

The linear operator is given per mode: as a number per field, shaped (field, *modes), or, where
it couples fields, as a matrix, shaped (field, field, *modes).
"""

from collections.abc import Callable, Iterable, Sequence
from math import ceil, factorial, log2
from typing import NamedTuple

import torch
from torch import Tensor

from pneusa.numerics.rk4 import Drive, Rate

_TAYLOR_TERMS = 12


class Weights(NamedTuple):
    """Shaped to multiply states of (field, sample, *modes)."""

    half_decay: Tensor
    half_gain: Tensor
    decay: Tensor
    first: Tensor
    middle: Tensor
    last: Tensor


def etdrk4_weights(
    linear: Tensor,
    h: float,
    *,
    coupled: bool,
    dtype: torch.dtype,
    forced: Sequence[int] | None = None,
) -> Weights:
    """`linear` comes in double precision; the weights are in that of `dtype`.

    Where fields are coupled, the rate may hold only those that are `forced`.
    """
    z = (linear.movedim((0, 1), (-2, -1)) if coupled else linear) * h
    times: Callable[[Tensor, Tensor], Tensor] = torch.matmul if coupled else torch.mul
    one = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device) if coupled else z.new_ones(())

    # The closed forms of the φ functions cancel badly near zero and need an invertible z, so
    # sum their series at z / 2^n and double the argument n times.
    largest = 1.0 if z.is_meta else float(z.detach().abs().max())
    doublings = max(1, ceil(log2(4 * len(linear) * largest + 1e-300)))
    z = z / 2**doublings
    phi3 = one.expand_as(z) / factorial(_TAYLOR_TERMS + 3)
    for term in reversed(range(_TAYLOR_TERMS)):
        phi3 = times(z, phi3) + one / factorial(term + 3)
    phi2 = times(z, phi3) + one / 2
    phi1 = times(z, phi2) + one
    decay = times(z, phi1) + one
    for _ in range(doublings):
        half_decay, half_phi1 = decay, phi1
        phi3 = (times(decay, phi3) + phi1 / 2 + phi2 + phi3) / 8
        phi2 = (times(decay, phi2) + phi1 + phi2) / 4
        phi1 = (times(decay, phi1) + phi1) / 2
        z = 2 * z
        decay = times(z, phi1) + one

    def finish(weight: Tensor) -> Tensor:
        weight = weight.movedim((-2, -1), (0, 1)).unsqueeze(2) if coupled else weight.unsqueeze(1)
        return weight.to(dtype).contiguous()

    def gain(weight: Tensor) -> Tensor:
        if not coupled or forced is None:
            return finish(weight)
        columns = finish(weight[..., list(forced)])
        # One column multiplies by broadcasting, with no sum.
        return columns.squeeze(1)

    first, middle, last = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
    gains = (gain(weight * h) for weight in (first, middle, last))
    return Weights(finish(half_decay), gain(half_phi1 * (h / 2)), finish(decay), *gains)


def etdrk4_step(
    rate: Rate, state: Tensor, weights: Weights, start: Drive, middle: Drive, end: Drive
) -> Tensor:
    """`rate` leaves out the linear part."""
    times = _product if weights.decay.dim() > state.dim() else torch.mul
    add_times = _add_product if weights.first.dim() > state.dim() else torch.addcmul
    decayed = times(weights.half_decay, state)
    n1 = rate(state, start)
    a = add_times(decayed, weights.half_gain, n1)
    n2 = rate(a, middle)
    n3 = rate(add_times(decayed, weights.half_gain, n2), middle)
    # lerp(n1, n3, 2) is 2 n3 - n1 in one operation.
    c = add_times(times(weights.half_decay, a), weights.half_gain, torch.lerp(n1, n3, 2))
    n4 = rate(c, end)
    result = add_times(times(weights.decay, state), weights.first, n1)
    return add_times(add_times(result, weights.middle, n2 + n3), weights.last, n4)


def _product(matrix: Tensor, state: Tensor) -> Tensor:
    (column, field), *others = zip(matrix.unbind(1), state.unbind(), strict=True)
    return _accumulate(column * field, others)


def _add_product(total: Tensor, matrix: Tensor, state: Tensor) -> Tensor:
    return _accumulate(total, zip(matrix.unbind(1), state.unbind(), strict=True))


def _accumulate(total: Tensor, pairs: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    for column, field in pairs:
        total = torch.addcmul(total, column, field)
    return total
