"""Warnings about a finished solve: of a grid that is too coarse, and of rounding."""

import numpy as np
import torch

from pneusa.errors import warn
from pneusa.problem.discretisation import Discretisation, Trajectory
from pneusa.problem.spectra import UNDER_RESOLVED, Spectra

# The share of a field's variation beyond which its rounding is warned of.
ROUNDED = 1e-4
_LOOKS = 4


def some_outputs(times: np.ndarray, states: Trajectory) -> tuple[np.ndarray, Trajectory]:
    picks = np.unique(np.linspace(0, len(times) - 1, _LOOKS).round().astype(int)).tolist()
    return times[picks], states.detach()[:, picks]


def lost_to_rounding(values: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """For each row, the share of its variation that a precision can't hold."""
    low, high = values.flatten(1).amin(dim=1), values.flatten(1).amax(dim=1)
    lost = torch.finfo(dtype).eps * high.abs() + torch.finfo(dtype).tiny
    return (lost / (high - low)).where(high > low, 0) + (
        high.maximum(-low) > torch.finfo(dtype).max
    )


def warn_if_unresolved(spectra: Spectra) -> bool:
    shares = np.nan_to_num(spectra.shares()).max(axis=(0, 2))
    if is_unresolved := shares.max() > UNDER_RESOLVED:
        t, _ = spectra.sharpest(int(shares.argmax()))
        warn(
            f"The solution is under-resolved: at t = {t:.4g}, {shares.max():.1%} of a field is in "
            "the top tenth of the modes. Use more points."
        )
    return bool(is_unresolved)


def warn_if_rounded(
    discrete: Discretisation, states: Trajectory, dtype: torch.dtype, remedy: str
) -> bool:
    """`dtype` is the lowest precision that the results pass through."""
    if dtype == torch.float64:
        return False
    some = some_outputs(discrete.problem.times, states)[1].transpose(1, 2)
    lost = lost_to_rounding(some.flatten(0, 1), dtype).view(len(some), -1).amax(dim=1)
    if is_rounded := bool(lost.max() > ROUNDED):
        warn(
            f"Rounding limits the answer: single precision holds the variation of "
            f"{discrete.equation.state[int(lost.argmax())]} only to {lost.max():.0e}. {remedy}"
        )
    return is_rounded
