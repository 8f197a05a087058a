"""Plain `nn.Module`s.

A closure maps `Features` to a tensor shaped (target, *batch, *space). If it has a method
`build(layout)`, that is called once, with the `Layout`, before it is used.
"""

from pneusa.networks.local import LocalClosure
from pneusa.networks.spectral import SpectralMLP, TransposeNetwork
from pneusa.solvers.closure import Features, Layout

__all__ = ["Features", "Layout", "LocalClosure", "SpectralMLP", "TransposeNetwork"]
