"""Conditions that are nonlinear, coupled, varying or switching, against exact solutions."""

import numpy as np
import pytest
import sympy
import torch
from scipy.optimize import brentq
from scipy.special import erfc

import pneusa
from pneusa.errors import InputError
from tests.chosen_grids import simulate

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")
T, X, Y = sympy.symbols("t x y", real=True)


def walls(points=None, length=1):
    return {"range": [0, length], "boundary": "walls", "points": points}


# The left side of each condition, in u, its slope s and another field v.
KINDS = {
    "radiation": "s + u^4",
    "another field's flux": "s + u*v",
    "a factor in time": "s + (2 + sin(3*t))*u",
    "a nonlinear value": "u + u^3 - v",
    "a value that turns into a flux": "heaviside(0.2 - t)*u + heaviside(t - 0.2)*s",
}


@pytest.mark.parametrize(
    ("kind", "across"),
    [*((kind, None) for kind in KINDS), ("radiation", "periodic"), ("a nonlinear value", "walls")],
)
def test_a_manufactured_solution(kind, across):
    u = 1 + sympy.sin(X + T) / 2 * (
        sympy.cos(2 * sympy.pi * Y) if across == "periodic" else 1 + Y**2 if across else 1
    )
    source = u.diff(T) - u.diff(X, 2) - u.diff(Y, 2)
    given = KINDS[kind].replace("(s", "(u_x").replace("*s", "*u_x").replace("s +", "u_x +")
    value = given.replace("u_x", "S").replace("u", f"({u})").replace("S", f"({u.diff(X)})")
    value = value.replace("*v", "*exp(-t)").replace("- v", "- exp(-t)")
    conditions = {"x": {"low": f"u = {u}", "high": f"{given} = {value}"}}
    axes = {"x": walls(14)} | (
        {"y": {"range": [0, 1], "boundary": across, "points": 8}} if across else {}
    )
    result = simulate(
        model={"tolerance": 2e-9},
        equations={"u": f"laplace(u) + {source}", "v": "-v"},
        axes=axes,
        boundaries={"u": conditions | ({"y": f"u = {u}"} if across == "walls" else {})},
        initial={"u": str(u), "v": 1},
        t_end=0.4,
        outputs=2,
        estimate_error=False,
    )
    found = result.solution.u
    places = np.ix_(*(found[name].values for name in found.dims))
    assert abs(found.values - sympy.lambdify((T, X, Y)[: found.ndim], u)(*places)).max() < 1e-8


def test_a_blocking_wall_keeps_the_mass():
    sim = pneusa.Simulator(
        equations={"c": "diff(c_x + c*phi_x, x)", "phi": "phi_xx + c"},
        axes={"x": walls(20)},
        boundaries={
            "c": {"x": "c_x + c*phi_x = 0"},
            "phi": {"x": {"low": "phi = 0", "high": "phi = 2"}},
        },
    )
    x = sim.coords["x"]
    found = sim({"c": 1, "phi": 2 * x}, [0, 3])
    c, phi = found["c"][-1].numpy(), found["phi"][-1].numpy()
    series = np.polynomial.Legendre.fit(x.numpy(), c, 19, domain=[0, 1])
    assert series.coef[0] == pytest.approx(1, abs=1e-10)
    assert np.ptp(c * np.exp(phi)) < 1e-6


def test_a_square_pulse_at_an_inlet():
    u = simulate(
        equations={"u": "0.01*u_xx - u_x"},
        axes={"x": walls(length=2)},
        boundaries={"u": {"x": {"low": "u = heaviside(0.2 - t)", "high": "u_x = 0"}}},
        initial={"u": 0},
        t_end=0.8,
        outputs=2,
    ).solution.u[-1]

    def step(t):  # Ogata and Banks, 1961
        width = 0.2 * t**0.5
        return (erfc((u.x - t) / width) + np.exp(100 * u.x) * erfc((u.x + t) / width)) / 2

    assert abs(u - step(0.8) + step(0.6)).max() < 1e-5


def test_a_wave_leaves_by_sommerfelds_condition():
    sim = pneusa.Simulator(
        equations={"u_tt": "u_xx"},
        axes={"x": walls(60, 6)},
        boundaries={"u": {"x": {"low": "u_t - u_x = 0", "high": "u_t + u_x = 0"}}},
    )
    x = sim.coords["x"]
    u = sim({"u": 2 * torch.exp(-3 * (x - 3) ** 2), "u_t": 0}, [0, 3])["u"][-1]
    assert (u - torch.exp(-3 * x**2) - torch.exp(-3 * (x - 6) ** 2)).abs().max() < 1e-7


def test_cahn_and_hilliard_without_a_flux_of_the_potential():
    sim = pneusa.Simulator(
        equations={"u": "laplace(mu)"},
        definitions={"mu": "u^3 - u - 0.01*u_xx"},
        axes={"x": walls(48, 2)},
        boundaries={"u": {"x": ["u_x = 0", "diff(mu, x) = 0"]}},
    )
    x = sim.coords["x"]
    u = sim({"u": -torch.cos(np.pi * x / 2)}, [0, 3])["u"][-1]
    assert (u - torch.tanh((x - 1) / 0.02**0.5)).abs().max() < 1e-3


def test_a_layered_wall_that_radiates_and_the_gradient_for_its_emissivity():
    sim = pneusa.Simulator(
        equations={"u": "diff((1 + 3*heaviside(x - 0.5))*u_x, x)"},
        constants={"e": 1},
        axes={"x": walls(24)},
        boundaries={"u": {"x": {"low": "u = 2", "high": "-4*u_x = e*u^4"}}},
    )
    e = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    face = sim({"u": 2 - sim.coords["x"] / 2}, [0, 4], constants={"e": e})["u"][-1, -1]
    face.backward()
    exact = brentq(lambda u: (2 - u) / 0.625 - u**4 / 2, 0, 2)
    assert face.item() == pytest.approx(exact, rel=1e-6)
    assert e.grad == pytest.approx(-(exact**4) / (1.6 + 2 * exact**3), rel=1e-5)


@pytest.mark.parametrize(
    ("equation", "condition", "message"),
    [
        ({"u": "u_xx"}, "t = 0", "must hold u"),
        ({"u": "-u_xxxx"}, ["u^2 = 1", "u_x = 0"], "unless its highest derivative is u_xxx"),
        ({"diff(u - u_xx, t)": "u_xx"}, "u_x = u^2", "implicit left side"),
    ],
)
def test_what_no_boundary_term_imposes_is_refused(equation, condition, message):
    with pytest.raises(InputError, match=message):
        pneusa.Simulator(
            equations=equation, axes={"x": walls(8)}, boundaries={"u": {"x": condition}}
        )


@pytest.mark.parametrize("condition", ["u_t + u_x", "u_t + u^2", "2*u_t + u*u_x - v_t"])
def test_a_condition_with_a_time_derivative(condition):
    u, (slope, rate) = 2 + sympy.sin(X + T) / 2, ["cos(1 + t)/2"] * 2
    value = condition.replace("u_t", f"({rate})").replace("u_x", f"({slope})")
    value = value.replace("v_t", "(-exp(-t))").replace("u", f"({u.subs(X, 1)})")
    found = simulate(
        model={"tolerance": 2e-9},
        equations={"u": f"u_xx + {u.diff(T) - u.diff(X, 2)}", "v": "-v"},
        axes={"x": walls(14)},
        boundaries={"u": {"x": {"low": f"u = {u}", "high": f"{condition} = {value}"}}},
        initial={"u": str(u), "v": 1},
        t_end=0.4,
        outputs=2,
        estimate_error=False,
    ).solution.u
    assert abs(found - 2 - np.sin(found.x + found.t) / 2).max() < 1e-8


def test_a_string_with_a_mass_at_its_end():
    sim = pneusa.Simulator(
        equations={"u_tt": "u_xx"},
        axes={"x": walls(12)},
        boundaries={"u": {"x": {"low": "u = 0", "high": "u_tt = -u_x"}}},
    )
    k = brentq(lambda k: k * np.tan(k) - 1, 0, 1.5)
    u = sim({"u": torch.sin(k * sim.coords["x"]), "u_t": 0}, [0, 5])["u"]
    assert (u[1] - u[0] * np.cos(5 * k)).abs().max() < 1e-6
