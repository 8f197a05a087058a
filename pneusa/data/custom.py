"""A user's own equation."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from pneusa.data.module import PDEData, check_memory
from pneusa.data.scoring import merge_times
from pneusa.equations.build import EquationText, parse_constants
from pneusa.errors import InputError, warn
from pneusa.numerics.axis import Axis
from pneusa.problem import settings
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.files import Series, read_series
from pneusa.problem.initial import check_initial, draw_parameters, read_initial, split_states
from pneusa.problem.observations import check_learnable, read_observations
from pneusa.problem.problem import InitialStates, Problem
from pneusa.problem.profiles import read_coefficients

# Trajectories in double precision that are held at once while a run is scored.
_TRAJECTORIES = 6


class Custom(PDEData):
    """Any system of equations that are first order in time, on a box.

    Args:
        equations: For each field, the expression for its time derivative.
        axes: For each axis, its range, points, boundary and any non-zero wall values.
        initial: For each field, an expression, a number or a file.
        t_end: The last time.
        constants: Named numbers.
        coefficients: Named fields in space: expressions or files.
        background_coefficients: What replaces some coefficients in the background.
        background_modes: The background's modes per axis. By default a quarter of the points,
            or all of them if there are background_coefficients.
        linear: For some fields, a fixed operator L instead of the derived one.
        t_train: Training covers [0, t_train], and extrapolation the rest.
        outputs: How many evenly spaced times are kept, or a list of them.
        dealias: Keep only the lower two thirds of the modes.
        reference: A file to score against. By default a finer solve is.
        observations: A file that `Direct` is fitted to, up to t_train.
        learn: The constants to fit to the observations, starting from their given values.
        fine_points: Points per axis of the solves that score, and that train `Direct`'s closure.
        score: The fields, region and extra windows that errors are measured on.
        initial_parameters: Names that initial expressions may use, each drawn from [low, high].
        family_seed: The seed of those draws.
        train_states: How many initial states train; by default all that are not held out.
        test_states: How many more are held out and scored. With none, the training states are.
        estimate_error: Whether to run the finer solve that estimated_error and the advice need.
        batch_size: Windows or whole trajectories in a training step; by default set by the grid.
    """

    def __init__(
        self,
        *,
        equations: dict[str, Any],
        axes: dict[str, Any],
        initial: dict[str, Any],
        t_end: float,
        constants: dict[str, Any] | None = None,
        coefficients: dict[str, Any] | None = None,
        background_coefficients: dict[str, Any] | None = None,
        background_modes: int | dict[str, int] | None = None,
        linear: dict[str, Any] | None = None,
        t_train: float | None = None,
        outputs: int | list[float] = 101,
        dealias: bool = False,
        reference: dict[str, Any] | None = None,
        observations: dict[str, Any] | None = None,
        learn: list[str] | None = None,
        fine_points: int | dict[str, int] | None = None,
        score: dict[str, Any] | None = None,
        initial_parameters: dict[str, Any] | None = None,
        family_seed: int = 0,
        train_states: int | None = None,
        test_states: int = 0,
        estimate_error: bool = True,
        batch_size: int | None = None,
    ) -> None:
        fields = list(settings.mapping(equations, "data.equations"))
        values = parse_constants(settings.mapping(constants, "data.constants"))
        grid, wall_values = settings.read_axes(axes, fields, values)
        output_times = settings.read_times(outputs, settings.positive(t_end, "data.t_end"))
        t_train = t_end if t_train is None else settings.positive(t_train, "data.t_train")
        if t_train > t_end:
            raise InputError(f"data.t_train = {t_train:g} is after t_end = {t_end:g}. Lower it.")
        for name, value, least in (
            ("train_states", train_states, 1),
            ("test_states", test_states, 0),
            ("batch_size", batch_size, 1),
            ("family_seed", family_seed, 0),
        ):
            settings.count(least if value is None else value, f"data.{name}", least)
        states = (train_states or 1) + test_states
        points = [axis.points for axis in grid]
        check_memory(
            8.0
            * len(fields)
            * prod(points)
            * ((len(output_times) + 30) * (_TRAJECTORIES + states / 2)),
            f"A grid of {' × '.join(map(str, points))} points with {len(output_times)} outputs",
        )

        exact = read_coefficients(coefficients, grid, values, "data.coefficients")
        smoothed = read_coefficients(
            background_coefficients, grid, values, "data.background_coefficients"
        )
        parameters = draw_parameters(initial_parameters, family_seed, states)
        source = self._initial_states(read_initial(initial, fields, grid, values, parameters))
        given = source(grid)
        train, test = split_states(given, train_states, test_states)
        sampled = [*given.items(), *((n, p(grid)) for n, p in (*exact.items(), *smoothed.items()))]
        equation = EquationText(
            equations=equations,
            axes=grid,
            constants=values,
            coefficients=list(exact),
            replaced=list(smoothed),
            linear=settings.mapping(linear, "data.linear"),
            wall_values=wall_values,
            learn=(learn := [learn] if isinstance(learn, str) else learn or []),
            complex_names=[name for name, array in sampled if np.iscomplexobj(array)],
        ).build()
        walls = [(spec["range"], spec.get("values")) for spec in axes.values()]
        others = {"constants": constants, "coefficients": coefficients, "initial": initial}
        check_learnable(learn, equations, others | {"axes": walls})
        if fine_points is not None and (learn or observations is not None):
            raise InputError(
                "data.fine_points takes the equation to be complete, but data.learn or "
                "data.observations say that it is not. Drop one."
            )
        problem = Problem(
            equation=equation,
            axes=grid,
            initial=source,
            samples=tuple(train),
            times=merge_times(np.union1d(0.0, output_times), np.array([t_end])),
            t_train=t_train,
            background_modes=(),
            coefficients=exact,
            background_coefficients=smoothed,
            dealias=dealias,
        )
        if background_modes is None:
            background_modes = {a.name: a.points if smoothed else a.points // 4 | 1 for a in grid}
        modes = settings.read_modes(background_modes, grid, problem.modes)
        problem = replace(problem, background_modes=modes)
        check_initial(Discretisation(problem.select(range(test.stop))))
        super().__init__(
            problem,
            test_samples=test,
            output_times=output_times,
            score=score,
            reference=None
            if reference is None
            else _read_reference(reference, problem, output_times, test),
            estimate_error=estimate_error,
            batch_size=batch_size,
            observations=None
            if observations is None
            else read_observations(observations, problem, output_times, test.stop),
            fine_axes=None if fine_points is None else _read_fine_axes(fine_points, grid),
        )

    def _initial_states(self, configured: InitialStates) -> InitialStates:
        return configured


def _read_fine_axes(points: Any, axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
    setting, names = "data.fine_points", [axis.name for axis in axes]
    counts = points if isinstance(points, dict) else dict.fromkeys(names, points)
    settings.mapping(counts, setting, names, names)
    fine = tuple(replace(a, points=settings.count(counts[a.name], setting, a.points)) for a in axes)
    if fine == axes:
        raise InputError(f"{setting} is the grid's own number of points. Raise it.")
    check_memory(400.0 * prod(axis.points for axis in fine), f"{setting} = {points}")
    return fine


def _read_reference(spec: Any, problem: Problem, outputs: np.ndarray, scored: range) -> Series:
    fields, end = list(problem.equation.components), problem.times[-1]
    series = read_series(spec, problem.axes, fields, setting="data.reference", times=outputs)
    kept = (series.times >= 0) & (series.times <= end * (1 + 1e-7))
    span = f"from t = {series.times[0]:g} to {series.times[-1]:g}"
    if not (kept & (series.times > 0)).any():
        raise InputError(f"data.reference runs {span}, with no time in (0, t_end = {end:g}].")
    if series.times[0] < 0 or series.times[-1] < 0.9 * end:
        warn(f"data.reference runs {span}; only its times within [0, {end:g}] are scored.")
    count = len(next(iter(series.fields.values())))
    if count != len(scored) and (count < scored.stop or scored.stop == 1):
        raise InputError(
            f"data.reference holds {count} sample(s), but {len(scored)} initial state(s) are "
            "scored. Give one for each."
        )
    values = {name: array[:, kept] for name, array in series.fields.items()}
    return Series(np.minimum(series.times[kept], end), series.coordinates, values)
