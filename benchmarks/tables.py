"""Markdown tables of the records, each judged against its target."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import product

from benchmarks.contenders.peers import PEERS
from benchmarks.measuring import Record
from benchmarks.reading import reading_table
from benchmarks.settings import (
    LARGE,
    LARGE_ERROR,
    LARGE_TARGET,
    PEER_TARGETS,
    STEP_TARGETS,
    STEPS_PER_OUTPUT,
)
from benchmarks.tasks import PAPER_TASKS, STEP_TASKS, TITLES, Task
from benchmarks.waiting import commands_table, overheads_table
from pneusa.studies.published import published_values

Rows = Iterator[Sequence[str]]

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


def _verdict(ratio: float, met: bool) -> str:
    return f"{_number(ratio)}×, {'met' if met else '**missed**'}"


def _structured(records: Sequence[Record]) -> Rows:
    yield [
        "Task",
        "Contender",
        "Setting",
        "Error",
        "Seconds",
        "Set-up",
        "Peak GB",
        "Limit",
        "Speed-up (4×)",
    ]
    labels = {"plain": "plain baseline", "same": "ours, paper's setting", "best": "ours, best"}
    for task in PAPER_TASKS:
        found = _by_contender(records, "structured", task)
        for name, record in found.items():
            verdict = ""
            if name != "plain" and (plain := found.get("plain")):
                ratio = plain["seconds"] / record["seconds"]
                met = ratio >= 4 and record["error"] <= plain["error"]
                verdict = _verdict(ratio, met) if name == "best" else f"{_number(ratio)}×"
            described = (TITLES[task], labels[name], record["setting"], f"{record['error']:.2e}")
            yield *described, *_costs(record), _number(record.get("limit_seconds")), verdict


def _training(records: Sequence[Record]) -> Rows:
    yield (
        *("Task", "Plain seconds", "GB", "Our seconds", "GB", "Gradients differ by"),
        *("Speed-up (1.3×)", "Seconds in 3 GB", "GB"),
    )
    for task in PAPER_TASKS:
        found = _by_contender(records, "training", task)
        if (plain := found.get("plain")) and (ours := found.get("ours")):
            ratio, limited = plain["seconds"] / ours["seconds"], ["", ""]
            met = ratio >= 1.3
            if small := found.get("small"):
                limited = _costs(small)[::2]
                limited[1] += ", met" if small["peak_bytes"] < 3e9 else ", **missed**"
            yield (
                *(TITLES[task], *_costs(plain)[::2], *_costs(ours)[::2]),
                *(f"{ours['gradient_difference']:.0e}", _verdict(ratio, met), *limited),
            )


def _closure(records: Sequence[Record]) -> Rows:
    yield [
        "Task",
        "Paper's error",
        "Our error",
        "Plain step × steps",
        "Our seconds",
        "Speed-up (100×)",
    ]
    for task in PAPER_TASKS:
        ours = _by_contender(records, "closure", task).get("closure")
        if ours and (plain := _by_contender(records, "training", task).get("plain")):
            row = "burgers_train" if task == "burgers" else task
            paper = published_values()["main", row, "closure"].mean
            total = plain["seconds"] * Task(task).protocol["trainer"]["max_steps"]
            ratio = total / ours["seconds"]
            yield (
                *(TITLES[task], f"{paper:.2e}", f"{ours['error']:.2e}", _number(total)),
                _number(ours["seconds"]),
                _verdict(ratio, ratio >= 100 and ours["error"] <= paper),
            )


def _peers(records: Sequence[Record]) -> Rows:
    yield ["Task", "Error", "Our fastest", "Seconds", "Peer's", "Seconds", "Target", "Speed-up"]
    for task, (errors, target) in PEER_TARGETS.items():
        found, name = select(records, suite="precision", task=task), PEERS[task][0]
        for error in errors if select(found, contender=name) else ():
            accurate = sorted((r for r in found if r["error"] <= error), key=lambda r: r["seconds"])
            ours = next((record for record in accurate if record["contender"] != name), None)
            peer = next((record for record in accurate if record["contender"] == name), None)
            row, verdict = [TITLES[task], f"{error:.0e}"], ""
            for best in (ours, peer):
                label = best and METHODS.get(best["contender"], name)
                row += [f"{label}, {best['setting']}", _number(best["seconds"])] if best else _NONE
            if peer:
                ratio = peer["seconds"] / ours["seconds"] if ours else 0
                verdict = _verdict(ratio, ratio >= target)
            yield *row, f"{target:g}×", verdict


def _large(records: Sequence[Record]) -> Rows:
    yield ["Task", "Contender", "Setting", "Error", "Seconds", f"Speed-up ({LARGE_TARGET}×)"]
    for task in LARGE:
        found = _by_contender(records, "large", task)
        for name, record in found.items():
            verdict = ""
            if name != "direct" and (ours := found.get("direct")):
                ratio = record["seconds"] / ours["seconds"]
                is_equal = max(ours["error"], record["error"]) <= LARGE_ERROR
                verdict = _verdict(ratio, ratio >= LARGE_TARGET and is_equal)
            described = (TITLES[task], "ours" if name == "direct" else name, record["setting"])
            yield *described, f"{record['error']:.2e}", _number(record["seconds"]), verdict


def _precision(records: Sequence[Record]) -> Rows:
    yield ["Task", "Contender", "Setting", "Error", "Seconds", "Set-up", "Peak GB"]
    for record in select(records, suite="precision"):
        contender: str = record["contender"]
        names = TITLES[record["task"]], METHODS.get(contender, contender)
        yield *names, record["setting"], f"{record['error']:.2e}", *_costs(record)


def _steps(records: Sequence[Record]) -> Rows:
    yield ["Task", "Points", "Our µs", "Error", "exponax's µs", "Error", "Target", "Speed-up"]
    for task, (points, target) in product(STEP_TASKS, STEP_TARGETS.items()):
        found = _by_contender(select(records, setting=f"{points} points"), "steps", task)
        if len(found) == 2:
            steps = STEPS_PER_OUTPUT * (len(Task(task).data.problem.times) - 1)
            ours, peer = found["direct"], found["exponax"]
            row, ratio = [TITLES[task], str(points)], peer["seconds"] / ours["seconds"]
            for record in (ours, peer):
                row += [_number(1e6 * record["seconds"] / steps), f"{record['error']:.2e}"]
            yield *row, f"{target:g}×", _verdict(ratio, ratio >= target)


def _scaling(records: Sequence[Record]) -> Rows:
    yield ["Task", "Base setting", "Seconds", "Steps (12×)", "Grid points (15×)", "States (12×)"]
    for task in PAPER_TASKS:
        if len(found := _by_contender(records, "scaling", task)) == 4:
            base, verdicts = found["base"], []
            for change, most in (("steps", 12), ("points", 15), ("states", 12)):
                ratio = found[change]["seconds"] / base["seconds"]
                verdicts.append(_verdict(ratio, ratio <= most))
            yield TITLES[task], base["setting"], _number(base["seconds"]), *verdicts


def _memory(records: Sequence[Record]) -> Rows:
    yield ["Method", "Horizon", "Peak MB", "Outputs", "Background", "The rest"]
    for record in select(records, suite="memory"):
        peak, *parts = (record[f"{part}_bytes"] for part in ("peak", "output", "background"))
        sizes = (f"{size / 1e6:.0f}" for size in (peak, *parts, peak - sum(parts)))
        yield METHODS[record["contender"]], record["setting"], *sizes


def _startup(records: Sequence[Record]) -> Rows:
    yield "Waiting for", "Seconds"
    for record in select(records, suite="startup"):
        yield record["contender"], _number(record["seconds"])


_TABLES: dict[str, Callable[[Sequence[Record]], Rows]] = {
    "structured": _structured,
    "training": _training,
    "closure": _closure,
    "peers": _peers,
    "precision": _precision,
    "large": _large,
    "steps": _steps,
    "scaling": _scaling,
    "memory": _memory,
    "commands": commands_table,
    "overheads": overheads_table,
    "startup": _startup,
    "reading": reading_table,
}


def tables(records: Sequence[Record]) -> dict[str, str]:
    """Those that have any rows."""
    written = {}
    for name, build in _TABLES.items():
        header, *rows = build(records)
        if rows:
            lines = (header, ["---"] * len(header), *rows)
            written[name] = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return written


def fill_in(page: str, parts: dict[str, str]) -> str:
    """Replaces what lies between `<!-- name -->` and `<!-- end -->`."""

    def replace(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n\n{parts[name]}\n\n<!-- end -->" if name in parts else match[0]

    return re.sub(r"<!-- (\w+) -->.*?<!-- end -->", replace, page, flags=re.DOTALL)
