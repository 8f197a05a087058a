"""Open edges, against the solutions in an unbounded medium; and the networks on both new kinds."""

import numpy as np
import pytest
import torch
import xarray as xr

from pneusa import Simulator
from pneusa.errors import InputError
from pneusa.perturbative.collocation import GridCollocation
from pneusa.perturbative.pointwise_residual import PointwiseResidual
from pneusa.problem.case import Case
from pneusa.problem.discretisation import Discretisation
from tests.runs import launch, write_config
from tests.test_walls import HEATED, axis


@pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")
@pytest.mark.parametrize(("length", "speed"), [(1, 1), (1e-6, 3e8)])
@pytest.mark.parametrize("equations", [{"u_tt": "c^2*u_xx"}, {"u": "-c*p_x", "p": "-c*u_x"}])
def test_a_pulse_splits_and_leaves(equations, length, speed):
    sim = Simulator(
        equations=equations, constants={"c": speed}, axes={"x": axis(-length, length, 49, "open")}
    )
    x, t = sim.coords["x"] / length, torch.linspace(0, 4, 9, dtype=torch.float64)[:, None]
    state = dict.fromkeys(sim.problem.equation.components, 0) | {
        "u": torch.exp(-30 * x * x).float()
    }
    exact = (torch.exp(-30 * (x - t) ** 2) + torch.exp(-30 * (x + t) ** 2)) / 2
    assert (sim(state, t[:, 0] * length / speed)["u"] - exact).abs().max() < 1e-4


def test_a_point_source_gives_the_greens_function():
    edge = axis(-1.25, 1.25, 51, "open")
    sim = Simulator(
        equations={"u_tt": "laplace(u) + dirac(x - 0.31)*dirac(z - 0.93)*(1 - 2*s)*exp(-s)"},
        definitions={"s": "(2*pi*(t - 0.75))^2"},
        axes={"x": edge, "z": edge},
        step=0.0125,
    )
    t, x = np.linspace(0, 5, 51), sim.coords["x"].numpy()[::5]
    u = sim({"u": torch.zeros(51, 51), "u_t": 0}, t)["u"].numpy()[:, ::5, ::5]
    r = np.hypot(x[:, None] - 0.31, x - 0.93)
    # With the delay r cosh q, the convolution has no singularity.
    q = np.linspace(0, 3.2, 801)
    s = (2 * np.pi * (t[:, None, None] - r[r > 0.5][:, None] * np.cosh(q) - 0.75)) ** 2
    exact = np.trapezoid((1 - 2 * s) * np.exp(-s), q) / (2 * np.pi)
    misses = np.linalg.norm(u[:, r > 0.5] - exact, axis=0) / np.linalg.norm(exact, axis=0)
    assert misses.max() < 5e-3


def test_a_marmousi_record(shared_data):
    with xr.open_dataset(shared_data / "marmousi.nc") as data:
        shot = data.isel(sample=1).load()
    sim = Simulator(
        equations={"u_tt": "c^2*(laplace(u) + dirac(x - xs)*dirac(z - 40)*(1 - 2*s)*exp(-s))"},
        definitions={"s": "(5*pi*(t - 0.3))^2"},
        constants={"xs": float(shot.source_x)},
        coefficients={"c": shot.c_true},
        axes={"x": axis(0, 4000, 201, "open"), "z": axis(0, 1600, 81, "open")},
        integrator="rk4",
        step=0.003,
    )
    u = sim({"u": torch.zeros(201, 81), "u_t": 0}, shot.t.values)["u"].numpy()
    records = u[
        :, np.rint(shot.sensor_x.values / 20).astype(int), round(float(shot.sensor_z[0]) / 20)
    ]
    assert np.nansum((records - shot.u.values) ** 2) < 0.01**2 * np.nansum(shot.u.values**2)


@pytest.mark.filterwarnings("ignore:The solution is under-resolved")
def test_gradients_pass_through_the_layer():
    sim = Simulator(
        equations={"u_tt": "diff(k*u_x, x)"},
        coefficients={"k": 0.01},
        axes={"x": axis(-1, 1, 17, "open", layer=6)},
        step=0.04,
    )
    x = sim.coords["x"]
    inputs = torch.exp(-8 * x * x).requires_grad_(), (1 + x / 4).requires_grad_()

    def solve(u, k):
        return sim({"u": u, "u_t": 0}, [0, 1.2], coefficients={"k": k})["u"]

    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


def test_diffusion_has_no_open_edge():
    with pytest.raises(InputError, match="open is for waves"):
        Simulator(equations={"u": "u_xx"}, axes={"x": axis(0, 1, 16, "open")})


LENS = {
    "equations": {"u_tt": "c2*u_xx"},
    "constants": None,
    "coefficients": {"c2": "1 - 0.1*exp(-20*(x - 0.4)^2)"},
    "background_coefficients": {"c2": 1},
    "background_modes": None,
    "axes": {"x": axis(-1, 1, 41, "open")},
    "initial": {"u": "exp(-30*x^2)", "u_t": 0},
}


def test_the_perturbative_method_with_open_edges(tmp_path):
    config = write_config(tmp_path / "c.yaml", {"epsilon": 1, "substeps": 16}, **LENS)
    metrics = launch("fit", config, tmp_path / "run")
    error = {method: windows["all"] for method, windows in metrics["error"].items()}
    assert error["background"] > 3 * error["structured"] > 30 * error["closure"]
    with xr.open_dataset(tmp_path / "run/solution.nc") as found:
        assert np.allclose(found.x, np.linspace(-1, 1, 41))
        assert set(found.data_vars) == {"u", "u_t"}


@pytest.mark.parametrize("data", [HEATED, LENS], ids=["walls", "open"])
@pytest.mark.parametrize("model", ["NeuSA", "PINN"])
def test_the_networks_train(tmp_path, model, data):
    small = {"class_path": "pneusa.networks.MLP", "init_args": {"width": 8, "depth": 2}}
    options = {"substeps": 6} if model == "NeuSA" else {"network": small, "grid_points": 8}
    config = write_config(tmp_path / "c.yaml", options, {"max_steps": 2}, model, **data)
    metrics = launch("fit", config, tmp_path / "run", "--data.estimate_error=false")
    assert metrics["error"][model.lower()]["train"] < 2


def test_a_pinn_is_held_to_the_walls_and_to_the_left_side():
    case = Case(
        equations={"diff(u - u_xx, t)": "2*u_xx"},
        axes={"x": axis(0, 1, 12)},
        boundaries={
            "u": {"x": {"low": "u = exp(-t)", "high": "u_x + u = exp(-t)*(cos(1) - sin(1))"}}
        },
        initial={"u": "cos(x)"},
        t_end=1,
    )
    draw, discrete = GridCollocation(12).draw(case.problem, 0), Discretisation(case.problem)
    for offset in (0.0, 0.5):
        residual = PointwiseResidual(
            discrete, lambda p, offset=offset: (-p[:, :1]).exp() * p[:, 1:].cos() + offset
        )
        assert residual.interior(draw.residual).abs().max() < 1e-12
        assert (residual.boundary(draw.boundary[0], 0) - offset).abs().max() < 1e-12
