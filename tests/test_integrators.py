"""Orders of convergence, gradients and devices of the time loop."""

import importlib.util
from dataclasses import replace

import mpmath
import numpy as np
import pytest
import torch

from pneusa.equations.build import EquationText, parse_constants
from pneusa.errors import BlowUpError
from pneusa.numerics.etdrk4 import etdrk4_weights
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.background import initial_perturbation, solve_background
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system, perturbation_system
from pneusa.solvers.time_grid import TimeGrid
from tests.solving import axis, error, mesh, orders, pose, solve

INTEGRATORS = ["rk4", "etdrk4"]
needs_torchdyn = pytest.mark.skipif(
    importlib.util.find_spec("torchdyn") is None, reason="TorchDyn is not installed."
)


def time_orders(discrete, integrator, exact, counts=(4, 8, 16)):
    errors = [error(solve(discrete, integrator=integrator, substeps=n)["u"], exact) for n in counts]
    return orders(errors)


@pytest.mark.parametrize(
    ("integrator", "order"),
    [
        ("rk4", 4),
        ("etdrk4", 4),
        # TorchDyn's rk4 evaluates its stages at the wrong times.
        pytest.param("torchdyn:rk4", 1, marks=needs_torchdyn),
        pytest.param("torchdyn:midpoint", 2, marks=needs_torchdyn),
    ],
)
def test_order_on_a_pure_forcing(integrator, order):
    discrete = pose("cos(t)", 0, axis(points=4))
    assert time_orders(discrete, integrator, np.sin(mesh(discrete)[0])) == pytest.approx(
        order, abs=0.1
    )


def test_etdrk4_order_on_the_kdv_soliton():
    discrete = pose("-6*u*u_x - u_xxx", "0.5*sech(x/2)^2", axis(points=256, span=[-40, 40]))
    t, x = mesh(discrete)
    exact = 0.5 / np.cosh((x - t) / 2) ** 2
    assert time_orders(discrete, "etdrk4", exact, (16, 32, 64)) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_etdrk4_order_with_forcing(boundary):
    forcing = "(cos(3*t) - 3*sin(3*t))*sin(x) + (cos(3*t)*sin(x))^3"
    discrete = pose(f"u_xx - u^3 + {forcing}", "sin(x)", axis(boundary, 64))
    t, x = mesh(discrete)
    found = time_orders(discrete, "etdrk4", np.cos(3 * t) * np.sin(x), (16, 32, 64))
    assert found == pytest.approx(4, abs=0.2)


def test_etdrk4_order_where_the_linear_part_couples_fields():
    """The sine-Gordon breather."""
    initial = {"u": 0, "v": "4*0.8*sech(0.8*x)"}
    discrete = pose({"u": "v", "v": "u_xx - sin(u)"}, initial, axis("dirichlet", 383, [-30, 30]))
    t, x = mesh(discrete)
    exact = 4 * np.arctan(0.8 / 0.6 * np.sin(0.6 * t) / np.cosh(0.8 * x))
    assert time_orders(discrete, "etdrk4", exact) == pytest.approx(4, abs=0.2)


def test_etdrk4_is_exact_on_a_linear_equation():
    discrete = pose("0.1*u_xx - u_xxx", "sin(3*x)", axis(points=64))
    t, x = mesh(discrete)
    exact = np.exp(-0.9 * t) * np.sin(3 * x + 27 * t)
    assert error(solve(discrete, integrator="etdrk4", substeps=1)["u"], exact) < 1e-11


@pytest.mark.parametrize("z", [1e-12, -1e-5, 0.3, -1, 3j, -50 + 20j, 1e4j, -1e8])
def test_etdrk4_weights_against_their_closed_form(z):
    linear = torch.tensor([[z, -1e8]], dtype=torch.complex128)
    weights = etdrk4_weights(linear, 1.0, coupled=False, dtype=torch.complex128)
    with mpmath.workdps(80):
        z = mpmath.mpc(z)
        wanted = {
            "decay": mpmath.exp(z),
            "half_gain": (mpmath.exp(z / 2) - 1) / z,
            "first": (-4 - z + mpmath.exp(z) * (4 - 3 * z + z**2)) / z**3,
            "middle": 2 * (2 + z + mpmath.exp(z) * (z - 2)) / z**3,
            "last": (-4 - 3 * z - z**2 + mpmath.exp(z) * (4 - z)) / z**3,
        }
    for name, value in wanted.items():
        assert getattr(weights, name)[0, 0, 0].item() == pytest.approx(complex(value), abs=1e-10)


@pytest.mark.parametrize(("boundary", "recompute"), [("periodic", False), ("dirichlet", True)])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_gradients_through_a_perturbation_rollout(integrator, boundary, recompute):
    equations = {"u": "v + 0.1*u_xx - u*u_x", "v": "-sin(u) + cos(t)*sin(x)"}
    discrete = pose(equations, {"u": "sin(x)", "v": 0}, axis(boundary, 6), background_modes=3)
    time_grid = TimeGrid.dividing(integrator, np.array([0, 0.1]), 2)
    background = solve_background(discrete, time_grid, "hermite")
    for system in (direct_system(discrete), perturbation_system(discrete, background)):
        rollout, state = Rollout(system, integrator), discrete.initial_state().requires_grad_()
        assert torch.autograd.gradcheck(
            lambda y, rollout=rollout: rollout(y, time_grid, recompute=recompute),
            state,
            fast_mode=True,
        )


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_gradients_with_respect_to_a_constant_of_the_linear_part(integrator):
    problem = pose("u_xx", "sin(x)", axis(points=8)).problem
    text = EquationText(
        {"u": "d*u_xx - d*u^3"}, problem.axes, parse_constants({"d": 1}), learn=["d"]
    )
    problem = replace(problem, equation=text.build())

    def final(d):
        discrete = Discretisation(problem, unknowns={"d": d})
        time_grid = TimeGrid.dividing(integrator, np.array([0, 0.1]), 2)
        return Rollout(direct_system(discrete), integrator)(discrete.initial_state(), time_grid)

    assert torch.autograd.gradcheck(final, torch.tensor(0.3, dtype=torch.float64).requires_grad_())


@pytest.mark.parametrize("points", [8, 1024])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_no_tensor_strays_from_the_device(integrator, points):
    problem = pose(
        {"u": "v + c*laplace(u) - u*u_y + t*sin(x)*sin(y)", "v": "inverse_laplace(u) - v^3"},
        {"u": "sin(x)*sin(y)", "v": 0},
        axes={"x": axis(points=points), "y": axis("dirichlet", 6)},
        coefficients={"c": "2 + cos(x)"},
        background_coefficients={"c": 2},
        background_modes=3,
        dealias=True,
    ).problem
    discrete = Discretisation(problem, torch.float32, torch.device("meta"))
    time_grid = TimeGrid.dividing(integrator, np.array([0, 0.1]), 1)
    background = solve_background(discrete, time_grid, "hermite")
    rollout = Rollout(perturbation_system(discrete, background), integrator)
    field = discrete.fields(rollout(initial_perturbation(discrete, background), time_grid))["u"]
    assert (field.device.type, field.dtype) == ("meta", torch.float32)
    assert field.shape == (1, 2, points, 6)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_single_precision(integrator):
    discrete = pose("0.01*u_xx - u_x", "sin(x)", dtype=torch.float32)
    t, x = mesh(discrete)
    found = solve(discrete, integrator=integrator, step=0.02)["u"]
    assert found.dtype == np.float32
    assert error(found, np.exp(-0.01 * t) * np.sin(x - t)) < 1e-5


def test_an_unstable_step_names_the_time():
    with pytest.raises(BlowUpError, match=r"blew up by t = 0\.\d+.*step"):
        solve(pose("u_xx", "sin(x)", axis(points=256)), integrator="rk4", step=0.01)
