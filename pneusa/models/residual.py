"""What PNeuSA and NeuSA share: a network that is trained on the equation's residual."""

from functools import partial
from typing import Any

from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.learning.closure_training import ResidualObjective, Windows, exact_support
from pneusa.learning.residual import ResidualLoss
from pneusa.models.base import Model
from pneusa.problem.problem import Problem


class ResidualModel(Model):
    """A model that adds ε times a network to known terms, and trains it on the paper's Eq. 8.

    Args:
        window: Time steps in a training window; null rolls out whole trajectories.
        rollout_gradients: Differentiate through the rollout. By default only whole trajectories do.
        refresh_every: Training steps between rollouts of the trajectory that windows start from.
    """

    objective: ResidualObjective | None

    def __init__(
        self,
        *,
        window: int | None = None,
        rollout_gradients: bool | None = None,
        refresh_every: int = 100,
        **model: Any,
    ) -> None:
        super().__init__(**model)
        self.windows = Windows.read(window, rollout_gradients, refresh_every)

    def residual_objective(
        self, weight: float, candidates: tuple[float, ...] = ()
    ) -> ResidualObjective:
        """With this weight on the closure, and a guard that chooses among the `candidates`."""
        assert self.closure is not None
        simulator, team, held_out = self.simulator, self.team, self.data.val_problem

        def loss_of(problem: Problem) -> ResidualLoss:
            return ResidualLoss(
                simulator, self.discretise(problem.until(problem.t_train)), weight, team
            )

        validating = partial(loss_of, held_out) if held_out else None
        given = (self.windows, candidates, exact_support(simulator), validating, self.watch)
        return ResidualObjective(loss_of(self.data.problem), self.closure, *given)

    def needs_optimiser(self) -> bool:
        if exact_support(self.simulator) is None:
            return True
        outcome = "No optimiser runs, and no learning rate is used."
        if self.must_optimise:
            outcome = (
                "The optimiser's steps add nothing: without trainer.max_steps, none are taken."
            )
        self.say(f"Least squares recovers this equation's polynomial remainder. {outcome}")
        return self.must_optimise

    def start_training(self) -> None:
        assert self.objective is not None
        if (states := len(self.data.problem.samples)) < (devices := self.trainer.world_size):
            self.say(
                f"{devices} devices will help little: each repeats the rollouts of the {states} "
                "training state(s), and they share only the windows and the least squares' sums."
            )
        self.objective.start(is_new=not self.trained_steps)

    def check_devices(self, data: Custom, devices: int) -> None:
        states = len(data.problem.samples)
        if self.windows.steps is None and states < devices:
            raise InputError(
                f"{devices} devices can't share {states} whole trajectory(ies): each would repeat "
                "the other's work. Use --trainer.devices 1, more --data.train_states, or "
                "--model.window to share time windows."
            )

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"trajectory_weights": self.windows.weights}

    def restore_state(self, state: dict[str, Any]) -> None:
        super().restore_state(state)
        self.windows.weights = state["trajectory_weights"]
