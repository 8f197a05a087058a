"""NeuSA (Bizzi et al., arXiv:2509.04966): a fixed linear prior plus ε times a network."""

from collections.abc import Iterator
from typing import Any

import sympy
from torch import nn

from pneusa.data.module import PDEData
from pneusa.errors import InputError
from pneusa.evaluation.evaluate import Solved, timed
from pneusa.learning.residual_loss import ResidualLoss
from pneusa.models.closure_model import ClosureModel, build_closure
from pneusa.networks import SpectralMLP, TransposeNetwork
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.solvers.closure import wire
from pneusa.solvers.system import System
from pneusa.solvers.time_grid import TimeGrid


class NeuSA(ClosureModel):
    """The network stands in for all of the equation but the fixed operator L.

    Args:
        epsilon: The network's weight; 0 leaves the prior alone.
        closure: The network; by default a SpectralMLP on one axis, and else a TransposeNetwork.
    """

    def __init__(
        self, epsilon: float = 0.1, *, closure: nn.Module | None = None, **training: Any
    ) -> None:
        super().__init__(**training)
        if not 0 <= epsilon < 1e6:
            raise InputError(f"model.epsilon must be 0 or positive, not {epsilon}.")
        self.epsilon = epsilon
        if closure is not None:
            self.closure = closure
        self.save_hyperparameters(ignore=["closure"], logger=False)

    @property
    def method(self) -> str:
        return "neusa"

    def build(self, problem: Problem) -> nn.Module:
        self.feature_map = wire(problem.equation, problem.equation.explicit, background=False)
        if not self.feature_map.targets:
            self.closure = nn.Identity()
        elif not hasattr(self, "closure"):
            network = SpectralMLP if len(problem.axes) == 1 else TransposeNetwork
            self.closure = network(time="t" in self.feature_map.context, convention="neusa")
        return build_closure(self.closure, self.feature_map, problem.axes)

    def why_no_training(self, data: PDEData) -> str | None:
        if all(term == 0 for term in data.problem.equation.explicit):
            return "the linear prior is the whole equation"
        return "epsilon is 0" if self.epsilon == 0 else None

    def untrained_message(self) -> str:
        return f"{super().untrained_message()} With --model.epsilon 0 the prior runs alone."

    def residual_loss(self, discrete: Discretisation, time_grid: TimeGrid) -> ResidualLoss:
        return ResidualLoss(
            self._system(discrete), discrete.equation.explicit, discrete.initial_state(), time_grid
        )

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        yield from super().solves(discrete, time_grid)
        rollout = self.rollout(self._system(discrete), time_grid)
        yield timed(
            "neusa", lambda: rollout(discrete.initial_state(), time_grid, label="NeuSA rollout")
        )

    def _system(self, discrete: Discretisation) -> System:
        closure = None if self.why_no_training(self.data) else self.term(self.epsilon)
        nothing = (sympy.S.Zero,) * len(discrete.equation.state)
        return System(discrete, nothing, discrete.problem.modes, closure=closure)
