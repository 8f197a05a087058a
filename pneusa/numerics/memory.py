"""Memory for whole trajectories, and gradients through many steps within a budget."""

import ctypes
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from math import prod
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pneusa.errors import InputError
from pneusa.spaces.bases import CPU

_HUGE_PAGE_BYTES = 2**22
_STEPS_BETWEEN_RELEASES = 16
# Of a budget, what stored steps may take. The rest is for the graph, the outputs and the allocator.
_STORED_SHARE = 0.4
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By version: a control group's files for its limit and its use, and its name for cached files.
_CGROUP_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def free_memory(device: torch.device) -> float:
    """In bytes."""
    if device.type == "cuda":
        held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + held
    is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    processes = torch.distributed.get_world_size() if is_shared else 1
    return max(0, min(free for _, free, _ in _host_limits())) / processes


def check_memory(needed: float, what: str, device: torch.device = CPU) -> None:
    """Refuses what can't fit even when nothing else is running."""
    total, _, owner = min(_host_limits())
    if device.type == "cuda":
        total, owner = torch.cuda.get_device_properties(device).total_memory, "the GPU has"
    if needed > total:
        raise InputError(
            f"{what} needs about {_gigabytes(needed)} of memory, and {owner} {_gigabytes(total)}. "
            "Use fewer points, outputs, time steps or initial states."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size >= 1e10 else 1}f} GB"


def _host_limits() -> Iterator[tuple[float, float, str]]:
    """Each limit on this process's memory, what is left of it, and whose it is."""
    machine = psutil.virtual_memory()
    yield machine.total, machine.available, "this machine has"
    if sys.platform != "linux":
        return
    process = psutil.Process()
    for kind, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit, limit - getattr(process.memory_info(), used), "ulimit allows"
    for folder, (limit_file, use_file, cached) in _control_groups(_MEMBERSHIP, _CGROUPS):
        with suppress(OSError, ValueError):  # A group without a limit says "max".
            limit, use = (int((folder / name).read_text()) for name in (limit_file, use_file))
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            yield limit, limit - use + int(counts.get(cached, 0)), "this job or container may use"


@cache
def _control_groups(membership: Path, root: Path) -> list[tuple[Path, tuple[str, str, str]]]:
    """This process's groups and those above them, as Slurm limits the job and not its task."""
    found = []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own, files = Path(name.lstrip("/")), _CGROUP_FILES[bool(controllers)]
                folders = (root / controllers / part for part in (own, *own.parents))
                found += [(folder, files) for folder in folders if (folder / files[0]).exists()]
    return found


def allocate(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.empty`. NumPy asks Linux for huge pages, which fill several times faster."""
    size = prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE_PAGE_BYTES:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(*shape)


def chunks(count: int, values_each: int, device: torch.device) -> list[slice]:
    """Batches of items: large enough to hide dispatch, and on a CPU small enough for its cache."""
    size = max(1, (2**17 if device.type == "cpu" else 2**23) // values_each)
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
