"""What a model is fitted to. Nothing after t_train and no held-out state ever gets in here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil, prod
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from pneusa.errors import InputError, warn
from pneusa.problem.denoising import inpainted
from pneusa.problem.discretisation import Fields
from pneusa.problem.experiments import by_experiment, is_listing
from pneusa.problem.files import Points, Recording
from pneusa.problem.interpolation import GriddedField
from pneusa.problem.outputs import at_points
from pneusa.problem.problem import Problem

if TYPE_CHECKING:
    from pneusa.io.dates import Clock

# A snapshot has this share of its mesh, and so many points along each axis.
_FILLED, _FEWEST_POINTS = 0.75, 8
_FEWEST_TICKS = 16
# Values that differ by less than this share of their size are one value.
_UNIFORM = 1e-9
_SETTING = "data.observations"


@dataclass(frozen=True)
class Observations:
    """Real values, with one entry of each array per value.

    Attributes:
        quantity: Its place among the equation's `quantities`, and `component` among its `parts`.
        coordinates: Shaped (axis, value).
        values: As observed, less the `offsets` that the given wall values add to a field there.
        sigmas: The standard deviations that are given; NaN where none is.
        index: Its place in the files.
        sizes: The root mean square of its quantity, and `spreads` the standard deviation.
        scales: What its residual is divided by: at first the spread, so that no unit matters.
    """

    quantity: np.ndarray
    component: np.ndarray
    sample: np.ndarray
    times: np.ndarray
    coordinates: np.ndarray
    values: np.ndarray
    offsets: np.ndarray
    sigmas: np.ndarray
    index: np.ndarray
    sizes: np.ndarray
    spreads: np.ndarray
    scales: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def where(self, chosen: np.ndarray) -> "Observations":
        return Observations(**{name: array[..., chosen] for name, array in vars(self).items()})

    def without(self, others: "Observations") -> "Observations":
        return self.where(~np.isin(self.index, others.index))

    def joining(self, others: "Observations") -> "Observations":
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return Observations(*(np.concatenate(pair, axis=-1) for pair in pairs))

    @property
    def observed(self) -> np.ndarray:
        return self.values + self.offsets

    def until(self, end: float) -> "Observations":
        return self.where(self.times <= end * (1 + 1e-9))

    def scale_of(self, component: int) -> float:
        """A component that isn't observed takes the size of one that is."""
        return float(self.sizes[np.argmax(self.component == component)])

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

    def rescaled(self) -> "Observations":
        """With the sizes of these values, and with the weights that their `sigmas` imply."""
        observed, (sizes, spreads) = self.observed, np.ones((2, len(self)))
        for quantity in np.unique(self.quantity):
            own = self.quantity == quantity
            parts = [observed[self.component == at] for at in np.unique(self.component[own])]
            size = np.sqrt(sum(np.mean(part**2) for part in parts)) or 1.0
            spread = np.sqrt(sum(map(np.var, parts)))
            sizes[own], spreads[own] = size, spread if spread > _UNIFORM * size else size
        found, is_given = replace(self, sizes=sizes, spreads=spreads), np.isfinite(self.sigmas)
        if not is_given.any():
            return replace(found, scales=spreads)
        share = np.median((self.sigmas / spreads)[is_given])
        return found.weighted(np.where(is_given, self.sigmas, share * spreads))

    def lending_scales(self, others: "Observations") -> "Observations":
        """The others with the sizes of these, and the weight of their quantity or their sigma."""
        found = {
            name: getattr(others, name).astype(float) for name in ("sizes", "spreads", "scales")
        }
        for quantity in np.unique(self.quantity):
            ours, theirs = self.quantity == quantity, others.quantity == quantity
            for name, values in found.items():
                values[theirs] = np.median(getattr(self, name)[ours])
            if len(units := (self.scales / self.sigmas)[ours & np.isfinite(self.sigmas)]):
                given = theirs & np.isfinite(others.sigmas)
                found["scales"][given] = others.sigmas[given] * np.median(units)
        return replace(others, **found)

    def weighted(self, deviations: np.ndarray) -> "Observations":
        """With scales in proportion to these, such that a misfit is still a share of the spread."""
        return replace(self, scales=deviations * np.sqrt(np.mean((self.spreads / deviations) ** 2)))

    @property
    def least_noise(self) -> float:
        """The variance that the given `sigmas` imply for a residual, or else zero."""
        return float(np.nan_to_num(self.sigmas / self.scales).max(initial=0)) ** 2

    @classmethod
    def of_points(cls, points: Points, problem: Problem) -> "Observations":
        """Keeps the training states' values in [0, t_train], in the order of a grid's."""
        equation, end = problem.equation, problem.t_train
        usable = (points.times >= 0) & (points.times <= end * (1 + 1e-7))
        usable &= np.isin(points.sample, problem.samples)
        if not (points.times[usable] > 0).any():
            raise InputError(
                f"data.observations has no value of a training state in (0, t_train = {end:g}]: "
                f"it runs from t = {points.times.min():g} to {points.times.max():g}. "
                "Raise data.t_train, count time from the initial state, or check the times' unit."
            )
        parts, sigmas = [], np.full(len(usable), np.nan) if points.sigmas is None else points.sigmas
        for quantity, (name, components) in enumerate(equation.quantities.items()):
            if not len(rows := np.flatnonzero(usable & (points.field == quantity))):
                continue
            keys = (*points.coordinates[::-1], points.times, points.sample)
            rows = rows[np.lexsort([key[rows] for key in keys])]
            values, places = points.values[rows], np.stack(points.coordinates)[:, rows]
            if len(components) == 1 and values.imag.any():
                raise InputError(f"data.observations: {name} is complex there, but a real field.")
            samples, times = points.sample[rows].astype(int), np.minimum(points.times[rows], end)
            lifts, ones = lifts_at(problem, samples, times, places), np.ones(len(rows), int)
            for at, part in zip(components, (values.real, values.imag), strict=False):
                offsets = lifts[at].numpy().copy() if name in equation.components else 0.0 * ones
                where = quantity * ones, at * ones, samples, times, places
                index = 2 * rows + components.index(at)
                parts.append((*where, part - offsets, offsets, sigmas[rows], index, *[ones] * 3))
        arrays = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        return cls(*arrays).rescaled()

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
    return at_points(problem, problem.equation.lifts, samples, times, places)


def read_recording(spec: Any, setting: str, problem: Problem, outputs: np.ndarray) -> Recording:
    """No column with another of the problem's names is taken for a field.

    A reference holds fields alone, and observations any of the equation's quantities.
    """
    equation, axes, is_observed = problem.equation, problem.given_axes, setting == _SETTING
    fields = list(equation.components)
    derived = list(equation.derived) if is_observed else []
    return Recording(
        spec,
        axes,
        [*fields, *derived],
        setting=setting,
        times=outputs,
        reserved=[*problem.scope.names, *problem.scope.definitions, *problem.coefficients],
        along={name: [axes[at].name for at in equation.axes_of(name)] for name in derived},
        sole=[*fields, *(problem.settings["observables"] if is_observed else ())],
        names_samples=is_observed,
    )


def experiments_in(spec: Any) -> dict[int | None, list[Any]]:
    """The entries of `data.observations` by state; under None if the data number their own."""
    if not is_listing(spec):
        return {None: [spec]}
    return dict(by_experiment(spec, _SETTING, is_whole=False).items())


def read_observations(
    recordings: Mapping[int | None, Sequence[Recording]],
    clock: "Clock | None",
    problem: Problem,
    states: int,
) -> Observations:
    pieces = []
    for state, own in recordings.items():
        for recording in own:
            found = recording.points(clock)
            if state is not None and found.sample.any():
                raise recording.query.error(
                    "holds several samples, but an entry of a list is one experiment. Pick one "
                    "with `index`, or give this file by itself."
                )
            where = found.sample + (state or 0), found.times, *found.coordinates
            pieces.append([found.field, *where, found.values, found.sigmas])
    quantity, sample, times, *coordinates, values, sigmas = map(
        np.hstack, zip(*pieces, strict=True)
    )
    if sample.max() >= states:
        listed = [f"data.constants.{n}" for n, v in problem.constants.items() if v.numel() > 1]
        raise InputError(
            f"{_SETTING} holds {sample.max() + 1} samples, counted from 0, but there are {states} "
            f"initial state(s). Give one for each in {' and '.join(listed) or 'data.initial'}, or "
            "pick a sample with `index`."
        )
    points = Points(quantity, sample, times, tuple(coordinates), values, sigmas)
    seen = Observations.of_points(points, problem)
    if early := int((times < 0).sum()):
        warn(f"{_SETTING} has {early} value(s) from before t = 0, which are left out.")
    if late := int((times > problem.times[-1] * (1 + 1e-7)).sum()):
        warn(f"{_SETTING} has {late} value(s) from after t_end, which are left out.")
    return seen
