"""What every model shares: one simulator, one objective, an optimiser and a checkpoint."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from pneusa.data import Custom
from pneusa.errors import BlowUpError, InputError, warn
from pneusa.evaluation.advice import warn_if_inaccurate
from pneusa.evaluation.evaluate import Evaluation, Solved, evaluate, solve_directly, timed
from pneusa.init_args import RemembersInitArgs
from pneusa.learning.closure_training import ResidualObjective, Windows
from pneusa.learning.identity import check_identity, check_shapes, identify
from pneusa.learning.objective import Batch, Objective
from pneusa.learning.residual import ResidualLoss
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.problem.settings import positive
from pneusa.solvers.closure import build_closure
from pneusa.solvers.methods import DirectMethod, Method
from pneusa.solvers.scales import why_double
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.stored import CHECKPOINT_FORMAT
from pneusa.solvers.time_grid import Stepping, TimeGrid

_PRECISIONS = {"32-true": torch.float32, "64-true": torch.float64}


class Model(LightningModule, RemembersInitArgs):
    """A subclass says what it builds, what it trains on, and which solves it is scored by.

    Args:
        integrator: rk4, etdrk4 or torchdyn:NAME; by default chosen from the equation's stiffness.
        step: The longest time step; by default chosen from the tolerance.
        substeps: The fewest steps between two outputs; by default chosen from the tolerance.
        stride: Each step of a solve spans this many, and the outputs between are interpolated.
        tolerance: The relative time error that automatic steps aim for; null for stability alone.
        compile: Fuse each time step with torch.compile, which pays off on long runs.
        memory_budget: The bytes that a gradient may take, beyond which it computes steps again.
            By default half of the device's free memory.
        learning_rate: Adam's first learning rate.
        lr_decay: What the learning rate is multiplied by at each step.
    """

    simulator: Simulator
    # The name under which the model's own prediction is reported.
    method = "direct"
    learns_from_data = False

    def __init__(
        self,
        *,
        integrator: str | None = None,
        step: float | str | None = None,
        substeps: int | str | None = None,
        stride: int | str = 1,
        tolerance: float | str | None = 1e-6,
        compile: bool = False,
        memory_budget: float | str | None = None,
        learning_rate: float | str = 1e-2,
        lr_decay: float | str = 0.999,
    ) -> None:
        super().__init__()
        given: Any = (integrator, step, substeps, tolerance, stride, compile, memory_budget)
        self.stepping = Stepping(*given)
        self.learning_rate = positive(learning_rate, "model.learning_rate")
        self.lr_decay = positive(lr_decay, "model.lr_decay")
        if self.lr_decay > 1:
            raise InputError(f"model.lr_decay must be in (0, 1], not {lr_decay}.")
        self.closure: nn.Module | None = None
        self.simulation: Method = DirectMethod()
        self.objective: Objective | None = None
        self.evaluation: Evaluation | None = None
        self.trained_steps, self.training_seconds, self._lap = 0, 0.0, 0.0
        # Why the run is in double precision although single was asked for.
        self.why_double: str | None = None
        self._identity: dict[str, str] | None = None
        self._batches: list[Evaluation] = []

    def build(self, problem: Problem) -> nn.Module | None:
        """Sizes and returns the model's network, if it has one. Called once."""
        if self.closure is not None:
            feature_map = self.simulation.feature_map(problem)
            self.closure = self.closure if feature_map.targets else nn.Identity()
            build_closure(self.closure, feature_map.layout(problem.axes), anew=True)
        return self.closure

    def why_no_training(self, data: Custom) -> str | None:
        """The reason if there is nothing to train, and else None."""
        return None

    def check_devices(self, data: Custom, devices: int) -> None:
        """Raises if training can't be shared among so many devices."""

    def start_training(self) -> Objective:
        raise NotImplementedError

    def finish_training(self) -> None:
        """Called after the optimiser's last step."""

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        yield timed("direct", lambda: solve_directly(discrete, time_grid))

    def report(self) -> dict[str, Any]:
        """What the model adds to the metrics."""
        return {"steps": self.trained_steps} if self.trained_steps else {}

    def saved_state(self) -> dict[str, Any]:
        """What a checkpoint holds beside the weights: tensors and plain Python values only."""
        return {"steps": self.trained_steps, "seconds": self.training_seconds}

    def restore_state(self, state: dict[str, Any]) -> None:
        self.trained_steps, self.training_seconds = state["steps"], state["seconds"]

    def untrained_message(self) -> str:
        return f"{type(self).__name__} is untrained. Run `fit`, or pass --ckpt_path."

    @property
    def data(self) -> Custom:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, Custom):
            raise InputError("Pass a data module from pneusa.data to the trainer, as datamodule=….")
        return data

    @property
    def is_scored(self) -> bool:
        return bool(self.data.truth or self.data.reference_solver)

    @property
    def is_estimated(self) -> bool:
        return self.data.estimate_error

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.float64 if self.why_double else _PRECISIONS[self.trainer.precision]

    def discretise(self, problem: Problem) -> Discretisation:
        return Discretisation(problem, self.working_dtype, self.device)

    def training_problem(self) -> Problem:
        """The training states up to t_train: all that training may see."""
        return self.data.problem.until(self.data.problem.t_train)

    def setup(self, stage: str) -> None:
        data, problem = self.data, self.data.problem
        if self.trainer.precision not in _PRECISIONS:
            raise InputError(
                f"trainer.precision {self.trainer.precision} is too coarse for spectral "
                "derivatives. Use 32-true or 64-true."
            )
        has_data = problem.equation.unknowns or data.observations is not None
        if has_data and not self.learns_from_data:
            raise InputError(
                f"{type(self).__name__} can't use data.learn or data.observations. "
                "Use --model pneusa.models.Direct, or remove them."
            )
        if self._identity is None:
            self._identity = identify(self, self.build(problem), problem)
        else:
            now = identify(self, None, problem) | {"network": self._identity["network"]}
            check_identity(self._identity, now)
        simulator = Simulator.of(
            problem, self.simulation, self.stepping, self.closure, on_disk=True
        )
        # Not a submodule, or a checkpoint would hold the closure twice.
        object.__setattr__(self, "simulator", simulator)
        self.why_double = None
        if self.trainer.precision == "32-true":
            first = self.training_problem().select(problem.samples[:16])
            values = torch.tensor(first.initial_values()).transpose(0, 1)
            self.why_double = why_double(Discretisation(first), values)
        # Lightning converts only after it has loaded a checkpoint, which would round the weights.
        self.to(self.working_dtype)
        if stage == "fit" and (reason := self.why_no_training(data)):
            warn(f"There is nothing to train: {reason}.")
            self.trainer.fit_loop.max_epochs = 0
        elif stage == "fit":
            self.check_devices(data, self.trainer.world_size)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if not list(self.parameters()):
            return None
        optimizer = torch.optim.Adam(self.parameters(), lr=self.learning_rate)
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, self.lr_decay)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_train_start(self) -> None:
        self._lap = perf_counter()
        self.objective = self.start_training()

    def training_step(self, batch: dict[str, Tensor]) -> Tensor | None:
        assert self.objective is not None
        samples, positions = (batch[name].cpu().numpy() for name in ("samples", "positions"))
        where = (self.global_step, self.global_rank, self.trainer.world_size)
        loss = self.objective.loss(Batch(samples, positions, *where))
        self.log("loss", loss.detach(), prog_bar=True, batch_size=1, rank_zero_only=True)
        return loss

    def on_before_backward(self, loss: Tensor) -> None:
        if not loss.isfinite():
            raise BlowUpError(
                f"The loss is not finite at training step {self.global_step}. "
                "Lower --model.learning_rate or --model.epsilon."
            )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        assert self.objective is not None
        self.objective.before_step()
        self.trained_steps = self.global_step + 1
        self._count_training_time()

    def on_train_epoch_end(self) -> None:
        # Here and not at the end of training, so that Lightning's own checkpoint has the result.
        trainer = self.trainer
        last_epoch = self.current_epoch + 1 == trainer.max_epochs
        if last_epoch or trainer.should_stop or 0 <= trainer.max_steps <= self.global_step:
            self.finish_training()
            self._count_training_time()

    def _count_training_time(self) -> None:
        self.training_seconds -= self._lap - (now := perf_counter())
        self._lap = now

    def teardown(self, stage: str) -> None:
        self.objective = None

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
        self._batches = []
        if self.trainer.world_size > len(self.data.test_problem.samples):
            warn("There are fewer initial states to score than devices, so some devices idle.")

    def test_step(self, samples: Tensor, batch_idx: int) -> None:
        if batch_idx % self.trainer.world_size != self.global_rank:
            return
        discrete = self.discretise(self.data.test_problem.select(samples.tolist()))
        time_grid = self.simulator.time_grid(discrete)
        solves, what = self.solves(discrete, time_grid), (self.data, discrete, time_grid)
        self._batches.append(
            evaluate(*what, solves, self.method, score=self.is_scored, estimate=self.is_estimated)
        )

    def on_test_epoch_end(self) -> None:
        shares: list[Any] = [self._batches] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, self._batches)
        self.evaluation = found = Evaluation.joining([batch for share in shares for batch in share])
        self._batches, data = [], self.data
        warn_if_inaccurate(
            found.checks, self.method, data.score.fields, data.problem, self.stepping
        )
        if found.misfits:
            self.log(
                "error", float(found.misfits[self.method].overall().mean()), rank_zero_only=True
            )


class ResidualModel(Model):
    """A model that adds ε times a network to known terms, and trains it on the paper's Eq. 8.

    Args:
        window: Time steps in a training window; null rolls out whole trajectories.
        rollout_gradients: Differentiate through the rollout. By default only whole trajectories do.
        refresh_every: Training steps between rollouts of the trajectory that windows start from.
    """

    def __init__(
        self,
        *,
        window: int | None = None,
        rollout_gradients: bool | None = None,
        refresh_every: int = 100,
        **model: Any,
    ) -> None:
        super().__init__(**model)
        self.windows = Windows.read(window, rollout_gradients, refresh_every)

    def residual_objective(
        self, weight: float, candidates: tuple[float, ...] = ()
    ) -> ResidualObjective:
        """With this weight on the closure, and a guard that chooses among the `candidates`."""
        assert self.closure is not None
        loss = ResidualLoss(self.simulator, self.discretise(self.training_problem()), weight)
        return ResidualObjective(loss, self.closure, self.windows, candidates)

    def check_devices(self, data: Custom, devices: int) -> None:
        states = len(data.problem.samples)
        if self.windows.steps is None and states < devices:
            raise InputError(
                f"{devices} devices can't share {states} whole trajectory(ies): each would repeat "
                "the other's work. Use --trainer.devices 1, more --data.train_states, or "
                "--model.window to share time windows."
            )

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | {"trajectory_weights": self.windows.weights}

    def restore_state(self, state: dict[str, Any]) -> None:
        super().restore_state(state)
        self.windows.weights = state["trajectory_weights"]
