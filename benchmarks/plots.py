"""Work–precision plots."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.contenders.peers import PEERS
from benchmarks.measuring import Record
from benchmarks.settings import PEER_ERRORS, WORK_PRECISION
from benchmarks.tables import METHODS, select
from benchmarks.tasks import TITLES

_STYLES = ("C7v", "C2s", "C1^", "C0o", "kD")


def draw_work_precision(records: Sequence[Record], path: Path) -> None:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for task, axes in zip(WORK_PRECISION, figure.subplots(2, 2).flat, strict=True):
        for contender, style in zip((*METHODS, PEERS[task][0]), _STYLES, strict=True):
            found = select(records, suite="precision", task=task, contender=contender)
            points = sorted((record["seconds"], record["error"]) for record in found)
            if points:
                # The line joins only the points that nothing faster beats.
                front = [p for i, p in enumerate(points) if all(p[1] < q[1] for q in points[:i])]
                axes.loglog(*zip(*points, strict=True), style, fillstyle="none")
                label = METHODS.get(contender, contender)
                axes.loglog(*zip(*front, strict=True), f"{style}-", label=label)
        for error in PEER_ERRORS.get(task, ()):
            axes.axhline(error, color="0.8", linewidth=0.8, zorder=0)
        axes.set(title=TITLES[task], xlabel="seconds", ylabel="relative error")
        axes.tick_params(which="minor", labelbottom=False)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
