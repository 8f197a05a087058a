"""The observations over the models that were fitted to them, and a fit's residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from pneusa.evaluation.panels import COLOURS, add_legend, evenly, label, panels
from pneusa.evaluation.stored_fit import StoredFit, coordinates_of

# The most panels with one series each, the most with several, and the most series in one.
_SINGLE, _SHARED, _CURVES = 12, 16, 5
# Fewer points than this make no curve. More than the second figure hide their error bars.
_FEWEST_POINTS, _MOST_BARS = 4, 150
_CROWD = 2000
_DARK, _GREY, _RED = "#222222", "#aaaaaa", "#cc0000"


@dataclass(frozen=True)
class _Panel:
    """The rows of each series by its name, as curves `along` a coordinate or else as scattered."""

    quantity: str
    title: str
    along: str | None
    series: dict[str, pd.DataFrame]


def data_figure(fits: Sequence[StoredFit]) -> Figure:
    """Of fits whose tables have the same observations in the same rows."""
    assert fits[0].table is not None
    chosen = _choose_panels(fits[0].table)
    figure, plots = panels(len(chosen), has_legend=True)
    for plot, panel in zip(plots, chosen, strict=True):
        (_draw_series if panel.along else _draw_parity)(plot, panel, fits)
    add_legend(figure)
    return figure


def _choose_panels(table: pd.DataFrame) -> list[_Panel]:
    """Curves for as many values as stay legible. A quantity with others gets one more panel."""
    has_experiments, found = table["sample"].nunique() > 1, []
    groups = dict(iter(table.groupby(["sample", "quantity"], sort=False)))
    samples = np.unique(table["sample"])
    most = _SHARED - (table["quantity"].nunique() if len(groups) > _SHARED else 0)
    samples = samples[evenly(len(samples), max(1, most * len(samples) // len(groups)))]
    plans = {
        key: plan for key, rows in groups.items() if key[0] in samples and (plan := _split(rows))
    }
    count = sum(numbers.max() + 1 for _, numbers in plans.values())
    for (sample, quantity), (along, numbers) in plans.items():
        rows, sizes = groups[sample, quantity], np.bincount(numbers)
        is_single = count <= _SINGLE or len(plans) == 1
        most = _SINGLE if count <= _SINGLE else _SINGLE // 2 + 1 if is_single else _CURVES
        # Of too many series, the fuller ones.
        numbered = np.flatnonzero(sizes >= (np.median(sizes) / 2 if len(sizes) > most else 0))
        others, series = [name for name in coordinates_of(rows) if name != along], {}
        for number in numbered[evenly(len(numbered), most)]:
            own = rows[numbers == number]
            series[", ".join(f"{name} = {own[name].iloc[0]:.6g}" for name in others)] = own
        title = f"experiment {sample}" * has_experiments
        if is_single or len(series) == 1:
            for name, own in series.items():
                found.append(
                    _Panel(quantity, ", ".join(filter(None, [title, name])), along, {"": own})
                )
        else:
            found.append(_Panel(quantity, title, along, series))
    for quantity, rows in table.groupby("quantity", sort=False):
        drawn = sum(len(own) for p in found if p.quantity == quantity for own in p.series.values())
        if drawn < len(rows):
            found.append(_Panel(str(quantity), f"all {len(rows):,} values", None, {"": rows}))
    return found


def _split(rows: pd.DataFrame) -> tuple[str, np.ndarray] | None:
    """The coordinate along which the rows make the fewest series, and each row's series."""
    names, found = coordinates_of(rows), {}
    codes = {name: np.unique(rows[name], return_inverse=True)[1] for name in names}
    for along in names:
        numbers = np.zeros(len(rows), dtype=int)
        for name in (name for name in names if name != along):
            numbers = np.unique(numbers * len(rows) + codes[name], return_inverse=True)[1]
        found[along] = numbers
    along = min(found, key=lambda name: found[name].max())
    count = found[along].max() + 1
    distinct = len(np.unique(found[along] * len(rows) + codes[along]))
    is_grid = distinct == count * (codes[along].max() + 1) and count <= _SINGLE
    return (along, found[along]) if is_grid or distinct >= _FEWEST_POINTS * count else None


def _rows_of(fit: StoredFit, rows: pd.DataFrame) -> pd.DataFrame:
    """With that fit's own values."""
    assert fit.table is not None
    names = ["fitted", "fitted_std", "outlier"]
    return rows.assign(**{name: fit.table.loc[rows.index, name] for name in names})


def _draw_series(plot: Axes, panel: _Panel, fits: Sequence[StoredFit]) -> None:
    assert panel.along
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(panel.series)))
    is_shaded, outliers, keys = len(panel.series) > 1, [], []
    for shade, rows in zip(map(tuple, shades), panel.series.values(), strict=True):
        is_outlier = np.zeros(len(rows), dtype=bool)
        for index, fit in enumerate(fits):
            own = _rows_of(fit, rows)
            is_outlier |= own["outlier"].to_numpy()
            points, values, std = fit.curve(own, panel.along)
            colour = shade if is_shaded and len(fits) == 1 else COLOURS[index % len(COLOURS)]
            dashes = ("-", "--", ":")[index // len(COLOURS) % 3]
            # Matplotlib leaves out a label that starts with an underscore.
            plot.plot(points, values, dashes, color=colour, lw=1.3, label=f" {fit.name}", zorder=3)
            if np.isfinite(std).any():
                band, name = (values - 2 * std, values + 2 * std), "± 2 standard errors"
                name = name if len(fits) == 1 else ""
                plot.fill_between(points, *band, color=colour, alpha=0.25, lw=0, label=name)
        kept, colour = rows[~is_outlier], shade if is_shaded else _DARK
        keys.append(_dots(plot, kept[panel.along], kept["observed"], colour, "observed"))
        if fits[0].has_given_sigma(panel.quantity) and len(kept) <= _MOST_BARS:
            bars = kept["observed"] - kept["sigma"], kept["observed"] + kept["sigma"]
            plot.vlines(kept[panel.along], *bars, color=colour, lw=0.7, label="± σ")
        outliers.append(rows[is_outlier])
    _mark_outliers(plot, *pd.concat(outliers)[[panel.along, "observed"]].to_numpy().T)
    if is_shaded:
        style: dict[str, Any] = {
            "fontsize": 7,
            "labelspacing": 0.15,
            "handletextpad": 0,
            "framealpha": 0.6,
        }
        plot.legend(keys, panel.series, edgecolor="none", borderpad=0.2, **style)
    label(plot, panel.along, panel.quantity, panel.title)


def _draw_parity(plot: Axes, panel: _Panel, fits: Sequence[StoredFit]) -> None:
    [rows], outliers = panel.series.values(), []
    for index, fit in enumerate(fits):
        own = _rows_of(fit, rows)
        kept, is_alone = own[~own["outlier"]], len(fits) == 1
        colour = _DARK if is_alone else COLOURS[index % len(COLOURS)]
        name = "observed" if is_alone else f" {fit.name}"
        _dots(plot, kept["fitted"], kept["observed"], colour, name)
        if fit.has_given_sigma(panel.quantity) and len(kept) <= _MOST_BARS:
            bars = kept["observed"] - kept["sigma"], kept["observed"] + kept["sigma"]
            plot.vlines(kept["fitted"], *bars, color=colour, lw=0.7, label="± σ")
        outliers.append(own[own["outlier"]])
    ends = rows["fitted"].min(), rows["fitted"].max()
    plot.plot(ends, ends, color=COLOURS[0] if len(fits) == 1 else _DARK, lw=1, zorder=3)
    _mark_outliers(plot, *pd.concat(outliers)[["fitted", "observed"]].to_numpy().T)
    label(plot, f"{panel.quantity} of the model", f"observed {panel.quantity}", panel.title)


def residual_figure(table: pd.DataFrame) -> Figure:
    """Each quantity's against the time and each of its axes, in units of σ if it has any."""
    shown = [
        (str(quantity), along, rows)
        for quantity, rows in table.groupby("quantity", sort=False)
        for along in [n for n in coordinates_of(rows) if np.ptp(rows[n].to_numpy()) > 0] or ["t"]
    ]
    samples, columns = np.unique(table["sample"]), len(coordinates_of(table))
    is_coloured = 1 < len(samples) <= len(COLOURS)
    is_full = len(shown) == columns * table["quantity"].nunique() and 1 < columns < 5
    figure, plots = panels(len(shown), columns if is_full else None, has_legend=True)
    for plot, (quantity, along, rows) in zip(plots, shown, strict=True):
        is_scaled = bool((rows["sigma"] > 0).any())
        misses = (rows["observed"] - rows["fitted"]) / (rows["sigma"] if is_scaled else 1)
        plot.axhline(0, color=_DARK, lw=0.8, zorder=3)
        if is_scaled:
            plot.axhspan(-2, 2, color="#e8e8e8", lw=0, label="± 2σ")
        for index, sample in enumerate(samples if is_coloured else [None]):
            own = ~rows["outlier"] & (not is_coloured or rows["sample"] == sample)
            name = f"experiment {sample}" * is_coloured
            _dots(plot, rows[along][own], misses[own], COLOURS[index], name, len(rows))
        _mark_outliers(plot, rows[along][rows["outlier"]], misses[rows["outlier"]])
        label(plot, along, "(observed − model) / σ" if is_scaled else "observed − model", quantity)
    add_legend(figure)
    return figure


def _dots(
    plot: Axes, x: pd.Series, y: pd.Series, colour: ColorType, name: str, crowd: int = 0
) -> Line2D:
    """The more there are, the smaller and the fainter."""
    count = max(crowd, len(x), 1)
    size, alpha = np.clip(9 / count**0.22, 1.3, 4), np.clip(50 / count**0.5, 0.25, 1)
    colour = _GREY if colour == _DARK and count > _CROWD else colour  # The model stands out.
    style = {"ms": size, "mew": 0, "alpha": alpha, "color": colour, "label": name}
    return plot.plot(x.to_numpy(), y.to_numpy(), "o", **style)[0]


def _mark_outliers(plot: Axes, x: np.ndarray | pd.Series, y: np.ndarray | pd.Series) -> None:
    """One that is far off stands at the edge, so that the others keep the scale."""
    if not len(x):
        return
    (low, high), x, y = plot.get_ylim(), np.asarray(x), np.asarray(y)
    near = y[np.abs(y - (low + high) / 2) < high - low]
    margin = 0.04 * (high - low)
    low, high = np.min(near - margin, initial=low), np.max(near + margin, initial=high)
    plot.set_ylim(low, high)
    sides = {"x": (y >= low) & (y <= high), "^": y > high, "v": y < low}
    for marker, own in sides.items():
        if own.any():
            name = "outlier" if marker == "x" else "outlier, off the scale"
            style: dict[str, Any] = {
                "ms": 5,
                "color": _RED,
                "clip_on": False,
                "zorder": 4,
                "label": name,
            }
            plot.plot(x[own], np.clip(y[own], low, high), marker, **style)
