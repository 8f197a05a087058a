"""Walls: exact solutions, non-zero values, parity, warnings and refusals."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pneusa.errors import InputError, PneusaWarning
from tests.solving import axis, error, initial_rate, mesh, orders, pose, solve, solve_perturbatively

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")

HEAT = {
    "periodic": (axis(points=16), "sin(x) + 1", lambda t, x: np.exp(-t) * np.sin(x) + 1),
    "dirichlet": (axis("dirichlet", 15), "sin(x)", lambda t, x: np.exp(-t) * np.sin(x)),
    "neumann": (axis("neumann", 16), "cos(x) + 1", lambda t, x: np.exp(-t) * np.cos(x) + 1),
    "held": (
        axis("dirichlet", 15, ["pi", "2*pi"], values=[1, "1 + pi"]),
        "sin(x) + x + 1 - pi",
        lambda t, x: np.exp(-t) * np.sin(x) + x + 1 - np.pi,
    ),
    "complex": (
        axis("dirichlet", 15, values="2j"),
        "sin(x) + 2j",
        lambda t, x: np.exp(-t) * np.sin(x) + 2j,
    ),
    "heated": (
        axis("neumann", 16, values=[1, "1 + pi"]),
        "cos(x) + x + x^2/2",
        lambda t, x: np.exp(-t) * np.cos(x) + x + x**2 / 2 + t,
    ),
}


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
@pytest.mark.parametrize("case", HEAT)
def test_the_heat_equation(case, integrator):
    x, initial, solution = HEAT[case]
    discrete = pose("u_xx", initial, x, t_end=0.5)
    exact = solution(*mesh(discrete))
    found = solve(discrete, integrator=integrator, step=0.005)
    for fields in (found, *solve_perturbatively(discrete, integrator=integrator, step=0.005)):
        assert error(fields["u"], exact) < 1e-10


def test_wall_values_by_field_in_two_dimensions():
    discrete = pose(
        {"u": "v", "v": "laplace(u)"},
        {"u": "x + sin(x)*cos(y)", "v": 0},
        axes={"y": axis("neumann", 9), "x": axis("dirichlet", 8, values={"u": [0, "pi"]})},
    )
    t, y, x = mesh(discrete)
    assert error(solve(discrete)["u"], x + np.cos(2**0.5 * t) * np.sin(x) * np.cos(y)) < 1e-6


def test_fields_reach_their_wall_values():
    discrete = pose("u_xx", "1 + x + sin(x)", axis("dirichlet", 8, values=[1, "1 + pi"]))
    found = discrete.fields(discrete.initial_state()[:, None], [np.array([0, 1, np.pi])])["u"]
    np.testing.assert_allclose(found[0, 0], [1, 2 + np.sin(1), 1 + np.pi])


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
@pytest.mark.parametrize("advection", ["u*u_x", "diff(u^2/2, x)"])
def test_burgers_between_walls_against_cole_hopf(advection, integrator):
    discrete = pose(f"0.1*u_xx - {advection}", "0.2*sin(x)/(2 + cos(x))", axis("dirichlet", 24))
    t, x = mesh(discrete)
    exact = 0.2 * np.sin(x) / (2 * np.exp(0.1 * t) + np.cos(x))
    assert error(solve(discrete, integrator=integrator, tolerance=1e-8)["u"], exact) < 1e-8


@pytest.mark.parametrize(("boundary", "f"), [("dirichlet", "sin"), ("neumann", "cos")])
@pytest.mark.parametrize(
    "text",
    [
        "laplace(u^3 - laplace(u))",
        "diff((1 + u^2)*u_x, x) + diff((1 + u^2)*u_y, y)",
        "diff(c*u_x, x) + laplace(c*u)",
        "laplace(u) + diff(c_x*u, x)",
        "laplace(u) + diff(u_x*u_y*u, x, y)",
        "laplace(u) + diff(diff(u_x^3, y, 2), x)",
        "laplace(u) + diff(inverse_laplace(u^3), x)*u_x*u",
        "laplace(u) + u_xy^2*u",
    ],
)
def test_walls_agree_with_the_mirrored_periodic_problem(text, boundary, f):
    """The periodic grid knows nothing of parity."""
    initial, c = f"{f}(x)*{f}(y) + 0.3*{f}(2*x)*{f}(y)", {"c": "2 + cos(x)*cos(2*y)"}
    first = int(boundary == "dirichlet")
    walled, periodic = (
        initial_rate(pose(text, initial, axes={"x": x, "y": x}, coefficients=c))[0]
        for x in (axis(boundary, 13 - 2 * first), axis(points=24))
    )
    assert error(walled, periodic[first : 13 - first, first : 13 - first]) < 1e-11


def by_differences(rate, initial, boundary, end, cells=512):
    """Second-order differences on [0, π]; `rate` takes x, u, u_x and u_xx."""
    x, h = np.linspace(0, np.pi, cells + 1), np.pi / cells

    def derivative(_, u):
        padded = np.pad(u, 1, mode="reflect")
        result = rate(x, u, (padded[2:] - padded[:-2]) / (2 * h), np.diff(padded, 2) / h**2)
        if boundary == "dirichlet":
            result[[0, -1]] = 0
        return result

    options = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-9, "atol": 1e-11}
    return solve_ivp(derivative, (0, end), initial(x), **options).y[:, -1]


@pytest.mark.parametrize(("boundary", "f"), [("dirichlet", "sin"), ("neumann", "cos")])
@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("diff(c*u_x, x)", lambda x, u, ux, uxx: (1 + x / 3) * uxx + ux / 3),
        ("laplace(c*u)", lambda x, u, ux, uxx: (1 + x / 3) * uxx + 2 * ux / 3),
        ("u_xx + diff(c_x*u, x)", lambda x, u, ux, uxx: uxx + ux / 3),
        ("u_xx - diff(x*u, x)", lambda x, u, ux, uxx: uxx - x * ux - u),
        ("u_xx + 1 - u^2", lambda x, u, ux, uxx: uxx + 1 - u**2),
    ],
)
def test_without_parity_the_error_falls_as_a_power(text, rate, boundary, f):
    warnings.filterwarnings("ignore", "The equation does not keep the parity")
    reference = by_differences(rate, getattr(np, f), boundary, 0.2)
    first, errors = int(boundary == "dirichlet"), []
    for cells in (8, 32):
        x = axis(boundary, cells + 1 - 2 * first)
        # An array keeps its series.
        start = getattr(np, f)(np.pi * np.arange(first, cells + 1 - first) / cells)
        discrete = pose(text, start, x, coefficients={"c": "1 + x/3"}, t_end=0.2)
        wanted = reference[:: 512 // cells][first : cells + 1 - first]
        errors.append(error(solve(discrete, integrator="rk4", step=1e-3)["u"][-1], wanted))
    assert errors[1] < 2e-3
    assert errors[1] < 1e-5 or orders(errors)[0] / 2 > 1.4


@pytest.mark.parametrize(
    ("text", "boundary", "coefficient"),
    [
        ("u_xx + u^2", "dirichlet", 1),
        ("u_xx + 1", "dirichlet", 1),
        ("u_xx + c", "dirichlet", 1),
        ("u_xx + inverse_laplace(u^2)", "dirichlet", 1),
        ("u_xx - u*u_x", "neumann", 1),
        ("u_xx + x*u", "neumann", 1),
        ("diff(c*u_x, x)", "neumann", "1 + x"),
        ("diff(c*u_x, x)", "dirichlet", "1 + x"),
    ],
)
def test_lost_parity_moves_between_walls_or_is_warned_of(text, boundary, coefficient):
    discrete = pose(text, 0, axis(boundary), coefficients={"c": coefficient})
    assert discrete.grid.axes[0].boundary == "walls"
    with pytest.warns(PneusaWarning, match="parity.*along x"):
        pose(text, np.zeros(32), axis(boundary), coefficients={"c": coefficient})


def test_a_coefficient_that_has_levelled_off_draws_no_warning():
    pose("c*u_xx", 0, axis("dirichlet", 32, [-8, 8]), coefficients={"c": "1 + 0.5*tanh(x)"})


def test_a_source_that_fits_the_walls_draws_no_warning():
    discrete = pose("u_xx + f", 0, axis("dirichlet", 8), coefficients={"f": "sin(x)"})
    t, x = mesh(discrete)
    assert error(solve(discrete)["u"], (1 - np.exp(-t)) * np.sin(x)) < 1e-12


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("text", ["-u_x", "-diff(u^2, x)", "u_xx - u_xxx", "diff(u*u_x, x, 2)"])
def test_an_odd_leading_order_is_refused(text, boundary):
    with pytest.raises(InputError, match="odd order"):
        pose(text, 0, axis(boundary))


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_large_wall_values_survive_rounding(boundary):
    warnings.filterwarnings("ignore", "data.initial")
    x = axis(boundary, 8, [0.1, 0.37], values=[1.1e13 / 7, 3.3e14 / 7])
    slope = (3.3e14 - 1.1e13) / 7 / 0.27
    lift = pose("u_xx", 0, x).lifts([np.array([0.1, 0.37])])[0, 0].diff().item()
    assert lift == pytest.approx(0.27 * (slope if boundary == "dirichlet" else 3.41e14 / 14))


@pytest.mark.parametrize("value", [1, 1e-12])
def test_contradicting_corners_are_refused(value):
    axes = {"x": axis("dirichlet", values=[0, value]), "y": axis("dirichlet")}
    with pytest.raises(InputError, match="corner"):
        pose("laplace(u)", 0, axes=axes)


@pytest.mark.parametrize(
    ("initial", "x", "message"),
    [
        ("x", axis(), "does not fit the periodic"),
        (1, axis("dirichlet"), "does not fit the dirichlet"),
        ("sin(x)", axis("dirichlet", values=1), "does not fit the dirichlet"),
        ("sin(x)", axis("neumann"), "does not fit the neumann"),
        ("exp(-100*(x - 3)^2)", axis(), "under-resolved"),
    ],
)
def test_an_unsuitable_initial_state_is_warned_of(initial, x, message):
    with pytest.warns(PneusaWarning, match=message):
        pose("u_xx", initial, x)


@pytest.mark.parametrize(
    ("initial", "x"),
    [
        ("x^2*cos(pi*x)", axis(points=512, span=[-1, 1])),
        ("0.1 + (x + 1)/3*0.6", axis("dirichlet", 30, [-1, 2], values=[0.1, 0.7])),
        ("sin(2*x)", axis(points=21)),
        ("x*(pi - x)", axis("dirichlet")),
        ("cos(7*x)", axis("neumann", 16)),
    ],
)
def test_a_suitable_initial_state_draws_no_warning(initial, x):
    pose("u_xx", initial, x)
