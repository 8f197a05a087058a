"""The application: commands, configs and flags, processes and signals, and the run folder."""

from collections.abc import Sequence
from pathlib import Path


def run(arguments: Sequence[str]) -> Path | None:
    """Runs `fit …`, `test …` or `simulate …` in this process, and returns the run folder."""
    from pneusa.app.cli import run_command

    return run_command(arguments)
