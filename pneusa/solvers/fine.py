"""A solve on a grid of the user's choice, which a coarse grid's closure learns to imitate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from pneusa.errors import warn
from pneusa.numerics.axis import Axis
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.reference import Fields
from pneusa.solvers.step_control import choose_integrator, march

_TOLERANCE = 1e-6
_UNDER_RESOLVED = 1e-3


def fine_solve(
    discrete: Discretisation, coordinates: Sequence[np.ndarray], *, axes: Sequence[Axis]
) -> Fields:
    fine = discrete.posing(replace(discrete.problem, axes=tuple(axes)))
    onto = fine.grid.interpolation(coordinates)
    states, tail = [onto(fine.initial_state())], 0.0
    for _, state in march(fine, choose_integrator(fine), _TOLERANCE, "fine solve", halved=True):
        states.append(onto(state))
        tail = max(tail, fine.grid.tail_fraction(state))
    if tail > _UNDER_RESOLVED:
        warn(f"The fine solve has {tail:.1%} of its norm in its top modes. Raise data.fine_points.")
    return discrete.assemble(torch.stack(states, dim=1), coordinates)
