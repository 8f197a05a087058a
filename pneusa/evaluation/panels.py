"""Figures as grids of panels. Margins are fixed, as a layout engine draws everything twice."""

import io
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
BLUE = COLOURS[0]

# In inches: a panel's width and height with its margins, by the number of columns.
_SIZES, _NARROW = {1: (7.0, 4.0), 2: (4.6, 3.3)}, (3.5, 2.7)
_LEFT, _RIGHT, _BELOW, _ABOVE, _LEGEND = 0.75, 0.15, 0.5, 0.35, 0.4
# Beyond these powers of ten, tick labels would outgrow the margins.
_POWERS = (-3, 4)


def panels(
    count: int, columns: int | None = None, *, has_legend: bool = False
) -> tuple[Figure, list[Axes]]:
    """Row by row. By default the rows are about equally full."""
    columns = columns or (2 if count == 4 else ceil(count / ceil(count / 4)))
    (width, height), rows = _SIZES.get(columns, _NARROW), ceil(count / columns)
    size = np.array([columns * width, rows * height + _LEGEND * has_legend])
    figure, plots = Figure(figsize=(size[0], size[1]), dpi=110), []
    inner = np.array([width - _LEFT - _RIGHT, height - _BELOW - _ABOVE]) / size
    for row, column in (divmod(index, columns) for index in range(count)):
        corner = np.array([column * width + _LEFT, size[1] - (row + 1) * height + _BELOW]) / size
        plot = figure.add_axes((corner[0], corner[1], inner[0], inner[1]))
        plot.tick_params(labelsize=9)
        plot.locator_params(nbins=5, steps=[1, 2, 5, 10])
        plot.ticklabel_format(scilimits=_POWERS)
        # What has no place of its own gets one by measuring all tick labels.
        plot.set_title("", y=1)
        plot.xaxis.set_label_coords(0.5, 0, offset_copy(plot.transAxes, figure, y=-0.27))
        plot.yaxis.set_label_coords(0, 0.5, offset_copy(plot.transAxes, figure, x=-0.54))
        plots.append(plot)
    return figure, plots


def label(plot: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Sets those that are given."""
    for text, artist in ((x, plot.xaxis.label), (y, plot.yaxis.label), (title, plot.title)):
        if text:
            artist.set(text=text, fontsize=10, parse_math=False)


def add_legend(figure: Figure) -> None:
    """Below the panels, with each label once."""
    entries = {
        name: handle
        for plot in figure.axes
        for handle, name in zip(*plot.get_legend_handles_labels(), strict=True)
    }
    # In inches, for the marks and for the letters. More entries take a second row.
    width = sum(0.5 + 0.068 * len(name) for name in entries)
    columns = max(1, ceil(len(entries) / max(1, ceil(width / figure.get_figwidth()))))
    style: dict[str, Any] = {
        "loc": "lower center",
        "frameon": False,
        "fontsize": 9,
        "borderaxespad": 0,
    }
    legend = figure.legend(entries.values(), entries, ncols=columns, columnspacing=1.2, **style)
    for text in legend.get_texts():
        text.set_parse_math(False)
    for line in legend.get_lines():
        line.set(alpha=1, markersize=max(4, line.get_markersize()))


def add_colour_bar(plot: Axes, colours: ScalarMappable) -> None:
    bar = plot.figure.colorbar(colours, ax=plot, fraction=0.16, pad=0.04)
    bar.formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
    bar.ax.tick_params(labelsize=9)
    bar.ax.yaxis.set_offset_position("left")


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` of so many indices, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi="figure", pil_kwargs={"compress_level": 3})
    return image.getvalue()
