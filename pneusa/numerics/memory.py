"""Memory for whole trajectories, and gradients through many steps within a budget."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from math import prod

import numpy as np
import psutil
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pneusa.errors import InputError

_HUGE_PAGE_BYTES = 2**22
_STEPS_BETWEEN_RELEASES = 16
# Of a budget, what stored steps may take. The rest is for the graph, the outputs and the allocator.
_STORED_SHARE = 0.4


def free_memory(device: torch.device) -> float:
    """In bytes."""
    if device.type == "cuda":
        held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + held
    return psutil.virtual_memory().available


def check_memory(needed: float, what: str) -> None:
    total = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:.0f} GB. Use fewer points, outputs, time steps or initial states."
        )


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.empty`. NumPy asks Linux for huge pages, which fill several times faster."""
    size = prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE_PAGE_BYTES:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(*shape)


def chunks(count: int, values_each: int, device: torch.device) -> list[slice]:
    """Batches of items: large enough to hide dispatch, and on a CPU small enough for its cache."""
    size = max(1, (2**23 if device.type == "cuda" else 2**17) // values_each)
    return [slice(start, start + size) for start in range(0, count, size)]


def release_freed_memory() -> None:
    """glibc can't reuse the gaps between aligned tensors, and they grow as large as the tensors."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class StoreThenRecompute:
    """Takes steps under autograd. It stores the stages of as many as fit the budget, in bytes.

    Of each later step it keeps the state alone, and the backward pass computes the step again.
    By default the budget is half of the device's free memory.
    """

    def __init__(self, budget: float | None, device: torch.device) -> None:
        self._allowed = _STORED_SHARE * (budget or free_memory(device) / 2)
        self._steps, self._per_step = 0, 0
        self._measured: list[dict[int, int]] = []

    def __call__(self, advance: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        if not state.requires_grad or state.is_meta:
            return advance(state)
        self._steps += 1
        if len(self._measured) < 2:
            return self._measure(advance, state)
        stored = self._steps * self._per_step
        if self._steps % _STEPS_BETWEEN_RELEASES == 0 and stored > self._allowed / 4:
            release_freed_memory()
            state.register_hook(lambda _: release_freed_memory())
        if stored > self._allowed:
            return checkpoint(advance, state, use_reentrant=False)
        return advance(state)

    def _measure(self, advance: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        """Two steps, as what both of them store, such as weights, costs nothing per step."""
        sizes: dict[int, int] = {}

        def note(saved: Tensor) -> Tensor:
            storage = saved.untyped_storage()
            sizes[storage.data_ptr()] = storage.nbytes()
            return saved.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
            state = advance(state)
        self._measured.append(sizes)
        self._per_step = sum(size for at, size in sizes.items() if at not in self._measured[0])
        return state
