"""The paper's three-panel figure of where a closure helps: as published, rerun, and with ours."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pneusa.studies.charts import COLOURS, Picture, rendered, tidy
from pneusa.studies.comparison import Comparison, Value, number_text

CAPTION = (
    "Where a closure helps. Above the dotted line, G = 1, it beats ε = 0. (a) Klein–Gordon, mean "
    "training gain by family; the dashed curve is the low-m_c study. (b) Wave, mean gain against "
    "Λ, the share of the residual near the interfaces; bars are deviations over initial states. "
    "(c) Burgers, mean gain over its configurations."
)


@dataclass(frozen=True)
class Origin:
    """One row of panels: the published values, or our runs of one closure."""

    title: str
    published: bool = False
    prefix: str = ""

    def value(self, table: Comparison, row: str, column: str) -> Value | None:
        entry = table.entries.get((row, self.prefix + column))
        if entry is None:
            return None
        return entry.paper if self.published else entry.ours

    def shortfalls(self, table: Comparison) -> list[str]:
        """How the values fall short of the full budget."""
        budgets = {
            entry.budget
            for (_, column), entry in table.entries.items()
            if entry.ours and column.startswith("our_") == bool(self.prefix)
        }
        return [] if self.published else sorted(budgets - {"full"})


SOURCES = (
    Origin("As published", published=True),
    Origin("Paper's closure, our runs"),
    Origin("Our closure", prefix="our_"),
)
Tables = Mapping[str, Comparison]


def regime_figure(tables: Tables) -> Picture | None:
    panels: dict[str, tuple[str, Callable[[Axes, Origin, Tables], bool]]] = {
        "kg_families": ("(a) Klein–Gordon", _klein_gordon),
        "wave_localisation": ("(b) Wave", _wave),
        "burgers_families": ("(c) Burgers", _burgers),
    }
    present = [name for name in panels if name in tables]
    if not present:
        return None
    figure = Figure(figsize=(max(7, 3.9 * len(present)), 9), layout="constrained")
    strips = figure.add_gridspec(len(SOURCES))
    for index, source in enumerate(SOURCES):
        strip = figure.add_subfigure(strips[index])
        strip.suptitle(source.title, x=0.005, ha="left", fontweight="bold")
        for name, axes in zip(
            present, strip.subplots(1, len(present), squeeze=False)[0], strict=True
        ):
            title, draw = panels[name]
            if draw(axes, source, tables):
                shortfalls = source.shortfalls(tables[name])
                axes.set_title(", ".join([title, *shortfalls]), loc="left", fontsize=10)
                _gain_axis(axes)
            else:
                axes.set_axis_off()
                middle = {"x": 0.5, "y": 0.5, "ha": "center", "transform": axes.transAxes}
                axes.text(s=f"{title}: no runs yet", color="0.4", **middle)
    return rendered(figure, CAPTION)


def _gain_axis(axes: Axes) -> None:
    axes.set(yscale="log", ylabel="gain G")
    low, high = axes.get_ylim()
    low, high = min(low, 0.7), max(high, 1.5)
    axes.set_ylim(low, high)
    axes.axhline(1, color="0.2", linestyle=":", linewidth=1)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    tidy(axes)


def _klein_gordon(axes: Axes, source: Origin, tables: Tables) -> bool:
    curves: dict[str, dict[float, float]] = {}
    for row in tables["kg_families"].rows:
        family, modes = row.split(", ")
        curve = curves.setdefault(family, {})
        if gain := source.value(tables["kg_families"], row, "train"):
            curve[float(modes)] = gain.mean
    for colour, marker, (family, curve) in zip(COLOURS, "ox^D", curves.items(), strict=False):
        # Open markers, as two families' curves may coincide.
        x, y, label = list(curve), list(curve.values()), family.replace("_", " ")
        axes.plot(x, y, color=colour, marker=marker, fillstyle="none", markersize=7, label=label)
        if family == "sine_mixture" and (low := tables.get("kg_sine_mixtures")):
            gains = {float(r): g.mean for r in low.rows if (g := source.value(low, r, "train"))}
            axes.plot(list(gains), list(gains.values()), "s--", color=colour, markersize=4)
    axes.set_xlabel("background modes $m_c$")
    if source.published:
        axes.legend(frameon=False, fontsize=8)
    return any(curves.values())


def _wave(axes: Axes, source: Origin, tables: Tables) -> bool:
    table = tables["wave_localisation"]
    for colour, marker, row in zip(COLOURS, "osD", table.rows, strict=False):
        gain, fraction = source.value(table, row, "gain"), source.value(table, row, "fraction")
        if gain and fraction:
            # A deviation can exceed the mean, and a logarithmic axis has no zero.
            spread = gain.deviation or 0
            axes.errorbar(
                fraction.mean,
                gain.mean,
                xerr=fraction.deviation,
                yerr=[[min(spread, 0.9 * gain.mean)], [spread]],
                fmt=marker,
                color=colour,
                capsize=3,
                label=f"$s_{{bg}}$ = {row}",
            )
    axes.set(xlabel="interface fraction Λ", xlim=(-0.03, 1.06))
    if axes.containers:
        axes.legend(fontsize=8, loc="upper left")
    return bool(axes.containers)


def _burgers(axes: Axes, source: Origin, tables: Tables) -> bool:
    windows = {"train": "[0, 1]", "short": "(1, 2]", "long": "(2, 3]"}
    for index, window in enumerate(windows):
        if gain := source.value(tables["burgers_families"], "overall", window):
            bars = axes.bar(index, gain.mean - 1, bottom=1, width=0.6, color=COLOURS[0], log=True)
            bars[0].sticky_edges.y.clear()
            axes.bar_label(bars, [number_text(gain.mean)], fontsize=9, padding=2)
    axes.set_xticks(range(len(windows)), list(windows.values()))
    axes.set_xlabel("time window")
    axes.margins(y=0.2)
    return bool(axes.containers)
