"""Perturbative-NeuSA: a background, its linearised correction, and ε times a learned closure."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from math import isfinite
from typing import Any

from torch import nn

from pneusa.data import Custom
from pneusa.errors import BlowUpError, InputError, warn
from pneusa.evaluation.diagnostics import structured_residual
from pneusa.evaluation.evaluate import Solved, timed
from pneusa.models.base import ResidualModel
from pneusa.networks import LocalClosure
from pneusa.perturbative.closure_training import ResidualObjective
from pneusa.perturbative.guard import Verdict
from pneusa.perturbative.objective import Validation
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.settings import positive
from pneusa.solvers.background import Interpolation, background_states
from pneusa.solvers.methods import PerturbativeMethod
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.time_grid import TimeGrid

# The paper's candidates. The closure is trained at the first.
_EPSILONS = (1.0, 0.5, 0.1)


class PNeuSA(ResidualModel):
    """Perturbative-NeuSA (Zhu and Yin): the solution as a cheap background b plus a perturbation w.

    The perturbation follows the equation linearised about b, and a network (the paper's Eq. 7):

        ∂t w = L w + C_bg(t) w + r_bg(t) + ε F_θ

    F_θ is trained to equal the remainder that the linearisation leaves out (Eqs. 6 and 8). With
    ε = 0 there is nothing to train.

    Args:
        epsilon: The closure's weight: 0 for none, or auto to let the guard choose.
        closure: The network; by default a LocalClosure.
        interpolation: How the background is interpolated between its steps.
        guard: Drop the closure unless it lowers the equation's residual in the training window.
        window: Time steps in a training window; null rolls out whole trajectories.
    """

    def __init__(
        self,
        epsilon: float | str = 1.0,
        *,
        closure: nn.Module | None = None,
        interpolation: Interpolation = "hermite",
        guard: bool = True,
        window: int | None = 2,
        **training: Any,
    ) -> None:
        super().__init__(window=window, **training)
        try:
            self.epsilon = epsilon if epsilon == "auto" else positive(epsilon, "", or_zero=True)
        except InputError:
            raise InputError(f"model.epsilon must be 0, positive or auto, not {epsilon}.") from None
        self._candidates = _EPSILONS if epsilon == "auto" else (float(self.epsilon),)
        self.method = "structured" if self.epsilon == 0 else "closure"
        self.simulation, self.guard = PerturbativeMethod(interpolation), guard
        self.closure = LocalClosure() if closure is None else closure
        self.verdict: Verdict | None = None
        self.save_hyperparameters(ignore=["closure"], logger=False)

    @property
    def keeps_closure(self) -> bool:
        return self.verdict is not None and (self.verdict.helps or not self.guard)

    def why_no_training(self, data: Custom) -> str | None:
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

    def make_objective(self) -> ResidualObjective:
        return self.residual_objective(self._candidates[0], self._candidates)

    def resume_training(self) -> None:
        self.verdict = None

    def finish_training(self) -> None:
        assert self.objective is not None
        self.verdict = self.objective.finish()

    def validate(self) -> Validation:
        assert self.objective is not None
        if self.is_training_on:
            self.finish()
        verdict = self.verdict or self.objective.judge()
        assert verdict is not None
        return self.objective.validate(verdict.epsilon if verdict.helps or not self.guard else 0.0)

    def on_test_start(self) -> None:
        super().on_test_start()
        if self.why_no_training(self.data) or self.divergence:
            return
        if self.verdict is None:
            warn("Training was cut short before its least squares. Resume it with `fit`.")
        elif self.epsilon not in ("auto", self.verdict.epsilon):
            warn(f"The closure was trained for ε = {self.verdict.epsilon:g}, not {self.epsilon}.")
        else:
            return
        self.verdict = self.make_objective().judge()

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        system, initial = self.simulator.pose(discrete, discrete.initial_state(), time_grid)
        history = system.background
        assert history is not None
        background = timed(
            "background",
            lambda: background_states(discrete, history, time_grid),
            after=history.seconds,
        )
        yield background

        def perturbation(method: str, weight: float) -> Solved:
            closed = system.closed_by(self.simulator.closure_term(discrete, weight))
            rollout = Rollout(closed, time_grid.stepping)
            label = "rollout with the closure" if weight else "ε=0 correction"
            return timed(
                method, lambda: rollout(initial, time_grid, label=label), after=background.seconds
            )

        def corrected(solved: Solved) -> Solved:
            return replace(solved, states=solved.states.add_(background.states))

        structured = perturbation("structured", 0.0)
        times = time_grid.until(discrete.problem.t_train).times
        residual = structured_residual(system, structured.states[:, : len(times)], times)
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
