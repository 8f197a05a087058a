"""The paper's two-dimensional Burgers equation."""

from typing import Any

from pneusa.data.paper_problem import PaperProblem
from pneusa.problem import families, settings


class Burgers(PaperProblem):
    """q_t + (q·∇)q = ν Δq for q = (u, v), periodic on [0, 4]².

    Args:
        viscosity: ν.
        points: Grid points per axis.
        background_modes: m_c, the background's modes per axis.
    """

    families = families.BURGERS

    def __init__(
        self,
        *,
        viscosity: float = 0.01,
        points: int = 201,
        background_modes: int = 51,
        t_end: float = 2.0,
        output_interval: float = 0.005,
        **shared: Any,
    ) -> None:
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
