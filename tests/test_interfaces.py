"""Layered media, against the exact series of a composite slab."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.optimize import brentq
from scipy.special import erf

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from tests.chosen_grids import simulate

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")
FLUX = {"u": "diff(k*u_x, x)"}
LAYERS = "1 + 9*heaviside(x - 0.5)"
HELD = {"u": {"x": {"low": "u = 0", "high": "u = 1"}}}


def rod(boundary, **more):
    return {"x": {"range": [0, 1], "boundary": boundary, **more}}


def steady(x, left, right, place=0.5):
    """From 0 to 1."""
    resistance = np.minimum(x, place) / left + np.maximum(x - place, 0) / right
    return resistance / (place / left + (1 - place) / right)


def modes(left, right, place=0.5):
    """The decay rates and eigenfunctions between walls at zero."""
    a, b = place / left**0.5, (1 - place) / right**0.5

    def mismatch(s):
        return left**0.5 * np.cos(s * a) * np.sin(s * b) + right**0.5 * np.sin(s * a) * np.cos(
            s * b
        )

    grid = np.linspace(1e-3, 120 / (a + b), 20000)
    for at in np.flatnonzero(np.diff(np.sign(mismatch(grid)))):
        s = brentq(mismatch, grid[at], grid[at + 1], xtol=1e-15)
        scale = np.sin(s * a) * np.sin(s * b) - (left / right) ** 0.5 * np.cos(s * a) * np.cos(
            s * b
        )

        def mode(x, s=s, scale=scale):
            beyond = scale * np.sin(s * (1 - x) / right**0.5)
            return np.where(x < place, np.sin(s * x / left**0.5), beyond)

        yield s * s, mode


def series(x, t, left, right):
    """From u = x, between the values 0 and 1."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights = np.append(nodes + 1, nodes + 3) / 4, np.tile(weights, 2)
    total, start = steady(x, left, right), nodes - steady(nodes, left, right)
    for rate, mode in modes(left, right):
        share = weights @ (start * mode(nodes)) / (weights @ mode(nodes) ** 2)
        total = total + share * np.exp(-rate * t) * mode(x)
    return total


def test_conductivities_a_hundred_apart_on_forty_points():
    u = simulate(
        equations={"u": "diff((1 - 0.99*heaviside(x - 0.5))*u_x, x)"},
        axes=rod("walls", points=40),
        boundaries=HELD,
        initial={"u": "x"},
        t_end=1,
        outputs=2,
    ).solution.u
    assert len(u.x) == 40
    assert abs(u[-1] - series(u.x.values, 1, 1, 0.01)).max() < 1e-8


EVEN = np.arange(1, 33) / 33
SPELLINGS = {
    "in the equation": ({"equations": {"u": f"diff(({LAYERS})*u_x, x)"}}, {}),
    "as a sign": ({"equations": {"u": "div((5.5 - 4.5*sign(1 - 2*x))*grad(u))"}}, {}),
    "as a reciprocal": ({"equations": {"u": "diff(u_x/(1 - 0.9*heaviside(x - 0.5)), x)"}}, {}),
    "by the product rule": ({"equations": {"u": "k*u_xx + k_x*u_x"}, "k": LAYERS}, {}),
    "as a coefficient": ({"equations": FLUX, "k": LAYERS}, {}),
    "projected": ({"equations": FLUX, "k": {"expression": LAYERS, "project": -1}}, {}),
    "as an array": ({"equations": FLUX, "k": 1 + 9.0 * (EVEN > 0.5)}, {"interfaces": [0.5]}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_even_points_keep_their_places(spelling):
    given, more = SPELLINGS[spelling]
    sim = pneusa.Simulator(
        equations=given["equations"],
        coefficients={"k": given["k"]} if "k" in given else None,
        axes=rod("dirichlet", points=32, values=[0, 1], **more),
    )
    np.testing.assert_allclose(sim.coords["x"], EVEN)
    u = sim({"u": sim.coords["x"]}, [0, 0.02, 2])["u"]
    assert abs(u[1].numpy() - series(EVEN, 0.02, 1, 10)).max() < 1e-6
    assert abs(u[2].numpy() - steady(EVEN, 1, 10)).max() < 1e-6


def test_chained_calls_and_the_stepper_go_on_across_the_kink():
    axes = rod("dirichlet", points=32, values=[0, 1])
    sim = pneusa.Simulator(equations=FLUX, coefficients={"k": LAYERS}, axes=axes)
    state = sim({"u": sim.coords["x"]}, [0, 0.01], return_state=True)[1]
    for given, allowed in ((state, 1e-8), (dict(state), 1e-5)):
        found = sim.stepper(0.01, given)(given)["u"].numpy()
        assert abs(found - series(EVEN, 0.02, 1, 10)).max() < allowed


def test_a_tensor_of_conductivities_and_its_gradient():
    axes = rod("walls", points=24, interfaces=0.3)
    sim = pneusa.Simulator(equations=FLUX, coefficients={"k": 1}, axes=axes, boundaries=HELD)
    x, right = sim.coords["x"], torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    u = sim({"u": x}, [0, 5], coefficients={"k": right.where(x > 0.3, 1)})["u"][-1]
    u.sum().backward()
    above, here, below = (steady(x.numpy(), 1, 4 + d, 0.3) for d in (1e-5, 0, -1e-5))
    assert abs(u.detach().numpy() - here).max() < 1e-7
    assert right.grad == pytest.approx((above - below).sum() / 2e-5, rel=1e-5)


def test_three_nonlinear_layers_between_insulated_walls_keep_their_heat():
    result = simulate(
        equations={"u": "diff(k*(1 + u^2)*u_x, x)"},
        coefficients={"k": "1 - 0.95*heaviside(x - 0.3)*heaviside(0.55 - x)"},
        axes=rod("walls"),
        boundaries={"u": {"x": "u_x = 0"}},
        initial={"u": "cos(pi*x) + 0.5"},
        t_end=20,
        outputs=3,
        estimate_error=False,
    )
    assert abs(result.solution.u[-1] - 0.5).max() < 1e-6
    assert result.metrics["integrator"]["steps"] < 2000


def test_two_bodies_meet_at_the_temperature_of_their_effusivities():
    u = simulate(
        equations={"u": "diff(k*u_x, x)/(1 + 3*heaviside(x))"},
        coefficients={"k": "1 + 3*heaviside(x)"},
        axes={"x": {"range": [-1, 1], "boundary": "neumann"}},
        initial={"u": "300 + 50*heaviside(x)"},
        t_end=0.01,
        outputs=2,
    ).solution.u[-1]
    assert abs(u - 340 - xr.where(u.x < 0, 40, 10) * erf(u.x / 0.2)).max() < 1e-3


def test_a_stepped_cantilever_sinks_by_the_integral_of_its_moments():
    ends = {"low": ["u = 0", "u_x = 0"], "high": ["u_xx = 0", "u_xxx = 0"]}
    sim = pneusa.Simulator(
        equations={"u_tt": f"-diff(({LAYERS})*u_xx, x, 2) - 8*u_t + 1"},
        axes=rod("walls", points=16),
        boundaries={"u": {"x": ends}},
    )
    tip = sim({"u": 0, "u_t": 0}, [0, 10])["u"][-1, -1]
    assert tip == pytest.approx(15 / 128 + 1 / 1280, rel=1e-5)


@pytest.mark.parametrize("across", ["periodic", "walls"])
def test_layers_in_a_plane(across):
    exact = "(x - 0.9*(x - 0.5)*heaviside(x - 0.5))*exp(-t)*(2 + cos(2*pi*y))"
    source = f"-{exact} + 4*pi^2*k*{exact}*cos(2*pi*y)/(2 + cos(2*pi*y))"
    walls = {"x": {"low": "u = 0", "high": "10*u_x + u = 1.55*exp(-t)*(2 + cos(2*pi*y))"}}
    result = simulate(
        equations={"u": f"div(k*grad(u)) + {source}"},
        coefficients={"k": LAYERS},
        axes=rod("walls") | {"y": {"range": [0, 1], "boundary": across}},
        boundaries={"u": walls | ({"y": "u_y = 0"} if across == "walls" else {})},
        initial={"u": exact},
        t_end=0.2,
        outputs=2,
        estimate_error=False,
    )
    u = result.solution.u[-1]
    wanted = np.minimum(u.x, 0.45 + u.x / 10) * np.exp(-0.2) * (2 + np.cos(2 * np.pi * u.y))
    assert abs(u - wanted).max() < 1e-5


def test_a_wave_is_reflected_and_transmitted_by_the_impedances():
    u = simulate(
        equations={"u_tt": "diff((1 + 3*heaviside(x))*u_x, x)"},
        axes={"x": {"range": [-6, 12], "boundary": "dirichlet"}},
        initial={"u": "exp(-4*(x + 3)^2)", "u_t": "8*(x + 3)*exp(-4*(x + 3)^2)"},
        t_end=5,
        outputs=2,
        estimate_error=False,
    ).solution.u[-1]
    exact = xr.where(u.x < 0, -np.exp(-4 * (u.x + 2) ** 2), 2 * np.exp(-((u.x - 4) ** 2))) / 3
    assert abs(u - exact).max() < 3e-5


def test_the_derivative_of_a_step_is_a_point_source():
    found = [
        pneusa.Simulator(
            equations={"u": f"u_xx + {source}"},
            axes={"x": {"range": [0, 5], "boundary": "dirichlet", "points": 400}},
        )({"u": 0}, [0, 60])["u"][-1]
        for source in ("diff(heaviside(x - 2), x)", "diff(abs(x - 2), x, 2)/2")
    ]
    x = np.arange(1, 401) * 5 / 401
    for u in found:
        assert abs(u.numpy() - np.minimum(0.6 * x, 2 - 0.4 * x)).max() < 3e-3


def test_a_fit_of_one_layers_conductivity():
    t, x = np.array([0.01, 0.03, 0.1]), np.linspace(0.1, 0.9, 9)
    seen = xr.DataArray(series(x, t[:, None], 1, 10), {"t": t, "x": x})
    data = Custom(
        equations={"u": "diff((1 + (b - 1)*heaviside(x - 0.5))*u_x, x)"},
        constants={"b": 4},
        learn=["b"],
        axes=rod("dirichlet", values=[0, 1], points=24),
        initial={"u": "x"},
        observations={"u": seen},
        t_end=0.1,
    )
    assert pneusa.solve(data).metrics["constants"]["b"] == pytest.approx(10, rel=1e-4)


def test_the_perturbative_method_in_layers():
    data = Custom(
        equations={"u": "diff(k*u_x, x) - u^3"},
        coefficients={"k": "0.1 + 0.9*heaviside(x - 0.5)"},
        axes=rod("neumann", points=24),
        initial={"u": "2"},
        t_end=0.5,
    )
    u = pneusa.solve(data, max_steps=1).solution.u
    assert abs(u - 2 / np.sqrt(1 + 8 * u.t)).max() < 1e-5


@pytest.mark.parametrize(
    ("equation", "axis", "message"),
    [
        ("u_xx", rod("periodic", interfaces=[0.5]), "interfaces needs walls"),
        ("u_xx", rod("dirichlet", interfaces=[1.5]), "between the walls"),
        ("u_xx", rod("dirichlet", interfaces=[0.2, 0.4, 0.6, 0.8]), "at least 20 for 5 layers"),
        (f"laplace(({LAYERS})*u)", rod("neumann"), "u itself would jump"),
        (f"diff(({LAYERS})*u_x, x) + inverse_laplace(u)", rod("neumann"), "can't cross"),
        ("diff((2 + heaviside(x - t))*u_x, x)", rod("dirichlet"), "whose place varies"),
        ("diff((2 + heaviside(u - 1))*u_x, x)", rod("dirichlet"), "Use boundary: walls"),
    ],
)
def test_what_layers_cannot_do_is_refused(equation, axis, message):
    axis["x"]["points"] = 16
    with pytest.raises(InputError, match=message):
        pneusa.Simulator(equations={"u": equation}, axes=axis)


def test_a_coefficients_jump_that_no_series_follows_is_refused():
    with pytest.raises(InputError, match=r"coefficients\.k has a jump"):
        pneusa.Simulator(
            equations={"u": "k*u_xx + k_x*u_x"},
            coefficients={"k": "2 + sign(sin(7*x))"},
            axes=rod("dirichlet", points=16),
        )


@pytest.mark.parametrize(
    ("boundary", "place", "message"),
    [
        ("periodic", 0.4, "'a' places an interface"),
        ("neumann", 1.2, "must stay between its walls"),
        ("neumann", [0.4, 0.6], "one place for all samples"),
    ],
)
def test_where_a_call_cannot_move_an_interface(boundary, place, message):
    equations = {"u": "diff((1 + heaviside(x - a))*u_x, x)"}
    sim = pneusa.Simulator(equations=equations, constants={"a": 0.5}, axes=rod(boundary, points=16))
    with pytest.raises(InputError, match=message):
        sim({"u": 0}, [0, 1], constants={"a": place})


@pytest.mark.parametrize(
    ("conductivity", "potential"),
    [
        ("1", lambda u: u),
        ("(1 + u^2)", lambda u: u + u**3 / 3),
        ("(1 + 3*heaviside(r - 0.005))", lambda u: np.minimum(4 * u, u + 0.5625)),
    ],
)
def test_a_heated_sphere_in_flux_form(conductivity, potential):
    """In the steady state, the integral of the conductivity along u is 1 − (r / R)²."""
    u = simulate(
        equations={"u": f"1/r^2*diff(r^2*{conductivity}*u_r, r) + 6e4"},
        axes={"r": {"range": [0, 0.01], "boundary": "walls"}},
        boundaries={"u": {"r": {"high": "u = 0"}}},
        initial={"u": 0},
        t_end=3e-4,
        outputs=2,
        estimate_error=False,
    ).solution.u[-1]
    assert abs(potential(u) - 1 + 1e4 * u.r**2).max() < 1e-5


@pytest.mark.parametrize("boundary", ["walls", "dirichlet"])
@pytest.mark.parametrize("place", [0.5, 0.43])
def test_the_gradient_for_an_interfaces_place(boundary, place):
    axes = (
        rod(boundary, points=40) if boundary == "walls" else rod(boundary, points=29, values=[0, 1])
    )
    sim = pneusa.Simulator(
        equations={"u": "diff(k*u_x, x)/(2 - heaviside(a - x)) + heaviside(x - a)*exp(-9*t)"},
        coefficients={"k": "1 - 0.9*heaviside(x - a)"},
        constants={"a": 0.5},
        axes=axes,
        boundaries=HELD if boundary == "walls" else None,
        tolerance=1e-8,
    )
    x, a = sim.coords["x"], torch.tensor(place, dtype=torch.float64)

    def solve(a):
        return sim({"u": x}, [0, 0.3, 30], constants={"a": a})["u"][1:, (x - place).abs() > 1e-3]

    (values, tangent), away = torch.func.jvp(solve, (a,), (a / a,)), x[(x - place).abs() > 1e-3]
    exact = [steady(away.numpy(), 1, 0.1, place + d) for d in (-1e-6, 0, 1e-6)]
    assert abs(values[1].numpy() - exact[1]).max() < 1e-7
    assert abs(tangent[1].numpy() - (exact[2] - exact[0]) / 2e-6).max() < 1e-6
    assert (tangent[0] - (solve(a + 1e-4) - solve(a - 1e-4))[0] / 2e-4).abs().max() < 1e-4
    assert torch.func.grad(lambda a: solve(a).sum())(a) == pytest.approx(float(tangent.sum()))


@pytest.mark.parametrize("source", ["heaviside(a - x)", "q"])
def test_the_gradient_for_the_edge_of_a_source(source):
    sim = pneusa.Simulator(
        equations={"u": f"u_xx + {source}"},
        coefficients={"q": "heaviside(a - x)"},
        constants={"a": 0.5},
        axes=rod("periodic", points=64),
    )
    sim.judges_grid, x = False, sim.coords["x"]
    a = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    k = 2 * np.pi
    mode = torch.sin(k * x)
    (sim({"u": 0}, [0, 0.1], constants={"a": a})["u"][1] @ mode / (mode @ mode)).backward()
    assert a.grad == pytest.approx(2 * np.sin(0.3 * k) * -np.expm1(-0.1 * k**2) / k**2, rel=1e-5)
