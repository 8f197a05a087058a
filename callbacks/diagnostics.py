"""What can be said about a run without its reference."""

from typing import Any

from pneusa.evaluation.advice import GRID_ERROR, error_sources, remedy
from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model

from .base import AfterTest
from .errors import ratio


class Diagnostics(AfterTest):
    """ρ, Λ and the error estimate, each averaged over the initial states."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        metrics: dict[str, Any] = {}
        if evaluation.diagnostics:
            metrics["diagnostics"] = {n: float(v.mean()) for n, v in evaluation.diagnostics.items()}
        if check := evaluation.checks.get(f"{evaluation.method} vs finer"):
            errors = check.by_field().mean(axis=0)
            # The worst field's, which accurate ones beside it must not hide.
            metrics["estimated_error"] = float(errors.max())
            if len(errors) > 1:
                by_field = zip(model.data.score.fields, errors.tolist(), strict=True)
                metrics["estimated_error_by_field"] = dict(by_field)
        return metrics


class Advice(AfterTest):
    """What limits the error, at ε=0 for `PNeuSA`, and the most that a closure could gain."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        checks = evaluation.checks
        method = "structured" if "structured vs finer" in checks else evaluation.method
        if GRID_ERROR not in checks:
            return {}
        sources = error_sources(checks, method)
        limit = max(sources, key=sources.__getitem__)
        # A closure that has been trained already is no remedy.
        todo = remedy(limit, evaluation.method, model.data.problem, model.stepping)
        if "closure vs direct" in checks and method == "structured" and limit == "background":
            left = error_sources(checks, "closure")
            if (cause := max(left, key=left.__getitem__)) != "background":
                next_step = remedy(cause, "closure", model.data.problem, model.stepping)
                todo = f"the closure has mended that, and for the {cause}'s error, {next_step}"
        advice: dict[str, Any] = {"limited_by": limit, "remedy": todo, "error_from": sources}
        if method == "structured":
            errors = (checks[f"{name} vs finer"].overall().mean() for name in (method, "direct"))
            advice["max_gain"] = max(1.0, float(ratio(*errors)))
        return {"advice": advice}
