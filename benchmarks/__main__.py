"""Measures pneusa against the paper's recipe and against other solvers."""

import argparse
import json
import os
import platform
import sys
import time
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from benchmarks.measuring import CLOCKS, Record, measure_apart, median_turns
from benchmarks.plots import draw_work_precision
from benchmarks.suites import SUITES
from benchmarks.tables import PAGE, fill_in, select, tables
from benchmarks.tasks import TITLES

_FIGURE = "work_precision.png"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=[*SUITES, *TITLES], default=[], help="suites, tasks or both")
    add("--curves", action="store_true", help="also run the settings that only fill in the plot")
    add("--threads", type=int, default=2, help="for every contender (default: 2)")
    add("--clock", choices=CLOCKS, default="wall", help="cpu suits one thread on a busy machine")
    add("--out", type=Path, default=Path("runs/benchmarks"), help="a run resumes from here")
    add("--no-docs", action="store_true", help="leave docs/performance.md as it is")
    return parser


def _machine(threads: int, clock: str) -> str:
    processor, versions = platform.processor() or platform.machine(), []
    with suppress(OSError, IndexError):
        described = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = described.splitlines()[0].strip("\t :")
    for package in (
        "torch",
        "llvmlite",
        "torchdyn",
        "exponax",
        "jax",
        "deepwave",
        "py-pde",
    ):
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    return (
        f"Measured by {clock} time with {threads} thread(s) on {processor}, "
        f"{os.cpu_count()} cores, with {', '.join(versions)}."
    )


def _report(records: list[Record], machine: str, out: Path, *, docs: bool) -> str:
    parts = {"machine": machine, **tables(records)}
    text = "\n\n".join(f"## {name}\n\n{part}" for name, part in parts.items())
    (out / "results.md").write_text(text + "\n", encoding="utf-8")
    if docs:
        PAGE.write_text(fill_in(PAGE.read_text(encoding="utf-8"), parts), encoding="utf-8")
    if select(records, suite="precision"):
        draw_work_precision(records, out / _FIGURE)
    return text


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.threads < 1:
        parser.error("--threads must be at least 1.")
    out, machine = options.out.resolve(), _machine(options.threads, options.clock)
    out.mkdir(parents=True, exist_ok=True)
    path = out / "results.json"
    results: Record = {"machine": machine, "records": {}}
    if path.exists():
        results = json.loads(path.read_text())
    if results["machine"] != machine:
        parser.error(f"{path} holds another run. {results['machine']} Pass another --out.")
    records = results["records"]

    every_job = {name: list(suite(out)) for name, suite in SUITES.items()}
    suites = [name for name in SUITES if name in options.only] or SUITES
    tasks = set(options.only) & set(TITLES)
    # Records of settings that have since been dropped stay out of the tables.
    keys = dict.fromkeys(job.key for jobs in every_job.values() for job in jobs)
    failures, text = 0, ""
    for name in suites:
        started = time.monotonic()
        for job in every_job[name]:
            is_unwanted = (tasks and job.task not in tasks) or (job.extra and not options.curves)
            if job.key in records or is_unwanted:
                continue
            try:
                records[job.key] = record = measure_apart(job, options.threads, options.clock)
            except Exception as error:  # One contender's failure leaves the others' figures valid.
                print(f"{job.key} failed: {error!r}", file=sys.stderr)
                failures += 1
                continue
            print(f"{job.key}: {record['seconds']:.3g} s", flush=True)
            path.with_suffix(".partial").write_text(json.dumps(results, indent=1))
            path.with_suffix(".partial").replace(path)
        current = median_turns(records[key] for key in keys if key in records)
        text = _report(current, machine, out, docs=not options.no_docs)
        print(f"The suite {name} took {time.monotonic() - started:.0f} s.", flush=True)
    print(f"\n{text}\n\nResults are in {out}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
