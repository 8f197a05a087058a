"""A problem on its grid, in one precision and on one device."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from sympy import Expr, S
from torch import Tensor

from pneusa.equations.operators import Applied, HighPass, Operator, base_of, derivative_of, jets
from pneusa.equations.program import Program
from pneusa.numerics.axis_maps import Map
from pneusa.numerics.grid import CPU, Grid
from pneusa.problem.problem import Problem

State = Float[Tensor, "component sample *space"]
Trajectory = Float[Tensor, "component time sample *space"]


class GridBindings:
    """Gives an expression its numbers, coordinates and operators."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def constant(self, node: Expr) -> Tensor | None:
        if node.is_Symbol:
            for index, axis in enumerate(self.grid.axes):
                if axis.name == node.name:
                    return self.grid.tensor(self.grid.along(index, axis.coordinates))
        elif not node.free_symbols and not node.has(Operator):
            return self.grid.tensor(np.array(float(node)))
        return None

    def operator(self, node: Operator) -> Map:
        if isinstance(node, HighPass):
            low_pass = self.grid.truncation(node.modes)
            return lambda values: values - low_pass(self.spread(values))
        assert isinstance(node, Applied)
        differentiate = self.grid.differentiation(node.derivative)
        return lambda values: differentiate(self.spread(values))

    def spread(self, values: Tensor) -> Tensor:
        """Values that don't vary along some axis, at every grid point."""
        dimensions, shape = len(self.grid.shape), self.grid.shape
        if values.shape[-dimensions:] == shape:
            return values
        return values.expand(*values.shape[:-dimensions], *shape)


class Discretisation(GridBindings):
    """`unknowns` replace the starting values of the constants to be learned."""

    def __init__(
        self,
        problem: Problem,
        dtype: torch.dtype = torch.float64,
        device: torch.device = CPU,
        unknowns: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__(Grid(problem.axes, dtype, device))
        self.problem, self.equation = problem, problem.equation
        self.unknowns = {
            name: torch.tensor(value, dtype=torch.float64, device=device)
            for name, value in self.equation.unknowns.items()
        } | dict(unknowns or {})

    def posing(self, problem: Problem) -> "Discretisation":
        return Discretisation(problem, self.grid.dtype, self.grid.device, self.unknowns)

    def constant(self, node: Expr) -> Tensor | None:
        symbol = base_of(node)
        if node.is_Symbol and node.name in self.unknowns:
            return self.unknowns[node.name].to(self.grid.dtype)
        derivative = derivative_of(node, len(self.grid.axes))
        if symbol.is_Symbol and not derivative.inversions:
            label = symbol.name.removeprefix("background ")
            name, _, part = label.partition(".")
            problem = self.problem
            profiles = (
                problem.coefficients if label == symbol.name else problem.background_coefficients
            )
            if name in profiles:
                values = profiles[name](problem.axes, derivative.orders)
                return self.grid.tensor(values.imag if part == "imag" else values.real)
        return super().constant(node)

    def initial_state(self) -> State:
        values = self.grid.tensor(self.problem.initial_values()).transpose(0, 1)
        return self.grid.truncation(self.problem.modes)(values - self.lifts().unsqueeze(1))

    def lifts(self, coordinates: Sequence[np.ndarray] | None = None) -> Tensor:
        """What the boundary values add to each component, here or on other coordinates."""
        coordinates = coordinates or [axis.coordinates for axis in self.grid.axes]
        inputs = [self.grid.tensor(self.grid.along(i, c)) for i, c in enumerate(coordinates)]
        shape = [len(positions) for positions in coordinates]
        return torch.stack([values.expand(shape) for values in self._lifts(*inputs)])

    def fields(
        self, states: Trajectory, coordinates: Sequence[np.ndarray] | None = None
    ) -> dict[str, Float[Tensor, "sample time *space"]]:
        """The user's fields, on the grid or on other coordinates."""
        if coordinates is not None:
            states = self.grid.interpolation(coordinates)(states)
        return self.assemble(states, coordinates)

    def assemble(
        self, states: Trajectory, coordinates: Sequence[np.ndarray] | None = None
    ) -> dict[str, Float[Tensor, "sample time *space"]]:
        """The user's fields, from states that are already on those coordinates."""
        if any(lift != 0 for lift in self.equation.lifts):
            states = states + self.lifts(coordinates)[:, None, None]
        parts = states.transpose(1, 2).unbind()
        return {
            name: parts[first] if not second else torch.complex(parts[first], parts[second[0]])
            for name, (first, *second) in self.equation.components.items()
        }

    def linear_symbol(self, linear: Sequence[Expr]) -> tuple[Tensor, bool]:
        """L per mode in double precision, as ETDRK4 takes it, and whether it couples fields."""
        exact = Discretisation(self.problem, torch.float64, self.grid.device, self.unknowns)
        state, grid = self.equation.state, exact.grid
        zero = grid.tensor(0 * grid.mask(grid.shape) + (0j if grid.is_complex else 0))
        matrix = [[zero for _ in state] for _ in state]
        coupled = False
        for row, expression in enumerate(linear):
            found = jets([expression], state)
            for jet in found:
                weight = expression.xreplace(dict.fromkeys(found, S.Zero) | {jet: S.One})
                column = state.index(base_of(jet))
                symbol = grid.tensor(grid.symbol(derivative_of(jet, len(grid.axes))))
                value = Program([weight], [], exact)()[0]
                matrix[row][column] = matrix[row][column] + value * symbol
                coupled |= row != column
        if coupled:
            return torch.stack([torch.stack(row) for row in matrix]), True
        return torch.stack([row[index] for index, row in enumerate(matrix)]), False

    @cached_property
    def _lifts(self) -> Program:
        return Program(self.equation.lifts, self.equation.calculus.coordinates, self)
