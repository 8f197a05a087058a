"""The fields that a fit moves: coefficients, initial states, and the states of later segments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pneusa.inverse.least_squares import Jacobian
from pneusa.inverse.series import CorrectedProfile, Series, Smoothness, corrected
from pneusa.problem.denoising import denoised, noise_level
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.files import GriddedField
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import FileProfile, Profile
from pneusa.problem.unknowns import INITIAL, Belief

# The modes that a fit starts with, by the number of axes.
_FIRST_MODES = {1: 48, 2: 160, 3: 300}


@dataclass(eq=False)
class Field:
    """One real field, as a change from its start.

    Attributes:
        component: Its place in the state; None for a coefficient.
        is_learned: False for a component that is unknown only where a later segment starts.
        amplitudes: A coefficient's one row, or a row for each segment.
        limit: The greatest strength that its prior may take.
        active: The modes that Gauss–Newton moves.
        is_scaled: Whether the prior's strength has been set by the data yet.
        variances: Those of the change once it is fitted, on the grid, for each row.
    """

    name: str
    component: int | None
    series: Series
    belief: Belief
    smoothness: Smoothness
    amplitudes: np.ndarray
    limit: float
    is_learned: bool = True
    active: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    is_scaled: bool = False
    variances: Tensor | None = None

    @classmethod
    def unmoved(
        cls, name: str, component: int | None, problem: Problem, belief: Belief, size: float
    ) -> "Field":
        series = Series.on(problem.axes, is_state=component is not None)
        lengths = belief.lengths or tuple(axis.length / 10 for axis in problem.axes)
        rows = 1 if component is None else len(problem.samples)
        # A coefficient that changes by more than its own size is no longer near its start.
        limit = min(size if component is None and size else np.inf, np.ptp(belief.bounds) / 2)
        smoothness = Smoothness(belief.strength or float(min(size or 1.0, limit)), lengths)
        made = cls(
            name, component, series, belief, smoothness, np.zeros((rows, series.size)), limit
        )
        made.widen(_FIRST_MODES[len(problem.axes)])
        return made

    @property
    def prior_variances(self) -> np.ndarray:
        return self.smoothness.variances(self.series)

    @property
    def ranking(self) -> np.ndarray:
        """The modes, from the smoothest."""
        roughness = np.square(self.smoothness.lengths) @ self.series.wavenumbers**2
        return np.argsort(roughness, kind="stable")

    def scale(self, effect: float, misses: np.ndarray) -> None:
        """Once, sets the strength so that a draw's squared `effect` would be that of the misses."""
        if not (self.is_scaled or self.belief.strength) and effect > 0:
            strength = self.smoothness.strength * float(np.sqrt(misses @ misses / effect))
            self.smoothness = replace(self.smoothness, strength=float(min(strength, self.limit)))
            self.is_scaled = True

    def widen(self, count: int) -> None:
        self.active = np.union1d(self.active, self.ranking[:count])


@dataclass
class Fields:
    """All unknown fields. A segment's number is its start's times the samples, plus its sample's.

    Attributes:
        initial: Where the learned initial states start, if not as they are given.
        starts: The times at which segments start, which are several in multiple shooting.
        later: For each of those after 0 and each component, the samples' smoothed snapshots.
        linearised: The last Jacobian of a fit, and the prior's precision beside it.
        pending: What computes that and the variances, where this is left until they are wanted.
        spurious: The share of that Jacobian's information on the constants that is fitted noise.
        is_large: Whether the Jacobian is too costly, so that the fit takes gradients alone.
    """

    members: list[Field] = field(default_factory=list)
    initial: dict[str, Profile] = field(default_factory=dict)
    starts: np.ndarray = field(default_factory=lambda: np.zeros(1))
    later: dict[float, list[list[GriddedField]]] = field(default_factory=dict)
    linearised: tuple[Jacobian, np.ndarray] | None = None
    pending: Callable[[], None] | None = None
    spurious: float = 0.0
    is_large: bool = False

    @classmethod
    def of(cls, problem: Problem, seen: Observations, beliefs: Mapping[str, Belief]) -> "Fields":
        """Those in `data.learn`, at their starts."""
        fields = cls()
        for name in problem.unknown_fields:
            belief, own = beliefs.get(name, Belief()), name.removeprefix(INITIAL)
            if own == name:
                size = float(problem.coefficients[name](problem.bindings()).abs().mean())
                fields.members.append(Field.unmoved(name, None, problem, belief, size))
                continue
            fields.initial[own] = _first_guess(problem, own, seen)
            for component in problem.equation.components[own]:
                size = _size(seen, component)
                fields.members.append(Field.unmoved(name, component, problem, belief, size))
        fields.members.sort(key=lambda member: member.component is not None)
        return fields

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def coefficients(self) -> list[Field]:
        return [member for member in self.members if member.component is None]

    @property
    def states(self) -> list[Field]:
        return [member for member in self.members if member.component is not None]

    def gathered(self, of: Callable[[Field], np.ndarray]) -> np.ndarray:
        """A number for each active mode, in a `Jacobian`'s order: shared, then by segment."""
        shared, own = (
            [np.broadcast_to(of(m), m.amplitudes.shape)[:, m.active] for m in members]
            for members in (self.coefficients, self.states)
        )
        return np.concatenate(
            [np.zeros(0), *(np.hstack(part).ravel() for part in (shared, own) if part)]
        )

    def scattered(self, vector: np.ndarray) -> list[np.ndarray]:
        """The reverse of `gathered`: each field's part, shaped (row, active mode)."""
        cut, parts = sum(len(member.active) for member in self.coefficients), list[np.ndarray]()
        for members, part in ((self.coefficients, vector[:cut]), (self.states, vector[cut:])):
            if members:
                ends = np.cumsum([len(member.active) for member in members])
                parts += np.split(part.reshape(-1, ends[-1]), ends[:-1], axis=1)
        return parts

    def move(self, vector: np.ndarray) -> None:
        for member, part in zip(self.members, self.scattered(vector), strict=True):
            member.amplitudes[:, member.active] = part

    def tensors(self) -> list[Tensor]:
        """Each field's amplitudes, shaped (copy, row, mode) for one copy."""
        return [torch.from_numpy(member.amplitudes)[None] for member in self.members]

    def applied(
        self, problem: Problem, amplitudes: Sequence[Tensor] | None = None, repeats: int = 1
    ) -> Problem:
        """With these coefficients, and with the initial states at their starts."""
        coefficients = dict(problem.coefficients)
        for member, own in zip(self.coefficients, amplitudes or self.tensors(), strict=False):
            start, bounds = coefficients[member.name], member.belief.bounds
            coefficients[member.name] = CorrectedProfile(
                start, member.series, own[:, 0], bounds, repeats
            )
        return replace(
            problem, coefficients=coefficients, initial={**problem.initial, **self.initial}
        )

    def first_states(self, problem: Problem, amplitudes: Sequence[Tensor] | None = None) -> Tensor:
        """Where every segment starts, shaped (component, copy, segment, *space).

        The lifts are taken off, but the walls' conditions are not yet imposed.
        """
        problem, count = self.applied(problem), len(problem.samples)
        given, lifts = (
            problem.components_of(problem.initial_fields()),
            Discretisation(problem).lifts(),
        )
        pairs = zip(self.members, amplitudes or self.tensors(), strict=True)
        changes = {m.component: (m, own) for m, own in pairs if m.component is not None}
        components = []
        for component, first in enumerate(given[:, None]):
            parts = [first - lifts[component]]
            if component in changes:
                member, own = changes[component]
                change = member.series.values(own, problem.axes)
                if member.is_learned:
                    parts = [corrected(first, change[:, :count], member.belief.bounds)]
                    parts[0] = parts[0] - lifts[component]
                for at, t in enumerate(self.starts[1:].tolist(), 1):
                    seen = np.concatenate([s.on(problem.axes) for s in self.later[t][component]])
                    parts.append(torch.from_numpy(seen) + change[:, at * count : (at + 1) * count])
            copies = max(map(len, parts))
            components.append(torch.cat([p.expand(copies, *p.shape[1:]) for p in parts], dim=1))
        return torch.stack(torch.broadcast_tensors(*components))

    def can_start_at(self, t: float, problem: Problem, seen: Observations) -> bool:
        """Whether every component of every sample has a snapshot then."""
        if t not in self.later:
            found = []
            for component in range(len(problem.equation.state)):
                each = [seen.snapshot(component, sample, t) for sample in problem.samples]
                if any(snapshot is None or not snapshot.covers(problem.axes) for snapshot in each):
                    return False
                found.append([denoised(snapshot, problem.axes) for snapshot in each if snapshot])
            self.later[t] = found
        return True

    def divide(self, starts: np.ndarray, problem: Problem, seen: Observations) -> None:
        """Starts segments at these times. Those that started there before keep their states."""
        known = {member.component for member in self.states}
        for component in set(range(len(problem.equation.state))) - known:
            member = Field.unmoved("", component, problem, Belief(), _size(seen, component))
            zeros = np.tile(member.amplitudes, (len(self.starts), 1))
            self.members.append(replace(member, amplitudes=zeros, is_learned=False))
        self.members = [m for m in self.members if m.is_learned or len(starts) > 1]
        for member in self.states:
            rows = np.split(member.amplitudes, len(self.starts))
            before = dict(zip(self.starts, rows, strict=True))
            member.amplitudes = np.concatenate([before.get(t, 0 * rows[0]) for t in starts])
        self.starts = starts
        if not self.members:
            self.linearised, self.pending, self.spurious = None, None, 0.0

    def find_uncertainties(self) -> None:
        pending, self.pending = self.pending, None
        if pending:
            pending()

    def copy(self) -> "Fields":
        members = [replace(member, amplitudes=member.amplitudes.copy()) for member in self.members]
        return replace(self, members=members)

    def become(self, other: "Fields") -> None:
        vars(self).update(vars(other.copy()))

    def described(self, problem: Problem) -> dict[str, dict[str, Any]]:
        """As `LearnedFields`."""
        if not problem.unknown_fields:
            return {}
        self.find_uncertainties()
        discrete, count = Discretisation(self.applied(problem)), len(problem.samples)
        where, axes = replace(problem.bindings(), held=True), problem.axes
        states = discrete.spaces.projection(problem.modes)(self.first_states(problem)[:, 0, :count])
        initial, found = discrete.assemble(states[:, None]), {}
        for name in problem.unknown_fields:
            members, own = [m for m in self.members if m.name == name], name.removeprefix(INITIAL)
            if own == name:
                start = where.spread(problem.coefficients[name](where))[None]
                values = discrete.problem.coefficients[name](where)[None]
            else:
                start, values = problem.initial_fields()[own], initial[own][:, 0]
            prior = sum(m.series.values(torch.tensor(m.prior_variances), axes, 2) for m in members)
            left = sum(m.variances[: len(values)] for m in members if m.variances is not None)
            assert isinstance(left, Tensor)
            change = members[0].series.values(torch.tensor(members[0].amplitudes[:count]), axes)
            low, high = (
                corrected(start.real, change + side * left.sqrt(), members[0].belief.bounds)
                for side in (-1, 1)
            )
            maps = {"values": values, "start": start, "std": (high - low) / 2}
            maps["determined"] = (1 - left / prior).nan_to_num(1.0).clamp(0, 1)
            within = (slice(None), *(axis.within for axis in axes))
            smoothness = members[0].smoothness
            found[name] = {key: part[within].clone() for key, part in maps.items()} | {
                "coordinates": [torch.tensor(axis.coordinates[axis.within]) for axis in axes],
                "prior": {
                    "strength": smoothness.strength,
                    "length": {a.name: n for a, n in zip(axes, smoothness.lengths, strict=True)},
                    "order": 1 / smoothness.roughness,
                },
            }
        return found


def _size(seen: Observations, component: int) -> float:
    """A component that isn't observed takes the size of one that is."""
    return float(seen.scales[np.argmax(seen.component == component)])


def _first_guess(problem: Problem, name: str, seen: Observations) -> Profile:
    """The given state without its noise, or the first snapshot where that is far from it."""
    given, axes = problem.initial[name], problem.axes
    if isinstance(given, FileProfile):
        given = replace(given, field=denoised(given.field, axes))
    discrete, parts = Discretisation(problem), problem.equation.components[name]
    found = [[seen.snapshot(part, sample, 0.0) for sample in problem.samples] for part in parts]
    snapshots = [s for part in found for s in part if s is not None and s.covers(axes)]
    if len(snapshots) < len(parts) * len(problem.samples):
        return given
    smooth = np.concatenate([denoised(snapshot, axes).on(axes) for snapshot in snapshots])
    values = smooth.reshape(len(parts), -1, *problem.points) + discrete.lifts()[list(parts)].numpy()
    values = values[0] + 1j * values[1] if len(parts) > 1 else values[0]
    distance = np.sqrt(np.mean(np.abs(given(problem.bindings()).numpy() - values) ** 2))
    if distance <= max(noise_level(snapshots[0].values), 0.02 * values.std()):
        return given
    within = (slice(None), *(axis.within for axis in axes))
    coordinates = tuple(axis.coordinates[axis.within] for axis in axes)
    return FileProfile(GriddedField(values[within], coordinates), smooth=True)
