"""The equation solved at the target resolution, with whatever the data add to it."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import asdict, replace
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from pneusa.data.batches import Batch
from pneusa.data.module import PDEData
from pneusa.errors import BlowUpError, InputError, warn
from pneusa.evaluation.baselines import baselines, unscored
from pneusa.evaluation.evaluate import Evaluation, Solved, evaluate, timed
from pneusa.learning.fitting import Fit, bound
from pneusa.learning.full_state import calibrate, closure_stepping, wire_full_state
from pneusa.learning.observation_loss import Experiment, ObservationLoss
from pneusa.learning.report import FitReport, finish
from pneusa.models.base import Model
from pneusa.models.closure_model import ClosureModel, build_closure
from pneusa.networks import LocalClosure
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.problem.settings import count
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid

# Training steps over which whole trajectories grow from a tenth of t_train to all of it.
_GROWING_STEPS = 200
# How often a local closure that blows up is halved before training gives up.
_RETREATS = 6


class Direct(ClosureModel):
    """A plain spectral solve. It fits the constants in `data.learn`, and a closure if given one.

    Args:
        closure: A network for what the equation lacks, or for what the grid can't resolve.
        inputs: Expressions that the closure sees; by default the fields and their first two
            derivatives along each axis.
        targets: The fields whose rates the closure adds to; by default all.
        window_intervals: How many intervals between observed states a training window spans;
            null rolls out whole trajectories, which any observations allow.
    """

    learns_from_data = True

    def __init__(
        self,
        *,
        closure: nn.Module | None = None,
        inputs: list[str | int] | None = None,
        targets: list[str] | None = None,
        window_intervals: int | None = None,
        **training: Any,
    ) -> None:
        if window_intervals is not None:
            count(window_intervals, "model.window_intervals", 1)
        super().__init__(
            window=window_intervals, rollout_gradients=True, refresh_every=1, **training
        )
        self.is_closed, self.inputs, self.targets = closure is not None, inputs, targets
        for name, value in (("inputs", inputs), ("targets", targets)):
            if value is not None and not (value and self.is_closed):
                raise InputError(f"model.{name} needs a model.closure and at least one entry.")
        if closure is not None:
            self.closure = closure
        self.fit_report: FitReport | None = None
        # The time step, and for unresolved scales the grid, that the closure was trained with.
        self._trained_stepping: Stepping | None = None
        self._trained_points: tuple[int, ...] | None = None
        self.save_hyperparameters(ignore=["closure"], logger=False)

    @property
    def method(self) -> str:
        return "closure" if self.is_closed else "direct"

    @property
    def is_scored(self) -> bool:
        """A finer solve of an equation that had to be learned is no truth to score against."""
        data = self.data
        return bool(data.series or data.fine_axes or self.why_no_training(data))

    def build(self, problem: Problem) -> nn.Module | None:
        if not self.is_closed:
            return None
        self.feature_map = wire_full_state(problem.equation, self.inputs, self.targets)
        return build_closure(self.closure, self.feature_map, problem.axes)

    def why_no_training(self, data: PDEData) -> str | None:
        learns = self.is_closed or data.problem.equation.unknowns
        return None if learns else super().why_no_training(data)

    def check_devices(self, data: PDEData, devices: int) -> None:
        shared = self.is_closed and (self.window or len(data.problem.samples) >= devices)
        if devices > 1 and not shared:
            raise InputError("This fit has too little to share. Use --trainer.devices 1.")

    def discrete(self, problem: Problem) -> Discretisation:
        return bound(
            super().discrete(problem), self.fit_report.constants if self.fit_report else {}
        )

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Constants are fitted by least squares, but Lightning wants an optimiser to count steps.
        return super().configure_optimizers() or torch.optim.SGD([nn.Parameter(torch.zeros(()))])

    def on_train_start(self) -> None:
        Model.on_train_start(self)
        observations = self.data.training_observations()
        if not self.is_closed:
            return
        problem = self.data.problem.until(self.data.problem.t_train)
        self._trained_stepping = stepping = closure_stepping(Discretisation(problem), self.stepping)
        self._trained_points = problem.points if self.data.fine_axes else None
        # Not the fitted constants, so that a resumed run goes on as if unbroken.
        experiment = Experiment(super().discrete(problem), observations, stepping)
        if isinstance(self.closure, LocalClosure):
            self.closure.resume_training()
            if not self.trained_steps:
                calibrate(
                    self.closure, self.feature_map, experiment, resolved=not self.data.fine_axes
                )
        system = direct_system(experiment.discrete).closed_by(self.term(1.0))
        rollout = Rollout(system, experiment.time_grid.integrator, compiled=self.compiled)
        self._loss: Any = ObservationLoss(experiment, rollout)
        # Windows start from observed states, so they need no trajectory of the model's.
        self._scale, self._trajectory, self.fit_report = 1.0, torch.empty(0), None

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self.is_closed:
            share = 0.1 + 0.9 * self.global_step / _GROWING_STEPS
            self._loss.horizon = share * self.data.problem.t_train

    def training_step(self, batch: Batch) -> Tensor:
        if not self.is_closed:
            self.trainer.should_stop = True
            return torch.zeros((), requires_grad=True)
        if isinstance(self.closure, LocalClosure) and self.trainer.world_size == 1:
            for _ in range(_RETREATS):
                with suppress(BlowUpError):
                    return super().training_step(batch)
                self.closure.readout.data /= 2
        return super().training_step(batch)

    def on_train_epoch_end(self) -> None:
        # Here and not at the end of training, so that Lightning's own checkpoint has the result.
        trainer = self.trainer
        last_epoch = self.current_epoch + 1 == trainer.max_epochs
        if last_epoch or trainer.should_stop or 0 <= trainer.max_steps <= self.global_step:
            fit = self.training_fit()
            self.fit_report = finish(fit, complete=self.data.observations is None)
            if fit.closure and isinstance(solved := fit.closure.function, nn.Module):
                self.closure.load_state_dict(solved.state_dict())
            self.count_training_time()

    def training_fit(self) -> Fit:
        """The model as it stands, in double precision, and what it is trained on."""
        problem = self.data.problem.until(self.data.problem.t_train)
        constants = dict(
            self.fit_report.constants if self.fit_report else problem.equation.unknowns
        )
        fit = Fit(problem, self.data.training_observations(), self._stepping(), constants)
        if self.is_closed:
            fit.closure = ClosureTerm(self.feature_map, deepcopy(self.closure).cpu().double(), 1.0)
        return replace(fit, window=self.window)

    def on_test_start(self) -> None:
        super().on_test_start()
        data = self.data
        if self.why_no_training(data):
            if data.observations is not None:
                warn("data.observations are unused: there is no data.learn and no model.closure.")
        elif self.fit_report is None:
            warn("Training was cut short before its least squares. Resume it with `fit`.")
        for message in self.fit_report.warnings if self.fit_report else ():
            warn(message)
        if self._trained_points not in (None, data.problem.points):
            warn(f"The closure stands in for what {self._trained_points} points miss, not these.")

    def test_step(self, samples: Tensor, batch_idx: int) -> None:
        if batch_idx % self.trainer.world_size != self.global_rank:
            return
        data = copy(self.data)
        discrete = self.discrete(data.test_problem.select(samples.tolist()))
        time_grid = data.time_grid(discrete, self._stepping())
        solves = self.solves(discrete, time_grid)
        # The finer solve has no closure.
        data.estimate_error = data.estimate_error and not self.is_closed
        score = evaluate if self.is_scored else unscored
        self._batches.append(score(data, discrete, time_grid, solves, self.method))

    def on_test_epoch_end(self) -> None:
        if self.is_scored:
            return super().on_test_epoch_end()
        shares: list[Any] = [self._batches] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, self._batches)
        self.evaluation = Evaluation.joining([batch for share in shares for batch in share])

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        system = direct_system(discrete).closed_by(self.term(1.0) if self.is_closed else None)
        rollout = self.rollout(system, time_grid)
        # If this blows up, the message still gives what was fitted.
        learned = [f"{name} = {float(value):.6g}" for name, value in discrete.unknowns.items()]
        learned += ["the closure"] * self.is_closed
        label = f"solve with {', '.join(learned)}" if learned else "direct solve"
        yield timed(self.method, lambda: rollout(discrete.initial_state(), time_grid, label=label))
        if self.is_scored:
            yield from baselines(
                discrete, time_grid, self.feature_map if self.is_closed else None, self.fit_report
            )

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {
            "findings": self.fit_report and asdict(self.fit_report),
            "stepping": self._trained_stepping and asdict(self._trained_stepping),
            "points": self._trained_points,
            "wiring": self._wiring_names(),
        }

    def restore_state(self, state: dict[str, Any]) -> None:
        if state["wiring"] != self._wiring_names():
            raise InputError(
                f"The checkpoint's closure maps {state['wiring']}. Use the same model.inputs and "
                "model.targets, or train anew."
            )
        super().restore_state(state)
        self.fit_report = state["findings"] and FitReport(**state["findings"])
        self._trained_stepping = state["stepping"] and Stepping(**state["stepping"])
        self._trained_points = state["points"]

    def _wiring_names(self) -> str:
        layout = self.feature_map.layout(()) if self.is_closed else None
        return f"{', '.join(layout.inputs)} to {', '.join(layout.targets)}" if layout else ""

    def _stepping(self) -> Stepping:
        asked, trained = self.stepping, self._trained_stepping
        if trained is None:
            return asked
        steps = asked if asked.step or asked.substeps else trained
        return replace(steps, integrator=asked.integrator or trained.integrator)
