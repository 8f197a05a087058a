"""The functions that each component may be, and the Galerkin solve for its time derivative.

Between walls, a state lies in the span of *trial* functions Φ that meet its conditions. With a left
side M ∂t y = F, its time derivative is Φ (Ψᵀ W M Φ)⁻¹ Ψᵀ W F, for the quadrature weights W. The
*test* functions Ψ meet each condition's highest derivative alone. Under a condition on the flux
they then include the constants, so whatever the equation conserves, the grid does too.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from math import prod

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Condition, Equation
from pneusa.equations.operators import Derivative
from pneusa.errors import InputError
from pneusa.spaces.bases import Map
from pneusa.spaces.constraints import Projector
from pneusa.spaces.grid import Grid, chain
from pneusa.spaces.pencils import MOST_VALUES, Pencils, Span, along, by_component, inverse


class Spaces:
    """For one equation on one grid. `value` evaluates an expression of the constants.

    `exact` gives the same in double precision, if this isn't.
    """

    def __init__(
        self,
        equation: Equation,
        grid: Grid,
        value: Callable[[Expr], Tensor],
        exact: Callable[[], "Spaces"] | None = None,
    ) -> None:
        self.equation, self.grid, self.value = equation, grid, value
        self.exact = exact or (lambda: self)
        self.walled = [index for index, axis in enumerate(grid.axes) if axis.takes_conditions]
        self._span = cache(self._make_span)

    def span(self, component: int, index: int, modes: int) -> Span:
        conditions = self.equation.conditions[component][index] if index in self.walled else ()
        conditions = tuple(condition for condition in conditions if not condition.is_weak)
        is_layered = bool(self.grid.axes[index].interfaces)
        smoothness = self.equation.smoothness(component, index) if is_layered else 0
        return self._span(index, conditions, modes, smoothness)

    def potential_span(self, field: int, index: int) -> Span:
        own = self.equation.potentials
        assert own
        order = own.order(field, index)
        return self._span(index, own.conditions[field][index], self.grid.shape[index], order // 2)

    def projection(self, modes: Sequence[int]) -> Map:
        """From values of every component to the nearest within `modes` that suit the walls."""
        if not self.walled:
            return self.grid.truncation(modes)
        return by_component([self._project(c, modes) for c in range(len(self.equation.state))])

    def solution(self, modes: Sequence[int], rows: Sequence[int]) -> Callable[..., Tensor]:
        """From the right-hand sides of the components in `rows` to their time derivatives.

        With pressures, those are all components, and it also takes any `constraint_rates`.
        """
        if not self.walled and not self.equation.masses:
            return self.constrained(self.grid.truncation(modes), modes)
        return self.constrained(by_component([self._solve(row, modes) for row in rows]), modes)

    def constrained(self, first: Map, modes: Sequence[int]) -> Callable[..., Tensor]:
        """A map, and then the projection onto the states that keep the pressures' constraints."""
        if not self.equation.pressures:
            return lambda values, targets=(): first(values)
        project, truncate = Projector(self, modes).on_values(), self.series_truncation(modes)
        return lambda values, targets=(): project(first(values), list(map(truncate, targets)))

    def high_pass(self, component: int, modes: Sequence[int], source: int) -> Map:
        """What of a component's right-hand side a solve within the first `modes` leaves out.

        That is linear in all right-hand sides and then the `constraint_rates`, of which this takes
        the one numbered `source`.
        """
        left_side, count = self.left_side(component), len(self.equation.state)
        if not self.equation.pressures:
            solve = self._solve(component, modes)
            return lambda values: values - left_side(solve(values))
        solve_all = self.solution(modes, range(count))
        sides = range(count + len(self.equation.constraint_rates))

        def apply(values: Tensor) -> Tensor:
            parts = [values * (at == source) for at in sides]
            change = solve_all(torch.stack(parts[:count]), parts[count:])[component]
            return parts[component] - left_side(change)

        return apply

    def left_side(self, component: int) -> Map:
        """Multiplies by M."""
        zeros = (0,) * len(self.grid.axes)
        terms = [
            (weight, self.grid.differentiation(Derivative(orders, 0, zeros)))
            for orders, weight in self.mass(component).items()
        ]
        return lambda values: reduce(torch.add, (w * derivative(values) for w, derivative in terms))

    def series_truncation(self, modes: Sequence[int]) -> Map:
        """Along the axes that have no walls."""
        shape = self.grid.shape
        return self.grid.truncation(
            [n if i in self.walled else modes[i] for i, n in enumerate(shape)]
        )

    def solver(self, component: int, modes: Sequence[int]) -> Tensor:
        """Φ (Ψᵀ W M Φ)⁻¹ Ψᵀ W, for each mode of the axes that have no walls."""
        if prod(self.grid.shape[index] for index in self.walled) > MOST_VALUES:
            raise InputError(
                f"data.axes: a left side such as diff(laplace(u), t) takes at most {MOST_VALUES} "
                "points between walls in all. Use fewer."
            )
        pencils = Pencils(self.grid, self.walled)
        spans = [self.span(component, index, modes[index]) for index in self.walled]
        trial, test, _ = pencils.joined(spans)
        terms = self.mass(component).items()
        left = reduce(torch.add, (pencils.term(o, w, test, trial) for o, w in terms))
        return trial.to(left.dtype) @ inverse(left) @ test.to(left.dtype)

    def mass(self, component: int) -> dict[tuple[int, ...], Tensor]:
        """M, as the weight of each derivative."""
        terms = self.equation.masses.get(component)
        if not terms:
            return {(0,) * len(self.grid.axes): self.grid.tensor(np.ones(()))}
        return {orders: self.value(weight) for orders, weight in terms}

    def _project(self, component: int, modes: Sequence[int]) -> Map:
        grid = self.grid
        maps = [self.series_truncation(modes)]
        for index in self.walled:
            span = self.span(component, index, modes[index])
            if span.trial.shape[-1] < grid.shape[index]:
                maps.append(along(span.trial @ span.galerkin(), index, grid))
        return chain(maps)

    def _solve(self, component: int, modes: Sequence[int]) -> Map:
        if component not in self.equation.masses:
            return self._project(component, modes)
        solver, pencils = self.solver(component, modes), Pencils(self.grid, self.walled)
        maps = pencils.analysis(), pencils.multiplier(solver), pencils.synthesis()
        return chain([self.series_truncation(modes), *maps])

    def _make_span(
        self, index: int, conditions: tuple[Condition, ...], modes: int, smoothness: int
    ) -> Span:
        axis, tensor = self.grid.axes[index], self.grid.tensor
        if not axis.takes_conditions:
            kept = axis.lowest(modes)
            amplitudes = tensor(axis.amplitudes()[kept])
            return Span(tensor(axis.functions(axis.coordinates)[:, kept]), amplitudes, amplitudes)
        modes = min(max(modes, (len(conditions) + 2) * (len(axis.interfaces) + 1)), axis.points)
        norms = np.sqrt(np.arange(modes) + 0.5)
        joins = axis.jumps(smoothness)[:, :modes] * norms

        def at_wall(side: int, order: int) -> np.ndarray:
            return axis.functions(np.array([axis.extent[side]]), order)[0, :modes] * norms

        weights, count = axis.weights / axis.length, len(conditions) + len(joins)
        for side in {condition.side for condition in conditions if condition.is_pole}:
            # The equation has no value on the pole, where the volume has no weight either.
            weights = weights * np.abs(axis.coordinates - axis.ends[side]) / axis.length
        leading = np.reshape(
            [*(at_wall(c.side, c.order) for c in conditions), *joins], (count, modes)
        )
        basis = np.linalg.qr(leading.T, mode="complete")[0]
        functions = axis.functions(axis.coordinates)[:, :modes] * norms
        trial, others = tensor(basis[:, count:]), tensor(basis[:, :count])
        joined, shifts = tensor(joins), self.grid.shifts.get(index)
        if shifts is not None:
            slopes = axis.jumps(smoothness + 1).reshape(len(shifts), -1, axis.points)
            moved = shifts[:, None, None] * tensor(slopes[:, 1:, :modes] * norms)
            joined = joined + moved.flatten(0, 1)
        if (shifts is not None and smoothness) or any(
            w != 0 for c in conditions for w in c.weights[:-1]
        ):
            rows = [
                sum(
                    self.value(weight).reshape(-1, 1) * tensor(at_wall(condition.side, order))
                    for order, weight in enumerate(condition.weights)
                )
                for condition in conditions
            ]
            matrix = torch.stack(torch.broadcast_tensors(*rows, *joined[:, None]), dim=1).squeeze(0)
            trial = trial - others @ (torch.linalg.inv(matrix @ others) @ (matrix @ trial))
        return Span(
            tensor(functions) @ trial,
            tensor((functions @ basis[:, count:]).T * weights),
            tensor(basis[:, count:].T @ (axis.amplitudes()[:modes] / norms[:, None])),
        )
