"""`functions` and `observables` in solves: formulas, tables and callables."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import erfc
from torch import nn

import pneusa
from pneusa import Simulator
from pneusa.app import run
from pneusa.data import Custom
from pneusa.equations.tables import Table
from pneusa.errors import InputError
from pneusa.models import Direct
from tests.runs import write_config

RING = {"x": {"range": [0, "2*pi"], "points": 32, "boundary": "periodic"}}
TIMES = [0, 0.2, 0.5]
LEVELS = np.linspace(-1.5, 1.5, 61)


def rod(boundary, points=24):
    return {"x": {"range": [0, 1], "points": points, "boundary": boundary}}


def solved(sim, state=None, **options):
    return sim({"u": torch.sin(sim.coords["x"]) if state is None else state}, TIMES, **options)


def diffusion(law, **settings):
    given = {"equations": {"u_t": "diff(D(u)*u_x, x)"}, "axes": RING, "functions": {"D(u)": law}}
    return Simulator(**given | settings)


@pytest.fixture(scope="module")
def written_out():
    return solved(Simulator(equations={"u_t": "diff((0.1 + 0.2*u^2)*u_x, x)"}, axes=RING))["u"]


def square(u):
    return 0.1 + 0.2 * u**2


@pytest.mark.parametrize(
    "law",
    [
        "0.1 + 0.2*u^2",
        square,
        (LEVELS, square(LEVELS)),
        xr.DataArray(square(LEVELS), {"u": LEVELS}),
        pd.DataFrame({"u": LEVELS[::-1], "D": square(LEVELS)}),
    ],
    ids=["formula", "callable", "pair", "labelled", "frame"],
)
def test_each_kind_of_function_gives_the_equation_that_is_written_out(law, written_out):
    assert_allclose(solved(diffusion(law))["u"], written_out, atol=3e-6)
    assert_allclose(solved(diffusion(1), functions={"D": law})["u"], written_out, atol=3e-6)


def test_a_table_is_of_fourth_order_and_holds_its_ends():
    def error(count, order):
        x = np.linspace(0, 1, count) ** 1.3
        at = torch.linspace(0, 1, 501, dtype=torch.float64)
        found = Table((x,), torch.tensor(np.exp(2 * x))).derivative((order,), at)(at)
        return float((found - 2**order * torch.exp(2 * at)).abs().max())

    assert 12 < error(40, 0) / error(80, 0) < 22
    assert 6 < error(40, 1) / error(80, 1) < 18
    step = Table((np.arange(6.0),), torch.tensor([0.0, 0, 0, 1, 1, 1]))
    values = step(np.linspace(-2, 8, 101))
    assert values[0] == 0 and values[-1] == 1 and (np.diff(values) >= -1e-15).all()


def test_a_table_of_two_arguments_is_exact_for_a_bicubic():
    a, b = np.linspace(0, 1, 7), np.linspace(1, 3, 9) ** 2
    table = Table((a, b), torch.tensor(np.outer(a**3 + a, b**2)), is_limited=False)
    p, q = torch.tensor([0.13, 0.77]).double(), torch.tensor([8.1, 2.2]).double()
    assert_allclose(table.derivative((0, 0), p)(p, q), (p**3 + p) * q**2, rtol=1e-12)
    assert_allclose(table.derivative((1, 2), p)(p, q), 2 * (3 * p**2 + 1), rtol=1e-11)


def test_functions_nest_and_their_arguments_hide_other_names():
    sim = Simulator(
        equations={"u_t": "-g(2*t, u) + 0*rate"},
        functions={"g(k, w)": "h(k)*w + rate - 3", "h(u)": "u"},
        constants={"k": 3},
        definitions={"rate": "k"},
        axes=RING,
    )
    assert_allclose(solved(sim, 1.0)["u"][:, 0], np.exp(-np.square(TIMES)), rtol=1e-6)


@pytest.mark.parametrize("boundary", ["dirichlet", "walls"])
def test_a_logged_wall_value_drives_the_exact_solution(tmp_path, boundary):
    hours = np.linspace(0, 2, 81)
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h")
    pd.DataFrame({"when": dates, "level": np.exp(hours)}).to_csv(tmp_path / "log.csv", index=False)
    walls = {
        "axes": rod("walls"),
        "boundaries": {"u": {"x": {"low": "u = f(t)", "high": "u = e*f(t)"}}},
    }
    equations = {"u_t": "u_xx"}
    if boundary == "dirichlet":
        walls = {"axes": {"x": rod("dirichlet", 63)["x"] | {"values": [0, 0]}}}
        equations = {"u_t": "u_xx + (1 + pi^2)*f(t)*sin(pi*x)"}
    sim = Simulator(
        equations=equations,
        functions={"f(t)": {"path": tmp_path / "log.csv"}},
        constants={"e": "exp(1)"},
        time_unit="h",
        **walls,
    )
    x = sim.coords["x"]
    shape = x.exp() if boundary == "walls" else torch.sin(np.pi * x)
    assert_allclose(sim({"u": shape}, [0, 2])["u"][1], shape * np.exp(2), rtol=2e-5)


def test_no_step_passes_over_a_spike_in_a_record():
    t = np.linspace(0, 100, 2001)
    sim = Simulator(equations={"u_t": "f(t)"}, functions={"f(t)": (t, t == t[1234])}, axes=RING)
    assert sim({"u": 0.0}, [0, 100])["u"][1, 0] == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("axes", [RING, rod("dirichlet")], ids=["ring", "sines"])
def test_gradients_reach_a_network_and_a_table(axes):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1), nn.Sigmoid()).double()
    values = torch.tensor(square(LEVELS), requires_grad=True)
    sim = diffusion(net, axes=axes, equations={"u_t": "0.05*diff(D(u)*u_x, x)"})
    state = torch.sin(2 * np.pi * sim.coords["x"] / sim.problem.axes[0].length)
    assert {*sim.parameters()} == {*net.parameters()}
    for weight, functions in ((net[0].weight, None), (values, {"D": (LEVELS, values)})):

        def loss(functions=functions):
            return solved(sim, state, functions=functions)["u"][-1].square().sum()

        [slope], direction = torch.autograd.grad(loss(), weight), weight.detach().square()
        with torch.no_grad():
            weight += 1e-3 * direction
            above = loss()
            weight -= 2e-3 * direction
            expected = (above - loss()) / 2e-3
        assert float((slope * direction).sum()) == pytest.approx(float(expected), rel=2e-3)


def test_a_callable_serves_torch_func_single_precision_the_rate_and_the_stepper():
    sim = Simulator(equations={"u_t": "-k(t)*u"}, functions={"k(t)": 1}, axes=RING)

    def last(a):
        return sim({"u": torch.ones(32)}, TIMES, functions={"k": lambda t: a * t})["u"][-1, 0]

    rates = torch.tensor([1.0, 3.0])
    slopes = torch.func.vmap(torch.func.grad(last))(rates)
    assert_allclose(slopes, -0.125 * torch.exp(-0.125 * rates), rtol=1e-4)
    assert sim.rhs({"u": 2.0}, 3.0, functions={"k": torch.exp})["u"][0] == pytest.approx(
        -2 * np.exp(3)
    )
    step = sim.stepper(0.5, {"u": 1.0})
    assert step({"u": 1.0}, functions={"k": lambda t: 4})["u"][0] == pytest.approx(np.exp(-2))


def test_a_simulator_with_a_table_survives_copying(written_out):
    sim = diffusion((LEVELS, square(LEVELS)))
    solved(sim)
    for other in (copy.deepcopy(sim), pickle.loads(pickle.dumps(sim))):  # noqa: S301
        assert_allclose(solved(other)["u"], written_out, atol=3e-6)


OBSERVED = {
    "equations": {"u_t": "u_xx"},
    "axes": {"x": {"range": [0, 12], "points": 64, "boundary": "walls"}},
    "boundaries": {"u": {"x": {"low": "u = 1", "high": "u = 0"}}},
    "functions": {"D(u)": "2 + u"},
    "observables": {"flux": "-D(0)*at(u_x, x, 0)", "mass": "integral(u)", "signal": "3*u + mass"},
    "initial": {"u": "erfc(x/2)"},
    "t_end": 1,
    "outputs": 3,
}


@pytest.mark.parametrize("command", ["fit", "simulate"])
def test_observables_are_results_along_the_axes_that_they_vary_on(tmp_path, command):
    plain = {"t_train": None, "background_modes": None, "constants": {}}
    config = write_config(
        tmp_path / "c.yaml", {"substeps": None}, model_class="Direct", **plain | OBSERVED
    )
    run([command, f"--config={config}", f"--out={tmp_path / 'run'}"])
    found = pneusa.load(tmp_path / "run").solution
    root = np.sqrt(1 + found["t"])
    assert (found["flux"].dims, found["signal"].dims) == (("t",), ("t", "x"))
    assert_allclose(found["flux"], 2 / np.sqrt(np.pi) / root, rtol=1e-5)
    assert_allclose(found["mass"], 2 * root / np.sqrt(np.pi), rtol=1e-5)
    assert_allclose(found["signal"], 3 * erfc(found["x"] / 2 / root).T + found["mass"], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"functions": {"D": 1}}, r"write 'D' with its arguments"),
        ({"functions": {"D(a, b, c)": 1}}, "one argument, or two"),
        ({"functions": {"D(u)": "D(u) + 1"}}, "in terms of itself"),
        ({"functions": {"D(u)": "v"}}, r"functions.D\(u\): unknown name 'v'"),
        ({"functions": {"D(u)": [1, 2]}}, "must hold the rising values of u"),
        ({"functions": {"D(u)": np.exp}}, "can't keep a callable"),
        ({"equations": {"u_t": "D*u_xx"}}, r"'D' is a function: write D\(u\)"),
        ({"equations": {"u_t": "D(u, x)*u_xx"}}, "takes 1 argument"),
        ({"constants": {"D": 1}}, "'D' is in both"),
        ({"observables": {"u": "2*u"}}, "'u' is in both"),
        ({"observables": {"q": "w"}}, "observables.q: unknown name 'w'"),
        (
            {"functions": {"D(t)": [[0, 0.5], [1, 2]]}, "equations": {"u_t": "D(t)*u_xx"}},
            "runs from 0 to 0.5, but is needed from 0 to 1",
        ),
        ({"learn": ["D"], "priors": {"D": {"shape": "up"}}}, "increasing or decreasing"),
        ({"learn": ["D"], "priors": {"D": {"normal": [0, 1]}}}, "unknown key 'normal'"),
    ],
)
def test_a_mistake_names_its_setting(changes, message):
    with pytest.raises(InputError, match=message):
        pneusa.solve(Custom(**OBSERVED | changes), Direct())


def test_a_record_takes_a_few_steps_for_each_of_its_values():
    """Between its knots the forcing is a cubic, which an exponential integrator nearly solves."""
    clock = np.arange(200) / 6
    record = np.sin(clock) + 0.1 * np.random.default_rng(0).normal(size=len(clock))
    data = Custom(
        equations={"u_t": "0.1*u_xx"},
        functions={"f(t)": (clock + 1e-11, record)},
        axes=rod("walls", 12),
        boundaries={"u": {"x": {"low": "u = f(t)", "high": "u = 0"}}},
        initial={"u": f"{record[0]}*(1 - x)"},
        t_end=33,
        estimate_error=False,
        reference="none",
    )
    found = pneusa.solve(data, Direct(), enable_progress_bar=False).metrics["integrator"]
    assert found["name"] == "exprk4" and found["steps"] < 5 * len(clock)


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4", "exprk4"])
def test_uneven_outputs_have_exact_values_and_derivatives(integrator):
    times = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.002, 0.01, 60)])
    sim = Simulator(
        equations={"u_t": "D*u_xx"}, constants={"D": 0.1}, axes=RING, integrator=integrator
    )
    x, D = sim.coords["x"], torch.tensor(0.2, dtype=torch.float64)

    def amplitudes(D):
        return sim({"u": x.cos()}, times, constants={"D": D})["u"][:, 0]

    exact = np.exp(-0.2 * times)
    assert_allclose(amplitudes(D), exact, atol=1e-9)
    for derivative in (torch.func.jacfwd, torch.func.jacrev):
        assert_allclose(derivative(amplitudes)(D), -times * exact, atol=1e-8)


def test_a_callables_derivative_has_the_gradient_of_the_formulas():
    def slope(law, **options):
        sim = diffusion(law, constants={"a": 0.2}, integrator="seulex", step=0.01)
        return torch.autograd.grad(solved(sim, **options)["u"][-1].square().sum(), a)[0]

    a = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    written = slope("0.1 + a*u^2", constants={"a": a})
    assert_allclose(slope("0.1 + 0*a", functions={"D": lambda u: 0.1 + a * u**2}), written)
