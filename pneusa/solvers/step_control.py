"""Chooses the integrator and the steps.

Automatic steps are chosen on the way. After every four, one long step over the same time tells
their error (Richardson's estimate), at a quarter of their cost. Steps end on the outputs and on
the forcing's switches, and are never longer than the forcing's own features.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, pairwise

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError, InputError, warn
from pneusa.numerics.integrators import INTEGRATORS
from pneusa.problem.discretisation import Discretisation, State
from pneusa.progress import progress
from pneusa.solvers.error_measure import ASYMPTOTIC, ErrorMeasure
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import Forcing, Stability, is_rough
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import SLIVER, Stepping, TimeGrid, steps_for

_BLOCK = 4
_MAX_STEPS = 5_000_000
# The integrator is chosen on this many states.
_STATES = 16
# For a closure's even step: the loosest tolerance, and the fewest steps in the training time.
_EVEN_TOLERANCE, _FEWEST_EVEN_STEPS = 1e-3, 100


def with_integrator(discrete: Discretisation, initial: State, stepping: Stepping) -> Stepping:
    """ETDRK4 where treating L exactly doubles the stable step, or makes a given step stable."""
    if stepping.integrator:
        return stepping
    few = discrete.taking(range(min(_STATES, initial.shape[1]))), initial[:, :_STATES]
    explicit, exponential = (stable_step(*few, name) for name in ("rk4", "etdrk4"))
    is_unstable = stepping.is_given and _given_steps(discrete, stepping).strides.max() > explicit
    pays = exponential > (1.05 if is_unstable else 2) * explicit
    return replace(stepping, integrator="etdrk4" if pays else "rk4")


def stable_step(discrete: Discretisation, initial: State, integrator: str) -> float:
    """At the start, for the terms that the integrator treats explicitly."""
    stability = Stability(discrete, without_linear=INTEGRATORS[integrator].exponential)
    return stability(initial, discrete.problem.times[0])


@torch.no_grad()
def choose_time_grid(
    system: System, initial: State, stepping: Stepping, *, check: bool = True
) -> TimeGrid:
    """Steps for a system without a background. `check` warns of a given step that is too long."""
    discrete, times = system.discrete, system.discrete.problem.times
    stepping = with_integrator(discrete, initial, stepping)
    if not stepping.is_given and stepping.tolerance is not None:
        steps = March(system, initial, stepping, label="choosing the step")
        for _ in steps:
            pass
        return steps.time_grid()
    forcing = Forcing.of(discrete)
    if stepping.is_given:
        time_grid = _given_steps(discrete, stepping)
        if check:
            _check_given(discrete, initial, time_grid, forcing)
    else:
        stable = stable_step(discrete, initial, str(stepping.integrator))
        step = min(stable, np.diff(forcing.cuts).min(initial=np.inf))
        time_grid = replace(
            _given_steps(discrete, replace(stepping, step=min(step, 1e299))), stepping=stepping
        )
    nodes = np.union1d(time_grid.nodes, forcing.slivers)
    return TimeGrid(stepping, nodes, nodes.searchsorted(times))


def even_stepping(discrete: Discretisation, asked: Stepping) -> Stepping:
    """One even step for a closure's training and for its use, as it learns the step's error too."""
    initial, end = discrete.initial_state(), discrete.problem.t_train
    stepping = with_integrator(discrete, initial, asked)
    if stepping.is_given:
        return stepping
    whole = discrete.posing(replace(discrete.problem, times=np.array([0.0, end])))
    try:
        loose = stepping.loosened(_EVEN_TOLERANCE)
        longest = choose_time_grid(direct_system(whole), initial, loose).steps.min()
    except BlowUpError:
        longest = stable_step(discrete, initial, str(stepping.integrator)) / 4
    # The equation alone may be far smoother in time than what the closure adds.
    return replace(stepping, step=float(min(longest, end / _FEWEST_EVEN_STEPS)))


def _given_steps(discrete: Discretisation, stepping: Stepping) -> TimeGrid:
    times = discrete.problem.times
    counts = np.maximum(steps_for(np.diff(times), stepping.step or np.inf), stepping.substeps or 1)
    _check_count(float(counts.sum(dtype=float)), stepping)
    return TimeGrid.dividing(stepping, times, counts)


def _check_given(
    discrete: Discretisation, initial: State, time_grid: TimeGrid, forcing: Forcing
) -> None:
    longest, integrator = time_grid.strides.max(), time_grid.integrator
    # L may damp what the other terms would grow, so an exponential integrator has no sharp limit.
    if not integrator.exponential and longest > 1.1 * (
        stable := stable_step(discrete, initial, integrator.name)
    ):
        warn(
            f"A step of {longest:.3g} is unstable with {integrator.name}: the stable step is "
            f"{stable:.3g}. Pass that as --model.step, or leave the step to be chosen."
        )
    if (
        len(forcing.cuts)
        and longest > 2 * (cell := np.diff(forcing.cuts).min()) < np.ptp(forcing.cuts) / 4
    ):
        warn(
            f"A step of {longest:.3g} passes over the forcing, which changes within {cell:.3g}. "
            "Pass that as --model.step, or leave the step to be chosen."
        )


def _check_count(steps: float, stepping: Stepping) -> None:
    if steps > _MAX_STEPS:
        remedy = "fewer grid points, or give the stiff terms in data.linear"
        raise InputError(
            f"This would take {steps:.1e} time steps. Use a shorter data.t_end, "
            f"{'a larger --model.step, ' * stepping.is_given}{remedy}"
            f"{' and use etdrk4' * (stepping.integrator != 'etdrk4')}."
        )


class March:
    """A solve that chooses its steps as it goes. Iterating gives the state at each output.

    Each field's error is held to the tolerance relative to that field's own variation. No step
    depends on the solution after it. `fewest` is the least number of steps between two outputs.
    """

    def __init__(
        self,
        system: System,
        initial: State,
        stepping: Stepping,
        *,
        label: str | None = None,
        fewest: int = 1,
    ) -> None:
        self.stepping, self._label, self._fewest = stepping, label, fewest
        self._discrete = discrete = system.discrete
        reliable = INTEGRATORS[str(stepping.integrator)].reliable
        self._rollout = Rollout(system, replace(stepping, integrator=reliable.name, stride=1))
        self._samples, self._times = np.arange(initial.shape[1]), discrete.problem.times
        seen = system.closure.feature_map.inputs.values() if system.closure else ()
        self._forcing = Forcing.of(discrete, list(seen))
        self._stops = np.union1d(self._times, self._forcing.slivers)
        self._sliver = SLIVER * np.abs(self._times).max()
        self._span = discrete.problem.t_train - self._times[0]
        self._error = ErrorMeasure(discrete, initial, self._forcing)
        self._is_rough = bool(system.closure) or is_rough(discrete.equation)
        self._stability = None if reliable.exponential else Stability(discrete)
        self._initial, self._nodes = initial, [float(self._times[0])]
        # How many times the tolerance is allowed, once smaller steps have stopped helping.
        self._slack = 1.0
        # The errors of the latest blocks that had room to spare, and how many the step waits for.
        self._calm, self._patience = list[float](), 1

    def time_grid(self) -> TimeGrid:
        nodes = np.array(self._nodes)
        return TimeGrid(self.stepping, nodes, nodes.searchsorted(self._times))

    def __iter__(self) -> Iterator[State]:
        yield self._initial
        yield from progress(self._later_outputs(), self._label, len(self._times) - 1)

    def _later_outputs(self) -> Iterator[State]:
        rollout, outputs, nodes = self._rollout, set(self._times.tolist()), self._nodes
        values, state = self._initial, rollout.encode(self._initial.contiguous())
        limit, step, blocks = np.inf, self._span / _BLOCK, 0
        if not self._stability:
            few = self._discrete.taking(self._samples[:_STATES]), values[:, :_STATES]
            step = min(step, 8 * stable_step(*few, "etdrk4"))
        while (t := nodes[-1]) < self._times[-1]:
            if (stop := self._stops[self._stops.searchsorted(t, "right")]) - t <= self._sliver:
                block, states = [t, stop], [state]
            else:
                if self._stability and blocks % 4 == 0:
                    limit = self._stability(values, t)
                if blocks % 1024 == 0:
                    self._check_progress(min(limit, step) if blocks else limit)
                block, states, values, step = self._advance(t, state, min(step, limit))
                blocks += 1
            nodes += block[1:]
            state = states[-1]
            for node, reached in zip(block[1:], states, strict=True):
                if node in outputs:
                    yield values if reached is state else rollout.decode(reached)

    def _advance(
        self, t: float, state: Tensor, step: float
    ) -> tuple[list[float], list[Tensor], State, float]:
        """A block that meets the tolerance: its nodes, states and last values; the next step."""
        rollout, expected, stalls = self._rollout, np.inf, 0
        for attempt in count():
            block = self._plan(t, step)
            longest = max(b - a for a, b in pairwise(block))
            states = [state, *rollout.advance(state, np.array(block), self._samples).unbind(1)]
            rough = rollout.advance(state, np.array([t, block[-1]]), self._samples)[:, 0]
            values = rollout.decode(states[-1])
            difference = rollout.decode(rough - states[-1])
            # A field that sets out like t⁵ has the same relative error at any first step.
            error = self._error(values, difference, t, block[-1], spare_new=attempt > 3)
            error /= self._richardson(block) if error < ASYMPTOTIC else 1
            excess = error / (self._slack * self._allowed(t, block[-1]))
            can_stall = error < (1e-3 if self._is_rough else 100 * self._error.rounding)
            stalls = stalls + 1 if can_stall and excess > expected else 0
            if excess <= 2 or stalls == 2:
                break
            if longest < 100 * self._sliver:
                raise self._blow_up(t, longest)
            if self._error.ignores_more(values, t, block[-1]):
                expected = np.inf
                continue
            shrink = float(np.clip((0.5 / excess) ** 0.25, 0.2, 0.8))
            step, expected = longest * shrink, min(excess * shrink**1.5, 1e300)
        self._error.accept()
        self._relax(excess, t)
        return block, states[1:], values, self._next_step(step, longest, excess, shrunk=attempt > 0)

    def _relax(self, excess: float, t: float) -> None:
        """Where smaller steps have stopped helping, more error is allowed until it passes."""
        if excess > 2:
            self._slack *= 2 * excess
            if self._slack > 100 and self._is_rough:
                warn(
                    f"Near t = {t:.3g} smaller steps stop reducing the error, at about "
                    f"{self._slack * (self.stepping.tolerance or 0):.0e}: the solution is rough "
                    "or unresolved."
                )
        elif excess < 0.01:
            self._slack = max(1.0, self._slack / 2)

    def _next_step(self, step: float, longest: float, excess: float, *, shrunk: bool) -> float:
        """A change costs new weights, so the more often the step has shrunk, the later it grows."""
        if shrunk or 1 < excess <= 2:
            self._patience, self._calm = min(2 * self._patience, 16), []
            return step if shrunk else longest * (0.5 / excess) ** 0.25
        self._calm = [*self._calm, excess] if excess < 0.2 else []
        if len(self._calm) < self._patience and max(self._calm[-2:] or [1]) > 2e-3:
            return step
        worst, self._calm = max(*self._calm[-self._patience :], 1e-9), []
        self._patience = max(1, self._patience // 2)
        return max(step, longest * min((0.5 / worst) ** 0.25, 3))

    def _plan(self, t: float, step: float) -> list[float]:
        """The next few nodes. They never pass a switch."""
        block, stops, times, forcing = [t], self._stops, self._times, self._forcing
        while len(block) <= _BLOCK and (now := block[-1]) < stops[-1]:
            stop = float(stops[stops.searchsorted(now, "right")])
            if stop - now <= self._sliver:
                break
            after = times.searchsorted(now, "right")
            share = (times[after] - times[after - 1]) / self._fewest
            steps = steps_for(stop - now, min(step, share, forcing.longest_step(now)))
            block.append(stop if steps == 1 else now + (stop - now) / int(steps))
        # One step among much shorter ones would differ too little from the long one.
        while self._richardson(block) < 5:
            at = int(np.diff(block).argmax())
            block.insert(at + 1, (block[at] + block[at + 1]) / 2)
        return block

    def _richardson(self, block: list[float]) -> float:
        """How many times the block's error the long step differs from it, at fourth order."""
        whole = block[-1] - block[0]
        return 1 / sum(((b - a) / whole) ** 5 for a, b in pairwise(block)) - 1

    def _allowed(self, start: float, stop: float) -> float:
        """The block's share of the tolerance: by its time, or by its cells of the forcing."""
        forcing = self._forcing
        cells = (forcing.clock(stop) - forcing.clock(start)) / max(1, len(forcing.cuts) - 1)
        return (self.stepping.tolerance or 0) * max((stop - start) / self._span, cells, 1e-5)

    def _check_progress(self, step: float) -> None:
        left = (self._times[-1] - self._nodes[-1]) / step
        if left > _MAX_STEPS and self._error.growth > 100:
            raise self._blow_up(self._nodes[-1], step)
        # A fast transient may pass, so it is given some time.
        if len(self._nodes) == 1 or len(self._nodes) > 20_000:
            _check_count(left, self.stepping)

    def _blow_up(self, t: float, step: float) -> BlowUpError:
        dealias = "" if self._discrete.problem.dealias else " or --data.dealias true"
        return BlowUpError(
            f"The solution blows up near t = {t:.4g}, even with steps of {step:.2g}. Check the "
            f"signs in data.equations, lower data.t_end, or try more grid points{dealias}."
        )
