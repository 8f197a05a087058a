"""An initial-value problem, independent of precision, device and method."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from operator import is_not
from typing import Any, NamedTuple

import numpy as np
import sympy
import torch
from scipy.fft import next_fast_len
from sympy import Expr
from torch import Tensor

from pneusa.equations.equation import Equation
from pneusa.equations.laws import Law, Lookup
from pneusa.equations.operators import Noise, split_complex
from pneusa.problem.experiments import owner
from pneusa.problem.profiles import (
    Bindings,
    ExpressionProfile,
    Profile,
    ProjectedProfile,
    TensorProfile,
)
from pneusa.problem.settings import Scope
from pneusa.spaces.bases import Basis
from pneusa.spaces.grid import Grid
from pneusa.values import concrete, untransformed


class Moving(NamedTuple):
    """An axis's index, that of one of its interfaces, and the formula of its place."""

    axis: int
    interface: int
    place: Expr


@dataclass(frozen=True, eq=False)
class Problem:
    """An equation on a box, with its coefficients, initial states and times.

    Attributes:
        samples: The numbers of the initial states that are solved, out of `states`.
        constants: The values of the constants that are symbols in the equation or in a profile:
            a scalar each, or one for every state.
        seed: That of the random fields.
        unknown_fields: The coefficients, functions and initial states (initial.u) to be learned.
        scope: The names that further settings may use, with the unknowns at their starts.
        symbols: The same, with the unknown constants as symbols.
        settings: The arguments of `pose` that make it again.
        given_axes: As the settings describe them, before any was chosen or put between walls.
        moving: The interfaces that a call's constants place.
        functions: The laws of those that are no fixed formulas.
        t_end: The last time of the run that it is a part of, if that is later than its own.
    """

    equation: Equation
    axes: tuple[Basis, ...]
    initial: Mapping[str, Profile]
    samples: tuple[int, ...]
    times: np.ndarray
    t_train: float
    background_modes: tuple[int, ...]
    coefficients: Mapping[str, Profile] = field(default_factory=dict)
    background_coefficients: Mapping[str, Profile] = field(default_factory=dict)
    dealias: bool = False
    states: int = 1
    constants: Mapping[str, Tensor] = field(default_factory=dict)
    seed: int = 0
    unknown_fields: tuple[str, ...] = ()
    scope: Scope = field(default_factory=Scope)
    settings: Mapping[str, Any] = field(default_factory=dict)
    given_axes: tuple[Basis, ...] = ()
    moving: tuple[Moving, ...] = ()
    functions: Mapping[str, Law] = field(default_factory=dict)
    symbols: Scope = field(default_factory=Scope)
    t_end: float = 0.0

    @property
    def points(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that evolve: all, or those that no quadratic term aliases into."""
        if not self.dealias:
            return self.points
        return tuple(axis.modes_up_to((axis.period - 1) // 3) for axis in self.axes)

    @property
    def points_by_axis(self) -> dict[str, int]:
        """Those within each axis's range."""
        return {axis.name: len(axis.coordinates[axis.within]) for axis in self.axes}

    @property
    def chosen(self) -> list[str]:
        """The axes whose points are the run's choice."""
        return [axis.name for axis in self.axes if axis.is_chosen]

    @property
    def has_unknowns(self) -> bool:
        return bool(self.equation.unknowns or self.unknown_fields)

    @property
    def learns_wall_values(self) -> bool:
        lifts = sympy.Tuple(*self.equation.lifts)
        names = {*map(str, lifts.free_symbols), *(node.label for node in lifts.atoms(Lookup))}
        unknowns = (*self.equation.unknowns, *self.unknown_fields)
        return any(owner(name)[0] in names for name in unknowns)

    @property
    def is_random(self) -> bool:
        """Whether the equation or a coefficient holds a random field."""
        profiles = (*self.coefficients.values(), *self.background_coefficients.values())
        in_rates = any(rate.has(Noise) for rate in (*self.equation.rates, *self.equation.noise))
        return in_rates or any(profile.states == np.inf for profile in profiles)

    @cached_property
    def differs_by_state(self) -> bool:
        """Whether the states differ in their equation too."""
        # The other values are the parameters of initial states.
        constants = (
            v for n, v in self.constants.items() if n.partition(".")[0] in self.scope.names
        )
        profiles = (*self.coefficients.values(), *self.background_coefficients.values())
        is_stacked = any(v.numel() > 1 for v in constants) or any(p.states > 1 for p in profiles)
        return bool(self.equation.per_state) or is_stacked or self.is_random

    def formulas(self, *, projected: bool = False) -> dict[Expr, Expr]:
        """Those of the coefficients that have one; with `projected`, also of what is projected."""
        found = {}
        for symbol in self.equation.calculus.coefficients:
            name, _, part = symbol.name.partition(".")
            profile = self.coefficients.get(name)
            if projected and isinstance(profile, ProjectedProfile):
                profile = profile.profile
            if isinstance(profile, ExpressionProfile):
                found[symbol] = split_complex(profile.expression)[part == "imag"]
        return found

    def select(self, samples: Sequence[int]) -> "Problem":
        return replace(self, samples=tuple(samples))

    def until(self, end: float) -> "Problem":
        earlier = self.times[self.times < end * (1 - 1e-9)]
        times, last = np.append(earlier, end), max(self.t_end, float(self.times[-1]))
        return replace(self, times=times, t_train=min(end, self.t_train), t_end=last)

    def constant(self, unknown: str) -> Tensor:
        name, state = owner(unknown)
        return self.constants[name] if state is None else self.constants[name][state]

    def with_constants(self, values: Mapping[str, float | Tensor]) -> "Problem":
        constants = dict(self.constants)
        for unknown, given in values.items():
            (name, state), value = owner(unknown), torch.as_tensor(given, dtype=torch.float64)
            if state is not None:
                each = enumerate(constants[name].unbind())
                value = torch.stack([value if at == state else old for at, old in each])
            constants[name] = value
        return replace(self, constants=constants)

    def with_laws(self, expression: Expr) -> Expr:
        """With its functions as they are now, for what evaluates it without bindings."""
        return expression.replace(
            lambda n: isinstance(n, Lookup) and self.functions.get(n.label, n.law) is not n.law,
            lambda n: self._plain_laws[n.label].node(n.label, n.orders, *n.args),
        )

    @cached_property
    def _plain_laws(self) -> dict[str, Law]:
        laws = self.functions.items()
        return {name: law.with_tensors([*map(concrete, law.tensors)]) for name, law in laws}

    def parameters(self) -> dict[str, Tensor]:
        """θ: the constants that are symbols, and the tensors of coefficients and functions."""
        given = {n: p.values for n, p in self.coefficients.items() if isinstance(p, TensorProfile)}
        for name, law in self.functions.items():
            given |= {f"{name}({at})": tensor for at, tensor in enumerate(law.tensors)}
        return {**self.constants, **given}

    def with_parameters(self, values: Mapping[str, Tensor]) -> "Problem":
        fields = {name: TensorProfile(v) for name, v in values.items() if name in self.coefficients}
        constants = {n: v for n, v in values.items() if n not in fields and "(" not in n}
        functions = {
            name: law.with_tensors(given) if any(map(is_not, given, law.tensors)) else law
            for name, law in self.functions.items()
            for given in [[values.get(f"{name}({at})", t) for at, t in enumerate(law.tensors)]]
        }
        coefficients = {**self.coefficients, **fields}
        return replace(
            self.with_constants(constants), coefficients=coefficients, functions=functions
        )

    def refined(self, factor: float) -> "Problem":
        """The same problem with over `factor` times the cells, in sizes that suit an FFT.

        No size is a multiple of the old one, or a wave that aliases there would alias alike.
        """
        axes = []
        for axis in self.axes:
            cells = next_fast_len(ceil(factor * axis.cells), real=True)
            while cells % axis.cells == 0:
                cells = next_fast_len(cells + 1, real=True)
            axes.append(axis.with_cells(cells))
        return replace(self, axes=tuple(axes))

    def bindings(self, grid: Grid | None = None) -> Bindings:
        """By default on the problem's own grid, in double precision on the CPU."""
        places = frozenset(moving.place for moving in self.moving)
        given = self.constants, self.samples, self.seed
        return Bindings(grid or Grid(self.axes), *given, moving=places, functions=self.functions)

    def initial_fields(self) -> dict[str, Tensor]:
        """Each field's initial values, shaped (sample, *space), in double precision on the CPU."""
        where, shape = self.bindings(), (len(self.samples), *self.points)
        return {name: profile(where).expand(shape) for name, profile in self.initial.items()}

    def components_of(self, fields: Mapping[str, Tensor]) -> Tensor:
        """Fields of one shape as one real tensor, with a complex field as two components."""
        parts = []
        for name, indices in self.equation.components.items():
            values = fields[name]
            parts += [values.real, (values + 0j).imag] if indices[1:] else [values.real]
        parts += [torch.zeros_like(parts[0]) for _ in self.equation.state[len(parts) :]]
        return torch.stack(parts)

    def initial_values(self) -> np.ndarray:
        """Shaped (sample, component, *space)."""
        return self._initial_values

    @cached_property
    def _initial_values(self) -> np.ndarray:
        components = self.components_of(self.initial_fields())
        return untransformed(Tensor.numpy, components.transpose(0, 1).contiguous())

    def fingerprint(self, *, background: bool = False) -> str:
        """A hash of all that affects a solve on this grid, with or without a background."""
        equation, where = self.equation, self.bindings()
        profiles = [*self.coefficients.items()]
        described: list[object] = [
            sympy.srepr((equation.state, equation.linear, equation.explicit, equation.lifts)),
            {n: (where.select(v) if v.dim() else v).tolist() for n, v in self.constants.items()},
            self.is_random and (self.seed, self.samples),
            self.axes,
            self.dealias,
        ]
        if equation.conditions or equation.masses:
            described.append(sympy.srepr((equation.conditions, equation.masses)))
        if any(others := (equation.potentials, equation.pressures, equation.noise)):
            described.append(sympy.srepr(others))
        if self.functions:
            described.append({name: law.key for name, law in self.functions.items()})
        if background:
            profiles += self.background_coefficients.items()
            described.append(self.background_modes)
        digest = hashlib.sha256(repr([*described, *(name for name, _ in profiles)]).encode())
        tensors = [profile(where) for _, profile in profiles]
        tensors += [tensor for law in self.functions.values() for tensor in law.tensors]
        values = (tensor.detach().cpu().numpy() for tensor in tensors)
        for array in (self.initial_values(), self.times, *values):
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()


def merge_times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`first`, and those of `second` that differ from all of it by more than rounding."""
    distance = np.abs(first[nearest(first, second)] - second)
    return np.union1d(first, second[distance > 1e-9 * first[-1]])


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)
