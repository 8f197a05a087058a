"""The paper's windowed relative ℓ2 error, and the references that it is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import TIME, split_complex
from pneusa.equations.program import bound
from pneusa.errors import InputError
from pneusa.machine.memory import chunks
from pneusa.problem.case import Case, ExactSolution
from pneusa.problem.discretisation import Discretisation, Fields, Trajectory
from pneusa.problem.files import Points, Series
from pneusa.problem.observations import lifts_at
from pneusa.problem.problem import nearest
from pneusa.problem.score import Score
from pneusa.solvers.references import Finer, cached_solve
from pneusa.solvers.sensors import sensors

# Below this share of a size, a mean square is rounding.
_NEGLIGIBLE = 1e-22


@dataclass(frozen=True)
class Misfit:
    """Mean squares over space, each shaped (sample, field, time).

    Attributes:
        variation: Of the reference minus its mean over all points and times.
        natural: Of the terms that other fields add to the field. Where they cancel, the field is
            their rounding, and its error is relative to them.
    """

    times: np.ndarray
    error: np.ndarray
    reference: np.ndarray
    variation: np.ndarray
    natural: np.ndarray

    @classmethod
    def between(
        cls,
        prediction: Fields,
        reference: Fields,
        times: np.ndarray,
        natural: np.ndarray | None = None,
    ) -> "Misfit":
        parts = []
        for name, values in reference.items():
            mean = values.mean(dim=tuple(range(1, values.dim())), keepdim=True)
            found, ours = [], prediction[name].cpu()
            for chunk in chunks(len(times), values[:, 0].numel(), values.device):
                some = values[:, chunk]
                found.append([_mean_square(v) for v in (ours[:, chunk] - some, some, some - mean)])
            parts.append(np.concatenate(found, axis=-1))
        error, size, variation = np.moveaxis(np.array(parts), 0, 2)
        return cls(
            times,
            error,
            size,
            variation,
            np.zeros_like(size[..., :1]) if natural is None else natural,
        )

    @classmethod
    def joining(cls, parts: Sequence["Misfit"]) -> "Misfit":
        names = [entry.name for entry in fields(cls)[1:]]
        return cls(parts[0].times, *(np.concatenate([getattr(p, n) for p in parts]) for n in names))

    def per_time(self) -> np.ndarray:
        """The relative error at each time, averaged over the fields, shaped (sample, time)."""
        return self._relative(self.error, self.reference).mean(axis=1)

    def overall(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """‖error‖₂ / ‖reference‖₂ over the chosen times, averaged over the fields, per sample."""
        means = (
            part[..., chosen].mean(axis=-1, keepdims=True) for part in (self.error, self.reference)
        )
        return self._relative(*means).mean(axis=(1, 2))

    def by_field(self) -> np.ndarray:
        """Over all times, per sample and field, with no offset to hide behind.

        The error is relative to the field's size, or to twice its variation if that is less.
        """
        error, size, variation = (
            part.mean(axis=-1, keepdims=True)
            for part in (self.error, self.reference, self.variation)
        )
        varies = variation > _NEGLIGIBLE * size
        return self._relative(error, np.where(varies, np.minimum(size, 4 * variation), size))[
            ..., 0
        ]

    def by_window(self, score: Score) -> dict[str, np.ndarray]:
        """Per sample, for each window that holds a time."""
        return {
            name: self.per_time()[:, mask].mean(axis=1) if score.per_time else self.overall(mask)
            for name, mask in score.masks(self.times).items()
        }

    def _relative(self, error: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Where a field is zero, against its own peak; else its natural size; else absolutely."""
        peak = self.reference.max(axis=-1, keepdims=True)
        usual = np.where(peak > _NEGLIGIBLE * self.natural, peak, self.natural)
        size = np.where(size > 1e-2 * _NEGLIGIBLE * usual, size, usual)
        size = np.where(usual > peak, usual, size)
        return np.sqrt(error / np.where(size > 0, size, 1))


def _mean_square(values: Tensor) -> np.ndarray:
    flat = values.flatten(2)
    # In single precision the squares of small or large units would leave its range.
    wide = torch.promote_types(flat.dtype, torch.float64)
    return torch.linalg.vector_norm(flat, dim=2, dtype=wide).square().numpy() / flat.shape[2]


def at_times(states: Trajectory, times: np.ndarray, wanted: np.ndarray) -> Trajectory:
    if len(wanted) == len(times):
        return states
    return states.index_select(1, torch.tensor(nearest(times, wanted), device=states.device))


@dataclass(frozen=True)
class Reference:
    """The scored fields in the scored region, on the reference's own grid and times."""

    times: np.ndarray
    coordinates: list[np.ndarray]
    fields: Fields

    def read(self, discrete: Discretisation, states: Trajectory) -> Fields:
        """A solution's scored fields, at these points and times."""
        found = discrete.fields(
            at_times(states, discrete.problem.times, self.times), self.coordinates, self.times
        )
        found = discrete.with_given_start(found, self.coordinates, self.times)
        return {name: found[name].cpu() for name in self.fields}

    def misfit(self, prediction: Fields, natural: np.ndarray | None = None) -> Misfit:
        return Misfit.between(prediction, self.fields, self.times, natural)


@dataclass(frozen=True)
class ScatteredReference:
    """The same for values at any places. Samples are counted within the batch."""

    points: Points
    names: dict[str, int]
    samples: int

    def read(self, discrete: Discretisation, states: Trajectory) -> Fields:
        points, problem, fields = self.points, discrete.problem, {}
        for name, index in self.names.items():
            own = points.field == index
            places, samples = np.stack(points.coordinates)[:, own], points.sample[own]
            frames = nearest(problem.times, points.times[own]) * self.samples + samples
            parts = problem.equation.components[name]
            read = sensors(discrete.grid, states.shape[1:3], frames, places)
            lifts = lifts_at(problem, np.array(problem.samples)[samples], points.times[own], places)
            real, *imaginary = (read(states[part]).cpu() + lifts[part] for part in parts)
            fields[name] = real + 1j * imaginary[0] if imaginary else real
        return fields

    def misfit(self, prediction: Fields, natural: np.ndarray | None = None) -> Misfit:
        """Every value counts the same, however many share its time."""
        times, moments = np.unique(self.points.times, return_inverse=True)
        sums = np.zeros((3, self.samples, len(self.names), len(times)))
        for row, (name, index) in enumerate(self.names.items()):
            own = self.points.field == index
            values, place = self.points.values[own], (self.points.sample[own], row, moments[own])
            parts = (prediction[name].numpy() - values, values, values - values.mean())
            for total, part in zip(sums, parts, strict=True):
                np.add.at(total, place, np.abs(part) ** 2 * len(times) * self.samples / len(values))
        natural = np.zeros_like(sums[0, ..., :1]) if natural is None else natural
        return Misfit(times, sums[0], sums[1], sums[2], natural)


def reference_of(
    case: Case, discrete: Discretisation, how: Finer | None = None
) -> Reference | ScatteredReference:
    """For scoring only: nothing that trains or selects may call this."""
    truth, score, problem = case.truth, case.score, discrete.problem
    if truth is None:
        return solved_reference(case, discrete, str(case.reference_solver), how)
    if isinstance(truth, ExactSolution):
        return _exact(truth, score, discrete)
    rows = np.array(problem.samples) - case.test_problem.samples[0]
    if isinstance(truth, Points):
        names = {name: list(problem.equation.components).index(name) for name in score.fields}
        kept = np.isin(truth.sample, rows) & np.isin(truth.field, list(names.values()))
        for values, (low, high) in zip(truth.coordinates, score.region, strict=True):
            kept &= np.abs(values - (low + high) / 2) <= (high - low) * (0.5 + 1e-9)
        if set(truth.field[kept]) != set(names.values()) or set(truth.sample[kept]) != set(rows):
            raise InputError(
                "data.score.region holds no value of a scored field or state. Widen it."
            )
        places = tuple(values[kept] for values in truth.coordinates)
        points = Points(
            truth.field[kept],
            truth.sample[kept] - rows[0],
            truth.times[kept],
            places,
            truth.values[kept],
        )
        return ScatteredReference(points, names, len(rows))
    inside = score.inside(truth.coordinates)
    index = np.ix_(rows, np.arange(len(truth.times)), *inside)
    coordinates = [c[i] for c, i in zip(truth.coordinates, inside, strict=True)]
    found = {name: torch.from_numpy(truth.fields[name][index]) for name in score.fields}
    return Reference(truth.times, coordinates, found)


def solved_reference(
    case: Case, discrete: Discretisation, solver: str, how: Finer | None = None
) -> Reference:
    # An error on a file's points includes what our series misses between our own.
    grid = [axis.coordinates for axis in discrete.grid.axes]
    grid = list(case.truth.coordinates) if isinstance(case.truth, Series) else grid
    coordinates = [values[i] for values, i in zip(grid, case.score.inside(grid), strict=True)]
    how = how or Finer(case.fine_axes)
    values = cached_solve(solver, discrete, coordinates, case.score.fields, how)
    return Reference(discrete.problem.times, coordinates, values)


def _exact(solution: ExactSolution, score: Score, discrete: Discretisation) -> Reference:
    problem = discrete.problem
    where, grid = problem.bindings(), [axis.coordinates for axis in problem.axes]
    clock = torch.tensor(problem.times).view(-1, 1, *[1] * len(grid))
    shape, inside = (len(clock), len(problem.samples), *problem.points), score.inside(grid)
    found = {}
    for name in score.fields:
        parts = split_complex(solution.fields[name])
        real, imaginary = bound(parts, [TIME], where)(clock)
        values = (real if parts[1] == 0 else real + 1j * imaginary).expand(shape).transpose(0, 1)
        found[name] = torch.tensor(
            values.numpy()[np.ix_(*map(np.arange, values.shape[:2]), *inside)]
        )
        if not found[name].isfinite().all():
            raise InputError(
                f"data.reference.expressions.{name} is not finite at some point or time."
            )
    return Reference(problem.times, [c[i] for c, i in zip(grid, inside, strict=True)], found)
