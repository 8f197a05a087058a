"""The equation solved at the target resolution, with whatever the data add to it."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from math import inf
from typing import Any

from torch import nn

from pneusa.data import Custom
from pneusa.discovery.candidates import Library
from pneusa.discovery.objective import DiscoveryObjective
from pneusa.errors import InputError, warn
from pneusa.evaluation.baselines import baselines, surviving
from pneusa.evaluation.evaluate import Solved, timed_solve
from pneusa.inverse.bands import bands
from pneusa.inverse.estimate import Constants
from pneusa.inverse.fit import ROUGH
from pneusa.inverse.history import History
from pneusa.inverse.observed import ObservedObjective, Split
from pneusa.inverse.report import FitReport, as_learned
from pneusa.models.base import Model
from pneusa.networks.local import linear_readout
from pneusa.perturbative.objective import Validation
from pneusa.problem.conditions import check_conditions
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.problem.settings import count
from pneusa.solvers.methods import DirectMethod
from pneusa.solvers.step_control import even_stepping
from pneusa.solvers.time_grid import TimeGrid

_FINER_THAN_DATA = 30


class Direct(Model):
    """A plain spectral solve, ∂t h = F(h) + F_θ, that is fitted to observations where it can be.

    It fits the constants, coefficients and initial states in `data.learn`, and a closure F_θ if it
    is given one. With `discover`, it finds the terms that the equation lacks instead.

    Args:
        closure: A network for what the equation lacks, or for what the grid can't resolve.
        inputs: Expressions that the closure sees; by default the fields and their first two
            derivatives along each axis.
        targets: The fields whose rates the closure adds to; by default all.
        window_intervals: How many intervals between observed states a training window spans;
            null rolls out whole trajectories, which any observations allow.
        discover: Find missing terms from snapshots: true, or the candidates' highest derivative,
            their degree and further terms, as in {order: 4, degree: 3, functions: [sin(u)]}.
        guard: Answer with the equation as given if that fits held-out observations better.
    """

    objective: ObservedObjective | DiscoveryObjective | None
    learns_from_data = True

    def __init__(
        self,
        *,
        closure: nn.Module | None = None,
        inputs: list[str | int] | None = None,
        targets: list[str] | None = None,
        window_intervals: int | None = None,
        discover: bool | dict[str, Any] = False,
        guard: bool = True,
        **training: Any,
    ) -> None:
        super().__init__(**training)
        self.window, self.guard = window_intervals, guard
        if window_intervals is not None:
            self.window = count(window_intervals, "model.window_intervals", 1)
        for name, value in (("inputs", inputs), ("targets", targets)):
            if value is not None and not (value and closure is not None):
                raise InputError(f"model.{name} needs a model.closure and at least one entry.")
        self.library = Library.read(discover)
        if self.library and (closure is not None or self.window):
            raise InputError(
                "model.discover takes no model.closure and no model.window_intervals. Drop one."
            )
        self.simulation, self.closure = DirectMethod(inputs, targets), closure
        self.method = "direct" if closure is None else "closure"
        self.automatic_optimization = closure is not None
        self._split, self.validates_slowly = Split(self.window), bool(linear_readout(closure))
        self.fit_report: FitReport | None = None
        # Of a fit that has not finished; see `History`.
        self.iterates: dict[str, dict[str, Any]] = {}
        # The time step, and for unresolved scales the grid, that the closure was trained with.
        self._trained_stepping: dict[str, Any] | None = None
        self._trained_points: tuple[int, ...] | None = None
        self.save_hyperparameters(ignore=["closure"], logger=False)

    @property
    def kept(self) -> FitReport | None:
        """What was learned, unless the guard has dropped it."""
        found = self.fit_report
        return None if self.guard and found and found.guard and not found.guard["helps"] else found

    @property
    def constants(self) -> Constants:
        """Those in `data.learn`: as fitted, or else as given."""
        return dict(self.kept.constants if self.kept else self.data.problem.equation.unknowns)

    @property
    def is_scored(self) -> bool:
        """A finer solve of an equation that had to be learned is no truth to score against."""
        data = self.data
        return super().is_scored and bool(
            data.truth or data.fine_axes or self.why_no_training(data)
        )

    @property
    def is_estimated(self) -> bool:
        """The finer solve has no closure, and can't judge fitted constants on its own."""
        is_judged = self.is_scored or self.why_no_training(self.data)
        return super().is_estimated and self.closure is None and bool(is_judged)

    def setup(self, stage: str) -> None:
        # Beside observations, the data leave room for the conditions of terms yet to be found.
        if self.data.observations is not None and not self.library:
            check_conditions(self.data.problem)
        super().setup(stage)

    def as_known(self, problem: Problem) -> Problem:
        if self.closure is not None or self.library:
            raise InputError(
                f"data.axes.{problem.chosen[0]} needs points: no grid can be chosen for an "
                "equation whose terms are yet to be learned."
            )
        return as_learned(problem, self.kept)

    @property
    def grid_tolerance(self) -> float | None:
        """A fit refines a rough grid as it needs, and its answer is no better than its misfit."""
        if self.why_no_training(self.data):
            return self.stepping.tolerance
        misfit = self.kept.fit.get("direct", inf) if self.kept else inf
        return self.stepping.loosened(min(ROUGH, misfit / _FINER_THAN_DATA)).tolerance

    def least_points(self) -> Mapping[str, int]:
        return self.kept.points if self.kept else {}

    def why_no_training(self, data: Custom) -> str | None:
        learns = self.closure is not None or self.library or data.problem.has_unknowns
        return None if learns else "a direct solve has no parameters"

    def check_devices(self, data: Custom, devices: int) -> None:
        shared = self.closure is not None and (self.window or len(data.problem.samples) >= devices)
        if devices > 1 and not shared:
            raise InputError("This fit has too little to share. Use --trainer.devices 1.")

    def discretise(self, problem: Problem) -> Discretisation:
        return super().discretise(as_learned(problem, self.kept))

    def needs_optimiser(self) -> bool:
        if self.closure is None and (self.optimisation.optimizer or self.optimisation.lr_scheduler):
            raise InputError(
                "Least squares fits data.learn. Remove --optimizer and --lr_scheduler."
            )
        if self.library and self.data.observations is None:
            raise InputError("model.discover needs snapshots. Give them as data.observations.")
        problem = self.data.problem
        is_unused = problem.unknown_fields and self.closure is None
        if self.window and (is_unused or problem.learns_wall_values):
            raise InputError(
                "model.window_intervals starts from observed states, which leaves no room for "
                "learned fields or wall values. Remove it: the fit chooses its own segments."
            )
        return self.closure is not None

    def make_objective(self) -> ObservedObjective | DiscoveryObjective:
        problem, simulator, steps = self.training_problem(), self.simulator, self.trainer.max_steps
        if self.closure is not None:
            asked = self.stepping.as_trained(self._trained_stepping)
            simulator.stepping = even_stepping(Discretisation(problem), asked)
        validates = self.data.observations is not None and self.trainer.limit_val_batches
        fraction = self.data.val_fraction if validates else 0.0
        if self.trained_steps and fraction > self._split.fraction:
            self.say(
                f"The checkpoint has trained on all but {self._split.fraction:.0%} of the "
                f"observations, so data.val_fraction can't hold out {fraction:.0%}."
            )
        self._split.fraction = min(fraction, self._split.fraction if self.trained_steps else 1)
        history = History(self.iterates, self.watch)
        if self.library:
            how = (self._split.fraction, history, self.device)
            return DiscoveryObjective(simulator, self.data, self.library, *how)
        # Not the fitted constants, so that a resumed run goes on as if unbroken.
        start = dict(problem.equation.unknowns) if self.closure is not None else self.constants
        discrete = super().discretise(problem.with_constants(start))
        given = (start, self._split, steps if steps > 0 else inf, history, self.processes)
        return ObservedObjective(simulator, self.data, discrete, *given)

    def start_training(self) -> None:
        if self.closure is not None:
            assert isinstance(self.objective, ObservedObjective)
            self._trained_stepping = asdict(self.simulator.stepping)
            self._trained_points = self.data.problem.points if self.data.fine_axes else None
            self.objective.start(is_new=not self.trained_steps)
        if self.trainer.world_size > 1 and self.data.fine_axes:
            self.say("The devices share the fit, but one process makes its fine solves on the CPU.")

    def resume_training(self) -> None:
        self.fit_report = None

    def finish_training(self) -> None:
        assert self.objective is not None
        self.fit_report = self.objective.finish()
        self.iterates.clear()

    def validate(self) -> Validation:
        assert self.objective is not None
        return self.objective.validate(is_trained=not self.trainer.sanity_checking)

    def on_test_start(self) -> None:
        super().on_test_start()
        data = self.data
        self.simulator.stepping = self.stepping.as_trained(self._trained_stepping)
        if self.why_no_training(data):
            if data.observations is not None:
                warn(
                    "data.observations are unused: there is no data.learn, model.closure or "
                    "model.discover."
                )
        elif self.fit_report is None:
            warn("Training was cut short before its least squares. Resume it with `fit`.")
        for message in self.fit_report.warnings if self.fit_report else ():
            warn(message)
        if self.fit_report and (verdict := self.fit_report.guard) and not verdict["helps"]:
            outcome = (
                "The answer is the equation as given" if self.guard else "It is kept, as asked"
            )
            warn(
                f"The fit is worse than none: {verdict['reason']}. {outcome}. "
                "Observe more, learn less, or for a closure lower the learning rate."
            )
        is_dropped = self.fit_report and not self.kept
        self.simulator.epsilon = float(self.closure is not None and not is_dropped)
        if self._trained_points not in (None, data.problem.points):
            warn(f"The closure stands in for what {self._trained_points} points miss, not these.")

    def first_solve(self, discrete: Discretisation) -> tuple[Solved, TimeGrid]:
        # If this blows up, the message still gives what was fitted.
        learned = [f"{name} = {value:.6g}" for name, value in self.constants.items()]
        learned += [*(self.kept.fields if self.kept else ())]
        learned += (
            self.kept.discovery["terms"].values() if self.kept and self.kept.discovery else []
        )
        learned += ["the closure"] * bool(self.simulator.epsilon)
        label = f"solve with {', '.join(learned)}" if learned else "direct solve"
        solved, time_grid = timed_solve(self.method, self.simulator, discrete, label)
        if self.kept:
            found = bands(discrete.problem, self.stepping, self.kept, self.data.output_times)
            solved = replace(solved, bands=found)
        return solved, time_grid

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        if not self.is_scored:
            return
        given = self.data.test_problem.select(discrete.problem.samples)
        formula = self.kept.formula if self.kept else None
        yield from baselines(discrete, given, time_grid, self.simulator.feature_map, formula)
        # The steps are those of the equation as given, which discovered terms may not survive.
        if self.fit_report and not self.kept and not self.fit_report.discovery:
            dropped = discrete.posing(as_learned(given, self.fit_report))
            closure = self.simulator.closure_term(dropped, 1.0)
            yield surviving("unguarded", dropped, time_grid, closure)

    def saved_state(self) -> dict[str, Any]:
        # The keys are those of the checkpoint's format.
        return super().saved_state() | {
            "findings": self.fit_report and asdict(self.fit_report),
            "stepping": self._trained_stepping,
            "points": self._trained_points,
            "wiring": self._features(),
            "val_fraction": self._split.fraction,
            "optimised_weights": self._split.weights,
        }

    def iteration_state(self) -> dict[str, Any]:
        return super().iteration_state() | {"iterates": self.iterates}

    def restore_state(self, state: dict[str, Any]) -> None:
        if state["wiring"] != self._features():
            raise InputError(
                f"The checkpoint's closure maps {state['wiring']}. Use the same model.inputs and "
                "model.targets, or train anew."
            )
        super().restore_state(state)
        self.fit_report = state["findings"] and FitReport(**state["findings"])
        self._trained_stepping, self._trained_points = state["stepping"], state["points"]
        self._split = Split(self.window, state["val_fraction"], state["optimised_weights"])
        self.iterates = state["iterates"]

    def _features(self) -> str:
        layout = self.simulator.feature_map and self.simulator.feature_map.layout(())
        return f"{', '.join(layout.inputs)} to {', '.join(layout.targets)}" if layout else ""
