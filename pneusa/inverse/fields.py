"""The fields that a fit moves: coefficients, functions, and the states that segments start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pneusa.inverse.priors import Matern
from pneusa.inverse.series import Series, corrected
from pneusa.problem.denoising import denoised, noise_level
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.interpolation import GriddedField
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import FileProfile, Profile
from pneusa.problem.unknowns import INITIAL, Prior
from pneusa.spaces.bases import Basis

# The modes that a fit starts with, by the number of axes.
_FIRST_MODES = {1: 48, 2: 160, 3: 300}
# A state that misses its snapshot by more than this share, and by its noise, is another one.
_OTHER_STATE = 0.02


class Domain(NamedTuple):
    """A function's table: each argument's range, unit axes with its points, and the start."""

    ranges: np.ndarray
    axes: tuple[Basis, ...]
    start: Tensor

    @property
    def points(self) -> tuple[np.ndarray, ...]:
        pairs = zip(self.ranges, self.axes, strict=True)
        return tuple(np.linspace(low, high, axis.points) for (low, high), axis in pairs)


@dataclass(frozen=True, eq=False)
class UnknownField:
    """One real field, as a change from its start.

    Its amplitudes are θ[key]: a coefficient's one row, or a row for each segment.

    Attributes:
        name: As in `data.learn`; empty if it is unknown only where a later segment starts.
        component: Its place in the state; None for a coefficient or a function.
        given: What the user has said of its prior.
        limit: The greatest strength that its prior may take.
        active: The modes that a dense Jacobian holds.
        is_scaled: Whether the prior's strength has been set by the data yet.
        domain: Where a function is tabulated. Its series is on a unit range of each argument.
        gains: What each sample's change of a measured state is multiplied by.
    """

    name: str
    component: int | None
    series: Series
    given: Prior
    prior: Matern
    limit: float
    active: np.ndarray
    is_scaled: bool = False
    domain: Domain | None = None
    gains: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, name: str, component: int | None, problem: Problem, given: Prior, size: float
    ) -> "UnknownField":
        series = Series.on(problem.axes, is_state=component is not None)
        lengths = given.lengths or tuple(axis.length / 10 for axis in problem.axes)
        # A coefficient that changes by more than its own size is no longer near its start.
        limit = min(size if component is None and size else np.inf, np.ptp(given.bounds) / 2)
        prior = Matern(given.strength or float(min(size or 1.0, limit)), lengths)
        made = cls(name, component, series, given, prior, limit, np.zeros(0, int))
        return made.widened(_FIRST_MODES[len(problem.axes)])

    @property
    def key(self) -> str:
        return self.name if self.component is None else f"component {self.component}"

    @property
    def variances(self) -> np.ndarray:
        """The prior's, by mode."""
        return self.prior.variances(self.series)

    @property
    def ranking(self) -> np.ndarray:
        """The modes, from the smoothest."""
        roughness = np.square(self.prior.lengths) @ self.series.wavenumbers**2
        return np.argsort(roughness, kind="stable")

    def axes_in(self, problem: Problem) -> tuple[Basis, ...]:
        """Those that its values are on."""
        return self.domain.axes if self.domain else problem.axes

    def held_by(self, axes: Sequence[Basis]) -> np.ndarray:
        """Which modes a solve on these axes can follow."""
        return self.series.held_by(self.domain.axes if self.domain else axes)

    def values(self, start: Tensor, amplitudes: Tensor, problem: Problem) -> Tensor:
        """From a row of amplitudes for each sample."""
        change = self.series.values(amplitudes, self.axes_in(problem))
        if self.gains:
            change = change * torch.tensor(self.gains).view(-1, *[1] * len(problem.axes))
        return corrected(start, change, self.given)

    def scaled(self, curvature: np.ndarray, residuals: np.ndarray) -> "UnknownField":
        """Once, sets the strength so that a draw would change the residuals by their own size.

        `curvature` is the diagonal of JᵀJ, by mode.
        """
        if self.is_scaled or self.given.strength or not (curvature * self.variances).any():
            return self
        ratio = np.sqrt(residuals @ residuals / np.sum(curvature * self.variances))
        strength = float(min(self.prior.strength * ratio, self.limit)) or self.prior.strength
        return replace(self, prior=replace(self.prior, strength=strength), is_scaled=True)

    def widened(self, count: int) -> "UnknownField":
        return replace(self, active=np.union1d(self.active, self.ranking[:count]))


def unknown_fields(
    problem: Problem, seen: Observations, priors: Mapping[str, Prior]
) -> list[UnknownField]:
    """Those in `data.learn`, with the coefficients first. Functions join once they have a range."""
    fields = []
    for name in (name for name in problem.unknown_fields if name not in problem.functions):
        given, own = priors.get(name, Prior()), name.removeprefix(INITIAL)
        if own == name:
            size = float(problem.coefficients[name](problem.bindings()).abs().mean())
            fields.append(UnknownField.of(name, None, problem, given, size))
        for part in problem.equation.components[own] if own != name else ():
            fields.append(UnknownField.of(name, part, problem, given, seen.scale_of(part)))
    return sorted(fields, key=lambda field: field.component is not None)


def first_guess(problem: Problem, name: str, seen: Observations) -> Profile:
    """An initial state without its noise, or the first snapshot where that is far from it.

    It is the given profile itself if nothing speaks against that.
    """
    given, axes = problem.initial[name], problem.axes
    if isinstance(given, FileProfile) and noise_level(given.field.values):
        given = replace(given, field=denoised(given.field, axes))
    discrete, parts = Discretisation(problem), problem.equation.components[name]
    found = [[seen.snapshot(part, sample, 0.0) for sample in problem.samples] for part in parts]
    snapshots = [s for part in found for s in part if s is not None and s.covers(axes)]
    if len(snapshots) < len(parts) * len(problem.samples):
        return given
    smooth = np.concatenate([denoised(snapshot, axes).on(axes) for snapshot in snapshots])
    values = smooth.reshape(len(parts), -1, *problem.points) + discrete.lifts()[list(parts)].numpy()
    values = values[0] + 1j * values[1] if len(parts) > 1 else values[0]
    distance = np.sqrt(np.mean(np.abs(given(problem.bindings()).numpy() - values) ** 2))
    if distance <= max(noise_level(snapshots[0].values), _OTHER_STATE * values.std()):
        return given
    within = (slice(None), *(axis.within for axis in axes))
    coordinates = tuple(axis.coordinates[axis.within] for axis in axes)
    return FileProfile(GriddedField(values[within], coordinates), smooth=True)


# For each component, the samples' smoothed snapshots at one time.
Restart = list[list[GriddedField]]


def restart_at(t: float, problem: Problem, seen: Observations) -> Restart | None:
    """What a segment can start from; None unless every component of every sample is seen then."""
    found = []
    for component in range(len(problem.equation.state)):
        each = [seen.snapshot(component, sample, t) for sample in problem.samples]
        if any(snapshot is None or not snapshot.covers(problem.axes) for snapshot in each):
            return None
        found.append([denoised(snapshot, problem.axes) for snapshot in each if snapshot])
    return found
