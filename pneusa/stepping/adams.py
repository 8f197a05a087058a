"""An exponential Adams method for ∂t y = L y + N(y, t), where L is one number for each mode."""

from collections.abc import Sequence
from math import factorial
from typing import Any

import numpy as np
import torch
from numpy.polynomial.polynomial import polyfromroots
from torch import Tensor

from pneusa.stepping import phi as functions
from pneusa.stepping.dense_output import Stencils, interpolate, lagrange_weights
from pneusa.stepping.integrators import Drive, Integrator, Rate, Stiff
from pneusa.stepping.phi import EXPM1, phi

# The nodes whose rates a step reads, in steps from its start.
PAST = np.arange(-3.0, 1)
# Steps that are more uneven than this would magnify the rates' rounding.
MOST_UNEVEN = 12


def _integral(roots: Sequence[float], scale: float) -> np.ndarray:
    """∫₀¹ e^((1 − s) z) Σ cₖ sᵏ ds = Σ cₖ k! φₖ₊₁(z), of a polynomial with these roots."""
    terms = [c * factorial(k) * phi(k + 1) for k, c in enumerate(polyfromroots(roots))]
    return np.sum(terms, axis=0) / scale


class Adams(Integrator):
    """An exponential Adams–Bashforth–Moulton method, of orders four and five in PECE mode.

    It takes two rates a step (Hochbruck and Ostermann, Acta Numerica 19, 2010, section 2.5):

        y′ = e^(hL) y + h ∫₀¹ e^((1 − s) hL) p(s) ds

    The polynomial p goes through N at the last four nodes. For the corrector it also goes through
    N of the prediction, whose distance from the first p is the *defect*.

    Its state is y followed by those four rates, so it is a one-step method to the rest of the code.
    With `estimates`, the last step's defect follows, and then what the correction added to N.
    """

    name, exponential, stages = "adams", True, (1.0,)
    _PREDICTOR = tuple(
        _integral(others, np.prod(node - others))
        for node in PAST
        for others in [PAST[node != PAST].tolist()]
    )
    # The corrector's weight, and by how much that of order four differs.
    _CORRECTORS = _integral(PAST.tolist(), 24), _integral((PAST + 1).tolist(), 24)
    _EXTRAPOLATION = (-1, 4, -6, 4)

    def __init__(self, *, estimates: bool = False) -> None:
        self.parts = 1 + len(PAST) + 2 * estimates

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> tuple[Tensor, ...]:
        symbol, sums = linear().symbol, [h * own for own in (*self._PREDICTOR, *self._CORRECTORS)]
        dtype = like.dtype if symbol.is_complex() else like.dtype.to_real()
        return functions.weights([EXPM1, *sums], h, symbol, dtype, matrices=False).unbind()

    def step(self, rate: Rate, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        (decay, *predictor, corrector, _), (end,) = weights, drives
        y, *rates = state.chunk(self.parts)[: 1 + len(PAST)]
        change, expected = decay * y, torch.zeros_like(y)
        for weight, share, past in zip(predictor, self._EXTRAPOLATION, rates, strict=True):
            change, expected = torch.addcmul(change, weight, past), expected.add(past, alpha=share)
        predicted = rate(y + change, end)
        defect = predicted - expected
        y = y + torch.addcmul(change, corrector, defect)
        latest = rate(y, end)
        return torch.cat([y, *rates[1:], latest, defect, latest - predicted][: self.parts])

    def extended(self, y: Tensor, rates: Tensor, nodes: np.ndarray, h: float) -> Tensor:
        """Its state for steps of `h`, from the rates at four nodes, joined in dimension 0."""
        wanted, every = nodes[-1] + h * PAST, np.tile(np.arange(len(PAST)), (len(PAST), 1))
        if np.abs(wanted - nodes).max() > 1e-9 * h:
            stencils = Stencils(every, lagrange_weights(nodes[every], wanted))
            rates = interpolate(rates.reshape(1, len(PAST), -1), stencils).view(rates.shape)
        return torch.cat([y, rates, *[y] * (self.parts - 1 - len(PAST))])
