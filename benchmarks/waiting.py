"""What a user waits for: whole commands, the choice of steps, and the error estimate."""

import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator, Sequence
from functools import partial
from io import BytesIO
from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from timeit import timeit
from typing import Any
from unittest.mock import patch

import torch
import yaml

from benchmarks.measuring import Job, Record
from benchmarks.tasks import Trial
from pneusa import Simulator
from pneusa.numerics import loop
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.references import finer
from pneusa.solvers.scales import why_double

_ROOT, _RELEASE = Path(__file__).parents[1], "42a4c91"
# For each main config, the speed-up on the first release, and the closure's largest error.
_FITS = {"wave": (4, 1.6e-4), "burgers": (4, 5e-6), "klein_gordon": (2, 5e-5)}
_EXAMPLES = ["allen_cahn", "burgers_walls", "kdv", "kuramoto_sivashinsky", "schrodinger"]
_EXAMPLES += ["gray_scott", "navier_stokes", "velocity_model", "fisher_3d"]
_EXAMPLES += ["cooled_slab", "convection", "open_source"]
_PARTS, _TURNS = ("given steps", "chosen steps", "finer solve"), 9
_LARGE = {"1024²": (1024, "xy"), "128³": (128, "xyz")}


def command_jobs(out: Path) -> Iterator[Job]:
    job = partial(Job, "commands", once=True)
    for name, version in product(_FITS, (_RELEASE, "now")):
        flags = ["fit", f"--config=configs/{name}.yaml"]
        yield job(name, version, "fit", partial(_command, out, version, flags))
    for label, (points, axes) in _LARGE.items():
        yield job("", "now", label, partial(_two_steps, out, points, axes))
    simulate = ["simulate", "--config=examples/kdv"]
    yield Job("commands", "", "now", "simulate", partial(_command, out, "now", simulate))
    importing = partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True)
    yield Job("commands", "", "torch", "import", partial(Trial, importing))


def _command(out: Path, version: str, flags: Sequence[str]) -> Trial:
    """From an empty cache. An earlier version comes from the checkout's history."""
    root = _ROOT if version == "now" else out / version
    if not root.exists():
        archive = subprocess.check_output(["git", "archive", version], cwd=_ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(root, filter="data")

    def run() -> dict[str, Any]:
        with TemporaryDirectory() as scratch:
            command = [sys.executable, "main.py", *flags, f"--out={scratch}/run"]
            environment = os.environ | {"PNEUSA_CACHE": f"{scratch}/cache"}
            subprocess.run(command, cwd=root, env=environment, check=True, capture_output=True)
            return dict(json.loads(Path(scratch, "run/metrics.json").read_text()))

    def assess(metrics: dict[str, Any]) -> dict[str, float]:
        errors = metrics.get("error", {}).get(metrics["method"], {})
        return {"error": errors.get("all", 0), "estimate": metrics.get("estimated_error", 0)}

    return Trial(run, assess)


def _two_steps(out: Path, points: int, axes: str) -> Trial:
    ring = {"range": [0, "2*pi"], "points": points, "boundary": "periodic"}
    data = {
        "equations": {"u_t": "0.01*laplace(u) + u - u^3"},
        "axes": dict.fromkeys(axes, ring),
        "initial": {"u": "*".join(f"sin({axis})" for axis in axes)},
        "t_end": 0.02,
        "outputs": 2,
    }
    config = {
        "model": {"class_path": "pneusa.models.Direct", "init_args": {"step": 0.01}},
        "data": {"class_path": "pneusa.data.Custom", "init_args": data},
    }
    (path := out / f"two_steps_{points}.yaml").write_text(json.dumps(config))
    return _command(out, "now", ["test", f"--config={path}"])


def overhead_jobs() -> Iterator[Job]:
    for name in _EXAMPLES:
        yield Job("overheads", name, "direct", "", partial(_in_turn, name), once=True)


def _in_turn(name: str) -> Trial:
    """The parts take turns, as a machine's speed drifts by more than their times differ."""
    parts = {part: _part(name, part) for part in _PARTS}

    def run() -> dict[str, list[float]]:
        seconds: dict[str, list[float]] = {part: [] for part in parts}
        for turn in range(_TURNS + 1):
            for part in _PARTS if turn <= 3 else _PARTS[:2]:
                seconds[part].append(timeit(parts[part].run, "import gc; gc.enable()", number=1))
        return seconds

    def assess(seconds: dict[str, list[float]]) -> dict[str, float]:
        medians = {part: median(times[1:]) for part, times in seconds.items()}
        return medians | parts[_PARTS[0]].assess(None)

    return Trial(run, assess)


def _part(name: str, part: str) -> Trial:
    config = yaml.safe_load((_ROOT / f"configs/examples/{name}.yaml").read_text(encoding="utf-8"))
    is_double = config.get("trainer", {}).get("precision") == "64-true"
    simulator = Simulator.from_config(f"examples/{name}", method="direct")
    discrete = Discretisation(simulator.problem)
    if not (is_double or why_double(discrete, discrete.initial_state())):
        discrete = Discretisation(simulator.problem, torch.float32)
    solve = torch.no_grad()(partial(simulator.solve, discrete, discrete.initial_state()))
    coordinates = [axis.coordinates for axis in discrete.grid.axes]
    if part == "given steps":
        solve = partial(solve, solve()[1])
    chosen = partial(finer, discrete.exact, coordinates) if part == "finer solve" else solve

    def run() -> object:
        # As in a new process, or the compiled loop would take over in some repeats and not others.
        with patch.object(loop, "_dispatched", 0):
            return chosen()

    return Trial(run, lambda _: {"axes": len(coordinates)})


def _of(records: Sequence[Record], suite: str, *keys: str) -> dict[tuple[str, ...], Record]:
    return {tuple(r[key] for key in keys): r for r in records if r["suite"] == suite}


def _judged(text: str, met: bool) -> str:
    return f"{text}, {'met' if met else '**missed**'}"


def commands_table(records: Sequence[Record]) -> Iterator[Sequence[str]]:
    yield "Command", "Seconds", "Error", "Estimate", "Beside", "Its seconds", "Target", "Result"
    found = _of(records, "commands", "task", "contender", "setting")

    for name, (target, limit) in _FITS.items():
        now, before = found.get((name, "now", "fit")), found.get((name, _RELEASE, "fit"))
        if now and before:
            ratio = before["seconds"] / now["seconds"]
            yield (
                *(f"`fit --config {name}`", f"{now['seconds']:.1f}", f"{now['error']:.1e}"),
                *(f"{now['estimate']:.1e}", f"commit {_RELEASE}", f"{before['seconds']:.1f}"),
                f"{target}× as fast, error {limit:.1e}",
                _judged(f"{ratio:.2f}×", ratio >= target and now["error"] <= limit),
            )
    for label in _LARGE:
        if now := found.get(("", "now", label)):
            yield (
                *(f"`test`, two steps on {label}", f"{now['seconds']:.1f}", f"{now['error']:.1e}"),
                *(f"{now['estimate']:.1e}", "", "", "20 s"),
                _judged(f"{now['seconds']:.1f} s", now["seconds"] <= 20),
            )
    now, before = found.get(("", "now", "simulate")), found.get(("", "torch", "import"))
    if now and before:
        ratio = now["seconds"] / before["seconds"]
        yield (
            *("`simulate --config examples/kdv`", f"{now['seconds']:.2f}", "", ""),
            *("`import torch`", f"{before['seconds']:.2f}", "2.5× as long"),
            _judged(f"{ratio:.2f}×", ratio <= 2.5),
        )


def overheads_table(records: Sequence[Record]) -> Iterator[Sequence[str]]:
    yield "Example", "Solve, seconds", "Choosing steps adds (30%)", "Finer solve (6, 10, or 1 s)"
    for (name,), record in _of(records, "overheads", "task").items():
        given, chosen, fine = (record[part] for part in _PARTS)
        most = 10 if record["axes"] == 3 else 6
        yield (
            *(f"`{name}`", f"{chosen:.2g}"),
            _judged(f"{chosen / given - 1:.0%}, {chosen - given:.2f} s", chosen <= 1.3 * given),
            _judged(f"{fine / chosen:.1f} solves, {fine:.2g} s", fine <= max(1, most * chosen)),
        )
