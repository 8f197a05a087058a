"""The table and the plain words that end a run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pneusa.evaluation.evaluate import Evaluation
from pneusa.evaluation.fit_text import constant_lines, finding_lines
from pneusa.evaluation.verdicts import closure_verdict, direct_verdict
from pneusa.models.base import Model
from pneusa.progress import say

from .base import AfterTest

LABELS = {
    "structured": "structured (ε=0)",
    "unguarded": "dropped closure",
    "neusa": "NeuSA",
    "pinn": "PINN",
    "given": "equation as given",
}


class Summary(AfterTest):
    """Prints each method's error and seconds, and what they mean."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        metrics = evaluation.metrics
        folder = [f"Run folder: {self.folder}"] if self.folder else []
        learned = [*constant_lines(metrics), *finding_lines(metrics)]
        parts = ([*_remarks(metrics)], learned, [*_table(metrics)], folder)
        say("\n" + "\n\n".join("\n".join(lines) for lines in parts if lines))
        return {}


def _table(metrics: Mapping[str, Any]) -> Iterator[str]:
    scores, fit = metrics.get("error", {}), metrics.get("fit", {})
    windows = list(scores.get("direct", ()))
    windows = ["all"] if windows == ["train", "all"] else windows
    # A column's title, then its value for each method.
    columns = {"observations (fit)": fit["error"]} if fit else {}
    for window in windows:
        title = f"{window} (fit)" if window in fit.get("windows", ()) else window
        columns[title] = {method: errors[window] for method, errors in scores.items()}
    seconds = metrics["seconds"]
    timed = [method for method in scores or seconds if method in seconds and method != "training"]
    rows = [["relative error" if columns else "method", *columns, "seconds"]]
    for method in dict.fromkeys([*fit.get("error", ()), *timed]):
        cells = [f"{column[method]:.3e}" if method in column else "" for column in columns.values()]
        cost = f"{seconds[method]:.2f}" if method in seconds else ""
        rows.append([_label(method, metrics), *cells, cost])
    if "gain" in metrics:
        gains = [f"{metrics['gain'][window]:.4g}" for window in windows]
        rows.append(["gain G", *[""] * (len(columns) - len(gains)), *gains, ""])
    if "training" in seconds:
        rows.append(["training", *[""] * len(columns), f"{seconds['training']:.2f}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *cells in rows:
        padded = (cell.rjust(width + 3) for cell, width in zip(cells, widths[1:], strict=True))
        yield (label.ljust(widths[0]) + "".join(padded)).rstrip()
    if fit:
        yield "Errors marked (fit) are no score: they are on values that were fitted."


def _label(method: str, metrics: Mapping[str, Any]) -> str:
    if method == "segments":
        return f"in {metrics['fit']['segments']} segments"
    if method == "unguarded" and "fit" in metrics:
        return "dropped fit"
    if method == "direct" and "runners_up" in metrics.get("formula", ()):
        return "discovered equation" if metrics.get("guard", {}).get("kept") else "answer"
    for kind in ("functions", "fields"):
        if method == "direct" and any(
            "noise" not in f["prior"] for f in metrics.get(kind, {}).values()
        ):
            return f"fitted {kind}"
    if method == "direct" and "fit" in metrics:
        return "fitted constants" if "constants" in metrics else "equation as given"
    return LABELS.get(method, method)


def _remarks(metrics: Mapping[str, Any]) -> Iterator[str]:
    used = metrics["integrator"]
    yield f"Integrator: {used['name']}, {used['steps']} steps, the shortest {used['step']:.3g}."
    if "points" in metrics:
        points = ", ".join(f"{n} along {axis}" for axis, n in metrics["points"].items())
        yield f"Points: {points}{', as refined by the fit' * ('points' in metrics.get('fit', ()))}."
    if "diverged" in metrics:
        method = metrics["diverged"]["method"]
        yield f"The {LABELS.get(method, method)} solution diverged. The answer is the direct one."
    if "device" in metrics:
        several = f"{metrics['devices']} × " * (metrics.get("devices", 1) > 1)
        yield f"Device: {several}{metrics['device']}."
    if "precision_note" in metrics:
        yield f"Double precision was used, as {metrics['precision_note']}."
    if "error" in metrics or "fit" not in metrics:
        yield f"Reference: {metrics['reference_note']}."
    if "estimated_error" in metrics:
        estimate = metrics["estimated_error"]
        yield f"Estimated error, from a finer solve and no reference: {estimate:.2e}."
    if advice := metrics.get("advice"):
        whose = "The ε=0 error" if "max_gain" in advice else "The error"
        yield f"{whose} is limited by the {advice['limited_by']}: {advice['remedy']}."
        if "max_gain" in advice:
            gain = advice["max_gain"]
            yield f"Against the finer solve, a closure can gain at most about {gain:.3g} times."
    if (guard := metrics.get("guard")) and guard["enabled"]:
        what = "what was learned" if "fit" in metrics else "the closure"
        weight = f" at ε = {guard['epsilon']:g}" if "epsilon" in guard else ""
        decision = f"kept {what}{weight}" if guard["kept"] else f"dropped {what}"
        yield f"The guard {decision}: {guard['reason']}."
    if "gain" in metrics and metrics.get("guard", {}).get("kept", True):
        yield closure_verdict(metrics["gain"])
    if "median_gain" in metrics:
        gains = metrics["samples"]["gain"]["all"]
        median = metrics["median_gain"]["all"]
        spread = f"median {median:.3g} and minimum {min(gains):.3g}"
        yield f"Over {len(gains)} initial states, G has {spread}."
    if "error" not in metrics:
        return
    own = metrics["method"]
    direct, ours = (metrics["error"][method]["all"] for method in ("direct", own))
    is_faster = metrics["seconds"]["direct"] < metrics["seconds"][own]
    yield from direct_verdict(direct, ours, is_faster=is_faster)
