"""Perturbative-NeuSA: a background, its linearised correction, and ε times a learned closure."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from math import isfinite
from typing import Any, Literal

import torch
from torch import nn

from pneusa.data.module import PDEData
from pneusa.errors import BlowUpError, InputError, warn
from pneusa.evaluation.diagnostics import structured_residual
from pneusa.evaluation.evaluate import Solved, timed
from pneusa.learning.guard import Guard, Verdict
from pneusa.learning.residual_loss import ResidualLoss
from pneusa.models.closure_model import ClosureModel, build_closure
from pneusa.networks import LocalClosure
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.solvers.background import background_states, initial_perturbation
from pneusa.solvers.closure import wire
from pneusa.solvers.history import History, Interpolation
from pneusa.solvers.system import perturbation_system
from pneusa.solvers.time_grid import TimeGrid

# The paper's candidates. The closure is trained at the first.
_EPSILONS = (1.0, 0.5, 0.1)


class PNeuSA(ClosureModel):
    """Perturbative-NeuSA.

    Args:
        epsilon: The closure's weight: 0 for none, or auto to let the guard choose.
        closure: The network; by default a LocalClosure.
        interpolation: How the background is interpolated between its steps.
        guard: Drop the closure unless it lowers the equation's residual in the training window.
        window: Time steps in a training window; null rolls out whole trajectories.
    """

    def __init__(
        self,
        epsilon: float | Literal["auto"] = 1.0,
        *,
        closure: nn.Module | None = None,
        interpolation: Interpolation = "hermite",
        guard: bool = True,
        window: int | None = 2,
        **training: Any,
    ) -> None:
        super().__init__(window=window, **training)
        if epsilon != "auto" and not (isinstance(epsilon, int | float) and 0 <= epsilon < 1e6):
            raise InputError(f"model.epsilon must be 0, positive or auto, not {epsilon}.")
        if interpolation not in ("hermite", "linear"):
            raise InputError(f"model.interpolation must be hermite or linear, not {interpolation}.")
        self.epsilon, self.interpolation, self.guard = epsilon, interpolation, guard
        self.closure = LocalClosure() if closure is None else closure
        self.verdict: Verdict | None = None
        self.save_hyperparameters(ignore=["closure"], logger=False)

    @property
    def method(self) -> str:
        return "structured" if self.epsilon == 0 else "closure"

    def build(self, problem: Problem) -> nn.Module:
        self.feature_map = wire(
            problem.equation, problem.equation.parts_with_remainder, background=True
        )
        if not self.feature_map.targets:
            self.closure = nn.Identity()
        return build_closure(self.closure, self.feature_map, problem.axes)

    def why_no_training(self, data: PDEData) -> str | None:
        if self.epsilon == 0:
            return "epsilon is 0"
        if all(part == 0 for part in data.problem.equation.parts_with_remainder):
            return "the equation is linear, so ε=0 leaves no remainder for a closure"
        return None

    def untrained_message(self) -> str:
        return (
            f"model.epsilon is {self.epsilon}, but the closure is untrained. Pass --ckpt_path "
            "RUN/checkpoints/last.ckpt from a `fit`, or --model.epsilon 0 to test without it."
        )

    def residual_loss(self, discrete: Discretisation, time_grid: TimeGrid) -> ResidualLoss:
        background = self._background(discrete, time_grid)
        weight = _EPSILONS[0] if self.epsilon == "auto" else self.epsilon
        system = perturbation_system(discrete, background).closed_by(self.term(weight))
        initial = initial_perturbation(discrete, background)
        return ResidualLoss(system, discrete.equation.remainder, initial, time_grid)

    def on_train_start(self) -> None:
        super().on_train_start()
        self.verdict = None

    def on_train_epoch_end(self) -> None:
        # Here and not at the end of training, so that Lightning's own checkpoint has the verdict.
        trainer = self.trainer
        last_epoch = self.current_epoch + 1 == trainer.max_epochs
        if last_epoch or trainer.should_stop or 0 <= trainer.max_steps <= self.global_step:
            self._judge(finish=True)
            self.count_training_time()

    def on_test_start(self) -> None:
        super().on_test_start()
        if self.why_no_training(self.data):
            return
        if self.verdict is None:
            self._judge(finish=True)
        elif self.epsilon not in ("auto", self.verdict.epsilon):
            warn(f"The closure was trained for ε = {self.verdict.epsilon:g}, not {self.epsilon}.")
            self._judge(finish=False)

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        yield from super().solves(discrete, time_grid)
        history = self._background(discrete, time_grid)
        system, initial = (
            perturbation_system(discrete, history),
            initial_perturbation(discrete, history),
        )
        background = timed(
            "background",
            lambda: background_states(discrete, history, time_grid),
            after=history.seconds,
        )
        yield background

        def perturbation(method: str, weight: float) -> Solved:
            closed = system.closed_by(self.term(1.0).weighted(weight))
            rollout = self.rollout(closed, time_grid)
            label = "rollout with the closure" if weight else "ε=0 correction"
            return timed(
                method, lambda: rollout(initial, time_grid, label=label), after=background.seconds
            )

        def corrected(solved: Solved) -> Solved:
            return replace(solved, states=solved.states.add_(background.states))

        structured = perturbation("structured", 0.0)
        training = len(time_grid.until(discrete.problem.t_train).outputs)
        residual = structured_residual(
            system, structured.states[:, :training], time_grid.times[:training]
        )
        structured.diagnostics["rho"] = residual.rho().cpu().numpy()
        if (band := self.data.interface()) is not None:
            share = residual.share_within(discrete.grid.tensor(band))
            structured.diagnostics["interface_fraction"] = share.cpu().numpy()
        yield (structured := corrected(structured))

        if self.epsilon == 0:
            return
        if self.verdict and self.keeps_closure:
            try:
                yield corrected(perturbation("closure", self.verdict.epsilon))
            except BlowUpError as error:
                raise BlowUpError(
                    f"{error} As ε=0 is stable, the closure may have left the states it "
                    "learned: raise --data.t_train or --data.train_states, or set ε to 0."
                ) from None
            return
        yield replace(structured, method="closure")
        if self.verdict:
            try:
                yield corrected(perturbation("unguarded", self.verdict.epsilon))
            except BlowUpError:
                warn("Without the guard, the closure would have blown up.")

    @property
    def keeps_closure(self) -> bool:
        return self.verdict is not None and (self.verdict.helps or not self.guard)

    def report(self) -> dict[str, Any]:
        if self.verdict is None or self.epsilon == 0:
            return super().report()
        guard = {"kept": self.keeps_closure, "enabled": self.guard, "reason": self.verdict.reason}
        numbers = {name: value for name, value in asdict(self.verdict).items() if isfinite(value)}
        return super().report() | {"guard": guard | numbers}

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"verdict": self.verdict and asdict(self.verdict)}

    def restore_state(self, state: dict[str, Any]) -> None:
        super().restore_state(state)
        self.verdict = state["verdict"] and Verdict(**state["verdict"])

    def _background(self, discrete: Discretisation, time_grid: TimeGrid) -> History:
        return self.data.background(
            discrete, time_grid, self.interpolation, compiled=self.compiled, stride=self.stride
        )

    @torch.no_grad()
    def _judge(self, *, finish: bool) -> None:
        loss = vars(self).get("_loss") or self.training_loss()
        guard, verdict = Guard(loss), None
        if finish and isinstance(self.closure, LocalClosure):
            trajectory = vars(self).get("_trajectory", loss.trajectory(0.0))
            verdict = guard.solve_readout(self.closure, trajectory)
        if verdict is None or self.epsilon == "auto":
            verdict = guard.choose(_EPSILONS if self.epsilon == "auto" else [self.epsilon])
        self.verdict = verdict
