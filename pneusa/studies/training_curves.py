"""A study's losses against the training step, from its runs' TensorBoard logs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator, ScalarEvent

from pneusa.studies.charts import COLOURS, Picture, literal, rendered, tidy
from pneusa.studies.results import Record

MOST_PANELS, PANELS_ACROSS = 8, 4


def logged_losses(run_folder: Path) -> dict[int, float]:
    """By step, from 1. Of a step that a resumed run took again, the later loss."""
    events: list[ScalarEvent] = []
    for path in run_folder.glob("events.out.tfevents.*"):
        log = EventAccumulator(str(path), {"scalars": 0}, purge_orphaned_data=False).Reload()
        events += log.Scalars("loss") if "loss" in log.Tags()["scalars"] else []
    events.sort(key=lambda event: (event.step, event.wall_time))
    return {event.step + 1: event.value for event in events}


def training_curves(records: Sequence[Record], shown: set[Path]) -> Picture | None:
    """A panel for each configuration and a line for each seed, finished or not.

    `shown` has the runs that earlier studies have shown.
    """
    panels: dict[str, list[tuple[Record, dict[int, float]]]] = defaultdict(list)
    for record in records:
        has_room = record.unit in panels or len(panels) < MOST_PANELS
        if has_room and (folder := record.run_folder) and folder not in shown:
            shown.add(folder)
            if len(losses := logged_losses(folder)) > 1 and max(losses.values()) > 0:
                panels[record.unit].append((record, losses))
    if not panels:
        return None
    rows, columns = -(-len(panels) // PANELS_ACROSS), min(len(panels), PANELS_ACROSS)
    figure = Figure(figsize=(max(5, 2.7 * columns), 2.7 * rows), layout="constrained")
    for place, runs in enumerate(panels.values(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        for index, (_, losses) in enumerate(runs):
            axes.plot([*losses], [*losses.values()], lw=1, color=COLOURS[index % len(COLOURS)])
        axes.set(xlabel="training step", yscale="log")
        axes.set_title(literal(_title(runs[0][0])), fontsize=9)
        tidy(axes)
    figure.supylabel("loss", fontsize=10)
    which = f"the first {MOST_PANELS} configurations" if len(panels) == MOST_PANELS else "each run"
    return rendered(figure, f"The training loss of {which}, with a line for each seed.")


def _title(record: Record) -> str:
    labels = {name: value for name, value in record.labels.items() if name != "seed"}
    return "\n".join([str(labels.pop("group")), *(f"{k} = {v}" for k, v in labels.items())])
