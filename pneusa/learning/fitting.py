"""Fits constants and a local closure's readout through the solver, in double precision."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.learning.least_squares import Prior, minimise
from pneusa.learning.objective import Watcher, unwatched
from pneusa.learning.readout import Readout
from pneusa.learning.segments import Experiment, Segments
from pneusa.numerics.sharing import ALONE, Team
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.progress import progress
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping

Constants = dict[str, float]

# Over a short time the misses are nearly linear in the unknowns, so there is one minimum; each
# horizon starts from the last one's.
_HORIZONS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
_ROUGH_TOLERANCE = 1e-3
# A relative misfit below which no growing horizon is needed.
_NEARLY_FITS = 0.03
# A start that misses by more than this is as good as blown up.
_WILD = 10.0
_FEWEST_VALUES, _ROUGH_VALUES = 10, 20_000
_NUDGE = 1e-6
# Weights × grid values × steps in one Jacobian: what windows aim for, and the most that is tried.
WINDOWS_WORK, MOST_WORK = 3e7, 2e8


@dataclass
class Fit:
    """A least-squares problem. `run` changes `constants`, and the closure if it has a `readout`."""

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

    @torch.no_grad()
    def run(self, *, is_near: bool = False) -> None:
        """`is_near` says that it starts from a fit to most of the same observations."""
        rough = replace(self, stepping=self.stepping.loosened(_ROUGH_TOLERANCE))
        rough.observations = self.observations.thinned(_ROUGH_VALUES)
        # Where to fall back to, latest first, if a longer horizon blows up.
        earlier = [self.point, self.prior().centre]
        if self.window is None and not is_near and rough.misfit() > _NEARLY_FITS:
            times = rough.observations.times
            for end in progress(times.max() * np.array(_HORIZONS), "fitting on a growing window"):
                seen = rough.observations.until(end)
                if len(seen) >= min(len(times), _FEWEST_VALUES * (1 + len(self.constants))):
                    with suppress(BlowUpError):
                        replace(rough, observations=seen)._descend(earlier, final=False)
                        earlier.insert(0, self.point)
        try:
            self._descend(earlier, final=True)
        except BlowUpError as error:
            raise BlowUpError(f"The fit found no stable start. {error}") from None

    @torch.no_grad()
    def misfit(self) -> float:
        """The relative error of whole trajectories on the observations."""
        try:
            return float(np.sqrt(np.mean(self.misses(replace(self, window=None).segments()) ** 2)))
        except BlowUpError:
            return np.inf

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
        if self.readout is None or (weights := self.readout_prior) is None:
            return Prior(centre, widths)
        return Prior(np.append(centre, weights.centre), np.append(widths, weights.width))

    def system(self) -> System:
        discrete = Discretisation(self.problem.with_constants(self.constants))
        return direct_system(discrete).closed_by(self.closure)

    def segments(self) -> Segments:
        experiment = Experiment(self.system().discrete, self.observations, self.stepping)
        if self.window is None:
            return experiment.whole()
        states = len(self.problem.samples)
        one = experiment.windows(np.zeros(1, int), np.zeros(1), self.window)
        count = int(np.clip(WINDOWS_WORK / (one.work * max(1, len(self.point))), 32, 256))
        positions = (np.arange(count) + 0.5) / count
        return experiment.windows(np.arange(count) % states, positions, self.window)

    def misses(self, segments: Segments) -> np.ndarray:
        misses = segments.misses(self.system())[0].numpy()
        if not np.abs(misses).max() < 1e100:
            raise BlowUpError("The solution blew up while it was being fitted.")
        return misses

    def jacobian(self, segments: Segments, misses: np.ndarray) -> np.ndarray:
        columns = []
        for (name, value), nudge in zip(self.constants.items(), _NUDGE * self.sizes, strict=True):
            nudged = replace(self, constants=self.constants | {name: value + float(nudge)})
            columns.append((nudged.misses(segments) - misses)[:, None] / nudge)
        if self.readout:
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

    def _descend(self, candidates: list[np.ndarray], *, final: bool) -> None:
        segments = self._stable_start(candidates)
        # A short horizon may say little about a constant, which must then stay where it is.
        prior = self.prior(np.inf if final else 0.5)
        enough, floor = (0.02, 1e-6) if self.readout else (1e-6, 1e-10)
        best = minimise(
            lambda point: self.move(point).misses(segments),
            lambda point, misses: self.move(point).jacobian(segments, misses),
            self.point,
            prior,
            enough=enough if final else 0.2,
            floor=floor if final else _ROUGH_TOLERANCE,
            iterations=20 if final else 5,
            on_step=self._show,
        )
        self.move(best)

    def _show(self, misses: np.ndarray) -> None:
        figures = {"misfit": float(np.sqrt(np.mean(misses**2))), **self.constants}
        self.watch({f"least_squares/{name}": value for name, value in figures.items()})
