"""The paper's three problems, with its families of initial states and its references."""

from collections.abc import Mapping
from math import ceil
from typing import Any, ClassVar, Literal

import numpy as np

from pneusa.errors import InputError, suggest
from pneusa.problem import families, settings
from pneusa.problem.case import VAL_FRACTION, Case
from pneusa.problem.families import Family, FamilyProfile

_INTERFACES = (0.5, 1.0)
_SHARPNESS = 1000


class PaperCase(Case):
    families: ClassVar[Mapping[str, Family]]
    default_score: ClassVar[Mapping[str, Any]] = {}

    def __init__(
        self,
        problem: dict[str, Any],
        /,
        *,
        t_end: float | str,
        output_interval: float | str,
        t_train: float | str | None = None,
        reference: Literal["paper", "same_grid", "converged", "none"] | dict[str, Any] = "paper",
        observations: dict[str, Any] | None = None,
        learn: list[str] | None = None,
        priors: dict[str, Any] | None = None,
        fine_points: int | dict[str, Any] | str | None = None,
        score: dict[str, Any] | None = None,
        initial: dict[str, Any] | None = None,
        linear: dict[str, Any] | None = None,
        family: str | None = None,
        family_seed: int | str = 0,
        train_states: int | str | None = None,
        test_states: int | str = 0,
        val_states: int | str = 0,
        val_fraction: float | str = VAL_FRACTION,
        dealias: bool = False,
        estimate_error: bool = True,
        batch_size: int | str | None = None,
    ) -> None:
        """The settings that the three problems share; see `Custom` for those not listed.

        Args:
            output_interval: The time between outputs.
            reference: The paper's solver, one on our grid, a converged one, none, or a file.
            initial: Replaces the paper's initial state, for some or all fields.
            family: A family of random initial states, instead of the paper's one.
        """
        if family is not None and family not in self.families:
            raise InputError(f"data.family '{family}' is unknown. {suggest(family, self.families)}")
        if family and initial:
            raise InputError("data.family and data.initial both set the initial state. Drop one.")
        solved = isinstance(reference, str) and reference in ("paper", "same_grid", "converged")
        if isinstance(reference, str) and not solved and reference != "none":
            raise InputError(
                "data.reference must be paper, same_grid, converged, none or a file, "
                f"not {reference}."
            )
        if family:
            drawn = self.families[family]
            initial = {name: FamilyProfile(drawn, i) for i, name in enumerate(problem["equations"])}
        end = settings.positive(t_end, "data.t_end")
        interval = settings.positive(output_interval, "data.output_interval")
        problem["initial"] |= initial or {}
        super().__init__(
            **problem,
            t_end=end,
            t_train=t_train,
            outputs=[*(np.arange(ceil(end / interval * (1 - 1e-9))) * interval), end],
            reference=None if solved else reference,  # type: ignore[arg-type]
            score={**self.default_score, **settings.mapping(score, "data.score")},
            observations=observations,
            learn=learn,
            priors=priors,
            fine_points=fine_points,
            linear=linear,
            family_seed=family_seed,
            train_states=train_states,
            test_states=test_states,
            val_states=val_states,
            val_fraction=val_fraction,
            dealias=dealias,
            estimate_error=estimate_error,
            batch_size=batch_size,
        )
        self.converged = solved and (reference == "converged" or fine_points is not None)
        if solved and not self.converged:
            is_papers = reference == "paper"
            self.reference_solver = "same grid" if is_papers else "same grid to tolerance"
            whose = "the paper's," if is_papers else "a solve in double precision"
            self.reference_note = f"{whose} on the same grid: it doesn't see the grid's own error"


class BurgersCase(PaperCase):
    families = families.BURGERS

    def __init__(
        self,
        *,
        viscosity: float | str = 0.01,
        points: int | str = 201,
        background_modes: int | str = 51,
        t_end: float | str = 2.0,
        output_interval: float | str = 0.005,
        **shared: Any,
    ) -> None:
        """Burgers' equation q_t + (q·∇)q = ν Δq for q = (u, v), periodic on [0, 4]².

        Args:
            viscosity: ν.
            points: Grid points per axis.
            background_modes: m_c, the background's modes per axis.
        """
        axis = {"range": [0, 4], "points": points, "boundary": "periodic"}
        problem = {
            "equations": {
                "u": "nu*laplace(u) - u*u_x - v*u_y",
                "v": "nu*laplace(v) - u*v_x - v*v_y",
            },
            "constants": {"nu": settings.positive(viscosity, "data.viscosity")},
            "axes": {"x": axis, "y": axis},
            "initial": {"u": "sin(pi*x)*sin(pi*y)", "v": "cos(pi*x)*cos(pi*y)"},
            "background_modes": background_modes,
        }
        super().__init__(problem, t_end=t_end, output_interval=output_interval, **shared)


class KleinGordonCase(PaperCase):
    families = families.KLEIN_GORDON
    default_score: ClassVar = {"fields": ["u"]}

    def __init__(
        self,
        *,
        mass: float | str = 10.0,
        points: int | str = 201,
        background_modes: int | str = 31,
        t_end: float | str = 3.0,
        output_interval: float | str = 0.015,
        **shared: Any,
    ) -> None:
        """The sine-Gordon equation u_tt = u_xx − m sin u on [−4, 4], with u = 0 on the walls.

        Args:
            mass: m.
            points: Grid points between the walls.
            background_modes: m_c, the background's modes.
        """
        problem = {
            "equations": {"u": "v", "v": "u_xx - m*sin(u)"},
            "constants": {"m": mass, "sigma": 0.1},
            "axes": {"x": {"range": [-4, 4], "points": points, "boundary": "dirichlet"}},
            "initial": {"u": "exp(-x^2/(2*sigma^2))/sqrt(2*pi*sigma^2)", "v": 0},
            "background_modes": background_modes,
        }
        super().__init__(problem, t_end=t_end, output_interval=output_interval, **shared)


def _speed_squared(sharpness: float) -> str:
    layers = " + ".join(f"0.25*sigmoid({sharpness!r}*(y - {depth}))" for depth in _INTERFACES)
    return f"(1 + {layers})^2"


class WaveCase(PaperCase):
    families = families.WAVE
    default_score: ClassVar = {"fields": ["u"], "region": {"x": [-2, 2], "y": [-2, 2]}}

    def __init__(
        self,
        *,
        background_sharpness: float | str = 50.0,
        points: int | str = 201,
        background_modes: int | str | None = None,
        project_speed: bool = True,
        interface_width: float | str = 0.1,
        t_end: float | str = 2.0,
        output_interval: float | str = 0.01,
        linear: dict[str, Any] | None = None,
        **shared: Any,
    ) -> None:
        """A wave in three layers, u_tt = c(y)² Δu on [−4, 4]² with reflecting walls.

        Args:
            background_sharpness: s_bg, the steepness of the interfaces in the background.
            points: Grid points per axis, both walls included.
            background_modes: The background's modes per axis; by default all.
            project_speed: Project 1/c² onto the basis, instead of sampling c at the grid points.
            interface_width: δ, the half-width of the band in which Λ measures the remainder.
        """
        sharpness = settings.positive(background_sharpness, "data.background_sharpness")
        self.interface_width = settings.positive(interface_width, "data.interface_width")
        axis = {"range": [-4, 4], "points": points, "boundary": "neumann"}
        exact = {"expression": _speed_squared(_SHARPNESS), "project": -1 if project_speed else None}
        problem = {
            "equations": {"u": "v", "v": "c2*laplace(u)"},
            "coefficients": {"c2": exact},
            "background_coefficients": {"c2": _speed_squared(sharpness)},
            "axes": {"x": axis, "y": axis},
            "initial": {"u": "exp(-(x^2 + y^2)/0.02)", "v": 0},
            "background_modes": background_modes,
        }
        linear = linear or {"v": "laplace(u)"}
        super().__init__(
            problem, t_end=t_end, output_interval=output_interval, linear=linear, **shared
        )
        if self.reference_solver in (None, "same grid to tolerance"):
            return
        if self.score.fields != ("u",) or self.test_problem.initial_values()[:, 1].any():
            raise InputError(
                "Wave's finite-difference reference starts at rest and gives u alone. For "
                "data.initial.v or other data.score.fields, use pneusa.data.Custom."
            )
        self.reference_solver = "converged differences" if self.converged else "differences"
        whose = "converged" if self.converged else "the paper's"
        self.reference_note = f"{whose} finite differences"

    def interface(self) -> np.ndarray:
        distance = np.abs(self.problem.axes[1].coordinates[:, None] - _INTERFACES).min(axis=1)
        return distance <= self.interface_width * (1 + 1e-9)


# By the names of their data modules.
CASES: dict[str, type[Case]] = {
    "Custom": Case,
    "Burgers": BurgersCase,
    "KleinGordon": KleinGordonCase,
    "Wave": WaveCase,
}
