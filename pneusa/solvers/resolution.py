"""Chooses the points of the axes that have none, for the tolerance.

A *survey* solves the problem on a grid with room to spare, which grows until the top of the
spectrum stays empty at every step. Its tails say how many modes the tolerance needs. An unstable
solution magnifies what is cut off, so a solve with that many is then compared with the survey, on
the same steps, and gets more until the two agree. In chaos they never do, and the tails decide.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from math import ceil, log, prod
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len

from pneusa.equations.operators import Gegenbauer
from pneusa.errors import BlowUpError, InputError, TooCostlyError, UnresolvedError, muted
from pneusa.problem.checks import missed_axes
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.problem.grids import MOST_WALL_POINTS, on_points
from pneusa.problem.problem import Problem
from pneusa.problem.spectra import TOP, UNDER_RESOLVED, Spectra
from pneusa.solvers.adaptive import AdaptiveSolver
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import spectra_of
from pneusa.solvers.step_control import with_integrator
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid
from pneusa.spaces.bases import CPU, Basis
from pneusa.spaces.grid import chain

Points = Mapping[str, int]

# A survey has this many times the modes that are needed, and this many times the tolerance.
_ROOM, _LOOSER = 1.25, 10
# Two solves agree within this many tolerances. Beyond the second figure they have parted.
_AGREEMENT, _PARTED = 3, 0.1
_OUTPUTS, _STATES = 8, 8
# The points of an axis, and for an open one, whose layer shrinks with them. A box of one axis has
# twice the fewest, to be drawn.
_FEWEST, _FEWEST_OPEN, _MOST, _MOST_OPEN = 8, 33, 2**14, 2**11
# The grid points of a survey, and its steps times those: a minute or two on a CPU.
_MOST_VALUES, _MOST_WORK = 2**23, 5e8


class Choice(NamedTuple):
    """See `on_points`."""

    points: Points
    projected: bool


def resolved(problem: Problem, tolerance: float | None) -> Problem:
    """The problem on its chosen points."""
    if not problem.chosen:
        return problem
    points, projected = choose_points(problem, tolerance)
    return on_points(problem, points, projected=projected)


@torch.no_grad()
def choose_points(
    problem: Problem,
    tolerance: float | None,
    device: torch.device = CPU,
    *,
    also: Iterable[int] = (),
    lost: set[int] | None = None,
) -> Choice:
    """For the first states, those with the most extreme constants, and any that are `also` named.

    Given a set of the `lost` ones, those are left out, and any that blow up or that no grid
    resolves join them, as long as one remains.
    """
    if any(lift.has(Gegenbauer) for lift in problem.equation.lifts):
        raise InputError(
            f"data.axes.{problem.chosen[0]} needs points: the walls contradict each other in a "
            "corner, where no grid reaches the tolerance."
        )
    samples = np.array(problem.samples)
    varying = [
        v.detach().cpu().numpy()[samples] for v in problem.constants.values() if v.numel() > 1
    ]
    extremes = [samples[at] for values in varying for at in (values.argmin(), values.argmax())]
    states = list(dict.fromkeys(map(int, (*samples[:_STATES], *extremes, *also))))
    picks = np.linspace(0, len(problem.times) - 1, _OUTPUTS).round().astype(int)
    problem = replace(problem, times=problem.times[np.union1d(picks, 1)], t_train=problem.times[-1])
    states = [state for state in states if state not in (lost or ())]
    while True:
        search = _Search(problem.select(states), tolerance or Stepping.tolerance or 0.0, device)
        try:
            with muted():
                return search.choose()
        except (BlowUpError, UnresolvedError):
            if lost is None or len(states) == 1:
                raise
            lost.add(states.pop(search.hardest))


class _TooCoarse(Exception):
    """Ends a survey."""


class _Survey(NamedTuple):
    spectra: Spectra
    # Both are None if it was ended early.
    states: Trajectory | None
    time_grid: TimeGrid | None


class _Search:
    """`hardest` is the position of the state that is to blame for a failure."""

    def __init__(self, problem: Problem, tolerance: float, device: torch.device) -> None:
        self._problem, self._tolerance, self._device = problem, tolerance, device
        self._axes = {i: axis for i, axis in enumerate(problem.axes) if axis.is_chosen}
        self._steps, self.hardest = 0, 0
        self._first = problem.points_by_axis
        self._step_tolerance = min(_LOOSER * tolerance, max(tolerance, 1e-3))
        self._tops = np.full(len(self._axes), np.inf)

    def choose(self) -> Choice:
        points = {a.name: self._problem.points_by_axis[a.name] for a in self._axes.values()}
        while missed := missed_axes(self._seen_by(points)):
            wanted = {name: 2.0 * n if name in missed else n for name, n in points.items()}
            points = self._affordable(points, wanted, None)
        fewest = _FEWEST if len(self._problem.axes) > 1 else 2 * _FEWEST
        least = {a.name: _FEWEST_OPEN if a.absorbs else fewest for a in self._axes.values()}
        kept: _Survey | None = None
        before = np.inf
        while True:
            survey = kept or self._survey(points)
            if not kept and self._shows_its_steps(survey):
                self._step_tolerance = self._tolerance / _LOOSER
                survey = self._survey(points)
            needed, wanted = {}, {}
            for index, axis in self._axes.items():
                name, (modes, room) = axis.name, self._modes(survey.spectra, index)
                per_mode = points[name] / survey.spectra.highest[index]
                needed[name] = _fast(axis, max(least[name], modes * per_mode))
                wanted[name] = max(_ROOM * max(least[name], modes * per_mode), room * per_mode)
            if survey.states is None or any(wanted[name] > points[name] for name in points):
                if survey.states is not None:
                    points = self._trimmed(points, wanted)
                points, kept = self._affordable(points, wanted, survey.spectra), None
                continue
            needed = {name: min(n, int(points[name] / _ROOM**0.5)) for name, n in needed.items()}
            trial, kept = self._discretise(needed), survey
            error = self._difference(survey, trial)
            if error <= _AGREEMENT * self._tolerance or self._is_sensitive(
                survey, trial, error, before
            ):
                return Choice(needed, trial.problem.settings["projected"])
            factor, before = np.clip((error / self._tolerance) ** (1 / 8), 1.2, 2), error
            varies = {a.name: survey.spectra.tails(i)[..., 1].any() for i, a in self._axes.items()}
            least = {
                n: ceil(needed[n] * factor ** (varies[n] or not any(varies.values())))
                for n in least
            }

    def _seen_by(self, points: Points) -> Problem:
        """On as many points as evolve."""
        share = 2 / 3 if self._problem.dealias else 1
        return on_points(self._problem, {name: int(share * n) for name, n in points.items()})

    def _discretise(self, points: Points) -> Discretisation:
        """With the initial state's projection, if the points don't resolve it."""
        discrete = Discretisation(on_points(self._problem, points), device=self._device)
        spectra = spectra_of(discrete)
        spectra.see(discrete.problem.times[:1], discrete.initial_state()[:, None])
        if spectra.shares()[list(self._axes)].max() <= self._tolerance:
            return discrete
        return discrete.posing(on_points(self._problem, points, projected=True))

    def _survey(self, points: Points) -> _Survey:
        discrete, times = self._discretise(points), self._problem.times
        spectra, initial = spectra_of(discrete, until=times[1]), discrete.initial_state()
        hopeless = max(UNDER_RESOLVED, _LOOSER * self._tolerance)

        def watch(seen: np.ndarray, states: Trajectory) -> None:
            spectra.see(seen, states)
            if seen[-1] >= first and spectra.shares()[list(self._axes)].max() > hopeless:
                raise _TooCoarse

        asked = Stepping(tolerance=self._step_tolerance)
        solver = AdaptiveSolver(
            direct_system(discrete),
            initial,
            with_integrator(discrete, initial, asked),
            label=f"choosing the grid, {_shape(discrete.problem)}",
            most=_MOST_WORK / discrete.grid.size,
            watch=watch,
        )
        # Until a field has set out, it has no scale to be judged by.
        peaks = solver.forcing.marks
        first = max([min(times[1], times[-1] / 100), *peaks[peaks > times[0]][:1]])
        try:
            with suppress(_TooCoarse):
                return _Survey(spectra, solver.solve(), solver.time_grid())
        except TooCostlyError:
            raise self._refusal(spectra) from None
        except BlowUpError:
            self.hardest = int(solver.ratios.argmax())
            if spectra.shares()[list(self._axes)].max() <= self._tolerance:
                raise
        finally:
            self._steps = solver.steps_taken
        return _Survey(spectra, None, None)

    def _shows_its_steps(self, survey: _Survey) -> bool:
        """Whether a tail may be the steps' own error: it is as small, and has stopped falling."""
        if survey.states is None:
            return False
        tops = survey.spectra.shares(1 - 1 / _ROOM)[list(self._axes)].max(axis=(1, 2))
        least, self._tops = np.maximum(self._tops / 2, self._tolerance), tops
        return bool(((least < tops) & (tops < _LOOSER * self._step_tolerance)).any())

    def _modes(self, spectra: Spectra, index: int) -> tuple[float, float]:
        """The highest mode that the tolerance needs, and that which a survey needs to show it."""
        tails, highest = spectra.tails(index).max(axis=(0, 1)), spectra.highest[index]
        tolerance, top = self._tolerance, int(highest / _ROOM)
        if not tails[top] <= tolerance:
            # As if the spectrum went on falling exponentially.
            fall = log(tails[highest // 2] / tails[top]) / (top - highest // 2)
            more = log(tails[top] / tolerance) / max(fall, 1e-9)
            return np.clip(np.nan_to_num(top + more, nan=np.inf), highest, 3 * highest), 0
        # Harmonics leave gaps, so an empty band shows nothing unless it is wider than those.
        held = np.flatnonzero(spectra.amplitudes(index).max(axis=(0, 1)) > tolerance)
        gap = np.diff(held, prepend=0).max(initial=0)
        # The top modes are what checks look at, and a spectrum may end abruptly.
        below_top = (tails > _LOOSER * tolerance).sum() / (1 - TOP) + 1
        return max((tails > tolerance).sum(), below_top), held.max(initial=0) + 2 * gap

    def _trimmed(self, points: Points, wanted: Mapping[str, float]) -> dict[str, int]:
        """Without most of the first survey's points along an axis that has no use for them."""
        return {
            axis.name: _fast(axis, _ROOM * wanted[axis.name])
            if self._first[axis.name] == points[axis.name] > _ROOM**2 * wanted[axis.name]
            else points[axis.name]
            for axis in self._axes.values()
        }

    def _affordable(
        self, points: Points, wanted: Mapping[str, float], spectra: Spectra | None
    ) -> dict[str, int]:
        grown = dict(points)
        for axis in self._axes.values():
            if wanted[axis.name] > (now := points[axis.name]):
                most = (
                    MOST_WALL_POINTS
                    if axis.takes_conditions
                    else _MOST_OPEN
                    if axis.absorbs
                    else _MOST
                )
                if now >= most:
                    raise self._refusal(spectra)
                grown[axis.name] = min(most, _fast(axis, 1.1 * max(wanted[axis.name], 1.1 * now)))
        values = prod((self._problem.points_by_axis | grown).values())
        # Explicit steps shrink with the cells.
        steps = self._steps * max(grown[name] / n for name, n in points.items())
        if grown == points or values > _MOST_VALUES or steps * values > _MOST_WORK:
            raise self._refusal(spectra)
        return grown

    def _solve(self, survey: _Survey, trial: Discretisation, *, halved: bool = False) -> Trajectory:
        """On the survey's steps, and at its points within the range."""
        assert survey.time_grid
        time_grid, fine = survey.time_grid, survey.spectra.discrete.grid
        rollout = Rollout(direct_system(trial), time_grid.stepping)
        states = rollout(
            trial.initial_state(), time_grid.halved() if halved else time_grid, checked=False
        )
        onto = chain(
            own.interpolation(fine.place(dim), axis.coordinates[axis.within])
            if axis.absorbs
            else own.derivative(fine.place(dim), target=axis)
            for dim, own, axis in zip(fine.dims, trial.grid.axes, fine.axes, strict=True)
            if own != axis or axis.absorbs
        )
        return onto(states[:, 1:])

    def _difference(self, survey: _Survey, trial: Discretisation) -> float:
        assert survey.states is not None
        within = (axis.within for axis in survey.spectra.discrete.grid.axes)
        return self._size(survey, self._solve(survey, trial) - survey.states[:, 1:, :, *within])

    def _is_sensitive(
        self, survey: _Survey, trial: Discretisation, error: float, before: float
    ) -> bool:
        """Whether other steps change the solution as much, so that more points gain nothing."""
        is_stuck = error > min(_PARTED, before / 2)
        if not is_stuck and error < _LOOSER * _AGREEMENT * self._tolerance:
            return False
        change = self._solve(survey, trial, halved=True) - self._solve(survey, trial)
        of_steps = self._size(survey, change)
        return error <= of_steps * (_AGREEMENT if is_stuck else 1 / _LOOSER) < np.inf

    def _size(self, survey: _Survey, difference: Trajectory) -> float:
        """The largest of any field, state and time, as a share of the field's variation."""
        squares = difference.flatten(3).square().mean(dim=3).amax(dim=1).cpu().numpy()
        own = self._problem.equation.components.values()
        fields = np.array([squares[list(indices)].sum(axis=0) for indices in own])
        sizes = np.nan_to_num(survey.spectra.relative(fields[..., None]), nan=np.inf, posinf=np.inf)
        return float(sizes.max())

    def _refusal(self, spectra: Spectra | None) -> UnresolvedError:
        remedy = f"raise --model.tolerance, or give data.axes.{self._problem.chosen[0]}.points."
        if spectra is None:
            return UnresolvedError(
                "An initial state, a coefficient or a source has a feature that no affordable grid "
                f"resolves. Widen it, {remedy}"
            )
        discrete, shares = spectra.discrete, spectra.shares()[list(self._axes)].max(axis=0)
        field, self.hardest = map(int, np.unravel_index(shares.argmax(), shares.shape))
        name, components = list(discrete.equation.components.items())[field]
        (t, state), initial = spectra.sharpest(field), discrete.initial_state()
        start = spectra_of(discrete)
        start.see(discrete.problem.times[:1], initial[:, None])
        start.go_on_from(spectra.scales)
        is_given = 2 * start.shares()[list(self._axes), field, self.hardest].max() > shares.max()
        if is_given:
            t, state = discrete.problem.times[0], initial
        cause = (
            "The initial state is that rough, and the equation doesn't smooth it. Widen its jump,"
            if is_given
            else "For a shock, a blow-up or a point source, add diffusion or smooth it. Otherwise "
            "lower data.t_end,"
        )
        values, grid = state[list(components), self.hardest], discrete.grid
        lower = [
            int(n / _ROOM) if a.is_chosen else n
            for a, n in zip(grid.axes, discrete.problem.modes, strict=True)
        ]
        top = (values - grid.truncation(lower)(values)).square().sum(dim=0).cpu().numpy()
        for index, axis in enumerate(grid.axes):
            top = top * grid.along(index, axis.weights)
        at = zip(grid.axes, np.unravel_index(top.argmax(), top.shape), strict=True)
        place = ", ".join(f"{axis.name} = {axis.coordinates[i]:.4g}" for axis, i in at)
        which = f" of state {self._problem.samples[self.hardest]}" * (self._problem.states > 1)
        return UnresolvedError(
            f"No affordable grid resolves {name}{which} to {self._tolerance:g} near t = {t:.4g}, "
            f"{place}: on {_shape(discrete.problem)} points, the top modes still hold "
            f"{shares.max():.1e} of it. {cause} {remedy}"
        )


def _fast(axis: Basis, points: float) -> int:
    """At least so many points, in a size that suits an FFT."""
    cells = axis.resized(count := ceil(points)).cells
    return count if axis.takes_conditions or axis.absorbs else count + next_fast_len(cells) - cells


def _shape(problem: Problem) -> str:
    return " × ".join(map(str, problem.points_by_axis.values()))
