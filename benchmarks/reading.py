"""Reading a table of a million rows, beside pandas reading the same file."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import process_time
from timeit import timeit
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import Job, Record
from benchmarks.tasks import Trial
from pneusa.numerics.bases import Cosine
from pneusa.problem.files import Recording, read_clock

_ROWS, _TURNS = 1_000_000, 5
_TABLES = {
    "grid": "`t, x, u` on a grid, 6 digits",
    "scattered": "`t, x, u` scattered, 17 digits",
    "logger": "ISO dates and four sensors",
}


def reading_jobs() -> Iterator[Job]:
    for name in _TABLES:
        yield Job("reading", "", name, "", partial(_in_turn, name), once=True)


def _in_turn(name: str) -> Trial:
    """The two readers take turns, as a machine's speed drifts."""
    folder, random = TemporaryDirectory(), np.random.default_rng(0)
    path = Path(folder.name, "table.csv")
    spec: dict[str, Any] = {"path": path}
    frame = pd.DataFrame(random.uniform(size=(_ROWS, 3)), columns=["t", "x", "u"])
    if name == "grid":
        frame["t"], frame["x"] = (part / 999 for part in np.divmod(np.arange(_ROWS), 1000))
    elif name == "logger":
        frame = pd.DataFrame(random.uniform(10, 20, (_ROWS, 4)).round(3), columns=[*"abcd"])
        frame.insert(0, "t", pd.date_range("2024", periods=_ROWS, freq="min"))
        spec["coords"] = {"x": [0.1, 0.2, 0.4, 0.7]}
    frame.to_csv(path, index=False, float_format="%.6g" if name == "grid" else None)
    axes, unit = [Cosine("x", 0, 1, 64)], "h" if name == "logger" else None

    def ours() -> object:
        found = Recording(spec, axes, ["u"], setting=name, times=np.linspace(0, 1, 101))
        return found.points(read_clock(unit, None, [found], {}, axes))

    readers: dict[str, Callable[[], object]] = {
        "pneusa": ours,
        "pandas": partial(pd.read_csv, path, parse_dates=["t"] if unit else None),
    }

    def run() -> list[dict[str, float]]:
        with folder:
            return [
                {who: timeit(read, timer=process_time, number=1) for who, read in readers.items()}
                for _ in range(_TURNS + 1)
            ]

    return Trial(run, lambda turns: {who: median(t[who] for t in turns[1:]) for who in readers})


def reading_table(records: Sequence[Record]) -> Iterator[Sequence[str]]:
    yield "A million rows of", "As observations, CPU seconds", "`pandas.read_csv`", "Ratio"
    for record in (record for record in records if record["suite"] == "reading"):
        ours, theirs = record["pneusa"], record["pandas"]
        yield _TABLES[record["contender"]], f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"
