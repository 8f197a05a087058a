"""The free entries of θ as one vector, and the prior on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from pneusa.inverse.estimate import READOUT, Theta
from pneusa.inverse.fit import Fit
from pneusa.inverse.noise import effective_size
from pneusa.inverse.priors import Gaussians
from pneusa.problem.unknowns import Prior


class Layout:
    """In a `Jacobian`'s order: constants, readout and coefficients, then each segment's state.

    Of a field it holds the active modes, or all if the fit is too large for a dense Jacobian.

    Attributes:
        parameters: How many entries come before the fields.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.keys = [*fit.parameters, *(field.key for field in fit.fields)]
        self._shapes = {key: fit.theta[key].shape for key in self.keys}
        self._ends = np.cumsum([shape.numel() for shape in self._shapes.values()])
        places = self._parts(np.arange(self._ends[-1]))
        shared, own = [places[key].ravel() for key in fit.parameters], list[np.ndarray]()
        self.parameters = sum(map(len, shared))
        for field in fit.fields:
            modes = places[field.key][:, slice(None) if fit.estimate.is_large else field.active]
            (shared if field.component is None else own).append(modes)
        by_segment = [np.hstack(own)] if own else []
        self._index = np.concatenate([part.ravel() for part in shared + by_segment])

    def __len__(self) -> int:
        return len(self._index)

    def _parts(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(self._shapes.items(), np.split(flat, self._ends[:-1]), strict=True)
        return {key: part.reshape(shape) for (key, shape), part in parts}

    def _flat(self, values: Mapping[str, Any]) -> np.ndarray:
        each = (np.broadcast_to(values[key], shape) for key, shape in self._shapes.items())
        return np.concatenate([part.ravel() for part in each], dtype=float)

    def gather(self, values: Mapping[str, Any]) -> np.ndarray:
        """From whatever broadcasts to θ's entries."""
        return self._flat(values)[self._index]

    def scatter(self, vector: np.ndarray, into: Theta | None = None) -> dict[str, np.ndarray]:
        """The reverse. Other entries are those of `into`, or else zero."""
        flat = self._flat(into) if into else np.zeros(self._ends[-1])
        flat[self._index] = vector
        return self._parts(flat)

    def directions(self, steps: np.ndarray) -> Theta:
        """The rows of `steps`, stacked for each key that they move."""
        each = [self.scatter(step) for step in steps]
        stacks = {key: torch.tensor(np.stack([one[key] for one in each])) for key in self.keys}
        return {key: stack for key, stack in stacks.items() if stack.any()} or stacks

    def theta(self, vector: np.ndarray) -> Theta:
        """The fit's θ, moved to that point."""
        moved = self.scatter(vector, self._fit.theta)
        return {**self._fit.theta, **{key: torch.tensor(part) for key, part in moved.items()}}

    def prior(
        self, fit: Fit, residuals: np.ndarray, tether: Theta | None = None, taken: float = 0.0
    ) -> Gaussians:
        """With the fit's priors as they are now.

        Args:
            tether: Keeps each constant within about half of its size from its value there.
            taken: How many numbers the fit has taken from the data.
        """
        centres: dict[str, Any] = dict.fromkeys(self._shapes, 0.0)
        widths: dict[str, Any] = dict.fromkeys(self._shapes, np.inf)
        widths |= {field.key: np.sqrt(field.variances) for field in fit.fields}
        for name in fit.constants if tether else ():
            assert tether
            centres[name], start = float(tether[name]), fit.problem.equation.unknowns[name]
            widths[name] = max(abs(centres[name]), abs(start)) / 2 if start else np.inf
        for name in fit.constants:
            if normal := fit.priors.get(name, Prior()).normal:
                centres[name], widths[name] = normal
        if fit.readout_prior:
            centres[READOUT], widths[READOUT] = fit.readout_prior
        bounds = {n: fit.priors.get(n, Prior()).bounds for n in fit.constants}
        low, high = ({k: bounds.get(k, Prior().bounds)[at] for k in self._shapes} for at in (0, 1))
        effective = effective_size(residuals) * max(1 - taken / len(residuals), 0.1)
        centre, width, lowest, highest = map(self.gather, (centres, widths, low, high))
        return Gaussians(centre, width, lowest, highest, effective, fit.observations.least_noise)
