"""The figures of a fit, and a learned term against its inputs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.fit_figures import fit_figures
from pneusa.evaluation.panels import BLUE, add_legend, label, panels
from pneusa.evaluation.run_folder import fit_frame
from pneusa.evaluation.stored_fit import StoredFit
from pneusa.inverse.estimate import Estimate
from pneusa.inverse.fit import Fit
from pneusa.inverse.observed import training_fit
from pneusa.inverse.report import as_learned, closure_samples, formula_values
from pneusa.models.base import Model
from pneusa.models.direct import Direct
from pneusa.problem.learned import learned_dataset

from .base import AfterTest
from .figures import publish
from .run_folder import solution_of

_POINTS = 4000


class LearnedFigures(AfterTest):
    """Draws a fit over its data, its residuals and correlations, and all that it has learned."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        if not isinstance(model, Direct) or not (found := model.fit_report):
            return {}
        data, figures = model.data, {}
        table = fit_frame(found.table) if found.table else None
        # Only the run that trained has fine solves of the training states at hand.
        trained_here = data.fine_axes is not None and model.trainer.global_step > 0
        has_values = model.method in found.fit and (data.observations is not None or trained_here)
        if has_values and (table is None or model.closure is not None):
            fit = training_fit(model.simulator, data, found.constants)
            fit = replace(fit, problem=as_learned(fit.problem, found), estimate=Estimate({}))
            table = _sampled_table(fit) if table is None else table
            if fit.closure:
                figures["learned_term"] = _learned_term(fit, found.formula)
        learned = learned_dataset(found.fields, [axis.name for axis in data.problem.axes])
        stored = StoredFit(evaluation.metrics, table, solution_of(data, evaluation), learned)
        publish(fit_figures(stored) | figures, self.folder, model)
        return {}


@torch.no_grad()
def _sampled_table(fit: Fit) -> pd.DataFrame:
    """For a fit that has no fit.csv, such as one to fine solves."""
    seen, equation = fit.observations.thinned(_POINTS), fit.problem.equation
    misses = replace(fit, observations=seen).evaluated[1] * seen.scales
    names = {
        at: name + ("", ".real", ".imag")[len(own) - 1 + part]
        for name, own in equation.quantities.items()
        for part, at in enumerate(own)
    }
    places = dict(zip((axis.name for axis in fit.problem.axes), seen.coordinates, strict=True))
    columns = {"sample": seen.sample, "t": seen.times, **places}
    columns |= {"quantity": [names[at] for at in seen.component], "observed": seen.observed}
    columns |= {"fitted": seen.observed + misses, "fitted_std": np.nan, "sigma": np.nan}
    return pd.DataFrame(columns | {"outlier": False})


def _learned_term(fit: Fit, formula: dict[str, Any] | None) -> Figure:
    assert fit.closure is not None
    feature_map = fit.closure.feature_map
    inputs, outputs = (values[:, :_POINTS] for values in closure_samples(fit))
    figure, plots = panels(len(outputs) * len(inputs), len(inputs), has_legend=True)
    for target, output in zip(feature_map.targets, outputs, strict=True):
        label(plots[0], y=f"added to {feature_map.equation.state[target]}_t")
        for name, values in zip(feature_map.inputs, inputs, strict=True):
            label(plot := plots.pop(0), name)
            plot.plot(values, output, "o", ms=3.5, mew=0, color=BLUE, label="closure")
            if formula:
                short = formula_values(formula["terms"], formula["weights"], inputs, target)
                plot.plot(values, short, "o", ms=1.5, mew=0, color="#e69f00", label="formula")
    add_legend(figure)
    return figure
