"""Which jobs each suite runs."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch

from benchmarks import settings
from benchmarks.commands import command_jobs
from benchmarks.contenders import ours, plain, training
from benchmarks.contenders.peers import PEERS
from benchmarks.derivatives import derivative_jobs
from benchmarks.measuring import Job, in_turns
from benchmarks.reading import reading_jobs
from benchmarks.scaling import memory_jobs, scaling_jobs
from benchmarks.tasks import PAPER_TASKS, Task


def _is_installed(module: str) -> bool:
    if not (found := find_spec(module) is not None):
        print(f"{module} is not installed, so its rows are left out.")
    return found


def _as_in_the_paper(name: str, **more: object) -> Task:
    """The paper samples the wave's speed at the grid points."""
    return Task(name, {**more, "project_speed": False} if name == "wave" else more)


def _weights(out: Path, name: str) -> Path:
    return out / f"{name}_closure.pt"


def _structured(out: Path) -> Iterator[Job]:
    if not _is_installed("torchdyn"):
        return
    for name in PAPER_TASKS:
        job, paper = partial(Job, "structured", name), settings.PAPER[name]
        prepare = partial(plain.prepare, _as_in_the_paper(name), torch.float32)
        yield job("plain", str(paper).replace("rk4", "torchdyn:rk4"), prepare)
        for label, setting in (("same", paper), ("best", settings.STRUCTURED[name])):
            prepare = partial(ours.prepare, Task(name), "structured", setting, torch.float32)
            yield job(label, str(setting), prepare)


def _training(out: Path) -> Iterator[Job]:
    if not _is_installed("torchdyn"):
        return
    for name in PAPER_TASKS:
        data = Task(name).protocol["data"]["init_args"]
        task = _as_in_the_paper(name, **({"t_end": data["t_train"]} if "t_train" in data else {}))
        step = partial(training.prepare_step, task, gradient_file=out / f"{name}_gradient.pt")
        yield Job("training", name, "plain", "", partial(step, plain=True))
        yield Job("training", name, "ours", "", partial(step, plain=False))
        if name != "klein_gordon":
            yield Job("training", name, "small", "", partial(step, plain=False, memory=3e9))


def _closure(out: Path) -> Iterator[Job]:
    for name, (arguments, integrator, setting) in settings.CLOSURE_TRAINING.items():
        window = {"t_end": arguments["t_train"]} if "t_train" in arguments else {}
        scored = Task(name, {"reference": "paper", **window} if name in PAPER_TASKS else {})
        where = (Task(name, arguments), scored, integrator, setting, _weights(out, name))
        prepare = partial(training.prepare_closure, *where)
        yield Job("closure", name, "closure", str(setting), prepare, once=True, extra=name == "kdv")


def _precision(out: Path) -> Iterator[Job]:
    for name, methods in settings.WORK_PRECISION.items():
        task, (peer, module, prepare_peer) = Task(name), PEERS[name]
        dtype = torch.float64 if name in ("klein_gordon", "kdv") else torch.float32
        for method, candidates in methods.items():
            if method == "peer" and not _is_installed(module):
                continue
            for setting in candidates:
                if method == "peer":
                    contender, prepare = peer, partial(prepare_peer, task, setting, dtype)
                else:
                    weights = _weights(out, name) if method == "closure" else None
                    contender = method
                    prepare = partial(ours.prepare, task, method, setting, dtype, weights)
                # The direct solve is our fastest at every error.
                decides = name in settings.PEER_ERRORS and method in ("direct", "peer")
                extra = not decides or setting in settings.FOR_CURVES
                yield Job("precision", name, contender, str(setting), prepare, extra=extra)


SUITES: dict[str, Callable[[Path], Iterable[Job]]] = {
    "commands": lambda _: command_jobs(),
    "derivatives": lambda _: in_turns(derivative_jobs(peer=_is_installed("exponax"))),
    "precision": lambda out: [*_closure(out), *in_turns(_precision(out))],
    "training": _training,
    "closure": _closure,
    "structured": lambda out: in_turns(_structured(out)),
    "scaling": lambda _: in_turns(scaling_jobs()),
    "memory": lambda _: memory_jobs(),
    "reading": lambda _: reading_jobs(),
}
