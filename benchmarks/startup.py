"""What a user waits for before any solve: the help text, and the reference."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks.measuring import Job
from benchmarks.tasks import Task, Trial
from pneusa.evaluation.scores import reference_of
from pneusa.problem.discretisation import Discretisation


def startup_jobs() -> Iterator[Job]:
    yield Job("startup", "", "`pneusa --help`", "", _help)
    for label, warm in (("empty", False), ("warm", True)):
        contender = f"Klein–Gordon's reference, {label} cache"
        yield Job("startup", "", contender, "", partial(_reference, warm=warm))


def _help() -> Trial:
    command = [sys.executable, "-m", "pneusa", "--help"]
    return Trial(lambda: subprocess.run(command, check=True, capture_output=True))


def _reference(*, warm: bool) -> Trial:
    data, kept = Task("klein_gordon", {"reference": "paper"}).data, TemporaryDirectory()

    def run() -> None:
        with (
            TemporaryDirectory() as empty,
            patch.dict(os.environ, PNEUSA_CACHE=kept.name if warm else empty),
        ):
            reference_of(data, Discretisation(data.problem))

    def clean_up(_: None) -> dict[str, float]:
        kept.cleanup()
        return {}

    return Trial(run, clean_up)
