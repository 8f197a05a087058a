"""Memory for whole trajectories."""

import ctypes
import sys
from collections.abc import Sequence
from math import prod

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGE_BYTES = 2**22


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.empty`. NumPy asks Linux for huge pages, which fill several times faster."""
    size = prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE_PAGE_BYTES:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(*shape)


def release_freed_memory() -> None:
    """glibc can't reuse the gaps between aligned tensors, and they grow as large as the tensors."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
