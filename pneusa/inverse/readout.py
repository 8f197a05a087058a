"""A closure's linear readout as the unknowns of a least-squares problem through the solver."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import Applied
from pneusa.inverse.least_squares import Prior
from pneusa.inverse.segments import Segments
from pneusa.networks.local import LinearReadout
from pneusa.numerics.sharing import Team
from pneusa.solvers.closure import FeatureMap, Features
from pneusa.solvers.system import System

_NUDGE = 1e-7
_VALUES_AT_ONCE = 2**22


class Readout:
    def __init__(self, closure: LinearReadout) -> None:
        self.closure = closure

    @property
    def values(self) -> np.ndarray:
        return self.closure.current_readout().detach().cpu().double().flatten().numpy().copy()

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self.closure.set_readout(torch.tensor(values).view_as(self.closure.current_readout()))

    def prior(self, feature_map: FeatureMap, *, simplest: bool) -> Prior:
        """Towards a cubic, or else towards the weights as they are."""
        rough = torch.tensor(
            [expression.has(Applied) for expression in feature_map.inputs.values()]
        )
        widths = self.closure.prior_widths(rough if simplest else None).flatten().numpy()
        return Prior(np.zeros(widths.size) if simplest else self.values, widths)

    def jacobian(self, system: System, segments: Segments, team: Team) -> np.ndarray:
        """One rollout carries many copies of the segments, each with one weight nudged."""
        size = max(
            8, _VALUES_AT_ONCE // (segments.initial.numel() * len(segments.time_grid.outputs))
        )

        def columns(weights: Tensor) -> Tensor:
            assert system.closure is not None
            nudged = replace(system.closure, function=_Nudged(self.closure, weights))
            misses = segments.misses(system.closed_by(nudged), copies=len(weights) + 1)
            return (misses[1:] - misses[0]) / _NUDGE

        own = torch.tensor(team.part(len(self.values)), dtype=torch.long).split(size)
        return team.join(team.together(lambda: torch.cat([*map(columns, own)]))).numpy().T


class _Nudged:
    """The copies stay so close to the first that the closure's tangent there serves them all."""

    def __init__(self, closure: LinearReadout, weights: Tensor) -> None:
        self.closure, self.copies = closure, torch.arange(1, len(weights) + 1)
        self.target, self.term, self.gate = torch.unravel_index(
            weights, closure.current_readout().shape
        )

    def __call__(self, features: Features) -> Tensor:
        closure, stacked = self.closure, features.stacked()
        points = stacked.view(len(stacked), len(self.copies) + 1, -1)
        with torch.enable_grad():
            first = points[:, 0].clone().requires_grad_()
            terms, basis, scale = closure.expand(first)
            output = (closure.current_readout() @ basis * terms).sum(dim=1) * scale
            slopes = [torch.autograd.grad(o.sum(), first, retain_graph=True)[0] for o in output]
        result = output[:, None].repeat(1, points.shape[1], 1)
        for target, slope in zip(result, slopes, strict=True):
            target -= (slope * first).sum(dim=0)
            for feature, weight in zip(points, slope, strict=True):
                target.addcmul_(feature, weight)
        nudges = terms[self.term] * basis[self.gate] * (_NUDGE * scale[self.target])
        result[self.target, self.copies] += nudges
        return result.view(-1, *stacked.shape[1:])
