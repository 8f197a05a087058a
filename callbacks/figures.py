"""The fields at several times, and each method's error against time."""

from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.image import imread

from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model

from .base import AfterTest
from .snapshots import Snapshots
from .summary import LABELS

_COLOURS = {"background": "#999999", "structured": "#e69f00", "direct": "#009e73"}


class Figures(AfterTest):
    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        self.folder.mkdir(parents=True, exist_ok=True)
        snapshots = Snapshots.of(model, evaluation)
        if len(snapshots.axes) == 1:
            snapshots.write_csv(self.folder / "fields.csv")
        method = LABELS.get(evaluation.method, evaluation.method)
        figures = {"fields": _fields(snapshots, method), "error": _error(model, evaluation)}
        for name, figure in figures.items():
            path = self.folder / f"{name}.png"
            figure.savefig(path, dpi=110)
            for logger in model.loggers:
                if isinstance(logger, TensorBoardLogger):
                    image = imread(path)[..., :3]
                    logger.experiment.add_image(name, image, model.trained_steps, dataformats="HWC")
        return {}


def _error(model: Model, evaluation: Evaluation) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    plot = figure.subplots()
    for method, misfit in evaluation.misfits.items():
        errors = misfit.per_time().mean(axis=0)
        shown = (misfit.times > 0) & (errors > 0)
        style = "--" if method in ("direct", "unguarded") else "-"
        plot.plot(
            misfit.times[shown],
            errors[shown],
            style + ("o" if shown.sum() < 12 else ""),
            color=_COLOURS.get(method, "#0072b2" if method == evaluation.method else "#cc79a7"),
            label=LABELS.get(method, method),
            zorder=3 if method == "direct" else 2,
        )
    problem = model.data.problem
    if problem.t_train < problem.times[-1]:
        plot.axvspan(problem.t_train, problem.times[-1], color="#f0f0f0", label="extrapolation")
    scale = "log" if plot.dataLim.y1 > 0 else "linear"
    plot.set(
        xlabel="t", ylabel="relative $\\ell_2$ error", yscale=scale, xlim=(0, problem.times[-1])
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _fields(snapshots: Snapshots, method: str) -> Figure:
    name, names, coordinates, times, exact, predicted, error = snapshots
    rows = 2 if len(coordinates) == 1 else 3
    figure = Figure(figsize=(3.1 * len(times) + 0.5, 2.5 * rows), layout="constrained")
    plots = figure.subplots(rows, len(times), squeeze=False, sharex=True)
    for column, time in enumerate(times):
        plots[0, column].set_title(f"{name}, t = {time:.4g}")
        plots[-1, column].set_xlabel(names[0])
        if len(coordinates) == 1:
            plots[0, column].plot(
                coordinates[0], exact[column], color="#bbbbbb", lw=3, label="reference"
            )
            plots[0, column].plot(
                coordinates[0], predicted[column], color="#0072b2", lw=1, label=method
            )
            plots[1, column].plot(coordinates[0], error[column], color="#d55e00", lw=1)
            plots[1, column].ticklabel_format(axis="y", scilimits=(-2, 3))
            continue
        panels = (("reference", exact, exact), (method, predicted, exact), ("error", error, error))
        for plot, (label, frames, scale) in zip(plots[:, column], panels, strict=True):
            low, high = scale[column].min(), scale[column].max()
            colours = "RdBu_r" if low < -0.05 * high and high > -0.05 * low else "viridis"
            if colours == "RdBu_r":
                low, high = -max(-low, high), max(-low, high)
            mesh = plot.pcolormesh(
                *coordinates[:2], frames[column].T, cmap=colours, vmin=low, vmax=high
            )
            figure.colorbar(mesh, ax=plot).formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
            # True to shape, unless the domain is a narrow strip.
            plot.set_box_aspect(np.clip(np.ptp(coordinates[1]) / np.ptp(coordinates[0]), 0.5, 1.5))
            plot.set_ylabel(f"{label}\n{names[1]}" if column == 0 else "")
    if len(coordinates) == 1:
        curves = plots[0, 0].get_legend_handles_labels()
        figure.legend(*curves, loc="outside lower center", ncols=2, frameon=False)
        plots[1, 0].set_ylabel("error")
    return figure
