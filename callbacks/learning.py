"""What `Direct` learned from data, with fits kept apart from scores."""

from typing import Any

from pneusa.evaluation.evaluate import Evaluation
from pneusa.learning.report import state_hashes
from pneusa.models.base import Model
from pneusa.models.direct import Direct

from .base import AfterTest
from .errors import METRICS_FORMAT


class IfScored(AfterTest):
    """Runs a callback unless the run has no reference, which only a learned equation can lack."""

    def __init__(self, callback: AfterTest) -> None:
        self.callback = callback

    @property
    def state_key(self) -> str:
        return self.callback.state_key

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        return dict(self.callback.measure(model, evaluation)) if evaluation.misfits else {}


class Learned(AfterTest):
    """Constants with their standard errors, the formula, and the errors on the fitted values."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        if not isinstance(model, Direct):
            return {}
        metrics = {} if evaluation.misfits else _without_reference(model, evaluation)
        if (fit_report := model.fit_report) is None:
            return metrics
        metrics["fit"] = {"values": fit_report.values, "error": fit_report.fit}
        if fit_report.constants:
            metrics["constants"] = fit_report.constants
            metrics["standard_errors"] = fit_report.standard_errors
            metrics["grid_shifts"] = fit_report.grid_shifts
        if formula := fit_report.formula:
            metrics["formula"] = {"terms": formula["text"], "misfit_to_closure": formula["misfit"]}
            metrics["formula"] |= (
                {"constants": formula["constants"]} if fit_report.constants else {}
            )
        data = model.data
        same_samples = data.observations is not None and 0 in data.test_problem.samples
        if same_samples or set(fit_report.states) & set(state_hashes(data.test_problem)):
            windows = evaluation.metrics.get("error", {}).get("direct", {})
            early = [w for w in windows if data.score.windows[w][0] < data.problem.t_train]
            metrics["fit"]["windows"] = early
        return metrics


def _without_reference(model: Model, evaluation: Evaluation) -> dict[str, Any]:
    time_grid = evaluation.time_grid
    return {
        "format": METRICS_FORMAT,
        "reference": "none",
        "reference_note": "none, as the equation alone can't score what was learned from data "
        "(give data.reference or, for unresolved scales, data.fine_points)",
        "method": evaluation.method,
        "seconds": evaluation.seconds | {"training": model.training_seconds},
        "integrator": {
            "name": time_grid.integrator,
            "step": float(time_grid.steps.min()),
            "longest_step": float(time_grid.steps.max()),
            "steps": len(time_grid.steps),
        },
    } | model.report()
