"""What the page says about one fit."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pneusa import config
from pneusa.errors import InputError
from pneusa.evaluation.fit_text import constants_of, finding_lines, with_error
from pneusa.evaluation.stored_fit import StoredFit, coordinates_of
from pneusa.storage.formats import CONFIG
from pneusa.studies.comparison import Comparison, Coverage, Entry, Value
from pneusa.studies.store import read_metrics

# The most rows of a table of outliers, and the most constants in one of correlations.
_LISTED, _CORRELATED = 20, 10
_SETTINGS = ("constraints", "boundaries", "initial", "definitions", "observables", "coefficients")


@dataclass(frozen=True)
class Written(Value):
    """With as many digits as suit it. An export as CSV has them all."""

    text: str = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class FitSummary:
    equation: str
    warnings: list[str]
    findings: list[str]
    tables: list[Comparison]


def is_fit(folder: Path) -> bool:
    return "fit.values" in read_metrics(folder)


def summarise_fit(fit: StoredFit, folder: Path) -> FitSummary:
    findings, guard = [*finding_lines(fit.metrics)], fit.metrics.get("guard", {})
    if "reason" in guard:
        verb = "kept" if guard["kept"] else "dropped"
        findings.append(f"The guard {verb} what was learned: {guard['reason']}.")
    constants = {(name, "fitted"): own for name, own in constant_values(fit).items()}
    tables = [
        table_of("constants", "Constants, with standard errors", "Constant", constants),
        _correlations(fit.metrics.get("correlations", {})),
        *([] if fit.table is None else [_outliers(fit.table)]),
    ]
    signature = "" if fit.solution is None else fit.solution.attrs.get("equation", "")
    return FitSummary(
        equation="\n".join(_equation(folder)) or signature,
        warnings=fit.metrics.get("warnings", []),
        findings=findings,
        tables=[table for table in tables if table.entries],
    )


def constant_values(fit: StoredFit) -> dict[str, Value]:
    found = constants_of(fit.metrics)
    return {name: Written(*own, text=with_error(*own)) for name, own in found.items()}


def written(value: float, form: str) -> Value:
    return Written(value, text=format(value, form))


def table_of(
    name: str, caption: str, heading: str, values: Mapping[tuple[str, str], Value], note: str = ""
) -> Comparison:
    """From the values by row and column."""
    rows, columns = ({place[side]: place[side] for place in values} for side in (0, 1))
    entries = {place: Entry(own, None, Coverage(done=1, full=1)) for place, own in values.items()}
    return Comparison(name, caption, heading, rows, columns, entries, note)


def _correlations(matrix: Mapping[str, Mapping[str, float | None]]) -> Comparison:
    values = {
        (row, column): written(value, ".3f")
        for row, own in matrix.items()
        for column, value in own.items()
        if value is not None and 1 < len(matrix) <= _CORRELATED
    }
    note = "Near ±1, the data determine a combination of the two far better than each."
    return table_of("correlations", "Correlations", "", values, note)


def _outliers(table: pd.DataFrame) -> Comparison:
    rows = table[table["outlier"]]
    columns = ["sample"] * (table["sample"].nunique() > 1) + coordinates_of(rows)
    values = {
        (f"{number}. {row['quantity']}", name): written(row[name], ".6g")
        for number, (_, row) in enumerate(rows.head(_LISTED).iterrows(), start=1)
        for name in (*columns, "observed", "fitted")
        if pd.notna(row[name])
    }
    note = f"The first {_LISTED} of {len(rows)}; fit.csv marks all." * (len(rows) > _LISTED)
    return table_of("outliers", "Outliers, which were set aside", "Quantity", values, note)


def _equation(folder: Path) -> Iterator[str]:
    """As the user wrote it, with all that it refers to."""
    try:
        data = config.read(folder / CONFIG)["data"]["init_args"]
        equations, learned = data["equations"], data.get("learn") or []
    except (InputError, OSError, KeyError, TypeError):
        return
    for key, text in equations.items():
        is_field = key.isidentifier() and not re.search("_t+$", key)
        yield f"{key}{'_t' * is_field} = {text}"
    yield ""
    for setting in (*_SETTINGS, "functions", "constants", "noise_model", "priors", "observations"):
        for place, text in _leaves(data.get(setting), setting):
            name = place.partition("(")[0]
            is_start = name in learned or name.partition(".")[2] in learned
            yield f"{place}: {text}{'  (the start)' * (is_start and setting != 'priors')}"


def _leaves(spec: Any, place: str) -> Iterator[tuple[str, str]]:
    if isinstance(spec, Mapping) and "path" not in spec:
        for key, own in spec.items():
            yield from _leaves(own, f"{place}.{key}")
    elif spec is not None:
        yield place, _text(spec)


def _text(spec: Any) -> str:
    if isinstance(spec, list):
        return f"[{', '.join(map(_text, spec))}]"
    is_file = isinstance(spec, Mapping) and "path" in spec
    return Path(spec["path"]).name if is_file else "null" if spec is None else str(spec)
