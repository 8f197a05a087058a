"""Equations as researchers type them, against exact solutions and conserved quantities."""

import warnings

import numpy as np
import pytest
import torch

from pneusa.data import Burgers, KleinGordon, Wave
from pneusa.errors import InputError
from pneusa.problem.discretisation import Discretisation
from tests.solving import axis, error, initial_rate, mesh, pose, solve, solve_perturbatively

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
@pytest.mark.parametrize(
    ("text", "change"),
    [
        (0, lambda t, x: 0),
        (2.5, lambda t, x: 2.5 * t),
        ("u - u", lambda t, x: 0),
        ("cos(x)", lambda t, x: t * np.cos(x)),
        ("t^2*cos(x) + 1", lambda t, x: t**3 / 3 * np.cos(x) + t),
        ("inverse_laplace(1 + t*cos(2*x))", lambda t, x: -(t**2) / 8 * np.cos(2 * x)),
    ],
)
def test_a_rate_that_ignores_the_state(text, change, integrator):
    discrete = pose(text, "sin(x)", axis(points=16))
    t, x = mesh(discrete)
    exact = np.sin(x) + change(t, x)
    assert error(solve(discrete, integrator=integrator)["u"], exact) < 1e-13
    assert (
        error(solve_perturbatively(discrete, integrator=integrator, step=1)[1]["u"], exact) < 1e-13
    )


def test_the_fisher_kpp_front():
    warnings.filterwarnings("ignore", "The equation does not keep the parity")
    front = "(1 + exp(x/sqrt(6)))^-2"
    discrete = pose(
        "u_xx + u*(1 - u)", front, axis("dirichlet", 127, [-50, 50], values=[1, 0]), t_end=2
    )
    t, x = mesh(discrete)
    assert error(solve(discrete)["u"], (1 + np.exp(x / 6**0.5 - 5 * t / 6)) ** -2) < 1e-6


def test_a_plane_wave_of_the_complex_ginzburg_landau_equation():
    discrete = pose(
        {"A": "A + (1 + b*1j)*A_xx - g*abs(A)^2*A"},
        {"A": "sqrt(0.75)*exp(0.5j*x)"},
        axis(points=16, span=[0, "4*pi"]),
        constants={"b": 0.3, "g": "1 + 0.2j"},
    )
    t, x = mesh(discrete)
    exact = 0.75**0.5 * np.exp(1j * (x / 2 - (0.3 * 0.25 + 0.2 * 0.75) * t))
    assert error(solve(discrete)["A"], exact) < 1e-6


def test_a_real_start_turns_complex():
    """The soliton of the nonlinear Schrödinger equation."""
    discrete = pose("0.5j*u_xx + 1j*abs(u)^2*u", "sech(x)", axis(points=192, span=[-20, 20]))
    t, x = mesh(discrete)
    assert error(solve(discrete)["u"], np.exp(0.5j * t) / np.cosh(x)) < 1e-6


def test_a_complex_coefficient_turns_coupled_fields_complex():
    discrete = pose({"w": "c*u", "u": "c*u"}, {"u": 1, "w": 0}, coefficients={"c": "1j*cos(x) - 1"})
    t, x = mesh(discrete)
    assert error(solve(discrete)["w"], np.exp((1j * np.cos(x) - 1) * t) - 1) < 1e-6


def test_cahn_hilliard_keeps_its_mass_and_loses_energy():
    discrete = pose(
        "laplace(u^3 - u - 0.1*laplace(u))",
        "0.1 + 0.3*cos(2*x)*cos(y) + 0.2*sin(x)",
        axes={"x": axis(points=32), "y": axis(points=32)},
        outputs=6,
    )
    u = solve(discrete, step=0.01)["u"]
    squares = np.add.outer(*[np.fft.fftfreq(32, 1 / 32) ** 2] * 2)
    gradient = (squares * np.abs(np.fft.fft2(u, norm="forward")) ** 2).sum(axis=(1, 2))
    energy = ((u**2 - 1) ** 2 / 4).mean(axis=(1, 2)) + 0.05 * gradient
    assert u.mean(axis=(1, 2)) == pytest.approx(0.1, abs=1e-13)
    assert (np.diff(energy) < 0).all()


def test_shallow_water_keeps_its_mass_momentum_and_energy():
    discrete = pose(
        {"h": "-diff(q, x)", "q": "-diff(q^2/h + g*h^2/2, x)"},
        {"h": "1 + 0.1*cos(x)", "q": 0.2},
        constants={"g": 9.81},
    )
    h, q = solve(discrete).values()
    assert h.mean(axis=1) == pytest.approx(1, abs=1e-13)
    assert q.mean(axis=1) == pytest.approx(0.2, abs=1e-13)
    assert (q**2 / h + 9.81 * h**2).mean(axis=1) == pytest.approx(0.04 / 0.99**0.5 + 9.81 * 1.005)
    assert error(h[-1], h[0]) > 0.05


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_fokker_planck_in_a_harmonic_well(boundary):
    warnings.filterwarnings("ignore", "The equation does not keep the parity")
    discrete = pose(
        {"p": "diff(V_x*p, x) + p_xx"},
        {"p": "exp(-(x - 1)^2)/sqrt(pi)"},
        axis(boundary, 72, [-8, 8]),
        coefficients={"V": "x^2/2"},
    )
    t, x = mesh(discrete)
    variance = 1 - np.exp(-2 * t) / 2
    exact = np.exp(-((x - np.exp(-t)) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    assert error(solve(discrete)["p"], exact) < 1e-6


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_vorticity_advection(boundary):
    """With ψ = a + b of eigenvalues 2 and 5, J(ψ, Δψ) = -3 J(a, b)."""
    psi = "inverse_laplace(w)"
    discrete = pose(
        {"w": f"diff({psi}, y)*w_x - diff({psi}, x)*w_y + laplace(w)"},
        {"w": "-2*sin(x)*sin(y) - 5*cos(x)*sin(2*y)"},
        axes={"x": axis(points=16), "y": axis(boundary, 15)},
    )
    _, x, y = mesh(discrete)
    jacobian = 2 * np.cos(x) ** 2 * np.sin(y) * np.cos(2 * y)
    jacobian += np.sin(x) ** 2 * np.cos(y) * np.sin(2 * y)
    diffusion = 4 * np.sin(x) * np.sin(y) + 25 * np.cos(x) * np.sin(2 * y)
    assert error(initial_rate(discrete), 3 * jacobian + diffusion) < 1e-12


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("diff(u, x, 2, y)", lambda x, y: -2 * np.sin(x) * np.cos(2 * y)),
        ("u_xyx", lambda x, y: -2 * np.sin(x) * np.cos(2 * y)),
        ("laplace(laplace(u))", lambda x, y: 25 * np.sin(x) * np.sin(2 * y)),
        ("inverse_laplace(inverse_laplace(u_xx))", lambda x, y: -np.sin(x) * np.sin(2 * y) / 25),
        ("laplace(inverse_laplace(u^2))", lambda x, y: (np.sin(x) * np.sin(2 * y)) ** 2 - 0.25),
        ("diff(diff(u^2, x), y)", lambda x, y: 2 * np.sin(2 * x) * np.sin(4 * y)),
        ("diff(c*u, x)", lambda x, y: np.cos(2 * x) * np.sin(2 * y)),
        ("c_x + c_y + laplace(c)", lambda x, y: -np.sin(x) - np.cos(x)),
        ("inverse_laplace(c_x)", lambda x, y: np.sin(x)),
    ],
)
def test_nested_operators(text, rate):
    axes = {"x": axis(points=12), "y": axis(points=13)}
    discrete = pose(text, "sin(x)*sin(2*y)", axes=axes, coefficients={"c": "cos(x)"})
    assert error(initial_rate(discrete), rate(*mesh(discrete)[1:])) < 1e-12


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
def test_three_dimensions_with_a_boundary_of_each_kind(integrator):
    axes = {"x": axis(points=10), "y": axis("dirichlet", 7), "z": axis("neumann", 8)}
    discrete = pose("0.1*laplace(u) - u_x", "cos(x)*sin(2*y)*cos(z)", axes=axes)
    t, x, y, z = mesh(discrete)
    exact = np.exp(-0.6 * t) * np.cos(x - t) * np.sin(2 * y) * np.cos(z)
    assert error(solve(discrete, integrator=integrator)["u"], exact) < 1e-6


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
def test_dealiased_inviscid_burgers_keeps_its_energy_past_the_shock(integrator):
    discrete = pose("-u*u_x", "sin(x)", axis(points=24), t_end=2, dealias=True)
    u = solve(discrete, integrator=integrator, step=0.01)["u"]
    assert (u**2).mean(axis=1) == pytest.approx(0.5, abs=1e-6)
    spectrum = np.abs(np.fft.rfft(u[-1], norm="forward"))
    assert spectrum[8:].max() < 1e-13 < 1e-3 < spectrum[7]


@pytest.mark.parametrize(
    ("text", "linear"),
    [
        ("u_xx + 5*u*(1 - u)", "5*u + u_xx"),
        ("laplace(u^3 - u - laplace(u))", "-u_xx - u_xxxx"),
        ("diff((2 + u^2)*u_x, x) - sin(u)", "-u + 2*u_xx"),
        ("0.1*u_xx", "0.1*u_xx"),
        ("u_xx - (u - 300)^3", "u_xx"),
        ("cos(x)*u_xx + t*u", "0"),
        ("u_xx + log(u) + sqrt(u - 1) + 1/u", "u_xx"),
    ],
)
def test_the_derived_linear_part(text, linear):
    equation = pose(text, 2).equation
    assert equation.text(equation.linear[0]) == linear


@pytest.mark.parametrize("linear", [0, "u_xx", "2*u_xx - u + u_x"])
def test_a_given_linear_part_leaves_the_solution_alone(linear):
    discrete = pose(
        "c*u_xx", "sin(x)", axis(points=8), coefficients={"c": 0.5}, linear={"u": linear}
    )
    t, x = mesh(discrete)
    assert error(solve(discrete, integrator="etdrk4")["u"], np.exp(-t / 2) * np.sin(x)) < 1e-6


@pytest.mark.parametrize("text", ["1/(1 + exp(400*(x - 3.5)))", "exp(-50*abs(x) - 20.5 + 50*x)"])
def test_steep_exponentials_survive_single_precision(text):
    discrete = pose(text, 0, dtype=torch.float32)
    x = mesh(discrete)[1]
    wanted = (1 - np.tanh(200 * (x - 3.5))) / 2 if text[0] == "1" else np.exp(-20.5)
    assert error(initial_rate(discrete), wanted) < 1e-5


def _wave_speed(sharpness):
    return f"(1 + sigmoid({sharpness}*(y - 0.5))/4 + sigmoid({sharpness}*(y - 1))/4)**2"


BOX = {"range": [0, 4], "points": 21, "boundary": "periodic"}
WALLED = {"range": [-4, 4], "points": 41, "boundary": "neumann"}
TYPED = {
    "burgers": (
        lambda: Burgers(points=21, background_modes=7, t_end=0.05, output_interval=0.025),
        {
            "equations": {
                "u_t": "0.01*(u_xx + u_yy) - (u*u_x + v*u_y)",
                "v_t": "0.01*(v_xx + v_yy) - (u*v_x + v*v_y)",
            },
            "initial": {"u": "sin(pi*x)*sin(pi*y)", "v": "cos(pi*x)*cos(pi*y)"},
            "axes": {"x": BOX, "y": BOX},
            "background_modes": 7,
        },
    ),
    "klein_gordon": (
        lambda: KleinGordon(t_end=0.05, output_interval=0.025),
        {
            "equations": {"u_tt": "diff(u, x, 2) - 10*sin(u)"},
            "initial": {"u": "exp(-50*x**2)/(0.1*sqrt(2*pi))", "u_t": 0},
            "axes": {"x": axis("dirichlet", 201, [-4, 4])},
            "background_modes": 31,
        },
    ),
    "wave": (
        lambda: Wave(points=41, t_end=0.05, output_interval=0.025),
        {
            "equations": {"u_tt": "speed2*(u_xx + u_yy)"},
            "initial": {"u": "exp(-50*x**2 - 50*y**2)", "u_t": 0},
            "axes": {"x": WALLED, "y": WALLED},
            "coefficients": {"speed2": {"expression": _wave_speed(1000), "project": -1}},
            "background_coefficients": {"speed2": _wave_speed(50)},
            "linear": {"u_tt": "u_xx + u_yy"},
        },
    ),
}


@pytest.mark.parametrize("name", TYPED)
def test_the_papers_problems_typed_by_a_user(name):
    warnings.filterwarnings("ignore", ".*under-resolved")
    built_in, typed = TYPED[name]
    results = [
        [solve(discrete, step=0.005), *solve_perturbatively(discrete, step=0.005)]
        for discrete in (Discretisation(built_in().problem), pose(**typed, t_end=0.05))
    ]
    pairs = (zip(a.values(), b.values(), strict=True) for a, b in zip(*results, strict=True))
    errors = [error(*fields) for pair in pairs for fields in pair]
    assert max(errors) < 1e-12


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"equations": {}, "initial": {}}, "empty"),
        ({"equations": {"t": 1}, "initial": {"t": 0}}, "Rename"),
        ({"equations": {True: 1}, "initial": {True: 0}}, "quote"),
        ({"constants": {"u": 1}}, "both"),
        ({"constants": {1: 1, "a": "b"}}, "no name"),
        ({"constants": {"a": "x"}}, "unknown name 'x'"),
        ({"constants": [1]}, "mapping"),
        ({"linear": {"u": "u^2"}}, "sum of constants"),
        ({"linear": {"v": "u"}}, "not in data.equations"),
        ({"background_coefficients": {"c": 1}}, "not in data.coefficients"),
        ({"background_modes": 33}, "more than the grid's 32"),
        ({"background_modes": {"y": 3}}, "unknown key"),
        ({"axes": None}, "one to three"),
        ({"axes": {1: axis()}}, "no name"),
        ({"x": axis(points=2.5)}, "whole number"),
        ({"x": axis(span=[1, 0])}, "rise"),
        ({"x": axis("dirichelt")}, "Did you mean 'dirichlet'"),
        ({"x": axis(values=1)}, "no walls"),
        ({"x": axis(points=10**12)}, "memory"),
        ({"t_end": "soon"}, "data.t_end: unknown name"),
        ({"t_end": -1}, "positive"),
        ({"outputs": [0, "late"]}, "data.outputs"),
        ({"outputs": [0, [1, 2]]}, "data.outputs"),
        ({"outputs": [0.5, 0.2]}, "rises"),
        ({"outputs": [0, 2]}, "within"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        pose(**{"equations": "u_xx", "initial": 0, **settings})
