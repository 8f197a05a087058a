"""The full equation, solved at the target resolution."""

from typing import Any

from pneusa.models.base import Solver


class Direct(Solver):
    """A plain spectral solve."""

    def __init__(self, **solver: Any) -> None:
        super().__init__(**solver)
        self.save_hyperparameters()
