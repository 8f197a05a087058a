"""What a closure sees and what it adds to. The closure itself is any function of `Features`."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy
import torch
from jaxtyping import Float
from sympy import Expr
from torch import Tensor, nn

from pneusa.equations.equation import Equation, in_background
from pneusa.equations.operators import TIME, base_of, derivative_of, expand_in, jets, split_complex
from pneusa.equations.parser import parse
from pneusa.errors import InputError, suggest
from pneusa.problem.problem import Problem
from pneusa.spaces.bases import Basis
from pneusa.spaces.grid import Grid

# A product of features, as their rising positions in `Features.stacked`.
Monomial = tuple[int, ...]


@dataclass(frozen=True)
class Features:
    """Named fields on the grid, each shaped (batch, *space): what a closure is given.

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

    def stacked(self) -> Float[Tensor, "feature batch *space"]:
        """The inputs, then the context."""
        return torch.stack([*self.inputs.values(), *self.context.values()])


@dataclass(frozen=True)
class Layout:
    """The names in `Features`, and the fields whose rates the closure's output is added to."""

    axes: tuple[Basis, ...]
    state: tuple[str, ...]
    inputs: tuple[str, ...]
    context: tuple[str, ...]
    targets: tuple[str, ...]


@dataclass(frozen=True)
class FeatureMap:
    """The expressions that a closure sees, and the components whose rates it adds to."""

    equation: Equation
    inputs: Mapping[str, Expr]
    context: Mapping[str, Expr]
    targets: tuple[int, ...]

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (*self.equation.state, *self.inputs.values(), *self.context.values(), TIME)

    def layout(self, axes: Sequence[Basis]) -> Layout:
        state = tuple(field.name for field in self.equation.state)
        targets = tuple(state[index] for index in self.targets)
        return Layout(tuple(axes), state, tuple(self.inputs), tuple(self.context), targets)

    def monomials(self, expression: Expr) -> list[Monomial] | None:
        """The products of features that `expression` is a weighted sum of, if it is one."""
        features = [*self.inputs.values(), *self.context.values()]
        names = [sympy.Dummy() for _ in features]
        named = {f: name for f, name in zip(features, names, strict=True) if not f.is_Add}
        expression, lifted = self.equation.calculus.pointwise(expression), {}
        backgrounds = [*map(in_background, self.equation.state)]
        for feature, name in zip(features, names, strict=True):
            if feature.is_Add and feature.has(*backgrounds):  # A background with its lift.
                [jet] = jets([feature], backgrounds)
                named[jet], lifted[jet] = name, 2 * jet - feature
            elif feature.is_Add:  # A coefficient minus the background's.
                [whole] = (part for part in feature.args if not part.could_extract_minus_sign())
                named[whole] = name + (whole - feature).xreplace(named)
        if lifted:
            expression = _cancelled(expression.xreplace(lifted), self.equation)
        spelled = expression.xreplace(named)
        polynomial = spelled.as_poly(*names) if spelled.is_polynomial(*names) else None
        if polynomial is None or not all(weight.is_number for weight in polynomial.coeffs()):
            return None
        return [
            tuple(index for index, power in enumerate(powers) for _ in range(power))
            for powers in polynomial.monoms()
        ]

    def features(self, values: Sequence[Tensor]) -> Features:
        """`values` are those of `expressions`. Times and samples become one batch dimension."""
        shape, dimensions = values[0].shape, len(self.equation.calculus.axes)
        *values, time = values
        values = [value if value.shape == shape else value.expand(shape) for value in values]
        if len(shape) > dimensions + 1:
            values = [value.flatten(0, 1) for value in values]
            time = time.expand(*shape[:2], *[1] * dimensions).flatten(0, 1)
        remaining = iter(values)
        return Features(
            state={field.name: next(remaining) for field in self.equation.state},
            inputs={name: next(remaining) for name in self.inputs},
            context={name: next(remaining) for name in self.context},
            time=time,
        )


@dataclass(frozen=True)
class ClosureTerm:
    """`weight` times `function`, which returns a tensor shaped (target, batch, *space)."""

    feature_map: FeatureMap
    function: Callable[[Features], Tensor]
    weight: float

    def __call__(self, values: Sequence[Tensor]) -> Tensor:
        features, targets = self.feature_map.features(values), len(self.feature_map.targets)
        output, shape = self.function(features), values[0].shape
        wanted = (targets, *next(iter(features.state.values())).shape)
        if not isinstance(output, Tensor) or output.dim() != len(wanted) or len(output) != targets:
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"model.closure must return a tensor of (target, batch, *space), here {wanted}, "
                f"but returns {found}. After a convolution, swap the first two dimensions."
            )
        return output if wanted[1:] == shape else output.expand(wanted).reshape(targets, *shape)

    def add_to(self, rates: list[Tensor], values: Sequence[Tensor]) -> None:
        for target, output in zip(self.feature_map.targets, self(values).unbind(), strict=True):
            rates[target] = torch.add(rates[target], output, alpha=self.weight)

    def folded(self) -> "ClosureTerm":
        """For many calls at the present weights, by way of the network's `folded` if it has one."""
        fold = getattr(self.function, "folded", None)
        return replace(self, function=fold()) if callable(fold) else self

    def snapshot(self) -> "ClosureTerm":
        """With the network as it is now, whatever is assigned to its attributes later."""
        function = self.function
        return (
            replace(self, function=snapshot(function)) if isinstance(function, nn.Module) else self
        )

    def weighted(self, weight: float) -> "ClosureTerm | None":
        return replace(self, weight=weight) if weight else None


def features_of_terms(equation: Equation, terms: Sequence[Expr], *, background: bool) -> FeatureMap:
    """For a closure that stands in for `terms`, of which there is one per component."""
    calculus = equation.calculus
    local = [calculus.pointwise(term) for term in terms]
    inputs = {equation.text(jet): jet for jet in jets(local, equation.state)}
    context = {
        f"background {n}": equation.at_background(j) for n, j in inputs.items() if background
    }
    if background and equation.conditions:
        # The terms are simplest in the background's whole field, with its values on the walls.
        for name, jet in inputs.items():
            orders, inversions, _ = derivative_of(jet, len(calculus.axes))
            lift = equation.lifts[equation.state.index(base_of(jet))]
            context[f"background {name}"] += (
                0 if inversions else calculus.by_chain_rule(lift, orders)
            )
    given = (*calculus.coefficients, *calculus.coordinates, *equation.per_state, TIME)
    for jet in jets(local, given):
        name = equation.text(jet)
        smoothed = equation.with_background_coefficients(jet) if background else jet
        if smoothed == jet:
            context[name] = jet
        else:
            context |= {f"background {name}": smoothed, f"missing {name}": jet - smoothed}
    targets = tuple(index for index, term in enumerate(terms) if term != 0)
    return FeatureMap(equation, inputs, context, targets)


def _cancelled(expression: Expr, equation: Equation) -> Expr:
    """Multiplied out, without the terms that cancel but for rounding."""
    expanded = expand_in(expression, [*equation.state, *map(in_background, equation.state)])
    terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(expanded)]
    largest = max(abs(weight) for weight, _ in terms)
    return sympy.Add(*(weight * rest for weight, rest in terms if abs(weight) > 1e-13 * largest))


def features_of_state(
    problem: Problem, inputs: Sequence[str | float] | None, targets: Sequence[str] | None
) -> FeatureMap:
    """For a closure that adds what no known term describes.

    By default it sees every field with its first two derivatives along each axis, and adds to all.
    """
    equation = problem.equation
    calculus, fields = equation.calculus, equation.components
    for name in targets or ():
        if name not in fields:
            raise InputError(f"model.targets: '{name}' is no field. {suggest(name, fields)}")
    if inputs is None:
        along = [[axis.name] * order for order in (1, 2) for axis in calculus.axes]
        inputs = [*fields, *(_derivative(name, axes) for axes in along for name in fields)]
    expressions: dict[str, Expr] = {}
    for text in inputs:
        real, imaginary = split_complex(parse_in_fields(problem, text, "model.inputs"))
        split = {f"real({text})": real, f"imag({text})": imaginary}
        expressions |= {str(text): real} if imaginary == 0 else split
    chosen = sorted({index for name in targets or fields for index in fields[name]})
    return FeatureMap(equation, expressions, {}, tuple(chosen))


def parse_in_fields(problem: Problem, text: str | float, setting: str) -> Expr:
    """Text that may use every name of the problem's equations, as an expression of its state."""
    equation, calculus = problem.equation, problem.equation.calculus
    own: dict[str, Expr] = {}
    parts = [*zip(equation.state, equation.lifts, strict=True)]
    for symbol, lift in (*parts, *((symbol, 0) for symbol in calculus.coefficients)):
        name, _, part = symbol.name.partition(".")
        own[name] = own.get(name, 0) + (symbol + lift) * (sympy.I if part == "imag" else 1)
    names = {"t": TIME, **{str(c): c for c in calculus.coordinates}, **problem.scope.names, **own}
    return parse(text, names, calculus, setting=setting, definitions=problem.scope.definitions)


def _derivative(field: str, axes: list[str]) -> str:
    return f"{field}_{''.join(axes)}" if len(axes[0]) == 1 else f"diff({field}, {', '.join(axes)})"


def snapshot(network: nn.Module, convert: Callable[[Tensor], Tensor] = lambda t: t) -> nn.Module:
    """A copy of the modules and their containers that shares their tensors, or `convert`s them."""
    copies: dict[int, Any] = {}

    def copied(value: Any) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, nn.Module):
            # Not `copy.copy`, which a parametrized module refuses.
            copies[id(value)] = twin = object.__new__(type(value))
            vars(twin).update(copied(vars(value)))
            return twin
        if isinstance(value, Tensor):
            return copies.setdefault(id(value), convert(value))
        if type(value) in (dict, OrderedDict):
            return type(value)((key, copied(item)) for key, item in value.items())
        return type(value)(map(copied, value)) if type(value) in (list, tuple) else value

    return copied(network)


def following(closure: nn.Module, grid: Grid) -> nn.Module:
    """The closure in the grid's precision and on its device. Its own weights stay as they are."""
    moved = []

    def follow(tensor: Tensor) -> Tensor:
        dtype = grid.dtype if tensor.is_floating_point() else tensor.dtype
        result = tensor.to(grid.device, grid.dtype.to_complex() if tensor.is_complex() else dtype)
        moved.append(result is not tensor)
        return result

    copy = snapshot(closure, follow)
    return copy if any(moved) else closure


def to_precision(network: nn.Module, dtype: torch.dtype) -> None:
    """In place. `nn.Module.to` would make complex weights real, and `double` leaves them alone."""
    network.double() if dtype == torch.float64 else network.float()
    for tensor in (*network.parameters(), *network.buffers()):
        if tensor.is_complex():
            tensor.data = tensor.data.to(dtype.to_complex())


def build_closure(closure: nn.Module, layout: Layout, *, anew: bool = False) -> None:
    """Sizes a network that has a method `build`. Unless `anew`, a built one keeps its weights."""
    if not isinstance(closure, nn.Module):
        raise InputError(f"model.closure must be an nn.Module, not a {type(closure).__name__}.")
    if not callable(build := getattr(closure, "build", None)):
        return
    names = (layout.inputs, layout.context, layout.targets)
    if (built := getattr(closure, "_built_for", None)) is None or anew:
        build(layout)
        closure._built_for = names  # type: ignore[assignment]
    elif built != names:
        raise InputError(
            f"model.closure was built to see {', '.join(built[0] + built[1])}, and this problem "
            f"gives it {', '.join(names[0] + names[1])}. Pass a new network."
        )
