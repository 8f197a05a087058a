"""A solve that hands its steps to the exponential Adams method, for as long as that pays."""

from functools import cached_property, partial

import numpy as np
from torch import Tensor

from pneusa.numerics.adams import HISTORY, Adams
from pneusa.solvers.basdevant import basdevant_rate
from pneusa.solvers.march import Block, March, richardson

# On fewer coefficients, ETDRK4's recorded step saves more than fewer rates do.
_FEWEST_VALUES = 2**15
# At equal error, Adams's step is about this share of ETDRK4's.
_STEP_SHARE = 0.6
# Steps that are more uneven than this would magnify the rates' rounding.
_MOST_UNEVEN = 12
# A step that fails at the first contraction is unstable. ETDRK4's are stable up to the second.
_UNSTABLE, _STABLE_IN_ETDRK4 = 0.3, 0.9
# The share of the allowed error that rounding may take.
_NOISY = 0.7


class MultistepMarch(March):
    """For the solution alone: a `Rollout` can't repeat its steps.

    After a first block by ETDRK4, Adams's method takes fewer rates for the same error. ETDRK4 takes
    over for good where stability or rounding limits those steps, as it is then the cheaper.
    """

    # Rounding's share of the allowed error, and ETDRK4's stable step, once they are known.
    _noise, _stable = -1.0, 0.0

    @cached_property
    def _adams(self) -> Adams | None:
        rollout, state = self._rollout, next(iter(self._states.values()))
        is_plain = self._is_dense and not len(self._forcing.cuts) and not self.stepping.compile
        if not (is_plain and rollout.integrator.exponential and state.numel() > _FEWEST_VALUES):
            return None
        if (linear := rollout.linear()).coupled or linear.symbol.is_complex():
            return None
        rate = basdevant_rate(rollout.system, state, self._tolerance)
        return Adams(rate or partial(rollout.rate, drive=()), linear, state)

    def _advance(self, t: float, step: float) -> tuple[Block, float, int]:
        block, following, attempts = super()._advance(t, step)
        if self._adams and len(self._nodes) == 1:
            following = _STEP_SHARE * min(following, 1.5 * block.longest)
        if self._stable:
            self._pace.ceiling, self._stable = self._stable, 0.0
        return block, following, attempts

    def _try(self, nodes: list[float], *, spare_new: bool) -> tuple[Block, float]:
        past = dict(list(self._states.items())[-HISTORY:])
        lengths, new = np.diff([*past, *nodes[1:]]), np.diff(nodes)
        if adams := self._adams:
            adams.rewind(nodes[0])
        if not adams or len(past) < HISTORY or lengths.max() > _MOST_UNEVEN * lengths.min():
            return super()._try(nodes, spare_new=spare_new)
        # The first step reads the nodes before the block, and the longest steps err most.
        last_long = np.flatnonzero(new > 0.99 * new.max())[-1] + 1
        states, errors = adams.advance(past, nodes[1:], (nodes[1], nodes[last_long]))
        block = Block(nodes, states, self.decode(states[nodes[-1]]))
        start, stop = block.checked[0], nodes[-1]

        def measure(per_time: Tensor) -> float:
            # The measure discounts rounding as in a long step's difference, which is much larger.
            scale = richardson(block.checked)
            difference = self.decode(per_time * (scale * (stop - start)))
            return self._error(block.values, difference, start, stop, spare_new=spare_new) / scale

        error, allowed = measure(errors), self._allowed(start, stop)
        if not (error <= 2 * allowed or adams.contraction < _UNSTABLE):
            self._adams = None
            if np.isfinite(adams.contraction):
                self._stable = new.max() * _STABLE_IN_ETDRK4 / adams.contraction
            return block, error
        if self._noise < 0 or error > allowed:
            self._noise = measure(adams.rounding(states[stop])) / allowed
        if not self._noise < _NOISY:
            self._adams = None
            return block, error
        return block, max(error**2 - (self._noise * allowed) ** 2, error**2 / 9) ** 0.5
