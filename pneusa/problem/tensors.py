"""From the tensors that a simulator is called with to a `Problem` and its initial state."""

import cmath
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from sympy import S
from torch import Tensor, nn

from pneusa.equations.laws import Function, Law
from pneusa.errors import InputError, suggest
from pneusa.io import is_data
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.files import read_field
from pneusa.problem.functions import by_name, is_variable, read_law
from pneusa.problem.moving_interfaces import placed
from pneusa.problem.posing import pose, read_clock
from pneusa.problem.problem import Problem
from pneusa.problem.settings import mapping
from pneusa.spaces.bases import Basis
from pneusa.spaces.elements import Elements
from pneusa.spaces.products import matrix_map
from pneusa.values import concrete, is_live, untransformed

_CPU = torch.device("cpu")


class FullState(dict[str, Tensor]):
    """Fields by name that also hold what lies off their points, so that a solve can go on."""

    # All components on the whole grid, shaped (component, sample, *space).
    whole: Tensor | None = None
    # `Spectra.scales` so far, lest what a wave leaves behind be judged by its own size.
    scales: np.ndarray | None = None


def tensor_axes(problem: Problem) -> tuple[Basis, ...]:
    """Those that a caller's tensors are on. Layers stand in for the even points that are given."""
    pairs = zip(problem.axes, problem.given_axes, strict=True)
    return tuple(given if own.interfaces and not own.is_chosen else own for own, given in pairs)


def on_tensor_axes(problem: Problem, values: Tensor) -> Tensor:
    """From the whole grid."""
    pairs = zip(problem.axes, tensor_axes(problem), strict=True)
    for dim, (own, shown) in enumerate(pairs, start=-len(problem.axes)):
        if own.boundary != shown.boundary or own.interfaces != shown.interfaces:
            values = _times(own.interpolation_matrix(shown.coordinates), values, dim)
        values = values.narrow(dim, shown.within.start, shown.within.stop - shown.within.start)
    return values


def _on_grid(problem: Problem, values: Tensor, *, is_state: bool) -> Tensor:
    """From the tensors' axes. Beyond an open edge, a field keeps its value on the edge."""
    pairs = zip(problem.axes, tensor_axes(problem), strict=True)
    for dim, (own, shown) in enumerate(pairs, start=-len(problem.axes)):
        if not values.dim() or values.shape[dim] == 1:
            continue
        if isinstance(own, Elements) and own.boundary != shown.boundary:
            matrix = own.from_points(shown.coordinates, degree=7 if is_state else 1)
            values = _times(matrix, values, dim)
        elif own.interfaces != shown.interfaces:
            values = _times(shown.interpolation_matrix(own.coordinates), values, dim)
        elif own.absorbs:
            nearest = (np.arange(own.points) - own.within.start).clip(0, values.shape[dim] - 1)
            values = values.index_select(dim, torch.tensor(nearest, device=values.device))
    return values


def _times(matrix: np.ndarray, values: Tensor, dim: int) -> Tensor:
    values = values if values.is_floating_point() or values.is_complex() else values.double()
    return matrix_map(values.new_tensor(matrix), dim)(values)


class Call(NamedTuple):
    problem: Problem
    # The fields' components, shaped (component, sample, *space).
    components: Tensor
    is_batched: bool

    def at(self, times: np.ndarray) -> Problem:
        return replace(self.problem, times=times, t_train=times[-1])

    def like_given(self, fields: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Fields with samples in dimension 0, in the precision and the batch of the call."""
        dtype = self.components.dtype
        return {n: _cast(v if self.is_batched else v[0], dtype) for n, v in fields.items()}

    def named(self, components: Tensor) -> FullState:
        """Components on the whole grid, as fields that are shaped as the given state."""
        problem, parts = self.problem, components
        fields = {
            name: torch.complex(parts[first], parts[second[0]]) if second else parts[first]
            for name, (first, *second) in problem.equation.components.items()
        }
        if not any(axis.absorbs or axis.interfaces for axis in problem.axes):
            return FullState(self.like_given(fields))
        shown = {name: on_tensor_axes(problem, values) for name, values in fields.items()}
        state = FullState(self.like_given(shown))
        state.whole = components
        return state

    def state(self, discrete: Discretisation, reached: Tensor, t: float) -> FullState:
        """The fields of a state that a solve has reached at the time `t`."""
        is_lifted = any(lift is not S.Zero for lift in discrete.equation.lifts)
        return self.named(reached + discrete.lifts(t=t) if is_lifted else reached)


class Arguments:
    """Reads the arguments of calls to one problem.

    A constant that a call gives a value becomes a symbol of the equation, which is derived once
    for each such set of constants. The others stay numbers, which keeps the equation simple.

    Attributes:
        live: The constants and coefficients that were posed as parameters, or with a gradient.
        variable: The functions that were posed as callables, or as such tensors.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._variants: dict[tuple[object, ...], Problem] = {}
        self._shape = tuple(len(axis.coordinates[axis.within]) for axis in tensor_axes(problem))
        self._last: tuple[object, Problem] | None = None
        self.live = {
            name: value
            for group in ("constants", "coefficients")
            for name, value in mapping(problem.settings.get(group), group).items()
            if isinstance(value, nn.Parameter) or (isinstance(value, Tensor) and is_live(value))
        }
        functions = by_name(problem.settings["functions"])
        self.variable = {name: spec for name, spec in functions.items() if is_variable(spec)}

    def read(
        self,
        state: Any,
        constants: Mapping[str, Any],
        coefficients: Mapping[str, Any],
        functions: Mapping[str, Any],
        own: Mapping[str, Tensor],
        t: float,
    ) -> Call:
        """`own` are the simulator's constants and coefficients, which the call's replace."""
        base = self._problem
        names, known = base.equation.components, base.settings["constants"] or {}
        if not isinstance(state, Mapping) and len(names) == 1:
            state = dict.fromkeys(names, state)
        # A result serves as a state.
        given = mapping(state, "state", [*names, *base.equation.outputs], names)
        constants = {**{n: v for n, v in own.items() if n not in base.coefficients}, **constants}
        coefficients = {**{n: v for n, v in own.items() if n in base.coefficients}, **coefficients}
        defined = {n: f for n, f in base.scope.definitions.items() if isinstance(f, Function)}
        functions = {str(key).partition("(")[0]: spec for key, spec in functions.items()}
        for group, wanted, there in (
            ("functions", functions, defined),
            ("constants", constants, known),
            ("coefficients", coefficients, base.coefficients),
        ):
            for name in wanted.keys() - there.keys():
                hint = suggest(name, there) if there else "Name it when making the simulator."
                raise InputError(f"{group}: the simulator has no '{name}' among them. {hint}")
        for name in base.equation.on_walls & coefficients.keys():
            raise InputError(
                f"coefficients: the formula of '{name}' is part of a condition in boundaries, so "
                "it can't be replaced. Use a constant for its value on the wall."
            )
        numbers = {name: _constant(values, name) for name, values in constants.items()}
        clock = read_clock(base.settings) if any(map(is_data, functions.values())) else None
        laws = {
            name: read_law(spec, name, defined[name].arguments, f"functions['{name}']", clock)
            for name, spec in {**self.variable, **functions}.items()
        }
        where = base
        if numbers and any(axis.interfaces for axis in base.axes):
            where = placed(self._variant(numbers, numbers), numbers)
        read = partial(self._field, where)
        fields = {n: read(given[n], n, f"state['{n}']", is_state=True) for n in names}
        profiles = {n: read(v, n, f"coefficients['{n}']") for n, v in coefficients.items()}

        counts = {n: len(v) for n, v in {**fields, **profiles}.items() if v.dim() > len(base.axes)}
        counts |= {name: len(values) for name, values in numbers.items() if values.dim()}
        counts |= {
            n: len(v) for n, v in known.items() if isinstance(v, list | tuple) and n not in numbers
        }
        if len(set(counts.values()) - {1}) > 1:
            raise InputError(
                f"These hold different numbers of samples: {counts}. Give each as many."
            )
        count = max(counts.values(), default=1)
        problem = self._posed(fields, numbers, profiles, laws, count)
        dtype, device = _precision_and_device(given, fields)
        spread = {
            n: _cast(v if v.device == device else v.to(device), dtype).expand(count, *base.points)
            for n, v in fields.items()
        }
        components = problem.components_of(spread)
        if isinstance(state, FullState) and state.whole is not None:
            components = _continued(problem, components, state.whole)
        elif problem.equation.absorptions:
            discrete = Discretisation(replace(problem, times=np.array([t])), device=device)
            components = discrete.continued(components, with_margin=False)
        return Call(problem, components, bool(counts))

    def _posed(
        self,
        fields: Mapping[str, Tensor],
        numbers: Mapping[str, Tensor],
        profiles: Mapping[str, Tensor],
        laws: Mapping[str, Law],
        count: int,
    ) -> Problem:
        """For the same plain values as in the last call, it is the same object."""
        # Copies, as the caller may change its tensors in place.
        numbers, profiles = ({n: v.clone() for n, v in g.items()} for g in (numbers, profiles))
        base, given, key = self._problem, {**numbers, **profiles}, None
        if not laws and not any(v.is_meta or is_live(v) for v in given.values()):
            values = [(name, v.dtype, v.tolist()) for name, v in given.items()]
            key = values, [field.is_complex() for field in fields.values()], count
            if self._last and self._last[0] == key:
                return self._last[1]
        problem = self._variant([*numbers, *laws], {**fields, **given})
        if count > problem.states and problem.equation.per_state:
            problem = self._variant([*numbers, *laws], {**fields, **given}, count)
        problem = replace(problem, functions={**problem.functions, **laws})
        parts = {f"{n}.real": v.real for n, v in numbers.items() if v.is_complex()}
        parts |= {f"{n}.imag": v.imag for n, v in numbers.items() if v.is_complex()}
        parts |= {name: values for name, values in numbers.items() if not values.is_complex()}
        parts |= {n: v[(None,) * (len(base.axes) + 1 - v.dim())] for n, v in profiles.items()}
        problem = replace(
            placed(problem, numbers).with_parameters(parts), samples=tuple(range(count))
        )
        self._last = key and (key, problem)
        return problem

    def _variant(
        self, free: Collection[str], given: Mapping[str, Tensor], states: int = 1
    ) -> Problem:
        base = self._problem
        was_complex = {
            s.name.removesuffix(".imag")
            for s in (*base.equation.state, *base.equation.calculus.coefficients)
            if s.name.endswith(".imag")
        }
        is_complex = was_complex | {name for name, values in given.items() if values.is_complex()}
        if not free and is_complex == was_complex and states == 1:
            return base
        key = (frozenset(free), frozenset(is_complex), states)
        if key not in self._variants:
            changes = {"free": list(free), "complex_names": is_complex, "learn": ()}
            states = max(states, base.settings["states"])
            self._variants[key] = pose(**{**base.settings, **changes, "states": states})
        return self._variants[key]

    def _field(
        self, problem: Problem, values: Any, name: str, what: str, *, is_state: bool = False
    ) -> Tensor:
        axes, shape = problem.axes, (-1, *self._shape)
        if hasattr(values, "dims") and values.dims:
            # A labelled array is read by its dimensions and coordinates, as when it is posed.
            is_stack = is_state or "sample" in values.dims
            found = read_field(values, axes, setting=what, name=name, stack=is_stack)
            field = torch.tensor(found.on(axes, smooth=is_state))
            dtype = _tensor(values, what).dtype
            field = field.to(dtype) if dtype.is_floating_point or dtype.is_complex else field
            return field if "sample" in values.dims else field[0]
        field = _tensor(values, what)
        pairs = zip(reversed(field.shape), reversed(shape), strict=False)
        fits = all(length > 0 and (length in (1, wanted) or wanted < 0) for length, wanted in pairs)
        # A vector on a plane would be taken along the last axis, whichever was meant.
        if not fits or field.dim() not in (0, len(axes), len(axes) + 1):
            wanted = ", ".join(f"{a.name}: {n}" for a, n in zip(axes, shape[1:], strict=True))
            raise InputError(
                f"{what} has the shape {tuple(field.shape)}. Expected ({wanted}), with or without "
                "a first dimension of samples."
            )
        return _on_grid(problem, field, is_state=is_state)


def _continued(problem: Problem, components: Tensor, whole: Tensor) -> Tensor:
    """The given fields, with what an earlier solve left between their points and beyond them."""
    if whole.shape != components.shape:
        raise InputError(
            "state: its absorbing layer is of other fields or samples. Pass dict(state), which "
            "has no layer."
        )
    whole = whole.to(components)
    if any(axis.interfaces for axis in problem.axes):
        seen = _on_grid(problem, on_tensor_axes(problem, whole), is_state=True)
        components = components + (whole - seen)
    is_given = torch.zeros(len(whole), 1, *whole.shape[2:], dtype=torch.bool)
    fields = sum(map(len, problem.equation.components.values()))
    is_given[:fields, :, *(axis.within for axis in problem.axes)] = True
    return components.where(is_given.to(components.device), whole)


def _cast(values: Tensor, real: torch.dtype) -> Tensor:
    dtype = real.to_complex() if values.is_complex() else real
    return values if values.dtype == dtype else values.to(dtype)


def _tensor(values: Any, what: str) -> Tensor:
    try:
        tensor = values if isinstance(values, Tensor) else torch.tensor(np.array(values))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be a tensor, an array or a number.") from None
    # The sum is the quicker test, but it may overflow.
    plain = concrete(tensor)
    if not (plain.is_meta or cmath.isfinite(plain.sum().item()) or plain.isfinite().all()):
        raise InputError(f"{what} holds a NaN or an infinite value.")
    return tensor


def _constant(values: Any, name: str) -> Tensor:
    constant = _tensor(values, f"constants['{name}']")
    if set(getattr(values, "dims", ())) - {"sample"}:
        raise InputError(
            f"constants['{name}'] has the dimensions {values.dims}. Only `sample` is allowed; a "
            "field in space belongs in `coefficients`."
        )
    if constant.dim() and not 0 < constant.numel() == len(constant):
        raise InputError(
            f"constants['{name}'] has the shape {tuple(constant.shape)}. Give a scalar or one "
            "value for each sample; a field in space belongs in `coefficients`."
        )
    return constant.flatten() if constant.dim() else constant


def _precision_and_device(
    given: Mapping[str, Any], fields: Mapping[str, Tensor]
) -> tuple[torch.dtype, torch.device]:
    """Plain numbers, such as a velocity of 0, have no say in either."""
    arrays = [values for name, values in fields.items() if hasattr(given[name], "dtype")]
    dtypes = [v.dtype.to_real() for v in arrays if v.is_floating_point() or v.is_complex()]
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"{dtype} is too coarse for spectral derivatives. Use float32 or float64.")
    devices = [values.device for values in arrays if not values.is_cpu]
    return dtype, devices[0] if devices else _CPU


def read_times(times: Any) -> np.ndarray:
    """Rising times in double precision. Even times that were rounded are even again."""
    parts = times if isinstance(times, list | tuple) else [times]
    if any(isinstance(part, Tensor) and _varies(part) for part in parts):
        raise InputError("No gradient reaches the times. Pass times.detach(), or t.detach().")
    return untransformed(_read_times, _tensor(times, "times"))


def _varies(times: Tensor) -> bool:
    """A tensor that was made within a transform is wrapped, but may still be a constant."""
    has_tangent = torch.autograd.forward_ad.unpack_dual(times).tangent is not None
    return times.requires_grad or has_tangent


def _read_times(times: Tensor) -> np.ndarray:
    clock = times.cpu()
    if clock.dim() != 1 or not len(clock) or clock.is_complex() or (clock.diff() <= 0).any():
        raise InputError("times must be a vector that rises, and starts at the time of the state.")
    if clock.dtype != torch.float32:
        return clock.double().numpy()
    # By way of its shortest decimal, a float32 0.1 becomes 0.1 and not 0.100000001.
    exact = clock.numpy().astype(str).astype(float)
    even = np.linspace(exact[0], exact[-1], len(exact))
    return even if np.abs(even - exact).max() <= 2.4e-7 * np.abs(exact).max() else exact
