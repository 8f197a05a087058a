"""Unknown functions: the range that their arguments cover, and a series on that."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, S

from pneusa.equations.laws import Function, Lookup
from pneusa.equations.operators import OnWall
from pneusa.equations.tables import Table
from pneusa.errors import BlowUpError, InputError
from pneusa.inverse.fields import Domain, UnknownField
from pneusa.inverse.fit import Fit
from pneusa.inverse.priors import SmoothMatern
from pneusa.inverse.series import Series
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.outputs import along
from pneusa.problem.profiles import ExpressionProfile, parts_of
from pneusa.problem.unknowns import Prior, check_within
from pneusa.solvers.rollout import Rollout
from pneusa.spaces.bases import Cosine

# By the number of arguments: the modes of each, those that a fit starts with, and a table's points.
_SIZES = {1: (129, 12, 513), 2: (17, 36, 49)}
# The share of the covered range that a table has to spare on each side.
_MARGIN = 0.2
# A table is made anew if the covered range is less than this share of it.
_NARROW = 0.3
# The states that are looked at. In the first share of the time, a start's jump may still ring.
_LOOKS, _RINGING = 64, 0.02
# The range of 1/ν. A smoother prior gives too narrow a band (Hadji and Szabó, 2021). The state
# sweeps through a function of it, so there a rougher one could mimic any noise.
_ROUGHNESSES, _OF_THE_STATE = (2 / 5, 2.0), (2 / 5, 2 / 5)

# By function, the lowest and the highest value of each argument.
Ranges = dict[str, np.ndarray]


def arguments_of(fit: Fit, name: str) -> tuple[str, ...]:
    function = fit.problem.scope.definitions[name]
    assert isinstance(function, Function)
    return function.arguments


def _calls(fit: Fit, name: str) -> Iterator[tuple[Expr, tuple[Expr, ...]]]:
    """The arguments of each, after a factor that is zero wherever it has no effect."""
    problem, equation = fit.problem, fit.problem.equation
    starts = (own for profile in problem.initial.values() for own in parts_of(profile))
    formulas = [own.expression for own in starts if isinstance(own, ExpressionProfile)]
    for whole in (*equation.rates, *equation.parts, *formulas):
        for term in sympy.Add.make_args(whole):
            walls = (factor for factor in sympy.Mul.make_args(term) if isinstance(factor, OnWall))
            wall = next(walls, S.One)
            yield from ((wall, node.args) for node in term.atoms(Lookup) if node.label == name)


@torch.no_grad()
def covered(fit: Fit, *, whole_run: bool = False) -> Ranges:
    """Up to the last observation; with `whole_run`, to t_end for what no field enters."""
    problem = fit.estimate.applied(fit.problem)
    names = [name for name in problem.unknown_fields if name in problem.functions]
    if not names:
        return {}
    discrete, state = Discretisation(problem), problem.equation.state
    first = problem.components_of(problem.initial_fields()) - discrete.lifts()
    looks = [(discrete, first[:, None], np.zeros((1, 1)))]
    with suppress(BlowUpError):
        system = fit.system(fit.theta)
        for _, segments in replace(fit, window=None, cutoff=None).evaluated[0].parts:
            time_grid, samples = segments.time_grid.keeping(_LOOKS), segments.samples
            how: Any = {"starts": segments.starts, "samples": samples}
            states = Rollout(system, time_grid.stepping)(
                segments.initial.double(), time_grid, **how
            )
            late = int(time_grid.times.searchsorted(_RINGING * time_grid.times[-1]))
            clock = time_grid.times[late:, None] + segments.starts
            looks.append((discrete.taking(samples), states[:, late:], clock))
    end = max(problem.t_end, problem.times[-1]) if whole_run else fit.observations.times.max()
    clock = np.linspace(0, end, _LOOKS)[:, None]
    timed = discrete, first[:, None].expand(-1, _LOOKS, *first.shape[1:]), clock
    found = {}
    for name in names:
        values: list[list[np.ndarray]] = [[] for _ in arguments_of(fit, name)]
        for wall, arguments in dict.fromkeys(_calls(fit, name)):
            for own, argument in zip(values, arguments, strict=True):
                for where, states, times in looks if argument.has(*state) else [timed]:
                    weight, seen = along(where, [wall, argument], states, times)
                    own.append(seen[weight != 0].numpy())
        found[name] = np.array([[min(map(np.min, v)), max(map(np.max, v))] for v in values])
    return found


def with_functions(fit: Fit) -> Fit:
    """With each unknown function on a table that suits its arguments. It is the fit if all do."""
    estimate, known = fit.estimate, {own.name: own for own in fit.estimate.fields}
    for name, needed in covered(fit, whole_run=True).items():
        given, old = fit.priors.get(name, Prior()), known.get(name)
        needed = needed if old else _with_observed(fit, name, needed)
        widths = np.ptp(needed, axis=1)
        least = 1e-6 * np.abs(needed).max(axis=1)
        is_point = widths <= least
        margins = np.where(is_point, 1e6 * least + (least == 0), _MARGIN * widths)
        ranges = needed + margins[:, None] * [-1, 1]
        is_free = np.array([argument not in given.ranges for argument in arguments_of(fit, name)])
        for at, argument in enumerate(arguments_of(fit, name)):
            ranges[at] = given.ranges.get(argument, ranges[at])
        if old and old.domain:
            low, high = old.domain.ranges.T
            is_out = (needed[:, 0] < low) | (needed[:, 1] > high)
            if not (is_free & (is_out | (~is_point & (widths < _NARROW * (high - low))))).any():
                continue
        new = _unknown(fit, name, ranges, needed, given)
        amplitudes = torch.zeros(1, new.series.size, dtype=torch.float64)
        if old:
            new = replace(new, prior=replace(new.prior, strength=old.prior.strength))
            new = replace(new, active=old.active, is_scaled=old.is_scaled)
            amplitudes[:, new.active] = _carried(old, fit.theta[name], new)[:, new.active]
        estimate = estimate.with_field(new, amplitudes)
    return fit.at(estimate)


def _with_observed(fit: Fit, name: str, ranges: np.ndarray) -> np.ndarray:
    """The start's solution may be far from the data."""
    seen, parts, ranges = fit.observations, fit.problem.equation.parts, ranges.copy()
    for _, arguments in _calls(fit, name):
        for own, argument in zip(ranges, arguments, strict=True):
            if argument in parts:
                values = np.append(own, seen.observed[seen.component == parts.index(argument)])
                own[:] = values.min(), values.max()
    return ranges


def _unknown(
    fit: Fit, name: str, ranges: np.ndarray, needed: np.ndarray, given: Prior
) -> UnknownField:
    arguments, (modes, first, points) = arguments_of(fit, name), _SIZES[len(ranges)]
    series, axes = (tuple(Cosine(a, 0.0, 1.0, n) for a in arguments) for n in (modes, points))
    # The margins may lie where the start has no value, as below zero for a root.
    law, domain = fit.problem.functions[name], Domain(ranges, axes, torch.zeros(()))
    inner = (p.clip(*own) for p, own in zip(domain.points, needed, strict=True))
    start, held = (law(*np.meshgrid(*p, indexing="ij")) for p in (domain.points, inner))
    if not np.isfinite(held).all():
        spans = ", ".join(
            f"{a} from {r[0]:g} to {r[1]:g}" for a, r in zip(arguments, needed, strict=True)
        )
        raise InputError(
            f"data.functions: the start of {name} is not finite for {spans}. Change it."
        )
    check_within(name, held, given.bounds)
    start = np.where(np.isfinite(start), start, held).clip(*given.bounds)
    size = float(np.abs(held).mean())
    if given.trend and not (size or given.strength):
        raise InputError(
            f"data.priors.{name}.shape needs a scale. Start {name} from a value other than 0, or "
            "give its strength."
        )
    limit = np.ptp(given.bounds) / 2
    lengths = np.divide(given.lengths, np.ptp(ranges, axis=1)) if given.lengths else [0.25] * 2
    strength = given.strength or float(min(size or 1.0, limit))
    state = fit.problem.equation.state
    is_swept = any(argument.has(*state) for _, own in _calls(fit, name) for argument in own)
    rough = _OF_THE_STATE if is_swept else _ROUGHNESSES
    lengths = tuple(map(float, lengths[: len(axes)]))
    prior = SmoothMatern(strength, lengths, rough[0], rough, size or np.inf)
    made = UnknownField(name, None, Series(series), given, prior, limit, np.zeros(0, int))
    return replace(made.widened(first), domain=domain._replace(start=torch.tensor(start)))


def _carried(old: UnknownField, amplitudes: torch.Tensor, new: UnknownField) -> torch.Tensor:
    """The amplitudes of the same change on another range."""
    assert old.domain and new.domain
    change = Table(old.domain.points, old.series.values(amplitudes, old.domain.axes)[0], False)
    points = new.domain._replace(axes=new.series.axes).points
    return new.series.amplitudes(torch.tensor(change(*np.meshgrid(*points, indexing="ij")))[None])
