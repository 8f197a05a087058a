"""A function that is given by its values: a cubic Hermite interpolant, held beyond its ends."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from math import perm
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.laws import Law, Orders
from pneusa.values import untransformed

# The points of the polynomial that gives a slope.
_STENCIL = 5
# Pieces meet smoothly if the cubic terms differ by less than this share of the values' range.
_SMOOTH = 1e-5


@dataclass(frozen=True, eq=False)
class Table(Law):
    """`values` are on the grid of the rising `points`. The error falls as the spacing to the 4th.

    Attributes:
        is_limited: Whether slopes are cut so that a jump causes no overshoot (Hyman, 1983).
            Otherwise it is linear in its values, which are taken to be smooth.
    """

    points: tuple[np.ndarray, ...]
    values: Tensor
    is_limited: bool = True
    _pieces: Tensor = field(init=False, repr=False)

    def __post_init__(self) -> None:
        # At once, and so in the mode and the transform that the values belong to.
        object.__setattr__(self, "_pieces", self._cubics())

    @property
    def tensors(self) -> tuple[Tensor, ...]:  # type: ignore[override]
        return (self.values,)

    @cached_property
    def key(self) -> Hashable:
        return hashlib.sha256(np.concatenate(self.points).tobytes()).hexdigest(), self.is_limited

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return replace(self, values=tensors[0])

    @cached_property
    def knots(self) -> np.ndarray:  # type: ignore[override]
        if not self.is_limited or self.points[1:]:
            return np.zeros(0)
        [points], values = self.points, self._plain
        cubic = untransformed(lambda v: self.with_tensors([v])._pieces[3].numpy(), values)
        widths = np.diff(points)
        changes = np.abs(np.diff(cubic)) * np.maximum(widths[1:], widths[:-1]) ** 3
        return points[np.r_[True, changes > _SMOOTH * np.ptp(values.numpy()), True]]

    @cached_property
    def turns(self) -> np.ndarray:  # type: ignore[override]
        if self.points[1:]:
            return np.zeros(0)
        rises = np.sign(np.diff(self._plain.numpy()))
        return self.points[0][1:-1][rises[1:] != rises[:-1]]

    @property
    def _plain(self) -> Tensor:
        return untransformed(lambda v: v.cpu().reshape(-1, len(self.points[0]))[0], self.values)

    def derivative(self, orders: Orders, like: Tensor) -> Callable[..., Tensor]:
        pieces = self._pieces
        for dim, order in enumerate(orders):
            terms = [perm(n, order) * part for n, part in enumerate(pieces.unbind(dim))]
            pieces = torch.stack(terms[min(order, 3) :], dim)
        pieces = pieces.flatten(len(orders)).to(like.device, like.dtype)
        starts = [torch.tensor(p[:-1]).to(like.device, like.dtype) for p in self.points]
        inner = [points[1:] for points in starts]

        def at(*arguments: Tensor) -> Tensor:
            arguments = torch.broadcast_tensors(*arguments)
            index, offsets, inside = None, [], []
            for dim, argument in enumerate(arguments):
                flat = argument.reshape(-1)
                held = flat.clamp(*map(float, self.points[dim][[0, -1]]))
                cell = torch.bucketize(held.detach(), inner[dim], right=True)
                index = cell if index is None else index * len(starts[dim]) + cell
                offsets.append(held - starts[dim].index_select(0, cell))
                inside += [held == flat] if orders[dim] else []
            assert index is not None
            total = pieces.index_select(len(orders), index)
            for offset in offsets:
                *lower, total = total.unbind()
                for term in reversed(lower):
                    total = torch.addcmul(term, total, offset)
            for is_inside in inside:
                total = total * is_inside
            return total.reshape(arguments[0].shape)

        return at

    def _cubics(self) -> Tensor:
        """The weights of each cell's powers, shaped (*power, *cell)."""
        data, count = self.values.double(), len(self.points)
        along = [*zip(range(-count, 0), self.points, strict=True)]
        for dim, points in reversed(along):
            slopes = _slopes(points, data.movedim(dim, -1), is_limited=self.is_limited)
            data = torch.stack([data, slopes.movedim(-1, dim)])
        for dim, points in along:
            (values, slopes), h = data.movedim(dim, -1).unbind(), data.new_tensor(np.diff(points))
            first, last, chord = slopes[..., :-1], slopes[..., 1:], values.diff() / h
            bends = (3 * chord - 2 * first - last) / h, (first + last - 2 * chord) / h**2
            data = torch.stack([values[..., :-1], first, *bends], count - 1).movedim(-1, dim)
        return data


@lru_cache(maxsize=8)
def _stencils(packed: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Each point's neighbours, and the weights of its slope. A fit asks for the same ones often."""
    points = np.frombuffer(packed)
    count, size = len(points), min(_STENCIL, len(points))
    own = np.arange(count)[:, None]
    near = (own - size // 2).clip(0, count - size) + np.arange(size)
    # The barycentric form, in units of the stencil's width.
    width = np.ptp(points[near], axis=1, keepdims=True)
    places = (points[near] - points[own]) / width
    gaps = (places[:, :, None] - places[:, None] + np.eye(size)).prod(axis=2)
    return near, -gaps[near == own][:, None] / gaps / np.where(near == own, np.inf, places * width)


def _slopes(points: np.ndarray, values: Tensor, *, is_limited: bool) -> Tensor:
    """Along the last dimension: those of the polynomial through the nearest points."""
    near, weights = _stencils(points.astype(float).tobytes())
    neighbours = values.index_select(-1, torch.tensor(near.ravel(), device=values.device))
    rises = neighbours.unflatten(-1, near.shape) - values[..., None]
    slopes = (rises * values.new_tensor(weights)).sum(dim=-1)
    if not is_limited:
        return slopes
    chords = values.diff() / values.new_tensor(np.diff(points))
    left, right = (
        torch.cat([chords[..., :1], chords], -1),
        torch.cat([chords, chords[..., -1:]], -1),
    )
    most = 3 * torch.minimum(left.abs(), right.abs())
    return slopes.clamp(-most * ((left < 0) | (right < 0)), most * ((left > 0) | (right > 0)))
