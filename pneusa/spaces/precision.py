"""Precisions by name, and matrix products that keep every bit, whatever PyTorch is set to.

TF32 keeps ten bits, and a spectral derivative magnifies that error by the highest wavenumber.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pneusa.errors import InputError

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_BY_BACKEND = hasattr(torch.backends, "fp32_precision")


def dtype_of(precision: object, setting: str = "trainer.precision") -> torch.dtype:
    """From Lightning's name for it. Half precision is too coarse for spectral derivatives."""
    known = {"32": torch.float32, "64": torch.float64}
    if (bits := str(precision).removesuffix("-true")) not in known:
        raise InputError(f"{setting} can't be {precision}. Use 32-true or 64-true.")
    return known[bits]


def in_full(product: Callable[..., Tensor], *factors: Tensor) -> Tensor:
    """`product(*factors)`. Where that would be rounded, it and its gradient are taken in double."""
    last = factors[-1]
    if last.dtype in _WIDER and rounds_products(last.is_cpu):
        return product(*(factor.to(_WIDER[last.dtype]) for factor in factors)).to(last.dtype)
    return product(*factors)


def rounds_products(on_cpu: bool) -> bool:
    if torch.is_autocast_enabled("cpu" if on_cpu else "cuda"):
        return True
    if not _BY_BACKEND:
        return torch.get_float32_matmul_precision() != "highest"
    backend = torch.backends.mkldnn if on_cpu else torch.backends.cuda
    return backend.matmul.fp32_precision in ("tf32", "bf16")


# As `torch.compiler.assume_constant_result`, which would import the compiler.
rounds_products._dynamo_marked_constant = True  # type: ignore[attr-defined]
