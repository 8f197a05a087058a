"""Wall time for work on a device, which runs behind the program."""

from time import perf_counter

import torch


def clock(device: torch.device | None = None) -> float:
    """Seconds, once the device has done all that it was given; by default the GPU in use."""
    if device is not None and device.type not in ("cpu", "meta"):
        torch.get_device_module(device).synchronize(device)
    elif device is None and torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return perf_counter()
