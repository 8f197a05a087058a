"""Which kind of device a run takes. Needs no Lightning."""

import torch

from pneusa.errors import InputError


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
