"""How long the cells that are still to run will take."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from pneusa.studies.cell import Cell
from pneusa.studies.executors import Executor
from pneusa.studies.store import CellStore, flatten

PROBE_STEPS = 3


def estimate_seconds(
    pending: Sequence[Cell], siblings: Sequence[Cell], store: CellStore, executor: Executor | None
) -> list[float | None]:
    """For each pending cell, the time of finished cells like it, or else the study's own figure.

    With neither, the executor times a few steps of one cell. Without one, the time is unknown.
    """
    known: dict[tuple[str, tuple[str, ...]], float | None] = {}
    for cell in pending:
        kind = cell.group, cell.cuts
        if kind in known:
            continue
        alike = [other for other in siblings if (other.group, other.cuts) == kind]
        measured = [seconds for other in alike if (seconds := store.wall_seconds(other.key))]
        known[kind] = median(measured) if measured else cell.seconds
        if known[kind] is None and executor is not None:
            known[kind] = _probe(cell, store, executor)
    return [known[cell.group, cell.cuts] for cell in pending]


def in_words(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s"


def _probe(cell: Cell, store: CellStore, executor: Executor) -> float | None:
    settings = flatten(cell.merged)
    steps = settings.get("trainer.max_steps")
    trains = settings.get("model.init_args.epsilon", settings.get("model.epsilon")) != 0
    probe, untimed_steps = cell, 0
    if trains and isinstance(steps, int) and steps > PROBE_STEPS:
        probe = replace(cell, settings=cell.settings | {"trainer.max_steps": PROBE_STEPS})
        untimed_steps = steps - PROBE_STEPS
    print(f"Timing one short run of '{cell.group}' for the estimate.", flush=True)
    list(executor.run([probe], store))
    wall = store.wall_seconds(probe.key)
    training = store.metrics(probe.key).get("seconds.training", 0.0)
    return None if wall is None else wall + training / PROBE_STEPS * untimed_steps
