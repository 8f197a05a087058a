"""Orders of convergence, gradients and devices of the time loop."""

import importlib.util

import mpmath
import numpy as np
import pytest
import torch

from pneusa.errors import BlowUpError
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.methods import PerturbativeMethod
from pneusa.solvers.time_grid import TimeGrid
from pneusa.stepping.integrators import ETDRK4, LinearOperator
from tests.solving import axis, error, mesh, orders, pose, simulator, solve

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
    linear = LinearOperator(None, None, torch.tensor([[[z, -1e8]]], dtype=torch.complex128), False)
    weights = ETDRK4().prepare(1.0, lambda: linear, linear.symbol)
    with mpmath.workdps(80):
        z = mpmath.mpc(z)
        wanted = {
            "change": mpmath.exp(z) - 1,
            "half_gain": (mpmath.exp(z / 2) - 1) / z,
            "first": (-4 - z + mpmath.exp(z) * (4 - 3 * z + z**2)) / z**3,
            "middle": 2 * (2 + z + mpmath.exp(z) * (z - 2)) / z**3,
            "last": (-4 - 3 * z - z**2 + mpmath.exp(z) * (4 - z)) / z**3,
        }
    for weight, value in zip(weights[1:], wanted.values(), strict=True):
        assert weight[0, 0, 0].item() == pytest.approx(complex(value), abs=1e-10)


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
    sim = simulator(discrete, PerturbativeMethod(), integrator=integrator)
    time_grid = TimeGrid.dividing(sim.stepping, np.array([0, 0.1]), 1)
    field = discrete.fields(sim.solve(discrete, discrete.initial_state(), time_grid)[0])["u"]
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
