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
from benchmarks.tasks import Setting, Task, Trial
from pneusa import networks
from pneusa.learning.residual_loss import ResidualLoss
from pneusa.models import PNeuSA
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.background import initial_perturbation, solve_background
from pneusa.solvers.closure import ClosureTerm, wire
from pneusa.solvers.system import perturbation_system
from pneusa.solvers.time_grid import TimeGrid

_ADAM_STEPS = 20


def paper_closure(task: Task, dtype: torch.dtype) -> tuple[nn.Module, ClosureTerm]:
    """The same random weights at every call."""
    model, problem = task.protocol["model"]["init_args"], task.data.problem
    kind = getattr(networks, model["closure"]["class_path"].rpartition(".")[2])
    network = kind(**model["closure"]["init_args"])
    feature_map = wire(problem.equation, problem.equation.parts_with_remainder, background=True)
    torch.manual_seed(0)
    network.build(feature_map.layout(problem.axes))
    return network.to(dtype), ClosureTerm(feature_map, network, model["epsilon"])


def our_loss(task: Task, closure: ClosureTerm, dtype: torch.dtype) -> Callable[[], Tensor]:
    discrete = Discretisation(task.data.problem, dtype)
    time_grid = TimeGrid.dividing("torchdyn:rk4", discrete.problem.times, 1)
    history = solve_background(discrete, time_grid, "linear")
    system = perturbation_system(discrete, history).closed_by(closure)
    initial = initial_perturbation(discrete, history)
    loss = ResidualLoss(system, discrete.equation.remainder, initial, time_grid)
    return lambda: loss.over_whole_trajectories(np.zeros(1, int), gradients=True)


def plain_loss(task: Task, closure: ClosureTerm, dtype: torch.dtype) -> Callable[[], Tensor]:
    assert isinstance(closure.function, nn.Module)
    network = plain_network(task.name, list(closure.function.parameters()), closure.weight)
    solver = PlainSolver(task, dtype)
    background = solver.background()
    return lambda: solver.loss(background, network)


def prepare_step(task: Task, *, plain: bool, gradient_file: Path) -> Trial:
    network, closure = paper_closure(task, torch.float32)
    loss = (plain_loss if plain else our_loss)(task, closure, torch.float32)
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
        if plain:
            torch.save(gradient, gradient_file)
            return {}
        wanted = torch.load(gradient_file, weights_only=True)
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
        torch.save(model.closure.state_dict(), weights)
        solve = ours.prepare(scored, "closure", setting, torch.float32, weights)
        return solve, solve.run()

    return Trial(run, lambda result: result[0].assess(result[1]))
