"""A closure as a function of its last layer, so that least squares can fit that."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import Applied
from pneusa.networks.local import LinearReadout
from pneusa.solvers.closure import FeatureMap, Features


def readout_prior(
    network: LinearReadout, feature_map: FeatureMap, *, simplest: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Its centre and widths: towards a cubic, or else towards the weights as they are."""
    rough = torch.tensor([expression.has(Applied) for expression in feature_map.inputs.values()])
    widths = network.prior_widths(rough if simplest else None).numpy()
    return network.current_readout().detach().numpy() * (not simplest), widths


@dataclass(frozen=True, eq=False)
class ReadOut:
    """The network with this `readout` in place of its own.

    Attributes:
        is_linearised: Whether it is its Taylor expansion about the present inputs and readout,
            which has the same value and tangent. The network is pointwise, so one small matrix of
            slopes at each point then serves hundreds of tangents, and none passes its layers.
    """

    network: LinearReadout
    readout: Tensor
    is_linearised: bool

    def __call__(self, features: Features) -> Tensor:
        stacked = features.stacked()
        points, readout = stacked.flatten(1), self.readout
        if self.is_linearised:
            points, readout = points.detach(), readout.detach()
        terms, basis, scale = self.network.expand(points)
        output = (readout @ basis * terms).sum(dim=1) * scale
        if self.is_linearised:
            design = (terms[:, None] * basis).flatten(0, 1)
            output = output + ((self.readout - readout).flatten(1) * scale) @ design
            slopes = self.network.slopes(terms, basis, readout)
            output = output + (slopes * (stacked.flatten(1) - points)).sum(dim=1)
        return output.unflatten(1, stacked.shape[1:])
