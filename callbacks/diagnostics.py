"""What can be said about a run without its reference."""

from typing import Any

from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model

from .base import AfterTest
from .errors import ratio

_SOURCES = {
    "background": "structured vs direct",
    "time step": "direct vs half step",
    "grid": "half step vs finer",
}


class Diagnostics(AfterTest):
    """ρ, Λ and the error estimate, each averaged over the initial states."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        metrics: dict[str, Any] = {}
        if evaluation.diagnostics:
            metrics["diagnostics"] = {n: float(v.mean()) for n, v in evaluation.diagnostics.items()}
        if check := evaluation.checks.get(f"{evaluation.method} vs finer"):
            metrics["estimated_error"] = float(check.overall().mean())
        return metrics


class Advice(AfterTest):
    """What limits the ε=0 error, and the gain of a closure that reached the direct solve."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        if "structured vs direct" not in evaluation.checks:
            return {}
        errors = {name: check.overall().mean() for name, check in evaluation.checks.items()}
        sources = {source: float(errors[name]) for source, name in _SOURCES.items()}
        gain = float(ratio(errors["structured vs finer"], errors["direct vs finer"]))
        limit = max(sources, key=sources.__getitem__)
        return {"advice": {"max_gain": max(1.0, gain), "limited_by": limit, "error_from": sources}}
