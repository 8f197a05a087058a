"""What a user waits for: whole commands, each from an empty cache."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.measuring import Job
from benchmarks.tasks import PAPER_TASKS, Trial

_ROOT = Path(__file__).parents[1]


def command_jobs() -> Iterator[Job]:
    for command in (*(f"fit --config {n}" for n in PAPER_TASKS), "simulate --config examples/kdv"):
        yield Job("commands", "", command, "", partial(_command, command), once=True)


def _command(command: str) -> Trial:
    def run() -> dict[str, Any]:
        with TemporaryDirectory() as scratch:
            words = [sys.executable, "main.py", *command.split(), f"--out={scratch}/run"]
            environment = os.environ | {"PNEUSA_CACHE": f"{scratch}/cache"}
            subprocess.run(words, cwd=_ROOT, env=environment, check=True, capture_output=True)
            return dict(json.loads(Path(scratch, "run/metrics.json").read_text()))

    def assess(metrics: dict[str, Any]) -> dict[str, float]:
        found = {"estimate": metrics["estimated_error"]}
        if "error" in metrics:
            found["error"] = metrics["error"][metrics["method"]]["all"]
        return found

    return Trial(run, assess)
