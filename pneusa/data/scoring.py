"""What errors are measured on, and the paper's windowed relative ℓ2 error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import InputError, suggest
from pneusa.problem import settings
from pneusa.problem.problem import Problem
from pneusa.solvers.reference import Fields


@dataclass(frozen=True)
class Misfit:
    """Mean squares over space of an error and of its reference, shaped (sample, field, time)."""

    times: np.ndarray
    error: np.ndarray
    reference: np.ndarray

    @classmethod
    def between(cls, prediction: Fields, reference: Fields, times: np.ndarray) -> "Misfit":
        errors = [
            _mean_square(prediction[name].cpu() - values) for name, values in reference.items()
        ]
        sizes = [_mean_square(values) for values in reference.values()]
        return cls(times, np.stack(errors, axis=1), np.stack(sizes, axis=1))

    @classmethod
    def joining(cls, parts: Sequence["Misfit"]) -> "Misfit":
        error = np.concatenate([part.error for part in parts])
        return cls(parts[0].times, error, np.concatenate([part.reference for part in parts]))

    def per_time(self) -> np.ndarray:
        """The relative error at each time, shaped (sample, time)."""
        return _relative(self.error, self.reference)

    def overall(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The relative error over the chosen times, per sample."""
        return _relative(
            *(part[..., chosen].mean(axis=-1) for part in (self.error, self.reference))
        )


def _mean_square(values: Tensor) -> np.ndarray:
    flat = values.flatten(2)
    # In single precision the squares of small or large units would leave its range.
    wide = torch.promote_types(flat.dtype, torch.float64)
    return torch.linalg.vector_norm(flat, dim=2, dtype=wide).square().numpy() / flat.shape[2]


def _relative(error: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A field that is zero is measured against the largest one, or absolutely if all are."""
    largest = reference.max(axis=1, keepdims=True)
    size = np.where(reference > 1e-24 * largest, reference, np.where(largest > 0, largest, 1))
    return np.sqrt(error / size).mean(axis=1)


@dataclass(frozen=True)
class Score:
    fields: tuple[str, ...]
    region: tuple[tuple[float, float], ...]
    # Each window is (start, stop], but holds its start if that is 0.
    windows: Mapping[str, tuple[float, float]]
    per_time: bool

    @classmethod
    def read(cls, spec: Any, problem: Problem, available: Sequence[str]) -> "Score":
        """`available` are the fields that the reference has."""
        spec = settings.mapping(spec, "data.score", ("fields", "region", "windows", "per_time"))
        fields: Any = spec.get("fields") or available
        fields = fields if isinstance(fields, list | tuple) else [fields]
        for name in fields:
            if name not in available:
                hint = suggest(name, available)
                raise InputError(f"data.score.fields: the reference has no field '{name}'. {hint}")
        limits = settings.mapping(
            spec.get("region"), "data.score.region", [a.name for a in problem.axes]
        )
        region = [
            settings.interval(limits.get(a.name, (a.start, a.stop)), f"data.score.region.{a.name}")
            for a in problem.axes
        ]
        end = float(problem.times[-1])
        windows = {
            "train": (0.0, problem.t_train),
            "extrapolation": (problem.t_train, end),
            "all": (0.0, end),
        }
        for name, pair in settings.mapping(spec.get("windows"), "data.score.windows").items():
            setting = f"data.score.windows.{name}"
            if name in windows:
                raise InputError(f"{setting} follows from t_train and t_end. Use another name.")
            windows[name] = settings.interval(pair, setting)
            if (
                windows[name][1] > end * (1 + 1e-9)
                or not _within(problem.times, windows[name]).any()
            ):
                raise InputError(f"{setting} must hold an output time, and end by t = {end:g}.")
        if not isinstance(per_time := spec.get("per_time", False), bool):
            raise InputError(f"data.score.per_time must be true or false, not {per_time!r}.")
        return cls(tuple(fields), tuple(region), windows, per_time)

    def inside(self, coordinates: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each axis, the indices of the coordinates in the region."""
        indices = [
            np.flatnonzero(np.abs(values - (low + high) / 2) <= (high - low) * (0.5 + 1e-9))
            for values, (low, high) in zip(coordinates, self.region, strict=True)
        ]
        if not all(map(len, indices)):
            raise InputError("data.score.region holds no point of the grid. Widen it.")
        return indices

    def errors(self, misfit: Misfit) -> dict[str, np.ndarray]:
        """Per sample, for each window that holds a time."""
        masks = {name: _within(misfit.times, window) for name, window in self.windows.items()}
        return {
            name: misfit.per_time()[:, mask].mean(axis=1) if self.per_time else misfit.overall(mask)
            for name, mask in masks.items()
            if mask.any()
        }


def _within(times: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    start, stop = window
    return ((times > start * (1 + 1e-9)) | (start == 0)) & (times <= stop * (1 + 1e-9))


@dataclass(frozen=True)
class Reference:
    """The scored fields in the scored region, on the reference's own points and times."""

    times: np.ndarray
    coordinates: list[np.ndarray]
    fields: Fields


def merge_times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`first`, and those of `second` that differ from all of it by more than rounding."""
    distance = np.abs(first[nearest(first, second)] - second)
    return np.union1d(first, second[distance > 1e-9 * first[-1]])


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)
