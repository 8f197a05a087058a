"""The residual's derivatives: J v by the tangent, and Jᵀ w by the adjoint, on the same plan."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.inverse.estimate import Theta
from pneusa.inverse.fit import Fit, Residual, finite
from pneusa.inverse.layout import Layout
from pneusa.inverse.normal_equations import Jacobian
from pneusa.inverse.segments import Segments

# In one batch of tangents: the values of a state, and of all that is kept.
_STATE_VALUES, _KEPT_VALUES = 2**19, 2**25


def at_once(state_values: int, kept_values: int) -> int:
    return max(4, min(_STATE_VALUES // state_values, _KEPT_VALUES // kept_values))


def pushed(
    function: Callable[[Theta], Any], theta: Theta, directions: Theta, chunk: int | None = None
) -> Any:
    """A function's tangents at θ, along directions that are stacked for some of its keys."""
    moved = {key: theta[key] for key in directions}

    def along(direction: Theta) -> Any:
        return torch.func.jvp(lambda own: function({**theta, **own}), (moved,), (direction,))[1]

    return torch.func.vmap(along, chunk_size=chunk)(dict(directions))


def tangents(residual: Residual, theta: Theta, directions: Theta) -> np.ndarray:
    """J v, a row for each direction. Those are stacked in dimension 0, for some of θ's keys."""
    processes, count = residual.fit.processes, len(next(iter(directions.values())))

    def share(segments: Segments) -> Tensor:
        """This process's rows."""
        size, own = segments.initial.numel(), processes.part(count)
        kept = max(size * len(segments.time_grid.outputs), 16 * len(segments.seen or ()))
        chosen = {key: part[own.start : own.stop] for key, part in directions.items()}
        if not own:
            return torch.zeros(0, dtype=torch.float64)
        return pushed(partial(residual.part, segments), theta, chosen, at_once(size, kept))

    with torch.no_grad():
        parts = [
            processes.join(processes.together(partial(share, own))) for _, own in residual.parts
        ]
    return residual.joined([*map(finite, parts)])


def tangents_of(residual: Residual, theta: Theta, layout: Layout, steps: np.ndarray) -> np.ndarray:
    """The same, for directions that are the rows of `steps`."""
    return tangents(residual, theta, layout.directions(steps))


def jacobian(residual: Residual, fit: Fit) -> Jacobian:
    """At the fit's θ, for its free unknowns and its fields' active modes."""
    rows = [tangents(residual, fit.theta, directions) for directions in _unit_directions(fit)]
    whole, states = np.concatenate(rows), [f for f in fit.fields if f.component is not None]
    if not states:
        return Jacobian(whole.T)
    shared = len(whole) - sum(len(field.active) for field in states)
    owners = residual.joined([np.asarray(segments.owners) for _, segments in residual.parts])
    return Jacobian(whole[:shared].T, whole[shared:].T, owners, fit.segment_count)


def _unit_directions(fit: Fit) -> Iterator[Theta]:
    """In groups, so that what a group leaves as it is needs no tangent."""
    if names := list(fit.constants):
        yield dict(zip(names, torch.eye(len(names), dtype=torch.float64), strict=True))
    for key in fit.parameters[len(names) :]:
        value = fit.theta[key]
        yield {key: torch.eye(value.numel(), dtype=value.dtype).unflatten(1, value.shape)}
    for field in fit.fields:
        # One direction serves all segments, as each has its own values.
        units = torch.nn.functional.one_hot(torch.from_numpy(field.active), field.series.size)
        yield {field.key: units.double()[:, None].expand(-1, *fit.theta[field.key].shape)}


@torch.enable_grad()
def adjoints(
    residual: Residual,
    theta: Theta,
    layout: Layout,
    vectors: Sequence[np.ndarray] = (),
    *,
    offset: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals r, and Jᵀ times each vector as rows. With an `offset`, Jᵀ(r + offset) leads."""
    leaves = {key: theta[key].clone().requires_grad_() for key in layout.keys}
    count = len(vectors) + (offset is not None)
    values, products = [], np.zeros((count, len(layout)))
    for rows, segments in residual.parts:
        values.append(finite(found := residual.part(segments, {**theta, **leaves})))
        weights = [] if offset is None else [values[-1] + offset[rows]]
        for at, weight in enumerate(weights + [vector[rows] for vector in vectors]):
            slopes = torch.autograd.grad(
                found,
                list(leaves.values()),
                torch.from_numpy(weight).to(found),
                retain_graph=at + 1 < count,
                materialize_grads=True,
            )
            products[at] += layout.gather(dict(zip(leaves, map(finite, slopes), strict=True)))
    return residual.joined(values), products
