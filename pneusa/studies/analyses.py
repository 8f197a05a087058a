"""The paper's two tables that are more than a statistic of one metric."""

import math
from collections.abc import Callable
from statistics import fmean

from pneusa.studies.comparison import Comparison, Coverage, Entry, Value
from pneusa.studies.correlation import ROUNDING, correlate
from pneusa.studies.published import published_values
from pneusa.studies.results import Results
from pneusa.studies.tables import by_unit, coverage_of, pooled_gain

DIAGNOSTICS = {"fraction": ("Λ", "diagnostics.interface_fraction"), "rho": ("ρ", "diagnostics.rho")}
CLOSURES = {"paper_closure": "Paper's closure", "our_closure": "Our closure"}


def spectral_broadening(results: Results) -> Comparison:
    retained = results.computed.get("spectral_broadening", {})
    return Comparison(
        name="spectral_broadening",
        caption="Energy in the first sine modes, per cent",
        heading="Modes",
        rows={modes: f"1–{modes}" for modes in retained},
        columns={"state": "u₀", "forcing": "sin u₀"},
        entries={
            (modes, column): Entry(
                Value(share),
                published_values().get(("spectral_broadening", modes, column)),
                Coverage(done=1, full=1),
            )
            for modes, shares in retained.items()
            for column, share in shares.items()
        },
    )


def wave_correlations(results: Results) -> Comparison:
    rows, entries = {}, {}
    for method in CLOSURES:
        records = [record for record in results.records if record.labels.get("method") == method]
        gains = by_unit(records, "gain.train")
        for diagnostic, (symbol, metric) in DIAGNOSTICS.items():
            measured = by_unit(records, metric)
            units = [unit for unit in gains if unit in measured and min(gains[unit]) > 0]
            x = [fmean(measured[unit]) for unit in units]
            y = [math.log(pooled_gain(gains[unit])) for unit in units]
            gain_varies = bool(y) and max(y) - min(y) > ROUNDING
            for kind in ("pearson", "spearman"):
                row = f"{diagnostic}_{kind}"
                rows[row] = f"{symbol} and log G, {kind.title()}"
                ours = correlate(x, y, ranks=kind == "spearman") if gain_varies else None
                paper = published_values().get(("wave_correlations", row, method))
                entries[row, method] = Entry(
                    ours, paper, coverage_of(records), undefined=bool(units) and ours is None
                )
    return Comparison(
        name="wave_correlations",
        caption="Does either diagnostic predict the gain?",
        heading="Correlation",
        rows=rows,
        columns=CLOSURES,
        entries=entries,
        note="One unit is an initial state at one sharpness, with the closure's error averaged "
        "over seeds. Brackets are 95% bootstrap intervals. A correlation is undefined with fewer "
        "than four units, or where a variable varies only by rounding. With the speed sampled at "
        "the grid points, as in the paper, the remainder vanishes away from the interfaces.",
    )


ANALYSES: dict[str, Callable[[Results], Comparison]] = {
    "spectral_broadening": spectral_broadening,
    "wave_correlations": wave_correlations,
}
