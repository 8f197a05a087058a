"""One step of the paper's protocol on both sides, and the training of our local closure."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor, nn

from benchmarks.contenders import ours
from benchmarks.contenders.plain import PlainSolver, plain_network
from benchmarks.measuring import peak_bytes
from benchmarks.tasks import Setting, Task, Trial
from pneusa import Simulator, networks
from pneusa.models import PNeuSA
from pneusa.perturbative.residual import ResidualLoss
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.methods import PerturbativeMethod
from pneusa.solvers.time_grid import Stepping

_ADAM_STEPS = 20
# Of a process's memory, this is for Python, PyTorch and the background, and not for the gradient.
_OTHER_BYTES = 0.75e9


def paper_simulator(task: Task, dtype: torch.dtype, budget: float | None = None) -> Simulator:
    """The paper's protocol, with the same random weights at every call."""
    model = task.protocol["model"]["init_args"]
    kind = getattr(networks, model["closure"]["class_path"].rpartition(".")[2])
    network = kind(**model["closure"]["init_args"])
    stepping = Stepping("torchdyn:rk4", substeps=1, memory_budget=budget)
    torch.manual_seed(0)
    method = PerturbativeMethod("linear")
    return Simulator.of(task.data.problem, method, stepping, network, model["epsilon"]).to(dtype)


def our_loss(task: Task, simulator: Simulator, dtype: torch.dtype) -> Callable[[], Tensor]:
    loss = ResidualLoss(simulator, Discretisation(task.data.problem, dtype), simulator.epsilon)
    return lambda: loss.over_whole_trajectories(np.zeros(1, int), gradients=True)


def plain_loss(task: Task, simulator: Simulator, dtype: torch.dtype) -> Callable[[], Tensor]:
    network = plain_network(task.name, list(simulator.parameters()), simulator.epsilon)
    solver = PlainSolver(task, dtype)
    background = solver.background()
    return lambda: solver.loss(background, network)


def prepare_step(task: Task, *, plain: bool, gradient_file: Path, memory: float = 0.0) -> Trial:
    """We are given `memory` bytes in all, by default as many as the baseline's step took."""
    wanted, peak = (None, 0) if plain else torch.load(gradient_file, weights_only=True)
    budget = (memory or peak) - _OTHER_BYTES
    network = paper_simulator(task, torch.float32, budget if budget > 0 else None)
    loss = (plain_loss if plain else our_loss)(task, network, torch.float32)
    # Adam does all its work but moves nothing, so that every run has the same gradient.
    optimizer = torch.optim.Adam(network.parameters(), lr=0.0)

    def run() -> Tensor:
        optimizer.zero_grad()
        loss().backward()
        gradient = torch.cat([p.grad.flatten() for p in network.parameters() if p.grad is not None])
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        return gradient

    def assess(gradient: Tensor) -> dict[str, float]:
        if wanted is None:
            torch.save((gradient, peak_bytes()), gradient_file)
            return {}
        return {"gradient_difference": float((gradient - wanted).norm() / wanted.norm())}

    return Trial(run, assess)


def prepare_closure(
    training: Task, scored: Task, integrator: str, setting: Setting, weights: Path
) -> Trial:
    """From an empty cache to a trained closure, and to its solve of `scored` at `setting`."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)

    def run() -> tuple[Trial, Tensor]:
        torch.manual_seed(0)
        model = PNeuSA(integrator=integrator, substeps=1)
        trainer = Trainer(
            accelerator="cpu",
            max_steps=_ADAM_STEPS,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        with TemporaryDirectory() as empty, patch.dict(os.environ, PNEUSA_CACHE=empty):
            trainer.fit(model, datamodule=training.data)
        assert model.closure is not None
        torch.save(model.closure.state_dict(), weights)
        solve = ours.prepare(scored, "closure", setting, torch.float32, weights)
        return solve, solve.run()

    return Trial(run, lambda result: result[0].assess(result[1]))
