"""Learned fields as a checkpoint holds them, and a problem that has them for its given ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pneusa.equations.tables import Table
from pneusa.errors import warn
from pneusa.problem.interpolation import GriddedField
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import Bindings, FileProfile, Profile
from pneusa.problem.unknowns import INITIAL

# By name in `data.learn`: its `coordinates`, its `prior`, and (sample, *space) tensors of its
# `values`, its `start`, its standard deviation `std`, and the share that is `determined`. A
# function also has its `arguments`, the ranges that the data `covered`, and those that are `shown`.
LearnedFields = Mapping[str, Mapping[str, Any]]

_MAPS = {"values": "", "start": "_start", "std": "_std", "determined": "_determined"}
# A start that has changed by this share is another initial state, and not another grid's.
_CHANGED = 0.1


@dataclass(frozen=True)
class FirstStates:
    """The learned initial states, and beyond them the given ones."""

    learned: FileProfile
    given: Profile

    @property
    def states(self) -> float:
        return max(self.learned.states, self.given.states)

    def __call__(self, where: Bindings, orders: Sequence[int] | None = None) -> Tensor:
        each = [
            (self.learned if sample < self.learned.states else self.given)(
                replace(where, samples=(sample,)), orders
            ).expand(1, *where.grid.shape)
            for sample in where.samples
        ]
        return torch.cat(each)


def profile_of(field: Mapping[str, Any], part: str = "values") -> FileProfile:
    coordinates = tuple(values.numpy() for values in field["coordinates"])
    return FileProfile(GriddedField(field[part].numpy(), coordinates), smooth=True)


def table_of(field: Mapping[str, Any], part: str = "values") -> Table:
    points = tuple(values.numpy() for values in field["coordinates"])
    return Table(points, field[part][0], is_limited=False)


def as_shown(field: Mapping[str, Any]) -> Mapping[str, Any]:
    """A function without the margins of its table. A field is as it is."""
    if "shown" not in field:
        return field
    points = []
    for (low, high), own in zip(field["shown"], field["coordinates"], strict=True):
        even = np.linspace(low, high, len(own) // 2 + 1)
        points.append(even if low < high else own.numpy())
    mesh = np.meshgrid(*points, indexing="ij")
    maps = {part: torch.tensor(table_of(field, part)(*mesh))[None] for part in _MAPS}
    maps |= {"std": maps["std"].clamp(min=0), "determined": maps["determined"].clamp(0, 1)}
    return {**field, **maps, "coordinates": [*map(torch.tensor, points)]}


def with_learned(problem: Problem, fields: LearnedFields) -> Problem:
    tables = {name: table_of(field) for name, field in fields.items() if "shown" in field}
    problem = replace(problem, functions={**problem.functions, **tables})
    coefficients, initial = dict(problem.coefficients), dict(problem.initial)
    for name, field in fields.items():
        if name in coefficients:
            coefficients[name] = profile_of(field)
        elif (own := name.removeprefix(INITIAL)) in initial:
            where = problem.select([0]).bindings()
            start, given = profile_of(field, "start")(where), initial[own](where)
            if (start - given).norm() <= _CHANGED * start.norm():
                initial[own] = FirstStates(profile_of(field), initial[own])
            else:
                warn(f"data.initial.{own} has changed, so it is used in place of the learned one.")
    return replace(problem, coefficients=coefficients, initial=initial)


def learned_dataset(fields: LearnedFields, axes: Sequence[str]) -> xr.Dataset:
    """The contents of `learned.nc`. One initial state has no `sample`."""
    arrays = {}
    for name, field in zip(fields, map(as_shown, fields.values()), strict=True):
        dims = [f"{name}_{argument}" for argument in field.get("arguments", ())] or axes
        coordinates = {d: c.numpy() for d, c in zip(dims, field["coordinates"], strict=True)}
        for part, suffix in _MAPS.items():
            values = field[part].numpy()
            array = xr.DataArray(values, {"sample": np.arange(len(values)), **coordinates})
            array = array if len(values) > 1 else array.squeeze("sample", drop=True)
            arrays[name.replace(".", "_") + suffix] = array
    return xr.Dataset(arrays)
