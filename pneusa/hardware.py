"""Which device a run takes, what it is called, and what happens when its memory runs out."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from pneusa.errors import InputError, PneusaError


def choose_accelerator(asked: str) -> str:
    """`auto` is CUDA or else the CPU. Steps and least squares need float64, which MPS lacks."""
    if asked == "mps":
        raise InputError(
            "trainer.accelerator can't be mps, which has no double precision. Use cpu."
        )
    if asked in ("gpu", "cuda") and not torch.cuda.is_available():
        raise InputError(
            f"trainer.accelerator is {asked}, but PyTorch sees no CUDA GPU here. Use cpu."
        )
    if asked in ("auto", "gpu"):
        return "cuda" if torch.cuda.is_available() else "cpu"
    return asked


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


@contextmanager
def explaining_failures() -> Iterator[None]:
    """Short errors for a lack of memory and for a lost process, which torch reports at length."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        text = str(error)
        signs = ("DefaultCPUAllocator", "bad_alloc", "out of memory", "ALLOC_FAILED")
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or any(s in text for s in signs):
            raise PneusaError(
                f"The run is out of {'GPU ' * ('CUDA' in text)}memory. Use fewer points, outputs "
                "or initial states, or for training a smaller --model.memory_budget."
            ) from None
        if "by peer" in text or "remote process exited" in text:
            raise PneusaError("Another process of this run has ended. See its error.") from None
        raise
