"""Reads any expression of a trajectory at any points.

Its value at a point is that of its arguments' values there, so only series are interpolated.
"""

from collections.abc import Callable, Iterator

import numpy as np
from sympy import Expr, Symbol
from torch import Tensor

from pneusa.equations.operators import Applied, Operator, Shape, derivative_of
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.problem.observations import Observations
from pneusa.problem.outputs import along, at_points
from pneusa.solvers.sensors import Reading, sensors
from pneusa.stepping.dense_output import Stencils

# From the problem, the samples that a trajectory holds, that, and its times by sample.
Probe = Callable[[Discretisation, np.ndarray, Trajectory, np.ndarray], Tensor]


def probe(
    discrete: Discretisation,
    expression: Expr,
    seen: Observations,
    shape: tuple[int, int],
    frames: np.ndarray,
    stencils: Stencils | None,
) -> Probe:
    """At the places of these values. `shape` is (time, sample); see `sensors`."""
    equation, calculus = discrete.equation, discrete.equation.calculus
    fields = (*equation.state, *(equation.pressures.symbols if equation.pressures else ()))
    expression = calculus.spelling_out(calculus.pointwise(expression), discrete.problem.formulas())
    expression = calculus.on_interfaces(expression)

    def leaves(node: Expr) -> Iterator[Expr]:
        if node in (*fields, *calculus.coefficients) or isinstance(node, Operator | Shape):
            yield node
        else:
            for argument in node.args:
                yield from leaves(argument)

    found = {leaf: Symbol(f"read {at}", real=True) for at, leaf in enumerate(leaves(expression))}
    bases, readers, indices = [], [], range(len(calculus.axes))
    for leaf in found:
        derivative, base = derivative_of(leaf, len(indices)), leaf
        orders = zeros = (0,) * len(indices)
        if isinstance(leaf, Applied) and leaf.has(*fields):
            # An odd derivative of sines is a cosine series, which their points don't determine.
            plain = Applied.of(leaf.args[0], derivative._replace(orders=zeros))
            base, orders = plain if derivative.inversions else leaf.args[0], derivative.orders
        is_series = (
            base in fields or (base.has(*fields) and calculus.keeps_parity(base, i))
            for i in indices
        )
        bases.append(base)
        how = stencils, Reading(orders, tuple(is_series))
        readers.append(sensors(discrete.grid, (1, *shape), frames, seen.coordinates, *how))
    pointwise, where = expression.xreplace(found), (seen.sample, seen.times, seen.coordinates)

    def read(
        discrete: Discretisation, samples: np.ndarray, states: Trajectory, times: np.ndarray
    ) -> Tensor:
        on_grid = along(discrete.taking(samples), bases, states, times).split(1) if bases else ()
        values = (reader(own).cpu().double() for reader, own in zip(readers, on_grid, strict=True))
        given = dict(zip(found.values(), values, strict=True))
        return at_points(discrete.problem, [pointwise], *where, given)[0].to(states)

    return read
