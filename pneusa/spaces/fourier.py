"""Real Fourier transforms that hold the lowest modes alone, along every axis.

They are `rfftn` and `irfftn`, but for the modes that are left out. The last of their dimensions has
modes 0, 1, …, and the others have as many on either side of 0, in the usual order.

On a CPU each axis is one operation, `pneusa::dft`, which a compiled loop has a kernel for. Its
transpose is the same operation the other way, where PyTorch's would be twice the size. With w = 2
for the modes of real values that stand for a conjugate pair, 1 for the others, and no division,

    rfftᵀ g = irfft(g / w)          irfftᵀ g = w rfft(g)
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from pneusa.kernels.fft import Transform, fft_kernel, is_smooth
from pneusa.kernels.linking import choice, host, run
from pneusa.values import forward_mode, is_wanted

# The power of the number of points that the forward transform divides by.
_DIVISIONS = {"backward": 0.0, "ortho": 0.5, "forward": 1.0}
# From this many values on, a kernel gains more than its call costs.
_LARGE = 2**13


def analyse(
    values: Tensor, dims: Sequence[int], modes: Sequence[int], norm: str = "backward"
) -> Tensor:
    """So many modes along each of some negative dimensions. `norm` is as in `torch.fft`."""
    if has_torch_function_unary(values):
        return handle_torch_function(analyse, (values,), values, dims, modes, norm)
    if _is_large(values, values.numel()):
        return analyse_by_axes(values, dims, modes, norm)
    spectrum = torch.fft.rfftn(values, dim=dims, norm=norm).narrow(dims[-1], 0, modes[-1])
    for dim, count in zip(dims[:-1], modes, strict=False):
        spectrum = lowest(spectrum, dim, count)
    return spectrum


def synthesise(
    spectrum: Tensor, dims: Sequence[int], points: Sequence[int], norm: str = "backward"
) -> Tensor:
    if has_torch_function_unary(spectrum):
        return handle_torch_function(synthesise, (spectrum,), spectrum, dims, points, norm)
    if _is_large(spectrum, spectrum.numel() * prod(points) / prod(spectrum.shape[d] for d in dims)):
        return synthesise_by_axes(spectrum, dims, points, norm)
    for dim, count in zip(dims[:-1], points, strict=False):
        spectrum = _padded(spectrum, dim, count)
    return torch.fft.irfftn(spectrum, s=points, dim=dims, norm=norm)


def analyse_by_axes(values: Tensor, dims: Sequence[int], modes: Sequence[int], norm: str) -> Tensor:
    scale = prod(values.shape[dim] for dim in dims) ** -_DIVISIONS[norm]
    for dim, count in reversed([*zip(dims, modes, strict=True)]):
        is_real = dim == dims[-1]
        values = _Pass(dim, values.shape[dim], count, is_real, False, scale**is_real, 1.0)(values)
    return values


def synthesise_by_axes(
    spectrum: Tensor, dims: Sequence[int], points: Sequence[int], norm: str
) -> Tensor:
    spectrum, scale = (
        spectrum.to(spectrum.dtype.to_complex()),
        prod(points) ** (_DIVISIONS[norm] - 1),
    )
    if (surplus := spectrum.shape[dims[-1]] - points[-1] // 2 - 1) > 0:
        spectrum = spectrum.narrow(dims[-1], 0, spectrum.shape[dims[-1]] - surplus)
    for dim, count in zip(dims, points, strict=True):
        is_real, modes = dim == dims[-1], spectrum.shape[dim]
        spectrum = _Pass(dim, count, modes, is_real, True, scale**is_real, 1.0)(spectrum)
    return spectrum


def lowest(spectrum: Tensor, dim: int, modes: int) -> Tensor:
    """Of modes of either sign."""
    if (size := spectrum.shape[dim]) <= modes:
        return spectrum
    low, _, high = spectrum.split([(modes + 1) // 2, size - modes, modes // 2], dim)
    return torch.cat([low, high], dim)


def _padded(spectrum: Tensor, dim: int, points: int) -> Tensor:
    shape = list(spectrum.shape)
    if (modes := shape[dim]) == points:
        return spectrum
    shape[dim] = points - modes
    low, high = spectrum.split([(modes + 1) // 2, modes // 2], dim)
    return torch.cat([low, spectrum.new_zeros(()).expand(shape), high], dim)


def _is_large(tensor: Tensor, values: float) -> bool:
    return tensor.is_cpu and values >= _LARGE and not torch.compiler.is_compiling()


class _Pass(NamedTuple):
    """Along one negative dimension; see `Transform`."""

    dim: int
    points: int
    modes: int
    is_real: bool
    is_inverse: bool
    scale: float
    pairs: float

    def __call__(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, self) if is_wanted(x) else torch.ops.pneusa.dft(x, *self)

    @property
    def transposed(self) -> "_Pass":
        pairs = self.pairs * (2 if self.is_inverse else 0.5) if self.is_real else 1.0
        return self._replace(is_inverse=not self.is_inverse, pairs=pairs)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, own: _Pass) -> Tensor:
        return torch.ops.pneusa.dft(x, *own)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.own = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.own.transposed(gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        with forward_mode(()):
            return ctx.own(tangent)

    @staticmethod
    def vmap(info: Any, dims: Any, x: Tensor, own: _Pass) -> tuple[Tensor, int]:
        return own(x.movedim(dims[0], 0)), 0


def _dft(x: Tensor, dim: int, points: int, modes: int, *kind: Any) -> Tensor:
    how = Transform(prod(x.shape[:dim]), points, modes, prod(x.shape[dim:][1:]), *kind)
    shape, x = list(x.shape), x.resolve_conj().resolve_neg()
    shape[dim] = points if how.is_inverse else modes
    if x.numel() and is_smooth(points) and choice() != "never":
        dtype = x.dtype.to_real() if how.is_real and how.is_inverse else x.dtype.to_complex()
        result, x = x.new_empty(shape, dtype=dtype), x.contiguous()
        kernel = fft_kernel(host(dtype.to_real().itemsize), how)
        run(kernel, result.data_ptr(), x.data_ptr())
        return result
    factors = torch.tensor(how.factors(), dtype=x.dtype.to_real(), device=x.device)
    factors = factors.view(-1, *[1] * (-dim - 1))
    if how.is_real and how.is_inverse:
        x = torch.fft.irfft(x * factors, points, dim, "forward")
    elif how.is_real:
        x = torch.fft.rfft(x, dim=dim).narrow(dim, 0, modes) * factors
    elif how.is_inverse:
        x = torch.fft.ifft(_padded(x, dim, points), dim=dim, norm="forward")
    else:
        x = lowest(torch.fft.fft(x, dim=dim), dim, modes)
    return x.contiguous()


_library = torch.library.Library("pneusa", "DEF")
_library.define(
    "dft(Tensor x, int dim, int points, int modes, bool is_real, bool is_inverse, float scale, "
    "float pairs) -> Tensor"
)
_library.impl("dft", _dft, "CPU")
