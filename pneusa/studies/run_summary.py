"""What the page says about a single run."""

from dataclasses import dataclass
from pathlib import Path

from pneusa.errors import InputError
from pneusa.evaluation.fit_figures import fit_figures
from pneusa.evaluation.stored_fit import StoredFit
from pneusa.evaluation.verdicts import closure_verdict, direct_verdict
from pneusa.studies.charts import Picture, rendered, saved_picture
from pneusa.studies.comparison import Comparison, Coverage, Entry, Value, number_text
from pneusa.studies.fit_summary import FitSummary, is_fit, summarise_fit
from pneusa.studies.schema import Settings
from pneusa.studies.store import read_metrics
from pneusa.studies.tables import METHOD_TITLES

FIGURE_CAPTIONS = {
    "fields": "Reference, prediction and error at several times",
    "error": "Error against time for each method",
    "fit": "The observations over the model",
    "residuals": "The residuals. A pattern in them is something that the model lacks",
    "learned_functions": "The learned functions. Beyond what the data cover, they follow the prior",
    "learned_fields": "The learned fields",
    "learned_term": "The closure against each of its inputs",
    "correlations": "The correlations of the constants' errors",
}


@dataclass(frozen=True)
class RunSummary:
    table: Comparison
    remarks: list[str]
    facts: dict[str, str]
    pictures: list[Picture]
    config: str
    fit: FitSummary | None


def summarise_run(folder: Path) -> RunSummary:
    metrics = read_metrics(folder)
    if not metrics:
        raise InputError(f"{folder / 'metrics.json'} can't be read as a run's metrics.")
    paths = sorted(folder.glob("figures/*.png"), key=lambda path: (path.stem != "fields", path))
    config = folder / "config.yaml"
    stored = StoredFit.read(folder) if is_fit(folder) else None
    figures = fit_figures(stored) if stored else {}
    captions = dict(FIGURE_CAPTIONS)
    if "error.direct.all" not in metrics:
        captions["fields"] = "The solution at several times"
    # Earlier releases drew the residuals as fit.png.
    if "residuals" not in (*figures, *(path.stem for path in paths)):
        captions["fit"] = captions["residuals"]
    pictures = [rendered(figure, captions[name]) for name, figure in figures.items()]
    for path in paths:
        if path.stem not in figures:
            pictures += saved_picture(path, captions.get(path.stem, path.stem))
    return RunSummary(
        table=_errors_table(metrics),
        remarks=[] if stored else _remarks(metrics),
        facts={
            name: number_text(value) if isinstance(value, float) else str(value)
            for name, value in metrics.items()
            if not name.startswith(("error.", "gain.", "warnings", "format"))
        },
        pictures=pictures,
        fit=summarise_fit(stored, folder) if stored else None,
        config=config.read_text("utf-8", errors="replace") if config.is_file() else "",
    )


def _errors_table(metrics: Settings) -> Comparison:
    values = {}
    for name, value in metrics.items():
        match name.split("."):
            case ["error", method, window]:
                values[method, window] = value
            case ["fit", "error", method]:
                values[method, "observations (fit)"] = value
            case ["gain", window]:
                values["gain", window] = value
            case ["seconds", method]:
                values[method, "seconds"] = value
    titles = METHOD_TITLES | {"gain": "Gain G", "training": "Training"}
    if "fit.values" in metrics:
        titles = {"given": "Equation as given"} | titles
    methods = dict.fromkeys(method for method, _ in values)
    columns = sorted(dict.fromkeys(column for _, column in values), key="seconds".__eq__)
    return Comparison(
        name="errors",
        caption="Relative ℓ2 error by time window, and seconds",
        heading="Method",
        rows={name: titles.get(name, name) for name in titles | methods if name in methods},
        columns={column: column for column in columns},
        entries={
            place: Entry(Value(value), None, Coverage(done=1, full=1))
            for place, value in values.items()
            if isinstance(value, int | float)
        },
    )


def _remarks(metrics: Settings) -> list[str]:
    remarks = []
    gains = {n.removeprefix("gain."): v for n, v in metrics.items() if n.startswith("gain.")}
    if metrics.get("guard.kept") is False:
        remarks.append(f"The guard dropped the closure: {metrics.get('guard.reason', '')}")
    elif "all" in gains:
        remarks.append(closure_verdict(gains))
    errors = [
        metrics.get(f"error.{name}.all") for name in ("closure", "neusa", "pinn", "structured")
    ]
    own = next((error for error in errors if error is not None), None)
    direct = metrics.get("error.direct.all")
    if own is not None and direct is not None:
        remarks += direct_verdict(direct, own, is_faster=False)
    return remarks + ([metrics["warnings"]] if "warnings" in metrics else [])
