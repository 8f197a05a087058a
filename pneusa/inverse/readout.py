"""A closure as a function of its last layer, so that least squares can fit that."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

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
    """The network with this `readout` in place of its own."""

    network: LinearReadout
    readout: Tensor

    def __call__(self, features: Features) -> Tensor:
        stacked = features.stacked()
        is_moved = forward_ad.unpack_dual(self.readout).tangent is not None
        output = self._to_first_order if is_moved else self._output
        return output(stacked.flatten(1), self.readout)[0].unflatten(1, stacked.shape[1:])

    def _output(self, points: Tensor, readout: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        terms, basis, scale = parts = self.network.expand(points)
        return (readout @ basis * terms).sum(dim=1) * scale, parts

    def _to_first_order(self, points: Tensor, readout: Tensor) -> tuple[Tensor]:
        """The same value and tangent, from the Taylor expansion about this point.

        The network is pointwise, so one small matrix of slopes at each point serves hundreds of
        tangents, which would otherwise each pass through all layers.
        """
        here, weights = points.detach(), readout.detach()
        output, pull_back, (terms, basis, scale) = torch.func.vjp(
            lambda points: self._output(points, weights), here, has_aux=True
        )
        units = torch.eye(len(output), dtype=output.dtype)[..., None].expand(-1, *output.shape)
        slopes = torch.stack([pull_back(unit)[0] for unit in units])
        design = (terms[:, None] * basis).flatten(0, 1)
        by_readout = ((readout - weights).flatten(1) * scale) @ design
        return (output + by_readout + (slopes * (points - here)).sum(dim=1),)
