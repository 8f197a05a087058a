"""The paper's "Klein–Gordon" equation, which is the sine-Gordon equation."""

from typing import Any, ClassVar

from pneusa.data.paper_problem import PaperProblem
from pneusa.problem import families


class KleinGordon(PaperProblem):
    """u_tt = u_xx − m sin u on [−4, 4], with u = 0 on the walls.

    Args:
        mass: m.
        points: Grid points between the walls.
        background_modes: m_c, the background's modes.
    """

    families = families.KLEIN_GORDON
    default_score: ClassVar = {"fields": ["u"]}

    def __init__(
        self,
        *,
        mass: float = 10.0,
        points: int = 201,
        background_modes: int = 31,
        t_end: float = 3.0,
        output_interval: float = 0.015,
        **shared: Any,
    ) -> None:
        problem = {
            "equations": {"u": "v", "v": "u_xx - m*sin(u)"},
            "constants": {"m": mass, "sigma": 0.1},
            "axes": {"x": {"range": [-4, 4], "points": points, "boundary": "dirichlet"}},
            "initial": {"u": "exp(-x^2/(2*sigma^2))/sqrt(2*pi*sigma^2)", "v": 0},
            "background_modes": background_modes,
        }
        super().__init__(problem, t_end=t_end, output_interval=output_interval, **shared)
