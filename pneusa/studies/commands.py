"""`pneusa study` and `pneusa report`. The heavy imports wait until the flags are read."""

import argparse
from contextlib import closing
from pathlib import Path

from pneusa import config
from pneusa.app.stopping import advising
from pneusa.errors import InputError
from pneusa.studies.engine import run_studies
from pneusa.studies.executors import Cluster, Executor, InProcess, Workers, visible_gpus


def study(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="pneusa study",
        description="Run a sweep over configs and seeds. The same command resumes it.",
    )
    add = parser.add_argument
    add("--config", required=True, help="a study file, or a name such as studies/kg_regime")
    add("--out", type=Path, help="the study's folder (default: runs/studies/NAME)")
    add("--budget", default="full", help="full (default), or the study's own, such as reduced")
    add("--jobs", type=int, help="cells at a time (default: 1, or one a GPU); 0 uses no workers")
    add("--gpus", nargs="+", default=[], metavar="N", help="visible GPUs for the workers, from 0")
    add(
        "--slurm", nargs="*", metavar="KEY=VALUE", help="submit through submitit, with its settings"
    )
    add("--dry-run", action="store_true", help="count the cells and estimate, but run nothing")
    flags = parser.parse_args(argv)

    path = _find_study(flags.config)
    out = flags.out or Path("runs", "studies", path.stem)
    try:
        with (
            advising(lambda: "The same command resumes the study."),
            closing(_executor(flags)) as executor,
        ):
            missing = run_studies(path, out, flags.budget, executor, dry_run=flags.dry_run)
    except OSError as error:
        raise InputError(f"The study in {out} stopped: {error}") from None
    if missing:
        print(f"{missing} cells failed; results.csv says why. The same command tries them again.")
    if not flags.dry_run:
        print(f"Results are in {out}. For the page: pneusa report {out}")
    return 1 if missing else 0


def report(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="pneusa report",
        description="Write one self-contained HTML page, and its tables as CSV and LaTeX.",
    )
    about = "a run, a study or a folder of studies; to compare fits, several runs or their folder"
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help=about)
    about = "the page (default: FOLDER/report.html; for several, beside the first)"
    parser.add_argument("--out", type=Path, help=about)
    flags = parser.parse_args(argv)

    from pneusa.studies.page import write_report

    first, *others = flags.folders
    page = flags.out or (first.resolve().parent if others else first) / "report.html"
    try:
        write_report(flags.folders, page)
    except OSError as error:
        raise InputError(f"The report can't be written to {page}: {error}") from None
    print(page)
    return 0


def _find_study(name: str) -> Path:
    """A bare name means the packaged study, unless a file has that name."""
    try:
        return config.find(name)
    except InputError as error:
        try:
            return config.find(f"studies/{name}")
        except InputError:
            raise error from None


def _executor(flags: argparse.Namespace) -> Executor:
    gpus = [gpu for item in flags.gpus for gpu in item.split(",") if gpu]
    if flags.jobs is not None and flags.jobs < 0:
        raise InputError(f"--jobs can't be negative, but is {flags.jobs}.")
    if gpus and (flags.slurm is not None or flags.jobs == 0):
        raise InputError("--gpus is for local workers. With --slurm, use gpus_per_node=1.")
    if flags.slurm is not None:
        return Cluster(flags.jobs or 64, dict(map(_slurm_setting, flags.slurm)))
    gpus = visible_gpus(gpus) if gpus else []
    return InProcess() if flags.jobs == 0 else Workers(flags.jobs or len(gpus) or 1, gpus)


def _slurm_setting(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--slurm takes KEY=VALUE, such as timeout_min=120, not '{text}'.")
    return key, config.parse_yaml(value, f"--slurm {key}")
