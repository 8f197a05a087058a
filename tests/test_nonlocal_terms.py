"""Integrals, values at a place, multipliers and convolutions, against exact solutions."""

import warnings

import numpy as np
import pytest
import torch
from scipy.special import wofz

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from tests.chosen_grids import simulate

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")


def box(points=16, **kinds):
    ends = {"periodic": "2*pi"}
    return {
        name: {"range": [0, ends.get(kind, "pi")], "boundary": kind, "points": points}
        for name, kind in kinds.items()
    }


def rate(text, state, axes, **settings):
    """Of v, for a field u that is a function of the coordinates; and those."""
    sim = pneusa.Simulator(equations={"u": 0, "v": text}, axes=axes, **settings)
    mesh = torch.meshgrid(*sim.coords.values(), indexing="ij")
    return sim.rhs({"u": state(*mesh), "v": 0})["v"].numpy(), *(part.numpy() for part in mesh)


@pytest.mark.parametrize("kind", ["periodic", "dirichlet", "neumann", "walls"])
def test_integrals_and_values_along_one_axis_of_two(kind):
    warnings.filterwarnings("ignore", "The equation does not keep the parity")
    phase, length = np.pi / 2 * (kind == "neumann"), np.pi * (1 + (kind == "periodic"))

    def of(text):
        def state(x, y):
            return torch.sin(x + phase) * (2 + torch.cos(y))

        axes = box(20, x=kind, y="periodic")
        found, _, y = rate(text, state, axes, coefficients={"c": "exp(x/3)"})
        return found, 2 + np.cos(y), np.sin(y)

    found, profile, sine = of("integral(u^2, x)")
    np.testing.assert_allclose(found, length / 2 * profile**2, atol=1e-9)
    np.testing.assert_allclose(of("diff(mean(u^2, x), y)")[0], -profile * sine, atol=1e-9)
    np.testing.assert_allclose(of("integral(u^2)")[0], length * 4.5 * np.pi, atol=1e-9)
    wanted = 0.3 * np.sin(0.3 + phase) * np.cos(0.3 + phase) * profile**2
    np.testing.assert_allclose(of("at(x*u*u_x, x, 0.3)")[0], wanted, atol=1e-9)
    np.testing.assert_allclose(of("at(u_xy, x, 0, y, 1)")[0], -np.cos(phase) * np.sin(1), atol=1e-9)
    if kind != "periodic":
        np.testing.assert_allclose(of("at(c, x, 1)")[0], np.exp(1 / 3), atol=1e-8)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("multiplier(abs(k)^1.5, u)", lambda x: 3**1.5 * np.cos(3 * x)),
        ("multiplier(-1j*sign(k), u)", lambda x: np.sin(3 * x)),
        ("multiplier(exp(-0.2j*k), u)", lambda x: 1 + np.cos(3 * (x - 0.2))),
        ("multiplier(tanh(k)/k, u)", lambda x: 1 + np.tanh(3) / 3 * np.cos(3 * x)),
        ("multiplier(1/abs(k), u)", lambda x: np.cos(3 * x) / 3),
        ("diff(multiplier(k^2, u), x)", lambda x: -27 * np.sin(3 * x)),
        ("multiplier(heaviside(k), u)", lambda x: (1 + np.exp(3j * x)) / 2),
        (
            "convolve(exp(-4*(x - 0.1)^2), u)/sqrt(pi/4)",
            lambda x: 1 + np.exp(-9 / 16) * np.cos(3 * x - 0.3),
        ),
        ("convolve(5*exp(-10*abs(x)), u)", lambda x: 1 + np.cos(3 * x) / 1.09),
    ],
)
def test_each_mode_gets_its_factor(text, wanted):
    axes, named = box(x="periodic"), {"k": "wavenumber(x)"}
    found, x = rate(text, lambda x: 1 + torch.cos(3 * x), axes, definitions=named)
    np.testing.assert_allclose(found, wanted(x), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "mode"), [("periodic", np.sin), ("dirichlet", np.sin), ("neumann", np.cos)]
)
def test_fractional_diffusion_is_integrated_exactly(kind, mode):
    result = simulate(
        equations={"u": "-multiplier((wavenumber(x)^2 + wavenumber(y)^2)^0.75, u)"},
        axes=box(64, x=kind, y="periodic"),
        initial={"u": f"{mode.__name__}(3*x)*cos(4*y)"},
        t_end=0.3,
        outputs=2,
    )
    u = result.solution.u[-1]
    assert abs(u - np.exp(-0.3 * 5**1.5) * mode(3 * u.x) * np.cos(4 * u.y)).max() < 1e-12
    assert result.metrics["integrator"]["steps"] < 20


def test_the_gradient_for_an_exponent_and_a_kernels_width():
    sim = pneusa.Simulator(
        equations={"u": "-multiplier(abs(wavenumber(x))^a, u) + convolve(exp(-(x/w)^2), u)"},
        constants={"a": 1, "w": 1},
        axes=box(x="periodic"),
    )
    given = torch.tensor([1.5, 0.4], dtype=torch.float64)

    def solved(values):
        constants = dict(zip("aw", values, strict=True))
        return sim({"u": torch.cos(2 * sim.coords["x"])}, [0, 1], constants=constants)["u"][-1, 0]

    def exact(values):
        a, w = values
        return torch.exp(-(2**a) + np.pi**0.5 * w * torch.exp(-(w**2)))

    for derivative in (torch.func.grad, torch.func.jacfwd):
        torch.testing.assert_close(derivative(solved)(given), torch.func.grad(exact)(given))


def test_the_periodic_wave_of_benjamin_and_ono_by_the_perturbative_method():
    wave = "2*sinh(1)/(cosh(1) - cos(x - t/tanh(1)))"
    data = Custom(
        equations={"u": "diff(multiplier(abs(wavenumber(x)), u), x) - u*u_x"},
        axes=box(48, x="periodic"),
        initial={"u": wave},
        reference={"expressions": {"u": wave}},
        background_modes=21,
        t_end=1,
    )
    assert pneusa.solve(data, max_steps=1).metrics["error"]["closure"]["all"] < 1e-5


def test_landau_damping():
    v = {"range": [-7, 7], "boundary": "periodic", "points": 96}
    u = simulate(
        equations={"f": "-v*f_x - E*f_v"},
        definitions={"E": "diff(inverse_laplace(integral(f, v)), x)"},
        axes={"x": {"range": [0, "4*pi"], "boundary": "periodic", "points": 8}, "v": v},
        initial={"f": "(1 + 1e-4*cos(x/2))*exp(-v^2/2)/sqrt(2*pi)"},
        t_end=25,
        outputs=251,
        estimate_error=False,
    ).solution.f
    density = (u * np.cos(u.x / 2)).sum(["x", "v"]).values[100:]
    # Prony's method: two samples of a damped oscillation give the next.
    weights = np.linalg.lstsq(np.stack([density[1:-1], density[:-2]], 1), density[2:])[0]
    frequency = 10j * np.log(np.roots([1, *-weights])[0])
    z = frequency / (0.5 * 2**0.5)
    assert abs(1 + 4 * (1 + 1j * np.pi**0.5 * z * wofz(z))) < 1e-2
    assert frequency.imag == pytest.approx(-0.1533, rel=0.01)


def test_a_thermostat_between_walls():
    result = simulate(
        equations={"u": "u_xx + 1 - at(u, x, 0.25) + integral(u) - mean(u)"},
        axes={"x": {"range": [0, 1], "boundary": "walls"}},
        boundaries={"u": {"x": {"low": "u = 0", "high": "u = 1"}}},
        initial={"u": "x + x*(1 - x)/integral(exp(-x^2))"},
        t_end=3,
        outputs=2,
    )
    u, source = result.solution.u, 0.75 / (1 + 3 / 32)
    assert abs(u[-1] - u.x - source * u.x * (1 - u.x) / 2).max() < 1e-5


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("integral(u, t)", "periodic", "takes axes"),
        ("at(u, x)", "periodic", "axes with their places"),
        ("at(u, x, 9)", "periodic", "a fixed x from 0 to 6.28"),
        ("wavenumber(x)*u", "periodic", "belongs in the first argument"),
        ("multiplier(u, wavenumber(x))", "periodic", "holds only wavenumber"),
        ("multiplier(wavenumber(x)^2, u)", "walls", "has no wavenumber"),
        ("multiplier(1j*wavenumber(x), u)", "neumann", "must be even"),
        ("convolve(exp(-x^2), u)", "dirichlet", "periodic axes"),
        ("convolve(u, exp(-x^2))", "periodic", "holds only the axes"),
    ],
)
def test_what_has_no_meaning_is_refused(text, kind, message):
    with pytest.raises(InputError, match=message):
        pneusa.Simulator(equations={"u": text}, axes=box(x=kind))
