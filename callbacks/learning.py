"""What `Direct` learned from data, with fits kept apart from scores."""

from collections.abc import Mapping
from typing import Any

from pneusa.evaluation.evaluate import Evaluation
from pneusa.inverse.report import state_hashes
from pneusa.models.base import Model
from pneusa.models.direct import Direct
from pneusa.problem.experiments import grouped
from pneusa.problem.learned import as_shown

from .base import AfterTest


class Learned(AfterTest):
    """Reports what a model learned from data: constants, fields, their errors, and a formula."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        if not isinstance(model, Direct) or (fit_report := model.fit_report) is None:
            return {}
        metrics: dict[str, Any] = {"fit": {"values": fit_report.values, "error": fit_report.fit}}
        metrics["fit"] |= fit_report.statistics
        if fit_report.points:
            metrics["fit"]["points"] = fit_report.points
        if fit_report.segments > 1:
            metrics["fit"]["segments"] = fit_report.segments
        if verdict := fit_report.guard:
            metrics["guard"] = {"enabled": model.guard, "kept": bool(model.kept)} | verdict
        if fit_report.constants:
            metrics["constants"] = grouped(model.constants)
            metrics["standard_errors"] = grouped(
                {n: fit_report.standard_errors[n] for n in fit_report.constants}
            )
            metrics["correlations"] = fit_report.correlations
            metrics["grid_shifts"] = fit_report.grid_shifts
            if not model.kept:
                metrics["guard"]["constants"] = grouped(fit_report.constants)
        if fit_report.fields:
            uncertainty = "sampled" if fit_report.by_gradients else "laplace"
            for name, field in fit_report.fields.items():
                own = metrics.setdefault("functions" if "covered" in field else "fields", {})
                own[name] = _summary(as_shown(field)) | {"uncertainty": uncertainty}
        if formula := fit_report.formula:
            metrics["formula"] = {"terms": formula["text"], "misfit_to_closure": formula["misfit"]}
            metrics["formula"] |= (
                {"constants": formula["constants"]} if fit_report.constants else {}
            )
        if discovery := fit_report.discovery:
            metrics["formula"] = {key: value for key, value in discovery.items() if key != "added"}
        data = model.data
        same_samples = data.observations is not None and 0 in data.test_problem.samples
        if same_samples or set(fit_report.states) & set(state_hashes(data.test_problem)):
            windows = evaluation.metrics.get("error", {}).get("direct", {})
            early = [w for w in windows if data.score.windows[w][0] < data.problem.t_train]
            metrics["fit"]["windows"] = early
        return metrics


def _summary(field: Mapping[str, Any]) -> dict[str, Any]:
    """Of a function, over the range that the data covered."""
    field = as_shown({**field, "shown": field["covered"]}) if "covered" in field else field
    change, std = (field["values"] - field["start"]).abs(), field["std"]
    return {
        "change": float(change.square().mean().sqrt()),
        "standard_error": float(std.square().mean().sqrt()),
        "determined": float(field["determined"].mean()),
        "prior": field["prior"],
    } | (
        {"covered": dict(zip(field["arguments"], field["covered"], strict=True))}
        if "covered" in field
        else {}
    )
