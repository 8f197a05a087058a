"""An open axis with one wall, against d'Alembert's solutions and the method of images."""

import numpy as np
import pytest
import torch

import pneusa
from pneusa.errors import InputError
from tests.chosen_grids import simulate

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")


def half_line(points=None, low=0, high=6):
    return {"range": [low, high], "boundary": "open", "points": points}


@pytest.mark.parametrize(
    ("side", "condition", "sign"), [("low", "u = 0", -1), ("high", "u_x = 0", 1)]
)
def test_a_pulse_returns_from_the_wall_and_leaves(side, condition, sign):
    result = simulate(
        equations={"u_tt": "u_xx"},
        axes={"x": half_line()},
        boundaries={"u": {"x": {side: condition}}},
        initial={"u": "2*exp(-2*(x - 3)^2)", "u_t": 0},
        t_end=14,
        outputs=8,
    )
    u, image = result.solution.u, -3 if side == "low" else 9

    def pair(centre):
        return sum(np.exp(-2 * (u.x - centre + way * u.t) ** 2) for way in (1, -1))

    assert (u.x[[0, -1]] == [0, 6]).all()
    assert abs(u - pair(3) - sign * pair(image)).max() < 2e-5


def test_a_wall_makes_waves_and_chained_calls_go_on():
    sim = pneusa.Simulator(
        equations={"u_tt": "u_xx"},
        axes={"x": half_line(49)},
        boundaries={"u": {"x": {"low": "u = exp(-(t - 4)^2)"}}},
    )
    _, state = sim({"u": 0, "u_t": 0}, [0, 10], return_state=True)
    u, x = sim(state, [10, 11, 16])["u"], sim.coords["x"]
    assert (u - torch.exp(-((torch.tensor([[6], [7], [12]]) - x) ** 2))).abs().max() < 2e-5


def test_a_front_that_is_leaving_at_the_start():
    sim = pneusa.Simulator(
        equations={"u_tt": "u_xx"},
        axes={"x": half_line(49, -6, 1)},
        boundaries={"u": {"x": {"low": "u_x = 0"}}},
    )
    x = sim.coords["x"]
    u = sim({"u": torch.tanh(x), "u_t": -(torch.cosh(x) ** -2)}, [0, 3, 12])["u"]
    assert (u[2] + 1).abs().max() < 1e-3


def test_a_free_surface_over_an_open_bottom():
    given = {"equations": {"u_tt": "laplace(u)"}}
    ring = {"range": [0, "2*pi"], "boundary": "periodic", "points": 8}
    sim = pneusa.Simulator(
        **given, axes={"x": ring, "z": half_line(41)}, boundaries={"u": {"z": {"low": "u = 0"}}}
    )
    deep = pneusa.Simulator(
        **given, axes={"x": ring, "z": {"range": [0, 18], "boundary": "dirichlet", "points": 119}}
    )
    found, wanted = (
        own(
            {
                "u": own.coords["x"][:, None].cos() * (-2 * (own.coords["z"] - 3) ** 2).exp(),
                "u_t": 0,
            },
            [0, 10],
        )["u"][1]
        for own in (sim, deep)
    )
    assert (found[:, 1:] - wanted[:, :40]).abs().max() < 1e-4


def test_conditions_on_both_sides_are_refused():
    with pytest.raises(InputError, match="on one side"):
        pneusa.Simulator(
            equations={"u_tt": "u_xx"}, axes={"x": half_line(33)}, boundaries={"u": {"x": "u = 0"}}
        )


def test_a_piston_in_a_first_order_system_whose_pulse_starts_from_almost_nothing():
    solution = simulate(
        equations={"p": "-2*v_x", "v": "-p_x/2"},
        axes={"x": half_line()},
        boundaries={"v": {"x": {"low": "v = exp(-(t - 4.5)^2)"}}},
        initial={"p": 0, "v": 0},
        t_end=15,
        outputs=31,
        estimate_error=False,
    ).solution
    assert abs(solution.p / 2 - np.exp(-((solution.t - solution.x - 4.5) ** 2))).max() < 3e-5
