"""What `Direct` learned from data, with fits kept apart from scores."""

from typing import Any

from pneusa.models.base import Solver
from pneusa.models.direct import Direct
from pneusa.models.evaluation import Evaluation
from pneusa.models.findings import state_hashes

from .base import AfterTest
from .errors import METRICS_FORMAT


class IfScored(AfterTest):
    """Runs a callback unless the run has no reference, which only a learned equation can lack."""

    def __init__(self, callback: AfterTest) -> None:
        self.callback = callback

    @property
    def state_key(self) -> str:
        return self.callback.state_key

    def measure(self, model: Solver, evaluation: Evaluation) -> dict[str, Any]:
        return dict(self.callback.measure(model, evaluation)) if evaluation.misfits else {}


class Learned(AfterTest):
    """Constants with their standard errors, the formula, and the errors on the fitted values."""

    def measure(self, model: Solver, evaluation: Evaluation) -> dict[str, Any]:
        if not isinstance(model, Direct):
            return {}
        metrics = {} if evaluation.misfits else _without_reference(model, evaluation)
        if (findings := model.findings) is None:
            return metrics
        metrics["fit"] = {"values": findings.values, "error": findings.fit}
        if findings.constants:
            metrics["constants"] = findings.constants
            metrics["standard_errors"] = findings.standard_errors
            metrics["grid_shifts"] = findings.grid_shifts
        if formula := findings.formula:
            metrics["formula"] = {"terms": formula["text"], "misfit_to_closure": formula["misfit"]}
            metrics["formula"] |= {"constants": formula["constants"]} if findings.constants else {}
        data = model.data
        same_samples = data.observations is not None and 0 in data.test_problem.samples
        if same_samples or set(findings.states) & set(state_hashes(data.test_problem)):
            windows = evaluation.metrics.get("error", {}).get("direct", {})
            early = [w for w in windows if data.score.windows[w][0] < data.problem.t_train]
            metrics["fit"]["windows"] = early
        return metrics


def _without_reference(model: Solver, evaluation: Evaluation) -> dict[str, Any]:
    scheme = evaluation.scheme
    return {
        "format": METRICS_FORMAT,
        "reference": "none",
        "reference_note": "none, as the equation alone can't score what was learned from data "
        "(give data.reference or, for unresolved scales, data.fine_points)",
        "method": evaluation.method,
        "seconds": evaluation.seconds | {"training": model.training_seconds},
        "integrator": {
            "name": scheme.integrator,
            "step": float(scheme.steps.min()),
            "longest_step": float(scheme.steps.max()),
            "steps": len(scheme.steps),
        },
    } | model.report()
