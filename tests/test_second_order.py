"""The Nyström integrator against exact solutions, and when it is chosen."""

import numpy as np
import pytest
import torch

from pneusa import Simulator
from pneusa.errors import InputError
from pneusa.solvers.methods import DirectMethod, PerturbativeMethod
from pneusa.stepping.integrators import RKN4
from tests.solving import (
    axis,
    error,
    first_sample,
    mesh,
    orders,
    pose,
    simulator,
    solve,
    time_grid_for,
)

AT_REST = {"u": "sin(x)", "v": 0}
VARYING = "(2 + cos(x))*u_xx"


def test_order_on_the_sine_gordon_breather():
    initial = {"u": 0, "v": "4*0.8*sech(0.8*x)"}
    discrete = pose({"u": "v", "v": "u_xx - sin(u)"}, initial, axis("dirichlet", 255, [-30, 30]))
    t, x = mesh(discrete)
    exact = 4 * np.arctan(0.8 / 0.6 * np.sin(0.6 * t) / np.cosh(0.8 * x))
    errors = [error(solve(discrete, integrator="rkn4", substeps=n)["u"], exact) for n in (3, 6, 12)]
    assert orders(errors) == pytest.approx(4, abs=0.3)


def test_order_with_a_forcing_and_two_pairs_in_any_order():
    equations = {"q": "p_xx + u - cos(3*t)*sin(x)", "u": "v", "v": "u_xx - 8*cos(3*t)*sin(x)"}
    discrete = pose(equations | {"p": "q"}, AT_REST | {"p": 0, "q": "2*cos(2*x)"}, axis(points=8))
    t, x = mesh(discrete)
    found = [solve(discrete, integrator="rkn4", substeps=n) for n in (8, 16, 32)]
    for name, exact in (
        ("v", -3 * np.sin(3 * t) * np.sin(x)),
        ("p", np.sin(2 * t) * np.cos(2 * x)),
    ):
        assert orders([error(f[name], exact) for f in found]) == pytest.approx(4, abs=0.2)


def test_no_oscillation_grows_within_the_radius():
    omega = torch.linspace(0.01, 3.94, 2000, dtype=torch.float64)
    columns = torch.eye(2, dtype=torch.float64)[..., None].expand(2, 2, len(omega))
    weights = RKN4().prepare(1.0, None, omega)
    matrices = RKN4().step(lambda u, _: -(omega**2) * u, columns, weights, [()] * 3)
    growth = torch.linalg.eigvals(matrices.movedim(-1, 0)).abs().amax(dim=1)
    assert growth[omega <= RKN4.radius + 0.2].max() < 1 + 1e-12


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_automatic_steps_meet_the_tolerance(tolerance):
    forced = f"{VARYING} + (cos(x) - 7)*cos(3*t)*sin(x)"
    discrete = pose({"u": "v", "v": forced}, AT_REST, axis(points=16), t_end=4, outputs=81)
    t, x = mesh(discrete)
    states, steps = simulator(discrete, tolerance=tolerance).solve(
        discrete, discrete.initial_state()
    )
    assert steps.integrator.name == "rkn4"
    assert error(first_sample(discrete, states)["u"], np.cos(3 * t) * np.sin(x)) < tolerance


def test_a_perturbation_with_its_remainder_is_the_solution():
    class Remainder(torch.nn.Module):
        def forward(self, features):
            w, b = features.stacked()
            return -(3 * b * w**2 + w**3)[None]

    forced = "u_xx - u^3 + (cos(t)*sin(x))^3"
    discrete = pose({"u": "v", "v": forced}, AT_REST, axis(points=16), background_modes=1)
    t, x = mesh(discrete)
    sim = simulator(discrete, PerturbativeMethod(), Remainder(), integrator="rkn4", step=0.02)
    found = first_sample(discrete, sim.solve(discrete, discrete.initial_state())[0])
    assert error(found["u"], np.cos(t) * np.sin(x)) < 1e-8


def test_a_closure_that_reads_the_velocity_converges_but_is_not_given_it():
    class Drag(torch.nn.Module):
        def forward(self, features):
            return -0.4 * features.state["v"][None]

    discrete = pose({"u": "v", "v": "(1.04 + 0*x)*u_xx"}, {"u": 0, "v": "sin(x)"}, axis(points=4))
    t, x = mesh(discrete)
    errors, method = [], DirectMethod(targets=["v"])
    for substeps in (8, 16):
        sim = simulator(discrete, method, Drag(), integrator="rkn4", substeps=substeps)
        found = first_sample(discrete, sim.solve(discrete, discrete.initial_state())[0])
        errors.append(error(found["u"], np.exp(-0.2 * t) * np.sin(t) * np.sin(x)))
    assert orders(errors) == pytest.approx(2, abs=0.2)
    wave = pose({"u": "v", "v": VARYING}, AT_REST)
    assert simulator(wave, method, Drag()).time_grid(wave).integrator.name != "rkn4"


@pytest.mark.parametrize(
    "equations",
    [{"u": "v", "v": f"{VARYING} - v"}, {"u": "2*v", "v": VARYING}, {"u": "v", "v": "u*v"}],
)
def test_other_equations_are_refused_and_not_given_it(equations):
    discrete = pose(equations, AT_REST, axis(points=8))
    assert time_grid_for(discrete, tolerance=None).integrator.name != "rkn4"
    with pytest.raises(InputError, match="rkn4 is for"):
        solve(discrete, integrator="rkn4", substeps=1)


def test_the_gradient_in_a_wave_speed():
    sim = Simulator(
        equations={"u_tt": "c^2*u_xx"}, constants={"c": 1}, axes={"x": axis()}, integrator="rkn4"
    )
    c, u = torch.tensor(1.3, dtype=torch.float64, requires_grad=True), sim.coords["x"].sin()
    sim({"u": u, "u_t": 0 * u}, [0, 2], constants={"c": c})["u"][-1, 8].backward()
    assert float(c.grad) == pytest.approx(-2 * np.sin(2.6), rel=1e-5)
