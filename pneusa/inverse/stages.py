"""Leads a fit past its local minima, through stages that each transform its residual.

Snapshots allow multiple shooting (Bock, 1983), and the records of waves a continuation in
frequency (Bunks and others, 1995). Any other observations are fitted over a growing horizon.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.inverse.derivatives import jacobian
from pneusa.inverse.estimate import Estimate
from pneusa.inverse.fields import Restart, restart_at
from pneusa.inverse.fit import ROUGH, Fit
from pneusa.inverse.gauss_newton import minimise
from pneusa.inverse.noise import model_error
from pneusa.problem.observations import Observations
from pneusa.problem.unknowns import Prior

# Beyond this share of spurious information, a fit stays wherever it happens to be.
SPURIOUS = 0.25
# Over a short time the residuals are nearly linear in the unknowns, so there is one minimum.
_HORIZONS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
_FEWEST_VALUES, _ROUGH_VALUES = 10, 20_000
# Misfits: one that needs no horizons, one that is still about linear in the unknowns, one that
# is worth the costly horizons of a field, and one that is as good as a blow-up.
_NEAR, _TRACKING, _FAR, _WILD = 0.03, 0.15, 0.5, 10.0
_MOST_SEGMENTS, _FEWEST_INTERVALS = 32, 4
# Cut-offs, as shares of the frequency below which half of the records' energy lies.
_CUTOFFS, _FEWEST_CYCLES = (0.45, 0.7, 1.1, 1.6), 3
# A change of the misfit that is none, how far a plateau is searched, and on how many steps.
_FLAT, _DECADES, _MOST_STEPS = 0.05, 9, 2000

Division = dict[float, Restart]


@torch.no_grad()
def invert(fit: Fit, *, is_near: bool = False) -> Fit:
    """Fits all free unknowns. `is_near` says that it has been fitted to most of these values."""
    try:
        if is_near:
            return fit.at(minimise(fit, is_near=True))
        if fit.closure and fit.fields:
            return fit.at(minimise(fit.at(continued(fit.holding_fields()))))
        if fit.has_fields_in_space and not fit.is_linear and len(divisions := _divisions(fit)) > 1:
            return _shoot(fit, divisions)
        found = fit.at(continued(fit))
        for rescued in (_rescued_from_plateau, _rescued_from_chaos):
            if (
                fit.has_fields_in_space
                or fit.closure
                or fit.window
                or _model_error(found) <= _TRACKING
            ):
                break
            found = rescued(fit, found)
        return found
    except BlowUpError as error:
        advice = " For a learned field, give another start, or bounds in data.priors."
        raise BlowUpError(
            f"The fit found no stable start. {error}{advice * bool(fit.fields)}"
        ) from None


@torch.no_grad()
def polish(fit: Fit) -> Fit:
    """From constants that are nearly right: one stage, on the longest segments that track the data.

    It ends early if its information on the constants proves spurious.
    """
    if not fit.fields:
        return invert(fit)
    if len(divisions := _divisions(fit)) > 1 and _model_error(fit) > _TRACKING:
        fit = fit.divided(divisions[_fewest_segments(fit, divisions, len(divisions) - 1)])
    return fit.at(minimise(fit, give_up=SPURIOUS if fit.constants else np.inf))


def continued(fit: Fit) -> Estimate:
    """Fits by way of horizons or cut-offs. Each stage starts from the latest stable result."""
    reached = [fit.estimate]

    def from_stable_start(stage: Fit) -> Fit:
        for estimate in reached[:0:-1]:
            with suppress(BlowUpError):
                if np.abs((start := stage.at(estimate)).evaluated[1]).mean() < _WILD:
                    return start
        return stage

    for stage in _stages(fit):
        with suppress(BlowUpError):
            reached.append(minimise(from_stable_start(stage), final=False))
    return minimise(from_stable_start(fit))


def _stages(fit: Fit) -> list[Fit]:
    if fit.is_linear or fit.window or not (fit.fields or fit.parameters):
        return []
    if not fit.fields:
        return [*_horizons(rough)] if (rough := _roughly(fit)).misfit() > _NEAR else []
    if cutoffs := _cutoffs(fit.observations):
        return [replace(fit, cutoff=cutoff) for cutoff in cutoffs]
    return [*_horizons(fit)][-4:-1] if _roughly(fit).misfit() > _FAR else []


def _roughly(fit: Fit) -> Fit:
    seen = fit.observations.thinned(_ROUGH_VALUES)
    return replace(fit, stepping=fit.stepping.loosened(ROUGH), observations=seen)


def _horizons(fit: Fit) -> Iterator[Fit]:
    """From the first that holds enough values."""
    times = fit.observations.times
    for end in times.max() * np.array(_HORIZONS):
        seen = fit.observations.until(end)
        if len(seen.after_start()) >= min(len(times), _FEWEST_VALUES * (1 + len(fit.constants))):
            yield replace(fit, observations=seen)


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


def _divisions(fit: Fit) -> list[Division]:
    """Into ever more segments, for as long as there are snapshots to start from."""
    seen, found = fit.observations, [Division()]
    times = np.union1d(0.0, seen.times)
    most = min(_MOST_SEGMENTS, (len(times) - 1) / _FEWEST_INTERVALS)
    while (count := 2 ** len(found)) <= most:
        division = Division()
        for t in times[np.arange(1, count) * (len(times) - 1) // count].tolist():
            if not (restart := found[-1].get(t) or restart_at(t, fit.problem, seen)):
                return found
            division[t] = restart
        found.append(division)
    return found


def _model_error(fit: Fit) -> float:
    try:
        return model_error(replace(fit, stepping=fit.stepping.loosened(ROUGH)).evaluated[1])
    except BlowUpError:
        return np.inf


def _fewest_segments(fit: Fit, divisions: list[Division], most: int, least: int = 0) -> int:
    """The division with the longest segments that track the data, from the states as they are."""
    if most > least:
        limit = max(_TRACKING, 1.3 * _model_error(fit.divided(divisions[most])))
    while most > least and _model_error(fit.divided(divisions[most - 1])) <= limit:
        most -= 1
    return most


def _is_no_worse(fit: Fit, before: Fit) -> bool:
    """Fewer segments have fewer unknowns, and so fit the noise a little less."""
    return fit.misfit() < 1.1 * before.misfit() + 1e-4


def _shoot(fit: Fit, divisions: list[Division]) -> Fit:
    """Short segments leave chaos no time to act, and long ones tell more.

    So the segments start short, and are joined for as long as the fit can be trusted.
    """
    at, least = len(divisions) - 1, 0
    if not fit.parameters:
        at = _fewest_segments(fit, divisions, at)
    fit = fit.divided(divisions[at])
    if fit.parameters:
        # An initial state that no snapshot shows is still a guess, and would mislead the constants.
        seen = fit.observations
        if fit.estimate.initial and seen.times.min() > 0:
            seen = seen.where(seen.times >= fit.estimate.starts[1])
        with suppress(BlowUpError):
            fit = fit.at(minimise(_roughly(replace(fit, observations=seen).holding_fields())))
    fit = fit.at(minimise(fit))
    while (fewer := _fewest_segments(fit, divisions, at, least)) < at:
        with suppress(BlowUpError):
            trial = fit.at(minimise(fit.divided(divisions[fewer]), give_up=SPURIOUS))
            if trial.estimate.spurious < SPURIOUS and _is_no_worse(trial, fit):
                fit, at = trial, fewer
                continue
        least = fewer + 1
    return fit


def joined(fit: Fit) -> Fit:
    """One trajectory in place of the segments, with the constants as they are.

    The learned fields are fitted to all of it, unless chaos carries it away from the data.
    """
    whole = fit.divided({})
    if whole.fields and not fit.estimate.is_large and _model_error(whole) < _FAR:
        with suppress(BlowUpError):
            if _is_no_worse(trial := whole.at(minimise(whole.holding(*fit.parameters))), fit):
                return trial
    return whole


def _rescued_from_plateau(start: Fit, found: Fit) -> Fit:
    """A constant that is decades off may have no effect. Other decades are tried, nearest first."""
    rough = _roughly(found.holding_fields())
    if not rough.constants or not np.isfinite(misfit := rough.misfit()):
        return found
    slopes = np.sqrt(jacobian(rough.evaluated[0], rough).diagonal / len(rough.observations))
    best, most = rough, max(_MOST_STEPS, 10 * len(rough.evaluated[0].time_grid.ends))
    for (name, value), slope in zip(rough.constants.items(), slopes, strict=True):
        if abs(value) * slope > _FLAT * misfit:
            continue
        (low, high), base = start.priors.get(name, Prior()).bounds, best
        first, sides = start.constants[name] or value or 1.0, [-1, 1]
        for decades, side in product(range(1, _DECADES + 1), (-1, 1)):
            if side not in sides or not low <= (tried := first * 10.0 ** (side * decades)) <= high:
                continue
            trial = base.at(base.estimate.at({name: torch.tensor(tried, dtype=torch.float64)}))
            if trial.misfit() < (1 - _FLAT) * best.misfit():
                best = trial
            is_worse = trial.misfit() > (1 + _FLAT) * best.misfit()
            if is_worse or len(trial.evaluated[0].time_grid.ends) > most:
                sides.remove(side)
    if best is rough:
        return found
    trial = start.at(continued(start.at(best.estimate)))
    return trial if trial.misfit() < found.misfit() else found


def _rescued_from_chaos(start: Fit, found: Fit) -> Fit:
    """Constants that no whole trajectory could fit are tried on segments, from their starts."""
    if len(divisions := _divisions(start)) > 2:
        with suppress(BlowUpError):
            if (
                _model_error(trial := _shoot(start, divisions))
                < min(_TRACKING, found.misfit()) / 10
            ):
                return trial
    return found
