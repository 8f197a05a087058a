"""LightningModules: what is rolled out, and the loss."""

from pneusa.models.direct import Direct
from pneusa.models.neusa import NeuSA
from pneusa.models.perturbative import PNeuSA

__all__ = ["Direct", "NeuSA", "PNeuSA"]
