"""Learning from observations: an optimiser on a closure, then least squares, with all unknowns."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pneusa.errors import BlowUpError, InputError
from pneusa.inverse.estimate import READOUT, Constants
from pneusa.inverse.fit import Fit, Residual, finite
from pneusa.inverse.goodness import Sources
from pneusa.inverse.history import History
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.lbfgs import lbfgs
from pneusa.inverse.outliers import absurd
from pneusa.inverse.report import FitReport, report, solved
from pneusa.inverse.segments import Experiment, Segments
from pneusa.inverse.settling import settle
from pneusa.machine.sharing import ALONE, ProcessGroup
from pneusa.networks.local import LinearReadout, linear_readout
from pneusa.perturbative.guard import judge
from pneusa.perturbative.objective import Batch, Picture, Validation
from pneusa.problem.case import Case
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.experiments import owner
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.problem.unknowns import enters_model
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.evaluator import Evaluator
from pneusa.solvers.references import Finer, cached_solve
from pneusa.solvers.rollout import Rollout, until_blow_up
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.system import direct_system

# Whole trajectories grow from a tenth of t_train to all of it in half of the training steps,
# within these limits.
_GROWING_STEPS = (5, 200)
# How often a readout that blows up is halved before training gives up.
_RETREATS = 6
_RIPPLE = 0.1
_REFINEMENTS = 5
_PICTURED_VALUES = 20_000


def training_observations(case: Case) -> Observations:
    """The file's, or else the fine solves of the training states up to t_train."""
    if case.observations is not None:
        return case.observations
    if case.fine_axes is None:
        raise InputError(
            "There is nothing to learn from. Give data.observations or, for a closure on a "
            "coarse grid, data.fine_points."
        )
    return _fine_solves(case, case.problem.until(case.problem.t_train))


def _fine_solves(case: Case, problem: Problem) -> Observations:
    points, names = [axis.coordinates for axis in problem.axes], tuple(problem.equation.components)
    fields = cached_solve("finer", Discretisation(problem), points, names, Finer(case.fine_axes))
    seen = Observations.of_solves(fields, problem)
    return replace(seen, sample=seen.sample - problem.samples[0])


def training_fit(
    simulator: Simulator, case: Case, constants: Constants, seen: Observations | None = None
) -> Fit:
    """The simulator as it stands, in double precision on the CPU, and what it is trained on."""
    problem, stepping = case.problem.until(case.problem.t_train), simulator.stepping
    # Least squares builds a solver for each trial, too many to compile.
    seen = seen or training_observations(case)
    fit = Fit.of(problem, seen, replace(stepping, compile=False), case.priors)
    fit = fit.at(fit.estimate.with_constants(constants))
    # What only sizes the noise is fitted between the rounds of least squares.
    of_noise = case.noise_model.constants
    names = [name for name in constants if owner(name)[0] in of_noise]
    fit = fit.holding(*(name for name in names if not enters_model(problem, owner(name)[0])))
    if simulator.closure is None or simulator.feature_map is None:
        return fit
    network = deepcopy(simulator.closure).cpu().double().eval().requires_grad_(False)
    return replace(fit, closure=ClosureTerm(simulator.feature_map, network, 1.0))


@dataclass
class Split:
    """How observations are held out, and what a resumed run needs to go on in the same way.

    Attributes:
        window: The intervals between observed states in a window; None for whole trajectories.
        fraction: The share of the observations that only validation and the final fit see.
        weights: The optimiser's, where the final fit has moved the closure's own away from them.
    """

    window: int | None
    fraction: float = 0.0
    weights: dict[str, Tensor] | None = None


class _Check(NamedTuple):
    """A fit's residuals on what is held out and on the `others`; infinite after a blow-up."""

    fit: Fit
    on_all: Fit
    held_out: np.ndarray
    others: np.ndarray
    picture: Picture | None


class ObservedObjective:
    """The misfit to observations: log(1 + mean ((model − observed) / the quantity's size)²).

    The logarithm keeps one wild rollout from swamping Adam's running averages.

    Args:
        discrete: The training states up to t_train, with the constants as given.
        constants: Where least squares starts.
        steps: How many training steps there will be.
    """

    def __init__(
        self,
        simulator: Simulator,
        case: Case,
        discrete: Discretisation,
        constants: Constants,
        split: Split,
        steps: float,
        history: History,
        processes: ProcessGroup = ALONE,
    ) -> None:
        self._simulator, self._case, self._discrete = simulator, case, discrete
        self._constants, self._split, self._window = constants, split, split.window
        self._growing = float(np.clip(steps / 2, *_GROWING_STEPS))
        self._readout, self._processes, self._history = (
            linear_readout(simulator.closure),
            processes,
            history,
        )
        self._every, self._complete = training_observations(case), case.observations is None
        self._all = self._every if self._complete else self._plausible()
        # Windows start from whole states, so they can't spare single values.
        self._is_held_out = self._all.held_out(split.fraction, latest=bool(split.window))
        self._solved: Fit | None = None
        self._checked: _Check | None = None
        self._device = discrete.grid.device
        if discrete.problem.unknown_fields:
            self._discrete = discrete.posing(self._fit().estimate.applied(discrete.problem))

    def _plausible(self) -> Observations:
        """Without fill values, unless the equation as given comes near them."""
        seen = self._every
        if self._case.noise_model.keeps_outliers or not absurd(seen).any():
            return seen
        given = training_fit(self._simulator, self._case, self._constants, seen).as_given()
        is_absurd = absurd(seen, seen.observed + given.residuals() * seen.scales)
        return seen.where(~is_absurd).rescaled()

    def start(self, *, is_new: bool) -> None:
        """Readies a closure for Adam, and scales a new one."""
        simulator, discrete = self._simulator, self._discrete
        self._experiment = Experiment(
            discrete, _by_size(self._all).where(~self._is_held_out), simulator.stepping
        )
        system = direct_system(discrete).closed_by(simulator.closure_term(discrete))
        self._rollout = Rollout(system, self._experiment.time_grid.stepping)
        self.resume()
        if self._readout and is_new:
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
                "closure, lower the learning rate instead."
            ) from None

    def before_step(self) -> None:
        """Every weight trains."""

    def resume(self) -> None:
        if self._simulator.closure is not None and self._split.weights is not None:
            self._simulator.closure.load_state_dict(self._split.weights)
        self._solved = self._split.weights = None
        if self._readout:
            self._readout.resume_training()

    @torch.no_grad()
    def validate(self, *, is_trained: bool) -> Validation:
        """On the values or states that are held out, or else on those that were fitted."""
        fit = self._solved_without_held_out() if is_trained else self._fit()
        check = self._check(fit)
        fitted = fit.residuals() if fit.window or self._case.val_problem else check.others
        share = float(np.mean((self._all.spreads / self._all.sizes) ** 2))
        loss, train_loss = (
            float(np.log1p(share * np.mean(each**2))) for each in (check.held_out, fitted)
        )
        return Validation(loss, None, check.picture, dict(fit.constants), train_loss)

    @torch.no_grad()
    def _check(self, fit: Fit) -> _Check:
        if self._checked and self._checked.fit is fit:
            return self._checked
        own = on_all = fit.observing(self._all)
        held = self._is_held_out
        if (problem := self._case.val_problem) is not None:
            problem = problem.until(problem.t_train)
            own = replace(own, problem=problem, observations=_fine_solves(self._case, problem))
            held = np.zeros(len(own.observations), dtype=bool)
        shown, whole = held if held.any() else ~held, own.whole_residuals()
        residuals, picture = whole[shown], _picture(own, whole, shown)
        if own.window:
            try:
                windows = self._last_windows(own) if held.any() else None
                residuals = Residual(own, windows).values(own.theta)
            except BlowUpError:
                residuals = np.full(1, np.inf)
        self._checked = _Check(fit, on_all, residuals, whole[~held], picture)
        return self._checked

    def _last_windows(self, fit: Fit) -> Segments:
        states, times = np.arange(len(fit.problem.samples)), self._all.times[self._is_held_out]
        ends = np.full(len(states), 1 - 1e-9)
        return fit.experiment().windows(states, ends, len(np.unique(times)))

    def finish(self) -> FitReport:
        """The final fit, to all observations, and the guard's verdict on the fit before it."""
        fit, closure = self._solved_without_held_out(), self._simulator.closure
        check, given = self._check(fit), fit.as_given().observing(self._all)
        as_given = self._check(given).held_out
        if self._is_held_out.any():
            fit = check.on_all
            if closure is not None and READOUT not in fit.theta:
                self._split.weights = deepcopy(closure.state_dict())
                self._refine(closure)
                fit = replace(fit, closure=self._fit().closure)
            fit = solved(fit, complete=self._complete, is_near=True)
        self._solved = None
        now, kept, sources = self._settled(fit)
        if self._readout and READOUT in fit.theta:
            self._readout.set_readout(now.fit.theta[READOUT])
        given = given if np.array_equal(kept.index, self._all.index) else given.observing(kept)
        found = report(now, kept, misfit := given.error(), sources)
        if names := self._case.experiment_names:
            found.statistics["experiments"] = names
        before, after = fit.problem.points_by_axis, now.fit.problem.points_by_axis
        found.points = {} if after == before else after
        own = found.fit.get("segments", found.fit.get("closure" if closure else "direct", np.inf))
        is_held_out = bool(self._is_held_out.any() or self._case.val_problem)
        verdict = judge(check.held_out, as_given, (own, misfit), is_held_out=is_held_out)
        return replace(found, guard=verdict)

    def _settled(self, fit: Fit) -> tuple[Laplace, Observations, Sources | None]:
        """Also all values that are no outliers, of which a closure may have seen a sample."""
        if (every := self._case.all_observations) is None:
            return Laplace(fit), self._all, None
        is_whole, model = len(fit.observations) == len(self._all), self._case.noise_model
        now = settle(fit, self._every if is_whole else fit.observations, model)
        kept = now.fit.observations
        kept = kept if is_whole else self._all.without(fit.observations.without(kept))
        # A network's share of the uncertainty is unknown.
        return now, kept, Sources(every, self._every.without(kept), model, not fit.closure)

    def _fit(self) -> Fit:
        """With a copy of the closure as the optimiser left it."""
        fit = training_fit(
            self._simulator, self._case, self._constants, self._all.where(~self._is_held_out)
        )
        # Unknown fields bring their own multiple shooting.
        window = None if fit.fields else self._window
        return replace(
            fit,
            window=window,
            accelerator=self._device,
            processes=self._processes,
            history=self._history,
        )

    def _solved_without_held_out(self) -> Fit:
        if self._solved is None:
            fit = self._fit()
            if fit.closure and isinstance(network := fit.closure.function, nn.Module):
                network.load_state_dict(self._split.weights or network.state_dict())
                if readout := linear_readout(network):
                    readout.resume_training()
            self._solved = solved(fit, complete=self._complete)
        return self._solved

    @torch.enable_grad()
    def _refine(self, closure: nn.Module) -> None:
        """A few steps of L-BFGS on all observations, for a closure that least squares can't fit."""
        experiment, states = (
            Experiment(self._discrete, _by_size(self._all), self._simulator.stepping),
            len(self._discrete.problem.samples),
        )
        segments = experiment.whole()
        if self._window:
            count = max(states, self._case.batch_size)
            positions = np.linspace(1 - 1e-9, 0, count)
            segments = experiment.windows(np.arange(count) % states, positions, self._window)
        weights = [weight for weight in closure.parameters() if weight.requires_grad]
        start, latest = [weight.detach().clone() for weight in weights], np.inf

        @torch.no_grad()
        def move(step: np.ndarray) -> None:
            parts = torch.from_numpy(step).split([_reals(weight).numel() for weight in weights])
            for weight, first, part in zip(map(_reals, weights), start, parts, strict=True):
                weight.copy_(_reals(first) + part.view_as(weight).to(weight))

        def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal latest
            move(step)
            latest = finite(loss := self._misfit(segments)).item()
            # Not `backward`, which would wake the hooks that average gradients over devices.
            slopes = torch.autograd.grad(loss, weights, materialize_grads=True)
            return latest, np.concatenate([finite(_reals(slope)).ravel() for slope in slopes])

        def show() -> None:
            self._history.watch({"least_squares/misfit": float(np.sqrt(np.expm1(latest)))})

        step = np.zeros(sum(_reals(weight).numel() for weight in weights))
        with suppress(BlowUpError):
            value, slope = first = cost(step)
            # Polyak's step, which would take a linear loss to zero.
            length = value / (float(np.linalg.norm(slope)) + 1e-150) + 1e-150
            step = lbfgs(cost, first, _REFINEMENTS, length=length, on_step=show)
        move(self._processes.gather(step)[0])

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
        return segments.residuals(self._rollout).square().mean().log1p()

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
        seen = seen.where(seen.component < len(sizes))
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


def _by_size(seen: Observations) -> Observations:
    """The losses are relative errors, as the scores are."""
    return replace(seen, scales=seen.scales * seen.sizes / seen.spreads)


def _reals(weight: Tensor) -> Tensor:
    return torch.view_as_real(weight.resolve_conj()) if weight.is_complex() else weight


def _picture(fit: Fit, residuals: np.ndarray, shown: np.ndarray) -> Picture | None:
    """How far a whole trajectory misses the first state's first field."""
    seen = replace(fit.observations, values=residuals * fit.observations.scales).where(shown)
    seen = seen.where((seen.sample == seen.sample[0]) & (seen.component == seen.component[0]))
    if not np.isfinite((seen := seen.thinned(_PICTURED_VALUES)).values).all():
        return None
    names = ["t", *(axis.name for axis in fit.problem.axes)]
    title = f"model - observed {[*fit.problem.equation.quantities][seen.quantity[0]]}"
    coordinates = dict(zip(names, [seen.times, *seen.coordinates], strict=True))
    return Picture.of_points(title, seen.values, coordinates)
