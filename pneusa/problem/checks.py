"""Whether a problem's initial states, coefficients and sources suit its grid and its walls."""

from collections.abc import Collection, Iterator, Mapping
from itertools import islice, product

import numpy as np
import sympy
import torch
from sympy import Expr

from pneusa.equations.calculus import Calculus
from pneusa.equations.interfaces import interfaces
from pneusa.equations.laws import Lookup
from pneusa.equations.operators import (
    TIME,
    Gegenbauer,
    PowerOrZero,
    base_of,
    derivative_of,
    jets,
    split_complex,
)
from pneusa.equations.parity import lost_parity
from pneusa.equations.scanning import Scan, evaluate, formula
from pneusa.equations.tables import Table
from pneusa.errors import InputError, warn
from pneusa.problem.conditions import check_conditions
from pneusa.problem.denoising import noise_level
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import ExpressionProfile, FileProfile, parts_of
from pneusa.problem.spectra import TOP, UNDER_RESOLVED, Spectra
from pneusa.problem.unknowns import INITIAL
from pneusa.spaces.bases import Basis

_OFF_THE_WALLS = 1e-2
# A pole, and a corner's lift: both are sharp on purpose.
_AT_WALLS = PowerOrZero, Gegenbauer
_ROUNDING = 1e-13
# The share of the time that a table may fall short by.
_SHORT = 0.01
# A term is missed if it strays this share of its range from all that the grid's points suggest.
_MISSED = 0.25
_MOST_POINTS, _MOST_LINES = 4096, 64


def check_coefficients(problem: Problem) -> None:
    """What can be said of the equation only once its coefficients are known."""
    equation, calculus = problem.equation, problem.equation.calculus
    formulas = problem.formulas()
    for jet in jets(equation.rates, formulas):
        symbol = base_of(jet)
        for index, order in enumerate(derivative_of(jet, len(problem.axes)).orders):
            if order and _drops_a_jump(calculus, formulas[symbol], index, order):
                raise InputError(
                    f"data.coefficients.{symbol} has a jump, and the equation needs its derivative "
                    f"along {problem.axes[index].name}. Write the term as a whole, as in "
                    "diff(k*u_x, x) between walls, or smooth the jump with tanh."
                )
    check_conditions(problem)
    for index, axis in enumerate(problem.axes):
        is_trained = problem.settings["plain_layers"]
        if axis.is_odd() and not is_trained and interfaces(equation, formulas, index):
            raise InputError(
                f"data.axes.{axis.name}: a sine series can't follow a jump in a flux whose place "
                "varies. Use boundary: walls, or smooth the jump with tanh."
            )
        if not axis.is_chosen and axis.name in lost_parity(equation, formulas):
            series = "sine" if axis.is_odd() else "cosine"
            warn(
                f"The equation does not keep the parity of the {series} series along {axis.name}, "
                "so the error falls only as a power of the number of points. Use boundary: walls, "
                "which has no such limit."
            )
    for setting, expression in _formulas(problem):
        _check_between_points(problem, setting, expression)


def check_tables(problem: Problem) -> None:
    """Refuses a record in time that doesn't last as long as the solve."""
    equation, times = problem.equation, problem.times[[0, -1]]
    for node in sympy.Tuple(*equation.rates, *equation.parts).atoms(Lookup):
        if not isinstance(table := node.law, Table) or node.label in problem.unknown_fields:
            continue
        for argument, points in zip(node.args, table.points, strict=True):
            if argument.free_symbols != {TIME}:
                continue
            needed = evaluate(argument, {TIME: times})
            if max(points[0] - needed.min(), needed.max() - points[-1]) > _SHORT * np.ptp(needed):
                raise InputError(
                    f"data.functions: the table of {node.label} runs from {points[0]:g} to "
                    f"{points[-1]:g}, but is needed from {needed.min():g} to {needed.max():g}. "
                    "Extend it, or change data.t_end or data.time_origin."
                )


def _drops_a_jump(calculus: Calculus, formula: Expr, index: int, order: int) -> bool:
    slope = calculus.by_chain_rule(formula, [0] * index + [order])
    return calculus.jumps(formula, index) or calculus.on_interfaces(slope) != slope


def missed_axes(problem: Problem) -> set[str]:
    """The chosen axes between whose points an initial state, a coefficient or a source hides."""
    profiles = (getattr(profile, "formula", profile) for profile in problem.initial.values())
    expressions = [p.expression for p in profiles if isinstance(p, ExpressionProfile)]
    expressions += [expression for _, expression in _formulas(problem)]
    return {name for e in expressions for name in _missing(problem, e, problem.chosen)}


def _formulas(problem: Problem) -> Iterator[tuple[str, Expr]]:
    """The coefficients' and the rates', each with its setting."""
    for profile in problem.coefficients.values():
        if isinstance(profile, ExpressionProfile):
            yield profile.setting, profile.expression
    for name, indices in problem.equation.components.items():
        for index in indices:
            yield f"data.equations.{name}", problem.equation.rates[index]


def check_initial(problem: Problem, *, is_fitted: bool = False) -> None:
    """Warns of a state that breaks its boundary condition, or that the grid doesn't resolve.

    A fit to observations has its own advice for a state that is learned, or that holds noise.
    """
    discrete = Discretisation(problem)
    if len(problem.chosen) == len(problem.axes):
        return
    grid, values = discrete.grid, torch.tensor(problem.initial_values()).transpose(0, 1)
    states = discrete.continued(values, with_margin=True) - discrete.lifts()
    moved = states - discrete.spaces.projection(problem.points)(states)
    for name, parts in problem.equation.components.items():
        state = states[list(parts)]
        profile = problem.initial[name]
        files = (own.field for own in parts_of(profile) if isinstance(own, FileProfile))
        is_noisy = is_fitted and any(
            f.noise or f.is_snapshot or noise_level(f.values) for f in files
        )
        if is_noisy or INITIAL + name in problem.unknown_fields:
            continue
        if state.abs().max() <= _ROUNDING * values[list(parts)].abs().max():
            continue
        broken = [
            axis
            for dim, axis in enumerate(grid.axes, start=2)
            if not axis.is_chosen and axis.misses_boundary(state.movedim(dim, -1).numpy())
        ]
        if (
            off := moved[list(parts)].abs().max()
            / values[list(parts)].abs().max().clamp(min=state.abs().max())
        ) > _OFF_THE_WALLS and not problem.chosen:
            warn(
                f"data.initial: {name} does not meet the conditions on its walls, so it was "
                f"changed by up to {off:.0%} near them, and at first converges slowly."
            )
        for axis in broken:
            warn(
                f"data.initial: {name} does not fit the {axis.boundary} boundary along "
                f"{axis.name}, so it will ring near the ends and converge slowly."
            )
        if broken:
            continue
        spectra = Spectra(discrete)
        spectra.see(problem.times[:1], states[:, None])
        field, given = list(problem.equation.components).index(name), spectra.given_axes
        lost, tail = (spectra.shares(band)[given, field].max() for band in (0, TOP))
        if lost > UNDER_RESOLVED:
            warn(
                f"data.initial: {name} loses {lost:.1%} of its norm to data.dealias, which keeps "
                "two thirds of the modes. Use more points."
            )
        elif tail > UNDER_RESOLVED and off <= _OFF_THE_WALLS:
            warn(
                f"data.initial: {name} is under-resolved, with {tail:.1%} of its norm in the top "
                "tenth of the modes. Use more points."
            )
        elif isinstance(profile, ExpressionProfile):
            _check_between_points(problem, profile.setting, profile.expression)


def _check_between_points(problem: Problem, setting: str, expression: Expr) -> None:
    """Warns of a spike or a ripple that the grid's points miss, as a finer grid's may too."""
    given = [axis.name for axis in problem.axes if not axis.is_chosen]
    for name in _missing(problem, expression, given):
        warn(
            f"{setting} has a feature along {name} that falls between the grid's points, so "
            "neither the solve nor its error estimate sees it properly. Use more points, or for "
            "a point source, dirac(…)."
        )


def _missing(problem: Problem, expression: Expr, names: Collection[str]) -> Iterator[str]:
    """Those of the axes whose points miss a feature of the expression."""
    calculus = problem.equation.calculus
    spans = {c: (a.start, a.stop) for c, a in zip(calculus.coordinates, problem.axes, strict=True)}
    spans[TIME] = (problem.times[0], problem.times[-1])
    first = {
        sympy.Symbol(name, real=True): sympy.Float(
            float(problem.bindings().select(values.flatten())[0])
        )
        for name, values in problem.constants.items()
    }
    terms = [
        formula(term.xreplace(first), spans)
        for part in split_complex(expression)
        for term in sympy.Add.make_args(part)
    ]
    for axis, coordinate in zip(problem.axes, calculus.coordinates, strict=True):
        if axis.name in names and any(_is_missed(t, coordinate, axis, spans) for t in terms):
            yield axis.name


def _is_missed(
    term: Expr, coordinate: Expr, axis: Basis, spans: Mapping[Expr, tuple[float, float]]
) -> bool:
    if not term.has(coordinate) or term.is_polynomial(coordinate) or term.has(*_AT_WALLS):
        return False
    lines = _lines(term, {s: span for s, span in spans.items() if s != coordinate and term.has(s)})
    scan = Scan.of([term], coordinate, spans[coordinate], lines)
    if np.diff(scan.cuts).min() > axis.spacing / 2 and len(scan.switches) < 2:
        return False
    ends, grid = scan.points, axis.coordinates
    points = np.append(scan.marks, (ends[:-1] + ends[1:]) / 2)
    points = points[
        (grid[0] < points) & (points < axis.stop if axis.periodic else points < grid[-1])
    ]
    if not len(points := points[:: len(points) // _MOST_POINTS + 1]):
        return False
    exact, sampled = (evaluate(term, {coordinate: x[:, None], **lines}) for x in (points, grid))
    after = np.searchsorted(grid, points)
    left, right = sampled[after - 1], sampled[after % len(grid)]
    with np.errstate(all="ignore"):
        beyond = np.maximum(exact - np.maximum(left, right), np.minimum(left, right) - exact)
        allowed = _MISSED * np.ptp(np.append(exact, sampled))
        suspects = np.flatnonzero((beyond > allowed).any(axis=1))[:64]
        series = axis.functions(points[suspects]) @ axis.amplitudes() @ sampled
        return bool((np.abs(exact[suspects] - series) > allowed).any())


def _lines(term: Expr, spans: Mapping[Expr, tuple[float, float]]) -> dict[Expr, np.ndarray]:
    """Values of the other variables: some at random, and those where the term may peak."""
    rng = np.random.default_rng(0)
    drawn = {symbol: rng.uniform(*span, 8) for symbol, span in spans.items()}
    marks = [
        Scan.of([term], s, span, {}).marks[:8].tolist() or drawn[s][:1] for s, span in spans.items()
    ]
    peaks = np.array(list(islice(product(*marks), _MOST_LINES)))
    return {symbol: np.append(drawn[symbol], peaks[:, i]) for i, symbol in enumerate(spans)}
