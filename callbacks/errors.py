"""Errors against the reference, and the closure's gain."""

from typing import Any

import numpy as np

from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.run_folder import describe_steps
from pneusa.models.base import Model
from pneusa.problem.case import ExactSolution
from pneusa.storage.formats import FORMATS

from .base import AfterTest

# Method, then window, to a value per sample.
Errors = dict[str, dict[str, np.ndarray]]


def windowed_errors(model: Model, evaluation: Evaluation) -> Errors:
    if not evaluation.misfits:
        return {}
    errors = {name: m.by_window(model.data.score) for name, m in evaluation.misfits.items()}
    errors["direct"] = errors.pop("direct")
    if model.report().get("guard", {}).get("kept") and "closure" in errors:
        errors["unguarded"] = errors["closure"]
    return errors


def ratio(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    """Two errors that are both zero are equal."""
    return np.where(larger == smaller, 1.0, larger / np.maximum(smaller, 1e-30))


class WindowedError(AfterTest):
    """The relative ℓ2 error of each method, per window and per time, and what each cost."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        data, errors = model.data, windowed_errors(model, evaluation)
        kind = "exact" if isinstance(data.truth, ExactSolution) else "file"
        metrics: dict[str, Any] = {
            "format": FORMATS["metrics"],
            "reference": ("computed" if data.truth is None else kind) if errors else "none",
            "reference_note": data.reference_note,
            "method": evaluation.method,
            "seconds": evaluation.seconds
            | ({"training": model.training_seconds} if model.trained_steps else {}),
            "integrator": describe_steps(evaluation.time_grid),
            "precision": str(model.working_dtype).removeprefix("torch."),
            "points": data.problem.points_by_axis,
        }
        if model.divergence:
            metrics["diverged"] = {"method": model.method, "reason": model.divergence}
        if model.why_double:
            metrics["precision_note"] = model.why_double
        if not errors:
            if data.reference_solver:
                metrics["reference_note"] = (
                    "none, as the equation alone can't score what was learned from data "
                    "(give data.reference or, for unresolved scales, data.fine_points)"
                )
            return metrics | model.report()
        per_time = {n: m.per_time().mean(axis=0).tolist() for n, m in evaluation.misfits.items()}
        metrics["error"] = {
            m: {w: float(e.mean()) for w, e in found.items()} for m, found in errors.items()
        }
        metrics["error_per_time"] = {"t": evaluation.misfits["direct"].times.tolist(), **per_time}
        if len(evaluation.samples) > 1:
            each = {m: {w: e.tolist() for w, e in found.items()} for m, found in errors.items()}
            metrics["samples"] = {"error": each}
        return metrics | model.report()


class Gain(AfterTest):
    """G, the ε=0 error over the closure's, with the guard and without it."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        errors = windowed_errors(model, evaluation)
        metrics: dict[str, Any] = {}
        for method, key in (("closure", "gain"), ("unguarded", "gain_unguarded")):
            if method not in errors:
                continue
            without = errors.get("structured", errors["direct"])
            pairs = {w: (without[w], e) for w, e in errors[method].items()}
            metrics[key] = {w: float(ratio(a.mean(), b.mean())) for w, (a, b) in pairs.items()}
            if len(evaluation.samples) > 1:
                each = {window: ratio(*pair).tolist() for window, pair in pairs.items()}
                metrics.setdefault("samples", dict(evaluation.metrics.get("samples", {})))[key] = (
                    each
                )
                metrics[f"median_{key}"] = {w: float(np.median(gains)) for w, gains in each.items()}
        return metrics


class Extrapolation(AfterTest):
    """How many times larger each method's error is after t_train than before."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        growth = {
            method: float(ratio(errors["extrapolation"].mean(), errors["train"].mean()))
            for method, errors in windowed_errors(model, evaluation).items()
            if {"train", "extrapolation"} <= errors.keys()
        }
        return {"extrapolation_growth": growth} if growth else {}
