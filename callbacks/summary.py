"""The table and the plain words that end a run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pneusa.models.base import Solver
from pneusa.models.evaluation import Evaluation

from .base import AfterTest

LABELS = {
    "structured": "structured (ε=0)",
    "unguarded": "dropped closure",
    "neusa": "NeuSA",
    "pinn": "PINN",
}
_REMEDIES = {
    "background": "train a closure, or give the background more modes or sharper coefficients",
    "time step": "lower --model.tolerance or --model.step (near 1e-6, use 64-true precision)",
    "grid": "use more points (near 1e-6, use 64-true precision)",
}


class Summary(AfterTest):
    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def measure(self, model: Solver, evaluation: Evaluation) -> dict[str, Any]:
        metrics = evaluation.metrics
        lines = ["", *_remarks(metrics), "", *_table(metrics)]
        print("\n".join([*lines, *(["", f"Run folder: {self.folder}"] if self.folder else [])]))
        return {}


def _table(metrics: Mapping[str, Any]) -> Iterator[str]:
    windows = list(metrics["error"]["direct"])
    windows = ["all"] if windows == ["train", "all"] else windows
    rows = [["relative error", *windows, "seconds"]]
    for method, errors in metrics["error"].items():
        if method in metrics["seconds"]:
            cells = [f"{errors[window]:.3e}" for window in windows]
            rows.append([LABELS.get(method, method), *cells, f"{metrics['seconds'][method]:.2f}"])
    if "gain" in metrics:
        rows.append(["gain G", *(f"{metrics['gain'][window]:.4g}" for window in windows), ""])
    if "training" in metrics["seconds"]:
        rows.append(["training", *[""] * len(windows), f"{metrics['seconds']['training']:.2f}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        padded = (cell.rjust(width + 3) for cell, width in zip(cells, widths[1:], strict=True))
        yield (label.ljust(widths[0]) + "".join(padded)).rstrip()


def _remarks(metrics: Mapping[str, Any]) -> Iterator[str]:
    used = metrics["integrator"]
    yield f"Integrator: {used['name']}, {used['steps']} steps, the shortest {used['step']:.3g}."
    yield f"Reference: {metrics['reference_note']}."
    if "estimated_error" in metrics:
        yield f"Estimated error, from a finer solve and no reference: {metrics['estimated_error']:.2e}."
    if advice := metrics.get("advice"):
        yield (
            f"The ε=0 error is limited by the {advice['limited_by']}: "
            f"{_REMEDIES[advice['limited_by']]}. Against the finer solve, a closure can gain at "
            f"most about {advice['max_gain']:.3g} times."
        )
    if (guard := metrics.get("guard")) and guard["enabled"]:
        decision = (
            f"kept the closure at ε = {guard['epsilon']:g}"
            if guard["kept"]
            else "dropped the closure"
        )
        yield f"The guard {decision}: {guard['reason']}."
    if worse := [window for window, gain in metrics.get("gain", {}).items() if gain < 0.99]:
        yield f"The closure made things worse than ε=0 in these windows: {', '.join(worse)}."
    if "median_gain" in metrics:
        gains = metrics["samples"]["gain"]["all"]
        median = metrics["median_gain"]["all"]
        yield f"Over {len(gains)} initial states, G has median {median:.3g} and minimum {min(gains):.3g}."
    own = metrics["method"]
    direct, ours = (metrics["error"][method]["all"] for method in ("direct", own))
    if direct < 0.99 * ours:
        faster = (
            ", and in less time" if metrics["seconds"]["direct"] < metrics["seconds"][own] else ""
        )
        yield f"The direct solve did better: {direct:.2e} against {ours:.2e}{faster}."
