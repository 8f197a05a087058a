"""An exponential Adams method for ∂t y = L y + N(y), where L is one real number for each mode."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from math import factorial, nan, prod
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.polynomial import polyfromroots
from torch import Tensor

from pneusa.stepping import phi as functions
from pneusa.stepping.estimators import ORDER, WINDOW, Block, Estimate, Estimator
from pneusa.stepping.integrators import LinearOperator
from pneusa.stepping.phi import EXPM1, phi

# The nodes whose rates a step reads.
HISTORY = 4
# Steps that are more uneven than this would magnify the rates' rounding.
_MOST_UNEVEN = 12
# The contraction at which the method's region of stability ends.
_UNSTABLE = 0.3


class _Weights(NamedTuple):
    """Of one step: eᶻ − 1, those of the past rates, and that of the defect."""

    change: Tensor
    predictor: list[Tensor]
    # What takes the past rates to the new node.
    extrapolation: list[float]
    corrector: Tensor
    # How much the corrector of order four differs.
    lower: Tensor


class Adams:
    """An exponential Adams–Bashforth–Moulton method, of orders four and five in PECE mode.

    It takes two rates a step (Hochbruck and Ostermann, Acta Numerica 19, 2010, section 2.5):

        y′ = e^(hL) y + h ∫₀¹ e^((1 − s) hL) p(s) ds

    The polynomial p goes through N at the last four nodes, which may be uneven. For the corrector
    it also goes through N of the prediction, whose distance from the first p is the *defect*.

    Attributes:
        contraction: A second correction over the first, in the last step that was checked. It is
            about 0.35 h λ, for the fastest rate λ of N that the error holds.
    """

    def __init__(
        self, rate: Callable[[Tensor], Tensor], linear: LinearOperator, like: Tensor
    ) -> None:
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
            defect = predicted.clone()
            for share, rate in zip(weights.extrapolation, rates, strict=True):
                defect.sub_(rate, alpha=share)
            states[node] = state = change.addcmul_(weights.corrector, defect).add_(state)
            self._rates[node] = self._rate(state)
            if node in checked:
                second = (self._rates[node] - predicted).mul_(weights.corrector).abs()
                first = (weights.corrector * defect).abs()
                errors.append(torch.hypot(second, (weights.lower * defect).abs()) / h)
                self.contraction = float(second.norm() / first.norm())
                self._gain = weights.corrector / h
        return states, torch.stack(errors).amax(dim=0).to(state.dtype)

    def rounding(self, state: Tensor) -> Tensor:
        """What rounding alone makes that error, for the last state that `advance` gave."""
        nudge = torch.finfo(state.dtype).eps ** 0.5 / 8
        # A second difference holds three times the squared rounding of a first, and nothing else.
        both = self._rate(state * (1 + nudge)) + self._rate(state * (1 - nudge))
        return (both - 2 * [*self._rates.values()][-1]) * self._gain / 3**0.5


class Multistep:
    """An estimator that takes Adams's steps, whose error needs no further ones.

    A one-step method starts it. That also takes over for good once stability limits the steps, as
    it is then the cheaper.
    """

    def __init__(self, adams: Adams, one_step: Estimator, like: Tensor) -> None:
        self._adams, self._one_step, self._shape = adams, one_step, like.shape
        self._states: dict[float, Tensor] = {}
        self._start, self._is_over = nan, False

    def __call__(self, state: Tensor, nodes: list[float]) -> Block:
        adams, start = self._adams, nodes[0]
        self._is_over |= start == self._start and not adams.contraction < _UNSTABLE
        # Its rate knows no tangents.
        if self._is_over or state.shape != self._shape:
            self._states = {}
            return self._one_step(state, nodes)
        adams.rewind(start)
        earlier = [item for item in self._states.items() if item[0] < start]
        past = dict([*earlier, (start, state)][-HISTORY:])
        lengths = np.diff([*past, *nodes[1:]])
        if len(past) < HISTORY or lengths.max() > _MOST_UNEVEN * lengths.min():
            block = self._one_step(state, nodes)
        else:
            block = self._block(past, nodes)
        latest = list(zip(nodes[1:], block.states.unbind(1), strict=True))[-HISTORY:]
        self._start, self._states = start, past | dict(latest)
        return block

    def _block(self, past: Mapping[float, Tensor], nodes: list[float]) -> Block:
        # The first step reads the nodes before the block, and the longest steps err most.
        lengths = np.diff(nodes)
        last_long = np.flatnonzero(lengths > 0.99 * lengths.max())[-1] + 1
        states, per_time = self._adams.advance(past, nodes[1:], (nodes[1], nodes[last_long]))
        start, stop = nodes[-WINDOW - 1 :][0], nodes[-1]
        # It comes from the rates, so the state's rounding hides no more than in step doubling.
        gain, state = WINDOW**ORDER - 1, states[stop]
        scale = gain * (stop - start)
        estimate = Estimate(
            start, stop, state, per_time * scale, gain, lambda: self._adams.rounding(state) * scale
        )
        return Block(nodes, torch.stack(list(states.values()), dim=1), [estimate])


def _weights(
    linear: LinearOperator, dtype: torch.dtype, h: float, past: tuple[float, ...]
) -> _Weights:
    """`past` holds the nodes in units of the step, which goes from 0 to 1."""

    def integral(roots: Sequence[float], scale: float) -> np.ndarray:
        """h ∫₀¹ e^((1 − s) z) Σ cₖ sᵏ ds = h Σ cₖ k! φₖ₊₁(z), of a polynomial with these roots."""
        terms = [c * factorial(k) * phi(k + 1) for k, c in enumerate(polyfromroots(roots))]
        return h / scale * np.sum(terms, axis=0)

    others = [np.delete(past, at).tolist() for at in range(HISTORY)]
    scales = [prod(node - other for other in rest) for node, rest in zip(past, others, strict=True)]
    newest = prod(1 - node for node in past)
    correctors = integral(past, newest), integral([*past[1:], 1], newest)
    sums = [EXPM1, *map(integral, others, scales), *correctors]
    change, *predictor, corrector, lower = functions.weights(
        sums, h, linear.symbol, dtype, matrices=False
    )
    extrapolation = [newest / (1 - node) / scale for node, scale in zip(past, scales, strict=True)]
    return _Weights(change, predictor, extrapolation, corrector, lower)
