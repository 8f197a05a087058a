"""A run that is given no points reaches its tolerance, or says when and where it can't."""

import re

import numpy as np
import pytest
import torch
from scipy.special import erf, jv

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError, UnresolvedError
from pneusa.models import Direct
from tests.chosen_grids import TOLERANCE, outcome, simulate
from tests.runs import launch, write_config

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")
ALLOWED = 30 * TOLERANCE


def line(low, high, boundary="periodic", **more):
    return {"x": {"range": [low, high], "boundary": boundary, **more}}


def mesh(result):
    return np.ix_(result.solution.t.values, result.solution.x.values)


@pytest.mark.parametrize("seed", range(10))
def test_a_random_problem_reaches_the_tolerance(seed):
    error, details = outcome(seed)
    assert error is not None, details
    assert error < ALLOWED, details


def test_the_points_follow_the_tolerance_and_each_axis():
    data = {
        "equations": {"u": "-u_x"},
        "axes": line(0, "2*pi") | {"y": {"range": [0, "2*pi"], "boundary": "periodic"}},
        "initial": {"u": "sin(y)/(1.1 + cos(x))"},
        "t_end": 1,
    }
    # The amplitudes fall by 1.1 − √0.21 a mode.
    for tolerance in (1e-3, 1e-8):
        points = simulate(model={"tolerance": tolerance}, **data).metrics["points"]
        fewest = 2 * np.log(tolerance) / np.log(1.1 - 0.21**0.5)
        assert fewest <= points["x"] < 1.5 * fewest
        assert points["y"] <= 16


@pytest.mark.parametrize("points", [{}, {"points": 256}])
def test_an_unstable_state_stays_ahead_of_a_front(points):
    equations, initial = {"u": "0.001*u_xx + 5*u - 5*u^3"}, {"u": "exp(-100*x^2)"}
    result = simulate(equations=equations, axes=line(-1, 1, **points), initial=initial, t_end=4)
    # The linear solution, which bounds it, is 2e-16 there.
    assert abs(result.solution.u[-1, 0]) < 1e-5
    assert result.metrics["estimated_error"] < ALLOWED


def test_a_focus_between_the_outputs_is_resolved():
    data = {"equations": {"p": "0.5j*p_xx + 1j*abs(p)^2*p"}, "initial": {"p": "3*sech(x)"}}
    p = abs(simulate(**data, axes=line(-18, 18), t_end="pi/2", outputs=2).solution.p)
    assert np.linalg.norm(p[1] - p[0]) < ALLOWED * np.linalg.norm(p[0])


def test_harmonics_that_leave_gaps_in_the_spectrum():
    result = simulate(
        equations={"u": "-u^3"}, axes=line(0, "2*pi"), initial={"u": "sin(16*x)"}, t_end=1
    )
    t, x = mesh(result)
    exact = np.sin(16 * x) / np.sqrt(1 + 2 * t * np.sin(16 * x) ** 2)
    assert abs(result.solution.u - exact).max() < ALLOWED
    # The values are right on any grid here, so the series between them is what counts.
    assert result.metrics["points"]["x"] > 2 * 16 * 9


def test_a_source_that_the_first_grid_would_alias():
    equations = {"u": "u_xx/3600 + sin(60*x)*heaviside(t - 1)"}
    result = simulate(equations=equations, axes=line(0, "2*pi"), initial={"u": 0}, t_end=2)
    t, x = mesh(result)
    exact = np.sin(60 * x) * (1 - np.exp(-(t - 1).clip(0)))
    assert abs(result.solution.u - exact).max() < ALLOWED


@pytest.mark.parametrize("boundary", ["dirichlet", "walls"])
def test_a_start_that_misses_its_walls_is_judged_by_the_later_outputs(boundary):
    held = {"u": {"x": "u = 0"}} if boundary == "walls" else None
    data = {"equations": {"u": "u_xx"}, "initial": {"u": 1}, "t_end": 0.1, "outputs": 11}
    result = simulate(**data, axes=line(0, 1, boundary), boundaries=held)
    (t, x), k = mesh(result), np.pi * np.arange(1, 99, 2)[:, None, None]
    exact = (4 / k * np.sin(k * x) * np.exp(-(k**2) * t)).sum(axis=0)
    assert abs(result.solution.u - exact)[1:].max() < ALLOWED
    assert (result.solution.u[0, 1:-1] == pytest.approx(1)).all()
    assert result.metrics["points"]["x"] < 64


def test_a_step_diffuses():
    initial = {"u": "heaviside(0.313 - abs(x))"}
    result = simulate(equations={"u": "0.01*u_xx"}, axes=line(-2, 2), initial=initial, t_end=1)
    t, x = mesh(result)
    width = np.sqrt(0.04 * t[1:])
    exact = (erf((x + 0.313) / width) - erf((x - 0.313) / width)) / 2
    assert abs(result.solution.u[1:] - exact).max() < ALLOWED
    assert set(np.unique(result.solution.u[0])) == {0, 1}


def test_a_wave_is_followed_up_to_its_shock_and_refused_there():
    data = {"equations": {"u": "-u*u_x"}, "axes": line(0, "2*pi"), "initial": {"u": "sin(x)"}}
    result = simulate(**data, t_end=0.8, outputs=2)
    x, n = result.solution.x.values, np.arange(1, 400)[:, None]
    fubini = (2 * (-1.0) ** (n + 1) * jv(n, 0.8 * n) / (0.8 * n) * np.sin(n * x)).sum(axis=0)
    assert abs(result.solution.u[1] - fubini).max() < ALLOWED
    with pytest.raises(UnresolvedError) as refusal:
        simulate(**data, t_end=2)
    when, where = map(float, re.search(r"t = ([\d.]+), x = ([\d.]+)", str(refusal.value)).groups())
    assert (when, where) == pytest.approx((1, np.pi), abs=0.05)


def test_a_jump_that_stays_is_blamed_on_the_start():
    initial = {"u": "heaviside(x - 2)*heaviside(4 - x)"}
    with pytest.raises(UnresolvedError, match=r"t = 0, x = (1\.99|2|3\.99|4).*initial state"):
        simulate(equations={"u": "-u_x"}, axes=line(0, 10), initial=initial, t_end=3)


def test_a_simulator_on_chosen_points_takes_its_own_results(tmp_path):
    config = write_config(
        tmp_path / "c.yaml",
        {"substeps": None},
        equations={"u": "u_xx + 6*u*(1 - u)"},
        axes=line(-20, 25, "dirichlet", values=[1, 0]),
        initial={"u": "1/(1 + exp(x))^2"},
    )
    sim = pneusa.Simulator.from_config(config, method="direct")
    halfway = sim(sim.initial_state(), [0, 0.5])["u"][0, -1]
    exact = 1 / (1 + torch.exp(sim.coords["x"] - 5)) ** 2
    assert (sim({"u": halfway}, [0.5, 1])["u"][-1] - exact).abs().max() < ALLOWED


def test_chaos_gets_the_grid_of_its_spectrum():
    data = {"equations": {"u": "-u*u_x - u_xx - u_xxxx"}, "axes": line(0, "32*pi"), "outputs": 5}
    initial = {"u": "cos(x/16)*(1 + sin(x/16)) + 0.1*sin(x/8 + 1)"}
    data |= {"initial": initial, "estimate_error": False, "model": {"tolerance": 1e-4}}
    early, late = (simulate(**data, t_end=end).metrics for end in (60, 300))
    assert late["points"]["x"] < 1.3 * early["points"]["x"]


def test_a_trained_run_gets_a_grid_for_each_horizon(tmp_path):
    config = write_config(
        tmp_path / "c.yaml", {"substeps": None}, axes=line(0, "2*pi"), t_train=0.2, t_end=0.3
    )
    early = launch("fit", config, tmp_path / "a")
    late = launch(
        "test", tmp_path / "a", tmp_path / "b", f"--ckpt_path={tmp_path / 'a'}", "--data.t_end=1.5"
    )
    assert late["points"]["x"] > early["points"]["x"]
    assert max(early["error"]["direct"]["all"], late["error"]["direct"]["all"]) < ALLOWED
    simulator = pneusa.Simulator.from_config(tmp_path / "a")
    found = simulator(simulator.initial_state(), simulator.times)["u"][0].detach()
    np.testing.assert_allclose(found, pneusa.load(tmp_path / "a").solution.u, atol=ALLOWED)


def test_a_fit_goes_on_to_the_grid_that_its_answer_needs():
    data = {
        "equations": {"u": "nu*u_xx - u*u_x"},
        "initial": {"u": "sin(x)"},
        "t_end": 2,
        "outputs": 5,
    }
    truth = simulate(**data, constants={"nu": 0.03}, axes=line(0, "2*pi", points=512)).solution.u
    case = Custom(
        **data,
        constants={"nu": 0.5},
        learn=["nu"],
        axes=line(0, "2*pi"),
        observations={"u": truth[:, ::8]},
    )
    metrics = pneusa.solve(case, enable_progress_bar=False).metrics
    assert metrics["constants"]["nu"] == pytest.approx(0.03, rel=1e-4)


def test_what_has_no_grid_of_its_own_asks_for_points():
    data = {"equations": {"u": "k*u_xx"}, "axes": line(0, 1), "coefficients": {"k": 1}}
    with pytest.raises(InputError, match=r"axes\.x needs points"):
        pneusa.Simulator(**data)
    data |= {"initial": {"u": "sin(2*pi*x)"}, "t_end": 1}
    with pytest.raises(InputError, match=r"axes\.x\.points"):
        Custom(**data | {"initial": {"u": np.ones(20)}})
    with pytest.raises(InputError, match=r"axes\.x needs points"):
        Custom(**data, learn=["k"])
    with pytest.raises(InputError, match=r"axes\.x needs points"):
        pneusa.solve(Custom(**data), Direct(closure=torch.nn.Identity()))
