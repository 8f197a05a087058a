"""What large grids do differently: staged and pruned transforms, shared weights, other defaults."""

import numpy as np
import pytest
import torch

from pneusa import Simulator
from pneusa.solvers.ensemble import solve_ensemble
from pneusa.solvers.rollout import Rollout
from pneusa.spaces.bases import Cosine, Fourier
from pneusa.spaces.grid import Grid
from pneusa.stepping.adams import Adams
from pneusa.stepping.integrators import LinearOperator
from tests.solving import axis, error, first_sample, mesh, pose, simulator, solve

VORTICITY = "0.01*laplace(u) + diff(inverse_laplace(u), y)*u_x - diff(inverse_laplace(u), x)*u_y"


@pytest.mark.parametrize("batch", [1, 300])
@pytest.mark.parametrize("shape", [(18, 21), (15, 16), (6, 7, 12)])
@pytest.mark.parametrize("first", [Fourier, Cosine])
def test_pruned_transforms_keep_exactly_the_low_modes(first, shape, batch):
    kinds = [first, Fourier, Fourier][: len(shape)]
    axes = [kind("x", 0, 2 * np.pi, n) for kind, n in zip(kinds, shape, strict=True)]
    grid, phase = Grid(axes), torch.rand(batch, *[1] * len(shape), dtype=torch.float64)
    x, *_, y = (grid.tensor(grid.along(i, a.coordinates)) for i, a in enumerate(axes))
    low = (x.cos() * (2 * y + phase).sin()).expand(batch, *shape)
    found = grid.synthesis()(grid.analysis(modes=[5] * len(shape))(low + (3 * y).cos()))
    assert (found - low).abs().max() < 1e-13


@pytest.mark.parametrize("points", [16, 256])
def test_a_dealiased_flow_carries_its_vortices(points):
    """Taylor–Green's are steady but for viscosity, so a uniform wind moves them unchanged."""
    box = {"x": axis(points=points), "y": axis(points=points)}
    equation = f"{VORTICITY} - 2*t*u_y"
    discrete = pose(equation, "sin(2*x)*cos(y)", axes=box, dealias=True, t_end=0.1)
    t, x, y = mesh(discrete)
    exact = np.exp(-0.05 * t) * np.sin(2 * x) * np.cos(y - t**2)
    steps = 40 if points == 16 else 3
    assert error(solve(discrete, integrator="etdrk4", substeps=steps)["u"], exact) < 1e-9


def test_a_forced_reaction_in_three_dimensions_by_default():
    """Its Laplacian repeats its values, so the weights are shared."""
    forcing = "(cos(t) + 0.03*sin(t))*sin(x + y + z) + (sin(t)*sin(x + y + z))^3"
    box = {name: axis(points=48) for name in "xyz"}
    discrete = pose(f"0.01*laplace(u) - u^3 + {forcing}", 0, axes=box, dtype=torch.float32)
    states, steps = simulator(discrete, tolerance=1e-4).solve(discrete, discrete.initial_state())
    t, x, y, z = mesh(discrete)
    assert steps.integrator.name == "etdrk4"
    assert error(first_sample(discrete, states)["u"], np.sin(t) * np.sin(x + y + z)) < 1e-4


def test_the_gradient_through_staged_transforms():
    box = {"x": axis(points=256), "y": axis(points=256)}
    equations = {"u": "0.01*laplace(u) - a*cos(t)*u_y"}
    sim = Simulator(equations=equations, constants={"a": 1}, axes=box, dealias=True, step=0.005)
    a = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    u = sim.coords["y"].sin().expand(256, 256)
    sim({"u": u}, [0, 0.01], constants={"a": a})["u"][-1, 0, 0].backward()
    wanted = -np.exp(-1e-4) * np.sin(0.01) * np.cos(0.5 * np.sin(0.01))
    assert float(a.grad) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize(
    ("equations", "initial"), [("0.01*u_xx", "sin(x)"), ({"u": "v", "v": "u_xx"}, {"v": 0})]
)
def test_single_precision_keeps_its_digits_over_thousands_of_steps(equations, initial):
    initial = initial if isinstance(initial, str) else initial | {"u": "sin(x)"}
    discrete = pose(equations, initial, axis(points=8), t_end=2, dtype=torch.float32)
    t, x = mesh(discrete)
    exact = np.sin(x) * (np.exp(-0.01 * t) if isinstance(initial, str) else np.cos(t))
    assert error(solve(discrete, integrator="etdrk4", substeps=1000)["u"], exact) < 3e-6


@pytest.mark.parametrize("z", [0, 1e-3, 0.9, -1.1, -40, -1e5])
def test_adams_is_exact_for_a_cubic_rate_on_uneven_nodes(z):
    """The second field is the time, and the first is made to be t³."""
    symbol = torch.tensor([z, 0], dtype=torch.float64)
    linear, adams = LinearOperator(torch.clone, torch.clone, symbol, coupled=False), Adams()

    def rate(y, _=()):
        return torch.stack([3 * y[1] ** 2 - z * y[1] ** 3, y.new_ones(())])

    nodes = np.array([0, 0.5, 0.75, 1.75])
    past = [symbol.new_tensor([t**3, t]) for t in nodes]
    state = adams.extended(past[-1], torch.cat([*map(rate, past)]), nodes, 0.75)
    for _ in range(2):
        state = adams.step(rate, state, adams.prepare(0.75, lambda: linear, symbol), [()])
    assert state[:2].tolist() == pytest.approx([3.25**3, 3.25], rel=1e-9)


def test_adams_converges_at_order_five_with_a_forcing_and_its_gradient():
    """u = a sin(x − t), at a = 1."""
    rate = "u_xx - u*u_x + a^2*sin(2*x - 2*t)/2 + a*sin(x - t) - a*cos(x - t)"
    errors = []
    for step in (0.1, 0.05):
        how = {"axes": {"x": axis(points=8)}, "integrator": "adams", "step": step}
        sim = Simulator(equations={"u": rate}, constants={"a": 1}, **how)
        a, x = torch.ones((), dtype=torch.float64, requires_grad=True), sim.coords["x"]
        u = sim({"u": a * x.sin()}, [0, 4, 8], constants={"a": a})["u"][-1, 0]
        errors.append([u.item() + np.sin(8), torch.autograd.grad(u, a)[0].item() + np.sin(8)])
    assert np.log2(np.divide(*errors)) == pytest.approx([5, 5], abs=0.6)


@pytest.fixture
def by_both(monkeypatch):
    """ETDRK4's solve and the one that may take Adams's steps, each with its number of rates."""
    rates, blocks = [], Rollout.blocks

    def counted(rollout, state, nodes, *others):
        rates.append((len(nodes) - 1) * (2 if isinstance(rollout.integrator, Adams) else 4))
        return blocks(rollout, state, nodes, *others)

    monkeypatch.setattr(Rollout, "blocks", counted)

    def run(discrete, tolerance):
        for integrator in ("etdrk4", "adams"):
            rates.clear()
            yield solve(discrete, integrator=integrator, tolerance=tolerance)["u"], sum(rates)

    return run


@pytest.mark.parametrize("outputs", [3, 301, [0, 0.5, 0.500001, 0.51, 2]])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-8)])
def test_adams_meets_the_tolerance_with_fewer_rates(by_both, dtype, tolerance, outputs):
    """Burgers' equation, against the Cole–Hopf solution."""
    start = "sin(x)/(1.2 + cos(x))/5"
    discrete = pose(
        "u_xx/10 - u*u_x", start, axis(points=96), t_end=2, outputs=outputs, dtype=dtype
    )
    t, x = mesh(discrete)
    exact = np.sin(x) / (1.2 * np.exp(t / 10) + np.cos(x)) / 5
    (_, by_etdrk4), (found, by_adams) = by_both(discrete, tolerance)
    assert error(found, exact) < tolerance
    assert by_adams < 0.95 * by_etdrk4


def test_etdrk4_takes_over_where_stability_limits_the_steps(by_both):
    """The wind carries the field twice around."""
    discrete = pose("-(1 + sin(x)/5)*u_x", "sin(x)", axis(points=64), t_end=4 * np.pi / 0.96**0.5)
    (_, by_etdrk4), (found, by_either) = by_both(discrete, 1e-5)
    assert error(found[-1], found[0]) < 1e-5
    assert by_either < 1.25 * by_etdrk4


@pytest.mark.parametrize("way", ["call", "gradient", "simulate"])
def test_adams_serves_a_solve_unless_the_integrator_is_given(way, monkeypatch):
    """u = u₀ / √(1 + 2 u₀² t)."""
    steps, step = [], Adams.step
    monkeypatch.setattr(Adams, "step", lambda *given: steps.append(1) or step(*given))
    box = {"x": axis(points=64), "y": axis(points=64)}
    discrete = pose("0.1*laplace(u) - u^3", "1", axes=box, t_end=2)
    for integrator in ("etdrk4", None):
        assert not steps
        sim = simulator(discrete, integrator=integrator, tolerance=1e-5)
        if way == "simulate":
            found = solve_ensemble(sim, discrete).states[0, -1]
        else:
            one = torch.ones(64, 64, requires_grad=way == "gradient")
            found = sim({"u": one}, [0, 2])["u"][-1]
        assert error(found.detach().numpy(), 5**-0.5) < 1e-5
        if way == "gradient":
            assert error(torch.autograd.grad(found.sum(), one)[0].numpy(), 5**-1.5) < 1e-4
    assert steps


@pytest.mark.parametrize(("peak", "width"), [(3.1, 0.02), (4.5, 0.05), (1.61, 0.02)])
def test_adams_checks_the_steps_that_enter_a_pulse(peak, width):
    ring = {"x": {"range": [0, "2*pi"], "points": 16, "boundary": "periodic"}}
    rate = f"0.5*u_xx + exp(-((t - {peak})/{width})^2)/{width}*cos(x)"
    sim = Simulator(equations={"u": rate}, axes=ring, integrator="adams")
    u = sim({"u": sim.coords["x"].cos()}, [0, 5])["u"]
    exact = np.exp(-2.5) + np.sqrt(np.pi) * np.exp((peak - 5) / 2 + (width / 4) ** 2)
    assert float(u[-1, 0]) == pytest.approx(exact, rel=2e-6)
