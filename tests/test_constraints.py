"""Potentials and pressures, against exact solutions and published figures."""

import numpy as np
import pytest
import sympy
import torch

import pneusa
from pneusa.errors import InputError
from tests.chosen_grids import simulate

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")
T, X, Y = sympy.symbols("t x y", real=True)


def axis(boundary, points=None, length=1):
    return {"range": [0, length], "boundary": boundary, "points": points}


def ring(points):
    return axis("periodic", points, "2*pi")


def flow(names, axes, viscosity="nu"):
    """Navier and Stokes's equations, with the pressure p."""
    along = " + ".join(f"{name}*{{0}}_{a}" for name, a in zip(names, axes, strict=True))
    return {
        "equations": {
            name: f"{viscosity}*laplace({name}) - ({along.format(name)}) - p_{a}"
            for name, a in zip(names, axes, strict=True)
        },
        "constraints": {"p": " + ".join(map("{}_{}".format, names, axes)) + " = 0"},
    }


def mesh(sim):
    return torch.meshgrid(*sim.coords.values(), indexing="ij")


def test_blocking_electrodes_keep_each_ion_and_reach_boltzmanns_distribution():
    sim = pneusa.Simulator(
        equations={"a": "diff(a_x + a*phi_x, x)", "b": "diff(b_x - b*phi_x, x)"},
        constraints={"phi": "0.05*phi_xx = b - a"},
        axes={"x": axis("walls", 32)},
        boundaries={
            "a": {"x": "a_x + a*phi_x = 0"},
            "b": {"x": "b_x - b*phi_x = 0"},
            "phi": {"x": {"low": "phi = 0", "high": "phi = 2"}},
        },
    )
    found = {name: values[-1].numpy() for name, values in sim({"a": 1, "b": 1}, [0, 3]).items()}
    for name, charge in (("a", 1), ("b", -1)):
        series = np.polynomial.Legendre.fit(sim.coords["x"], found[name], 31, domain=[0, 1])
        assert series.coef[0] == pytest.approx(1, abs=1e-10)
        assert np.ptp(np.log(found[name]) + charge * found["phi"]) < 1e-5


@pytest.mark.parametrize("boundary", ["walls", "dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("across", [None, "walls", "periodic"])
def test_a_potential_with_its_own_conditions(boundary, across):
    """u decays at the rate 1/k², for its mode's wavenumber k."""
    shape = "sin(2*pi*x)" if boundary in ("walls", "dirichlet") else "cos(2*pi*x)"
    shape += "*cos(2*pi*y)" * bool(across)
    walls = {"x": "phi = 0"} if boundary == "walls" else {}
    result = simulate(
        equations={"u": "40*phi"},
        constraints={"phi": "laplace(phi) = u"},
        axes={"x": axis(boundary, 20)} | ({"y": axis(across, 20)} if across else {}),
        boundaries={"phi": walls | ({"y": "phi_y = 0"} if across == "walls" else {})},
        initial={"u": shape},
        t_end=1,
        outputs=2,
    )
    u, phi, square = result.solution.u, result.solution.phi, 4 * np.pi**2 * (1 + bool(across))
    assert abs(u[1] - u[0] * np.exp(-40 / square)).max() < 1e-6
    assert abs(phi + u / square).max() < 1e-9
    assert result.metrics["estimated_error"] < 1e-5


def test_a_potential_keeps_its_values_where_the_series_gives_way_to_walls():
    solution = simulate(
        equations={"u": "u_xx + phi"},
        constraints={"phi": "phi_xx = 6*x*heaviside(t - 0.1)"},
        axes={"x": axis("dirichlet") | {"values": {"phi": [1, 2]}, "output_points": 9}},
        initial={"u": 0},
        t_end=3,
        outputs=2,
    ).solution
    x = solution.x
    assert abs(solution.phi - np.stack([1 + x, 1 + x**3])).max() < 1e-9
    assert abs(solution.u[1] - (0.55 * x - x**2 / 2 - x**5 / 20)).max() < 1e-6


def test_inverse_laplace_asks_for_conditions_that_it_would_have_to_guess():
    given = {"equations": {"u": "u_xx + inverse_laplace(u)"}, "boundaries": {"u": {"x": "u_x = 0"}}}
    with pytest.raises(InputError, match=r"Name it in data\.constraints"):
        pneusa.Simulator(**given, axes={"x": axis("walls", 12)})


def test_two_layers_of_a_quasigeostrophic_flow_grow_at_phillipss_rate():
    sim = pneusa.Simulator(
        equations={
            "q1": "-(U - a_y)*q1_x - a_x*(q1_y + 2*F*U)",
            "q2": "(U + b_y)*q2_x - b_x*(q2_y - 2*F*U)",
        },
        constraints={"a": "laplace(a) + F*(b - a) = q1", "b": "laplace(b) + F*(a - b) = q2"},
        constants={"U": 1, "F": 2},
        axes={"x": ring(8), "y": ring(8)},
    )
    x, y = mesh(sim)
    found = sim({"q1": 1e-12 * torch.cos(x) * torch.sin(y), "q2": 0}, [0, 16, 17])["a"]
    assert (found[2].norm() / found[1].norm()).log() == pytest.approx((1 / 3) ** 0.5, rel=1e-5)


def test_a_complex_source_and_the_gradient_for_a_factor():
    sim = pneusa.Simulator(
        equations={"u": "1j*phi"},
        constraints={"phi": "phi - a*phi_xx = u"},
        constants={"a": 1},
        axes={"x": ring(8)},
    )
    a = torch.tensor([0.5, 2.0], dtype=torch.float64, requires_grad=True)
    found = sim({"u": torch.exp(1j * sim.coords["x"])}, [0, 1], constants={"a": a})
    found["u"][:, 1, 0].angle().sum().backward()
    torch.testing.assert_close(a.grad, -1 / (1 + a.detach()) ** 2, rtol=1e-5, atol=0)
    torch.testing.assert_close(found["phi"], found["u"] / (1 + a[:, None, None]))


def test_a_chemical_potential_is_a_definition_that_takes_conditions():
    sim = pneusa.Simulator(
        equations={"u": "laplace(mu)"},
        constraints={"mu": "mu = u^3 - u - 0.01*u_xx"},
        axes={"x": axis("walls", 48, 2)},
        boundaries={"u": {"x": "u_x = 0"}, "mu": {"x": "mu_x = 0"}},
    )
    x = sim.coords["x"]
    found = sim({"u": -torch.cos(np.pi * x / 2)}, [0, 3])
    assert (found["u"][-1] - torch.tanh((x - 1) / 0.02**0.5)).abs().max() < 1e-3
    assert found["mu"][-1, 1:-1].abs().max() < 1e-2 < found["mu"][0].abs().max()


def test_stokes_flow_that_has_no_time_derivative():
    sim = pneusa.Simulator(
        equations={"c": "0"},
        constraints={"u": "laplace(u) = p_x", "v": "laplace(v) + c = p_y", "p": "u_x + v_y = 0"},
        axes={"x": ring(8), "y": axis("walls", 16, "pi")},
        boundaries={"u": {"y": "u_y = 0"}, "v": {"y": "v = 0"}},
    )
    x, y = mesh(sim)
    found = sim({"c": x.cos() * y.sin()}, [0])
    assert (found["v"][0] - x.cos() * y.sin() / 4).abs().max() < 1e-9
    assert (found["p"][0] + x.cos() * y.cos() / 2).abs().max() < 1e-9


@pytest.mark.parametrize(
    "options",
    [{}, {"integrator": "etdrk4", "dealias": True}, {"method": "perturbative"}],
    ids=str,
)
def test_taylor_and_greens_vortex_and_its_pressure(options):
    axes = {"x": ring(12), "y": ring(12)}
    sim = pneusa.Simulator(**flow("uv", "xy"), constants={"nu": 0.1}, axes=axes, **options)
    x, y = mesh(sim)
    nu = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    # The last term is a gradient, which the constraint removes.
    start = {"u": x.sin() * y.cos() + x.cos(), "v": -x.cos() * y.sin()}
    found = sim(start, [0, 1], constants={"nu": nu})
    assert (found["u"][1] - x.sin() * y.cos() * np.exp(-0.2)).abs().max() < 1e-6
    assert (found["p"][1] - ((2 * x).cos() + (2 * y).cos()) / 4 * np.exp(-0.4)).abs().max() < 1e-6
    found["u"][1, 3, 0].backward()
    assert nu.grad == pytest.approx(-2 * np.exp(-0.2), rel=1e-5)


def test_an_internal_wave_keeps_its_divergence_at_rounding():
    sim = pneusa.Simulator(
        equations={"u": "-p_x", "v": "b - p_y", "b": "-v"},
        constraints={"p": "u_x + v_y = 0"},
        axes={"x": ring(8), "y": ring(8)},
        integrator="etdrk4",
        step=2,
    )
    x, y = mesh(sim)
    found = sim({"u": 0, "v": 0, "b": torch.cos(x + 2 * y)}, [0, 4])
    assert (found["b"][1] - torch.cos(x + 2 * y) * np.cos(4 / 5**0.5)).abs().max() < 1e-12
    assert (found["u"] + 2 * found["v"]).abs().max() < 1e-14


@pytest.mark.parametrize(
    ("across", "method"),
    [("periodic", "direct"), ("walls", "direct"), ("periodic", "perturbative")],
)
def test_a_manufactured_flow_through_walls(across, method):
    psi = sympy.sin(X + T) * sympy.exp(Y / 2) / 4
    u, v, p = psi.diff(Y), -psi.diff(X), sympy.cos(X) * Y * (1 + T)
    settings, exact = flow("uv", "xy", 1), {"u": u, "v": v}
    for (name, w), along in zip(exact.items(), (X, Y), strict=True):
        source = w.diff(T) + u * w.diff(X) + v * w.diff(Y) - w.diff(X, 2) - w.diff(Y, 2)
        settings["equations"][name] += f" + {source + p.diff(along)}"
    sim = pneusa.Simulator(
        **settings,
        axes={"x": axis(across, 17, "2*pi"), "y": axis("walls", 9)},
        boundaries={
            name: dict.fromkeys("xy" if across == "walls" else "y", f"{name} = {w}")
            for name, w in exact.items()
        },
        method=method,
        background_modes={"x": 5, "y": 6} if method != "direct" else None,
    )
    at = [values.numpy() for values in mesh(sim)]
    found = sim({n: sympy.lambdify((T, X, Y), w)(0, *at) for n, w in exact.items()}, [0, 0.3])
    for name, w in (exact | {"p": p}).items():
        error = abs(found[name][1].numpy() - sympy.lambdify((T, X, Y), w)(0.3, *at)).max()
        assert error < (1e-4 if name == "p" else 2e-6)


def test_a_difference_of_pressure_drives_poiseuilles_flow():
    given = flow("uv", "xy", 1) | {"axes": {"x": axis("walls", 8), "y": axis("walls", 16)}}
    walls = {"u": {"x": "u_x = 0", "y": "u = 0"}, "v": {"x": "v = 0", "y": "v = 0"}}
    with pytest.raises(InputError, match="give p a value"):
        pneusa.Simulator(**given, boundaries=walls)({"u": 0, "v": 0}, [0, 1])
    sim = pneusa.Simulator(
        **given, boundaries=walls | {"p": {"x": {"low": "p = 3", "high": "p = 1"}}}
    )
    (x, y), found = mesh(sim), sim({"u": 0, "v": 0}, [0, 2])
    assert (found["u"][1] - y * (1 - y)).abs().max() < 1e-6
    assert (found["p"][1] - 3 + 2 * x).abs().max() < 1e-6


def test_convection_between_rigid_plates_has_the_published_nusselt_number():
    settings = flow("uw", "xz", 0.71)
    settings["equations"]["w"] += " + 7100*T"
    settings["equations"]["T"] = "laplace(T) - u*T_x - w*T_z"
    sim = pneusa.Simulator(
        **settings,
        axes={"x": axis("periodic", 24, "2*pi/3.117"), "z": axis("walls", 20)},
        boundaries={
            "u": {"z": "u = 0"},
            "w": {"z": "w = 0"},
            "T": {"z": {"low": "T = 1", "high": "T = 0"}},
        },
        tolerance=1e-3,
    )
    x, z = mesh(sim)
    start = 1 - z + 0.3 * torch.cos(3.117 * x) * torch.sin(np.pi * z)
    found = sim({"u": 0, "w": 0, "T": start}, [0, 1])
    flux = (found["w"][1] * found["T"][1]).mean(dim=0)
    nusselt = 1 + np.polynomial.Legendre.fit(z[0], flux, 19, domain=[0, 1]).coef[0]
    assert nusselt == pytest.approx(2.6525, abs=2e-4)


@pytest.mark.parametrize(
    ("equation", "constraint", "boundary", "walls", "message"),
    [
        ("phi", "phi_xx", "periodic", None, "must be an equation"),
        ("phi", "phi_xx = u*phi", "periodic", None, "sum of constants times the constrained"),
        ("phi", "phi_xx = sinh(phi)", "periodic", None, "sum of constants"),
        ("phi", "phi_x = u", "neumann", None, "odd derivative"),
        ("phi", "phi_xx = u", "walls", None, "need 2 condition"),
        ("phi", "phi_xx = u", "walls", "phi = u", "linear in phi alone"),
        ("u", "u_x = 0", "periodic", None, "is a pressure"),
        ("-u*phi_x", "u_x = 0", "periodic", None, r"data\.equations\.u must be a sum"),
        ("-phi_x", "u_x = 0", "walls", "phi_x = 0", "takes a value"),
        ("-phi_x", "u_x = 1", "periodic", None, "more or less than they take out"),
    ],
)
def test_bad_constraints_are_named(equation, constraint, boundary, walls, message):
    with pytest.raises(InputError, match=message):
        pneusa.Simulator(
            equations={"u": equation},
            constraints={"phi": constraint},
            axes={"x": axis(boundary, 8)},
            boundaries=walls and {"phi": {"x": walls}},
        )


def test_thin_double_layers_stay_at_rest_once_they_have_settled():
    sim = pneusa.Simulator(
        equations={"a": "diff(a_x + a*phi_x, x)", "b": "diff(b_x - b*phi_x, x)"},
        constraints={"phi": "0.02*phi_xx = b - a"},
        axes={"x": axis("walls", 100)},
        boundaries={
            "a": {"x": "a_x + a*phi_x = 0"},
            "b": {"x": "b_x - b*phi_x = 0"},
            "phi": {"x": {"low": "phi = -1", "high": "phi = 1"}},
        },
    )
    a = sim({"a": 1, "b": 1}, np.linspace(0, 4, 101))["a"]
    assert (a[50:] - a[-1]).abs().max() < 3e-5
