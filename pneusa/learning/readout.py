"""A local closure's readout as the unknowns of a least-squares problem through the solver."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import Applied
from pneusa.learning.least_squares import Prior
from pneusa.learning.observation_loss import Segments
from pneusa.networks import Features, LocalClosure
from pneusa.solvers.closure import FeatureMap
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import System

_NUDGE = 1e-7
_VALUES_AT_ONCE = 2**22
# Prior widths of the constant and affine gates, which make a cubic, and of the MLP's. The cubic
# wins wherever it fits as well, and it is what holds outside the observed range.
_WIDTH_CUBIC, _WIDTH_HIDDEN = 10.0, 0.03
# Terms with a derivative need more evidence, as they can destabilise modes that the data lack.
_NARROWER_WITH_DERIVATIVE = 0.1


class Readout:
    def __init__(self, closure: LocalClosure) -> None:
        self.closure = closure

    @property
    def values(self) -> np.ndarray:
        closure = self.closure
        readout = closure.solved_readout if closure.is_solved else closure.readout
        return readout.detach().cpu().double().flatten().numpy().copy()

    @values.setter
    def values(self, values: np.ndarray) -> None:
        state = deepcopy(self.closure.state_dict())
        state["solved_readout"] = torch.tensor(values).view_as(self.closure.readout)
        self.closure.load_state_dict(state | {"is_solved": torch.tensor(True)})

    def prior(self, feature_map: FeatureMap, *, simplest: bool) -> Prior:
        """Towards a cubic, or else towards the weights as they are."""
        widths = np.full(self.closure.readout.shape, _WIDTH_CUBIC)
        if not simplest:
            return Prior(self.values, widths.ravel())
        widths[..., -self.closure.width :] = _WIDTH_HIDDEN
        rough = np.array([expression.has(Applied) for expression in feature_map.inputs.values()])
        terms = np.append(rough, rough[self.closure.pairs.numpy()].any(axis=0))
        gates = np.concatenate([[False], rough, np.zeros(self.closure.width, dtype=bool)])
        widths[:, terms[:, None] | gates] *= _NARROWER_WITH_DERIVATIVE
        return Prior(np.zeros(widths.size), widths.ravel())

    def jacobian(self, system: System, segments: Segments) -> np.ndarray:
        """One rollout carries many copies of the shots, each with one weight nudged."""
        assert system.closure is not None
        size = max(
            8, _VALUES_AT_ONCE // (segments.initial.numel() * len(segments.time_grid.outputs))
        )
        columns = []
        for weights in torch.arange(self.closure.readout.numel()).split(size):
            nudged = replace(system.closure, function=_Nudged(self.closure, weights))
            rollout = Rollout(system.closed_by(nudged), segments.time_grid.integrator)
            misses = segments.misses(rollout, copies=len(weights) + 1)
            columns.append((misses[1:] - misses[0]) / _NUDGE)
        return torch.cat(columns).numpy().T


class _Nudged:
    """The copies stay so close to the first that the closure's tangent there serves them all."""

    def __init__(self, closure: LocalClosure, weights: Tensor) -> None:
        self.closure, self.copies = closure, torch.arange(1, len(weights) + 1)
        self.target, self.term, self.gate = torch.unravel_index(weights, closure.readout.shape)

    def __call__(self, features: Features) -> Tensor:
        closure, stacked = self.closure, features.stacked()
        points = stacked.view(len(stacked), len(self.copies) + 1, -1)
        with torch.enable_grad():
            first = points[:, 0].clone().requires_grad_()
            terms, basis = closure._expand(first)
            output = (closure.solved_readout @ basis * terms).sum(dim=1) * closure.output_scale
            slopes = [torch.autograd.grad(o.sum(), first, retain_graph=True)[0] for o in output]
        result = output[:, None].repeat(1, points.shape[1], 1)
        for target, slope in zip(result, slopes, strict=True):
            target -= (slope * first).sum(dim=0)
            for feature, weight in zip(points, slope, strict=True):
                target.addcmul_(feature, weight)
        nudges = terms[self.term] * basis[self.gate] * (_NUDGE * closure.output_scale[self.target])
        result[self.target, self.copies] += nudges
        return result.view(-1, *stacked.shape[1:])
