"""How much memory there is, and whole trajectories within it."""

import ctypes
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from math import prod
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor

from pneusa.errors import InputError
from pneusa.spaces.bases import CPU
from pneusa.values import is_live

_HUGE_PAGE_BYTES = 2**22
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


def gather(pieces: Iterable[Tensor], count: int) -> Tensor:
    """Joins `count` rows along dimension 1. Unless they carry derivatives, they are held once."""
    remaining, whole, filled = iter(pieces), None, 0
    for piece in remaining:
        # Under autograd, each write to a slice would pass back a gradient the size of the whole.
        if is_live(piece) or piece.shape[1] == count:
            parts = [*([] if whole is None else [whole[:, :filled]]), piece, *remaining]
            return torch.cat(parts, dim=1) if len(parts) > 1 else piece
        if whole is None:
            whole = allocate((len(piece), count, *piece.shape[2:]), piece.dtype, piece.device)
        whole[:, filled : filled + piece.shape[1]] = piece
        filled += piece.shape[1]
    assert whole is not None and filled == count
    return whole


def chunks(count: int, values_each: int, device: torch.device) -> list[slice]:
    """Batches of items: large enough to hide dispatch, and on a CPU small enough for its cache."""
    size = max(1, (2**17 if device.type == "cpu" else 2**23) // values_each)
    return [slice(start, start + size) for start in range(0, count, size)]


def release_freed_memory() -> None:
    """glibc can't reuse the gaps between aligned tensors, and they grow as large as the tensors."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
