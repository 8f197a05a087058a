"""The background, the structured correction and the remainder add up to the full equation."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from pneusa.solvers.background import background_axes, solve_background
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid
from tests.solving import axis, error, mesh, orders, pose, solve, solve_perturbatively

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

PROBLEMS = {
    "burgers": {
        "equations": {
            "u": "0.05*laplace(u) - u*u_x - v*u_y",
            "v": "0.05*laplace(v) - u*v_x - v*v_y",
        },
        "initial": {"u": "sin(x)*sin(y)", "v": "cos(x)*cos(y) + 0.3*sin(3*x)"},
        "axes": {"x": axis(points=15), "y": axis(points=16)},
        "background_modes": 5,
    },
    "sine_gordon": {
        "equations": {"u": "v", "v": "u_xx - 10*sin(u)"},
        "initial": {"u": "3*exp(-2*x^2)", "v": 0},
        "x": axis("dirichlet", 31, [-4, 4]),
        "background_modes": 7,
    },
    "layered_wave": {
        "equations": {"u": "v", "v": "c*u_xx"},
        "initial": {"u": "exp(-2*x^2)", "v": 0},
        "x": axis("neumann", 33, [-4, 4]),
        "coefficients": {"c": "1 + sigmoid(50*(x - 0.4))"},
        "background_coefficients": {"c": "1 + sigmoid(2*(x - 0.4))"},
        "linear": {"v": "u_xx"},
    },
    "everything_at_once": {
        "equations": "0.02*diff(c*(1 + abs(u)^2)*u_x, x) + 1j*c*u^2 + t*sin(x)",
        "initial": "1 + sin(x) + 0.3*sin(4*x)",
        "x": axis("dirichlet", 15, values=1),
        "coefficients": {"c": "1 + 0.2*cos(4*x)"},
        "background_coefficients": {"c": 1},
        "background_modes": 3,
        "dealias": True,
    },
}


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_exact_remainder_gives_the_direct_solution(name, integrator):
    discrete = pose(**PROBLEMS[name], t_end=0.5)
    direct = solve(discrete, integrator=integrator, substeps=48)["u"]
    background, structured = solve_perturbatively(discrete, integrator=integrator, substeps=8)
    closed = [
        error(
            solve_perturbatively(discrete, closed=True, integrator=integrator, substeps=n)[1]["u"],
            direct,
        )
        for n in (8, 16)
    ]
    assert orders(closed) == pytest.approx(4, abs=0.4)
    assert closed[-1] < 1e-6 < error(structured["u"], direct) < error(background["u"], direct) / 3


def test_linear_interpolation_is_of_second_order():
    discrete = pose(**PROBLEMS["sine_gordon"], t_end=0.5)
    direct = solve(discrete, substeps=64)["u"]
    results = [
        solve_perturbatively(discrete, closed=True, interpolation="linear", substeps=n)
        for n in (16, 32)
    ]
    assert orders([error(full["u"], direct) for _, full in results]) == pytest.approx(2, abs=0.2)


def test_a_linear_equation_needs_no_closure():
    discrete = pose("cos(x)*u_x + 0.1*u_xx", "exp(sin(x))", background_modes=3)
    assert discrete.equation.remainder == (0,)
    assert (
        error(solve_perturbatively(discrete, step=0.01)[1]["u"], solve(discrete, step=0.01)["u"])
        < 1e-8
    )


def test_the_structured_error_is_quadratic_in_the_perturbation():
    errors = []
    for size in (0.02, 0.01):
        discrete = pose("-u^2", f"1 + {size}*cos(5*x)", background_modes=1)
        t, x = mesh(discrete)
        exact = 1 / (t + 1 / (1 + size * np.cos(5 * x)))
        errors.append(error(solve_perturbatively(discrete, step=0.02)[1]["u"], exact))
    assert orders(errors) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_the_backgrounds_small_grid_gives_the_galerkin_solution(boundary):
    f = "cos" if boundary == "neumann" else "sin"
    discrete = pose(
        "u_xx/10 + u - u^3", f"{f}(x) + {f}(2*x)", axis(boundary, 48), background_modes=5
    )
    assert background_axes(discrete.problem)[0].points < 16
    time_grid = TimeGrid.dividing(Stepping("rk4"), discrete.problem.times, 50)
    galerkin = Rollout(replace(direct_system(discrete), modes=(5,)), time_grid.stepping)
    wanted = discrete.fields(galerkin(discrete.initial_state(), time_grid))["u"][0].numpy()
    assert (
        error(solve_perturbatively(discrete, integrator="rk4", substeps=50)[0]["u"], wanted) < 1e-13
    )


def test_the_background_is_interpolated_between_its_steps():
    discrete = pose("3*t^2", 0, axis(points=4))
    history = solve_background(
        discrete,
        discrete.initial_state(),
        TimeGrid.dividing(Stepping("rk4"), np.array([0, 0.3, 1]), 1),
        "hermite",
    )
    times = np.array([[0], [0.1], [0.77], [1]])
    np.testing.assert_allclose(
        history.reader(times, np.arange(1))(0, slice(None))[..., 0], times**3, atol=1e-14
    )


@pytest.mark.parametrize(
    "drag",
    ["sqrt(u^2 + v^2)*u", "abs(u)*u", "max(u, 0)^1.5", "max(u, 0)*sqrt(max(u, 0))", "min(u, 0)"],
)
def test_kinks_at_a_state_of_rest(drag):
    equations = {"u": f"0.1*u_xx + sin(x) - {drag}", "v": "-abs(u + 1j*v)*v"}
    discrete = pose(equations, {"u": 0, "v": 0}, axis(points=15), background_modes=5, t_end=0.5)
    direct = solve(discrete, step=0.025)["u"]
    background, structured = solve_perturbatively(discrete, step=0.025)
    assert error(structured["u"], direct) < error(background["u"], direct) / 10


def test_a_narrow_weight_does_not_overflow_in_the_remainder():
    discrete = pose(
        "-u^2*exp(-100*(x - 5)^2)", "1 + sin(4*x)", background_modes=3, dtype=torch.float32
    )
    t, x = mesh(discrete)
    start = 1 + np.sin(4 * x)
    exact = start / (1 + t * start * np.exp(-100 * (x - 5) ** 2))
    assert error(solve_perturbatively(discrete, closed=True, step=0.05)[1]["u"], exact) < 1e-5
