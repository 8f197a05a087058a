"""The paper's three equations on coefficients, with dense transforms. No solver code is shared.

A state is shaped (field, ..., *modes).
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from pneusa.problem.problem import Problem
from pneusa.spaces.bases import Basis


class DenseBasis:
    """Cosines, then sines, along one axis."""

    def __init__(self, axis: Basis, modes: int, dtype: torch.dtype) -> None:
        numbers = np.arange(axis.points) + (axis.boundary == "dirichlet")
        is_sine = np.full(axis.points, axis.boundary == "dirichlet")
        kept, unit = np.arange(axis.points) < modes, np.pi / axis.length
        if axis.periodic:
            is_sine = numbers > axis.points // 2
            numbers = numbers - is_sine * (axis.points // 2)
            kept, unit = numbers <= (modes - 1) // 2, 2 * unit
        k = unit * numbers
        phase = np.outer(axis.coordinates - axis.start, k) - is_sine * np.pi / 2
        arrays = np.cos(phase), -k * np.sin(phase), np.linalg.inv(np.cos(phase)), k**2, kept
        self.values, self.slopes, self.analysis, self.squares, self.kept = (
            torch.tensor(array, dtype=dtype) for array in arrays
        )


def _along_axes(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    values = values @ matrices[-1].T
    return matrices[0] @ values if len(matrices) == 2 else values


class PlainEquation:
    # The rates that a closure adds to.
    targets = slice(1, 2)

    def __init__(self, problem: Problem, dtype: torch.dtype) -> None:
        pairs = zip(problem.axes, problem.background_modes, strict=True)
        self.bases = [DenseBasis(axis, modes, dtype) for axis, modes in pairs]
        self.laplacian = -reduce(lambda a, b: a[:, None] + b, (b.squares for b in self.bases))
        self.kept = reduce(torch.outer, (basis.kept for basis in self.bases))
        self.initial = self.analyse(torch.tensor(problem.initial_values()[0], dtype=dtype))

    def analyse(self, values: Tensor) -> Tensor:
        return _along_axes([basis.analysis for basis in self.bases], values)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return _along_axes([basis.values for basis in self.bases], coefficients)

    def background_rate(self, state: Tensor) -> Tensor:
        raise NotImplementedError

    def perturbation_rate(self, background: Tensor, state: Tensor) -> Tensor:
        """L, the correction and the background's defect."""
        raise NotImplementedError

    def remainder(self, background: Tensor, state: Tensor) -> Tensor:
        """On the grid, for each target."""
        raise NotImplementedError


class PlainKleinGordon(PlainEquation):
    mass = 10.0

    def background_rate(self, state: Tensor) -> Tensor:
        u, v = state
        force = self.analyse(-self.mass * self.synthesise(u).sin())
        return torch.stack([v, self.laplacian * u + self.kept * force])

    def perturbation_rate(self, background: Tensor, state: Tensor) -> Tensor:
        u, v = state
        base = self.synthesise(background[0])
        correction = self.analyse(-self.mass * base.cos() * self.synthesise(u))
        defect = (1 - self.kept) * self.analyse(-self.mass * base.sin())
        return torch.stack([v, self.laplacian * u + correction + defect])

    def remainder(self, background: Tensor, state: Tensor) -> Tensor:
        base, u = self.synthesise(background[:1]), self.synthesise(state[:1])
        return -self.mass * ((base + u).sin() - base.sin() - base.cos() * u)


class PlainBurgers(PlainEquation):
    viscosity = 0.01
    targets = slice(0, 2)

    def background_rate(self, state: Tensor) -> Tensor:
        fields = self._with_gradient(state)
        advection = self.analyse(_advection(fields, fields))
        return self.viscosity * self.laplacian * state - self.kept * advection

    def perturbation_rate(self, background: Tensor, state: Tensor) -> Tensor:
        base, fields = self._with_gradient(background), self._with_gradient(state)
        correction = self.analyse(_advection(base, fields) + _advection(fields, base))
        defect = (1 - self.kept) * self.analyse(_advection(base, base))
        return self.viscosity * self.laplacian * state - correction - defect

    def remainder(self, background: Tensor, state: Tensor) -> Tensor:
        fields = self._with_gradient(state)
        return -_advection(fields, fields)

    def _with_gradient(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, y = self.bases
        along_y = state @ y.values.T
        return x.values @ along_y, x.slopes @ along_y, x.values @ (state @ y.slopes.T)


def _advection(carrier: Sequence[Tensor], carried: Sequence[Tensor]) -> Tensor:
    u, v = carrier[0]
    return u * carried[1] + v * carried[2]


class PlainWave(PlainEquation):
    def __init__(self, problem: Problem, dtype: torch.dtype) -> None:
        super().__init__(problem, dtype)
        exact, self.smooth = (
            profiles["c2"](problem.bindings()).to(dtype)
            for profiles in (problem.coefficients, problem.background_coefficients)
        )
        self.missing = exact - self.smooth

    def background_rate(self, state: Tensor) -> Tensor:
        return torch.stack([state[1], self.analyse(self.smooth * self._laplace(state))])

    def perturbation_rate(self, background: Tensor, state: Tensor) -> Tensor:
        force = self.smooth * self._laplace(state) + self.missing * self._laplace(background)
        return torch.stack([state[1], self.analyse(force)])

    def remainder(self, background: Tensor, state: Tensor) -> Tensor:
        return (self.missing * self._laplace(state))[None]

    def _laplace(self, state: Tensor) -> Tensor:
        return self.synthesise(self.laplacian * state[0])


EQUATIONS = {"klein_gordon": PlainKleinGordon, "burgers": PlainBurgers, "wave": PlainWave}
