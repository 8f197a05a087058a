"""What a model is fitted to. Nothing after t_train and no held-out state ever gets in here."""

from dataclasses import dataclass
from math import ceil, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import TIME
from pneusa.equations.program import bound
from pneusa.errors import InputError, warn
from pneusa.problem.denoising import inpainted
from pneusa.problem.discretisation import Discretisation, Fields
from pneusa.problem.files import Points, Recording
from pneusa.problem.interpolation import GriddedField
from pneusa.problem.problem import Problem

# A snapshot has this share of its mesh, and so many points along each axis.
_FILLED, _FEWEST_POINTS = 0.75, 8
_FEWEST_TICKS = 16


@dataclass(frozen=True)
class Observations:
    """Real values of the state's components, with one entry of each array per value."""

    component: np.ndarray
    sample: np.ndarray
    times: np.ndarray
    # Shaped (axis, value).
    coordinates: np.ndarray
    values: np.ndarray
    # The root mean square of the value's field, so that every field counts the same.
    scales: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def where(self, chosen: np.ndarray) -> "Observations":
        return Observations(**{name: array[..., chosen] for name, array in vars(self).items()})

    def until(self, end: float) -> "Observations":
        return self.where(self.times <= end * (1 + 1e-9))

    def scale_of(self, component: int) -> float:
        """A component that isn't observed takes the size of one that is."""
        return float(self.scales[np.argmax(self.component == component)])

    def after_start(self) -> "Observations":
        return self.where(self.times > 0)

    def thinned(self, most: int) -> "Observations":
        return self.where(np.sort(np.random.default_rng(0).permutation(len(self))[:most]))

    def held_out(self, fraction: float, *, latest: bool) -> np.ndarray:
        """Which values validate: a random share, or that share of the times, from the last."""
        if not latest:
            return np.random.default_rng(1).permutation(len(self)) < int(fraction * len(self))
        times = np.unique(self.times)
        count = min(ceil(fraction * len(times)), len(times) - 1)
        return self.times > times[-1 - count]

    def traces(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """If they are records at even times: each value's sensor and tick, and a tick's length."""
        times = np.unique(self.times)
        tick = float(np.diff(times).min(initial=np.inf))
        ticks = (self.times - times[0]) / tick
        if len(times) < _FEWEST_TICKS or np.abs(ticks - np.rint(ticks)).max() > 1e-3:
            return None
        labels = np.vstack([self.component, self.sample, self.coordinates])
        sensors = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
        is_filled = len(self) > 0.5 * (sensors.max() + 1) * (ticks.max() + 1)
        return (sensors, np.rint(ticks).astype(int), tick) if is_filled else None

    def snapshot(self, component: int, sample: int, t: float) -> GriddedField | None:
        """The values of one moment, if they nearly fill the mesh of all. Gaps are filled in."""
        is_own = (self.component == component) & (self.sample == sample)
        if not len(seen := self.where(is_own & (self.times == t))):
            return None
        vectors = tuple(np.unique(values[is_own]) for values in self.coordinates)
        if len(seen) < _FILLED * prod(map(len, vectors)) or min(map(len, vectors)) < _FEWEST_POINTS:
            return None
        places = tuple(map(np.searchsorted, vectors, seen.coordinates))
        values = np.full([len(vector) for vector in vectors], np.nan)
        values[places] = seen.values
        return GriddedField(inpainted(values)[None], vectors)

    @classmethod
    def of_points(cls, points: Points, problem: Problem) -> "Observations":
        """Keeps the training states' values in [0, t_train]."""
        equation, end = problem.equation, problem.t_train
        usable = (points.times >= 0) & (points.times <= end * (1 + 1e-7))
        usable &= np.isin(points.sample, problem.samples)
        if not (points.times[usable] > 0).any():
            raise InputError(
                f"data.observations has no value of a training state in (0, t_train = {end:g}]: "
                f"it runs from t = {points.times.min():g} to {points.times.max():g}. "
                "Raise data.t_train, count time from the initial state, or check the times' unit."
            )
        parts = []
        for index, (name, components) in enumerate(equation.components.items()):
            chosen = usable & (points.field == index)
            if not chosen.any():
                continue
            values, places = points.values[chosen], np.stack(points.coordinates)[:, chosen]
            if len(components) == 1 and values.imag.any():
                raise InputError(f"data.observations: {name} is complex there, but a real field.")
            offsets = lifts_at(problem, points.sample[chosen], points.times[chosen], places)
            for component, part in zip(components, (values.real, values.imag), strict=False):
                parts.append(
                    (
                        np.full(len(part), component),
                        points.sample[chosen].astype(int),
                        np.minimum(points.times[chosen], end),
                        places,
                        part - offsets[component].numpy(),
                        np.full(len(part), np.sqrt(np.mean(np.abs(values) ** 2)) or 1.0),
                    )
                )
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @classmethod
    def of_solves(cls, fields: Fields, problem: Problem) -> "Observations":
        """`fields` are on the problem's own samples, times and points."""
        names = list(problem.equation.components)
        vectors = (range(len(names)), problem.samples, problem.times)
        meshes = np.meshgrid(*vectors, *(a.coordinates for a in problem.axes), indexing="ij")
        field, sample, times, *coordinates = (mesh.ravel() for mesh in meshes)
        values = np.stack([fields[name].cpu().numpy() for name in names]).ravel()
        return cls.of_points(
            Points(field, sample, times, tuple(coordinates), values), problem
        ).after_start()


def lifts_at(
    problem: Problem, samples: np.ndarray, times: np.ndarray, places: np.ndarray
) -> list[Tensor]:
    """What the wall values add to each component at `places`, each of its own state and time."""
    equation, axes = problem.equation, len(problem.axes)
    where = Discretisation(problem.select(samples.tolist()) if equation.per_state else problem)
    inputs = torch.tensor(np.vstack([times, places])).view(1 + axes, -1, *[1] * axes)
    lifts = bound(equation.lifts, [TIME, *equation.calculus.coordinates], where)(*inputs)
    return [lift.flatten() for lift in lifts]


def read_recording(spec: Any, setting: str, problem: Problem, outputs: np.ndarray) -> Recording:
    """No column with another of the problem's names is taken for a field."""
    others = [*problem.scope.names, *problem.scope.definitions, *problem.coefficients]
    fields = list(problem.equation.components)
    axes = problem.given_axes
    return Recording(spec, axes, fields, setting=setting, times=outputs, reserved=others)


def read_observations(points: Points, problem: Problem, states: int) -> Observations:
    setting = "data.observations"
    if points.sample.max() >= states:
        raise InputError(
            f"{setting} holds {points.sample.max() + 1} samples, but there are {states} initial "
            "state(s). Give one for each, or pick a sample with `index`."
        )
    seen = Observations.of_points(points, problem)
    if early := int((points.times < 0).sum()):
        warn(f"{setting} has {early} value(s) from before t = 0, which are left out.")
    if late := int((points.times > problem.times[-1] * (1 + 1e-7)).sum()):
        warn(f"{setting} has {late} value(s) from after t_end, which are left out.")
    return seen
