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
from pneusa.io.dates import Clock
from pneusa.problem.files import Recording
from pneusa.spaces.bases import Cosine

_ROWS, _TURNS = 1_000_000, 5
_TABLES = {
    "grid": "`t, x, u` on a grid, 6 digits",
    "scattered": "`t, x, u` scattered, 17 digits",
    "logger": "ISO dates and four sensors",
    "dated": "the same with `date_format`",
}


def reading_jobs() -> Iterator[Job]:
    for name in _TABLES:
        yield Job("reading", "", name, "", partial(_in_turn, name), once=True)


def _in_turn(name: str) -> Trial:
    """The readers take turns, as a machine's speed drifts."""
    folder, random = TemporaryDirectory(), np.random.default_rng(0)
    path = Path(folder.name, "table.csv")
    spec: dict[str, Any] = {"path": path}
    frame = pd.DataFrame(random.uniform(size=(_ROWS, 3)), columns=["t", "x", "u"])
    if name == "grid":
        frame["t"], frame["x"] = (part / 999 for part in np.divmod(np.arange(_ROWS), 1000))
    elif name != "scattered":
        frame = pd.DataFrame(random.uniform(10, 20, (_ROWS, 4)).round(3), columns=[*"abcd"])
        frame.insert(0, "t", pd.date_range("2024", periods=_ROWS, freq="min"))
        spec["coords"] = {"x": [0.1, 0.2, 0.4, 0.7]}
        spec["date_format"] = "%d/%m/%y %H:%M" if name == "dated" else None
    dates, unit = spec.get("date_format"), "h" if "coords" in spec else None
    digits, axes = "%.6g" if name == "grid" else None, [Cosine("x", 0, 1, 64)]
    frame.to_csv(path, index=False, float_format=digits, date_format=dates)

    read = partial(Recording, spec, axes, ["u"], setting=name, times=np.linspace(0, 1, 101))

    def placed() -> object:
        return (found := read()).points(Clock.of(unit, None, found.times))

    readers: dict[str, Callable[[], object]] = {
        "read": read,
        "placed": placed,
        "pandas": partial(
            pd.read_csv, path, parse_dates=["t"] if unit else None, date_format=dates
        ),
    }

    def run() -> list[dict[str, float]]:
        with folder:
            return [
                {who: timeit(job, timer=process_time, number=1) for who, job in readers.items()}
                for _ in range(_TURNS + 1)
            ]

    return Trial(run, lambda turns: {who: median(t[who] for t in turns[1:]) for who in readers})


def reading_table(records: Sequence[Record]) -> Iterator[Sequence[str]]:
    yield "A million rows of", "pandas, CPU seconds", "Reading", "With every value's place checked"
    for record in (record for record in records if record["suite"] == "reading"):
        ratios = (f"{record[who] / record['pandas']:.1f}×" for who in ("read", "placed"))
        yield _TABLES[record["contender"]], f"{record['pandas']:.2f}", *ratios
