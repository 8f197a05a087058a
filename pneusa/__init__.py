"""Perturbative-NeuSA: spectral PDE solvers with learned closures."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pneusa.errors import BlowUpError, InputError, PneusaError, PneusaWarning

if TYPE_CHECKING:
    from pneusa.app.api import Result, load, solve
    from pneusa.solvers.simulator import Simulator

__version__ = "0.1.0"
__all__ = [
    "BlowUpError",
    "InputError",
    "PneusaError",
    "PneusaWarning",
    "Result",
    "Simulator",
    "callbacks",
    "data",
    "load",
    "models",
    "networks",
    "solve",
]

# In a checkout, callbacks/ and configs/ sit beside this package instead of inside it.
_package = Path(__file__).parent
if not (_package / "callbacks" / "__init__.py").exists():
    __path__.append(str(_package.parent))


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `pneusa --help` doesn't wait for torch.
    if name in ("Result", "load", "solve"):
        return getattr(import_module("pneusa.app.api"), name)
    if name == "Simulator":
        return import_module("pneusa.solvers.simulator").Simulator
    if name in __all__:
        return import_module(f"pneusa.{name}")
    raise AttributeError(f"module 'pneusa' has no attribute {name!r}")
