"""What a closure sees and what it adds to. The closure itself is any function of `Features`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Equation
from pneusa.equations.operators import TIME, jets
from pneusa.numerics.axis import Axis


@dataclass(frozen=True)
class Features:
    """Named fields on the grid, each shaped (*batch, *space).

    Attributes:
        state: The perturbation, or the full state where there is no background, by field.
        inputs: The state's fields and derivatives that the unresolved terms use.
        context: The background's, the coefficient fields, and any coordinates or time they use.
        time: The time; it broadcasts against the others.
    """

    state: Mapping[str, Tensor]
    inputs: Mapping[str, Tensor]
    context: Mapping[str, Tensor]
    time: Tensor

    def stacked(self) -> Float[Tensor, "feature *batch_and_space"]:
        """The inputs, then the context."""
        return torch.stack([*self.inputs.values(), *self.context.values()])


@dataclass(frozen=True)
class Layout:
    """The names in `Features`, and the fields whose rates the closure's output is added to."""

    axes: tuple[Axis, ...]
    state: tuple[str, ...]
    inputs: tuple[str, ...]
    context: tuple[str, ...]
    targets: tuple[str, ...]


@dataclass(frozen=True)
class FeatureMap:
    """Connects a closure to an equation."""

    equation: Equation
    inputs: Mapping[str, Expr]
    context: Mapping[str, Expr]
    targets: tuple[int, ...]

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (*self.equation.state, *self.inputs.values(), *self.context.values(), TIME)

    def layout(self, axes: Sequence[Axis]) -> Layout:
        state = tuple(field.name for field in self.equation.state)
        targets = tuple(state[index] for index in self.targets)
        return Layout(tuple(axes), state, tuple(self.inputs), tuple(self.context), targets)

    def features(self, values: Sequence[Tensor]) -> Features:
        """`values` are those of `expressions`."""
        shape = values[0].shape
        remaining = (value if value.shape == shape else value.expand(shape) for value in values)
        return Features(
            state={field.name: next(remaining) for field in self.equation.state},
            inputs={name: next(remaining) for name in self.inputs},
            context={name: next(remaining) for name in self.context},
            time=values[-1],
        )


@dataclass(frozen=True)
class ClosureTerm:
    """`weight` times `function`, which returns a tensor shaped (target, *batch, *space)."""

    feature_map: FeatureMap
    function: Callable[[Features], Tensor]
    weight: float

    def __call__(self, values: Sequence[Tensor]) -> Tensor:
        return self.function(self.feature_map.features(values))

    def add_to(self, rates: list[Tensor], values: Sequence[Tensor]) -> None:
        for target, output in zip(self.feature_map.targets, self(values).unbind(), strict=True):
            rates[target] = torch.add(rates[target], output, alpha=self.weight)

    def weighted(self, weight: float) -> "ClosureTerm | None":
        return replace(self, weight=weight) if weight else None


def wire(equation: Equation, terms: Sequence[Expr], *, background: bool) -> FeatureMap:
    """Wires a closure to stand in for `terms`, of which there is one per component."""
    calculus = equation.calculus
    local = [calculus.pointwise(term) for term in terms]
    inputs = {equation.text(jet): jet for jet in jets(local, equation.state)}
    context = {
        f"background {n}": equation.at_background(j) for n, j in inputs.items() if background
    }
    for jet in jets(local, (*calculus.coefficients, *calculus.coordinates, TIME)):
        name = equation.text(jet)
        smoothed = equation.with_background_coefficients(jet) if background else jet
        if smoothed == jet:
            context[name] = jet
        else:
            context |= {f"background {name}": smoothed, f"missing {name}": jet - smoothed}
    targets = tuple(index for index, term in enumerate(terms) if term != 0)
    return FeatureMap(equation, inputs, context, targets)
