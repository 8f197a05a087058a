"""NeuSA: a fixed linear prior plus ε times a network."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from pneusa.data import Custom
from pneusa.equations.operators import TIME
from pneusa.evaluation.evaluate import Solved, timed
from pneusa.models.base import ResidualModel
from pneusa.networks import SpectralMLP, TransposeNetwork
from pneusa.perturbative.closure_training import ResidualObjective
from pneusa.perturbative.objective import Validation
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.problem.settings import positive
from pneusa.solvers.methods import NeuSAMethod
from pneusa.solvers.time_grid import TimeGrid


class NeuSA(ResidualModel):
    """NeuSA (Bizzi et al., arXiv:2509.04966), the paper's Eq. 2: ∂t h = L h + ε F_θ.

    The network stands in for all of the equation but the fixed linear operator L.

    Args:
        epsilon: The network's weight; 0 leaves the prior alone.
        closure: The network; by default a SpectralMLP on one axis, and else a TransposeNetwork.
    """

    method = "neusa"

    def __init__(
        self, epsilon: float | str = 0.1, *, closure: nn.Module | None = None, **training: Any
    ) -> None:
        super().__init__(**training)
        self.epsilon = positive(epsilon, "model.epsilon", or_zero=True)
        self.simulation, self.closure = NeuSAMethod(), closure
        self.save_hyperparameters(ignore=["closure"], logger=False)

    def build(self, problem: Problem) -> nn.Module | None:
        if self.closure is None:
            network = SpectralMLP if len(problem.axes) == 1 else TransposeNetwork
            sees_time = any(term.has(TIME) for term in problem.equation.explicit)
            self.closure = network(time=sees_time, convention="neusa")
        return super().build(problem)

    def why_no_training(self, data: Custom) -> str | None:
        if all(term == 0 for term in data.problem.equation.explicit):
            return "the linear prior is the whole equation"
        return "epsilon is 0" if self.epsilon == 0 else None

    def untrained_message(self) -> str:
        return f"{super().untrained_message()} With --model.epsilon 0 the prior runs alone."

    def make_objective(self) -> ResidualObjective:
        return self.residual_objective(self.epsilon)

    def finish_training(self) -> None:
        assert self.objective is not None
        self.objective.finish()

    def validate(self) -> Validation:
        assert self.objective is not None
        if self.is_training_on:
            self.finish()
        return self.objective.validate(self.epsilon)

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        self.simulator.epsilon, initial = self.epsilon, discrete.initial_state()
        yield timed(
            "neusa", lambda: self.simulator.solve(discrete, initial, time_grid, "NeuSA rollout")[0]
        )
