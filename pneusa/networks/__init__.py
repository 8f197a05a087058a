"""Plain `nn.Module`s.

A closure maps `Features` to a tensor shaped (target, *batch, *space). If it has a method
`build(layout)`, that is called once, with the `Layout`, before it is used.

A coordinate network maps points shaped (point, coordinate), time first, to (point, output).
Its `build(inputs, outputs)` is called in the same way.
"""

from pneusa.networks.coordinate import FLS, MLP, QRes
from pneusa.networks.local import LocalClosure
from pneusa.networks.pinnsformer import PINNsFormer
from pneusa.networks.spectral import SpectralMLP, TransposeNetwork
from pneusa.solvers.closure import Features, Layout

__all__ = [
    "FLS",
    "MLP",
    "Features",
    "Layout",
    "LocalClosure",
    "PINNsFormer",
    "QRes",
    "SpectralMLP",
    "TransposeNetwork",
]
