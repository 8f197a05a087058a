"""What a run does right without being told: its precision, its basis, and what a failure spares."""

import json
import warnings

import numpy as np
import pytest
import torch

import pneusa
from pneusa.data import Custom
from pneusa.errors import BlowUpError, InputError, PneusaWarning
from tests.chosen_grids import simulate
from tests.runs import launch, write_config
from tests.solving import error
from tests.test_chosen_grids import line, mesh

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")


@pytest.mark.parametrize("reaction", ["5*u - 5*u^3", "5*u*(1 - u)"])
def test_rounding_that_would_grow_is_kept_out_of_a_single_state(reaction):
    settings = {"equations": {"u": f"0.001*u_xx + {reaction}"}, "axes": line(-1, 1, points=256)}
    sim = pneusa.Simulator(**settings)
    start = torch.exp(-100 * sim.coords["x"] ** 2).float()
    u = sim({"u": start}, [0, 3])["u"]
    assert u.dtype == torch.float32
    assert abs(u[-1, 0]) < 1e-6
    fixed = pneusa.Simulator(**settings, precision="32-true")
    assert abs(fixed({"u": start}, [0, 2])["u"][-1, 0]) > 1e-6


@pytest.mark.parametrize("name", ["wave", "burgers", "paper/klein_gordon", "paper/burgers"])
def test_the_papers_problems_stay_in_single_precision(name):
    sim = pneusa.Simulator.from_config(name, method="direct", integrator="rk4").float()
    call = sim.read(sim.initial_state(), None, None, None, 0.0)
    assert sim.discretise(call, sim.problem.times)[0].grid.dtype == torch.float32


@pytest.mark.parametrize("stepping", [{}, {"step": 2e-4}])
@pytest.mark.parametrize("gradient", [False, True])
def test_given_points_are_checked_between_the_outputs(stepping, gradient):
    equations = {"p": "0.5j*p_xx + 1j*abs(p)^2*p"}
    sim = pneusa.Simulator(equations=equations, axes=line(-12, 12, points=256), **stepping)
    start = (3 / sim.coords["x"].cosh()).requires_grad_(gradient)
    with pytest.warns(PneusaWarning, match="under-resolved: at t = (0.3|0.4|1.1|1.2)"):
        sim({"p": start}, [0, np.pi / 2])


def heated(t, x):
    k = np.pi * np.arange(1, 999, 2)[:, None, None]
    return x * (1 - x) / 2 - (4 / k**3 * np.sin(k * x) * np.exp(-(k**2) * t)).sum(axis=0)


def drifting(t, x):
    return np.exp(10 * x - (5 + 0.05 * np.pi**2) * t) * np.sin(np.pi * x)


@pytest.mark.parametrize(
    ("rate", "initial", "exact"),
    [("u_xx + 1", 0, heated), ("0.05*u_xx - u_x", "exp(10*x)*sin(pi*x)", drifting)],
)
def test_lost_parity_costs_no_accuracy(rate, initial, exact):
    axes = line(0, 1, "dirichlet", points=32)
    result = simulate(equations={"u": rate}, axes=axes, initial={"u": initial}, t_end=0.5)
    np.testing.assert_allclose(result.solution.x, np.arange(1, 33) / 33)
    assert error(result.solution.u.values, exact(*mesh(result))) < 2e-6


def test_walls_stand_in_for_slopes_and_for_a_fourth_order():
    axes = line(0, 1, "neumann", points=17, values=[1, "exp(1)"])
    result = simulate(equations={"u": "u_xx - u_x"}, axes=axes, initial={"u": "exp(x)"}, t_end=1)
    assert error(result.solution.u.values, np.exp(mesh(result)[1])) < 1e-9
    axes = line(0, 1, "dirichlet", points=17)
    result = simulate(equations={"u": "24 - u_xxxx"}, axes=axes, initial={"u": 0}, t_end=1)
    x = result.solution.x.values
    assert error(result.solution.u.values[-1], x**4 - 2 * x**3 + x) < 1e-7


@pytest.mark.parametrize("trained_on_array", [False, True])
def test_a_closure_keeps_the_basis_that_it_was_trained_on(tmp_path, trained_on_array):
    warnings.filterwarnings("ignore", "The equation does not keep the parity")
    x = np.arange(1, 25) / 25
    np.savez(tmp_path / "u.npz", x=x, u=np.sin(np.pi * x))
    starts = [{"u": "sin(pi*x)"}, {"u": {"path": str(tmp_path / "u.npz")}}]
    first, second = starts[::-1] if trained_on_array else starts
    data = {"equations": {"u": "nu*u_xx + u^2"}, "axes": line(0, 1, "dirichlet", points=24)}
    config = write_config(
        tmp_path / "c.yaml", {"substeps": 8}, initial=first, t_train=0.4, t_end=0.5, **data
    )
    trained = launch("fit", config, tmp_path / "a")
    flags = f"--ckpt_path={tmp_path / 'a'}", f"--data.initial={json.dumps(second)}"
    tested = launch("test", tmp_path / "a", tmp_path / "b", *flags)
    assert (trained["points"]["x"] == 24) == trained_on_array
    assert tested["points"] == trained["points"]
    assert tested["error"]["closure"]["all"] < 2 * trained["error"]["closure"]["all"] + 1e-6


OPEN = {"equations": {"u_tt": "u_xx"}, "axes": line(-5, 5, "open", points=101)}


@pytest.mark.parametrize(("keeps_layer", "left"), [(True, 1e-6), (False, 1e-2)])
@pytest.mark.parametrize("equations", [{"u_tt": "u_xx"}, {"u": "-p_x", "p": "-u_x"}])
def test_chained_calls_let_a_wave_leave(equations, keeps_layer, left):
    if not keeps_layer:  # The little that is left has no smooth shape.
        warnings.filterwarnings("ignore", "The solution is under-resolved")
    sim = pneusa.Simulator(**OPEN | {"equations": equations})
    state = dict.fromkeys(sim.problem.equation.components, 0)
    state["u"] = torch.exp(-2 * sim.coords["x"] ** 2)
    for t in range(10):
        state = sim(state, [t, t + 1], return_state=True)[1]
        state = state if keeps_layer else dict(state)
    assert state["u"].abs().max() < left


def test_what_a_wave_leaves_behind_is_judged_by_the_waves_size():
    sim = pneusa.Simulator(equations={"u_tt": "u_xx"}, axes=line(-5, 5, "open", points=161))
    x = sim.coords["x"]
    state = {"u": 2 + torch.tanh(2 * x) + torch.exp(-4 * (x - 1) ** 2), "u_t": 0}
    for t in range(12):
        state = sim(state, [t, t + 1], return_state=True)[1]
    assert (state["u"] - 2).abs().max() < 1e-5


def test_a_single_states_rounding_is_no_want_of_points():
    sim = pneusa.Simulator(equations={"p": "-p_x"}, axes=line(0, "2*pi", "periodic", points=128))
    with pytest.warns(pneusa.errors.PneusaWarning) as caught:
        sim({"p": (101325 + torch.sin(sim.coords["x"])).float()}, [0, 1])
    assert [str(warning.message)[:8] for warning in caught] == ["Rounding"]


WAVES = {
    "pulse": ("u_xx", "exp(-x^2/6)", "x/3*exp(-x^2/6)", lambda t, x: np.exp(-((x - t) ** 2) / 6)),
    "front": ("u_xx", "tanh(x)", "-sech(x)^2", lambda t, x: np.tanh(x - t)),
    "kink": (
        "u_xx - sin(u)",
        "4*atan(exp(1.25*x))",
        "-1.5*sech(1.25*x)",
        lambda t, x: 4 * np.arctan(np.exp(1.25 * (x - 0.6 * t))),
    ),
}


@pytest.mark.parametrize("name", WAVES)
def test_a_state_need_not_vanish_on_an_open_edge(name):
    rate, u, velocity, exact = WAVES[name]
    axes, initial = line(-5, 5, "open", points=81), {"u": u, "u_t": velocity}
    result = simulate(equations={"u_tt": rate}, axes=axes, initial=initial, t_end=10)
    assert error(result.solution.u.values, exact(*mesh(result))) < 1e-3


def test_a_front_that_is_given_as_a_tensor_leaves():
    sim = pneusa.Simulator(**OPEN)
    x, t = sim.coords["x"], torch.linspace(0, 10, 11, dtype=torch.float64)
    u = sim({"u": x.tanh(), "u_t": -(x.cosh() ** -2)}, t)["u"]
    assert error(u.numpy(), (x - t[:, None]).tanh().numpy()) < 1e-3


BLOWING_UP = {
    "equations": {"u": "u_xx + u^2"},
    "constants": {"a": [-1, 1.5, 0.3, 0.9, 2, 0.5]},
    "initial": {"u": "a"},
    "t_end": 1,
    "outputs": 6,
}


@pytest.mark.parametrize(
    ("model", "points"), [({}, {"points": 16}), ({"step": 1e-3}, {"points": 16}), ({}, {})]
)
def test_a_state_that_blows_up_loses_no_other(model, points):
    with pytest.warns(PneusaWarning, match="2 of 6 states failed, and are NaN: 1, 4"):
        result = simulate(model=model, **BLOWING_UP, axes=line(0, "2*pi", **points))
    data = result.solution
    assert result.metrics["failed_states"] == [1, 4]
    assert data.failed.dtype == bool
    assert data.u[data.failed].isnull().all()
    exact = data.a / (1 - data.a * data.t)
    assert abs(data.u / exact - 1)[~data.failed].max(skipna=False) < 1e-4


def test_a_set_without_one_good_state_is_a_failure():
    with pytest.raises(BlowUpError, match="All 2 states failed"):
        simulate(**BLOWING_UP | {"constants": {"a": [2, 3]}}, axes=line(0, "2*pi", points=16))


def test_the_direct_solution_answers_for_a_method_that_diverges(tmp_path):
    data = {
        "equations": {"u": "-u*u_x - u_xx - u_xxxx"},
        "axes": line(0, "32*pi", points=128),
        "initial": {"u": "cos(x/16)*(1 + sin(x/16))"},
        "t_end": 40,
    }
    with pytest.warns(PneusaWarning, match="closure solution diverged"):
        result = pneusa.solve(Custom(**data), out=tmp_path / "run", enable_progress_bar=False)
    assert result.metrics["method"] == "direct"
    assert result.metrics["diverged"]["method"] == "closure"
    assert result.metrics["error"]["direct"]["all"] < 1e-2
    assert abs(pneusa.load(tmp_path / "run").solution.u).max() < 4


def test_a_uniform_state_is_resolved():
    data = {"equations": {"T": "1.2e-5*T_xx"}, "initial": {"T": 293}, "t_end": 30}
    axes, insulated = line(0, 0.018, "walls", points=24), {"T": {"x": "T_x = 0"}}
    result = simulate(**data, axes=axes, boundaries=insulated, outputs=2)
    assert result.metrics["integrator"]["steps"] < 20
    assert abs(result.solution["T"] - 293).max() < 1e-9
    with pytest.warns(PneusaWarning) as caught:
        Custom(**data, axes=line(0, 1, "dirichlet", points=24))
    assert ["does not fit the dirichlet" in str(w.message) for w in caught] == [True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axes": line(0, 1, "walls", points=100_000)}, "the limit is 4096"),
        ({"train_states": 1e9}, "the limit is 1,000,000"),
        ({"constants": {"a": {"log_uniform": [0, 1]}}}, "between positive numbers"),
        ({"constants": {"a": {"normal": [0, -1]}}}, "standard deviation must be positive"),
    ],
)
def test_input_past_a_limit_is_refused(changes, message):
    data = {
        "equations": {"u": "u_xx"},
        "axes": line(0, 1),
        "initial": {"u": "noise(1)"},
        "t_end": 1,
    }
    with pytest.raises(InputError, match=message):
        Custom(**data | changes)


@pytest.mark.parametrize("stepping", [{}, {"substeps": 1}])
def test_a_stride_is_checked(stepping):
    settings = {
        "equations": {"u": "-u_x"},
        "axes": line(0, "2*pi", points=32),
        "integrator": "etdrk4",
    }
    x, t = np.arange(32) * np.pi / 16, np.linspace(0, 10, 201)
    with pytest.warns(PneusaWarning, match="A stride of 16"):
        pneusa.Simulator(**settings, **stepping, stride=16)({"u": np.sin(5 * x)}, t)
    u = pneusa.Simulator(**settings, **stepping, stride=2)({"u": np.sin(5 * x)}, t)["u"]
    assert error(u.numpy(), np.sin(5 * (x - t[:, None]))) < 1e-3


def test_simulate_estimates_the_error_of_its_hardest_state():
    data = {"equations": {"u": "-u_x"}, "constants": {"a": [3, 1.2, 2]}, "t_end": 1}
    data |= {"axes": line(0, "2*pi", points=32), "initial": {"u": "1/(a + cos(x))"}}
    result = simulate(**data)
    t, x = mesh(result)
    true = error(result.solution.u[1].values, 1 / (1.2 + np.cos(x - t)))
    assert 0.7 < result.metrics["estimated_error"] / true < 1.5
    assert "estimated_error" not in simulate("--data.estimate_error=false", **data).metrics


@pytest.mark.parametrize(
    ("boundary", "shape", "places"),
    [
        ("periodic", np.sin, np.arange(6) / 6),
        ("dirichlet", np.sin, np.arange(1, 7) / 7),
        ("neumann", np.cos, np.arange(6) / 5),
    ],
)
def test_a_set_is_solved_finely_and_stored_coarsely(boundary, shape, places):
    data = simulate(
        equations={"u": "nu*u_xx + 0*k"},
        constants={"Re": {"log_uniform": [10, 1000]}, "nu": "1/Re", "b": {"normal": [2, 0.5]}},
        coefficients={"k": "b*x"},
        axes=line(0, "2*pi", boundary, output_points=6),
        initial={"u": f"b*{shape.__name__}(7*x)"},
        t_end=1,
        outputs=3,
        train_states=400,
    ).solution
    np.testing.assert_allclose(data.x, 2 * np.pi * places)
    np.testing.assert_allclose(data.nu, 1 / data.Re)
    np.testing.assert_allclose(data.k, data.b * data.x)
    assert data.u.dtype == np.float32
    assert abs(data.u - data.b * np.exp(-49 * data.nu * data.t) * shape(7 * data.x)).max() < 1e-5
    # Four standard errors.
    assert np.log10(data.Re).mean() == pytest.approx(2, abs=0.12)
    assert (data.b.mean(), data.b.std()) == pytest.approx((2, 0.5), abs=0.1)


def test_a_set_that_single_precision_cannot_hold_is_stored_in_double():
    initial, constants = {"u": "1e5 + a*sin(x)"}, {"a": [0.01, 0.02]}
    data = simulate(
        equations={"u": "u_xx"}, constants=constants, axes=line(0, "2*pi"), initial=initial, t_end=1
    ).solution
    assert abs(data.u - 1e5 - data.a * np.exp(-data.t) * np.sin(data.x)).max() < 1e-8
