"""The paper's three problems, with its families of initial states and its references."""

from collections.abc import Mapping
from functools import partial
from math import ceil
from typing import Any, ClassVar

import numpy as np

from pneusa.config.schema import Named
from pneusa.errors import InputError, suggest
from pneusa.problem import families, settings
from pneusa.problem.case import Case
from pneusa.problem.families import Family, FamilyProfile
from pneusa.problem.schema import (
    CaseSettings,
    Count,
    Data,
    Number,
    Profiles,
    SplitSettings,
    TrainingSettings,
    setting,
)

_INTERFACES = (0.5, 1.0)
_SHARPNESS = 1000
_INTERVAL = "The time between outputs."


class PaperSettings(TrainingSettings, SplitSettings):
    """What the three problems share. A setting without a description is as in `Custom`."""

    reference: Data = setting(
        "paper", "The paper's solver, one on our grid, a converged one, none, or a file."
    )
    initial: Profiles = setting({}, "Replaces the paper's initial state, for some or all fields.")
    family: str | None = setting(
        None, "A family of random initial states, instead of the paper's one."
    )
    family_seed: Count = 0
    linear: Named[Any] = setting({}, "For some fields, a fixed operator L.")
    dealias: bool = False
    t_end: Number = 2.0
    output_interval: Number


class BurgersSettings(PaperSettings):
    """Burgers' equation q_t + (q·∇)q = ν Δq for q = (u, v), periodic on [0, 4]²."""

    viscosity: Number = setting(0.01, "ν.")
    domain: Named[Any] = setting(
        {}, "Another range for x or y, such as {x: [0, 2]}. The paper's state has period 2."
    )
    points: Any = setting(201, "Grid points per axis: one count, or one for x and one for y.")
    background_modes: Any = setting(51, "m_c, the background's modes per axis.")
    output_interval: Number = setting(0.005, _INTERVAL)


class KleinGordonSettings(PaperSettings):
    """The sine-Gordon equation u_tt = u_xx − m sin u on [−4, 4], with u = 0 on the walls."""

    mass: Number = setting(10.0, "m.")
    points: Number = setting(201, "Grid points between the walls.")
    background_modes: Any = setting(31, "m_c, the background's modes.")
    t_end: Number = 3.0
    output_interval: Number = setting(0.015, _INTERVAL)


class WaveSettings(PaperSettings):
    """A wave in three layers, u_tt = c(y)² Δu on [−4, 4]² with reflecting walls."""

    background_sharpness: Number = setting(
        50.0, "s_bg, the steepness of the interfaces in the background."
    )
    domain: Named[Any] = setting(
        {}, "Another range for x or y. The paper's pulse is even in x, so x may start at 0."
    )
    points: Any = setting(
        201, "Grid points per axis, both walls included: one count, or one for each axis."
    )
    background_modes: Any = setting(None, "The background's modes per axis; by default all.")
    project_speed: bool = setting(
        True, "Project 1/c² onto the basis, instead of sampling c at the grid points."
    )
    interface_width: Number = setting(
        0.1, "δ, the half-width of the band in which Λ measures the remainder."
    )
    output_interval: Number = setting(0.01, _INTERVAL)


class PaperCase(Case):
    families: ClassVar[Mapping[str, Family]]
    default_score: ClassVar[Mapping[str, Any]] = {}
    keeps_series = True

    def __init__(self, problem: dict[str, Any], read: PaperSettings, **to_family: Any) -> None:
        """`problem` has the paper's equation, as settings of `Case`."""
        family, initial, reference = read.family, read.initial, read.reference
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
            drawn = partial(self.families[family], **to_family)
            initial = {name: FamilyProfile(drawn, i) for i, name in enumerate(problem["equations"])}
        end = settings.positive(read.t_end, "data.t_end")
        interval = settings.positive(read.output_interval, "data.output_interval")
        shared = {name: value for name, value in read if name in CaseSettings.model_fields}
        derived = {
            "initial": problem["initial"] | initial,
            "t_end": end,
            "outputs": [*(np.arange(ceil(end / interval * (1 - 1e-9))) * interval), end],
            "reference": None if solved else reference,
            "score": {**self.default_score, **read.score},
        }
        super().__init__(**shared | problem | derived)
        self.converged = solved and (reference == "converged" or read.fine_points is not None)
        if solved and not self.converged:
            is_papers = reference == "paper"
            self.reference_solver = "same grid" if is_papers else "same grid to tolerance"
            whose = "the paper's," if is_papers else "a solve in double precision"
            self.reference_note = f"{whose} on the same grid: it doesn't see the grid's own error"


def _plane(span: list[float], boundary: str, domain: Any, points: Any) -> dict[str, Any]:
    """The axes x and y, each on `span` unless `domain` gives it a range."""
    names, scope = ("x", "y"), settings.Scope()
    ranges = settings.mapping(domain, "data.domain", names)
    counts = points if isinstance(points, Mapping) else dict.fromkeys(names, points)
    settings.mapping(counts, "data.points", names, names)
    return {
        name: {
            "range": scope.interval(ranges.get(name, span), f"data.domain.{name}"),
            "points": scope.count(counts[name], "data.points", 4),
            "boundary": boundary,
        }
        for name in names
    }


class BurgersCase(PaperCase):
    families = families.BURGERS

    @BurgersSettings.as_keywords
    def __init__(self, **given: Any) -> None:
        read = BurgersSettings.read(given, "data")
        axes = _plane([0, 4], "periodic", read.domain, read.points)
        problem = {
            "equations": {
                "u": "nu*laplace(u) - u*u_x - v*u_y",
                "v": "nu*laplace(v) - u*v_x - v*v_y",
            },
            "constants": {"nu": settings.positive(read.viscosity, "data.viscosity")},
            "axes": axes,
            "initial": {"u": "sin(pi*x)*sin(pi*y)", "v": "cos(pi*x)*cos(pi*y)"},
        }
        sides = tuple(axis["range"][1] - axis["range"][0] for axis in axes.values())
        super().__init__(problem, read, sides=sides)


class KleinGordonCase(PaperCase):
    families = families.KLEIN_GORDON
    default_score: ClassVar = {"fields": ["u"]}

    @KleinGordonSettings.as_keywords
    def __init__(self, **given: Any) -> None:
        read = KleinGordonSettings.read(given, "data")
        problem = {
            "equations": {"u": "v", "v": "u_xx - m*sin(u)"},
            "constants": {"m": read.mass, "sigma": 0.1},
            "axes": {"x": {"range": [-4, 4], "points": read.points, "boundary": "dirichlet"}},
            "initial": {"u": "exp(-x^2/(2*sigma^2))/sqrt(2*pi*sigma^2)", "v": 0},
        }
        super().__init__(problem, read)


def _speed_squared(sharpness: float) -> str:
    layers = " + ".join(f"0.25*sigmoid({sharpness!r}*(y - {depth}))" for depth in _INTERFACES)
    return f"(1 + {layers})^2"


class WaveCase(PaperCase):
    families = families.WAVE
    default_score: ClassVar = {"fields": ["u"], "region": {"x": [-2, 2], "y": [-2, 2]}}

    @WaveSettings.as_keywords
    def __init__(self, **given: Any) -> None:
        read = WaveSettings.read(given, "data")
        sharpness = settings.positive(read.background_sharpness, "data.background_sharpness")
        self.interface_width = settings.positive(read.interface_width, "data.interface_width")
        power = -1 if read.project_speed else None
        exact = {"expression": _speed_squared(_SHARPNESS), "project": power}
        problem = {
            "equations": {"u": "v", "v": "c2*laplace(u)"},
            "coefficients": {"c2": exact},
            "background_coefficients": {"c2": _speed_squared(sharpness)},
            "axes": _plane([-4, 4], "neumann", read.domain, read.points),
            "initial": {"u": "exp(-(x^2 + y^2)/0.02)", "v": 0},
            "linear": read.linear or {"v": "laplace(u)"},
        }
        super().__init__(problem, read)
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
