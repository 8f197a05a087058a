"""Learning from observations: a closure by Adam, then it and any constants by least squares."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError, InputError
from pneusa.learning.fitting import Constants, Fit
from pneusa.learning.objective import Batch
from pneusa.learning.report import FitReport, finish
from pneusa.learning.segments import Experiment, Segments
from pneusa.networks.local import LinearReadout, linear_readout
from pneusa.problem.case import Case
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.observations import Observations
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.references import cached_solve
from pneusa.solvers.rollout import Rollout, until_blow_up
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.system import direct_system

# Whole trajectories grow from a tenth of t_train to all of it in half of the training steps,
# within these limits.
_GROWING_STEPS = (5, 200)
# How often a readout that blows up is halved before training gives up.
_RETREATS = 6
_RIPPLE = 0.1


def training_observations(case: Case) -> Observations:
    """The file's, or else the fine solves of the training states up to t_train."""
    if case.observations is not None:
        return case.observations
    if case.fine_axes is None:
        raise InputError(
            "There is nothing to learn from. Give data.observations or, for a closure on a "
            "coarse grid, data.fine_points."
        )
    problem = case.problem.until(case.problem.t_train)
    points, names = [axis.coordinates for axis in problem.axes], tuple(problem.equation.components)
    fields = cached_solve("finer", Discretisation(problem), points, names, case.fine_axes)
    return Observations.of_solves(fields, problem)


def training_fit(
    simulator: Simulator, case: Case, constants: Constants, window: int | None = None
) -> Fit:
    """The simulator as it stands, in double precision on the CPU, and what it is trained on."""
    problem, stepping = case.problem.until(case.problem.t_train), simulator.stepping
    # Least squares builds a solver for each trial, too many to compile.
    fit = Fit(
        problem, training_observations(case), replace(stepping, compile=False), dict(constants)
    )
    if simulator.closure is not None and simulator.feature_map is not None:
        network = deepcopy(simulator.closure).cpu().double()
        fit.closure = ClosureTerm(simulator.feature_map, network, 1.0)
    return replace(fit, window=window)


class ObservedObjective:
    """The misfit to observations: log(1 + mean ((model − observed) / the field's size)²).

    The logarithm keeps one wild rollout from swamping Adam's running averages.

    Args:
        discrete: The training states up to t_train, with the constants as given.
        constants: Where least squares starts.
        window: The intervals between observed states in a window; None for whole trajectories.
        steps: How many training steps there will be.
    """

    def __init__(
        self,
        simulator: Simulator,
        case: Case,
        discrete: Discretisation,
        constants: Constants,
        window: int | None,
        steps: float,
    ) -> None:
        self._simulator, self._case, self._discrete = simulator, case, discrete
        self._constants, self._window = constants, window
        self._growing = float(np.clip(steps / 2, *_GROWING_STEPS))
        self._readout = linear_readout(simulator.closure)

    def start(self, *, is_new: bool) -> None:
        """Readies a closure for Adam, and scales a new one."""
        simulator, discrete = self._simulator, self._discrete
        self._experiment = Experiment(
            discrete, training_observations(self._case), simulator.stepping
        )
        system = direct_system(discrete).closed_by(simulator.closure_term(discrete))
        self._rollout = Rollout(system, self._experiment.time_grid.stepping)
        if self._readout:
            self._readout.resume_training()
            if is_new:
                self._calibrate(self._readout)

    def loss(self, batch: Batch) -> Tensor:
        for _ in range(_RETREATS if self._readout and batch.devices == 1 else 0):
            with suppress(BlowUpError):
                return self._attempt(batch)
            assert self._readout is not None
            self._readout.current_readout().detach().div_(2)
        try:
            return self._attempt(batch)
        except BlowUpError as error:
            raise BlowUpError(
                f"At training step {batch.step}: {error} If the equation is stable without its "
                "closure, lower --model.learning_rate instead."
            ) from None

    def before_step(self) -> None:
        """Every weight trains."""

    def finish(self) -> FitReport:
        fit = training_fit(self._simulator, self._case, self._constants, self._window)
        report = finish(fit, complete=self._case.observations is None)
        if self._readout and fit.closure and (solved := linear_readout(fit.closure.function)):
            self._readout.set_readout(solved.current_readout())
        return report

    def _attempt(self, batch: Batch) -> Tensor:
        experiment, problem = self._experiment, self._discrete.problem
        samples, positions, weight = batch.share(None if self._window else len(problem.samples))
        if self._window:
            return weight * self._misfit(experiment.windows(samples, positions, self._window))
        seen = experiment.observations
        if not np.isin(seen.sample, samples).any():
            samples = np.unique(seen.sample)
        first = float(seen.times[np.isin(seen.sample, samples)].min())
        horizon = (0.1 + 0.9 * batch.step / self._growing) * problem.t_train
        end = float(np.clip(horizon, first, seen.times.max()))
        # A closure that is unstable for now goes on learning from the time that it survives.
        while end > first:
            with suppress(BlowUpError):
                if (loss := self._misfit(experiment.whole(samples, end))).isfinite():
                    return weight * loss
            end /= 2
        return weight * self._misfit(experiment.whole(samples, first))

    def _misfit(self, segments: Segments) -> Tensor:
        return segments.misses(self._rollout).square().mean().log1p()

    @torch.no_grad()
    def _calibrate(self, readout: LinearReadout) -> None:
        """Scales the inputs by the states, and the output by their size over the training time."""
        experiment, discrete, feature_map = (
            self._experiment,
            self._discrete,
            self._simulator.feature_map,
        )
        assert feature_map is not None
        time_grid, seen, states = (
            experiment.time_grid,
            experiment.observations,
            experiment.snapshots,
        )
        if states is None:
            states = until_blow_up(direct_system(discrete), discrete.initial_state(), time_grid)
        sizes = states.flatten(1).abs().amax(dim=1).cpu().numpy()
        np.maximum.at(sizes, seen.component, np.abs(seen.values))
        if not self._case.fine_axes:
            # Scaled by smooth states alone, any weight on u_xx would blow up the top modes.
            signs = np.random.default_rng(0).choice([-1, 1], states[:, :1].shape)
            ripple = discrete.grid.tensor((_RIPPLE * sizes * signs.T).T)
            states = torch.cat([states[:, :1] + ripple, states[:, 1:]], dim=1)
        values = Evaluator(discrete, feature_map.expressions).at(
            states, time_grid.times[: states.shape[1]]
        )
        rates = discrete.grid.tensor(sizes[list(feature_map.targets), None] / time_grid.times[-1])
        readout.calibrate(feature_map.features(values).stacked().flatten(1), rates)
