"""The reference, the prediction and their difference at the few times that figures show."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model

_TIMES = 4


class Snapshots(NamedTuple):
    """Of the first state's first scored field; in three dimensions, of its middle slice."""

    field: str
    axes: list[str]
    coordinates: list[np.ndarray]
    times: np.ndarray
    reference: np.ndarray
    prediction: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, model: Model, evaluation: Evaluation) -> Self:
        assert evaluation.shown is not None
        reference, predicted = evaluation.shown
        [(name, values)] = reference.fields.items()
        evenly = np.linspace(0, len(reference.times) - 1, _TIMES + 1)[1:]
        picks = np.unique(evenly.round().astype(int))
        exact, predicted = values[0].numpy()[picks], predicted[picks]
        axes, coordinates = [axis.name for axis in model.data.problem.axes], reference.coordinates
        if len(axes) == 3:
            middle = len(coordinates[2]) // 2
            exact, predicted = exact[..., middle], predicted[..., middle]
            name += f" at {axes[2]} = {coordinates[2][middle]:.3g}"
        frames = [exact, predicted, predicted - exact]
        if np.iscomplexobj(frames[-1]):
            frames, name = [np.abs(frame) for frame in frames], f"|{name}|"
        return cls(name, axes, list(coordinates), reference.times[picks], *frames)

    def write_csv(self, path: Path) -> None:
        """For one axis. A report draws several runs in one figure from these."""
        where = np.meshgrid(self.times, self.coordinates[0], indexing="ij")
        table = np.stack([*where, self.reference, self.prediction, self.error], axis=-1)
        header = f"t,{self.axes[0]},reference,prediction,error"
        rows = table.reshape(-1, table.shape[-1])
        np.savetxt(path, rows, "%.12g", ",", header=header, comments="", encoding="utf-8")
