"""A solve that chooses its steps on the way.

It goes in blocks of a few steps. One long step over a block's last four tells their error
(Richardson's estimate). Unlike an embedded pair's, that is of the method's own order, and it sees
a forcing that depends on time alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, pairwise
from math import ceil

import numpy as np
import torch
from torch import Tensor

from pneusa.errors import BlowUpError, TooCostlyError, warn
from pneusa.numerics.dense_output import POINTS, interpolate, lagrange_stencils, stray
from pneusa.numerics.integrators import INTEGRATORS
from pneusa.problem.discretisation import State, Trajectory
from pneusa.progress import progress
from pneusa.solvers.error_measure import ASYMPTOTIC, ErrorMeasure
from pneusa.solvers.pace import CHECKED, LONGEST_BLOCK, Pace
from pneusa.solvers.rollout import Rollout, collect
from pneusa.solvers.scales import Forcing, is_rough
from pneusa.solvers.stability import StepLimit, stable_step
from pneusa.solvers.system import System
from pneusa.solvers.time_grid import MAX_STEPS, SLIVER, Stepping, TimeGrid, check_count
from pneusa.spaces.grid import LARGE

# A step passes over outputs only if it is this much longer than their spacing.
_WORTH_PASSING = 1.2
# Far past the stable step, noise grows faster in the steps than in the long one, which understates
# it. So a step that is this much longer than any before is also compared with its halves.
_LEAP = 1.3
# After a block that passed, this many times the allowed error is a sign of instability.
_UNSTABLE = 100


@dataclass
class Block:
    """Steps that were tried: their nodes, some of the encoded states, and the last one decoded."""

    nodes: list[float]
    states: dict[float, Tensor]
    values: State

    @property
    def checked(self) -> list[float]:
        return _checked(self.nodes)

    @property
    def longest(self) -> float:
        return max(b - a for a, b in pairwise(self.checked))


class March:
    """Iterating gives the encoded state at each output, and `solve` all of them on the grid.

    Each field's error is held to the tolerance relative to that field's own variation. Steps end
    on the forcing's switches, and are never longer than its features. No step depends on the
    solution after it.

    Args:
        dense: Let steps pass over outputs, where interpolating those meets the tolerance too.
        fewest: The least number of steps between two outputs.
        most: The number of steps in all beyond which it gives up.
    """

    def __init__(
        self,
        system: System,
        initial: State,
        stepping: Stepping,
        *,
        label: str | None = None,
        dense: bool = False,
        fewest: int = 1,
        most: float = np.inf,
    ) -> None:
        self.stepping, self._label, self._fewest, self._most = stepping, label, fewest, most
        self._discrete = discrete = system.discrete
        reliable = INTEGRATORS[str(stepping.integrator)].reliable
        self._rollout = Rollout(system, replace(stepping, integrator=reliable.name, stride=1))
        self.decode, self._tolerance = self._rollout.decode, stepping.tolerance or 0.0
        self._samples, self._times = np.arange(initial.shape[1]), discrete.problem.times
        seen = system.closure.feature_map.inputs.values() if system.closure else ()
        self._forcing = Forcing.of(discrete, list(seen))
        self._stops = np.union1d(self._times, self._forcing.slivers)
        self._sliver = SLIVER * np.abs(self._times).max()
        self._span = discrete.problem.t_train - self._times[0]
        self._error = ErrorMeasure(discrete, initial, self._forcing)
        self._is_rough = bool(system.closure) or is_rough(discrete.equation)
        is_explicit = not (reliable.exponential or reliable.splits)
        self._stability = StepLimit(discrete, reliable) if is_explicit else None
        self._is_dense = dense and stepping.stride == 1 and not self._is_rough
        self._is_dense &= not len(self._forcing.slivers)
        self._initial, self._nodes = initial, [float(self._times[0])]
        self._outputs = set(self._times.tolist())
        self._states = {self._nodes[0]: self._rollout.encode(initial.contiguous())}
        # The longest step that the outputs could be interpolated across.
        self._reach = 0.0
        # How many times the tolerance is allowed, once smaller steps have stopped helping.
        self._slack = 1.0
        # The longest step that is known to be stable.
        self._trusted = np.inf if is_explicit else 0.0
        is_forced = bool(len(self._forcing.cuts))
        self._pace = Pace(initial.numel(), is_forced=is_forced, is_rough=self._is_rough)

    def solve(self) -> Trajectory:
        return collect(self, len(self._times), self.decode)

    def time_grid(self) -> TimeGrid:
        """The steps that were taken."""
        return TimeGrid.through(self.stepping, np.array(self._nodes), self._times)

    def __iter__(self) -> Iterator[Tensor]:
        yield self._states[self._nodes[0]]
        yield from progress(self._later_outputs(), self._label, len(self._times) - 1)

    def _later_outputs(self) -> Iterator[Tensor]:
        times, given = self._times, 1
        for _ in self._blocks():
            known = self._states
            if self._is_dense:
                # An output waits for the nodes after it that it is interpolated from.
                nodes, is_over = np.array(list(known)), self._nodes[-1] == times[-1]
                last = nodes[-1] if is_over else nodes[-min(POINTS // 2, len(nodes))]
                due = times[given : times.searchsorted(last, "right")].tolist()
                if between := [t for t in due if t not in known]:
                    stencils = lagrange_stencils(nodes, np.array(between))
                    found = interpolate(torch.stack(list(known.values()), dim=1), stencils)
                    known = known | dict(zip(between, found.unbind(1), strict=True))
            else:
                due = times[given : times.searchsorted(self._nodes[-1], "right")].tolist()
            yield from (known[t] for t in due)
            given += len(due)
            self._states = dict(list(self._states.items())[-POINTS if self._is_dense else -1 :])

    def _blocks(self) -> Iterator[None]:
        """Adds a block's nodes and states at each turn."""
        nodes, values, limit, step = self._nodes, self._initial, np.inf, self._span / CHECKED
        if not self._stability:
            step = min(step, self._first_step())
        for turn in count():
            if (t := nodes[-1]) >= self._times[-1]:
                return
            if (stop := self._stops[self._stops.searchsorted(t, "right")]) - t <= self._sliver:
                block = Block([t, stop], {stop: self._states[t]}, values)
                self._pace.restart()
            else:
                if self._stability:
                    limit = self._stability(values, t, step, len(nodes) - 1)
                if turn % 64 == 0:
                    self._check_progress(min(limit, step) if turn else limit)
                block, step, attempts = self._advance(t, min(step, limit))
                if self._stability and attempts > 1:
                    self._stability.doubt()
            nodes += block.nodes[1:]
            self._states |= block.states
            values = block.values
            if len(nodes) > self._most:
                raise TooCostlyError(f"it takes more than {self._most:.0f} steps")
            yield

    def _first_step(self) -> float:
        """For an exponential integrator. A large state guesses, as a probe costs several steps."""
        rollout, start = self._rollout, self._nodes[0]
        if rollout.integrator.exponential and self._initial.numel() > LARGE:
            state = self._states[start]
            rate = rollout.rate(state, rollout.rate.evaluator.drive_at(start))
            if 0 < (guess := 0.1 * float(state.norm() / rate.norm())) < np.inf:
                return guess
        stable = stable_step(self._discrete, self._initial, rollout.integrator.name, roughly=True)
        self._trusted = stable / _LEAP
        self._watch_stability(stable)
        return 8 * stable

    def _watch_stability(self, step: float) -> None:
        """Where L does little within a step, ETDRK4's limit is as sharp as an explicit method's."""
        rollout = self._rollout
        if rollout.integrator.exponential and not self._stability and step < np.inf:
            damping = float(rollout.linear().symbol.abs().max())
            if damping * step < 1:
                self._stability = StepLimit(self._discrete, rollout.integrator, damping)

    def _advance(self, t: float, step: float) -> tuple[Block, float, int]:
        """A block that meets the tolerance, the next step, and the number of attempts."""
        expected, stalls = np.inf, 0
        for attempt in count(1):
            # A field that sets out like t⁵ has the same relative error at any first step.
            block, error = self._try(self._plan(t, step), spare_new=attempt > 4)
            start, stop = block.checked[0], block.nodes[-1]
            excess = error / (self._slack * self._allowed(start, stop))
            can_stall = error < (1e-3 if self._is_rough else 100 * self._error.rounding)
            stalls = stalls + 1 if can_stall and excess > expected else 0
            if excess <= 2 or stalls == 2:
                if self._interpolates(block, step):
                    break
                continue
            self._pace.length = CHECKED
            if attempt == 1 and excess > _UNSTABLE and len(self._nodes) > 1:
                self._watch_stability(block.longest / 2)
            if attempt == 1 and not self._stability:
                self._pace.avoid(block.longest)
            if block.longest < 100 * self._sliver:
                raise self._blow_up(t, block.longest)
            if attempt > 1 and self._error.ignores_more(block.values, start, stop):
                expected = np.inf
                continue
            shrink = float(np.clip((0.5 / excess) ** 0.25, 0.2, 0.8))
            step, expected = block.longest * shrink, min(excess * shrink**1.5, 1e300)
        self._error.accept()
        self._relax(excess, t)
        self._trusted = max(self._trusted, block.longest)
        return (
            block,
            self._pace.after(step, block.longest, excess, shrunk=expected < np.inf),
            attempt,
        )

    def _try(self, nodes: list[float], *, spare_new: bool) -> tuple[Block, float]:
        """The block with these nodes, and the relative error of its last steps."""
        rollout, first = self._rollout, self._states[nodes[0]]
        rollout.steps_ahead = (self._times[-1] - nodes[-1]) / np.diff(nodes).max()
        if is_long := len(nodes) > LONGEST_BLOCK + 1:
            every = rollout.advance(first, np.array(nodes), self._samples)
            if (even := _even_steps(every, nodes)) < len(nodes) - 1:
                nodes, self._pace.length = nodes[: even + 1], max(CHECKED, even // 2)
        checked = _checked(nodes)
        wanted = self._outputs.intersection(nodes) | {checked[0], *nodes[-2:]}
        keep = [at for at, node in enumerate(nodes[1:], 1) if self._is_dense or node in wanted]
        if is_long:
            # A copy, as a view would keep all the others in memory.
            reached = (every if self._is_dense else every[:, np.subtract(keep, 1)]).unbind(1)
            reached = reached[: len(keep)]
        else:
            reached = rollout.advance(first, np.array(nodes), self._samples, keep).unbind(1)
        states = {nodes[at]: state for at, state in zip(keep, reached, strict=True)}
        span = np.array([checked[0], checked[-1]])
        long = rollout.advance(states.get(checked[0], first), span, self._samples)[:, 0]
        values, difference = self.decode(reached[-1]), self.decode(long - reached[-1])
        error = self._error(values, difference, *span, spare_new=spare_new)
        error /= richardson(checked) if error < ASYMPTOTIC else 1
        block = Block(nodes, states, values)
        if block.longest > _LEAP * self._trusted and error <= 2 * self._slack * self._allowed(
            *span
        ):
            halves = np.linspace(nodes[-2], nodes[-1], 3)
            better = rollout.advance(states[nodes[-2]], halves, self._samples)[:, -1]
            difference = self.decode(better - reached[-1])
            error = max(error, self._error(values, difference, *span, spare_new=spare_new))
        return block, error

    def _interpolates(self, block: Block, step: float) -> bool:
        """Whether the outputs that a block passes can be interpolated. It adjusts the reach."""
        start, stop = block.nodes[0], block.nodes[-1]
        within = self._times[slice(*self._times.searchsorted([start, stop]))]
        passes = not set(within.tolist()) <= {*block.nodes}
        known = list((self._states | block.states).items())[-POINTS - 1 :]
        may_pass = step > _WORTH_PASSING * self._spacing(start) and self._is_dense
        if len(known) <= POINTS or not (passes or may_pass):
            return True
        error = self._error.of_output(self.decode(stray(*zip(*known, strict=True))))
        excess = max(error / self._tolerance, 1e-9)
        if not 0.05 < excess <= 1:
            self._reach = block.longest * min((0.3 / excess) ** (1 / POINTS), 2)
        return excess <= 2 or not passes

    def _relax(self, excess: float, t: float) -> None:
        """Where smaller steps have stopped helping, more error is allowed until it passes."""
        if excess > 2:
            self._slack *= 2 * excess
            if self._slack > 100 and self._is_rough:
                warn(
                    f"Near t = {t:.3g} smaller steps stop reducing the error, at about "
                    f"{self._slack * self._tolerance:.0e}: the solution is rough or unresolved."
                )
        elif excess < 0.01:
            self._slack = max(1.0, self._slack / 2)

    def _plan(self, t: float, step: float) -> list[float]:
        """The next few nodes. They never pass a switch."""
        nodes, stops, forcing = [t], self._stops, self._forcing
        first_cell = forcing.longest_step(t)
        while len(nodes) <= self._pace.length and (now := nodes[-1]) < stops[-1]:
            stop = float(stops[stops.searchsorted(now, "right")])
            if stop - now <= self._sliver:
                break
            cell, spacing = forcing.longest_step(now), self._spacing(now)
            if cell != first_cell:
                # Something sets in, so every step is checked.
                nodes = nodes[: CHECKED + 1]
                if len(nodes) > CHECKED:
                    break
                self._pace.length = CHECKED
            h = min(step, cell)
            if (free := min(h, self._reach)) > _WORTH_PASSING * spacing:
                h, stop = free, float(stops[-1])
            else:
                h = min(h, spacing / self._fewest)
            steps = ceil((stop - now) / h * (1 - 1e-9)) or 1
            at_once = min(steps, 1 if len(forcing.cuts) else self._pace.length + 1 - len(nodes))
            new = now + (stop - now) / steps * np.arange(1, at_once + 1)
            # An output that a node misses only by rounding becomes that node.
            near = stops[:-1].searchsorted(new - self._sliver)
            nodes += np.where(stops[near] - new <= self._sliver, stops[near], new).tolist()
        # One step among much shorter ones would differ too little from the long one.
        while richardson(checked := _checked(nodes)) < 5:
            at = int(np.diff(checked).argmax()) + len(nodes) - len(checked)
            nodes.insert(at + 1, (nodes[at] + nodes[at + 1]) / 2)
        return nodes

    def _spacing(self, t: float) -> float:
        after = self._times.searchsorted(t, "right")
        return self._times[after] - self._times[after - 1]

    def _allowed(self, start: float, stop: float) -> float:
        """Some steps' share of the tolerance: by their time, or by their cells of the forcing."""
        forcing = self._forcing
        cells = (forcing.clock(stop) - forcing.clock(start)) / max(1, len(forcing.cuts) - 1)
        share = max((stop - start) / self._span, cells, 1e-5)
        # Far below a step's own rounding, the estimate is noise, and shorter steps only add to it.
        return max(self._tolerance * share, self._error.rounding / 10)

    def _check_progress(self, step: float) -> None:
        left = (self._times[-1] - self._nodes[-1]) / step
        if left > MAX_STEPS and self._error.growth > 100:
            raise self._blow_up(self._nodes[-1], step)
        if len(self._nodes) == 1 and left > self._most:
            raise TooCostlyError(f"it takes {left:.0f} steps")
        # A fast transient may pass, so it is given some time.
        if len(self._nodes) == 1 or len(self._nodes) > 20_000:
            check_count(left, self.stepping)

    def _blow_up(self, t: float, step: float) -> BlowUpError:
        dealias = "" if self._discrete.problem.dealias else " or --data.dealias true"
        return BlowUpError(
            f"The solution blows up near t = {t:.4g}, even with steps of {step:.2g}. Check the "
            f"signs in data.equations, lower data.t_end, or try more grid points{dealias}."
        )


def _checked(nodes: list[float]) -> list[float]:
    """Those of a block's last steps; all if a step was split to make them alike."""
    return nodes if len(nodes) <= 2 * CHECKED else nodes[-CHECKED - 1 :]


def _even_steps(states: Trajectory, nodes: list[float]) -> int:
    """The most steps in which no field of any sample changes much faster than at either end.

    The block before was checked where this one starts. `states` are at every node but the first.
    """
    ends = np.arange((len(nodes) - 2) % CHECKED + 1, len(nodes), CHECKED)
    some = states[:, ends[0] - 1 :: CHECKED]
    pairs = torch.view_as_real(some) if some.is_complex() else some
    changes = torch.linalg.vector_norm(pairs.diff(dim=1).flatten(3), dim=3).cpu().numpy()
    speeds = changes / np.diff(np.take(nodes, ends))[:, None]
    is_even = np.maximum.accumulate(speeds, axis=1) <= 1.5 * np.maximum(speeds, speeds[:, :1])
    for steps in ends[1:][is_even.all(axis=(0, 2))][::-1].tolist():
        if steps >= 2 * CHECKED and richardson(_checked(nodes[: steps + 1])) >= 5:
            return int(steps)
    return CHECKED


def richardson(nodes: list[float]) -> float:
    """How many times these steps' error one long step differs from them, at fourth order."""
    whole = nodes[-1] - nodes[0]
    return 1 / sum(((b - a) / whole) ** 5 for a, b in pairwise(nodes)) - 1
