"""A study's fields: each run's own figure, or one for all the runs that share a reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pneusa.studies.charts import COLOURS, Picture, literal, rendered, saved_picture, tidy
from pneusa.studies.results import Record
from pneusa.studies.tables import METHOD_TITLES

MOST_FIGURES = 6


@dataclass(frozen=True)
class Curves:
    """A run's fields.csv, with each column shaped (time, point)."""

    axis: str
    t: np.ndarray
    x: np.ndarray
    reference: np.ndarray
    prediction: np.ndarray
    error: np.ndarray

    def shares_reference(self, other: "Curves") -> bool:
        ours, theirs = (np.stack([each.t, each.x, each.reference]) for each in (self, other))
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@dataclass(frozen=True)
class Run:
    record: Record
    folder: Path
    curves: Curves | None

    @property
    def method(self) -> str:
        method = str(self.record.metrics.get("method", "prediction"))
        return METHOD_TITLES.get(method, method)

    @property
    def labels(self) -> list[str]:
        named = [f"{k} {v}" for k, v in self.record.labels.items() if k != "group"]
        return named or [self.record.unit]

    @property
    def caveat(self) -> str:
        return f"reduced run: {'; '.join(self.record.cuts)}" if self.record.cuts else ""


def field_pictures(records: Sequence[Record], shown: set[Path]) -> list[Picture]:
    """Of each configuration's first seed. `shown` has the runs that earlier studies have shown."""
    pictures: list[Picture] = []
    for runs in _by_reference(records):
        folders = {run.folder for run in runs}
        if len(pictures) < MOST_FIGURES and not folders <= shown:
            shown |= folders
            pictures += [_overlay(runs)] if len(runs) > 1 else _own_figure(runs[0])
    return pictures


def _by_reference(records: Sequence[Record]) -> list[list[Run]]:
    groups: list[list[Run]] = []
    units = set()
    for record in records:
        folder = record.run_folder and record.run_folder / "figures"
        if not (folder and record.metrics and folder.is_dir()) or record.unit in units:
            continue
        units.add(record.unit)
        run = Run(record, folder, _read_curves(folder / "fields.csv"))
        for group in groups:
            first = group[0].curves
            alike = first and run.curves and first.shares_reference(run.curves)
            if alike and len(group) < len(COLOURS):
                group.append(run)
                break
        else:
            groups.append([run])
    return groups


def _read_curves(path: Path) -> Curves | None:
    """None where there is no such file, or it was changed: the run's own figure then serves."""
    try:
        header, *lines = path.read_text("utf-8").splitlines()
        time, axis, *columns = header.split(",")
        rows = np.array([line.split(",") for line in lines], dtype=float)
        if [time, *columns] != ["t", "reference", "prediction", "error"] or not np.isfinite(
            rows
        ).all():
            return None
        t, x, reference, prediction, error = rows.T.reshape(5, len(np.unique(rows[:, 0])), -1)
        return Curves(axis, t, x, reference, prediction, error)
    except (OSError, ValueError, IndexError):
        return None


def _own_figure(run: Run) -> list[Picture]:
    caveat = f" ({run.caveat})" if run.caveat else ""
    caption = f"Reference, prediction and error: {', '.join(run.labels)}{caveat}."
    return saved_picture(run.folder / "fields.png", caption)


def _overlay(runs: list[Run]) -> Picture:
    curves = [run.curves for run in runs if run.curves]
    first = curves[0]
    common = [label for label in runs[0].labels if all(label in run.labels for run in runs)]
    figure = Figure(figsize=(max(7, 3.1 * len(first.t)), 5.6), layout="constrained")
    fields, errors = figure.subplots(2, len(first.t), squeeze=False, sharex=True, sharey="row")
    for row, (top, bottom) in enumerate(zip(fields, errors, strict=True)):
        top.plot(first.x[row], first.reference[row], color="0.8", lw=4, label="Reference")
        for index, (run, own) in enumerate(zip(runs, curves, strict=True)):
            style = {"color": COLOURS[index], "lw": 1.1, "ls": "--" if index % 2 else "-"}
            known = [*common, f"method {run.record.metrics.get('method')}"]
            notes = [label for label in run.labels if label not in known]
            label = literal(", ".join([run.method, *notes, *["reduced run"] * bool(run.caveat)]))
            top.plot(own.x[row], own.prediction[row], label=label, **style)
            bottom.plot(own.x[row], np.abs(own.error[row]), **style)
        top.set_title(f"t = {first.t[row, 0]:.4g}")
        bottom.set_xlabel(literal(first.axis))
        tidy(top)
        tidy(bottom)
    fields[0].set_ylabel("field")
    errors[0].set_ylabel("absolute error")
    largest = [np.abs(own.error).max() for own in curves]
    if max(largest) > 30 * min(largest) > 0:
        errors[0].set(yscale="log", ylim=(min(largest) / 100, 2 * max(largest)))
    figure.legend(
        *fields[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    caveats = "".join(f" {run.method} is a {run.caveat}." for run in runs if run.caveat)
    subject = f": {', '.join(common)}" if common else ""
    return rendered(figure, f"Reference, predictions and their errors{subject}.{caveats}")
