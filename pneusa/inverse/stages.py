"""Leads a fit of fields past its local minima, by whichever way the observations allow.

Snapshots allow multiple shooting, and the records of waves a continuation in frequency. Any other
observations are fitted over a growing time.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.inverse.fit import Fit
from pneusa.inverse.gauss_newton import gauss_newton
from pneusa.inverse.matrix_free import descend
from pneusa.inverse.uncertainty import SPURIOUS, model_error
from pneusa.numerics.bases import CPU
from pneusa.problem.observations import Observations

_MOST_SEGMENTS, _FEWEST_INTERVALS = 32, 4
# A rollout that misses by less than this is near enough for its misses to be about linear.
_TRACKING = 0.15
_FAR = 0.5
# Cut-offs, as shares of the frequency below which half of the records' energy lies.
_CUTOFFS, _FEWEST_CYCLES = (0.45, 0.7, 1.1, 1.6), 3


@torch.no_grad()
def invert(fit: Fit, *, is_near: bool = False, device: torch.device = CPU) -> None:
    """Fits all of the unknowns. `is_near` is `Fit.run`'s, and gradients are taken on `device`."""
    try:
        if is_near and fit.fields:
            _settle(fit, device, final=True, is_near=True)
        elif not fit.fields:
            fit.run(is_near=is_near)
            if not (is_near or fit.closure or fit.window) and _strays(fit) > _TRACKING:
                _rescue_from_chaos(fit, device)
        elif fit.closure:
            fit.run()
            _settle(fit, device, final=True)
        elif not fit.is_linear and len(divisions := _divisions(fit)) > 1:
            _shoot(fit, divisions, device)
        else:
            for stage in _stages(fit):
                _settle(stage, device, final=False)
            _settle(fit, device, final=True)
    except BlowUpError as error:
        if not fit.fields:
            raise
        raise BlowUpError(
            f"The fit found no stable start. {error} For a learned field, give another start, or "
            "bounds in data.priors."
        ) from None


@torch.no_grad()
def polish(fit: Fit, device: torch.device = CPU) -> None:
    """From constants that are nearly right: one fit, on the longest segments that follow the data.

    It ends early if its information on the constants proves spurious.
    """
    if not fit.fields:
        return invert(fit, device=device)

    def strays(starts: np.ndarray) -> float:
        fit.fields.divide(starts, fit.problem, fit.observations)
        return _strays(fit)

    divisions = _divisions(fit)
    if len(divisions) > 1 and strays(divisions[0]) > _TRACKING:
        limit = max(_TRACKING, 1.5 * strays(divisions[-1]))
        for starts in divisions:
            if strays(starts) <= limit:
                break
    _settle(fit, device, final=True, give_up=SPURIOUS if fit.constants else np.inf)


def _settle(
    fit: Fit, device: torch.device, *, final: bool, is_near: bool = False, give_up: float = np.inf
) -> None:
    if not fit.fields:
        fit.descend([fit.point], final=final)
    elif fit.fields.is_large or not gauss_newton(fit, final=final, give_up=give_up):
        fit.fields.is_large = True
        descend(fit, device, final=final, is_near=is_near)


def _stages(fit: Fit) -> Iterator[Fit]:
    if fit.is_linear:
        return
    if cutoffs := _cutoffs(fit.observations):
        yield from (replace(fit, cutoff=cutoff) for cutoff in cutoffs)
    elif fit.roughly().misfit() > _FAR:
        yield from [*fit.growing()][-4:-1]


def _cutoffs(seen: Observations) -> list[float]:
    """None unless these are records that oscillate."""
    if (traces := seen.traces()) is None:
        return []
    sensors, ticks, tick = traces
    values = seen.values / seen.scales
    records = np.zeros((sensors.max() + 1, ticks.max() + 1))
    means = np.bincount(sensors, values) / np.bincount(sensors)
    records[sensors, ticks] = values - means[sensors]
    power = np.mean(np.abs(np.fft.rfft(records)) ** 2, axis=0)
    energy = (power - np.median(power[2 * len(power) // 3 :])).clip(0).cumsum()
    cycles = float(np.interp(energy[-1] / 2, energy, np.arange(len(energy))))
    median = cycles / (tick * records.shape[1])
    return [share * median for share in _CUTOFFS] if cycles >= _FEWEST_CYCLES else []


def _divisions(fit: Fit) -> list[np.ndarray]:
    """The starts of ever more segments, for as long as there are snapshots to start from."""
    seen, found = fit.observations, [np.zeros(1)]
    times = np.union1d(0.0, seen.times)
    most = min(_MOST_SEGMENTS, (len(times) - 1) / _FEWEST_INTERVALS)
    while (count := 2 * len(found[-1])) <= most:
        starts = times[np.arange(count) * (len(times) - 1) // count]
        if not all(fit.fields.can_start_at(t, fit.problem, seen) for t in starts[1:].tolist()):
            break
        found.append(starts)
    return found


def _strays(fit: Fit) -> float:
    """The part of the misfit that is no noise."""
    try:
        return model_error(fit.paced()[1] if fit.is_costly else fit.at_level(np.inf).all_misses())
    except BlowUpError:
        return np.inf


def _shoot(fit: Fit, divisions: list[np.ndarray], device: torch.device) -> None:
    """Multiple shooting: each segment starts from an unknown state of its own.

    Short segments leave chaos no time to act, and long ones tell more. So the segments start
    short, and are joined for as long as the fit can be trusted.
    """

    def divided(at: int) -> Fit:
        fit.fields.divide(divisions[at], fit.problem, fit.observations)
        return fit

    def fewest(most: int, least: int) -> int:
        """The longest segments that follow the data, from the states as they are."""
        states, limit = fit.fields.copy(), max(_TRACKING, 1.3 * _strays(divided(most)))
        while most > least and _strays(divided(most - 1)) <= limit:
            most -= 1
        fit.fields.become(states)
        return most

    at, least = len(divisions) - 1, 0
    if len(fit.point):
        # An initial state that no snapshot shows is still a guess, and would mislead the constants.
        seen = fit.observations
        if fit.fields.initial and seen.times.min() > 0:
            seen = seen.where(seen.times >= divisions[at][1])
        with suppress(BlowUpError):
            replace(divided(at), observations=seen).roughly().descend([fit.point], final=True)
    else:
        at = fewest(at, least)
    _settle(divided(at), device, final=True)
    while (fewer := fewest(at, least)) < at:
        before, kept = fit.misfit(), (fit.fields.copy(), fit.point)
        with suppress(BlowUpError):
            _settle(divided(fewer), device, final=True, give_up=SPURIOUS)
            if fit.fields.spurious < SPURIOUS and fit.misfit() < 1.1 * before + 1e-4:
                at = fewer
                continue
        fit.move(kept[1]).fields.become(kept[0])
        least = fewer + 1


def join(fit: Fit, device: torch.device = CPU) -> None:
    """Makes one trajectory of the segments, with the constants as they are.

    The learned fields are fitted to all of it, unless chaos carries it away from the data.
    """
    if len(fit.fields.starts) == 1:
        return
    fit.fields.find_uncertainties()
    before, is_large = fit.misfit(), fit.fields.is_large
    fit.fields.divide(np.zeros(1), fit.problem, fit.observations)
    kept = fit.fields.copy()
    if fit.fields and not is_large and _strays(fit) < _FAR:
        problem = fit.problem.with_constants(fit.constants)
        with suppress(BlowUpError):
            _settle(replace(fit, problem=problem, constants={}, readout=None), device, final=True)
            if fit.misfit() < 1.1 * before + 1e-4:
                return
        fit.fields.become(kept)


def _rescue_from_chaos(fit: Fit, device: torch.device) -> None:
    """Constants that no whole trajectory could fit are tried on segments, from their starts."""
    if len(divisions := _divisions(fit)) < 3:
        return
    before, kept = fit.misfit(), (fit.fields.copy(), fit.point)
    with suppress(BlowUpError):
        fit.move(np.array([fit.problem.equation.unknowns[name] for name in fit.constants]))
        _shoot(fit, divisions, device)
        if _strays(fit) < min(_TRACKING, before) / 10:
            return
    fit.move(kept[1]).fields.become(kept[0])
