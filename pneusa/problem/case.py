"""A problem with its split into training and scoring, and the data that it is compared with."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar

import numpy as np
from sympy import Expr

from pneusa.equations.build import symbolic
from pneusa.equations.operators import TIME
from pneusa.errors import InputError, noting_warnings, warn
from pneusa.machine.memory import check_memory
from pneusa.problem import settings
from pneusa.problem.checks import check_coefficients, check_initial, check_tables
from pneusa.problem.conditions import lacking_terms
from pneusa.problem.draws import MAX_STATES
from pneusa.problem.experiments import labels_of
from pneusa.problem.files import Points, Recording, Series
from pneusa.problem.functions import is_variable
from pneusa.problem.grids import on_points
from pneusa.problem.noise_model import read_noise_model
from pneusa.problem.observations import experiments_in, read_observations, read_recording
from pneusa.problem.posing import pose, read_clock
from pneusa.problem.problem import Problem, merge_times
from pneusa.problem.schema import CaseSettings, ProblemSettings
from pneusa.problem.score import Score
from pneusa.problem.unknowns import INITIAL, check_learnable, read_priors
from pneusa.spaces.bases import Basis

# Grid points in one batch of training windows.
_BATCH_POINTS = 2**15
_CHECKED_STATES = 16


@dataclass(frozen=True)
class ExactSolution:
    """For some fields, an expression of time and the axes."""

    fields: Mapping[str, Expr]


class Case:
    """What a run solves, trains on and is scored against.

    Attributes:
        problem: With the training states.
        test_problem: With the scored states, and a reference file's times among its own.
        val_problem: With the states of `val_states`; None if there are none.
        observations: Those that are fitted: at t = 0 only if an initial state is learned.
        all_observations: With those at t = 0 in any case.
        truth: A file's values or an exact solution; None if the reference has to be solved for.
        reference_solver: Then, the name of what solves for it; None if nothing is scored.
        converged: Whether that was asked to be a converged one.
        warnings: Those that reading the settings gave.
        posed: The problem before any of its points were chosen, with all of its states.
    """

    # Whether its axes keep their series, whatever the equation is.
    keeps_series: ClassVar[bool] = False
    posed: Problem
    problem: Problem
    test_problem: Problem
    val_problem: Problem | None
    score: Score

    @CaseSettings.as_keywords
    def __init__(self, **given: Any) -> None:
        super().__init__()
        self._given = dict(CaseSettings.read(given, "data"))
        self._pose(has_data=self.keeps_series)

    @property
    def bases(self) -> dict[str, Any]:
        """What a network that is trained on it depends on, beside the settings."""
        return {key: self.problem.settings[key] for key in ("between_walls", "plain_layers")}

    def take_bases(self, between_walls: Collection[str], plain_layers: bool) -> bool:
        """Those of a trained network. Returns whether they are other ones."""
        own, has_layers = (
            self.bases,
            any(a.absorbs or a.takes_conditions for a in self.problem.axes),
        )
        kinds = {axis.name: axis.has_parity for axis in self.problem.given_axes}
        names = [name for name in between_walls if kinds.get(name)]
        if own["between_walls"] == names and (
            own["plain_layers"] == plain_layers or not has_layers
        ):
            return False
        self._pose(between_walls=names, plain_layers=plain_layers)
        return True

    def take_points(self, points: Mapping[str, int], *, projected: bool) -> None:
        """For the axes whose settings have none, or too few for a fit."""
        found = on_points(self.posed, points, projected=projected)

        def moved(problem: Problem) -> Problem:
            return replace(found, samples=problem.samples, times=problem.times)

        self.problem, self.test_problem = moved(self.problem), moved(self.test_problem)
        self.val_problem = self.val_problem and moved(self.val_problem)
        self.score.inside([axis.coordinates for axis in found.axes])

    @property
    def batch_size(self) -> int:
        return self._batch_size or int(np.clip(_BATCH_POINTS // prod(self.problem.points), 2, 32))

    def _pose(self, *, has_data: bool = False, **bases: Any) -> None:
        read = CaseSettings.model_construct(**self._given)
        held_out, validating, observations = read.test_states, read.val_states, read.observations
        self.val_fraction = read.val_fraction
        if self.val_fraction >= 1:
            raise InputError(f"data.val_fraction must be in [0, 1), not {read.val_fraction:g}.")
        if validating and observations is not None:
            raise InputError(
                "data.val_states is for fits without data.observations. Use data.val_fraction."
            )
        trained = read.train_states
        trained = None if trained is None else settings.count(trained, "data.train_states", 1)
        for key in (key for key, spec in read.functions.items() if is_variable(spec)):
            raise InputError(
                f"data.functions.{key}: a run can't keep a callable. Give a formula or a table, "
                "or use a Simulator."
            )
        experiments = {} if observations is None else experiments_in(observations)
        listed = 1 + max((state or 0 for state in experiments), default=0)
        if (states := max(listed, (trained or 1) + held_out + validating)) > MAX_STATES:
            raise InputError(
                f"data.train_states and those held out are {states:,} states; the limit is "
                f"{MAX_STATES:,}. Make several sets, each with its own data.family_seed."
            )
        with noting_warnings() as notes:
            problem = pose(
                **{name: getattr(read, name) for name in ProblemSettings.model_fields},
                states=states,
                learn=read.learn,
                has_data=has_data or observations is not None or read.fine_points is not None,
                **bases,
            )
        # Experiments may share their start.
        problem = replace(problem, states=listed) if problem.states == 1 else problem
        fine_points, t_train = read.fine_points, read.t_train
        if problem.equation.noise and (read.learn or observations is not None or fine_points):
            raise InputError(
                "An equation with white_noise can't be fitted, as data don't share its path. "
                "Remove it, or data.learn, data.observations and data.fine_points."
            )
        self.noise_model = read_noise_model(
            read.noise_model, problem, keeps_outliers=read.keep_outliers
        )
        self.experiment_names: list[str] = []
        check_learnable(problem, self.noise_model.constants)
        if fine_points is not None and (read.learn or observations is not None):
            raise InputError(
                "data.fine_points takes the equation to be complete, but data.learn or "
                "data.observations say that it is not. Drop one."
            )
        unknown = {*problem.unknown_fields} - {*problem.functions}
        if problem.chosen and (fine_points is not None or unknown):
            what = "data.fine_points" if fine_points else "a field that is yet to be learned"
            raise InputError(
                f"data.axes.{problem.chosen[0]} needs points: no grid can be chosen for {what}."
            )
        scope = problem.scope
        end = scope.positive(read.t_end, "data.t_end")
        until = end if t_train is None else scope.positive(t_train, "data.t_train")
        if until > end * (1 + 1e-12):
            raise InputError(f"data.t_train = {until:g} is after t_end = {end:g}. Lower it.")
        self.output_times = settings.read_times(read.outputs, end, scope)
        train, test, val = _split(problem.states, trained, held_out, validating)
        times = merge_times(np.union1d(0.0, self.output_times), np.array([end]))
        self.problem = problem = replace(
            problem, samples=tuple(train), times=times, t_train=min(until, end)
        )
        self.posed = problem.select([*dict.fromkeys((*train, *test, *val))])
        self.val_problem = problem.select(val) if val else None
        self.estimate_error = read.estimate_error
        self._batch_size = None
        if read.batch_size is not None:
            self._batch_size = scope.count(read.batch_size, "data.batch_size", 1)
        self.fine_axes = None if fine_points is None else _read_fine_axes(fine_points, problem)
        self.priors = read_priors(read.priors, problem)
        self.observations = self.all_observations = None
        with noting_warnings(notes) as self.warnings:
            with lacking_terms(observations is not None):
                check_coefficients(problem)
            checked = [state for part in (train, test, val) for state in part[:_CHECKED_STATES]]
            check_initial(problem.select(checked), is_fitted=observations is not None)
            recordings = {
                state: [
                    read_recording(spec, "data.observations", problem, self.output_times)
                    for spec in own
                ]
                for state, own in experiments.items()
            }
            recorded, files = None, [found for own in recordings.values() for found in own]
            if (spec := _file(read.reference)) is not None:
                files += [
                    recorded := read_recording(spec, "data.reference", problem, self.output_times)
                ]
            self.clock = read_clock(problem.settings, [t for found in files for t in found.times])
            if read.time_origin and files and not self._has_dates(files):
                raise InputError("data.time_origin is given, but no file has dates. Remove it.")
            if self.clock and self.clock.origin and not read.time_origin:
                own = read_clock(problem.settings)
                if own and own.origin not in (None, self.clock.origin):
                    self._given["time_origin"] = self.clock.origin.isoformat()
                    return self._pose(has_data=has_data, **bases)
            check_tables(problem)
            if observations is not None:
                self.experiment_names = labels_of(observations) or files[0].sample_names
                _check_labels(self.experiment_names, read.initial)
                seen = read_observations(recordings, self.clock, problem, test.stop)
                self.noise_model.check(seen, problem)
                learns_start = any(name.startswith(INITIAL) for name in problem.unknown_fields)
                self.all_observations = seen
                self.observations = seen if learns_start else seen.after_start()
            elif read.noise_model or read.keep_outliers:
                name = "noise_model" if read.noise_model else "keep_outliers"
                raise InputError(f"data.{name} needs data.observations. Add them, or remove it.")
            self._set_reference(read.reference, recorded, test)
        self.score = Score.read(read.score, problem, self._reference_fields())
        if not problem.chosen:
            self.score.inside([axis.coordinates for axis in problem.axes])

    def _has_dates(self, files: Collection[Recording]) -> bool:
        unset = {**self.problem.settings, "time_origin": None}
        found = read_clock(unset, [times for file in files for times in file.times])
        return bool(found and found.origin)

    def interface(self) -> np.ndarray | None:
        """The grid points near a material interface, for Λ; None if there are no interfaces."""
        return None

    def _set_reference(self, spec: Any, recorded: Recording | None, scored: range) -> None:
        problem = self.test_problem = self.problem.select(scored)
        self.truth: Series | Points | ExactSolution | None = None
        self.reference_solver: str | None = None
        self.converged = False
        if spec is None:
            self.reference_solver = "finer"
            self.reference_note = "a solve that is finer in space and time"
            if self.fine_axes:
                points = " × ".join(str(axis.points) for axis in self.fine_axes)
                self.reference_note = f"a solve on {points} points"
        elif isinstance(spec, Mapping) and "expressions" in spec:
            self.truth, self.reference_note = _read_exact(spec, problem), "the exact solution"
        elif recorded is None:
            self.reference_note = "none"
        else:
            self.truth = truth = _scored_part(recorded.reference(self.clock), problem, scored)
            self.reference_note = "the given file, on its own points and times"
            times = merge_times(problem.times, np.unique(truth.times))
            self.test_problem = replace(problem, times=times)

    def _reference_fields(self) -> list[str]:
        names = list(self.problem.equation.components)
        if isinstance(self.truth, Points):
            return [names[index] for index in np.unique(self.truth.field)]
        return list(self.truth.fields) if self.truth else names


def _check_labels(names: list[str], initial: Mapping[str, Any]) -> None:
    for field, own in ((field, labels_of(spec)) for field, spec in initial.items()):
        if own and names and own != names:
            raise InputError(
                f"data.initial.{field} lists the samples {', '.join(own)}, but data.observations "
                f"{', '.join(names)}. Give both the same, in the same order."
            )


def _split(available: int, train: int | None, test: int, val: int) -> tuple[range, range, range]:
    """Training, test and validation states, in that order. With no test, the first are scored."""
    train = max(1, available - test - val) if train is None else train
    if (wanted := train + test + val) > available:
        raise InputError(
            f"data.train_states{', data.val_states' * bool(val)} and data.test_states ask for "
            f"{wanted} initial states, but "
            f"there are {available}. Give a family, initial_parameters, noise(…), constants that "
            "differ by state, or a stack in a file."
        )
    return range(train), range(train, train + test) or range(train), range(train + test, wanted)


def _read_fine_axes(points: Any, problem: Problem) -> tuple[Basis, ...]:
    setting, axes, count = "data.fine_points", problem.axes, problem.scope.count
    names = [axis.name for axis in axes]
    counts = points if isinstance(points, dict) else dict.fromkeys(names, points)
    settings.mapping(counts, setting, names, names)
    fine = tuple(
        a.resized(count(counts[a.name], setting, len(a.coordinates[a.within]))) for a in axes
    )
    if fine == axes:
        raise InputError(f"{setting} is the grid's own number of points. Raise it.")
    check_memory(400.0 * prod(axis.points for axis in fine), f"{setting} = {points}")
    return fine


def _read_exact(spec: Any, problem: Problem) -> ExactSolution:
    setting, scope = "data.reference.expressions", problem.scope
    texts = settings.mapping(spec, "data.reference", ["expressions"])["expressions"]
    if not settings.mapping(texts, setting, problem.equation.components):
        raise InputError(f"{setting} is empty. Give a field's solution, as in {{u: exp(-t)}}.")
    parameters = {name: symbolic(name) for name in problem.settings["initial_parameters"]}
    scope = replace(scope, names={"t": TIME, **scope.names, **parameters})
    return ExactSolution(
        {
            name: scope.expression(text, f"{setting}.{name}", problem.axes)
            for name, text in texts.items()
        }
    )


def _file(reference: Any) -> Any:
    """The reference, if it is a file or an array."""
    is_none = isinstance(reference, str) and reference.lower() == "none"
    is_exact = isinstance(reference, Mapping) and "expressions" in reference
    return None if is_none or is_exact else reference


def _scored_part(found: Series | Points, problem: Problem, scored: range) -> Series | Points:
    end = problem.times[-1]
    kept = (found.times >= 0) & (found.times <= end * (1 + 1e-7))
    span = f"from t = {found.times.min():g} to {found.times.max():g}"
    if not (kept & (found.times > 0)).any():
        raise InputError(f"data.reference runs {span}, with no time in (0, t_end = {end:g}].")
    if found.times.min() < 0 or found.times.max() < 0.9 * end:
        warn(f"data.reference runs {span}; only its times within [0, {end:g}] are scored.")
    times = np.minimum(found.times[kept], end)
    count = (
        found.sample.max() + 1
        if isinstance(found, Points)
        else len(next(iter(found.fields.values())))
    )
    if count != len(scored) and (count < scored.stop or scored.stop == 1):
        raise InputError(
            f"data.reference holds {count} sample(s), but {len(scored)} initial state(s) are "
            "scored. Give one for each."
        )
    # From here on, samples are counted from the first scored state.
    first = 0 if count == len(scored) else scored.start
    if isinstance(found, Points):
        places = tuple(values[kept] for values in found.coordinates)
        return Points(
            found.field[kept], found.sample[kept] - first, times, places, found.values[kept]
        )
    rows = slice(first, first + len(scored))
    return Series(times, found.coordinates, {n: v[rows, kept] for n, v in found.fields.items()})
