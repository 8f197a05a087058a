"""Equations as they are written on paper, and as people type them."""

import numpy as np
import pytest
from scipy.special import erf

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.models import Direct, PNeuSA
from tests.solving import axis, error, initial_rate, mesh, pose, solve, solve_perturbatively

BOUNDARIES = ["periodic", "dirichlet", "neumann"]
QUIET = {"enable_progress_bar": False, "precision": "64-true"}


@pytest.mark.parametrize("key", ["u", "u_t", "du/dt", "∂u/∂t", "diff(u, t)", "u_{t}"])
def test_keys_of_first_order(key):
    discrete = pose({key: "u_xx"}, {"u": "sin(x)"})
    t, x = mesh(discrete)
    assert error(solve(discrete)["u"], np.exp(-t) * np.sin(x)) < 1e-12


@pytest.mark.parametrize("key", ["u_tt", "d^2u/dt^2", "d²u/dt²", "d2u/dt2"])
@pytest.mark.parametrize("damping", ["u_t", "diff(u, t)", "-u_xxt", "-u_txx", "-diff(u_t, x, 2)"])
def test_keys_of_second_order_between_raised_walls(key, damping):
    x = axis("dirichlet", 8, values=1)
    discrete = pose({key: f"u_xx - 2*({damping})"}, {"u": "1 + sin(x)", "u_t": "-sin(x)"}, x)
    t, x = mesh(discrete)
    fields = solve(discrete)
    assert error(fields["u"], 1 + np.exp(-t) * np.sin(x)) < 1e-9
    assert error(fields["u_t"], -np.exp(-t) * np.sin(x)) < 1e-9


@pytest.mark.parametrize(
    ("equations", "initial"),
    [({"u_t": "-u_t"}, {"u_t": 1}), ({"u": "u_t", "u_t": "-u_t"}, {"u": 0, "u_t": 1})],
)
def test_a_key_that_names_a_field_stays_a_name(equations, initial):
    discrete = pose(equations, initial)
    assert error(solve(discrete)["u_t"], np.exp(-mesh(discrete)[0])) < 1e-9


def test_definitions_serve_every_setting_in_any_order():
    data = Custom(
        equations={"u_t": "-rate*u + shape_xx + shape"},
        definitions={"rate": "2*half", "half": "t", "shape": "sin(k*x)", "period": "2*pi/k"},
        constants={"k": 1, "N": 16, "T": "pi/2"},
        coefficients={"c": "shape^2"},
        axes={"x": {"range": [0, "period"], "points": "2*N", "boundary": "periodic"}},
        initial={"u": "shape*(1 + c)*exp(-half^2)"},
        t_end="T",
        t_train="T/2",
        outputs=[0, "pi/4", "T"],
        background_modes="N/2 + 1",
        score={"windows": {"late": ["T/4", "T"]}, "region": {"x": [0, "period/2"]}},
        reference={"expressions": {"u": "shape*(1 + c)*exp(-half^2)"}},
    )
    result = pneusa.solve(data, Direct(step="pi/400"), **QUIET)
    assert result.solution.u.shape == (3, 32)
    assert result.metrics["reference"] == "exact"
    assert result.metrics["integrator"]["steps"] == 200
    assert 0 < result.metrics["error"]["direct"]["late"] < 1e-8


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_dirac_heats_as_the_greens_function_does(boundary):
    x = axis(boundary, 96, [-6, 6])
    discrete = pose("0.5*u_xx", "dirac(2*x - 0.6) + diff(dirac(x + 1), x)", x)
    x = mesh(discrete)[1]
    kernel = np.exp(-((x - [[0.3], [-1]]) ** 2) / 2) / np.sqrt(2 * np.pi)
    assert error(solve(discrete)["u"][-1], kernel[0] / 2 - (x[0] + 1) * kernel[1]) < 1e-4


def test_a_moving_point_source_for_each_state():
    data = Custom(
        equations={"u": "dirac(x - xs - t)*dirac(y - 1)"},
        constants={"xs": [1, 2.5]},
        axes={"x": axis(points=15), "y": axis("neumann", 9)},
        initial={"u": 0},
        t_end=1,
        reference="none",
        estimate_error=False,
    )
    u = pneusa.solve(data, Direct(), **QUIET).solution.u.isel(t=-1)
    moment = (u * np.sin(u.x) * np.cos(u.y)).integrate("y").sum("x") * 2 * np.pi / 15
    np.testing.assert_allclose(moment, np.cos(1) * (np.cos(u.xs) - np.cos(u.xs + 1)), rtol=1e-7)


@pytest.mark.parametrize(
    ("boundary", "initial", "text", "wanted"),
    [
        ("periodic", "1 + sin(x)", "mean(u^2)", 1.5),
        ("neumann", "1 + cos(x)", "mean(u^2) + mean(u_x)", 1.5 - 2 / np.pi),
        ("dirichlet", "sin(x)", "mean(u) + mean(u_x^2)", 2 / np.pi + 0.5),
        ("dirichlet", "sin(x)", "mean(x*u) + mean(exp(-x^2))", 1 + erf(np.pi) / (2 * np.pi**0.5)),
        ("neumann", "cos(x)", "diff(mean(u^2)*u, x, 2) + u/2 + mean(2)", 2),
    ],
)
def test_mean_is_the_integral_over_the_length(boundary, initial, text, wanted):
    assert initial_rate(pose(text, initial, axis(boundary, 48))) == pytest.approx(wanted, rel=1e-8)


def test_a_nonlocal_equation_by_both_methods():
    discrete = pose("-mean(u^2)*u", "2*sin(x) + sin(9*x)/100", background_modes=5)
    t, x = mesh(discrete)
    exact = (2 * np.sin(x) + np.sin(9 * x) / 100) / np.sqrt(1 + 4.0001 * t)
    assert error(solve(discrete)["u"], exact) < 1e-6
    assert error(solve_perturbatively(discrete, closed=True)[1]["u"], exact) < 1e-5


def drawn(text, x, states=400, **settings):
    return pose(
        {"u": 0, "v": 0}, {"u": text, "v": text}, x, train_states=states, **settings
    ).problem.initial_values()


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_noise_has_unit_variance_and_its_correlation_length(boundary):
    u, v = drawn("noise(0.5)", axis(boundary, 200, [0, 50])).swapaxes(0, 1)
    assert (u**2).mean() == pytest.approx(1, abs=0.03)
    assert (u[:, 2:] * u[:, :-2]).mean() == pytest.approx(np.exp(-0.5), abs=0.04)
    assert abs((u * v).mean()) < 0.02


def test_noise_is_one_function_on_every_grid_and_new_for_each_mention_state_and_seed():
    coarse, fine = (drawn("noise(0.4)", axis(points=n), n // 24) for n in (48, 96))
    np.testing.assert_allclose(fine[:2, :, ::2], coarse, atol=1e-12)
    assert not np.allclose(coarse[0], coarse[1], atol=0.1)
    assert not np.allclose(coarse, drawn("noise(0.4)", axis(points=48), 2, family_seed=1), atol=0.1)
    assert drawn("noise(0.4) - noise(0.4)", axis(points=48), 2).std() > 0.5
    assert not drawn("n - n", axis(points=48), 1, definitions={"n": "noise(0.4)"}).any()
    slope = drawn("diff(noise(0.4), x)", axis(points=96), 1)
    spectrum = np.fft.rfft(fine[:1]) * 1j * np.arange(49)
    np.testing.assert_allclose(slope, np.fft.irfft(spectrum), atol=1e-9)


@pytest.mark.parametrize("window", [2, None])
def test_a_closure_learns_across_states_whose_equations_differ(window):
    data = Custom(
        equations={"u_t": "nu*u_xx - a*u*u_x + f"},
        constants={"nu": {"uniform": [0.1, 0.2]}, "a": {"uniform": [0.5, 1.5]}},
        coefficients={"f": "0.1*noise(1)"},
        axes={"x": axis(points=48)},
        initial={"u": "0.5*noise(0.8)"},
        background_modes=5,
        train_states=4,
        test_states=3,
        t_end=0.5,
        outputs=11,
    )
    result = pneusa.solve(data, PNeuSA(window=window), max_steps=2, **QUIET)
    assert min(result.metrics["samples"]["gain"]["all"]) > 100
    assert len(set(result.solution.nu.values)) == 3


def test_a_constant_is_learned_from_experiments_with_other_constants():
    t, x, c = np.linspace(0, 1, 5), np.arange(16) * np.pi / 8, np.array([1.0, -2.0])
    u = np.exp(-0.3 * t[:, None]) * np.sin(x - c[:, None, None] * t[:, None])
    data = Custom(
        equations={"u_t": "d*u_xx - c*u_x"},
        constants={"d": 0.1, "c": c},
        learn=["d"],
        axes={"x": axis(points=16)},
        initial={"u": np.sin(x)},
        t_end=1,
        outputs=5,
        observations=u,
    )
    assert pneusa.solve(data, **QUIET).metrics["constants"]["d"] == pytest.approx(0.3, rel=1e-6)


PLANE = {"x": axis(points=12), "y": axis(points=12)}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *((text, "u_xx + u_yy") for text in ("Δu", "∆u", "Δ u", "Δ(u)", "∇²u", "∇^2 u", "∇²(u)")),
        *((text, "u_xx + u_yy") for text in ("div(grad(u))", "Laplacian(u)", "u_{xx} + u_{yy}")),
        *((text, "laplace(laplace(u))") for text in ("Δ²u", "∇⁴u", "Δ(Δu)")),
        *(
            (text, "u_x")
            for text in ("dx(u)", "d_dx(u)", "ddx(u)", "(u)_x", "D(u, x)", "u(x, y, t)_x")
        ),
        *((text, "u_xx") for text in ("dxx(u)", "d2_dx2(u)", "dx(dx(u))")),
        ("div((2 + u)*grad(u))", "diff((2 + u)*u_x, x) + diff((2 + u)*u_y, y)"),
        ("(u^2/2)_x + sin(u)_y", "diff(u^2/2, x) + diff(sin(u), y)"),
        ("log10(2 + u) + log2(4)", "log(2 + u)/log(10) + 2"),
        ("1i*u + 1d0 + 2.5D-1", "1j*u + 1.25"),
        ("u(x, y, t) + u(x,y)", "2*u"),
        ("µ*u", "3*u"),
        ("|u|*u + ||u| - 1|", "abs(u)*u + abs(abs(u) - 1)"),
        ("np.sin(u).*u.^2 + Exp[u] + pow(u, 3)*[1 + Pi]", "sin(u)*u^2 + exp(u) + u^3*(1 + pi)"),
    ],
)
def test_a_spelling_with_one_meaning_is_read(typed, meant):
    found, wanted = (
        initial_rate(pose(text, "sin(x)*cos(2*y)/2", axes=PLANE, constants={"μ": 3}))
        for text in (typed, meant)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"equations": "uxx"}, "Write u_xx"),
        ({"equations": "du/dx"}, "u_x"),
        ({"equations": "∂u/∂x"}, "u_x"),
        ({"equations": "u'"}, "u_x"),
        ({"equations": "u*(x > 1)"}, r"heaviside\(x - 1\)"),
        ({"equations": "where(x, 1, 0)"}, "heaviside"),
        ({"equations": "u·∇u"}, "components"),
        ({"equations": "div(u)", "axes": PLANE}, "multiple of grad"),
        ({"equations": "Δu^2"}, r"laplace\(u\^2\) or"),
        ({"equations": "u/Δx"}, "data.constants"),
        ({"equations": "u(x + 1)"}, "To multiply"),
        ({"equations": "u(y, x)", "axes": PLANE}, "To multiply"),
        ({"equations": r"\nu u_xx"}, "LaTeX"),
        ({"equations": "dirac(t - 1)"}, "narrow Gaussian"),
        ({"equations": "dirac(u)"}, "axis minus a position"),
        ({"equations": {"u_t + u_x": 0}}, "no time derivative"),
        ({"equations": {"u_t": 0, "du/dt": 0}}, "two equations"),
        ({"equations": {"u_tt": "u_xx"}}, "lacks the key 'u_t'"),
        ({"equations": "a", "definitions": {"a": "b", "b": "2*a"}}, "in terms of itself"),
        ({"definitions": {"a": "sine(x)"}}, "data.definitions.a"),
        ({"initial": "noise(-1)"}, "positive"),
        ({"initial": "noise(1e-9)"}, "larger length"),
        ({"x": axis("no-flux")}, "write neumann"),
        ({"x": axis("fixed")}, "write dirichlet"),
        ({"constants": {"a": [1, 2], "b": [1, 2, 3]}}, "different numbers"),
        ({"constants": {"a": {"loguniform": [1, 2]}}}, "log_uniform"),
        ({"constants": {"a": [1, 2]}, "t_end": "a"}, "a varies"),
        ({"reference": {"expressions": {"v": 0}}}, "unknown key 'v'"),
    ],
)
def test_any_other_spelling_is_told_the_right_form(settings, advice):
    with pytest.raises(InputError, match=advice):
        pose(**{"equations": "u_xx", "initial": 0, **settings})
