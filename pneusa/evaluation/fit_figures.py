"""All figures of a fit, from its stored results, for the run folder and for the report."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pneusa.evaluation.data_figures import data_figure, residual_figure
from pneusa.evaluation.figures import Frames
from pneusa.evaluation.panels import BLUE, add_colour_bar, add_legend, label, panels
from pneusa.evaluation.stored_fit import StoredFit

# The most constants whose correlations are written out, and the most that are named.
_WRITTEN, _NAMED = 10, 30
_PARTS = ("_start", "", "_std", "_determined")


def fit_figures(fit: StoredFit) -> dict[str, Figure]:
    """By the name of its file."""
    figures: dict[str, Figure] = {}
    if fit.table is not None:
        figures |= {"fit": data_figure([fit]), "residuals": residual_figure(fit.table)}
    for kind in ("functions", "fields"):
        if fit.learned is not None and fit.metrics.get(kind):
            figures[f"learned_{kind}"] = learned_figure(fit.learned, fit.metrics[kind])
    if len(correlations := fit.metrics.get("correlations", {})) > 1:
        figures["correlations"] = _correlation_figure(correlations)
    return figures


def learned_figure(learned: xr.Dataset, summaries: Mapping[str, Any]) -> Figure:
    """The functions or the fields that the metrics summarise; of a field, its first state."""
    unknowns = [(_frames(learned, n, own), own.get("covered")) for n, own in summaries.items()]
    # Maps come first, so that each fills a row.
    unknowns.sort(key=lambda unknown: len(unknown[0].axes) == 1)
    counts = [4 if frames.axes[1:] else 1 if covered else 2 for frames, covered in unknowns]
    columns = counts[0] if counts[0] > 1 else None
    figure, plots = panels(sum(counts), columns, has_legend=True)
    for (frames, covered), count in zip(unknowns, counts, strict=True):
        own, plots = plots[:count], plots[count:]
        (_draw_maps if frames.axes[1:] else _draw_curve)(own, frames, [*(covered or {}).values()])
    add_legend(figure)
    return figure


def _frames(learned: xr.Dataset, name: str, summary: Mapping[str, Any]) -> Frames:
    """A frame for each of the `_PARTS`."""
    stored = name.replace(".", "_")
    parts = [learned[stored + part].isel(sample=0, missing_dims="ignore") for part in _PARTS]
    axes = [*summary.get("covered", parts[0].dims)]
    title = f"{name}({', '.join(axes)})" if "covered" in summary else name
    points = [parts[0][dim].to_numpy() for dim in parts[0].dims]
    return Frames(title, axes, points, np.zeros(len(parts)), np.stack(parts)).drawable(slice(None))


def _draw_curve(plots: list[Axes], frames: Frames, covered: list[list[float]]) -> None:
    [points], (start, values, std, _), plot = frames.coordinates, frames.values, plots[0]
    plot.plot(points, start, "--", color="#888888", lw=1, label="start")
    plot.plot(points, values, color=BLUE, label="learned")
    band = values - 2 * std, values + 2 * std
    plot.fill_between(points, *band, color=BLUE, alpha=0.25, lw=0, label="± 2 standard errors")
    for ends in covered:
        style: dict[str, Any] = {
            "lw": 5,
            "solid_capstyle": "butt",
            "transform": plot.get_xaxis_transform(),
        }
        plot.plot(ends, [0.012] * 2, color="#e69f00", label="covered by the data", **style)
    label(plot, frames.axes[0], frames.name)
    for plot in plots[1:]:
        plot.plot(points, std, color="#d55e00")
        label(plot, frames.axes[0], "its standard error")


def _draw_maps(plots: list[Axes], frames: Frames, covered: list[list[float]]) -> None:
    both, std = frames.values[:2], frames.values[2]
    scales = [both, both, np.append(0, std), np.array([0, 1])]
    titles = [f"{frames.name}: start", "learned", "standard error", "share determined"]
    for index, plot in enumerate(plots):
        frames.draw(plot, index, scales[index])
        label(plot, frames.axes[0], frames.axes[1], titles[index])
        if covered:
            plot.set_box_aspect(None)  # Its arguments have units of their own.
            x, y = np.array(covered[0])[[0, 1, 1, 0, 0]], np.array(covered[1])[[0, 0, 1, 1, 0]]
            plot.plot(x, y, color="#e69f00", lw=2, label="covered by the data")


def _correlation_figure(correlations: Mapping[str, Mapping[str, float | None]]) -> Figure:
    names = list(correlations)
    matrix = np.array([[correlations[a].get(b) for b in names] for a in names], dtype=float)
    side = np.clip(0.55 * len(names), 2, 6.5)
    margin = 0.3 + 0.075 * max(map(len, names))
    figure = Figure(figsize=(size := side + margin + 0.4,) * 2, dpi=110)
    plot = figure.add_axes((margin / size, margin / size, side / size, side / size))
    image = plot.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    ticks = range(0, len(names), ceil(len(names) / _NAMED))
    plot.set_xticks(ticks, [names[at] for at in ticks], rotation=90, fontsize=9)
    plot.set_yticks(ticks, [names[at] for at in ticks], fontsize=9)
    plot.set_title("correlations", y=1, fontsize=10)
    if len(names) > _WRITTEN:
        add_colour_bar(plot, image)
        return figure
    for (row, column), value in np.ndenumerate(matrix):
        style = {"color": "white" if abs(value) > 0.6 else "black", "fontsize": 9}
        plot.text(column, row, f"{value:.2f}".replace("-", "−"), style, ha="center", va="center")
    return figure
