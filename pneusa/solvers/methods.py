"""The three ways to integrate a problem: what each rolls out, and what its closure is for."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, get_args

from torch import nn

from pneusa.equations.equation import Equation, Expressions
from pneusa.errors import InputError, suggest
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.problem import Problem
from pneusa.solvers.background import Interpolation
from pneusa.solvers.closure import FeatureMap, features_of_state, features_of_terms
from pneusa.solvers.evaluator import History
from pneusa.solvers.system import System, direct_system, perturbation_system, prior_system

# Solves the background when it is asked for.
Backgrounds = Callable[[Interpolation], History]


class Method(Protocol):
    name: ClassVar[str]

    @property
    def dense(self) -> bool:
        """Whether steps that suit the equation may pass over outputs."""

    def feature_map(self, problem: Problem) -> FeatureMap:
        """What a closure sees, and adds to."""

    def missing(self, equation: Equation) -> Expressions:
        """For each component, the known terms that the method leaves to a closure."""

    def pose(
        self, discrete: Discretisation, initial: State, backgrounds: Backgrounds
    ) -> tuple[System, State]:
        """The system without its closure, and the state that it starts from."""


@dataclass(frozen=True)
class DirectMethod:
    """∂t h = F(h) + ε F_θ: the equation itself, and a closure for whatever it lacks."""

    name: ClassVar[str] = "direct"
    dense: ClassVar[bool] = True
    inputs: Sequence[str | float] | None = None
    targets: Sequence[str] | None = None

    def feature_map(self, problem: Problem) -> FeatureMap:
        return features_of_state(problem, self.inputs, self.targets)

    def missing(self, equation: Equation) -> Expressions:
        return tuple(0 * rate for rate in equation.rates)

    def pose(
        self, discrete: Discretisation, initial: State, backgrounds: Backgrounds
    ) -> tuple[System, State]:
        return direct_system(discrete), initial


@dataclass(frozen=True)
class PerturbativeMethod:
    """h = b + w (the paper's Eq. 1): a background and a perturbation; see `perturbation_system`."""

    name: ClassVar[str] = "perturbative"
    interpolation: Interpolation = "hermite"

    def __post_init__(self) -> None:
        if self.interpolation not in get_args(Interpolation):
            raise InputError(
                f"model.interpolation must be hermite or linear, not {self.interpolation}."
            )

    @property
    def dense(self) -> bool:
        return self.interpolation == "hermite"

    def feature_map(self, problem: Problem) -> FeatureMap:
        equation = problem.equation
        return features_of_terms(equation, equation.parts_with_remainder, background=True)

    def missing(self, equation: Equation) -> Expressions:
        return equation.remainder

    def pose(
        self, discrete: Discretisation, initial: State, backgrounds: Backgrounds
    ) -> tuple[System, State]:
        history = backgrounds(self.interpolation)
        start = history.grid.transfer(discrete.grid)(history.states[:, 0])
        return perturbation_system(discrete, history), initial - start


@dataclass(frozen=True)
class NeuSAMethod:
    """∂t h = L h + ε F_θ (the paper's Eq. 2): a network stands in for all of F but L."""

    name: ClassVar[str] = "neusa"
    # Its network was trained with steps that end on every output.
    dense: ClassVar[bool] = False

    def feature_map(self, problem: Problem) -> FeatureMap:
        return features_of_terms(problem.equation, problem.equation.explicit, background=False)

    def missing(self, equation: Equation) -> Expressions:
        return tuple(map(operator.sub, equation.explicit, equation.shifted))

    def pose(
        self, discrete: Discretisation, initial: State, backgrounds: Backgrounds
    ) -> tuple[System, State]:
        return prior_system(discrete), initial


def method_named(
    name: str,
    closure: nn.Module | None,
    inputs: Sequence[str | float] | None = None,
    targets: Sequence[str] | None = None,
    interpolation: Interpolation = "hermite",
) -> Method:
    methods: dict[str, Method] = {
        "direct": DirectMethod(inputs, targets),
        "perturbative": PerturbativeMethod(interpolation),
        "neusa": NeuSAMethod(),
    }
    if name not in methods:
        raise InputError(f"method '{name}' is unknown. {suggest(name, methods)}")
    if (inputs is not None or targets is not None) and (closure is None or name != "direct"):
        raise InputError("inputs and targets are for the direct method with a closure. Drop them.")
    return methods[name]
