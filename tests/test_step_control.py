"""Outputs fall where they are asked for, and automatic steps meet their tolerance."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
import torch
from scipy.integrate import quad, solve_ivp

import pneusa
from pneusa.data import Custom
from pneusa.errors import BlowUpError, InputError
from pneusa.evaluation import evaluate
from pneusa.models import Direct
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers import references
from pneusa.solvers.references import finer
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.stability import Stability, stable_step
from pneusa.solvers.step_control import with_integrator
from pneusa.solvers.time_grid import Stepping
from tests.solving import (
    axis,
    error,
    mesh,
    pose,
    simulator,
    solve,
    solve_perturbatively,
    time_grid_for,
)

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")


@pytest.mark.parametrize("stepping", [{}, {"step": 0.03}, {"substeps": 3}, {"tolerance": None}])
@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
def test_uneven_outputs_are_at_their_times(integrator, stepping):
    times = np.array([0, 0.013, 0.4, 1])
    discrete = pose("2*t", 1, axis(points=4), outputs=times.tolist())
    assert (
        time_grid_for(discrete, integrator=integrator, **stepping).times.tolist() == times.tolist()
    )
    stepping = {"integrator": integrator, **stepping}
    for fields in (solve(discrete, **stepping), *solve_perturbatively(discrete, **stepping)):
        np.testing.assert_allclose(fields["u"][:, 0], 1 + times**2, atol=1e-14)


def test_a_step_that_does_not_divide_the_horizon_is_shortened():
    time_grid = time_grid_for(pose(1, 0, outputs=2), step=0.03)
    assert time_grid.nodes[-1] == 1
    np.testing.assert_allclose(time_grid.steps, np.full(34, 1 / 34))


def test_a_step_that_divides_it_up_to_rounding_is_kept():
    assert len(time_grid_for(pose(1, 0, t_end=3, outputs=201), step=0.015).steps) == 200


@pytest.mark.parametrize(
    ("text", "integrator"),
    [("u_xx - u^3", "etdrk4"), ("-u_xxx - u*u_x", "etdrk4"), ("(2 + cos(x))*u_x", "rk4")],
)
def test_the_integrator_follows_the_stiffness(text, integrator):
    assert time_grid_for(pose(text, "sin(x)"), tolerance=None).integrator.name == integrator


@pytest.mark.parametrize(("text", "radius"), [("u_xx", 16**2), ("3*u_x", 3 * 15), ("-50*u", 50)])
def test_the_stable_step_is_near_the_known_limit(text, radius):
    discrete = pose(text, "sin(x)")
    assert 2.4 < radius * stable_step(discrete, discrete.initial_state(), "rk4") < 2.785


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
def test_the_tolerance_is_met_without_waste(integrator, tolerance):
    discrete = pose("20*cos(20*t)*u", "2 + sin(x)", axis(points=4), outputs=5)
    t, x = mesh(discrete)
    exact = np.exp(np.sin(20 * t)) * (2 + np.sin(x))
    found = error(solve(discrete, integrator=integrator, tolerance=tolerance)["u"], exact)
    assert tolerance / 1000 < found < tolerance


def test_stiffness_that_grows_is_followed():
    discrete = pose("t^2*u_xx", "sin(x)", t_end=1.5)
    t, x = mesh(discrete)
    assert error(solve(discrete)["u"], np.exp(-(t**3) / 3) * np.sin(x)) < 1e-6


def test_a_small_field_beside_a_large_one_is_accurate_too():
    discrete = pose({"u": "0", "v": "30*cos(30*t)*v"}, {"u": 1e4, "v": 1}, axis(points=4))
    assert error(solve(discrete)["v"], np.exp(np.sin(30 * mesh(discrete)[0]))) < 1e-6


def test_a_solution_that_stays_zero():
    assert not solve(pose("u_xx - u^3", 0))["u"].any()


def test_a_forcing_that_is_switched_off(recwarn):
    discrete = pose("heaviside(0.3 - t)", 0, axis(points=4))
    assert error(solve(discrete, tolerance=1e-3)["u"], np.minimum(mesh(discrete)[0], 0.3)) < 1e-3


@pytest.mark.parametrize("switch", ["1 + erf(20*(t - 0.6))", "1 + tanh(58*(t - 0.6))"])
def test_a_forcing_that_sets_out_as_rounding_moves_a_chain_of_fields(switch):
    forcing = f"(1 - cos(20*t))^2*({switch})"
    equations = {"u": "v", "v": "w", "w": forcing}
    discrete = pose(equations, dict.fromkeys(equations, 0), axis(points=4))
    moment = sympy.lambdify("t", sympy.sympify(f"(1 - t)^2/2*{forcing}"))
    assert solve(discrete)["u"][-1, 0] == pytest.approx(quad(moment, 0, 1)[0], rel=1e-6)


def test_a_blow_up_is_located():
    with pytest.raises(BlowUpError, match=r"near t = (1|0\.99\d*|1\.00\d*),"):
        solve(pose("u^2", 1, axis(points=4), t_end=1.1), tolerance=1e-2)


@pytest.mark.parametrize("text", ["1/u", "log(u)", "sqrt(u - 1)"])
def test_an_equation_that_is_undefined_at_the_start(text):
    with pytest.raises(BlowUpError, match="not finite at t = 0"):
        solve(pose(text, 0))


@pytest.mark.parametrize(
    ("text", "exact"),
    [("2*sqrt(u)", lambda t: 0 * t), ("2*t - u^1.5 + t^3", lambda t: t**2)],
)
def test_a_root_of_a_field_that_starts_at_zero(text, exact, recwarn):
    discrete = pose(text, 0, axis(points=4))
    np.testing.assert_allclose(solve(discrete)["u"][:, 0], exact(discrete.problem.times), atol=1e-5)


def test_a_hopeless_number_of_steps_is_refused():
    with pytest.raises(InputError, match="time steps"):
        solve(pose("-(2 + cos(x))*u_xxxx", "sin(x)", axis(points=256)), integrator="etdrk4")


@pytest.mark.parametrize(
    "stepping", [{"step": 0}, {"step": np.nan}, {"substeps": -1}, {"integrator": "rk45"}]
)
def test_impossible_stepping_is_refused(stepping):
    with pytest.raises(InputError, match=f"model.{next(iter(stepping))}"):
        Stepping(**stepping)


def test_the_finer_reference_sees_the_grids_error(recwarn):
    discrete = pose("u_xx", "sin(x) + sin(11*x)", axis("dirichlet", 7), t_end=0.01)
    t, x = mesh(discrete)
    exact = np.exp(-t) * np.sin(x) + np.exp(-121 * t) * np.sin(11 * x)
    found = finer(discrete, [x[0]])["u"][0].numpy()
    assert error(found, exact) < 1e-3 * error(solve(discrete)["u"], exact)


def simulator_of(equations, **settings):
    return pneusa.Simulator(equations=equations, axes={"x": axis(points=16)}, **settings)


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
@pytest.mark.parametrize("speed", [0, 5])
def test_steps_pass_over_close_outputs_and_interpolate_them(integrator, speed):
    # ETDRK4 takes the drift exactly at any step, but an output between two steps can't be.
    sim = simulator_of({"u": f"-{speed}*u_x - u^3"}, integrator=integrator)
    times = np.linspace(0, 2, 2001)
    discrete = Discretisation(replace(sim.problem, times=times, t_train=2))
    x, t = discrete.grid.axes[0].coordinates, times[:, None]
    initial = torch.tensor(0.05 * np.sin(x))[None, None]
    with torch.no_grad():
        states, time_grid = sim.solve(discrete, initial)
        again = sim.solve(discrete, initial, time_grid)[0]
    start = 0.05 * np.sin(x - speed * t)
    exact = start / np.sqrt(1 + 2 * t * start**2)
    np.testing.assert_allclose(states[0, :, 0], exact, atol=2e-7)
    np.testing.assert_allclose(again, states, atol=1e-12)
    assert len(time_grid.ends) < 700


@pytest.mark.parametrize(("end", "outputs"), [(0.9, 57), (0.95, 65), (0.97, 81)])
def test_steps_pass_over_outputs_and_then_end_on_them(end, outputs):
    """The last step that passes may end a rounding error short of an output."""
    sim, times = simulator_of({"u": "u^2"}, tolerance=1e-5), np.linspace(0, end, outputs)
    found = sim({"u": torch.ones(16, dtype=torch.float64)}, times)["u"][:, 0].numpy()
    # 1/u is the time to the blow-up, whose error doesn't grow.
    assert error(1 / found, 1 - times) < 1e-5


def test_the_spikes_of_a_relaxation_oscillator_are_not_stepped_over():
    sim = simulator_of({"u": "v", "v": "12*(1 - u^2)*v - u"})
    found = sim({"u": torch.full((16,), 2.0, dtype=torch.float64), "v": 0.0}, [0, 30, 60])
    rate = lambda _, y: (y[1], 12 * (1 - y[0] ** 2) * y[1] - y[0])  # noqa: E731
    exact = solve_ivp(rate, (0, 60), (2, 0), "DOP853", (0, 30, 60), rtol=1e-11, atol=1e-11).y[0]
    np.testing.assert_allclose(found["u"][:, 0], exact, atol=1e-5)


def test_a_finer_solve_that_would_cost_far_more_gives_up_after_the_solution_is_written(
    tmp_path, monkeypatch
):
    written, solver = [], references.AdaptiveSolver

    def noting(*arguments, **options):
        written.append((tmp_path / "solution.nc").exists())
        return solver(*arguments, **options)

    monkeypatch.setattr(references, "AdaptiveSolver", noting)
    monkeypatch.setattr(evaluate, "_AFFORDABLE", 0)
    settings = {"equations": {"u": "v", "v": "-900*sin(u)"}, "initial": {"u": 0.2, "v": 0}}
    data = Custom(axes={"x": axis(points=8)}, t_end=1, outputs=2, **settings)
    with pytest.warns(pneusa.PneusaWarning, match="finer solve gave up.*data.fine_points"):
        result = pneusa.solve(data, Direct(step=0.5, integrator="etdrk4"), out=tmp_path)
    assert written == [True]
    assert not {"error", "estimated_error"} & result.metrics.keys()


@pytest.fixture
def tried(monkeypatch):
    """The numbers of steps that were computed, with the rejected ones and those of estimates."""
    counts, advance = [], Rollout.advance

    def counting(self, state, nodes, *rest, **named):
        counts.append(len(nodes) - 1)
        return advance(self, state, nodes, *rest, **named)

    monkeypatch.setattr(Rollout, "advance", counting)
    return counts


def test_steps_that_the_outputs_hold_back_are_checked_as_seldom_as_others(tried):
    discrete = pose("-u", "sin(x)", axis(points=8), outputs=401)
    assert len(time_grid_for(discrete, integrator="rk4").steps) == 400
    assert sum(tried) < 420


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("viscosity", [0, 0.002, 0.01])
def test_etdrk4_stays_near_its_stable_step(tried, viscosity, tolerance):
    """L leaves the wind to the explicit stages. Without viscosity, 362 steps are just stable."""
    sim = pneusa.Simulator(
        equations={"u": f"{viscosity}*u_xx - u_x"},
        axes={"x": axis(points=256)},
        linear={"u": f"{viscosity}*u_xx"},
        integrator="etdrk4",
        tolerance=tolerance,
    )
    x = sim.coords["x"]
    found = sim({"u": x.sin()}, np.linspace(0, 8, 17))["u"][-1]
    assert error(found.numpy(), np.exp(-8 * viscosity) * np.sin(x.numpy() - 8)) < 3 * tolerance
    assert sum(tried) < 1.5 * 362


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("viscosity", [0.005, 0.015])
def test_unstable_modes_stay_within_the_tolerance_at_every_output(viscosity, tolerance):
    """L damps the shortest waves, so those that grow at a long step are of middle length."""
    linear, x = f"{viscosity}*u_xx", axis(points=256)
    discrete = pose(f"{linear} - u_x", "sin(x)", x, t_end=8, outputs=17, linear={"u": linear})
    t, x = mesh(discrete)
    found = solve(discrete, integrator="etdrk4", tolerance=tolerance)["u"]
    assert max(map(error, found, np.exp(-viscosity * t) * np.sin(x - t))) < tolerance


@pytest.mark.parametrize("points", [24, 64])
def test_a_uniform_state_between_insulated_walls_takes_a_few_steps_and_no_warning(points):
    slab, insulated = axis("walls", points, [0, 0.018]), {"T": {"x": "T_x = 0"}}
    discrete = pose({"T": "1.2e-5*T_xx"}, {"T": 293}, slab, t_end=30, boundaries=insulated)
    assert error(simulator(discrete)({"T": 293.0}, [0, 30])["T"].numpy(), 293) < 1e-10
    assert len(time_grid_for(discrete).steps) < 20


@pytest.mark.parametrize(("text", "most"), [("-(2 + sin(x))*u_x", 2), ("-(2 + u/99)*u_x", 12)])
def test_stability_is_seldom_probed_where_it_is_steady(monkeypatch, text, most):
    looks, look = [], Stability.__call__
    monkeypatch.setattr(Stability, "__call__", lambda *a, **k: looks.append(1) or look(*a, **k))
    discrete = pose(text, "sin(x)", axis(points=256), t_end=4, outputs=2)
    found = solve(discrete, integrator="rk4", tolerance=1e-3)["u"]
    assert np.abs(found[-1]).max() == pytest.approx(1, abs=1e-3)
    assert 0 < len(looks) <= most


@pytest.mark.parametrize(
    ("rate", "integrator"),
    [("laplace(u^3 - u - 0.001*laplace(u))", "etdrk4"), ("laplace(u^3 + u)", "exprk4")],
)
def test_a_varying_diffusivity_is_stiff_unless_a_higher_derivative_outweighs_it(rate, integrator):
    ring = {"x": {"range": [0, "2*pi"], "points": 128, "boundary": "periodic"}}
    data = Custom(equations={"u_t": rate}, axes=ring, initial={"u": "sin(x)"}, t_end=1)
    discrete = Discretisation(data.problem)
    assert with_integrator(discrete, discrete.initial_state(), Stepping()).integrator == integrator
