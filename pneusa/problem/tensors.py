"""From the tensors that a simulator is called with to a `Problem` and its initial state."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pneusa.errors import InputError, suggest
from pneusa.problem.posing import pose
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import TensorProfile
from pneusa.problem.settings import mapping


class Call(NamedTuple):
    problem: Problem
    # The fields' components, shaped (component, sample, *space).
    components: Tensor
    is_batched: bool


class Arguments:
    """Reads the arguments of calls to one problem.

    A constant that a call gives a value becomes a symbol of the equation, which is derived once
    for each such set of constants. The others stay numbers, which keeps the equation simple.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._variants: dict[tuple[object, ...], Problem] = {}
        # What was given as a tensor with a gradient serves every call that gives nothing else.
        self._constants, self._coefficients = (
            {n: v for n, v in mapping(problem.settings.get(group), group).items() if _is_live(v)}
            for group in ("constants", "coefficients")
        )

    def parameters(self) -> Iterator[nn.Parameter]:
        live = (*self._constants.values(), *self._coefficients.values())
        return (value for value in live if isinstance(value, nn.Parameter))

    def read(
        self, state: Any, constants: Mapping[str, Any], coefficients: Mapping[str, Any]
    ) -> Call:
        base = self._problem
        names, known = base.equation.components, base.settings["constants"] or {}
        if not isinstance(state, Mapping) and len(names) == 1:
            state = dict.fromkeys(names, state)
        given = mapping(state, "state", names, names)
        fields = {name: self._field(given[name], f"state['{name}']") for name in names}
        for group, wanted, there in (
            ("constants", constants, known),
            ("coefficients", coefficients, base.coefficients),
        ):
            for name in wanted.keys() - there.keys():
                hint = suggest(name, there) if there else "Name it when making the simulator."
                raise InputError(f"{group}: the simulator has no '{name}' among them. {hint}")
        for name in base.equation.on_walls & {*self._coefficients, *coefficients}:
            raise InputError(
                f"coefficients: the formula of '{name}' is part of a condition in boundaries, so "
                "it can't be replaced. Use a constant for its value on the wall."
            )
        numbers = {n: _constant(v, n) for n, v in {**self._constants, **constants}.items()}
        profiles = {
            name: self._field(values, f"coefficients['{name}']")
            for name, values in {**self._coefficients, **coefficients}.items()
        }
        problem = self._variant(numbers, {**fields, **numbers, **profiles})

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
        if count > problem.states and problem.equation.per_state:
            problem = self._variant(numbers, {**fields, **numbers, **profiles}, count)
        parts = {f"{n}.real": v.real for n, v in numbers.items() if v.is_complex()}
        parts |= {f"{n}.imag": v.imag for n, v in numbers.items() if v.is_complex()}
        parts |= {name: values for name, values in numbers.items() if not values.is_complex()}
        stacks = {n: v[(None,) * (len(base.axes) + 1 - v.dim())] for n, v in profiles.items()}
        problem = replace(
            problem.with_constants(parts),
            samples=tuple(range(count)),
            coefficients={
                **problem.coefficients,
                **{n: TensorProfile(v) for n, v in stacks.items()},
            },
        )
        dtype, device = _precision_and_device(given, fields)
        spread = {
            name: values.to(device, dtype.to_complex() if values.is_complex() else dtype).expand(
                count, *base.points
            )
            for name, values in fields.items()
        }
        return Call(problem, problem.components_of(spread), bool(counts))

    def _variant(
        self, free: Mapping[str, Tensor], given: Mapping[str, Tensor], states: int = 1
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

    def _field(self, values: Any, what: str) -> Tensor:
        axes, field = self._problem.axes, _tensor(values, what)
        shape = (-1, *(len(axis.coordinates[axis.within]) for axis in axes))
        pairs = zip(reversed(field.shape), reversed(shape), strict=False)
        fits = all(length > 0 and (length in (1, wanted) or wanted < 0) for length, wanted in pairs)
        # A vector on a plane would be taken along the last axis, whichever was meant.
        if not fits or field.dim() not in (0, len(axes), len(axes) + 1):
            wanted = ", ".join(f"{a.name}: {n}" for a, n in zip(axes, shape[1:], strict=True))
            raise InputError(
                f"{what} has the shape {tuple(field.shape)}. Expected ({wanted}), with or without "
                "a first dimension of samples."
            )
        # Beyond an open edge, a field keeps its value on the edge.
        for dim, axis in enumerate(axes, start=-len(axes)):
            if field.dim() and 1 < field.shape[dim] < axis.points:
                nearest = (np.arange(axis.points) - axis.within.start).clip(0, field.shape[dim] - 1)
                field = field.index_select(dim, torch.tensor(nearest, device=field.device))
        return field


def _is_live(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _tensor(values: Any, what: str) -> Tensor:
    try:
        tensor = values if isinstance(values, Tensor) else torch.tensor(np.array(values))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be a tensor, an array or a number.") from None
    if not tensor.is_meta and not tensor.isfinite().all():
        raise InputError(f"{what} holds a NaN or an infinite value.")
    return tensor


def _constant(values: Any, name: str) -> Tensor:
    constant = _tensor(values, f"constants['{name}']")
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
    dtypes = [v.real.dtype for v in arrays if v.is_floating_point() or v.is_complex()]
    dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"{dtype} is too coarse for spectral derivatives. Use float32 or float64.")
    devices = [values.device for values in arrays if values.device.type != "cpu"]
    return dtype, devices[0] if devices else torch.device("cpu")


def read_times(times: Any) -> np.ndarray:
    """Rising times in double precision. Even times that were rounded are even again."""
    if _is_live(times):
        raise InputError("No gradient reaches the times. Pass times.detach().")
    clock = _tensor(times, "times").cpu()
    if clock.dim() != 1 or not len(clock) or clock.is_complex() or (clock.diff() <= 0).any():
        raise InputError("times must be a vector that rises, and starts at the time of the state.")
    if clock.dtype != torch.float32:
        return clock.double().numpy()
    # By way of its shortest decimal, a float32 0.1 becomes 0.1 and not 0.100000001.
    exact = clock.numpy().astype(str).astype(float)
    even = np.linspace(exact[0], exact[-1], len(exact))
    return even if np.abs(even - exact).max() <= 2.4e-7 * np.abs(exact).max() else exact
