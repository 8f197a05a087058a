"""An exponential Adams method for ∂t y = L y + N(y), where L is one real number for each mode."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from math import factorial, prod
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.polynomial import polyfromroots
from torch import Tensor

from pneusa.numerics.integrators import LinearOperator as Linear

# The nodes whose rates a step reads.
HISTORY = 4
_TAYLOR_TERMS = 16


class _Weights(NamedTuple):
    """Of one step: eᶻ − 1, those of the past rates, and those of the surprise."""

    change: Tensor
    predictor: list[Tensor]
    # What takes the past rates to the new node.
    extrapolation: list[float]
    corrector: Tensor
    # How much the corrector of order four differs.
    lower: Tensor


class Adams:
    """A predictor of order four and a corrector of order five, which take two rates a step:

        y′ = e^(hL) y + h ∫₀¹ e^((1 − s) hL) p(s) ds

    The polynomial p goes through N at the last four nodes, which may be uneven. For the corrector
    it also goes through N of the prediction, whose distance from the first p is the *surprise*.

    Attributes:
        contraction: A second correction over the first, in the last step that was checked. It is
            about 0.35 h λ, for the fastest rate λ of N that the error holds.
    """

    def __init__(self, rate: Callable[[Tensor], Tensor], linear: Linear, like: Tensor) -> None:
        self._rate, self._weights = rate, lru_cache(1)(partial(_weights, linear, like.dtype))
        self._rates: dict[float, Tensor] = {}
        self.contraction = 0.0

    def rewind(self, t: float) -> None:
        """Forgets the steps after `t`, which were rejected, and those that are no longer read."""
        self._rates = dict([item for item in self._rates.items() if item[0] <= t][-HISTORY:])

    def advance(
        self, past: Mapping[float, Tensor], nodes: Sequence[float], checked: Sequence[float]
    ) -> tuple[dict[float, Tensor], Tensor]:
        """From the states at the last four nodes to those at `nodes`, and the error of the steps.

        That is each coefficient's largest error per time, in the steps that end on `checked`: the
        root of the squares of a second correction and of the difference from order four.
        """
        known = self._rates
        self._rates = {t: known[t] if t in known else self._rate(y) for t, y in past.items()}
        state, states, errors = [*past.values()][-1], {}, []
        for node in nodes:
            times, rates = zip(*list(self._rates.items())[-HISTORY:], strict=True)
            # Steps that differ by rounding alone share their weights.
            h = float(f"{node - times[-1]:.10e}")
            weights = self._weights(h, tuple(round((t - times[-1]) / h, 8) for t in times))
            change = weights.change * state
            for weight, rate in zip(weights.predictor, rates, strict=True):
                change.addcmul_(weight, rate)
            predicted = self._rate(state + change)
            surprise = predicted.clone()
            for share, rate in zip(weights.extrapolation, rates, strict=True):
                surprise.sub_(rate, alpha=share)
            states[node] = state = change.addcmul_(weights.corrector, surprise).add_(state)
            self._rates[node] = self._rate(state)
            if node in checked:
                second = (self._rates[node] - predicted).mul_(weights.corrector).abs()
                first = (weights.corrector * surprise).abs()
                errors.append(torch.hypot(second, (weights.lower * surprise).abs()) / h)
                self.contraction = float(second.norm() / first.norm())
                self._gain = weights.corrector / h
        return states, torch.stack(errors).amax(dim=0).to(state.dtype)

    def rounding(self, state: Tensor) -> Tensor:
        """What rounding alone makes that error, for the last state that `advance` gave."""
        nudge = torch.finfo(state.dtype).eps ** 0.5 / 8
        # A second difference holds three times the squared rounding of a first, and nothing else.
        both = self._rate(state * (1 + nudge)) + self._rate(state * (1 - nudge))
        return (both - 2 * [*self._rates.values()][-1]) * self._gain / 3**0.5


def _weights(linear: Linear, dtype: torch.dtype, h: float, past: tuple[float, ...]) -> _Weights:
    """`past` holds the nodes in units of the step, which goes from 0 to 1."""
    z, places = h * linear.symbol, None
    moments = torch.stack([h * factorial(k) * phi for k, phi in enumerate(_phi_functions(z))], -1)

    def finish(weight: Tensor) -> Tensor:
        weight = weight.to(dtype)
        return (
            weight if places is None else weight.index_select(0, places.flatten()).view_as(places)
        )

    def integral(roots: Sequence[float], scale: float) -> Tensor:
        """h ∫₀¹ e^((1 − s) z) Σ cₖ sᵏ ds = h Σ cₖ k! φₖ₊₁(z), of a polynomial with these roots."""
        coefficients = z.new_tensor(polyfromroots(roots) / scale)
        return finish(moments[..., : len(coefficients)] @ coefficients)

    others = [np.delete(past, at).tolist() for at in range(HISTORY)]
    scales = [prod(node - other for other in rest) for node, rest in zip(past, others, strict=True)]
    newest = prod(1 - node for node in past)
    return _Weights(
        finish(z.expm1()),
        list(map(integral, others, scales)),
        [newest / (1 - node) / scale for node, scale in zip(past, scales, strict=True)],
        integral(past, newest),
        integral([*past[1:], 1], newest),
    )


def _phi_functions(z: Tensor) -> list[Tensor]:
    """φ₁ to φ₅: upwards from eᶻ, or downwards from the series where that would cancel."""
    upwards, downwards = [z.exp()], [torch.zeros_like(z)]
    for k in range(HISTORY + 1):
        upwards.append((upwards[-1] - 1 / factorial(k)) / z)
    for k in range(HISTORY + 1 + _TAYLOR_TERMS, 0, -1):
        downwards = [z * downwards[0] + 1 / factorial(k), *downwards[:HISTORY]]
    return [near.where(z.abs() < 1, far) for near, far in zip(downwards, upwards[1:], strict=True)]
