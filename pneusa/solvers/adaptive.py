"""A solve that chooses its steps on the way."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.operators import Nonlocal
from pneusa.errors import BlowUpError, TooCostlyError
from pneusa.problem.discretisation import State, Trajectory
from pneusa.problem.spectra import STEPS_PER_LOOK, Watch
from pneusa.progress import progress
from pneusa.solvers.error_ratio import ErrorRatio
from pneusa.solvers.multistep import MultistepEstimator
from pneusa.solvers.rollout import Rollout, collect
from pneusa.solvers.scales import Forcing, is_rough, noise_like
from pneusa.solvers.stability import StepLimit, stable_step
from pneusa.solvers.stiffness import step_costs
from pneusa.solvers.system import System
from pneusa.solvers.time_grid import MAX_STEPS, SLIVER, Stepping, TimeGrid, check_count
from pneusa.stepping.controller import Controller, Proposal
from pneusa.stepping.estimators import ORDER, WINDOW, Block, Estimator, StepDoubling, longest
from pneusa.stepping.integrators import INTEGRATORS, Seulex
from pneusa.stepping.outputs import DenseOutput, Outputs
from pneusa.stepping.schedules import Breakpoints, Cells, lay_nodes
from pneusa.stepping.tangents import dual, stacked

# A block's states hold about this many values at most, unless that is under three checks' steps.
_BLOCK_VALUES = 2**20
# In a smaller state, judging the steps costs more than their rates do.
_MULTISTEP_VALUES = 2**12
# A fast transient has this many steps to pass, before its step is taken to be the whole solve's.
_TRANSIENT_STEPS = 20_000
# Steps that dwindle while the solution has grown this much mean a blow-up.
_RUNAWAY = 100
# The cost of deriving a Jacobian, as `step_costs` counts. A challenge is made if the rest of the
# solve costs so many challenges, and at the very start if it costs the third figure.
_SET_UP, _WORTH, _HOPELESS = 20_000, 4, 100


class _Stiff(Exception):
    """Ends the solve with a provisional integrator."""


class AdaptiveSolver:
    """Iterating gives the encoded state at each output, and `solve` all of them on the grid.

    A `Controller` asks for a step, schedules lay the nodes of a block, an `Estimator` takes it,
    and an `ErrorRatio` judges it. No step depends on the solution after it.

    If the initial state or the system holds dual tensors, the steps resolve the tangent too, and
    the outputs are dual.

    A provisional integrator that needs many steps is challenged: the stiff one tries a few, long
    enough to halve the cost. If those pass, it starts again and gives the remaining outputs.

    Args:
        dense: Let steps pass over outputs, where interpolating those meets the tolerance too.
        multistep: Allow Adams's steps, if the integrator was chosen. They suit this system alone.
        fewest: The least number of steps between two outputs.
        most: The number of steps in all beyond which it gives up.
        watch: Is shown the initial state, and some states of each block.
    """

    def __init__(
        self,
        system: System,
        initial: State,
        stepping: Stepping,
        *,
        label: str | None = None,
        dense: bool = False,
        multistep: bool = False,
        fewest: int = 1,
        most: float = np.inf,
        watch: Watch | None = None,
    ) -> None:
        self._watch, self._system = watch, system
        options = {"label": label, "dense": dense, "fewest": fewest, "watch": watch}
        stiff = replace(stepping, integrator=Seulex.name, is_provisional=False)
        self._restart = partial(type(self), system, initial, stiff, **options)  # type: ignore[arg-type]
        # The solver that is at work.
        self._active = self
        self.stepping, self._label, self._most = stepping, label, most
        self._discrete = discrete = system.discrete
        integrator = INTEGRATORS[str(stepping.integrator)].reliable
        self._rollout = Rollout(system, replace(stepping, integrator=integrator.name, stride=1))
        self.decode, self._samples = self._rollout.decode, np.arange(initial.shape[1])
        self._initial = self._rollout.encode(stacked(initial).contiguous())
        self._times: list[float] = discrete.problem.times.tolist()
        self._nodes, self._gap = self._times[:1], SLIVER * max(map(abs, self._times))

        seen = system.closure.feature_map.inputs.values() if system.closure else ()
        self.forcing = forcing = Forcing.of(discrete, list(seen))
        rough = bool(system.closure) or is_rough(discrete.equation)
        dense &= stepping.stride == 1 and not rough and not len(forcing.breakpoints)
        self._outputs = Outputs(self._times, fewest)
        if dense:
            self._outputs = DenseOutput(self._times, self._initial, lambda d: self._ratio.output(d))
        self._breakpoints = Breakpoints(self._outputs, forcing.breakpoints.tolist())
        self._schedule = Cells(self._breakpoints, forcing.cuts.tolist())

        # The stable step of the terms that the integrator treats explicitly, when last probed.
        self._stable = np.inf
        self._estimator: Estimator = StepDoubling(self._advance, self._nudge, lambda: self._stable)
        self._ratio = ErrorRatio(
            discrete,
            initial,
            forcing,
            tolerance=stepping.tolerance or 0.0,
            decode=self.decode,
            cells=self._schedule,
            refine=self._estimator if rough else None,
            stiff=integrator.implicit,
        )
        is_smooth = not rough and not len(forcing.breakpoints) and stepping.stride == 1
        if self._rollout.suits_adams and is_smooth:
            # Beside dispersive waves, Adams's steps have to be short.
            pays = initial.numel() >= _MULTISTEP_VALUES
            pays = pays and not self._rollout.linear().symbol.is_complex()
            if integrator.multistep or (multistep and pays and stepping.is_provisional):
                self._estimator = MultistepEstimator(self._rollout, self._estimator, self._samples)
        # At a kink, the last steps of a block say nothing of the others.
        steps = WINDOW if rough else max(_BLOCK_VALUES // initial.numel(), 3 * WINDOW)
        steps = min(steps, Controller.max_steps)
        self._controller = Controller(order=ORDER, min_steps=WINDOW, max_steps=steps)
        is_limited = not (integrator.splits or integrator.implicit)
        self._limit = StepLimit(discrete, integrator) if is_limited else None
        usual, costly = step_costs(initial, steps, refactorises=self._rollout.refactorises)
        # In our own steps: what a stiff one costs, what a challenge does, and all that were tried.
        self._dearer, self._challenge = costly / usual, (_SET_UP + 2 * WINDOW * costly) / usual
        self._spent, self._due = 0, self._challenge if stepping.is_provisional else np.inf

    def solve(self) -> Trajectory:
        return collect(self, len(self._times), self.decode)

    def time_grid(self) -> TimeGrid:
        """The steps that were taken."""
        active = self._active
        found = TimeGrid.through(active.stepping, np.array(active._nodes), np.array(self._times))
        is_named = INTEGRATORS[str(active.stepping.integrator)].multistep
        until = getattr(active._estimator, "until", -np.inf if is_named else None)
        return replace(found, multistep_until=until)

    @property
    def ratios(self) -> np.ndarray:
        """Each sample's error ratio in the latest block. The largest sets the step."""
        return self._active._ratio.by_sample

    @property
    def steps_taken(self) -> int:
        return len(self._active._nodes) - 1

    @property
    def steps_left(self) -> float:
        """Were they as long as the latest ones."""
        return self._active._rollout.steps_ahead

    def __iter__(self) -> Iterator[Tensor]:
        self._show(self._times[:1], self._initial[:, None])
        yield dual(self._initial, len(self._samples))
        later = (state for block in self._blocks() for state in self._outputs.take(block))
        given = 1
        try:
            for state in progress(later, self._label, len(self._times) - 1):
                yield dual(state, len(self._samples))
                given += 1
        except _Stiff:
            self._active = self._restart(most=self._most / max(self._dearer, 1))
        if self._active is not self:
            yield from map(self._rollout.encode, islice(self._active, given, None))

    def _blocks(self) -> Iterator[Block]:
        state, nodes = self._initial, self._nodes
        proposal = self._controller.start(self._first_step())
        while (t := nodes[-1]) < self._times[-1]:
            if (stop := self._schedule(t, proposal.step).stop) - t <= self._gap:
                # Only the time crosses a jump, and what came before it says nothing of the errors.
                block = Block([t, stop], state[:, None], [])
                proposal = self._controller.start(proposal.step)
            else:
                block, proposal = self._next_block(state, t, proposal)
            nodes += block.nodes[1:]
            state = block.states[:, -1]
            if len(nodes) > self._most:
                raise TooCostlyError(f"it takes more than {self._most:.0f} steps")
            self._show(block.nodes[1:], block.states)
            yield block

    def _show(self, nodes: list[float], states: Tensor) -> None:
        if self._watch:
            some = slice((len(nodes) - 1) % STEPS_PER_LOOK, None, STEPS_PER_LOOK)
            self._watch(np.array(nodes[some]), self.decode(states[:, some, : len(self._samples)]))

    def _next_block(self, state: Tensor, t: float, proposal: Proposal) -> tuple[Block, Proposal]:
        """The first block from `t` that passes, and the proposal for the one after it."""
        limit, values = np.inf, partial(self._values, state)
        if self._limit:
            limit = self._limit(values, t, proposal.step, len(self._nodes) - 1)
            self._stable = self._limit.stable
        step = min(proposal.step, limit)
        if self._is_stiff(state, t, step):
            raise _Stiff
        self._check_progress(t, step if len(self._nodes) > 1 else limit)
        for rejections in count():
            step = min(proposal.step, limit)
            block = self._estimator(state, self._lay(t, step, proposal.steps))
            ratio = self._ratio(state, block, rejections)
            following = self._controller(proposal, block.step, ratio)
            passes = self._controller.accepts(ratio)
            if not passes and block.step < 100 * self._gap:
                # No step is shorter, so this one may take the whole tolerance.
                if ratio * self._ratio.least_share > 1:
                    raise self._blow_up(t, block.step)
                passes, following = True, self._controller.start(100 * self._gap)
            if not passes:
                if self._limit:
                    self._limit.note_rejection()
                proposal = following
            elif self._outputs.accepts(block, step):
                break
        self._ratio.accept()
        return block, following

    def _is_stiff(self, state: Tensor, t: float, step: float) -> bool:
        """A challenge waits until it has been outspent, unless the rest would take far longer."""
        left, is_first = (self._times[-1] - t) / step, len(self._nodes) == 1
        is_due = self._spent >= self._due or (is_first and left > _HOPELESS * self._due)
        wanted = 2 * max(self._dearer, 1) * step
        # Where even those steps would be stable, nothing is stiff.
        is_mild = self._limit and WINDOW * wanted < self._stable
        if not is_due or left < _WORTH * self._challenge or is_mild:
            return False
        self._due = 2 * self._spent + self._challenge
        if 2 * longest(nodes := self._lay(t, wanted, WINDOW)) < wanted:
            return False
        rollout = Rollout(self._system, replace(self.stepping, integrator=Seulex.name, stride=1))

        def advance(state: Tensor, nodes: np.ndarray) -> Tensor:
            return self._rollout.encode(self._advance(self.decode(state), nodes, rollout))

        return self._ratio.would_pass(StepDoubling(advance, self._nudge, lambda: 0.0)(state, nodes))

    def _lay(self, t: float, step: float, steps: int) -> list[float]:
        lay = partial(lay_nodes, self._schedule, t, step, gap=self._gap)
        # A long step across a knot would show that step's error, and not the block's.
        end = min(self._breakpoints.after(t), self._times[-1])
        if (cut := self._schedule.next_cut(t)) >= end:
            nodes = lay(steps, end=end)
        # The forcing is new in each of its cells, so each is checked.
        elif len(nodes := lay(steps, end=cut)) <= WINDOW:
            nodes = lay(WINDOW, end=end)
        self._rollout.steps_ahead = (self._times[-1] - nodes[-1]) / (nodes[1] - t)
        return self._outputs.snapped(nodes)

    def _first_step(self) -> float:
        """The time scale of the terms that the integrator treats explicitly."""
        start, values = self._times[0], partial(self._values, self._initial)
        most = (self._discrete.problem.t_train - start) / WINDOW
        if self._limit:
            self._limit(values, start, most, 0)
            self._stable = self._limit.stable
        else:
            name = "rk4" if self._rollout.integrator.implicit else self._rollout.integrator.name
            self._stable = stable_step(self._discrete, values(), name, roughly=True)
        first = min(most, self._stable)
        # The stiffness changes unseen under an implicit method, and a split sees no nonlocal term.
        is_local = not any(rate.has(Nonlocal) for rate in self._discrete.equation.rates)
        if not self._limit and (self._rollout.integrator.implicit or not is_local):
            self._stable = 0
        return first

    def _values(self, state: Tensor) -> State:
        return self.decode(state[:, : len(self._samples)])

    def _advance(self, state: Tensor, nodes: np.ndarray, rollout: Rollout | None = None) -> Tensor:
        given, self._spent = dual(state, len(self._samples)), self._spent + len(nodes) - 1
        return stacked((rollout or self._rollout).advance(given, nodes, self._samples), dim=2)

    def _nudge(self, state: Tensor, duration: float) -> Tensor:
        values, samples = self.decode(state), len(self._samples)
        sizes = values.abs()
        sizes[:, :samples] += self._discrete.lifts().detach().abs()
        change = torch.finfo(values.dtype).eps * sizes * noise_like(values)
        # A forcing's rounding reaches the fields that the forced ones move.
        change += duration * self._ratio.forcing_rounding(tangent=state.shape[1] > samples)
        return self._rollout.encode(values + change)

    def _check_progress(self, t: float, step: float) -> None:
        left, is_first = (self._times[-1] - t) / step, len(self._nodes) == 1
        # Where challenges are cheap, they come before any refusal.
        is_first &= _WORTH * self._due > _TRANSIENT_STEPS
        if left > MAX_STEPS and self._ratio.growth > _RUNAWAY:
            raise self._blow_up(t, step)
        if is_first and left > self._most:
            raise TooCostlyError(f"it takes {left:.0f} steps")
        if is_first or len(self._nodes) > _TRANSIENT_STEPS:
            mean = 0 if is_first else (t - self._nodes[-_TRANSIENT_STEPS]) / _TRANSIENT_STEPS
            check_count((self._times[-1] - t) / max(step, mean), self.stepping)

    def _blow_up(self, t: float, step: float) -> BlowUpError:
        dealias = "" if self._discrete.problem.dealias else " or --data.dealias true"
        return BlowUpError(
            f"The solution blows up near t = {t:.4g}, even with steps of {step:.2g}. Check the "
            f"signs in data.equations, lower data.t_end, or try more grid points{dealias}."
        )
