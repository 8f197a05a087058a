"""The error ratio of a block of steps: its estimated error over its share of the tolerance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import warn
from pneusa.problem.discretisation import Discretisation, State
from pneusa.solvers.error_measure import ASYMPTOTIC, ErrorMeasure, Reading
from pneusa.solvers.scales import Forcing
from pneusa.stepping.controller import Controller
from pneusa.stepping.estimators import WINDOW, Block, Estimate, Estimator
from pneusa.stepping.schedules import Cells
from pneusa.stepping.tangents import widened

# The least share of the tolerance that steps get, however short. It lets them cross a jump.
_LEAST_SHARE = 1e-5
# The same for a stiff method, most of whose errors decay within a few steps and don't add up.
_STIFF_SHARE = 1e-2
# A field that sets out like t⁵ has the same relative error at any first step. It is left out
# after this many rejections, of those whose error is below the second figure, as that one is.
_FIRST_ATTEMPTS, _ASTRAY = 4, 100
# An error that falls more slowly than this power of the step has stalled. In a rough equation,
# such an error passes if it is below the second figure.
_STALLED_ORDER, _STALLED_ERROR = 1.5, 1e-3


class ErrorRatio:
    """The largest ratio of any field and sample, in the state or in its tangent.

    The tolerance is shared out by time, which is control of the error per unit step. Where a
    forcing's cells are short, it is shared out by cells.

    Args:
        refine: For an equation with kinks or jumps in the state, what takes steps again.
    """

    def __init__(
        self,
        discrete: Discretisation,
        initial: State,
        forcing: Forcing,
        *,
        tolerance: float,
        decode: Callable[[Tensor], State],
        cells: Cells,
        refine: Estimator | None,
        stiff: bool,
    ) -> None:
        self.least_share = _STIFF_SHARE if stiff else _LEAST_SHARE
        self._posed, self._samples = (discrete, initial, forcing), initial.shape[1]
        self._tolerance, self._decode, self._cells, self._refine = tolerance, decode, cells, refine
        self._span = discrete.problem.t_train - discrete.problem.times[0]
        # The latest block's first state, and the attempts from there that didn't go astray.
        self._start, self._attempts = initial, 0
        self._eps = torch.finfo(initial.dtype).eps
        self._values = ErrorMeasure(*self._posed)
        # Of the latest block's state.
        self.by_sample = np.zeros(self._samples)
        # The latest block's readings and their time.
        self._latest: dict[ErrorMeasure, tuple[Reading, float]] = {}
        # How many times the tolerance is allowed, and the steps and ratios tried from this node.
        self._slack, self._tried = 1.0, list[tuple[float, float]]()
        # The durations in which rounding was last found to be less than half of the error.
        self._clean: dict[ErrorMeasure, float] = {}

    @cached_property
    def _tangents(self) -> ErrorMeasure:
        return ErrorMeasure(*self._posed, tangent=True)

    @property
    def growth(self) -> float:
        return self._values.growth

    @np.errstate(all="ignore")
    def __call__(self, state: Tensor, block: Block, rejections: int) -> float:
        """Of a block from `state`, after so many others from there."""
        self._start = widened(state, block.states[:, 0])
        self._attempts *= bool(rejections)
        found = [self._ratios(estimate, rejections) for estimate in block.estimates]
        self._attempts += all(
            part[:, : self._samples].max() * self._allowed(estimate.start, estimate.stop) < _ASTRAY
            for part, estimate in zip(found, block.estimates, strict=True)
        )
        ratios, samples = np.max(found, axis=0), self._samples
        self.by_sample = np.nan_to_num(ratios[:, :samples], nan=np.inf, posinf=np.inf).max(axis=0)
        ratio = float(self.by_sample.max())
        if self._refine:
            ratio = self._relaxed(ratio, block, rejections)
        if ratios.shape[1] == samples or ratio > Controller.limit:
            return ratio
        tangents = ratios[:, samples:]
        if not np.isfinite(tangents).all():
            # Many unstable steps may overflow. After a few, the derivative itself is at fault.
            was_finite = self._start[:, samples:].isfinite().all()
            if was_finite and len(block.nodes) > 2 * WINDOW and not rejections:
                return np.inf
            tangents = np.nan_to_num(tangents, posinf=0)
        if self._refine and tangents.max() > max(ratio, Controller.target):
            tangents = tangents * self._converges(self._refine, state, block, tangents)
        return max(ratio, float(tangents.max()))

    @np.errstate(all="ignore")
    def would_pass(self, block: Block) -> bool:
        """Of a stiff method's block that is only tried, and leaves no trace."""
        own, self.least_share = self.least_share, _STIFF_SHARE
        ratios = [self._ratios(estimate, 0, keep=False) for estimate in block.estimates]
        self.least_share = own
        return bool(np.max(ratios, axis=0)[:, : self._samples].max() <= Controller.limit)

    def forcing_rounding(self, *, tangent: bool) -> State:
        """Of each rate, followed by that of its tangent's if there is one."""
        measures = [self._values, self._tangents] if tangent else [self._values]
        return torch.cat([measure.forcing_rounding for measure in measures], dim=1)

    def accept(self) -> None:
        """The latest block has passed."""
        for measure, (reading, _) in self._latest.items():
            measure.accept(reading)

    @np.errstate(all="ignore")
    def output(self, difference: Tensor) -> float:
        """Of an error in the latest block that is not carried on, so may take the tolerance."""
        parts = self._decode(difference).split(self._samples, dim=1)
        errors = [
            measure.relative(measure.with_difference(reading, part), t)
            for (measure, (reading, t)), part in zip(self._latest.items(), parts, strict=True)
        ]
        return float(np.nan_to_num(errors, posinf=0).max()) / self._tolerance

    def _ratios(self, estimate: Estimate, rejections: int, *, keep: bool = True) -> np.ndarray:
        """By field, and by sample of the state and then of its tangent."""
        start, stop, samples = estimate.start, estimate.stop, self._samples
        allowed, duration = self._allowed(start, stop), stop - start
        values = self._decode(estimate.state).split(samples, dim=1)
        differences = self._decode(estimate.difference).split(samples, dim=1)
        noise, found = None, []
        for part, (own, difference) in enumerate(zip(values, differences, strict=True)):
            measure = self._tangents if part else self._values
            reading = measure.read(own, difference)
            if self._attempts >= _FIRST_ATTEMPTS and rejections:
                reading = measure.without_new(reading)
            errors = _of_steps(measure.relative(reading, stop), estimate.gain)
            # These take further rates, so they wait until an error would shorten the steps.
            is_due = rejections or 2 * duration < self._clean.get(measure, np.inf)
            if is_due and Controller.target * allowed < (worst := errors.max()) < np.inf:
                if rejections:
                    # At the block's start, as its own states may have gone astray.
                    before = self._decode(self._start).split(samples, dim=1)
                    measure.find_cancellation(reading, before[0], before[part], stop, duration)
                noise = noise or self._decode(estimate.noise()).split(samples, dim=1)
                reading = measure.without_noise(reading, noise[part], duration)
                errors = _of_steps(measure.relative(reading, stop), estimate.gain)
                self._clean[measure] = duration if 2 * errors.max() > worst else np.inf
            if keep:
                self._latest[measure] = reading, stop
            found.append(errors / allowed)
        return np.concatenate(found, axis=1)

    def _allowed(self, start: float, stop: float) -> float:
        share = max((stop - start) / self._span, self._cells.share(start, stop), self.least_share)
        # Far below a step's own rounding, shorter steps only add to the error.
        return max(self._tolerance * share, self._eps / 10)

    def _converges(
        self, refine: Estimator, state: Tensor, block: Block, ratios: np.ndarray
    ) -> np.ndarray:
        """Which of a tangent's ratios fall with the step. At a kink, its equation jumps."""
        halves = np.union1d(block.nodes, np.convolve(block.nodes, [0.5, 0.5], "valid")).tolist()
        middle = len(halves) // 2
        first = refine(state, halves[: middle + 1])
        second = refine(first.states[:, -1], halves[middle:])
        estimates = (*first.estimates, *second.estimates)
        finer = np.max([self._ratios(estimate, 0, keep=False) for estimate in estimates], axis=0)
        return finer[:, self._samples :] < ratios * 0.5**_STALLED_ORDER

    def _relaxed(self, ratio: float, block: Block, rejections: int) -> float:
        """Where a solution slides along a jump, no step reduces the error. More is then allowed."""
        self._tried = [*self._tried[:rejections], (block.step, ratio)]
        last = block.estimates[-1]
        is_small = ratio * self._allowed(last.start, last.stop) < _STALLED_ERROR
        orders = np.divide(*np.diff(np.log(self._tried[-3:]), axis=0).T[::-1])
        is_stalled = len(orders) == 2 and (orders < _STALLED_ORDER).all()
        if is_stalled and is_small and ratio > Controller.limit * self._slack:
            self._slack = ratio / Controller.target
            if self._slack > 100:
                warn(
                    f"Near t = {last.start:.3g} smaller steps stop reducing the error, at about "
                    f"{self._slack * self._tolerance:.0e}: the solution is rough or unresolved."
                )
        elif ratio < 0.01 * self._slack:
            self._slack = max(1.0, self._slack / 2)
        return ratio / self._slack


def _of_steps(differences: np.ndarray, gain: float) -> np.ndarray:
    return np.where(differences < ASYMPTOTIC, differences / gain, differences)
