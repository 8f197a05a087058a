"""`torch.compile` as an option that never stops a run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pneusa.errors import warn

# Every system shares the integrators' code, and so PyTorch's allowance of versions of it.
_VERSIONS = 64


def compile_or_keep(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    current = function

    def fall_back(error: Exception) -> None:
        nonlocal current
        warn(f"torch.compile failed ({type(error).__name__}), so the run goes on without it.")
        current = function

    def attempt(*arguments: Any) -> Tensor:
        if current is not function:
            try:
                with torch._dynamo.config.patch(cache_size_limit=_VERSIONS):
                    return current(*arguments)
            except torch._dynamo.exc.TorchDynamoException as error:
                fall_back(error)
        return function(*arguments)

    try:
        # In PyTorch 2.13, the pattern that fuses a product into a sum drops the sum's weight.
        current = torch.compile(function, options={"pattern_matcher": False})
    except RuntimeError as error:
        fall_back(error)
    return attempt
