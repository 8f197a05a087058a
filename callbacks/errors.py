"""Errors against the reference, and the closure's gain."""

from typing import Any

import numpy as np

from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model
from pneusa.numerics.dense_output import strided

from .base import AfterTest

METRICS_FORMAT = 1

# Method, then window, to a value per sample.
Errors = dict[str, dict[str, np.ndarray]]


def windowed_errors(model: Model, evaluation: Evaluation) -> Errors:
    errors = {name: model.data.score.errors(misfit) for name, misfit in evaluation.misfits.items()}
    errors["direct"] = errors.pop("direct")
    if model.report().get("guard", {}).get("kept"):
        errors["unguarded"] = errors["closure"]
    return errors


def ratio(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    """Two errors that are both zero are equal."""
    return np.where(larger == smaller, 1.0, larger / np.maximum(smaller, 1e-30))


class WindowedError(AfterTest):
    """The relative ℓ2 error of each method, per window and per time, and what each cost."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        errors, time_grid = windowed_errors(model, evaluation), evaluation.time_grid
        steps = np.diff(strided(time_grid.nodes, model.stride))
        per_time = {
            name: m.per_time().mean(axis=0).tolist() for name, m in evaluation.misfits.items()
        }
        metrics = {
            "format": METRICS_FORMAT,
            "reference": "computed" if model.data.series is None else "file",
            "reference_note": model.data.reference_note,
            "method": evaluation.method,
            "error": {
                m: {w: float(e.mean()) for w, e in found.items()} for m, found in errors.items()
            },
            "seconds": evaluation.seconds
            | ({"training": model.training_seconds} if model.trained_steps else {}),
            "integrator": {
                "name": time_grid.integrator,
                "step": float(steps.min()),
                "longest_step": float(steps.max()),
                "steps": len(steps),
            },
            "error_per_time": {"t": evaluation.misfits["direct"].times.tolist(), **per_time},
        }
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
