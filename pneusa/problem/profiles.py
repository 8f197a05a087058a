"""Fields in space, known on any grid: expressions, files, tensors and random fields."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from math import ceil, prod
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import Tensor

from pneusa.equations.build import check_name
from pneusa.equations.calculus import Calculus
from pneusa.equations.laws import Law, Lookup
from pneusa.equations.moving_steps import with_moving_steps
from pneusa.equations.operators import (
    Applied,
    At,
    Delta,
    Derivative,
    HighPass,
    Mean,
    Multiplier,
    Noise,
    OnWall,
    split_complex,
)
from pneusa.equations.program import bound
from pneusa.errors import InputError
from pneusa.io import is_data
from pneusa.problem import settings
from pneusa.problem.experiments import by_experiment, is_listing
from pneusa.problem.files import read_field
from pneusa.problem.interpolation import GriddedField
from pneusa.problem.settings import Scope
from pneusa.spaces.bases import Basis, Map
from pneusa.spaces.grid import Grid, chain
from pneusa.spaces.multipliers import mode_factors
from pneusa.values import concrete, is_live

if TYPE_CHECKING:
    from pneusa.io.dates import Clock

_PROJECTION_SAMPLES, _MOST_NODES = 2**21, 2048
_FILE_NAME = re.compile(r"[^*^()]*\.(?![eE][0-9])[A-Za-z]\w{0,5}")
# Beyond this wavenumber times its length, a random field's amplitudes are below 1e-8.
NOISE_CUTOFF, MOST_NOISE_MODES = 8.6, 2**24


@dataclass(frozen=True, eq=False)
class Bindings:
    """Gives an expression its numbers, coordinates and operators, for some initial states.

    A value is shaped (*space) or, if it differs by state, (sample, *space); any length may be 1.

    Attributes:
        constants: The constants that are symbols: a scalar each, or a value for every state.
        samples: The states' numbers.
        seed: With a state's number, it settles the state's random fields.
    """

    grid: Grid
    constants: Mapping[str, Tensor] = field(default_factory=dict)
    samples: tuple[int, ...] = (0,)
    seed: int = 0
    # Whether the coordinates stop at the ends of their ranges, so that a formula is held there.
    held: bool = False
    # The places of the interfaces that move with a constant.
    moving: frozenset[Expr] = frozenset()
    functions: Mapping[str, Law] = field(default_factory=dict)

    def on(self, axes: Sequence[Basis]) -> "Bindings":
        return replace(self, grid=Grid(axes, self.grid.dtype, self.grid.device))

    def value(self, leaf: Expr) -> Tensor:
        grid = self.grid
        if isinstance(leaf, Noise):
            return self._noise(leaf)
        if not leaf.is_Symbol:
            return grid.tensor(np.array(float(leaf)))
        for index, axis in enumerate(grid.axes):
            if axis.name == leaf.name:
                places = axis.coordinates_in(grid.dtype)
                places = places.clip(*axis.ends) if self.held else places
                return grid.tensor(grid.along(index, places))
        values = self.constants[leaf.name].to(grid.device, grid.dtype, copy=True)
        return self.select(values).view(-1, *[1] * len(grid.axes)) if values.dim() else values

    def with_moving_steps(self, parts: Sequence[Expr], calculus: Calculus) -> list[Expr]:
        """So that a derivative by a constant sees the steps that it places."""
        names = (name for name, values in self.constants.items() if is_live(values))
        if not (live := frozenset(Symbol(name, real=True) for name in names)):
            return list(parts)
        return [with_moving_steps(part, calculus, live, self.moving) for part in parts]

    def select(self, stack: Any) -> Any:
        """These states' entries of a stack, whose one entry may also serve them all."""
        return stack if len(stack) == 1 else stack[list(self.samples)]

    def operator(self, node: Expr) -> Map:
        grid = self.grid
        if isinstance(node, Lookup):
            law = self.functions.get(node.label, node.law)
            return law.derivative(node.orders, grid.tensor(np.zeros(())))
        if isinstance(node, Delta):
            index = [axis.name for axis in grid.axes].index(node.args[1].name)
            if isinstance(node, OnWall):
                axis, end = grid.axes[index], int(float(node.args[0]) > grid.axes[index].start)
                values = grid.tensor(grid.along(index, axis.wall_delta(end)))
                return lambda _: values
            return grid.axes[index].delta(grid.place(index), int(node.args[2]))
        if isinstance(node, HighPass):
            low_pass = grid.truncation(node.modes)
            return lambda values: values - low_pass(self.spread(values))
        if isinstance(node, Mean):
            apply = grid.mean(node.parities)
        elif isinstance(node, At):
            _, index, place, order, is_series = node.args
            at, is_series = np.array([float(place)]), bool(is_series)
            row = grid.axes[index].weights_at(at, int(order), is_series=is_series)
            apply = grid.place(int(index)).product(row)
        elif isinstance(node, Multiplier):
            others = {*range(len(grid.axes))} - {*node.axes}
            series = Grid(grid.axes, grid.dtype, grid.device, nodal=others)
            factors = mode_factors(node, series, self)
            apply = chain([series.analysis(), factors.mul, series.synthesis()])
        else:
            assert isinstance(node, Applied)
            apply = grid.differentiation(node.derivative)
        return lambda values: apply(self.spread(values))

    def spread(self, values: Tensor) -> Tensor:
        """Values that don't vary along some axis, at every grid point."""
        dimensions, shape = len(self.grid.shape), self.grid.shape
        if values.shape[-dimensions:] == shape:
            return values
        return values.expand(*values.shape[:-dimensions], *shape)

    def _noise(self, node: Noise) -> Tensor:
        length, mention, orders, _ = node.args
        series, spread = _noise_spectrum(self.grid.axes, float(length))
        draws = (
            np.random.default_rng([self.seed, sample, int(mention)]) for sample in self.samples
        )
        amplitudes = np.stack([spread * rng.standard_normal(spread.shape) for rng in draws])
        evaluate = chain(
            self.grid.place(dim).product(series[dim].functions(axis.coordinates, int(orders[dim])))
            for dim, axis in enumerate(self.grid.axes)
        )
        return evaluate(self.grid.tensor(amplitudes))


@lru_cache(maxsize=16)
def _noise_spectrum(axes: tuple[Basis, ...], length: float) -> tuple[list[Basis], np.ndarray]:
    """The series of a field with the covariance exp(−r² / 2 length²), and its amplitudes' spread.

    The series is set by the domain and the length alone, so every grid samples one function.
    """
    kinds = [axis.trigonometric() for axis in axes]
    highest = [ceil(NOISE_CUTOFF / length / axis.wavenumbers()[1]) for axis in kinds]
    series = [replace(a, points=a.modes_up_to(n + 1)) for a, n in zip(kinds, highest, strict=True)]
    sizes = [basis.points for basis in series]
    if (
        max(prod(sizes), *(n * a.points for n, a in zip(sizes, axes, strict=True)))
        > MOST_NOISE_MODES
    ):
        raise InputError(f"noise({length:g}) is far finer than the grid. Give it a larger length.")
    numbers = [basis.harmonics()[0] for basis in series]
    squares = reduce(np.add.outer, [k**2 for k in numbers])
    # The mean is left out, and the variances of the other modes add up to 1.
    exponents = np.where(squares > 0, -squares * length**2 / 2, -np.inf)
    variances = np.exp(exponents - exponents.max())
    mean_squares = reduce(np.multiply.outer, [np.where(k > 0, 0.5, 1) for k in numbers])
    return series, np.sqrt(variances / variances.sum() / mean_squares)


@runtime_checkable
class Profile(Protocol):
    """A field in space, or its derivative of those orders, on a grid in double precision."""

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor: ...

    @property
    def states(self) -> float:
        """How many different ones it holds; infinite if each state draws its own."""


@dataclass(frozen=True)
class ExpressionProfile:
    expression: Expr
    setting: str

    @property
    def states(self) -> float:
        return np.inf if self.expression.has(Noise) else 1

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        axes = where.grid.axes
        parts = _differentiated(self.expression, axes, tuple(orders or ()))
        real, imaginary = bound(where.with_moving_steps(parts, Calculus(axes)), [], where)()
        values = real if parts[1] == 0 else real + 1j * imaginary
        values = values[(None,) * max(0, len(axes) - values.dim())]
        if not values.is_meta and not (finite := concrete(values.isfinite())).all():
            first = map(int, (~finite).nonzero()[0, -len(axes) :])
            place = ", ".join(
                f"{a.name} = {a.coordinates[i]:g}" for a, i in zip(axes, first, strict=True)
            )
            raise InputError(f"{self.setting} is not finite at {place}. Change the expression.")
        return values


@lru_cache(maxsize=128)
def _differentiated(
    expression: Expr, axes: tuple[Basis, ...], orders: tuple[int, ...]
) -> list[Expr]:
    calculus, parts = Calculus(axes), split_complex(expression)
    return [
        calculus.on_interfaces(calculus.by_chain_rule(p, orders)) if orders else p for p in parts
    ]


@dataclass(frozen=True)
class FileProfile:
    """`smooth` interpolates with high accuracy; without it, a jump causes no overshoot."""

    field: GriddedField
    smooth: bool

    @property
    def states(self) -> float:
        return len(self.field.values)

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        chosen = replace(self.field, values=where.select(self.field.values))
        values = where.grid.tensor(chosen.on(where.grid.axes, orders, smooth=self.smooth))
        return values if self.states > 1 else values[0]


@dataclass(frozen=True, eq=False)
class TensorProfile:
    """Values on the problem's own grid, shaped (sample, *space), that gradients can reach."""

    values: Tensor

    @property
    def states(self) -> float:
        return len(self.values)

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        grid = where.grid
        values = where.select(self.values).to(grid.device)
        values = values.to(torch.promote_types(values.dtype, grid.dtype), copy=True)
        for dim, order in zip(grid.dims, orders or (), strict=False):
            if not order:
                continue
            apply = grid.axes[dim].coefficient_derivative(grid.place(dim), order)
            whole = where.spread(values)
            is_complex = whole.is_complex()
            values = (
                torch.complex(apply(whole.real), apply(whole.imag)) if is_complex else apply(whole)
            )
        return values if self.states > 1 else values[0]


@dataclass(frozen=True)
class ProjectedProfile:
    """A power of a profile is projected onto the basis, so a jump falls between grid points.

    For a wave, the quantity to project is 1/c², which is what a layered medium averages.
    """

    profile: Profile
    power: float
    setting: str

    @property
    def states(self) -> float:
        return self.profile.states

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        axes, sampled = where.grid.axes, self.profile(where)
        shape, lead = sampled.shape[-len(axes) :], sampled.shape[: -len(axes)]
        varying = [index for index, length in enumerate(shape) if length > 1]
        if not varying:
            return self.profile(where, orders)
        if sampled.is_complex():
            raise InputError(f"{self.setting}.project needs a real coefficient. Remove it.")
        even = [axis.for_coefficients() for axis in axes]
        factor = int(np.clip((_PROJECTION_SAMPLES / prod(shape)) ** (1 / len(varying)), 2, 256))
        fine = [
            a.oversampled(factor, max(_MOST_NODES, 2 * a.cells)) if i in varying else a
            for i, a in enumerate(even)
        ]
        source, target = (where.on([grid[i] for i in varying]).grid for grid in (fine, even))
        values = self.profile(where.on(fine)).reshape(*lead, *source.shape)
        result = source.transfer(target)(values**self.power) ** (1 / self.power)
        crosses_zero = result.amin(target.dims) * result.amax(target.dims) <= 0
        if concrete(~result.isfinite().all() | (crosses_zero.any() & (self.power < 0))).any():
            raise InputError(
                f"{self.setting}: the projection of its power {self.power:g} passes through zero. "
                "Use project: 1, or smooth the jump."
            )
        if orders and any(orders):
            if any(order and index not in varying for index, order in enumerate(orders)):
                return result.new_zeros([1] * len(axes))
            derivative = Derivative(tuple(orders[i] for i in varying), 0, (0,) * len(varying))
            result = target.differentiation(derivative)(result)
        inner = (slice(1, -1) if axes[i].is_odd() else slice(None) for i in varying)
        return result[(..., *inner)].reshape(sampled.shape)


@dataclass(frozen=True)
class StackedProfile:
    """A profile for each state."""

    parts: tuple[Profile, ...]

    @property
    def states(self) -> float:
        return len(self.parts)

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        each = (
            self.parts[min(sample, len(self.parts) - 1)](replace(where, samples=(sample,)), orders)
            for sample in where.samples
        )
        return torch.cat([values.expand(1, *where.grid.shape) for values in each])


def parts_of(profile: Profile) -> tuple[Profile, ...]:
    return profile.parts if isinstance(profile, StackedProfile) else (profile,)


def inputs_of(
    profile: Profile, constants: Mapping[str, Tensor], functions: Mapping[str, Law]
) -> Iterator[Tensor]:
    """The tensors that it is made from: its own, its parts', and those of its formulas."""
    for part in vars(profile).values():
        if isinstance(part, Tensor):
            yield part
        elif isinstance(part, Expr):
            yield from (constants[s.name] for s in part.free_symbols if s.name in constants)
            for node in part.atoms(Lookup):
                yield from functions.get(node.label, node.law).tensors
        elif isinstance(part, Profile):
            yield from inputs_of(part, constants, functions)


def is_formula(spec: Any) -> bool:
    if isinstance(spec, Mapping) and not is_data(spec):
        return "expression" in spec
    return not (isinstance(spec, Profile) or is_data(spec))


def read_profile(
    spec: Any,
    axes: Sequence[Basis],
    scope: Scope,
    setting: str,
    *,
    is_state: bool = False,
    siblings: Sequence[str] = (),
    clock: "Clock | None" = None,
) -> Profile:
    """From a number, an expression, a file or an array. Initial states may come in a stack."""
    if isinstance(spec, Profile):
        return spec
    name, others = setting.rpartition(".")[2], [*scope.names, *scope.definitions, *siblings]

    def read(entries: Sequence[Any]) -> Profile:
        if not all(is_data(entry) or isinstance(entry, Mapping) for entry in entries):
            return read_profile(entries[0], axes, scope, setting)
        options: Any = {"setting": setting, "name": name, "stack": is_state, "reserved": others}
        found = read_field(entries if entries[1:] else entries[0], axes, clock=clock, **options)
        return FileProfile(found, smooth=is_state)

    if is_state and is_listing(spec):
        parts = [*map(read, by_experiment(spec, setting, is_whole=True).values())]
        if parts[1:] and any(1 < part.states < np.inf for part in parts):
            raise InputError(f"{setting}: each entry of a list is one state. Pick it with `index`.")
        return StackedProfile(tuple(parts)) if parts[1:] else parts[0]
    if is_data(spec) or isinstance(spec, Mapping):
        return read([spec])
    try:
        return ExpressionProfile(scope.expression(spec, setting, axes), setting)
    except InputError as error:
        if isinstance(spec, str) and _FILE_NAME.fullmatch(spec):
            raise InputError(f"{setting}: to read a file, write {{path: {spec}}}.") from error
        raise


def read_coefficients(
    specs: Any, axes: Sequence[Basis], scope: Scope, group: str
) -> tuple[dict[str, Profile], Scope]:
    """The coefficients, and the scope with those that are expressions, which later ones may use."""
    profiles: dict[str, Profile] = {}
    for name, spec in settings.mapping(specs, group).items():
        check_name(name, group)
        setting, power = f"{group}.{name}", None
        if isinstance(spec, Mapping):
            power, spec = spec.get("project"), {k: v for k, v in spec.items() if k != "project"}
            if "expression" in spec:
                spec = settings.mapping(spec, setting, ("expression", "project"))["expression"]
        profile = read_profile(spec, axes, scope, setting, siblings=[*specs])
        if isinstance(profile, ExpressionProfile):
            scope = scope.including({name: profile.expression})
        if power is not None:
            if (power := scope.number(power, f"{setting}.project")) == 0:
                raise InputError(f"{setting}.project is the power to project, and can't be 0.")
            profile = ProjectedProfile(profile, power, setting)
        profiles[name] = profile
    return profiles, scope
