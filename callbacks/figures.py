"""The fields at several times, and each method's error against time."""

from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.image import imread

from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.figures import (
    Comparison,
    Frames,
    frames_of,
    solution_figure,
    write_animation,
    write_figure,
)
from pneusa.models.base import Model

from .base import AfterTest
from .summary import LABELS

_COLOURS = {"background": "#999999", "structured": "#e69f00", "direct": "#009e73"}


class Figures(AfterTest):
    """Draws the fields at several times, and each method's error against time."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        if evaluation.shown:
            axes = [axis.name for axis in model.data.problem.axes]
            comparison = Comparison.of(*evaluation.shown, axes)
            if len(axes) == 1:
                comparison.write_csv(self.folder / "fields.csv")
            figures = {
                "fields": comparison.figure(LABELS.get(evaluation.method, evaluation.method))
            }
        else:
            figures = {"fields": solution_figure(_frames(model, evaluation))}
        if evaluation.misfits:
            figures["error"] = _error(model, evaluation)
        for name, figure in figures.items():
            path = self.folder / f"{name}.png"
            write_figure(figure, path)
            for logger in model.loggers:
                if isinstance(logger, TensorBoardLogger):
                    image = imread(path)[..., :3]
                    logger.experiment.add_image(name, image, model.trained_steps, dataformats="HWC")
        return {}


class Animation(AfterTest):
    """Writes the prediction as fields.gif."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        write_animation(_frames(model, evaluation), self.folder / "fields.gif")
        return {}


def _frames(model: Model, evaluation: Evaluation) -> list[Frames]:
    coordinates = {axis.name: axis.shown for axis in model.data.problem.axes}
    return frames_of(evaluation.solution, model.data.output_times, coordinates)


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
