"""Convection between rigid plates in Dedalus, which runs in an environment of its own.

It reads settings as JSON from its argument, and prints a Nusselt number and seconds for each.
"""

import json
import logging
import sys
from time import process_time

import dedalus.public as d3
import numpy as np


def rolls(nx: int, nz: int, steps: int, scheme: str, dealias: float) -> list[float]:
    """The Nusselt number at t = 1, and the seconds to set up and to solve."""
    started = process_time()
    coordinates = d3.CartesianCoordinates("x", "z")
    space = d3.Distributor(coordinates, dtype=np.float64)
    along = d3.RealFourier(coordinates["x"], nx, (0, 2 * np.pi / 3.117), dealias=dealias)
    across = d3.ChebyshevT(coordinates["z"], nz, (0, 1), dealias=dealias)
    psi, heat = (space.Field(bases=(along, across)) for _ in range(2))
    taus = [space.Field(bases=along) for _ in range(6)]

    def dx(field: d3.Field) -> d3.Field:
        return d3.Differentiate(field, coordinates["x"])

    def dz(field: d3.Field) -> d3.Field:
        return d3.Differentiate(field, coordinates["z"])

    def lift(tau: int, order: int, mode: int) -> d3.Field:
        return d3.Lift(taus[tau], across.derivative_basis(order), mode)

    # Two of the stream function's taus go into the vorticity, which avoids spurious modes.
    omega = d3.lap(psi) + lift(0, 2, -1) + lift(1, 2, -2)
    plain, pr, ra = d3.lap(psi), 0.71, 1e4
    problem = d3.IVP([psi, heat, *taus])
    viscous = pr * d3.lap(omega) + lift(2, 4, -1) + lift(3, 4, -2)
    carried = dx(psi) * dz(plain) - dz(psi) * dx(plain)
    problem.add_equation((d3.dt(plain) - viscous + ra * pr * dx(heat), carried))
    conducted = d3.lap(heat) + lift(4, 2, -1) + lift(5, 2, -2)
    problem.add_equation((d3.dt(heat) - conducted, dx(psi) * dz(heat) - dz(psi) * dx(heat)))
    for wall in (0, 1):
        for field, value in ((psi, 0), (dz(psi), 0), (heat, 1 - wall)):
            problem.add_equation((field(z=wall), value))
    solver = problem.build_solver(getattr(d3, scheme))
    x, z = space.local_grids(along, across)
    heat["g"] = 1 - z + 0.1 * np.cos(3.117 * x) * np.sin(np.pi * z)
    built = process_time()
    for _ in range(steps):
        solver.step(1 / steps)
    solved = process_time()
    return [-float(dz(heat)(z=0).evaluate()["g"].mean()), built - started, solved - built]


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    with np.errstate(all="ignore"):
        print(json.dumps([rolls(*setting) for setting in json.loads(sys.argv[1])]))
