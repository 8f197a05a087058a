"""A state and its forward-mode tangent as one plain tensor, with the tangent as further samples.

Arithmetic on dual tensors is slow, and whatever is linear treats the two parts alike.
"""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def stacked(state: Tensor, dim: int = 1) -> Tensor:
    """The plain values, followed along the samples' `dim` by their tangent if they have one."""
    values, tangent = forward_ad.unpack_dual(state)
    return state if tangent is None else torch.cat([values, tangent.to(values.dtype)], dim)


def dual(state: Tensor, samples: int) -> Tensor:
    """The inverse of `stacked`, for a state of so many samples."""
    if state.shape[1] == samples:
        return state
    values, tangent = (part.clone() for part in state.chunk(2, dim=1))
    return forward_ad.make_dual(values, tangent)


def widened(state: Tensor, like: Tensor) -> Tensor:
    """With a tangent of zero, if `like` has gained one since."""
    return state if state.shape == like.shape else torch.cat([state, torch.zeros_like(state)], 1)
