"""The norm of a step's error: what it is relative to, and what part of it doesn't count."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.scales import Forcing, couplings, field_norms
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.stepping.tangents import stacked

# Where a long step is further off than this, it says nothing of the error of shorter ones.
ASYMPTOTIC = 0.3
# A difference counts only beyond this many times its rounding.
_ROUNDINGS = 4
# A field that varies by less than this share of its terms is what their cancellation leaves.
_CANCELLED = 1e-2
# At most so many times are searched for the forcing's first peak, and for its highest.
_FIRST_TIMES, _SPREAD_TIMES = 256, 24


class Reading(NamedTuple):
    """Norms by field and sample: a difference, and the field's largest size and scale so far."""

    errors: np.ndarray
    sizes: np.ndarray
    scales: np.ndarray


class ErrorMeasure:
    """Measures the error of each field and sample against a scale of its own, so in any units.

    The scale is the field's largest variation so far, about its mean or from its start. Two kinds
    of field have none that is of use. One that a pulse will set moving is measured against what it
    is going to be. One whose terms cancel is measured against those terms.

    Args:
        initial: The initial state, which may be a dual tensor.
        tangent: Measure the state's tangent. Its scale is at least its size.
    """

    def __init__(
        self, discrete: Discretisation, initial: State, forcing: Forcing, *, tangent: bool = False
    ) -> None:
        self._discrete, self._forcing, self._is_tangent = discrete, forcing, tangent
        self._dual, self._initial = initial, self._part(initial, tangent)
        self._dims, self._eps = discrete.grid.dims, torch.finfo(initial.dtype).eps
        lifts = self._part(discrete.lifts().expand_as(initial), tangent)
        self._sizes, spread, self._lifted = self._norms(
            self._initial, self._initial - self._initial.mean(self._dims, True), lifts
        )
        self._scales = self._sizes if tangent else spread
        self._first_size, self._least = self._sizes.max(), np.full_like(spread, 1e-300)

    @property
    def growth(self) -> float:
        """Of the largest field, since the start."""
        return self._sizes.max() / self._first_size if self._first_size else 1.0

    def read(self, values: State, difference: State) -> Reading:
        varying = values if self._is_tangent else values - values.mean(self._dims, True)
        errors, sizes, spread, change = self._norms(
            difference, values, varying, values - self._initial
        )
        sizes = np.maximum(self._sizes, sizes)
        errors -= _ROUNDINGS * self._eps * (sizes + self._lifted)
        return Reading(errors, sizes, np.maximum(self._scales, np.maximum(spread, change)))

    def with_difference(self, reading: Reading, difference: State) -> Reading:
        """For another difference from the same state, with no more rounding than that has."""
        rounding = self._eps * (reading.sizes + self._lifted)
        return reading._replace(errors=self._norms(difference)[0] - rounding)

    def relative(self, reading: Reading, t: float) -> np.ndarray:
        """The errors over their scales, at the time of the reading."""
        scales = np.maximum(reading.scales, self._least)
        if len(self._forcing.cuts) and (is_before := t < self._first_peak[0]).any():
            # A field grows with the forcing, but by no more than the forcing's impulse.
            _, peak, impulse = self._first_peak
            to_come = np.min(peak / self._forcing_at(t), axis=0, where=peak > 0, initial=1e200)
            scales = np.maximum(scales, np.minimum(reading.scales * to_come, impulse) * is_before)
        return np.maximum(reading.errors, 0) / scales

    def accept(self, reading: Reading) -> None:
        self._sizes, self._scales = reading.sizes, reading.scales

    def without_noise(self, reading: Reading, noise: State, duration: float) -> Reading:
        """Less what rounding in the rates and in the forcing adds, which no step can mend."""
        rounding = np.nan_to_num(self._norms(noise, self.forcing_rounding * duration), posinf=0)
        return reading._replace(errors=reading.errors - _ROUNDINGS * rounding.sum(axis=0))

    def without_new(self, reading: Reading) -> Reading:
        """Less the fields that had not moved before."""
        return reading._replace(errors=reading.errors * (self._scales > 0))

    def find_cancellation(
        self, reading: Reading, state: State, values: State, t: float, duration: float
    ) -> None:
        """Gives fields whose terms cancel a scale. `values` are the state's, or its tangent's."""
        change = values - self._initial.mean(self._dims, True)
        terms = couplings(self._discrete, state, t, change, duration)
        least = np.maximum(self._least, np.where(reading.scales < _CANCELLED * terms, terms, 0))
        # Steps that went astray say nothing of the terms' sizes.
        if (reading.errors < ASYMPTOTIC * np.maximum(reading.scales, least)).all():
            self._least = least

    def _norms(self, *states: State) -> np.ndarray:
        return field_norms(self._discrete.equation, states)

    @staticmethod
    def _part(state: State, tangent: bool) -> State:
        values, found = stacked(state).tensor_split([state.shape[1]], dim=1)
        return values if not tangent else found if found.numel() else torch.zeros_like(values)

    @cached_property
    def _rate(self) -> RightHandSide:
        return RightHandSide(direct_system(self._discrete.exact))

    def _rates_at(self, t: float) -> State:
        """Were the state still the initial one."""
        rates = self._rate(self._dual.double(), self._rate.evaluator.drive_at(t))
        return self._part(rates, self._is_tangent)

    def _forcing_at(self, t: float) -> np.ndarray:
        return self._norms(self._rates_at(t))[0]

    @cached_property
    def forcing_rounding(self) -> State:
        """Of each rate. A forcing is computed in double precision, and rounds as its peaks do."""
        largest, cuts = torch.zeros_like(self._initial, dtype=torch.float64), self._forcing.cuts
        # The cuts are densest where the forcing changes fastest.
        for t in cuts[:: len(cuts) // _SPREAD_TIMES + 1]:
            largest = largest.maximum(self._rates_at(t).abs().nan_to_num(0, 0))
        return (largest * np.finfo(float).eps).to(self._initial)

    @cached_property
    def _first_peak(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sample's time of it, and each field's rate there and impulse until then."""
        forcing = self._forcing
        times = np.union1d(forcing.cuts, [*forcing.marks, *forcing.breakpoints])
        peak = self._forcing_at(times[0])
        impulse, when = np.zeros_like(peak), np.full(peak.shape[1], -np.inf)
        is_rising = np.ones(len(when), bool)
        for before, t in pairwise(times[:_FIRST_TIMES].tolist()):
            sizes = self._forcing_at(t)
            is_rising &= (sizes > peak).any(axis=0) | ~peak.any(axis=0)
            if not is_rising.any():
                break
            impulse += np.where(is_rising, (t - before) * (sizes + peak) / 2, 0)
            when[is_rising], peak = t, np.where(is_rising, np.fmax(sizes, peak), peak)
        when[~peak.any(axis=0)] = -np.inf
        # A field that only other fields move has no impulse to go by.
        return when, peak, np.where(impulse > 0, impulse, 1e300)
