"""What every model shares: one simulator, one objective, an optimiser and a checkpoint."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pneusa.data import Custom
from pneusa.errors import BlowUpError, DivergedError, InputError, suggest, warn
from pneusa.evaluation.advice import warn_if_inaccurate
from pneusa.evaluation.evaluate import Evaluation, Solved, Wanted, bounded, evaluate, timed_solve
from pneusa.init_args import RemembersInitArgs
from pneusa.machine.clock import clock
from pneusa.machine.sharing import ProcessGroup
from pneusa.models.identity import check_identity, check_shapes, identify
from pneusa.models.optimisation import Optimisation, advance
from pneusa.perturbative.closure_training import ResidualObjective, Windows, exact_support
from pneusa.perturbative.objective import Batch, Objective, Validation
from pneusa.perturbative.residual import ResidualLoss
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.problem import Problem
from pneusa.problem.schema import VAL_FRACTION
from pneusa.problem.settings import positive
from pneusa.progress import say
from pneusa.solvers.closure import build_closure, to_precision
from pneusa.solvers.conditioning import why_double
from pneusa.solvers.methods import DirectMethod, Method
from pneusa.solvers.resolution import Choice, choose_points
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.time_grid import Stepping, TimeGrid
from pneusa.storage.formats import FORMATS, migrate_checkpoint

_PRECISIONS = {"32-true": torch.float32, "64-true": torch.float64}


class Model(LightningModule, RemembersInitArgs):
    """A subclass says what it builds, what it trains on, and which solves it is scored by.

    Args:
        integrator: rk4, rkn4, etdrk4, adams, exprk4, expeuler or torchdyn:NAME; by default chosen.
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
    # Whether a validation may take as long as all the training steps.
    validates_slowly = False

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
        self.optimisation = Optimisation(self.learning_rate, self.lr_decay)
        # Whether the run asked for an optimiser, even one that adds nothing.
        self.must_optimise = True
        self.closure: nn.Module | None = None
        self.simulation: Method = DirectMethod()
        self.objective: Objective | None = None
        self.evaluation: Evaluation | None = None
        self.validation: Validation | None = None
        self.trained_steps, self.training_seconds, self._lap = 0, 0.0, 0.0
        self._iterations, self._is_finished = 0, False
        # Why the run is in double precision although single was asked for.
        self.why_double: str | None = None
        # Why the direct solution is the answer, if the model's own method has diverged.
        self.divergence: str | None = None
        self._is_training_lost = False
        self._identity: dict[str, str] | None = None
        self._bases: dict[str, Any] | None = None
        # The problem and the constants that points were last chosen for, and the choice.
        self._choice: tuple[object, Choice] | None = None
        self._batches: list[Evaluation] = []

    def build(self, problem: Problem) -> nn.Module | None:
        """Sizes and returns the model's network, if it has one. Called once."""
        if self.closure is not None:
            feature_map = self.simulation.feature_map(problem)
            self.closure = self.closure if feature_map.targets else nn.Identity()
            build_closure(self.closure, feature_map.layout(problem.axes), anew=True)
        return self.closure

    def as_known(self, problem: Problem) -> Problem:
        """With what has been learned so far, for choosing its points."""
        return problem

    def why_no_training(self, data: Custom) -> str | None:
        """The reason if there is nothing to train, and else None."""
        return None

    def check_devices(self, data: Custom, devices: int) -> None:
        """Raises if training can't be shared among so many devices."""

    def needs_optimiser(self) -> bool:
        """Otherwise least squares does it all, in one training step."""
        return True

    def make_objective(self) -> Objective:
        raise NotImplementedError

    def start_training(self) -> None:
        """Readies a new or a loaded network for the objective."""

    def resume_training(self) -> None:
        """Forgets what `finish_training` found, before the next step."""

    def finish_training(self) -> None:
        """Makes the model what the user gets if training stops here."""

    def validate(self) -> Validation:
        """Of the model that the user would get by stopping here; before training, of the start."""
        raise NotImplementedError

    def first_solve(self, discrete: Discretisation) -> tuple[Solved, TimeGrid]:
        """The direct solve, which chooses the steps of the others."""
        plain = Simulator.of(self.simulator.problem, DirectMethod(), self.simulator.stepping)
        plain.dense = self.simulator.dense
        return timed_solve("direct", plain, discrete, "direct solve")

    def solves(self, discrete: Discretisation, time_grid: TimeGrid) -> Iterator[Solved]:
        """The model's other solves."""
        raise NotImplementedError

    def report(self) -> dict[str, Any]:
        """What the model adds to the metrics."""
        return {"steps": self.trained_steps} if self.trained_steps else {}

    def saved_state(self) -> dict[str, Any]:
        """What a checkpoint holds beside the weights: tensors and plain Python values only."""
        counts = {"steps": self.trained_steps} | self.iteration_state()
        found = self.validation and (self.validation.loss, self.validation.gain)
        return counts | {
            "seconds": self.training_seconds,
            "validation": found,
            "optimisation": asdict(self.optimisation),
        }

    def iteration_state(self) -> dict[str, Any]:
        """The part of that which an iteration of least squares changes. It holds at any step."""
        return {"iterations": self._iterations}

    def restore_state(self, state: dict[str, Any]) -> None:
        self.trained_steps, self.training_seconds = state["steps"], state["seconds"]
        self._iterations = state["iterations"]
        self.validation = Validation(*found) if (found := state["validation"]) else None

    def untrained_message(self) -> str:
        return f"{type(self).__name__} is untrained. Run `fit`, or pass --ckpt_path."

    @property
    def data(self) -> Custom:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, Custom):
            raise InputError("Pass a data module from pneusa.data to the trainer, as datamodule=….")
        return data

    @property
    def processes(self) -> ProcessGroup:
        return ProcessGroup(self.global_rank, self.trainer.world_size)

    @property
    def is_training_on(self) -> bool:
        """Whether this is a fit, and one that has got past its first validation."""
        return self.trainer.state.fn == TrainerFn.FITTING and not self.trainer.sanity_checking

    def say(self, text: str) -> None:
        if self.trainer.is_global_zero and self.trainer.progress_bar_callback:
            say(text)

    def watch(self, figures: Mapping[str, float]) -> None:
        """Logs an iteration of least squares. These are counted apart from training steps."""
        self._iterations += 1
        for logger in self.loggers:
            logger.log_metrics(dict(figures), step=self._iterations)
        self._tell_callbacks("on_iteration")

    def _tell_callbacks(self, hook: str, *arguments: object) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            getattr(callback, hook, lambda *_: None)(self, *arguments)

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
        has_data = problem.has_unknowns or data.observations is not None
        if has_data and not self.learns_from_data:
            raise InputError(
                f"{type(self).__name__} can't use data.learn or data.observations. "
                "Use --model pneusa.models.Direct, or remove them."
            )
        self._assemble()
        self._is_training_lost &= stage != "fit"
        if stage == "fit" and (reason := self.why_no_training(data)):
            warn(f"There is nothing to train: {reason}.")
            self.trainer.fit_loop.max_epochs = self.trainer.num_sanity_val_steps = 0
        elif stage == "fit":
            self.check_devices(data, self.trainer.world_size)
            self.automatic_optimization = self.needs_optimiser()
            if not self.automatic_optimization:
                self.trainer.val_check_interval = 1
            if data.observations is None and data.val_fraction != VAL_FRACTION:
                warn("data.val_fraction is unused without data.observations. Use data.val_states.")

    def _assemble(self) -> None:
        """Puts the data on their grid, and makes the network and the simulator for that."""
        data = self.data
        if self._bases:
            data.take_bases(**self._bases)
        self.choose_points()
        problem = data.problem
        if self._identity is None:
            self._identity, self._bases = identify(self, self.build(problem), problem), data.bases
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
        to_precision(self, self.working_dtype)

    @property
    def grid_tolerance(self) -> float | None:
        """What points are chosen for."""
        return self.stepping.tolerance

    def least_points(self) -> Mapping[str, int]:
        """By axis, what has been found to be needed."""
        return {}

    def choose_points(self) -> None:
        """For the axes that have none, or too few."""
        data, choice = self.data, Choice({}, projected=False)
        if data.problem.chosen:
            known = self.as_known(data.posed)
            values = [own.tolist() for own in known.parameters().values()]
            key = data.posed, values, (tolerance := self.grid_tolerance)
            if not self._choice or self._choice[0] != key:
                device = self.trainer.strategy.root_device
                self._choice = key, choose_points(known, tolerance, device)
            choice = self._choice[1]
        have = {**data.posed.points_by_axis, **choice.points}
        more = {name: n for name, n in self.least_points().items() if n > have.get(name, n)}
        if points := {**choice.points, **more}:
            data.take_points(points, projected=choice.projected)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if not list(self.parameters()):
            return None
        optimizer, scheduler = self.optimisation.make(self.parameters())
        if self.optimisation.optimizer:
            self.say("--optimizer has its own lr, so model.learning_rate and lr_decay are unused.")
        elif self.optimisation.lr_scheduler:
            self.say("--lr_scheduler replaces model.lr_decay.")
        if scheduler is None:
            return optimizer
        config: Any = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, ReduceLROnPlateau):
            # Lightning only keeps its state: it would step it when there is no new validation.
            config |= {"monitor": getattr(scheduler, "monitor", "val_loss"), "frequency": 2**62}
        elif not self.automatic_optimization:
            config = {"scheduler": scheduler}
        return {"optimizer": optimizer, "lr_scheduler": config}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        advance(scheduler)

    def on_train_start(self) -> None:
        # The validation before training has started it, unless this run is a resumed one.
        if self.objective is None:
            self._lap, self._is_finished = clock(self.device), False
            self.objective = self.make_objective()
            self.start_training()
            self.resume_training()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        assert self.objective is not None
        if self.validation or self._is_finished:
            self.validation, self._is_finished = None, False
            self.objective.resume()
            self.resume_training()

    def training_step(self, batch: dict[str, Tensor]) -> Tensor | None:
        assert self.objective is not None
        if not self.automatic_optimization:
            # It has no gradients, but Lightning counts steps by it, and saves nothing at step 0.
            self.optimizers().step()  # type: ignore[union-attr]
            self.trained_steps += 1
            return None
        samples, positions = (batch[name].cpu().numpy() for name in ("samples", "positions"))
        where = (self.global_step, self.global_rank, self.trainer.world_size)
        loss = self.objective.loss(Batch(samples, positions, *where))
        self.log("loss", loss.detach(), prog_bar=True, batch_size=1, sync_dist=True)
        return loss

    def on_before_backward(self, loss: Tensor) -> None:
        if not loss.isfinite():
            raise BlowUpError(
                f"The loss is not finite at training step {self.global_step}. "
                "Lower the learning rate or --model.epsilon."
            )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        assert self.objective is not None
        if not self.automatic_optimization:
            return
        self.objective.before_step()
        self.trained_steps = self.global_step + 1
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        self.log("grad_norm", nn.utils.get_total_norm(gradients), batch_size=1)
        self.log("learning_rate", float(optimizer.param_groups[0]["lr"]), batch_size=1)
        self._count_training_time()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        # Told to stop, Lightning validates once more, whatever the interval.
        trainer = self.trainer
        is_last = trainer.is_last_batch and self.current_epoch + 1 == trainer.max_epochs
        if is_last or 0 <= trainer.max_steps <= self.global_step or not self.automatic_optimization:
            trainer.should_stop = True

    def validation_step(self, batch: int) -> None:
        trainer, is_fit = self.trainer, self.trainer.state.fn == TrainerFn.FITTING
        with torch.inference_mode(False), torch.no_grad():
            if is_fit:
                self.on_train_start()
            else:
                self.objective = self.make_objective()
            self.validation = found = self.validate()
        if self.is_training_on and any(
            getattr(c, "save_top_k", 1) for c in trainer.checkpoint_callbacks
        ):
            self.finish()
        values = {"val_loss": found.loss} | ({} if found.gain is None else {"val_gain": found.gain})
        self.log_dict(values, prog_bar=True, logger=not is_fit, batch_size=1)
        # Lightning logs nothing before training, and would count the steps from -1.
        for logger in self.loggers if is_fit else ():
            constants = {f"constants/{name}": value for name, value in found.constants.items()}
            trained = {} if found.train_loss is None else {"train_loss": found.train_loss}
            logger.log_metrics(values | trained | constants, step=self.trained_steps)
        for config in trainer.lr_scheduler_configs if self.is_training_on else ():
            if isinstance(config.scheduler, ReduceLROnPlateau):
                known: dict[str, Any] = {**trainer.callback_metrics, **values}
                if (name := str(config.monitor)) not in known:
                    raise InputError(
                        f"lr_scheduler.monitor: '{name}' is not logged. {suggest(name, known)}"
                    )
                config.scheduler.step(float(known[name]))

    def on_train_epoch_end(self) -> None:
        # Here and not at the end of training, so that Lightning's own checkpoint has the result.
        if self.trainer.should_stop or self.current_epoch + 1 == self.trainer.max_epochs:
            self.finish()

    def finish(self) -> None:
        """`finish_training`, unless no step has been taken since."""
        if not self._is_finished:
            was_training = self.training
            self.eval().finish_training()
            self.train(was_training)
            self._is_finished = True
        self._count_training_time()

    def _count_training_time(self) -> None:
        self.training_seconds -= self._lap - (now := clock(self.device))
        self._lap = now

    def teardown(self, stage: str) -> None:
        self.objective = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = {"format": FORMATS["checkpoint"], "identity": self._identity, "is_trained": False}
        header["bases"] = self._bases
        # The run folder's callback has said by now whether the training has ended.
        checkpoint["pneusa"] = header | checkpoint.get("pneusa", {}) | self.saved_state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = migrate_checkpoint(checkpoint, "ckpt_path")["pneusa"]
        if self._identity is None:
            raise InputError(
                "A network is sized from its equation. Load it with "
                "trainer.test(model, datamodule=…, ckpt_path=…) or pneusa.solve(…, checkpoint=…)."
            )
        self._bases = state["bases"]
        if self.data.take_bases(**state["bases"]):
            self._identity = None
            self._assemble()
        check_identity(state["identity"], self._identity or {})
        check_shapes(checkpoint["state_dict"], self.state_dict())
        self.restore_state(state)
        if self.data.problem.chosen or self.least_points():
            self._assemble()
        if self.trainer.state.fn == TrainerFn.FITTING and (weights := list(self.parameters())):
            self.optimisation.take_over(checkpoint, state["optimisation"], weights)
        for callback in self.trainer.early_stopping_callbacks:
            # As everywhere, a flag wins over the checkpoint.
            checkpoint.get("callbacks", {}).get(callback.state_key, {})["patience"] = (
                callback.patience
            )

    def on_validation_start(self) -> None:
        if self.trainer.state.fn != TrainerFn.FITTING:
            if reason := self.why_no_training(self.data):
                raise InputError(f"There is nothing to validate: {reason}. Use `test`.")
            self._check_trained()

    def _check_trained(self) -> None:
        if not self.trained_steps and not self.why_no_training(self.data):
            raise InputError(self.untrained_message())

    def on_test_start(self) -> None:
        if not self._is_training_lost:
            self.divergence = None
            self._check_trained()
        self._batches = []
        if self.trainer.world_size > len(self.data.test_problem.samples):
            warn("There are fewer initial states to score than devices, so some devices idle.")

    def test_step(self, samples: Tensor, batch_idx: int) -> None:
        if batch_idx % self.trainer.world_size != self.global_rank:
            return
        try:
            self._batches.append(self._evaluate(samples.tolist()))
        except DivergedError as error:
            self.divergence = str(error)
            self._batches.append(self._evaluate(samples.tolist()))

    @property
    def answer(self) -> str:
        """The method whose solution is the run's."""
        return "direct" if self.divergence else self.method

    def give_up_training(self, error: BlowUpError) -> None:
        """What it has trained so far is of no use, and the direct solution will be the answer."""
        self.divergence, self._is_training_lost = f"In training: {error}", True

    def _evaluate(self, samples: list[int]) -> Evaluation:
        discrete = self.discretise(self.data.test_problem.select(samples))
        first, time_grid = self.first_solve(discrete)
        others = self.solves(discrete, time_grid)
        if not self.learns_from_data:
            others = bounded(first, others, self.answer)
        wanted = Wanted(self.answer, self.is_scored, self.is_estimated, self._announce_solution)
        return evaluate(self.data, discrete, time_grid, chain([first], others), wanted)

    def _announce_solution(self, evaluation: Evaluation) -> None:
        if len(evaluation.samples) == len(self.data.test_problem.samples):
            self._tell_callbacks("on_solution", evaluation)

    def on_test_epoch_end(self) -> None:
        self.divergence = next(filter(None, self.processes.gather(self.divergence)), None)
        if self.divergence:
            warn(
                f"The {self.method} solution diverged, so the answer is the direct solution. "
                f"{self.divergence}"
            )
        own = [b if b.method == self.answer else self._evaluate(b.samples) for b in self._batches]
        shares = self.processes.gather(own)
        self.evaluation = found = Evaluation.joining([batch for share in shares for batch in share])
        self._batches, data = [], self.data
        if len(found.samples) < (wanted := len(data.test_problem.samples)):
            warn(
                f"Only {len(found.samples)} of {wanted} initial states were solved and scored. "
                "Remove trainer.limit_test_batches for all."
            )
        warn_if_inaccurate(
            found.checks, self.answer, data.score.fields, data.problem, self.stepping
        )
        if found.misfits:
            error = float(found.misfits[self.answer].overall().mean())
            self.log("error", error, rank_zero_only=True)


class ResidualModel(Model):
    """A model that adds ε times a network to known terms, and trains it on the paper's Eq. 8.

    Args:
        window: Time steps in a training window; null rolls out whole trajectories.
        rollout_gradients: Differentiate through the rollout. By default only whole trajectories do.
        refresh_every: Training steps between rollouts of the trajectory that windows start from.
    """

    objective: ResidualObjective | None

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
        simulator, processes, held_out = self.simulator, self.processes, self.data.val_problem

        def loss_of(problem: Problem) -> ResidualLoss:
            return ResidualLoss(
                simulator, self.discretise(problem.until(problem.t_train)), weight, processes
            )

        validating = partial(loss_of, held_out) if held_out else None
        given = (self.windows, candidates, exact_support(simulator), validating, self.watch)
        return ResidualObjective(loss_of(self.data.problem), self.closure, *given)

    def needs_optimiser(self) -> bool:
        if exact_support(self.simulator) is None:
            return True
        outcome = "No optimiser runs, and no learning rate is used."
        if self.must_optimise:
            outcome = (
                "The optimiser's steps add nothing: without trainer.max_steps, none are taken."
            )
        self.say(f"Least squares recovers this equation's polynomial remainder. {outcome}")
        return self.must_optimise

    def start_training(self) -> None:
        assert self.objective is not None
        if (states := len(self.data.problem.samples)) < (devices := self.trainer.world_size):
            self.say(
                f"{devices} devices will help little: each repeats the rollouts of the {states} "
                "training state(s), and they share only the windows and the least squares' sums."
            )
        self.objective.start(is_new=not self.trained_steps)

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
