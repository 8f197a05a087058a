"""How far a function of (t, x, …) is from solving a problem, by automatic differentiation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from pneusa.equations.equation import Equation, leading_order
from pneusa.equations.operators import (
    TIME,
    Nonlocal,
    Shape,
    base_of,
    derivative_of,
    has_inverse,
    jets,
)
from pneusa.equations.program import bound
from pneusa.errors import BlowUpError, InputError
from pneusa.machine.sharing import ALONE, ProcessGroup
from pneusa.networks.coordinate import Coordinates, Outputs
from pneusa.perturbative.collocation import (
    CollocationPoints,
    Draw,
    GridCollocation,
    RandomCollocation,
)
from pneusa.perturbative.objective import Batch, Picture, Validation
from pneusa.problem.discretisation import Discretisation

Function = Callable[[Coordinates], Outputs]
Misses = Float[Tensor, "condition point"]

# Beyond the seeds of the training steps.
_VALIDATION_SEED = 2**53
_PICTURED_POINTS = 10_000


def velocities(equation: Equation) -> dict[int, int]:
    """For each equation u_t = v, the component v and the component u whose rate it is."""
    fields = [part + lift for part, lift in zip(equation.state, equation.lifts, strict=True)]
    found: dict[int, int] = {}
    for index, rate in enumerate(equation.rates):
        # Between real walls, a velocity's lift is the rate of its field's, and cancels.
        if not (rate in fields or rate in equation.state) or index in equation.masses:
            continue
        velocity, origin = (fields if rate in fields else equation.state).index(rate), index
        while origin in found:
            origin = found[origin]
        # In a cycle such as u_t = v, v_t = u, one field has to remain.
        if velocity not in found and velocity != origin:
            found[velocity] = index
    return found


def predicted_components(equation: Equation) -> list[int]:
    """The components that a network outputs. The others are their time derivatives."""
    derived = velocities(equation)
    return [index for index in range(len(equation.state)) if index not in derived]


def check_local(equation: Equation) -> None:
    if has_inverse(*equation.rates):
        raise InputError(
            "data.equations: inverse_laplace is not local, so a PINN can't evaluate it at a "
            "point. Use another model, such as pneusa.models.PNeuSA."
        )
    terms = (*equation.rates, *equation.noise)
    if equation.pressures or any(term.has(Nonlocal, Shape) for term in terms):
        raise InputError(
            "data.equations: a PINN can't evaluate a constraint, a nonlocal term, a general wall, "
            "dirac or noise at a point. Move dirac and noise to data.coefficients, or use another "
            "model."
        )


class _Derivatives:
    """Derivatives with respect to `points`, where each gradient is taken once."""

    def __init__(self, points: Coordinates) -> None:
        self.points = points.requires_grad_()
        # The key's tensor is kept alive in the value, so that its id is not used again.
        self._gradients: dict[int, tuple[Tensor, Sequence[Tensor]]] = {}

    def of(self, values: Tensor, orders: Sequence[int]) -> Tensor:
        """`orders` counts derivatives along time and then along the first axes."""
        for coordinate, order in enumerate(orders):
            for _ in range(order):
                values = self._gradient(values)[coordinate]
        return values

    def _gradient(self, values: Tensor) -> Sequence[Tensor]:
        if id(values) not in self._gradients:
            gradient = torch.zeros_like(self.points)
            if values.requires_grad:
                # Each value depends on its own point alone, so the sum's gradient holds them all.
                (gradient,) = torch.autograd.grad(
                    values.sum(), self.points, create_graph=True, materialize_grads=True
                )
            self._gradients[id(values)] = values, gradient.unbind(1)
        return self._gradients[id(values)][1]


class PointwiseResidual:
    """`function` gives the `predicted_components` as fields: with their values on the walls."""

    def __init__(self, discrete: Discretisation, function: Function) -> None:
        self.discrete, self.function = discrete, function
        self.equation = equation = discrete.equation
        calculus = equation.calculus
        self._velocities, self._predicted = velocities(equation), predicted_components(equation)
        self._evolved = [
            index for index in range(len(equation.state)) if index not in self._velocities.values()
        ]
        rates = [calculus.pointwise(equation.rates[index]) for index in self._evolved]
        self._jets = jets(rates, equation.state)
        coefficients = jets(rates, calculus.coefficients)
        self._coefficients = [
            values.expand(1, *discrete.grid.shape)[0]
            for values in bound(coefficients, [], discrete)()
        ]
        self._rates = bound(
            rates, [TIME, *calculus.coordinates, *self._jets, *coefficients], discrete
        )
        self._lifts = bound(equation.lifts, [TIME, *calculus.coordinates], discrete)
        self._spaces = discrete.spaces
        self._initial = discrete.grid.tensor(discrete.problem.initial_values()[0])
        self._orders = [
            leading_order((*equation.rates, *map(equation.left_side, equation.masses)), calculus, i)
            for i in range(len(calculus.axes))
        ]

    def state(self, points: CollocationPoints) -> Float[Tensor, "component point"]:
        derivatives = _Derivatives(self._coordinates(points))
        return torch.stack(self._state(derivatives))

    def interior(self, points: CollocationPoints) -> Misses:
        derivatives = _Derivatives(self._coordinates(points))
        state, dimensions = self._state(derivatives), len(self.discrete.grid.axes)
        values = [
            derivatives.of(
                state[self.equation.state.index(base_of(jet))],
                (0, *derivative_of(jet, dimensions).orders),
            )
            for jet in self._jets
        ]
        coefficients = [field[self._nodes(points)] for field in self._coefficients]
        rates = self._rates(*derivatives.points.unbind(1), *values, *coefficients)
        pairs = zip(self._evolved, rates, strict=True)
        misses = []
        for index, rate in pairs:
            mass = self._spaces.mass(index).items()
            miss = sum(w * derivatives.of(state[index], (1, *orders)) for orders, w in mass) - rate
            # On a pole, a condition stands in for the equation.
            for dim, own in enumerate(
                self.equation.conditions[index] if self._spaces.walled else ()
            ):
                for side in {condition.side for condition in own if condition.is_pole}:
                    miss = miss * (
                        derivatives.points[:, 1 + dim] != self.discrete.grid.axes[dim].ends[side]
                    )
            misses.append(miss)
        return torch.stack(misses)

    def initial(self, points: CollocationPoints) -> Misses:
        fields = torch.stack(self._fields(_Derivatives(self._coordinates(points))))
        return fields - self._initial.movedim(0, -1)[self._nodes(points)].T

    def boundary(self, points: CollocationPoints, index: int) -> Misses:
        """What the series along an axis satisfies, for derivatives below the equation's order."""
        axis = self.discrete.grid.axes[index]
        orders = axis.held_orders(self._orders[index])
        walls = [
            (c, w)
            for c in self._predicted
            if axis.takes_conditions
            for w in self.equation.conditions[c][index]
        ]
        if not orders and not walls:
            return self._initial.new_zeros(0, len(points))
        ends = self._coordinates(points).repeat(2, 1, 1)
        ends[0, :, 1 + index], ends[1, :, 1 + index] = axis.extent
        derivatives = _Derivatives(ends.flatten(0, 1))
        state = self._state(derivatives)
        if walls:
            misses = []
            for at, (side, weights, *_) in walls:
                terms = [
                    self.discrete.constant(weight)
                    * derivatives.of(state[at], (*[0] * (1 + index), n))
                    for n, weight in enumerate(weights)
                ]
                misses.append(torch.stack(terms).sum(dim=0).tensor_split(2)[side])
            return torch.stack(misses)
        low, high = torch.stack(
            [
                derivatives.of(state[component], (*[0] * (1 + index), order))
                for component in self._predicted
                for order in orders
            ]
        ).tensor_split(2, dim=1)
        return low - high if axis.periodic else torch.cat([low, high])

    def _fields(self, derivatives: _Derivatives) -> list[Tensor]:
        outputs = self.function(derivatives.points).unbind(1)

        def field(index: int) -> Tensor:
            if index in self._velocities:
                return derivatives.of(field(self._velocities[index]), (1,))
            return outputs[self._predicted.index(index)]

        return [field(index) for index in range(len(self.equation.state))]

    def _state(self, derivatives: _Derivatives) -> list[Tensor]:
        lifts = self._lifts(*derivatives.points.unbind(1))
        parts = zip(self._fields(derivatives), lifts, self.equation.lifts, strict=True)
        # Without a lift the tensor stays the same one, and shares its gradient.
        return [field if lift == 0 else field - values for field, values, lift in parts]

    def _coordinates(self, points: CollocationPoints) -> Coordinates:
        places = [
            a.coordinates[n] for a, n in zip(self.discrete.grid.axes, points.nodes, strict=True)
        ]
        return self.discrete.grid.tensor(np.stack([points.times, *places], axis=1))

    def _nodes(self, points: CollocationPoints) -> tuple[Tensor, ...]:
        return torch.tensor(points.nodes, device=self.discrete.grid.device).unbind()


@dataclass
class CollocationObjective:
    """A PINN's loss: the mean squared misses of the equation, the initial state and the walls."""

    residual: PointwiseResidual
    collocation: RandomCollocation | GridCollocation
    initial_weight: float
    boundary_weight: float
    processes: ProcessGroup = ALONE

    def loss(self, batch: Batch) -> Tensor:
        # A batch depends on the seed and the step alone, and is the same on every device.
        draw = self.collocation.draw(
            self.residual.discrete.problem, int(batch.positions[0] * 2**53)
        )
        loss = self._loss(draw)
        if not loss.isfinite():
            raise BlowUpError(
                f"The loss is not finite at training step {batch.step}. Lower the learning "
                "rate, and check that the equation is finite for any field values."
            )
        return loss

    def validate(self) -> Validation:
        """The same loss, always at the same points: a draw of their own, or the regular grid."""
        problem = self.residual.discrete.problem
        draw = self.collocation.draw(problem, _VALIDATION_SEED)
        shown = draw.residual.share(0, -(-len(draw.residual) // _PICTURED_POINTS))
        with torch.enable_grad():
            loss = float(self.processes.sum(self._loss(draw).detach())) / self.processes.size
            misses = self.residual.interior(shown)[0].detach().cpu().numpy()
        places = {a.name: a.coordinates[n] for a, n in zip(problem.axes, shown.nodes, strict=True)}
        picture = Picture.of_points("residual", misses, {"t": shown.times, **places})
        return Validation(loss if isfinite(loss) else inf, picture=picture)

    def _loss(self, draw: Draw) -> Tensor:
        residual, processes = self.residual, self.processes

        def mean_square(
            misses: Callable[[CollocationPoints], Misses], points: CollocationPoints
        ) -> Tensor:
            own = points.share(processes.rank, processes.size)
            return misses(own).square().sum() * processes.size / len(points)

        loss = mean_square(residual.interior, draw.residual)
        loss = loss + self.initial_weight * mean_square(residual.initial, draw.initial)
        for index, points in enumerate(draw.boundary if self.boundary_weight else ()):
            misses = partial(residual.boundary, index=index)
            loss = loss + self.boundary_weight * mean_square(misses, points)
        return loss

    def before_step(self) -> None:
        """The optimiser does it all."""

    def finish(self) -> None:
        """The optimiser does it all."""

    def resume(self) -> None:
        """The optimiser does it all."""
