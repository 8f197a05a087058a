"""Warnings about a finished solve: of a grid that is too coarse, and of rounding."""

import numpy as np
import torch

from pneusa.errors import warn
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.solvers.scales import worst_unresolved

# The shares of a field's variation beyond which its spectral tail, and its rounding, are warned of.
_UNDER_RESOLVED, _ROUNDING = 1e-3, 1e-4
_LOOKS = 4


class SolutionCheck:
    """Gives each warning once. Without `grid`, the grid is not judged."""

    def __init__(self, *, grid: bool) -> None:
        self._grid, self._rounding = grid, True

    def __call__(
        self, discrete: Discretisation, states: Trajectory, dtype: torch.dtype, remedy: str
    ) -> None:
        """`dtype` is the precision of the results, and `remedy` says how to raise it."""
        states = states.detach()
        if self._grid:
            tail, t = worst_unresolved(discrete, states, _LOOKS)
            if tail > _UNDER_RESOLVED:
                self._grid = False
                warn(
                    f"The solution is under-resolved: at t = {t:.4g}, {tail:.1%} of a field is in "
                    "the top tenth of the modes. Use more points."
                )
        if not self._rounding or dtype == torch.float64:
            return
        picks = np.linspace(0, states.shape[1] - 1, _LOOKS).round().astype(int).tolist()
        low, high = states[:, picks].transpose(1, 2).flatten(2).aminmax(dim=2)
        lost = (torch.finfo(dtype).eps * high.abs() / (high - low)).where(high > low, 0).amax(dim=1)
        if lost.max() > _ROUNDING:
            self._rounding = False
            warn(
                f"Rounding limits the answer: single precision holds the variation of "
                f"{discrete.equation.state[int(lost.argmax())]} only to {lost.max():.0e}. {remedy}"
            )
