"""No wrong answer goes unannounced: forcing, units, rounding, given steps and unseen features."""

import numpy as np
import pytest
import xarray as xr

import pneusa
from pneusa.data import Custom
from pneusa.models import Direct, PNeuSA
from tests.solving import axis

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

MODELS = pytest.mark.parametrize("model", [Direct, PNeuSA])


def run(model, equations, initial, t_end, x=None, *, precision="32-true", stepping=None, **data):
    equations, initial = (v if isinstance(v, dict) else {"u": v} for v in (equations, initial))
    data.setdefault("axes", {"x": x or axis()})
    problem = Custom(equations=equations, initial=initial, t_end=t_end, **data)
    options = {"precision": precision, "max_steps": 2, "enable_progress_bar": False}
    return pneusa.solve(problem, model(**stepping or {}), **options)


@MODELS
@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        ("heaviside(t - 0.303)*heaviside(0.3035 - t)/0.0005", 1, 2),
        ("heaviside(t - 0.5)", 0, 0.5),
        ("exp(-((t - 0.303)/2e-4)^2)/2e-4", 0, np.pi**0.5),
        ("exp(-1e8*t^2 + 6.06e7*t - 9180900)*1e4", 0, np.pi**0.5),
        ("1e4/(1 + (1e4*(t - 0.77))^2)", 0, np.arctan(2300) + np.arctan(7700)),
        ("1e4*max(0, 1 - 1e4*abs(t - 0.123))", 1, 2),
        ("sech(3e3*sin(5*t - 0.2))^2*3e3*abs(cos(5*t - 0.2))", 0, 0.8),
        ("heaviside(sin(200*pi*t) - 0.5)", 0, 1 / 3),
        ("1e4*heaviside(1e-8 - (t - 0.4567)^2)", 0, 2),
        ("t^6", 0, 1 / 7),
    ],
)
def test_forcing_between_the_outputs_is_integrated(model, text, start, end):
    result = run(model, text, start, 1)
    assert result.solution.u[-1].values == pytest.approx(end, rel=1e-5)
    assert not result.metrics["warnings"]


@MODELS
def test_a_fifty_hertz_source(model):
    result = run(model, "0.01*u_xx + sin(2*pi*50*t)^2*sin(x)", "sin(x)", 4)
    assert float(result.solution.u[-1, 8]) == pytest.approx(50 - 49 * np.exp(-0.04), rel=2e-4)
    assert not result.metrics["warnings"]


def test_a_pulse_from_rest_takes_few_steps():
    result = run(Direct, "exp(-((t - 0.5)/0.01)^2)/0.01", 0, 1, precision="64-true")
    assert result.solution.u[-1].values == pytest.approx(np.pi**0.5, rel=1e-6)
    assert result.metrics["integrator"]["steps"] < 500


def test_a_chain_of_fields_sets_out_from_rest():
    names = "abcdef"
    equations = dict(zip(names, [*names[1:], "720*cos(x)"], strict=True))
    result = run(Direct, equations, dict.fromkeys(names, 0), 1, stepping={"integrator": "rk4"})
    assert float(result.solution.a[-1, 0]) == pytest.approx(1, rel=1e-5)


def test_a_field_that_is_only_rounding_neither_stalls_nor_warns():
    equations = {"u": "-u_x", "v": "-v_x", "w": "u - v"}
    result = run(Direct, equations, {"u": "sin(x)^2", "v": "1 - cos(x)^2", "w": 0}, 1)
    assert result.metrics["integrator"]["steps"] < 300
    assert result.metrics["estimated_error"] < 1e-4
    assert not result.metrics["warnings"]


@MODELS
def test_a_small_field_beside_a_huge_one(model):
    equations = {"n": "1e-3*n_xx", "T": "1e-3*T_xx + 1e-19*n*cos(2*pi*t)"}
    result = run(model, equations, {"n": 1e19, "T": 1}, 100)
    assert result.solution["T"][-1].values == pytest.approx(1, abs=1e-5)


@MODELS
def test_a_tiny_amplitude(model):
    result = run(model, "u - 1e24*u^3", "1e-12/sqrt(sin(x) + 3)", 2)
    exact = 1e-12 / np.sqrt(1 + (np.sin(result.solution.x) + 2) * np.exp(-4))
    np.testing.assert_allclose(result.solution.u[-1], exact, rtol=1e-4)
    assert result.metrics["precision"] == "float64"


@MODELS
@pytest.mark.parametrize("length", [1e-6, 1e-3])
def test_light_in_a_small_cavity(model, length):
    initial = {"u": f"sin(pi*x/{length})", "v": 0}
    x = axis("dirichlet", 63, [0, length])
    result = run(model, {"u": "v", "v": "9e16*u_xx"}, initial, length * 1e-8, x)
    np.testing.assert_allclose(result.solution.u[-1], -result.solution.u[0], atol=1e-6)
    assert not result.metrics["warnings"]


@MODELS
@pytest.mark.parametrize("start", [0, 5e6])
def test_an_offset_does_not_hide_the_signal(model, start):
    x = axis(span=[start, f"{start} + 2*pi"])
    result = run(model, {"T": f"T_xx + 0.01*cos(x - {start})"}, {"T": 300}, 1, x)
    rise = 0.01 * (1 - np.exp(-1)) * np.cos(result.solution.x - start)
    np.testing.assert_allclose(result.solution["T"][-1] - 300, rise, atol=1e-8)
    assert not result.metrics["warnings"]


def test_rounding_that_would_limit_the_answer_raises_the_precision():
    # The solution decays, and then what rounding left in the unstable mode would grow.
    result = run(Direct, "u_xx + 3*u", "sin(2*x)", 6, axis("dirichlet", 15))
    assert result.metrics["precision"] == "float64"
    exact = np.exp(-result.solution.t) * np.sin(2 * result.solution.x)
    assert abs(result.solution.u - exact).max() < 1e-6


@pytest.mark.parametrize(("model", "dealias"), [(PNeuSA, False), (Direct, True)])
def test_cut_off_modes_do_not_grow(model, dealias):
    result = run(model, "0.001*u_xx + u*(1 - u)", 0.1, 40, axis(points=64), dealias=dealias)
    exact = 1 / (1 + 9 * np.exp(-result.solution.t))
    assert abs(result.solution.u - exact).max() < 1e-5


def test_an_unstable_given_step_is_named_with_the_stable_one():
    options = {
        "precision": "64-true",
        "stepping": {"integrator": "rk4", "step": 0.1},
        "outputs": 11,
    }
    result = run(
        Direct,
        {"u": "v", "v": "u_xx"},
        {"u": "exp(cos(x))", "v": 0},
        1,
        axis(points=128),
        **options,
    )
    assert any("the stable step is 0.04" in warning for warning in result.metrics["warnings"])


def test_a_given_step_informs_the_integrator():
    x, stepping = axis(points=256), {"step": 0.01}
    metrics = run(Direct, "0.02*u_xx - u*u_x", "sin(x) + sin(2*x)", 1, x, stepping=stepping).metrics
    assert metrics["integrator"]["name"] == "etdrk4"
    assert metrics["advice"]["limited_by"] == "grid"


def test_a_given_step_meets_switches_and_is_warned_of_a_pulse():
    result = run(Direct, "heaviside(t - 0.303)", 0, 1, stepping={"step": 0.1}, outputs=2)
    assert result.solution.u[-1].values == pytest.approx(0.697)
    result = run(Direct, "exp(-1e7*(t - 0.303)^2)", 0, 1, stepping={"step": 0.01})
    assert any("passes over the forcing" in warning for warning in result.metrics["warnings"])


def test_dealiasing_keeps_a_third_of_the_modes_and_warns_of_the_rest():
    kept = run(Direct, "0*u", "cos(5*x)", 1, axis(points=16), dealias=True)
    np.testing.assert_allclose(kept.solution.u[-1], np.cos(5 * kept.solution.x), atol=1e-5)
    lost = run(Direct, "0*u", "cos(x) + cos(6*x)", 1, axis(points=16), dealias=True)
    assert any("data.dealias" in warning for warning in lost.metrics["warnings"])


@pytest.mark.parametrize(
    "changes",
    [
        {"initial": "sin(x) + exp(-((x - 1.03)/1e-4)^2)"},
        {"initial": "sin(x) + sin(64*x)"},
        {"equations": "u_xx + exp(-((x - 1.03)/1e-4)^2)*cos(t)"},
        {"equations": "u_xx + heaviside(x - 1.03)*heaviside(1.031 - x)"},
        {"equations": "u_xx - c*u", "coefficients": {"c": "1e4*sech(1e4*(x - 2))"}},
        {
            "equations": "laplace(u) + exp(-1e8*((x - 1.03)^2 + (y - 2.1)^2))",
            "axes": {"x": axis(points=8), "y": axis(points=8)},
        },
    ],
)
def test_a_feature_between_the_points_is_warned_of(changes):
    settings = {"equations": "0.01*u_xx", "initial": "sin(x)", "t_end": 0.1} | changes
    assert any(
        "between the grid's points" in w for w in run(Direct, **settings).metrics["warnings"]
    )


@pytest.mark.parametrize(
    ("model", "stepping", "points", "cause", "unwanted"),
    [
        (Direct, {}, 12, "from the grid: use more points", "step"),
        (
            Direct,
            {"step": 1, "integrator": "etdrk4"},
            64,
            "time step: lower --model.step",
            "tolerance",
        ),
        (PNeuSA, {"epsilon": 0}, 64, "from the background: train a closure", "points"),
    ],
)
def test_a_large_error_is_warned_of_with_its_cause(model, stepping, points, cause, unwanted):
    settings = {"stepping": stepping, "outputs": 3, "background_modes": 3}
    metrics = run(model, "0.1*u_xx - u*u_x", "sin(x)", 2, axis(points=points), **settings).metrics
    [warning] = [warning for warning in metrics["warnings"] if "estimated error" in warning]
    assert cause in warning
    assert unwanted not in warning


def test_a_reference_on_scattered_points():
    t, x = np.random.default_rng(0).uniform(0.01, 1, (2, 40))
    exact = 1 + x + np.exp(-(np.pi**2) * t) * np.sin(np.pi * x)
    walls = axis("dirichlet", 8, [0, 1], values=[1, 2])
    for factor in (1, 1.1):
        seen = xr.Dataset({"u": ("row", factor * exact), "t": ("row", t), "x": ("row", x)})
        metrics = run(Direct, "u_xx", "1 + x + sin(pi*x)", 1, walls, reference=seen).metrics
        assert metrics["error"]["direct"]["all"] == pytest.approx(1 - 1 / factor, abs=1e-6)


def test_a_wide_table_as_the_reference(tmp_path):
    x, t = np.arange(5) / 4, np.array([0, 0.1, 0.2])
    rows = np.column_stack([x, np.cos(np.pi * x)[:, None] * np.exp(-(np.pi**2) * t)])
    header = "Dimension:  1\nX    " + "    ".join(f"u (K) @ t={moment:g}" for moment in t)
    np.savetxt(tmp_path / "export.txt", rows, "%.10g", header=header, comments="% ")
    reference = {"path": tmp_path / "export.txt"}
    result = run(Direct, "u_xx", "cos(pi*x)", 0.2, axis("neumann", 9, [0, 1]), reference=reference)
    assert result.metrics["error"]["direct"]["all"] < 1e-5
