"""Which kind of device a run takes, and which precision. Needs no Lightning."""

import torch

from pneusa.errors import InputError


def dtype_of(precision: object) -> torch.dtype:
    """That of a `trainer.precision`. Half precision is too coarse for spectral derivatives."""
    known = {"32": torch.float32, "64": torch.float64}
    if (bits := str(precision).removesuffix("-true")) not in known:
        raise InputError(f"trainer.precision can't be {precision}. Use 32-true or 64-true.")
    return known[bits]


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
