"""Fields in space, as a config gives them: an expression, a number or a file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sympy import Expr

from pneusa.equations.boundaries import warn_of_lost_parity
from pneusa.equations.build import check_name
from pneusa.equations.calculus import Calculus
from pneusa.equations.operators import base_of, derivative_of, jets, split_complex
from pneusa.equations.parser import parse
from pneusa.equations.program import Program
from pneusa.errors import InputError
from pneusa.numerics.axis import Axis
from pneusa.numerics.grid import Derivative, Grid
from pneusa.problem import settings
from pneusa.problem.discretisation import GridBindings
from pneusa.problem.files import GriddedField, read_field
from pneusa.problem.problem import Problem, Profile

_PROJECTION_SAMPLES = 2**21
_FILE_NAME = re.compile(r"[^*^()]*\.(?![eE][0-9])[A-Za-z]\w{0,5}")


def is_file(spec: Any) -> bool:
    return isinstance(spec, Path) or (isinstance(spec, Mapping) and "expression" not in spec)


def parse_profile(text: Any, axes: Sequence[Axis], names: Mapping[str, Expr], setting: str) -> Expr:
    calculus = Calculus(axes)
    coordinates = {coordinate.name: coordinate for coordinate in calculus.coordinates}
    try:
        return parse(text, {**coordinates, **names}, calculus, setting=setting)
    except InputError as error:
        if isinstance(text, str) and _FILE_NAME.fullmatch(text):
            raise InputError(f"{setting}: to read a file, write {{path: {text}}}.") from error
        raise


@dataclass(frozen=True)
class ExpressionProfile:
    expression: Expr
    setting: str

    def __call__(self, axes: Sequence[Axis], orders: Sequence[int] | None = None) -> np.ndarray:
        calculus = Calculus(axes)
        real, imaginary = (
            calculus.by_chain_rule(part, orders or ()) for part in split_complex(self.expression)
        )
        re, im = (
            part.numpy() for part in Program([real, imaginary], [], GridBindings(Grid(axes)))()
        )
        values = np.array(re + 1j * im if imaginary != 0 else re, ndmin=len(axes))
        if not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(values))[0]
            place = ", ".join(
                f"{a.name} = {a.coordinates[i]:g}" for a, i in zip(axes, where, strict=True)
            )
            raise InputError(f"{self.setting} is not finite at {place}. Change the expression.")
        return values


@dataclass(frozen=True)
class FileProfile:
    field: GriddedField

    def __call__(self, axes: Sequence[Axis], orders: Sequence[int] | None = None) -> np.ndarray:
        return self.field.on(axes, orders, smooth=False)[0]


@dataclass(frozen=True)
class ProjectedProfile:
    """A power of a profile is projected onto the basis, so a jump falls between grid points.

    For a wave, the quantity to project is 1/c², which is what a layered medium averages.
    """

    profile: Profile
    power: float
    setting: str

    def __call__(self, axes: Sequence[Axis], orders: Sequence[int] | None = None) -> np.ndarray:
        shape = self.profile(axes).shape
        varying = [index for index, length in enumerate(shape) if length > 1]
        if not varying:
            return self.profile(axes, orders)
        # A coefficient is not zero on a wall, so it takes a cosine series on either kind.
        even = [
            a if a.periodic else replace(a, boundary="neumann").with_cells(a.cells) for a in axes
        ]
        factor = int(np.clip((_PROJECTION_SAMPLES / np.prod(shape)) ** (1 / len(varying)), 2, 256))
        fine = [a.with_cells(factor * a.cells) if i in varying else a for i, a in enumerate(even)]
        source, target = (Grid([grid[i] for i in varying]) for grid in (fine, even))
        values = torch.tensor(self.profile(fine)).reshape(source.shape)
        if values.is_complex():
            raise InputError(f"{self.setting}.project needs a real coefficient. Remove it.")
        result = source.transfer(target)(values**self.power) ** (1 / self.power)
        if not result.isfinite().all() or (self.power < 0 and result.min() * result.max() <= 0):
            raise InputError(
                f"{self.setting}: the projection of its power {self.power:g} passes through zero. "
                "Use project: 1, or smooth the jump."
            )
        if orders and any(orders):
            if any(order and index not in varying for index, order in enumerate(orders)):
                return np.zeros([1] * len(axes))
            derivative = Derivative(tuple(orders[i] for i in varying), 0, (0,) * len(varying))
            result = target.differentiation(derivative)(result)
        inner = [slice(1, -1) if axes[i].boundary == "dirichlet" else slice(None) for i in varying]
        return result.numpy()[tuple(inner)].reshape(shape)


def read_coefficients(
    specs: Any, axes: Sequence[Axis], constants: Mapping[str, Expr], group: str
) -> dict[str, Profile]:
    """An expression may use the expressions before it."""
    names = dict(constants)
    profiles: dict[str, Profile] = {}
    for name, spec in settings.mapping(specs, group).items():
        check_name(name, group)
        setting, power = f"{group}.{name}", None
        if isinstance(spec, Mapping):
            power, spec = spec.get("project"), {k: v for k, v in spec.items() if k != "project"}
        if is_file(spec):
            profiles[name] = FileProfile(read_field(spec, axes, setting=setting, name=name))
        else:
            if isinstance(spec, Mapping):
                spec = settings.mapping(spec, setting, ("expression", "project"))["expression"]
            names[name] = parse_profile(spec, axes, names, setting)
            profiles[name] = ExpressionProfile(names[name], setting)
        if power is not None:
            power = settings.number(power, f"{setting}.project")
            if power == 0:
                raise InputError(f"{setting}.project is the power to project, and can't be 0.")
            profiles[name] = ProjectedProfile(profiles[name], power, setting)
    return profiles


def check_coefficients(problem: Problem) -> None:
    """What can be said of the equation only once its coefficients are known."""
    equation, calculus = problem.equation, problem.equation.calculus
    formulas: dict[Expr, Expr] = {}
    for symbol in calculus.coefficients:
        name, _, part = symbol.name.partition(".")
        if isinstance(profile := problem.coefficients[name], ExpressionProfile):
            formulas[symbol] = split_complex(profile.expression)[part == "imag"]
    for jet in jets(equation.rates, formulas):
        symbol = base_of(jet)
        for index, order in enumerate(derivative_of(jet, len(problem.axes)).orders):
            if order and calculus.jumps(formulas[symbol], index):
                raise InputError(
                    f"data.coefficients.{symbol} has a jump, and the equation needs its derivative "
                    f"along {problem.axes[index].name}. Smooth the jump with sigmoid or tanh, or "
                    "write the coefficient as {expression: …, project: 1}."
                )
    warn_of_lost_parity(equation, formulas)
