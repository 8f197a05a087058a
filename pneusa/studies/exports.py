"""A comparison as CSV and as LaTeX."""

from collections.abc import Iterator
from typing import Any

from pneusa.studies.comparison import Comparison, Coverage, Entry, Value
from pneusa.studies.escaping import csv_text, latex_text

VALUE_SUFFIXES = ("", "_deviation", "_low", "_high", "_p")

# A table's caption names the first that any of its entries has.
_CUT_BUDGETS = {
    "smaller domain": "on a smaller domain",
    "fewer runs": "fewer runs",
    "reduced": "reduced runs, not the full protocol",
}


def as_csv(table: Comparison) -> str:
    header = ["row", "column"]
    header += [source + suffix for source in ("paper", "ours") for suffix in VALUE_SUFFIXES]
    header += ["runs", "runs_at_full_budget", "seeds", "budget", "cuts", "verdict"]
    lines = [
        [
            row,
            column,
            *_numbers(entry.paper),
            *_numbers(entry.ours),
            entry.coverage.done,
            entry.coverage.full,
            " ".join(map(str, entry.coverage.seeds)),
            entry.budget,
            "; ".join(entry.coverage.cuts),
            entry.verdict,
        ]
        for row, column, entry in _entries(table)
    ]
    return csv_text(header, lines)


def as_latex(table: Comparison) -> str:
    def line(*texts: object) -> str:
        return " & ".join(latex_text(str(text or "")) for text in texts) + r" \\"

    caption = table.caption
    if table.cuts:
        budgets = {entry.budget for entry in table.entries.values()}
        kind = next(text for budget, text in _CUT_BUDGETS.items() if budget in budgets)
        caption += f" ({kind}: {'; '.join(table.cuts)})"
    layout = "llrrlll"
    head = line(table.heading, "Quantity", "Paper", "Ours", "Runs", "Budget", "Verdict")
    body = [
        line(row, column, entry.paper, entry.ours, entry.coverage, entry.budget, entry.verdict)
        for row, column, entry in _entries(table)
    ]
    # Values with nothing to be judged by, as a fit's, keep the shape that they have on the page.
    if all(entry == Entry(entry.ours, None, Coverage(1, 1)) for entry in table.entries.values()):
        layout, head = "l" + "r" * len(table.columns), line(table.heading, *table.columns.values())
        values = {place: entry.ours for place, entry in table.entries.items()}
        body = [
            line(title, *(values.get((row, column)) for column in table.columns))
            for row, title in table.rows.items()
        ]
    lines = [
        r"% Needs \usepackage{booktabs,longtable}.",
        r"{\footnotesize",
        rf"\begin{{longtable}}{{{layout}}}",
        rf"\caption{{{latex_text(caption)}}} \\",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{longtable}}",
    ]
    return "\n".join(lines) + "\n"


def _entries(table: Comparison) -> Iterator[tuple[str, str, Entry]]:
    for row, row_title in table.rows.items():
        for column, column_title in table.columns.items():
            if (row, column) in table.entries:
                yield row_title, column_title, table.entries[row, column]


def _numbers(value: Value | None) -> list[Any]:
    if value is None:
        return [None] * len(VALUE_SUFFIXES)
    return [value.mean, value.deviation, *(value.interval or (None, None)), value.p_value]
