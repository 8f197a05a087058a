"""The pure solve: a system's states on given steps, for every system and integrator.

Nothing here chooses a step, so the result is a smooth function of the initial state and of every
tensor that the system reads. On a CPU its steps are traced and run as a `Scan`, and otherwise they
are plain PyTorch. Either way, all of autograd and `torch.func` apply.
"""

import itertools
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from pneusa.errors import BlowUpError, InputError
from pneusa.kernels.linking import choice
from pneusa.machine.memory import chunks, gather
from pneusa.problem.discretisation import State, Trajectory
from pneusa.problem.spectra import STEPS_PER_LOOK, Watch
from pneusa.progress import progress
from pneusa.solvers.evaluator import Drives
from pneusa.solvers.jumps import saltation
from pneusa.solvers.multistep import Multistep
from pneusa.solvers.splitting import Splitting
from pneusa.solvers.stiffness import Jacobian
from pneusa.solvers.stochastic import NoiseTerm
from pneusa.solvers.system import RightHandSide, System
from pneusa.solvers.time_grid import Run, Stepping, TimeGrid, runs
from pneusa.spaces.bases import Map
from pneusa.spaces.grid import LARGE, chain
from pneusa.stepping.checkpointing import Checkpointing
from pneusa.stepping.compiled import compile_or_keep
from pneusa.stepping.dense_output import Stencils, interpolated, lagrange_stencils
from pneusa.stepping.integrators import (
    ETDRK4,
    INTEGRATORS,
    RKN4,
    Drive,
    ImplicitRate,
    Integrator,
    LinearOperator,
    Rate,
    SplitRate,
)
from pneusa.stepping.scan import Scan
from pneusa.stepping.tracing import Graph, Subroutine, trace
from pneusa.values import concrete, is_wrapped

# Of the states after successive steps: how many there are, those that are kept, and the last.
Steps = tuple[int, Tensor | None, Tensor]

# From the positions of some steps and a state: the states after those in dimension 1, if there are
# any, and then the last state.
Segment = Callable[[list[int], Tensor], list[Tensor]]

# Each check makes a GPU wait.
_STEPS_BETWEEN_CHECKS = 16
# In double precision an instability can stay finite for a whole run.
LARGEST_GROWTH = 1e30
# An incomplete equation counts as blown up once it has grown this much.
_RUNAWAY = 1e3
# From this many steps on, a scan saves more than its trace costs. A step on over so many values
# counts for more, up to the third figure.
_SCAN_STEPS, _STEP_VALUES, _MOST_WEIGHT = 24, 2**11, 6
# The most steps in one scan, the most values in its states, and in its drives.
_STEPS_AT_ONCE, _VALUES_AT_ONCE, _DRIVEN_AT_ONCE = 2**11, 2**22, 2**20
# Each scan has a fixed cost, like that of copying so many weights. From so many runs of equal steps
# on, short ones share a scan, in which each step has a copy of its weights.
_WEIGHTS_PER_SCAN, _MANY_RUNS = 2**17, 8
_LENGTHS_KEPT, _STEPS_BETWEEN_SPLITS, _MOST_LOOKS = 32, 2, 100
# What autograd may store for each value of a state and each step, and what no budget is needed for.
_BYTES_PER_VALUE, _HARMLESS_BYTES = 500, 1e9
# The same for each entry of a Jacobian.
_BYTES_PER_ENTRY = 200


class Rollout:
    """Integrates one system with one integrator, from any states at any times.

    Attributes:
        encode: From grid values to what the integrator steps; `decode` is its inverse.
        steps_ahead: A caller that advances a little at a time may say how many steps will follow.
    """

    def __init__(self, system: System, stepping: Stepping) -> None:
        self.system, self.stepping, self.grid = system, stepping, system.discrete.grid
        integrator = INTEGRATORS[str(stepping.integrator)]
        self.encode = self.decode = chain([])
        self.linear = cache(partial(_linear, system))
        rows = reads = None
        if spectral := integrator.exponential:
            self.encode, self.decode, _, coupled = self.linear()
            integrator, rows = ETDRK4(system.forced), system.forced if coupled else None
        elif integrator.second_order:
            order = _paired(system)
            rows = order[len(order) // 2 :]
            reads = order if system.closure else order[: len(rows)]
            integrator = RKN4(velocities=bool(system.closure))
            if list(order) != sorted(order):
                self.encode, self.decode = _reordering(order), _reordering(np.argsort(order))
        self.rate = RightHandSide(
            system, spectral=spectral, without_linear=spectral, rows=rows, reads=reads
        )
        is_complex = spectral and self.grid.is_complex
        like = self.grid.tensor(np.zeros(0, complex if is_complex else float))
        self._splitting = Splitting(system) if integrator.splits else None
        self._stiff, self._like = self._splitting or self.linear, like
        self._jacobian = Jacobian(system) if integrator.implicit else None
        self._noise = (
            NoiseTerm(system, stepping, integrator) if system.discrete.equation.noise else None
        )
        self._use(integrator, None)
        self._steps_taken, self.steps_ahead = 0, 0.0
        self._before_step: Callable[[float], None] | None = None
        self._watch: Watch | None = None
        self._is_checked = True

    def _use(self, integrator: Integrator, shown: int | None) -> None:
        self.integrator, self._shown = integrator, shown
        self._prepared: OrderedDict[str, Any] = OrderedDict()
        # A step's drives are at these fractions of it. Its end is the next step's start.
        self._fractions = sorted({stage % 1 for stage in integrator.stages})
        self._stages = [[*self._fractions, 1.0].index(stage) for stage in integrator.stages]
        self._traces: dict[object, tuple[Graph, list[Tensor]] | None] = {}
        vars(self).pop("_step", None)

    def with_integrator(self, integrator: Integrator, shown: int | None) -> "Rollout":
        """For the same rate. Of the states that it keeps, it gives the first `shown` components."""
        other = copy(self)
        other._use(integrator, shown)
        return other

    @property
    def suits_adams(self) -> bool:
        return self.integrator.exponential and not self._noise and not self.linear().coupled

    def __call__(
        self,
        initial: State,
        time_grid: TimeGrid,
        *,
        starts: np.ndarray | None = None,
        samples: np.ndarray | None = None,
        label: str | None = None,
        before_step: Callable[[float], None] | None = None,
        watch: Watch | None = None,
        checked: bool = True,
        components: int | None = None,
    ) -> Trajectory:
        """Each initial state may have its own start time, and be any of the problem's samples.

        `before_step` is told the node that a step starts from, unless the step is a traced one.
        `watch` is shown states between the outputs too. Unless `checked`, a sample may blow up.
        If only so many of the first `components` are wanted, the others may be left out.
        """
        system, checkpointing = self.system, None
        if samples is not None and system.discrete.problem.differs_by_state:
            system = replace(system, discrete=system.discrete.taking(samples))
        if torch.is_grad_enabled() and self.may_recompute(initial, time_grid):
            budget, steps = self.stepping.memory_budget, len(time_grid.nodes)
            checkpointing = Checkpointing(budget, self.grid.device, steps)
            # The backward pass must find the network as it is now.
            system = system.closed_by(system.closure.snapshot()) if system.closure else system
        rollout = self if system is self.system else Rollout(system, self.stepping)
        if components and components < len(initial) and not self.integrator.second_order:
            rollout = rollout.with_integrator(self.integrator, components)
        if system.closure:
            # It may compute something else than in the last call.
            rollout._traces.clear()
        rollout._before_step, rollout._watch, rollout._is_checked = before_step, watch, checked
        time_grid, stencils = _with_longer_steps(time_grid)
        samples = np.arange(initial.shape[1]) if samples is None else samples
        kept = rollout._kept(initial, time_grid, starts, samples, label, checkpointing)
        if stencils is None:
            return _decoded(kept, len(time_grid.outputs), self.decode)
        return _decoded(interpolated(kept, stencils), len(stencils.nodes), self.decode)

    def may_recompute(self, initial: State, time_grid: TimeGrid) -> bool:
        """Whether a gradient may take so much memory that it has to compute steps again."""
        each = _BYTES_PER_VALUE + _BYTES_PER_ENTRY * initial[:, 0].numel() * bool(self._jacobian)
        needed = each * initial.numel() * len(time_grid.nodes)
        return needed > min(_HARMLESS_BYTES, self.stepping.memory_budget or np.inf)

    def advance(
        self,
        state: Tensor,
        nodes: np.ndarray,
        samples: np.ndarray,
        keep: Sequence[int] | np.ndarray | None = None,
        starts: np.ndarray | None = None,
    ) -> Tensor:
        """From an encoded state at the first node to those at later ones, stacked in dimension 1.

        `keep` holds their rising positions in `nodes`, by default all but 0. Nothing is checked:
        a blow-up shows in the values.
        """
        kept = range(1, len(nodes)) if keep is None else keep
        blocks = self.blocks(state, nodes, kept, samples, starts)
        found = [states for _, states, _ in blocks if states is not None]
        return torch.cat(found, dim=1) if len(found) > 1 else found[0]

    def flow(self, nodes: np.ndarray, like: State) -> Map:
        """The map between the states at the first and the last node, for many calls.

        The system must not depend on time, and must hold no tensor that changes or is live.
        """
        project = self.system.discrete.projection(self.system.modes)
        samples, last = np.arange(like.shape[1]), [len(nodes) - 1]
        self.steps_ahead = _SCAN_STEPS
        self._follow(like, nodes[:1], samples)

        def plain(state: State) -> State:
            return self.decode(self.advance(self.encode(project(state)), nodes, samples, last))[
                :, 0
            ]

        if not self._may_scan(like) or self.refactorises:
            return plain

        def step(weights: Any, state: State) -> State:
            drives = [()] * len(self._stages)
            return self.decode(self._step(self.encode(project(state)), weights, drives))

        def scanned(state: State) -> State:
            for scan, captured in scans:
                state = scan(state, *captured)[0]
            return state

        scans = []
        for steps, h in runs(nodes):
            if not (traced := trace(partial(step, self.weights(h)), [like])):
                return plain
            scans.append((Scan(traced[0], len(steps), keeps=False), traced[1]))
        return scanned

    def _kept(
        self,
        initial: State,
        time_grid: TimeGrid,
        starts: np.ndarray | None,
        samples: np.ndarray,
        label: str | None,
        checkpointing: Checkpointing | None,
    ) -> Iterator[Tensor]:
        """The encoded states at the outputs, a few at a time in dimension 1."""
        nodes, kept = time_grid.nodes, sorted(set(time_grid.outputs.tolist()))
        state, limit, node = self.encode(initial.contiguous()), None, 0
        if 0 in kept:
            yield state[: self._shown, None]
        ticks = iter(progress(range(len(nodes) - 1), label, len(nodes) - 1))
        sound = node, state
        stride = max(STEPS_PER_LOOK, len(nodes) // _MOST_LOOKS)
        looks = np.arange(stride, len(nodes) * bool(self._watch), stride)
        both = np.union1d(kept, looks)
        until, take = time_grid.multistep_until, self.blocks
        if until is None and INTEGRATORS[str(self.stepping.integrator)].multistep:
            until = np.inf
        if until is not None and self.suits_adams:
            take = partial(Multistep(self, self._shown).blocks, until)
        for count, states, last in take(state, nodes, both, samples, starts, checkpointing):
            before, node = node, 1 + max(itertools.islice(ticks, count))
            if states is not None and len(looks):
                here = both[both.searchsorted(before, "right") : both.searchsorted(node, "right")]
                states = self._looking(nodes[here], states, here % stride == 0, np.isin(here, kept))
            limit = LARGEST_GROWTH * (1 + magnitude(last).double()) if limit is None else limit
            if (
                self._is_checked
                and not last.is_meta
                and (node % _STEPS_BETWEEN_CHECKS < count or node == len(nodes) - 1)
            ):
                if not magnitude(last) < limit:
                    since = nodes[sound[0] : node + 1]
                    raise self._blow_up(label, sound[1], since, samples, starts, float(limit))
                sound = node, last
            if states is not None:
                yield states

    def _looking(
        self, times: np.ndarray, states: Tensor, is_look: np.ndarray, is_kept: np.ndarray
    ) -> Tensor | None:
        """Shows some of the states to the watcher, and returns those that are outputs."""
        if self._watch and is_look.any() and not is_wrapped(states):
            shown = states.detach()[:, is_look.nonzero()[0].tolist()]
            self._watch(times[is_look], self.decode(shown))
        if is_kept.all() or not is_kept.any():
            return states if is_kept.any() else None
        return states[:, is_kept.nonzero()[0].tolist()]

    def blocks(
        self,
        state: Tensor,
        nodes: np.ndarray,
        kept: Sequence[int] | np.ndarray,
        samples: np.ndarray,
        starts: np.ndarray | None = None,
        checkpointing: Checkpointing | None = None,
    ) -> Iterator[Steps]:
        """A few milliseconds at once, which leaves time for signals, progress and checks."""
        lengths, every = nodes[1:] - nodes[:-1], len(self._fractions)
        kept = np.asarray(kept).tolist()
        times = np.append(nodes[:-1, None] + lengths[:, None] * self._fractions, nodes[-1])[:, None]
        times = times if starts is None else times + starts
        others = [self._jacobian.rate.evaluator.driver(times, samples)] if self._jacobian else []
        others += [self._noise.driver(times, every)] if self._noise else []
        drives = self.rate.evaluator.chunked(times, samples, *others)
        self._steps_taken += len(lengths)
        segment: Segment
        at, jumped, even = 0, -1, runs(nodes)
        for run, (steps, h) in enumerate(even):
            jumped = jumped if h else steps.stop
            while at < steps.stop:
                if not at % _STEPS_BETWEEN_SPLITS or at == jumped:
                    self._follow(state, times[every * at], samples)
                stop, take = steps.stop, checkpointing
                if self.refactorises:
                    stop = min(stop, at + _STEPS_BETWEEN_SPLITS - at % _STEPS_BETWEEN_SPLITS)
                if not h:
                    stop = steps.stop
                    ends = times[[every * at, every * stop]]
                    segment, take = (
                        _keeping(partial(self._across_jump, ends, samples, stop - at), self._shown),
                        None,
                    )
                elif traced := self._traced(state, h, drives, every * at):
                    driven = every * sum(part.numel() for part in drives.at(every * at))
                    weights, varying = self.weights(h), []
                    size = sum(weight.numel() for weight in weights)
                    if joined := [] if self.refactorises else _short_runs(even, run, size):
                        stop, driven = joined[-1][0].stop, driven + size
                    stop = min(stop, _end_of_scan(at, kept, state.numel(), driven))
                    if joined:
                        weights, varying = [], self._weights_by_step(joined, at, stop)
                    rows = drives(every * at, every * stop + 1)
                    segment = partial(self._scanned, *traced, weights, varying, rows, stop - at)
                    stored = (stop - at) * state.nbytes
                else:
                    stop = min(
                        stop, at + (checkpointing.steps_at_once(state) if checkpointing else 1)
                    )
                    each = [drives.at(point) for point in range(every * at, every * stop + 1)]
                    segment, stored = (
                        _keeping(
                            partial(self._stepped, self._step, self.weights(h), each), self._shown
                        ),
                        None,
                    )
                    if self._before_step:
                        self._before_step(nodes[at])
                wanted = [
                    k - at - 1
                    for k in kept[bisect_left(kept, at + 1) : bisect_left(kept, stop + 1)]
                ]
                keeping = partial(segment, wanted)
                *states, state = take(keeping, state, stored) if take else keeping(state)
                yield stop - at, states[0] if states else None, state
                at = stop

    def _stepped(
        self, step: Callable[..., Tensor], weights: Any, drives: Sequence[Drive], state: Tensor
    ) -> list[Tensor]:
        states = []
        for start in range(0, len(drives) - 1, len(self._fractions)):
            state = step(state, weights, [drives[start + stage] for stage in self._stages])
            states.append(state)
        return states

    def _scanned(
        self,
        graph: Graph,
        captured: Sequence[Tensor],
        weights: Sequence[Tensor],
        varying: Sequence[Tensor],
        drive: Drive,
        steps: int,
        wanted: list[int],
        state: Tensor,
    ) -> list[Tensor]:
        """The steps share their `weights`, or have a row each of the `varying` ones."""
        every = len(self._fractions)
        streams = [part[point::every][:steps] for point in range(every + 1) for part in drive]
        streams += varying
        scan, inputs = Scan(graph, steps, streams=len(streams)), (*streams, *weights, *captured)
        if wanted in ([], [steps - 1]):
            last = replace(scan, keeps=False)(state, *inputs)[0]
            return [*[last[: self._shown, None]] * len(wanted), last]
        if self._shown:
            scan = replace(scan, body=_Showing(graph, self._shown), rows=1, keeps=False)
        last, history, *shown = scan(state, *inputs)
        states = shown[0] if shown else history[1:]
        if len(wanted) < steps:
            states = states.index_select(0, torch.tensor(wanted, device="cpu"))
        return [states.transpose(0, 1), last]

    def _weights_by_step(self, even: Sequence[Run], start: int, stop: int) -> list[Tensor]:
        lengths = np.repeat([h for _, h in even], [len(steps) for steps, _ in even])
        lengths = lengths[start - even[0][0].start :][: stop - start]
        _, first, which = np.unique([*map(_length_key, lengths)], True, True)
        kinds, index = zip(*map(self.weights, lengths[first]), strict=True), torch.from_numpy(which)
        return [torch.stack(kind).index_select(0, index) for kind in kinds]

    @property
    def refactorises(self) -> bool:
        """Whether L follows the state."""
        return bool(self._splitting and self._splitting.varies)

    def _across_jump(
        self, ends: np.ndarray, samples: np.ndarray, steps: int, state: Tensor
    ) -> list[Tensor]:
        """No time passes, but the state's derivatives jump. Outputs within keep the old ones."""
        if not (system := saltation(self.system, float(np.ptp(ends, axis=0).max()))):
            return [state] * steps
        change = RightHandSide(system, without_linear=True)
        drive = next(change.evaluator.drives(ends.mean(axis=0, keepdims=True), samples))
        return [*[state] * (steps - 1), state + self.encode(change(self.decode(state), drive))]

    def _traced(
        self, state: Tensor, h: float, drives: Drives, first: int
    ) -> tuple[Graph, list[Tensor]] | None:
        """The step as a graph of the state, the drives, the weights and what it captured."""
        if not self._may_scan(state):
            return None
        if (key := (state.shape, drives.clocks)) not in self._traces:
            weights, points = self.weights(h), len(self._fractions) + 1
            rows = [part for point in range(points) for part in drives.at(first + point)]
            take = self._step_with(Subroutine(self.rate))

            def step(state: Tensor, *rest: Tensor) -> Tensor:
                size = len(rows) // points
                each = [rest[size * point : size * (point + 1)] for point in range(points)]
                return self._stepped(take, rest[len(rows) :], each, state)[0]

            self._traces[key] = trace(
                step, [state, *rows, *weights], foreign=self.system.is_foreign
            )
        return self._traces[key]

    def _may_scan(self, state: Tensor) -> bool:
        weight = min(max(1, state.numel() / _STEP_VALUES), _MOST_WEIGHT)
        is_long = (self._steps_taken + self.steps_ahead) * weight >= _SCAN_STEPS
        # A scan's adjoint would compute a network again, which on a large grid costs the most.
        is_training = self.system.closure and torch.is_grad_enabled() and state.numel() > LARGE
        return (
            (((is_long or choice() == "always") and not is_training) or _has_tangent(state))
            and state.is_cpu
            and state.numel() > 0
            and choice() != "never"
            and self.integrator.recordable
            and not self.stepping.compile
            and not torch.is_autocast_enabled("cpu")
        )

    def _follow(self, state: Tensor, times: np.ndarray, samples: np.ndarray) -> None:
        """Keeps a split integrator's L close to the stiff terms of this state."""
        if self._splitting and self._splitting.follow(state, times, samples):
            self._use(self.integrator, self._shown)

    @cached_property
    def _step(self) -> Callable[..., Tensor]:
        step = self._step_with(self.rate)
        return compile_or_keep(step) if self.stepping.compile else step

    def _step_with(self, rate: Rate) -> Callable[..., Tensor]:
        given: Any = SplitRate(rate, self._splitting()) if self._splitting else rate
        if jacobian := self._jacobian:
            parts = self.rate.evaluator.parts
            given = ImplicitRate(
                lambda state, drive: rate(state, drive[:parts]),
                lambda state, drive: jacobian(state, drive[parts:]),
            )
        step = partial(self.integrator.step, given)
        return self._noise.added_to(step, self._stiff) if self._noise else step

    def weights(self, h: float) -> Any:
        if (key := _length_key(h)) not in self._prepared:
            given = float(f"{h:.14e}"), self._stiff, self._like
            found = self.integrator.prepare(*given)
            self._prepared[key] = (*found, self._noise.prepare(*given)) if self._noise else found
            if len(self._prepared) > _LENGTHS_KEPT:
                self._prepared.popitem(last=False)
        self._prepared.move_to_end(key)
        return self._prepared[key]

    @torch.no_grad()
    def _blow_up(
        self,
        label: str | None,
        state: Tensor,
        nodes: np.ndarray,
        samples: np.ndarray,
        starts: np.ndarray | None,
        limit: float,
    ) -> BlowUpError:
        """The steps since the last check are taken again, to tell when it happened."""
        states = self.advance(state, nodes, samples, starts=starts).unbind(1)
        node = next((at for at, s in enumerate(states, 1) if not magnitude(s) < limit), len(states))
        t, h = (
            nodes[node] + (0 if starts is None else starts.max()),
            np.diff(nodes[: node + 1]).max(),
        )
        problem = self.system.discrete.problem
        remedies = ["a smaller --model.step"]
        if INTEGRATORS[name := str(self.stepping.integrator)].multistep:
            remedies.append("--model.integrator etdrk4")
        elif self.integrator.exponential or self.integrator.splits:
            remedies.append("more grid points")
        elif any(term != 0 for term in problem.equation.linear):
            remedies.append("--model.integrator etdrk4")
        uses_background = self.system.background or self.system.modes != problem.modes
        if uses_background and problem.background_modes != problem.modes:
            remedies.append("more --data.background_modes")
        return BlowUpError(
            f"The {label or 'solution'} blew up by t = {t:.4g}, with {name} at a "
            f"step of {h:.3g}. Try {', or '.join(remedies)}"
            + ("." if uses_background else "; or the equation has no solution beyond that time.")
        )


@dataclass(frozen=True)
class _Showing:
    """A step that also gives the first components of its result, as a row."""

    graph: Graph
    count: int

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        [state] = self.graph(*inputs)
        return state, state[: self.count]


def _linear(system: System) -> LinearOperator:
    grid, (symbol, coupled) = system.discrete.grid, system.discrete.linear_symbol()
    symbol = grid.stored(symbol, system.modes)
    # Modes that are cut off start at exactly zero, or L would grow their rounding.
    maps = grid.analysis(modes=system.modes), grid.synthesis()
    return LinearOperator(*maps, symbol.movedim((0, 1), (-2, -1)) if coupled else symbol, coupled)


def _paired(system: System) -> tuple[int, ...]:
    if (order := system.pairs) is None:
        raise InputError(
            "model.integrator rkn4 is for equations u_tt = F whose F doesn't hold u_t, without "
            "data.boundaries, and for closures that add to F alone. Use rk4, or leave the "
            "integrator to be chosen."
        )
    return order


def _reordering(rows: Iterable[int]) -> Map:
    return lambda state: torch.stack([state[row] for row in rows])


def _at_once(state: Tensor) -> int:
    return chunks(1, max(state.numel(), 64), state.device)[0].stop


def _length_key(h: float) -> str:
    """Steps that differ by rounding alone share their weights."""
    return f"{h:.10e}"


def _short_runs(even: Sequence[Run], first: int, values: int) -> list[Run]:
    """Those from the `first` on that one scan takes, with so many values in a step's weights."""

    def is_short(run: Run) -> bool:
        return run[1] > 0 and len(run[0]) * values <= _WEIGHTS_PER_SCAN

    following = even[first : first + _STEPS_AT_ONCE * (len(even) >= _MANY_RUNS)]
    return [*itertools.takewhile(is_short, following)]


def _end_of_scan(at: int, kept: Sequence[int], values: int, driven: int) -> int:
    """For so many values in a state and in a step's drives.

    A scan that ends on the next node that is kept needs no history, which pays if that is far off.
    """
    most = min(_STEPS_AT_ONCE, _VALUES_AT_ONCE // values, _DRIVEN_AT_ONCE // max(driven, 1))
    stop, later = at + max(most, 1), bisect_left(kept, at + 1)
    is_far = later < len(kept) and (kept[later] - at - 1) * values > _DRIVEN_AT_ONCE / 4
    return min(stop, kept[later]) if is_far else stop


def _keeping(steps: Callable[[Tensor], list[Tensor]], shown: int | None) -> Segment:
    def segment(wanted: list[int], state: Tensor) -> list[Tensor]:
        states = steps(state)
        chosen = [states[at][:shown, None] for at in wanted]
        return [*([torch.cat(chosen, dim=1)] if chosen[1:] else chosen), states[-1]]

    return segment


def _has_tangent(state: Tensor) -> bool:
    """Forward mode takes a hundred times as long for an operation as plain PyTorch does."""
    try:
        return forward_ad.unpack_dual(state).tangent is not None
    except RuntimeError:  # Under `vmap`.
        return False


def magnitude(state: Tensor) -> Tensor:
    """The largest of its real numbers' sizes, without a copy of them."""
    state = concrete(state)
    parts = torch.view_as_real(state) if state.is_complex() else state
    return torch.maximum(parts.amax(), -parts.amin())


def _decoded(pieces: Iterable[Tensor], count: int, decode: Map) -> Trajectory:
    """Decodes a few states at a time, so that the outputs are held only once."""

    def batches() -> Iterator[Tensor]:
        few, held = list[Tensor](), 0
        for piece in pieces:
            few.append(piece)
            if (held := held + piece.shape[1]) >= _at_once(piece[0, 0]):
                yield torch.cat(few, dim=1) if few[1:] else piece
                few, held = [], 0
        if few:
            yield torch.cat(few, dim=1)

    return gather(map(decode, batches()), count)


def collect(states: Iterable[Tensor], count: int, decode: Map) -> Trajectory:
    """A trajectory from `count` encoded states."""
    return _decoded((state[:, None] for state in states), count, decode)


def _with_longer_steps(time_grid: TimeGrid) -> tuple[TimeGrid, Stencils | None]:
    """The steps that are taken, and how the outputs follow from the states that they keep."""
    if len(nodes := time_grid.ends) == len(time_grid.nodes):
        return time_grid, None
    chosen, weights = lagrange_stencils(nodes, time_grid.times)
    kept = np.unique(chosen)
    taken = replace(time_grid, nodes=nodes, outputs=kept, passed=np.zeros(0))
    return taken, Stencils(kept.searchsorted(chosen), weights)


def until_blow_up(system: System, initial: State, time_grid: TimeGrid) -> Trajectory:
    """The states at as many of the outputs as an incomplete equation survives."""
    rollout, limit = (
        Rollout(system, time_grid.stepping),
        _RUNAWAY * (float(magnitude(initial)) or 1.0),
    )
    with suppress(BlowUpError):
        whole = rollout(initial, time_grid, label="direct solve")
        if magnitude(whole) < _RUNAWAY * limit:
            return whole
    states = [initial]
    with suppress(BlowUpError):
        for first, last in itertools.pairwise(time_grid.outputs):
            nodes = time_grid.nodes[first : last + 1]
            state = rollout(
                states[-1], replace(time_grid, nodes=nodes, outputs=np.array([last - first]))
            )[:, 0]
            if magnitude(state) > limit:
                break
            states.append(state)
    return torch.stack(states, dim=1)
