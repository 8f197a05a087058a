"""Closures for missing terms and unresolved scales."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
import torch
import xarray as xr
from lightning import Trainer

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.inverse.derivatives import jacobian
from pneusa.inverse.estimate import READOUT
from pneusa.inverse.fit import Fit, Residual
from pneusa.inverse.formula import sparse_fit
from pneusa.inverse.layout import Layout
from pneusa.models import Direct, PNeuSA
from pneusa.networks import LocalClosure, SpectralMLP
from pneusa.solvers.closure import ClosureTerm, build_closure
from pneusa.solvers.methods import DirectMethod
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.time_grid import Stepping
from tests.runs import SMALL, launch

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

QUIET = {"enable_progress_bar": False}


def ring(points):
    return {"x": {"range": [0, "2*pi"], "points": points, "boundary": "periodic"}}


def logistic(tmp_path, equation="0", **changes):
    """The truth is u_t = 2u − 2u²."""
    t, x = np.linspace(0, 2, 11), np.arange(16) * np.pi / 8
    u = 1 / (1 + (1 / (0.5 + 0.4 * np.sin(x)) - 1) * np.exp(-2 * t[:, None]))
    np.savez(tmp_path / "seen.npz", t=t, x=x, u=u)
    file = {"path": str(tmp_path / "seen.npz")}
    settings = {"axes": ring(16), "initial": {"u": "0.5 + 0.4*sin(x)"}, "t_train": 1, "t_end": 2}
    files = {"observations": file, "reference": file, "outputs": 11}
    return Custom(equations={"u": equation}, **settings | files | changes)


def coefficients(text):
    return {str(k): float(v) for k, v in sympy.sympify(text).as_coefficients_dict().items()}


@pytest.mark.parametrize("window", [None, 2])
def test_a_missing_term_can_be_pasted_back(tmp_path, window):
    model = Direct(closure=LocalClosure(4), window_intervals=window, step=0.05)
    metrics = pneusa.solve(logistic(tmp_path), model, max_steps=3, **QUIET).metrics
    text = metrics["formula"]["terms"]["u"]
    assert coefficients(text) == pytest.approx({"u": 2, "u**2": -2}, rel=1e-4)
    assert metrics["error"]["closure"]["extrapolation"] < 1e-3
    assert metrics["error"]["direct"]["extrapolation"] > 0.3
    assert metrics["fit"]["windows"] == ["train", "all"]
    pasted = logistic(tmp_path, text, observations=None, estimate_error=False)
    assert pneusa.solve(pasted, Direct(step=0.05), **QUIET).metrics["error"]["direct"]["all"] < 1e-4


def test_an_incomplete_equation_that_blows_up_is_still_shown(tmp_path):
    model = Direct(closure=LocalClosure(4), inputs=["u"], step=0.025)
    metrics = pneusa.solve(logistic(tmp_path, "2*u**3"), model, max_steps=1, **QUIET).metrics
    assert metrics["error"]["direct"]["extrapolation"] == pytest.approx(1)
    assert metrics["error"]["closure"]["extrapolation"] < 1e-2
    assert any("blew up" in warning for warning in metrics["warnings"])


def test_resuming_equals_an_unbroken_run(tmp_path):
    model = Direct(closure=LocalClosure(4), inputs=["u"], step=0.1)
    first = tmp_path / "first"
    pneusa.solve(logistic(tmp_path), model, out=first, max_steps=2, **QUIET)
    assert (first / "figures" / "learned_term.png").is_file()
    config, longer, resume = first / "config.yaml", "--trainer.max_steps=4", f"--ckpt_path={first}"
    unbroken = launch("fit", config, tmp_path / "unbroken", longer)
    assert launch("fit", config, tmp_path / "resumed", longer, resume)["error"] == unbroken["error"]
    with pytest.raises(InputError, match=r"same model\.inputs"):
        launch("test", config, tmp_path / "other", resume, "--model.inputs=[u_x]")


def test_sparse_fit_ignores_small_noise_and_correlated_inputs():
    x = np.linspace(0, 6, 900)
    u, slope = np.sin(x) + 0.3 * np.cos(3 * x), np.cos(x) - 0.9 * np.sin(3 * x)
    output = 0.5 * u - 3 * u * slope + 0.02 * np.random.default_rng(0).normal(size=900)
    found = sparse_fit(np.stack([u, slope, -np.sin(x)]), output)
    assert found == pytest.approx({(0,): 0.5, (0, 1): -3}, rel=0.01)


def test_the_missing_term_example(tmp_path):
    metrics = launch(
        "fit", "examples/learn_missing_terms", tmp_path / "run", "--trainer.max_steps=2"
    )
    found = coefficients(metrics["formula"]["terms"]["u"])
    assert found == pytest.approx({"u": 5, "u**3": -5}, rel=1e-3)
    assert metrics["error"]["closure"]["extrapolation"] < 0.01


def test_a_coarse_closure_helps_on_unseen_states_and_needs_no_fine_solve(tmp_path, monkeypatch):
    smaller = {
        "data.fine_points": 40,
        "data.train_states": 16,
        "data.test_states": 3,
        "data.t_train": 5,
        "data.t_end": 10,
        "data.outputs": 21,
        "model.window_intervals": 2,
        "trainer.max_steps": 5,
    }
    # Fewer windows in the least squares, to be quick.
    monkeypatch.setattr("pneusa.inverse.fit.WINDOWS_WORK", 1e6)
    run, flags = tmp_path / "run", (f"--{key}={value}" for key, value in smaller.items())
    metrics = launch("fit", "examples/learn_unresolved_scales", run, *flags, "--save_figures=true")
    assert (run / "figures" / "residuals.png").is_file()
    assert metrics["gain"]["train"] > 1.5
    assert "windows" not in metrics["fit"]
    new = ("--data.fine_points=null", "--data.family_seed=1", f"--ckpt_path={run}")
    used = launch("test", run / "config.yaml", tmp_path / "used", *new)
    assert used["reference"] == "none"
    assert "error" not in used
    assert pneusa.load(tmp_path / "used").solution.u.shape == (3, 21, 17)


def test_a_source_in_one_of_two_fields_on_a_plane(tmp_path):
    """The truth is u_t = 0.5 − u and v_t = u, and only v is observed."""
    rng = np.random.default_rng(0)
    t, (x, y) = rng.integers(1, 11, 80) / 10, rng.uniform(0, 2 * np.pi, (2, 80))
    v = 0.5 * t + (np.sin(x) * np.cos(y) - 0.5) * (1 - np.exp(-t))
    np.savez(tmp_path / "seen.npz", t=t, x=x, y=y, v=v)
    data = Custom(
        equations={"u": 0, "v": "u"},
        axes=ring(8) | {"y": ring(6)["x"]},
        initial={"u": "sin(x)*cos(y)", "v": 0},
        t_end=1,
        outputs=3,
        observations={"path": str(tmp_path / "seen.npz")},
    )
    model = Direct(closure=LocalClosure(2), inputs=[1, "u"], targets=["u"], step=0.1)
    [(field, text)] = (
        pneusa.solve(data, model, max_steps=1, **QUIET).metrics["formula"]["terms"].items()
    )
    assert field == "u"
    assert coefficients(text) == pytest.approx({"1": 0.5, "u": -1}, rel=1e-3)


def test_any_network_trains_under_plain_lightning(tmp_path):
    model = Direct(closure=SpectralMLP(), step=0.2, learning_rate=1e-3)
    trainer = Trainer(max_steps=30, logger=False, enable_checkpointing=False, devices=1, **QUIET)
    trainer.fit(model, datamodule=logistic(tmp_path))
    assert model.fit_report.fit["closure"] < 0.9 * model.fit_report.fit["direct"]


@pytest.fixture
def steppings(monkeypatch):
    """How each rollout steps."""
    found, call = [], Rollout.__call__

    def watched(rollout, initial, time_grid, **options):
        found.append((time_grid.stepping.stride, rollout.stepping.compile))
        return call(rollout, initial, time_grid, **options)

    monkeypatch.setattr(Rollout, "__call__", watched)
    monkeypatch.setattr("pneusa.solvers.rollout.compile_or_keep", lambda step: step)
    return found


@pytest.mark.parametrize("window", [None, 2])
def test_a_stride_holds_in_training_least_squares_and_baselines(tmp_path, steppings, window):
    model = Direct(
        closure=LocalClosure(2), inputs=["u"], window_intervals=window, step=0.025, stride=2
    )
    metrics = pneusa.solve(logistic(tmp_path), model, max_steps=2, **QUIET).metrics
    assert {"direct", "closure", "formula"} <= metrics["error"].keys()
    # A stride is checked once against single steps, for each simulator.
    assert steppings.count((2, False)) > 10 * steppings.count((1, False))


def test_compile_holds_in_training_validation_and_evaluation(steppings):
    data = Custom(**SMALL, estimate_error=False, reference="none")
    pneusa.solve(data, PNeuSA(substeps=1, compile=True), max_steps=2, **QUIET)
    assert set(steppings) == {(1, True)}


def test_a_readouts_jacobian_is_the_slope_of_the_residuals():
    torch.manual_seed(0)
    t, x = np.linspace(0.1, 0.6, 6), np.arange(8) * np.pi / 4
    data = Custom(
        equations={"u": "0.1*u_xx", "v": "u"},
        constants={"a": 0.8},
        learn=["a"],
        axes={"x": {"range": [0, "2*pi"], "points": 8, "boundary": "periodic"}},
        initial={"u": "a*sin(x)", "v": "cos(x)"},
        t_end=0.6,
        observations={"v": xr.DataArray(np.cos(x + t[:, None]), {"t": t, "x": x})},
    )
    feature_map, network = DirectMethod(["u", "v_x"]).feature_map(data.problem), LocalClosure(3)
    build_closure(network, feature_map.layout(data.problem.axes), anew=True)
    network.double().requires_grad_(False).calibrate(3 * torch.rand(2, 4), torch.rand(2, 4))
    fit = Fit.of(data.problem, data.observations, Stepping(step=0.02))
    estimate = fit.estimate.at({READOUT: 0.3 * torch.randn_like(network.readout)})
    fit = replace(fit, closure=ClosureTerm(feature_map, network, 1.0), estimate=estimate)
    residual, layout = Residual(fit), Layout(fit)
    point, direction = layout.gather(fit.theta), np.random.default_rng(0).normal(size=len(layout))
    high, low = (residual.values(layout.theta(point + h * direction)) for h in (1e-6, -1e-6))
    found = jacobian(residual, fit).times(direction)
    assert found == pytest.approx((high - low) / 2e-6, rel=1e-5, abs=1e-7)
