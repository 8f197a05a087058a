"""Stiff problems under default settings, against SciPy's Radau method and exact solutions."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import pneusa
from benchmarks import stiff
from pneusa.errors import InputError
from tests.chosen_grids import simulate

ROBERTSON = {
    "a": "0.01*a_xx - k*a + 1e4*b*c",
    "b": "0.01*b_xx + k*a - 1e4*b*c - 3e7*b^2",
    "c": "0.01*c_xx + 3e7*b^2",
}


def line(boundary, points):
    return {"x": {"range": [0, 1], "boundary": boundary, "points": points}}


def robertson(k, end):
    def rate(_, y):
        first, second = k * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-first, first - second, second]

    return solve_ivp(rate, (0, end), [1, 0, 0], "Radau", rtol=1e-11, atol=1e-16).y[:, -1]


@pytest.mark.parametrize("integrator", [None, "seulex"])
def test_robertsons_reactions(integrator):
    result = simulate(
        model={"integrator": integrator},
        equations=ROBERTSON,
        constants={"k": 0.04},
        axes=line("neumann", 4),
        initial={"a": 1, "b": 0, "c": 0},
        t_end=400,
        outputs=3,
        estimate_error=False,
    )
    found = [result.solution[name][-1, 0] for name in "abc"]
    np.testing.assert_allclose(found, robertson(0.04, 400), rtol=1e-5)
    assert result.metrics["integrator"]["name"] == "seulex"
    assert result.metrics["integrator"]["steps"] < 3000


def test_the_gradient_through_them():
    sim = pneusa.Simulator(
        equations=ROBERTSON, constants={"k": 1}, axes=line("neumann", 4), tolerance=1e-4
    )
    k = torch.tensor(0.04, dtype=torch.float64, requires_grad=True)
    sim({"a": 1, "b": 0, "c": 0}, [0, 40], constants={"k": k})["a"][1, 0].backward()
    wanted = (robertson(0.04 + 1e-5, 40) - robertson(0.04 - 1e-5, 40))[0] / 2e-5
    assert k.grad == pytest.approx(wanted, rel=1e-3)


@pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")
@pytest.mark.parametrize(("name", "points"), [("clay", 32), ("tritium", 32)])
def test_a_column_agrees_with_a_method_of_lines(name, points):
    found, wanted = stiff.ours(name, points, 1e-3)(), stiff.lines(name, 769, 1e-7)()
    assert abs(found - wanted)[:, 1:].max() < 1e-4 * wanted.max()


@pytest.mark.parametrize("method", ["direct", "perturbative"])
def test_the_order_is_four_with_a_forcing_and_a_nonlinear_wall(method):
    def error(step):
        sim = pneusa.Simulator(
            equations={"u": "0.01*u_xx - u^2 + (x + 2 + sin(t))^2 + cos(t)"},
            axes=line("walls", 4),
            boundaries={"u": {"x": {"low": "u_x = 1", "high": "u_x + u^2 = 1 + (3 + sin(t))^2"}}},
            integrator="seulex",
            step=step,
            method=method,
            background_modes=4 if method != "direct" else None,
        )
        sim.judges_grid, x = False, sim.coords["x"]
        return (sim({"u": x + 2}, [0, 1])["u"][1] - x - 2 - np.sin(1)).abs().max()

    assert 3.6 < (error(1 / 64) / error(1 / 128)).log2() < 4.4


def test_a_state_that_is_too_large_is_refused():
    with pytest.raises(InputError, match="at most 4096 values"):
        pneusa.Simulator(equations={"u": "-u"}, axes=line("periodic", 5000), integrator="seulex")(
            {"u": 1}, [0, 1]
        )
