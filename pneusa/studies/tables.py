"""Filling a study's tables from its records."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from pneusa.studies.comparison import Comparison, Coverage, Entry, Value
from pneusa.studies.layout import TableLayout, read_layout
from pneusa.studies.published import published_values
from pneusa.studies.results import Record, Results
from pneusa.studies.schema import Settings, matches

METHOD_TITLES = {
    "background": "Background",
    "structured": "ε = 0",
    "closure": "With closure",
    "unguarded": "Closure, no guard",
    "neusa": "NeuSA",
    "pinn": "Coordinate network",
    "direct": "Direct solve",
}
REDUCTIONS: dict[str, Callable] = {"median": np.median, "min": np.min, "count": np.count_nonzero}


def declared_tables(results: Results) -> list[Comparison]:
    tables = results.tables or _default_tables(results.planned)
    return [_fill(read_layout(name, table), results) for name, table in tables.items()]


def coverage_of(records: Sequence[Record]) -> Coverage:
    done = [record for record in records if record.metrics]
    return Coverage(
        done=len(done),
        full=len(records),
        planned=sum(not record.left_out_by for record in records),
        failed=sum(record.status == "failed" for record in records),
        seeds=tuple(sorted({record.labels["seed"] for record in done if "seed" in record.labels})),
        changed=tuple(dict.fromkeys(c for r in records if not r.left_out_by for c in r.cuts)),
        left_out=tuple(dict.fromkeys(r.left_out_by for r in records if r.left_out_by)),
    )


def by_unit(records: Sequence[Record], metric: str) -> dict[str, list[float]]:
    units = defaultdict(list)
    for record in records:
        if (value := record.number(metric)) is not None:
            units[record.unit].append(value)
    return units


def pooled_gain(gains: Sequence[float]) -> float:
    """The paper averages the closure's error over seeds, and then divides."""
    return 0.0 if min(gains) == 0 else float(1 / np.mean(1 / np.asarray(gains)))


def _fill(layout: TableLayout, results: Results) -> Comparison:
    records = results.records
    rows = layout.rows if isinstance(layout.rows, dict) else _rows_by_label(layout, records)
    entries = {}
    for row_name, row in rows.items():
        for column_name, column in layout.columns.items():
            wanted = layout.entry(row, column)
            chosen = [record for record in records if matches(record.labels, wanted["where"])]
            place = layout.paper, row.get("paper", row_name), column.get("paper", column_name)
            paper = published_values().get((str(place[0]), str(place[1]), str(place[2])))
            ours = _value(chosen, wanted)
            coverage = coverage_of(chosen)
            left_out = chosen and not coverage.planned
            if ours or paper or left_out or coverage.done < coverage.planned:
                judged_by = wanted.get("judge", "value"), wanted.get("target")
                entries[row_name, column_name] = Entry(
                    ours, paper, coverage, *judged_by, smaller_domain=results.smaller_domain
                )
    return Comparison(
        name=layout.name,
        caption=layout.caption,
        heading=layout.heading,
        rows={name: str(row["title"]) for name, row in rows.items()},
        columns={name: str(column["title"]) for name, column in layout.columns.items()},
        entries=entries,
        note=layout.note,
        plot=layout.plot,
    )


def _rows_by_label(layout: TableLayout, records: list[Record]) -> dict[str, Settings]:
    rows = {}
    for record in records:
        where = {name: record.labels[name] for name in layout.rows if name in record.labels}
        if where and matches(record.labels, layout.defaults["where"]):
            name = ", ".join(map(str, where.values()))
            rows[name] = {"title": name, "where": where}
    return rows


def _value(records: list[Record], wanted: Settings) -> Value | None:
    metric = str(wanted["metric"])
    if "window" in wanted and metric.startswith(("error", "gain")):
        metric += f".{wanted['window']}"
    units = by_unit(records, metric).values()
    if wanted.get("pool_seeds") and metric.startswith("gain"):
        values = [pooled_gain(unit) for unit in units]
    else:
        values = [value for unit in units for value in unit]
    if not values:
        return None
    statistic = wanted.get("statistic", "mean")
    if statistic != "mean":
        return Value(float(REDUCTIONS[statistic](values)))
    deviation = float(np.std(values, ddof=1)) if len(set(values)) > 1 else None
    return Value(float(np.mean(values)), deviation, lowest=min(values))


def _default_tables(records: list[Record]) -> Settings:
    """For a study that declares none: errors and gain for each configuration, window by window."""
    if not records:
        return {}
    labels = list(dict.fromkeys(name for r in records for name in r.labels if name != "seed"))
    if len({record.labels["group"] for record in records}) == 1 and len(labels) > 1:
        labels.remove("group")
    names = dict.fromkeys(name for record in records for name in record.metrics)
    errors = [name.split(".") for name in names if name.startswith("error.")]
    windows = list(dict.fromkeys(parts[2] for parts in errors if len(parts) == 3))
    if set(windows) == {"train", "all"}:
        windows = ["all"]
    tables = {}
    for window in windows:
        columns = {
            method: {"title": METHOD_TITLES.get(method, method), "metric": f"error.{method}"}
            for method in [*METHOD_TITLES, *(parts[1] for parts in errors)]
            if f"error.{method}.{window}" in names
        }
        if f"gain.{window}" in names:
            columns["gain"] = {"title": "Gain G", "metric": "gain"}
        tables[f"errors_{window}"] = {
            "caption": f"Relative ℓ2 error in the window '{window}'",
            "window": window,
            "rows": labels,
            "columns": columns,
            "plot": "relative ℓ2 error",
        }
    return tables
