"""Equations with white noise, against exact variances and exact paths."""

import numpy as np
import pytest
import torch

import pneusa
from pneusa.errors import InputError
from tests.chosen_grids import simulate

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")


def line(boundary="periodic", points=4, length=1):
    return {"x": {"range": [0, length], "boundary": boundary, "points": points}}


def zeros(samples, points):
    return torch.zeros(samples, points, dtype=torch.float64)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_the_heat_equation_has_its_variance_in_every_mode_at_a_long_step(boundary):
    sim = pneusa.Simulator(
        equations={"u": "u_xx - u + 2*white_noise(0)"}, axes=line(boundary, 15, 3), step=0.1
    )
    u, axis = sim({"u": zeros(4000, 15)}, [0, 1])["u"][:, 1].numpy(), sim.problem.axes[0]
    functions, rates = axis.functions(axis.coordinates), 1 + axis.function_wavenumbers() ** 2
    amplitudes = u * axis.weights @ functions / np.sqrt(axis.weights @ functions**2)
    ratios = amplitudes.var(axis=0) / (4 * -np.expm1(-2 * rates) / (2 * rates))
    assert abs(ratios - 1).max() < 4 * (2 / 4000) ** 0.5


def test_between_walls_the_variance_is_that_of_a_brownian_bridge():
    sim = pneusa.Simulator(
        equations={"u": "u_xx/2 + white_noise(0)"},
        axes=line("walls", 17),
        boundaries={"u": {"x": "u = 0"}},
        step=0.002,
    )
    u = sim({"u": zeros(1500, 17)}, [0, 0.6])["u"][:, 1, 8]
    assert u.var() == pytest.approx(0.25, rel=0.12)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_the_covariance_in_space_and_that_of_a_derivative(boundary):
    sim = pneusa.Simulator(
        equations={"u": "xi", "v": "xi_x"},
        definitions={"xi": "white_noise(0.5)"},
        axes=line(boundary, 32, 4),
        step=1,
    )
    sim.judges_grid = False
    found, x = sim({"u": zeros(8000, 32), "v": 0}, [0, 1]), sim.coords["x"]
    u, v, r = found["u"][:, 1], found["v"][:, 1], x - x[15]
    assert ((u * u[:, 15:16]).mean(0) - torch.exp(-2 * r**2)).abs().max() < 0.05
    assert ((v * u[:, 15:16]).mean(0) + 4 * r * torch.exp(-2 * r**2)).abs().max() < 0.1


def geometric(step, **options):
    return pneusa.Simulator(
        equations={"u": "mu*u + s*u*xi", "w": "xi"},
        definitions={"xi": "white_noise()"},
        constants={"mu": 0.5, "s": 0.8},
        axes=line(),
        step=step,
        **options,
    )


@pytest.mark.parametrize("integrator", [None, "rk4", "exprk4", "seulex"])
def test_geometric_brownian_motion_converges_along_its_path(integrator):
    errors, paths = [], []
    for step in (1 / 8, 1 / 128):
        found = geometric(step, integrator=integrator)({"u": 1 + zeros(500, 4), "w": 0}, [0, 1])
        paths.append(found["w"][:, 1, 0])
        errors.append((found["u"][:, 1, 0] - torch.exp(0.18 + 0.8 * paths[-1])).abs().mean())
    assert (paths[0] - paths[1]).abs().max() < 1e-12
    assert 0.4 < (errors[0] / errors[1]).log2() / 4 < 0.7


def test_a_path_depends_on_the_seed_and_the_sample_alone():
    def path(samples=3, step=0.03, times=(0, 0.1, 0.37, 1), **seed):
        return geometric(step)({"u": 1 + zeros(samples, 4), "w": 0}, times, **seed)["w"][..., 0]

    first = path()
    torch.testing.assert_close(path(samples=7)[:3], first)
    assert (path(step=0.015) - first).abs().max() < 3e-3
    torch.testing.assert_close(path(times=(0.37, 1))[:, 1], first[:, 3] - first[:, 2])
    assert (path(seed=1) - first)[:, 1:].abs().min() > 1e-3
    assert len(first[:, -1].unique()) == 3
    step, state = geometric(0.03).stepper(0.1, {"u": 1, "w": 0}), {"u": 1, "w": 0}
    assert step(state, seed=1)["w"][0] == pytest.approx(path(seed=1)[0, 1])


def test_the_gradient_along_a_path():
    s = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    sim, state = geometric(0.01), {"u": 1, "w": 0}
    sim(state, [0, 1], constants={"s": s})["u"][1, 0].backward()
    low, high = (sim(state, [0, 1], constants={"s": 0.8 + d})["u"][1, 0] for d in (-1e-5, 1e-5))
    assert s.grad == pytest.approx(float(high - low) / 2e-5, rel=1e-6)


def test_a_wave_gains_energy_at_the_exact_rate():
    sim = pneusa.Simulator(equations={"u_tt": "-4*u + white_noise()"}, axes=line(), step=0.05)
    found = sim({"u": zeros(4000, 4), "u_t": 0}, [0, 3])
    assert (4 * found["u"] ** 2 + found["u_t"] ** 2)[:, 1].mean() == pytest.approx(3, rel=0.06)


def test_the_estimate_of_a_data_set_falls_with_the_step():
    given = {
        "equations": {"u": "0.1*u_xx - u^3 + 0.3*white_noise(1)"},
        "axes": line(points=32, length=6),
        "initial": {"u": "sin(pi*x/3)"},
        "t_end": 1,
        "outputs": 3,
        "train_states": 3,
    }
    coarse, fine = (simulate(model={"step": step}, **given) for step in (1 / 64, 1 / 1024))
    error = np.linalg.norm(coarse.solution.u - fine.solution.u) / np.linalg.norm(fine.solution.u)
    assert 1 / 3 < coarse.metrics["estimated_error"] / error < 3
    assert fine.metrics["estimated_error"] < coarse.metrics["estimated_error"] / 6


def test_the_direct_model_solves_it():
    data = pneusa.data.Custom(
        equations={"u": "u_xx + white_noise(1)"},
        axes=line(points=16, length=6),
        initial={"u": 0},
        t_end=1,
        outputs=3,
    )
    result = pneusa.solve(data, pneusa.models.Direct(step=1 / 128))
    assert 0 < result.metrics["estimated_error"] < 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {}}, "Give model.step"),
        ({"axes": line(points=None)}, "needs points"),
        ({"equations": {"u": "white_noise()^2"}}, "has no meaning"),
        ({"equations": {"u": "white_noise(-1)"}}, "correlation length"),
        ({"initial": {"u": "white_noise(0)"}}, "belongs in data.equations"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    given = {"equations": {"u": "white_noise()"}, "axes": line(), "initial": {"u": 0}, "t_end": 1}
    with pytest.raises(InputError, match=message):
        simulate(**{"model": {"step": 0.1}} | given | changes)


def test_the_perturbative_method_is_refused():
    with pytest.raises(InputError, match="no meaning with white_noise"):
        geometric(0.1, method="perturbative")
