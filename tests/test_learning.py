"""Constants from observations of solutions that are known in closed form."""

import numpy as np
import pytest
import xarray as xr

import pneusa
from pneusa.data import Custom, KleinGordon
from pneusa.errors import InputError
from pneusa.inverse.fit import Fit
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.stages import invert
from pneusa.inverse.uncertainty import assess
from pneusa.models import Direct, PNeuSA
from pneusa.solvers.time_grid import Stepping
from tests.runs import launch

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

RING = {"x": {"range": [0, "2*pi"], "points": 16, "boundary": "periodic"}}


def drifting(t, x):
    return np.exp(-0.1 * t) * np.sin(x - 2 * t) + np.exp(-0.9 * t) * np.cos(3 * (x - 2 * t))


def drift(tmp_path, *, noise=0.0, seed=0, spoil_after=np.inf, **changes):
    rng = np.random.default_rng(0)
    t, x = rng.integers(1, 21, 60) / 10, rng.uniform(0, 2 * np.pi, 60)
    # The noise is far larger in one half of the domain.
    u = drifting(t, x) + noise * np.where(x > 3, 1, 0.1) * np.random.default_rng(seed).normal(
        size=60
    )
    u[::7] = np.nan
    np.savez(tmp_path / "seen.npz", t=t, x=x, u=np.where(t > spoil_after, 9.0, u))
    settings = {
        "equations": {"u": "d*u_xx - c*u_x"},
        "constants": {"c": 4, "d": 0.05},
        "learn": ["c", "d"],
        "axes": RING,
        "initial": {"u": "sin(x) + cos(3*x)"},
        "t_end": 2,
        "outputs": 5,
        "observations": {"path": str(tmp_path / "seen.npz")},
    }
    return Custom(**settings | changes)


def fitted(data, step=0.1):
    return invert(Fit.of(data.problem, data.observations, Stepping("etdrk4", step)))


def test_a_run_fits_saves_and_resumes_without_claiming_a_score(tmp_path, capsys):
    run = tmp_path / "run"
    model = Direct(integrator="etdrk4", step=0.1)
    result = pneusa.solve(drift(tmp_path), model, out=run, enable_progress_bar=False)
    metrics = result.metrics
    assert metrics["constants"] == pytest.approx({"c": 2, "d": 0.1}, rel=1e-7)
    assert metrics["reference"] == "none"
    assert "error" not in metrics
    assert not metrics["warnings"]
    assert (run / "figures" / "fit.png").is_file()
    assert result.solution.u[-1].values == pytest.approx(drifting(2, result.solution.x), abs=1e-5)
    for command in ("test", "fit"):
        again = launch(command, run / "config.yaml", tmp_path / command, f"--ckpt_path={run}")
        assert again["constants"] == pytest.approx(metrics["constants"], rel=1e-7)
    table = capsys.readouterr().out
    assert "observations (fit)" in table
    assert "equation as given" in table


def test_nothing_after_t_train_is_used(tmp_path):
    fit = fitted(drift(tmp_path, spoil_after=1, t_train=1))
    assert fit.constants == pytest.approx({"c": 2, "d": 0.1}, rel=1e-7)


def test_standard_errors_match_the_scatter(tmp_path):
    start = {"c": 2.01, "d": 0.1}
    fits = [fitted(drift(tmp_path, noise=0.02, seed=seed, constants=start)) for seed in range(25)]
    spread = np.std([list(fit.constants.values()) for fit in fits], axis=0, ddof=1)
    claimed = [list(assess(Laplace(fit), grid=False).standard_errors.values()) for fit in fits]
    assert np.log2(np.mean(claimed, axis=0) / spread) == pytest.approx([0, 0], abs=1)


@pytest.mark.parametrize("term", ["a*d*u_xx", "(a + d)*u_xx", "d*u_xx + a*max(u - 50, 0)"])
def test_undetermined_constants_are_named(tmp_path, term):
    constants = {"a": 0.3, "c": 2.1, "d": 0.2}
    data = drift(tmp_path, equations={"u": f"{term} - c*u_x"}, constants=constants, learn=[*"acd"])
    trust = assess(Laplace(fitted(data)), grid=False)
    assert trust.standard_errors["a"] is None
    assert trust.standard_errors["c"] < 1e-6
    assert "can't determine a" in trust.warnings[0]


def test_one_field_of_two_between_raised_walls_in_two_dimensions(tmp_path):
    t, x, y = np.random.default_rng(0).uniform(0.05, 1, (3, 30))
    u = 1 + x + np.sin(np.pi * x) * np.cos(2 * np.pi * y) * np.cos(0.7 * np.pi * 5**0.5 * t)
    np.savez(tmp_path / "seen.npz", t=t, x=x, y=y, u=u)
    data = Custom(
        equations={"u": "v", "v": "c^2*laplace(u)"},
        constants={"c": 0.5},
        learn=["c"],
        axes={
            "x": {"range": [0, 1], "points": 7, "boundary": "dirichlet", "values": {"u": [1, 2]}},
            "y": {"range": [0, 1], "points": 8, "boundary": "periodic"},
        },
        initial={"u": "1 + x + sin(pi*x)*cos(2*pi*y)", "v": 0},
        t_end=1,
        observations={"path": tmp_path / "seen.npz"},
    )
    assert fitted(data).constants["c"] == pytest.approx(0.7, rel=1e-7)


def test_a_complex_field(tmp_path):
    t, x = np.random.default_rng(0).uniform(0.05, 1, (2, 12))
    np.savez(tmp_path / "wave.npz", t=t, x=x, u=np.exp(1j * (2 * x - 1.2 * t)))
    changes = {"equations": {"u": "1j*d*u_xx"}, "initial": {"u": "exp(2j*x)"}, "learn": ["d"]}
    data = drift(tmp_path, observations={"path": tmp_path / "wave.npz"}, **changes)
    assert fitted(data).constants["d"] == pytest.approx(0.3, rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"learn": ["nu"]}, "'nu' is not in data.constants"),
        ({"equations": {"u": "d*u_xx"}}, "'c' is in none of data.equations"),
        ({"t_train": 0.01}, "no value of a training state"),
        ({"fine_points": 64}, "Drop one"),
    ],
)
def test_bad_settings(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        drift(tmp_path, **changes)


def test_settings_are_never_ignored(tmp_path):
    with pytest.raises(InputError, match=r"PNeuSA can't use data\.learn"):
        pneusa.solve(drift(tmp_path), PNeuSA(epsilon=0))
    with pytest.raises(InputError, match="nothing to learn from"):
        pneusa.solve(KleinGordon(learn=["m"]), Direct(), enable_progress_bar=False)


def test_the_example(tmp_path):
    metrics = launch("fit", "examples/learn_constants", tmp_path / "run", "--model.step=0.005")
    for name, truth in (("a", 1), ("b", 0.0025)):
        error = metrics["standard_errors"][name]
        assert abs(metrics["constants"][name] - truth) < 3 * error < 0.02 * truth


def public(shared_data, file, field, time):
    return {"path": shared_data / file, "fields": {"u": field}, "coords": {"x": "x", "t": time}}


def test_public_kdv(shared_data):
    data = Custom(
        equations={"u": "-a*u*u_x - b*u_xxx"},
        constants={"a": 0.5, "b": 0.005},
        learn=["a", "b"],
        axes={"x": {"range": [-1, 1], "points": 96, "boundary": "periodic"}},
        initial={"u": "cos(pi*x)"},
        t_end=0.4,
        observations=public(shared_data, "KdV.mat", "uu", "tt"),
    )
    assert fitted(data, 0.0025).constants == pytest.approx({"a": 1, "b": 0.0025}, rel=1e-4)


def test_a_coarse_grid_is_said_to_bias_the_public_viscosity(shared_data):
    data = Custom(
        equations={"u": "nu*u_xx - u*u_x"},
        constants={"nu": 0.006},
        learn=["nu"],
        axes={"x": {"range": [-1, 1], "points": 127, "boundary": "dirichlet"}},
        initial={"u": "-sin(pi*x)"},
        t_end=0.5,
        observations=public(shared_data, "burgers_shock.mat", "usol", "t"),
    )
    fit = fitted(data, 0.005)
    trust, bias = assess(Laplace(fit), grid=True), fit.constants["nu"] - 0.01 / np.pi
    assert any("grid biases nu" in warning for warning in trust.warnings)
    assert trust.grid_shifts["nu"] == pytest.approx(-bias, rel=0.5)


@pytest.mark.parametrize("step", [None, 0.05])
def test_the_time_of_a_jump(tmp_path, step):
    """The decay stops at t = 0.53, between two observed times."""
    t, x = np.linspace(0.1, 1, 10), np.arange(16) * np.pi / 8
    u = np.exp(-0.1 * t - np.minimum(t, 0.53))[:, None] * np.cos(x)
    u += 1e-4 * np.random.default_rng(0).normal(size=u.shape)
    data = Custom(
        equations={"u": "0.1*u_xx - heaviside(T0 - t)*u"},
        constants={"T0": 0.5},
        learn=["T0"],
        axes=RING,
        initial={"u": "cos(x)"},
        t_end=1,
        observations={"u": xr.DataArray(u, {"t": t, "x": x})},
    )
    metrics = pneusa.solve(data, Direct(step=step), enable_progress_bar=False).metrics
    # Each value after the jump has the slope −u.
    error = 1e-4 / np.linalg.norm(u[t > 0.53])
    assert metrics["standard_errors"]["T0"] == pytest.approx(error, rel=0.2)
    assert metrics["constants"]["T0"] == pytest.approx(0.53, abs=3 * error)


def test_steps_that_suit_a_trivial_start_do_not_bias_a_weak_signal():
    """At a = 0 any step is exact. The noise is so large that the misfit hardly falls."""
    t, x = np.array([0.5, 1.0]), np.arange(4096) * np.pi / 2048
    u = np.cos(x - 12 * t[:, None])
    u += 0.5 * np.random.default_rng(0).normal(size=u.shape)
    data = Custom(
        equations={"u": "-c*u_x"},
        coefficients={"c": "12 + 1e-9*sin(x)"},
        constants={"a": 0},
        learn=["a"],
        axes={"x": RING["x"] | {"points": 4}},
        initial={"u": "a*cos(x)"},
        t_end=1,
        observations={"u": xr.DataArray(u, {"t": t, "x": x})},
    )
    fit = invert(Fit.of(data.problem, data.observations, Stepping()))
    assert fit.constants["a"] == pytest.approx(1, abs=3 * 0.5 / 64)
