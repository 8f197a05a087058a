"""Pictures of a solution: against its reference, on its own, and moving."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from pneusa.evaluation.panels import BLUE, add_colour_bar, add_legend, evenly, label, panels, png
from pneusa.storage.atomic import write, writing

if TYPE_CHECKING:  # A report draws without torch.
    from pneusa.evaluation.scores import Reference

_TIMES, _FRAMES, _FIELDS = 4, 60, 4


class Frames(NamedTuple):
    """One field at some times, as it is drawn: real, and in three dimensions its middle slice."""

    name: str
    axes: Sequence[str]
    coordinates: Sequence[np.ndarray]
    times: np.ndarray
    values: np.ndarray

    def drawable(self, picks: np.ndarray | slice) -> Self:
        name, values = self.name, self.values[picks]
        if np.iscomplexobj(values):
            name, values = f"|{name}|", np.abs(values)
        if len(self.axes) == 3:
            middle = len(self.coordinates[2]) // 2
            name += f" at {self.axes[2]} = {self.coordinates[2][middle]:.3g}"
            values = values[..., middle]
        return self._replace(name=name, times=self.times[picks], values=values)

    def draw(self, plot: Axes, index: int, scale: np.ndarray, **line: Any) -> Any:
        """The frame of that index, as a curve or as colours that suit the values in `scale`."""
        if len(self.axes) == 1:
            return plot.plot(self.coordinates[0], self.values[index], **line)[0]
        low, high, (x, y, *_) = scale.min(), scale.max(), self.coordinates
        colours = "RdBu_r" if low < -0.05 * high and high > -0.05 * low else "viridis"
        if colours == "RdBu_r":
            low, high = -max(-low, high), max(-low, high)
        mesh = plot.pcolormesh(x, y, self.values[index].T, cmap=colours, vmin=low, vmax=high)
        add_colour_bar(plot, mesh)
        # True to shape, unless the domain is a narrow strip.
        plot.set_box_aspect(np.clip(np.ptp(y) / np.ptp(x), 0.5, 1.5))
        return mesh


class Comparison(NamedTuple):
    """The first state's first scored field at a few times."""

    reference: Frames
    prediction: Frames
    error: Frames

    @classmethod
    def of(cls, reference: "Reference", predicted: np.ndarray, axes: Sequence[str]) -> Self:
        [(name, values)] = reference.fields.items()
        exact = values[0].numpy()
        picks = np.unique(np.linspace(0, len(exact) - 1, _TIMES + 1)[1:].round().astype(int))
        exact, predicted, times = exact[picks], predicted[picks], reference.times[picks]
        frames = (
            Frames(name, axes, reference.coordinates, times, v)
            for v in (exact, predicted, predicted - exact)
        )
        return cls(*(each.drawable(slice(None)) for each in frames))

    def write_csv(self, path: Path) -> None:
        """For one axis. A report draws several runs in one figure from these."""
        where = np.meshgrid(self.error.times, self.error.coordinates[0], indexing="ij")
        rows = np.stack([*where, *(frames.values for frames in self)], axis=-1).reshape(-1, 5)
        header = f"t,{self.error.axes[0]},reference,prediction,error"
        with writing(path) as file:
            np.savetxt(file, rows, "%.12g", ",", header=header, comments="", encoding="utf-8")

    def figure(self, method: str) -> Figure:
        exact, predicted, error = self
        is_line = len(exact.axes) == 1
        names = ("", "error") if is_line else ("reference", method, "error")
        figure, plots = _rows(len(names), error, has_legend=is_line)
        for index, column in enumerate(plots.T):
            scale = exact.values[index]
            exact.draw(column[0], index, scale, color="#bbbbbb", lw=3, label="reference")
            predicted.draw(column[-2], index, scale, color=BLUE, lw=1, label=method)
            error.draw(column[-1], index, error.values[index], color="#d55e00", lw=1)
            label(column[0], title=f"{error.name}, t = {error.times[index]:.4g}")
        if is_line:
            add_legend(figure)
        for plot, name in zip(plots[:, 0], names, strict=True):
            label(plot, y=", ".join([name, *exact.axes[1:2]]))
        return figure


def _rows(count: int, frames: Frames, *, has_legend: bool = False) -> tuple[Figure, np.ndarray]:
    """With a column for each time."""
    columns = len(frames.times)
    figure, plots = panels(count * columns, columns, has_legend=has_legend)
    for plot in plots[-columns:]:
        label(plot, frames.axes[0])
    return figure, np.reshape(np.array(plots), (count, columns))


def frames_of(
    fields: Mapping[str, np.ndarray], times: np.ndarray, coordinates: Mapping[str, np.ndarray]
) -> list[Frames]:
    """Of the first state's first few fields, which are shaped (sample, time, *space)."""
    grid = list(coordinates), list(coordinates.values())
    whole = {name: v for name, v in fields.items() if v.ndim == 2 + len(coordinates)}
    return [Frames(name, *grid, times, values[0]) for name, values in whole.items()][:_FIELDS]


def solution_figure(fields: Sequence[Frames]) -> Figure:
    """A row for each field, from the first time to the last."""
    shown = [field.drawable(evenly(len(field.times), _TIMES)) for field in fields]
    figure, plots = _rows(len(shown), shown[0])
    for row, field in zip(plots, shown, strict=True):
        label(row[0], y="".join(field.axes[1:2]))
        for index, plot in enumerate(row):
            label(plot, title=f"{field.name}, t = {field.times[index]:.4g}")
            field.draw(plot, index, field.values[index], color=BLUE)
    return figure


def write_figure(figure: Figure, path: Path) -> None:
    write(path, png(figure))


def write_animation(fields: Sequence[Frames], path: Path) -> None:
    """A GIF with a panel for each field, on scales that hold for all times."""
    shown = [field.drawable(evenly(len(field.times), _FRAMES)) for field in fields]
    figure = Figure(figsize=(4.4 * len(shown), 3.6), dpi=90, layout="constrained")
    canvas, plots = FigureCanvasAgg(figure), figure.subplots(1, len(shown), squeeze=False)[0]
    artists, images = [], []
    for field, plot in zip(shown, plots, strict=True):
        artists.append(field.draw(plot, 0, field.values, color=BLUE))
        plot.set(xlabel=field.axes[0], ylabel="".join(field.axes[1:2]))
        if len(field.axes) == 1:
            plot.update_datalim(
                [(field.coordinates[0][0], f(field.values)) for f in (np.min, np.max)]
            )
            plot.autoscale_view()
    for index, t in enumerate(shown[0].times):
        for field, plot, artist in zip(shown, plots, artists, strict=True):
            plot.set_title(f"{field.name}, t = {t:.4g}")
            (artist.set_ydata if len(field.axes) == 1 else artist.set_array)(field.values[index].T)
        canvas.draw()
        # The first frame's layout holds for all, so that nothing jitters.
        figure.set_layout_engine("none")
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with writing(path) as file:
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=80, loop=0)
