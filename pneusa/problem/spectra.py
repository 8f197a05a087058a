"""How well a grid resolves a solution, from its spectral tail (Boyd, 2001, §2.12).

The *tail* from a mode on is the norm of that mode and all higher ones, as a share of the field's
largest variation. Where a spectrum falls fast, the grid's error is below the tail of its top modes.
"""

from collections.abc import Callable

import numpy as np
import torch

from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.spaces.grid import LARGE

# A grid is too coarse if this top share of its modes holds more than the second figure.
TOP, UNDER_RESOLVED = 0.1, 1e-3
# So many roundings of a field's size don't count.
_ROUNDINGS = 100

# A solve shows a watcher its state after this many steps each.
STEPS_PER_LOOK = 12
# A field that varies by less than this share of its size shows only the rounding of its steps.
_UNIFORM = 1e-10

# Is shown some times of a solve, and the states then.
Watch = Callable[[np.ndarray, Trajectory], None]


class Spectra:
    """The most that each mode has held, by axis, field and sample, of all the states it has seen.

    Args:
        until: Before this time, a mode counts only where it has grown beyond the first state's
            spectrum. A rough start that is being smoothed is so judged by what it leaves.
        terms: For a state and its time, the norms of the terms that other fields add to each
            field's rate. Where those cancel, the field is their rounding.

    Attributes:
        dtype: The precision whose rounding doesn't count; at first the grid's.
    """

    def __init__(
        self,
        discrete: Discretisation,
        *,
        until: float = -np.inf,
        terms: Callable[[Discretisation, State, float], np.ndarray] | None = None,
    ) -> None:
        self.discrete, self._until, self._terms = discrete, until, terms
        self.dtype = discrete.grid.dtype
        problem, components = discrete.problem, discrete.equation.components.values()
        self.given_axes = [index for index, axis in enumerate(problem.axes) if not axis.is_chosen]
        # Each axis's highest mode that evolves.
        self.highest = [a.highest_mode(n) for a, n in zip(problem.axes, problem.modes, strict=True)]
        self._firsts, self._count = [own[0] for own in components], sum(map(len, components))
        self._waiting: list[tuple[np.ndarray, Trajectory]] = []
        self._peaks: list[np.ndarray] = []
        self._start: list[np.ndarray] = []
        self._variation = self._size = self._measured = np.zeros(())
        self._rounding: np.ndarray | None = None
        # By field: the most that the top modes have held, the time and the state.
        self._sharpest: dict[int, tuple[float, float, State]] = {}

    def see(self, times: np.ndarray, states: Trajectory) -> None:
        """Small states wait for each other, as a transform of many costs no more than of one."""
        self._waiting.append((times, states.detach()))
        if sum(states.numel() for _, states in self._waiting) > LARGE:
            self._catch_up()

    @np.errstate(all="ignore")
    def _catch_up(self) -> None:
        if not self._waiting:
            return
        (every, parts), self._waiting = zip(*self._waiting, strict=True), []
        times, states = np.concatenate(every), torch.cat(parts, dim=1) if parts[1:] else parts[0]
        found = self.discrete.grid.energies(states[: self._count])
        # Each is shaped (field, time, sample, mode).
        energies = [np.add.reduceat(part.cpu().numpy(), self._firsts) for part in found]
        varying = np.max([part[..., 1:].sum(-1) for part in energies], axis=(0, 2))
        self._variation = np.fmax(self._variation, varying)
        self._size = np.fmax(self._size, energies[0].sum(-1).max(axis=1))
        if not self._peaks:
            self._start = [
                np.maximum.accumulate(e[:, :1, :, ::-1], -1)[..., ::-1] for e in energies
            ]
            self._peaks = [np.zeros_like(part[:, 0]) for part in energies]
        is_late, top = (times >= self._until)[:, None, None], 0.0
        for index, (part, start) in enumerate(zip(energies, self._start, strict=True)):
            # A start that misses a weak condition is rough too, but its spectrum hides that.
            has_grown = (part > 4 * start) & (not self.discrete.equation.has_weak_conditions(index))
            part = part * (is_late | has_grown)
            self._peaks[index] = np.fmax(self._peaks[index], part.max(axis=1))
            top = top + np.nansum(part[..., self._first_of(index, TOP) :], axis=(2, 3))
        for field, row in enumerate(np.asarray(top)):
            if row[at := int(row.argmax())] > self._sharpest.get(field, (-1.0,))[0]:
                self._sharpest[field] = row[at], float(times[at]), states[:, at].clone()

    @property
    def scales(self) -> np.ndarray:
        """Each field's largest variation, as a root mean square, by field and sample."""
        self._catch_up()
        return np.sqrt(self._variation)

    def go_on_from(self, scales: np.ndarray) -> None:
        """Counts the `scales` of an earlier part of the solve."""
        self._variation = np.fmax(self._variation, scales**2)

    def tails(self, index: int) -> np.ndarray:
        """From each mode of an axis on, shaped (field, sample, mode)."""
        self._catch_up()
        return self.relative(np.cumsum(self._peaks[index][..., ::-1], axis=-1)[..., ::-1])

    def amplitudes(self, index: int) -> np.ndarray:
        """Of each mode alone, in the same units and shape."""
        self._catch_up()
        return self.relative(self._peaks[index])

    def shares(self, band: float = TOP) -> np.ndarray:
        """The tail of this top share of the modes, shaped (axis, field, sample)."""
        self._catch_up()
        firsts = (self._first_of(index, band) for index in range(len(self._peaks)))
        parts = [part[..., first:].sum(-1) for part, first in zip(self._peaks, firsts, strict=True)]
        return np.moveaxis(self.relative(np.stack(parts, axis=-1)), -1, 0)

    @np.errstate(all="ignore")
    def relative(self, squares: np.ndarray) -> np.ndarray:
        """Mean squares by field, sample and anything, as shares of the scales, without rounding."""
        eps = _ROUNDINGS * torch.finfo(self.dtype).eps
        norms = np.sqrt(squares) - eps * np.sqrt(self._size)[..., None]
        if (norms > 0).any():
            norms -= eps * self._other_sizes()[..., None]
        norms *= (self.scales > _UNIFORM * np.sqrt(self._size))[..., None]
        return norms.clip(min=0) / self.scales.clip(min=1e-300)[..., None]

    def sharpest(self, field: int) -> tuple[float, State]:
        """When the top modes of a field held most, and the state then."""
        self._catch_up()
        return self._sharpest[field][1:]

    def _first_of(self, index: int, band: float) -> int:
        """A band has two modes if it can, as a symmetric field lacks every other one."""
        highest, layers = self.highest[index], len(self.discrete.grid.axes[index].interfaces) + 1
        fewest = layers * (1 + (highest > 4 * layers))
        return min(int((1 - band) * highest), highest - fewest) + 1 if band else highest + 1

    def _other_sizes(self) -> np.ndarray:
        """Of the lifts and of other fields' terms, whose rounding reaches a field too."""
        if self._rounding is None or self._size.max() > 100 * self._measured.max():
            discrete, (t, state) = self.discrete, self.sharpest(0)
            lifts = discrete.lifts(t=t)[: self._count].detach().double().flatten(2)
            sizes = np.sqrt(np.add.reduceat(lifts.square().mean(2).cpu().numpy(), self._firsts))
            duration = np.ptp(discrete.problem.times) / np.sqrt(discrete.grid.size)
            others = duration * self._terms(discrete, state, t) if self._terms else 0
            self._rounding, self._measured = sizes + others, self._size
        return self._rounding
