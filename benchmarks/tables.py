"""Markdown tables of the records."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from benchmarks.contenders.peers import PEERS
from benchmarks.derivatives import PARTS, STEPS
from benchmarks.measuring import Record
from benchmarks.reading import reading_table
from benchmarks.settings import PEER_ERRORS
from benchmarks.tasks import PAPER_TASKS, TITLES, Task
from pneusa.studies.published import published_values

Rows = Iterator[Sequence[str]]

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
_NONE = ["not reached", ""]

METHODS = {
    "background": "background",
    "structured": "ε=0",
    "closure": "closure",
    "direct": "direct",
}


def select(records: Sequence[Record], **wanted: str) -> list[Record]:
    return [record for record in records if wanted.items() <= record.items()]


def _by_contender(records: Sequence[Record], suite: str, task: str) -> dict[str, Record]:
    return {record["contender"]: record for record in select(records, suite=suite, task=task)}


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}" if value < 1000 else f"{value:,.0f}"


def _costs(record: Record) -> list[str]:
    seconds = (_number(record["seconds"]), f"{record['setup_seconds']:.2f}")
    return [*seconds, f"{record['peak_bytes'] / 1e9:.2f}"]


def _ratio(above: Record, below: Record) -> str:
    return f"{_number(above['seconds'] / below['seconds'])}×"


def _commands(records: Sequence[Record]) -> Rows:
    yield "Command", "Seconds", "Error", "Estimate"
    for record in select(records, suite="commands"):
        errors = (f"{record[key]:.1e}" if key in record else "" for key in ("error", "estimate"))
        yield f"`pneusa {record['contender']}`", _number(record["seconds"]), *errors


def _derivatives(records: Sequence[Record]) -> Rows:
    yield "Contender", "Solve, ms", "Gradient, ms", "In solves", "One step, µs"
    for name in ("given steps", "automatic steps", "exponax"):
        found = {r["setting"]: r for r in select(records, suite="derivatives", contender=name)}
        solve, gradient, step = map(found.get, PARTS)
        if solve and gradient:
            times = (_number(1e3 * record["seconds"]) for record in (solve, gradient))
            each = _number(1e6 * step["seconds"] / STEPS) if step else ""
            yield name, *times, _ratio(gradient, solve), each


def _structured(records: Sequence[Record]) -> Rows:
    yield "Task", "Contender", "Error", "Seconds", "Peak GB", "Speed-up"
    for task in PAPER_TASKS:
        found = _by_contender(records, "structured", task)
        for name, record in found.items():
            label = {"plain": "plain", "same": "ours"}.get(name, f"ours, {record['setting']}")
            ratio = _ratio(found["plain"], record) if name != "plain" and "plain" in found else ""
            yield TITLES[task], label, f"{record['error']:.2e}", *_costs(record)[::2], ratio


def _training(records: Sequence[Record]) -> Rows:
    yield "Task", "Plain seconds", "GB", "Ours", "GB", "Ours in 3 GB", "Gradients differ by"
    for task in PAPER_TASKS:
        found = _by_contender(records, "training", task)
        if (plain := found.get("plain")) and (ours := found.get("ours")):
            limited = _number(found["small"]["seconds"]) if "small" in found else ""
            difference = f"{ours['gradient_difference']:.0e}"
            yield TITLES[task], *_costs(plain)[::2], *_costs(ours)[::2], limited, difference


def _closure(records: Sequence[Record]) -> Rows:
    yield "Task", "Paper's error", "Our error", "Plain step × steps", "Our seconds"
    for task in PAPER_TASKS:
        ours = _by_contender(records, "closure", task).get("closure")
        if ours and (plain := _by_contender(records, "training", task).get("plain")):
            row = "burgers_train" if task == "burgers" else task
            errors = published_values()["main", row, "closure"].mean, ours["error"]
            times = plain["seconds"] * Task(task).protocol["trainer"]["max_steps"], ours["seconds"]
            yield TITLES[task], *(f"{error:.2e}" for error in errors), *map(_number, times)


def _peers(records: Sequence[Record]) -> Rows:
    yield "Task", "Error", "Our fastest", "Seconds", "Peer's", "Seconds"
    for task, errors in PEER_ERRORS.items():
        found, name = select(records, suite="precision", task=task), PEERS[task][0]
        for error in errors if select(found, contender=name) else ():
            accurate = sorted((r for r in found if r["error"] <= error), key=lambda r: r["seconds"])
            ours = next((record for record in accurate if record["contender"] != name), None)
            peer = next((record for record in accurate if record["contender"] == name), None)
            row = [TITLES[task], f"{error:.0e}"]
            for best in (ours, peer):
                label = best and METHODS.get(best["contender"], name)
                row += [f"{label}, {best['setting']}", _number(best["seconds"])] if best else _NONE
            yield row


def _precision(records: Sequence[Record]) -> Rows:
    yield ["Task", "Contender", "Setting", "Error", "Seconds", "Set-up", "Peak GB"]
    for record in select(records, suite="precision"):
        contender: str = record["contender"]
        names = TITLES[record["task"]], METHODS.get(contender, contender)
        yield *names, record["setting"], f"{record['error']:.2e}", *_costs(record)


def _scaling(records: Sequence[Record]) -> Rows:
    yield "Task", "Seconds", "Steps", "Grid points", "States"
    for task in PAPER_TASKS:
        if len(found := _by_contender(records, "scaling", task)) == 4:
            ratios = (_ratio(found[more], found["base"]) for more in ("steps", "points", "states"))
            yield TITLES[task], _number(found["base"]["seconds"]), *ratios


def _memory(records: Sequence[Record]) -> Rows:
    yield ["Method", "Horizon", "Peak MB", "Outputs", "Background", "The rest"]
    for record in select(records, suite="memory"):
        peak, *parts = (record[f"{part}_bytes"] for part in ("peak", "output", "background"))
        sizes = (f"{size / 1e6:.0f}" for size in (peak, *parts, peak - sum(parts)))
        yield METHODS[record["contender"]], record["setting"], *sizes


_TABLES: dict[str, Callable[[Sequence[Record]], Rows]] = {
    "structured": _structured,
    "training": _training,
    "closure": _closure,
    "peers": _peers,
    "precision": _precision,
    "scaling": _scaling,
    "memory": _memory,
    "commands": _commands,
    "derivatives": _derivatives,
    "reading": reading_table,
}


def tables(records: Sequence[Record]) -> dict[str, str]:
    """Those that have any rows."""
    built = {name: [*build(records)] for name, build in _TABLES.items()}
    return {name: markdown(rows) for name, rows in built.items() if rows[1:]}


def markdown(rows: Sequence[Iterable[str]]) -> str:
    header, *others = map(list, rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *others))


def fill_in(page: str, parts: dict[str, str]) -> str:
    """Replaces what lies between `<!-- name -->` and `<!-- end -->`."""

    def replace(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n\n{parts[name]}\n\n<!-- end -->" if name in parts else match[0]

    return re.sub(r"<!-- (\w+) -->.*?<!-- end -->", replace, page, flags=re.DOTALL)
