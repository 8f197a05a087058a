"""The misses of a model at its observations, and the fit of its constants and its readout."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from pneusa.equations.operators import degree
from pneusa.errors import BlowUpError
from pneusa.inverse.fields import Fields
from pneusa.inverse.least_squares import Jacobian, Prior, minimise
from pneusa.inverse.readout import Readout
from pneusa.inverse.segments import Experiment, Segments
from pneusa.numerics.bases import CPU
from pneusa.numerics.sharing import ALONE, Team
from pneusa.perturbative.objective import Watcher, unwatched
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.observations import Observations, lifts_at
from pneusa.problem.problem import Problem
from pneusa.problem.unknowns import Belief
from pneusa.progress import progress
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import why_double
from pneusa.solvers.step_control import choose_time_grid
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping

Constants = dict[str, float]

# Over a short time the misses are nearly linear in the unknowns, so there is one minimum; each
# horizon starts from the last one's.
_HORIZONS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
ROUGH_TOLERANCE, _TOLERANCE_PER_MISFIT = 1e-3, 3e-3
# A relative misfit below which no growing horizon is needed.
_NEARLY_FITS = 0.03
# A start that misses by more than this is as good as blown up.
_WILD = 10.0
_FEWEST_VALUES, _ROUGH_VALUES = 10, 20_000
_NUDGE = 1e-6
# The values of the states that are solved at once, beyond which they leave the cache.
_PART_VALUES = 2**17
# Even steps may add this share of the misfit, and single precision serves down to this misfit.
_TIME_SHARE, SINGLE_PRECISION = 0.3, 1e-3
_FEWEST_STEPS, _HALVINGS = 16, 8
# Weights × grid values × steps in one Jacobian: what windows aim for, and the most that is tried.
WINDOWS_WORK, MOST_WORK = 3e7, 2e8


@dataclass
class Fit:
    """A least-squares problem. Its copies by `replace` share the unknowns, which a fit changes.

    Attributes:
        readout: The part of the closure that is fitted, if any is.
        cutoff: The frequency above which the misses of records are left out.
        step: An even step to take, in place of chosen ones.
    """

    problem: Problem
    observations: Observations
    stepping: Stepping
    constants: Constants
    closure: ClosureTerm | None = None
    readout: Readout | None = None
    readout_prior: Prior | None = None
    window: int | None = None
    team: Team = ALONE
    watch: Watcher = unwatched
    fields: Fields = field(default_factory=Fields)
    beliefs: Mapping[str, Belief] = field(default_factory=dict)
    cutoff: float | None = None
    step: float | None = None
    dtype: torch.dtype = torch.float64
    device: torch.device = CPU

    @torch.no_grad()
    def run(self, *, is_near: bool = False) -> None:
        """Fits the constants and the readout, with the fields as they are.

        `is_near` says that it starts from a fit to most of the same observations.
        """
        # Where to fall back to, latest first, if a longer horizon blows up.
        earlier = [self.point, self.prior().centre]
        if self.window is None and not is_near and self.roughly().misfit() > _NEARLY_FITS:
            for shorter in progress([*self.roughly().growing()], "fitting on a growing window"):
                with suppress(BlowUpError):
                    shorter.descend(earlier, final=False)
                    earlier.insert(0, self.point)
        try:
            self.descend(earlier, final=True)
        except BlowUpError as error:
            raise BlowUpError(f"The fit found no stable start. {error}") from None

    def roughly(self) -> "Fit":
        seen = self.observations.thinned(_ROUGH_VALUES)
        return replace(self, stepping=self.stepping.loosened(ROUGH_TOLERANCE), observations=seen)

    def growing(self) -> Iterator["Fit"]:
        """The same on ever longer times, from the first that holds enough values."""
        times = self.observations.times
        for end in times.max() * np.array(_HORIZONS):
            seen = self.observations.until(end)
            if len(seen.after_start()) >= min(
                len(times), _FEWEST_VALUES * (1 + len(self.constants))
            ):
                yield replace(self, observations=seen)

    def at_level(self, misfit: float) -> "Fit":
        """With steps that are no shorter than such a misfit calls for."""
        tolerance = min(ROUGH_TOLERANCE, _TOLERANCE_PER_MISFIT * misfit)
        return replace(self, stepping=self.stepping.loosened(tolerance))

    @torch.no_grad()
    def misfit(self) -> float:
        """The relative error on the observations, of whole trajectories and not of windows."""
        try:
            return root_mean_square(replace(self, window=None).paced()[1])
        except BlowUpError:
            return np.inf

    def paced(self) -> tuple["Fit", np.ndarray]:
        """A fit of fields with no more steps or digits than show in its misses, and those."""
        if not self.problem.unknown_fields:
            return self, self.all_misses()
        if not self.is_costly:
            misses = (rough := self.at_level(np.inf)).all_misses()
            fit = self.at_level(10 * root_mean_square(misses))
            return fit, misses if fit.stepping == rough.stepping else fit.all_misses()
        if (single := self.in_single_precision()) is not self:
            fit = single._evenly()
            if root_mean_square(misses := fit.all_misses()) > SINGLE_PRECISION:
                return fit, misses
        return (fit := self._evenly()), fit.all_misses()

    def _evenly(self) -> "Fit":
        """Halves the stable step for as long as that changes the first few states' misses."""
        if self.stepping.is_given:
            return self
        fit, coarse = self.at_stable_step(), None
        for _ in range(_HALVINGS):
            finer, fine = replace(fit, step=(fit.step or 0) / 2), None
            with suppress(BlowUpError):
                coarse = fit.first_part().all_misses() if coarse is None else coarse
                fine = finer.first_part().all_misses()
                allowed = max(_TIME_SHARE * root_mean_square(fine), self.stepping.tolerance or 0)
                if root_mean_square(fine - coarse) <= allowed:
                    break
            fit, coarse = finer, fine
        return fit

    def at_stable_step(self) -> "Fit":
        """With the longest even step that the unknowns allow as they stand."""
        discrete, end = self.system().discrete, float(self.observations.times.max())
        problem = replace(discrete.problem, times=np.array([0, end]), t_train=end)
        first = self.first_states()[:, : len(problem.samples)]
        stable = replace(self.stepping, step=None, substeps=None, tolerance=None)
        found = choose_time_grid(direct_system(discrete.posing(problem)), first, stable)
        step = min(float(found.steps.max()), end / _FEWEST_STEPS, self.step or np.inf)
        stepping = replace(self.stepping, integrator=found.stepping.integrator)
        return replace(self, stepping=stepping, step=step)

    @property
    def is_linear(self) -> bool:
        """Whether only the initial state of a linear equation is unknown, which has one minimum."""
        equation = self.problem.equation
        bounds = [member.belief.bounds for member in self.fields.members]
        if len(self.point) or self.fields.coefficients or self.closure or np.isfinite(bounds).any():
            return False
        return all(degree(rate, equation.state) <= 1 for rate in equation.rates)

    def in_single_precision(self) -> "Fit":
        """If that can hold the problem."""
        first = self.first_states()[:, : len(self.problem.samples)]
        is_held = not self.closure and not why_double(self.system().discrete, first)
        return replace(self, dtype=torch.float32) if is_held else self

    @property
    def is_costly(self) -> bool:
        """Whether its states overflow a processor's cache."""
        return self.count * self._state_values > _PART_VALUES

    @property
    def _state_values(self) -> int:
        return len(self.problem.equation.state) * prod(self.problem.points)

    def _shares(self) -> list[np.ndarray]:
        """The observed samples, in parts that are solved one after another."""
        samples = np.unique(self.observations.sample)
        if self.device.type != "cpu" or not self.problem.unknown_fields:
            return [samples]
        each = max(1, _PART_VALUES // (len(self.fields.starts) * self._state_values))
        return np.array_split(samples, -(-len(samples) // each))

    def first_part(self) -> "Fit":
        seen = self.observations
        return replace(self, observations=seen.where(np.isin(seen.sample, self._shares()[0])))

    def parts(self) -> list[tuple[np.ndarray, Segments]]:
        """Which values each part holds, and its segments."""
        experiment, samples = self.experiment(), self.observations.sample
        return [
            (np.isin(samples, own), experiment.whole(own, cutoff=self.cutoff))
            for own in self._shares()
        ]

    def all_misses(self) -> np.ndarray:
        if self.window:
            return self.misses(self.segments())
        misses = np.empty(len(self.observations))
        for rows, segments in self.parts():
            misses[rows] = self.misses(segments)
        return misses

    @property
    def point(self) -> np.ndarray:
        return np.append(list(self.constants.values()), self.readout.values if self.readout else [])

    @property
    def sizes(self) -> np.ndarray:
        """What a change in each constant is relative to."""
        starts = self.problem.equation.unknowns
        return np.array(
            [max(abs(v), 1e-3 * abs(starts[n])) or 1.0 for n, v in self.constants.items()]
        )

    def prior(self, width: float = np.inf) -> Prior:
        centre, widths = self.point[: len(self.constants)], width * self.sizes
        bounds = [self.beliefs.get(name, Belief()).bounds for name in self.constants]
        if self.readout and (weights := self.readout_prior):
            centre, widths = np.append(centre, weights.centre), np.append(widths, weights.width)
        bounds += [Belief().bounds] * (len(centre) - len(bounds))
        return Prior(centre, widths, *np.reshape(bounds, (-1, 2)).T)

    def system(self) -> System:
        problem = self.fields.applied(self.problem.with_constants(self.constants))
        discrete = Discretisation(problem, self.dtype, self.device)
        return direct_system(discrete).closed_by(self.closure)

    def first_states(self) -> State:
        problem = self.problem.with_constants(self.constants)
        return self._posed(problem, np.arange(self.count), self.fields.tensors())[1]

    def experiment(self) -> Experiment:
        how: Any = {"initial": self.first_states(), "starts": self.fields.starts, "step": self.step}
        return Experiment(self.system().discrete, self.observations, self.stepping, **how)

    @property
    def count(self) -> int:
        """How many segments there are, if they are no windows."""
        return len(self.fields.starts) * len(self.problem.samples)

    def segments(self) -> Segments:
        experiment = self.experiment()
        if self.window is None:
            return experiment.whole(cutoff=self.cutoff)
        states = len(self.problem.samples)
        one = experiment.windows(np.zeros(1, int), np.zeros(1), self.window)
        count = int(np.clip(WINDOWS_WORK / (one.work * max(1, len(self.point))), 32, 256))
        positions = (np.arange(count) + 0.5) / count
        return experiment.windows(np.arange(count) % states, positions, self.window)

    def misses(self, segments: Segments) -> np.ndarray:
        return finite(self.misses_at(segments, self.constants, self.fields.tensors())[0])

    def misses_at(
        self,
        segments: Segments,
        constants: Mapping[str, float | Tensor],
        amplitudes: Sequence[Tensor],
    ) -> Float[Tensor, "copy value"]:
        """For other values of the unknowns, which gradients reach. See `Fields.tensors`."""
        problem = self.problem.with_constants(constants)
        if segments.numbers is None or (seen := segments.seen) is None:
            return segments.misses(direct_system(Discretisation(problem)).closed_by(self.closure))
        batch, initial = self._posed(problem, segments.numbers, amplitudes)
        rollout = Rollout(direct_system(batch).closed_by(self.closure), segments.time_grid.stepping)
        shift = None
        if problem.equation.learns_wall_values:
            now, given = (
                torch.stack(
                    torch.broadcast_tensors(*lifts_at(p, seen.sample, seen.times, seen.coordinates))
                )
                for p in (problem, problem.with_constants(problem.equation.unknowns))
            )
            shift = (now - given)[seen.component, np.arange(len(seen))] / torch.tensor(seen.scales)
            shift = shift.to(initial)
        return segments.misses_from(rollout, initial, shift=shift)

    def _posed(
        self, problem: Problem, numbers: np.ndarray, amplitudes: Sequence[Tensor]
    ) -> tuple[Discretisation, State]:
        """A batch that holds each copy of these segments, and where they start."""
        states = self.fields.first_states(problem, amplitudes)[:, :, numbers.tolist()]
        copies = max(map(len, amplitudes), default=1)
        samples = np.take(problem.samples, np.tile(numbers, copies), mode="wrap").tolist()
        batch = self.fields.applied(problem, amplitudes, len(numbers)).select(samples)
        discrete = Discretisation(batch, self.dtype, self.device)
        states = states.expand(-1, copies, *states.shape[2:]).flatten(1, 2)
        return discrete, discrete.spaces.projection(problem.modes)(
            states.to(self.device, self.dtype)
        )

    def columns(self, segments: Segments, misses: np.ndarray) -> np.ndarray:
        """Those of the Jacobian for the constants and the readout."""
        columns = [np.zeros((len(misses), 0))]
        nudges = (_NUDGE if self.dtype == torch.float64 else _NUDGE**0.5) * self.sizes
        for (name, value), nudge in zip(self.constants.items(), nudges, strict=True):
            nudged = replace(self, constants=self.constants | {name: value + float(nudge)})
            columns.append((nudged.misses(segments) - misses)[:, None] / nudge)
        if self.readout:
            if segments.numbers is not None:
                segments = replace(segments, initial=self.first_states()[:, segments.numbers])
            columns.append(self.readout.jacobian(self.system(), segments, self.team))
        return np.hstack(columns)

    def move(self, point: np.ndarray) -> "Fit":
        self.constants.update(zip(list(self.constants), point.tolist(), strict=False))
        if self.readout:
            self.readout.values = point[len(self.constants) :]
        return self

    def _stable_start(self, candidates: list[np.ndarray]) -> Segments:
        for point in candidates[:-1]:
            with suppress(BlowUpError):
                if np.abs(self.move(point).misses(segments := self.segments())).mean() < _WILD:
                    return segments
        return self.move(candidates[-1]).segments()

    def descend(self, candidates: list[np.ndarray], *, final: bool) -> None:
        segments = self._stable_start(candidates)
        # A short horizon may say little about a constant, which must then stay where it is.
        prior = self.prior(np.inf if final else 0.5)
        enough, floor = (0.02, 1e-6) if self.readout else (1e-6, 1e-10)
        best, _ = minimise(
            lambda point: self.move(point).misses(segments),
            lambda point, misses: Jacobian(self.move(point).columns(segments, misses)),
            self.point,
            prior,
            enough=enough if final else 0.2,
            floor=floor if final else ROUGH_TOLERANCE,
            iterations=20 if final else 5,
            on_step=self.show,
        )
        self.move(best)

    def show(self, misses: np.ndarray) -> None:
        figures = {"misfit": root_mean_square(misses), **self.constants}
        self.watch({f"least_squares/{name}": value for name, value in figures.items()})


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def finite(misses: Tensor) -> np.ndarray:
    values = misses.detach().cpu().double().numpy()
    if not np.abs(values).max() < 1e100:
        raise BlowUpError("The solution blew up while it was being fitted.")
    return values
