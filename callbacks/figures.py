"""The fields at several times, and each method's error against time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from tensorboard.compat.proto.summary_pb2 import Summary

from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.figures import (
    Comparison,
    Frames,
    frames_of,
    solution_figure,
    write_animation,
)
from pneusa.evaluation.panels import add_legend, label, panels, png
from pneusa.models.base import Model
from pneusa.storage.atomic import write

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
        publish(figures, self.folder, model)
        return {}


def publish(figures: Mapping[str, Figure], folder: Path, model: Model) -> None:
    """As NAME.png in the folder, and as the image NAME in TensorBoard."""
    for name, figure in figures.items():
        write(folder / f"{name}.png", encoded := png(figure))
        # `add_image` would decode and encode it again.
        width, height = map(int, figure.bbox.size)
        image = Summary.Image(height=height, width=width, encoded_image_string=encoded)
        for logger in model.loggers:
            if isinstance(logger, TensorBoardLogger):
                summary = Summary(value=[Summary.Value(tag=name, image=image)])
                logger.experiment.file_writer.add_summary(summary, model.trained_steps)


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
    figure, [plot] = panels(1, has_legend=True)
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
    plot.set(yscale=scale, xlim=(0, problem.times[-1]))
    if scale == "log":  # The usual labels are mathtext, whose parser takes long to start.
        plot.yaxis.set_major_formatter("{x:.0e}")
        plot.yaxis.set_minor_formatter(LogFormatter())
    label(plot, "t", "relative ℓ₂ error")
    add_legend(figure)
    return figure
