"""The fit against its observations, the learned fields, and a learned term against its inputs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.figures import Frames, write_figure
from pneusa.inverse.estimate import Estimate
from pneusa.inverse.fit import Fit
from pneusa.inverse.observed import training_fit
from pneusa.inverse.report import as_learned, closure_samples, formula_values
from pneusa.models.base import Model
from pneusa.models.direct import Direct
from pneusa.problem.learned import LearnedFields

from .base import AfterTest

_POINTS = 4000


class LearnedFigures(AfterTest):
    """Draws a fit's residuals, each learned field, and a learned term against its inputs."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        if not isinstance(model, Direct) or not model.fit_report:
            return {}
        data = model.data
        if fields := {n: f for n, f in model.fit_report.fields.items() if "shown" not in f}:
            axes = [axis.name for axis in data.problem.axes]
            write_figure(_learned_fields(fields, axes), self.folder / "learned_fields.png")
        # Only the run that trained has fine solves of the training states at hand.
        trained_here = data.fine_axes is not None and model.trainer.global_step > 0
        if model.method in model.fit_report.fit and (data.observations is not None or trained_here):
            fit = training_fit(model.simulator, data, model.fit_report.constants)
            learned = as_learned(fit.problem, model.fit_report)
            fit = replace(fit, problem=learned, estimate=Estimate({}))
            write_figure(_observed(fit), self.folder / "fit.png")
            if fit.closure:
                figure = _learned_term(fit, model.fit_report.formula)
                write_figure(figure, self.folder / "learned_term.png")
        return {}


@torch.no_grad()
def _observed(fit: Fit) -> Figure:
    seen = fit.observations.thinned(_POINTS)
    residuals = replace(fit, observations=seen).evaluated[1] * seen.scales
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    by_time, by_place = figure.subplots(1, 2, sharey=True)
    for component in np.unique(seen.component):
        own, name = seen.component == component, str(component)
        by_time.scatter(seen.times[own], residuals[own], s=4, label=name)
        by_place.scatter(seen.coordinates[0, own], residuals[own], s=4)
    by_time.set(xlabel="t", ylabel="model − observation")
    by_time.legend(frameon=False)
    by_place.set(xlabel=fit.problem.axes[0].name)
    figure.suptitle("The fit to the observations (not a score)")
    return figure


def _learned_fields(fields: LearnedFields, axes: list[str]) -> Figure:
    """A row for each field, or for the first of its states."""
    columns = 2 if len(axes) == 1 else 4
    figure = Figure(figsize=(9 if len(axes) == 1 else 15, 3 * len(fields)), layout="constrained")
    plots = figure.subplots(len(fields), columns, squeeze=False)
    for row, (name, field) in zip(plots, fields.items(), strict=True):
        parts = [field[part][0].numpy() for part in ("start", "values", "std", "determined")]
        places = [values.numpy() for values in field["coordinates"]]
        frames = Frames(name, axes, places, np.zeros(4), np.stack(parts)).drawable(slice(None))
        start, values, std, _ = maps = frames.values
        if len(axes) == 1:
            frames.draw(row[0], 0, maps, color="#bbbbbb", label="start")
            frames.draw(row[0], 1, maps, color="#0072b2", label="learned")
            band = values - 2 * std, values + 2 * std
            row[0].fill_between(places[0], *band, color="#0072b2", alpha=0.25, lw=0, label="± 2σ")
            row[0].legend(frameon=False)
            frames.draw(row[1], 2, maps, color="#d55e00")
            titles = [frames.name, "its standard error σ"]
        else:
            both = np.stack([start, values])
            for index, scale in enumerate([both, both, np.append(0, std), np.array([0, 1])]):
                frames.draw(row[index], index, scale)
            row[0].set_ylabel(axes[1])
            titles = [f"{frames.name}: start", "learned", "standard error", "share determined"]
        for plot, title in zip(row, titles, strict=True):
            plot.set(title=title, xlabel=axes[0])
    return figure


def _learned_term(fit: Fit, formula: dict[str, Any] | None) -> Figure:
    assert fit.closure is not None
    feature_map = fit.closure.feature_map
    inputs, outputs = (values[:, :_POINTS] for values in closure_samples(fit))
    figure = Figure(figsize=(3.2 * len(inputs) + 1, 3 * len(outputs)), layout="constrained")
    plots = figure.subplots(len(outputs), len(inputs), squeeze=False, sharey="row")
    for row, target, output in zip(plots, feature_map.targets, outputs, strict=True):
        row[0].set_ylabel(f"added to {feature_map.equation.state[target]}_t")
        for plot, name, values in zip(row, feature_map.inputs, inputs, strict=True):
            plot.scatter(values, output, s=12, color="#0072b2", lw=0, label="closure")
            if formula:
                short = formula_values(formula["terms"], formula["weights"], inputs, target)
                plot.scatter(values, short, s=2, color="#e69f00", lw=0, label="formula")
            plot.set_xlabel(name)
    plots[0, 0].legend(frameon=False, markerscale=2)
    return figure
