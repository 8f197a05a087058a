"""A least-squares problem, and its residual as a pure function of θ."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
import torch
from torch import Tensor, nn

from pneusa.equations.operators import TIME, degree
from pneusa.equations.scanning import SWITCHES
from pneusa.errors import BlowUpError
from pneusa.inverse.estimate import READOUT, Constants, Estimate, Theta
from pneusa.inverse.fields import Restart, UnknownField
from pneusa.inverse.history import History, digest
from pneusa.inverse.noise import root_mean_square
from pneusa.inverse.readout import ReadOut
from pneusa.inverse.segments import Experiment, Segments
from pneusa.machine.sharing import ALONE, ProcessGroup
from pneusa.networks.local import linear_readout
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.experiments import owner
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.problem.unknowns import Prior
from pneusa.solvers.closure import ClosureTerm
from pneusa.solvers.conditioning import why_double
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid
from pneusa.spaces.bases import CPU
from pneusa.values import is_live

# The loosest tolerance of the steps. Single precision serves down to a misfit of this size.
ROUGH = 1e-3
# The standard errors by which the steps' error may move an unknown at worst.
_TIME_BIAS = 0.3
# The values of the states that are solved at once, beyond which they leave the cache.
_PART_VALUES = 2**17
# Weights × grid values × steps that one Jacobian of windows aims for.
WINDOWS_WORK = 3e7


@dataclass(frozen=True, eq=False)
class Fit:
    """A problem, its observations, and the estimate that has been reached.

    Attributes:
        held: The keys of θ that stay as they are.
        readout_prior: The centre and the widths of θ[READOUT], if there is one.
        window: The intervals in a window that starts from an observed state; None for none.
        cutoff: The frequency above which the residuals of records are left out.
        fewest_steps: See `Experiment`.
        strictness: How many times as accurate its steps are as the misfit would ask.
        accelerator: Where a fit that is too large for a dense Jacobian runs.
    """

    problem: Problem
    observations: Observations
    stepping: Stepping
    estimate: Estimate
    priors: Mapping[str, Prior] = field(default_factory=dict)
    held: frozenset[str] = frozenset()
    closure: ClosureTerm | None = None
    readout_prior: tuple[np.ndarray, np.ndarray] | None = None
    window: int | None = None
    cutoff: float | None = None
    fewest_steps: int | None = None
    strictness: float = 1.0
    dtype: torch.dtype = torch.float64
    device: torch.device = CPU
    accelerator: torch.device = CPU
    processes: ProcessGroup = ALONE
    history: History = field(default_factory=History)

    @classmethod
    def of(
        cls,
        problem: Problem,
        seen: Observations,
        stepping: Stepping,
        priors: Mapping[str, Prior] | None = None,
    ) -> "Fit":
        """Of all that the problem names as unknown, from the given values."""
        priors = priors or {}
        return cls(problem, seen, stepping, Estimate.start(problem, seen, priors), priors)

    @property
    def theta(self) -> Theta:
        return self.estimate.theta

    @property
    def constants(self) -> Constants:
        """Those that are not held."""
        return {n: v for n, v in self.estimate.constants.items() if n not in self.held}

    @property
    def fields(self) -> list[UnknownField]:
        """Those that are not held."""
        return [own for own in self.estimate.fields if own.key not in self.held]

    @property
    def parameters(self) -> list[str]:
        """The keys of the constants and of the readout, unless they are held."""
        return [*self.constants, *({READOUT} & self.theta.keys() - self.held)]

    @property
    def has_fields_in_space(self) -> bool:
        """Whether any that is not held is no function."""
        return any(not own.domain for own in self.fields)

    def at(self, estimate: Estimate) -> "Fit":
        return self if estimate is self.estimate else replace(self, estimate=estimate)

    def moved(self, theta: Theta, residuals: np.ndarray) -> "Fit":
        return self.at(replace(self.estimate.at(theta), misfit=root_mean_square(residuals)))

    def observing(self, seen: Observations) -> "Fit":
        return self if seen is self.observations else replace(self, observations=seen)

    def holding(self, *keys: str) -> "Fit":
        return replace(self, held=self.held | set(keys))

    def holding_fields(self) -> "Fit":
        return self.holding(*(own.key for own in self.fields))

    def divided(self, restarts: Mapping[float, Restart]) -> "Fit":
        """Multiple shooting: a segment starts at each of these times, from an unknown state."""
        return self.at(self.estimate.divided(restarts, self.problem, self.observations))

    def as_given(self) -> "Fit":
        """With nothing learned."""
        estimate = Estimate({}).with_constants(self.problem.equation.unknowns)
        return replace(self, estimate=estimate, closure=None)

    def without_closure(self) -> "Fit":
        theta = {key: value for key, value in self.theta.items() if key != READOUT}
        return replace(self, estimate=replace(self.estimate, theta=theta), closure=None)

    @cached_property
    @torch.no_grad()
    def evaluated(self) -> tuple["Residual", np.ndarray]:
        """The residual on a plan that suits its size, and its values at θ."""
        model = self.for_misfit(self.estimate.misfit)
        while True:
            values = (residual := Residual(model)).values(self.theta)
            finer = self.for_misfit(root_mean_square(values))
            if not finer.is_finer_than(model):
                return residual, values
            model = finer

    def residuals(self) -> np.ndarray:
        """They are infinite after a blow-up."""
        try:
            return self.evaluated[1]
        except BlowUpError:
            return np.full(len(self.observations), np.inf)

    def whole_residuals(self) -> np.ndarray:
        """Those of whole trajectories and not of windows."""
        return (replace(self, window=None) if self.window else self).residuals()

    def misfit(self) -> float:
        """The weighted error on the observations, as a share of their spread."""
        return root_mean_square(self.whole_residuals())

    def error(self) -> float:
        """The relative ℓ2 error on them, in which each quantity counts the same."""
        seen = self.observations
        return root_mean_square(self.whole_residuals() * seen.scales / seen.sizes)

    def on(self, others: Observations) -> "Residual":
        """For other values than the fitted ones, as accurately. The last row is none of them."""
        seen, model = self.observations, self.evaluated[0].fit
        # Values at the start alone would give no steps.
        first = seen.where(np.flatnonzero(seen.times > 0)[[seen.after_start().times.argmin()]])
        return Residual(replace(model, observations=others.joining(first), window=None))

    def for_misfit(self, misfit: float) -> "Fit":
        """With no more steps or digits than would show in the result.

        A change δ in n residuals of the size σ moves an unknown by √n δ/σ standard errors at most.
        """
        tolerance = min(ROUGH, _TIME_BIAS * misfit / np.sqrt(len(self.observations)))
        tolerance /= self.strictness
        is_loosened = not self.stepping.is_given
        model = replace(self, stepping=self.stepping.loosened(tolerance)) if is_loosened else self
        return model.in_single_precision() if self.is_costly and misfit > ROUGH else model

    def is_finer_than(self, other: "Fit") -> bool:
        ours, theirs = (fit.stepping.tolerance or 1.0 for fit in (self, other))
        return ours < theirs / 2 or self.dtype.itemsize > other.dtype.itemsize

    def in_single_precision(self) -> "Fit":
        """If that can hold the problem."""
        first = self.first_states(self.theta)[:, : len(self.problem.samples)]
        is_held = not self.closure and not why_double(self.system(self.theta).discrete, first)
        return replace(self, dtype=torch.float32) if is_held else self

    @property
    def is_linear(self) -> bool:
        """Whether only the initial state of a linear equation is unknown, which has one minimum."""
        equation, fields = self.problem.equation, self.fields
        is_bent = any(f.component is None or np.isfinite(f.given.bounds).any() for f in fields)
        if self.parameters or self.closure or is_bent:
            return False
        observed = (equation.parts[at] for at in np.unique(self.observations.component))
        return all(degree(part, equation.state) <= 1 for part in (*equation.rates, *observed))

    @property
    def has_moving_switch(self) -> bool:
        """Whether the time of a jump or a kink depends on θ, so that each θ needs its own plan."""
        switches = (node for rate in self.problem.equation.rates for node in rate.atoms(*SWITCHES))
        names = {s.name for node in switches if node.has(TIME) for s in node.free_symbols}
        return any(owner(name)[0] in names for name in self.constants)

    @property
    def segment_count(self) -> int:
        return len(self.estimate.starts) * len(self.problem.samples)

    @property
    def state_size(self) -> int:
        """The values in one segment's state."""
        return len(self.problem.equation.state) * prod(self.problem.points)

    @property
    def is_costly(self) -> bool:
        """Whether it has unknown fields, and states that overflow a processor's cache."""
        return bool(self.estimate.fields) and self.segment_count * self.state_size > _PART_VALUES

    def shares(self) -> list[np.ndarray]:
        """The observed samples, in parts that are solved one after another."""
        samples = np.unique(self.observations.sample)
        if self.device.type != "cpu" or not self.is_costly:
            return [samples]
        each = max(1, _PART_VALUES // (len(self.estimate.starts) * self.state_size))
        return np.array_split(samples, -(-len(samples) // each))

    def first_part(self) -> tuple["Fit", np.ndarray]:
        """With the observations of the first of the `shares`, and which those are."""
        rows = np.isin(self.observations.sample, self.shares()[0])
        return replace(self, observations=self.observations.where(rows)), rows

    def system(self, theta: Theta) -> System:
        problem, closure = self.estimate.at(theta).applied(self.problem), self.closure
        if closure and READOUT in theta and (network := linear_readout(closure.function)):
            readout = theta[READOUT]
            closure = replace(closure, function=ReadOut(network, readout, is_live(readout)))
        return direct_system(Discretisation(problem, self.dtype, self.device)).closed_by(closure)

    def first_states(self, theta: Theta) -> State:
        """Where each segment starts."""
        estimate = self.estimate.at(theta)
        discrete = Discretisation(estimate.applied(self.problem), self.dtype, self.device)
        states = estimate.first_states(self.problem).to(self.device, self.dtype)
        return discrete.projection(self.problem.modes)(states)

    def experiment(self) -> Experiment:
        return Experiment(
            self.system(self.theta).discrete,
            self.observations,
            self.stepping,
            initial=self.first_states(self.theta),
            starts=self.estimate.starts,
            fewest_steps=self.fewest_steps,
            plans=self.history.plans,
        )

    def digest(self, *options: object) -> str:
        """A hash of all that a minimisation from here depends on."""
        network = self.closure and self.closure.function
        weights = network.state_dict().values() if isinstance(network, nn.Module) else ()
        settings = (
            *(self.problem.fingerprint(), self.stepping, self.priors, sorted(self.held)),
            *(list(self.theta), self.estimate.starts.tolist(), self.window, self.cutoff, options),
            *(self.strictness, [f.domain.ranges.tolist() for f in self.fields if f.domain]),
        )
        tensors = (part.numpy() for part in (*self.theta.values(), *weights))
        return digest(settings, (*vars(self.observations).values(), *tensors))


class Residual:
    """θ ↦ (model − observed) / its scale: a pure function, on the plan made at `fit.theta`.

    Args:
        segments: What to compare in place of the fit's own.

    Attributes:
        parts: What is solved at once, each with the rows of the residual that it gives.
    """

    @torch.no_grad()
    def __init__(self, fit: Fit, segments: Segments | None = None) -> None:
        self.fit = fit
        self.parts: list[tuple[np.ndarray | slice, Segments]]
        if segments or fit.window:
            self.parts = [(slice(None), segments or self._windows())]
            return
        experiment, samples = fit.experiment(), fit.observations.sample
        self.parts = [
            (np.isin(samples, own), experiment.whole(own, cutoff=fit.cutoff))
            for own in fit.shares()
        ]

    def _windows(self) -> Segments:
        fit, experiment = self.fit, self.fit.experiment()
        assert fit.window
        one = experiment.windows(np.zeros(1, int), np.zeros(1), fit.window)
        unknowns = sum(value.numel() for value in fit.theta.values())
        count = int(np.clip(WINDOWS_WORK / (one.work * max(1, unknowns)), 32, 256))
        samples, positions = np.arange(count) % len(fit.problem.samples), np.arange(count) + 0.5
        return experiment.windows(samples, positions / count, fit.window)

    @property
    def work(self) -> float:
        """Grid values × steps, of which one in single precision counts half."""
        return sum(segments.work for _, segments in self.parts) * self.fit.dtype.itemsize / 8

    @property
    def time_grid(self) -> TimeGrid:
        return self.parts[0][1].time_grid

    def part(self, segments: Segments, theta: Theta) -> Tensor:
        """Derivatives of either mode reach θ."""
        fit, system = self.fit, self.fit.system(theta)
        if segments.numbers is not None:
            segments = replace(segments, initial=fit.first_states(theta)[:, segments.numbers])
        return segments.residuals(Rollout(system, segments.time_grid.stepping))

    def joined(self, parts: list[np.ndarray]) -> np.ndarray:
        """The parts' rows in their places, along the last dimension."""
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((*parts[0].shape[:-1], len(self.fit.observations)), parts[0].dtype)
        for (rows, _), part in zip(self.parts, parts, strict=True):
            whole[..., rows] = part
        return whole

    @torch.no_grad()
    def values(self, theta: Theta) -> np.ndarray:
        return self.joined([finite(self.part(segments, theta)) for _, segments in self.parts])

    @torch.no_grad()
    def with_given_start(self, values: np.ndarray) -> np.ndarray:
        """Its `values` at the fit's θ, with those at t = 0 of the state before its projection."""
        fit, discrete = self.fit, self.fit.system(self.fit.theta).discrete
        if fit.estimate.initial or (state := discrete.given_state()) is None:
            return values
        parts = []
        for _, own in self.parts:
            states = state[:, None, own.samples].expand(
                -1, len(own.time_grid.outputs), *[-1] * (state.dim() - 1)
            )
            parts.append(finite(own.compare(discrete, states)))
        return np.where(fit.observations.times == 0, self.joined(parts), values)

    def and_halved(self) -> Iterator["Residual"]:
        """This one, and then one on half its steps if stability may have chosen those."""
        yield self
        integrator = self.time_grid.integrator
        if not (self.fit.stepping.is_given or integrator.splits or integrator.implicit):
            other = copy(self)
            other.parts = [(r, replace(s, time_grid=s.time_grid.halved())) for r, s in self.parts]
            yield other

    def for_theta(self, theta: Theta) -> "Residual":
        """This one, unless its plan can't serve that θ."""
        fit = self.fit
        return Residual(fit.at(fit.estimate.at(theta))) if fit.has_moving_switch else self


def finite(values: Tensor) -> np.ndarray:
    found = values.detach().cpu().double().numpy()
    if not max(found.max(initial=0), -found.min(initial=0)) < 1e100:
        raise BlowUpError("The solution blew up while it was being fitted.")
    return found
