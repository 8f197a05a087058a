"""What every model shares: its data, time stepping, optimiser, checkpoint and evaluation."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from pneusa.data.module import PDEData
from pneusa.errors import BlowUpError, InputError, warn
from pneusa.evaluation.evaluate import Evaluation, Solved, evaluate, timed
from pneusa.init_args import RemembersInitArgs
from pneusa.models.identity import check_identity, check_shapes, identify
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.problem.settings import count, positive
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid

CHECKPOINT_FORMAT = 1

_PRECISIONS = {"32-true": torch.float32, "64-true": torch.float64}


class Model(LightningModule, RemembersInitArgs):
    """A subclass says what it builds, how it trains, and which solves it adds to the direct one.

    Args:
        integrator: rk4, etdrk4 or torchdyn:NAME; by default chosen from the equation's stiffness.
        step: The longest time step; by default chosen from the tolerance.
        substeps: The fewest steps between two outputs; by default chosen from the tolerance.
        stride: Each step of a solve spans this many, and the outputs between are interpolated.
        tolerance: The relative time error that automatic steps aim for; null for stability alone.
        compile: Fuse each time step with torch.compile, which pays off on long runs.
        learning_rate: Adam's first learning rate.
        lr_decay: What the learning rate is multiplied by at each step.
    """

    def __init__(
        self,
        *,
        integrator: str | None = None,
        step: float | None = None,
        substeps: int | None = None,
        stride: int = 1,
        tolerance: float | None = 1e-6,
        compile: bool = False,
        learning_rate: float = 1e-2,
        lr_decay: float = 0.999,
    ) -> None:
        super().__init__()
        self.stepping = Stepping(integrator, step, substeps, tolerance)
        self.compiled, self.stride = compile, count(stride, "model.stride", 1)
        self.learning_rate = positive(learning_rate, "model.learning_rate")
        if not 0 < lr_decay <= 1:
            raise InputError(f"model.lr_decay must be in (0, 1], not {lr_decay}.")
        self.lr_decay = lr_decay
        self.trained_steps, self.training_seconds = 0, 0.0
        self.evaluation: Evaluation | None = None
        self._identity: dict[str, str] | None = None

    @property
    def method(self) -> str:
        """The name under which the model's own prediction is reported."""
        return "direct"

    def build(self, problem: Problem) -> nn.Module | None:
        """Sizes and returns the model's network, if it has one. Called once."""
        return None

    def why_no_training(self, data: PDEData) -> str | None:
        """The reason if there is nothing to train, and else None."""
        return "a direct solve has no parameters"

    def check_devices(self, data: PDEData, devices: int) -> None:
        """Raises if training can't be shared among so many devices."""

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        rollout = self.rollout(direct_system(discrete), time_grid)
        yield timed(
            "direct", lambda: rollout(discrete.initial_state(), time_grid, label="direct solve")
        )

    def report(self) -> dict[str, Any]:
        """What the model adds to the metrics."""
        return {"steps": self.trained_steps} if self.trained_steps else {}

    def saved_state(self) -> dict[str, Any]:
        """What a checkpoint holds beside the weights: tensors and plain Python values only."""
        return {"steps": self.trained_steps, "seconds": self.training_seconds}

    def restore_state(self, state: dict[str, Any]) -> None:
        self.trained_steps, self.training_seconds = state["steps"], state["seconds"]

    @property
    def data(self) -> PDEData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, PDEData):
            raise InputError("Pass a data module from pneusa.data to the trainer, as datamodule=….")
        return data

    def discrete(self, problem: Problem) -> Discretisation:
        return Discretisation(problem, _PRECISIONS[self.trainer.precision], self.device)

    def rollout(self, system: System, time_grid: TimeGrid) -> Rollout:
        return Rollout(system, time_grid.integrator, compiled=self.compiled, stride=self.stride)

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in _PRECISIONS:
            raise InputError(
                f"trainer.precision {self.trainer.precision} is too coarse for spectral "
                "derivatives. Use 32-true or 64-true."
            )
        problem = self.data.problem
        if self._identity is None:
            self._identity = identify(self, self.build(problem), problem)
        else:
            now = identify(self, None, problem) | {"network": self._identity["network"]}
            check_identity(self._identity, now)
        # Lightning converts only after it has loaded a checkpoint, which would round the weights.
        self.to(_PRECISIONS[self.trainer.precision])
        if stage == "fit" and (reason := self.why_no_training(self.data)):
            warn(f"There is nothing to train: {reason}.")
            self.trainer.fit_loop.max_epochs = 0
        elif stage == "fit":
            self.check_devices(self.data, self.trainer.world_size)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if not list(self.parameters()):
            return None
        optimizer = torch.optim.Adam(self.parameters(), lr=self.learning_rate)
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, self.lr_decay)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def training_step(self, batch: Any) -> Tensor | None:
        raise NotImplementedError

    def on_train_start(self) -> None:
        self._lap = perf_counter()

    def on_before_backward(self, loss: Tensor) -> None:
        if not loss.isfinite():
            raise BlowUpError(
                f"The loss is not finite at training step {self.global_step}. "
                "Lower --model.learning_rate or --model.epsilon."
            )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.trained_steps = self.global_step + 1
        self.count_training_time()

    def count_training_time(self) -> None:
        self.training_seconds -= self._lap - (now := perf_counter())
        self._lap = now

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = {"format": CHECKPOINT_FORMAT, "identity": self._identity}
        checkpoint["pneusa"] = header | self.saved_state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint.get("pneusa")
        if not isinstance(state, dict) or state.get("format") != CHECKPOINT_FORMAT:
            raise InputError(
                "ckpt_path was not written by this or an earlier version of pneusa. "
                "Upgrade, or pass a run's checkpoints/last.ckpt."
            )
        if self._identity is None:
            raise InputError(
                "A network is sized from its equation. Load it with "
                "trainer.test(model, datamodule=…, ckpt_path=…) or pneusa.solve(…, checkpoint=…)."
            )
        check_identity(state["identity"], self._identity)
        check_shapes(checkpoint["state_dict"], self.state_dict())
        self.restore_state(state)

    def on_test_start(self) -> None:
        if not self.trained_steps and not self.why_no_training(self.data):
            raise InputError(self.untrained_message())
        self._batches: list[Evaluation] = []
        if self.trainer.world_size > len(self.data.test_problem.samples):
            warn("There are fewer initial states to score than devices, so some devices idle.")

    def untrained_message(self) -> str:
        return f"{type(self).__name__} is untrained. Run `fit`, or pass --ckpt_path."

    def test_step(self, samples: Tensor, batch_idx: int) -> None:
        if batch_idx % self.trainer.world_size != self.global_rank:
            return
        discrete = self.discrete(self.data.test_problem.select(samples.tolist()))
        time_grid = self.data.time_grid(discrete, self.stepping)
        solves = self.solves(discrete, time_grid)
        self._batches.append(evaluate(self.data, discrete, time_grid, solves, self.method))

    def on_test_epoch_end(self) -> None:
        shares: list[Any] = [self._batches] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, self._batches)
        self.evaluation = Evaluation.joining([batch for share in shares for batch in share])
        self._batches = []
        error = float(self.evaluation.misfits[self.method].overall().mean())
        self.log("error", error, rank_zero_only=True)
