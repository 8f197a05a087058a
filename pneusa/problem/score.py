"""What errors are measured on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pneusa.errors import InputError, suggest
from pneusa.problem import settings
from pneusa.problem.problem import Problem
from pneusa.problem.schema import ScoreSettings


@dataclass(frozen=True)
class Score:
    """The fields, the region and the windows of time that are scored."""

    fields: tuple[str, ...]
    region: tuple[tuple[float, float], ...]
    # Each window is (start, stop], but holds its start if that is 0.
    windows: Mapping[str, tuple[float, float]]
    per_time: bool

    @classmethod
    def read(cls, spec: Any, problem: Problem, available: Sequence[str]) -> "Score":
        """`available` are the fields that the reference has."""
        given = ScoreSettings.read(spec, "data.score")
        fields = given.fields or available
        for name in fields:
            if name not in available:
                hint = suggest(name, available)
                raise InputError(f"data.score.fields: the reference has no field '{name}'. {hint}")
        limits = settings.mapping(given.region, "data.score.region", [a.name for a in problem.axes])
        region = [
            problem.scope.interval(
                limits.get(a.name, (a.start, a.stop)), f"data.score.region.{a.name}"
            )
            for a in problem.axes
        ]
        end = float(problem.times[-1])
        windows = {
            "train": (0.0, problem.t_train),
            "extrapolation": (problem.t_train, end),
            "all": (0.0, end),
        }
        for name, pair in given.windows.items():
            setting = f"data.score.windows.{name}"
            if name in windows:
                raise InputError(f"{setting} follows from t_train and t_end. Use another name.")
            windows[name] = problem.scope.interval(pair, setting)
            if (
                windows[name][1] > end * (1 + 1e-9)
                or not _within(problem.times, windows[name]).any()
            ):
                raise InputError(f"{setting} must hold an output time, and end by t = {end:g}.")
        return cls(tuple(fields), tuple(region), windows, given.per_time)

    def inside(self, coordinates: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each axis, the indices of the coordinates in the region."""
        indices = [
            np.flatnonzero(np.abs(values - (low + high) / 2) <= (high - low) * (0.5 + 1e-9))
            for values, (low, high) in zip(coordinates, self.region, strict=True)
        ]
        if not all(map(len, indices)):
            raise InputError("data.score.region holds no point of the grid. Widen it.")
        return indices

    def masks(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """For each window that holds any of the times, which."""
        masks = {name: _within(times, window) for name, window in self.windows.items()}
        return {name: mask for name, mask in masks.items() if mask.any()}


def _within(times: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    start, stop = window
    return ((times > start * (1 + 1e-9)) | (start == 0)) & (times <= stop * (1 + 1e-9))
