"""Figures for the page: a table as a chart, and the images that runs have saved."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pneusa.evaluation.panels import COLOURS
from pneusa.studies.comparison import Comparison


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def rendered(figure: Figure, caption: str) -> Picture:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    return Picture(caption, image.getvalue())


def saved_picture(path: Path, caption: str) -> list[Picture]:
    return [Picture(caption, path.read_bytes())] if path.is_file() else []


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    axes.set_axisbelow(True)


def table_chart(table: Comparison) -> Picture | None:
    """Each column but the gain against the rows, if the table asks for it and those are numbers."""
    try:
        positions = {row: float(row) for row in table.rows}
    except ValueError:
        return None
    if not table.plot or len(positions) < 2:
        return None
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for index, (column, title) in enumerate(table.columns.items()):
        if column == "gain":
            continue
        colour = COLOURS[index % len(COLOURS)]
        rows = [row for row in positions if (row, column) in table.entries]
        entries = sorted(
            ((positions[r], table.entries[r, column]) for r in rows), key=lambda p: p[0]
        )
        if ours := [(x, e.ours.mean) for x, e in entries if e.ours and e.ours.mean > 0]:
            reduced = any(entry.coverage.cuts for _, entry in entries)
            label = literal(title) + (" (reduced run)" if reduced else "")
            x, y = zip(*ours, strict=True)
            axes.plot(x, y, "--" if reduced else "-", marker=".", color=colour, label=f" {label}")
        if paper := [(x, entry.paper.mean) for x, entry in entries if entry.paper]:
            x, y = zip(*paper, strict=True)
            axes.plot(x, y, "o", color=colour, fillstyle="none", markersize=9)
    if not axes.get_legend_handles_labels()[0]:
        return None
    if any(entry.paper for entry in table.entries.values()):
        axes.plot([], [], "o", color="0.3", fillstyle="none", markersize=9, label=" As published")
    axes.set(
        xlabel=literal(table.heading).replace("m_c", "$m_c$"),
        ylabel=literal(str(table.plot)),
        yscale="log",
    )
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    tidy(axes)
    return rendered(figure, table.caption)


def literal(text: str) -> str:
    """Matplotlib reads what is between dollar signs as mathematics."""
    return text.replace("$", r"\$")
