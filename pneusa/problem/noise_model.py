"""`data.noise_model`: the standard deviation of a quantity's observations, as a formula."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from pneusa.equations.operators import TIME, Operator, Shape
from pneusa.errors import InputError
from pneusa.io.query import SIGMA
from pneusa.problem.observations import Observations
from pneusa.problem.outputs import at_points
from pneusa.problem.problem import Problem
from pneusa.problem.settings import mapping

PREDICTION = Symbol("the prediction", real=True)


@dataclass(frozen=True)
class NoiseModel:
    """By a quantity's number, σ as an expression of its `PREDICTION`, the time and the place."""

    sigmas: Mapping[int, Expr] = field(default_factory=dict)
    keeps_outliers: bool = False

    @property
    def constants(self) -> set[str]:
        return {symbol.name for sigma in self.sigmas.values() for symbol in sigma.free_symbols}

    def __call__(self, problem: Problem, seen: Observations, predicted: np.ndarray) -> Tensor:
        """σ of each value, and NaN for a quantity that has no formula."""
        found, given = torch.full((len(seen),), torch.nan).double(), torch.from_numpy(predicted)
        where = seen.sample, seen.times, seen.coordinates
        each = at_points(problem, [*self.sigmas.values()], *where, {PREDICTION: given})
        for quantity, sigmas in zip(self.sigmas, each, strict=True):
            found = sigmas.where(torch.from_numpy(seen.quantity == quantity), found)
        return found

    def check(self, seen: Observations, problem: Problem) -> None:
        for quantity in self.sigmas:
            name, own = [*problem.equation.quantities][quantity], seen.quantity == quantity
            if not own.any():
                raise InputError(f"data.noise_model.{name}: no value of it is observed. Remove it.")
            if np.isfinite(seen.sigmas[own]).any():
                raise InputError(
                    f"data.noise_model.{name}: the observations give its {SIGMA} too. Keep one."
                )


def read_noise_model(specs: Any, problem: Problem, *, keeps_outliers: bool) -> NoiseModel:
    names, sigmas = [*problem.equation.quantities], {}
    for name, spec in mapping(specs, "data.noise_model", names).items():
        setting = f"data.noise_model.{name}"
        if not isinstance(spec, Mapping):
            raise InputError(f"{setting} must be a mapping, as in {{{SIGMA}: {spec}}}.")
        text = mapping(spec, setting, [SIGMA], [SIGMA])[SIGMA]
        scope = problem.symbols.including({"t": TIME, name: PREDICTION})
        sigma = scope.expression(text, f"{setting}.{SIGMA}", problem.axes)
        if sigma.has(Operator, Shape, sympy.I):
            raise InputError(
                f"{setting}.{SIGMA} must be a real formula of {name}, the time, the axes and "
                "constants."
            )
        sigmas[names.index(name)] = sigma
    return NoiseModel(sigmas, keeps_outliers)
