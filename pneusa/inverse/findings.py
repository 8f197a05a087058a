"""What a fit has learned of fields and functions, and how it may be off, in plain values."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.inverse.derivatives import pushed
from pneusa.inverse.estimate import Theta
from pneusa.inverse.fields import UnknownField
from pneusa.inverse.fit import Fit
from pneusa.inverse.functions import arguments_of, covered
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.series import corrected
from pneusa.problem.unknowns import INITIAL

# So many steps in θ are kept for the bands of predictions. More are mixed at random.
_MOST_STEPS = 64
_AT_ONCE = 32


def _values(fit: Fit, theta: Theta) -> dict[str, Tensor]:
    """Each unknown: a field as (sample, *space), and a function as one row of its table."""
    discrete, count = fit.system(theta).discrete, len(fit.problem.samples)
    problem, found = discrete.problem, {name: theta[name] for name in fit.constants}
    for name in problem.unknown_fields:
        if name in problem.functions:
            found[name] = problem.functions[name].tensors[0][None]
        elif name in problem.coefficients:
            found[name] = problem.coefficients[name](replace(problem.bindings(), held=True))[None]
        else:
            initial = discrete.assemble(fit.first_states(theta)[:, None, :count])
            found[name] = initial[name.removeprefix(INITIAL)][:, 0]
    return found


@torch.no_grad()
def changes(now: Laplace) -> dict[str, Tensor]:
    """Of each unknown along the steps whose outer products sum to θ's covariance, if known."""
    if not now.exists or now.layout is None:
        return {}
    fit = now.fit
    return pushed(lambda t: _values(fit, t), fit.theta, now.layout.directions(now.root), _AT_ONCE)


def spread(fit: Fit, found: dict[str, Tensor]) -> dict[str, Tensor]:
    """As `FitReport.spread`, from the `changes`."""
    kept = {}
    for name, values in found.items():
        if len(values) > _MOST_STEPS:
            draws = np.random.default_rng(0).standard_normal((len(values), _MOST_STEPS))
            mixing = np.linalg.qr(draws)[0].T * np.sqrt(len(values) / _MOST_STEPS)
            values = torch.tensordot(torch.tensor(mixing).to(values), values, 1)
        is_on_grid = values.dim() > 1 and name not in fit.problem.functions
        within = (axis.within for axis in fit.problem.axes) if is_on_grid else ()
        kept[name] = values[..., *within].clone()
    return kept


@torch.no_grad()
def learned(now: Laplace, fit: Fit, found: dict[str, Tensor]) -> dict[str, dict[str, Any]]:
    """As `LearnedFields`. `fit` has the values, and may have joined the segments of `now`."""
    if not fit.problem.unknown_fields:
        return {}
    problem, values = fit.problem.with_constants(fit.estimate.constants), _values(fit, fit.theta)
    where, count, described = replace(problem.bindings(), held=True), len(problem.samples), {}
    ranges, shown = covered(fit), covered(fit, whole_run=True)
    for name in problem.unknown_fields:
        parts = [own for own in now.posterior.priors if own.name == name]
        first, axes = parts[0], parts[0].axes_in(problem)
        if first.domain:
            start = first.domain.start[None]
        elif first.component is None:
            start = where.spread(problem.coefficients[name](where))[None]
        else:
            start = problem.initial_fields()[name.removeprefix(INITIAL)]
        prior = sum(own.series.values(torch.tensor(own.variances), axes, 2) for own in parts)
        seen, unseen = map(sum, zip(*(_variances(now, own) for own in parts), strict=True))
        change = first.series.values(fit.theta[first.key][:count], axes)
        low, high = (
            corrected(
                start.real,
                change + side * torch.as_tensor(unseen).sqrt(),
                replace(first.given, trend=0),
            )
            for side in (-1, 1)
        )
        squares = found[name].abs().square().sum(dim=0) if found else 0
        maps = {
            "values": values[name],
            "start": start,
            "std": (squares + (high - low) ** 2 / 4) ** 0.5,
        }
        maps["determined"] = (
            torch.as_tensor(1 - (seen + unseen) / prior).nan_to_num(1.0).clamp(0, 1)
        )
        within = (slice(None), *(axis.within for axis in axes))
        own: dict[str, Any] = {
            key: part.expand_as(values[name])[within].clone() for key, part in maps.items()
        }
        points, units = [axis.coordinates[axis.within] for axis in axes], [1.0] * len(axes)
        if first.domain:
            points, units = [*first.domain.points], np.ptp(first.domain.ranges, axis=1).tolist()
            own |= {"arguments": [*arguments_of(fit, name)]}
            own |= {"covered": ranges[name].tolist(), "shown": shown[name].tolist()}
        lengths = zip(axes, first.prior.lengths, units, strict=True)
        described[name] = own | {
            "coordinates": [*map(torch.tensor, points)],
            "prior": {
                "strength": first.prior.strength,
                "length": {axis.name: length * unit for axis, length, unit in lengths},
                **(
                    {"noise": first.given.noise}
                    if first.given.noise
                    else {"order": 1 / first.prior.roughness}
                ),
            },
        }
    return described


def _variances(now: Laplace, own: UnknownField) -> tuple[Tensor | float, Tensor]:
    """Of a field's change before it is bent: from the modes in `Laplace.root`, and the rest."""
    problem, series = now.fit.problem, own.series
    if now.layout is None:
        return 0.0, now.posterior.variances[own.key]
    unseen, axes = own.variances, own.axes_in(problem)
    unseen[own.active] = 0
    steps = now.layout.directions(now.root).get(own.key, torch.zeros(1, 1, series.size).double())
    parts = steps[:, : len(problem.samples)].split(_AT_ONCE)
    seen = sum(series.values(part, axes).square().sum(dim=0) for part in parts)
    return seen, series.values(torch.from_numpy(unseen), axes, 2)
