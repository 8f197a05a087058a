"""LightningModules: each holds one simulator and one objective."""

from pneusa.models.direct import Direct
from pneusa.models.neusa import NeuSA
from pneusa.models.perturbative import PNeuSA
from pneusa.models.pinn import PINN

__all__ = ["PINN", "Direct", "NeuSA", "PNeuSA"]
