"""The compiled time loop, against PyTorch's own steps and against exact solutions."""

from itertools import count
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad

from pneusa.errors import BlowUpError, InputError, PneusaWarning
from pneusa.kernels import linking
from pneusa.networks import LocalClosure
from pneusa.solvers.methods import DirectMethod, PerturbativeMethod
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid
from pneusa.stepping.loop import Loop
from pneusa.stepping.scan import Scan
from pneusa.stepping.tracing import trace
from tests.solving import axis, error, mesh, pose, simulator, solve

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

BURGERS = "0.1*u_xx - u*u_x"
WAVE = {"u": "v", "v": "laplace(u) - sin(u) + sin(3*t)*u"}
CASES = {
    "Fourier": (BURGERS, "sin(x)", axis(), {}),
    "odd, dealiased": (BURGERS, "sin(x)", axis(points=33), {"dealias": True}),
    "Fourier by FFT": ("1e-3*u_xx - u*u_x", "sin(x)", axis(points=256), {}),
    "sine": (BURGERS, "sin(x)", axis("dirichlet", 31), {}),
    "sine by FFT": ("1e-4*u_xx - u*u_x", "sin(x)", axis("dirichlet", 511), {}),
    "cosine": ("0.1*u_xx + u - u^3 + u_x^2", "cos(x)", axis("neumann", 33), {}),
    "cosine by FFT": ("1e-4*u_xx + u_x^2", "cos(x)", axis("neumann", 513), {}),
    "complex": ("0.5j*u_xx + 1j*abs(u)^2*u", "exp(1j*x)*(1 + cos(x)/2)", axis(), {}),
    "coupled": (WAVE, {"u": "sin(x)", "v": "0"}, axis("dirichlet", 31), {}),
    "functions": (
        "erf(u)/(2 + u^2) - max(u, 0) + mean(u^4) + heaviside(u - 2)",
        "sin(x)",
        axis(),
        {},
    ),
    "forced": (f"{BURGERS} + cos(x - 5*t) + heaviside(t - 0.033)", "0", axis(), {}),
    "2D": (
        "0.1*laplace(u) - u_x*diff(inverse_laplace(u), y) - u*u_y",
        "sin(x)*cos(y) + cos(2*y)",
        None,
        {"axes": {"x": axis(points=12), "y": axis(points=15)}},
    ),
    "2D, mixed": (
        {"u": "0.1*laplace(u) - u*u_x + v", "v": "0.2*v_yy - u*v_x"},
        {"u": "sin(x)*cos(y)", "v": "cos(x)"},
        None,
        {"axes": {"x": axis(points=12), "y": axis("neumann", 9)}},
    ),
    "3D": (
        "0.1*laplace(u) - u*u_z",
        "sin(x)*cos(y)*sin(z)",
        None,
        {"axes": {"x": axis("dirichlet", 5), "y": axis(points=6), "z": axis(points=8)}},
    ),
}


@pytest.fixture
def by_every_path(monkeypatch):
    """What a function gives with PyTorch's steps and with compiled ones, and the loops it used."""

    def run(function):
        used, call = [], Loop.__call__
        with monkeypatch.context() as patch:
            patch.setattr(Loop, "__call__", lambda loop, *a: used.append(loop) or call(loop, *a))
            compiled = function()
            patch.setenv("PNEUSA_COMPILED_LOOP", "never")
            return function(), compiled, used

    return run


def assert_alike(plain, compiled, used):
    assert used
    assert error(compiled.numpy(), plain.numpy()) < 200 * torch.finfo(plain.dtype).eps


def states_of(discrete, *how, **stepping):
    with torch.no_grad():
        return simulator(discrete, *how, **stepping).solve(discrete, discrete.initial_state())[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
@pytest.mark.parametrize("name", CASES)
def test_every_path_gives_the_same_states(name, integrator, dtype, by_every_path):
    equations, initial, x, settings = CASES[name]
    discrete = pose(equations, initial, x, t_end=0.06, dtype=dtype, **settings)
    assert_alike(*by_every_path(lambda: states_of(discrete, integrator=integrator, substeps=15)))


@pytest.mark.parametrize("name", CASES)
def test_every_path_gives_the_same_gradient(name, by_every_path):
    equations, initial, x, settings = CASES[name]
    discrete = pose(equations, initial, x, t_end=0.06, **settings)
    sim = simulator(discrete, integrator="etdrk4", substeps=15)

    def gradient():
        start = discrete.initial_state().requires_grad_()
        return torch.autograd.grad((sim.solve(discrete, start)[0] + 1).sin().sum(), start)[0]

    assert_alike(*by_every_path(gradient))


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
@pytest.mark.parametrize("closed", [False, True])
def test_the_perturbation_and_its_local_closure(integrator, closed, by_every_path):
    discrete = pose(BURGERS, "sin(x) + cos(4*x)", t_end=0.2, background_modes=5)
    torch.manual_seed(0)
    closure = LocalClosure() if closed else None
    sim = simulator(discrete, PerturbativeMethod(), closure, integrator=integrator, substeps=15)
    if closure:
        torch.nn.init.normal_(closure.double().readout, std=0.1)
    with torch.no_grad():
        *states, used = by_every_path(lambda: sim.solve(discrete, discrete.initial_state())[0])
    assert_alike(*states, used)


@pytest.mark.parametrize("integrator", ["rk4", "etdrk4"])
def test_states_with_their_own_constants_and_clocks(integrator, by_every_path):
    discrete = pose(
        "a*u_xx - a*u*u_x + a*cos(x + 4*t)",
        "sin(x)",
        constants={"a": {"uniform": [0.1, 0.3]}},
        train_states=3,
    )
    stepping, samples = Stepping(integrator), np.array([2, 0, 1, 2])
    # Uneven steps, with a sliver among them.
    times = np.array([0, 0.1, 0.1 + 1e-15, 0.15, 0.4])
    time_grid = TimeGrid.dividing(stepping, times, np.array([9, 1, 2, 20]))
    initial, starts = discrete.initial_state()[:, [0] * 4], np.array([0, 0.3, 0.5, 0.1])
    rollout = Rollout(direct_system(discrete), stepping)
    assert_alike(
        *by_every_path(lambda: rollout(initial, time_grid, starts=starts, samples=samples))
    )


def test_a_forced_solution_over_many_calls_of_the_loop():
    discrete = pose("u_xx - u*u_x + sin(2*x - 2*t)/2 + sin(x - t) - cos(x - t)", "sin(x)", t_end=5)
    t, x = mesh(discrete)
    assert error(solve(discrete, integrator="etdrk4", step=1e-3)["u"], np.sin(x - t)) < 1e-11


def test_a_soliton_keeps_its_shape():
    x = axis(points=256, span=[-30, 30])
    discrete = pose("-6*u*u_x - u_xxx", "0.5*sech(x/2)^2", x, t_end=2)
    t, x = mesh(discrete)
    found = solve(discrete, integrator="etdrk4", step=2e-3)["u"]
    assert error(found, 0.5 / np.cosh((x - t) / 2) ** 2) < 1e-9


@given(
    st.lists(st.tuples(st.integers(1, 30), st.sampled_from([1e-3, 2e-3])), min_size=1, max_size=4)
)
def test_advancing_in_any_pieces_and_keeping_any_nodes(pieces):
    discrete = pose("-u + cos(t)", "1", axis(points=4))
    rollout = Rollout(direct_system(discrete), Stepping("rk4"))
    state, t = discrete.initial_state(), 0.0
    for steps, h in pieces * 2:
        nodes, keep = t + h * np.arange(steps + 1), sorted({1, (steps + 1) // 2, steps})
        states = rollout.advance(state, nodes, np.zeros(1, int), keep)
        exact = (np.exp(-nodes) + np.cos(nodes) + np.sin(nodes))[keep] / 2
        assert states[0, :, 0, 0].numpy() == pytest.approx(exact, abs=1e-12)
        state, t = states[:, -1], nodes[-1]


def test_a_blow_up_is_reported_when_it_happens():
    with pytest.raises(BlowUpError, match=r"by t = 1\.00\d,"):
        solve(pose("u^2", "1", t_end=5), integrator="rk4", step=1e-3)


def test_a_rollout_has_derivatives_of_both_modes():
    discrete = pose("-u^2", "1", axis(points=4))
    stepping = Stepping("rk4")
    rollout, one = Rollout(direct_system(discrete), stepping), discrete.initial_state()
    time_grid = TimeGrid.dividing(stepping, discrete.problem.times, 50)

    def end(initial):
        return rollout(initial, time_grid)[:, -1]

    with forward_ad.dual_level():
        forward = forward_ad.unpack_dual(end(forward_ad.make_dual(one, one))).tangent
    backward = torch.autograd.functional.vjp(end, one, one)[1]
    for derivative in (forward, backward, torch.func.jvp(end, (one,), (one,))[1]):
        assert derivative.numpy() == pytest.approx(0.25, abs=1e-8)


def test_a_closure_that_changes_between_calls():
    class Scaled(torch.nn.Module):
        factor = 1.0

        def forward(self, features):
            return -self.factor * features.state["u"][None]

    discrete, closure, stepping = pose("0*u", "1", axis(points=4)), Scaled(), Stepping("rk4")
    term = simulator(discrete, DirectMethod(), closure).closure_term(discrete, 1.0)
    rollout = Rollout(direct_system(discrete).closed_by(term), stepping)
    time_grid = TimeGrid.dividing(stepping, discrete.problem.times, 50)
    for closure.factor in (1.0, 2.0):
        found = rollout(discrete.initial_state(), time_grid)[:, -1].numpy()
        assert found == pytest.approx(np.exp(-closure.factor), abs=1e-8)


_calls, _total = count(), torch.zeros(2, 3)
_MATRIX = torch.arange(9.0).view(3, 3) / 20


@pytest.mark.parametrize(
    ("step", "is_recorded"),
    [
        (lambda x: torch.cat([x.sin(), torch.ones_like(x)])[1:3].flip(1).mul_(2), True),
        (lambda x: (x.T.contiguous().T @ _MATRIX).sub(x[:1], alpha=2) ** 3 / 100, True),
        (lambda x: 1 - torch.lerp(-x, x.roll(1, 1), 0.3) * x.sum(0), True),
        (lambda x: x.index_select(1, _MATRIX[0].argsort(descending=True)), False),
        (lambda x: torch.fft.irfft(torch.fft.rfft(x) * 1j, 3) + torch.where(x > 0.2, x, 0), True),
        (lambda x: (x.double() * 0.5).to(torch.float32), True),
        (lambda x: (x > 0.2) * x + 2**x + 1 / (1 + x) - x.abs() / 2, True),
        (lambda x: x if x.sum() < 20 else -x, False),
        (lambda x: x * torch.from_numpy(np.cos(x.numpy())), False),
        (lambda x: x + x[x > 0.2].sum(), False),
        (lambda x: x + torch.rand(3), False),
        (lambda x: x + (y := x * 2)[0] * y.mul_(2), False),
        (lambda x: x + next(_calls), False),
        (lambda x: x + _total.add_(x), False),
    ],
)
def test_a_step_is_recorded_only_where_that_is_right(step, is_recorded):
    state = torch.arange(6.0).view(2, 3) / 10
    traced = trace(step, [state], foreign=True)
    assert bool(traced) == is_recorded
    if traced:
        start = state = state.cos().requires_grad_()
        _, history = Scan(traced[0], 3)(start, *traced[1])
        for found in history[1:]:
            torch.testing.assert_close(found, state := step(state))
        gradients = (torch.autograd.grad(end.sin().sum(), start) for end in (history[-1], state))
        torch.testing.assert_close(*gradients)


def test_where_no_code_may_be_written_the_solve_goes_on(monkeypatch):
    monkeypatch.setattr(linking, "_driver", Mock(side_effect=PermissionError))
    monkeypatch.setattr(linking, "_works", linking._works.__wrapped__)
    with pytest.warns(PneusaWarning, match="without the compiled loop"):
        found = solve(pose("-u^2", "1"), integrator="rk4", step=0.01)["u"]
    assert found[-1] == pytest.approx(0.5)


def test_an_unknown_choice_is_refused(monkeypatch):
    monkeypatch.setenv("PNEUSA_COMPILED_LOOP", "yes")
    with pytest.raises(InputError, match="auto, always or never"):
        solve(pose("-u^2", "1"), integrator="rk4", step=0.01)
