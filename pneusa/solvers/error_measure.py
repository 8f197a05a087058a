"""What the error of a time step is relative to."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.scales import Forcing, couplings, field_norms
from pneusa.solvers.system import RightHandSide, direct_system

# Where a long step is further off than this, its error says nothing of shorter ones'.
ASYMPTOTIC = 0.3
# At most so many times are searched for the forcing's first peak, and for its highest.
_FIRST_TIMES, _SPREAD_TIMES = 256, 24


class ErrorMeasure:
    """The largest error of any field and sample, relative to how much it has varied so far.

    A field that a pulse will set moving is measured against what it is going to be: its change
    so far, times the forcing's first peak over the forcing so far, but no more than its impulse.
    A field whose terms cancel is measured against those terms. Rounding is not counted.
    """

    def __init__(self, discrete: Discretisation, initial: State, forcing: Forcing) -> None:
        self._discrete, self._initial, self._dims = discrete, initial, discrete.grid.dims
        self._forcing, self.rounding = forcing, torch.finfo(initial.dtype).eps
        self._lifts = discrete.lifts().expand_as(initial)
        self._sizes, self._scales, self._lifted = self._norms(
            initial, initial - initial.mean(self._dims, True), self._lifts
        )
        self._first_size, self._pending = self._sizes.max(), (self._sizes, self._scales)
        self._last = self._pending
        # Found only once a step has failed: the rounding in each rate, and the least scale.
        self._noise, self._floor = np.zeros((2, *self._sizes.shape))
        self._peak_time, self._peak, self._impulse = -np.inf, np.zeros(0), np.zeros(0)
        if len(forcing.cuts):
            self._rate = RightHandSide(direct_system(discrete.exact))
            self._find_first_peak(np.union1d(forcing.cuts, [*forcing.marks, *forcing.slivers]))

    @property
    def growth(self) -> float:
        return self._sizes.max() / self._first_size if self._first_size else 1.0

    def __call__(
        self, values: State, difference: State, start: float, stop: float, *, spare_new: bool
    ) -> float:
        """Of the steps from `start` to `stop`. `spare_new` leaves out fields that had not moved."""
        varying = values - values.mean(self._dims, True)
        errors, sizes, spread, change = self._norms(
            difference, values, varying, values - self._initial
        )
        if not np.isfinite(errors + sizes).all():
            return np.inf
        self._pending = (
            np.maximum(self._sizes, sizes),
            np.maximum.reduce([self._scales, spread, change]),
        )
        sizes, scales = self._pending
        if stop < self._peak_time:
            with np.errstate(all="ignore"):
                ratios = self._peak / self._forcing_at(stop)
                to_come = np.min(ratios, where=self._peak > 0, initial=1e200)
            scales = np.maximum(scales, np.minimum(change * to_come, self._impulse[:, None]))
        errors -= 4 * self.rounding * (sizes + self._lifted)
        self._last = np.where((self._scales > 0) | (not spare_new), errors, 0), scales
        return self._relative(self._noise * (stop - start), self._floor)

    def of_output(self, difference: State) -> float:
        """Of a difference in the latest steps that is not carried on."""
        errors = self._norms(difference)[0] - self.rounding * (self._pending[0] + self._lifted)
        return float((errors / np.maximum(self._last[1], self._floor + 1e-300)).max(initial=0))

    def accept(self) -> None:
        self._sizes, self._scales = self._pending

    def ignores_more(self, values: State, start: float, stop: float) -> bool:
        """Learns what part of the last error no step can mend. Returns whether that is news."""
        discrete, scales, duration = self._discrete, self._pending[1], stop - start
        if not values.isfinite().all():
            return False
        terms = couplings(discrete, values, stop, values - self._initial.mean(self._dims, True))
        floor = np.where(scales < 1e-2 * terms * duration, terms * duration, 0)
        noise = 10 * self.rounding * (couplings(discrete, values, stop) + self._highest_forcing)
        # Steps that went astray say nothing of the terms' sizes.
        if self._relative(noise * duration, floor) > ASYMPTOTIC:
            return False
        is_news = (noise > 2 * self._noise) & (noise * duration > 1e-12 * scales)
        is_news |= floor > 2 * self._floor
        self._noise, self._floor = np.maximum(self._noise, noise), np.maximum(self._floor, floor)
        return bool(is_news.any())

    def _relative(self, rounding: np.ndarray, floor: np.ndarray) -> float:
        errors, scales = self._last
        return float(((errors - rounding) / np.maximum(scales, floor + 1e-300)).max(initial=0))

    def _norms(self, *states: State) -> np.ndarray:
        return field_norms(self._discrete.equation, states)

    def _forcing_at(self, t: float) -> np.ndarray:
        """The size of each field's rate, were the state still the initial one."""
        rates = self._rate(self._initial.double(), self._rate.evaluator.drive_at(t))
        return self._norms(rates)[0].max(axis=1)

    @cached_property
    def _highest_forcing(self) -> np.ndarray | float:
        """In the state's roundings: a forcing is computed in double precision."""
        if not len(self._forcing.cuts):
            return 0.0
        # The cuts are densest where the forcing is at its most lively.
        times = self._forcing.cuts[:: len(self._forcing.cuts) // _SPREAD_TIMES + 1]
        highest = np.nan_to_num([self._forcing_at(t) for t in times], posinf=0).max(axis=0)
        return highest[:, None] * np.finfo(float).eps / self.rounding

    def _find_first_peak(self, times: np.ndarray) -> None:
        self._peak = self._forcing_at(times[0])
        impulse = np.zeros_like(self._peak)
        for before, t in pairwise(times[:_FIRST_TIMES].tolist()):
            sizes = self._forcing_at(t)
            if self._peak.any() and not (sizes > self._peak).any():
                break
            impulse += (t - before) * (sizes + self._peak) / 2
            self._peak_time, self._peak = t, np.fmax(sizes, self._peak)
        # A field that only other fields move has no impulse to go by.
        self._impulse = np.where(impulse > 0, impulse, np.inf)
