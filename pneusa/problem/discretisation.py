"""A problem on its grid, in one precision and on one device."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np
import torch
from jaxtyping import Float
from sympy import Expr, default_sort_key
from torch import Tensor

from pneusa.equations.equation import Term, jacobian_terms
from pneusa.equations.operators import (
    TIME,
    HighPass,
    Multiplier,
    Solved,
    Variation,
    base_of,
    derivative_of,
    slope,
)
from pneusa.equations.program import bound
from pneusa.problem.layers import continued
from pneusa.problem.learned import FirstStates
from pneusa.problem.outputs import outputs
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import inputs_of
from pneusa.problem.projection import ProjectedState, evaluate
from pneusa.spaces.bases import CPU, Map, Open
from pneusa.spaces.constraints import potential
from pneusa.spaces.galerkin import Spaces
from pneusa.spaces.grid import Grid
from pneusa.spaces.multipliers import mode_factors
from pneusa.spaces.stiff import StiffOperator
from pneusa.values import is_live, untransformed

State = Float[Tensor, "component sample *space"]
Trajectory = Float[Tensor, "component time sample *space"]
# Field to values, shaped (sample, time, *space).
Fields = dict[str, Tensor]


class Discretisation:
    """A problem on its grid. It binds the equation's symbols, and turns fields into states.

    A state is real, and its wall values are zero: a field is its components plus their lifts.
    """

    def __init__(
        self, problem: Problem, dtype: torch.dtype = torch.float64, device: torch.device = CPU
    ) -> None:
        self.problem, self.equation = problem, problem.equation
        self.grid = Grid(problem.axes, dtype, device)
        self._bindings = problem.bindings(self.grid)
        self._coefficients: dict[Expr, Tensor] = {}
        self._is_inference = torch.is_inference_mode_enabled()
        for index, interface, place in problem.moving:
            if is_live(shift := self.constant(Variation(place)).reshape(())):
                which = self.grid.tensor(np.eye(len(problem.axes[index].interfaces))[interface])
                self.grid.shifts[index] = self.grid.shifts.get(index, 0) + shift * which

    def posing(self, problem: Problem) -> "Discretisation":
        return Discretisation(problem, self.grid.dtype, self.grid.device)

    def taking(self, positions: Sequence[int] | np.ndarray) -> "Discretisation":
        """For a batch that holds the states at these positions among the problem's samples."""
        if not self.problem.differs_by_state:
            return self
        return self.posing(self.problem.select([self.problem.samples[at] for at in positions]))

    @cached_property
    def exact(self) -> "Discretisation":
        """The same in double precision."""
        if self.grid.dtype == torch.float64:
            return self
        return Discretisation(self.problem, torch.float64, self.grid.device)

    @property
    def spaces(self) -> Spaces:
        """Made anew, as it may first be wanted for choosing steps, and later for a gradient."""
        return Spaces(self.equation, self.grid, self.constant, lambda: self.exact.spaces)

    def constant(self, expression: Expr) -> Tensor:
        """An expression that depends on neither the state nor the time."""
        return bound([expression], [], self)()[0]

    @cached_property
    def differentiable(self) -> "Discretisation":
        """`exact`, with no tensor from inference mode, which autograd refuses."""
        if not (self._is_inference or torch.is_inference_mode_enabled()):
            return self.exact
        with torch.inference_mode(False):
            return Discretisation(self.problem, torch.float64, self.grid.device)

    def value(self, leaf: Expr) -> Tensor:
        if leaf in self.equation.absorptions:
            return self._absorption(*self.equation.absorptions[leaf])
        if leaf in self.equation.fades:
            axis = self.grid.axes[index := self.equation.fades[leaf]]
            assert isinstance(axis, Open)
            return self.grid.tensor(self.grid.along(index, axis.fade))
        symbol, problem = base_of(leaf), self.problem
        label = symbol.name.removeprefix("background ") if symbol.is_Symbol else ""
        name, _, part = label.partition(".")
        if name not in problem.coefficients:
            return self._bindings.value(leaf)
        own = problem.coefficients if label == symbol.name else problem.background_coefficients

        def compute() -> Tensor:
            where = replace(problem.bindings(), held=True)
            values = own[name](where, derivative_of(leaf, len(problem.axes)).orders)
            values = (values + 0j).imag if part == "imag" else values.real
            return values.to(self.grid.device, self.grid.dtype)

        # What may have a derivative is made for each use, in the mode and the transform of that.
        if any(map(is_live, inputs_of(own[name], problem.constants, problem.functions))):
            return compute()
        if leaf not in self._coefficients:
            self._coefficients[leaf] = untransformed(compute)
        return self._coefficients[leaf]

    def operator(self, node: Expr) -> Map:
        if isinstance(node, Solved):
            apply = potential(self.spaces, *map(int, node.args[1:3]))
        elif isinstance(node, HighPass) and node.args[2:]:
            apply = self.spaces.high_pass(int(node.args[2]), node.modes, int(node.args[3]))
        else:
            return self._bindings.operator(node)
        return lambda values: apply(self._bindings.spread(values))

    def _absorption(self, index: int, squares: Sequence[Expr]) -> Tensor:
        """σ, for the fastest wave along an open axis."""
        grid, axis = self.grid, self.grid.axes[index]
        found = (self._bindings.spread(self.constant(square)) for square in squares)
        fastest = reduce(torch.maximum, (part.abs().amax(grid.dims, True) for part in found))
        # The root has no slope at zero.
        speed = fastest.clamp(min=torch.finfo(grid.dtype).tiny).sqrt()
        return speed * grid.tensor(grid.along(index, axis.absorption))

    def initial_state(self) -> State:
        return self.state_of(self._initial_components())

    def _initial_components(self) -> Tensor:
        components = self.grid.tensor(self.problem.initial_values()).transpose(0, 1)
        return self.continued(components, with_margin=True)

    def given_state(self) -> State | None:
        """The initial state before it is made to meet its walls, which changes it everywhere.

        None without walls, and where only the projection means anything: if learned, or in a flow.
        """
        is_learned = any(isinstance(own, FirstStates) for own in self.problem.initial.values())
        if is_learned or self.equation.pressures or not self.spaces.walled:
            return None
        return self._initial_components() - self.lifts()

    def continued(self, components: Tensor, *, with_margin: bool) -> Tensor:
        """With what lies beyond any open edges; see `layers.continued`."""
        if not self.equation.absorptions:
            return components
        exact, given = self.exact, components.double()
        states = continued(exact, given - exact.lifts(), with_margin=with_margin)
        return (states + exact.lifts()).to(components.dtype)

    def with_given_start(
        self, fields: Fields, coordinates: Sequence[np.ndarray] | None, times: np.ndarray
    ) -> Fields:
        """A solve of the problem's own states, with their formulas in place of a projection."""
        fields, coordinates = dict(fields), coordinates or [axis.shown for axis in self.grid.axes]
        for name, profile in self.problem.initial.items():
            if isinstance(profile, ProjectedState) and name in fields and times[0] == 0:
                start = evaluate(profile.formula.expression, self.problem.bindings(), coordinates)
                start = start.to(fields[name]).expand_as(fields[name][:, 0])
                fields[name] = torch.cat([start[:, None], fields[name][:, 1:]], dim=1)
        return fields

    def own_results(self, states: Trajectory, times: np.ndarray) -> Fields:
        """The `results` of a solve of the problem's own states, which start as they were given."""
        if times[0] == 0 and (given := self.given_state()) is not None:
            states = torch.cat([given[:, None].to(states), states[:, 1:]], dim=1)
        return self.with_given_start(self.results(states, times), None, times)

    def state_of(self, components: Tensor) -> State:
        """From the fields' components on the grid, shaped (component, sample, *space)."""
        if any(lift != 0 for lift in self.equation.lifts):
            components = components - self.lifts()
        return self.projection(self.problem.modes)(components)

    def projection(self, modes: Sequence[int], times: np.ndarray | None = None) -> Map:
        """To the nearest state within `modes` that meets all conditions and constraints.

        Those are of each sample's own time, by default the start.
        """
        spaces, pressures, targets = self.spaces, self.equation.pressures, []
        if pressures and any(pressures.values):
            times = self.problem.times[:1] if times is None else times
            clock = self.grid.tensor(times.reshape(-1, *[1] * len(self.grid.axes)))
            targets = [*map(self._bindings.spread, bound(pressures.values, [TIME], self)(clock))]
        return partial(spaces.constrained(spaces.projection(modes), modes), targets=targets)

    def lifts(
        self, coordinates: Sequence[np.ndarray] | None = None, t: float | None = None
    ) -> State:
        """What the boundary values add to each component, by default at the start."""
        return self._lifts(coordinates, self.problem.times[:1] if t is None else np.array([t]))[
            :, 0
        ]

    def _lifts(self, coordinates: Sequence[np.ndarray] | None, times: np.ndarray) -> Trajectory:
        coordinates = coordinates or [axis.coordinates for axis in self.grid.axes]
        inputs = [self.grid.tensor(self.grid.along(i, c)) for i, c in enumerate(coordinates)]
        clock = self.grid.tensor(times.reshape(-1, 1, *[1] * len(inputs)))
        variables = [TIME, *self.equation.calculus.coordinates]
        lifts = bound(self.equation.lifts, variables, self)(clock, *inputs)
        mesh = clock.new_zeros(1, 1, *map(len, coordinates))
        return torch.stack(torch.broadcast_tensors(*lifts, mesh)[:-1])

    def results(self, states: Trajectory, times: np.ndarray | None = None) -> Fields:
        """The user's fields and outputs, on the coordinates that results are given on."""
        shown = [axis.shown for axis in self.grid.axes]
        is_grid = all(np.array_equal(a.coordinates, a.shown) for a in self.grid.axes)
        fields = self.fields(states, None if is_grid else shown, times)
        times = self.problem.times[: states.shape[1]] if times is None else times
        return fields | outputs(self, states, times) if self.equation.outputs else fields

    def fields(
        self,
        states: Trajectory,
        coordinates: Sequence[np.ndarray] | None = None,
        times: np.ndarray | None = None,
    ) -> Fields:
        """The user's fields; by default on the grid, and at the problem's first times."""
        if coordinates is not None:
            states = self.grid.interpolation(coordinates)(states)
        return self.assemble(states, coordinates, times)

    def assemble(
        self,
        states: Trajectory,
        coordinates: Sequence[np.ndarray] | None = None,
        times: np.ndarray | None = None,
    ) -> Fields:
        """The user's fields, from states that are already on those coordinates."""
        if any(lift != 0 for lift in self.equation.lifts):
            times = self.problem.times[: states.shape[1]] if times is None else times
            states = states + self._lifts(coordinates, times)
        parts = states.transpose(1, 2).unbind()
        return {
            name: parts[first] if not second else torch.complex(parts[first], parts[second[0]])
            for name, (first, *second) in self.equation.components.items()
        }

    def linear_symbol(self) -> tuple[Tensor, bool]:
        """The equation's linear part in double precision; see `StiffOperator.symbol`."""
        exact, terms = self.exact, jacobian_terms(self.equation.linear, self.equation.calculus)
        weights = dict(zip(terms, bound(list(terms.values()), [], exact)(), strict=True))
        for row, part in enumerate(self.equation.linear):
            for node in sorted(part.atoms(Multiplier), key=default_sort_key):
                jet, factors = node.args[0], mode_factors(node, exact.grid, exact)
                column = self.equation.state.index(base_of(jet))
                term = Term(row, column, *derivative_of(jet, len(self.grid.axes))[:2])
                weights[term] = weights.get(term, 0) + exact.constant(slope(part, node)) * factors
        return StiffOperator(exact.spaces, weights, exact.grid.shape).symbol()
