"""The paper's wave in three layers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch

from pneusa.data.paper_problem import PAPER_REFERENCE_STEP, PaperProblem
from pneusa.data.scoring import Reference, nearest
from pneusa.errors import InputError
from pneusa.problem import families, settings
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.profiles import read_coefficients
from pneusa.solvers.finite_difference import leapfrog
from pneusa.solvers.reference import Fields
from pneusa.solvers.time_grid import steps_for

_INTERFACES = (0.5, 1.0)
_SHARPNESS = 1000
_SAMPLES_PER_CELL = 25


def _speed_squared(sharpness: float) -> str:
    layers = " + ".join(f"0.25*sigmoid({sharpness!r}*(y - {depth}))" for depth in _INTERFACES)
    return f"(1 + {layers})^2"


class Wave(PaperProblem):
    """u_tt = c(y)² Δu on [−4, 4]² with reflecting walls, scored on [−2, 2]².

    Args:
        background_sharpness: s_bg, the steepness of the interfaces in the background.
        points: Grid points per axis, both walls included.
        background_modes: The background's modes per axis; by default all.
        project_speed: Project 1/c² onto the basis, instead of sampling c at the grid points.
        interface_width: δ, the half-width of the band in which Λ measures the remainder.
    """

    families = families.WAVE
    default_score: ClassVar = {"fields": ["u"], "region": {"x": [-2, 2], "y": [-2, 2]}}

    def __init__(
        self,
        *,
        background_sharpness: float = 50.0,
        points: int = 201,
        background_modes: int | None = None,
        project_speed: bool = True,
        interface_width: float = 0.1,
        t_end: float = 2.0,
        output_interval: float = 0.01,
        linear: dict[str, Any] | None = None,
        **shared: Any,
    ) -> None:
        settings.positive(background_sharpness, "data.background_sharpness")
        self.interface_width = settings.positive(interface_width, "data.interface_width")
        axis = {"range": [-4, 4], "points": points, "boundary": "neumann"}
        exact = {"expression": _speed_squared(_SHARPNESS), "project": -1 if project_speed else None}
        problem = {
            "equations": {"u": "v", "v": "c2*laplace(u)"},
            "coefficients": {"c2": exact},
            "background_coefficients": {"c2": _speed_squared(background_sharpness)},
            "axes": {"x": axis, "y": axis},
            "initial": {"u": "exp(-(x^2 + y^2)/0.02)", "v": 0},
            "background_modes": background_modes,
        }
        linear = linear or {"v": "laplace(u)"}
        super().__init__(
            problem, t_end=t_end, output_interval=output_interval, linear=linear, **shared
        )
        if self.series is None:
            if self.score.fields != ("u",) or self.test_problem.initial_values()[:, 1].any():
                raise InputError(
                    "Wave's finite-difference reference starts at rest and gives u alone. "
                    "For data.initial.v or other data.score.fields, use pneusa.data.Custom."
                )
            self.reference_note = "converged" if self.converged else "the paper's"
            self.reference_note += " finite differences"

    def interface(self) -> np.ndarray:
        distance = np.abs(self.problem.axes[1].coordinates[:, None] - _INTERFACES).min(axis=1)
        return distance <= self.interface_width * (1 + 1e-9)

    def _computed_reference(self, discrete: Discretisation) -> Reference:
        kind = "differences-converged" if self.converged else "differences"
        return self._cached_reference(kind, discrete, self._finite_differences)

    def _finite_differences(
        self, discrete: Discretisation, coordinates: Sequence[np.ndarray]
    ) -> Fields:
        """The converged one is finer across the layers, where it averages 1/c² over each cell."""
        widths, step = (
            ((0.02, 0.005), 0.002) if self.converged else ((0.01, 0.01), PAPER_REFERENCE_STEP)
        )
        x, y = (
            axis.with_cells(axis.cells * int(steps_for(axis.spacing, width)))
            for axis, width in zip(discrete.grid.axes, widths, strict=True)
        )
        samples = _SAMPLES_PER_CELL if self.converged else 1
        fine = (x, y.with_cells(y.cells * samples))
        exact = read_coefficients({"c2": _speed_squared(_SHARPNESS)}, fine, {}, "data")["c2"](fine)
        slowness = np.pad(1 / exact[0], samples // 2, mode="edge").reshape(-1, samples).mean(axis=1)
        kept = np.ix_(
            *(nearest(a.coordinates, c) for a, c in zip((x, y), coordinates, strict=True))
        )
        problem, tensor = replace(discrete.problem, axes=(x, y)), discrete.grid.tensor
        trajectories = []
        for initial in problem.initial_values()[:, 0]:
            frames = leapfrog(
                tensor(initial),
                tensor(1 / slowness),
                (x.spacing, y.spacing),
                problem.times,
                step=min(step, 0.4 * y.spacing, 0.25 * x.spacing),
                fourth_order=self.converged,
            )
            trajectories.append(torch.stack([frame[kept] for frame in frames]))
        return {"u": torch.stack(trajectories)}
