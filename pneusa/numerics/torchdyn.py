"""TorchDyn's explicit solvers, one step at a time."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pneusa.errors import InputError
from pneusa.numerics.rk4 import Drive, Rate

SOLVERS = ("euler", "midpoint", "rk4", "dopri5", "tsit5")


def load_solver(name: str, dtype: torch.dtype, device: torch.device) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from torchdyn.numerics.solvers.ode import str_to_solver
    except ImportError as error:
        raise InputError(
            f"model.integrator 'torchdyn:{name}' needs TorchDyn ({error}). Install it with\n"
            "  pip install pytorch-lightning torchcde torchsde && pip install --no-deps torchdyn\n"
            "or pass --model.integrator rk4."
        ) from None
    solver = str_to_solver(name, dtype)
    example = torch.zeros(1, dtype=dtype, device=device)
    solver.sync_device_dtype(example, example)
    return solver


def torchdyn_step(
    solver: Any, rate: Rate, state: Tensor, h: float, drive: Callable[[float], Drive]
) -> Tensor:
    """`drive` takes the time since the step began, which survives single precision."""
    return solver.step(lambda elapsed, y: rate(y, drive(float(elapsed))), state, 0.0, h)[1]
